//! Questions about functions and programs. Nothing here changes one.

pub mod budget;
pub mod constants;
pub mod control;
pub mod flow;
pub mod frequency;
pub mod gated;
pub mod memory;
pub mod program;
pub mod size;
pub mod sparse;
pub mod symbolic;
pub mod termination;
