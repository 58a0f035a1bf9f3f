//! Builds choices, and recognises the arithmetic that is spelled as one.
//!
//! ```text
//! x < y ? x : y                     min(x, y)
//! x < 0 ? 0 : min(x, 255)           max(min(x, 255), 0)
//! x < 0 ? -x : x                    abs(x)
//! x < y ? y - x : x - y             abs(x - y), if that cannot overflow
//! ```

use cranelift_codegen::ir::Opcode;
use cranelift_codegen::ir::condcodes::{CondCode, IntCC};

use super::build::wider;
use super::expr::{Expr, Exprs, Kind};
use crate::analysis::symbolic::{Sign, limits};

/// `lesser < greater ? yes : no`
#[derive(Clone, Copy)]
struct Choice {
    sign: Sign,
    lesser: Expr,
    greater: Expr,
    yes: Expr,
    no: Expr,
}

impl Exprs {
    /// Builds `yes` where `mask`, of any width, is set, and else `no`.
    pub fn select(&mut self, mask: Expr, yes: Expr, no: Expr) -> Expr {
        let mask = self.unresized(mask);
        let ty = self[yes].ty;
        if let Some(number) = self.as_number(mask) {
            return if number == 0 { no } else { yes };
        }
        if let Some((Opcode::Bnot, opposite)) = self.as_unary(mask)
            && self.is_mask(opposite)
        {
            return self.select(opposite, no, yes);
        }
        if yes == no {
            return yes;
        }
        if ty.is_int()
            && let Some(simpler) = self.simplify_choice(mask, yes, no)
        {
            return simpler;
        }
        let mask = self.resize(mask, ty.as_int(), Sign::Signed);
        self.intern(Kind::Select, ty, &[mask, yes, no])
    }

    /// Like `select`, for arms that are masks of any widths.
    pub fn select_mask(&mut self, mask: Expr, yes: Expr, no: Expr) -> Expr {
        if yes == no {
            return yes;
        }
        let opposite = self.not(mask);
        match (self.as_number(yes), self.as_number(no)) {
            (Some(-1), _) => self.on_masks(Opcode::Bor, mask, no),
            (_, Some(-1)) => self.on_masks(Opcode::Bor, opposite, yes),
            _ => {
                let if_set = self.on_masks(Opcode::Band, mask, yes);
                let if_clear = self.on_masks(Opcode::Band, opposite, no);
                self.on_masks(Opcode::Bor, if_set, if_clear)
            }
        }
    }

    /// Returns the mask for whether the minimum or maximum `opcode` prefers `new` to `old`.
    pub fn improves(&mut self, opcode: Opcode, new: Expr, old: Expr) -> Option<Expr> {
        let (sign, is_minimum) = as_extremum(opcode)?;
        let (lesser, greater) = if is_minimum { (new, old) } else { (old, new) };
        Some(self.compare(sign.at_most().complement(), greater, lesser))
    }

    fn simplify_choice(&mut self, mask: Expr, yes: Expr, no: Expr) -> Option<Expr> {
        let ty = self[yes].ty;
        if self.is_mask(yes) && self.is_mask(no) {
            let chosen = self.select_mask(mask, yes, no);
            return Some(self.resize(chosen, ty, Sign::Signed));
        }
        if let (Some(yes), Some(no)) = (self.as_flag(yes), self.as_flag(no)) {
            let chosen = self.select_mask(mask, yes, no);
            return Some(self.flag(chosen, ty));
        }
        let (Kind::Compare(cond), &[lesser, greater]) = (self[mask].kind, &self[mask].operands[..])
        else {
            return None;
        };
        if cond == IntCC::Equal {
            return None;
        }
        // The comparison may have been narrowed, and not the arms.
        let sign = Sign::of(cond);
        let wide = wider(ty, self[lesser].ty);
        let choice = Choice {
            sign,
            lesser: self.resize(lesser, wide, sign),
            greater: self.resize(greater, wide, sign),
            yes,
            no,
        };
        for choice in [Some(choice), self.mirrored(choice)].into_iter().flatten() {
            let simpler = self
                .as_extremum(choice)
                .or_else(|| self.as_distance(choice));
            if simpler.is_some() {
                return simpler;
            }
        }
        None
    }

    /// Says the same with a constant on the other side: `x < 256` is `!(255 < x)`.
    fn mirrored(&mut self, choice: Choice) -> Option<Choice> {
        let ty = self[choice.lesser].ty;
        let (least, greatest) = limits(ty.bits(), choice.sign);
        let bound = |expr| self.as_constant(expr).map(|bound| choice.sign.read(bound));
        let (lesser, greater) = match (bound(choice.lesser), bound(choice.greater)) {
            (_, Some(bound)) if bound > least => (self.number(ty, bound - 1), choice.lesser),
            (Some(bound), _) if bound < greatest => (choice.greater, self.number(ty, bound + 1)),
            _ => return None,
        };
        Some(Choice {
            lesser,
            greater,
            yes: choice.no,
            no: choice.yes,
            ..choice
        })
    }

    fn as_extremum(&mut self, choice: Choice) -> Option<Expr> {
        let Choice { sign, yes, no, .. } = choice;
        let ty = self[yes].ty;
        let (min, max) = extrema(sign);
        for (opcode, if_less, if_not) in [(min, yes, no), (max, no, yes)] {
            if let Some(x) = self.match_arm(if_less, choice.lesser, choice.greater, opcode, sign)
                && let Some(y) = self.match_arm(if_not, choice.greater, choice.lesser, opcode, sign)
            {
                let extremum = self.binary(opcode, x, y);
                return Some(self.resize(extremum, ty, sign));
            }
        }
        None
    }

    /// Matches `arm` against `compared`, for an `opcode` with `other`. It allows a truncation, and an
    /// opposite clamp as in `x < 0 ? 0 : min(x, 255)`. Returns the wide form of `arm`.
    fn match_arm(
        &mut self,
        arm: Expr,
        compared: Expr,
        other: Expr,
        opcode: Opcode,
        sign: Sign,
    ) -> Option<Expr> {
        let ty = self[arm].ty;
        if arm == self.resize(compared, ty, sign) {
            return Some(compared);
        }
        let bounded = match self.as_unary(arm) {
            Some((Opcode::Ireduce, wide)) => wide,
            _ => arm,
        };
        let (inner, value, bound) = self.as_binary(bounded)?;
        if value != compared {
            return None;
        }
        let bound = sign.read(self.as_constant(bound)?);
        let other = sign.read(self.as_constant(other)?);
        let (min, max) = extrema(sign);
        let is_clamp = ((opcode, inner) == (max, min) && other <= bound)
            || ((opcode, inner) == (min, max) && bound <= other);
        is_clamp.then_some(bounded)
    }

    fn as_distance(&mut self, choice: Choice) -> Option<Expr> {
        let Choice {
            lesser, greater, ..
        } = choice;
        let ty = self[lesser].ty;
        let [lesser_range, greater_range] = [lesser, greater].map(|expr| self.range(expr));
        let are_non_negative = lesser_range.is_non_negative() && greater_range.is_non_negative();
        let is_signed = choice.sign == Sign::Signed;
        let half = ty.half_width();
        let is_small = |expr| half.is_some_and(|half| self.fits(expr, half, Sign::Signed));
        let is_zero = |expr| self.as_number(expr) == Some(0);
        let is_exact =
            (is_small(lesser) && is_small(greater)) || is_zero(lesser) || is_zero(greater);
        if !(are_non_negative || (is_signed && is_exact)) || self[choice.yes].ty != ty {
            return None;
        }

        let up = self.binary(Opcode::Isub, greater, lesser);
        let down = self.binary(Opcode::Isub, lesser, greater);
        if (choice.yes, choice.no) != (up, down) {
            return None;
        }
        let is_negation = matches!(self.as_unary(up), Some((Opcode::Ineg, _)));
        let difference = if is_negation { down } else { up };
        Some(self.unary(Opcode::Iabs, ty, difference))
    }
}

/// The opcodes of the minimum and the maximum.
pub fn extrema(sign: Sign) -> (Opcode, Opcode) {
    match sign {
        Sign::Signed => (Opcode::Smin, Opcode::Smax),
        Sign::Unsigned => (Opcode::Umin, Opcode::Umax),
    }
}

/// Returns the sign with which a minimum or a maximum compares, and whether it is a minimum.
pub fn as_extremum(opcode: Opcode) -> Option<(Sign, bool)> {
    match opcode {
        Opcode::Smin => Some((Sign::Signed, true)),
        Opcode::Smax => Some((Sign::Signed, false)),
        Opcode::Umin => Some((Sign::Unsigned, true)),
        Opcode::Umax => Some((Sign::Unsigned, false)),
        _ => None,
    }
}

/// The same minimum or maximum as `opcode`, for operands that are read with `sign`.
pub fn with_sign(opcode: Opcode, sign: Sign) -> Opcode {
    let (min, max) = extrema(sign);
    match as_extremum(opcode) {
        Some((_, true)) => min,
        Some((_, false)) => max,
        None => opcode,
    }
}
