//! The distance between two addresses, as a linear expression.
//!
//! ```text
//! v2 = iadd v0, (imul v1, 4)
//! v3 = iadd v0, (imul (iadd v1, 1), 4)         v3 - v2 = 4
//! ```
//!
//! Sums and constant multiples wrap alike in any order, so the expression is exact modulo the size
//! of the address space. An extension of a 32-bit sum equals that sum only modulo 2³², so looking
//! through one lowers the modulus. That is still enough to tell `a[i]` from `a[i + 1]`: if `i + 1`
//! wraps, the two are 2³² - 1 elements apart.

use cranelift_codegen::ir::{InstructionData, Opcode, Value};

use super::location::MAX_OFFSET;
use super::{Anchor, Overlap};
use crate::analysis::Analyses;
use crate::analysis::symbolic::Sign;
use crate::clif::constant::Constant;
use crate::presburger::Affine;

/// How many instructions are looked through, for one pair of addresses.
const MAX_STEPS: usize = 24;
/// How many terms' ranges are worked out, for one pair of addresses.
const MAX_RANGES: usize = 4;
/// What one term's range draws from the budget of work.
const RANGE_COST: usize = 8;

/// Which of the two accesses a value is read at.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Side {
    First,
    Second,
    /// It is the same at both, so it can cancel.
    Both,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Term {
    anchor: Anchor,
    side: Side,
}

/// The second address less the first.
pub(super) struct Distance<'a> {
    analyses: Analyses<'a>,
    are_equal: &'a dyn Fn(Value, Value) -> bool,
    sum: Affine<Term>,
    /// The sum is right modulo two to this power.
    exact_bits: u32,
    steps_left: usize,
}

impl<'a> Distance<'a> {
    /// `second + offset - first`. `None` if neither is a sum, so that there is nothing to learn,
    /// or if the budget of work is spent.
    pub fn between(
        analyses: Analyses<'a>,
        first: Anchor,
        second: Anchor,
        offset: i64,
        are_equal: &'a dyn Fn(Value, Value) -> bool,
    ) -> Option<Self> {
        let address = as_sum(analyses, first).or_else(|| as_sum(analyses, second))?;
        if !analyses.scope.work.try_spend(1) {
            return None;
        }
        let mut distance = Self {
            analyses,
            are_equal,
            sum: Affine::number(offset.into()).ok()?,
            exact_bits: analyses.func.dfg.value_type(address).bits(),
            steps_left: MAX_STEPS,
        };
        distance.add(first, Side::First, -1)?;
        distance.add(second, Side::Second, 1)?;
        distance.expand(false)?;
        Some(distance)
    }

    pub fn as_constant(&self) -> Option<i64> {
        let spare_bits = 128 - self.exact_bits;
        let wrapped = self.sum.as_constant()? << spare_bits >> spare_bits;
        (wrapped.abs() < MAX_OFFSET.into()).then_some(wrapped as i64)
    }

    pub fn overlap(mut self, first_size: u32, second_size: u32) -> Overlap {
        if let Some(distance) = self.as_constant() {
            return Overlap::at_distance(distance, first_size, second_size);
        }
        // An arbitrary pointer is the commonest term, and then any distance is possible.
        if self
            .sum
            .terms()
            .iter()
            .any(|&(term, factor)| factor % 2 != 0 && self.is_unbounded(term))
        {
            return Overlap::Maybe;
        }
        let misses = |(least, most), bits| avoids(least, most, bits, first_size, second_size);
        if self
            .interval()
            .is_some_and(|interval| misses(interval, self.exact_bits))
        {
            return Overlap::No;
        }
        if self.expand(true).is_none() {
            return Overlap::Maybe;
        }
        // Whatever a term is, it leaves the bits below its factor's lowest alone.
        let factors = self
            .sum
            .terms()
            .iter()
            .map(|(_, factor)| factor.trailing_zeros());
        let known_bits = factors.fold(self.exact_bits, u32::min);
        let constant = self.sum.constant();
        if misses((constant, constant), known_bits) {
            Overlap::No
        } else {
            Overlap::Maybe
        }
    }

    fn add(&mut self, anchor: Anchor, side: Side, factor: i128) -> Option<()> {
        let side = match anchor {
            Anchor::Value(value) if !(self.are_equal)(value, value) => match side {
                // Its user is the same at both accesses, so there is no telling which instance is
                // meant.
                Side::Both => return None,
                side => side,
            },
            _ => Side::Both,
        };
        self.sum.add_term(Term { anchor, side }, factor).ok()
    }

    fn add_value(&mut self, value: Value, side: Side, factor: i128) -> Option<()> {
        match Constant::of(self.analyses.func, value) {
            Some(constant) => self.add_constant(constant.signed(), factor),
            None => self.add(Anchor::Value(value), side, factor),
        }
    }

    fn add_constant(&mut self, constant: i128, factor: i128) -> Option<()> {
        self.sum.add_constant(constant.checked_mul(factor)?).ok()
    }

    /// Replaces values by their operands for as long as it can. `None` if a factor overflows.
    fn expand(&mut self, through_extensions: bool) -> Option<()> {
        // Later values go first. They tend to be computed from earlier ones, which may then cancel
        // without being expanded.
        let mut index = self.sum.terms().len();
        while index > 0 && self.steps_left > 0 {
            index -= 1;
            let (term, factor) = self.sum.terms()[index];
            if self.expand_term(term, factor, through_extensions)? {
                self.sum.add_term(term, -factor).ok()?;
                self.steps_left -= 1;
                self.analyses.scope.work.record_spent(1);
                index = self.sum.terms().len();
            }
        }
        Some(())
    }

    /// Adds `factor` times the operands of `term`, and returns true, if it is linear in them.
    fn expand_term(&mut self, term: Term, factor: i128, through_extensions: bool) -> Option<bool> {
        let func = self.analyses.func;
        let Some(data) = self.definition(term) else {
            return Some(false);
        };
        let side = term.side;
        match data {
            InstructionData::Binary {
                opcode: Opcode::Iadd,
                args: [x, y],
            } => {
                self.add_value(x, side, factor)?;
                self.add_value(y, side, factor)?;
            }
            InstructionData::Binary {
                opcode: Opcode::Isub,
                args: [x, y],
            } => {
                self.add_value(x, side, factor)?;
                self.add_value(y, side, -factor)?;
            }
            InstructionData::Binary {
                opcode: Opcode::Imul,
                args: [x, y] | [y, x],
            } if let Some(scale) = Constant::of(func, y) => {
                self.add_value(x, side, factor.checked_mul(scale.signed())?)?;
            }
            InstructionData::Binary {
                opcode: Opcode::Ishl,
                args: [x, y],
            } if let Some(amount) = Constant::of(func, y) => {
                let amount = amount.bits() as u32 % func.dfg.value_type(x).bits();
                self.add_value(x, side, factor.checked_mul(1 << amount)?)?;
            }
            InstructionData::Unary {
                opcode: Opcode::Uextend | Opcode::Sextend,
                arg,
            } if through_extensions => {
                let narrow_bits = func.dfg.value_type(arg).bits();
                self.exact_bits = self.exact_bits.min(narrow_bits + factor.trailing_zeros());
                self.add_value(arg, side, factor)?;
            }
            InstructionData::StackAddr {
                stack_slot, offset, ..
            } => {
                self.add(Anchor::Slot(stack_slot), side, factor)?;
                self.add_constant(i32::from(offset).into(), factor)?;
            }
            InstructionData::UnaryGlobalValue {
                opcode: Opcode::SymbolValue,
                global_value,
            } => {
                self.add(Anchor::Symbol(global_value), side, factor)?;
            }
            _ => return Some(false),
        }
        Some(true)
    }

    fn definition(&self, term: Term) -> Option<InstructionData> {
        let Anchor::Value(value) = term.anchor else {
            return None;
        };
        let dfg = &self.analyses.func.dfg;
        Some(dfg.insts[dfg.value_def(value).inst()?])
    }

    /// Whether `term` is an address, a parameter or a whole loaded word.
    fn is_unbounded(&self, term: Term) -> bool {
        self.definition(term)
            .is_none_or(|data| data.opcode() == Opcode::Load)
    }

    /// The least and the greatest that the sum can be, given the ranges of its terms.
    fn interval(&self) -> Option<(i128, i128)> {
        let count = self.sum.terms().len();
        if count > MAX_RANGES || !self.analyses.scope.work.try_spend(RANGE_COST * count) {
            return None;
        }
        self.sum.interval(|term| {
            let Anchor::Value(value) = term.anchor else {
                return None;
            };
            let range = self.analyses.local_range(value);
            // The two readings are congruent, so the narrower will do.
            let readings = [range.get(Sign::Signed), range.get(Sign::Unsigned)];
            readings
                .into_iter()
                .min_by_key(|(least, most)| most - least)
        })
    }
}

/// Returns the value that `anchor` is, if that is a sum or a difference.
fn as_sum(analyses: Analyses, anchor: Anchor) -> Option<Value> {
    let Anchor::Value(value) = anchor else {
        return None;
    };
    let dfg = &analyses.func.dfg;
    let opcode = dfg.insts[dfg.value_def(value).inst()?].opcode();
    matches!(opcode, Opcode::Iadd | Opcode::Isub).then_some(value)
}

/// Whether two ranges of bytes miss each other at every distance from `least` to `most`, modulo two
/// to the power of `bits`.
fn avoids(least: i128, most: i128, bits: u32, first_size: u32, second_size: u32) -> bool {
    let modulus = 1i128 << bits;
    let start = least.rem_euclid(modulus);
    let end = start + (most - least);
    // The second must start after the first ends, and end before the first comes round again.
    start >= first_size.into() && end + i128::from(second_size) <= modulus
}
