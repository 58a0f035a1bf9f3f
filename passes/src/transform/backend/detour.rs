//! Block placement: marks as cold the arm of a two-way branch that makes a call, if only one does.
//!
//! ```text
//! brif v1, block1, block2          brif v1, block1, block2
//! block1:                    =>    block1 cold:
//!     call grow(v0)                    call grow(v0)
//!     jump block2                      jump block2
//! ```
//!
//! Ball and Larus found such arms to be the rarer. Cranelift lays cold blocks out last, so the
//! other arm falls through. A wrong guess costs one jump beside a call. A cold mark does not change
//! what the code computes, but other passes trust it, so this pass comes at the end of the final
//! stage.
//!
//! An arm counts as making a call only if its first block contains one and has one incoming edge.
//! The arm is all the blocks that its first block dominates. It is left alone if:
//!
//! - either successor is cold already, or the edge to the other one leaves a loop;
//! - the branch itself is in a cold block;
//! - the arm has more than `MAX_BLOCKS` blocks;
//! - the arm contains a loop header;
//! - the call is of the function itself, since a recursion spends its time in that arm.

use cranelift_codegen::ir::{Block, Function};

use crate::analysis::control::ControlFlow;
use crate::analysis::cost::frequency::{self, EdgeKind};
use crate::transform::Editor;

/// The most blocks in an arm that is marked.
const MAX_BLOCKS: usize = 8;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    for &block in cfg.order() {
        let func = editor.func();
        let Some(arm) = frequency::calling_arm(func, &cfg, block) else {
            continue;
        };
        let arm_blocks = cfg.dominators().subtree(arm);
        let has_rare_edge = has_rare_successor(func, &cfg, block, arm);
        let is_branch_cold = func.layout.is_cold(block);
        let is_too_large = arm_blocks.len() > MAX_BLOCKS;
        // This test is lazy so that a large arm is never walked.
        let contains_loop = || arm_blocks.iter().any(|&block| cfg.is_header(block));
        let recurses = func
            .layout
            .block_insts(arm)
            .any(|inst| editor.scope.is_self_call(func, inst));
        if recurses || has_rare_edge || is_branch_cold || is_too_large || contains_loop() {
            continue;
        }
        let message = |_: &Function| "makes a call that the other way does not".to_owned();
        if editor.permit_block(arm, "arms moved aside", message) {
            for &block in arm_blocks {
                editor.func_mut().layout.set_cold(block);
            }
        }
    }
}

/// Whether either successor is cold already, or the edge without the call leaves a loop. Then the
/// call is no evidence of which arm is the rarer.
fn has_rare_successor(
    func: &Function,
    cfg: &ControlFlow,
    block: Block,
    calling_arm: Block,
) -> bool {
    cfg.successors(block)
        .iter()
        .any(|&next| match EdgeKind::of(func, cfg, block, next) {
            EdgeKind::Cold => true,
            EdgeKind::LoopExit(_) => next != calling_arm,
            EdgeKind::Usual => false,
        })
}
