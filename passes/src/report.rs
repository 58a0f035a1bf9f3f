//! What the passes did.

use std::time::Duration;

use crate::transform::{InlinedCall, Remark, RewriteLog, Snapshot, Statistic};

/// The record of a run of the [`Optimizer`](crate::Optimizer).
///
/// ```
/// # use cranelift_codegen::settings;
/// # let isa = cranelift_native::builder()?.finish(settings::Flags::new(settings::builder()))?;
/// let mut func = cranelift_reader::parse_functions(
///     "function %never(i32) {
///     block0(v0: i32):
///         v1 = icmp ult v0, v0
///         trapnz v1, user1
///         return
///     }",
/// )?
/// .remove(0);
///
/// let optimizer = gatelift::Optimizer::new().remarks(true).trace(func.name.clone());
/// let report = optimizer.optimize_function(&mut func, &*isa)?;
/// assert!(report.statistics().iter().any(|statistic| statistic.what == "checks removed"));
/// assert_eq!(report.remarks()[0].to_string(), "%never block0: sccp: v1 is always 0");
/// assert_eq!(report.snapshots()[0].pass, "sccp");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub(crate) log: RewriteLog,
}

impl Report {
    /// How many rewrites were made, which is the [fuel](crate::Optimizer::fuel) that they took.
    pub fn rewrites(&self) -> u64 {
        self.log.rewrites
    }

    /// How much work the passes did. Unlike their time, this is the same on every run. Later
    /// releases may count differently.
    pub fn steps(&self) -> u64 {
        self.log.steps
    }

    /// The counts of each kind of rewrite that was made.
    pub fn statistics(&self) -> &[Statistic] {
        &self.log.statistics
    }

    /// What the passes did at each place, or why they could not.
    /// Empty unless [`Optimizer::remarks`](crate::Optimizer::remarks) asked for them.
    pub fn remarks(&self) -> &[Remark] {
        self.log.remarks.as_deref().unwrap_or_default()
    }

    /// Which calls were inlined where, callees before their callers.
    /// Empty unless [`Optimizer::inlined_calls`](crate::Optimizer::inlined_calls) asked for them.
    pub fn inlined_calls(&self) -> &[InlinedCall] {
        self.log.inlined_calls.as_deref().unwrap_or_default()
    }

    /// What the embedder should put right: that Cranelift's `opt_level` is `none`, or that an
    /// attribute does not fit its function. These are always kept, and are meant for people.
    pub fn warnings(&self) -> &[String] {
        &self.log.warnings
    }

    /// Each function that [`Optimizer::trace`](crate::Optimizer::trace) named, after each pass that
    /// changed it.
    pub fn snapshots(&self) -> &[Snapshot] {
        &self.log.snapshots
    }

    /// The name of each pass that ran and the time that it took, summed over threads.
    /// Empty unless [`Optimizer::timings`](crate::Optimizer::timings) asked for it.
    pub fn timings(&self) -> &[(&'static str, Duration)] {
        self.log.timings.as_deref().unwrap_or_default()
    }
}
