//! Presburger arithmetic: sets of integer points, described by affine constraints.
//!
//! ```text
//! Affine        2i - j + 1
//! Constraint    2i - j + 1 ≥ 0
//! Conjunct      0 ≤ i ∧ i < n ∧ j = 2i
//! Set           a union of conjuncts
//!
//! with i projected away, that conjunct is    0 ≤ j ∧ j < 2n ∧ j ≡ 0 mod 2
//! ```
//!
//! A variable has no role of its own. A relation is a set over two groups of variables, a parameter
//! is one that is left free, and an existential is one that is projected away. Projection is exact,
//! by Pugh's Omega test, and leaves only divisibility behind. So every set is free of quantifiers,
//! and can be negated.
//!
//! Nothing overflows silently, and every search is paid for in steps. Either failure is `Unknown`.

mod affine;
mod conjunct;
mod omega;
mod set;
#[cfg(test)]
mod tests;

use rustc_hash::FxHashMap;

pub use self::affine::{Affine, Var, multiply};
pub use self::conjunct::{Conjunct, Constraint, Relation};
pub use self::set::Set;

/// A coefficient grew too large, or the budget is spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unknown;

pub type Result<T> = std::result::Result<T, Unknown>;

/// Carries out the operations that need a search, within a budget.
pub struct Solver {
    /// The steps that are left of the budget.
    pub steps: u32,
    /// The least and greatest values of some variables. Every test for a solution assumes them.
    pub bounds: FxHashMap<Var, (i128, i128)>,
}

impl Solver {
    pub fn new(steps: u32) -> Self {
        Self {
            steps,
            bounds: FxHashMap::default(),
        }
    }

    /// Takes `steps` from the budget. If it has too few, empties it and fails.
    pub fn spend(&mut self, steps: usize) -> Result<()> {
        let Some(left) = self.steps.checked_sub(steps as u32) else {
            self.steps = 0;
            return Err(Unknown);
        };
        self.steps = left;
        Ok(())
    }
}
