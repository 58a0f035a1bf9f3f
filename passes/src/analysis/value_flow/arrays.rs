//! Recovers arrays and subscripts from addresses.
//!
//! An array is the pointer that an address starts from, and a subscript is the distance from it in
//! bytes. With a product in it, as in `i × n + j`, it is a row and a column, provided that the
//! column stays within its row.

use cranelift_codegen::ir::{Block, Inst, Opcode};

use super::{Cases, Meaning, Model};
use crate::analysis::gated::{Gated, Kind, Node};
use crate::analysis::memory::{Location, Partition};
use crate::clif::access::Access;
use crate::presburger::{Affine, Conjunct, Constraint, Result, Unknown, Var};

const DEEPEST_ADDRESS: u32 = 8;

/// An instruction that reads or writes memory. It is known by its index in `Model::references`.
#[derive(Clone)]
pub struct Reference {
    pub inst: Inst,
    pub block: Block,
    pub is_write: bool,
    /// `None` for a write that is not a plain store, such as a call.
    pub element: Option<Element>,
    /// What such a write may change.
    pub(super) clobbers: Vec<Partition>,
}

/// What a plain load or store touches.
#[derive(Clone, Copy)]
pub struct Element {
    pub access: Access,
    pub array: Node,
    pub(super) address: Node,
    pub(super) location: Location,
}

impl Element {
    /// In bytes.
    pub(super) fn size(&self) -> i128 {
        self.access.ty.bytes().into()
    }
}

pub(super) fn references(gated: &mut Gated) -> Vec<Reference> {
    let (func, memory, mut references) = (gated.func, gated.memory(), Vec::new());
    for &block in gated.cfg.nested_order() {
        for inst in func.layout.block_insts(block) {
            let element = gated.plain_access(inst).map(|access| {
                let address = gated.seen_at(access.address, block);
                let array = array_of(gated, address, DEEPEST_ADDRESS).unwrap_or(address);
                let location = gated.analyses.location(&access);
                Element {
                    access,
                    array,
                    address,
                    location,
                }
            });
            let clobbers = memory.written_by(inst);
            if element.is_some() || !clobbers.is_empty() {
                references.push(Reference {
                    inst,
                    block,
                    is_write: !clobbers.is_empty(),
                    element,
                    clobbers,
                });
            }
        }
    }
    references
}

/// Any choice is sound. `None` for what looks like a number.
fn array_of(gated: &mut Gated, node: Node, reach: u32) -> Option<Node> {
    let (term, reach) = (gated.graph[node].clone(), reach.checked_sub(1)?);
    match (term.kind, &term.operands[..]) {
        (Kind::Constant(_), _) => None,
        (Kind::Operation(data, 0), &[x, y]) if data.opcode() == Opcode::Iadd => {
            let arrays = [x, y].map(|side| array_of(gated, side, reach));
            arrays.into_iter().flatten().min_by_key(|&array| {
                (
                    !matches!(gated.graph[array].kind, Kind::Operation(..)),
                    array,
                )
            })
        }
        (Kind::Operation(data, 0), &[x, _]) if data.opcode() == Opcode::Isub => {
            array_of(gated, x, reach)
        }
        (Kind::Operation(..), [_, ..]) => None,
        (Kind::Gamma, &[_, yes, no]) => match [yes, no].map(|arm| array_of(gated, arm, reach)) {
            [this, that] if this == that => this,
            _ => Some(node),
        },
        (Kind::Mu(depth, _), &[start]) => array_of(gated, start, reach).map(|array| {
            if gated.linear(node, depth).is_some() {
                array
            } else {
                node
            }
        }),
        _ => Some(node),
    }
}

impl Model<'_> {
    pub(super) fn is_array(&self, node: Node) -> bool {
        self.references.iter().any(|reference| {
            reference
                .element
                .is_some_and(|element| element.array == node)
        })
    }

    pub(super) fn element(&self, index: usize) -> Result<Element> {
        self.references[index].element.ok_or(Unknown)
    }

    /// The distance of an access from its array: so small that two are congruent only if they are
    /// equal.
    pub(super) fn offsets(&mut self, index: usize) -> Result<Cases> {
        let (Reference { inst, block, .. }, element) =
            (self.references[index].clone(), self.element(index)?);
        let (array, mut offsets) = (self.opaque(element.array, block), Vec::new());
        for (when, address) in self.value(element.address, block).iter() {
            offsets.push((
                when.clone(),
                address
                    .minus(&array)?
                    .offset(element.access.offset.into())?,
            ));
        }
        let (bits, level) = (
            self.type_of(element.address).bits(),
            self.level_of(element.address),
        );
        let farthest = 1 << (bits - 2);
        self.confined(&offsets, bits, (-farthest, farthest), block, |this| {
            this.symbol(Meaning::Offset(inst), block, level, None)
        })
    }

    /// The symbol and the factor that make the length of a row, if `offset` has a product.
    pub(super) fn rows(&self, offset: &Affine) -> Option<(Var, i128)> {
        offset
            .terms()
            .iter()
            .find_map(|&(var, factor)| match self.symbol_of(var)?.meaning {
                Meaning::Product(stride, _) => Some((stride, factor.abs())),
                _ => None,
            })
    }

    /// `offset` as a row and a column, if its column leaves room for the access in rows of
    /// `factor × stride` bytes.
    pub(super) fn split(
        &mut self,
        index: usize,
        (when, offset): &(Conjunct, Affine),
        (stride, factor): (Var, i128),
    ) -> Result<Option<[Affine; 2]>> {
        let (mut row, mut column) = (Affine::default(), offset.clone());
        for &(var, coefficient) in offset.terms().iter().filter(|term| term.1 % factor == 0) {
            let count = match self.symbol_of(var).map(|symbol| &symbol.meaning) {
                Some(Meaning::Product(other, count)) if *other == stride => count.clone(),
                _ if var == stride => Affine::number(1)?,
                _ => continue,
            };
            (row, column) = (row.plus(coefficient / factor, &count)?, column.without(var));
        }
        let domain = self.domain(self.references[index].block)?;
        let size = self.element(index)?.size();
        let domain = self.solver.intersection(&domain, &when.clone().into())?;
        let width = Affine::from(stride).scaled(factor)?;
        // In `i × n + n - 1 - j` the `n` belongs to the column.
        for borrowed in [0, 1] {
            let column = column.clone().plus(borrowed, &width)?;
            if self
                .solver
                .always(&domain, &Constraint::below(&Affine::default(), 0, &column)?)?
                && self
                    .solver
                    .always(&domain, &Constraint::below(&column, size, &width)?)?
            {
                return Ok(Some([row.offset(-borrowed)?, column]));
            }
        }
        Ok(None)
    }

    pub fn reference_of(&self, inst: Inst) -> Option<usize> {
        self.references
            .iter()
            .position(|reference| reference.inst == inst)
    }
}
