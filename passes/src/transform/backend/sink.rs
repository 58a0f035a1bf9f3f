//! Edge splitting: gives an edge a block of its own, so that its arguments are computed only if it
//! is taken.
//!
//! ```text
//! v3 = imul v1, v0                       v3 = imul v1, v0
//! brif v2, block1, block2(v3)      =>    brif v2, block1, block3
//!                                        block3: jump block2(v3)
//! ```
//!
//! Cranelift computes every edge's arguments before the branch, so each side pays for all. But it
//! places a pure instruction just before its first use, which is then in the new block. An early
//! exit from a loop gets a block too, so that its moves lie outside the loop. The new block only
//! jumps, so every path computes what it did.

use cranelift_codegen::ir::Function;

use crate::analysis::control::ControlFlow;
use crate::analysis::cost::frequency::EdgeKind;
use crate::analysis::cost::size;
use crate::clif;
use crate::clif::edges::{self, Edge};
use crate::transform::Editor;

/// The fewest instructions worth sinking into an edge that is often taken. Fewer would not make up
/// for the jump that the new block may cost.
const MIN_SUNK_INSTRUCTIONS: u32 = 3;
/// How many levels of operands are counted towards the cost of an argument.
const MAX_OPERAND_DEPTH: u32 = 2;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    for &block in cfg.order() {
        let branch = clif::terminator(editor.func(), block);
        if edges::selector(editor.func(), branch).is_none() || cfg.successors(block).len() != 2 {
            continue;
        }
        for edge in edges::leaving(editor.func(), block) {
            let target = cfg.target(edge);
            let message =
                |_: &Function| format!("computes the arguments of {target} only on the way there");
            if is_worth_splitting(editor.func(), &cfg, edge)
                && editor.permit(branch, "edges split", message)
            {
                edges::split(editor.func_mut(), edge);
            }
        }
    }
}

fn is_worth_splitting(func: &Function, cfg: &ControlFlow, edge: Edge) -> bool {
    let target = cfg.target(edge);
    // A back edge with a block of its own would cost a jump in every iteration.
    if cfg.retreats(edge.from, target) {
        return false;
    }
    // An exit straight into the next loop is not treated as rare. Splitting those measured worse.
    let enters_loop = cfg.loops().depth(target) >= cfg.loops().depth(edge.from);
    let kind = match EdgeKind::of(func, cfg, edge.from, target) {
        EdgeKind::LoopExit(_) if enters_loop => EdgeKind::Usual,
        kind => kind,
    };

    // The moves of an early exit to a join would otherwise lie in the middle of the loop.
    if matches!(kind, EdgeKind::LoopExit(_))
        && cfg.incoming(target).len() > 1
        && !cfg.is_latch(edge.from)
    {
        return true;
    }

    let sunk_instructions: u32 = edge
        .args(func)
        .filter_map(|arg| arg.as_value())
        .map(|value| size::cost_of_computing(func, edge.from, value, MAX_OPERAND_DEPTH))
        .sum();
    match kind {
        EdgeKind::Usual => sunk_instructions >= MIN_SUNK_INSTRUCTIONS,
        EdgeKind::Cold | EdgeKind::LoopExit(_) => sunk_instructions > 0,
    }
}
