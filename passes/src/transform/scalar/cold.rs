//! Cold-path marking: marks the blocks that rarely run.
//!
//! ```text
//!     brif v0, block1, block2             brif v0, block1, block2
//! block2:                         →   block2 cold:
//!     trap user1                          trap user1
//! ```
//!
//! The pass marks the blocks that are sure to lead to a trap, or to a call of a function that never
//! returns or is declared cold, and those reached only through cold ones.
//!
//! Coldness is a hint with no meaning. It keeps the inliner away, and Cranelift lays cold blocks
//! out last, but does not spread the mark by itself.

use cranelift_codegen::ir::{Block, Function, Opcode};

use crate::analysis::control::ControlFlow;
use crate::clif;
use crate::program::Scope;
use crate::tables::DenseSet;
use crate::transform::Editor;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let mut cold = blocks_leading_to_cold(editor.func(), &cfg, &editor.scope);
    // Where every path is rare, none is rarer than another.
    if cold.contains(cfg.entry()) {
        return;
    }
    for &block in &cfg.order()[1..] {
        let entries = cfg.forward_edges(block);
        if entries.iter().all(|edge| cold.contains(edge.from)) {
            cold.insert(block);
        }
        if !cold.contains(block) || editor.func().layout.is_cold(block) {
            continue;
        }
        let first = clif::first_inst(editor.func(), block);
        if editor.permit(first, "blocks marked cold", |_| "rarely runs".to_owned()) {
            editor.func_mut().layout.set_cold(block);
        }
    }
}

/// Returns the blocks from which every path reaches a cold block or a dead end.
fn blocks_leading_to_cold(func: &Function, cfg: &ControlFlow, scope: &Scope) -> DenseSet<Block> {
    let mut cold = DenseSet::new(cfg.size());
    // One sweep never marks a loop for its own sake: a program may spend its life in one before it
    // exits.
    for &block in cfg.order().iter().rev() {
        let successors = cfg.successors(block);
        let leads_to_cold =
            !successors.is_empty() && successors.iter().all(|&next| cold.contains(next));
        if func.layout.is_cold(block) || leads_to_cold || is_rare(func, scope, block) {
            cold.insert(block);
        }
    }
    cold
}

/// Whether `block` traps, or calls a function that never returns or is declared cold.
fn is_rare(func: &Function, scope: &Scope, block: Block) -> bool {
    func.layout.block_insts(block).any(|inst| {
        let opcode = func.dfg.insts[inst].opcode();
        if !opcode.is_call() {
            return opcode == Opcode::Trap;
        }
        // The handlers of a `try_call` go on where its callee does not.
        let is_dead_end = !opcode.is_branch() && !scope.summary(func, inst).may_return;
        is_dead_end
            || scope
                .attributes(func, inst)
                .is_some_and(|callee| callee.is_cold)
    })
}
