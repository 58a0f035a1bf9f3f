//! The tools that the passes change a function with.

mod editor;
mod log;
pub mod loops;
pub mod ssa;

pub use editor::{Changes, Editor};
pub use log::{Remark, RemarkKind, RewriteLog, Snapshot, Statistic};
