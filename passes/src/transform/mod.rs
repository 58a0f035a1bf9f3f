//! The passes: the only code that decides to change a function.
//!
//! Every pass is sound by itself, so they may run in any order, and stop wherever fuel runs out.

pub mod adce;
pub mod cfg;
pub mod cold;
pub mod const_args;
pub mod copies;
pub mod dead_args;
pub mod inline;
#[cfg(feature = "planted-faults")]
pub mod planted;
pub mod prune;
pub mod sccp;
pub mod slots;
pub mod thread;

mod editor;
mod journal;
mod ssa;

pub use editor::{Editor, News};
pub use journal::{Journal, Remark, RemarkKind, Statistic};
