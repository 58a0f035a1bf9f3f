//! Small helpers on Cranelift's functions and values.

use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::immediates::{Ieee16, Ieee32, Ieee64};
use cranelift_codegen::ir::{
    Constant, ConstantData, ConstantPool, ExternalName, Function, Inst, InstBuilder,
    InstructionData, SigRef, Type, Value, types,
};

/// In the order of the layout.
pub fn insts(func: &Function) -> impl Iterator<Item = Inst> {
    func.layout
        .blocks()
        .flat_map(|block| func.layout.block_insts(block))
}

/// `name` as it would be declared. Cranelift panics on a user name that is not in the function's
/// table.
pub fn spell(func: &Function, name: &ExternalName) -> String {
    let is_dangling = matches!(name, ExternalName::User(reference) if !func.params.user_named_funcs().is_valid(*reference));
    name.display(Some(&func.params).filter(|_| !is_dangling))
        .to_string()
}

/// The address that `inst` calls and its signature, if it is an indirect call.
pub fn indirect_call(func: &Function, inst: Inst) -> Option<(Value, SigRef)> {
    match func.dfg.insts[inst] {
        InstructionData::CallIndirect { .. } | InstructionData::TryCallIndirect { .. } => {
            let callee = *func.dfg.inst_args(inst).first()?;
            Some((callee, func.dfg.call_signature(inst)?))
        }
        _ => None,
    }
}

/// The bits of `value`, if an `iconst` defines it. The function need not have been verified.
pub fn integer(func: &Function, value: Value) -> Option<u64> {
    let value = Some(value).filter(|&value| func.dfg.value_is_valid(value))?;
    let inst = func.dfg.value_def(value).inst()?;
    match func.dfg.insts[inst] {
        InstructionData::UnaryImm { imm, .. } => Some(imm.bits() as u64),
        _ => None,
    }
}

/// The bits of `value`, extended with zeros.
pub fn to_bits(value: &DataValue) -> u128 {
    let mut bytes = [0; 16];
    value.write_to_slice_le(&mut bytes);
    u128::from_le_bytes(bytes)
}

/// It ignores the bits that `ty` has no room for.
pub fn from_bits(bits: u128, ty: Type) -> DataValue {
    DataValue::read_from_slice_le(&bits.to_le_bytes(), ty)
}

/// Inserts a constant of any type of up to 128 bits.
pub fn constant(at: &mut FuncCursor, ty: Type, bits: u128) -> Value {
    match ty {
        types::F16 => at.ins().f16const(Ieee16::with_bits(bits as u16)),
        types::F32 => at.ins().f32const(Ieee32::with_bits(bits as u32)),
        types::F64 => at.ins().f64const(Ieee64::with_bits(bits as u64)),
        types::I128 => {
            let [low, high] =
                [bits, bits >> 64].map(|half| at.ins().iconst(types::I64, half as i64));
            at.ins().iconcat(low, high)
        }
        _ if ty.is_int() => at.ins().iconst(ty, bits as i64),
        _ => {
            let bytes = bits
                .to_le_bytes()
                .into_iter()
                .cycle()
                .take(ty.bytes() as usize)
                .collect();
            let handle = add_to_pool(&mut at.func.dfg.constants, bytes);
            if ty.is_vector() {
                at.ins().vconst(ty, handle)
            } else {
                at.ins().f128const(handle)
            }
        }
    }
}

/// Inserts a `return` that gives zero for each of the function's results.
pub fn return_zeros(at: &mut FuncCursor) -> Inst {
    let mut zeros = Vec::new();
    for result in at.func.signature.returns.clone() {
        zeros.push(constant(at, result.value_type, 0));
    }
    at.ins().return_(&zeros)
}

/// `ConstantPool::insert` takes the pool's length for a free handle, and panics if the text skipped
/// one.
fn add_to_pool(pool: &mut ConstantPool, data: ConstantData) -> Constant {
    if let Some((&known, _)) = pool.iter().find(|&(_, other)| *other == data) {
        return known;
    }
    let free = Constant::from_u32(pool.iter().last().map_or(0, |(last, _)| last.as_u32() + 1));
    pool.set(free, data);
    free
}
