//! Unrolls small loops with constant trip counts completely.
//!
//! Each iteration is peeled off as a copy of the loop, tests included, and the original stays behind the last.
//! That is sound whatever the count is. Constant propagation then folds the tests and finds the original dead.

use crate::analysis::constants::Known;
use crate::analysis::gated::Gated;
use crate::clif;
use crate::transform::Editor;
use crate::transform::loops::Candidate;
use crate::transform::ssa::Repair;

const MOST_TRIPS: u32 = 16;
const LARGEST_RESULT: u32 = 320;

pub fn run(editor: &mut Editor) {
    let (flow, scope, func) = (editor.flow(), editor.scope.clone(), &editor.func);
    let mut candidates = Candidate::innermost(func, &flow, LARGEST_RESULT / 2);
    // Without a constant to start from, the tests would not fold.
    candidates.retain(|this| {
        this.entry.args(func).any(|arg| arg.as_value().is_some_and(|value| Known::of(func, value).is_some()))
    });
    if candidates.is_empty() {
        return;
    }
    let mut gated = Gated::of_values(
        func,
        &flow,
        &scope,
        editor.target,
        &crate::transform::loops::values(func, &candidates),
    );
    let with_copies = |this: Candidate<'_>| {
        let counts = gated.counted_exits(this.cycle).into_iter().map(|exit| exit.count);
        let is_met = |proviso| gated.graph.as_constant(proviso).is_some_and(|proviso| proviso.bits() != 0);
        let counts = counts
            .filter(|count| count.proviso.is_none_or(is_met))
            .filter_map(|count| gated.graph.as_constant(count.iteration));
        let last = counts.map(|count| count.bits()).min().filter(|&last| last <= MOST_TRIPS.into())? as u32;
        (last * this.size(func) <= LARGEST_RESULT).then_some(last + 1)
    };
    let copies: Vec<_> = candidates.iter().copied().map(with_copies).collect();
    drop(gated);

    let mut repair = Repair::default();
    for (this, copies) in
        candidates.into_iter().zip(copies).filter_map(|(this, copies)| Some((this, copies?)))
    {
        let test = clif::terminator(&editor.func, this.header);
        if repair.has_room(&editor.func, this.blocks)
            && editor.permit(test, "loops unrolled", |_| format!("its header runs at most {copies} times"))
        {
            let func = &mut editor.func;
            let (first, mut latches) = super::chain(func, &flow, &mut repair, &this, copies);
            super::retarget(func, this.entry, first);
            latches.pop().into_iter().flatten().for_each(|edge| super::retarget(func, edge, this.header));
        }
    }
    repair.finish(editor);
}
