//! Runs functions before and after optimising, and compares all that can be seen of them.

mod arguments;
mod case;
mod compare;
mod examine;
mod fault;
mod observation;

pub use arguments::{edge_value, generate as generate_arguments};
pub use case::Case;
pub use compare::Patience;
pub use examine::{Examination, Sampling, examine_all};
pub use fault::{Fault, FaultKind};
