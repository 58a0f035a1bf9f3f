//! Takes a branch that goes the same way in every iteration out of its loop, by making a loop for
//! each way.
//!
//! The condition is pure, so it does no harm to compute it even if the branch is never reached.

use cranelift_codegen::ir::InstructionData;

use crate::clif;
use crate::clif::edges::Edge;
use crate::transform::Editor;
use crate::transform::edit::loops::{Candidate, invariant};
use crate::transform::edit::ssa::Repair;

const MAX_LOOP_SIZE: u32 = 48;

pub fn run(editor: &mut Editor) {
    let (cfg, mut repair) = (editor.cfg(), Repair::default());
    for mut this in Candidate::innermost(&editor.func, &cfg, MAX_LOOP_SIZE) {
        let func = &editor.func;
        let switch = |inst| {
            let (InstructionData::Brif { arg, .. }, block) =
                (func.dfg.insts[inst], clif::block_of(func, inst))
            else {
                return None;
            };
            // A branch to a cold block is a check, which `version` takes together with the others.
            let is_even = cfg
                .successors(block)
                .iter()
                .all(|&to| !func.layout.is_cold(to));
            (is_even && invariant::is_invariant(func, &cfg, editor.target, this.lp, arg, |_| false))
                .then_some((inst, block, arg))
        };
        let Some((branch, block, condition)) = this
            .hot_insts(func)
            .find_map(switch)
            .filter(|_| !this.makes_calls(func))
        else {
            continue;
        };
        if repair.afford(editor, branch, this.blocks, 1)
            && editor.permit(branch, "loops unswitched", |_| {
                format!("{condition} is tested once, before the loop")
            })
        {
            let func = &mut editor.func;
            let jump = this.preheader(func);
            invariant::lift(func, &cfg, this.lp, condition, jump);
            let copy = repair.duplicate(func, this.blocks);
            this.divert(func, &copy, condition);
            [Edge::new(block, 0), Edge::new(copy.blocks[&block], 1)]
                .into_iter()
                .for_each(|edge| edge.make_unconditional(func));
        }
    }
    repair.finish(editor);
}
