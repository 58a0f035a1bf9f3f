//! What a loop computes again and again, and when that may be done before it instead.

use cranelift_codegen::ir::{Function, Inst, InstructionData, Value};

use super::Candidate;
use crate::analysis::control::{ControlFlow, Loop};
use crate::clif;
use crate::clif::effects::Effects;
use crate::clif::target::Target;
use crate::program::Scope;

const MAX_STEPS: u32 = 32;

/// Whether `value` is computed, by pure instructions, from values that come from outside the loop
/// or `is_moved`.
pub fn is_invariant(
    func: &Function,
    cfg: &ControlFlow,
    target: Target,
    lp: Loop,
    value: Value,
    is_moved: impl Fn(Inst) -> bool,
) -> bool {
    let (mut pending, mut steps) = (smallvec::SmallVec::<[_; 8]>::from_elem(value, 1), 0);
    while let Some(value) = pending.pop() {
        steps += 1;
        match func.dfg.value_def(value).inst() {
            _ if !cfg.loops().contains(lp, clif::defining_block(func, value)) => {}
            Some(inst) if is_moved(inst) => {}
            Some(inst) if steps < MAX_STEPS && is_movable(func, target, inst) => {
                pending.extend_from_slice(func.dfg.inst_args(inst))
            }
            _ => return false,
        }
    }
    true
}

/// The stack pointer and the like are tied to their places.
fn is_movable(func: &Function, target: Target, inst: Inst) -> bool {
    target.can_speculate_inst(func, inst)
        && !matches!(func.dfg.insts[inst], InstructionData::NullAry { .. })
}

/// Moves what computes the invariant `value` in front of `jump`, which enters the loop.
pub fn lift(func: &mut Function, cfg: &ControlFlow, lp: Loop, value: Value, jump: Inst) {
    if let Some(inst) = func
        .dfg
        .value_def(value)
        .inst()
        .filter(|&inst| cfg.loops().contains(lp, clif::block_of(func, inst)))
    {
        lift_inst(func, cfg, lp, inst, jump);
    }
}

pub fn lift_inst(func: &mut Function, cfg: &ControlFlow, lp: Loop, inst: Inst, jump: Inst) {
    for position in 0..func.dfg.inst_args(inst).len() {
        lift(func, cfg, lp, func.dfg.inst_args(inst)[position], jump);
    }
    func.layout.remove_inst(inst);
    func.layout.insert_inst(inst, jump);
}

/// How sure it is that an instruction runs once its loop is entered.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Certainty {
    Maybe,
    Reached,
    /// And nothing observable comes before it.
    First,
}

/// Offers `take` each instruction that is not cold, in an order that follows dominance. It returns
/// whether it moves the instruction in front of the loop.
pub fn walk(
    func: &Function,
    cfg: &ControlFlow,
    scope: &Scope,
    this: &Candidate,
    mut take: impl FnMut(Inst, Certainty) -> bool,
) {
    let (mut so_far, dominators) = (Certainty::First, cfg.dominators());
    let meet = |above, latch| {
        std::iter::successors(Some(above), |&block| dominators.parent(block))
            .find(|&block| dominators.dominates(block, latch))
    };
    let bottom = this
        .latches(cfg)
        .map(|latch| latch.from)
        .reduce(|above, latch| meet(above, latch).unwrap_or(this.header))
        .unwrap_or(this.header);
    for &block in this.blocks {
        // What comes later in an inner loop can still run earlier.
        let is_unavoidable =
            cfg.loops().innermost(block) == Some(this.lp) && dominators.dominates(block, bottom);
        for inst in func.layout.block_insts(block) {
            let certainty = if is_unavoidable {
                so_far
            } else {
                Certainty::Maybe
            };
            if func.layout.is_cold(block) || !take(inst, certainty) {
                let effects = scope.effects(func, inst);
                if effects.intersects(Effects::TRAPS | Effects::DIVERGES) {
                    so_far = Certainty::Maybe;
                } else if effects.is_observable() {
                    so_far = so_far.min(Certainty::Reached);
                }
            }
        }
        if cfg
            .successors(block)
            .iter()
            .any(|&to| cfg.retreats(block, to) || !cfg.loops().contains(this.lp, to))
        {
            so_far = Certainty::Maybe;
        }
    }
}
