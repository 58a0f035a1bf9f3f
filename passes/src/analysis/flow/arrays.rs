//! Recovers arrays and subscripts from addresses, and says when two accesses touch the same bytes.
//!
//! An array is the pointer that an address starts from, and a subscript is the distance from it in bytes. With a
//! product in it, as in `i × n + j`, it is a row and a column, provided that the column stays within its row.

use cranelift_codegen::ir::{Block, Inst, Opcode};

use super::{Instance, Licence, Meaning, Model};
use crate::analysis::gated::{Gated, Kind, Node};
use crate::analysis::memory::{Location, Object, Partition};
use crate::clif::access::Access;
use crate::presburger::{Affine, Conjunct, Constraint, Result, Set, Unknown, Var};

const DEEPEST_ADDRESS: u32 = 8;

#[derive(Clone)]
pub struct Reference {
    pub inst: Inst,
    pub block: Block,
    pub is_write: bool,
    /// `None` for a write that is not a plain store, such as a call.
    pub element: Option<Element>,
    /// What such a write may change.
    clobbers: Vec<Partition>,
}

#[derive(Clone, Copy)]
pub struct Element {
    pub access: Access,
    pub array: Node,
    pub(super) address: Node,
    pub(super) location: Location,
}

/// How the instances of another access are tied to those of this one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Level {
    /// The loops in which they have the same iteration.
    pub shared: u32,
    /// Whether the other has an earlier iteration of the next loop. If not, it comes earlier in the text.
    pub is_carried: bool,
}

pub(super) fn references(gated: &mut Gated) -> Vec<Reference> {
    let (func, memory, mut references) = (gated.func, gated.memory().clone(), Vec::new());
    for &block in gated.flow.nested_order() {
        for inst in func.layout.block_insts(block) {
            let element = gated.plain_access(inst).map(|access| {
                let address = gated.seen_at(access.address, block);
                let array = array_of(gated, address, DEEPEST_ADDRESS).unwrap_or(address);
                Element {
                    access,
                    array,
                    address,
                    location: Location::of_access(func, &memory.pointers, &access),
                }
            });
            let clobbers = memory.written_by(inst);
            if element.is_some() || !clobbers.is_empty() {
                references.push(Reference { inst, block, is_write: !clobbers.is_empty(), element, clobbers });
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
            arrays
                .into_iter()
                .flatten()
                .min_by_key(|&array| (!matches!(gated.graph[array].kind, Kind::Operation(..)), array))
        }
        (Kind::Operation(data, 0), &[x, _]) if data.opcode() == Opcode::Isub => array_of(gated, x, reach),
        (Kind::Operation(..), [_, ..]) => None,
        (Kind::Gamma, &[_, yes, no]) => match [yes, no].map(|arm| array_of(gated, arm, reach)) {
            [this, that] if this == that => this,
            _ => Some(node),
        },
        (Kind::Mu(depth, _), &[start]) => array_of(gated, start, reach)
            .map(|array| if gated.linear(node, depth).is_some() { array } else { node }),
        _ => Some(node),
    }
}

impl Model<'_> {
    pub(super) fn is_array(&self, node: Node) -> bool {
        self.references.iter().any(|reference| reference.element.is_some_and(|element| element.array == node))
    }

    pub(super) fn element(&self, index: usize) -> Result<Element> {
        self.references[index].element.ok_or(Unknown)
    }

    /// So near to its array that two are congruent only if they are equal.
    pub(super) fn offsets(&mut self, index: usize) -> Result<Vec<(Conjunct, Affine)>> {
        let (Reference { inst, block, .. }, element) = (self.references[index].clone(), self.element(index)?);
        let (array, bits) =
            (self.opaque(element.array, block), self.prover.gated.graph[element.address].ty.bits());
        let offset = |(when, address): &(Conjunct, Affine)| {
            Ok((when.clone(), address.minus(&array)?.offset(element.access.offset.into())?))
        };
        let (offsets, farthest) = (
            self.value(element.address, block).iter().map(offset).collect::<Result<Vec<_>>>()?,
            1 << (bits - 2),
        );
        let level = self.prover.gated.graph.level(element.address);
        self.confined(&offsets, bits, (-farthest, farthest), block, |this| {
            this.symbol(Meaning::Offset(inst), block, level, None)
        })
    }

    /// The symbol and the factor that make the length of a row, if `offset` has a product.
    fn rows(&self, offset: &Affine) -> Option<(Var, i128)> {
        offset.terms().iter().find_map(|&(var, factor)| match self.symbol_of(var)?.meaning {
            Meaning::Product(stride, _) => Some((stride, factor.abs())),
            _ => None,
        })
    }

    /// `offset` as a row and a column, if its column leaves room for the access in rows of `factor × stride` bytes.
    fn split(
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
        let (domain, size) =
            (self.domain(self.references[index].block)?, self.element(index)?.access.ty.bytes().into());
        let (domain, width) =
            (self.solver.intersection(&domain, &when.clone().into())?, Affine::from(stride).scaled(factor)?);
        // In `i × n + n - 1 - j` the `n` belongs to the column.
        for borrowed in [0, 1] {
            let column = column.clone().plus(borrowed, &width)?;
            if self.solver.always(&domain, &Constraint::below(&Affine::default(), 0, &column)?)?
                && self.solver.always(&domain, &Constraint::below(&column, size, &width)?)?
            {
                return Ok(Some([row.offset(-borrowed)?, column]));
            }
        }
        Ok(None)
    }

    /// Whether the two can touch the same bytes at all. It takes note if that is only assumed not to be so.
    pub(super) fn may_meet(&mut self, this: usize, that: usize) -> bool {
        let (this, that) = match (&self.references[this], &self.references[that]) {
            (Reference { element: Some(this), .. }, Reference { element: Some(that), .. }) => (*this, *that),
            (Reference { element: Some(element), .. }, other)
            | (other, Reference { element: Some(element), .. }) => {
                return other.clobbers.contains(&Partition::of(&element.location));
            }
            _ => return true,
        };
        let is_one_slot = matches!(this.location.object, Object::Private(_) | Object::Escaped(_))
            && this.location.object == that.location.object;
        let is_fixed = [this, that].iter().all(|element| self.prover.gated.graph.level(element.array) == 0);
        if this.location.is_apart(&that.location, |_, _| false) {
            return false;
        }
        let is_assumed =
            this.array != that.array && !is_one_slot && is_fixed && self.licence >= Licence::Apart;
        let pair = (this.array.min(that.array), this.array.max(that.array));
        self.apart.extend((is_assumed && !self.apart.contains(&pair)).then_some(pair));
        !is_assumed
    }

    /// The primed instances of `other` that run before an instance of `this`, at this level.
    fn earlier(&mut self, other: usize, this: usize, Level { shared, is_carried }: Level) -> Result<Set> {
        let (flow, here, there) = (self.flow(), self.references[this].block, self.references[other].block);
        let carrier = self.cycle(here, shared + 1).filter(|_| is_carried);
        let is_known = |this: &Self, block| match carrier
            .filter(|&cycle| flow.loops().innermost(block) == Some(cycle))
        {
            Some(cycle) => {
                let header = flow.loops().header(cycle);
                flow.predecessors(header)
                    .all(|from| !flow.retreats(from, header) || flow.dominators().dominates(block, from))
            }
            None => this.depth(block) <= shared && flow.dominators().dominates(block, here),
        };
        let mut runs = self.reach(there, is_known)?;
        if let Some(cycle) = carrier {
            let started = self.started(cycle)?;
            runs = self.solver.intersection(&runs, &started)?;
        }
        let runs = runs.substitute(&|var| self.primed(var, shared))?;
        let vars = |instance: Instance| instance.vars(shared, shared + 1);
        if is_carried {
            self.solver.intersection(&runs, &Set::precedes(&vars(Instance::Other), &vars(Instance::This))?)
        } else {
            Ok(runs)
        }
    }

    /// The earlier instances of `other` that touch what those of `this` in `wanted` do: those that are certain to run
    /// and to touch just the same bytes, those that are certain to touch some, and those that may.
    pub(super) fn conflicts(
        &mut self,
        other: usize,
        this: usize,
        level: Level,
        wanted: &Set,
    ) -> Result<[Set; 3]> {
        let earlier = self.earlier(other, this, level)?;
        let earlier = self.solver.intersection(&earlier, wanted)?;
        let (theirs, ours) = match (self.element(other), self.element(this)) {
            (Ok(theirs), Ok(ours))
                if !earlier.is_empty()
                    && theirs.array == ours.array
                    && self.prover.gated.graph.level(ours.array) <= level.shared =>
            {
                (theirs, ours)
            }
            _ => {
                return Ok([
                    Set::default(),
                    Set::default(),
                    self.solver.project(&earlier, Self::is_primed_symbol)?,
                ]);
            }
        };
        let ([their_size, our_size], mut same, mut partial) = (
            [theirs, ours].map(|element| i128::from(element.access.ty.bytes())),
            Set::default(),
            Set::default(),
        );
        let (their_offsets, our_offsets) = (self.offsets(other)?, self.offsets(this)?);
        for (their, our) in
            their_offsets.iter().flat_map(|their| our_offsets.iter().map(move |our| (their, our)))
        {
            let plain = [[Affine::default(), their.1.clone()], [Affine::default(), our.1.clone()]];
            let [their_parts, [our_row, our_column]] = match self.rows(&their.1).or(self.rows(&our.1)) {
                Some(rows) => self
                    .split(other, their, rows)?
                    .zip(self.split(this, our, rows)?)
                    .map_or(plain, Into::into),
                None => plain,
            };
            let prime = |var| self.primed(var, level.shared);
            let (their_row, distance) =
                (their_parts[0].substitute(&prime)?, their_parts[1].substitute(&prime)?.minus(&our_column)?);
            let same_row = Constraint::equal(&their_row, &our_row)?;
            let Some(when) = their.0.substitute(&prime)?.and_then(|when| when.meet(&our.0)?.and([same_row]))
            else {
                continue;
            };
            let within =
                |interval| Ok::<_, Unknown>(when.clone().and(Constraint::within(&distance, interval)?));
            if their_size == our_size {
                same.0.extend(within((0, 0))?);
                partial.0.extend(
                    [within((1 - their_size, -1))?, within((1, our_size - 1))?].into_iter().flatten(),
                );
            } else {
                partial.0.extend(within((1 - their_size, our_size - 1))?);
            }
        }
        let mut settle = |set| {
            let set = self.solver.intersection(&set, &earlier)?;
            self.hide(&set, |_| false, |_, var| Self::is_primed_symbol(var))
        };
        let ((same, possible), (partial, also)) = (settle(same)?, settle(partial)?);
        Ok([same, partial, possible.union(also)])
    }

    /// The levels at which `other` can come before `this`.
    pub(super) fn levels(&self, other: usize, this: usize) -> impl Iterator<Item = Level> + use<> {
        let common = self.common_depth(self.references[other].block, self.references[this].block);
        let carried = (0..common).map(|shared| Level { shared, is_carried: true });
        carried.chain((other < this).then_some(Level { shared: common, is_carried: false }))
    }

    pub fn reference_of(&self, inst: Inst) -> Option<usize> {
        self.references.iter().position(|reference| reference.inst == inst)
    }
}
