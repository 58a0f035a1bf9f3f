//! Scalars as piecewise affine functions.
//!
//! A value is only congruent to its expression, modulo its width, which sums and products keep.

use cranelift_codegen::ir::{Block, Opcode};

use super::counters::LONGEST_PERIOD;
use super::{Cases, Goal, Meaning, Model, Pieces};
use crate::analysis::gated::{Kind, Node};
use crate::analysis::symbolic::Sign;
use crate::clif::constant::Constant;
use crate::presburger::{Affine, Conjunct, Constraint, Relation, Result, Set, Unknown};

const MAX_PIECES: usize = 16;

pub(super) fn everywhere(value: Affine) -> Cases {
    vec![(Conjunct::default(), value)]
}

impl Model<'_> {
    /// `node` is as seen from `block`. It never fails, since a symbol will do for anything.
    pub(super) fn value(&mut self, node: Node, block: Block) -> Pieces {
        if let Some(known) = self.values.get(&(node, block)) {
            return known.clone();
        }
        let is_waiting = self.in_progress.contains(&Goal::Value(node, block));
        let cases = self
            .pursue(Goal::Value(node, block), |this| this.evaluate(node, block))
            .ok()
            .filter(|cases| cases.len() <= MAX_PIECES);
        let pieces: Pieces = cases
            .unwrap_or_else(|| everywhere(self.opaque(node, block)))
            .into();
        if !is_waiting {
            self.values.insert((node, block), pieces.clone());
        }
        pieces
    }

    fn evaluate(&mut self, node: Node, block: Block) -> Result<Cases> {
        use Opcode::*;
        let term = self.prover.graph[node].clone();
        let is_integer = term.ty.is_int() && term.ty.bits() <= 64;
        let (opcode, x, y) = match (term.kind, &term.operands[..]) {
            _ if self.is_array(node) => return Err(Unknown),
            (Kind::Opaque(value), _) => return self.loaded(value, block),
            (Kind::Gamma, &[test, yes, no]) => {
                let mut cases = Vec::new();
                for (truth, arm) in [(true, yes), (false, no)] {
                    let (set, arm) = (self.test(test, truth, block)?, self.value(arm, block));
                    cases.extend(self.restricted(&arm, &set, block)?);
                }
                return Ok(cases);
            }
            (Kind::Mu(depth, _), _) => {
                return self.recurring(node, self.lp(block, depth).ok_or(Unknown)?, block);
            }
            _ if !is_integer => return Err(Unknown),
            (Kind::Constant(constant), _) => {
                return Ok(everywhere(Affine::number(constant.signed())?));
            }
            (Kind::Eta(_), _) => {
                let closed = self.prover.exit_value(node).ok_or(Unknown)?;
                return Ok(self.value(closed, block).to_vec());
            }
            (Kind::Operation(data, 0), &([x @ y] | [x, y])) if self.prover.is_integer(x) => {
                (data.opcode(), x, y)
            }
            _ => return Err(Unknown),
        };
        let constant = self.prover.graph.as_constant(y).map(Constant::signed);
        let scaled = |this: &mut Self, factor| {
            this.value(x, block)
                .iter()
                .map(|(when, value)| Ok((when.clone(), value.scaled(factor)?)))
                .collect()
        };
        match (opcode, constant) {
            (Uextend, _) => self.reading(x, Sign::Unsigned, block),
            (Sextend, _) => self.reading(x, Sign::Signed, block),
            (Ireduce, _) => scaled(self, 1),
            (Ineg, _) => scaled(self, -1),
            (Imul, Some(factor)) => scaled(self, factor),
            (Ishl, Some(amount)) => scaled(self, 1 << (amount as u32 % term.ty.bits())),
            (Iadd | Isub | Imul, _) if opcode != Imul || self.level_of(node) != 0 => {
                let (x, y) = (self.value(x, block), self.value(y, block));
                let combine = |this: &mut Self, x: &Affine, y: &Affine| match opcode {
                    Imul => this.product(x, y, block),
                    _ => x.clone().plus(if opcode == Iadd { 1 } else { -1 }, y),
                };
                self.pairs(&x, &y, block)?
                    .into_iter()
                    .map(|(when, x, y)| Ok((when, combine(self, &x, &y)?)))
                    .collect()
            }
            (Band | Urem, _) if self.level_of(node) == 0 => Err(Unknown),
            (Band, Some(mask @ (1 | 3))) => remainders(&self.value(x, block), mask + 1),
            (Urem, Some(modulus @ 2..=LONGEST_PERIOD)) => {
                remainders(&self.reading(x, Sign::Unsigned, block)?, modulus)
            }
            (Smin | Smax | Umin | Umax, _) => self.extremum(opcode, x, y, block),
            _ => Err(Unknown),
        }
    }

    /// A minimum or a maximum, with a case for each order of its operands.
    fn extremum(&mut self, opcode: Opcode, x: Node, y: Node, block: Block) -> Result<Cases> {
        let sign = if matches!(opcode, Opcode::Smin | Opcode::Smax) {
            Sign::Signed
        } else {
            Sign::Unsigned
        };
        let (x, y) = (self.reading(x, sign, block)?, self.reading(y, sign, block)?);
        let mut cases = Vec::new();
        for (when, x, y) in self.pairs(&x, &y, block)? {
            for (low, gap, high) in [(&x, 0, &y), (&y, 1, &x)] {
                let chosen = if matches!(opcode, Opcode::Smin | Opcode::Umin) {
                    low
                } else {
                    high
                };
                let when = when.clone().and([Constraint::below(low, gap, high)?]);
                cases.extend(when.map(|when| (when, chosen.clone())));
            }
        }
        Ok(cases)
    }

    /// One of the two must be a constant, or affine in one invariant symbol.
    pub(super) fn product(&mut self, x: &Affine, y: &Affine, block: Block) -> Result<Affine> {
        for (stride, count) in [(x, y), (y, x)] {
            match (stride.terms(), stride.constant()) {
                ([], factor) => return count.scaled(factor),
                (&[(var, factor)], constant)
                    if self.symbol_of(var).is_some_and(|symbol| symbol.level == 0) =>
                {
                    let levels = count
                        .vars()
                        .map(|var| self.symbol_of(var).map_or(var.0 + 1, |symbol| symbol.level));
                    let (level, rest) = (levels.max().unwrap_or(0), count.scaled(constant)?);
                    let product =
                        self.symbol(Meaning::Product(var, count.clone()), block, level, None);
                    return rest.plus(factor, &product.into());
                }
                _ => {}
            }
        }
        Err(Unknown)
    }

    /// Whether `when` holds in some instance of `block` that runs.
    pub(super) fn is_possible(&mut self, when: &Conjunct, block: Block) -> Result<bool> {
        let domain = self.domain(block)?;
        domain
            .0
            .iter()
            .filter_map(|known| known.meet(when))
            .try_fold(false, |found, both| {
                Ok(found || self.solver.is_feasible(&both)?)
            })
    }

    /// The parts of `cases` that lie in `set`.
    pub(super) fn restricted(
        &mut self,
        cases: &[(Conjunct, Affine)],
        set: &Set,
        block: Block,
    ) -> Result<Cases> {
        let set: Cases = set
            .0
            .iter()
            .map(|when| (when.clone(), Affine::default()))
            .collect();
        Ok(self
            .pairs(cases, &set, block)?
            .into_iter()
            .map(|(when, value, _)| (when, value))
            .collect())
    }

    /// The ways in which a case of each can hold at once.
    pub(super) fn pairs(
        &mut self,
        these: &[(Conjunct, Affine)],
        those: &[(Conjunct, Affine)],
        block: Block,
    ) -> Result<Vec<(Conjunct, Affine, Affine)>> {
        let mut pairs = Vec::new();
        for ((this, x), (that, y)) in these
            .iter()
            .flat_map(|this| those.iter().map(move |that| (this, that)))
        {
            if let Some(both) = this.meet(that)
                && (both == *this || self.is_possible(&both, block)?)
            {
                pairs.push((both, x.clone(), y.clone()));
            }
        }
        Ok(pairs)
    }
}

fn remainders(cases: &[(Conjunct, Affine)], modulus: i128) -> Result<Cases> {
    let mut remainders = Vec::new();
    for (when, value) in cases {
        for remainder in 0..modulus {
            let divides = Constraint::new(
                value.clone().offset(-remainder)?,
                Relation::MultipleOf(modulus),
            );
            remainders.extend(
                when.clone()
                    .and([divides])
                    .zip(Some(Affine::number(remainder)?)),
            );
        }
    }
    Ok(remainders)
}
