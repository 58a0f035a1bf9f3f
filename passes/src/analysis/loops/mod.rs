//! What is known about a loop.

pub mod termination;
