//! What a range of seeds showed, and which rewrites it reached.

use std::collections::{BTreeMap, BTreeSet};

use gatelift::Pass;
use serde::{Deserialize, Serialize};

use super::Origin;
use super::kinds::{self, Kind};
use crate::differential::{Case, Fault};

#[derive(Default, Serialize, Deserialize)]
pub struct Tally {
    pub passed: u64,
    /// The programs for which no call could be compared.
    pub unexercised: u64,
    pub failures: Vec<Failure>,
    /// By `Origin`.
    origins: [Made; 3],
    /// By pass.
    reach: BTreeMap<String, Reach>,
}

#[derive(Serialize, Deserialize)]
pub struct Failure {
    pub seed: u64,
    pub description: String,
    /// It replays the fault.
    pub filetest: String,
}

/// How many programs had one origin, and how many of those were kept to be mutated.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Made {
    programs: u64,
    kept: u64,
}

/// In how many programs a pass made any rewrite, and each kind of rewrite.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Reach {
    programs: u64,
    by_rewrite: BTreeMap<String, u64>,
}

impl Tally {
    /// A rewrite counts only if some call of its program could be compared.
    pub(super) fn count_judged(&mut self, compared_calls: usize, kinds: &[Kind]) {
        if compared_calls == 0 {
            self.unexercised += 1;
            return;
        }
        self.passed += 1;
        let mut passes = BTreeSet::new();
        for (pass, what) in kinds {
            let reach = self.reach.entry(pass.clone()).or_default();
            reach.programs += u64::from(passes.insert(pass));
            *reach.by_rewrite.entry(what.clone()).or_default() += 1;
        }
    }

    pub(super) fn count_failed(&mut self, seed: u64, case: &Case, fault: Fault) {
        let filetest = case.to_filetest(&fault.description);
        self.failures.push(Failure {
            seed,
            description: fault.description,
            filetest,
        });
    }

    pub(super) fn count_origin(&mut self, origin: Origin, is_kept: bool) {
        let made = &mut self.origins[origin as usize];
        made.programs += 1;
        made.kept += u64::from(is_kept);
    }

    pub fn add(&mut self, other: Self) {
        self.passed += other.passed;
        self.unexercised += other.unexercised;
        self.failures.extend(other.failures);
        for (total, made) in self.origins.iter_mut().zip(other.origins) {
            total.programs += made.programs;
            total.kept += made.kept;
        }
        for (pass, reach) in other.reach {
            let total = self.reach.entry(pass).or_default();
            total.programs += reach.programs;
            for (what, programs) in reach.by_rewrite {
                *total.by_rewrite.entry(what).or_default() += programs;
            }
        }
    }

    pub fn print_reach(&self) {
        println!("{:>9}  pass", "programs");
        for pass in Pass::all().iter().map(Pass::name) {
            let mut reach = self.reach.get(pass).cloned().unwrap_or_default();
            for &what in kinds::of_pass(pass) {
                reach.by_rewrite.entry(what.to_owned()).or_default();
            }
            let note = |programs| reach_note(pass, programs);
            println!("{:>9}  {pass}{}", reach.programs, note(reach.programs));
            for (what, programs) in reach.by_rewrite {
                println!("{programs:>9}      {what}{}", note(programs));
            }
        }

        println!("\n{:>9}  {:>9}  origin", "programs", "kept");
        for (origin, name) in [
            (Origin::Generator, "generated"),
            (Origin::Library, "mutants of the files"),
            (Origin::Pool, "mutants of kept programs"),
        ] {
            let Made { programs, kept } = self.origins[origin as usize];
            println!("{programs:>9}  {kept:>9}  {name}");
        }
    }
}

/// Marks a rewrite of `pass` that no program reached.
fn reach_note(pass: &str, programs: u64) -> String {
    match kinds::only_target(pass) {
        _ if programs != 0 => String::new(),
        Some(target) => format!(" (acts only for {target})"),
        None => " (never reached)".to_owned(),
    }
}
