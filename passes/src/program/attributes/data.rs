//! Memory that never changes.

use std::collections::BTreeMap;

use super::Symbol;

/// The contents of a data object, or of a range of the host's memory, that is never written.
#[derive(Clone, Debug, Default)]
pub struct DataAttributes {
    pub(crate) bytes: Vec<u8>,
    /// The size, if it is more than that of `bytes`.
    size: u64,
    /// The pointer at each offset, as a symbol and an addend.
    pub(crate) pointers: BTreeMap<u64, (Symbol, i64)>,
}

/// What a load finds in constant memory.
pub enum Contents<'a> {
    /// The bytes in the order of their addresses, and then zeros.
    Bytes([u8; 16]),
    Pointer(&'a Symbol, i64),
}

impl DataAttributes {
    /// It starts with these bytes.
    pub fn bytes(&mut self, bytes: impl Into<Vec<u8>>) -> &mut Self {
        self.bytes = bytes.into();
        self
    }

    /// It goes on with zeros, up to this size.
    pub fn size(&mut self, size: u64) -> &mut Self {
        self.size = size;
        self
    }

    /// It holds the address of `target`, plus `addend`, at `offset`. That overrides the bytes
    /// there.
    pub fn pointer(&mut self, offset: u64, target: impl Into<Symbol>, addend: i64) -> &mut Self {
        self.pointers.insert(offset, (target.into(), addend));
        self
    }
}

impl DataAttributes {
    /// The size of the part whose bytes are given. Pointers may lie beyond it.
    pub(crate) fn known_size(&self) -> u64 {
        self.size.max(self.bytes.len() as u64)
    }

    /// Returns the `size` bytes at `offset`, if they are one whole pointer or no part of any.
    pub(crate) fn read(&self, offset: u64, size: u32, pointer_size: u32) -> Option<Contents<'_>> {
        let end = offset.checked_add(size.into())?;
        let first_overlapping = offset.saturating_sub(u64::from(pointer_size) - 1);
        if let Some((&start, (target, addend))) = self.pointers.range(first_overlapping..end).next()
        {
            let is_whole = start == offset && size == pointer_size;
            return is_whole.then_some(Contents::Pointer(target, *addend));
        }
        if end > self.known_size() {
            return None;
        }

        let mut bytes = [0; 16];
        let start = usize::try_from(offset).ok()?;
        let given = self.bytes.get(start..).unwrap_or_default();
        for (byte, &given) in bytes.get_mut(..size as usize)?.iter_mut().zip(given) {
            *byte = given;
        }
        Some(Contents::Bytes(bytes))
    }
}
