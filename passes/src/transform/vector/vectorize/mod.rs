//! Loop vectorisation: runs a counted loop in rounds of several iterations, on the target's vectors,
//! and leaves the last few iterations to the original.
//!
//! ```text
//!                               if n >= 4, and the arrays do not overlap harmfully:
//! for i in 0..n:                    for i in 0..(n & -4) by 4:
//!     a[i] = b[i] + k     =>            a[i..i + 4] = b[i..i + 4] + splat(k)
//!                               the original loop, for what is left
//! ```
//!
//! A round makes all its loads, and then all its stores. That is harmless unless a load overtakes a
//! store of its own bytes, or two stores of one byte change places. Known distances rule this out,
//! or else tests before the loop do. The same bytes are written, and only bytes that are known to be
//! readable are read.
//!
//! Nothing in a round can trap or leave the loop. If one of its iterations would, the original takes
//! over before that round has stored anything. Only integers are summed out of order.
//!
//! | File | Job |
//! |---|---|
//! | `legality` | The shape of the loop, and the guards for its accesses |
//! | `accesses` | Sorts the accesses into arrays and cells |
//! | `hazards` | Which of them may change places |
//! | `body` | If-conversion: the body as a kernel |
//! | `recurrences` | What becomes of the values that iterations hand on |
//! | `plan` | The width, by cost |
//! | `addressing` | The counter of the vector loop |
//! | `emit` | The vector loops |
//! | `features`, `obstacle`, `diagnosis` | Remarks on what was done, or why not |

mod accesses;
mod addressing;
mod body;
mod diagnosis;
mod emit;
mod features;
mod hazards;
mod legality;
mod obstacle;
mod plan;
mod recurrences;

use self::plan::Plan;
use crate::analysis::loops::NaturalLoop;
use crate::clif;
use crate::clif::simd::Simd;
use crate::transform::Editor;

/// The size of the largest loop that is examined. This also bounds the recursion over its kernel.
const MAX_LOOP_SIZE: u32 = 200;

pub fn run(editor: &mut Editor) {
    if editor.target().simd == Simd::None {
        return;
    }
    let cfg = editor.cfg();
    let analyses = editor.analyses();
    let mut candidates = Vec::new();
    let mut missed = Vec::new();
    for lp in NaturalLoop::innermost(analyses.func, &cfg, MAX_LOOP_SIZE) {
        match legality::check_shape(analyses, &lp) {
            Ok(()) => candidates.push(lp),
            Err(obstacle) => missed.push((lp, obstacle)),
        }
    }
    let plans = analyses.plan_loops(&candidates, |prover, lp| match Plan::of(prover, lp) {
        Ok(plan) => Some(plan),
        Err(obstacle) => {
            missed.push((*lp, obstacle));
            None
        }
    });
    for (lp, obstacle) in missed {
        obstacle.report(editor, &lp);
    }

    for (mut lp, plan) in plans {
        let first = clif::first_inst(editor.func(), lp.header);
        if editor.afford(first, plan.growth())
            && editor.permit_block(lp.header, "loops vectorised", |_| {
                format!("runs {} iterations at a time", plan.iterations_per_trip())
            })
        {
            plan.features.report(editor, first);
            emit::vector_loop(editor.func_mut(), &mut lp, &plan);
        }
    }
}
