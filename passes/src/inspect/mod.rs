//! Read-only views of the analyses behind the passes.
//!
//! Each takes a function that Cranelift's verifier accepts, and describes it as it was then.

mod control;
mod gated;

pub use control::{ControlFlow, Edge, Loop};
pub use gated::{Definition, GatedForm, Term, TermId, TermKind, Thinning, ValueNumbers};

pub use crate::analysis::sparse::Method as Placement;
