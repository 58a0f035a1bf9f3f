//! Loop-invariant code motion: moves the loads, checks, divisions and calls that do not vary with a
//! loop in front of it. Cranelift moves only what is pure.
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
//! it, so that the trap stays exact. A load that stays within a slot, or within bytes that are
//! declared readable, cannot fault, and needs neither condition if its flags hold everywhere. A
//! call that changes nothing moves as a load does, and so does a whole inner loop.
//!
//! A value that lives across calls would only be reloaded from the stack instead. So from a loop
//! with an opaque call, nothing is hoisted after the last hoisted call. A call is opaque if it may
//! write and has no declared `memory`: an embedder declares that so that loads can pass it.

mod regions;
mod remarks;

use cranelift_codegen::ir::Inst;
use rustc_hash::FxHashSet;

use crate::analysis::Analyses;
use crate::analysis::cost::Growth;
use crate::analysis::loops::{Certainty, NaturalLoop};
use crate::analysis::memory::{Partition, is_same_value};
use crate::clif::effects::Effects;
use crate::clif::{self, calls};
use crate::transform::Editor;

/// The depth of the deepest loop that is examined. Each loop is walked with all those within it, so
/// this bounds how often an instruction is visited.
const MAX_LOOP_DEPTH: u32 = 8;

pub fn run(editor: &mut Editor) {
    hoist_insts(editor);
    editor.settle();
    regions::run(editor);
}

fn hoist_insts(editor: &mut Editor) {
    let cfg = editor.cfg();
    let analyses = editor.analyses();
    let mut hoisted = FxHashSet::default();
    let mut plans = Vec::new();
    // Outer loops go first, so that each instruction leaves as many loops as it can.
    for id in cfg.loops().preorder() {
        if let Some(lp) = NaturalLoop::new(analyses.func, &cfg, id)
            && lp.depth <= MAX_LOOP_DEPTH
        {
            let insts = find_worthwhile(analyses, &lp, &mut hoisted);
            plans.push((lp, insts));
        }
    }
    if editor.log.has_remarks() {
        for (lp, _) in &plans {
            remarks::explain(editor, lp, &hoisted);
        }
    }

    for (mut lp, insts) in plans {
        for inst in insts {
            let func = editor.func();
            let what = if calls::is_plain_call(func, inst) {
                "calls hoisted"
            } else if func.dfg.insts[inst].opcode().can_load() {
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

/// Returns the instructions that should leave `lp`, in order, and adds them to `hoisted`.
fn find_worthwhile(
    analyses: Analyses,
    lp: &NaturalLoop,
    hoisted: &mut FxHashSet<Inst>,
) -> Vec<Inst> {
    let Analyses { func, scope, .. } = analyses;
    let mut has_repeatable_call = false;
    let mut has_opaque_call = false;
    for call in hot_calls(analyses, lp) {
        if scope.is_repeatable_call(func, call) {
            has_repeatable_call = true;
        } else if !scope.summary(func, call).has_memory_attribute {
            has_opaque_call = true;
        }
    }
    if has_opaque_call && !has_repeatable_call {
        return Vec::new();
    }

    let mut insts = find_hoistable(analyses, lp, hoisted);
    if has_opaque_call {
        let last_call = insts
            .iter()
            .rposition(|&inst| calls::is_plain_call(func, inst));
        for staying in insts.split_off(last_call.map_or(0, |position| position + 1)) {
            hoisted.remove(&staying);
        }
    }
    insts
}

fn hot_calls(analyses: Analyses, lp: &NaturalLoop) -> impl Iterator<Item = Inst> {
    let func = analyses.func;
    lp.hot_insts(func)
        .filter(|&inst| func.dfg.insts[inst].opcode().is_call())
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
        if !changes_nothing(analyses, inst) {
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

/// Whether `inst` is a plain load or a repeatable call, or has no effect but that it may trap.
fn changes_nothing(analyses: Analyses, inst: Inst) -> bool {
    if let Some(access) = analyses.access(inst) {
        return access.stored.is_none();
    }
    let opcode = analyses.func.dfg.insts[inst].opcode();
    if opcode.is_call() {
        return analyses.scope.is_repeatable_call(analyses.func, inst);
    }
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
    let needed = if analyses.effects(inst).intersects(Effects::STOPS) {
        Certainty::First
    } else {
        Certainty::Reached
    };
    if calls::is_plain_call(analyses.func, inst) {
        return certainty >= needed && reads_invariant_memory(analyses, lp, inst);
    }
    let Some(load) = analyses.access(inst) else {
        return certainty == Certainty::First;
    };
    if certainty < needed && !analyses.is_safe_anywhere(&load) {
        return false;
    }
    // A `readonly` load that runs first sees the same bytes in the preheader, and they cannot
    // change afterwards.
    let freezes_on_entry = load.flags.readonly() && certainty == Certainty::First;
    if freezes_on_entry || clif::version::is_invariant(load.flags) {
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

fn reads_invariant_memory(analyses: Analyses, lp: &NaturalLoop, call: Inst) -> bool {
    let memory = analyses.memory_ssa();
    let mut sources = memory.sources_of_call(call).into_iter();
    sources.all(|(_, source)| !lp.contains(memory.block_of(source)))
}
