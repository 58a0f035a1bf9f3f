//! Marks as cold the arms that are probably detours: those that make a call, where the other way
//! makes none.
//!
//! Ball and Larus found such arms to be the rarer. Cranelift then lays them out last, so the other
//! way falls through. A wrong guess costs one jump beside a call. Coldness has no meaning, but
//! other passes trust it, so this runs last.

use cranelift_codegen::ir::{Block, Function};

use crate::clif;
use crate::transform::Editor;

const MAX_BLOCKS: usize = 8;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    for &block in cfg.order() {
        let (func, &[first, second]) = (&editor.func, cfg.successors(block)) else {
            continue;
        };
        let is_calling_arm = |arm| cfg.incoming(arm).len() == 1 && calls(func, arm);
        let (arm, other) = match [first, second].map(is_calling_arm) {
            [true, false] => (first, second),
            [false, true] => (second, first),
            _ => continue,
        };
        let region = cfg.dominators().subtree(arm);
        if region.len() <= MAX_BLOCKS
            && !region.iter().any(|&block| cfg.is_header(block))
            && ![block, arm, other]
                .iter()
                .any(|&block| func.layout.is_cold(block))
            && cfg.loops().depth(other) >= cfg.loops().depth(arm)
            && editor.permit(clif::first_inst(func, arm), "arms moved aside", |_| {
                "makes a call that the other way does not".to_owned()
            })
        {
            region
                .iter()
                .for_each(|&block| editor.func.layout.set_cold(block));
        }
    }
}

fn calls(func: &Function, block: Block) -> bool {
    func.layout
        .block_insts(block)
        .any(|inst| func.dfg.insts[inst].opcode().is_call())
}
