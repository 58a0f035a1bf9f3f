//! Integer operations, from 8 to 128 bits.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{InstructionData, Opcode, TrapCode, Type};

use super::Folded;
use crate::clif::constant::{Constant, mask};

pub fn fold(data: &InstructionData, ty: Type, args: &[Constant]) -> Option<Folded> {
    match (data.opcode(), args) {
        (Opcode::Icmp, &[x, y]) => Some(Folded::One(Constant::flag(compare(
            data.cond_code()?,
            x,
            y,
        )))),
        (Opcode::Isplit, [x]) => Some(Folded::Two(
            Constant::new(ty, x.bits()),
            Constant::new(ty, x.bits() >> ty.bits()),
        )),
        (Opcode::UaddOverflowTrap, &[x, y]) => {
            Some(match with_overflow(Opcode::UaddOverflow, x, y, false)? {
                (_, true) => Folded::Trap(data.trap_code()?),
                (sum, false) => Folded::One(sum),
            })
        }
        (opcode @ (Opcode::Udiv | Opcode::Urem | Opcode::Sdiv | Opcode::Srem), &[x, y]) => {
            Some(divide(opcode, x, y))
        }
        (opcode, &[x]) => Some(Folded::One(Constant::new(ty, unary(opcode, x)?))),
        (opcode, &[x, y, ref carry @ ..]) => {
            if let Some(bits) = binary(opcode, x, y) {
                return Some(Folded::One(Constant::new(ty, bits)));
            }
            let (result, overflowed) =
                with_overflow(opcode, x, y, carry.iter().any(|c| c.bits() != 0))?;
            Some(Folded::Two(result, Constant::flag(overflowed)))
        }
        _ => None,
    }
}

pub fn compare(cond: IntCC, x: Constant, y: Constant) -> bool {
    let (unsigned, signed) = (x.bits().cmp(&y.bits()), x.signed().cmp(&y.signed()));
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

fn unary(opcode: Opcode, x: Constant) -> Option<u128> {
    let (bits, signed, width) = (x.bits(), x.signed(), x.ty().bits());
    let spare = 128 - width;
    Some(match opcode {
        Opcode::Uextend | Opcode::Ireduce => bits,
        Opcode::Sextend => signed as u128,
        Opcode::Ineg => bits.wrapping_neg(),
        Opcode::Iabs => signed.unsigned_abs(),
        Opcode::Bmask => u128::from(bits != 0).wrapping_neg(),
        Opcode::Popcnt => bits.count_ones().into(),
        Opcode::Clz => (bits.leading_zeros() - spare).into(),
        Opcode::Ctz => bits.trailing_zeros().min(width).into(),
        Opcode::Cls => ((signed ^ signed >> 127).leading_zeros() - spare - 1).into(),
        Opcode::Bitrev => bits.reverse_bits() >> spare,
        Opcode::Bswap => bits.swap_bytes() >> spare,
        _ => return None,
    })
}

fn binary(opcode: Opcode, x: Constant, y: Constant) -> Option<u128> {
    let (a, b, width) = (x.bits(), y.bits(), x.ty().bits());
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
        Opcode::Rotl => a << amount | a >> opposite,
        Opcode::Rotr => a >> amount | a << opposite,
        Opcode::Iconcat => a | b << width,
        _ => return None,
    })
}

fn divide(opcode: Opcode, x: Constant, y: Constant) -> Folded {
    let is_minimum = x.bits() == 1 << (x.ty().bits() - 1);
    let bits = match opcode {
        _ if y.bits() == 0 => return Folded::Trap(TrapCode::INTEGER_DIVISION_BY_ZERO),
        Opcode::Sdiv if is_minimum && y.signed() == -1 => {
            return Folded::Trap(TrapCode::INTEGER_OVERFLOW);
        }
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
    carry: bool,
) -> Option<(Constant, bool)> {
    let (a, b) = (x.bits(), y.bits());
    let wrap = |bits| Constant::new(x.ty(), bits);
    let sum = wrap(a.wrapping_add(b).wrapping_add(carry.into()));
    let difference = wrap(a.wrapping_sub(b).wrapping_sub(carry.into()));
    let product = wrap(a.wrapping_mul(b));
    Some(match opcode {
        Opcode::UaddOverflow | Opcode::UaddOverflowCin => {
            (sum, sum.bits() < a || (carry && sum == x))
        }
        Opcode::UsubOverflow | Opcode::UsubOverflowBin => (difference, a < b || (carry && a == b)),
        Opcode::SaddOverflow | Opcode::SaddOverflowCin => (
            sum,
            (sum.signed() ^ x.signed()) & (sum.signed() ^ y.signed()) < 0,
        ),
        Opcode::SsubOverflow | Opcode::SsubOverflowBin => (
            difference,
            (x.signed() ^ y.signed()) & (x.signed() ^ difference.signed()) < 0,
        ),
        Opcode::UmulOverflow => (product, unsigned_high_product(x, y) != 0),
        Opcode::SmulOverflow => (
            product,
            wrap(signed_high_product(x, y)).signed() != product.signed() >> 127,
        ),
        _ => return None,
    })
}

fn unsigned_high_product(x: Constant, y: Constant) -> u128 {
    let (low, high) = x.bits().carrying_mul(y.bits(), 0);
    low.checked_shr(x.ty().bits()).unwrap_or(high)
}

/// Reading a negative factor as unsigned adds 2ⁿ to it, and so the other factor to the high half.
fn signed_high_product(x: Constant, y: Constant) -> u128 {
    let excess =
        |factor: Constant, other: Constant| if factor.signed() < 0 { other.bits() } else { 0 };
    unsigned_high_product(x, y)
        .wrapping_sub(excess(x, y))
        .wrapping_sub(excess(y, x))
        & mask(x.ty().bits())
}
