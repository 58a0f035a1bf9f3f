//! Scalar constants: reading them from a function, and writing them into one.

use std::fmt;

use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::ir::immediates::{Ieee16, Ieee32, Ieee64, Ieee128};
use cranelift_codegen::ir::{
    self, ConstantData, Function, Inst, InstBuilder, InstructionData, Opcode, Type, Value, types,
};

/// An integer or float, as its bits extended with zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Constant {
    ty: Type,
    // Halves, because `u128` would double the alignment and with it every lattice cell.
    halves: [u64; 2],
}

impl Constant {
    /// Wraps `bits` to the width of the scalar type `ty`.
    pub fn new(ty: Type, bits: u128) -> Self {
        let bits = bits & mask(ty.bits());
        Self {
            ty,
            halves: [bits as u64, (bits >> 64) as u64],
        }
    }

    pub fn flag(set: bool) -> Self {
        Self::new(types::I8, set.into())
    }

    pub fn ty(self) -> Type {
        self.ty
    }

    pub fn bits(self) -> u128 {
        u128::from(self.halves[0]) | u128::from(self.halves[1]) << 64
    }

    pub fn signed(self) -> i128 {
        let spare = 128 - self.ty.bits();
        (self.bits() << spare) as i128 >> spare
    }

    /// Reads `value` from the instruction that defines it, without folding anything.
    #[inline]
    pub fn of(func: &Function, value: Value) -> Option<Self> {
        let inst = func.dfg.value_def(value).inst()?;
        match func.dfg.insts[inst] {
            InstructionData::UnaryImm { imm, .. } => {
                Some(Self::new(func.dfg.value_type(value), imm.bits() as u128))
            }
            // The commonest formats that are not constants need no call.
            InstructionData::Binary { opcode, .. } if opcode != Opcode::Iconcat => None,
            InstructionData::Load { .. } | InstructionData::Unary { .. } => None,
            _ => Self::of_float_or_pair(func, value, inst),
        }
    }

    fn of_float_or_pair(func: &Function, value: Value, inst: Inst) -> Option<Self> {
        let bits = match func.dfg.insts[inst] {
            InstructionData::UnaryIeee16 { imm, .. } => imm.bits().into(),
            InstructionData::UnaryIeee32 { imm, .. } => imm.bits().into(),
            InstructionData::UnaryIeee64 { imm, .. } => imm.bits().into(),
            InstructionData::UnaryConst {
                opcode: Opcode::F128const,
                constant_handle,
            } => {
                let bytes = func.dfg.constants.get(constant_handle).as_slice();
                u128::from_le_bytes(bytes.try_into().ok()?)
            }
            InstructionData::Binary {
                opcode: Opcode::Iconcat,
                args: [low, high],
            } => {
                let half_width = func.dfg.value_type(low).bits();
                iconst_bits(func, low)? | iconst_bits(func, high)? << half_width
            }
            _ => return None,
        };
        Some(Self::new(func.dfg.value_type(value), bits))
    }

    pub fn materialize(self, at: &mut FuncCursor) -> Value {
        let [low, high] = self.halves;
        match self.ty {
            types::F16 => at.ins().f16const(Ieee16::with_bits(low as u16)),
            types::F32 => at.ins().f32const(Ieee32::with_bits(low as u32)),
            types::F64 => at.ins().f64const(Ieee64::with_bits(low)),
            types::F128 => {
                let handle = intern(at.func, self.bits().to_le_bytes()[..].into());
                at.ins().f128const(handle)
            }
            types::I128 => {
                let low = at.ins().iconst(types::I64, low as i64);
                let high = at.ins().iconst(types::I64, high as i64);
                at.ins().iconcat(low, high)
            }
            ty => at.ins().iconst(ty, low as i64),
        }
    }
}

/// Returns the immediate of the `iconst` that defines `value`, if one does.
fn iconst_bits(func: &Function, value: Value) -> Option<u128> {
    match func.dfg.insts[func.dfg.value_def(value).inst()?] {
        InstructionData::UnaryImm { imm, .. } => Some(u128::from(imm.bits() as u64)),
        _ => None,
    }
}

impl fmt::Display for Constant {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.ty {
            types::F16 => Ieee16::with_bits(self.bits() as u16).fmt(f),
            types::F32 => Ieee32::with_bits(self.bits() as u32).fmt(f),
            types::F64 => Ieee64::with_bits(self.bits() as u64).fmt(f),
            types::F128 => Ieee128::with_bits(self.bits()).fmt(f),
            _ => self.signed().fmt(f),
        }
    }
}

/// The number whose low `width` bits are set.
pub fn mask(width: u32) -> u128 {
    u128::MAX.checked_shr(128 - width).unwrap_or(0)
}

/// Whether `ty` is an integer, `f32`, `f64` or a 128-bit vector. Every target that has such a type
/// can load it, store it and make a `zero` of it.
pub fn is_common_type(ty: Type) -> bool {
    ty.is_int() || matches!(ty, types::F32 | types::F64) || (ty.is_vector() && ty.bits() == 128)
}

pub fn zero(at: &mut FuncCursor, ty: Type) -> Value {
    if ty.is_vector() {
        let handle = intern(at.func, vec![0; ty.bytes() as usize].into());
        at.ins().vconst(ty, handle)
    } else {
        Constant::new(ty, 0).materialize(at)
    }
}

/// Adds `data` to the constant pool.
///
/// `ConstantPool::insert` takes the pool's length for a free handle, and panics if the text skipped
/// one.
pub fn intern(func: &mut Function, data: ConstantData) -> ir::Constant {
    let pool = &mut func.dfg.constants;
    let free = pool
        .iter()
        .last()
        .map_or(0, |(handle, _)| handle.as_u32() + 1);
    if free as usize == pool.len() {
        return pool.insert(data);
    }
    let handle = ir::Constant::from_u32(free);
    pool.set(handle, data);
    handle
}

/// Splits `value` into another value and a constant added to it.
pub fn strip_constant_addends(func: &Function, mut value: Value) -> (Value, u128) {
    /// How many additions are looked through.
    const MAX_ADDENDS: usize = 8;

    let mut sum = 0u128;
    for _ in 0..MAX_ADDENDS {
        let Some((rest, addend)) = split_addend(func, value) else {
            break;
        };
        value = rest;
        sum = sum.wrapping_add(addend);
    }
    (value, sum)
}

/// Splits the sum or difference that defines `value`, if it has a constant operand.
fn split_addend(func: &Function, value: Value) -> Option<(Value, u128)> {
    let inst = func.dfg.value_def(value).inst()?;
    let InstructionData::Binary {
        opcode,
        args: [x, y],
    } = func.dfg.insts[inst]
    else {
        return None;
    };
    match opcode {
        Opcode::Iadd => match Constant::of(func, y) {
            Some(addend) => Some((x, addend.bits())),
            None => Some((y, Constant::of(func, x)?.bits())),
        },
        Opcode::Isub => Some((x, Constant::of(func, y)?.bits().wrapping_neg())),
        _ => None,
    }
}
