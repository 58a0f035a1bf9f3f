//! Which bits of an integer of up to 64 bits are known, and what each operation does to them.
//!
//! ```text
//! x                ????_???1
//! x - 1            ????_???0
//! (x - 1) << 2     ????_?000
//! ```

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{InstructionData, Opcode, Type};

use crate::clif::constant::{self, Constant};

/// Neither mask has a bit beyond the width of the type. In code that cannot run they may overlap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KnownBits {
    pub zeros: u64,
    pub ones: u64,
}

/// The bits of the integer type `ty`.
pub fn all_bits(ty: Type) -> u64 {
    constant::mask(ty.bits()) as u64
}

impl KnownBits {
    pub const UNKNOWN: Self = Self { zeros: 0, ones: 0 };

    pub fn of(constant: Constant) -> Self {
        Self::under(all_bits(constant.ty()), constant.bits() as u64)
    }

    /// The bits of `mask` are those of `bits`, and the others are unknown.
    pub fn under(mask: u64, bits: u64) -> Self {
        Self {
            zeros: mask & !bits,
            ones: mask & bits,
        }
    }

    /// The bits that are known.
    pub fn mask(self) -> u64 {
        self.zeros | self.ones
    }

    /// What is known of a value that either may describe.
    pub fn either(self, other: Self) -> Self {
        Self {
            zeros: self.zeros & other.zeros,
            ones: self.ones & other.ones,
        }
    }

    /// What is known of a value that both describe.
    pub fn both(self, other: Self) -> Self {
        Self {
            zeros: self.zeros | other.zeros,
            ones: self.ones | other.ones,
        }
    }

    /// Whether all that `other` says is known.
    pub fn implies(self, other: Self) -> bool {
        self.both(other) == self
    }

    /// Forgets the bits outside `mask`.
    pub fn masked(self, mask: u64) -> Self {
        self.map(|bits| bits & mask)
    }

    pub(super) fn map(self, change: impl Fn(u64) -> u64) -> Self {
        Self {
            zeros: change(self.zeros),
            ones: change(self.ones),
        }
    }

    fn not(self) -> Self {
        Self {
            zeros: self.ones,
            ones: self.zeros,
        }
    }

    /// Whether a value of type `ty` is non-zero.
    pub fn truth(self, ty: Type) -> Option<bool> {
        if self.ones != 0 {
            return Some(true);
        }
        (self.zeros == all_bits(ty)).then_some(false)
    }

    /// The bits of the first result of `data`, of type `ty`. Its first operand has the type `from`.
    pub fn of_operation(data: &InstructionData, from: Type, ty: Type, operands: &[Self]) -> Self {
        use Opcode::*;
        let high_zeros = Self::under(!all_bits(from), 0);
        let result = match (data.opcode(), operands) {
            (Band, &[x, y]) => x.and(y),
            (Bor, &[x, y]) => x.not().and(y.not()).not(),
            (Bxor, &[x, y]) => Self::under(x.mask() & y.mask(), x.ones ^ y.ones),
            (Bnot, &[x]) => x.not(),
            (Iadd | SaddOverflow | UaddOverflow | UaddOverflowTrap, &[x, y]) => x.sum(y, 0),
            (Isub | SsubOverflow | UsubOverflow, &[x, y]) => x.sum(y.not(), 1),
            (Ineg, &[x]) => Self::under(u64::MAX, 0).sum(x.not(), 1),
            (Imul | SmulOverflow | UmulOverflow, &[x, y]) => x.product(y),
            (opcode @ (Ishl | Ushr | Sshr), &[x, amount]) => x.shifted(opcode, ty, amount),
            (Ireduce, &[x]) => x,
            (Uextend, &[x]) => x.both(high_zeros),
            (Sextend, &[x]) => x.sign_extended(from),
            (Select | SelectSpectreGuard, &[_, x, y]) => x.either(y),
            (Icmp, &[x, y]) => match data.cond_code().and_then(|cond| x.compare(cond, from, y)) {
                Some(holds) => Self::of(Constant::flag(holds)),
                None => Self::under(!1, 0),
            },
            _ => Self::UNKNOWN,
        };
        result.masked(all_bits(ty))
    }

    fn and(self, other: Self) -> Self {
        Self {
            zeros: self.zeros | other.zeros,
            ones: self.ones & other.ones,
        }
    }

    /// A bit of a sum is known if those of both operands are, and the carry into it is the same
    /// for the least operands as for the greatest.
    fn sum(self, other: Self, carry: u64) -> Self {
        let add = |x: u64, y: u64| x.wrapping_add(y).wrapping_add(carry);
        let least = add(self.ones, other.ones);
        let greatest = add(!self.zeros, !other.zeros);
        Self::under(self.mask() & other.mask() & !(least ^ greatest), least)
    }

    /// The low bits of a product depend only on the low bits of its factors.
    fn product(self, other: Self) -> Self {
        let low_bits = |count: u32| !u64::MAX.unbounded_shl(count);
        let known = (self.mask() & other.mask()).trailing_ones();
        let zeros = self.zeros.trailing_ones() + other.zeros.trailing_ones();
        let low_product = Self::under(low_bits(known), self.ones.wrapping_mul(other.ones));
        low_product.both(Self::under(low_bits(zeros), 0))
    }

    fn shifted(self, opcode: Opcode, ty: Type, amount: Self) -> Self {
        let amount_bits = u64::from(ty.bits() - 1);
        if amount.mask() & amount_bits != amount_bits {
            return Self::UNKNOWN;
        }
        let amount = amount.ones & amount_bits;
        match opcode {
            Opcode::Ishl => {
                let vacated = Self::under((1 << amount) - 1, 0);
                self.map(|bits| bits << amount).both(vacated)
            }
            Opcode::Ushr => {
                let vacated = Self::under(!(all_bits(ty) >> amount), 0);
                self.map(|bits| bits >> amount).both(vacated)
            }
            _ => self
                .sign_extended(ty)
                .map(|bits| (bits as i64 >> amount) as u64),
        }
    }

    fn sign_extended(self, from: Type) -> Self {
        self.map(|bits| Constant::new(from, bits.into()).signed() as u64)
    }

    fn compare(self, cond: IntCC, ty: Type, other: Self) -> Option<bool> {
        use IntCC::*;
        let greatest = |known: Self| !known.zeros & all_bits(ty);
        let is_less = |x: Self, y: Self| {
            if greatest(x) < y.ones {
                return Some(true);
            }
            (x.ones >= greatest(y)).then_some(false)
        };
        let is_equal = || {
            if self.ones & other.zeros != 0 || self.zeros & other.ones != 0 {
                return Some(false);
            }
            (self.mask() & other.mask() == all_bits(ty)).then_some(true)
        };
        match cond {
            Equal => is_equal(),
            NotEqual => Some(!is_equal()?),
            UnsignedLessThan => is_less(self, other),
            UnsignedGreaterThan => is_less(other, self),
            UnsignedGreaterThanOrEqual => Some(!is_less(self, other)?),
            UnsignedLessThanOrEqual => Some(!is_less(other, self)?),
            _ => None,
        }
    }
}
