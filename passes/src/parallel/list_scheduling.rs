//! List scheduling: a free thread takes the ready task that heads the heaviest chain.
//!
//! No thread ever waits for a task. One rayon job is spawned for each task that becomes ready, and
//! the job takes whichever ready task is the most urgent when it starts.

use std::collections::BinaryHeap;
use std::sync::{Mutex, MutexGuard};

use super::Task;

/// Returns the result of `work` on each task's item, in the order of the tasks.
pub fn run<T: Send, U: Send>(tasks: Vec<Task<T>>, work: &(impl Fn(T) -> U + Sync)) -> Vec<U> {
    let queue = Queue::new(tasks);
    let ready_count = queue.ready.len();
    let queue = Mutex::new(queue);
    rayon::scope(|scope| spawn_jobs(scope, ready_count, &queue, work));

    let entries = std::mem::take(&mut lock(&queue).entries);
    entries
        .into_iter()
        .map(|entry| entry.result.expect("every task has run"))
        .collect()
}

/// Spawns `count` jobs that each run one task. Spawning only queues a job, so a long chain of tasks
/// needs no more stack than one task does.
fn spawn_jobs<'a, T: Send, U: Send>(
    scope: &rayon::Scope<'a>,
    count: usize,
    queue: &'a Mutex<Queue<T, U>>,
    work: &'a (impl Fn(T) -> U + Sync),
) {
    for _ in 0..count {
        scope.spawn(move |scope| {
            let (position, item) = lock(queue).start_most_urgent();
            let result = work(item);
            let newly_ready = lock(queue).finish(position, result);
            spawn_jobs(scope, newly_ready, queue, work);
        });
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no task runs under the lock")
}

struct Queue<T, U> {
    entries: Vec<Entry<T, U>>,
    /// The chain weight and the position of each task that can start.
    ready: BinaryHeap<(usize, usize)>,
}

struct Entry<T, U> {
    /// The task's input. `None` once the task has started.
    item: Option<T>,
    result: Option<U>,
    unfinished_prerequisites: usize,
    /// The positions of the tasks that wait for this one.
    dependents: Vec<usize>,
    /// The weight of this task and of the heaviest chain of tasks that waits for it.
    chain_weight: usize,
}

impl<T, U> Queue<T, U> {
    fn new(tasks: Vec<Task<T>>) -> Self {
        let mut entries: Vec<Entry<T, U>> = Vec::with_capacity(tasks.len());
        for (position, task) in tasks.into_iter().enumerate() {
            for &prerequisite in &task.prerequisites {
                entries[prerequisite].dependents.push(position);
            }
            entries.push(Entry {
                item: Some(task.item),
                result: None,
                unfinished_prerequisites: task.prerequisites.len(),
                dependents: Vec::new(),
                chain_weight: task.weight,
            });
        }

        // Dependents come later, so going backwards finds their chains already weighed.
        let mut ready = BinaryHeap::new();
        for position in (0..entries.len()).rev() {
            let dependents = entries[position].dependents.iter();
            let heaviest = dependents.map(|&next| entries[next].chain_weight).max();
            let entry = &mut entries[position];
            entry.chain_weight += heaviest.unwrap_or(0);
            if entry.unfinished_prerequisites == 0 {
                ready.push((entry.chain_weight, position));
            }
        }
        Self { entries, ready }
    }

    /// Returns the position and the item of the ready task that heads the heaviest chain.
    fn start_most_urgent(&mut self) -> (usize, T) {
        let (_, position) = self.ready.pop().expect("each job has a ready task");
        let item = self.entries[position].item.take();
        (position, item.expect("a task is ready only once"))
    }

    /// Records the result of a task. Returns how many tasks that makes ready.
    fn finish(&mut self, position: usize, result: U) -> usize {
        self.entries[position].result = Some(result);
        let ready_before = self.ready.len();
        for dependent in std::mem::take(&mut self.entries[position].dependents) {
            let entry = &mut self.entries[dependent];
            entry.unfinished_prerequisites -= 1;
            if entry.unfinished_prerequisites == 0 {
                self.ready.push((entry.chain_weight, dependent));
            }
        }
        self.ready.len() - ready_before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs tasks with these weights and prerequisites, and returns the order in which they began.
    fn starting_order(threads: usize, shapes: Vec<(usize, Vec<usize>)>) -> Vec<usize> {
        let mut tasks = Vec::new();
        for (item, (weight, prerequisites)) in shapes.into_iter().enumerate() {
            tasks.push(Task {
                item,
                weight,
                prerequisites,
            });
        }
        let started = Mutex::new(Vec::new());
        let work = |item| {
            lock(&started).push(item);
            item
        };
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads);
        let results = pool.build().unwrap().install(|| run(tasks, &work));
        assert!(results.is_sorted());
        started.into_inner().unwrap()
    }

    #[test]
    fn the_heaviest_chain_starts_first() {
        let shapes = vec![(5, vec![]), (1, vec![]), (7, vec![]), (9, vec![1])];
        assert_eq!(starting_order(1, shapes), [1, 3, 2, 0]);
    }

    #[test]
    fn a_long_chain_runs_in_order_on_a_small_stack() {
        const LENGTH: usize = 100_000;
        let mut shapes = vec![(1, vec![])];
        shapes.extend((0..LENGTH).map(|previous| (1, vec![previous])));
        assert!(starting_order(4, shapes).into_iter().eq(0..=LENGTH));
    }
}
