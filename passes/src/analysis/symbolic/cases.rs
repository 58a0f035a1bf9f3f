//! What is known at the point, and case splits, which add to that for a part of a proof.
//!
//! ```text
//! goal:              γ(a < b, a, b) <= b
//! assume a < b:      a <= b
//! assume a >= b:     b <= b
//! ```
//!
//! An assumption can decide more than its own test. After `if p || q`, the case that `p` is false
//! also knows `q`.

use super::Prover;
use super::paths::{self, Assumption, Fact, Facts, Paths};
use crate::analysis::gated::Node;

/// Past this many nested cases, a γ is bounded by its arms without regard to its test.
pub const MAX_CASE_DEPTH: usize = 3;
/// How many dominators are searched for joins whose conditions a case may decide.
const MAX_DOMINATORS: usize = 8;

impl Prover<'_> {
    /// The parts of the path condition that are about `node`, nearest first.
    fn facts_on_path(&self, node: Node) -> impl Iterator<Item = Fact> {
        // Until `at` has been called the point is the function's entry, where nothing is known.
        let paths = self.memo.paths.as_ref().unwrap_or(Paths::none());
        paths.about(&self.gated, node, self.context.point)
    }

    /// The assumptions about `node`, and then the parts of the path condition that are about it.
    pub(super) fn facts_about(&self, node: Node) -> Facts {
        let mut facts = Facts::new();
        for assumption in &self.context.assumed {
            if assumption.is_about(node) {
                facts.push(assumption.fact);
            }
        }
        for fact in self.facts_on_path(node) {
            facts.push(fact);
        }
        facts
    }

    /// Returns the truth of `test`, if it is assumed or is part of the path condition.
    pub(super) fn known(&self, test: Node) -> Option<bool> {
        let is_test = |fact: &Fact| fact.condition == test;
        for assumption in &self.context.assumed {
            if is_test(&assumption.fact) {
                return Some(assumption.fact.truth);
            }
        }
        // A test is filed under its left operand, which is never a constant.
        let lhs = self.graph[test].operands[0];
        Some(self.facts_on_path(lhs).find(is_test)?.truth)
    }

    /// Assumes that `flag` is `truth`, and all that follows from that.
    pub(super) fn assume(&mut self, flag: Node, truth: bool) {
        let facts = paths::consequences(&self.graph, flag, truth, |test| self.known(test));
        for &fact in &facts {
            self.push_assumption(fact);
        }
        self.context_ranges.clear();
    }

    fn push_assumption(&mut self, fact: Fact) {
        let assumption = Assumption::new(&self.graph, fact);
        self.context.assumed.push(assumption);
    }

    /// Runs `proof` on the assumption that `test` is `truth`.
    pub(super) fn in_case<T>(
        &mut self,
        test: Node,
        truth: bool,
        proof: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let assumed_before = self.context.assumed.len();
        let outer_ranges = self.context_ranges.enter_scope();
        self.push_assumption(Fact::new(test, truth));
        self.context.case_depth += 1;
        if self.steps_left != 0 {
            self.revisit_compound_facts(test);
        }

        let result = proof(self);

        self.context.case_depth -= 1;
        self.context.assumed.truncate(assumed_before);
        self.context_ranges.exit_scope(outer_ranges);
        result
    }

    /// Draws new conclusions from facts such as `p || q`, given that `test` has just been assumed.
    fn revisit_compound_facts(&mut self, test: Node) {
        for fact in self.facts_about(test) {
            if self.graph.as_gamma(fact.condition).is_some() {
                self.assume(fact.condition, fact.truth);
            }
        }

        // Reaching a join is such a fact too, though no one edge implies it.
        let cfg = self.cfg;
        let here = self.context.point.block;
        let dominators = std::iter::successors(Some(here), |&block| cfg.dominators().parent(block));
        for join in dominators.take(MAX_DOMINATORS) {
            let has_left_loop = |lp| !cfg.loops().contains(lp, here);
            if cfg.incoming(join).len() <= 1
                || cfg.loops().innermost(join).is_some_and(has_left_loop)
            {
                continue;
            }
            let cached = self.memo.arrivals.entry(join);
            let arrival = *cached.or_insert_with(|| self.gated.arrival_condition(join));
            if let Some(condition) = arrival {
                self.assume(condition, true);
            }
        }
    }

    /// Whether `proof` succeeds for each arm of a γ that can be chosen. What holds of each such arm
    /// holds of the γ: Tu and Padua's rules 9 and 11.
    pub(super) fn prove_for_each_arm(
        &mut self,
        [test, yes, no]: [Node; 3],
        proof: impl Fn(&mut Self, Node) -> bool,
    ) -> bool {
        if let Some(truth) = self.decide_cheaply(test) {
            return proof(self, if truth { yes } else { no });
        }
        if self.context.case_depth >= MAX_CASE_DEPTH {
            return proof(self, yes) && proof(self, no);
        }
        self.in_case(test, true, |prover| proof(prover, yes))
            && self.in_case(test, false, |prover| proof(prover, no))
    }
}
