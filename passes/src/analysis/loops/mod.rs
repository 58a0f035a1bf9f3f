//! What is known about a loop.
//!
//! | Question | Where |
//! |---|---|
//! | Its entry, latches, exits and blocks | [`NaturalLoop`] |
//! | Its counters | [`Counter`], and `Gated::linear` for any recurrence |
//! | Its trip count | `Gated::counted_exits` |
//! | Whether it ends | [`Termination`] |
//! | What does not vary with it, and what is sure to run | `invariance` |
//! | Its reductions | [`Reduction`] |
//! | Whether two of its accesses depend on each other | [`Dependence`] |
//! | Whether it only goes through arrays, element by element | [`UnitStrideLoop`] |

pub mod counter;
mod dependence;
mod invariance;
mod natural;
mod reduction;
mod termination;
#[cfg(test)]
mod tests;
mod unit_stride;

pub use self::counter::Counter;
pub use self::dependence::{Dependence, LoopAccess, address_node};
pub use self::invariance::Certainty;
pub use self::natural::NaturalLoop;
pub(super) use self::natural::live_out_values;
pub use self::reduction::Reduction;
pub use self::termination::Termination;
pub use self::unit_stride::{Reason, UnitStrideLoop};
