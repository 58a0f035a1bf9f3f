//! Wide arithmetic that vectors can do in narrow lanes.
//!
//! ```text
//! min(a + b, 255)               uadd_sat(a, b)            for bytes a and b
//! max(min(x, 255), 0)           unarrow(x)
//! (a + b + 1) >> 1              avg_round(a, b)
//! abs(a - b)                    max(a, b) - min(a, b)
//! x / 255                       (x × 32897) >> 23         if x is small enough
//! ```

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8, I16, I32};
use cranelift_codegen::ir::{Opcode, Type};

use super::build::wider;
use super::choice::{as_extremum, extrema};
use super::expr::{Expr, Kind};
use super::narrow::Narrower;
use crate::analysis::symbolic::{Range, Sign, limits};

/// The types that have saturating and averaging instructions.
const NARROW_TYPES: [Type; 2] = [I8, I16];

/// Whether `opcode` is one that an idiom brings in, and that scalars lack.
pub fn is_for_vectors_only(opcode: Opcode) -> bool {
    use Opcode::*;
    matches!(
        opcode,
        UaddSat | SaddSat | UsubSat | SsubSat | AvgRound | Snarrow | Unarrow
    )
}

impl Narrower<'_> {
    /// Returns a narrow expression that gives `expr` when it is extended with the sign. The caller
    /// reads only as many bits as `used` has.
    pub(super) fn idiom(&mut self, expr: Expr, used: Type) -> Option<(Expr, Sign)> {
        use Opcode::*;
        match self.exprs[expr].kind {
            Kind::Op(Smin | Smax | Umin | Umax) => self.saturation(expr, used),
            Kind::Op(Ushr | Sshr) => self.average(expr),
            Kind::Op(Iabs) => self.distance(expr),
            Kind::Select => self.carry_saturation(expr),
            _ => None,
        }
    }

    fn saturation(&mut self, expr: Expr, used: Type) -> Option<(Expr, Sign)> {
        let (x, clamped) = self.as_clamp(expr)?;
        let (min, max) = self.exprs.range(x).get(Sign::Signed);
        for ty in NARROW_TYPES {
            for sign in [Sign::Unsigned, Sign::Signed] {
                let (least, greatest) = limits(ty.bits(), sign);
                let saturates = clamped == (min.max(least), max.min(greatest));
                if !saturates || ty.bits() >= self.exprs[expr].ty.bits() {
                    continue;
                }
                let mut narrow = self.saturating_sum(x, ty, sign);
                if narrow.is_none() && used.bits() <= ty.bits() {
                    narrow = self.saturating_truncation(x, ty, sign);
                }
                if let Some(narrow) = narrow {
                    return Some((narrow, sign));
                }
            }
        }
        None
    }

    /// Returns what `expr` holds between constant bounds, and the signed interval that it gives.
    fn as_clamp(&self, expr: Expr) -> Option<(Expr, (i128, i128))> {
        let (opcode, x, bound) = self.exprs.as_binary(expr)?;
        let (sign, is_minimum) = as_extremum(opcode)?;
        let bound = self.exprs.as_number(bound)?;
        let range = self.exprs.range(x);
        if sign == Sign::Unsigned && (bound < 0 || !range.is_non_negative()) {
            return None;
        }
        let unclamped = (x, range.get(Sign::Signed));
        let (x, (min, max)) = self.as_clamp(x).unwrap_or(unclamped);
        let (min, max) = if is_minimum {
            (min, max.min(bound))
        } else {
            (min.max(bound), max)
        };
        (min <= max).then_some((x, (min, max)))
    }

    fn saturating_sum(&mut self, sum: Expr, ty: Type, sign: Sign) -> Option<Expr> {
        let (mut opcode, x, mut y) = self.exprs.as_binary(sum)?;
        // The normal form of `x - 3` is `x + -3`.
        if let (Opcode::Iadd, Some(addend @ ..0)) = (opcode, self.exprs.as_number(y)) {
            opcode = Opcode::Isub;
            y = self.exprs.number(self.exprs[y].ty, -addend);
        }
        let saturating = match (opcode, sign) {
            (Opcode::Iadd, Sign::Unsigned) => Opcode::UaddSat,
            (Opcode::Iadd, Sign::Signed) => Opcode::SaddSat,
            (Opcode::Isub, Sign::Unsigned) => Opcode::UsubSat,
            (Opcode::Isub, Sign::Signed) => Opcode::SsubSat,
            _ => return None,
        };
        self.on_narrow_operands(saturating, x, y, ty, sign)
    }

    fn saturating_truncation(&mut self, x: Expr, ty: Type, sign: Sign) -> Option<Expr> {
        let mut width = wider(
            self.narrowest_with_sign(x, Sign::Signed),
            self.source_type(x)?,
        );
        if width.bits() > 32 || width.bits() <= ty.bits() {
            return None;
        }
        let mut narrow = self.low_bits(x, width);
        while width != ty {
            width = width.half_width()?;
            let opcode = if width == ty && sign == Sign::Unsigned {
                Opcode::Unarrow
            } else {
                Opcode::Snarrow
            };
            narrow = self.exprs.intern(Kind::Op(opcode), width, &[narrow]);
        }
        Some(narrow)
    }

    /// Recognises `x + y < x ? -1 : x + y`, where no wider type is used.
    fn carry_saturation(&mut self, choice: Expr) -> Option<(Expr, Sign)> {
        let exprs = &*self.exprs;
        let &[mask, ones, sum] = &exprs[choice].operands[..] else {
            return None;
        };
        let (Opcode::Iadd, x, y) = exprs.as_binary(sum)? else {
            return None;
        };
        let ty = exprs[sum].ty;
        let carries = exprs[mask].kind == Kind::Compare(IntCC::UnsignedLessThan)
            && [[sum, x], [sum, y]].contains(&[exprs[mask].operands[0], exprs[mask].operands[1]]);
        if !carries || exprs.as_number(ones) != Some(-1) || !NARROW_TYPES.contains(&ty) {
            return None;
        }
        let sum = self.on_narrow_operands(Opcode::UaddSat, x, y, ty, Sign::Unsigned)?;
        Some((sum, Sign::Unsigned))
    }

    fn average(&mut self, expr: Expr) -> Option<(Expr, Sign)> {
        let (_, sum, amount) = self.exprs.as_binary(expr)?;
        if self.exprs.as_number(amount) != Some(1) {
            return None;
        }
        let (sum, outer_addend) = self.exprs.as_offset(sum);
        let (Opcode::Iadd, x, y) = self.exprs.as_binary(sum?)? else {
            return None;
        };
        let (x, x_addend) = self.exprs.as_offset(x);
        let (y, y_addend) = self.exprs.as_offset(y);
        if outer_addend + x_addend + y_addend != 1 {
            return None;
        }
        let own_bits = self.exprs[expr].ty.bits();
        let mut types = NARROW_TYPES.into_iter().filter(|ty| ty.bits() < own_bits);
        let (x, y) = (x?, y?);
        let average = types
            .find_map(|ty| self.on_narrow_operands(Opcode::AvgRound, x, y, ty, Sign::Unsigned))?;
        Some((average, Sign::Unsigned))
    }

    fn distance(&mut self, expr: Expr) -> Option<(Expr, Sign)> {
        let (_, difference) = self.exprs.as_unary(expr)?;
        let (Opcode::Isub, x, y) = self.exprs.as_binary(difference)? else {
            return None;
        };
        // The wide difference must be exact.
        if self.exact_type(x, y, Some(Sign::Signed)).0 == self.exprs[expr].ty {
            return None;
        }
        let (x, y, sign) = self.narrow_losslessly(x, y, Some(Sign::Signed));
        let (min, max) = extrema(sign);
        let greater = self.exprs.binary(max, x, y);
        let lesser = self.exprs.binary(min, x, y);
        let distance = self.exprs.binary(Opcode::Isub, greater, lesser);
        Some((distance, Sign::Unsigned))
    }

    /// Applies `opcode` in `ty`, if both operands fit that and come from no wider data.
    fn on_narrow_operands(
        &mut self,
        opcode: Opcode,
        x: Expr,
        y: Expr,
        ty: Type,
        sign: Sign,
    ) -> Option<Expr> {
        let is_narrow = self.common_source_type(&[x, y])?.bits() <= ty.bits();
        if !is_narrow || !self.exprs.fits(x, ty, sign) || !self.exprs.fits(y, ty, sign) {
            return None;
        }
        let operands = [self.low_bits(x, ty), self.low_bits(y, ty)];
        Some(self.exprs.intern(Kind::Op(opcode), ty, &operands))
    }

    /// Returns a quotient or a remainder by a constant, computed without dividing.
    pub(super) fn without_division(&mut self, expr: Expr) -> Option<Expr> {
        use Opcode::*;
        let (opcode @ (Udiv | Urem | Sdiv | Srem), x, divisor) = self.exprs.as_binary(expr)? else {
            return None;
        };
        let divisor = self
            .exprs
            .as_number(divisor)
            .filter(|&divisor| divisor > 0)?;
        let is_signed = matches!(opcode, Sdiv | Srem) && !self.exprs.range(x).is_non_negative();
        let is_power_of_two = divisor.count_ones() == 1;
        let quotient = match (is_signed, is_power_of_two) {
            (false, true) if matches!(opcode, Urem | Srem) => {
                return Some(self.exprs.with_number(Band, x, divisor - 1));
            }
            (false, true) => self.exprs.with_number(Ushr, x, divisor.ilog2().into()),
            (false, false) => self.by_reciprocal(x, divisor)?,
            (true, true) => {
                // A negative dividend is rounded up.
                let top_bit = self.exprs[x].ty.bits() - 1;
                let is_negative = self.exprs.with_number(Sshr, x, top_bit.into());
                let bias = self.exprs.with_number(Band, is_negative, divisor - 1);
                let biased = self.exprs.binary(Iadd, x, bias);
                self.exprs.with_number(Sshr, biased, divisor.ilog2().into())
            }
            (true, false) => {
                let top_bit = self.exprs[x].ty.bits() - 1;
                let is_negative = self.exprs.with_number(Sshr, x, top_bit.into());
                let magnitude = self.exprs.unary(Iabs, self.exprs[x].ty, x);
                let quotient = self.by_reciprocal(magnitude, divisor)?;
                let flipped = self.exprs.binary(Bxor, quotient, is_negative);
                self.exprs.binary(Isub, flipped, is_negative)
            }
        };
        if matches!(opcode, Udiv | Sdiv) {
            return Some(quotient);
        }
        let multiple = self.exprs.with_number(Imul, quotient, divisor);
        Some(self.exprs.binary(Isub, x, multiple))
    }

    /// Divides by a product and a shift, if the factors fit 32 bits.
    fn by_reciprocal(&mut self, x: Expr, divisor: i128) -> Option<Expr> {
        let (_, max) = self.exprs.range(x).get(Sign::Unsigned);
        let fits = |number| u32::try_from(number).is_ok();
        if !fits(max) || !fits(divisor) {
            return None;
        }
        let reciprocal = |shift: u32| (1 << shift) / divisor + 1;
        // The error of the reciprocal, times the dividend, must stay below the last place.
        let is_exact =
            |&shift: &u32| (reciprocal(shift) * divisor - (1 << shift)) * max < 1 << shift;
        let in_low_half = (1..32)
            .find(is_exact)
            .filter(|&shift| fits(max * reciprocal(shift)));
        let (opcode, shift) = match in_low_half {
            Some(shift) => (Opcode::Imul, shift),
            None => (Opcode::Umulhi, (32..64).find(is_exact)?),
        };
        if !fits(reciprocal(shift)) {
            return None;
        }

        let wide = self.exprs.resize(x, I32, Sign::Unsigned);
        let product = self.exprs.with_number(opcode, wide, reciprocal(shift));
        let quotient = self
            .exprs
            .with_number(Opcode::Ushr, product, (shift % 32).into());
        let range = Range::full(I32).within(Sign::Unsigned, (0, max / divisor));
        self.exprs.refine(quotient, range);
        Some(
            self.exprs
                .resize(quotient, self.exprs[x].ty, Sign::Unsigned),
        )
    }
}
