//! Alias analysis: do two locations overlap?
//!
//! The methods are tried in order of cost:
//!
//! | Method | Tells apart |
//! |---|---|
//! | Objects and regions | A slot and a parameter's memory; `noalias` pointers; two alias regions |
//! | Constant offsets | `p` and `p + 8` |
//! | Linear distance | `a[i]` and `a[i + 1]`; `a[2i]` and `a[2j + 1]` |
//! | Ranges | `a[i & 7]` and `a[8]` |
//!
//! None of them learns from branches, so the answers hold on mispredicted paths too.

use cranelift_codegen::ir::Value;

use super::distance::Distance;
use super::{Anchor, Location};
use crate::analysis::Analyses;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overlap {
    No,
    /// They overlap, and the second starts this many bytes after the first.
    At(i64),
    Maybe,
}

/// Whether `a` and `b` are the same SSA value. This is the `are_equal` test for two accesses that
/// see the same instance of each value, as they do if no back edge lies between them.
pub fn is_same_value(a: Value, b: Value) -> bool {
    a == b
}

impl Analyses<'_> {
    /// Compares two locations whose addresses are computed from the same instances of their values.
    /// They are if no back edge lies between the two accesses.
    pub fn overlap(&self, a: &Location, b: &Location) -> Overlap {
        self.overlap_given(a, b, is_same_value)
    }

    /// Compares two locations. `are_equal` tells whether a value at the first access is sure to
    /// equal a value at the second.
    pub fn overlap_given(
        &self,
        a: &Location,
        b: &Location,
        are_equal: impl Fn(Value, Value) -> bool,
    ) -> Overlap {
        if are_in_different_objects(a, b) {
            return Overlap::No;
        }
        let (Some(a_size), Some(b_size)) = (a.size, b.size) else {
            return Overlap::Maybe;
        };
        let has_same_anchor = match (a.anchor, b.anchor) {
            (Anchor::Value(x), Anchor::Value(y)) => are_equal(x, y),
            (x, y) => x == y,
        };
        let offset = b.offset - a.offset;
        if has_same_anchor {
            return Overlap::at_distance(offset, a_size, b_size);
        }
        match Distance::between(*self, a.anchor, b.anchor, offset, &are_equal) {
            Some(distance) => distance.overlap(a_size, b_size),
            None => Overlap::Maybe,
        }
    }

    /// Returns how far into `outer` `inner` starts, if it lies wholly within it.
    pub fn offset_within(
        &self,
        outer: &Location,
        inner: &Location,
        are_equal: impl Fn(Value, Value) -> bool,
    ) -> Option<u32> {
        let Overlap::At(start) = self.overlap_given(outer, inner, are_equal) else {
            return None;
        };
        let start = u32::try_from(start).ok()?;
        (start.checked_add(inner.size?)? <= outer.size?).then_some(start)
    }

    /// Returns how many bytes after `a` `b` starts, if that is a constant. As for `overlap`, no
    /// back edge may lie between the two accesses.
    pub fn distance(&self, a: &Location, b: &Location) -> Option<i64> {
        let offset = b.offset - a.offset;
        if a.anchor == b.anchor {
            return Some(offset);
        }
        Distance::between(*self, a.anchor, b.anchor, offset, &is_same_value)?.as_constant()
    }
}

impl Overlap {
    /// The overlap of two ranges of bytes, the second of which starts `distance` after the first.
    pub fn at_distance(distance: i64, first_size: u32, second_size: u32) -> Self {
        if distance >= first_size.into() || distance <= -i64::from(second_size) {
            Self::No
        } else {
            Self::At(distance)
        }
    }
}

fn are_in_different_objects(a: &Location, b: &Location) -> bool {
    let has_other_region = matches!((a.region, b.region), (Some(x), Some(y)) if x != y);
    has_other_region || !a.object.may_be(b.object)
}
