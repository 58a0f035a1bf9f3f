//! Dependences, sources and verdicts agree with address traces of generated loop nests run at small
//! sizes: they are exact where they claim to be, and a superset elsewhere.

mod checks;
mod claims;
mod generator;
mod trace;
mod valuation;

use std::collections::BTreeMap;

use self::checks::Checker;
use self::claims::{Claims, MAX_STEPS_PER_QUESTION};
use self::trace::{BUFFERS, Trace};
use super::{Assume, Model};
use crate::analysis::Analyses;
use crate::testing;

/// The arguments of each run: two pointers and two sizes.
const ARGUMENTS: [[i128; 4]; 7] = {
    let [p, q] = BUFFERS;
    [
        [p, q, 0, 1],
        [p, q, 1, -1],
        [p, q, 3, 0],
        [p, q, 4, 2],
        [p, p, 3, 1],
        [p, p + 8, 2, 3],
        [p, p - 3, 3, 2],
    ]
};

/// The least number of checks of each kind, on average. An analysis that claimed nothing would
/// otherwise pass.
const MIN_PER_FUNCTION: [(&str, usize); 9] = [
    ("exact sources", 4),
    ("initial sources", 15),
    ("exact pairs", 60),
    ("exact claims", 150),
    ("formulas", 1),
    ("parallel loops", 5),
    ("pairs in private arrays", 5),
    ("pairs in reductions", 3),
    ("serial loops with a conflict", 3),
];

/// How many things of each kind were checked.
#[derive(Default)]
struct Tally(BTreeMap<&'static str, usize>);

impl Tally {
    fn add(&mut self, kind: &'static str) {
        *self.0.entry(kind).or_default() += 1;
    }

    fn get(&self, kind: &str) -> usize {
        self.0.get(kind).copied().unwrap_or(0)
    }
}

fn check_function(seed: u64, analyses: Analyses, tally: &mut Tally) {
    let Analyses { func, cfg, .. } = analyses;
    let traces = ARGUMENTS.map(|arguments| Trace::of(func, cfg, arguments));
    let strict = Model::new(analyses, Assume::Nothing, MAX_STEPS_PER_QUESTION);
    let best = Model::with_best_assumptions(analyses, MAX_STEPS_PER_QUESTION);
    for (name, model) in [("no", strict), ("the best", best)] {
        let mut model = model.expect("the loops are reducible and shallow");
        let claims = Claims::of(&mut model);
        for (arguments, trace) in ARGUMENTS.iter().zip(&traces) {
            let Some(trace) = trace else { continue };
            if let Err(fault) = Checker::new(&model, &claims, trace).check(tally) {
                panic!("seed {seed}, with {name} assumptions, on {arguments:?}: {fault}\n{func}");
            }
        }
    }
}

fn check_functions(count: usize) {
    let mut tally = Tally::default();
    for seed in 0..count as u64 {
        let func = generator::random_function(seed);
        testing::with_analyses(func, |analyses| check_function(seed, analyses, &mut tally));
    }
    println!("{count} functions: {:#?}", tally.0);
    for (kind, least) in MIN_PER_FUNCTION {
        assert!(tally.get(kind) >= least * count, "too few {kind}");
    }
    assert!(tally.get("undecided pairs") < tally.get("exact pairs") / 20);
    assert!(tally.get("undecided claims") < tally.get("exact claims") / 20);
}

#[test]
fn claims_agree_with_traces() {
    check_functions(150);
}

#[test]
#[ignore = "takes minutes"]
fn claims_agree_with_many_more_traces() {
    check_functions(3000);
}
