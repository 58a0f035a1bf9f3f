//! Loop unswitching: takes a branch that goes the same way in every iteration out of its loop, by
//! making a loop for each way.
//!
//! ```text
//! loop:                         if c:
//!     if c: A             =>        loop: A
//!     else: B                   else:
//!                                   loop: B
//! ```
//!
//! The condition is pure, so it does no harm to compute it even if the branch is never reached.
//!
//! One run takes one branch out of each loop. Loops that make calls are left alone.

use cranelift_codegen::ir::{Block, Function, InstructionData, Value};

use crate::analysis::Analyses;
use crate::analysis::loops::NaturalLoop;
use crate::clif;
use crate::clif::edges::Edge;
use crate::transform::Editor;
use crate::transform::edit::ssa::Repair;

/// The size of the largest loop that is copied.
const MAX_LOOP_SIZE: u32 = 48;

/// A branch on a condition that does not vary with its loop.
struct InvariantBranch {
    block: Block,
    condition: Value,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let mut plans = Vec::new();
    for lp in NaturalLoop::innermost(editor.func(), &cfg, MAX_LOOP_SIZE) {
        if !lp.makes_calls(editor.func())
            && let Some(branch) = find_invariant_branch(editor.analyses(), &lp)
        {
            plans.push((lp, branch));
        }
    }

    let mut repair = Repair::default();
    for (mut lp, branch) in plans {
        let inst = clif::terminator(editor.func(), branch.block);
        if repair.afford(editor, inst, lp.blocks, 1)
            && editor.permit(inst, "loops unswitched", |_| {
                format!("{} is tested once, before the loop", branch.condition)
            })
        {
            apply(editor.func_mut(), &mut repair, &mut lp, branch);
        }
    }
    repair.finish(editor);
}

fn find_invariant_branch(analyses: Analyses, lp: &NaturalLoop) -> Option<InvariantBranch> {
    let func = analyses.func;
    let is_hot = |&block: &Block| !func.layout.is_cold(block);
    for block in lp.blocks.iter().copied().filter(is_hot) {
        // A branch to a cold block is a check, which `version` takes together with the others.
        if let InstructionData::Brif { arg: condition, .. } =
            func.dfg.insts[clif::terminator(func, block)]
            && lp.cfg.successors(block).iter().all(is_hot)
            && analyses.is_invariant(lp.id, condition)
        {
            return Some(InvariantBranch { block, condition });
        }
    }
    None
}

fn apply(func: &mut Function, repair: &mut Repair, lp: &mut NaturalLoop, branch: InvariantBranch) {
    lp.hoist_value(func, branch.condition);
    lp.preheader(func);
    let copy = repair.duplicate(func, lp.blocks);
    lp.divert(func, &copy, branch.condition);
    // The original runs if the condition is true, and the copy if it is false.
    Edge::new(branch.block, 0).make_unconditional(func);
    Edge::new(copy.blocks[&branch.block], 1).make_unconditional(func);
}
