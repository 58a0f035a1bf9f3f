//! Marks as cold the arms that are probably detours: those that make a call, where the other way
//! makes none.
//!
//! Ball and Larus found such arms to be the rarer. Cranelift then lays them out last, so the other
//! way falls through. A wrong guess costs one jump beside a call. Coldness has no meaning, but
//! other passes trust it, so this runs last.

use cranelift_codegen::ir::Block;

use crate::analysis::cost::frequency::{self, EdgeKind};
use crate::transform::Editor;

const MAX_BLOCKS: usize = 8;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    for &block in cfg.order() {
        let func = editor.func();
        let Some(arm) = frequency::calling_arm(func, &cfg, block) else {
            continue;
        };
        // A cold arm needs no mark. If the other way is rare too, there is no telling which is the
        // rarer.
        let is_rare = |&next: &Block| match EdgeKind::of(func, &cfg, block, next) {
            EdgeKind::Cold => true,
            EdgeKind::Exit(_) => next != arm,
            EdgeKind::Usual => false,
        };
        let region = cfg.dominators().subtree(arm);
        if !cfg.successors(block).iter().any(is_rare)
            && !func.layout.is_cold(block)
            && region.len() <= MAX_BLOCKS
            && !region.iter().any(|&block| cfg.is_header(block))
            && editor.permit_block(arm, "arms moved aside", |_| {
                "makes a call that the other way does not".to_owned()
            })
        {
            for &block in region {
                editor.func_mut().layout.set_cold(block);
            }
        }
    }
}
