//! Gets bytes from where they came from: a load takes its part of an earlier store or fill, and a
//! load or a copy of a slot reads what was copied into the slot instead.
//!
//! Memory SSA shows that nothing has touched the bytes since, at either end. They were accessed
//! then, so the new access cannot trap, and the old one could not. A copy that is left without
//! readers is `dse`'s.

use cranelift_codegen::ir::{
    Endianness, ExternalName, Function, Inst, InstBuilder, InstructionData, LibCall, Opcode, Value,
};

use crate::analysis::Analyses;
use crate::analysis::memory::Overlap;
use crate::analysis::memory::{Location, Object, Partition, State};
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
    let analyses = editor.analyses();
    let Analyses { func, scope, .. } = analyses;
    let is_divisible = |access: &Access| {
        let order = editor
            .target
            .byte_order
            .filter(|&order| access.flags.endianness(order) == order);
        order == Some(Endianness::Little) && constant::has_zero(access.ty)
    };
    let origin_of = |inst| match scope.access(func, inst) {
        Some(load @ Access { stored: None, .. }) if is_divisible(&load) => {
            let location = analyses.location(&load);
            origin(analyses, inst, location, None, is_divisible)
                .or_else(|| element(analyses, inst, &load))
        }
        Some(_) => None,
        None => {
            let locations = analyses.bulk_locations(&BulkWrite::of(func, inst)?);
            let may_overlap = calls::direct_callee(func, inst).is_some_and(|callee| {
                func.dfg.ext_funcs[callee].name == ExternalName::LibCall(LibCall::Memmove)
            });
            origin(
                analyses,
                inst,
                locations.read?,
                (!may_overlap).then_some(locations.written),
                |_| false,
            )
            .filter(|origin| matches!(origin, Origin::Memory(..)))
        }
    };
    let found: Vec<_> = clif::insts(func)
        .filter_map(|inst| Some((inst, origin_of(inst)?)))
        .collect();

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
            let load = editor.scope.access(editor.func(), inst);
            rewrite(editor.func_mut(), inst, load, origin);
        }
    }
}

/// Where the bytes that `inst` reads at `location` came from, unless that may overlap `avoided`.
fn origin(
    analyses: Analyses,
    inst: Inst,
    location: Location,
    avoided: Option<Location>,
    is_divisible: impl Fn(&Access) -> bool,
) -> Option<Origin> {
    let func = analyses.func;
    let memory = analyses.memory_ssa();
    let block = clif::block_of(func, inst);
    let are_same = |x, y| x == y;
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
    let written = memory
        .written(write)
        .filter(|_| memory.loop_left(state, block).is_none())?;
    let start = analyses.offset_within(written, &location, are_same)?;
    let Some(bulk) = BulkWrite::of(func, write) else {
        return analyses
            .access(write)
            .filter(is_divisible)?
            .stored
            .map(|value| Origin::Value(value, start));
    };
    let (Source::Memory(address), Some(from)) = (bulk.source, analyses.bulk_locations(&bulk).read)
    else {
        return if let Source::Byte(byte) = bulk.source {
            Some(Origin::Byte(byte))
        } else {
            None
        };
    };
    let from = from.part(start, location.size);
    let may_die = matches!(location.object, Object::Private(_));
    let is_intact = source(inst, &from) == source(write, &from)
        && avoided.is_none_or(|avoided| analyses.overlap(&avoided, &from) == Overlap::No);
    (may_die && is_intact).then_some(Origin::Memory(address, start))
}

/// Where a load that indexes a slot reads from, if the whole slot is a copy. The index cannot lead
/// out of it.
fn element(analyses: Analyses, inst: Inst, load: &Access) -> Option<Origin> {
    let func = analyses.func;
    let (Opcode::Iadd, &[array, index]) = clif::definition(func, load.address)? else {
        return None;
    };
    let (slot, start) = (
        analyses.pointers().private_slot(array)?,
        analyses.pointers().get(array)?.offset?,
    );
    let whole = analyses.location_at(
        array,
        start.checked_neg()?,
        Some(func.sized_stack_slots[slot].size),
    );
    let Origin::Memory(address, distance) = origin(analyses, inst, whole, None, |_| false)? else {
        return None;
    };
    let distance = distance.checked_add_signed(start).filter(|&distance| {
        access::as_offset(i128::from(load.offset) + i128::from(distance)).is_some()
    })?;
    Some(Origin::Element(address, index, distance))
}

fn rewrite(func: &mut Function, inst: Inst, load: Option<Access>, origin: Origin) {
    let mut at = clif::before(func, inst);
    let contents = match (origin, load) {
        (Origin::Value(value, start), Some(load)) => {
            let piece = Piece::of(at.func.dfg.resolve_aliases(value), start, load.ty.bytes());
            bytes::assemble(&mut at, &[piece], load.ty)
        }
        (Origin::Byte(byte), Some(load)) => bytes::repeat(&mut at, byte, load.ty),
        (Origin::Memory(address, start), Some(_)) => {
            redirect(func, inst, address, start as i32);
            return;
        }
        (Origin::Element(address, index, distance), Some(load)) => {
            let address = at.ins().iadd(address, index);
            redirect(
                func,
                inst,
                address,
                load.offset.wrapping_add_unsigned(distance),
            );
            return;
        }
        (Origin::Memory(address, start), None) => {
            let address = if start == 0 {
                address
            } else {
                at.ins().iadd_imm_u(address, i64::from(start))
            };
            func.dfg.inst_args_mut(inst)[1] = address;
            return;
        }
        _ => unreachable!("a copy is only ever redirected"),
    };
    access::replace_load(func, inst, contents);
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
