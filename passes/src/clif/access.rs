//! Plain loads and stores, and the libcalls that copy, fill and compare memory.

use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::ir::{
    AliasRegion, AliasRegionData, ExternalName, Function, Inst, InstBuilder, InstructionData,
    LibCall, MemFlagsData, Opcode, Type, Value, types,
};

use super::constant::Constant;
use super::target::Target;
use super::{before, bytes, normalize, null_base};

/// No object lies below this address.
pub const LEAST_ADDRESS: u128 = 4096;

/// A load or store that is not atomic.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub address: Value,
    pub offset: i32,
    /// The type in memory. An extending load's result, and a narrowing store's operand, are wider.
    pub ty: Type,
    pub flags: MemFlagsData,
    /// What a store writes; `None` for a load.
    pub stored: Option<Value>,
}

/// Where a load or store goes. Any pass may compute the same base another way, even if the access
/// is volatile.
#[derive(Clone, Copy, Debug)]
pub struct Address {
    pub base: Value,
    pub offset: i32,
}

impl Address {
    pub fn of(func: &Function, inst: Inst) -> Option<Self> {
        match func.dfg.insts[inst] {
            InstructionData::Load {
                arg: base, offset, ..
            }
            | InstructionData::Store {
                args: [_, base],
                offset,
                ..
            } => Some(Self {
                base,
                offset: offset.into(),
            }),
            _ => None,
        }
    }

    /// The address of `inst`, if a pass may also move constants between its base and its offset.
    pub fn movable(func: &Function, inst: Inst, target: Target) -> Option<Self> {
        let is_pinned = null_base::tested_access(func, inst, target).is_some();
        Self::of(func, inst).filter(|_| !is_pinned)
    }
}

impl Access {
    pub fn is_in_native_order(&self, target: Target) -> bool {
        let order = self.flags.explicit_endianness();
        order.is_none() || order == target.byte_order
    }

    /// Describes any load or store, even a volatile one. A pass asks `Analyses::access` instead,
    /// which leaves those out.
    #[inline]
    pub fn of(func: &Function, inst: Inst) -> Option<Self> {
        let (InstructionData::Load {
            opcode,
            arg: address,
            offset,
            flags,
        }
        | InstructionData::Store {
            opcode,
            args: [_, address],
            offset,
            flags,
        }) = func.dfg.insts[inst]
        else {
            return None;
        };
        let stored = match func.dfg.insts[inst] {
            InstructionData::Store {
                args: [value, _], ..
            } => Some(value),
            _ => None,
        };
        let ty = match opcode {
            Opcode::Uload8 | Opcode::Sload8 | Opcode::Istore8 => types::I8,
            Opcode::Uload16 | Opcode::Sload16 | Opcode::Istore16 => types::I16,
            Opcode::Uload32 | Opcode::Sload32 | Opcode::Istore32 => types::I32,
            Opcode::Uload8x8 | Opcode::Sload8x8 => types::I8X8,
            Opcode::Uload16x4 | Opcode::Sload16x4 => types::I16X4,
            Opcode::Uload32x2 | Opcode::Sload32x2 => types::I32X2,
            _ => {
                let value = stored.unwrap_or_else(|| func.dfg.first_result(inst));
                func.dfg.value_type(value)
            }
        };

        Some(Self {
            address,
            offset: offset.into(),
            ty,
            flags: func.dfg.mem_flags[flags],
            stored,
        })
    }
}

/// Returns `offset` as the immediate of a load or store, if it fits with room to spare. Some back
/// ends split a wide access, and add to the offset for the second half.
pub fn as_offset(offset: i128) -> Option<i32> {
    i32::try_from(offset)
        .ok()
        .filter(|offset| offset.checked_add(16).is_some())
}

/// Makes the load or store `inst` access another address.
pub fn set_address(func: &mut Function, inst: Inst, address: Value, new_offset: i32) {
    if let InstructionData::Load { arg, offset, .. }
    | InstructionData::Store {
        args: [_, arg],
        offset,
        ..
    } = &mut func.dfg.insts[inst]
    {
        *arg = address;
        *offset = new_offset.into();
    }
}

/// Whether `load` is not yet marked `notrap`, and its function has room for the new flags.
pub fn can_mark_notrap(func: &Function, load: Inst) -> bool {
    let is_crowded = normalize::has_more_memory_flags_than(func, normalize::MAX_MEMORY_FLAGS);
    !is_crowded && Access::of(func, load).is_some_and(|load| !load.flags.notrap())
}

/// Gives `load`, which has passed `can_mark_notrap`, the flag `notrap`.
pub fn mark_notrap(func: &mut Function, load: Inst) {
    let dfg = &mut func.stencil.dfg;
    if let InstructionData::Load { flags, .. } = &mut dfg.insts[load] {
        *flags = dfg
            .mem_flags
            .insert_unchecked(dfg.mem_flags[*flags].with_notrap());
    }
}

/// Returns the alias region with this `user_id`, which is declared if need be.
pub fn region_with_id(func: &mut Function, user_id: u32) -> AliasRegion {
    let regions = &mut func.dfg.alias_regions;
    let declared = regions.iter().find(|(_, data)| data.user_id == user_id);
    match declared {
        Some((region, _)) => region,
        None => regions.insert(AliasRegionData {
            user_id,
            description: "lengths".into(),
        }),
    }
}

/// Whether an address mode can multiply its index by `factor`.
pub fn is_scale(factor: i64) -> bool {
    matches!(factor, 1 | 2 | 4 | 8)
}

/// Emits `base + index × scale`, as Cranelift's address modes look for it.
pub fn indexed(at: &mut FuncCursor, base: Value, index: Value, scale: i64) -> Value {
    let scaled = if scale == 1 {
        index
    } else {
        at.ins().ishl_imm_u(index, i64::from(scale.ilog2()))
    };
    at.ins().iadd(base, scaled)
}

pub fn sign_extends(opcode: Opcode) -> bool {
    matches!(opcode, Opcode::Sload8 | Opcode::Sload16 | Opcode::Sload32)
}

pub fn widens_lanes(opcode: Opcode) -> bool {
    use Opcode::{Sload8x8, Sload16x4, Sload32x2, Uload8x8, Uload16x4, Uload32x2};
    matches!(
        opcode,
        Uload8x8 | Sload8x8 | Uload16x4 | Sload16x4 | Uload32x2 | Sload32x2
    )
}

/// Returns what `load` would give if it read `contents`, which has the type that it had in memory.
pub fn extend_as(func: &mut Function, load: Inst, contents: Value) -> Value {
    let opcode = func.dfg.insts[load].opcode();
    let ty = func.dfg.value_type(func.dfg.first_result(load));
    let mut at = before(func, load);
    if sign_extends(opcode) {
        at.ins().sextend(ty, contents)
    } else {
        bytes::resize(&mut at, contents, ty)
    }
}

/// A plain call of `Memcpy`, `Memmove` or `Memset`. Its result, if it declares one, is `to`.
#[derive(Clone, Copy, Debug)]
pub struct BulkWrite {
    pub to: Value,
    pub source: Source,
    pub length: Value,
}

#[derive(Clone, Copy, Debug)]
pub enum Source {
    Memory(Value),
    /// The low byte of this value.
    Byte(Value),
}

impl BulkWrite {
    #[inline]
    pub fn of(func: &Function, inst: Inst) -> Option<Self> {
        if func.dfg.insts[inst].opcode() != Opcode::Call {
            return None;
        }
        let (libcall, [to, second, length]) = memory_libcall(func, inst)?;
        let source = match libcall {
            LibCall::Memcpy | LibCall::Memmove => Source::Memory(second),
            LibCall::Memset => Source::Byte(second),
            _ => return None,
        };
        Some(Self { to, source, length })
    }

    pub fn constant_length(&self, func: &Function) -> Option<u32> {
        Constant::of(func, self.length)?.bits().try_into().ok()
    }

    /// Emits, in front of the call `inst`, a store for each of `windows`. Those are offsets and
    /// types that cover its length. All loads come first, so the two ranges may overlap.
    pub fn emit_accesses(&self, func: &mut Function, inst: Inst, windows: &[(u32, Type)]) {
        let mut at = before(func, inst);
        let mut values = Vec::with_capacity(windows.len());
        for &(offset, ty) in windows {
            let value = match self.source {
                Source::Memory(from) => at.ins().load(ty, libcall_flags(), from, offset as i32),
                Source::Byte(byte) => bytes::repeat(&mut at, byte, ty),
            };
            values.push(value);
        }
        for (&(offset, _), value) in windows.iter().zip(values) {
            at.ins()
                .store(libcall_flags(), value, self.to, offset as i32);
        }
    }
}

/// The libcall and arguments of a plain call of one of C's memory functions, declared as C declares
/// it.
pub fn memory_libcall(func: &Function, inst: Inst) -> Option<(LibCall, [Value; 3])> {
    let InstructionData::Call {
        opcode: Opcode::Call,
        func_ref,
        ..
    } = func.dfg.insts[inst]
    else {
        return None;
    };
    let callee = &func.dfg.ext_funcs[func_ref];
    let ExternalName::LibCall(libcall) = callee.name else {
        return None;
    };
    let args: [Value; 3] = func.dfg.inst_args(inst).try_into().ok()?;
    let is_plain = !callee.patchable && !func.debug_tags.has(inst);
    if !is_plain || !has_c_types(func, libcall, args, func.dfg.inst_results(inst)) {
        return None;
    }
    Some((libcall, args))
}

/// Whether `libcall` is one of C's memory functions, and `args` and `results` have its types.
fn has_c_types(func: &Function, libcall: LibCall, args: [Value; 3], results: &[Value]) -> bool {
    let [pointer, second, length] = args.map(|arg| func.dfg.value_type(arg));
    if !matches!(pointer, types::I32 | types::I64) || length != pointer || results.len() > 1 {
        return false;
    }
    let returns_pointer_or_nothing = results
        .iter()
        .all(|&result| func.dfg.value_type(result) == pointer);
    match libcall {
        LibCall::Memcpy | LibCall::Memmove => second == pointer && returns_pointer_or_nothing,
        LibCall::Memset => super::is_word(second) && returns_pointer_or_nothing,
        LibCall::Memcmp => second == pointer,
        _ => false,
    }
}

/// The flags for an access that stands in for part of a libcall, which C lets assume valid
/// pointers.
pub fn libcall_flags() -> MemFlagsData {
    MemFlagsData::new().with_notrap()
}

/// Whether `func` has both an access without an alias region and a store with one.
///
/// Stock Cranelift assumes that the store leaves alone what the access loaded or stored, and drops
/// a later load or store on that ground. The input may have kept them apart with a call or another
/// store, which a pass has removed.
pub fn mixes_regions(func: &Function) -> bool {
    if func.dfg.alias_regions.len() == 0 {
        return false;
    }
    let mut has_store_with_region = false;
    let mut has_access_without_region = false;
    for access in super::insts(func).filter_map(|inst| Access::of(func, inst)) {
        let is_store = access.stored.is_some();
        if access.flags.alias_region().is_some() {
            has_store_with_region |= is_store;
        } else {
            has_access_without_region |= is_store || !access.flags.readonly();
        }
        if has_store_with_region && has_access_without_region {
            return true;
        }
    }
    false
}
