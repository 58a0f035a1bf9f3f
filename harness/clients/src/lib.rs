//! What the runner shares with the tests.

pub mod java;
