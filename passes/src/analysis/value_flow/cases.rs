//! Piecewise values, and how two of them combine.
//!
//! ```text
//! x        0 where i = 0;    i - 1 where i ≥ 1
//! y        i where i < 5;    5 where i ≥ 5
//!
//! x + y    i where i = 0;    2i - 1 where 1 ≤ i < 5;    i + 4 where i ≥ 5
//! ```
//!
//! The fourth combination, `i = 0 ∧ i ≥ 5`, is dropped. So is any that holds in no instance that
//! runs.

use std::rc::Rc;

use cranelift_codegen::ir::Block;

use super::Model;
use crate::presburger::{Affine, Conjunct, Result, Set, Var};

/// A condition, and the value in the instances where that holds.
pub(super) type Case<T = Affine> = (Conjunct, T);
/// A piecewise value. The conditions are disjoint, and cover the instances that run.
pub(super) type Cases<T = Affine> = Vec<Case<T>>;
/// Cases that are kept in a cache.
pub(super) type SharedCases = Rc<[Case]>;

/// A case of each of two values.
pub(super) struct JointCase {
    pub when: Conjunct,
    pub lhs: Affine,
    pub rhs: Affine,
}

/// Returns the single case of a value that has no condition.
pub(super) fn everywhere<T>(value: T) -> Cases<T> {
    vec![(Conjunct::default(), value)]
}

/// Applies `change` to the value of each case.
pub(super) fn map_cases(
    cases: &[Case],
    change: impl Fn(&Affine) -> Result<Affine>,
) -> Result<Cases> {
    cases
        .iter()
        .map(|(when, value)| Ok((when.clone(), change(value)?)))
        .collect()
}

/// Replaces variables in both the conditions and the values.
pub(super) fn substitute_cases(
    cases: &[Case],
    replacement: &impl Fn(Var) -> Option<Affine>,
) -> Result<Cases> {
    let mut result = Vec::new();
    for (when, value) in cases {
        let when = when.substitute(replacement)?;
        let value = value.substitute(replacement)?;
        if let Some(when) = when {
            result.push((when, value));
        }
    }
    Ok(result)
}

/// Returns the variables of both the conditions and the values.
pub(super) fn vars_of_cases(cases: &[Case]) -> impl Iterator<Item = Var> {
    cases
        .iter()
        .flat_map(|(when, value)| when.vars().chain(value.vars()))
}

impl Model<'_> {
    /// Whether `when` holds in some instance of `block` that runs.
    pub(super) fn is_possible(&mut self, when: &Conjunct, block: Block) -> Result<bool> {
        for runs in &self.domain(block)?.conjuncts {
            if self.solver.can_both_hold(runs, when)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns the ways in which a case of each value can hold at once, in `block`.
    pub(super) fn joint_cases(
        &mut self,
        lhs: &[Case],
        rhs: &[Case],
        block: Block,
    ) -> Result<Vec<JointCase>> {
        let mut joint = Vec::new();
        for (lhs_when, lhs) in lhs {
            for (rhs_when, rhs) in rhs {
                if let Some(when) = self.narrow(lhs_when, rhs_when, block)? {
                    joint.push(JointCase {
                        when,
                        lhs: lhs.clone(),
                        rhs: rhs.clone(),
                    });
                }
            }
        }
        Ok(joint)
    }

    /// Returns the cases of `lhs + factor × rhs`.
    pub(super) fn add_cases(
        &mut self,
        lhs: &[Case],
        factor: i128,
        rhs: &[Case],
        block: Block,
    ) -> Result<Cases> {
        let mut sums = Vec::new();
        for JointCase { when, lhs, rhs } in self.joint_cases(lhs, rhs, block)? {
            sums.push((when, lhs.plus(factor, &rhs)?));
        }
        Ok(sums)
    }

    /// Returns the parts of `cases` that lie in `set`.
    pub(super) fn restrict(&mut self, cases: &[Case], set: &Set, block: Block) -> Result<Cases> {
        let mut restricted = Vec::new();
        for (when, value) in cases {
            for conjunct in &set.conjuncts {
                if let Some(when) = self.narrow(when, conjunct, block)? {
                    restricted.push((when, value.clone()));
                }
            }
        }
        Ok(restricted)
    }

    /// Returns `when ∧ extra`, unless `extra` rules out every instance of `block` that runs.
    fn narrow(
        &mut self,
        when: &Conjunct,
        extra: &Conjunct,
        block: Block,
    ) -> Result<Option<Conjunct>> {
        let Some(both) = when.meet(extra) else {
            return Ok(None);
        };
        // If `extra` adds nothing, the solver need not be asked.
        if both == *when || self.is_possible(&both, block)? {
            Ok(Some(both))
        } else {
            Ok(None)
        }
    }
}
