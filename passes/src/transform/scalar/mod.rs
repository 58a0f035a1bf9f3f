//! Passes on values and branches.

pub mod adce;
pub mod cfg;
pub mod cold;
pub mod correlate;
pub mod gvn;
pub mod halves;
pub mod narrow;
pub mod overflow;
pub mod sccp;
pub mod select;
pub mod simplify;
pub mod switch;
pub mod tail_dup;
pub mod thread;
