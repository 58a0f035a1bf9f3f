//! Marks the blocks that rarely run: those sure to end in a trap or in a call that never returns,
//! and those reached only through cold ones.
//!
//! Coldness is a hint with no meaning. It keeps the inliner away, and Cranelift lays cold blocks
//! out last, but does not spread the mark by itself.

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Block, Opcode};

use crate::clif;
use crate::transform::Editor;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let func = editor.func();
    let scope = &editor.scope;
    let is_doomed = |block: Block| {
        func.layout
            .block_insts(block)
            .any(|inst| match func.dfg.insts[inst].opcode() {
                Opcode::Call | Opcode::ReturnCall => !scope.summary(func, inst).may_return,
                opcode => opcode == Opcode::Trap,
            })
    };
    // One sweep never marks a loop for its own sake: a program may spend its life in one before it
    // exits.
    let mut cold = EntitySet::with_capacity(cfg.size());
    for &block in cfg.order().iter().rev() {
        let successors = cfg.successors(block);
        let leads_to_cold =
            !successors.is_empty() && successors.iter().all(|&next| cold.contains(next));
        if func.layout.is_cold(block) || leads_to_cold || is_doomed(block) {
            cold.insert(block);
        }
    }
    // Where every path is rare, none is rarer than another.
    if cold.contains(cfg.entry()) {
        return;
    }
    for &block in &cfg.order()[1..] {
        if cfg
            .forward_edges(block)
            .iter()
            .all(|edge| cold.contains(edge.from))
        {
            cold.insert(block);
        }
        let first = clif::first_inst(editor.func(), block);
        if cold.contains(block)
            && !editor.func().layout.is_cold(block)
            && editor.permit(first, "blocks marked cold", |_| "rarely runs".to_owned())
        {
            editor.func_mut().layout.set_cold(block);
        }
    }
}
