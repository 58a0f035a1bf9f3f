//! Invariant placement: makes Cranelift compute a loop's invariants before the loop.
//!
//! ```text
//! limit = a * a + b                    limit = a * a + b
//!                                      uadd_overflow limit, limit    ; the anchor
//! loop:                          =>    loop:
//!     if … { return }                      if … { return }
//!     if i < limit { continue }            if i < limit { continue }
//! ```
//!
//! Cranelift sinks each pure value to its first use, and then hoists it out of loops. But it
//! forgets the loop when it first visits a block outside it, so after an early exit it only sinks.
//! The anchor is a use in the preheader that yields no code. The values are pure, so where they are
//! computed cannot be observed. Only values that every iteration needs are anchored.
//!
//! Cranelift 0.137 remembers the loop, so from then on no level runs this pass.

use cranelift_codegen::ir::{Function, Inst, Value};

use crate::analysis::Analyses;
use crate::analysis::loops::NaturalLoop;
use crate::clif::{self, effects, placement};
use crate::transform::Editor;

/// The deepest loop that is examined. Each loop is walked with all the loops within it.
const MAX_LOOP_DEPTH: u32 = 8;
/// The most values that are anchored before one loop.
const MAX_ANCHORS: usize = 6;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let mut plans = Vec::new();
    for id in cfg.loops().preorder() {
        if let Some(lp) = NaturalLoop::new(editor.func(), &cfg, id)
            && lp.depth <= MAX_LOOP_DEPTH
        {
            plans.push((lp, unhoisted_invariants(editor.analyses(), &lp)));
        }
    }

    for (mut lp, values) in plans {
        for value in values {
            let message = |_: &Function| format!("{value} is computed before the loop");
            if editor.permit_block(lp.header, "values anchored", message) {
                let func = editor.func_mut();
                let jump = lp.preheader(func);
                lp.hoist_value(func, value);
                placement::anchor(func, value, jump);
            }
        }
    }
}

/// Returns the invariants that Cranelift would compute in every iteration of `lp`.
fn unhoisted_invariants(analyses: Analyses, lp: &NaturalLoop) -> Vec<Value> {
    let Analyses { func, cfg, .. } = analyses;
    let mut values = Vec::new();
    let Some(first_exit) = first_exit_number(lp) else {
        return values;
    };
    for &block in lp.blocks {
        let is_visited_after_exit = cfg.dominators().number(block) > first_exit;
        if !is_visited_after_exit || !lp.always_runs(block) {
            continue;
        }
        for inst in func.layout.block_insts(block) {
            if !must_stay_in_loop(analyses, lp, inst) {
                continue;
            }
            for &operand in func.dfg.inst_args(inst) {
                // An anchor cannot hold a value that Cranelift rematerialises, only its operand.
                let value = placement::rematerialized_from(func, operand).unwrap_or(operand);
                if is_costly(func, value)
                    && values.len() < MAX_ANCHORS
                    && placement::can_anchor(func, value)
                    && analyses.is_invariant(lp.id, value)
                    && !values.contains(&value)
                {
                    values.push(value);
                }
            }
        }
    }
    values
}

/// Returns the dominator-tree number of the first block outside `lp` that Cranelift visits after
/// the header.
fn first_exit_number(lp: &NaturalLoop) -> Option<usize> {
    let dominators = lp.cfg.dominators();
    lp.exits()
        .map(|exit| lp.cfg.target(exit))
        .filter(|&target| dominators.dominates(lp.header, target))
        .map(|target| dominators.number(target))
        .min()
}

fn must_stay_in_loop(analyses: Analyses, lp: &NaturalLoop, inst: Inst) -> bool {
    let dfg = &analyses.func.dfg;
    let varies = |&arg: &Value| !analyses.is_invariant(lp.id, arg);
    !effects::is_pure(dfg.insts[inst].opcode()) || dfg.inst_args(inst).iter().any(varies)
}

/// Whether `value` takes more than one pure instruction. One costs no more than a reload, and needs
/// no register of its own.
fn is_costly(func: &Function, value: Value) -> bool {
    pure_operands(func, value)
        .iter()
        .any(|&operand| !pure_operands(func, operand).is_empty())
}

/// Returns the operands of the instruction that defines `value`, or none unless it is pure.
fn pure_operands(func: &Function, value: Value) -> &[Value] {
    match clif::definition(func, value) {
        Some((opcode, operands)) if effects::is_pure(opcode) => operands,
        _ => &[],
    }
}
