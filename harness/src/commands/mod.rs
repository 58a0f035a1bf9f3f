//! One file for each subcommand.

pub mod bench;
pub mod check;
pub mod describe;
pub mod fuzz;
mod fuzz_cost;
pub mod opt;
pub mod reduce;
pub mod run;
pub mod show;
pub mod test;

/// How a command ended that had good input.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Passed,
    Failed,
}

/// How many files, functions or programs ended in each way.
#[derive(Default)]
struct Score {
    passed: u64,
    failed: u64,
    skipped: u64,
}

impl Score {
    /// Prints the last line of a report.
    fn conclude(self) -> Verdict {
        let Self {
            passed,
            failed,
            skipped,
        } = self;
        println!("{passed} passed, {failed} failed, {skipped} skipped");
        if failed == 0 {
            Verdict::Passed
        } else {
            Verdict::Failed
        }
    }
}
