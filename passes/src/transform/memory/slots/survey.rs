//! Finds the slots that can be promoted, and the shapes in which they are read and written.

use std::collections::BTreeMap;
use std::ops::Range;

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Endianness, Function, Inst, StackSlot, Type};

use crate::analysis::cost::Work;
use crate::analysis::memory::{Base, Pointers};
use crate::clif::access::{Access, BulkWrite, Source};
use crate::clif::target::Target;
use crate::clif::{self, constant};
use crate::transform::Editor;

/// Longer copies and fills are quicker in memory than in registers.
const LONGEST_BULK_WRITE: u32 = 128;

/// The loads and stores of one range of a slot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Shape {
    /// `None` if they disagree.
    pub ty: Option<Type>,
    pub is_loaded: bool,
    pub is_stored: bool,
}

pub struct Bulk {
    pub inst: Inst,
    pub write: BulkWrite,
    pub length: u32,
    /// The slot and offset of the destination, and of the source.
    pub places: [Option<(StackSlot, u32)>; 2],
}

/// A read or a write of some bytes of a slot.
pub struct Touch {
    pub inst: Inst,
    pub slot: StackSlot,
    pub range: Range<u32>,
    pub is_write: bool,
}

#[derive(Clone, Default)]
pub struct Uses {
    first: Option<Inst>,
    obstacle: Option<(Inst, &'static str)>,
    /// By start and end.
    pub shapes: BTreeMap<(u32, u32), Shape>,
    pub bulk_ranges: Vec<Range<u32>>,
    /// Indices in `Survey::bulk_writes`.
    copies: Vec<usize>,
    byte_order: Option<Option<Endianness>>,
    /// An access whose bytes cannot be told apart, because their order is not the target's.
    indivisible: Option<Inst>,
}

#[derive(Default)]
pub struct Survey {
    pub slots: SecondaryMap<StackSlot, Uses>,
    /// In the order of the layout.
    pub touches: Vec<Touch>,
    bulk_writes: Vec<Bulk>,
    pub has_escapes: bool,
}

impl Survey {
    pub fn new(editor: &mut Editor, pointers: &Pointers) -> Self {
        let (mut this, func) = (Self::default(), editor.func());
        for inst in clif::insts(func) {
            if let Some(access) = editor.scope.access(func, inst) {
                this.visit_access(func, editor.target, pointers, inst, access);
            } else if let Some(slot) = func.dfg.insts[inst].stack_slot() {
                if pointers.usage(Base::Slot(slot)).escapes {
                    this.has_escapes = true;
                    this.refuse(slot, inst, "its address escapes");
                }
            } else if let Some(write) = BulkWrite::of(func, inst) {
                this.visit_bulk_write(func, editor.target, pointers, inst, write);
            } else if func.dfg.insts[inst].opcode().is_call() {
                for slot in func
                    .dfg
                    .inst_args(inst)
                    .iter()
                    .filter_map(|&arg| pointers.private_slot(arg))
                {
                    this.refuse(slot, inst, "its address is passed to a call");
                }
            }
        }
        for (slot, uses) in this.slots.iter_mut() {
            if let Some(inst) = uses.indivisible.filter(|_| !uses.are_all_alike()) {
                uses.obstacle.get_or_insert((
                    inst,
                    "it is reinterpreted in a byte order that is not the target's",
                ));
            }
            if let Some((inst, reason)) = uses.obstacle {
                editor.miss(inst, |_| format!("{slot} stays in memory: {reason}"));
            }
        }
        this.share_shapes(&editor.scope.work);
        this
    }

    /// Each with an instruction that uses it.
    pub fn candidates(&self) -> impl Iterator<Item = (StackSlot, Inst)> {
        self.slots.iter().filter_map(|(slot, uses)| {
            Some((slot, uses.first.filter(|_| uses.obstacle.is_none())?))
        })
    }

    pub fn take_bulk_writes(&mut self) -> Vec<Bulk> {
        std::mem::take(&mut self.bulk_writes)
    }

    fn refuse(&mut self, slot: StackSlot, inst: Inst, reason: &'static str) {
        self.slots[slot].obstacle.get_or_insert((inst, reason));
    }

    fn visit_access(
        &mut self,
        func: &Function,
        target: Target,
        pointers: &Pointers,
        inst: Inst,
        access: Access,
    ) {
        let Some(slot) = pointers.private_slot(access.address) else {
            return;
        };
        let Some((_, start)) = pointers.place_in_slot(func, &access) else {
            return self.refuse(slot, inst, "an access is not at a constant place within it");
        };
        let order = access.flags.explicit_endianness().or(target.byte_order);
        if !constant::has_zero(access.ty)
            || *self.slots[slot].byte_order.get_or_insert(order) != order
        {
            return self.refuse(slot, inst, "an access has an unusual type or byte order");
        }
        let uses = &mut self.slots[slot];
        uses.first.get_or_insert(inst);
        if order.is_none()
            || order != target.byte_order
            || (access.ty.is_vector() && order == Some(Endianness::Big))
        {
            uses.indivisible = Some(inst);
        }
        let is_stored = access.stored.is_some();
        self.touches.push(Touch {
            inst,
            slot,
            range: start..start + access.ty.bytes(),
            is_write: is_stored,
        });
        uses.add(
            (start, start + access.ty.bytes()),
            Shape {
                ty: Some(access.ty),
                is_loaded: !is_stored,
                is_stored,
            },
        );
    }

    fn visit_bulk_write(
        &mut self,
        func: &Function,
        target: Target,
        pointers: &Pointers,
        inst: Inst,
        write: BulkWrite,
    ) {
        let from = if let Source::Memory(from) = write.source {
            Some(from)
        } else {
            None
        };
        let length = write
            .constant_length(func)
            .filter(|&length| length <= LONGEST_BULK_WRITE);
        let may_expand = from.is_none() || target.widest_unaligned_access >= 8;
        let index = self.bulk_writes.len();
        let places = [Some(write.to), from].map(|address| {
            let slot = pointers.private_slot(address?)?;
            let Some(length) = length.filter(|_| may_expand && target.byte_order.is_some()) else {
                self.refuse(
                    slot,
                    inst,
                    "a copy or fill of it is better left to the library",
                );
                return None;
            };
            let Some((_, start)) = pointers.range_in_slot(func, address?, 0, length) else {
                self.refuse(
                    slot,
                    inst,
                    "a copy or fill is not at a constant place within it",
                );
                return None;
            };
            let uses = &mut self.slots[slot];
            uses.first.get_or_insert(inst);
            uses.bulk_ranges.push(start..start + length);
            uses.copies.push(index);
            Some((slot, start))
        });
        if let Some(length) = length.filter(|_| places != [None, None]) {
            // A copy within one slot reads before it writes.
            for (place, is_write) in [(places[1], false), (places[0], true)] {
                let touch = |(slot, start)| Touch {
                    inst,
                    slot,
                    range: start..start + length,
                    is_write,
                };
                self.touches.extend(place.map(touch));
            }
            self.bulk_writes.push(Bulk {
                inst,
                write,
                length,
                places,
            });
        }
    }

    /// Passes shapes along copies, so that a slot that is only copied is cut as its sources and its
    /// destinations are, and values pass through it whole.
    fn share_shapes(&mut self, work: &Work) {
        let is_copied = |(_, uses): &(_, &Uses)| !uses.copies.is_empty();
        let shapes = self
            .slots
            .iter()
            .filter(is_copied)
            .flat_map(|(slot, uses)| uses.shapes.keys().map(move |&key| (slot, key)));
        let mut pending: Vec<_> = shapes.collect();
        // Shapes only improve the cut, so most of the work is kept for choosing slots.
        let reserve = work.left() - work.left() / 4;
        while let Some((slot, (start, end))) = pending.pop() {
            let shape = self.slots[slot].shapes[&(start, end)];
            work.charge(self.slots[slot].copies.len());
            if work.left() <= reserve {
                return;
            }
            for index in 0..self.slots[slot].copies.len() {
                let Bulk {
                    length,
                    places: [Some(to), Some(from)],
                    ..
                } = self.bulk_writes[self.slots[slot].copies[index]]
                else {
                    continue;
                };
                for ((this, here), (other, there)) in [(to, from), (from, to)] {
                    if this == slot
                        && here <= start
                        && end <= here + length
                        && self.slots[other].obstacle.is_none()
                    {
                        let key = (start - here + there, end - here + there);
                        // A vector's bytes may not be divisible where it is going.
                        let shape = Shape {
                            ty: shape.ty.filter(|_| self.slots[slot].indivisible.is_none()),
                            ..shape
                        };
                        pending.extend(self.slots[other].add(key, shape).then_some((other, key)));
                    }
                }
            }
        }
    }
}

impl Uses {
    /// Returns whether that told anything new.
    fn add(&mut self, key: (u32, u32), shape: Shape) -> bool {
        let merged = self.shapes.get(&key).map_or(shape, |old| Shape {
            ty: old.ty.filter(|_| old.ty == shape.ty),
            is_loaded: old.is_loaded | shape.is_loaded,
            is_stored: old.is_stored | shape.is_stored,
        });
        self.shapes.insert(key, merged) != Some(merged)
    }

    /// Whether any two accesses that overlap have the same place and type.
    fn are_all_alike(&self) -> bool {
        let are_apart = self
            .shapes
            .keys()
            .zip(self.shapes.keys().skip(1))
            .all(|(this, next)| this.1 <= next.0);
        are_apart
            && self.bulk_ranges.is_empty()
            && self.shapes.values().all(|shape| shape.ty.is_some())
    }
}
