//! Passes on loads, stores and stack slots.

pub mod allocations;
pub mod colour;
pub mod combine;
pub mod copies;
pub mod dse;
pub mod forward;
pub mod load_pre;
pub mod readable;
pub mod slots;
