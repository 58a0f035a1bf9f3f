//! Turns a value that is only congruent to its expression into an exact integer.
//!
//! A comparison, an extension and a subscript all need that. The integer is the expression where
//! that is in range. Elsewhere it is the wrapped expression, if the number of wraps is certain, or
//! else a symbol. For a signed byte `x`:
//!
//! ```text
//! x + 1      x + 1 where x ≤ 126;          x - 255 where x = 127
//! 4x         4x where -32 ≤ x ≤ 31;        a symbol elsewhere
//! ```

use cranelift_codegen::ir::Block;

use super::cases::Case;
use super::{Cases, Model, SymbolKind};
use crate::analysis::gated::Node;
use crate::analysis::symbolic::{Sign, limits};
use crate::presburger::{Affine, Conjunct, Constraint, Result, Var, multiply};

/// Returns the bound on two factors that keeps their product within this many bits.
pub(super) fn max_factor(bits: u32) -> i128 {
    1 << (bits / 2 - 1).min(28)
}

/// Whether the interval has just one integer for each pattern of this many bits.
fn spans_type((least, most): (i128, i128), bits: u32) -> bool {
    most - least == (1 << bits) - 1
}

impl Model<'_> {
    /// Returns the integer that `node` is when it is read with `sign`.
    pub(super) fn integer_value(&mut self, node: Node, sign: Sign, block: Block) -> Result<Cases> {
        let bits = self.type_of(node).bits();
        let cases = self.value(node, block);
        self.confine(&cases, bits, limits(bits, sign), block, |model| {
            model.value_symbol(node, sign, block)
        })
    }

    /// Splits `cases` where they leave `range`. The parts outside are wrapped to this many bits, or
    /// get the symbol that `make_symbol` returns.
    pub(super) fn confine(
        &mut self,
        cases: &[Case],
        bits: u32,
        range: (i128, i128),
        block: Block,
        make_symbol: impl Fn(&mut Self) -> Var,
    ) -> Result<Cases> {
        let mut confined = Vec::new();
        'cases: for (when, value) in cases {
            if let Some(constant) = value.as_constant()
                && spans_type(range, bits)
            {
                let (least, _) = range;
                let wrapped = (constant - least).rem_euclid(1 << bits) + least;
                confined.push((when.clone(), Affine::number(wrapped)?));
                continue;
            }

            // Split off the instances that break each constraint in turn, so the cases stay
            // disjoint.
            let mut inside = when.clone();
            for constraint in self.no_wrap_constraints(value, bits, range)? {
                let Some(outside) = inside.clone().and(constraint.negations()?) else {
                    continue;
                };
                if !self.is_possible(&outside, block)? {
                    continue;
                }
                self.wraps.push((block, outside.clone().into()));
                let wrapped = match self.wrapped_once(value, &outside, bits, range)? {
                    Some(wrapped) => wrapped,
                    None => make_symbol(self).into(),
                };
                confined.push((outside, wrapped));
                match inside.and([constraint]) {
                    Some(rest) => inside = rest,
                    None => continue 'cases,
                }
            }
            confined.push((inside, value.clone()));
        }
        Ok(confined)
    }

    /// Returns `value ± 2^bits`, if that is sure to lie in `range` wherever `when` holds.
    fn wrapped_once(
        &mut self,
        value: &Affine,
        when: &Conjunct,
        bits: u32,
        range: (i128, i128),
    ) -> Result<Option<Affine>> {
        let is_bounded_unit_term = |&(var, factor): &(Var, i128)| {
            factor.abs() == 1 && self.solver.bounds.contains_key(&var)
        };
        if !spans_type(range, bits) || !value.terms().iter().all(is_bounded_unit_term) {
            return Ok(None);
        }
        let modulus = 1 << bits;
        for correction in [modulus, -modulus] {
            let wrapped = value.clone().offset(correction)?;
            let [lower, upper] = Constraint::within(&wrapped, range)?;
            if self.solver.implies(when, &lower)? && self.solver.implies(when, &upper)? {
                return Ok(Some(wrapped));
            }
        }
        Ok(None)
    }

    /// Returns inequalities that together keep `value` between `least` and `most`.
    fn no_wrap_constraints(
        &mut self,
        value: &Affine,
        bits: u32,
        (mut least, mut most): (i128, i128),
    ) -> Result<Vec<Constraint>> {
        let max_factor = max_factor(bits);
        let mut constraints = Vec::new();
        let mut linear_part = value.clone();
        for &(var, coefficient) in value.terms() {
            self.rely_on_bounds(var);
            let Some(SymbolKind::Product(stride, count)) = self.symbol_kind(var).cloned() else {
                continue;
            };
            // The solver cannot bound a product, so bound its factors instead.
            for factor in count.vars().chain([stride]) {
                self.rely_on_bounds(factor);
            }
            constraints.extend(Constraint::within(&stride.into(), (0, max_factor))?);
            constraints.extend(Constraint::within(&count, (0, max_factor))?);

            // The other terms have the room that is left.
            let extreme = multiply(max_factor * max_factor, coefficient)?;
            linear_part = linear_part.without(var);
            least -= extreme.min(0);
            most -= extreme.max(0);
        }

        // Leave out an end that the bounds of the symbols already guarantee.
        let known = linear_part.interval(|var| self.solver.bounds.get(&var).copied());
        let [lower, upper] = Constraint::within(&linear_part, (least, most))?;
        if known.is_none_or(|(low, _)| low < least) {
            constraints.push(lower);
        }
        if known.is_none_or(|(_, high)| high > most) {
            constraints.push(upper);
        }
        Ok(constraints)
    }
}
