//! Finds the slots that can be promoted, and the shapes in which they are read and written.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Endianness, Function, Inst, StackSlot, Type, Value};

use crate::analysis::advice::Escapes;
use crate::analysis::cost::Work;
use crate::analysis::memory::{Base, Pointers};
use crate::clif::access::{Access, BulkWrite, Source};
use crate::clif::target::Target;
use crate::clif::{self, constant};
use crate::program::Scope;
use crate::tables;
use crate::transform::Editor;

/// Longer copies and fills are quicker in memory than in registers.
const MAX_BULK_LENGTH: u32 = 128;

/// The start and end of some bytes of a slot. Unlike a `Range`, it can be a key.
type Bounds = (u32, u32);

/// The loads and stores of one range of a slot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Shape {
    /// Their type, or `None` if they disagree.
    pub ty: Option<Type>,
    pub is_loaded: bool,
    pub is_stored: bool,
}

#[derive(Clone, Copy)]
pub struct Place {
    pub slot: StackSlot,
    pub offset: u32,
}

/// A short copy or fill, with at least one end at a known place in a private slot.
pub struct Bulk {
    pub inst: Inst,
    pub write: BulkWrite,
    pub length: u32,
    pub to: Option<Place>,
    pub from: Option<Place>,
}

/// A read or a write of some bytes of a slot.
pub struct Touch {
    pub inst: Inst,
    pub slot: StackSlot,
    pub range: Range<u32>,
    pub is_write: bool,
}

/// How one slot is used.
#[derive(Clone, Default)]
pub struct Uses {
    /// Its first access, where remarks about it go.
    first: Option<Inst>,
    /// The first instruction that keeps it in memory, and why.
    obstacle: Option<(Inst, &'static str)>,
    pub shapes: BTreeMap<Bounds, Shape>,
    /// The ranges that are copied or filled.
    pub bulk_ranges: Vec<Range<u32>>,
    /// Its copies and fills, as indices in `Survey::bulk_writes`.
    bulk_indices: Vec<usize>,
    /// The byte order of its accesses, once there has been one. The order itself may be unknown.
    byte_order: Option<Option<Endianness>>,
    /// An access whose bytes cannot be told apart, because their order is not the target's.
    indivisible: Option<Inst>,
}

pub struct Survey {
    pub slots: SecondaryMap<StackSlot, Uses>,
    /// In the order of `Pointers::users`.
    pub touches: Vec<Touch>,
    pub bulk_writes: Vec<Bulk>,
    /// Whether the address of any slot escapes.
    pub has_escapes: bool,
}

impl Survey {
    /// Surveys the function, and leaves a remark for each slot that must stay in memory.
    pub fn new(editor: &mut Editor, pointers: &Pointers) -> Self {
        let func = editor.func();
        let mut survey = Self {
            slots: tables::filled(func.sized_stack_slots.len()),
            touches: Vec::with_capacity(pointers.users().len()),
            bulk_writes: Vec::new(),
            has_escapes: false,
        };
        let mut visitor = Visitor {
            func,
            scope: &editor.scope,
            target: editor.target(),
            pointers,
            survey: &mut survey,
        };
        for &inst in pointers.users() {
            visitor.visit(inst);
        }

        let escapes = Escapes::new(pointers);
        for (slot, uses) in survey.slots.iter_mut() {
            if let Some(inst) = uses.indivisible
                && !uses.are_all_alike()
            {
                let reason = "it is reinterpreted in a byte order that is not the target's";
                uses.refuse(inst, reason);
            }
            if let Some((inst, reason)) = uses.obstacle
                && editor.log.has_remarks()
            {
                let cause = escapes.cause(editor.func(), &editor.scope, Base::Slot(slot));
                editor.miss(inst, |_| format!("{slot} stays in memory: {reason}{cause}"));
            }
        }
        survey.share_shapes(&editor.scope.work);
        survey
    }

    /// Returns the slots that can be promoted, each with its first access.
    pub fn candidates(&self) -> impl Iterator<Item = (StackSlot, Inst)> {
        self.slots
            .iter()
            .filter(|(_, uses)| uses.obstacle.is_none())
            .filter_map(|(slot, uses)| Some((slot, uses.first?)))
    }

    /// Passes shapes along copies, so that a slot that is only copied is cut as its sources and its
    /// destinations are, and values pass through it whole.
    fn share_shapes(&mut self, work: &Work) {
        let mut pending = Vec::new();
        for (slot, uses) in self.slots.iter() {
            if !uses.bulk_indices.is_empty() {
                pending.extend(uses.shapes.keys().map(|&bounds| (slot, bounds)));
            }
        }
        // Shapes only improve the cut, so most of the work is kept for choosing slots.
        let reserve = work.left() - work.left() / 4;
        while let Some((slot, bounds)) = pending.pop() {
            work.record_spent(self.slots[slot].bulk_indices.len());
            if work.left() <= reserve {
                return;
            }
            self.share_shape(slot, bounds, &mut pending);
        }
    }

    /// Adds one shape of `slot` at the other end of each copy that covers it. Those that change are
    /// added to `pending`.
    fn share_shape(
        &mut self,
        slot: StackSlot,
        (start, end): Bounds,
        pending: &mut Vec<(StackSlot, Bounds)>,
    ) {
        let mut shape = self.slots[slot].shapes[&(start, end)];
        // A vector's bytes may not be divisible where it is going.
        if self.slots[slot].indivisible.is_some() {
            shape.ty = None;
        }
        for index in 0..self.slots[slot].bulk_indices.len() {
            let bulk = &self.bulk_writes[self.slots[slot].bulk_indices[index]];
            let (Some(to), Some(from)) = (bulk.to, bulk.from) else {
                continue;
            };
            for (near, far) in [(to, from), (from, to)] {
                let is_covered =
                    near.slot == slot && near.offset <= start && end <= near.offset + bulk.length;
                if !is_covered || self.slots[far.slot].obstacle.is_some() {
                    continue;
                }
                let far_start = start - near.offset + far.offset;
                let bounds = (far_start, far_start + (end - start));
                let is_new = self.slots[far.slot].add_shape(bounds, shape);
                if is_new {
                    pending.push((far.slot, bounds));
                }
            }
        }
    }
}

/// Adds what each instruction does with slots to a survey.
struct Visitor<'a> {
    func: &'a Function,
    scope: &'a Scope<'a>,
    target: Target,
    pointers: &'a Pointers,
    survey: &'a mut Survey,
}

impl Visitor<'_> {
    fn visit(&mut self, inst: Inst) {
        let func = self.func;
        let data = &func.dfg.insts[inst];
        if let Some(access) = self.scope.access(func, inst) {
            self.visit_access(inst, access);
        } else if clif::is_plain_computation(data) {
            // `Pointers` has already followed addresses through these.
        } else if let Some(slot) = data.stack_slot() {
            if self.pointers.usage(Base::Slot(slot)).escapes {
                self.survey.has_escapes = true;
                self.survey.slots[slot].refuse(inst, "its address escapes");
            }
        } else if let Some(write) = BulkWrite::of(func, inst) {
            self.visit_bulk_write(inst, write);
        } else if data.opcode().is_call() {
            for &arg in func.dfg.inst_args(inst) {
                if let Some(slot) = self.pointers.private_slot(arg) {
                    self.survey.slots[slot].refuse(inst, "its address is passed to a call");
                }
            }
        }
    }

    fn visit_access(&mut self, inst: Inst, access: Access) {
        let Some(slot) = self.pointers.private_slot(access.address) else {
            return;
        };
        let uses = &mut self.survey.slots[slot];
        let Some((_, start)) = self.pointers.place_in_slot(self.func, &access) else {
            uses.refuse(inst, "an access is not at a constant place within it");
            return;
        };

        // All the accesses of a slot must have the byte order of the first.
        let native_order = self.target.byte_order;
        let order = access.flags.explicit_endianness().or(native_order);
        let has_common_type = constant::is_common_type(access.ty);
        if has_common_type && uses.byte_order.is_none() {
            uses.byte_order = Some(order);
        }
        if !has_common_type || uses.byte_order != Some(order) {
            uses.refuse(inst, "an access has an unusual type or byte order");
            return;
        }
        let is_big_endian_vector = access.ty.is_vector() && order == Some(Endianness::Big);
        if order.is_none() || order != native_order || is_big_endian_vector {
            uses.indivisible = Some(inst);
        }

        let end = start + access.ty.bytes();
        let is_write = access.stored.is_some();
        let shape = Shape {
            ty: Some(access.ty),
            is_loaded: !is_write,
            is_stored: is_write,
        };
        uses.first.get_or_insert(inst);
        uses.add_shape((start, end), shape);
        self.survey.touches.push(Touch {
            inst,
            slot,
            range: start..end,
            is_write,
        });
    }

    fn visit_bulk_write(&mut self, inst: Inst, write: BulkWrite) {
        let length = self.expandable_length(&write);
        let to = self.visit_bulk_operand(inst, write.to, length);
        let from = match write.source {
            Source::Memory(address) => self.visit_bulk_operand(inst, address, length),
            Source::Byte(_) => None,
        };
        let Some(length) = length else {
            return;
        };
        if to.is_none() && from.is_none() {
            return;
        }

        // A copy within one slot reads before it writes.
        for (place, is_write) in [(from, false), (to, true)] {
            if let Some(Place { slot, offset }) = place {
                self.survey.touches.push(Touch {
                    inst,
                    slot,
                    range: offset..offset + length,
                    is_write,
                });
            }
        }
        self.survey.bulk_writes.push(Bulk {
            inst,
            write,
            length,
            to,
            from,
        });
    }

    /// Returns the length of `write`, if it should become loads and stores.
    fn expandable_length(&self, write: &BulkWrite) -> Option<u32> {
        let length = write.constant_length(self.func)?;
        let is_fill = matches!(write.source, Source::Byte(_));
        let is_expandable = length <= MAX_BULK_LENGTH
            && (is_fill || self.target.widest_unaligned_access >= 8)
            && self.target.byte_order.is_some();
        is_expandable.then_some(length)
    }

    /// Visits the destination or the source of the next entry of `bulk_writes`, and returns its
    /// place. `length` is `None` if the call will stay.
    fn visit_bulk_operand(
        &mut self,
        inst: Inst,
        address: Value,
        length: Option<u32>,
    ) -> Option<Place> {
        let slot = self.pointers.private_slot(address)?;
        let uses = &mut self.survey.slots[slot];
        let Some(length) = length else {
            uses.refuse(inst, "a copy or fill of it is better left to the library");
            return None;
        };
        let Some((_, offset)) = self.pointers.range_in_slot(self.func, address, 0, length) else {
            uses.refuse(inst, "a copy or fill is not at a constant place within it");
            return None;
        };
        uses.first.get_or_insert(inst);
        uses.bulk_ranges.push(offset..offset + length);
        uses.bulk_indices.push(self.survey.bulk_writes.len());
        Some(Place { slot, offset })
    }
}

impl Uses {
    /// Keeps the slot in memory. Only the first reason is remembered.
    fn refuse(&mut self, inst: Inst, reason: &'static str) {
        self.obstacle.get_or_insert((inst, reason));
    }

    /// Merges `shape` into what is known of `bounds`. Returns whether that changed anything.
    fn add_shape(&mut self, bounds: Bounds, shape: Shape) -> bool {
        let known = match self.shapes.entry(bounds) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                entry.insert(shape);
                return true;
            }
        };
        let old = *known;
        if known.ty != shape.ty {
            known.ty = None;
        }
        known.is_loaded |= shape.is_loaded;
        known.is_stored |= shape.is_stored;
        *known != old
    }

    /// Whether any two accesses that overlap have the same place and type.
    fn are_all_alike(&self) -> bool {
        let mut neighbours = self.shapes.keys().zip(self.shapes.keys().skip(1));
        let are_disjoint = neighbours.all(|(&(_, end), &(next_start, _))| end <= next_start);
        are_disjoint
            && self.bulk_ranges.is_empty()
            && self.shapes.values().all(|shape| shape.ty.is_some())
    }
}
