//! Shares work among threads, if the `parallel` feature is on.
//!
//! Results always come back in the order of the items, whichever thread made them.

#[cfg(feature = "parallel")]
mod list_scheduling;

/// An item of work that may have to wait for others.
#[cfg_attr(not(feature = "parallel"), expect(dead_code))]
pub struct Task<T> {
    pub item: T,
    /// An estimate of how long it takes, in any unit.
    pub weight: usize,
    /// The positions of the tasks that must finish before this one starts. All are earlier ones.
    pub prerequisites: Vec<usize>,
}

impl<T> Task<T> {
    pub fn independent(item: T, weight: usize) -> Self {
        Self {
            item,
            weight,
            prerequisites: Vec::new(),
        }
    }
}

/// Returns the result of `work` on each item.
pub fn map<T: Send, U: Send>(items: Vec<T>, work: impl Fn(T) -> U + Sync) -> Vec<U> {
    #[cfg(feature = "parallel")]
    if can_share(items.len()) {
        use rayon::prelude::*;
        return items.into_par_iter().map(&work).collect();
    }
    items.into_iter().map(work).collect()
}

/// Returns the result of `work` on each item, for items that differ widely in `weight`.
pub fn map_heaviest_first<T: Send, U: Send>(
    items: Vec<T>,
    weight: impl Fn(&T) -> usize,
    work: impl Fn(T) -> U + Sync,
) -> Vec<U> {
    let mut tasks = Vec::with_capacity(items.len());
    for item in items {
        let weight = weight(&item);
        tasks.push(Task::independent(item, weight));
    }
    run_tasks(tasks, work)
}

/// Returns the result of `work` on each task's item. A task can start as soon as its prerequisites
/// have finished. The heaviest chains start first, so that none is left running alone at the end.
pub fn run_tasks<T: Send, U: Send>(tasks: Vec<Task<T>>, work: impl Fn(T) -> U + Sync) -> Vec<U> {
    #[cfg(feature = "parallel")]
    if can_share(tasks.len()) {
        return list_scheduling::run(tasks, &work);
    }
    tasks.into_iter().map(|task| work(task.item)).collect()
}

/// Whether there are several items and several threads.
#[cfg(feature = "parallel")]
fn can_share(item_count: usize) -> bool {
    // Asking for the number of threads starts the pool, which one item does not need.
    item_count > 1 && rayon::current_num_threads() > 1
}
