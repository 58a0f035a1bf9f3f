//! Has the invariants that every iteration needs computed before their loop.
//!
//! Cranelift sinks each pure value to its first use, and then hoists it. But it forgets the loop on
//! first meeting a block outside it, so after an early exit it only sinks. The values are pure, so
//! where they are computed means nothing.

use cranelift_codegen::ir::{Function, Inst, Value};

use crate::analysis::control::ControlFlow;
use crate::clif::target::Target;
use crate::clif::{self, effects, placement};
use crate::transform::Editor;
use crate::transform::edit::loops::{Candidate, invariant};

/// Each loop is walked with all those within it.
const MAX_LOOP_DEPTH: u32 = 8;
const MAX_ANCHORS: usize = 6;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    for lp in cfg.loops().preorder() {
        let candidate = Candidate::new(&editor.func, &cfg, lp);
        let Some(mut this) = candidate.filter(|this| this.depth <= MAX_LOOP_DEPTH) else {
            continue;
        };
        let first = clif::first_inst(&editor.func, this.header);
        for value in sinking_values(&editor.func, &cfg, editor.target, &this) {
            if editor.permit(first, "values anchored", |_| {
                format!("{value} is computed before the loop")
            }) {
                let jump = this.preheader(&mut editor.func);
                invariant::lift(&mut editor.func, &cfg, lp, value, jump);
                placement::anchor(&mut editor.func, value, jump);
            }
        }
    }
}

fn sinking_values(
    func: &Function,
    cfg: &ControlFlow,
    target: Target,
    this: &Candidate,
) -> Vec<Value> {
    let (dominators, mut values) = (cfg.dominators(), Vec::new());
    let exits = this
        .exits(cfg)
        .map(|exit| cfg.target(exit))
        .filter(|&to| dominators.dominates(this.header, to));
    let Some(first_exit) = exits.map(|to| dominators.number(to)).min() else {
        return values;
    };
    let exposed = this.blocks.iter().copied().filter(|&block| {
        dominators.number(block) > first_exit
            && this
                .latches(cfg)
                .all(|latch| dominators.dominates(block, latch.from))
    });
    let is_fixed = |value| invariant::is_invariant(func, cfg, target, this.lp, value, |_| false);
    let varies = |&inst: &Inst| {
        !effects::is_pure(func.dfg.insts[inst].opcode())
            || !func.dfg.inst_args(inst).iter().all(|&arg| is_fixed(arg))
    };
    let users = exposed
        .flat_map(|block| func.layout.block_insts(block))
        .filter(varies);
    for &operand in users.flat_map(|inst| func.dfg.inst_args(inst)) {
        let value = placement::rematerialized_from(func, operand).unwrap_or(operand);
        // One instruction costs no more than a reload, and needs no register of its own.
        let is_costly = pure_operands(func, value)
            .iter()
            .any(|&operand| !pure_operands(func, operand).is_empty());
        if is_costly
            && values.len() < MAX_ANCHORS
            && placement::can_anchor(func, value)
            && is_fixed(value)
            && !values.contains(&value)
        {
            values.push(value);
        }
    }
    values
}

fn pure_operands(func: &Function, value: Value) -> &[Value] {
    clif::definition(func, value)
        .filter(|&(opcode, _)| effects::is_pure(opcode))
        .map_or(&[], |(_, operands)| operands)
}
