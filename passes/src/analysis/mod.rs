//! Questions about functions and programs. Nothing here changes one.

pub mod constants;
pub mod control;
pub mod cost;
pub mod gated;
pub mod loops;
pub mod memory;
pub mod sparse;
pub mod symbolic;
pub mod value_flow;
