//! Block placement: marks as cold an arm that makes a call, where the other arm makes none.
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
//! what the code computes, but other passes trust it, so this pass runs last.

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
        if has_rare_successor(func, &cfg, block, arm)
            || func.layout.is_cold(block)
            || arm_blocks.len() > MAX_BLOCKS
            || arm_blocks.iter().any(|&block| cfg.is_header(block))
        {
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

/// Whether `calling_arm` is cold already, or the other arm is rare too. In the second case there is
/// no telling which is the rarer.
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
            EdgeKind::Exit(_) => next != calling_arm,
            EdgeKind::Usual => false,
        })
}
