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
    pub finish: Vec<Step>,
    /// Whether a pass runs even if nothing has happened since its last run that could give it work.
    pub is_literal: bool,
}

#[derive(Clone, Debug)]
pub enum Stage {
    Program(&'static Pass),
    /// Takes each function through all the passes, callees first.
    Functions(Vec<Step>),
}

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub pass: &'static Pass,
    /// Written `+name`: it runs only if the last step without a `+` changed the function.
    pub is_clean_up: bool,
}

fn pass(name: &str) -> &'static Pass {
    Pass::named(name).expect("the standard schedules name passes of the table")
}

/// Inlines, and simplifies enough for the next round and for callers' costs.
const ROUND: &str = "cold inline slots slots sccp cfg thread";

fn functions(lists: &[&str]) -> Stage {
    Stage::Functions(lists.iter().flat_map(|list| passes(list)).collect())
}

fn passes(list: &str) -> Vec<Step> {
    let step = |word: &str| Step {
        pass: pass(word.trim_start_matches('+')),
        is_clean_up: word.starts_with('+'),
    };
    list.split_whitespace().map(step).collect()
}

impl Schedule {
    pub fn standard(level: Level) -> Self {
        let program = |name| Stage::Program(pass(name));
        let (stages, finish) = match level {
            Level::O0 => return Self::default(),
            Level::O1 => (
                vec![
                    program("prune"),
                    functions(&["slots simplify sccp", ROUND, "adce cfg"]),
                    program("prune"),
                ],
                "copies widen returns",
            ),
            Level::O2 => (
                vec![
                    program("prune"),
                    program("const-args"),
                    functions(&[
                        "slots simplify sccp",
                        ROUND,
                        ROUND,
                        "simplify sccp adce cfg",
                    ]),
                    program("prune"),
                    // Now it is known how much room the program has left.
                    functions(&[
                        "inline +slots +slots +sccp +cfg +thread +simplify +sccp +adce +cfg",
                    ]),
                    program("prune"),
                    program("const-args"),
                    program("dead-args"),
                    // The costly passes see only the code that inlining has left.
                    functions(&[
                        "sccp narrow overflow forward dse slots gvn correlate cfg",
                        "unroll +sccp +cfg +slots +forward +dse +slots",
                        "flow +sccp +adce +slots +cfg",
                        "simplify thread +cfg closed-forms rotate sccp adce cfg",
                        "hoist unswitch +cfg version +cfg +hoist cells +slots",
                        "switch select cfg combine idioms vectorize linearize +cfg carry",
                        "partial-unroll +cfg induction adce cfg",
                    ]),
                    program("prune"),
                ],
                "colour copies addresses divide widen conditions latch sink orient anchor shelter isolate returns detour",
            ),
        };
        Self {
            stages,
            finish: passes(finish),
            is_literal: false,
        }
    }

    /// Each of `passes` once, in that order.
    pub fn exactly(passes: impl IntoIterator<Item = &'static Pass>) -> Self {
        let mut stages = Vec::new();
        for pass in passes {
            let step = Step {
                pass,
                is_clean_up: false,
            };
            match (pass.run, stages.last_mut()) {
                (Run::Program(_), _) => stages.push(Stage::Program(pass)),
                (Run::Function(_), Some(Stage::Functions(passes))) => passes.push(step),
                (Run::Function(_), _) => stages.push(Stage::Functions(vec![step])),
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

    /// Any order is sound, but these make the passes worth running.
    #[rustfmt::skip]
    const ORDER: &[(&str, &str, &str)] = &[
        ("slots",  "sccp",   "constants do not pass through memory"),
        ("sccp",   "inline", "constant arguments count towards inlining, and dead calls should not be inlined"),
        ("cold",   "inline", "cold calls are inlined only if that shrinks the code"),
        ("simplify", "inline", "needless operations should not count against a callee"),
        ("inline", "thread", "the joins worth threading are callees' returns"),
        ("overflow", "correlate", "a comparison can be decided, and an overflow flag cannot"),
        ("forward", "dse",   "a copy dies once its readers are redirected"),
        ("gvn",    "correlate", "tests of loaded values are related only once the loads are one value"),
        ("correlate", "select", "a branch that can be removed should not become a select first"),
        ("correlate", "divide", "the prover knows the range of a remainder, and not of a product's high half"),
        ("shelter", "detour", "a guess at coldness should not be counted twice"),
        ("isolate", "detour", "a guess at coldness should not steer other passes"),
        ("dse",    "colour", "a dead store would lengthen its slot's lifetime"),
        ("inline", "copies", "a slot is split more cleanly at a copy than at the vectors that it becomes"),
    ];

    #[test]
    fn each_pass_first_runs_after_those_that_it_builds_on() {
        for level in [Level::O1, Level::O2] {
            let Schedule { stages, finish, .. } = Schedule::standard(level);
            let passes = stages.into_iter().flat_map(|stage| match stage {
                Stage::Program(pass) => vec![pass],
                Stage::Functions(steps) => steps.iter().map(|step| step.pass).collect(),
            });
            let names: Vec<_> = passes
                .chain(finish.iter().map(|step| step.pass))
                .map(Pass::name)
                .collect();
            let first = |name: &str| names.iter().position(|&other| other == name);
            for &(earlier, later, reason) in
                ORDER.iter().filter(|(_, later, _)| first(later).is_some())
            {
                assert!(
                    first(earlier).is_some() && first(earlier) < first(later),
                    "{earlier} before {later}: {reason}"
                );
            }
            // The required passes run after any schedule.
            let is_placed = |pass: &Pass| first(pass.name()).is_some() != pass.is_required();
            assert!(level != Level::O2 || Pass::all().iter().all(is_placed));
        }
    }
}
