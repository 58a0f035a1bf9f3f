//! Where the definitions of a variable meet, and which of them reaches a given place.

mod placement;
mod reaching;

pub use placement::Placer;
pub use reaching::{Definition, Merge, Reaching, Variable};
