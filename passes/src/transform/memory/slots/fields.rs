//! Decides where to cut a slot.
//!
//! A slot is cut wherever an access starts or ends, so that a tag and its payload become separate
//! values. The exception is a range that is both loaded and stored whole: cutting that would make
//! every join carry it in parts.

use std::ops::Range;

use cranelift_codegen::entity::{PrimaryMap, SecondaryMap};
use cranelift_codegen::ir::{StackSlot, Type};

use super::survey::{Survey, Uses};
use crate::analysis::sparse::Variable;

#[derive(Clone)]
pub struct Field {
    pub range: Range<u32>,
    pub variable: Variable,
}

#[derive(Default)]
pub struct Fields {
    /// In order, and covering every access. Slots that stay in memory have none.
    slots: SecondaryMap<StackSlot, Vec<Field>>,
    /// A field whose size is no power of two is held in a wider integer.
    pub types: PrimaryMap<Variable, Type>,
}

impl Fields {
    /// Cuts `slot` into fields, unless that would bring their number above `most`.
    pub fn add(&mut self, slot: StackSlot, survey: &Survey, most: usize) {
        let uses = &survey.slots[slot];
        let ranges = cut(uses);
        if self.types.len() + ranges.len() <= most {
            let field = |range: Range<u32>| {
                let agreed = uses
                    .shapes
                    .get(&(range.start, range.end))
                    .and_then(|shape| shape.ty);
                Field {
                    variable: self
                        .types
                        .push(agreed.unwrap_or(integer(range.len() as u32))),
                    range,
                }
            };
            self.slots[slot] = ranges.into_iter().map(field).collect();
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
        let fields = &fields[fields.partition_point(|field| field.range.end <= range.start)..];
        &fields[..fields.partition_point(|field| field.range.start < range.end)]
    }

    /// The offsets and types of accesses that cover `range`: one for each field, except that a
    /// field of an odd size, which is usually padding, goes with those before it.
    pub fn windows(&self, slot: StackSlot, range: Range<u32>) -> Vec<(u32, Type)> {
        let (mut windows, mut start) = (Vec::new(), range.start);
        while start < range.end {
            let word = self.overlapping(slot, &(start..range.end.min(start.saturating_add(8))));
            let size_up_to = |field: &Field| field.range.end.min(range.end) - start;
            let is_odd = |field: &&Field| !field.range.len().is_power_of_two();
            let padded = word
                .iter()
                .filter(is_odd)
                .map(size_up_to)
                .find(|size| matches!(size, 2 | 4 | 8));
            let size = padded.unwrap_or(1 << size_up_to(&word[0]).ilog2());
            let is_exact = word[0].range == (start..start + size);
            windows.push((
                start - range.start,
                if is_exact {
                    self.types[word[0].variable]
                } else {
                    integer(size)
                },
            ));
            start += size;
        }
        windows
    }
}

fn integer(bytes: u32) -> Type {
    Type::int_with_byte_size(bytes.next_power_of_two() as u16)
        .expect("no field is wider than an access")
}

fn cut(uses: &Uses) -> Vec<Range<u32>> {
    let mut wholes: Vec<Range<u32>> = Vec::new();
    for (&(start, end), _) in uses
        .shapes
        .iter()
        .filter(|(_, shape)| shape.is_loaded && shape.is_stored)
    {
        wholes.pop_if(|narrower| narrower.start == start);
        if wholes.last().is_none_or(|last| last.end <= start) {
            wholes.push(start..end);
        }
    }
    let is_inside_whole = |point| {
        wholes
            .get(wholes.partition_point(|whole| whole.end <= point))
            .is_some_and(|whole| whole.start < point)
    };

    // Each bound comes with the change that it makes to the number of accesses that cover a byte.
    let ranges = uses.shapes.keys().copied().chain(
        uses.bulk_ranges
            .iter()
            .map(|range| (range.start, range.end)),
    );
    let mut bounds: Vec<_> = ranges
        .flat_map(|(start, end)| [(start, 1), (end, -1)])
        .collect();
    bounds.sort_unstable();
    let (mut fields, mut start, mut covering) = (Vec::new(), 0, 0);
    for (point, change) in bounds {
        if !is_inside_whole(point) {
            while covering > 0 && start < point {
                let is_one_value = point - start <= 8 || uses.shapes.contains_key(&(start, point));
                let end = if is_one_value {
                    point
                } else {
                    (start / 8 + 1) * 8
                };
                fields.push(start..end);
                start = end;
            }
            start = point;
        }
        covering += change;
    }
    fields
}
