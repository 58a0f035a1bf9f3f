//! Replaces the loads and stores of promoted slots by reads and assignments of their fields.
//!
//! A load of two fields joins their values. A store to part of a field joins the new bytes with the
//! rest of the field's old value.

use std::ops::Range;

use cranelift_codegen::ir::{Endianness, Function, Inst, StackSlot, Type, Value};

use super::choice::Merges;
use super::fields::Fields;
use crate::analysis::control::ControlFlow;
use crate::analysis::memory::Pointers;
use crate::clif;
use crate::clif::bytes::{self, Piece, Pieces};
use crate::transform::Editor;
use crate::transform::edit::ssa::Renamer;

/// A load or store of a promoted slot.
struct SlotAccess {
    inst: Inst,
    slot: StackSlot,
    range: Range<u32>,
    ty: Type,
    /// What a store writes; `None` for a load.
    stored: Option<Value>,
}

/// Promotes every slot that has fields. `merges` are the φs that those need.
pub fn promote(
    editor: &mut Editor,
    cfg: &ControlFlow,
    pointers: &Pointers,
    fields: &Fields,
    merges: Merges,
) {
    let mut promoter = Promoter {
        is_big_endian: editor.target().byte_order == Some(Endianness::Big),
        fields,
        renamer: Renamer::new(cfg, &fields.types, merges),
    };
    let mut current_block = None;
    editor.sweep(cfg.dominators().preorder(), |editor, block, inst| {
        if current_block != Some(block) {
            current_block = Some(block);
            promoter.renamer.enter(block);
        }
        if let Some(access) = SlotAccess::of(editor, pointers, fields, inst) {
            match access.stored {
                Some(value) => promoter.replace_store(editor.func_mut(), &access, value),
                None => promoter.replace_load(editor, &access),
            }
        }
    });
    promoter.renamer.finish(editor.func_mut());
}

impl SlotAccess {
    fn of(editor: &Editor, pointers: &Pointers, fields: &Fields, inst: Inst) -> Option<Self> {
        let access = editor.scope.access(editor.func(), inst)?;
        let (slot, start) = pointers.place_in_slot(editor.func(), &access)?;
        fields.has(slot).then_some(Self {
            inst,
            slot,
            range: start..start + access.ty.bytes(),
            ty: access.ty,
            stored: access.stored,
        })
    }
}

struct Promoter<'a> {
    fields: &'a Fields,
    renamer: Renamer<'a>,
    is_big_endian: bool,
}

impl Promoter<'_> {
    fn replace_load(&mut self, editor: &mut Editor, load: &SlotAccess) {
        let func = editor.func_mut();
        let mut pieces = Pieces::new();
        for field in self.fields.overlapping(load.slot, &load.range) {
            let value = self.renamer.read(func, field.variable);
            pieces.extend(self.part(value, &field.range, &load.range));
        }
        let contents = self.assemble(func, load.inst, &mut pieces, load.ty);
        editor.replace_load(load.inst, contents);
    }

    fn replace_store(&mut self, func: &mut Function, store: &SlotAccess, value: Value) {
        let written = &store.range;
        for field in self.fields.overlapping(store.slot, written) {
            let Range { start, end } = field.range;
            let new_bytes = self.part(value, written, &field.range);
            let mut pieces = Pieces::new();
            if written.start <= start && end <= written.end {
                pieces.extend(new_bytes);
            } else {
                // The field keeps its bytes on either side of the store.
                let old = self.renamer.read(func, field.variable);
                pieces.extend(self.part(old, &field.range, &(start..written.start)));
                pieces.extend(new_bytes);
                pieces.extend(self.part(old, &field.range, &(written.end..end)));
            }
            let new = self.assemble(
                func,
                store.inst,
                &mut pieces,
                self.fields.types[field.variable],
            );
            self.renamer.assign(field.variable, new);
        }
        func.layout.remove_inst(store.inst);
    }

    /// Given that `value` lies at `place` in a slot, returns those of its bytes that lie in
    /// `wanted`.
    fn part(&self, value: Value, place: &Range<u32>, wanted: &Range<u32>) -> Option<Piece> {
        let start = place.start.max(wanted.start);
        let end = place.end.min(wanted.end);
        if start >= end {
            return None;
        }
        // A piece counts from the value's least significant byte.
        let offset = if self.is_big_endian {
            place.end - end
        } else {
            start - place.start
        };
        Some(Piece::of(value, offset, end - start))
    }

    /// Joins `pieces`, which are in the order of their addresses, in front of `inst`.
    fn assemble(&self, func: &mut Function, inst: Inst, pieces: &mut [Piece], ty: Type) -> Value {
        if self.is_big_endian {
            pieces.reverse();
        }
        bytes::assemble(&mut clif::before(func, inst), pieces, ty)
    }
}
