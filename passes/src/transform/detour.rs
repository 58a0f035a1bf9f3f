//! Marks as cold the arms that are probably detours: those that make a call, where the other way makes none.
//!
//! Ball and Larus found such arms to be the rarer. Cranelift then lays them out last, so the other way falls through.
//! A wrong guess costs one jump beside a call. Coldness has no meaning, but other passes trust it, so this runs last.

use cranelift_codegen::ir::{Block, Function};

use super::Editor;
use crate::clif;

const MOST_BLOCKS: usize = 8;

pub fn run(editor: &mut Editor) {
    let flow = editor.flow();
    for &block in flow.order() {
        let (func, &[first, second]) = (&editor.func, flow.successors(block)) else { continue };
        let is_calling_arm = |arm| flow.incoming(arm).len() == 1 && calls(func, arm);
        let (arm, other) = match [first, second].map(is_calling_arm) {
            [true, false] => (first, second),
            [false, true] => (second, first),
            _ => continue,
        };
        let region = flow.dominators().subtree(arm);
        if region.len() <= MOST_BLOCKS
            && !region.iter().any(|&block| flow.is_header(block))
            && ![block, arm, other].iter().any(|&block| func.layout.is_cold(block))
            && flow.loops().depth(other) >= flow.loops().depth(arm)
            && editor.permit(clif::first_inst(func, arm), "arms moved aside", |_| {
                "makes a call that the other way does not".to_owned()
            })
        {
            region.iter().for_each(|&block| editor.func.layout.set_cold(block));
        }
    }
}

fn calls(func: &Function, block: Block) -> bool {
    func.layout.block_insts(block).any(|inst| func.dfg.insts[inst].opcode().is_call())
}
