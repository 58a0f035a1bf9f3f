//! Decides where one value would be spilled and reloaded, so that no register holds it across a
//! call.
//!
//! This follows Braun and Hack's spilling. Blocks are visited in reverse postorder, and each
//! chooses where the value is at its start. Within a block the value is reloaded before a use and
//! spilled before a call. Last, an edge whose two ends disagree gets a move.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function, Inst, Value};
use cranelift_codegen::packed_option::PackedOption;
use smallvec::SmallVec;

use super::segments::{Segment, Segments, Span, Use};
use crate::analysis::Analyses;
use crate::analysis::control::{ControlFlow, Loop};
use crate::analysis::cost::Work;
use crate::analysis::cost::frequency::Frequencies;
use crate::{clif, tables};

/// What visiting one segment for one value draws from the budget of work.
const STEP_COST: usize = 4;
/// A loop with fewer calls than this for each trip keeps the values that it uses in registers.
const MAX_CALLS_PER_TRIP: f32 = 0.5;

/// Where a value is.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Place {
    #[default]
    Register,
    Slot,
    Both,
}

#[derive(Clone, Copy, Default)]
struct BlockPlaces {
    start: Place,
    end: Place,
}

#[derive(Clone, Copy)]
pub enum Move {
    Spill,
    Reload,
}

pub struct Plan {
    pub value: Value,
    /// Each move goes before its instruction.
    pub moves: SmallVec<[(Move, Inst); 4]>,
    /// The segments that end with a call which the value lives across.
    pub crossed_calls: SmallVec<[Segment; 4]>,
    /// The number of moves to expect in one run of the function.
    pub cost: f32,
    pub use_cost: f32,
}

impl Plan {
    /// Makes sure that a value at `place` is also at `wanted` before `inst`. Returns where it then
    /// is.
    fn ensure(&mut self, place: Place, wanted: Place, inst: Inst, frequency: f32) -> Place {
        if place == wanted {
            return place;
        }
        let kind = match place {
            Place::Register => Move::Spill,
            Place::Slot => Move::Reload,
            Place::Both => return place,
        };
        self.moves.push((kind, inst));
        self.cost += frequency;
        Place::Both
    }
}

pub struct Planner<'a> {
    func: &'a Function,
    cfg: &'a ControlFlow,
    segments: &'a Segments,
    frequencies: &'a Frequencies,
    /// The number of calls to expect in each loop, in one run of the function.
    loop_calls: SecondaryMap<Loop, f32>,

    /// The block that defines the current value, and then the blocks that it is live into.
    live_blocks: Vec<Block>,
    /// The latest value found to be live into each block. It needs no clearing between values.
    live_in: SecondaryMap<Block, PackedOption<Value>>,
    /// Where the current value is, in each of `live_blocks`.
    places: SecondaryMap<Block, BlockPlaces>,
}

impl<'a> Planner<'a> {
    pub fn new(analyses: Analyses<'a>, segments: &'a Segments) -> Self {
        let Analyses { func, cfg, .. } = analyses;
        let frequencies = analyses.frequencies();
        let loops = cfg.loops();
        let mut loop_calls = SecondaryMap::<Loop, f32>::new();
        for &block in cfg.order() {
            if let Some(lp) = loops.innermost(block) {
                loop_calls[lp] += frequencies[block] * segments.calls_in(block) as f32;
            }
        }
        // Inner loops come first, so each total is complete when it is added to its parent's.
        for lp in loops.all() {
            if let Some(parent) = loops.parent(lp) {
                loop_calls[parent] += loop_calls[lp];
            }
        }
        Self {
            func,
            cfg,
            segments,
            frequencies,
            loop_calls,
            live_blocks: Vec::new(),
            live_in: tables::filled(cfg.size()),
            places: tables::filled(cfg.size()),
        }
    }

    /// Returns a plan for each value that lives across a call, or `None` if the budget runs out.
    pub fn plan_all(mut self, work: &Work) -> Option<Vec<Plan>> {
        let mut plans = Vec::new();
        for &(value, definition) in &self.segments.non_local_values {
            self.find_live_blocks(value);
            let calls: usize = self
                .live_blocks
                .iter()
                .map(|&block| self.segments.calls_in(block) as usize)
                .sum();
            if !work.try_spend(STEP_COST * (self.live_blocks.len() + calls)) {
                return None;
            }
            if calls == 0 {
                continue;
            }
            let plan = self.plan(value, definition);
            if !plan.crossed_calls.is_empty() {
                plans.push(plan);
            }
        }
        Some(plans)
    }

    /// Fills `live_blocks` by walking back from the uses of `value` to its definition.
    fn find_live_blocks(&mut self, value: Value) {
        self.live_blocks.clear();
        self.live_blocks
            .push(clif::defining_block(self.func, value));
        for site in &self.segments.uses[value] {
            self.mark_live_in(value, site.block);
        }
        let mut visited = 1;
        while let Some(&block) = self.live_blocks.get(visited) {
            visited += 1;
            for predecessor in self.cfg.predecessors(block) {
                self.mark_live_in(value, predecessor);
            }
        }
    }

    fn mark_live_in(&mut self, value: Value, block: Block) {
        let defining_block = self.live_blocks[0];
        if block != defining_block && !self.is_live_in(value, block) {
            self.live_in[block] = value.into();
            self.live_blocks.push(block);
        }
    }

    fn is_live_in(&self, value: Value, block: Block) -> bool {
        self.live_in[block] == value.into()
    }

    fn plan(&mut self, value: Value, definition: Segment) -> Plan {
        let mut plan = Plan {
            value,
            moves: SmallVec::new(),
            crossed_calls: SmallVec::new(),
            cost: 0.0,
            use_cost: self.frequencies[self.live_blocks[0]] + self.segments.uses[value].iter().map(|u| self.frequencies[u.block]).sum::<f32>(),
        };
        // The defining block dominates the others, so it stays first.
        self.live_blocks
            .sort_unstable_by_key(|&block| self.cfg.rank(block));
        let mut uses = &self.segments.uses[value];
        for (index, &block) in self.live_blocks.iter().enumerate() {
            let start = match index {
                0 => Place::Register,
                _ => self.place_at_start(block, uses),
            };
            let end = self.plan_block(&mut plan, block, definition, start, &mut uses);
            self.places[block] = BlockPlaces { start, end };
        }
        self.reconcile_edges(&mut plan);
        plan
    }

    /// Adds the moves within `block`, and drops its uses from the front of `uses`. Returns where
    /// the value is at the end of the block.
    fn plan_block(
        &self,
        plan: &mut Plan,
        block: Block,
        definition: Segment,
        mut place: Place,
        uses: &mut &[Use],
    ) -> Place {
        let frequency = self.frequencies[block];
        let successors = self.cfg.successors(block);
        let is_live_out = successors
            .iter()
            .any(|&next| self.is_live_in(plan.value, next));

        let Span { first, last } = self.segments.of_block(block);
        for segment in first.max(definition)..=last {
            if let [site, rest @ ..] = *uses
                && site.segment == segment
            {
                place = plan.ensure(place, Place::Register, site.inst, frequency);
                *uses = rest;
            }
            let ends_with_call = segment != last;
            let is_needed_later =
                is_live_out || uses.first().is_some_and(|site| site.block == block);
            if ends_with_call && is_needed_later {
                let call = self.segments.last_inst(segment);
                plan.ensure(place, Place::Slot, call, frequency);
                plan.crossed_calls.push(segment);
                // The call clobbers the register.
                place = Place::Slot;
            }
        }
        place
    }

    /// Adds a move to each predecessor that does not leave the value where its successor expects
    /// it. A move before a branch does no harm on the branch's other edges.
    fn reconcile_edges(&mut self, plan: &mut Plan) {
        for &block in &self.live_blocks[1..] {
            let wanted = self.places[block].start;
            for predecessor in self.cfg.predecessors(block) {
                let branch = clif::terminator(self.func, predecessor);
                let frequency = self.frequencies[predecessor];
                let end = &mut self.places[predecessor].end;
                *end = plan.ensure(*end, wanted, branch, frequency);
            }
        }
    }

    /// Returns the cheapest place at the start of `block`, given the `uses` from there on.
    fn place_at_start(&self, block: Block, uses: &[Use]) -> Place {
        // How often the value arrives only in a register, and only in its slot. These are the
        // spills and the reloads that it would take to have it in both. `None` means on no edge.
        let mut spills = None;
        let mut reloads = None;
        for predecessor in self.cfg.predecessors(block) {
            if self.cfg.retreats(predecessor, block) {
                continue;
            }
            let frequency = self.frequencies[predecessor];
            match self.places[predecessor].end {
                Place::Register => *spills.get_or_insert(0.0) += frequency,
                Place::Slot => *reloads.get_or_insert(0.0) += frequency,
                Place::Both => {}
            }
        }
        if let Some(place) = self.place_at_loop_header(block, uses, spills) {
            return place;
        }

        let first_segment = self.segments.of_block(block).first;
        let is_used_first = uses
            .first()
            .is_some_and(|site| site.segment == first_segment);
        let is_call_next = self.segments.calls_in(block) != 0 && !is_used_first;
        let half_of_runs = self.frequencies[block] / 2.0;
        match (spills, reloads) {
            // The predecessors agree, so no edge needs a move.
            (None, None) => Place::Both,
            (Some(_), None) => Place::Register,
            // A reload would be wasted, since a call comes before any use.
            (_, Some(_)) if is_call_next => Place::Slot,
            // The rarer paths pay for the reload.
            (None, Some(reloads)) if reloads < half_of_runs => Place::Both,
            (Some(spills), Some(reloads)) if reloads < spills + half_of_runs => Place::Register,
            (_, Some(_)) => Place::Slot,
        }
    }

    /// Returns the place at the start of `block`, if it heads a loop whose body decides that.
    /// `entry_spills` is what a spill on the way into the loop would cost.
    fn place_at_loop_header(
        &self,
        block: Block,
        uses: &[Use],
        entry_spills: Option<f32>,
    ) -> Option<Place> {
        if !self.cfg.is_header(block) {
            return None;
        }
        let loops = self.cfg.loops();
        let lp = loops.innermost(block)?;
        let calls = self.loop_calls[lp];
        let is_used = uses.iter().any(|site| loops.contains(lp, site.block));
        if is_used && calls < self.frequencies[block] * MAX_CALLS_PER_TRIP {
            // Spill at each call or once on entry, whichever happens less often.
            if entry_spills.is_some_and(|spills| spills > calls) {
                Some(Place::Register)
            } else {
                Some(Place::Both)
            }
        } else if calls > 0.0 {
            Some(Place::Slot)
        } else {
            None
        }
    }
}
