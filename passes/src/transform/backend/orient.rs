//! Turns a loop's exit branches so that the edge which stays comes second.
//!
//! Cranelift visits a branch's second edge first. If that leaves the loop, the exit's code is laid
//! out in the middle of the loop, and nothing after it is hoisted. The condition is negated as the
//! edges are swapped.

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{InstBuilder, InstructionData};

use crate::analysis::cost::Growth;
use crate::clif::{self, condition, constant};
use crate::transform::Editor;

/// A nest up to this deep is not worth counting.
const DEEP_NEST: u32 = 8;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    for &block in cfg.order() {
        let (branch, nest) = (clif::terminator(editor.func(), block), cfg.loops());
        let (
            InstructionData::Brif {
                opcode,
                arg,
                blocks: [yes, no],
            },
            Some(lp),
            &[stays, leaves],
        ) = (
            editor.func().dfg.insts[branch],
            nest.innermost(block),
            cfg.successors(block),
        )
        else {
            continue;
        };
        let is_backwards =
            nest.contains(lp, stays) && !cfg.retreats(block, stays) && !nest.contains(lp, leaves);
        if !is_backwards {
            continue;
        }
        // Cranelift then looks through the loops around each value that it hoists, at each level.
        let depth = nest.depth(block);
        let is_paid =
            depth <= DEEP_NEST || editor.afford(branch, Growth::nesting(depth as usize, depth));
        if is_paid
            && editor.permit(branch, "branches turned", |_| {
                format!("falls through to {stays}")
            })
        {
            let (cond, x, y) = condition::comparison(editor.func(), arg);
            let (ty, mut at) = (
                editor.func().dfg.value_type(x),
                clif::before(editor.func_mut(), branch),
            );
            let y = y.unwrap_or_else(|| constant::zero(&mut at, ty));
            let arg = at.ins().icmp(IntCC::complement(cond), x, y);
            editor.func_mut().dfg.insts[branch] = InstructionData::Brif {
                opcode,
                arg,
                blocks: [no, yes],
            };
        }
    }
}
