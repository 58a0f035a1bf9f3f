//! The pool of threads that the passes, the verifier and the printer share.

/// Sizes the pool, on its first call. A process that will fork may ask only for one, which is its
/// own.
pub fn use_threads(count: usize) {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(count);
    _ = if count == 1 {
        pool.use_current_thread()
    } else {
        pool
    }
    .build_global();
}
