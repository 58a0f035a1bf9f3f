//! From a value that is only congruent to its expression, to an integer.
//!
//! A comparison, an extension or a subscript needs that. It is the expression where that is in
//! range, and a symbol elsewhere.

use cranelift_codegen::ir::Block;

use super::{Cases, Meaning, Model};
use crate::analysis::gated::Node;
use crate::analysis::symbolic::{Sign, limits};
use crate::presburger::{Affine, Conjunct, Constraint, Result, Var};

/// The largest factors that are known to make a product of this many bits.
pub(super) fn largest_factor(bits: u32) -> i128 {
    1 << (bits / 2 - 1).min(28)
}

/// Whether the interval has just one integer for each pattern of this many bits.
fn spans_type((least, most): (i128, i128), bits: u32) -> bool {
    most - least == (1 << bits) - 1
}

impl Model<'_> {
    /// The integer that `node` is when it is read with `sign`.
    pub(super) fn reading(&mut self, node: Node, sign: Sign, block: Block) -> Result<Cases> {
        let (bits, pieces) = (self.type_of(node).bits(), self.value(node, block));
        self.confined(&pieces, bits, limits(bits, sign), block, |this| {
            this.value_symbol(node, sign, block)
        })
    }

    /// The cases, where they are within `limits`, and `symbol` elsewhere.
    pub(super) fn confined(
        &mut self,
        cases: &[(Conjunct, Affine)],
        bits: u32,
        limits: (i128, i128),
        block: Block,
        symbol: impl Fn(&mut Self) -> Var,
    ) -> Result<Cases> {
        let mut confined = Vec::new();
        for (when, value) in cases {
            if let Some(constant) = value.as_constant()
                && spans_type(limits, bits)
            {
                let wrapped = (constant - limits.0).rem_euclid(1 << bits) + limits.0;
                confined.push((when.clone(), Affine::number(wrapped)?));
                continue;
            }
            let mut inside = Some(when.clone());
            for constraint in self.room(value, bits, limits)? {
                let Some(so_far) = inside else { break };
                let outside = so_far.clone().and(constraint.negations()?);
                inside = match outside {
                    Some(outside) if self.is_possible(&outside, block)? => {
                        self.wraps.push((block, outside.clone().into()));
                        let wrapped = self.wrapped_once(value, &outside, bits, limits)?;
                        confined.push((outside, wrapped.unwrap_or_else(|| symbol(self).into())));
                        so_far.and([constraint])
                    }
                    _ => Some(so_far),
                };
            }
            confined.extend(inside.map(|inside| (inside, value.clone())));
        }
        Ok(confined)
    }

    /// What `value` wraps to, if it is sure to lie just one lap outside all of a type's `limits`.
    fn wrapped_once(
        &mut self,
        value: &Affine,
        when: &Conjunct,
        bits: u32,
        limits: (i128, i128),
    ) -> Result<Option<Affine>> {
        let is_plain = |&(var, factor): &(Var, i128)| {
            factor.abs() == 1 && self.solver.bounds.contains_key(&var)
        };
        if !spans_type(limits, bits) || !value.terms().iter().all(is_plain) {
            return Ok(None);
        }
        for lap in [1, -1] {
            let wrapped = value.clone().offset(lap << bits)?;
            let [above, below] = Constraint::within(&wrapped, limits)?;
            if self.solver.implies(when, &above)? && self.solver.implies(when, &below)? {
                return Ok(Some(wrapped));
            }
        }
        Ok(None)
    }

    /// Constraints that keep `value` within `limits`.
    fn room(
        &mut self,
        value: &Affine,
        bits: u32,
        (mut least, mut most): (i128, i128),
    ) -> Result<Vec<Constraint>> {
        let (mut constraints, mut rest, largest) =
            (Vec::new(), value.clone(), largest_factor(bits));
        for &(var, coefficient) in value.terms() {
            self.rely_on_bounds(var);
            // A product is kept small through its factors, and the other terms have the room that
            // is left.
            if let Some(Meaning::Product(stride, count)) =
                self.symbol_of(var).map(|symbol| symbol.meaning.clone())
            {
                self.rely_on_bounds(stride);
                constraints.extend(Constraint::within(&stride.into(), (0, largest))?);
                constraints.extend(Constraint::within(&count, (0, largest))?);
                let extreme = <Affine>::number(largest * largest)?
                    .scaled(coefficient)?
                    .constant();
                (rest, least, most) = (
                    rest.without(var),
                    least - extreme.min(0),
                    most - extreme.max(0),
                );
            }
        }
        let known = rest.interval(|var| self.solver.bounds.get(&var).copied());
        let [above, below] = Constraint::within(&rest, (least, most))?;
        if known.is_none_or(|known| known.0 < least) {
            constraints.push(above);
        }
        if known.is_none_or(|known| known.1 > most) {
            constraints.push(below);
        }
        Ok(constraints)
    }
}
