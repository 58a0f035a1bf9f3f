//! Presburger arithmetic: sets of integer points, described by affine constraints.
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

pub use self::affine::{Affine, Var};
pub use self::conjunct::{Conjunct, Constraint, Relation};
pub use self::set::Set;

/// A coefficient grew too large, or the budget is spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unknown;

pub type Result<T> = std::result::Result<T, Unknown>;

pub struct Solver {
    /// What is left of the budget.
    pub steps: u32,
    /// Taken for granted of these variables, wherever it is asked whether there is a solution.
    pub bounds: FxHashMap<Var, (i128, i128)>,
}

impl Solver {
    pub fn new(steps: u32) -> Self {
        Self {
            steps,
            bounds: FxHashMap::default(),
        }
    }

    pub fn spend(&mut self, steps: usize) -> Result<()> {
        let left = self.steps.checked_sub(steps as u32);
        self.steps = left.unwrap_or(0);
        left.map(drop).ok_or(Unknown)
    }
}
