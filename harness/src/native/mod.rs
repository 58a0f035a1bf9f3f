//! Compiles functions with stock Cranelift and calls them, surviving traps, crashes and hangs.
//!
//! All of the command's `unsafe` is here.

#![allow(unsafe_code)]

mod call;
pub mod glue;
pub mod helper;
mod link;
pub mod meters;
pub mod pulley;
mod throw;
pub mod workers;
pub mod world;

pub use self::link::{Executable, Outside};

/// What compiled code printed through the C library should come before what is printed about it.
pub fn flush_c_output() {
    // SAFETY: a null stream means all of them.
    unsafe { libc::fflush(std::ptr::null_mut()) };
}

/// Makes a closed pipe end the program quietly. No other thread may exist yet.
pub fn end_on_closed_pipe() {
    // SAFETY: the default action needs no handler.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
}
