//! What does not vary with a loop, and what is sure to run once it is entered. Together they say
//! what may be done in front of the loop instead.

use cranelift_codegen::ir::{Block, Inst, InstructionData, Value};
use smallvec::SmallVec;

use super::NaturalLoop;
use crate::analysis::Analyses;
use crate::analysis::control::Loop;
use crate::clif;
use crate::clif::effects::Effects;

/// How many values are looked at to see whether one is invariant.
const MAX_STEPS: u32 = 32;

/// How sure it is that an instruction runs once its loop is entered.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Certainty {
    Maybe,
    Reached,
    /// It is reached, and nothing observable comes before it.
    First,
}

impl Analyses<'_> {
    /// Whether pure instructions compute `value` from values that come from outside `lp`.
    pub fn is_invariant(&self, lp: Loop, value: Value) -> bool {
        self.is_invariant_once_hoisted(lp, value, |_| false)
    }

    /// Like `is_invariant`, supposing that what `is_hoisted` accepts has left the loop.
    pub fn is_invariant_once_hoisted(
        &self,
        lp: Loop,
        value: Value,
        is_hoisted: impl Fn(Inst) -> bool,
    ) -> bool {
        let func = self.func;
        let mut pending = SmallVec::<[_; 8]>::from_elem(value, 1);
        let mut steps = 0;
        while let Some(value) = pending.pop() {
            steps += 1;
            if !self
                .cfg
                .loops()
                .contains(lp, clif::defining_block(func, value))
            {
                continue;
            }
            let Some(inst) = func.dfg.value_def(value).inst() else {
                return false;
            };
            if is_hoisted(inst) {
                continue;
            }
            // The stack pointer and the like are tied to their places.
            let is_pinned = matches!(func.dfg.insts[inst], InstructionData::NullAry { .. });
            if steps >= MAX_STEPS || is_pinned || !self.target().can_speculate_inst(func, inst) {
                return false;
            }
            pending.extend_from_slice(func.dfg.inst_args(inst));
        }
        true
    }

    /// Returns the instructions of `lp` that are sure to run, with how sure that is.
    pub fn certain_insts(&self, lp: &NaturalLoop) -> Vec<(Inst, Certainty)> {
        let mut certain = Vec::new();
        self.walk_with_certainty(lp, |inst, certainty| {
            if certainty != Certainty::Maybe {
                certain.push((inst, certainty));
            }
            false
        });
        certain
    }

    /// Offers `hoist` each instruction that is not cold, in an order that follows dominance.
    /// `hoist` returns whether it takes the instruction out of the loop, so that it hinders no
    /// later one.
    pub fn walk_with_certainty(
        &self,
        lp: &NaturalLoop,
        mut hoist: impl FnMut(Inst, Certainty) -> bool,
    ) {
        let Self { func, cfg, .. } = *self;
        let bottom = last_common_block(lp);
        let mut so_far = Certainty::First;
        for &block in lp.blocks {
            // What comes later in an inner loop can still run earlier.
            let is_unavoidable = cfg.loops().innermost(block) == Some(lp.id)
                && cfg.dominators().dominates(block, bottom);
            for inst in func.layout.block_insts(block) {
                let certainty = if is_unavoidable {
                    so_far
                } else {
                    Certainty::Maybe
                };
                if !func.layout.is_cold(block) && hoist(inst, certainty) {
                    continue;
                }
                let effects = self.effects(inst);
                if effects.intersects(Effects::TRAPS | Effects::DIVERGES) {
                    so_far = Certainty::Maybe;
                } else if effects.is_observable() {
                    so_far = so_far.min(Certainty::Reached);
                }
            }
            let may_stop_short = |&to: &Block| cfg.retreats(block, to) || !lp.contains(to);
            if cfg.successors(block).iter().any(may_stop_short) {
                so_far = Certainty::Maybe;
            }
        }
    }
}

/// The nearest common dominator of the latches.
fn last_common_block(lp: &NaturalLoop) -> Block {
    let dominators = lp.cfg.dominators();
    let mut bottom = lp.latches()[0].from;
    for latch in lp.latches() {
        while !dominators.dominates(bottom, latch.from) {
            bottom = dominators.parent(bottom).unwrap_or(lp.header);
        }
    }
    bottom
}
