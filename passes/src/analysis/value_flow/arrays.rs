//! Recovers arrays and subscripts from addresses.
//!
//! An array is the pointer that an address starts from, and a subscript is the offset from it in
//! bytes. An offset with a product in it is delinearised into a row and a column, provided that the
//! column stays within its row.
//!
//! ```text
//! load.i32 a + 4(n·i + j)      array a, offset 4·n·i + 4j
//!                              row i and column 4j, in rows of 4n bytes, if 0 ≤ j < n
//! ```

use cranelift_codegen::ir::{Block, Inst, Opcode};

use super::cases::{Case, map_cases};
use super::{Cases, Model, SymbolKind};
use crate::analysis::gated::{Gated, Kind, Node};
use crate::analysis::memory::{Location, Partition};
use crate::clif::access::Access;
use crate::presburger::{Affine, Constraint, Result, Unknown, Var};

/// Bounds how deeply an address is searched for its array.
const MAX_ADDRESS_DEPTH: u32 = 8;

/// An instruction that reads or writes memory. It is known by its index in `Model::references`.
#[derive(Clone)]
pub struct Reference {
    pub inst: Inst,
    pub block: Block,
    pub is_write: bool,
    /// The array element that is accessed. `None` for a write that is not a plain store, such as a
    /// call.
    pub element: Option<Element>,
    /// The parts of memory that it may change.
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

/// The length of a matrix's row, which is `factor × stride` bytes.
#[derive(Clone, Copy)]
pub(super) struct RowLength {
    stride: Var,
    factor: i128,
}

/// An offset in two dimensions. The column is in bytes.
pub(super) struct Subscript {
    pub row: Affine,
    pub column: Affine,
}

impl Element {
    fn new(gated: &mut Gated, access: Access, block: Block) -> Self {
        let address = gated.seen_at(access.address, block);
        let array = array_of(gated, address, MAX_ADDRESS_DEPTH).unwrap_or(address);
        let location = gated.analyses.location(&access);
        Self {
            access,
            array,
            address,
            location,
        }
    }

    /// Returns the size in bytes.
    pub(super) fn size(&self) -> i128 {
        self.access.ty.bytes().into()
    }
}

impl Subscript {
    /// Treats the whole array as one row.
    pub fn flat(offset: &Affine) -> Self {
        Self {
            row: Affine::default(),
            column: offset.clone(),
        }
    }
}

/// Lists the function's references, in program order.
pub(super) fn find_references(gated: &mut Gated) -> Vec<Reference> {
    let func = gated.func;
    let memory = gated.memory();
    let mut references = Vec::new();
    for &block in gated.cfg.nested_order() {
        for inst in func.layout.block_insts(block) {
            let access = gated.plain_access(inst);
            let element = access.map(|access| Element::new(gated, access, block));
            let clobbers = memory.written_by(inst);
            let is_write = !clobbers.is_empty();
            if element.is_some() || is_write {
                references.push(Reference {
                    inst,
                    block,
                    is_write,
                    element,
                    clobbers,
                });
            }
        }
    }
    references
}

/// Guesses the pointer that `node` starts from, or returns `None` if it looks like a number. Any
/// choice is sound, since the offset makes up the difference.
fn array_of(gated: &mut Gated, node: Node, depth_left: u32) -> Option<Node> {
    let depth_left = depth_left.checked_sub(1)?;
    let term = gated.graph[node].clone();
    match (term.kind, &term.operands[..]) {
        (Kind::Constant(_), _) => None,
        (Kind::Operation(data, 0), &[x, y]) if data.opcode() == Opcode::Iadd => {
            // Prefer the address of a slot or a symbol, and then the older node.
            let candidates = [x, y].map(|operand| array_of(gated, operand, depth_left));
            candidates.into_iter().flatten().min_by_key(|&array| {
                let is_operation = matches!(gated.graph[array].kind, Kind::Operation(..));
                (!is_operation, array)
            })
        }
        (Kind::Operation(data, 0), &[x, _]) if data.opcode() == Opcode::Isub => {
            array_of(gated, x, depth_left)
        }
        (Kind::Operation(..), [_, ..]) => None,
        (Kind::Gamma, &[_, if_true, if_false]) => {
            let a = array_of(gated, if_true, depth_left);
            let b = array_of(gated, if_false, depth_left);
            if a == b { a } else { Some(node) }
        }
        (Kind::Mu(depth, _), &[start]) => {
            // A pointer that advances by a fixed step stays in the array where it starts.
            let array = array_of(gated, start, depth_left)?;
            let is_linear = gated.linear(node, depth).is_some();
            Some(if is_linear { array } else { node })
        }
        _ => Some(node),
    }
}

impl Model<'_> {
    pub fn reference_of(&self, inst: Inst) -> Option<usize> {
        self.references
            .iter()
            .position(|reference| reference.inst == inst)
    }

    /// Whether some access has `node` as its array.
    pub(super) fn is_array(&self, node: Node) -> bool {
        self.arrays.contains(&node)
    }

    pub(super) fn accesses_array(&self, reference: usize, array: Node) -> bool {
        let element = self.references[reference].element.as_ref();
        element.is_some_and(|element| element.array == array)
    }

    /// Fails unless `reference` is a plain load or store.
    pub(super) fn element(&self, reference: usize) -> Result<Element> {
        self.references[reference].element.ok_or(Unknown)
    }

    /// Returns the offset of an access from its array, in bytes.
    pub(super) fn offsets(&mut self, reference: usize) -> Result<Cases> {
        let Reference { inst, block, .. } = self.references[reference];
        let element = self.element(reference)?;
        let array = self.opaque_value(element.array, block);
        let addresses = self.value(element.address, block);
        let offsets = map_cases(&addresses, |address| {
            address.minus(&array)?.offset(element.access.offset.into())
        })?;

        // Keep offsets so small that two are congruent only if they are equal.
        let bits = self.type_of(element.address).bits();
        let max_offset = 1 << (bits - 2);
        let level = self.level_of(element.address);
        self.confine(&offsets, bits, (-max_offset, max_offset), block, |model| {
            model.symbol(SymbolKind::Offset(inst), block, level, None)
        })
    }

    /// Guesses the length of a row from the first product in `offset`.
    pub(super) fn row_length(&self, offset: &Affine) -> Option<RowLength> {
        for &(var, coefficient) in offset.terms() {
            if let Some(&SymbolKind::Product(stride, _)) = self.symbol_kind(var) {
                return Some(RowLength {
                    stride,
                    factor: coefficient.abs(),
                });
            }
        }
        None
    }

    /// Splits one case of the offset of `reference` into a row and a column. Returns `None` unless
    /// the whole access is sure to lie within that row.
    pub(super) fn delinearise(
        &mut self,
        reference: usize,
        (when, offset): &Case,
        RowLength { stride, factor }: RowLength,
    ) -> Result<Option<Subscript>> {
        // Move each term that is a whole number of rows from the column to the row.
        let mut row = Affine::default();
        let mut column = offset.clone();
        for &(var, coefficient) in offset.terms() {
            if coefficient % factor != 0 {
                continue;
            }
            let strides = if var == stride {
                Affine::number(1)?
            } else if let Some(SymbolKind::Product(other, count)) = self.symbol_kind(var)
                && *other == stride
            {
                count.clone()
            } else {
                continue;
            };
            row = row.plus(coefficient / factor, &strides)?;
            column = column.without(var);
        }

        let domain = self.domain(self.references[reference].block)?;
        let size = self.element(reference)?.size();
        let instances = self.solver.intersection(&domain, &when.clone().into())?;
        let row_bytes = Affine::from(stride).scaled(factor)?;

        // In `i × n + n - 1 - j` the `n` belongs to the column, so try giving one row back too.
        for borrowed_rows in [0, 1] {
            let column = column.clone().plus(borrowed_rows, &row_bytes)?;
            let starts_in_row = Constraint::not_negative(column.clone());
            if !self.solver.always(&instances, &starts_in_row)? {
                continue;
            }
            let ends_in_row = Constraint::not_negative(row_bytes.minus(&column)?.offset(-size)?);
            if self.solver.always(&instances, &ends_in_row)? {
                let row = row.offset(-borrowed_rows)?;
                return Ok(Some(Subscript { row, column }));
            }
        }
        Ok(None)
    }
}
