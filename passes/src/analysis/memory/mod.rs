//! Where pointers point, and what code does to memory.

mod liveness;
mod location;
mod pointers;
mod ssa;
mod summary;
#[cfg(test)]
mod tests;

pub use liveness::SlotLiveness;
pub use location::{Anchor, Location, Object};
pub use pointers::{Base, Pointer, Pointers, Usage};
pub use ssa::{MemorySsa, Partition, State};
pub use summary::Summary;
