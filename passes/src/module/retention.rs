//! Bounds what a module remembers of its earlier definitions. What has been unused for longest goes
//! first.

use std::collections::BTreeMap;

use cranelift_module::FuncOrDataId;
use rustc_hash::FxHashMap;

/// What is kept of a function is its summary, and its body if that may be inlined. What is kept of
/// a constant data object is its bytes.
pub struct Retention {
    /// The most bytes to keep.
    pub limit: usize,
    bytes: usize,
    /// Counts the uses of all items.
    clock: u64,
    entries: FxHashMap<FuncOrDataId, Entry>,
    by_last_use: BTreeMap<u64, FuncOrDataId>,
}

struct Entry {
    bytes: usize,
    last_use: u64,
}

impl Retention {
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            bytes: 0,
            clock: 0,
            entries: FxHashMap::default(),
            by_last_use: BTreeMap::new(),
        }
    }

    pub fn insert(&mut self, item: FuncOrDataId, bytes: usize) {
        self.remove(item);
        self.clock += 1;
        self.bytes += bytes;
        let last_use = self.clock;
        self.entries.insert(item, Entry { bytes, last_use });
        self.by_last_use.insert(last_use, item);
    }

    /// Notes a use of `item`, if it is kept.
    pub fn touch(&mut self, item: FuncOrDataId) {
        if let Some(entry) = self.entries.get(&item) {
            self.insert(item, entry.bytes);
        }
    }

    pub fn remove(&mut self, item: FuncOrDataId) {
        if let Some(entry) = self.entries.remove(&item) {
            self.bytes -= entry.bytes;
            self.by_last_use.remove(&entry.last_use);
        }
    }

    /// Returns the next item to drop, while more than the limit is kept.
    pub fn excess(&self) -> Option<FuncOrDataId> {
        let (_, &oldest) = self.by_last_use.first_key_value()?;
        (self.bytes > self.limit).then_some(oldest)
    }

    pub fn items(&self) -> impl Iterator<Item = FuncOrDataId> {
        self.by_last_use.values().copied()
    }
}
