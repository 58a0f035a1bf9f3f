//! Passes on calls, and on the program as a whole.

pub mod const_args;
pub mod dead_args;
pub mod exits;
pub mod inline;
pub mod prune;
pub mod recursion;
pub mod refcounts;
