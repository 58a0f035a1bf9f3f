//! Unrolls small loops with constant trip counts completely.
//!
//! Each iteration becomes a copy of the loop. The test that counts them is known to pass in all but
//! the last, and to fail there. Any other exit stays in every copy.

use crate::analysis::gated::Gated;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::symbolic::CountedExit;
use crate::clif;
use crate::clif::edges::Edge;
use crate::transform::Editor;
use crate::transform::edit::ssa::Repair;

const MAX_TRIPS: u32 = 16;
const LARGEST_RESULT: u32 = 320;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let func = editor.func();
    let candidates = NaturalLoop::innermost(func, &cfg, LARGEST_RESULT / 2);
    if candidates.is_empty() {
        return;
    }
    let plan = |gated: &mut Gated, lp: &NaturalLoop| {
        let exits = gated.counted_exits(lp.id);
        let constant = |node| {
            gated
                .graph
                .as_constant(node)
                .map(|constant| constant.bits())
        };
        let with_trips = |CountedExit { stays, count }| {
            Some((constant(count.iteration)?, stays)).filter(|_| {
                count
                    .proviso
                    .is_none_or(|proviso| constant(proviso) == Some(1))
            })
        };
        let (trips, stays) = exits
            .into_iter()
            .filter_map(with_trips)
            .min()
            .filter(|&(trips, _)| trips <= MAX_TRIPS.into())?;
        (trips as u32 * lp.size(func) <= LARGEST_RESULT).then_some((trips as u32, stays))
    };
    let plans: Vec<_> = editor.analyses().with_loop_prover(&candidates, |prover| {
        candidates.iter().map(|lp| plan(prover, lp)).collect()
    });

    let mut repair = Repair::default();
    for (lp, (trips, stays)) in candidates
        .into_iter()
        .zip(plans)
        .filter_map(|(lp, plan)| Some((lp, plan?)))
    {
        let test = clif::terminator(editor.func(), stays.from);
        if repair.afford(editor, test, lp.blocks, trips)
            && editor.permit(test, "loops unrolled", |_| {
                format!("its test passes {trips} times")
            })
        {
            let func = editor.func_mut();
            let copies = super::chain(func, &mut repair, &lp, trips);
            copies.iter().for_each(|copy| {
                Edge {
                    from: copy.blocks[&stays.from],
                    ..stays
                }
                .make_unconditional(func)
            });
            copies
                .first()
                .into_iter()
                .for_each(|first| super::retarget(func, lp.entry, first.blocks[&lp.header]));
            Edge {
                index: 1 - stays.index,
                ..stays
            }
            .make_unconditional(func);
        }
    }
    repair.finish(editor);
}
