//! Splits a proof by the test of a γ, with all that each case adds to the path condition.

use cranelift_codegen::ir::Block;

use super::paths::{self, Fact, Facts};
use super::{DEEPEST_CASE, Prover};
use crate::analysis::gated::Node;

/// How many dominators are searched for joins whose conditions a case may decide.
const MAX_DOMINATORS: usize = 8;

impl Prover<'_> {
    pub(super) fn suppose(&mut self, flag: Node, truth: bool) {
        let facts = paths::consequences(&self.gated.graph, flag, truth, |test| self.known(test));
        self.context.supposed.extend(facts);
        self.context.ranges.clear();
    }

    /// Runs `work` supposing that `test` is `truth`, with all that this adds to the path condition.
    pub(super) fn in_case<T>(
        &mut self,
        test: Node,
        truth: bool,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let (supposed, ranges) = (
            self.context.supposed.len(),
            std::mem::take(&mut self.context.ranges),
        );
        self.context.supposed.push(Fact {
            condition: test,
            truth,
        });
        self.context.cases += 1;
        if self.steps != 0 {
            let is_compound = |fact: &Fact| self.gated.graph.as_gamma(fact.condition).is_some();
            let compound: Facts = self
                .facts_about(test)
                .into_iter()
                .filter(is_compound)
                .collect();
            for fact in compound.into_iter().chain(self.arrivals()) {
                self.suppose(fact.condition, fact.truth);
            }
        }
        let result = work(self);
        self.context.cases -= 1;
        self.context.supposed.truncate(supposed);
        self.context.ranges = ranges;
        result
    }

    /// The conditions for reaching the nearest joins above the point. No one edge implies these.
    fn arrivals(&mut self) -> Facts {
        let (cfg, here) = (self.gated.cfg, self.context.point.block);
        let dominators = std::iter::successors(Some(here), |&block| cfg.dominators().parent(block))
            .take(MAX_DOMINATORS);
        let is_current = |&block: &Block| {
            cfg.loops()
                .innermost(block)
                .is_none_or(|lp| cfg.loops().contains(lp, here))
        };
        let arrival = |join| {
            *self
                .memo
                .arrivals
                .entry(join)
                .or_insert_with(|| self.gated.arrival_condition(join))
        };
        dominators
            .filter(|&block| cfg.incoming(block).len() > 1)
            .filter(is_current)
            .filter_map(arrival)
            .map(|condition| Fact {
                condition,
                truth: true,
            })
            .collect()
    }

    /// Whether `proof` succeeds for each arm of a γ that can be chosen: the paper's rules 9 and 11.
    pub(super) fn for_each_arm(
        &mut self,
        [test, yes, no]: [Node; 3],
        proof: impl Fn(&mut Self, Node) -> bool,
    ) -> bool {
        match self.glance(test) {
            Some(truth) => proof(self, if truth { yes } else { no }),
            None if self.context.cases >= DEEPEST_CASE => proof(self, yes) && proof(self, no),
            None => [(true, yes), (false, no)]
                .into_iter()
                .all(|(truth, arm)| self.in_case(test, truth, |this| proof(this, arm))),
        }
    }
}
