//! A list for each entity, built once and stored in two flat arrays.

use std::marker::PhantomData;
use std::ops::Index;

use cranelift_codegen::entity::EntityRef;

/// A key that was never given has an empty list.
#[derive(Clone, Debug, PartialEq)]
pub struct Multimap<K, V> {
    /// The items of key `k` are `items[starts[k]..starts[k + 1]]`.
    starts: Vec<u32>,
    items: Vec<V>,
    key: PhantomData<K>,
}

impl<K: EntityRef, V: Copy> Multimap<K, V> {
    /// Groups `pairs` by key, with a counting sort. Each key's items keep their order.
    pub fn new(pairs: &[(K, V)]) -> Self {
        let key_count = pairs
            .iter()
            .map(|(key, _)| key.index() + 1)
            .max()
            .unwrap_or(0);
        let mut starts = vec![0; key_count + 1];
        for (key, _) in pairs {
            starts[key.index()] += 1;
        }
        // Each start is first the end of its list, and moves down as the list is filled from the
        // back.
        for key in 0..key_count {
            starts[key + 1] += starts[key];
        }
        let mut items: Vec<_> = pairs.iter().map(|&(_, item)| item).collect();
        for &(key, item) in pairs.iter().rev() {
            starts[key.index()] -= 1;
            items[starts[key.index()] as usize] = item;
        }
        Self {
            starts,
            items,
            key: PhantomData,
        }
    }
}

impl<K: EntityRef, V: Copy> FromIterator<(K, V)> for Multimap<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        Self::new(&pairs.into_iter().collect::<Vec<_>>())
    }
}

impl<K: EntityRef, V> Index<K> for Multimap<K, V> {
    type Output = [V];

    fn index(&self, key: K) -> &[V] {
        match self.starts.get(key.index()..key.index() + 2) {
            Some(&[start, end]) => &self.items[start as usize..end as usize],
            _ => &[],
        }
    }
}

impl<K, V> Multimap<K, V> {
    pub const EMPTY: Self = Self {
        starts: Vec::new(),
        items: Vec::new(),
        key: PhantomData,
    };
}
