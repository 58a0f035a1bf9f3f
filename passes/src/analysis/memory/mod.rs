//! Where pointers point, and what code does to memory.

mod alias;
mod attributes;
mod distance;
mod extent;
mod footprint;
mod liveness;
mod location;
mod pointers;
mod readable;
mod ssa;
mod summary;
#[cfg(test)]
mod tests;

pub use alias::{Overlap, is_same_value};
pub use extent::{Extent, Length, LengthField};
pub use footprint::{Footprint, Touch};
pub use liveness::SlotLiveness;
pub use location::{Anchor, Location, Object};
pub use pointers::{Base, Pointer, Pointers, Usage};
pub use ssa::{MemorySsa, MemoryVersions, Partition, State};
pub use summary::Summary;
