//! Bounds what a module remembers of its earlier definitions. What has been unused for longest goes
//! first.

use std::collections::BTreeMap;

use cranelift_module::{DataId, FuncId};
use rustc_hash::FxHashMap;

/// Something that later functions may gain from.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Item {
    /// A function's summary, and its body if that may be inlined.
    Function(FuncId),
    /// The bytes of a constant data object.
    Data(DataId),
}

pub struct Retention {
    /// The most bytes to keep.
    pub limit: usize,
    bytes: usize,
    /// Counts the uses of all items.
    clock: u64,
    entries: FxHashMap<Item, Entry>,
    by_last_use: BTreeMap<u64, Item>,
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

    pub fn insert(&mut self, item: Item, bytes: usize) {
        self.remove(item);
        self.clock += 1;
        self.bytes += bytes;
        let last_use = self.clock;
        self.entries.insert(item, Entry { bytes, last_use });
        self.by_last_use.insert(last_use, item);
    }

    /// Notes a use of `item`, if it is kept.
    pub fn touch(&mut self, item: Item) {
        if let Some(entry) = self.entries.get(&item) {
            self.insert(item, entry.bytes);
        }
    }

    pub fn remove(&mut self, item: Item) {
        if let Some(entry) = self.entries.remove(&item) {
            self.bytes -= entry.bytes;
            self.by_last_use.remove(&entry.last_use);
        }
    }

    /// Returns the next item to drop, while more than the limit is kept.
    pub fn excess(&self) -> Option<Item> {
        let (_, &oldest) = self.by_last_use.first_key_value()?;
        (self.bytes > self.limit).then_some(oldest)
    }

    pub fn items(&self) -> impl Iterator<Item = Item> {
        self.by_last_use.values().copied()
    }
}
