//! One file for each subcommand.

pub mod bench;
pub mod check;
pub mod describe;
pub mod fuzz;
pub mod opt;
pub mod reduce;
pub mod run;
pub mod show;
pub mod test;

/// How a command ended that had good input.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Passed,
    Failed,
}

/// Sizes the pool of threads, on its first call. Commands that fork must not call this in the parent.
pub fn use_threads(count: usize) {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(count);
    _ = if count == 1 { pool.use_current_thread() } else { pool }.build_global();
}
