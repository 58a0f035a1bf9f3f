//! The tools that the passes change a function with.

mod editor;
pub mod expand;
mod log;
mod loops;
pub mod main_loop;
pub mod ssa;

pub use editor::{Changes, Editor};
pub use log::{InlinedCall, Remark, RemarkKind, RewriteLog, Snapshot, Statistic};
