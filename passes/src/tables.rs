//! Tables with an entry for every value, instruction or block of a function.
//!
//! Cranelift's own grow on demand, which costs a call for each new key. These start at their full
//! size.

use cranelift_codegen::entity::{EntityRef, SecondaryMap};

/// A map that has a default entry for each of `count` keys. It still grows for later keys.
pub fn filled<K: EntityRef, V: Clone + Default>(count: usize) -> SecondaryMap<K, V> {
    let mut map = SecondaryMap::with_capacity(count);
    map.resize(count);
    map
}

/// A set with one byte for each key, which is several times as quick to fill as an `EntitySet`.
#[derive(Clone, PartialEq)]
pub struct DenseSet<K: EntityRef>(SecondaryMap<K, bool>);

impl<K: EntityRef> DenseSet<K> {
    pub fn new(key_count: usize) -> Self {
        Self(filled(key_count))
    }

    /// Returns whether `key` is new.
    pub fn insert(&mut self, key: K) -> bool {
        !std::mem::replace(&mut self.0[key], true)
    }

    pub fn contains(&self, key: K) -> bool {
        self.0[key]
    }
}

impl<K: EntityRef> Extend<K> for DenseSet<K> {
    fn extend<I: IntoIterator<Item = K>>(&mut self, keys: I) {
        for key in keys {
            self.0[key] = true;
        }
    }
}
