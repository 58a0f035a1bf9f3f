//! Replaces the loads and stores of promoted slots by reads and assignments of their fields.
//!
//! A load of two fields joins their values. A store to part of a field joins the new bytes with the
//! rest of the field's old value.

use std::ops::Range;

use cranelift_codegen::ir::{Block, Endianness, Function, Inst, StackSlot, Type, Value};

use super::choice::Merges;
use super::fields::Fields;
use crate::analysis::control::ControlFlow;
use crate::analysis::memory::Pointers;
use crate::clif::bytes::{self, Piece, Pieces};
use crate::clif::{self, access};
use crate::transform::Editor;
use crate::transform::edit::ssa::Renamer;

/// A load or store of a promoted slot.
struct SlotAccess {
    block: Block,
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
    let accesses = find_accesses(editor, cfg, pointers, fields);
    let mut accesses = accesses.iter().peekable();
    let mut promoter = Promoter {
        is_big_endian: editor.target.byte_order == Some(Endianness::Big),
        func: editor.func_mut(),
        fields,
        renamer: Renamer::new(cfg, &fields.types, merges),
    };
    for &block in cfg.dominators().preorder() {
        promoter.renamer.enter(block);
        while let Some(access) = accesses.next_if(|access| access.block == block) {
            match access.stored {
                Some(value) => promoter.replace_store(access, value),
                None => promoter.replace_load(access),
            }
        }
    }
    promoter.renamer.finish(promoter.func);
}

/// Returns the accesses of promoted slots, in the dominator tree's preorder.
fn find_accesses(
    editor: &Editor,
    cfg: &ControlFlow,
    pointers: &Pointers,
    fields: &Fields,
) -> Vec<SlotAccess> {
    let func = editor.func();
    let mut accesses = Vec::new();
    for &block in cfg.dominators().preorder() {
        for inst in func.layout.block_insts(block) {
            if let Some(access) = editor.scope.access(func, inst)
                && let Some((slot, start)) = pointers.place_in_slot(func, &access)
                && fields.has(slot)
            {
                accesses.push(SlotAccess {
                    block,
                    inst,
                    slot,
                    range: start..start + access.ty.bytes(),
                    ty: access.ty,
                    stored: access.stored,
                });
            }
        }
    }
    accesses
}

struct Promoter<'a> {
    func: &'a mut Function,
    fields: &'a Fields,
    renamer: Renamer<'a>,
    is_big_endian: bool,
}

impl Promoter<'_> {
    fn replace_load(&mut self, load: &SlotAccess) {
        let mut pieces = Pieces::new();
        for field in self.fields.overlapping(load.slot, &load.range) {
            let value = self.renamer.read(self.func, field.variable);
            pieces.extend(self.part(value, &field.range, &load.range));
        }
        let value = self.assemble(load.inst, &mut pieces, load.ty);
        access::replace_load(self.func, load.inst, value);
    }

    fn replace_store(&mut self, store: &SlotAccess, value: Value) {
        let written = &store.range;
        for field in self.fields.overlapping(store.slot, written) {
            let Range { start, end } = field.range;
            let new_bytes = self.part(value, written, &field.range);
            let mut pieces = Pieces::new();
            if written.start <= start && end <= written.end {
                pieces.extend(new_bytes);
            } else {
                // The field keeps its bytes on either side of the store.
                let old = self.renamer.read(self.func, field.variable);
                pieces.extend(self.part(old, &field.range, &(start..written.start)));
                pieces.extend(new_bytes);
                pieces.extend(self.part(old, &field.range, &(written.end..end)));
            }
            let new = self.assemble(store.inst, &mut pieces, self.fields.types[field.variable]);
            self.renamer.assign(field.variable, new);
        }
        self.func.layout.remove_inst(store.inst);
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
        // The value may be a load that has already been replaced.
        let value = self.func.dfg.resolve_aliases(value);
        Some(Piece::of(value, offset, end - start))
    }

    /// Joins `pieces`, which are in the order of their addresses, in front of `inst`.
    fn assemble(&mut self, inst: Inst, pieces: &mut [Piece], ty: Type) -> Value {
        if self.is_big_endian {
            pieces.reverse();
        }
        bytes::assemble(&mut clif::before(self.func, inst), pieces, ty)
    }
}
