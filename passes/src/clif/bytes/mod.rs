//! Values as strings of bytes: taking them apart, and putting them together as other types.
//!
//! Bytes are counted from the least significant, and a vector's from its first lane. A [`Piece`]
//! names some bytes of a value without emitting code. `trace` finds where they came from, and
//! `build` emits the code that joins pieces into a value.

mod build;
mod trace;

use cranelift_codegen::ir::Value;
use smallvec::SmallVec;

use super::constant::mask;

pub use build::{assemble, cast, repeat, resize};
pub use trace::{original_bytes, original_lanes};

pub type Pieces = SmallVec<[Piece; 4]>;

/// `size` consecutive bytes of a value or a constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    source: Source,
    size: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Source {
    Bits(u128),
    Value { value: Value, offset: u32 },
}

impl Piece {
    pub fn of(value: Value, offset: u32, size: u32) -> Self {
        Self {
            source: Source::Value { value, offset },
            size,
        }
    }

    fn constant(bits: u128, size: u32) -> Self {
        Self {
            source: Source::Bits(bits & mask(8 * size)),
            size,
        }
    }

    /// Returns the `size` bytes that begin `start` bytes into this piece.
    fn part(self, start: u32, size: u32) -> Self {
        match self.source {
            Source::Bits(bits) => Self::constant(bits >> (8 * start), size),
            Source::Value { value, offset } => Self::of(value, offset + start, size),
        }
    }

    /// Returns the value that the bytes are taken from, unless they are constant.
    fn value(self) -> Option<Value> {
        match self.source {
            Source::Bits(_) => None,
            Source::Value { value, .. } => Some(value),
        }
    }

    /// Whether `next` starts in the same value just where this piece ends.
    fn is_continued_by(self, next: Self) -> bool {
        self.value().is_some() && next == self.part(self.size, next.size)
    }
}

/// Returns the `size` bytes of `pieces` from `start`, or as many as there are.
pub fn slice(pieces: &[Piece], start: u32, size: u32) -> Pieces {
    let mut parts = Pieces::new();
    let mut position = 0;
    for piece in pieces {
        let from = position.max(start);
        let to = (position + piece.size).min(start + size);
        if from < to {
            parts.push(piece.part(from - position, to - from));
        }
        position += piece.size;
    }
    parts
}
