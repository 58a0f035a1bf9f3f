//! Splits stack slots into fields, and promotes the fields to SSA values.
//!
//! A slot qualifies if no pointer to it escapes and every access lies at a constant place within
//! it. Then nothing else can see the slot and no access can fault, so it is a set of variables, for
//! which Cytron and others' construction gives the value that each load would have read. An
//! uninitialised field may hold anything, and holds zero.
//!
//! Accesses need not agree with the fields or with each other: one that covers part of a field, or
//! several, takes values apart and puts them together. The choice of fields affects only speed.
//!
//! A value can cost Cranelift far more than a slot does, so `choice` leaves some slots of a large
//! function in memory.

mod choice;
mod fields;
mod survey;

use std::ops::Range;

use cranelift_codegen::ir::{Endianness, Function, Inst, StackSlot, Type, Value};

use self::fields::{Field, Fields};
use self::survey::Survey;
use crate::clif::access::{self};
use crate::clif::before;
use crate::clif::bytes::{self, Piece, Pieces};
use crate::transform::edit::ssa::{self, Renamer};
use crate::transform::{Changes, Editor};

pub fn run(editor: &mut Editor) {
    if editor.func().sized_stack_slots.is_empty() {
        return;
    }
    let cfg = editor.cfg();
    let pointers = editor.analyses().pointers().clone();
    if !pointers.has_any() {
        return;
    }
    let mut survey = Survey::new(editor, &pointers);
    let mut fields = Fields::default();
    let room = ssa::room_for_variables(editor.func());
    for (slot, _) in survey.candidates() {
        fields.add(slot, &survey, room);
    }
    if fields.types.is_empty() {
        return;
    }

    let mut chosen = choice::choose(editor, &cfg, &survey, &fields);
    let mut merges = Vec::new();
    let mut promotes_any = false;
    for (slot, first_use) in survey.candidates() {
        match chosen[slot].take() {
            Some(needed)
                if editor.permit(first_use, "slots promoted", |_| format!("promoted {slot}")) =>
            {
                merges.extend(needed);
                promotes_any = true;
            }
            _ => fields.remove(slot),
        }
    }
    if !promotes_any {
        return;
    }

    for bulk in survey.take_bulk_writes() {
        if let Some(&(slot, start)) = bulk
            .places
            .iter()
            .flatten()
            .find(|(slot, _)| fields.has(*slot))
        {
            bulk.write.expand(
                editor.func_mut(),
                bulk.inst,
                &fields.windows(slot, start..start + bulk.length),
            );
        }
    }

    let func = editor.func();
    let place = |func: &Function, inst| {
        let access = editor.scope.access(func, inst)?;
        let (slot, start) = pointers
            .place_in_slot(func, &access)
            .filter(|&(slot, _)| fields.has(slot))?;
        Some((access, slot, start..start + access.ty.bytes()))
    };
    let mut accesses = Vec::new();
    for &block in cfg.dominators().preorder() {
        for inst in func.layout.block_insts(block) {
            accesses.extend(place(func, inst).map(|place| (block, inst, place)));
        }
    }
    let renamer = Renamer::new(&cfg, &fields.types, merges);
    let is_big_endian = editor.target.byte_order == Some(Endianness::Big);
    let mut promoter = Promoter {
        func: editor.func_mut(),
        fields: &fields,
        renamer,
        is_big_endian,
    };
    let mut accesses = accesses.into_iter().peekable();
    for &block in cfg.dominators().preorder() {
        promoter.renamer.enter(block);
        while let Some((_, inst, (access, slot, range))) =
            accesses.next_if(|access| access.0 == block)
        {
            match access.stored {
                Some(value) => promoter.store(inst, value, slot, range),
                None => promoter.load(inst, access.ty, slot, range),
            }
        }
    }
    promoter.renamer.finish(promoter.func);
    // The address of one slot may have been kept in another.
    editor.changes.set(Changes::SLOTS, survey.has_escapes);
}

struct Promoter<'a> {
    func: &'a mut Function,
    fields: &'a Fields,
    renamer: Renamer<'a>,
    is_big_endian: bool,
}

impl Promoter<'_> {
    fn load(&mut self, inst: Inst, ty: Type, slot: StackSlot, range: Range<u32>) {
        let mut pieces = Pieces::new();
        for field in self.fields.overlapping(slot, &range) {
            let value = self.renamer.read(self.func, field.variable);
            pieces.extend(self.part(value, &field.range, &range));
        }
        let value = self.assemble(inst, pieces, ty);
        access::replace_load(self.func, inst, value);
    }

    fn store(&mut self, inst: Inst, value: Value, slot: StackSlot, range: Range<u32>) {
        for Field {
            variable,
            range: field,
        } in self.fields.overlapping(slot, &range)
        {
            let mut pieces = Pieces::from_iter(self.part(value, &range, field));
            if field.start < range.start || range.end < field.end {
                let old = self.renamer.read(self.func, *variable);
                pieces.insert_many(0, self.part(old, field, &(field.start..range.start)));
                pieces.extend(self.part(old, field, &(range.end..field.end)));
            }
            let new = self.assemble(inst, pieces, self.fields.types[*variable]);
            self.renamer.assign(*variable, new);
        }
        self.func.layout.remove_inst(inst);
    }

    /// The bytes of `value`, which lies at `place`, that lie in `wanted`.
    fn part(&self, value: Value, place: &Range<u32>, wanted: &Range<u32>) -> Option<Piece> {
        let (start, end) = (place.start.max(wanted.start), place.end.min(wanted.end));
        (start < end).then(|| {
            let offset = if self.is_big_endian {
                place.end - end
            } else {
                start - place.start
            };
            Piece::of(self.func.dfg.resolve_aliases(value), offset, end - start)
        })
    }

    /// `pieces` are in the order of their addresses.
    fn assemble(&mut self, inst: Inst, mut pieces: Pieces, ty: Type) -> Value {
        if self.is_big_endian {
            pieces.reverse();
        }
        bytes::assemble(&mut before(self.func, inst), &pieces, ty)
    }
}
