//! Gives an edge a block of its own if its arguments have to be computed.
//!
//! Cranelift computes every edge's arguments before the branch, so each side pays for all. It
//! places a pure instruction just before its first use, which is then in the new block. An early
//! exit from a loop gets a block too, so that its moves lie outside the loop. The block only jumps.

use crate::analysis::cost::frequency::EdgeKind;
use crate::analysis::cost::size;
use crate::clif::edges::{self, Args};
use crate::clif::{self};
use crate::transform::Editor;

/// The new block may cost a jump, which less would not make up for on an edge that is often taken.
const MIN_WORK: u32 = 3;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    for &block in cfg.order() {
        let branch = clif::terminator(editor.func(), block);
        if edges::selector(editor.func(), branch).is_none() || cfg.successors(block).len() != 2 {
            continue;
        }
        // A back edge with a block of its own would cost a jump in every iteration.
        for edge in edges::leaving(editor.func(), block)
            .filter(|&edge| !cfg.retreats(block, cfg.target(edge)))
        {
            let (args, target): (Args, _) = (edge.args(editor.func()).collect(), cfg.target(edge));
            let kind = EdgeKind::of(editor.func(), &cfg, block, target);
            let is_rare = kind != EdgeKind::Usual;
            let work: u32 = args
                .iter()
                .filter_map(|arg| arg.as_value())
                .map(|value| size::of_computing(editor.func(), block, value, 2))
                .sum();
            let interrupts = cfg.incoming(target).len() > 1
                && matches!(kind, EdgeKind::Exit(_))
                && cfg
                    .successors(block)
                    .iter()
                    .all(|&next| !cfg.retreats(block, next));
            if (interrupts || work >= if is_rare { 1 } else { MIN_WORK })
                && editor.permit(branch, "edges split", |_| {
                    format!("computes the arguments of {target} only on the way there")
                })
            {
                edges::split(editor.func_mut(), edge);
            }
        }
    }
}
