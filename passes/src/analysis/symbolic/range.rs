//! What bounds and bits an integer of up to 64 bits can have, and what each operation does to them.

use cranelift_codegen::ir::{Opcode, Type};

use super::Sign::{self, Signed, Unsigned};
use crate::clif::constant::Constant;

/// The integers from the first to the second.
pub type Interval = (i128, i128);

/// It is empty only in code that cannot run, and then it may be anything.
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
    let most = u64::MAX >> (64 - width);
    if sign == Signed {
        ((!(most >> 1) as i64).into(), (most >> 1).into())
    } else {
        (0, most.into())
    }
}

pub fn product((a, b): Interval, (c, d): Interval) -> Option<Interval> {
    // Most terms of a goal are plain atoms, and a checked product of 128 bits is slow.
    match (a, b) {
        (1, 1) => return Some((c, d)),
        (-1, -1) => return Some((d.checked_neg()?, c.checked_neg()?)),
        _ => {}
    }
    if a == b {
        let (first, second) = (a.checked_mul(c)?, a.checked_mul(d)?);
        return Some((first.min(second), first.max(second)));
    }
    let corners = [
        a.checked_mul(c)?,
        a.checked_mul(d)?,
        b.checked_mul(c)?,
        b.checked_mul(d)?,
    ];
    Some((corners.into_iter().min()?, corners.into_iter().max()?))
}

impl Range {
    pub fn full(ty: Type) -> Self {
        let (least, most) = limits(ty.bits(), Signed);
        let bits = limits(ty.bits(), Unsigned).1 as u64;
        Self {
            signed: (least as i64, most as i64),
            unsigned: (0, bits),
            bits,
            width: ty.bits() as u8,
        }
    }

    pub fn of(constant: Constant) -> Self {
        let (signed, bits) = (constant.signed() as i64, constant.bits() as u64);
        Self {
            signed: (signed, signed),
            unsigned: (bits, bits),
            bits,
            width: constant.ty().bits() as u8,
        }
    }

    pub fn get(self, sign: Sign) -> Interval {
        if sign == Signed {
            (self.signed.0.into(), self.signed.1.into())
        } else {
            (self.unsigned.0.into(), self.unsigned.1.into())
        }
    }

    pub fn is_non_negative(self) -> bool {
        self.signed.0 >= 0
    }

    /// Its one value, if it has just one.
    pub fn only(self) -> Option<u64> {
        (self.unsigned.0 == self.unsigned.1).then_some(self.unsigned.0)
    }

    /// The part of it that lies in `interval` when read with `sign`.
    pub fn within(mut self, sign: Sign, interval: Interval) -> Self {
        let (least, most) = self.get(sign);
        let (least, most) = (least.max(interval.0), most.min(interval.1));
        match sign {
            _ if least > most => {}
            Signed => self.signed = (least as i64, most as i64),
            Unsigned => self.unsigned = (least as u64, most as u64),
        }
        // An interval that the other reading does not cut in two is an interval there as well.
        let spare = 64 - u32::from(self.width);
        let (as_unsigned, as_signed) = (
            |end| end as u64 & u64::MAX >> spare,
            |end| ((end << spare) as i64) >> spare,
        );
        if sign == Signed {
            clamp(
                &mut self.unsigned,
                (as_unsigned(self.signed.0), as_unsigned(self.signed.1)),
            );
        }
        clamp(
            &mut self.signed,
            (as_signed(self.unsigned.0), as_signed(self.unsigned.1)),
        );
        if sign == Unsigned {
            clamp(
                &mut self.unsigned,
                (as_unsigned(self.signed.0), as_unsigned(self.signed.1)),
            );
        }
        self.bits &= u64::MAX.unbounded_shr(self.unsigned.1.leading_zeros());
        self
    }

    /// The part of it that some integer of `interval` wraps to.
    fn wrapping(mut self, (least, most): Interval) -> Self {
        if most
            .checked_sub(least)
            .is_none_or(|span| span >= (u64::MAX >> (64 - self.width)).into())
        {
            return self;
        }
        let spare = 64 - self.width;
        let (least, most) = ((least as u64) << spare, (most as u64) << spare);
        clamp(&mut self.unsigned, (least >> spare, most >> spare));
        clamp(
            &mut self.signed,
            (least as i64 >> spare, most as i64 >> spare),
        );
        self.within(Unsigned, self.get(Unsigned))
    }

    pub fn with_bits(mut self, bits: u64) -> Self {
        self.bits &= bits;
        self.within(Unsigned, (0, self.bits.into()))
    }

    /// Leaves out `excluded`, if that is a single value at one of its ends.
    pub fn without(self, excluded: Self) -> Self {
        [Unsigned, Signed]
            .into_iter()
            .filter(|_| excluded.only().is_some())
            .fold(self, |range, sign| {
                let ((least, most), (point, _)) = (range.get(sign), excluded.get(sign));
                range.within(
                    sign,
                    (
                        least + i128::from(least == point),
                        most - i128::from(most == point),
                    ),
                )
            })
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
            signed: (
                self.signed.0.min(other.signed.0),
                self.signed.1.max(other.signed.1),
            ),
            unsigned: (
                self.unsigned.0.min(other.unsigned.0),
                self.unsigned.1.max(other.unsigned.1),
            ),
            bits: self.bits | other.bits,
            ..self
        }
    }

    /// Of the result at `position` of an operation, whose type is `ty`. A unary one has its operand
    /// twice. Division by zero is taken to give 0, with the dividend as its remainder.
    pub fn of_operation(opcode: Opcode, position: u8, ty: Type, x: Self, y: Self) -> Self {
        use Opcode::*;
        let full = Self::full(ty);
        let exact = |opcode, sign| {
            let ((a, b), (c, d)) = (x.get(sign), y.get(sign));
            match opcode {
                Iadd => Some((a + c, b + d)),
                Isub => Some((a - d, b - c)),
                _ => product((a, b), (c, d)),
            }
        };
        if let Some((plain, sign)) = arithmetic(opcode) {
            if position == 1 {
                let (least, most) = limits(x.width.into(), sign);
                let fits =
                    exact(plain, sign).is_some_and(|result| least <= result.0 && result.1 <= most);
                return full.with_bits((!fits).into());
            }
            let zeros = [x, y].map(|operand| operand.bits.trailing_zeros());
            let zeros = if plain == Imul {
                zeros[0] + zeros[1]
            } else {
                zeros[0].min(zeros[1])
            };
            let aligned = full.with_bits(u64::MAX.unbounded_shl(zeros));
            return [Unsigned, Signed]
                .into_iter()
                .filter_map(|sign| exact(plain, sign))
                .fold(aligned, Self::wrapping);
        }
        let ((least, most), (low, high)) = (x.get(Unsigned), y.get(Unsigned));
        let amount = y.only().map(|amount| amount as u32 % ty.bits());
        match (opcode, amount) {
            (Uextend, _) => full.within(Unsigned, (least, most)).with_bits(x.bits),
            (Sextend, _) => full
                .within(Signed, x.get(Signed))
                .with_bits(u64::MAX.unbounded_shl(x.bits.trailing_zeros())),
            (Ireduce, _) => full
                .wrapping((least, most))
                .wrapping(x.get(Signed))
                .with_bits(x.bits),
            (Ineg, _) => full.wrapping((-x.get(Signed).1, -x.get(Signed).0)),
            (Band, _) => full
                .with_bits(x.bits & y.bits)
                .within(Unsigned, (0, most.min(high))),
            (Bor, _) => full
                .with_bits(x.bits | y.bits)
                .within(Unsigned, (least.max(low), i128::MAX)),
            (Bxor, _) => full.with_bits(x.bits | y.bits),
            (Ishl, Some(amount)) => {
                Self::of_operation(Imul, 0, ty, x, Self::of(Constant::new(ty, 1 << amount)))
                    .with_bits(x.bits << amount)
            }
            (Ushr, Some(amount)) => full
                .within(Unsigned, (least >> amount, most >> amount))
                .with_bits(x.bits >> amount),
            (Sshr, Some(amount)) => full.within(
                Signed,
                (x.get(Signed).0 >> amount, x.get(Signed).1 >> amount),
            ),
            (Udiv, _) if low > 0 => full.within(Unsigned, (least / high, most / low)),
            (Urem, _) if low > 0 => full.within(Unsigned, (0, most.min(high - 1))),
            (Ushr | Udiv | Urem, _) => full.within(Unsigned, (0, most)),
            (Sdiv, _) if y.signed.0 > 0 => full.within(
                Signed,
                (x.get(Signed).0.min(0) / low, x.get(Signed).1.max(0) / low),
            ),
            (Srem, _) if y.signed.0 > 0 => full.within(
                Signed,
                (
                    x.get(Signed).0.clamp(1 - high, 0),
                    x.get(Signed).1.clamp(0, high - 1),
                ),
            ),
            (Umin | Smin | Umax | Smax, _) => {
                let sign = if matches!(opcode, Umin | Umax) {
                    Unsigned
                } else {
                    Signed
                };
                let pick = if matches!(opcode, Umin | Smin) {
                    i128::min
                } else {
                    i128::max
                };
                x.union(y).within(
                    sign,
                    (
                        pick(x.get(sign).0, y.get(sign).0),
                        pick(x.get(sign).1, y.get(sign).1),
                    ),
                )
            }
            (Clz | Ctz | Popcnt, _) => full.within(Unsigned, (0, ty.bits().into())),
            (SelectSpectreGuard, _) => x.union(y),
            _ => full,
        }
    }
}

/// Does nothing if that would leave it empty.
fn clamp<T: Copy + Ord>(interval: &mut (T, T), (least, most): (T, T)) {
    let (least, most) = (least.max(interval.0), most.min(interval.1));
    if least <= most {
        *interval = (least, most);
    }
}

/// The plain operation that gives the first result of this one, and the sign of its overflow flag.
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
