//! Turns a loop's exit branches so that the edge which stays comes second.
//!
//! Cranelift visits a branch's second edge first. If that leaves the loop, the exit's code is laid out in the middle
//! of the loop, and nothing after it is hoisted. The condition is negated as the edges are swapped.

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{InstBuilder, InstructionData};

use super::Editor;
use crate::analysis::budget::Growth;
use crate::clif::{self, condition, constant};

/// A nest up to this deep is not worth counting.
const DEEP_NEST: u32 = 8;

pub fn run(editor: &mut Editor) {
    let flow = editor.flow();
    for &block in flow.order() {
        let (branch, nest) = (clif::terminator(&editor.func, block), flow.loops());
        let (InstructionData::Brif { opcode, arg, blocks: [yes, no] }, Some(cycle), &[stays, leaves]) =
            (editor.func.dfg.insts[branch], nest.innermost(block), flow.successors(block))
        else {
            continue;
        };
        let is_backwards =
            nest.contains(cycle, stays) && !flow.retreats(block, stays) && !nest.contains(cycle, leaves);
        if !is_backwards {
            continue;
        }
        // Cranelift then looks through the loops around each value that it hoists, at each level.
        let depth = nest.depth(block);
        let is_paid = depth <= DEEP_NEST || editor.afford(branch, Growth::nesting(depth as usize, depth));
        if is_paid && editor.permit(branch, "branches turned", |_| format!("falls through to {stays}")) {
            let (cond, x, y) = condition::comparison(&editor.func, arg);
            let (ty, mut at) = (editor.func.dfg.value_type(x), clif::before(&mut editor.func, branch));
            let y = y.unwrap_or_else(|| constant::zero(&mut at, ty));
            let arg = at.ins().icmp(IntCC::complement(cond), x, y);
            editor.func.dfg.insts[branch] = InstructionData::Brif { opcode, arg, blocks: [no, yes] };
        }
    }
}
