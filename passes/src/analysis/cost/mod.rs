//! How often code runs, what it costs, and how much a function may spend.

mod budget;
pub mod frequency;
pub mod growth;
pub mod size;
mod work;

pub use self::budget::Budget;
pub use self::growth::Growth;
pub use self::work::{Walk, Work};
