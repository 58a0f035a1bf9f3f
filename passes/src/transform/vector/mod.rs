//! Passes that make vector code.

pub mod vectorize;
