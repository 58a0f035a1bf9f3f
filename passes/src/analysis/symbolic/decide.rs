//! Decides conditions, by Tu and Padua's path projection: a γ whose test is decided is one of its
//! arms.
//!
//! ```text
//! question:          i < n && i < 100        γ(i < n, γ(i < 100, 1, 0), 0)
//! on the path:       i < n                   γ(i < 100, 1, 0)
//! range of n:        0 to 64                 1
//! ```

use cranelift_codegen::ir::condcodes::IntCC;

use super::cases::MAX_CASE_DEPTH;
use super::{Prover, Range, Sign};
use crate::analysis::gated::Node;

/// How many case splits may be open when one more test of a condition is split.
const MAX_CONDITION_DEPTH: usize = 2 * MAX_CASE_DEPTH;

impl Prover<'_> {
    /// Decides a γ of flags by the paper's rule 4: where its test is known to hold or to fail, a γ
    /// is the arm that the test chooses.
    pub(super) fn project(&mut self, flag: Node) -> Option<bool> {
        let Some([test, yes, no]) = self.graph.as_gamma(flag) else {
            return Some(self.graph.as_constant(flag)?.bits() != 0);
        };
        if let Some(truth) = self.decide_cheaply(test) {
            return self.project(if truth { yes } else { no });
        }
        let is_last_test =
            self.graph.as_constant(yes).is_some() && self.graph.as_constant(no).is_some();
        if is_last_test {
            let truth = self.decide_by_substitution(test)?;
            return self.project(if truth { yes } else { no });
        }
        if self.context.case_depth >= MAX_CONDITION_DEPTH {
            return None;
        }

        // The test is worth a search only if its arms differ, and one of them is decided.
        let if_true = self.in_case(test, true, |prover| prover.project(yes));
        let if_false = self.in_case(test, false, |prover| prover.project(no));
        if if_true == if_false {
            return if_true;
        }
        let truth = self.decide_by_substitution(test)?;
        if truth { if_true } else { if_false }
    }

    /// Decides a test that is known at the point, or that ranges settle.
    pub(super) fn decide_cheaply(&mut self, test: Node) -> Option<bool> {
        if let Some(truth) = self.known(test) {
            return Some(truth);
        }
        let (cond, x, y) = self.as_comparison(test)?;
        let x = self.range_here(x);
        let y = self.range_here(y);
        match cond {
            IntCC::Equal => are_ranges_equal(x, y),
            _ => is_range_less(x, y, Sign::of(cond)),
        }
    }

    /// Decides a test by trying to prove it, and then its opposite.
    fn decide_by_substitution(&mut self, test: Node) -> Option<bool> {
        if self.steps_left == 0 || self.as_comparison(test).is_none() {
            return None;
        }
        // Each attempt has steps of its own, so that a failure does not starve the next.
        let steps = self.steps_left;
        for truth in [true, false] {
            if self.with_steps(steps).prove_by_substitution(test, truth) {
                // An answer costs the rest of the query one step.
                self.steps_left = steps - 1;
                return Some(truth);
            }
        }
        // A failure costs it half its steps.
        self.steps_left = steps / 2;
        None
    }

    /// Proves that `test` has this truth.
    pub(super) fn prove_by_substitution(&mut self, test: Node, truth: bool) -> bool {
        let Some((cond, x, y)) = self.as_comparison(test) else {
            return false;
        };
        if self.steps_left == 0 || !self.afford(1) {
            return false;
        }
        match (cond, truth) {
            (IntCC::Equal, true) => self.prove_equal(x, y),
            (IntCC::Equal, false) => self.prove_unequal(x, y),
            (_, true) => self.prove_ordered(x, y, Sign::of(cond), 1),
            (_, false) => self.prove_ordered(y, x, Sign::of(cond), 0),
        }
    }

    /// Two values differ if either is less, with either sign. The attempts share the steps.
    fn prove_unequal(&mut self, x: Node, y: Node) -> bool {
        let steps = self.steps_left / 4;
        // Two that cannot be negative are in the same order with either sign.
        let signs_agree =
            self.range_here(x).is_non_negative() && self.range_here(y).is_non_negative();
        let signs: &[Sign] = if signs_agree {
            &[Sign::Unsigned]
        } else {
            &[Sign::Unsigned, Sign::Signed]
        };
        signs.iter().any(|&sign| {
            self.with_steps(steps).prove_ordered(x, y, sign, 1)
                || self.with_steps(steps).prove_ordered(y, x, sign, 1)
        })
    }

    /// Gives the next proof this many substitution steps.
    pub(super) fn with_steps(&mut self, steps: u32) -> &mut Self {
        self.steps_left = steps;
        self
    }
}

/// Decides `x == y` for all values in the two ranges.
fn are_ranges_equal(x: Range, y: Range) -> Option<bool> {
    if let Some(constant) = y.as_constant() {
        if x.as_constant() == Some(constant) {
            return Some(true);
        }
        // The constant has a bit that `x` cannot have.
        if constant & !x.bits != 0 {
            return Some(false);
        }
    }
    let are_disjoint = |sign| {
        let (x_min, x_max) = x.get(sign);
        let (y_min, y_max) = y.get(sign);
        x_max < y_min || y_max < x_min
    };
    (are_disjoint(Sign::Unsigned) || are_disjoint(Sign::Signed)).then_some(false)
}

/// Decides `x < y` for all values in the two ranges.
fn is_range_less(x: Range, y: Range, sign: Sign) -> Option<bool> {
    let (x_min, x_max) = x.get(sign);
    let (y_min, y_max) = y.get(sign);
    if x_max < y_min {
        Some(true)
    } else if x_min >= y_max {
        Some(false)
    } else {
        None
    }
}
