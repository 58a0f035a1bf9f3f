//! Splits what an iteration adds to a total into terms, each as narrow as it can be.
//!
//! ```text
//! sum += i64(a[2i]) + i64(a[2i + 1])        two terms, as wide as the elements of a
//! count += a[i] == k                        the mask of the comparison, subtracted
//! sum += i32(a[i]) × i32(b[i])              a product of two i16s
//! ```

use cranelift_codegen::ir::types::{I16, I32};
use cranelift_codegen::ir::{Opcode, Type};

use super::build::{narrower, wider};
use super::choice::as_extremum;
use super::expr::Expr;
use super::narrow::Narrower;
use super::{Term, Total};
use crate::analysis::symbolic::Sign;

/// The most terms that one value is split into.
const MAX_TERMS: usize = 16;

impl Narrower<'_> {
    /// `may_be_empty` says whether the total may be asked for before any round has run.
    pub fn split_total(&mut self, total: &mut Total, may_be_empty: bool) {
        let mut terms = Vec::new();
        for term in &total.terms {
            for (value, is_subtracted) in self.operands_of_chain(total.opcode, term.value) {
                let term = match total.opcode {
                    Opcode::Iadd => self.summand(value),
                    opcode => self.other_term(opcode, value, may_be_empty),
                };
                terms.push(Term {
                    is_subtracted,
                    ..term
                });
            }
        }
        total.terms = terms;
    }

    /// Returns masks of which one is set just when one of `masks` is, each at its cheapest width.
    pub fn split_masks(&mut self, masks: &[Expr]) -> Vec<Expr> {
        let mut narrowed = Vec::new();
        for &mask in masks {
            for (part, _) in self.operands_of_chain(Opcode::Bor, self.exprs.unresized(mask)) {
                let part = self.narrow(part);
                narrowed.push(self.exprs.unresized(part));
            }
        }
        narrowed
    }

    /// Returns the operands of a tree of `opcode`s, each with whether it is subtracted.
    fn operands_of_chain(&self, opcode: Opcode, root: Expr) -> Vec<(Expr, bool)> {
        let exprs = &*self.exprs;
        let is_sum = opcode == Opcode::Iadd;
        let mut pending = vec![(root, false)];
        let mut operands = Vec::new();
        while let Some((expr, is_subtracted)) = pending.pop() {
            let has_room = operands.len() + pending.len() + 2 <= MAX_TERMS;
            // An invariant is cheaper to add to another term than to keep a total of.
            let splits = |x, y| has_room && !exprs.is_invariant(x) && !exprs.is_invariant(y);
            match (exprs.as_binary(expr), exprs.as_unary(expr)) {
                (Some((own, x, y)), _) if own == opcode && splits(x, y) => {
                    pending.extend([(y, is_subtracted), (x, is_subtracted)]);
                }
                (Some((Opcode::Isub, x, y)), _) if is_sum && splits(x, y) => {
                    pending.extend([(y, !is_subtracted), (x, is_subtracted)]);
                }
                (_, Some((Opcode::Ineg, x))) if is_sum => pending.push((x, !is_subtracted)),
                _ => operands.push((expr, is_subtracted)),
            }
        }
        operands
    }

    fn summand(&mut self, value: Expr) -> Term {
        if let Some(product) = self.product_of_halves(value) {
            return product;
        }
        let (fit, sign) = self.narrowest_type(value);
        self.term(value, fit, sign)
    }

    /// Recognises a product whose neighbouring lanes one instruction can compute and add.
    fn product_of_halves(&mut self, value: Expr) -> Option<Term> {
        let ty = self.exprs[value].ty;
        let product = self.exprs.as_extension(value).map_or(value, |(x, _)| x);
        let (Opcode::Imul, x, y) = self.exprs.as_binary(product)? else {
            return None;
        };
        let exprs = &*self.exprs;
        let are_halves = exprs.fits(x, I16, Sign::Signed) && exprs.fits(y, I16, Sign::Signed);
        // In a wider total the sum of two products must not wrap, and nor may either.
        let (min, max) = exprs.range(value).get(Sign::Signed);
        let is_exact = ty == I32 || (-(1 << 30) <= min && max < 1 << 30);
        if !are_halves || !is_exact || exprs[product].ty.bits() < 32 || exprs.is_serial(value) {
            return None;
        }
        if self.common_source_type(&[x, y])?.bits() > 16 {
            return None;
        }
        Some(Term {
            factor: Some(self.low_bits(y, I16)),
            ..Term::of(self.low_bits(x, I16), Sign::Signed)
        })
    }

    fn other_term(&mut self, opcode: Opcode, value: Expr, may_be_empty: bool) -> Term {
        // The identity of a narrow type may not extend to that of the total.
        let keeps_identity = matches!(opcode, Opcode::Bor | Opcode::Bxor | Opcode::Umax);
        if opcode == Opcode::Imul || (may_be_empty && !keeps_identity) {
            let sign = as_extremum(opcode).map_or(Sign::Unsigned, |(sign, _)| sign);
            return Term::of(self.narrow(value), sign);
        }
        let (fit, sign) = match as_extremum(opcode) {
            Some((Sign::Unsigned, _)) => (
                self.narrowest_with_sign(value, Sign::Unsigned),
                Sign::Unsigned,
            ),
            Some(_) if !self.exprs.range(value).is_non_negative() => {
                (self.narrowest_with_sign(value, Sign::Signed), Sign::Signed)
            }
            _ => self.narrowest_type(value),
        };
        self.term(value, fit, sign)
    }

    fn term(&mut self, value: Expr, fit: Type, sign: Sign) -> Term {
        let own_type = self.exprs[value].ty;
        let source = self.source_type(value).unwrap_or(own_type);
        let ty = narrower(wider(fit, source), own_type);
        Term::of(self.low_bits(value, ty), sign)
    }
}
