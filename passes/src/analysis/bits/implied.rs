//! What the outcome of a test says about the bits of the values that it is computed from.
//!
//! ```text
//! (a & b) & 1 != 0             the lowest bits of a and of b are set
//! (v >> 48) == 0xfff9          the top 16 bits of v are 0xfff9
//! ```

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{Function, Opcode, Value};
use smallvec::SmallVec;

use super::known::{KnownBits, all_bits};
use crate::clif::constant::Constant;
use crate::clif::{self, condition};

/// The most values that one test is followed to.
const MAX_FACTS: usize = 12;

pub type Facts = SmallVec<[(Value, KnownBits); 4]>;

/// Whether `condition` tests some of a value's bits, as a test of a tag does.
pub fn is_bit_test(func: &Function, condition: Value) -> bool {
    use Opcode::*;
    let (cond, lhs, rhs) = condition::comparison(func, condition);
    let bound = rhs.map(|rhs| Constant::of(func, rhs));
    if bound == Some(None) || !clif::is_word(func.dfg.value_type(lhs)) {
        return false;
    }
    if matches!(cond, IntCC::Equal | IntCC::NotEqual) {
        return matches!(clif::definition(func, lhs), Some((Band | Ushr | Sshr, _)));
    }
    // NaN-boxing tests the top bits by an unsigned comparison.
    cond == cond.unsigned() && bound.flatten().is_some_and(|bound| bound.bits() >> 32 != 0)
}

/// Returns what holds whenever `condition` has this `truth`.
pub fn implied_by(func: &Function, condition: Value, truth: bool) -> Facts {
    let mut facts = Facts::new();
    facts.extend(of_comparison(func, condition, truth));
    let mut next = 0;
    while let Some(&(value, known)) = facts.get(next)
        && facts.len() < MAX_FACTS
    {
        add_operands(func, value, known, &mut facts);
        next += 1;
    }
    facts.retain(|(value, known)| known.mask() != 0 && Constant::of(func, *value).is_none());
    facts
}

fn of_comparison(func: &Function, condition: Value, truth: bool) -> Option<(Value, KnownBits)> {
    use IntCC::*;
    let (cond, lhs, rhs) = condition::comparison(func, condition);
    let ty = func.dfg.value_type(lhs);
    if !clif::is_word(ty) {
        return None;
    }
    let all = all_bits(ty);
    let bound = match rhs {
        Some(rhs) => Constant::of(func, rhs)?.bits() as u64,
        None => 0,
    };
    let leading_ones = |least: u64| {
        let count = (least | !all).leading_ones();
        KnownBits::under(all & !u64::MAX.unbounded_shr(count), all)
    };
    let leading_zeros =
        |most: u64| KnownBits::under(all & !u64::MAX.unbounded_shr(most.leading_zeros()), 0);
    let known = match if truth { cond } else { cond.complement() } {
        Equal => KnownBits::under(all, bound),
        NotEqual => {
            // A value with one free bit has only one other possibility.
            let bit = only_free_bit(func, lhs).filter(|bit| bound & !bit == 0)?;
            KnownBits::under(all, bound ^ bit)
        }
        UnsignedGreaterThanOrEqual => leading_ones(bound),
        UnsignedGreaterThan => leading_ones(bound.checked_add(1)?),
        UnsignedLessThanOrEqual => leading_zeros(bound),
        UnsignedLessThan => leading_zeros(bound.checked_sub(1)?),
        _ => return None,
    };
    Some((lhs, known))
}

/// Returns the one bit that `value` can have, if there is just one.
fn only_free_bit(func: &Function, value: Value) -> Option<u64> {
    if condition::is_flag(func, value) {
        return Some(1);
    }
    let (Opcode::Band, &[_, mask]) = clif::definition(func, value)? else {
        return None;
    };
    let mask = Constant::of(func, mask)?.bits() as u64;
    mask.is_power_of_two().then_some(mask)
}

/// Adds what the `known` bits of `value` say about its operands.
fn add_operands(func: &Function, value: Value, known: KnownBits, facts: &mut Facts) {
    use Opcode::*;
    let Some((opcode, operands @ &[x, ..])) = clif::definition(func, value) else {
        return;
    };
    let ty = func.dfg.value_type(x);
    if !clif::is_word(ty) {
        return;
    }
    let mut add = |operand, known: KnownBits| facts.push((operand, known.masked(all_bits(ty))));
    let last = operands[operands.len() - 1];
    let constant = Constant::of(func, last).map(|constant| constant.bits() as u64);
    let shift = |amount: u64| amount % u64::from(ty.bits());
    match (opcode, constant) {
        (Icmp, _) if known.mask() & 1 != 0 => {
            facts.extend(of_comparison(func, value, known.ones & 1 != 0));
        }
        (Band, Some(mask)) => add(x, known.masked(mask)),
        (Bor, Some(mask)) => add(x, known.masked(!mask)),
        (Bxor, Some(mask)) => add(x, KnownBits::under(known.mask(), known.ones ^ mask)),
        (Band | Bor, None) => {
            // Both operands have the ones of a conjunction, and the zeros of a disjunction.
            let shared = if opcode == Band {
                known.ones
            } else {
                known.zeros
            };
            add(x, known.masked(shared));
            add(last, known.masked(shared));
        }
        (Ushr | Sshr, Some(amount)) => add(x, known.map(|bits| bits << shift(amount))),
        (Ishl, Some(amount)) => add(x, known.map(|bits| bits >> shift(amount))),
        (Uextend | Sextend | Ireduce, _) => add(x, known),
        _ => {}
    }
}
