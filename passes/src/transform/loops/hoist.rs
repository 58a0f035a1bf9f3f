//! Loop-invariant code motion: moves the loads, checks and divisions that do not vary with a loop
//! in front of it. Cranelift moves only what is pure.
//!
//! ```text
//!                               trapz p
//! loop:                         n = load p
//!     trapz p             =>    loop:
//!     n = load p                    i += n
//!     i += n
//! ```
//!
//! A load moves only if it is `readonly`, or no write of the loop can change what it reads.
//! `notrap` holds only where a load really runs, so the load must be sure to run once the loop is
//! entered. An instruction that can trap must be sure to run too, with nothing observable before
//! it, so that the trap stays exact. A load that stays within a slot cannot fault, and needs
//! neither condition if its flags hold everywhere.
//!
//! Loops that make calls are left alone.

use cranelift_codegen::ir::{Function, Inst};
use rustc_hash::FxHashSet;

use crate::analysis::Analyses;
use crate::analysis::cost::Growth;
use crate::analysis::loops::{Certainty, NaturalLoop};
use crate::analysis::memory::{Partition, Pointers, is_same_value};
use crate::clif;
use crate::clif::access::Access;
use crate::clif::effects::Effects;
use crate::transform::Editor;

/// The depth of the deepest loop that is examined. Each loop is walked with all those within it, so
/// this bounds how often an instruction is visited.
const MAX_LOOP_DEPTH: u32 = 8;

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
            let insts = find_hoistable(analyses, &lp, &mut hoisted);
            plans.push((lp, insts));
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
            // Each result becomes live throughout the loop.
            let live_blocks = lp.blocks.len() * func.dfg.inst_results(inst).len();
            // Later instructions may need this one, so a refusal ends the pass.
            if !editor.afford(inst, Growth::live_blocks(live_blocks))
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
    let mut insts = Vec::new();
    // The walk is told which instructions leave, since those hinder no later one.
    analyses.walk_with_certainty(lp, |inst, certainty| {
        if !is_check_or_load(analyses, inst) {
            return false;
        }
        if hoisted.contains(&inst) {
            // It leaves an outer loop, and so this one too.
            return true;
        }
        let can_leave = has_invariant_operands(analyses, lp, inst, hoisted)
            && may_run_before(analyses, lp, inst, certainty);
        if can_leave {
            hoisted.insert(inst);
            insts.push(inst);
        }
        can_leave
    });
    insts
}

/// Whether `inst` is a plain load, or has no effect but that it may trap.
fn is_check_or_load(analyses: Analyses, inst: Inst) -> bool {
    if let Some(access) = analyses.access(inst) {
        return access.stored.is_none();
    }
    let opcode = analyses.func.dfg.insts[inst].opcode();
    opcode.can_trap() && !opcode.is_terminator() && analyses.effects(inst) == Effects::TRAPS
}

fn has_invariant_operands(
    analyses: Analyses,
    lp: &NaturalLoop,
    inst: Inst,
    hoisted: &FxHashSet<Inst>,
) -> bool {
    let is_hoisted = |inst| hoisted.contains(&inst);
    let operands = analyses.func.dfg.inst_args(inst);
    operands
        .iter()
        .all(|&operand| analyses.is_invariant_once_hoisted(lp.id, operand, is_hoisted))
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

    // The last write that may touch the location must lie outside the loop.
    let memory = analyses.memory_ssa();
    let location = analyses.location(&load);
    let version = memory.before(Partition::of(&location), inst);
    let block = clif::block_of(analyses.func, inst);
    let source = memory.source(version, &location, block, is_same_value);
    !lp.contains(memory.block_of(source))
}

/// Whether `load` may run where the original did not. It must stay within a slot, and have no flag
/// that could be false elsewhere, since flags are true only where a load really runs.
fn is_safe_anywhere(func: &Function, pointers: &Pointers, load: &Access) -> bool {
    if load.flags.readonly() {
        return false;
    }
    let Some((slot, start)) = pointers.place_in_slot(func, load) else {
        return false;
    };
    if !load.flags.aligned() {
        return true;
    }
    let size = load.ty.bytes();
    let slot_alignment = 1 << func.sized_stack_slots[slot].align_shift;
    size <= slot_alignment && start.is_multiple_of(size)
}
