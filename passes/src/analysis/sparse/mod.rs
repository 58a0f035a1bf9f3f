//! Where the definitions of a variable meet, and which of them reaches a given place.

mod evaluation;
mod on_the_fly;
mod placement;
mod pruned;
mod reaching;

pub use evaluation::Evaluation;
pub use placement::{Placement, Placer};
pub use pruned::{LiveRange, Occurrences, Pruner};
pub use reaching::{Definition, Merge, Reaching, Variable};
