//! Computes each expression in the narrowest type that is enough, so that a vector holds more lanes.
//!
//! ```text
//! i8((i32(a) + i32(b) + 2) >> 2)        i8((i16(a) + i16(b) + 2) >> 2)
//! ```
//!
//! A type is enough if it holds the bits that are used, or else the whole range. An operation is
//! never made narrower than the data that it comes from, since truncating each operand costs more
//! than truncating the result.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{Opcode, Type};
use rustc_hash::FxHashMap;

use super::build::{narrower, wider};
use super::choice::{as_extremum, with_sign};
use super::expr::{Expr, Exprs, Kind, Operands};
use crate::analysis::symbolic::{Range, Sign};

const WIDTHS: [Type; 4] = [I8, I16, I32, I64];

pub struct Narrower<'a> {
    pub(super) exprs: &'a mut Exprs,
    /// The answers of `low_bits`.
    narrowed: FxHashMap<(Expr, Type), Expr>,
    /// The answers of `source_type`.
    source_types: FxHashMap<Expr, Option<Type>>,
}

impl<'a> Narrower<'a> {
    pub fn new(exprs: &'a mut Exprs) -> Self {
        Self {
            exprs,
            narrowed: FxHashMap::default(),
            source_types: FxHashMap::default(),
        }
    }

    /// Returns a cheaper way to compute `expr`, in its own type.
    pub fn narrow(&mut self, expr: Expr) -> Expr {
        self.low_bits(expr, self.exprs[expr].ty)
    }

    /// Returns `expr` truncated to `ty`, which is no wider than its own type.
    pub(super) fn low_bits(&mut self, expr: Expr, ty: Type) -> Expr {
        if let Some(&known) = self.narrowed.get(&(expr, ty)) {
            return known;
        }
        let result = if self.exprs.is_invariant(expr) {
            self.exprs.resize(expr, ty, Sign::Unsigned)
        } else if self.exprs.is_serial(expr) {
            self.narrow_operands_only(expr, ty)
        } else if ty.is_float() {
            self.float(expr)
        } else {
            self.integer(expr, ty)
        };
        if ty.is_int() {
            self.inherit_range(result, expr);
        }
        self.narrowed.insert((expr, ty), result);
        result
    }

    /// Gives `narrow` the range of `wide`, which it truncates. Its own operands may show less.
    fn inherit_range(&mut self, narrow: Expr, wide: Expr) {
        let range = self.exprs.range(wide);
        let truncated =
            Range::of_operation(Opcode::Ireduce, 0, self.exprs[narrow].ty, range, range);
        self.exprs.refine(narrow, truncated);
    }

    /// Computes `expr` as it is, from narrowed operands.
    fn narrow_operands_only(&mut self, expr: Expr, ty: Type) -> Expr {
        let mut operands: Operands = self.exprs[expr].operands.clone();
        // An address is computed lane by lane, where a narrow type gains nothing.
        if !matches!(self.exprs[expr].kind, Kind::Gather(_)) {
            for operand in &mut operands {
                *operand = self.narrow(*operand);
            }
        }
        let rebuilt = self.exprs.rebuild(expr, &operands);
        self.exprs.resize(rebuilt, ty, Sign::Unsigned)
    }

    fn float(&mut self, expr: Expr) -> Expr {
        let ty = self.exprs[expr].ty;
        let (integer, sign) = match self.exprs.as_unary(expr) {
            Some((Opcode::FcvtFromSint, integer)) => (integer, Sign::Signed),
            Some((Opcode::FcvtFromUint, integer)) => (integer, Sign::Unsigned),
            _ => return self.narrow_operands_only(expr, ty),
        };
        // Only a signed `i32` is converted quickly.
        let (min, max) = self.exprs.range(integer).get(sign);
        if i32::try_from(min).is_err() || i32::try_from(max).is_err() {
            return self.narrow_operands_only(expr, ty);
        }
        let integer = self.converted(integer, I32, sign);
        self.exprs.unary(Opcode::FcvtFromSint, ty, integer)
    }

    /// Returns `expr` truncated to `ty`, or extended to it with `sign`.
    pub(super) fn converted(&mut self, expr: Expr, ty: Type, sign: Sign) -> Expr {
        let narrow = self.low_bits(expr, narrower(ty, self.exprs[expr].ty));
        self.exprs.resize(narrow, ty, sign)
    }

    fn integer(&mut self, expr: Expr, ty: Type) -> Expr {
        use Opcode::*;
        if let Some(quotient) = self.without_division(expr) {
            return self.low_bits(quotient, ty);
        }
        if let Some((narrow, sign)) = self.idiom(expr, ty) {
            return self.exprs.resize(narrow, ty, sign);
        }
        let node = self.exprs[expr].clone();
        match (node.kind, &node.operands[..]) {
            (Kind::Op(Uextend | Ireduce), &[x]) => self.converted(x, ty, Sign::Unsigned),
            (Kind::Op(Sextend), &[x]) => self.converted(x, ty, Sign::Signed),
            (Kind::Op(Iadd | Isub | Imul | Ineg | Band | Bor | Bxor | Bnot), _)
            | (Kind::Select | Kind::Previous, _) => self.modular(expr, ty, None),
            (Kind::Op(Ishl), &[_, amount]) if let Some(amount) = self.exprs.as_number(amount) => {
                self.modular(expr, ty, Some(amount as u32))
            }
            (Kind::Op(opcode @ (Ushr | Sshr)), &[x, amount])
                if let Some(amount) = self.exprs.as_number(amount) =>
            {
                self.shift_right(expr, opcode, x, amount as u32, ty)
            }
            (Kind::Op(opcode), &[x, y]) if let Some((sign, _)) = as_extremum(opcode) => {
                let (x, y, sign) = self.narrow_losslessly(x, y, Some(sign));
                let extremum = self.exprs.binary(with_sign(opcode, sign), x, y);
                self.exprs.resize(extremum, ty, sign)
            }
            (Kind::Op(Iabs), &[x]) => {
                let exact = wider(
                    self.narrowest_with_sign(x, Sign::Signed),
                    self.source_type(x).unwrap_or(ty),
                );
                let x = self.low_bits(x, narrower(exact, node.ty));
                let absolute = self.exprs.unary(Iabs, self.exprs[x].ty, x);
                self.exprs.resize(absolute, ty, Sign::Unsigned)
            }
            (Kind::Compare(cond), &[x, y]) => self.comparison(cond, x, y, ty),
            _ => self.narrow_operands_only(expr, ty),
        }
    }

    /// Narrows an operation whose low bits depend only on those of its operands. A shift to the
    /// left keeps its amount, and needs a type that is wider than that.
    fn modular(&mut self, expr: Expr, ty: Type, shift_amount: Option<u32>) -> Expr {
        let node = self.exprs[expr].clone();
        let (fit, sign) = self.narrowest_type(expr);
        let mut width = match self.source_type(expr) {
            Some(source) => wider(narrower(ty, fit), source),
            None => ty,
        };
        let is_product = node.kind == Kind::Op(Opcode::Imul);
        // x86-64 cannot multiply bytes.
        while width.bits() <= shift_amount.unwrap_or(0) || (is_product && width == I8) {
            width = width.double_width().expect("a word is wide enough");
        }

        let mut operands = node.operands.clone();
        let count = operands.len() - usize::from(shift_amount.is_some());
        for operand in &mut operands[..count] {
            *operand = self.converted(*operand, width, Sign::Unsigned);
        }
        let narrow = match (node.kind, &operands[..]) {
            (Kind::Op(opcode), &[x]) => self.exprs.unary(opcode, width, x),
            (Kind::Op(opcode), &[x, y]) => self.exprs.binary(opcode, x, y),
            (Kind::Select, &[mask, yes, no]) => self.exprs.select(mask, yes, no),
            (kind, _) => self.exprs.intern(kind, width, &operands),
        };
        if width.bits() <= node.ty.bits() {
            self.inherit_range(narrow, expr);
        }
        self.exprs.resize(narrow, ty, sign)
    }

    fn shift_right(&mut self, expr: Expr, opcode: Opcode, x: Expr, amount: u32, ty: Type) -> Expr {
        let own_type = self.exprs[expr].ty;
        let is_signed = opcode == Opcode::Sshr && !self.exprs.range(x).is_non_negative();
        let (opcode, sign) = if is_signed {
            (Opcode::Sshr, Sign::Signed)
        } else {
            (Opcode::Ushr, Sign::Unsigned)
        };
        let (fit, fit_sign) = self.narrowest_type(expr);
        let used = narrower(ty, fit);
        let holding = |bits: u32| WIDTHS.into_iter().find(|ty| ty.bits() >= bits);
        let for_used_bits = holding(used.bits() + amount).unwrap_or(I64);
        let for_amount = holding(amount + 1).unwrap_or(I64);
        let exact = self.narrowest_with_sign(x, sign);

        // Either all of `x` fits, or the bits that the shift brings into use do.
        let sufficient = narrower(exact, for_used_bits);
        // It stays as wide as its source, and wider than the amount.
        let least = wider(self.source_type(x).unwrap_or(ty), for_amount);
        let worthwhile = wider(sufficient, least);
        let width = narrower(worthwhile, own_type);
        let x = self.low_bits(x, width);
        if width.bits() >= exact.bits() {
            let shifted = self.exprs.with_number(opcode, x, amount.into());
            return self.exprs.resize(shifted, ty, sign);
        }
        // Only the bits that are used are right.
        let shifted = self.exprs.with_number(Opcode::Ushr, x, amount.into());
        let shifted = self.exprs.resize(shifted, used, sign);
        self.exprs.resize(shifted, ty, fit_sign)
    }

    fn comparison(&mut self, cond: IntCC, x: Expr, y: Expr, ty: Type) -> Expr {
        let order = (cond != IntCC::Equal).then(|| Sign::of(cond));
        let (x, y, sign) = self.narrow_losslessly(x, y, order);
        let cond = match (cond, sign) {
            (IntCC::Equal, _) => cond,
            (_, Sign::Signed) => IntCC::SignedLessThan,
            (_, Sign::Unsigned) => IntCC::UnsignedLessThan,
        };
        let mask = self.exprs.compare(cond, x, y);
        self.exprs.resize(mask, ty, Sign::Signed)
    }

    /// Narrows two operands without loss, and returns the sign with which they keep their `order`.
    pub(super) fn narrow_losslessly(
        &mut self,
        x: Expr,
        y: Expr,
        order: Option<Sign>,
    ) -> (Expr, Expr, Sign) {
        let (ty, sign) = self.exact_type(x, y, order);
        (self.low_bits(x, ty), self.low_bits(y, ty), sign)
    }

    pub(super) fn exact_type(&mut self, x: Expr, y: Expr, order: Option<Sign>) -> (Type, Sign) {
        let own_type = self.exprs[x].ty;
        let source = self.common_source_type(&[x, y]).unwrap_or(own_type);
        let ranges = self.exprs.range(x).union(self.exprs.range(y));
        // Values that are not negative have one order. x86-64 compares quicker with a sign.
        let keeps_order = |&sign: &Sign| order.is_none_or(|order| order == sign);
        let signs = [Sign::Signed, Sign::Unsigned].into_iter();
        let signs = signs.filter(|sign| keeps_order(sign) || ranges.is_non_negative());
        let types = WIDTHS.into_iter().filter(|ty| ty.bits() >= source.bits());
        types
            .flat_map(|ty| signs.clone().map(move |sign| (ty, sign)))
            .find(|&(ty, sign)| ranges.fits(ty, sign))
            .expect("a value fits its own type")
    }

    /// The narrowest type that holds `expr`, when it is read with `sign`.
    pub(super) fn narrowest_with_sign(&self, expr: Expr, sign: Sign) -> Type {
        let fits = |&ty: &Type| self.exprs.fits(expr, ty, sign);
        WIDTHS.into_iter().find(fits).unwrap_or(I64)
    }

    /// The narrowest type that holds `expr`, and the sign that extends it again.
    pub(super) fn narrowest_type(&self, expr: Expr) -> (Type, Sign) {
        let unsigned = self.narrowest_with_sign(expr, Sign::Unsigned);
        let signed = self.narrowest_with_sign(expr, Sign::Signed);
        if signed.bits() < unsigned.bits() {
            (signed, Sign::Signed)
        } else {
            (unsigned, Sign::Unsigned)
        }
    }

    /// The widest data that the integer `expr` is computed from, up to its own type. `None` if it
    /// comes only from invariants and counters, which are as cheap in any type.
    pub(super) fn source_type(&mut self, expr: Expr) -> Option<Type> {
        use Opcode::*;
        if let Some(&known) = self.source_types.get(&expr) {
            return known;
        }
        let node = self.exprs[expr].clone();
        let source = match (node.kind, &node.operands[..]) {
            _ if self.exprs.is_invariant(expr) => None,
            _ if self.exprs.is_serial(expr) => Some(node.ty),
            (Kind::Counter(_), _) => None,
            (Kind::Compare(cond), &[x, y]) => {
                let order = (cond != IntCC::Equal).then(|| Sign::of(cond));
                Some(self.exact_type(x, y, order).0)
            }
            (Kind::Op(Ishl | Ushr | Sshr), &[x, amount])
                if self.exprs.as_number(amount).is_some() =>
            {
                self.source_type(x)
            }
            (Kind::Op(Uextend | Sextend | Ireduce | Ineg | Bnot | Iabs), operands)
            | (Kind::Op(Iadd | Isub | Imul | Band | Bor | Bxor), operands)
            | (Kind::Op(Smin | Smax | Umin | Umax | Udiv | Urem | Sdiv | Srem), operands)
            | (Kind::Select | Kind::Previous, operands) => self.common_source_type(operands),
            _ => Some(node.ty),
        };
        let source = source.map(|source| narrower(source, node.ty));
        self.source_types.insert(expr, source);
        source
    }

    pub(super) fn common_source_type(&mut self, exprs: &[Expr]) -> Option<Type> {
        let types = exprs.iter().filter_map(|&expr| self.source_type(expr));
        types.reduce(wider)
    }
}
