//! Gives an edge a block of its own if its arguments have to be computed.
//!
//! Cranelift computes every edge's arguments before the branch, so each side pays for all. It
//! places a pure instruction just before its first use, which is then in the new block. An early
//! exit from a loop gets a block too, so that its moves lie outside the loop. The block only jumps.

use cranelift_codegen::ir::{Block, Function, Opcode, Value};

use crate::clif::constant::Constant;
use crate::clif::edges::{self, Args};
use crate::clif::{self, effects};
use crate::transform::Editor;

/// The new block may cost a jump, which less would not make up for on an edge that is often taken.
const MIN_WORK: u32 = 3;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    for &block in cfg.order() {
        let branch = clif::terminator(&editor.func, block);
        if edges::selector(&editor.func, branch).is_none() || cfg.successors(block).len() != 2 {
            continue;
        }
        // A back edge with a block of its own would cost a jump in every iteration.
        for edge in edges::leaving(&editor.func, block)
            .filter(|&edge| !cfg.retreats(block, cfg.target(edge)))
        {
            let (args, target): (Args, _) = (edge.args(&editor.func).collect(), cfg.target(edge));
            let is_rare = editor.func.layout.is_cold(target)
                || cfg.loops().depth(target) < cfg.loops().depth(block);
            let work: u32 = args
                .iter()
                .filter_map(|arg| arg.as_value())
                .map(|value| work(&editor.func, block, value, 2))
                .sum();
            let interrupts = cfg.incoming(target).len() > 1
                && !editor.func.layout.is_cold(target)
                && cfg.loops().depth(target) < cfg.loops().depth(block)
                && cfg
                    .successors(block)
                    .iter()
                    .all(|&next| !cfg.retreats(block, next));
            if (interrupts || work >= if is_rare { 1 } else { MIN_WORK })
                && editor.permit(branch, "edges split", |_| {
                    format!("computes the arguments of {target} only on the way there")
                })
            {
                edges::split(&mut editor.func, edge);
            }
        }
    }
}

/// The instructions that computing `value` in `block` seems to take, looking `depth` operands down.
fn work(func: &Function, block: Block, value: Value, depth: u32) -> u32 {
    let Some((opcode, operands)) =
        clif::definition(func, value).filter(|&(opcode, _)| effects::is_pure(opcode))
    else {
        return 0;
    };
    let is_here = opcode == Opcode::Iconst || clif::defining_block(func, value) == block;
    let below = operands
        .iter()
        .filter(|&&operand| depth != 0 && Constant::of(func, operand).is_none());
    if is_here {
        1 + below
            .map(|&operand| work(func, block, operand, depth - 1))
            .sum::<u32>()
    } else {
        0
    }
}
