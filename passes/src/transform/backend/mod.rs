//! Passes that exist only to steer Cranelift's lowering and register allocator.

pub mod addresses;
pub mod anchor;
pub mod conditions;
pub mod detour;
pub mod divide;
pub mod float_loads;
pub mod latch;
pub mod narrow_rotations;
pub mod null_bases;
pub mod orient;
mod overflow_flags;
mod overwritten;
pub mod returns;
pub mod shelter;
pub mod sink;
pub mod trap_locations;
pub mod volatile_accesses;
pub mod wide_selects;
pub mod wide_stores;
pub mod widen;
