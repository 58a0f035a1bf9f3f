//! Gets bytes from where they came from: a load takes its part of an earlier store or fill, and a
//! load or a copy of a slot reads what was copied into the slot instead.
//!
//! Memory SSA shows that nothing has touched the bytes since, at either end. They were accessed
//! then, so the new access cannot trap, and the old one could not. A copy that is left without
//! readers is `dse`'s.

use cranelift_codegen::ir::{
    Endianness, ExternalName, Function, Inst, InstBuilder, InstructionData, LibCall, Opcode, Value,
};

use crate::analysis::memory::{Location, MemorySsa, Object, Partition, State};
use crate::clif::access::{self, Access, BulkWrite, Source};
use crate::clif::bytes::{self, Piece};
use crate::clif::{self, calls, constant};
use crate::transform::Editor;

enum Origin {
    /// Those of this value, from this offset.
    Value(Value, u32),
    /// Each is the low byte of this value.
    Byte(Value),
    /// Those at this address and offset.
    Memory(Value, u32),
    /// Those at this address plus this index, and this much further than the load's own offset.
    Element(Value, Value, u32),
}

pub fn run(editor: &mut Editor) {
    let (cfg, scope, func) = (editor.cfg(), editor.scope.clone(), &editor.func);
    let memory = MemorySsa::new(func, &cfg, &scope);
    let is_divisible = |access: &Access| {
        let order = editor
            .target
            .byte_order
            .filter(|&order| access.flags.endianness(order) == order);
        order == Some(Endianness::Little) && constant::has_zero(access.ty)
    };
    let origin_of = |inst| match scope.access(func, inst) {
        Some(load @ Access { stored: None, .. }) if is_divisible(&load) => {
            let location = Location::of_access(func, &memory.pointers, &load);
            origin(func, &memory, inst, location, None, is_divisible)
                .or_else(|| element(func, &memory, inst, &load))
        }
        Some(_) => None,
        None => {
            let (to, from) = Location::of_bulk(func, &memory.pointers, &BulkWrite::of(func, inst)?);
            let may_overlap = calls::direct_callee(func, inst).is_some_and(|callee| {
                func.dfg.ext_funcs[callee].name == ExternalName::LibCall(LibCall::Memmove)
            });
            origin(
                func,
                &memory,
                inst,
                from?,
                (!may_overlap).then_some(to),
                |_| false,
            )
            .filter(|origin| matches!(origin, Origin::Memory(..)))
        }
    };
    let found: Vec<_> = clif::insts(func)
        .filter_map(|inst| Some((inst, origin_of(inst)?)))
        .collect();

    let mut has_aliases = false;
    for (inst, origin) in found {
        let (what, source) = match origin {
            Origin::Value(value, _) | Origin::Byte(value) => ("loads removed", value),
            Origin::Memory(address, _) | Origin::Element(address, ..) => {
                ("reads of copies redirected", address)
            }
        };
        if editor.afford_live_range(source, inst)
            && editor.permit(inst, what, |_| format!("gets its bytes from {source}"))
        {
            has_aliases |= rewrite(&mut editor.func, inst, origin);
        }
    }
    if has_aliases {
        editor.resolve_aliases();
    }
}

/// Where the bytes that `inst` reads at `location` came from, unless that may overlap `avoided`.
fn origin(
    func: &Function,
    memory: &MemorySsa,
    inst: Inst,
    location: Location,
    avoided: Option<Location>,
    is_divisible: impl Fn(&Access) -> bool,
) -> Option<Origin> {
    let (block, are_same) = (clif::block_of(func, inst), |this, that| this == that);
    let source = |at, location: &Location| {
        memory.source(
            memory.before(Partition::of(location), at),
            location,
            block,
            are_same,
        )
    };
    let state @ State::Assigned(write) = source(inst, &location) else {
        return None;
    };
    let start = memory
        .written(write)
        .filter(|_| memory.loop_left(state, block).is_none())?
        .covers(&location, are_same)?;
    let Some(bulk) = BulkWrite::of(func, write) else {
        return Access::of(func, write)
            .filter(is_divisible)?
            .stored
            .map(|value| Origin::Value(value, start));
    };
    let (Source::Memory(address), (_, Some(from))) = (
        bulk.source,
        Location::of_bulk(func, &memory.pointers, &bulk),
    ) else {
        return if let Source::Byte(byte) = bulk.source {
            Some(Origin::Byte(byte))
        } else {
            None
        };
    };
    let from = from.part(start, location.size);
    let may_die = matches!(location.object, Object::Private(_));
    let is_intact = source(inst, &from) == source(write, &from)
        && avoided.is_none_or(|avoided| avoided.no_alias(&from, are_same));
    (may_die && is_intact).then_some(Origin::Memory(address, start))
}

/// Where a load that indexes a slot reads from, if the whole slot is a copy. The index cannot lead
/// out of it.
fn element(func: &Function, memory: &MemorySsa, inst: Inst, load: &Access) -> Option<Origin> {
    let (Opcode::Iadd, &[array, index]) = clif::definition(func, load.address)? else {
        return None;
    };
    let (slot, start) = (
        memory.pointers.private_slot(array)?,
        memory.pointers.get(array)?.offset?,
    );
    let whole = Location::new(
        func,
        &memory.pointers,
        array,
        start.checked_neg()?,
        Some(func.sized_stack_slots[slot].size),
    );
    let Origin::Memory(address, distance) = origin(func, memory, inst, whole, None, |_| false)?
    else {
        return None;
    };
    let distance = distance.checked_add_signed(start).filter(|&distance| {
        access::as_offset(i128::from(load.offset) + i128::from(distance)).is_some()
    })?;
    Some(Origin::Element(address, index, distance))
}

/// Returns whether it made an alias.
fn rewrite(func: &mut Function, inst: Inst, origin: Origin) -> bool {
    let load = Access::of(func, inst);
    let mut at = clif::before(func, inst);
    let contents = match (origin, load) {
        (Origin::Value(value, start), Some(load)) => {
            let piece = Piece::of(at.func.dfg.resolve_aliases(value), start, load.ty.bytes());
            bytes::assemble(&mut at, &[piece], load.ty)
        }
        (Origin::Byte(byte), Some(load)) => bytes::repeat(&mut at, byte, load.ty),
        (Origin::Memory(address, start), Some(_)) => {
            redirect(func, inst, address, start as i32);
            return false;
        }
        (Origin::Element(address, index, distance), Some(load)) => {
            let address = at.ins().iadd(address, index);
            redirect(
                func,
                inst,
                address,
                load.offset.wrapping_add_unsigned(distance),
            );
            return false;
        }
        (Origin::Memory(address, start), None) => {
            let address = if start == 0 {
                address
            } else {
                at.ins().iadd_imm_u(address, i64::from(start))
            };
            func.dfg.inst_args_mut(inst)[1] = address;
            return false;
        }
        _ => unreachable!("a copy is only ever redirected"),
    };
    access::replace_load(func, inst, contents);
    true
}

fn redirect(func: &mut Function, load: Inst, address: Value, offset: i32) {
    let (opcode, flags) = (
        func.dfg.insts[load].opcode(),
        func.dfg.mem_flags.insert_unchecked(access::libcall_flags()),
    );
    func.dfg.insts[load] = InstructionData::Load {
        opcode,
        arg: address,
        flags,
        offset: offset.into(),
    };
}
