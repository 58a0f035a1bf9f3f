//! Moves the loads, checks and divisions that do not vary with a loop in front of it. Cranelift
//! moves only what is pure.
//!
//! A load must see no write of the loop. `notrap` holds only where a load really runs, so it must
//! be sure to, unless it reads a slot. Whatever can trap must also be the first thing in the loop
//! that can be observed.

use cranelift_codegen::ir::{Function, Inst};
use rustc_hash::FxHashSet;

use crate::analysis::Analyses;
use crate::analysis::cost::Growth;
use crate::analysis::loops::Certainty;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::memory::{Partition, Pointers};
use crate::clif;
use crate::clif::access::Access;
use crate::clif::effects::Effects;
use crate::program::Scope;
use crate::transform::Editor;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let analyses = editor.analyses();
    let mut hoisted = FxHashSet::default();
    let mut plans = Vec::new();
    // Outer loops go first, so that each instruction leaves as many loops as it can.
    for id in cfg.loops().preorder() {
        // A value that lives across calls would only be reloaded from the stack instead.
        if let Some(lp) = NaturalLoop::new(analyses.func, &cfg, id)
            && lp.depth <= MAX_LOOP_DEPTH
            && !lp.makes_calls(analyses.func)
        {
            plans.push((lp, find_hoistable(analyses, &lp, &mut hoisted)));
        }
    }

    for (mut lp, insts) in plans {
        for inst in insts {
            let func = editor.func();
            let what = if func.dfg.insts[inst].opcode().can_load() {
                "loads hoisted"
            } else {
                "checks hoisted"
            };
            let live_range =
                Growth::live_blocks(lp.blocks.len() * func.dfg.inst_results(inst).len());
            // Later instructions may need this one, so a refusal ends the pass.
            if !editor.afford(inst, live_range)
                || !editor.permit(inst, what, |_| {
                    format!("does not vary with the loop at {}", lp.header)
                })
            {
                return;
            }
            lp.hoist_inst(editor.func_mut(), inst);
        }
    }
}

/// Returns the instructions that can leave `lp`, in order, and adds them to `hoisted`.
fn find_hoistable(
    analyses: Analyses,
    lp: &NaturalLoop,
    hoisted: &mut FxHashSet<Inst>,
) -> Vec<Inst> {
    let func = analyses.func;
    let mut insts = Vec::new();
    analyses.walk_with_certainty(lp, |inst, certainty| {
        if !is_check_or_load(func, analyses.scope, inst) {
            return false;
        }
        if hoisted.contains(&inst) {
            return true;
        }
        let is_invariant = |&operand| {
            analyses.is_invariant_once_hoisted(lp.id, operand, |inst| hoisted.contains(&inst))
        };
        if !func.dfg.inst_args(inst).iter().all(is_invariant)
            || !may_run_before(analyses, lp, inst, certainty)
        {
            return false;
        }
        hoisted.insert(inst);
        insts.push(inst);
        true
    });
    insts
}

/// Whether `inst`, whose operands are invariant, does the same in front of the loop as in it.
fn may_run_before(analyses: Analyses, lp: &NaturalLoop, inst: Inst, certainty: Certainty) -> bool {
    let Some(load) = analyses.access(inst) else {
        return certainty == Certainty::First;
    };
    let needed = if load.flags.notrap() {
        Certainty::Reached
    } else {
        Certainty::First
    };
    if certainty < needed && !is_safe_anywhere(analyses.func, analyses.pointers(), &load) {
        return false;
    }
    if load.flags.readonly() {
        return true;
    }
    let memory = analyses.memory_ssa();
    let location = analyses.location(&load);
    let before = memory.before(Partition::of(&location), inst);
    let source = memory.source(
        before,
        &location,
        clif::block_of(analyses.func, inst),
        |x, y| x == y,
    );
    !lp.contains(memory.block_of(source))
}

/// Each loop is walked with all those within it.
const MAX_LOOP_DEPTH: u32 = 8;

/// Flags are true only where a load really runs, so it must have none that could be false
/// elsewhere.
fn is_safe_anywhere(func: &Function, pointers: &Pointers, load: &Access) -> bool {
    let is_aligned = |slot, start: u32| {
        load.ty.bytes() <= 1 << func.sized_stack_slots[slot].align_shift
            && start.is_multiple_of(load.ty.bytes())
    };
    !load.flags.readonly()
        && pointers
            .place_in_slot(func, load)
            .is_some_and(|(slot, start)| !load.flags.aligned() || is_aligned(slot, start))
}

fn is_check_or_load(func: &Function, scope: &Scope, inst: Inst) -> bool {
    let opcode = func.dfg.insts[inst].opcode();
    match scope.access(func, inst) {
        Some(access) => access.stored.is_none(),
        None => {
            opcode.can_trap()
                && !opcode.is_terminator()
                && !opcode.can_load()
                && !opcode.can_store()
                && scope.effects(func, inst) == Effects::TRAPS
        }
    }
}
