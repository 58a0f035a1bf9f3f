//! What bounds and bits an integer of up to 64 bits can have, and what each operation does to them.
//!
//! A range has an interval for each sign, since a set that is an interval with one may be cut in
//! two with the other. For an `i8`:
//!
//! ```text
//!                          signed          unsigned       possible bits
//! x & 12                   0 to 12         0 to 12        0000_1100
//! (x & 12) - 4             -4 to 8         0 to 252       1111_1100
//! ```

use cranelift_codegen::ir::{Opcode, Type};

use super::Sign::{self, Signed, Unsigned};
use crate::clif::constant::Constant;

/// The integers from the first to the second, inclusive.
pub type Interval = (i128, i128);

/// A set of values. In code that cannot run the true set is empty, and the range may be anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Range {
    signed: (i64, i64),
    unsigned: (u64, u64),
    /// The bits that may be set.
    pub bits: u64,
    width: u8,
}

/// The least and the greatest integer of this many bits.
pub fn limits(width: u32, sign: Sign) -> Interval {
    let all_ones = u64::MAX >> (64 - width);
    match sign {
        Unsigned => (0, all_ones.into()),
        Signed => {
            let max = (all_ones >> 1) as i64;
            ((!max).into(), max.into())
        }
    }
}

/// Multiplies two intervals. `None` if that overflows.
pub fn product((a, b): Interval, (c, d): Interval) -> Option<Interval> {
    // Most terms of a goal are plain atoms, and a checked product of 128 bits is slow.
    match (a, b) {
        (1, 1) => return Some((c, d)),
        (-1, -1) => return Some((d.checked_neg()?, c.checked_neg()?)),
        _ => {}
    }
    let scale = |factor: i128| {
        let first = factor.checked_mul(c)?;
        let second = factor.checked_mul(d)?;
        Some((first.min(second), first.max(second)))
    };
    if a == b {
        return scale(a);
    }
    Some(hull(scale(a)?, scale(b)?))
}

impl Range {
    pub fn full(ty: Type) -> Self {
        let (min, max) = limits(ty.bits(), Signed);
        let all_ones = u64::MAX >> (64 - ty.bits());
        Self {
            signed: (min as i64, max as i64),
            unsigned: (0, all_ones),
            bits: all_ones,
            width: ty.bits() as u8,
        }
    }

    pub fn of(constant: Constant) -> Self {
        let signed = constant.signed() as i64;
        let bits = constant.bits() as u64;
        Self {
            signed: (signed, signed),
            unsigned: (bits, bits),
            bits,
            width: constant.ty().bits() as u8,
        }
    }

    /// The least and the greatest value, when read with `sign`.
    pub fn get(self, sign: Sign) -> Interval {
        match sign {
            Signed => (self.signed.0.into(), self.signed.1.into()),
            Unsigned => (self.unsigned.0.into(), self.unsigned.1.into()),
        }
    }

    pub fn is_non_negative(self) -> bool {
        self.signed.0 >= 0
    }

    /// Whether every value, when read with `sign`, is one that `ty` can hold.
    pub fn fits(self, ty: Type, sign: Sign) -> bool {
        let (min, max) = self.get(sign);
        let (least, greatest) = limits(ty.bits(), sign);
        least <= min && max <= greatest
    }

    /// Returns the range's one value, if it has just one.
    pub fn as_constant(self) -> Option<u64> {
        let (min, max) = self.unsigned;
        (min == max).then_some(min)
    }

    /// Keeps the values that lie in `interval` when read with `sign`.
    pub fn within(mut self, sign: Sign, interval: Interval) -> Self {
        let (min, max) = self.get(sign);
        let min = min.max(interval.0);
        let max = max.min(interval.1);
        let is_empty = min > max;
        // What one reading has learned goes to the other, and back.
        match sign {
            Signed => {
                if !is_empty {
                    self.signed = (min as i64, max as i64);
                }
                self.narrow_unsigned_by_signed();
                self.narrow_signed_by_unsigned();
            }
            Unsigned => {
                if !is_empty {
                    self.unsigned = (min as u64, max as u64);
                }
                self.narrow_signed_by_unsigned();
                self.narrow_unsigned_by_signed();
            }
        }
        // No bit above those of the greatest value can be set.
        self.bits &= u64::MAX.unbounded_shr(self.unsigned.1.leading_zeros());
        self
    }

    pub(super) fn at_least(self, sign: Sign, min: i128) -> Self {
        self.within(sign, (min, i128::MAX))
    }

    pub(super) fn at_most(self, sign: Sign, max: i128) -> Self {
        self.within(sign, (i128::MIN, max))
    }

    /// How many bits of a `u64` the type leaves unused.
    fn spare_bits(self) -> u32 {
        64 - u32::from(self.width)
    }

    /// An interval that the other reading does not cut in two is an interval there as well. If it
    /// is cut, its ends change places and `intersect` ignores it.
    fn narrow_unsigned_by_signed(&mut self) {
        let mask = u64::MAX >> self.spare_bits();
        let (min, max) = self.signed;
        intersect(&mut self.unsigned, (min as u64 & mask, max as u64 & mask));
    }

    fn narrow_signed_by_unsigned(&mut self) {
        let spare = self.spare_bits();
        let sign_extend = |bits: u64| (bits << spare) as i64 >> spare;
        let (min, max) = self.unsigned;
        intersect(&mut self.signed, (sign_extend(min), sign_extend(max)));
    }

    /// Keeps the values that some integer from `min` to `max` wraps to.
    fn within_wrapped(mut self, (min, max): Interval) -> Self {
        let spare = self.spare_bits();
        let all_ones = i128::from(u64::MAX >> spare);
        let covers_type = max.checked_sub(min).is_none_or(|span| span >= all_ones);
        if covers_type {
            return self;
        }
        // Shifting up and down again wraps each end, with either sign.
        let min = (min as u64) << spare;
        let max = (max as u64) << spare;
        intersect(&mut self.unsigned, (min >> spare, max >> spare));
        intersect(&mut self.signed, (min as i64 >> spare, max as i64 >> spare));
        self.within(Unsigned, self.get(Unsigned))
    }

    /// Keeps the values that have no bits outside `bits`.
    pub fn with_bits(mut self, bits: u64) -> Self {
        self.bits &= bits;
        self.within(Unsigned, (0, self.bits.into()))
    }

    /// Keeps the values whose lowest `count` bits are clear.
    pub(super) fn with_low_zeros(self, count: u32) -> Self {
        self.with_bits(u64::MAX.unbounded_shl(count))
    }

    /// Leaves out `excluded`, if that is a single value at one of the ends.
    pub fn without(mut self, excluded: Self) -> Self {
        if excluded.as_constant().is_none() {
            return self;
        }
        for sign in [Unsigned, Signed] {
            let (value, _) = excluded.get(sign);
            let (min, max) = self.get(sign);
            let min = if min == value { min + 1 } else { min };
            let max = if max == value { max - 1 } else { max };
            self = self.within(sign, (min, max));
        }
        self
    }

    pub fn intersection(self, other: Self) -> Self {
        if self == other {
            return self;
        }
        self.within(Signed, other.get(Signed))
            .within(Unsigned, other.get(Unsigned))
            .with_bits(other.bits)
    }

    pub fn union(self, other: Self) -> Self {
        Self {
            signed: hull(self.signed, other.signed),
            unsigned: hull(self.unsigned, other.unsigned),
            bits: self.bits | other.bits,
            width: self.width,
        }
    }

    /// Returns the range of the result at `position` of an operation, whose type is `ty`. A unary
    /// operation has its operand twice.
    pub fn of_operation(opcode: Opcode, position: u8, ty: Type, x: Self, y: Self) -> Self {
        use Opcode::*;
        if let Some((plain, sign)) = arithmetic(opcode) {
            return match position {
                1 => Self::of_overflow_flag(plain, sign, ty, x, y),
                _ => Self::of_arithmetic(plain, ty, x, y),
            };
        }
        let full = Self::full(ty);
        let (x_min, x_max) = x.get(Unsigned);
        let (y_min, y_max) = y.get(Unsigned);
        match opcode {
            Uextend => full.within(Unsigned, x.get(Unsigned)).with_bits(x.bits),
            Sextend => full
                .within(Signed, x.get(Signed))
                .with_low_zeros(x.bits.trailing_zeros()),
            Ireduce => full
                .within_wrapped(x.get(Unsigned))
                .within_wrapped(x.get(Signed))
                .with_bits(x.bits),
            Ineg => {
                let (min, max) = x.get(Signed);
                full.within_wrapped((-max, -min))
            }
            Iabs => {
                let (min, max) = x.get(Signed);
                full.at_most(Unsigned, max.max(-min))
            }
            Band => full
                .with_bits(x.bits & y.bits)
                .at_most(Unsigned, x_max.min(y_max)),
            Bor => full
                .with_bits(x.bits | y.bits)
                .at_least(Unsigned, x_min.max(y_min)),
            Bxor => full.with_bits(x.bits | y.bits),
            Ishl | Ushr | Sshr => Self::of_shift(opcode, ty, x, y),
            Udiv | Urem | Sdiv | Srem => Self::of_division(opcode, ty, x, y),
            Umin => Self::of_extremum(Unsigned, i128::min, x, y),
            Smin => Self::of_extremum(Signed, i128::min, x, y),
            Umax => Self::of_extremum(Unsigned, i128::max, x, y),
            Smax => Self::of_extremum(Signed, i128::max, x, y),
            Clz | Ctz | Popcnt => full.at_most(Unsigned, ty.bits().into()),
            SelectSpectreGuard => x.union(y),
            _ => full,
        }
    }

    fn of_overflow_flag(plain: Opcode, sign: Sign, ty: Type, x: Self, y: Self) -> Self {
        let (type_min, type_max) = limits(x.width.into(), sign);
        let exact = exact_result(plain, x.get(sign), y.get(sign));
        let fits = exact.is_some_and(|(min, max)| type_min <= min && max <= type_max);
        Self::full(ty).with_bits(if fits { 0 } else { 1 })
    }

    fn of_arithmetic(plain: Opcode, ty: Type, x: Self, y: Self) -> Self {
        let x_zeros = x.bits.trailing_zeros();
        let y_zeros = y.bits.trailing_zeros();
        let zeros = match plain {
            Opcode::Imul => x_zeros + y_zeros,
            _ => x_zeros.min(y_zeros),
        };
        let mut range = Self::full(ty).with_low_zeros(zeros);
        if plain == Opcode::Imul && y.as_constant().is_some_and(u64::is_power_of_two) {
            range = range.with_bits(x.bits.unbounded_shl(y.unsigned.0.trailing_zeros()));
        }
        // The result is the wrapped form of the exact one, whichever way the operands are read.
        for sign in [Unsigned, Signed] {
            if let Some(exact) = exact_result(plain, x.get(sign), y.get(sign)) {
                range = range.within_wrapped(exact);
            }
        }
        range
    }

    fn of_shift(opcode: Opcode, ty: Type, x: Self, amount: Self) -> Self {
        let full = Self::full(ty);
        let amount = amount.as_constant().map(|amount| amount as u32 % ty.bits());
        match (opcode, amount) {
            (Opcode::Ishl, Some(amount)) => {
                let factor = Self::of(Constant::new(ty, 1 << amount));
                Self::of_arithmetic(Opcode::Imul, ty, x, factor)
            }
            (Opcode::Ushr, Some(amount)) => {
                let (min, max) = x.get(Unsigned);
                full.within(Unsigned, (min >> amount, max >> amount))
                    .with_bits(x.bits >> amount)
            }
            (Opcode::Sshr, Some(amount)) => {
                let (min, max) = x.get(Signed);
                full.within(Signed, (min >> amount, max >> amount))
            }
            (Opcode::Ushr, None) => full.at_most(Unsigned, x.get(Unsigned).1),
            _ => full,
        }
    }

    /// Division by zero is taken to give 0, with the dividend as its remainder.
    fn of_division(opcode: Opcode, ty: Type, x: Self, divisor: Self) -> Self {
        let full = Self::full(ty);
        let (min, max) = x.get(Unsigned);
        let (signed_min, signed_max) = x.get(Signed);
        let (divisor_min, divisor_max) = divisor.get(Unsigned);
        let is_non_zero = divisor_min > 0;
        let is_positive = divisor.signed.0 > 0;
        match opcode {
            Opcode::Udiv if is_non_zero => {
                full.within(Unsigned, (min / divisor_max, max / divisor_min))
            }
            Opcode::Urem if is_non_zero => full.at_most(Unsigned, max.min(divisor_max - 1)),
            Opcode::Udiv | Opcode::Urem => full.at_most(Unsigned, max),
            Opcode::Sdiv if is_positive => {
                let min = signed_min.min(0) / divisor_min;
                let max = signed_max.max(0) / divisor_min;
                full.within(Signed, (min, max))
            }
            // The remainder has the sign of the dividend.
            Opcode::Srem if is_positive => {
                let min = signed_min.clamp(1 - divisor_max, 0);
                let max = signed_max.clamp(0, divisor_max - 1);
                full.within(Signed, (min, max))
            }
            _ => full,
        }
    }

    /// The range of a minimum or a maximum, which `pick` computes.
    fn of_extremum(sign: Sign, pick: fn(i128, i128) -> i128, x: Self, y: Self) -> Self {
        let (x_min, x_max) = x.get(sign);
        let (y_min, y_max) = y.get(sign);
        let picked = (pick(x_min, y_min), pick(x_max, y_max));
        x.union(y).within(sign, picked)
    }
}

/// Adds, subtracts or multiplies two intervals without wrapping. `None` if that overflows.
fn exact_result(plain: Opcode, x: Interval, y: Interval) -> Option<Interval> {
    match plain {
        Opcode::Iadd => Some((x.0 + y.0, x.1 + y.1)),
        Opcode::Isub => Some((x.0 - y.1, x.1 - y.0)),
        _ => product(x, y),
    }
}

/// The least interval that contains both.
fn hull<T: Ord>(a: (T, T), b: (T, T)) -> (T, T) {
    (a.0.min(b.0), a.1.max(b.1))
}

/// Intersects `interval` with `other`, unless that would leave it empty.
fn intersect<T: Copy + Ord>(interval: &mut (T, T), other: (T, T)) {
    let min = interval.0.max(other.0);
    let max = interval.1.min(other.1);
    if min <= max {
        *interval = (min, max);
    }
}

/// Returns the plain operation that gives the first result of `opcode`, and the sign of its
/// overflow flag.
pub fn arithmetic(opcode: Opcode) -> Option<(Opcode, Sign)> {
    use Opcode::*;
    Some(match opcode {
        Iadd | UaddOverflow | UaddOverflowTrap => (Iadd, Unsigned),
        Isub | UsubOverflow => (Isub, Unsigned),
        Imul | UmulOverflow => (Imul, Unsigned),
        SaddOverflow => (Iadd, Signed),
        SsubOverflow => (Isub, Signed),
        SmulOverflow => (Imul, Signed),
        _ => return None,
    })
}
