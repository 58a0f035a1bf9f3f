//! Floating-point operations and conversions, in software, for all four formats.

use std::cmp::Ordering::{Equal, Greater, Less};

use cranelift_codegen::ir::condcodes::FloatCC;
use cranelift_codegen::ir::{InstructionData, Opcode, TrapCode, Type, types};
use rustc_apfloat::ieee::{Double, Half, Quad, Single};
use rustc_apfloat::{Float, FloatConvert, Round, Status};

use super::Folded;
use crate::clif::constant::Constant;

/// A format that converts to every other.
trait Format:
    Float + FloatConvert<Half> + FloatConvert<Single> + FloatConvert<Double> + FloatConvert<Quad>
{
}

impl<F> Format for F where
    F: Float
        + FloatConvert<Half>
        + FloatConvert<Single>
        + FloatConvert<Double>
        + FloatConvert<Quad>
{
}

pub fn fold(data: &InstructionData, ty: Type, args: &[Constant]) -> Option<Folded> {
    // A conversion from an integer works in the format of its result.
    let operand_type = args[0].ty();
    let format = if operand_type.is_float() {
        operand_type
    } else {
        ty
    };
    match format {
        types::F16 => fold_in::<Half>(data, ty, args),
        types::F32 => fold_in::<Single>(data, ty, args),
        types::F64 => fold_in::<Double>(data, ty, args),
        _ => fold_in::<Quad>(data, ty, args),
    }
}

fn fold_in<F: Format>(data: &InstructionData, ty: Type, args: &[Constant]) -> Option<Folded> {
    let arg = |index: usize| F::from_bits(args[index].bits());
    let sign = 1 << (F::BITS - 1);
    let bits = match data.opcode() {
        // These only move bits, so they are exact on NaNs too.
        Opcode::Fneg => args[0].bits() ^ sign,
        Opcode::Fabs => args[0].bits() & !sign,
        Opcode::Fcopysign => (args[0].bits() & !sign) | (args[1].bits() & sign),

        Opcode::Fcmp => compare(data.fp_cond_code()?, arg(0), arg(1)).into(),
        Opcode::FcvtFromUint => F::from_u128(args[0].bits()).value.to_bits(),
        Opcode::FcvtFromSint => F::from_i128(args[0].signed()).value.to_bits(),
        Opcode::FcvtToUint | Opcode::FcvtToSint | Opcode::FcvtToUintSat | Opcode::FcvtToSintSat => {
            return Some(to_integer(data.opcode(), arg(0), ty));
        }
        Opcode::Fpromote | Opcode::Fdemote => match ty {
            types::F16 => convert::<F, Half>(arg(0)),
            types::F32 => convert::<F, Single>(arg(0)),
            types::F64 => convert::<F, Double>(arg(0)),
            _ => convert::<F, Quad>(arg(0)),
        }?,
        opcode => {
            // Which NaN comes out of arithmetic is unspecified.
            if (0..args.len()).any(|index| arg(index).is_nan()) {
                return None;
            }
            unless_nan(arithmetic(opcode, arg)?)?
        }
    };
    Some(Folded::One(Constant::new(ty, bits)))
}

fn arithmetic<F: Float>(opcode: Opcode, arg: impl Fn(usize) -> F) -> Option<F> {
    let x = arg(0);
    Some(match opcode {
        Opcode::Fadd => (x + arg(1)).value,
        Opcode::Fsub => (x - arg(1)).value,
        Opcode::Fmul => (x * arg(1)).value,
        Opcode::Fdiv => (x / arg(1)).value,
        Opcode::Fma => x.mul_add(arg(1), arg(2)).value,
        Opcode::Fmin => x.minimum(arg(1)),
        Opcode::Fmax => x.maximum(arg(1)),
        Opcode::Ceil => x.round_to_integral(Round::TowardPositive).value,
        Opcode::Floor => x.round_to_integral(Round::TowardNegative).value,
        Opcode::Trunc => x.round_to_integral(Round::TowardZero).value,
        Opcode::Nearest => x.round_to_integral(Round::NearestTiesToEven).value,
        Opcode::Sqrt => square_root(x),
        _ => return None,
    })
}

fn unless_nan<F: Float>(x: F) -> Option<u128> {
    (!x.is_nan()).then(|| x.to_bits())
}

fn convert<From: FloatConvert<To>, To: Float>(x: From) -> Option<u128> {
    let mut loses_information = false;
    unless_nan(x.convert(&mut loses_information).value)
}

fn compare<F: Float>(cond: FloatCC, x: F, y: F) -> bool {
    let order = x.partial_cmp(&y);
    match cond {
        FloatCC::Ordered => order.is_some(),
        FloatCC::Unordered => order.is_none(),
        FloatCC::Equal => order == Some(Equal),
        FloatCC::NotEqual => order != Some(Equal),
        FloatCC::OrderedNotEqual => matches!(order, Some(Less | Greater)),
        FloatCC::UnorderedOrEqual => matches!(order, None | Some(Equal)),
        FloatCC::LessThan => order == Some(Less),
        FloatCC::LessThanOrEqual => matches!(order, Some(Less | Equal)),
        FloatCC::GreaterThan => order == Some(Greater),
        FloatCC::GreaterThanOrEqual => matches!(order, Some(Greater | Equal)),
        FloatCC::UnorderedOrLessThan => matches!(order, None | Some(Less)),
        FloatCC::UnorderedOrLessThanOrEqual => order != Some(Greater),
        FloatCC::UnorderedOrGreaterThan => matches!(order, None | Some(Greater)),
        FloatCC::UnorderedOrGreaterThanOrEqual => order != Some(Less),
    }
}

fn to_integer<F: Float>(opcode: Opcode, x: F, ty: Type) -> Folded {
    let width = ty.bits() as usize;
    // Both conversions truncate, clamp, and map NaN to 0, as the saturating forms want.
    let saturated = match opcode {
        Opcode::FcvtToUint | Opcode::FcvtToUintSat => x.to_u128(width),
        _ => x.to_i128(width).map(|signed| signed as u128),
    };
    let traps = opcode.can_trap() && saturated.status.contains(Status::INVALID_OP);
    if !traps {
        Folded::One(Constant::new(ty, saturated.value))
    } else if x.is_nan() {
        Folded::Trap(TrapCode::BAD_CONVERSION_TO_INTEGER)
    } else {
        Folded::Trap(TrapCode::INTEGER_OVERFLOW)
    }
}

/// Returns the correctly rounded square root, by the schoolbook method: each two bits of the
/// radicand give one bit of the root.
fn square_root<F: Float>(x: F) -> F {
    if x.is_zero() || x.is_pos_infinity() {
        return x;
    }
    if x.is_negative() {
        return F::NAN;
    }
    // Write x as significand × 2^exponent, with an integer significand.
    let precision = F::PRECISION as i32;
    let hidden_bit = 1 << (precision - 1);
    let fraction = x.scalbn(-x.ilogb()).to_bits() & (hidden_bit - 1);
    let significand = hidden_bit | fraction;
    let exponent = x.ilogb() - precision + 1;
    // The root has half the exponent, so make that even.
    let even_exponent = exponent & !1;
    let radicand = significand << (exponent - even_exponent);

    // Pairs of zeros after the point, enough for the root to end two bits past the precision.
    let extra_pairs = precision / 2 + 3;
    let mut root = 0u128;
    let mut remainder = 0u128;
    for pair in (-extra_pairs..=precision / 2).rev() {
        remainder <<= 2;
        if pair >= 0 {
            remainder |= (radicand >> (2 * pair)) & 3;
        }
        let trial = (root << 2) | 1;
        root <<= 1;
        if remainder >= trial {
            remainder -= trial;
            root |= 1;
        }
    }
    // The sticky bit keeps an inexact root from being rounded as a tie.
    let sticky = u128::from(remainder != 0);
    let rounded = F::from_u128(root | sticky).value;
    rounded.scalbn(even_exponent / 2 - extra_pairs)
}
