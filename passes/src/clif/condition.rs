//! Conditions: the values that `brif`, `select`, `trapz` and `trapnz` test against zero.

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{Function, Inst, InstructionData, Opcode, Value};

use super::constant::Constant;
use super::definition;

/// The most extensions and negations that are looked through. Front ends wrap a comparison in only
/// a few.
const MAX_WRAPPERS: usize = 8;

/// Returns the value that `inst` tests, if it is a branch, a check or a `select`.
pub fn tested(func: &Function, inst: Inst) -> Option<Value> {
    match func.dfg.insts[inst] {
        InstructionData::Brif { arg, .. }
        | InstructionData::BranchTable { arg, .. }
        | InstructionData::CondTrap { arg, .. } => Some(arg),
        InstructionData::Ternary {
            opcode: Opcode::Select,
            args,
        } => Some(args[0]),
        _ => None,
    }
}

/// Strips extensions, negations and the like from `condition`. Returns the value within, and
/// whether `condition` is its negation, and so non-zero just when that value is zero.
pub fn simplest(func: &Function, mut condition: Value) -> (Value, bool) {
    let mut is_negated = false;
    for _ in 0..MAX_WRAPPERS {
        match unwrap_once(func, condition) {
            Some(Wrapped::Same(inner)) => condition = inner,
            Some(Wrapped::Negated(inner)) => {
                condition = inner;
                is_negated = !is_negated;
            }
            None => break,
        }
    }
    (condition, is_negated)
}

/// The operand of a condition that has the same truth as it, or the opposite.
enum Wrapped {
    Same(Value),
    Negated(Value),
}

fn unwrap_once(func: &Function, condition: Value) -> Option<Wrapped> {
    use Wrapped::{Negated, Same};
    let inst = func.dfg.value_def(condition).inst()?;
    let data = &func.dfg.insts[inst];
    let is_zero = |value| is_constant(func, value, 0);
    let is_one = |value| is_constant(func, value, 1);
    match (data.opcode(), func.dfg.inst_args(inst)) {
        (Opcode::Uextend | Opcode::Sextend | Opcode::Bmask, &[x]) => Some(Same(x)),
        (Opcode::Ireduce, &[x]) if is_flag(func, x) => Some(Same(x)),
        (Opcode::Band, &[x, y]) if is_one(y) && is_flag(func, x) => Some(Same(x)),
        (Opcode::Bxor, &[x, y]) if is_one(y) && is_flag(func, x) => Some(Negated(x)),
        (Opcode::Select, &[x, yes, no]) if is_one(yes) && is_zero(no) => Some(Same(x)),
        (Opcode::Select, &[x, yes, no]) if is_zero(yes) && is_one(no) => Some(Negated(x)),
        (Opcode::Icmp, &[x, y]) => match data.cond_code()? {
            IntCC::NotEqual if is_zero(y) => Some(Same(x)),
            IntCC::Equal if is_zero(y) => Some(Negated(x)),
            IntCC::Equal if is_one(y) && is_flag(func, x) => Some(Same(x)),
            IntCC::NotEqual if is_one(y) && is_flag(func, x) => Some(Negated(x)),
            _ => None,
        },
        _ => None,
    }
}

fn is_constant(func: &Function, value: Value, bits: u128) -> bool {
    Constant::of(func, value).is_some_and(|constant| constant.bits() == bits)
}

/// Returns a comparison that holds just when `condition` is non-zero. A missing right side is zero.
pub fn comparison(func: &Function, condition: Value) -> (IntCC, Value, Option<Value>) {
    let (condition, is_negated) = simplest(func, condition);
    let adjusted = |cond: IntCC| if is_negated { cond.complement() } else { cond };
    if let Some(inst) = func.dfg.value_def(condition).inst()
        && let InstructionData::IntCompare { cond, args, .. } = func.dfg.insts[inst]
    {
        return (adjusted(cond), args[0], Some(args[1]));
    }
    (adjusted(IntCC::NotEqual), condition, None)
}

/// Formats `condition` as a comparison, for a remark.
pub fn describe(func: &Function, condition: Value) -> String {
    let format_operand = |value| match Constant::of(func, value) {
        Some(constant) => constant.to_string(),
        None => value.to_string(),
    };
    let (cond, lhs, rhs) = comparison(func, condition);
    let lhs = format_operand(lhs);
    let rhs = rhs.map_or_else(|| "0".to_owned(), format_operand);
    format!("`{lhs} {cond} {rhs}`")
}

/// Whether the scalar `value` is plainly 0 or 1.
pub fn is_flag(func: &Function, value: Value) -> bool {
    is_flag_within(func, value, MAX_WRAPPERS)
}

fn is_flag_within(func: &Function, value: Value, depth_left: usize) -> bool {
    let is_one = |value| is_constant(func, value, 1);
    let is_zero_or_one = |value| Constant::of(func, value).is_some_and(|arm| arm.bits() <= 1);
    let is_flag = |value| depth_left > 1 && is_flag_within(func, value, depth_left - 1);
    match definition(func, value) {
        Some((Opcode::Icmp | Opcode::Fcmp, _)) => true,
        Some((Opcode::Band, &[_, y])) if is_one(y) => true,
        Some((Opcode::Select, &[_, yes, no])) => is_zero_or_one(yes) && is_zero_or_one(no),
        Some((Opcode::Bxor, &[x, y])) if is_one(y) => is_flag(x),
        Some((Opcode::Uextend | Opcode::Ireduce | Opcode::Band, &[x, ..])) => is_flag(x),
        Some((Opcode::Bor, &[x, y])) => is_flag(x) && is_flag(y),
        _ => false,
    }
}
