//! Simulated reference counts. They lie outside the program's memory, so a trap does not show them.

use std::cell::Cell;

use super::hash;

const MOST_CHANGED: usize = 1 << 10;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Counter {
    pub object: u64,
    /// The hash of its family's name.
    pub family: u64,
}

/// The counts that are not what they were at first, and by how much.
pub struct Counts {
    changes: Box<[Cell<(Counter, i64)>]>,
    length: Cell<usize>,
}

impl Counts {
    pub fn new() -> Self {
        Self {
            changes: vec![Cell::default(); MOST_CHANGED].into(),
            length: Cell::new(0),
        }
    }

    pub fn clear(&self) {
        self.length.set(0);
    }

    fn changes(&self) -> &[Cell<(Counter, i64)>] {
        &self.changes[..self.length.get()]
    }

    fn entry(&self, counter: Counter) -> Option<&Cell<(Counter, i64)>> {
        self.changes().iter().find(|entry| entry.get().0 == counter)
    }

    pub fn change(&self, counter: Counter) -> i64 {
        self.entry(counter).map_or(0, |entry| entry.get().1)
    }

    /// `None` if too many counts have changed.
    pub fn add(&self, counter: Counter, amount: i64) -> Option<()> {
        let length = self.length.get();
        match self.entry(counter) {
            Some(entry) if entry.get().1 + amount == 0 => {
                entry.set(self.changes[length - 1].get());
                self.length.set(length - 1);
            }
            Some(entry) => entry.set((counter, entry.get().1 + amount)),
            None => {
                self.changes.get(length)?.set((counter, amount));
                self.length.set(length + 1);
            }
        }
        Some(())
    }

    /// A hash that does not depend on the order of the changes, and is 0 if there are none. `show`
    /// gives what stands for an object's address.
    pub fn digest(&self, show: impl Fn(u64) -> u64) -> u64 {
        let mut sum = 0u64;
        for (counter, change) in self.changes().iter().map(Cell::get) {
            let weight = hash((show(counter.object), counter.family)) | 1;
            sum = sum.wrapping_add(weight.wrapping_mul(change as u64));
        }
        sum
    }
}
