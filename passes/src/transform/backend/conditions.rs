//! Spells the condition of each branch, check and `select` as one comparison, which Cranelift fuses
//! with it.
//!
//! Front ends extend, negate and select their flags, and compare a difference with zero. The
//! comparison is true just when the condition was not zero, and nothing else of a condition
//! matters.

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{Function, InstBuilder, Opcode, Value, types};

use crate::clif::constant::{self, Constant};
use crate::clif::{self, condition};
use crate::transform::Editor;

/// A missing right side is zero.
type Comparison = (IntCC, Value, Option<Value>);

pub fn run(editor: &mut Editor) {
    let func = editor.func();
    let respelled = |inst| {
        let tested = condition::tested(func, inst)
            .filter(|_| func.dfg.insts[inst].opcode() != Opcode::BrTable)?;
        Some((inst, plainer(func, tested)?))
    };
    for (inst, (cond, x, y)) in clif::insts(func).filter_map(respelled).collect::<Vec<_>>() {
        if editor.permit(inst, "conditions respelled", |_| {
            format!("compares {x} directly")
        }) {
            let (ty, mut at) = (
                editor.func().dfg.value_type(x),
                clif::before(editor.func_mut(), inst),
            );
            let y = y.unwrap_or_else(|| constant::zero(&mut at, ty));
            let flag = at.ins().icmp(cond, x, y);
            editor.func_mut().dfg.inst_args_mut(inst)[0] = flag;
        }
    }
}

fn plainer(func: &Function, condition: Value) -> Option<Comparison> {
    let (cond, x, y) = condition::comparison(func, condition);
    if func.dfg.value_type(x) == types::I128 {
        return None;
    }
    let is_bare = |(opcode, sides): (_, &[Value])| opcode == Opcode::Icmp && sides[0] == x;
    let is_wrapped = x != condition && !clif::definition(func, condition).is_some_and(is_bare);
    difference(func, (cond, x, y)).or(is_wrapped.then_some((cond, x, y)))
}

/// The same test without a subtraction, if it asks whether a difference is zero.
fn difference(func: &Function, (cond, x, y): Comparison) -> Option<Comparison> {
    let constant = |value| Constant::of(func, value).map(Constant::bits);
    let (cond, x, limit) = match (constant(x), y) {
        (Some(limit), Some(y)) => (cond.swap_args(), y, limit),
        _ => (cond, x, y.map_or(Some(0), constant)?),
    };
    let cond = match (cond, limit) {
        (IntCC::Equal | IntCC::UnsignedLessThanOrEqual, 0) | (IntCC::UnsignedLessThan, 1) => {
            IntCC::Equal
        }
        (IntCC::NotEqual | IntCC::UnsignedGreaterThan, 0)
        | (IntCC::UnsignedGreaterThanOrEqual, 1) => IntCC::NotEqual,
        _ => return None,
    };
    let (Opcode::Isub, &[x, y]) = clif::definition(func, x)? else {
        return None;
    };
    // A counter is best tested after its step, and Cranelift undoes a three-way comparison by
    // itself.
    (constant(y).is_none() && !condition::is_flag(func, x)).then_some((cond, x, Some(y)))
}
