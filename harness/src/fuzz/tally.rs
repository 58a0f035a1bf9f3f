//! What a range of seeds showed, and which rewrites it reached.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use gatelift::{Pass, Report};
use serde::{Deserialize, Serialize};

use super::Fuzzer;
use crate::differential::Fault;

#[derive(Default, Serialize, Deserialize)]
pub struct Tally {
    pub passed: u64,
    /// The programs for which no call could be compared.
    pub unexercised: u64,
    /// Each with its seed.
    pub faults: Vec<(u64, Fault)>,
    /// By pass.
    reach: BTreeMap<String, Reach>,
}

/// In how many programs a pass made any rewrite, and each kind of rewrite.
#[derive(Default, Serialize, Deserialize)]
struct Reach {
    programs: u64,
    by_rewrite: BTreeMap<String, u64>,
}

impl Tally {
    pub fn of(fuzzer: &Fuzzer, seeds: Range<u64>, keeps_going: bool) -> Self {
        let mut tally = Self::default();
        for seed in seeds {
            match fuzzer.case(seed).judge() {
                Ok(judgement) if judgement.compared == 0 => tally.unexercised += 1,
                Ok(judgement) => tally.count_passed(&judgement.report),
                Err(fault) => tally.faults.push((seed, fault)),
            }
            if !keeps_going && !tally.faults.is_empty() {
                break;
            }
        }
        tally
    }

    fn count_passed(&mut self, report: &Report) {
        self.passed += 1;
        let mut rewrites = BTreeMap::<_, BTreeSet<_>>::new();
        for statistic in report.statistics() {
            rewrites.entry(statistic.pass).or_default().insert(statistic.what);
        }
        for (pass, rewrites) in rewrites {
            let by_rewrite = rewrites.into_iter().map(|what| (what.to_owned(), 1)).collect();
            self.add_reach(pass.to_owned(), Reach { programs: 1, by_rewrite });
        }
    }

    pub fn add(&mut self, other: Self) {
        self.passed += other.passed;
        self.unexercised += other.unexercised;
        self.faults.extend(other.faults);
        for (pass, reach) in other.reach {
            self.add_reach(pass, reach);
        }
    }

    fn add_reach(&mut self, pass: String, reach: Reach) {
        let total = self.reach.entry(pass).or_default();
        total.programs += reach.programs;
        for (what, programs) in reach.by_rewrite {
            *total.by_rewrite.entry(what).or_default() += programs;
        }
    }

    pub fn print_reach(&self) {
        println!("{:>9}  pass", "programs");
        for pass in Pass::all().iter().map(Pass::name) {
            let Some(reach) = self.reach.get(pass) else {
                println!("{:>9}  {pass} (never reached)", 0);
                continue;
            };
            println!("{:>9}  {pass}", reach.programs);
            for (what, programs) in &reach.by_rewrite {
                println!("{programs:>9}      {what}");
            }
        }
    }
}
