//! Has the invariants that every iteration needs computed before their loop.
//!
//! Cranelift sinks each pure value to its first use, and then hoists it. But it forgets the loop on
//! first meeting a block outside it, so after an early exit it only sinks. The values are pure, so
//! where they are computed means nothing.

use cranelift_codegen::ir::{Function, Inst, Value};

use crate::analysis::Analyses;
use crate::analysis::loops::NaturalLoop;
use crate::clif::{self, effects, placement};
use crate::transform::Editor;

/// Each loop is walked with all those within it.
const MAX_LOOP_DEPTH: u32 = 8;
const MAX_ANCHORS: usize = 6;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let mut plans = Vec::new();
    for id in cfg.loops().preorder() {
        if let Some(lp) = NaturalLoop::new(editor.func(), &cfg, id)
            && lp.depth <= MAX_LOOP_DEPTH
        {
            plans.push((lp, sinking_values(editor.analyses(), &lp)));
        }
    }
    for (mut lp, values) in plans {
        for value in values {
            if editor.permit_block(lp.header, "values anchored", |_| {
                format!("{value} is computed before the loop")
            }) {
                let func = editor.func_mut();
                let jump = lp.preheader(func);
                lp.hoist_value(func, value);
                placement::anchor(func, value, jump);
            }
        }
    }
}

fn sinking_values(analyses: Analyses, lp: &NaturalLoop) -> Vec<Value> {
    let Analyses { func, cfg, .. } = analyses;
    let (dominators, mut values) = (cfg.dominators(), Vec::new());
    let exits = lp
        .exits()
        .map(|exit| cfg.target(exit))
        .filter(|&to| dominators.dominates(lp.header, to));
    let Some(first_exit) = exits.map(|to| dominators.number(to)).min() else {
        return values;
    };
    let exposed = lp
        .blocks
        .iter()
        .copied()
        .filter(|&block| dominators.number(block) > first_exit && lp.always_runs(block));
    let is_fixed = |value| analyses.is_invariant(lp.id, value);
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
