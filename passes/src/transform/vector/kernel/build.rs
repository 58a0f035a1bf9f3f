//! Builds expressions in normal form.
//!
//! ```text
//! 3 + x                 x + 3                   constants go last
//! counter × 4 + 1       another counter
//! a >= b                !(a < b)                only `=` and `<` are compared
//! flag                  -mask                   so flags can be combined as masks
//! ```

use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::condcodes::{CondCode, FloatCC, IntCC};
use cranelift_codegen::ir::types::{I8, I32};
use cranelift_codegen::ir::{InstructionData, Opcode, Type, Value};
use rustc_hash::FxHashMap;

use super::expr::{Expr, Exprs, Kind, Operands};
use crate::analysis::loops::Reduction;
use crate::analysis::symbolic::Sign;
use crate::clif::constant::Constant;
use crate::clif::fold::{self, Folded};

impl Exprs {
    pub fn constant(&mut self, constant: Constant) -> Expr {
        self.intern(Kind::Constant(constant), constant.ty(), &[])
    }

    pub fn number(&mut self, ty: Type, number: i128) -> Expr {
        self.constant(Constant::new(ty, number as u128))
    }

    /// The mask that is always set, or never.
    pub fn truth_value(&mut self, is_set: bool) -> Expr {
        self.number(I8, -i128::from(is_set))
    }

    pub fn counter(&mut self, start: Expr, step: i128) -> Expr {
        let ty = self[start].ty;
        match Constant::new(ty, step as u128).signed() {
            0 => start,
            step => self.intern(Kind::Counter(step as i64), ty, &[start]),
        }
    }

    pub fn unary(&mut self, opcode: Opcode, ty: Type, x: Expr) -> Expr {
        use Opcode::*;
        match (opcode, self.as_unary(x)) {
            (Uextend | Ireduce, _) => self.resize(x, ty, Sign::Unsigned),
            (Sextend, _) => self.resize(x, ty, Sign::Signed),
            (Ineg, Some((Ineg, inner))) | (Bnot, Some((Bnot, inner))) => inner,
            _ => match (opcode, self.as_number(x)) {
                (Ineg, Some(number)) => self.number(ty, -number),
                (Bnot, Some(number)) => self.number(ty, !number),
                _ => self.intern(Kind::Op(opcode), ty, &[x]),
            },
        }
    }

    /// Truncates `x` to `ty`, or extends it with `sign`.
    pub fn resize(&mut self, x: Expr, ty: Type, sign: Sign) -> Expr {
        let from = self[x].ty;
        if from == ty {
            return x;
        }
        let truncates = ty.bits() < from.bits();
        if let Some(constant) = self.as_constant(x) {
            return self.number(ty, sign.read(constant));
        }
        if let Some(mask) = self.as_flag(x) {
            return self.flag(mask, ty);
        }
        if let Some((inner, inner_sign)) = self.as_extension(x)
            && (truncates || inner_sign == sign || inner_sign == Sign::Unsigned)
        {
            return self.resize(inner, ty, inner_sign);
        }
        if let Some((Opcode::Ireduce, wide)) = self.as_unary(x)
            && (truncates || self.fits(wide, from, sign))
        {
            return self.resize(wide, ty, sign);
        }
        if truncates && let Kind::Counter(step) = self[x].kind {
            let start = self.resize(self[x].operands[0], ty, sign);
            return self.counter(start, step.into());
        }
        let opcode = match sign {
            _ if truncates => Opcode::Ireduce,
            Sign::Signed => Opcode::Sextend,
            Sign::Unsigned => Opcode::Uextend,
        };
        self.intern(Kind::Op(opcode), ty, &[x])
    }

    pub fn binary(&mut self, opcode: Opcode, x: Expr, y: Expr) -> Expr {
        let ty = self[x].ty;
        if !ty.is_int() {
            return self.intern(Kind::Op(opcode), ty, &[x, y]);
        }
        let simpler = match (self.as_constant(x), self.as_constant(y)) {
            (Some(x), Some(y)) => self.fold(opcode, x, y),
            (Some(_), None) if is_commutative(opcode) => Some(self.binary(opcode, y, x)),
            (Some(x), None) if opcode == Opcode::Isub && x.bits() == 0 => {
                Some(self.unary(Opcode::Ineg, ty, y))
            }
            (None, Some(y)) => self.with_constant(opcode, x, y),
            _ => None,
        };
        simpler
            .or_else(|| self.on_flags(opcode, x, y))
            .unwrap_or_else(|| self.intern(Kind::Op(opcode), ty, &[x, y]))
    }

    /// Applies `opcode` to `x` and a constant.
    pub fn with_number(&mut self, opcode: Opcode, x: Expr, number: i128) -> Expr {
        let ty = if is_shift(opcode) { I32 } else { self[x].ty };
        let number = self.number(ty, number);
        self.binary(opcode, x, number)
    }

    fn fold(&mut self, opcode: Opcode, x: Constant, y: Constant) -> Option<Expr> {
        let args = [Value::new(0); 2];
        match fold::fold(&InstructionData::Binary { opcode, args }, x.ty(), &[x, y])? {
            Folded::One(result) => Some(self.constant(result)),
            _ => None,
        }
    }

    fn with_constant(&mut self, opcode: Opcode, x: Expr, constant: Constant) -> Option<Expr> {
        use Opcode::*;
        let ty = self[x].ty;
        let number = constant.signed();
        if is_shift(opcode) || matches!(opcode, Rotl | Rotr) {
            let amount = number.rem_euclid(ty.bits().into());
            return Some(self.shift(opcode, x, amount));
        }
        if Reduction::operation(opcode).is_some() && constant == Reduction::identity(opcode, ty) {
            return Some(x);
        }
        let (base, offset) = self.as_offset(x);
        Some(match (opcode, self[x].kind) {
            (Isub, _) => self.with_number(Iadd, x, -number),
            (Band | Imul, _) if number == 0 => self.constant(constant),
            (Bor, _) if number == -1 => self.constant(constant),
            (Bxor, _) if number == -1 => self.unary(Bnot, ty, x),
            (Iadd | Imul, Kind::Counter(step)) => {
                let start = self.with_number(opcode, self[x].operands[0], number);
                let factor = if opcode == Imul { number } else { 1 };
                self.counter(start, i128::from(step) * factor)
            }
            (Iadd, _) if offset != 0 => self.with_number(Iadd, base?, offset + number),
            (Imul, _) if constant.bits().is_power_of_two() => {
                self.shift(Ishl, x, constant.bits().ilog2().into())
            }
            _ => return None,
        })
    }

    /// Shifts or rotates by less than the width of `x`.
    fn shift(&mut self, opcode: Opcode, x: Expr, amount: i128) -> Expr {
        let ty = self[x].ty;
        let rest = i128::from(ty.bits()) - amount;
        match (opcode, self[x].kind) {
            _ if amount == 0 => x,
            (Opcode::Rotr, _) => self.shift(Opcode::Rotl, x, rest),
            (Opcode::Rotl, _) => {
                let high = self.shift(Opcode::Ishl, x, amount);
                let low = self.shift(Opcode::Ushr, x, rest);
                self.binary(Opcode::Bor, high, low)
            }
            (Opcode::Ishl, Kind::Counter(_)) => self.with_number(Opcode::Imul, x, 1 << amount),
            _ => {
                let amount = self.number(I32, amount);
                self.intern(Kind::Op(opcode), ty, &[x, amount])
            }
        }
    }

    /// Combines two flags by way of their masks.
    fn on_flags(&mut self, opcode: Opcode, x: Expr, y: Expr) -> Option<Expr> {
        if !matches!(opcode, Opcode::Band | Opcode::Bor | Opcode::Bxor) {
            return None;
        }
        let ty = self[x].ty;
        let x = self.as_flag(x)?;
        let y = self.as_flag(y)?;
        let mask = self.on_masks(opcode, x, y);
        Some(self.flag(mask, ty))
    }

    /// Combines two masks of any widths.
    pub fn on_masks(&mut self, opcode: Opcode, x: Expr, y: Expr) -> Expr {
        let [x, y] = [x, y].map(|mask| self.unresized(mask));
        let ty = wider(self[x].ty, self[y].ty);
        let x = self.resize(x, ty, Sign::Signed);
        let y = self.resize(y, ty, Sign::Signed);
        self.binary(opcode, x, y)
    }

    pub fn not(&mut self, mask: Expr) -> Expr {
        let mask = self.unresized(mask);
        self.unary(Opcode::Bnot, self[mask].ty, mask)
    }

    /// Returns 1 where `mask` is set, and else 0.
    pub fn flag(&mut self, mask: Expr, ty: Type) -> Expr {
        let mask = self.resize(mask, ty, Sign::Signed);
        self.unary(Opcode::Ineg, ty, mask)
    }

    /// Returns the mask that `expr` is the flag for.
    pub(super) fn as_flag(&mut self, expr: Expr) -> Option<Expr> {
        if let Some(number @ (0 | 1)) = self.as_number(expr) {
            return Some(self.truth_value(number == 1));
        }
        match self.as_unary(expr)? {
            (Opcode::Ineg, mask) if self.is_mask(mask) => Some(mask),
            _ => None,
        }
    }

    /// Returns the mask that is set where `condition` is not zero.
    pub fn truth(&mut self, condition: Expr) -> Expr {
        let zero = self.number(self[condition].ty, 0);
        self.compare(IntCC::NotEqual, condition, zero)
    }

    /// Returns a mask of any width.
    pub fn compare(&mut self, cond: IntCC, x: Expr, y: Expr) -> Expr {
        use IntCC::*;
        if let (Some(x), Some(y)) = (self.as_constant(x), self.as_constant(y)) {
            return self.truth_value(fold::compare(cond, x, y));
        }
        let tests_zero = cond == Equal && self.as_number(y) == Some(0);
        match cond {
            Equal if tests_zero && self.is_mask(x) => self.not(x),
            Equal if tests_zero && let Some(mask) = self.as_flag(x) => self.not(mask),
            Equal | SignedLessThan | UnsignedLessThan => {
                self.intern(Kind::Compare(cond), self[x].ty, &[x, y])
            }
            SignedGreaterThan | UnsignedGreaterThan => self.compare(cond.swap_args(), y, x),
            _ => {
                let opposite = self.compare(cond.complement(), x, y);
                self.not(opposite)
            }
        }
    }

    pub fn compare_floats(&mut self, cond: FloatCC, x: Expr, y: Expr) -> Expr {
        use FloatCC::*;
        match cond {
            GreaterThan | GreaterThanOrEqual => self.compare_floats(cond.swap_args(), y, x),
            Equal | NotEqual | LessThan | LessThanOrEqual => {
                self.intern(Kind::FloatCompare(cond), self[x].ty.as_int(), &[x, y])
            }
            Ordered | OrderedNotEqual => {
                let at_most = if cond == Ordered {
                    LessThanOrEqual
                } else {
                    LessThan
                };
                let below = self.compare_floats(at_most, x, y);
                let above = self.compare_floats(LessThan, y, x);
                self.on_masks(Opcode::Bor, below, above)
            }
            // The rest hold if either is a NaN.
            _ => {
                let opposite = self.compare_floats(cond.complement(), x, y);
                self.not(opposite)
            }
        }
    }

    /// Builds an expression like `expr`, of the same type, on other operands.
    pub fn rebuild(&mut self, expr: Expr, operands: &[Expr]) -> Expr {
        let ty = self[expr].ty;
        match (self[expr].kind, operands) {
            _ if operands == &self[expr].operands[..] => expr,
            (Kind::Op(opcode), &[x]) => self.unary(opcode, ty, x),
            (Kind::Op(opcode), &[x, y]) => self.binary(opcode, x, y),
            (Kind::Select, &[mask, yes, no]) => self.select(mask, yes, no),
            (Kind::Compare(cond), &[x, y]) => {
                let mask = self.compare(cond, x, y);
                self.resize(mask, ty, Sign::Signed)
            }
            (kind, _) => self.intern(kind, ty, operands),
        }
    }

    /// Returns `expr` with some `Carried` leaves replaced, as `replacements` says. The map also
    /// serves as a memo.
    pub fn substitute_carried(
        &mut self,
        expr: Expr,
        replacements: &mut FxHashMap<Expr, Expr>,
    ) -> Expr {
        if !self.is_serial(expr) {
            return expr;
        }
        if let Some(&replacement) = replacements.get(&expr) {
            return replacement;
        }
        let mut operands: Operands = self[expr].operands.clone();
        for operand in &mut operands {
            *operand = self.substitute_carried(*operand, replacements);
        }
        let rebuilt = self.rebuild(expr, &operands);
        replacements.insert(expr, rebuilt);
        rebuilt
    }
}

/// Whether the operands of an operation on integers may change places.
pub fn is_commutative(opcode: Opcode) -> bool {
    Reduction::operation(opcode) == Some(opcode)
}

pub fn is_shift(opcode: Opcode) -> bool {
    matches!(opcode, Opcode::Ishl | Opcode::Ushr | Opcode::Sshr)
}

pub fn wider(a: Type, b: Type) -> Type {
    if a.bits() >= b.bits() { a } else { b }
}

pub fn narrower(a: Type, b: Type) -> Type {
    if a.bits() <= b.bits() { a } else { b }
}
