//! Conditions: the values that `brif`, `select`, `trapz` and `trapnz` test against zero.

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{Function, Inst, InstructionData, Opcode, Value};

use super::constant::Constant;
use super::definition;

/// Front ends wrap a comparison in a few extensions and negations at most.
const MAX_WRAPPERS: usize = 8;

/// The value that `inst` chooses by, if it is a branch, a check or a `select`.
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

/// The simplest value that is non-zero just when `condition` is, or, with `true`, just when it is
/// not.
pub fn simplest(func: &Function, mut condition: Value) -> (Value, bool) {
    let mut is_negated = false;
    let is =
        |value, bits| Constant::of(func, value).is_some_and(|constant| constant.bits() == bits);
    for _ in 0..MAX_WRAPPERS {
        let Some(inst) = func.dfg.value_def(condition).inst() else {
            break;
        };
        let data = func.dfg.insts[inst];
        let (inner, negates) = match (data.opcode(), func.dfg.inst_args(inst)) {
            (Opcode::Uextend | Opcode::Sextend | Opcode::Bmask, &[x]) => (x, false),
            (Opcode::Ireduce, &[x]) if is_flag(func, x) => (x, false),
            (Opcode::Band, &[x, y]) if is(y, 1) && is_flag(func, x) => (x, false),
            (Opcode::Bxor, &[x, y]) if is(y, 1) && is_flag(func, x) => (x, true),
            (Opcode::Select, &[x, yes, no]) if is(yes, 1) && is(no, 0) => (x, false),
            (Opcode::Select, &[x, yes, no]) if is(yes, 0) && is(no, 1) => (x, true),
            (Opcode::Icmp, &[x, y])
                if let Some(cond @ (IntCC::Equal | IntCC::NotEqual)) = data.cond_code() =>
            {
                match () {
                    () if is(y, 0) => (x, cond == IntCC::Equal),
                    () if is(y, 1) && is_flag(func, x) => (x, cond == IntCC::NotEqual),
                    () => break,
                }
            }
            _ => break,
        };
        (condition, is_negated) = (inner, is_negated ^ negates);
    }
    (condition, is_negated)
}

/// A comparison that holds just when `condition` is non-zero. A missing right side is zero.
pub fn comparison(func: &Function, condition: Value) -> (IntCC, Value, Option<Value>) {
    let (condition, is_negated) = simplest(func, condition);
    let (cond, x, y) = match func
        .dfg
        .value_def(condition)
        .inst()
        .map(|inst| func.dfg.insts[inst])
    {
        Some(InstructionData::IntCompare {
            cond, args: [x, y], ..
        }) => (cond, x, Some(y)),
        _ => (IntCC::NotEqual, condition, None),
    };
    (if is_negated { cond.complement() } else { cond }, x, y)
}

/// The comparison that `condition` is, for a remark.
pub fn describe(func: &Function, condition: Value) -> String {
    let (cond, x, y) = comparison(func, condition);
    let format = |value| {
        Constant::of(func, value).map_or_else(|| value.to_string(), |constant| constant.to_string())
    };
    format!(
        "`{} {cond} {}`",
        format(x),
        y.map_or_else(|| "0".to_owned(), format)
    )
}

/// Whether the scalar `value` is plainly 0 or 1.
pub fn is_flag(func: &Function, mut value: Value) -> bool {
    let is_one = |value| Constant::of(func, value).is_some_and(|constant| constant.bits() == 1);
    for _ in 0..MAX_WRAPPERS {
        value = match definition(func, value) {
            Some((Opcode::Icmp | Opcode::Fcmp, _)) => return true,
            Some((Opcode::Band, &[_, y])) if is_one(y) => return true,
            Some((Opcode::Select, &[_, yes, no])) => {
                return [yes, no]
                    .iter()
                    .all(|&arm| Constant::of(func, arm).is_some_and(|arm| arm.bits() <= 1));
            }
            Some((Opcode::Bxor, &[x, y])) if is_one(y) => x,
            Some((Opcode::Uextend | Opcode::Ireduce | Opcode::Band, &[x, ..])) => x,
            _ => return false,
        };
    }
    false
}
