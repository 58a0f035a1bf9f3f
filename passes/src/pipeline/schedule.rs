//! Which passes run, and in what order.

use super::pass::{Pass, Run};

/// How much effort to spend.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Level {
    /// Changes nothing.
    O0,
    /// The cheap passes, for a JIT that cannot wait.
    O1,
    /// Everything.
    #[default]
    O2,
}

#[derive(Clone, Debug, Default)]
pub struct Schedule {
    pub stages: Vec<Stage>,
    /// Run on each function as it is handed back. They help Cranelift and would hinder other
    /// passes.
    pub finish: Vec<Phase>,
    /// Whether a pass runs even if nothing has happened since its last run that could give it work.
    pub is_literal: bool,
}

#[derive(Clone, Debug)]
pub enum Stage {
    Program(&'static Pass),
    /// Takes each function through all the passes, callees first.
    Functions(Vec<Phase>),
}

/// Some passes in a row. If it is written `repeat …`, it runs again while it changes the function,
/// since one of its passes may make work for another.
#[derive(Clone, Debug)]
pub struct Phase {
    pub steps: Vec<Step>,
    pub max_rounds: u32,
}

/// How often a phase that repeats may run.
const MAX_ROUNDS: u32 = 4;

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub pass: &'static Pass,
    pub when: When,
}

/// When a step runs, provided that the pass may have work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum When {
    Always,
    /// Written `+name`. It cleans up after the last step without a `+`, if that changed the
    /// function.
    AfterChange,
    /// Written `?name`. It runs if a pass on the whole program has changed the function since its
    /// last stage.
    AfterProgramPass,
    /// Written `~name`. It runs if, at the first such step of its stage, a loop has a cold block
    /// that makes a call. Much is found only once those paths have been removed, or have left the
    /// loop.
    WithSlowPaths,
}

fn pass(name: &str) -> &'static Pass {
    Pass::named(name).expect("the standard schedules name passes of the table")
}

/// Turns what a front end wrote into values, and applies what is known of its calls.
const START: &str = "slots simplify sccp call-exits readable";
/// Inlines, and simplifies enough for the next round and for callers' costs.
const ROUND: &str = "cold inline slots slots sccp cfg allocations +slots +sccp thread";

fn functions(lists: &[&str]) -> Stage {
    Stage::Functions(lists.iter().copied().map(phase).collect())
}

fn phase(list: &str) -> Phase {
    let (list, max_rounds) = match list.strip_prefix("repeat ") {
        Some(list) => (list, MAX_ROUNDS),
        None => (list, 1),
    };
    let steps = list.split_whitespace().map(step).collect();
    Phase { steps, max_rounds }
}

fn step(word: &str) -> Step {
    let (when, name) = match word.split_at(1) {
        ("+", name) => (When::AfterChange, name),
        ("?", name) => (When::AfterProgramPass, name),
        ("~", name) => (When::WithSlowPaths, name),
        _ => (When::Always, word),
    };
    Step {
        pass: pass(name),
        when,
    }
}

impl Schedule {
    pub fn standard(level: Level) -> Self {
        let program = |name| Stage::Program(pass(name));
        let (stages, finish) = match level {
            Level::O0 => return Self::default(),
            Level::O1 => (
                vec![
                    program("prune"),
                    functions(&[START, ROUND, "refcounts adce cfg"]),
                    program("prune"),
                ],
                "copies widen returns",
            ),
            Level::O2 => (
                vec![
                    program("prune"),
                    program("const-args"),
                    functions(&[
                        START,
                        ROUND,
                        ROUND,
                        "simplify sccp readable refcounts adce cfg thread +cfg",
                    ]),
                    program("prune"),
                    program("specialize"),
                    // Now it is known how much room the program has left.
                    functions(&[
                        "?sccp +adce +cfg",
                        "inline +slots +slots +sccp +cfg +thread +simplify +sccp +adce +cfg",
                    ]),
                    program("prune"),
                    program("const-args"),
                    program("dead-args"),
                    // The costly passes see only the code that inlining has left.
                    functions(&[
                        "?sccp call-exits recursion +cfg partial-inline +sccp +cfg",
                        "narrow overflow forward dse slots halves +sccp +cfg +halves",
                        "tail-dup +cfg ~gvn ~correlate ~cfg gvn correlate cfg",
                        "refcounts +gvn +cfg allocations +slots +sccp readable",
                        "slow-paths +cfg",
                        // Rotation would put a header's loads behind the loop's test.
                        "~hoist ~unswitch ~cfg",
                        "unroll +sccp +cfg +slots +forward +dse +slots",
                        "flow +sccp +adce +slots +cfg",
                        "simplify thread +cfg closed-forms rotate sccp adce cfg",
                        "repeat hoist unswitch +cfg version +cfg +hoist cells +slots +cfg \
                         peel +cfg +sccp +adce +cfg unbox +adce",
                        "switch select cfg combine idioms vectorize linearize +cfg carry",
                        "partial-unroll +cfg +simplify +adce slp +adce induction",
                        "load-pre state-machines +sccp adce cfg",
                    ]),
                    program("prune"),
                ],
                "colour copies addresses divide widen conditions latch sink orient anchor \
                 returns shelter detour",
            ),
        };
        Self {
            stages,
            finish: vec![phase(finish)],
            is_literal: false,
        }
    }

    /// Each of `passes` once, in that order.
    pub fn exactly(passes: impl IntoIterator<Item = &'static Pass>) -> Self {
        let mut stages = Vec::new();
        for pass in passes {
            let when = When::Always;
            let phase = Phase {
                steps: vec![Step { pass, when }],
                max_rounds: 1,
            };
            match (pass.run, stages.last_mut()) {
                (Run::Program(_), _) => stages.push(Stage::Program(pass)),
                (Run::Function(_), Some(Stage::Functions(phases))) => phases.push(phase),
                (Run::Function(_), _) => stages.push(Stage::Functions(vec![phase])),
            }
        }
        Self {
            stages,
            finish: Vec::new(),
            is_literal: true,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.stages.is_empty() && self.finish.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Any order is sound, but these make the passes worth running. Each row is a pass, one whose
    /// first run must come after its own, and why.
    #[rustfmt::skip]
    const ORDER: &[(&str, &str, &str)] = &[
        ("slots", "sccp", "constants do not pass through memory"),
        ("sccp", "inline", "constant arguments count towards inlining, and dead calls need none"),
        ("cold", "inline", "cold calls are inlined only if that shrinks the code"),
        ("simplify", "inline", "needless operations should not count against a callee"),
        ("inline", "thread", "the joins worth threading are callees' returns"),
        ("inline", "copies", "a slot splits more cleanly at a copy than at the vectors it becomes"),
        ("call-exits", "inline", "what follows a call that never returns should not count against a callee"),
        ("readable", "inline", "a parameter's attributes go when its function is inlined"),
        ("inline", "allocations", "an allocation escapes from the constructor that returns it"),
        ("inline", "refcounts", "the two halves of a pair are often in different helpers"),
        ("refcounts", "hoist", "a release may write anything"),
        ("tail-dup", "hoist", "a slow path that rejoins its loop may write anything"),
        ("overflow", "correlate", "a comparison can be decided, and an overflow flag cannot"),
        ("forward", "dse", "a copy dies once its readers are redirected"),
        ("gvn", "correlate", "tests of loaded values are related only once the loads are one"),
        ("correlate", "select", "a branch that can be removed should not become a select first"),
        ("correlate", "divide", "the prover knows a remainder's range, and not a high product's"),
        ("dse", "colour", "a dead store would lengthen its slot's lifetime"),

        ("correlate", "version", "a check that is proved needs no guard"),
        ("unroll", "version", "a loop that goes altogether needs no copy"),
        ("unroll", "vectorize", "a few known trips are quicker as straight code"),
        ("closed-forms", "vectorize", "a sum with a closed form needs no loop"),
        ("recursion", "hoist", "a tail call is no loop yet"),
        ("slow-paths", "hoist", "a slow path's call may write anything"),
        ("hoist", "peel", "a load that can move needs no copy of the loop"),
        ("version", "unbox", "a test of its tag is a use of the boxed value"),
        ("induction", "state-machines", "a threaded machine is seldom a reducible loop"),
        ("rotate", "hoist", "only what is sure to run may move, and a test at the top hides that"),
        ("rotate", "idioms", "a unit-stride loop has its test at its bottom"),
        ("rotate", "vectorize", "a unit-stride loop has its test at its bottom"),
        ("hoist", "unswitch", "a condition that is loaded is invariant once the load has moved"),
        ("hoist", "version", "a bound that is loaded is invariant once the load has moved"),
        ("version", "cells", "a store cannot wait for the exit while a check may trap"),
        ("version", "vectorize", "nothing in a vector loop may trap"),
        ("cells", "vectorize", "a sum in memory is no reduction"),
        ("combine", "vectorize", "the bytes of a word do not step from element to element"),
        ("idioms", "vectorize", "the library fills and copies faster than 128 bits at a time"),
        ("vectorize", "linearize", "the vectoriser makes its own tests that subscripts do not wrap"),
        ("vectorize", "carry", "a value passed between iterations has no lanes"),
        ("vectorize", "partial-unroll", "an unrolled access does not step from element to element"),
        ("partial-unroll", "slp", "the copies of a store lie side by side"),
        ("linearize", "carry", "a distance between iterations needs linear addresses"),
        ("linearize", "induction", "only a linear address can share a counter"),
        ("partial-unroll", "induction", "the copies of an access then share one address"),
        ("induction", "addresses", "a new counter would undo the address modes"),
        ("induction", "latch", "a new counter brings a new exit test"),

        ("shelter", "detour", "a guess at coldness should not be counted twice"),
        ("wide-stores", "volatile-accesses", "adding an offset back would make two addresses one"),
    ];

    /// The name of each pass that `level` runs on a function that changes and has no slow paths, in
    /// order.
    fn names_in_order(level: Level) -> Vec<&'static str> {
        let schedule = Schedule::standard(level);
        let mut passes = Vec::new();
        for stage in schedule.stages {
            match stage {
                Stage::Program(pass) => passes.push(pass),
                Stage::Functions(phases) => {
                    let steps = phases.iter().flat_map(|phase| &phase.steps);
                    let usual = steps.filter(|step| step.when != When::WithSlowPaths);
                    passes.extend(usual.map(|step| step.pass));
                }
            }
        }
        let last_steps = schedule.finish.iter().flat_map(|phase| &phase.steps);
        passes.extend(last_steps.map(|step| step.pass));
        passes.extend(Pass::all().iter().filter(|pass| pass.is_required()));
        passes.into_iter().map(Pass::name).collect()
    }

    #[test]
    fn each_pass_first_runs_after_those_that_it_builds_on() {
        for level in [Level::O1, Level::O2] {
            let names = names_in_order(level);
            let first_run = |name| names.iter().position(|&other| other == name);
            for &(earlier, later, reason) in ORDER {
                if let Some(later_run) = first_run(later) {
                    let is_in_order = first_run(earlier).is_some_and(|run| run < later_run);
                    assert!(is_in_order, "{earlier} before {later}: {reason}");
                }
            }
        }
    }

    #[test]
    fn o2_runs_every_pass() {
        let names = names_in_order(Level::O2);
        for pass in Pass::all() {
            assert!(names.contains(&pass.name()), "{} never runs", pass.name());
        }
    }
}
