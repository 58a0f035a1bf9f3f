//! Three-way comparisons: conditions that depend only on how two values are ordered.
//!
//! ```text
//! v3 = select (x > y), 1, (select (x < y), -1, 0)
//! v4 = icmp sge v3, 0                                   x >= y
//! ```
//!
//! Two values are less, equal or greater, and floats may also be unordered. Evaluating a condition
//! in each of those cases gives its truth table, and so the one comparison that it amounts to.

use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::ir::condcodes::{CondCode, FloatCC, IntCC};
use cranelift_codegen::ir::{
    Function, InstBuilder, InstructionData, Opcode, Value, types::F32, types::I8,
};
use smallvec::SmallVec;

use super::constant::Constant;
use super::fold::{self, Folded};
use super::{definition, is_word};

/// How many operations may lie between a condition and its comparisons.
const MAX_DEPTH: u32 = 5;

/// A value in each case: less, equal, greater and unordered. Integers repeat the third.
type Cases = [Constant; 4];

/// The comparisons of floats that every back end lowers. The others are nearly all their negations.
const FLOAT_CONDITIONS: [FloatCC; 6] = [
    FloatCC::Equal,
    FloatCC::LessThan,
    FloatCC::LessThanOrEqual,
    FloatCC::GreaterThan,
    FloatCC::GreaterThanOrEqual,
    FloatCC::Ordered,
];

#[derive(Clone, Copy)]
pub struct Comparison {
    test: Test,
    operands: [Value; 2],
}

#[derive(Clone, Copy)]
enum Test {
    Integer(IntCC),
    Float { cond: FloatCC, is_negated: bool },
}

impl Comparison {
    /// Returns a comparison that holds just when `condition` is non-zero, if that is computed from
    /// several comparisons of one pair of values.
    pub fn deciding(func: &Function, condition: Value) -> Option<Self> {
        let mut evaluator = Evaluator {
            func,
            operands: None,
            is_signed: None,
            comparisons: 0,
        };
        let cases = evaluator.evaluate(condition, MAX_DEPTH)?;
        let operands = evaluator.operands.filter(|_| evaluator.comparisons > 1)?;
        let has_truths = |test: &Test| test.truths() == cases.map(|case| case.bits() != 0);

        let test = if func.dfg.value_type(operands[0]).is_float() {
            let both_ways = |cond| [false, true].map(|is_negated| Test::Float { cond, is_negated });
            FLOAT_CONDITIONS
                .into_iter()
                .flat_map(both_ways)
                .find(has_truths)?
        } else {
            let fits =
                |&cond: &IntCC| is_signed(cond).is_none_or(|s| Some(s) == evaluator.is_signed);
            let conditions = IntCC::all().iter().copied().filter(fits);
            conditions.map(Test::Integer).find(has_truths)?
        };
        Some(Self { test, operands })
    }

    /// Computes the comparison's flag.
    pub fn emit(self, at: &mut FuncCursor) -> Value {
        let [x, y] = self.operands;
        match self.test {
            Test::Integer(cond) => at.ins().icmp(cond, x, y),
            Test::Float { cond, is_negated } => {
                let flag = at.ins().fcmp(cond, x, y);
                if !is_negated {
                    return flag;
                }
                let zero = at.ins().iconst(I8, 0);
                at.ins().icmp(IntCC::Equal, flag, zero)
            }
        }
    }
}

impl Test {
    /// Whether the test holds in each case.
    fn truths(self) -> [bool; 4] {
        match self {
            Self::Integer(cond) => {
                let one = Constant::new(I8, 1);
                [0, 1, 2, 2].map(|x| fold::compare(cond, Constant::new(I8, x), one))
            }
            Self::Float { cond, is_negated } => {
                let data = InstructionData::FloatCompare {
                    opcode: Opcode::Fcmp,
                    args: [Value::from_u32(0); 2],
                    cond,
                };
                let float = |x: f32| Constant::new(F32, x.to_bits().into());
                [0.0, 1.0, 2.0, f32::NAN].map(|x| {
                    let folded = fold::fold(&data, I8, &[float(x), float(1.0)]);
                    matches!(folded, Some(Folded::One(flag)) if flag.bits() != 0) != is_negated
                })
            }
        }
    }

    fn swapped(self) -> Self {
        match self {
            Self::Integer(cond) => Self::Integer(cond.swap_args()),
            Self::Float { cond, is_negated } => Self::Float {
                cond: cond.swap_args(),
                is_negated,
            },
        }
    }
}

/// Whether `cond` reads its operands as signed. `None` for an equality.
fn is_signed(cond: IntCC) -> Option<bool> {
    (!matches!(cond, IntCC::Equal | IntCC::NotEqual)).then(|| cond != cond.unsigned())
}

struct Evaluator<'a> {
    func: &'a Function,
    /// What the comparisons so far have compared, and how.
    operands: Option<[Value; 2]>,
    is_signed: Option<bool>,
    comparisons: usize,
}

impl Evaluator<'_> {
    fn evaluate(&mut self, value: Value, depth_left: u32) -> Option<Cases> {
        use Opcode::*;
        let func = self.func;
        let ty = func.dfg.value_type(value);
        let inst = func.dfg.value_def(value).inst().filter(|_| is_word(ty))?;
        let data = &func.dfg.insts[inst];
        match *data {
            InstructionData::UnaryImm { .. } => return Some([Constant::of(func, value)?; 4]),
            InstructionData::FloatCompare { cond, args, .. } => {
                let is_negated = false;
                return self.compare(Test::Float { cond, is_negated }, args);
            }
            InstructionData::IntCompare { cond, args, .. } if !tests_outcome(func, args) => {
                if let Some(is_signed) = is_signed(cond)
                    && *self.is_signed.get_or_insert(is_signed) != is_signed
                {
                    return None;
                }
                return self.compare(Test::Integer(cond), args);
            }
            _ if data.opcode() == Icmp || combines_outcomes(data.opcode()) => {}
            _ => return None,
        }

        let mut operands = SmallVec::<[Cases; 3]>::new();
        for &operand in func.dfg.inst_args(inst) {
            operands.push(self.evaluate(operand, depth_left.checked_sub(1)?)?);
        }
        let mut cases = operands[0];
        for (case, result) in cases.iter_mut().enumerate() {
            let constants: SmallVec<[_; 3]> = operands.iter().map(|cases| cases[case]).collect();
            let Folded::One(constant) = fold::fold(data, ty, &constants)? else {
                return None;
            };
            *result = constant;
        }
        Some(cases)
    }

    fn compare(&mut self, test: Test, [x, y]: [Value; 2]) -> Option<Cases> {
        let operands = *self.operands.get_or_insert([x, y]);
        let test = if operands == [x, y] {
            test
        } else if operands == [y, x] {
            test.swapped()
        } else {
            return None;
        };
        self.comparisons += 1;
        Some(test.truths().map(Constant::flag))
    }
}

fn combines_outcomes(opcode: Opcode) -> bool {
    use Opcode::*;
    matches!(
        opcode,
        Select | Isub | Iadd | Ineg | Band | Bor | Bxor | Uextend | Sextend | Ireduce | Bmask
    )
}

/// Whether a comparison of `x` and `y` seems to test the outcome of others against a constant.
fn tests_outcome(func: &Function, [x, y]: [Value; 2]) -> bool {
    let leads_to_comparison = |mut value| {
        for _ in 0..MAX_DEPTH {
            match definition(func, value) {
                Some((Opcode::Icmp | Opcode::Fcmp, _)) => return true,
                Some((opcode, operands)) if combines_outcomes(opcode) => value = operands[0],
                _ => break,
            }
        }
        false
    };
    (Constant::of(func, y).is_some() && leads_to_comparison(x))
        || (Constant::of(func, x).is_some() && leads_to_comparison(y))
}

#[cfg(test)]
mod tests {
    use cranelift_codegen::cursor::Cursor;
    use cranelift_codegen::ir::{Type, types::I32};
    use fastrand::Rng;

    use super::*;
    use crate::{clif, testing};

    /// A random `i8` that is computed from comparisons of `pair`.
    fn outcome(at: &mut FuncCursor, rng: &mut Rng, pair: [Value; 2], depth: u32) -> Value {
        let [x, y] = if rng.bool() { pair } else { [pair[1], pair[0]] };
        if depth == 0 {
            return match rng.u8(..4) {
                0 => at.ins().iconst(I8, rng.choice([0, 1, 2, 0xff]).unwrap()),
                _ if at.func.dfg.value_type(x).is_float() => {
                    at.ins().fcmp(*rng.choice(FloatCC::all()).unwrap(), x, y)
                }
                _ => at.ins().icmp(*rng.choice(IntCC::all()).unwrap(), x, y),
            };
        }
        let [a, b, c] = [depth - 1, depth - 1, 0].map(|depth| outcome(at, rng, pair, depth));
        match rng.u8(..5) {
            0 => at.ins().isub(a, b),
            1 => at.ins().band(a, b),
            2 => at.ins().bor(a, b),
            3 => at.ins().select(c, a, b),
            _ => {
                let zero = at.ins().iconst(I8, 0);
                at.ins().icmp(*rng.choice(IntCC::all()).unwrap(), a, zero)
            }
        }
    }

    fn operands(ty: Type) -> [u128; 5] {
        match ty {
            F32 => [-1.0, -0.0, 0.0, 1.0, f32::NAN].map(|x| x.to_bits().into()),
            _ => [0, 1, 0x7fff_ffff, 0x8000_0000, 0xffff_ffff],
        }
    }

    #[test]
    fn the_one_comparison_agrees_with_the_condition() {
        let mut merged = 0;
        for seed in 0..2000 {
            let mut rng = testing::scrambled_rng(seed);
            let ty = rng.choice([I32, F32]).unwrap();
            let text =
                format!("function %f({ty}, {ty}) {{\nblock0(v0: {ty}, v1: {ty}):\nreturn\n}}");
            let mut func = testing::parse(&text);
            let entry = clif::entry(&func);
            let mut at = FuncCursor::new(&mut func).at_last_inst(entry);
            let depth = rng.u32(1..4);
            let condition = outcome(&mut at, &mut rng, [0, 1].map(Value::from_u32), depth);
            let Some(comparison) = Comparison::deciding(at.func, condition) else {
                continue;
            };
            let flag = comparison.emit(&mut at);
            merged += 1;

            for arguments in operands(ty)
                .into_iter()
                .flat_map(|x| operands(ty).map(|y| [x, y]))
            {
                let mut values = testing::entry_values(&func, arguments);
                testing::compute_all(&func, clif::insts(&func), &mut values);
                let [old, new] = [condition, flag].map(|value| values[value].bits() != 0);
                assert_eq!(old, new, "seed {seed}: on {arguments:x?} in {func}");
            }
        }
        testing::assert_enough("merged comparisons", merged, 300);
    }
}
