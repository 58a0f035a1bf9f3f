//! The iteration variables, which name the instances of an instruction.
//!
//! Up to three instances are compared at once, so there are three variables for each loop depth.
//! Loops side by side share them. All the solver's variables are numbered like this:
//!
//! ```text
//! 0..8      i, j, …       the current instance, from the outermost loop
//! 8..16     i′, j′, …     the primed instance
//! 16..24    i″, j″, …     an intervening instance
//! 24        UNKNOWN_VALUE
//! 25..      s, s′, …      each symbol, and then its primed twin
//! ```

use crate::presburger::{Affine, Result, Var};

/// Bounds the depth of the loops in a function that can be modelled.
pub(super) const MAX_LOOP_DEPTH: u32 = 8;

/// A temporary variable, for a value that a set is to be solved for.
pub(super) const UNKNOWN_VALUE: Var = Var(3 * MAX_LOOP_DEPTH);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Instance {
    /// The instance that a question is about, such as that of a load.
    Current,
    /// An earlier instance, such as that of a store. It has primed symbols of its own.
    Primed,
    /// An instance that may come between the other two, such as that of a second store.
    Intervening,
}

impl Instance {
    /// Returns the iteration variable of the loop at `depth`, which is 1 for an outermost loop.
    pub fn var(self, depth: u32) -> Var {
        Var(self as u32 * MAX_LOOP_DEPTH + depth - 1)
    }

    /// Returns the iteration variables of the loops inside the first `shared`, down to `depth`.
    pub fn vars(self, shared: u32, depth: u32) -> Vec<Var> {
        (shared + 1..=depth).map(|depth| self.var(depth)).collect()
    }

    /// Whether `var` is an iteration variable of this instance.
    pub fn owns(self, var: Var) -> bool {
        var.0 / MAX_LOOP_DEPTH == self as u32
    }

    /// Whether `var` is this instance's variable for a loop inside the first `depth`.
    pub fn owns_below(self, var: Var, depth: u32) -> bool {
        self.owns(var) && depth_of(var) > depth
    }

    /// Returns a substitution that turns this instance's iteration variables into those of `other`.
    pub fn renamed(self, other: Self) -> impl Fn(Var) -> Option<Affine> {
        move |var| self.owns(var).then(|| other.var(depth_of(var)).into())
    }
}

/// Returns the depth of the loop that an iteration variable belongs to.
pub(super) fn depth_of(var: Var) -> u32 {
    var.0 % MAX_LOOP_DEPTH + 1
}

/// Returns the substitution of `i - 1` for `i`, the variable of the loop at `depth`.
pub(super) fn previous_iteration(depth: u32) -> Result<impl Fn(Var) -> Option<Affine>> {
    let var = Instance::Current.var(depth);
    let previous = Affine::from(var).offset(-1)?;
    Ok(move |other| (other == var).then(|| previous.clone()))
}
