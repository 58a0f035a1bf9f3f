//! A union-find forest whose user chooses the representatives.

use cranelift_codegen::entity::packed_option::{PackedOption, ReservedValue};
use cranelift_codegen::entity::{EntityRef, SecondaryMap};

/// Each key stands for itself until it is linked.
pub struct Links<K: EntityRef + ReservedValue>(SecondaryMap<K, PackedOption<K>>);

impl<K: EntityRef + ReservedValue> Links<K> {
    pub fn new() -> Self {
        Self(SecondaryMap::new())
    }

    /// Makes `to` stand for `from`, which stood for itself.
    pub fn link(&mut self, from: K, to: K) {
        self.0[from] = to.into();
    }

    pub fn is_linked(&self, key: K) -> bool {
        self.0[key].is_some()
    }

    /// Returns the key that stands for `key`. Halves the path on the way.
    pub fn find(&mut self, mut key: K) -> K {
        while let Some(parent) = self.0[key].expand() {
            let grandparent = self.0[parent].expand().unwrap_or(parent);
            self.0[key] = grandparent.into();
            key = grandparent;
        }
        key
    }
}
