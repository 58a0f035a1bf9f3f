//! Sorts the loads and stores of a loop by how they move.
//!
//! ```text
//! load  a + 8i            an array, with a step of 8, and its cell at offset 0
//! store a + 8i + 4        another cell of that array
//! load  t + 4 × b[i]      indirect: each lane computes its own address
//! ```

use cranelift_codegen::ir::{Block, Inst, Type};
use rustc_hash::FxHashMap;

use super::legality::{self, NOT_READABLE};
use super::obstacle::Obstacle;
use crate::analysis::gated::{Gated, Node};
use crate::analysis::loops::{LoopAccess, NaturalLoop, Reason, address_node};
use crate::analysis::memory::Extent;
use crate::analysis::symbolic::{AddRec, Iterations, Point, Prover, Span};
use crate::clif;
use crate::clif::access::Access;
use crate::transform::vector::kernel::{self, Place};
use crate::transform::vector::vector_flags;

/// The most cells in a loop. Each has a bit in a set.
const MAX_CELLS: usize = u64::BITS as usize;
/// Steps, and offsets within an array, are below this, so that those of a round fit an immediate.
const MAX_OFFSET: i128 = 1 << 16;

#[derive(Default)]
pub struct Accesses {
    pub arrays: Vec<Array>,
    pub cells: Vec<Cell>,
    pub indirect: Vec<Indirect>,
    /// The cell of each access that is not indirect.
    pub cell_of: FxHashMap<Inst, usize>,
    /// Whether a guard requires some stride to be 1.
    pub assumes_unit_stride: bool,
}

pub struct Array {
    pub movement: kernel::Array,
    /// The address in the first iteration is `base + anchor`.
    base: Node,
    anchor: i128,
    /// What a guard is to keep all its cells within, and the access that needs that.
    extent: Option<(Inst, Extent)>,
}

/// The bytes that some accesses of one type share, in each iteration.
pub struct Cell {
    pub place: Place,
    /// The first of those accesses.
    pub access: LoopAccess,
    /// Its first store and its last load, each with its position among the loop's accesses.
    pub first_store: Option<(usize, Inst)>,
    pub last_load: Option<(usize, Inst)>,
    /// Whether every iteration stores it.
    pub is_always_stored: bool,
    /// Whether it may be loaded in every iteration.
    pub is_readable: bool,
    /// The cell whose store in the previous iteration is what this one holds.
    pub forwarded_from: Option<usize>,
}

impl Cell {
    pub fn ty(&self) -> Type {
        self.access.access.ty
    }
}

pub struct Indirect {
    pub inst: Inst,
    pub access: Access,
    /// All that it may touch, if that can be computed before the loop.
    pub span: Option<Span>,
    extent: Option<Extent>,
}

impl Accesses {
    pub fn of(
        prover: &mut Prover,
        lp: &NaturalLoop,
        blocks: &[Block],
        iterations: &mut Iterations,
    ) -> Result<Self, Obstacle> {
        let func = prover.func;
        let has_early_exits = legality::has_early_exits(prover.analyses, lp);
        let mut accesses = Self::default();
        let insts = blocks
            .iter()
            .flat_map(|&block| func.layout.block_insts(block));
        for (position, inst) in insts.enumerate() {
            if prover.analyses.access(inst).is_none() {
                continue;
            }
            let obstacle = |reason| Obstacle::at(inst, reason);
            let access = prover.plain_access(inst);
            let access = access.ok_or(obstacle("is not in the target's byte order"))?;
            let added = match accesses.with_constant_step(prover, lp, iterations, inst, access) {
                Some(linear) => accesses.add_to_cell(prover, linear, position),
                None => {
                    let is_sure = !has_early_exits && lp.always_runs(clif::block_of(func, inst));
                    accesses.add_indirect(prover, lp, iterations, inst, access, is_sure)
                }
            };
            added.map_err(obstacle)?;
        }
        accesses.mark_unconditional_cells(prover, lp, blocks, has_early_exits);
        accesses.guard_speculated_loads(prover, has_early_exits)?;
        accesses.find_forwarded_loads();
        Ok(accesses)
    }

    /// Describes `access`, if it has a constant step or is likely to have one.
    fn with_constant_step(
        &mut self,
        prover: &mut Prover,
        lp: &NaturalLoop,
        iterations: &mut Iterations,
        inst: Inst,
        access: Access,
    ) -> Option<LoopAccess> {
        let mut attempt = iterations.clone();
        let linear = LoopAccess::guarded(prover, lp, &mut attempt, inst, access);
        if let Some(step) = linear.and_then(|linear| linear.step(prover)) {
            *iterations = attempt;
            return linear.filter(|_| step.abs() < MAX_OFFSET);
        }

        let mut attempt = iterations.clone();
        let address = address_node(prover, inst, &access);
        let prover = prover.at(Point::start_of(lp.header));
        let address = attempt.linear_with_unit_stride(prover, address, access.ty.bytes())?;
        // An access that an outer loop moves too is likely to go down a column.
        let is_column = prover.graph.level(address.start) != 0;
        let is_false = |&condition: &Node| {
            prover
                .graph
                .as_constant(condition)
                .is_some_and(|flag| flag.bits() == 0)
        };
        if is_column || attempt.conditions.iter().any(is_false) {
            return None;
        }
        *iterations = attempt;
        self.assumes_unit_stride = true;
        Some(LoopAccess {
            inst,
            access,
            address,
        })
    }

    fn add_to_cell(
        &mut self,
        gated: &mut Gated,
        linear: LoopAccess,
        position: usize,
    ) -> Result<(), Reason> {
        let LoopAccess { inst, access, .. } = linear;
        let place = self.place_of(gated, &linear);
        let is_same = |cell: &Cell| cell.place == place && cell.ty() == access.ty;
        let index = self
            .cells
            .iter()
            .position(is_same)
            .unwrap_or(self.cells.len());
        if index == MAX_CELLS {
            return Err("is one access too many");
        }
        if index == self.cells.len() {
            self.cells.push(Cell {
                place,
                access: linear,
                first_store: None,
                last_load: None,
                is_always_stored: false,
                is_readable: false,
                forwarded_from: None,
            });
        }
        self.cell_of.insert(inst, index);

        let array = &mut self.arrays[place.array];
        let cell = &mut self.cells[index];
        match access.stored {
            Some(_) if array.movement.step == 0 => {
                return Err("has one address in every iteration");
            }
            Some(_) => cell.first_store = cell.first_store.or(Some((position, inst))),
            None => cell.last_load = Some((position, inst)),
        }
        // A store's extent is writable, so it serves for the loads too.
        let has_enough =
            |(_, extent): (Inst, Extent)| extent.is_writable || access.stored.is_none();
        if !access.flags.notrap() && !array.extent.is_some_and(has_enough) {
            let extent = legality::extent_for(gated.analyses, &access).ok_or("may trap")?;
            array.extent = Some((inst, extent));
        }
        Ok(())
    }

    fn place_of(&mut self, gated: &mut Gated, linear: &LoopAccess) -> Place {
        let (base, addend) = gated.without_constant(linear.address.start);
        let movement = kernel::Array {
            step: linear.step(gated).expect("the step is a constant") as i64,
            flags: vector_flags(&linear.access),
        };
        let is_near = |anchor: i128| (addend - anchor).abs() < MAX_OFFSET;
        let holds_it = |array: &Array| {
            array.base == base && array.movement == movement && is_near(array.anchor)
        };
        let array = self.arrays.iter().position(holds_it).unwrap_or_else(|| {
            self.arrays.push(Array {
                movement,
                base,
                anchor: if is_near(0) { 0 } else { addend },
                extent: None,
            });
            self.arrays.len() - 1
        });
        let offset = (addend - self.arrays[array].anchor) as i32;
        Place { array, offset }
    }

    /// `is_sure` says whether each iteration that a round does would have made the access.
    fn add_indirect(
        &mut self,
        prover: &mut Prover,
        lp: &NaturalLoop,
        iterations: &mut Iterations,
        inst: Inst,
        access: Access,
        is_sure: bool,
    ) -> Result<(), Reason> {
        let is_store = access.stored.is_some();
        if is_store && !lp.always_runs(clif::block_of(prover.func, inst)) {
            return Err("is conditional, and has no constant step");
        }
        let size = access.ty.bytes();
        let address = address_node(prover, inst, &access);
        // A proof that a counter does not wrap says nothing of the lanes after an early exit.
        let linear = if is_sure {
            LoopAccess::proved(prover, lp, inst, access).map(|linear| linear.address)
        } else {
            Gated::linear(prover, address, lp.depth)
        };
        let span = match linear {
            Some(linear) => Some(iterations.span(prover, linear, size)),
            None => iterations.span_of_table(prover, address, size),
        };
        let mut extent = None;
        if !access.flags.notrap() || !(is_sure || is_store) {
            let reason = if is_sure { "may trap" } else { NOT_READABLE };
            let known = legality::extent_for(prover.analyses, &access);
            extent = Some(span.and(known).ok_or(reason)?);
        }
        self.indirect.push(Indirect {
            inst,
            access,
            span,
            extent,
        });
        Ok(())
    }

    fn mark_unconditional_cells(
        &mut self,
        gated: &Gated,
        lp: &NaturalLoop,
        blocks: &[Block],
        has_early_exits: bool,
    ) {
        let func = gated.func;
        let is_store = |inst| Access::of(func, inst).is_some_and(|access| access.stored.is_some());
        let stored = self.on_every_path(gated, lp, blocks, is_store);
        let accessed = self.on_every_path(gated, lp, blocks, |_| true);
        for (index, cell) in self.cells.iter_mut().enumerate() {
            cell.is_always_stored = stored & 1 << index != 0;
            cell.is_readable = accessed & 1 << index != 0 && !has_early_exits;
        }
    }

    /// Makes the other loaded cells readable, by asking for their arrays to lie within extents.
    fn guard_speculated_loads(
        &mut self,
        gated: &Gated,
        has_early_exits: bool,
    ) -> Result<(), Obstacle> {
        for cell in &mut self.cells {
            let Some((_, load)) = cell.last_load.filter(|_| !cell.is_readable) else {
                continue;
            };
            let array = &mut self.arrays[cell.place.array];
            if array.extent.is_none() {
                let extent = gated.analyses.underlying_extent(cell.access.access.address);
                array.extent = extent.map(|extent| (load, extent));
            }
            cell.is_readable = array.extent.is_some();
            // Otherwise it can have a mask, if that is all that decides whether it is reached.
            let can_mask = array.movement.step != 0 && !has_early_exits;
            if !cell.is_readable && !can_mask {
                return Err(Obstacle::at(load, NOT_READABLE));
            }
        }
        Ok(())
    }

    /// Finds the cells that hold just what the previous iteration stored to another.
    fn find_forwarded_loads(&mut self) {
        for index in 0..self.cells.len() {
            let cell = &self.cells[index];
            let step = self.arrays[cell.place.array].movement.step;
            let is_source = |other: &Cell| {
                other.is_always_stored
                    && other.place.array == cell.place.array
                    && other.ty() == cell.ty()
                    && i64::from(other.place.offset - cell.place.offset) == step
            };
            if cell.last_load.is_some() && cell.is_readable {
                self.cells[index].forwarded_from = self.cells.iter().position(is_source);
            }
        }
    }

    /// Returns a bit for each cell that has an access which `counts`, on every path to the back edge.
    fn on_every_path(
        &self,
        gated: &Gated,
        lp: &NaturalLoop,
        blocks: &[Block],
        counts: impl Fn(Inst) -> bool,
    ) -> u64 {
        let mut at_end = FxHashMap::default();
        for &block in blocks {
            let incoming = lp.cfg.forward_edges(block).iter();
            let so_far = incoming.map(|edge| at_end.get(&edge.from).copied().unwrap_or(0));
            let mut cells = so_far.fold(u64::MAX, |all, one| all & one);
            for inst in gated.func.layout.block_insts(block) {
                if let Some(cell) = self.cell_of.get(&inst).filter(|_| counts(inst)) {
                    cells |= 1 << cell;
                }
            }
            at_end.insert(block, cells);
        }
        at_end[&lp.latches()[0].from]
    }

    /// The address of `array` in the first iteration.
    pub fn start(&self, gated: &mut Gated, array: usize) -> Node {
        let array = &self.arrays[array];
        gated.graph.plus(array.base, array.anchor)
    }

    /// Returns all that the cells of `array` touch.
    pub fn span(&self, gated: &mut Gated, iterations: &mut Iterations, array: usize) -> Span {
        let cells = || self.cells.iter().filter(|cell| cell.place.array == array);
        let lowest = cells().min_by_key(|cell| cell.place.offset);
        let lowest = lowest.expect("an array has a cell");
        let ends = cells().map(|cell| cell.place.offset + cell.access.size() as i32);
        let size = ends.fold(0, |size, end| (end - lowest.place.offset).max(size));
        let start = self.start(gated, array);
        let address = AddRec {
            start: gated.graph.plus(start, lowest.place.offset.into()),
            step: lowest.access.address.step,
        };
        iterations.span(gated, address, size as u32)
    }

    /// Returns each span that must lie within an extent, with an access that needs that.
    pub fn to_confine(
        &self,
        gated: &mut Gated,
        iterations: &mut Iterations,
    ) -> Vec<(Inst, Span, Extent)> {
        let mut spans = Vec::new();
        for (index, array) in self.arrays.iter().enumerate() {
            if let Some((inst, extent)) = array.extent {
                spans.push((inst, self.span(gated, iterations, index), extent));
            }
        }
        for indirect in &self.indirect {
            if let (Some(span), Some(extent)) = (indirect.span, indirect.extent) {
                spans.push((indirect.inst, span, extent));
            }
        }
        spans
    }
}
