//! Predicts and steers where Cranelift computes a pure value.
//!
//! Cranelift ignores where a pure instruction stands. It computes the value just before its first
//! use, or in front of the loops that it does not vary with.

use cranelift_codegen::ir::{Function, Inst, InstBuilder, Opcode, Value, types};

use super::constant::Constant;
use super::labels;
use super::{before, bytes, definition, effects};
use crate::tables::DenseSet;

/// If Cranelift rematerialises `value` in each block that uses it, returns the operand that it is
/// computed from.
pub fn rematerialized_from(func: &Function, value: Value) -> Option<Value> {
    use Opcode::*;
    match definition(func, value)? {
        (Iadd | Isub | Band | Bor | Bxor, &([x, y] | [y, x]))
            if Constant::of(func, y).is_some() =>
        {
            Some(x)
        }
        (Bnot, &[x]) => Some(x),
        _ => None,
    }
}

/// Whether `anchor` supports the type of `value`.
pub fn can_anchor(func: &Function, value: Value) -> bool {
    use types::*;
    matches!(func.dfg.value_type(value), I8 | I16 | I32 | I64 | F32 | F64)
}

/// Makes Cranelift compute `value` before `inst`, if anything needs it later.
///
/// The anchor is an instruction with two results. That counts as a use when values are placed, and
/// yields no code if nothing uses it in turn.
pub fn anchor(func: &mut Function, value: Value, inst: Inst) {
    let ty = func.dfg.value_type(value);
    let mut at = before(func, inst);
    let integer = bytes::cast(&mut at, value, ty.as_int());
    at.ins().uadd_overflow(integer, integer);
}

/// Whether `inst` is an `anchor`, given the values that are `used`.
pub fn is_anchor(func: &Function, inst: Inst, used: &DenseSet<Value>) -> bool {
    func.dfg.insts[inst].opcode() == Opcode::UaddOverflow
        && !func
            .dfg
            .inst_results(inst)
            .iter()
            .any(|&result| used.contains(result))
}

/// Whether `value` is pure and has no operands, so that Cranelift recomputes it where it is needed.
pub fn is_leaf(func: &Function, value: Value) -> bool {
    definition(func, value)
        .is_some_and(|(opcode, operands)| operands.is_empty() && effects::is_pure(opcode))
}

/// Whether `value` holds a register, and every target can `copy` it.
pub fn can_copy(func: &Function, value: Value) -> bool {
    matches!(func.dfg.value_type(value), types::I32 | types::I64) && !is_leaf(func, value)
}

/// Returns a copy of `value` that is made before `inst` and gets a register of its own. Cranelift
/// sees through every plain copy, so this one adds zero with `uadd_overflow`, which it leaves
/// alone.
pub fn copy(func: &mut Function, value: Value, inst: Inst) -> Value {
    let ty = func.dfg.value_type(value);
    let mut at = before(func, inst);
    let zero = at.ins().iconst(ty, 0);
    let (copy, _) = at.ins().uadd_overflow(value, zero);
    labels::copy(func, value, copy);
    copy
}

/// Returns a `copy` that is one instruction and leaves the flags alone, for a target that
/// `copies_by_rotation`. Cranelift drops a rotation by zero only if both operands have one type.
pub fn copy_by_rotation(func: &mut Function, value: Value, inst: Inst) -> Value {
    let mut at = before(func, inst);
    let zero = at.ins().iconst(types::I8, 0);
    let copy = at.ins().rotr(value, zero);
    labels::copy(func, value, copy);
    copy
}
