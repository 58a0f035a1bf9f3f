//! Passes on whole loop nests.

pub mod flow;
