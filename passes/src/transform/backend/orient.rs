//! Branch inversion: turns a loop's exit branches so that the edge which stays in the loop comes
//! second.
//!
//! ```text
//! brif (icmp ne x, y), body, exit    =>    brif (icmp eq x, y), exit, body
//! ```
//!
//! Cranelift visits a branch's second edge first. If that leaves the loop, the exit's code is laid
//! out in the middle of the loop, and nothing after it is hoisted. The condition is negated as the
//! edges are swapped, so the same edge is taken. A branch with a back edge is left alone.

use cranelift_codegen::ir::condcodes::CondCode;
use cranelift_codegen::ir::{Block, Function, Inst, InstBuilder, InstructionData, Opcode};

use crate::analysis::control::ControlFlow;
use crate::analysis::cost::Growth;
use crate::clif::{self, condition, constant};
use crate::transform::Editor;

/// The deepest nest in which an inversion draws nothing from the budget of growth.
const MAX_FREE_DEPTH: u32 = 8;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    for &block in cfg.order() {
        let branch = clif::terminator(editor.func(), block);
        if editor.func().dfg.insts[branch].opcode() != Opcode::Brif {
            continue;
        }
        let Some(body) = body_before_exit(&cfg, block) else {
            continue;
        };
        // For each value that it can then hoist, Cranelift looks through the loops around it at
        // each level.
        let depth = cfg.loops().depth(block);
        if depth > MAX_FREE_DEPTH && !editor.afford(branch, Growth::nesting(depth as usize, depth))
        {
            continue;
        }
        let message = |_: &Function| format!("falls through to {body}");
        if editor.permit(branch, "branches turned", message) {
            invert(editor.func_mut(), branch);
        }
    }
}

/// Returns the first successor of `block`, if it goes on with the iteration and the second leaves
/// the loop.
fn body_before_exit(cfg: &ControlFlow, block: Block) -> Option<Block> {
    let loops = cfg.loops();
    let lp = loops.innermost(block)?;
    let &[first, second] = cfg.successors(block) else {
        return None;
    };
    let first_stays = loops.contains(lp, first) && !cfg.retreats(block, first);
    let second_leaves = !loops.contains(lp, second);
    (first_stays && second_leaves).then_some(first)
}

fn invert(func: &mut Function, branch: Inst) {
    let (cond, lhs, rhs) = condition::comparison(func, func.dfg.inst_args(branch)[0]);
    let ty = func.dfg.value_type(lhs);
    let mut at = clif::before(func, branch);
    let rhs = rhs.unwrap_or_else(|| constant::zero(&mut at, ty));
    let negated = at.ins().icmp(cond.complement(), lhs, rhs);
    if let InstructionData::Brif { arg, blocks, .. } = &mut func.dfg.insts[branch] {
        *arg = negated;
        blocks.swap(0, 1);
    }
}
