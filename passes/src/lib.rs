//! An optimising tier for Cranelift. It rewrites CLIF, and hands it back for stock Cranelift to
//! compile.
//!
//! There are three ways in:
//!
//! - [`Optimizer::optimize_function`], for one function just before it is compiled;
//! - [`Optimizer::optimize_program`], for functions that call each other;
//! - `OptimizingModule`, around a `JITModule` or an `ObjectModule`, and `JITModule`, which
//!   takes the place of Cranelift's.
//!
//! Each takes its settings from an [`Optimizer`], and says what it did in a [`Report`].
//! [`Attributes`] tell it what CLIF cannot, and a [`Library`] gives it the bodies of imports.
//! [`inspect`] shows the analyses.
//!
//! The features `module`, `jit` and `object` add the wrapper, and `parallel` adds threads. All are
//! on by default.
//!
//! # Compatibility
//!
//! Each version of Cranelift, from 0.134 on, has the version of gatelift with the same number, and
//! 0.1 goes with Cranelift 0.135. It needs the Rust that its Cranelift does, and at least 1.95.
//! Apart from that choice, code that uses one release compiles with every later one. Later releases
//! may add passes, variants and fields, generate other code, and reword any text meant for people.
//!
//! # The promise
//!
//! For every input, optimised code gives the results that the original gave, makes the same outside
//! calls unless their attributes allow fewer, raises the same first trap at the same source
//! location, and leaves the same memory. A loop that never ended still never ends. Arithmetic
//! wraps, and floats are exact. It is assumed only that:
//!
//! - memory flags and attributes tell the truth;
//! - other threads change memory only across an atomic, a fence or a call, or else in a
//!   [volatile region](Optimizer::volatile_region) or, from Cranelift 0.138, where accesses are
//!   marked `volatile`;
//! - a pointer made from `stack_addr` reaches only its own slot;
//! - an uninitialised slot may hold anything;
//! - the `Memcpy`, `Memmove`, `Memset` and `Memcmp` libcalls do what C says;
//! - the depth of the stack cannot be observed.

#![deny(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations, unnameable_types)]
#![warn(clippy::exhaustive_enums, clippy::exhaustive_structs)]

#[cfg(all(doctest, feature = "jit"))]
#[doc = include_str!(concat!("../", env!("CARGO_PKG_README")))]
struct Readme;

mod analysis;
mod clif;
mod error;
mod fallback;
pub mod inspect;
mod library;
mod links;
#[cfg(feature = "module")]
mod module;
mod multimap;
mod optimizer;
mod parallel;
mod pipeline;
mod presburger;
mod program;
mod report;
mod tables;
#[cfg(test)]
mod testing;
mod transform;

pub use error::Error;
pub use library::Library;
#[cfg(feature = "jit")]
pub use module::JITModule;
#[cfg(feature = "module")]
pub use module::OptimizingModule;
pub use optimizer::Optimizer;
pub use pipeline::{Level, Pass};
pub use program::{
    Allocation, Attributes, Body, DataAttributes, FunctionAttributes, Inline, Memory, Program,
    RegionAttributes, Returns, Symbol, ValueAttributes, Visibility,
};
pub use report::Report;
pub use transform::{InlinedCall, Remark, RemarkKind, Snapshot, Statistic};
