//! Runs functions before and after optimising, and compares all that can be seen of them.

mod arguments;
mod case;
mod compare;

pub use arguments::{edge_value, generate as generate_arguments};
pub use case::{Case, Fault};
pub use compare::{Finding, Pair, Patience};
