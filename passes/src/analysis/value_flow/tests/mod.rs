//! Dependences, sources and verdicts agree with address traces of generated loop nests run at small
//! sizes: they are exact where they claim to be, and a superset elsewhere.

mod checks;
mod generator;
mod trace;
mod valuation;

use std::collections::BTreeMap;

use self::checks::{Checker, Claims, STEPS_PER_QUESTION};
use self::trace::{BUFFERS, Trace};
use super::{Licence, Model};
use crate::analysis::Analyses;
use crate::analysis::Cache;
use crate::analysis::control::ControlFlow;
use crate::program::{CallGraph, PreparedFunction, Scope};
use crate::testing::LITTLE_ENDIAN;

/// The two pointers and the two sizes.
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

/// On average. An analysis that claimed nothing would otherwise pass.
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

fn check_function(seed: u64, tally: &mut Tally) -> Result<(), String> {
    let (mut program, target) = (CallGraph::default(), LITTLE_ENDIAN);
    let id = program.add(
        None,
        PreparedFunction::new(generator::random_function(seed), target),
        true,
    );
    let (func, scope, cfg) = (
        program.body(id),
        Scope::new(&program, id),
        ControlFlow::new(program.body(id)),
    );
    let cache = Cache::default();
    let analyses = Analyses::new(func, &scope, target, &cache);
    let traces = ARGUMENTS.map(|arguments| Trace::of(func, &cfg, arguments));
    let models = [
        (
            "no licence",
            Model::new(analyses, Licence::None, STEPS_PER_QUESTION),
        ),
        (
            "the best licence",
            Model::with_best_licence(analyses, STEPS_PER_QUESTION),
        ),
    ];
    for (licence, model) in models {
        let mut model = model.expect("the loops are reducible and shallow");
        let claims = Claims::of(&mut model);
        for (arguments, trace) in ARGUMENTS.iter().zip(&traces) {
            let Some(trace) = trace else { continue };
            Checker::new(&model, &claims, trace)
                .check(tally)
                .map_err(|fault| {
                    format!("seed {seed}, with {licence}, on {arguments:?}: {fault}\n{func}")
                })?;
        }
    }
    Ok(())
}

fn check_functions(count: usize) {
    let mut tally = Tally::default();
    for seed in 0..count as u64 {
        check_function(seed, &mut tally).unwrap_or_else(|fault| panic!("{fault}"));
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
