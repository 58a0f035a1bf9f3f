//! Builds comparisons and γs in normal form.
//!
//! ```text
//! a < b                        γ(a < b, 1, 0)
//! b <= a                       γ(a < b, 0, 1)
//! γ(t2, γ(t1, x, y), y)        γ(t1, γ(t2, x, y), y)        if t1 is the older test
//! ```
//!
//! A comparison is a γ of 1 and 0 on a test, so negated and commuted predicates share their test.
//! Nested γs are ordered by their tests, as in a binary decision diagram. That can multiply the
//! size of a term, so it stops at a few leaves.

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::types;

use super::graph::{Graph, Kind, Node, Operands};
use crate::clif::constant::Constant;
use crate::clif::fold;

/// γs with more leaves than this are not reordered.
pub const MAX_ORDERED_LEAVES: u32 = 16;

impl Graph {
    /// Builds the flag for `x cond y` on a test for `=` or `<`, with any constant on the right.
    pub(super) fn comparison_as_gamma(&mut self, cond: IntCC, x: Node, y: Node) -> Node {
        use IntCC::*;
        let needs_swap = match cond {
            Equal | NotEqual => self.sorts_before(y, x),
            SignedGreaterThan | UnsignedGreaterThan => true,
            SignedLessThanOrEqual | UnsignedLessThanOrEqual => true,
            SignedLessThan | UnsignedLessThan => false,
            SignedGreaterThanOrEqual | UnsignedGreaterThanOrEqual => false,
        };
        if needs_swap {
            return self.comparison_as_gamma(cond.swap_args(), y, x);
        }
        // What is left is `=` or `<`, or the negation of one.
        let is_negated = !matches!(cond, Equal | SignedLessThan | UnsignedLessThan);
        let tested = if is_negated { cond.complement() } else { cond };

        // `c < y` is `y >= c + 1`, or false if `c` is the greatest of its type.
        if let Some(bound) = self.as_constant(x) {
            let next = Constant::new(bound.ty(), bound.bits().wrapping_add(1));
            if !fold::compare(tested, bound, next) {
                return self.flag(is_negated);
            }
            let next = self.constant(next);
            return self.compare(cond.complement(), y, next);
        }
        // Without a sign, `x < 1` is `x = 0`.
        if tested == UnsignedLessThan && self.as_constant(y).is_some_and(|bound| bound.bits() == 1)
        {
            let zero = self.constant(Constant::new(self[y].ty, 0));
            return self.compare(if is_negated { NotEqual } else { Equal }, x, zero);
        }
        let test = self.intern(Kind::Test(tested), types::I8, &[x, y]);
        let yes = self.flag(!is_negated);
        let no = self.flag(is_negated);
        self.intern(Kind::Gamma, types::I8, &[test, yes, no])
    }

    /// Returns the oldest test that is at the top of any of `nodes`.
    pub(super) fn first_test(&self, nodes: &[Node]) -> Option<Node> {
        let gammas = nodes.iter().filter_map(|&node| self.as_gamma(node));
        gammas.map(|[test, ..]| test).min()
    }

    /// Returns what `node` is when `test` is `truth`. In an ordered γ the test can only be at the
    /// top.
    pub(super) fn cofactor(&self, node: Node, test: Node, truth: bool) -> Node {
        match self.as_gamma(node) {
            Some([top, yes, _]) if top == test && truth => yes,
            Some([top, _, no]) if top == test => no,
            _ => node,
        }
    }

    /// Returns the flag for `condition != 0`: a constant, or γs with constant leaves.
    pub fn truth(&mut self, condition: Node) -> Node {
        let flags = [self.flag(false), self.flag(true)];
        if let Some([_, yes, no]) = self.as_gamma(condition)
            && flags.contains(&yes)
            && flags.contains(&no)
        {
            return condition;
        }
        let zero = self.constant(Constant::new(self[condition].ty, 0));
        self.compare(IntCC::NotEqual, condition, zero)
    }

    /// Builds `yes` if `condition` is non-zero, and else `no`.
    pub fn select(&mut self, condition: Node, yes: Node, no: Node) -> Node {
        if matches!(self[yes].kind, Kind::Never) {
            return no;
        }
        if matches!(self[no].kind, Kind::Never) || yes == no {
            return yes;
        }
        let flag = self.truth(condition);
        self.replace_leaves(flag, yes, no)
    }

    /// Puts `yes` for each 1 among the leaves of `flag`, and `no` for each 0.
    fn replace_leaves(&mut self, flag: Node, yes: Node, no: Node) -> Node {
        let Some([test, if_true, if_false]) = self.as_gamma(flag) else {
            let is_set = self.as_constant(flag).is_some_and(|flag| flag.bits() != 0);
            return if is_set { yes } else { no };
        };
        let if_true = self.replace_leaves(if_true, yes, no);
        let if_false = self.replace_leaves(if_false, yes, no);
        self.gamma(test, if_true, if_false)
    }

    /// Builds `yes` if the `Test` holds, and else `no`.
    pub fn gamma(&mut self, test: Node, yes: Node, no: Node) -> Node {
        let yes = self.cofactor(yes, test, true);
        let no = self.cofactor(no, test, false);
        let leaves = self.leaves(yes).saturating_add(self.leaves(no));
        // An older test in the arms moves to the top, by Shannon expansion.
        if yes != no
            && leaves <= MAX_ORDERED_LEAVES
            && let Some(older) = self.first_test(&[yes, no])
            && older < test
        {
            let if_true = self.gamma_given([test, yes, no], older, true);
            let if_false = self.gamma_given([test, yes, no], older, false);
            return self.intern_gamma(older, if_true, if_false);
        }
        self.intern_gamma(test, yes, no)
    }

    /// Builds what a γ is when the test `other` is `truth`.
    fn gamma_given(&mut self, [test, yes, no]: [Node; 3], other: Node, truth: bool) -> Node {
        let yes = self.cofactor(yes, other, truth);
        let no = self.cofactor(no, other, truth);
        self.gamma(test, yes, no)
    }

    fn intern_gamma(&mut self, test: Node, yes: Node, no: Node) -> Node {
        if yes == no {
            return yes;
        }
        self.intern(Kind::Gamma, self[yes].ty, &[test, yes, no])
    }

    /// Builds what a `br_table` chooses. The first arm is its default.
    pub(super) fn switch(&mut self, selector: Node, arms: &[Node]) -> Node {
        let kind = Kind::Branch { is_table: true };
        let mut operands = Operands::new();
        operands.push(selector);
        for (index, &arm) in arms.iter().enumerate() {
            // An inner switch on the same selector takes the same arm.
            let inner = &self[arm];
            let is_same_switch = inner.kind == kind
                && inner.operands[0] == selector
                && inner.operands.len() == arms.len() + 1;
            operands.push(if is_same_switch {
                inner.operands[index + 1]
            } else {
                arm
            });
        }

        let is_possible = |&arm: &Node| self[arm].kind != Kind::Never;
        let mut possible = operands[1..].iter().copied().filter(is_possible);
        let Some(first) = possible.next() else {
            return arms[0];
        };
        if possible.all(|arm| arm == first) {
            return first;
        }
        self.intern(kind, self[first].ty, &operands)
    }
}
