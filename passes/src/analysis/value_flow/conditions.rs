//! Conditions as the sets of instances in which they hold.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, Opcode};

use super::scalars::everywhere;
use super::{Cases, Model};
use crate::analysis::gated::Node;
use crate::analysis::symbolic::{Sign, limits};
use crate::presburger::{Affine, Constraint, Relation, Result, Set, Unknown};

impl Model<'_> {
    /// Whether `condition` is non-zero whenever `block` runs, or zero.
    pub fn decide(&mut self, condition: Node, block: Block) -> Option<bool> {
        let domain = self
            .domain(block)
            .ok()
            .filter(|_| !self.is_failure(block))?;
        [true, false].into_iter().find(|&truth| {
            self.truth(condition, !truth, block)
                .and_then(|fails| self.solver.intersection(&fails, &domain))
                .is_ok_and(|fails| fails.is_empty())
        })
    }

    /// Where `condition`, as seen from `block`, is non-zero, or with `false`, where it is zero.
    pub(super) fn truth(&mut self, condition: Node, truth: bool, block: Block) -> Result<Set> {
        self.solver.spend(1)?;
        let flag = self.prover.graph.truth(condition);
        let Some([test, yes, no]) = self.prover.graph.as_gamma(flag) else {
            let constant = self.prover.graph.as_constant(flag).ok_or(Unknown)?;
            return Ok(if (constant.bits() != 0) == truth {
                Set::everything()
            } else {
                Set::default()
            });
        };
        [(true, yes), (false, no)]
            .into_iter()
            .try_fold(Set::default(), |so_far, (holds, arm)| {
                let arm = self.truth(arm, truth, block)?;
                let test = if arm.is_empty() {
                    Set::default()
                } else {
                    self.test(test, holds, block)?
                };
                Ok(so_far.union(self.solver.intersection(&test, &arm)?))
            })
    }

    /// Where the `Test` node `test` is `truth`.
    pub(super) fn test(&mut self, test: Node, truth: bool, block: Block) -> Result<Set> {
        // The test holds where the value of a case has this relation.
        let (relation, cases) = match self.prover.parts(test) {
            None => {
                let flag = Affine::from(self.value_symbol(test, Sign::Unsigned, block));
                (Relation::NotNegative, everywhere(flag.offset(-1)?))
            }
            Some((IntCC::Equal, x, y)) => (Relation::Zero, self.difference(x, y, block)?),
            Some((cond, x, y)) => (
                Relation::NotNegative,
                self.slack(x, y, Sign::of(cond), block)?,
            ),
        };
        let mut set = Set::default();
        for (when, value) in cases {
            let holds = Constraint::new(value, relation);
            let ways = if truth {
                vec![holds]
            } else {
                holds.negations()?
            };
            set.0
                .extend(ways.into_iter().filter_map(|way| when.clone().and([way])));
        }
        Ok(set)
    }

    /// `x - y`, so near to zero that it is congruent to that only if it is equal.
    fn difference(&mut self, x: Node, y: Node, block: Block) -> Result<Cases> {
        let (bits, difference) = (
            self.type_of(x).bits(),
            self.prover.graph.binary(Opcode::Isub, x, y),
        );
        let (pieces, most) = (
            self.value(difference, block),
            limits(bits, Sign::Unsigned).1,
        );
        self.confined(&pieces, bits, (-most, most), block, |this| {
            this.value_symbol(difference, Sign::Signed, block)
        })
    }

    /// `y - x - 1`, which is negative unless `x < y`.
    fn slack(&mut self, x: Node, y: Node, sign: Sign, block: Block) -> Result<Cases> {
        let (x, y) = (self.reading(x, sign, block)?, self.reading(y, sign, block)?);
        let pairs = self.pairs(&x, &y, block)?;
        pairs
            .into_iter()
            .map(|(when, x, y)| Ok((when, y.minus(&x)?.offset(-1)?)))
            .collect()
    }
}
