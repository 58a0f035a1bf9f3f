//! The passes: the only code that decides to change a function.
//!
//! Every pass is sound by itself, so they may run in any order, and stop wherever fuel runs out.

pub mod backend;
pub mod calls;
mod edit;
pub mod loops;
pub mod memory;
pub mod nests;
#[cfg(feature = "planted-faults")]
pub mod planted;
pub mod scalar;
pub mod vector;

pub use edit::{Changes, Editor, InlinedCall, Remark, RemarkKind, RewriteLog, Snapshot, Statistic};
