//! Where Cranelift computes a pure value, and how to have a say in it.
//!
//! It computes each just before its first use, or in front of the loops that it does not vary with.

use cranelift_codegen::ir::{Function, Inst, InstBuilder, Opcode, Value, types};

use super::constant::Constant;
use super::{before, bytes, definition};

/// The operand of a value that Cranelift computes afresh in each block that uses it.
pub fn rematerialized_from(func: &Function, value: Value) -> Option<Value> {
    use Opcode::*;
    match definition(func, value)? {
        (Iadd | Isub | Band | Bor | Bxor, &([x, y] | [y, x])) if Constant::of(func, y).is_some() => Some(x),
        (Bnot, &[x]) => Some(x),
        _ => None,
    }
}

pub fn can_anchor(func: &Function, value: Value) -> bool {
    use types::*;
    matches!(func.dfg.value_type(value), I8 | I16 | I32 | I64 | F32 | F64)
}

/// Has `value` computed before `inst`, if anything needs it later. An instruction with two results counts as a use
/// when values are placed, and yields no code if nothing uses it in turn.
pub fn anchor(func: &mut Function, value: Value, inst: Inst) {
    let (ty, mut at) = (func.dfg.value_type(value), before(func, inst));
    let integer = bytes::cast(&mut at, value, ty.as_int());
    at.ins().uadd_overflow(integer, integer);
}
