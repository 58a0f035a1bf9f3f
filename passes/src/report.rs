//! What the passes did.

use std::time::Duration;

use crate::transform::{Journal, Remark, Statistic};

/// The record of a run of the [`Optimizer`](crate::Optimizer).
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub(crate) journal: Journal,
}

impl Report {
    /// How many rewrites were made, which is the [fuel](crate::Optimizer::fuel) that they took.
    pub fn rewrites(&self) -> u64 {
        self.journal.rewrites
    }

    /// The counts of each kind of rewrite that was made.
    pub fn statistics(&self) -> &[Statistic] {
        &self.journal.statistics
    }

    /// Empty unless [`Optimizer::remarks`](crate::Optimizer::remarks) asked for them.
    pub fn remarks(&self) -> &[Remark] {
        self.journal.remarks.as_deref().unwrap_or_default()
    }

    /// The time that each pass took, summed over threads.
    /// Empty unless [`Optimizer::timings`](crate::Optimizer::timings) asked for it.
    pub fn timings(&self) -> &[(&'static str, Duration)] {
        self.journal.timings.as_deref().unwrap_or_default()
    }
}
