//! Store forwarding: reads bytes from the store, fill or copy that they came from.
//!
//! ```text
//!     store.i64 v1, v0                    store.i64 v1, v0
//!     v2 = load.i8 v0+1           →       v2 = ireduce.i8 (ushr v1, 8)
//!
//!     call %Memcpy(ss0, v0, 64)           call %Memcpy(ss0, v0, 64)
//!     v3 = load.i32 ss0+8         →       v3 = load.i32 notrap v0+8
//! ```
//!
//! A load takes its part of an earlier store or fill. A load or a copy of a private slot reads what
//! was copied into the slot instead. So does a load at a variable index, if the whole slot is one
//! copy: it applies the index to the copy's source.
//!
//! Memory SSA shows that neither the bytes read nor the copy's source has been written since the
//! earlier write. That write accessed both, so neither the old load nor the new one can trap. A
//! copy that is left without readers is for `dse` to remove.

use cranelift_codegen::ir::{
    Endianness, ExternalName, Function, Inst, InstBuilder, InstructionData, LibCall, Opcode, Value,
};

use crate::analysis::Analyses;
use crate::analysis::memory::{Location, Object, Overlap, Partition, State, is_same_value};
use crate::clif::access::{self, Access, BulkWrite, Source};
use crate::clif::bytes::{self, Piece};
use crate::clif::{self, calls, constant};
use crate::transform::Editor;

/// Where the bytes that an instruction reads came from.
#[derive(Clone, Copy)]
enum Origin {
    /// A store of `value`. The bytes start at `offset` within that value.
    Store { value: Value, offset: u32 },
    /// A fill with the low byte of `byte`.
    Fill { byte: Value },
    /// A copy from memory that still holds the bytes, at `address + offset`.
    Copy { address: Value, offset: u32 },
    /// A copy from an array that still holds the bytes, at `address + index + offset`.
    Element {
        address: Value,
        index: Value,
        offset: i32,
    },
}

pub fn run(editor: &mut Editor) {
    for (inst, origin) in find_origins(editor.analyses()) {
        let (what, source) = match origin {
            Origin::Store { value, .. } | Origin::Fill { byte: value } => ("loads removed", value),
            Origin::Copy { address, .. } | Origin::Element { address, .. } => {
                ("reads of copies redirected", address)
            }
        };
        let message = |_: &Function| format!("gets its bytes from {source}");
        if editor.afford_live_range(source, inst) && editor.permit(inst, what, message) {
            match editor.scope.access(editor.func(), inst) {
                Some(load) => rewrite_load(editor, inst, &load, origin),
                // A reader that is not a load is a call of `Memcpy` or `Memmove`.
                None => rewrite_copy(editor.func_mut(), inst, origin),
            }
        }
    }
}

fn find_origins(analyses: Analyses) -> Vec<(Inst, Origin)> {
    let func = analyses.func;
    let mut found = Vec::new();
    for block in func.layout.blocks() {
        for inst in func.layout.block_insts(block) {
            let origin = match func.dfg.insts[inst] {
                InstructionData::Load { .. } => origin_of_load(analyses, inst),
                InstructionData::Call { .. } => origin_of_copy(analyses, inst),
                _ => None,
            };
            if let Some(origin) = origin {
                found.push((inst, origin));
            }
        }
    }
    found
}

/// Whether the value that `access` moves can be taken apart into the bytes that it has in memory.
fn can_split_into_bytes(analyses: Analyses, access: &Access) -> bool {
    analyses.target().byte_order == Some(Endianness::Little)
        && access.flags.endianness(Endianness::Little) == Endianness::Little
        && constant::is_common_type(access.ty)
}

fn origin_of_load(analyses: Analyses, inst: Inst) -> Option<Origin> {
    let load = analyses.access(inst)?;
    if !can_split_into_bytes(analyses, &load) {
        return None;
    }
    origin_of_bytes(analyses, inst, analyses.location(&load), None)
        .or_else(|| origin_of_element(analyses, inst, &load))
}

/// Finds where the bytes that the copy `call` reads came from. A copy can only be forwarded from
/// another copy.
fn origin_of_copy(analyses: Analyses, call: Inst) -> Option<Origin> {
    let func = analyses.func;
    let locations = analyses.bulk_locations(&BulkWrite::of(func, call)?);
    let is_memmove = calls::direct_callee(func, call).is_some_and(|callee| {
        func.dfg.ext_funcs[callee].name == ExternalName::LibCall(LibCall::Memmove)
    });
    // The new source of a `Memcpy` must not overlap its destination.
    let avoided = (!is_memmove).then_some(locations.written);
    let origin = origin_of_bytes(analyses, call, locations.read?, avoided)?;
    matches!(origin, Origin::Copy { .. }).then_some(origin)
}

/// Finds the origin of a load that indexes a slot, if the whole slot is a copy. The index cannot
/// lead out of the slot, because `docs/promise.md` assumes that a pointer made from `stack_addr`
/// reaches only its own slot.
fn origin_of_element(analyses: Analyses, inst: Inst, load: &Access) -> Option<Origin> {
    let func = analyses.func;
    let (Opcode::Iadd, &[array, index]) = clif::definition(func, load.address)? else {
        return None;
    };
    let slot = analyses.pointers().private_slot(array)?;
    let array_in_slot = analyses.pointers().get(array)?.offset?;
    let slot_size = func.sized_stack_slots[slot].size;
    let whole_slot = analyses.location_at(array, array_in_slot.checked_neg()?, Some(slot_size));
    let Origin::Copy {
        address,
        offset: slot_in_source,
    } = origin_of_bytes(analyses, inst, whole_slot, None)?
    else {
        return None;
    };
    // The slot's bytes start at `address + slot_in_source`, and the array starts `array_in_slot`
    // bytes into the slot. The load's own offset is added to both.
    let array_in_source = slot_in_source.checked_add_signed(array_in_slot)?;
    let offset = access::as_offset(i128::from(load.offset) + i128::from(array_in_source))?;
    Some(Origin::Element {
        address,
        index,
        offset,
    })
}

/// Finds where the bytes that `reader` reads at `location` came from. The source of a copy is
/// refused if it may overlap `avoided`.
fn origin_of_bytes(
    analyses: Analyses,
    reader: Inst,
    location: Location,
    avoided: Option<Location>,
) -> Option<Origin> {
    let func = analyses.func;
    let memory = analyses.memory_ssa();
    let block = clif::block_of(func, reader);
    let last_write_before = |inst, location: &Location| {
        let state = memory.before(Partition::of(location), inst);
        memory.source(state, location, block, is_same_value)
    };

    // One write must supply all the bytes. It must not be in a loop that has been left since,
    // because its address and value may differ between iterations.
    let state = last_write_before(reader, &location);
    let State::Assigned(write) = state else {
        return None;
    };
    let written = memory.written(write)?;
    if memory.loop_left(state, block).is_some() {
        return None;
    }
    let offset = analyses.offset_within(written, &location, is_same_value)?;

    let Some(bulk) = BulkWrite::of(func, write) else {
        // The write is neither a copy nor a fill, so only a plain store will do.
        let store = analyses.access(write)?;
        let value = store.stored?;
        return can_split_into_bytes(analyses, &store).then_some(Origin::Store { value, offset });
    };
    let address = match bulk.source {
        Source::Byte(byte) => return Some(Origin::Fill { byte }),
        Source::Memory(address) => address,
    };
    let copied = analyses.bulk_locations(&bulk).read?;
    let source = copied.part(offset, location.size);
    let is_unwritten = |bytes| last_write_before(reader, bytes) == last_write_before(write, bytes);
    // A call that cannot write through a `noalias` pointer may still free the arena that it lies
    // in.
    let surroundings = source.surroundings();
    let is_intact = is_unwritten(&source)
        && surroundings.as_ref().is_none_or(is_unwritten)
        && avoided.is_none_or(|avoided| analyses.overlap(&avoided, &source) == Overlap::No);
    // The gain is that the copy may become dead, as one into a private slot can.
    let may_die = matches!(location.object, Object::Private(_));
    (may_die && is_intact).then_some(Origin::Copy { address, offset })
}

fn rewrite_load(editor: &mut Editor, inst: Inst, load: &Access, origin: Origin) {
    let func = editor.func_mut();
    match origin {
        Origin::Store { value, offset } => {
            // The stored value may be a load that this run has already replaced.
            let piece = Piece::of(func.dfg.resolve_aliases(value), offset, load.ty.bytes());
            let contents = bytes::assemble(&mut clif::before(func, inst), &[piece], load.ty);
            editor.replace_load(inst, contents);
        }
        Origin::Fill { byte } => {
            let contents = bytes::repeat(&mut clif::before(func, inst), byte, load.ty);
            editor.replace_load(inst, contents);
        }
        // The cast is exact: `offset` is less than the size of the copy's `Location`, which is
        // below `MAX_OFFSET`.
        Origin::Copy { address, offset } => redirect_load(func, inst, address, offset as i32),
        Origin::Element {
            address,
            index,
            offset,
        } => {
            let address = clif::before(func, inst).ins().iadd(address, index);
            redirect_load(func, inst, address, offset);
        }
    }
}

/// Makes `load` read `address + offset`. The old flags describe the slot, so the load gets those of
/// a libcall's accesses instead.
fn redirect_load(func: &mut Function, load: Inst, address: Value, offset: i32) {
    let opcode = func.dfg.insts[load].opcode();
    let flags = func.dfg.mem_flags.insert_unchecked(access::libcall_flags());
    func.dfg.insts[load] = InstructionData::Load {
        opcode,
        arg: address,
        flags,
        offset: offset.into(),
    };
}

fn rewrite_copy(func: &mut Function, call: Inst, origin: Origin) {
    let Origin::Copy { address, offset } = origin else {
        unreachable!("a copy is only ever redirected");
    };
    let mut at = clif::before(func, call);
    let source = match offset {
        0 => address,
        _ => at.ins().iadd_imm_u(address, i64::from(offset)),
    };
    func.dfg.inst_args_mut(call)[1] = source;
}
