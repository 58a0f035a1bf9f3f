//! Full unrolling: replaces a small loop with a constant trip count by a copy for each iteration.
//!
//! ```text
//! for i in 0..3:                body(0)
//!     body(i)             =>    body(1)
//!                               body(2)
//! ```
//!
//! The test that counts the iterations is known to pass in all but the last, and to fail there. So
//! it becomes a jump in each copy, and the original serves as the last iteration. Any other exit
//! stays in every copy.

use cranelift_codegen::ir::Function;

use super::chain_copies;
use crate::analysis::gated::Gated;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::symbolic::TripCount;
use crate::clif;
use crate::clif::edges::Edge;
use crate::transform::Editor;
use crate::transform::edit::ssa::Repair;

/// The most copies that are made of one loop.
const MAX_TRIPS: u32 = 16;
/// The greatest size of all those copies together.
const MAX_UNROLLED_SIZE: u32 = 320;

/// A test that passes a known number of times, and then leaves the loop.
struct Plan {
    trips: u32,
    /// The test's edge that stays in the loop.
    stays: Edge,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let candidates = NaturalLoop::innermost(editor.func(), &cfg, MAX_UNROLLED_SIZE / 2);
    let plans = editor
        .analyses()
        .plan_loops(&candidates, |prover, lp| plan(prover, lp));

    let mut repair = Repair::default();
    for (lp, plan) in plans {
        let test = clif::terminator(editor.func(), plan.stays.from);
        if repair.afford(editor, test, lp.blocks, plan.trips)
            && editor.permit(test, "loops unrolled", |_| {
                format!("its test passes {} times", plan.trips)
            })
        {
            apply(editor.func_mut(), &mut repair, &lp, plan);
        }
    }
    repair.finish(editor);
}

fn plan(gated: &mut Gated, lp: &NaturalLoop) -> Option<Plan> {
    // Of several exits with constant counts, the earliest ends the loop.
    let exits = gated.counted_exits(lp.id);
    let (trips, stays) = exits
        .into_iter()
        .filter_map(|exit| Some((constant_trips(gated, exit.count)?, exit.stays)))
        .min()?;
    if trips > MAX_TRIPS.into() {
        return None;
    }
    let trips = trips as u32;
    let unrolled_size = trips * lp.size(gated.func);
    (unrolled_size <= MAX_UNROLLED_SIZE).then_some(Plan { trips, stays })
}

/// Returns `count` as a number, if it is a constant and is sure to hold.
fn constant_trips(gated: &Gated, count: TripCount) -> Option<u128> {
    if let Some(proviso) = count.proviso
        && gated.graph.as_constant(proviso)?.bits() != 1
    {
        return None;
    }
    Some(gated.graph.as_constant(count.iteration)?.bits())
}

fn apply(func: &mut Function, repair: &mut Repair, lp: &NaturalLoop, plan: Plan) {
    let copies = chain_copies(func, repair, lp, plan.trips);
    for copy in &copies {
        copy.edge(plan.stays).make_unconditional(func);
    }
    if let Some(first) = copies.first() {
        lp.entry.retarget(func, first.blocks[&lp.header]);
    }
    // The original runs last, as the iteration in which the test fails.
    plan.stays.opposite().make_unconditional(func);
}
