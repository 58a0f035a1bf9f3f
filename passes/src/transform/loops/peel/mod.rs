//! Loop peeling: runs the first iteration in a copy of the loop, where that settles something for
//! all the others.
//!
//! ```text
//! first = true                          A; B
//! loop:                         =>      loop:
//!     if first: A                           B
//!     B; first = false
//! ```
//!
//! The copy's back edges lead to the loop, so every path runs the same instructions as before.
//! `first_trip` finds the branches that only the first iteration takes, and `loads` the loads that
//! give what they gave there.

mod first_trip;
mod loads;

use cranelift_codegen::ir::{Function, Inst, Value};
use rustc_hash::FxHashMap;

use self::first_trip::StartTest;
use self::loads::InvariantLoads;
use crate::analysis::Analyses;
use crate::analysis::control::{ControlFlow, Loop};
use crate::analysis::loops::NaturalLoop;
use crate::clif;
use crate::clif::constant::Constant;
use crate::transform::Editor;
use crate::transform::edit::ssa::Repair;

/// The size of the largest loop that is copied.
const MAX_LOOP_SIZE: u32 = 64;

/// What an instruction gives once the first iteration is over.
enum Settled {
    Value(Value),
    Flag(bool),
}

struct Plan<'a> {
    lp: NaturalLoop<'a>,
    loads: InvariantLoads,
    /// The comparisons that are settled, with their later results.
    comparisons: Vec<(Inst, bool)>,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let plans = plan(editor.analyses(), &cfg);

    let mut repair = Repair::default();
    let mut settled = Vec::new();
    for Plan {
        mut lp,
        loads,
        comparisons,
    } in plans
    {
        let first = clif::first_inst(editor.func(), lp.header);
        let what = match (loads.insts.len(), loads.guards.len()) {
            (0, _) => "loops peeled for tests",
            (_, 0) => "loops peeled for loads",
            _ => "loops peeled and tested for overlap",
        };
        let message = |_: &Function| match (loads.insts.len(), loads.guards.len()) {
            (0, _) => "the first iteration settles a test".to_owned(),
            (loads, tests) => {
                format!(
                    "{loads} loads run only in the first iteration, after {tests} tests for overlap"
                )
            }
        };
        if !repair.afford(editor, first, lp.blocks, 1)
            || !lp.afford_version(editor, &mut repair, &loads.guards)
            || !editor.permit_block(lp.header, what, message)
        {
            continue;
        }

        let func = editor.func_mut();
        let copy = lp.peel(func, &mut repair);
        // The guards name the loop's own loads, and the repair gives them the first iteration's.
        lp.version(func, &mut repair, &loads.guards);
        for load in loads.insts {
            let value = copy.value(func.dfg.first_result(load));
            settled.push((load, Settled::Value(value)));
        }
        let flags = comparisons.into_iter();
        settled.extend(flags.map(|(inst, truth)| (inst, Settled::Flag(truth))));
    }

    // Until the repair, a use of these values outside the loop may mean a copy's.
    repair.finish(editor);
    for (inst, result) in settled {
        replace(editor, inst, result);
    }
}

fn plan<'a>(analyses: Analyses, cfg: &'a ControlFlow) -> Vec<Plan<'a>> {
    let loops = NaturalLoop::innermost(analyses.func, cfg, MAX_LOOP_SIZE);
    let mut settled = settled_comparisons(analyses, &loops);
    let mut plans = Vec::new();
    for lp in loops {
        let loads = InvariantLoads::of(analyses, &lp);
        let comparisons = settled.remove(&lp.id).unwrap_or_default();
        if first_trip::has_flag(analyses, &lp) || !comparisons.is_empty() || !loads.insts.is_empty()
        {
            plans.push(Plan {
                lp,
                loads,
                comparisons,
            });
        }
    }
    plans
}

fn settled_comparisons(
    analyses: Analyses,
    loops: &[NaturalLoop],
) -> FxHashMap<Loop, Vec<(Inst, bool)>> {
    let tests: FxHashMap<Loop, _> = loops
        .iter()
        .map(|lp| (lp.id, first_trip::start_tests(analyses, lp)))
        .collect();
    let mut candidates = loops.to_vec();
    candidates.retain(|lp| !tests[&lp.id].is_empty());
    let settled = analyses.plan_loops(&candidates, |prover, lp| {
        if analyses.scope.work.is_half_spent() {
            return None;
        }
        let settle =
            |test: &StartTest| Some((test.inst, first_trip::later_truth(prover, lp, test)?));
        Some(tests[&lp.id].iter().filter_map(settle).collect())
    });
    settled
        .into_iter()
        .map(|(lp, comparisons)| (lp.id, comparisons))
        .collect()
}

fn replace(editor: &mut Editor, inst: Inst, result: Settled) {
    let value = match result {
        Settled::Value(value) => value,
        Settled::Flag(truth) => {
            Constant::flag(truth).materialize(&mut clif::before(editor.func_mut(), inst))
        }
    };
    editor.replace_inst(inst, &[value]);
}
