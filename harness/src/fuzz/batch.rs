//! Tries a batch of seeds in order, so that each program can be a mutant of an earlier one.
//!
//! Batches start at multiples of `BATCH` and share nothing. What is kept depends only on the
//! rewrites that were made. So a seed's program depends neither on the number of processes nor on
//! the seed that a run starts from.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::kinds::{self, Kind};
use super::pool::Pool;
use super::{Fuzzer, Tally, Trial};
use crate::differential::{Case, Fault, FaultKind};
use crate::native::workers;

/// Enough for rare rewrites to show and for their mutants to have mutants, and done in a few
/// seconds.
const BATCH: u64 = 250;
const PROGRAM_TIME_LIMIT: Duration = Duration::from_secs(120);

#[derive(Clone, Copy)]
pub enum Isolation {
    /// A program that crashes or hangs the optimiser takes this process with it.
    None,
    EachProgram,
}

impl Isolation {
    /// The result of `work`, or why its process died.
    fn run<T: Serialize + DeserializeOwned>(
        self,
        work: impl Fn() -> T,
    ) -> Result<Result<T, String>> {
        match self {
            Self::None => Ok(Ok(work())),
            Self::EachProgram => workers::isolate(PROGRAM_TIME_LIMIT, work),
        }
    }

    /// Optimises `case` without judging it.
    fn kinds_reached(self, case: &Case) -> Result<Vec<Kind>> {
        let kinds = || {
            case.run_passes()
                .map_or(Vec::new(), |optimized| kinds::in_report(&optimized.report))
        };
        Ok(self.run(kinds)?.unwrap_or_default())
    }
}

/// Cuts `seeds` where one batch ends and the next starts.
pub fn batches(seeds: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let batch_from = move |start: u64| {
        let end = (start - start % BATCH).saturating_add(BATCH).min(seeds.end);
        (start < end).then_some(start..end)
    };
    std::iter::successors(batch_from(seeds.start), move |last| batch_from(last.end))
}

impl Fuzzer {
    /// `seeds` must lie in one batch.
    pub fn try_batch(
        &self,
        seeds: Range<u64>,
        isolation: Isolation,
        keeps_going: bool,
    ) -> Result<Tally> {
        let mut pool = self.pool_before(seeds.start, isolation)?;
        let mut tally = Tally::default();
        for seed in seeds {
            let Trial { case, origin } = self.trial(seed, &pool);
            let judge = || {
                case.judge()
                    .map(|judgement| (judgement.compared, kinds::in_report(&judgement.report)))
            };
            let judgement = isolation
                .run(judge)?
                .unwrap_or_else(|cause| Err(Fault::new(FaultKind::Death, cause)));
            let kinds = match judgement {
                Ok((compared, kinds)) => {
                    tally.count_judged(compared, &kinds);
                    kinds
                }
                Err(fault) => {
                    tally.count_failed(seed, &case, fault);
                    isolation.kinds_reached(&case)?
                }
            };
            let is_kept = pool.offer(case, &kinds);
            tally.count_origin(origin, is_kept);
            if !keeps_going && !tally.failures.is_empty() {
                break;
            }
        }
        Ok(tally)
    }

    /// The case that `try_batch` makes of `seed`.
    pub fn replay(&self, seed: u64) -> Result<Case> {
        let pool = self.pool_before(seed, Isolation::EachProgram)?;
        Ok(self.trial(seed, &pool).case)
    }

    fn pool_before(&self, seed: u64, isolation: Isolation) -> Result<Pool> {
        let mut pool = Pool::default();
        for earlier in seed - seed % BATCH..seed {
            let case = self.trial(earlier, &pool).case;
            let kinds = isolation.kinds_reached(&case)?;
            pool.offer(case, &kinds);
        }
        Ok(pool)
    }
}
