//! Takes a branch that goes the same way in every iteration out of its loop, by making a loop for
//! each way.
//!
//! The condition is pure, so it does no harm to compute it even if the branch is never reached.

use cranelift_codegen::ir::Block;
use cranelift_codegen::ir::InstructionData;
use cranelift_codegen::ir::Value;

use crate::analysis::Analyses;
use crate::analysis::loops::NaturalLoop;
use crate::clif;
use crate::clif::edges::Edge;
use crate::transform::Editor;
use crate::transform::edit::ssa::Repair;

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
    for (mut lp, InvariantBranch { block, condition }) in plans {
        let branch = clif::terminator(editor.func(), block);
        if repair.afford(editor, branch, lp.blocks, 1)
            && editor.permit(branch, "loops unswitched", |_| {
                format!("{condition} is tested once, before the loop")
            })
        {
            let func = editor.func_mut();
            lp.hoist_value(func, condition);
            lp.preheader(func);
            let copy = repair.duplicate(func, lp.blocks);
            lp.divert(func, &copy, condition);
            Edge::new(block, 0).make_unconditional(func);
            Edge::new(copy.blocks[&block], 1).make_unconditional(func);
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
