//! Simulated allocations, and the objects that `noalias` arguments point into.
//!
//! An allocation that never escapes may become a slot, which moves all the later ones. So an
//! address shows nothing. An allocation gets a name instead when the outside first finds a pointer
//! to it, and from then on the outside sees its bytes too.
//!
//! Memory is never reused. What is freed is poisoned, so a later read gives a wrong value and a
//! later write is found.

use std::cell::Cell;
use std::hash::Hasher;
use std::ops::Range;

use super::annex::{ARGUMENTS, HEAP, with_annex};
use super::{PRIVATE, decode_word};

const MOST_OBJECTS: usize = 1 << 13;
const UNINITIALISED: u8 = 0xcd;
const POISON: u8 = 0xdd;
/// A pointer into the Nth object to escape shows as this, plus N << 32, plus its offset.
const NAMES: u64 = 0x0a11_0000_0000_0000;

#[derive(Clone, Copy, Default)]
pub struct Object {
    pub start: u64,
    pub size: u64,
    pub is_initialised: bool,
    pub is_constant: bool,
    pub is_freed: bool,
    /// The hash of its allocator's family, if it came from an allocator.
    pub family: Option<u64>,
    /// How many objects escaped before it did.
    pub name: Option<u32>,
}

impl Object {
    pub fn range(&self) -> Range<u64> {
        self.start..self.start + self.size
    }

    pub fn is_argument(&self) -> bool {
        ARGUMENTS.contains(&self.start)
    }
}

/// What becomes of an object when a pointer to it is seen.
#[derive(Clone, Copy, PartialEq)]
pub enum Sight {
    Escapes,
    /// The call that sees it may be removed, or has promised not to keep it.
    Passing,
}

pub struct Heap {
    /// In the order of their addresses.
    objects: Box<[Cell<Object>]>,
    count: Cell<usize>,
    /// Positions in `objects`, in the order of their names.
    escaped: Box<[Cell<usize>]>,
    escaped_count: Cell<usize>,
    top: Cell<u64>,
    layout: Cell<u8>,
}

impl Heap {
    pub(super) fn new() -> Self {
        Self {
            objects: vec![Cell::default(); MOST_OBJECTS].into(),
            count: Cell::new(0),
            escaped: vec![Cell::new(0); MOST_OBJECTS].into(),
            escaped_count: Cell::new(0),
            top: Cell::new(HEAP.start),
            layout: Cell::new(0),
        }
    }

    pub(super) fn clear(&self) {
        self.count.set(0);
        self.escaped_count.set(0);
        self.top.set(HEAP.start);
        self.layout.set(0);
    }

    /// Chooses where allocations lie and what they first hold, which must not matter.
    pub fn set_layout(&self, layout: u8) {
        self.layout.set(layout);
    }

    /// Every later allocation lies above this.
    pub fn top(&self) -> u64 {
        self.top.get()
    }

    pub(super) fn objects(&self) -> impl Iterator<Item = Object> {
        self.objects[..self.count.get()].iter().map(Cell::get)
    }

    /// `object` must lie above all the others.
    pub(super) fn add(&self, object: Object) -> Option<()> {
        self.objects.get(self.count.get())?.set(object);
        self.count.update(|count| count + 1);
        Some(())
    }

    /// Finds room for `object`, and returns its address. `None` if the heap is full.
    pub(super) fn allocate(&self, object: Object, align: u64) -> Option<u64> {
        let gap = 32 + 16 * u64::from(self.layout.get());
        let start = (self.top() + gap).checked_next_multiple_of(align.max(16))?;
        let end = start.checked_add(object.size)?;
        if end > HEAP.end {
            return None;
        }
        self.add(Object { start, ..object })?;
        self.top.set(end);
        let byte = match object.is_initialised {
            true => 0,
            false => self.filler(),
        };
        with_annex(start..end, |bytes| bytes.fill(byte));
        Some(start)
    }

    /// The object that `address` points into, or just past.
    pub fn object_at(&self, address: u64) -> Option<Object> {
        Some(self.objects[self.position_of(address)?].get())
    }

    fn position_of(&self, address: u64) -> Option<usize> {
        if !(ARGUMENTS.start..=HEAP.end).contains(&address) {
            return None;
        }
        let objects = &self.objects[..self.count.get()];
        let after = objects.partition_point(|object| object.get().start <= address);
        let position = after.checked_sub(1)?;
        (address <= objects[position].get().range().end).then_some(position)
    }

    /// Frees the object at `address`, if there is one.
    pub(super) fn free(&self, address: u64) {
        if let Some(position) = self.position_of(address) {
            let mut object = self.objects[position].get();
            object.is_freed = true;
            self.objects[position].set(object);
            with_annex(object.range(), |bytes| bytes.fill(POISON));
        }
    }

    /// What the outside makes of `word`, which may be a pointer.
    pub(super) fn show(&self, word: u64, sight: Sight) -> u64 {
        let Some(position) = self.position_of(word) else {
            return word;
        };
        let mut object = self.objects[position].get();
        if object.name.is_none() && sight == Sight::Escapes {
            let name = self.escaped_count.get();
            object.name = Some(name as u32);
            self.objects[position].set(object);
            self.escaped[name].set(position);
            self.escaped_count.set(name + 1);
        }
        match object.name {
            _ if object.is_argument() => word,
            Some(name) => NAMES + (u64::from(name) << 32) + (word - object.start),
            None => PRIVATE,
        }
    }

    pub(super) fn hash_bytes(&self, bytes: &[u8], sight: Sight, hasher: &mut impl Hasher) {
        for &word in bytes.as_chunks().0 {
            hasher.write_u64(self.show(decode_word(word), sight));
        }
    }

    /// Like `hash_bytes`, but padding looks the same under every layout. Otherwise an object with
    /// padding would make the whole call seem to depend on uninitialised memory.
    fn hash_object(&self, bytes: &[u8], sight: Sight, hasher: &mut impl Hasher) {
        let filler = self.filler();
        for chunk in bytes.chunks(8) {
            let mut word = [filler; 8];
            word[..chunk.len()].copy_from_slice(chunk);
            if self.position_of(decode_word(word)).is_none() {
                // One such byte alone is more likely to have been stored.
                let runs = word.chunk_by_mut(|a, b| a == b);
                for padding in runs.filter(|run| run.len() > 1 && run[0] == filler) {
                    padding.fill(UNINITIALISED);
                }
            }
            self.hash_bytes(&word, sight, hasher);
        }
    }

    /// What an uninitialised byte holds.
    fn filler(&self) -> u8 {
        UNINITIALISED ^ self.layout.get()
    }

    /// Hashes the objects that have escaped, which may let more escape.
    pub(super) fn hash_escaped(&self, sight: Sight, hasher: &mut impl Hasher) {
        let mut name = 0;
        while let Some(object) = self.escaped_object(name) {
            hasher.write_u8(object.is_freed.into());
            if !object.is_freed {
                with_annex(object.range(), |bytes| {
                    self.hash_object(bytes, sight, hasher)
                });
            }
            name += 1;
        }
    }

    pub(super) fn escaped_count(&self) -> usize {
        self.escaped_count.get()
    }

    pub(super) fn escaped_object(&self, name: usize) -> Option<Object> {
        let position = self.escaped[..self.escaped_count()].get(name)?;
        Some(self.objects[position.get()].get())
    }

    pub(super) fn is_poison_intact(&self) -> bool {
        let is_poison = |bytes: &mut [u8]| bytes.iter().all(|&byte| byte == POISON);
        let mut freed = self.objects().filter(|object| object.is_freed);
        freed.all(|object| with_annex(object.range(), is_poison))
    }
}
