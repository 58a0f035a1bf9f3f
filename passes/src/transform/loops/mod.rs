//! Passes on single loops.

pub mod carry;
pub mod cells;
pub mod closed_forms;
pub mod hoist;
pub mod idioms;
pub mod induction;
pub mod linearize;
pub mod peel;
pub mod rotate;
pub mod slow_paths;
pub mod unbox;
pub mod unroll;
pub mod unswitch;
pub mod version;
