//! Integer operations, from 8 to 128 bits.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{InstructionData, Opcode, TrapCode, Type};

use super::Folded;
use crate::clif::constant::{Constant, mask};

pub fn fold(data: &InstructionData, ty: Type, args: &[Constant]) -> Option<Folded> {
    match (data.opcode(), args) {
        (Opcode::Icmp, &[x, y]) => {
            let holds = compare(data.cond_code()?, x, y);
            Some(Folded::One(Constant::flag(holds)))
        }
        (Opcode::Isplit, [x]) => {
            let low = Constant::new(ty, x.bits());
            let high = Constant::new(ty, x.bits() >> ty.bits());
            Some(Folded::Two(low, high))
        }
        (Opcode::UaddOverflowTrap, &[x, y]) => {
            let (sum, overflowed) = with_overflow(Opcode::UaddOverflow, x, y, None)?;
            if overflowed {
                Some(Folded::Trap(data.trap_code()?))
            } else {
                Some(Folded::One(sum))
            }
        }
        (opcode @ (Opcode::Udiv | Opcode::Urem | Opcode::Sdiv | Opcode::Srem), &[x, y]) => {
            Some(divide(opcode, x, y))
        }
        (opcode, &[x]) => Some(Folded::One(Constant::new(ty, unary(opcode, x)?))),
        (opcode, &[x, y, ..]) => {
            if let Some(bits) = binary(opcode, x, y) {
                return Some(Folded::One(Constant::new(ty, bits)));
            }
            let carry_in = args.get(2).copied();
            let (result, overflowed) = with_overflow(opcode, x, y, carry_in)?;
            Some(Folded::Two(result, Constant::flag(overflowed)))
        }
        _ => None,
    }
}

pub fn compare(cond: IntCC, x: Constant, y: Constant) -> bool {
    let unsigned = x.bits().cmp(&y.bits());
    let signed = x.signed().cmp(&y.signed());
    match cond {
        IntCC::Equal => unsigned.is_eq(),
        IntCC::NotEqual => unsigned.is_ne(),
        IntCC::SignedLessThan => signed.is_lt(),
        IntCC::SignedLessThanOrEqual => signed.is_le(),
        IntCC::SignedGreaterThan => signed.is_gt(),
        IntCC::SignedGreaterThanOrEqual => signed.is_ge(),
        IntCC::UnsignedLessThan => unsigned.is_lt(),
        IntCC::UnsignedLessThanOrEqual => unsigned.is_le(),
        IntCC::UnsignedGreaterThan => unsigned.is_gt(),
        IntCC::UnsignedGreaterThanOrEqual => unsigned.is_ge(),
    }
}

/// Returns the result's bits, which the caller truncates to its type. So does `binary`.
fn unary(opcode: Opcode, x: Constant) -> Option<u128> {
    let bits = x.bits();
    let signed = x.signed();
    let width = x.ty().bits();
    // The high bits of the `u128` that are no part of the value.
    let padding = 128 - width;
    Some(match opcode {
        Opcode::Uextend | Opcode::Ireduce => bits,
        Opcode::Sextend => signed as u128,
        Opcode::Ineg => bits.wrapping_neg(),
        Opcode::Iabs => signed.unsigned_abs(),
        Opcode::Bmask => u128::from(bits != 0).wrapping_neg(),
        Opcode::Popcnt => bits.count_ones().into(),
        Opcode::Clz => (bits.leading_zeros() - padding).into(),
        Opcode::Ctz => bits.trailing_zeros().min(width).into(),
        Opcode::Cls => {
            let differs_from_sign = signed ^ (signed >> 127);
            (differs_from_sign.leading_zeros() - padding - 1).into()
        }
        Opcode::Bitrev => bits.reverse_bits() >> padding,
        Opcode::Bswap => bits.swap_bytes() >> padding,
        _ => return None,
    })
}

fn binary(opcode: Opcode, x: Constant, y: Constant) -> Option<u128> {
    let a = x.bits();
    let b = y.bits();
    let width = x.ty().bits();
    // Shifts and rotations take their amount modulo the width.
    let amount = b as u32 & (width - 1);
    let opposite = (width - amount) % width;
    Some(match opcode {
        Opcode::Iadd => a.wrapping_add(b),
        Opcode::Isub => a.wrapping_sub(b),
        Opcode::Imul => a.wrapping_mul(b),
        Opcode::Umulhi => unsigned_high_product(x, y),
        Opcode::Smulhi => signed_high_product(x, y),
        Opcode::Umin => a.min(b),
        Opcode::Umax => a.max(b),
        Opcode::Smin => x.signed().min(y.signed()) as u128,
        Opcode::Smax => x.signed().max(y.signed()) as u128,
        Opcode::Ishl => a << amount,
        Opcode::Ushr => a >> amount,
        Opcode::Sshr => (x.signed() >> amount) as u128,
        Opcode::Rotl => (a << amount) | (a >> opposite),
        Opcode::Rotr => (a >> amount) | (a << opposite),
        Opcode::Iconcat => a | (b << width),
        _ => return None,
    })
}

fn divide(opcode: Opcode, x: Constant, y: Constant) -> Folded {
    if y.bits() == 0 {
        return Folded::Trap(TrapCode::INTEGER_DIVISION_BY_ZERO);
    }
    let is_minimum = x.bits() == 1 << (x.ty().bits() - 1);
    if opcode == Opcode::Sdiv && is_minimum && y.signed() == -1 {
        return Folded::Trap(TrapCode::INTEGER_OVERFLOW);
    }
    let bits = match opcode {
        Opcode::Sdiv => (x.signed() / y.signed()) as u128,
        Opcode::Srem => x.signed().wrapping_rem(y.signed()) as u128,
        Opcode::Udiv => x.bits() / y.bits(),
        _ => x.bits() % y.bits(),
    };
    Folded::One(Constant::new(x.ty(), bits))
}

/// The wrapped result of an `*_overflow` operation, and whether it differs from the true one.
fn with_overflow(
    opcode: Opcode,
    x: Constant,
    y: Constant,
    carry_in: Option<Constant>,
) -> Option<(Constant, bool)> {
    let a = x.bits();
    let b = y.bits();
    let carry = carry_in.is_some_and(|carry| carry.bits() != 0);
    let wrap = |bits| Constant::new(x.ty(), bits);
    let sum = wrap(a.wrapping_add(b).wrapping_add(carry.into()));
    let difference = wrap(a.wrapping_sub(b).wrapping_sub(carry.into()));
    let product = wrap(a.wrapping_mul(b));
    let signs_differ = |p: Constant, q: Constant| (p.signed() < 0) != (q.signed() < 0);
    Some(match opcode {
        Opcode::UaddOverflow | Opcode::UaddOverflowCin => {
            (sum, sum.bits() < a || (carry && sum == x))
        }
        Opcode::UsubOverflow | Opcode::UsubOverflowBin => (difference, a < b || (carry && a == b)),
        Opcode::SaddOverflow | Opcode::SaddOverflowCin => {
            (sum, signs_differ(sum, x) && signs_differ(sum, y))
        }
        Opcode::SsubOverflow | Opcode::SsubOverflowBin => (
            difference,
            signs_differ(x, y) && signs_differ(x, difference),
        ),
        Opcode::UmulOverflow => (product, unsigned_high_product(x, y) != 0),
        Opcode::SmulOverflow => {
            // The product fits if its high half only repeats the sign of its low half.
            let high = wrap(signed_high_product(x, y));
            (product, high.signed() != product.signed() >> 127)
        }
        _ => return None,
    })
}

/// Returns the high half of the double-width product.
fn unsigned_high_product(x: Constant, y: Constant) -> u128 {
    let (low, high) = x.bits().carrying_mul(y.bits(), 0);
    match x.ty().bits() {
        128 => high,
        width => low >> width,
    }
}

fn signed_high_product(x: Constant, y: Constant) -> u128 {
    // Reading a negative factor as unsigned adds 2ⁿ to it, and so adds the other factor to the
    // high half. Take that off again.
    let mut high = unsigned_high_product(x, y);
    if x.signed() < 0 {
        high = high.wrapping_sub(y.bits());
    }
    if y.signed() < 0 {
        high = high.wrapping_sub(x.bits());
    }
    high & mask(x.ty().bits())
}
