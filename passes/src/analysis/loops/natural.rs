//! A loop in the shape that the loop passes work on.

use std::cmp::Reverse;

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Block, Function, Inst, Opcode, Value};
use cranelift_codegen::packed_option::PackedOption;
use rustc_hash::FxHashSet;

use super::counter;
use crate::analysis::Analyses;
use crate::analysis::control::{ControlFlow, Loop};
use crate::analysis::cost::{Work, size};
use crate::analysis::gated::Gated;
use crate::analysis::symbolic::TripCount;
use crate::clif;
use crate::clif::edges::Edge;
use crate::tables;

/// How many loops one pass takes. Each pass may copy each loop, and Cranelift's own time grows
/// faster than a function does.
const MAX_LOOPS: usize = 500;
/// The most blocks of a loop that is not crowded, those of its inner loops included.
const MAX_UNCROWDED_BLOCKS: usize = 32;

/// A reducible loop that is not cold, and is entered by one edge that can be split.
///
/// It borrows only the control-flow graph, so a pass can keep it while it edits the function.
#[derive(Clone, Copy)]
pub struct NaturalLoop<'a> {
    pub cfg: &'a ControlFlow,
    pub id: Loop,
    pub header: Block,
    /// The number of loops around the header, this one included.
    pub depth: u32,
    /// The header, and then the other blocks, those of inner loops included.
    pub blocks: &'a [Block],
    pub entry: Edge,
}

impl<'a> NaturalLoop<'a> {
    pub fn new(func: &Function, cfg: &'a ControlFlow, id: Loop) -> Option<Self> {
        let nest = cfg.loops();
        let header = nest.header(id);
        let &[entry] = cfg.forward_edges(header) else {
            return None;
        };
        // The edges of a `try_call` cannot be split.
        let can_split_entry = !func.dfg.insts[clif::terminator(func, entry.from)]
            .opcode()
            .is_call();
        if !can_split_entry || !nest.is_reducible(id) || func.layout.is_cold(header) {
            return None;
        }
        Some(Self {
            cfg,
            id,
            header,
            depth: nest.depth(header),
            blocks: nest.blocks(id),
            entry,
        })
    }

    /// Returns the loops that hold no other, and whose size is at most `max_size`. If there are too
    /// many, it takes the deepest.
    ///
    /// They come last first, so that the copy of one inherits the edges that already lead to copies
    /// of others.
    pub fn innermost(func: &Function, cfg: &'a ControlFlow, max_size: u32) -> Vec<Self> {
        let mut loops = Vec::new();
        for id in cfg.loops().all() {
            // Each block weighs at least one, which spares measuring a large loop.
            if cfg.loops().is_innermost(id)
                && cfg.loops().blocks(id).len() <= max_size as usize
                && let Some(lp) = Self::new(func, cfg, id)
                && lp.size(func) <= max_size
            {
                loops.push(lp);
            }
        }
        let last_first = |lp: &Self| Reverse(cfg.rank(lp.header));
        if loops.len() > MAX_LOOPS {
            loops.sort_unstable_by_key(|lp| (Reverse(lp.depth), last_first(lp)));
            loops.truncate(MAX_LOOPS);
        }
        loops.sort_unstable_by_key(last_first);
        loops
    }

    /// What a copy of the loop weighs.
    pub fn size(&self, func: &Function) -> u32 {
        size::of_blocks(func, self.blocks)
    }

    pub fn contains(&self, block: Block) -> bool {
        self.cfg.loops().contains(self.id, block)
    }

    pub fn defines(&self, func: &Function, value: Value) -> bool {
        self.contains(clif::defining_block(func, value))
    }

    pub fn insts<'b>(&self, func: &'b Function) -> impl Iterator<Item = Inst> + use<'a, 'b> {
        self.blocks
            .iter()
            .flat_map(|&block| func.layout.block_insts(block))
    }

    /// The instructions that are not in cold blocks.
    pub fn hot_insts<'b>(&self, func: &'b Function) -> impl Iterator<Item = Inst> + use<'a, 'b> {
        self.blocks
            .iter()
            .filter(|&&block| !func.layout.is_cold(block))
            .flat_map(|&block| func.layout.block_insts(block))
    }

    pub fn values<'b>(&self, func: &'b Function) -> impl Iterator<Item = Value> + use<'a, 'b> {
        self.blocks
            .iter()
            .flat_map(|&block| clif::values_of(func, block))
    }

    /// Whether it makes a call outside its cold blocks.
    pub fn makes_calls(&self, func: &Function) -> bool {
        self.hot_insts(func)
            .any(|inst| func.dfg.insts[inst].opcode().is_call())
    }

    /// Whether it is one of many things that the next loop out does, so that registers are scarce.
    /// An outer loop with a counter is more likely to be large because its inner loops were copied.
    pub fn is_in_crowded_loop(&self, analyses: Analyses) -> bool {
        let is_counted = |outer| counter::ends_loop(analyses, outer);
        self.blocks_of_outer_loop() > MAX_UNCROWDED_BLOCKS
            && !self.cfg.loops().parent(self.id).is_some_and(is_counted)
    }

    /// How many blocks the next loop out has, if there is one.
    pub fn blocks_of_outer_loop(&self) -> usize {
        let nest = self.cfg.loops();
        nest.parent(self.id)
            .map_or(0, |outer| nest.blocks(outer).len())
    }

    /// Whether it is in a crowded loop that gives it a new `count` each time, as a decoder or an
    /// interpreter does. Such a loop tends to be too short to repay tests in front of it.
    pub fn is_likely_short(&self, gated: &Gated, count: TripCount) -> bool {
        gated.graph.level(count.iteration) == self.depth - 1
            && self.is_in_crowded_loop(gated.analyses)
    }

    /// The back edges.
    pub fn latches(&self) -> &'a [Edge] {
        self.cfg.retreating_edges(self.header)
    }

    pub fn only_latch(&self) -> Option<Edge> {
        match *self.latches() {
            [latch] => Some(latch),
            _ => None,
        }
    }

    /// Whether every iteration that goes round again has run `block`.
    pub fn always_runs(&self, block: Block) -> bool {
        self.cfg.dominates_latches(self.id, block)
    }

    /// The edges that leave it.
    pub fn exits(&self) -> impl Iterator<Item = Edge> + use<'a> {
        let lp = *self;
        let edges = self.blocks.iter().flat_map(move |&block| {
            (0..lp.cfg.successors(block).len()).map(move |index| Edge::new(block, index))
        });
        edges.filter(move |&edge| !lp.contains(lp.cfg.target(edge)))
    }

    /// The exits that do not lead to cold blocks.
    pub fn hot_exits<'b>(&self, func: &'b Function) -> impl Iterator<Item = Edge> + use<'a, 'b> {
        let cfg = self.cfg;
        self.exits()
            .filter(move |&exit| !func.layout.is_cold(cfg.target(exit)))
    }

    pub fn only_exit(&self) -> Option<Edge> {
        let mut exits = self.exits();
        let first = exits.next()?;
        exits.next().is_none().then_some(first)
    }

    /// Returns the loop's values among `roots`, and those that they are computed from by
    /// instructions that `is_transparent` accepts.
    pub fn backward_slice(
        &self,
        func: &Function,
        roots: Vec<Value>,
        is_transparent: impl Fn(Opcode) -> bool,
    ) -> FxHashSet<Value> {
        let looks_through =
            |value| clif::definition(func, value).is_none_or(|(opcode, _)| is_transparent(opcode));
        // One slice is linear in the size of the loop, so it needs no budget.
        let work = Work::unlimited();
        slice_within(func, self.cfg, self.id, roots, &work, looks_through)
    }
}

/// Returns the backward slice of `roots` within `lp`, which may have any shape. It goes on only
/// from the values that `looks_through` accepts, and is incomplete if `work` runs out.
pub(super) fn slice_within(
    func: &Function,
    cfg: &ControlFlow,
    lp: Loop,
    roots: Vec<Value>,
    work: &Work,
    looks_through: impl Fn(Value) -> bool,
) -> FxHashSet<Value> {
    let nest = cfg.loops();
    let mut slice = FxHashSet::default();
    cfg.slice(func, roots, |value| {
        work.try_spend(1)
            && nest.contains(lp, clif::defining_block(func, value))
            && slice.insert(value)
            && looks_through(value)
    });
    slice
}

/// Returns the values that are used outside the innermost loop that defines them.
pub fn live_out_values(func: &Function, cfg: &ControlFlow) -> EntitySet<Value> {
    let nest = cfg.loops();
    let mut homes = tables::filled::<Value, PackedOption<Loop>>(func.dfg.num_values());
    let mut live_out = EntitySet::new();
    // In this order each definition comes before its uses.
    for &block in cfg.order() {
        if let Some(lp) = nest.innermost(block) {
            for value in clif::values_of(func, block) {
                homes[value] = lp.into();
            }
        }
        for inst in func.layout.block_insts(block) {
            clif::for_each_operand(&func.dfg, inst, |value| {
                if homes[value]
                    .expand()
                    .is_some_and(|home| !nest.contains(home, block))
                {
                    live_out.insert(value);
                }
            });
        }
    }
    live_out
}
