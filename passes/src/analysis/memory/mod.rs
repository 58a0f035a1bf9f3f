//! Where pointers point, and what code does to memory.

mod pointers;
mod summary;

pub use pointers::{Base, Pointers, Usage};
pub use summary::Summary;
