//! Compare-and-branch fusion: makes the condition of each branch, check and `select` one
//! comparison, which Cranelift then fuses with it.
//!
//! ```text
//! v2 = isub v0, v1
//! brif v2, …             =>    brif (icmp ne v0, v1), …
//!
//! v2 = icmp slt v0, v1
//! trapz (bxor v2, 1)     =>    trapz (icmp sge v0, v1)
//! ```
//!
//! Front ends extend, negate and select their flags, and compare a difference with zero. The new
//! comparison is true just when the old condition was not zero, which is all that its user tests.
//! Comparisons of `i128` are left alone.
//!
//! Where Cranelift fuses overflow flags too, `overflow_flags` uses those.

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{Function, InstBuilder, Opcode, Value, types};

use crate::clif::constant::{self, Constant};
use crate::clif::{self, condition};
use crate::transform::Editor;

#[derive(Clone, Copy)]
struct Comparison {
    cond: IntCC,
    lhs: Value,
    /// The right operand. `None` stands for zero.
    rhs: Option<Value>,
}

pub fn run(editor: &mut Editor) {
    super::overflow_flags::run(editor);
    editor.settle();

    let func = editor.func();
    let mut rewrites = Vec::new();
    for inst in clif::insts(func) {
        // A table uses the whole value of its selector.
        if let Some(tested) = condition::tested(func, inst)
            && func.dfg.insts[inst].opcode() != Opcode::BrTable
            && let Some(comparison) = simpler_comparison(func, tested)
        {
            rewrites.push((inst, comparison));
        }
    }

    for (inst, Comparison { cond, lhs, rhs }) in rewrites {
        let message = |_: &Function| format!("compares {lhs} directly");
        if editor.permit(inst, "conditions respelled", message) {
            let func = editor.func_mut();
            let ty = func.dfg.value_type(lhs);
            let mut at = clif::before(func, inst);
            let rhs = rhs.unwrap_or_else(|| constant::zero(&mut at, ty));
            let flag = at.ins().icmp(cond, lhs, rhs);
            func.dfg.inst_args_mut(inst)[0] = flag;
        }
    }
}

/// Returns a comparison that is equivalent to `condition`, unless that is as simple already.
fn simpler_comparison(func: &Function, condition: Value) -> Option<Comparison> {
    let (cond, lhs, rhs) = condition::comparison(func, condition);
    if func.dfg.value_type(lhs) == types::I128 {
        return None;
    }
    let comparison = Comparison { cond, lhs, rhs };
    if let Some(direct) = without_subtraction(func, comparison) {
        return Some(direct);
    }
    let is_already_simple = lhs == condition
        || matches!(clif::definition(func, condition), Some((Opcode::Icmp, &[x, _])) if x == lhs);
    (!is_already_simple).then_some(comparison)
}

/// Turns `x - y == 0` into `x == y`, and likewise `!=`.
fn without_subtraction(func: &Function, comparison: Comparison) -> Option<Comparison> {
    let (cond, difference) = as_zero_test(func, comparison)?;
    let (Opcode::Isub, &[x, y]) = clif::definition(func, difference)? else {
        return None;
    };
    // A counter is best tested after its step, and Cranelift undoes a three-way comparison by
    // itself.
    if Constant::of(func, y).is_some() || condition::is_flag(func, x) {
        return None;
    }
    Some(Comparison {
        cond,
        lhs: x,
        rhs: Some(y),
    })
}

/// If `comparison` only asks whether a value is zero, returns `Equal` or `NotEqual` and that value.
fn as_zero_test(func: &Function, comparison: Comparison) -> Option<(IntCC, Value)> {
    use IntCC::*;
    let Comparison { cond, lhs, rhs } = comparison;
    // Put the constant on the right.
    let (cond, value, limit) = match (Constant::of(func, lhs), rhs) {
        (_, None) => (cond, lhs, 0),
        (Some(limit), Some(rhs)) => (cond.swap_args(), rhs, limit.bits()),
        (None, Some(rhs)) => (cond, lhs, Constant::of(func, rhs)?.bits()),
    };
    match (cond, limit) {
        (Equal | UnsignedLessThanOrEqual, 0) | (UnsignedLessThan, 1) => Some((Equal, value)),
        (NotEqual | UnsignedGreaterThan, 0) | (UnsignedGreaterThanOrEqual, 1) => {
            Some((NotEqual, value))
        }
        _ => None,
    }
}
