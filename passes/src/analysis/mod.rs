//! Questions about functions. Nothing here changes one.
//!
//! A pass asks them through [`Analyses`], which answers from the function's [`Cache`].

pub mod advice;
pub mod bits;
mod cache;
pub mod constants;
pub mod control;
pub mod cost;
pub mod gated;
pub mod loops;
pub mod memory;
mod opcodes;
pub mod sparse;
pub mod spectre;
pub mod symbolic;
#[cfg(test)]
mod tests;
pub mod value_flow;

pub use self::cache::{Analyses, Cache};
