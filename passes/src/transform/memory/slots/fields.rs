//! Decides where to cut a slot.
//!
//! A slot is cut wherever an access starts or ends, so that a tag and its payload become separate
//! values. The exception is a range that is both loaded and stored whole: cutting that would make
//! every join carry it in parts.
//!
//! ```text
//!     store 0..8, load 0..1, load 4..8        fields 0..1, 1..4, 4..8
//!     store 0..8, load 0..1, load 0..8        one field, 0..8
//! ```

use std::ops::Range;

use cranelift_codegen::entity::{PrimaryMap, SecondaryMap};
use cranelift_codegen::ir::{Function, StackSlot, Type};

use super::survey::Uses;
use crate::analysis::sparse::Variable;
use crate::tables;

/// The most bytes in a field or a window, unless some access has just that range.
const WORD_SIZE: u32 = 8;

#[derive(Clone)]
pub struct Field {
    pub range: Range<u32>,
    pub variable: Variable,
}

pub struct Fields {
    /// Each slot's fields, which are in order and cover every access. A slot that stays in memory
    /// has none.
    slots: SecondaryMap<StackSlot, Vec<Field>>,
    /// A field whose size is no power of two is held in a wider integer.
    pub types: PrimaryMap<Variable, Type>,
}

impl Fields {
    pub fn new(func: &Function) -> Self {
        Self {
            slots: tables::filled(func.sized_stack_slots.len()),
            types: PrimaryMap::new(),
        }
    }

    /// Cuts `slot` into fields, unless that would bring the total above `max_fields`.
    pub fn add(&mut self, slot: StackSlot, uses: &Uses, max_fields: usize) {
        let ranges = cut(uses);
        if self.types.len() + ranges.len() > max_fields {
            return;
        }
        for range in ranges {
            // A field has the type of its accesses, if they agree on one.
            let shape = uses.shapes.get(&(range.start, range.end));
            let ty = match shape.and_then(|shape| shape.ty) {
                Some(ty) => ty,
                None => integer_holding(range.end - range.start),
            };
            let variable = self.types.push(ty);
            self.slots[slot].push(Field { range, variable });
        }
    }

    pub fn remove(&mut self, slot: StackSlot) {
        self.slots[slot].clear();
    }

    pub fn has(&self, slot: StackSlot) -> bool {
        !self.slots[slot].is_empty()
    }

    pub fn of(&self, slot: StackSlot) -> &[Field] {
        &self.slots[slot]
    }

    pub fn overlapping(&self, slot: StackSlot, range: &Range<u32>) -> &[Field] {
        let fields = &self.slots[slot];
        let first = fields.partition_point(|field| field.range.end <= range.start);
        let rest = &fields[first..];
        &rest[..rest.partition_point(|field| field.range.start < range.end)]
    }

    /// Returns the types of accesses that cover `range`, with their offsets from its start.
    pub fn windows(&self, slot: StackSlot, range: Range<u32>) -> Vec<(u32, Type)> {
        let mut windows = Vec::new();
        let mut start = range.start;
        while start < range.end {
            let (size, ty) = self.first_window(slot, start..range.end);
            windows.push((start - range.start, ty));
            start += size;
        }
        windows
    }

    /// Returns the size and type of the first access of `range`. That usually covers one field.
    fn first_window(&self, slot: StackSlot, range: Range<u32>) -> (u32, Type) {
        let word_end = range.end.min(range.start.saturating_add(WORD_SIZE));
        let fields = self.overlapping(slot, &(range.start..word_end));
        let size_up_to = |field: &Field| field.range.end.min(range.end) - range.start;

        // A field of an odd size is usually padding, and goes with those before it.
        let padded_size = fields
            .iter()
            .filter(|field| !field.range.len().is_power_of_two())
            .map(size_up_to)
            .find(|size| matches!(size, 2 | 4 | 8));
        let first = &fields[0];
        let size = padded_size.unwrap_or(1 << size_up_to(first).ilog2());

        if first.range == (range.start..range.start + size) {
            (size, self.types[first.variable])
        } else {
            (size, integer_holding(size))
        }
    }
}

fn integer_holding(bytes: u32) -> Type {
    Type::int_with_byte_size(bytes.next_power_of_two() as u16)
        .expect("no field is wider than an access")
}

/// Returns the ranges of a slot's fields, in order. Bytes that nothing accesses get no field.
fn cut(uses: &Uses) -> Vec<Range<u32>> {
    let wholes = ranges_kept_whole(uses);
    let mut fields = Vec::new();
    let mut last_cut = 0;
    // The number of accesses that cover the bytes just before `point`.
    let mut depth = 0;
    for (point, change) in sorted_bounds(uses) {
        if !is_strictly_inside(&wholes, point) {
            if depth > 0 {
                push_fields(&mut fields, uses, last_cut..point);
            }
            last_cut = point;
        }
        depth += change;
    }
    fields
}

/// Returns disjoint ranges that are both loaded and stored, in order. Where two overlap, the one
/// that starts first wins, and then the wider.
fn ranges_kept_whole(uses: &Uses) -> Vec<Range<u32>> {
    let mut wholes: Vec<Range<u32>> = Vec::new();
    for (&(start, end), shape) in &uses.shapes {
        if shape.is_loaded && shape.is_stored {
            wholes.pop_if(|narrower| narrower.start == start);
            if wholes.last().is_none_or(|last| last.end <= start) {
                wholes.push(start..end);
            }
        }
    }
    wholes
}

fn is_strictly_inside(ranges: &[Range<u32>], point: u32) -> bool {
    let next = ranges.partition_point(|range| range.end <= point);
    next < ranges.len() && ranges[next].start < point
}

/// Returns the start of each access with 1, and its end with -1.
fn sorted_bounds(uses: &Uses) -> Vec<(u32, i32)> {
    let mut bounds = Vec::with_capacity(2 * (uses.shapes.len() + uses.bulk_ranges.len()));
    for &(start, end) in uses.shapes.keys() {
        bounds.extend([(start, 1), (end, -1)]);
    }
    for range in &uses.bulk_ranges {
        bounds.extend([(range.start, 1), (range.end, -1)]);
    }
    bounds.sort_unstable();
    bounds
}

/// Covers `range` with one field, or with aligned words if it is too long for one value.
fn push_fields(fields: &mut Vec<Range<u32>>, uses: &Uses, range: Range<u32>) {
    let Range { mut start, end } = range;
    while start < end {
        let is_one_value = end - start <= WORD_SIZE || uses.shapes.contains_key(&(start, end));
        let next = if is_one_value {
            end
        } else {
            (start + 1).next_multiple_of(WORD_SIZE)
        };
        fields.push(start..next);
        start = next;
    }
}
