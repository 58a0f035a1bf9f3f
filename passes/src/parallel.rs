//! Shares work among threads, if the `parallel` feature is on.

/// The result of `work` on each item, in order. The heaviest start first, so that none is left
/// running alone at the end.
#[cfg_attr(not(feature = "parallel"), expect(unused_variables))]
pub fn map<T: Send, U: Send>(
    items: Vec<T>,
    weight: impl Fn(&T) -> usize,
    work: impl Fn(T) -> U + Sync,
) -> Vec<U> {
    #[cfg(feature = "parallel")]
    if items.len() > 1 {
        use rayon::prelude::*;
        let mut queue: Vec<_> = items.into_iter().enumerate().collect();
        queue.sort_by_cached_key(|(_, item)| std::cmp::Reverse(weight(item)));
        let mut results: Vec<_> = queue
            .into_iter()
            .par_bridge()
            .map(|(position, item)| (position, work(item)))
            .collect();
        results.sort_by_cached_key(|&(position, _)| position);
        return results.into_iter().map(|(_, result)| result).collect();
    }
    items.into_iter().map(work).collect()
}
