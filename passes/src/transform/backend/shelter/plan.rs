//! Decides where one value would be saved and restored, so that no register holds it across a call.
//!
//! As in Braun and Hack's spilling, each block is given a state at its start, and edges that
//! disagree are mended.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function, Inst, Value};
use cranelift_codegen::packed_option::PackedOption;
use smallvec::SmallVec;

use super::stretches::{Stretch, Stretches, Use};
use crate::analysis::Analyses;
use crate::analysis::control::{ControlFlow, Loop};
use crate::analysis::cost::Work;
use crate::analysis::cost::frequency::Frequencies;
use crate::clif;

/// Where a value is.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Place {
    #[default]
    Register,
    Slot,
    Both,
}

#[derive(Clone, Copy)]
pub enum Move {
    Save,
    Restore,
}

pub struct Plan {
    pub value: Value,
    /// Each goes before its instruction.
    pub moves: SmallVec<[(Move, Inst); 4]>,
    /// Those whose calls the value lives across.
    pub crossed: SmallVec<[Stretch; 4]>,
    /// The moves to expect in one run of the function.
    pub cost: f32,
}

pub struct Planner<'a> {
    func: &'a Function,
    cfg: &'a ControlFlow,
    stretches: &'a Stretches,
    frequencies: &'a Frequencies,
    /// To expect in each loop, in one run of the function.
    calls: SecondaryMap<Loop, f32>,
    /// The latest value found to be live at the start of each block, and where it is at the start
    /// and the end.
    live: SecondaryMap<Block, PackedOption<Value>>,
    places: SecondaryMap<Block, [Place; 2]>,
    /// The blocks of the value in hand, from its own on.
    blocks: Vec<Block>,
}

/// What visiting one stretch for one value draws from the budget of work.
const STEP_COST: usize = 4;
/// A loop with fewer calls than this for each trip keeps the values that it uses in registers.
const FEW_CALLS: f32 = 0.5;

impl<'a> Planner<'a> {
    pub fn new(analyses: Analyses<'a>, stretches: &'a Stretches) -> Self {
        let Analyses { func, cfg, .. } = analyses;
        let frequencies = analyses.frequencies();
        let (nest, mut calls) = (cfg.loops(), SecondaryMap::<Loop, f32>::new());
        for &block in cfg.order() {
            if let Some(lp) = nest.innermost(block) {
                calls[lp] += frequencies[block] * stretches.calls_in(block) as f32;
            }
        }
        // Inner loops come first.
        for (lp, parent) in nest.all().filter_map(|lp| Some((lp, nest.parent(lp)?))) {
            calls[parent] += calls[lp];
        }
        Self {
            func,
            cfg,
            stretches,
            frequencies,
            calls,
            live: SecondaryMap::with_capacity(cfg.size()),
            places: SecondaryMap::with_capacity(cfg.size()),
            blocks: Vec::new(),
        }
    }

    /// A plan for each value that lives across a call. `None` if the budget runs out.
    pub fn all(mut self, work: &Work) -> Option<Vec<Plan>> {
        let mut plans = Vec::new();
        for &(value, home) in &self.stretches.travellers {
            self.find_blocks(value);
            let calls: usize = self
                .blocks
                .iter()
                .map(|&block| self.stretches.calls_in(block) as usize)
                .sum();
            if !work.spend(STEP_COST * (self.blocks.len() + calls)) {
                return None;
            }
            plans.extend(
                (calls != 0)
                    .then(|| self.plan(value, home))
                    .filter(|plan| !plan.crossed.is_empty()),
            );
        }
        Some(plans)
    }

    fn find_blocks(&mut self, value: Value) {
        let (own, mut done) = (clif::defining_block(self.func, value), 1);
        let Self { blocks, live, .. } = self;
        blocks.clear();
        blocks.push(own);
        let mut add = |blocks: &mut Vec<_>, block| {
            if block != own && std::mem::replace(&mut live[block], value.into()) != value.into() {
                blocks.push(block);
            }
        };
        self.stretches.uses[value]
            .iter()
            .for_each(|site| add(blocks, site.block));
        while let Some(&block) = blocks.get(done) {
            self.cfg
                .predecessors(block)
                .for_each(|from| add(blocks, from));
            done += 1;
        }
    }

    fn plan(&mut self, value: Value, home: Stretch) -> Plan {
        let mut plan = Plan {
            value,
            moves: SmallVec::new(),
            crossed: SmallVec::new(),
            cost: 0.0,
        };
        let mut uses = &self.stretches.uses[value];
        self.blocks
            .sort_unstable_by_key(|&block| self.cfg.rank(block));
        for (index, &block) in self.blocks.iter().enumerate() {
            let start = if index == 0 {
                Place::Register
            } else {
                self.start_of(block, uses)
            };
            let (mut place, (first, last)) = (start, self.stretches.of(block).into_inner());
            let is_live_out = self
                .cfg
                .successors(block)
                .iter()
                .any(|&next| self.live[next] == value.into());
            for stretch in first.max(home)..=last {
                if let Some((site, rest)) = uses
                    .split_first()
                    .filter(|(site, _)| site.stretch == stretch)
                {
                    place = plan.bring(place, Place::Register, site.inst, self.frequencies[block]);
                    uses = rest;
                }
                if stretch != last
                    && (is_live_out || uses.first().is_some_and(|site| site.block == block))
                {
                    plan.bring(
                        place,
                        Place::Slot,
                        self.stretches.ends[stretch],
                        self.frequencies[block],
                    );
                    plan.crossed.push(stretch);
                    place = Place::Slot;
                }
            }
            self.places[block] = [start, place];
        }
        // A move before a branch does no harm on its other edges.
        for &block in &self.blocks[1..] {
            for from in self.cfg.predecessors(block) {
                let (wanted, end) = (self.places[block][0], clif::terminator(self.func, from));
                self.places[from][1] =
                    plan.bring(self.places[from][1], wanted, end, self.frequencies[from]);
            }
        }
        plan
    }

    /// The cheapest place at the start of `block`, given the `uses` from there on.
    fn start_of(&self, block: Block, uses: &[Use]) -> Place {
        let (mut only_in_register, mut only_in_slot) = (None, None);
        for from in self
            .cfg
            .predecessors(block)
            .filter(|&from| !self.cfg.retreats(from, block))
        {
            match self.places[from][1] {
                Place::Register => *only_in_register.get_or_insert(0.0) += self.frequencies[from],
                Place::Slot => *only_in_slot.get_or_insert(0.0) += self.frequencies[from],
                Place::Both => {}
            }
        }
        let (nest, frequency) = (self.cfg.loops(), self.frequencies[block]);
        if let Some(lp) = nest.innermost(block).filter(|_| self.cfg.is_header(block)) {
            let (calls, is_used) = (
                self.calls[lp],
                uses.iter().any(|site| nest.contains(lp, site.block)),
            );
            if is_used && calls < frequency * FEW_CALLS {
                return if only_in_register.is_some_and(|saves| saves > calls) {
                    Place::Register
                } else {
                    Place::Both
                };
            } else if calls > 0.0 {
                return Place::Slot;
            }
        }
        let is_call_next = self.stretches.calls_in(block) != 0
            && uses
                .first()
                .is_none_or(|site| site.stretch != *self.stretches.of(block).start());
        match (only_in_register, only_in_slot) {
            (None, None) => Place::Both,
            (Some(_), None) => Place::Register,
            (_, Some(_)) if is_call_next => Place::Slot,
            (None, Some(restores)) if restores < frequency / 2.0 => Place::Both,
            (Some(saves), Some(restores)) if restores < saves + frequency / 2.0 => Place::Register,
            (_, Some(_)) => Place::Slot,
        }
    }
}

impl Plan {
    /// Makes sure that a value at `place` is also at `wanted` before `inst`. Returns where it then
    /// is.
    fn bring(&mut self, place: Place, wanted: Place, inst: Inst, frequency: f32) -> Place {
        if place == wanted || place == Place::Both {
            return place;
        }
        self.moves.push((
            if place == Place::Register {
                Move::Save
            } else {
                Move::Restore
            },
            inst,
        ));
        self.cost += frequency;
        Place::Both
    }
}
