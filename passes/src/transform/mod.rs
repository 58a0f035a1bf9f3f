//! The passes: the only code that decides to change a function.
//!
//! Every pass is sound by itself, so they may run in any order, and stop wherever fuel runs out.

pub mod adce;
pub mod addresses;
pub mod anchor;
pub mod carry;
pub mod cells;
pub mod cfg;
pub mod closed_forms;
pub mod cold;
pub mod colour;
pub mod combine;
pub mod conditions;
pub mod const_args;
pub mod copies;
pub mod correlate;
pub mod dead_args;
pub mod detour;
pub mod divide;
pub mod dse;
pub mod flow;
pub mod forward;
pub mod gvn;
pub mod hoist;
pub mod idioms;
pub mod induction;
pub mod inline;
pub mod isolate;
pub mod latch;
pub mod linearize;
pub mod narrow;
pub mod orient;
pub mod overflow;
#[cfg(feature = "planted-faults")]
pub mod planted;
pub mod prune;
pub mod returns;
pub mod rotate;
pub mod sccp;
pub mod select;
pub mod shelter;
pub mod simplify;
pub mod sink;
pub mod slots;
pub mod switch;
pub mod thread;
pub mod unroll;
pub mod unswitch;
pub mod vectorize;
pub mod version;
pub mod widen;

mod editor;
mod journal;
mod loops;
mod ssa;

pub use editor::{Editor, News};
pub use journal::{Journal, Remark, RemarkKind, Snapshot, Statistic};
