//! Conditions, as the sets of instances in which they hold.
//!
//! ```text
//! v1 = icmp slt i, n      non-zero in { i < n }, and zero in { n ≤ i }
//! v2 = icmp eq i, 4       non-zero in { i = 4 }, and zero in { i < 4  ∨  4 < i }
//! v3 = band v1, v2        non-zero in { i < n ∧ i = 4 }
//! ```
//!
//! The gated form gives a condition as a tree of γs with a constant at each leaf. Its set is the
//! union of the paths to the wanted leaves.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, Opcode};

use super::cases::{JointCase, everywhere};
use super::{Cases, Model};
use crate::analysis::gated::Node;
use crate::analysis::symbolic::{Sign, limits};
use crate::presburger::{Affine, Constraint, Relation, Result, Set, Unknown};

impl Model<'_> {
    /// Returns true if `condition` is non-zero whenever `block` runs, and false if it is always
    /// zero.
    pub fn decide(&mut self, condition: Node, block: Block) -> Option<bool> {
        let domain = self.domain(block).ok()?;
        // The model describes only executions that pass their checks.
        if self.is_trap_block(block) {
            return None;
        }
        for outcome in [true, false] {
            if let Ok(opposite) = self.where_condition_is(condition, !outcome, block)
                && self.solver.intersects(&opposite, &domain) == Ok(false)
            {
                return Some(outcome);
            }
        }
        None
    }

    /// Returns the instances in which `condition`, as seen from `block`, has this outcome. Any
    /// non-zero value is true.
    pub(super) fn where_condition_is(
        &mut self,
        condition: Node,
        outcome: bool,
        block: Block,
    ) -> Result<Set> {
        self.solver.spend(1)?;
        let flag = self.prover.graph.truth(condition);
        let Some([test, if_true, if_false]) = self.prover.graph.as_gamma(flag) else {
            let leaf = self.prover.graph.as_constant(flag).ok_or(Unknown)?;
            let is_true = leaf.bits() != 0;
            return Ok(if is_true == outcome {
                Set::everything()
            } else {
                Set::empty()
            });
        };

        let mut result = Set::empty();
        for (test_outcome, arm) in [(true, if_true), (false, if_false)] {
            let arm_agrees = self.where_condition_is(arm, outcome, block)?;
            if arm_agrees.is_empty() {
                continue;
            }
            let arm_is_chosen = self.where_test_is(test, test_outcome, block)?;
            result = result.union(self.solver.intersection(&arm_is_chosen, &arm_agrees)?);
        }
        Ok(result)
    }

    /// Returns the instances in which `test`, the first operand of a γ, has this outcome.
    pub(super) fn where_test_is(&mut self, test: Node, outcome: bool, block: Block) -> Result<Set> {
        // The test is true where the value of a case has this relation.
        let (relation, cases) = match self.prover.as_comparison(test) {
            Some((IntCC::Equal, x, y)) => (Relation::Zero, self.difference(x, y, block)?),
            Some((less_than, x, y)) => {
                let slack = self.slack(x, y, Sign::of(less_than), block)?;
                (Relation::NotNegative, slack)
            }
            None => {
                // It is no comparison of integers, so a symbol stands for its outcome.
                let flag = Affine::from(self.value_symbol(test, Sign::Unsigned, block));
                (Relation::NotNegative, everywhere(flag.offset(-1)?))
            }
        };

        let mut result = Set::empty();
        for (when, value) in cases {
            let is_true = Constraint::new(value, relation);
            let alternatives = if outcome {
                vec![is_true]
            } else {
                is_true.negations()?
            };
            for alternative in alternatives {
                result.add_where(&when, [alternative]);
            }
        }
        Ok(result)
    }

    /// Returns `x - y`, kept so near to zero that it is congruent to zero only if it is zero.
    fn difference(&mut self, x: Node, y: Node, block: Block) -> Result<Cases> {
        let bits = self.type_of(x).bits();
        let difference = self.prover.graph.binary(Opcode::Isub, x, y);
        let cases = self.value(difference, block);
        let (_, most) = limits(bits, Sign::Unsigned);
        self.confine(&cases, bits, (-most, most), block, |model| {
            model.value_symbol(difference, Sign::Signed, block)
        })
    }

    /// Returns `y - x - 1`, which is negative unless `x < y`.
    fn slack(&mut self, x: Node, y: Node, sign: Sign, block: Block) -> Result<Cases> {
        let x = self.integer_value(x, sign, block)?;
        let y = self.integer_value(y, sign, block)?;
        let mut cases = Vec::new();
        for JointCase { when, lhs, rhs } in self.joint_cases(&x, &y, block)? {
            cases.push((when, rhs.minus(&lhs)?.offset(-1)?));
        }
        Ok(cases)
    }
}
