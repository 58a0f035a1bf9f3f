//! Proofs about all the iterations of a loop: monotonicity, invariants and termination.
//!
//! ```text
//! i = μ(0, i + 1), with i < n on the back edge
//!
//! i never falls:      i <= i + 1 on the back edge, since i < n rules out wrapping
//! i <= n:             0 <= n on entry, and i + 1 <= n on the back edge
//! the loop ends:      i rises in every iteration, and its type is finite
//! ```

use cranelift_codegen::ir::Value;
use smallvec::SmallVec;

use super::paths::Assumption;
use super::polynomial::Polynomial;
use super::{Context, Effort, Point, Prover, Sign};
use crate::analysis::control::Loop;
use crate::analysis::gated::{EdgeKind, Kind, Node};
use crate::analysis::loops::counter;

/// How many entries, or back edges, a loop may have for a proof to look at each.
const MAX_EDGES: usize = 4;
/// How many inductions may be nested.
const MAX_HYPOTHESES: usize = 2;
/// How many proofs of monotonicity may be nested.
const MAX_NESTED_TRENDS: usize = 3;
/// The substitution steps for one proof of monotonicity.
const TREND_STEPS: u32 = Effort::Full as u32 / 2;
/// How many of a loop's μs are tried for a proof that it ends.
const MAX_RANKED: usize = 3;

/// The claim that a μ, read with a sign, is monotonic in a loop.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Trend {
    lp: Loop,
    mu: Node,
    sign: Sign,
    /// Whether it never falls. Otherwise it never rises.
    rises: bool,
}

/// Which assumptions still hold on an edge into a header, which belongs to another iteration.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Keep {
    Nothing,
    /// The assumptions that the loop cannot change.
    Invariants,
}

/// A candidate for a ranking function: `rising - falling`. A μ that is missing counts as zero.
#[derive(Clone, Copy)]
struct Ranking {
    rising: Option<Node>,
    falling: Option<Node>,
}

impl Prover<'_> {
    /// Whether `mu` never falls (if `rises`), or never rises, from one iteration of its loop to the
    /// next.
    pub fn is_monotonic(&mut self, mu: Node, sign: Sign, rises: bool) -> bool {
        let Some(lp) = self.loop_of(mu) else {
            return false;
        };
        if !self.is_integer(mu) {
            return false;
        }
        let trend = Trend {
            lp,
            mu,
            sign,
            rises,
        };
        if let Some(&is_proved) = self.memo.trends.get(&trend) {
            return is_proved;
        }
        if self.trends_in_progress >= MAX_NESTED_TRENDS || !self.afford(1) {
            return false;
        }
        // A proof that leads back to this question gets no help from it.
        self.memo.trends.insert(trend, false);
        let is_proved = self.prove_trend(trend);
        if is_proved {
            self.memo.trends.insert(trend, true);
        }
        is_proved
    }

    fn prove_trend(&mut self, trend: Trend) -> bool {
        let Some(next) = self.next(trend.mu) else {
            return false;
        };
        let (low, high) = if trend.rises {
            (trend.mu, next)
        } else {
            (next, trend.mu)
        };
        let outer_steps = std::mem::replace(&mut self.steps_left, TREND_STEPS);
        self.trends_in_progress += 1;
        // The answer is memoised, so it may not depend on anything that is assumed.
        let is_proved = self.prove_on_edges(trend.lp, EdgeKind::Back, Keep::Nothing, |prover| {
            prover.prove_ordered(low, high, trend.sign, 0)
        });
        self.trends_in_progress -= 1;
        self.steps_left = outer_steps;
        is_proved
    }

    /// Proves that `goal` is not negative in any iteration of the loop of `mu`, if nothing in it
    /// varies with that loop but its μs.
    pub(super) fn prove_by_induction(&mut self, goal: &Polynomial, mu: Node) -> bool {
        let Some(lp) = self.loop_of(mu) else {
            return false;
        };
        let hypotheses = &self.context.hypotheses;
        if hypotheses.len() >= MAX_HYPOTHESES
            || hypotheses.iter().any(|hypothesis| hypothesis.mentions(mu))
            || !self.is_inductive(goal, mu)
        {
            return false;
        }
        let depth = self.graph.level(mu);
        let base_case = |prover: &mut Self| prover.prove_after(EdgeKind::Forward, goal, depth);
        if !self.prove_on_edges(lp, EdgeKind::Forward, Keep::Invariants, base_case) {
            return false;
        }

        let outer_hypotheses = self.invariant_hypotheses(depth);
        self.prove_on_edges(lp, EdgeKind::Back, Keep::Invariants, |prover| {
            // The atoms are read again, since their ranges on this edge may give them other signs.
            let hypothesis =
                goal.substitute(|atom| Some(prover.as_polynomial(atom.node, atom.sign)));
            prover.context.hypotheses = outer_hypotheses.clone();
            if let Some(hypothesis) = hypothesis {
                prover.context.hypotheses.push(hypothesis);
            }
            prover.prove_after(EdgeKind::Back, goal, depth)
        })
    }

    /// The current hypotheses that do not vary with the loop at `depth`.
    fn invariant_hypotheses(&self, depth: u32) -> Vec<Polynomial> {
        let is_invariant = |hypothesis: &&Polynomial| {
            let mut atoms = hypothesis.atoms();
            atoms.all(|atom| self.graph.level(atom.node) < depth)
        };
        let hypotheses = self.context.hypotheses.iter();
        hypotheses.filter(is_invariant).cloned().collect()
    }

    /// Proves `goal` for what the edges of this kind pass to the μs of the loop at `depth`.
    fn prove_after(&mut self, kind: EdgeKind, goal: &Polynomial, depth: u32) -> bool {
        let passed = goal.substitute(|atom| {
            let node = self.value_after(kind, atom.node, depth)?;
            Some(self.as_polynomial(node, atom.sign))
        });
        passed.is_some_and(|goal| self.prove_non_negative(&goal))
    }

    /// Whether `lp` ends, because it is counted, or because a μ or the distance between two moves
    /// one way in every iteration.
    pub fn ends(&mut self, lp: Loop) -> bool {
        let params = self.func.dfg.block_params(self.cfg.loops().header(lp));
        counter::ends_loop(self.analyses, lp) || self.terminates_by(lp, params)
    }

    /// Like `ends`, but looks for progress only in `params`, and leaves out the cheap method.
    pub fn terminates_by(&mut self, lp: Loop, params: &[Value]) -> bool {
        let header = self.cfg.loops().header(lp);
        for exit in self.counted_exits(lp) {
            let Some(proviso) = exit.count.proviso else {
                return true;
            };
            self.at(Point::start_of(header));
            if self.proves(proviso, true, Effort::Moderate) {
                return true;
            }
        }

        self.at(Point::start_of(header));
        let depth = self.cfg.loops().depth(header);
        let mut candidates: SmallVec<[Option<Node>; MAX_RANKED + 1]> = params
            .iter()
            .map(|&param| self.node(param))
            .filter(|&node| self.is_integer(node) && self.is_mu_at(node, depth))
            .take(MAX_RANKED)
            .map(Some)
            .collect();
        candidates.push(None);
        for &rising in &candidates {
            for &falling in &candidates {
                if rising != falling && self.always_rises(lp, Ranking { rising, falling }) {
                    return true;
                }
            }
        }
        false
    }

    /// Whether every iteration of `lp` raises `ranking`, which it cannot do for ever.
    fn always_rises(&mut self, lp: Loop, ranking: Ranking) -> bool {
        [Sign::Unsigned, Sign::Signed].into_iter().any(|sign| {
            self.steps_left = Effort::Full as u32;
            self.prove_on_edges(lp, EdgeKind::Back, Keep::Nothing, |prover| {
                let progress = prover.progress(ranking, sign);
                progress.is_some_and(|progress| prover.prove_non_negative(&progress))
            })
        })
    }

    /// Returns one less than what an iteration adds to `ranking`.
    fn progress(&mut self, ranking: Ranking, sign: Sign) -> Option<Polynomial> {
        let mut sum = Polynomial::from(-1);
        for (mu, direction) in [(ranking.rising, 1), (ranking.falling, -1)] {
            let Some(mu) = mu else { continue };
            let next = self.next(mu)?;
            let change = self.slack(mu, next, sign, 0)?;
            sum = sum.plus(direction, &change)?;
        }
        Some(sum)
    }

    /// Returns the loop around the point that `node` belongs to, if it is a μ.
    pub(super) fn loop_of(&self, node: Node) -> Option<Loop> {
        let Kind::Mu(depth, _) = self.graph[node].kind else {
            return None;
        };
        self.cfg.loops().at_depth(self.context.point.block, depth)
    }

    /// Whether nothing in `goal` varies with the loop of `mu` but its μs.
    pub(super) fn is_inductive(&self, goal: &Polynomial, mu: Node) -> bool {
        let depth = self.graph.level(mu);
        goal.atoms()
            .all(|atom| self.graph.level(atom.node) < depth || self.is_mu_at(atom.node, depth))
    }

    /// Returns what `node` becomes along the edges of this kind into the loop at `depth`. It must
    /// be invariant, or one of that loop's μs.
    pub(super) fn value_after(&mut self, kind: EdgeKind, node: Node, depth: u32) -> Option<Node> {
        if self.graph.level(node) < depth {
            return Some(node);
        }
        match kind {
            EdgeKind::Forward => Some(self.graph[node].operands[0]),
            EdgeKind::Back => self.next(node),
        }
    }

    /// Whether `proof` succeeds on each edge of this kind into the header of `lp`.
    pub(super) fn prove_on_edges(
        &mut self,
        lp: Loop,
        kind: EdgeKind,
        keep: Keep,
        proof: impl Fn(&mut Self) -> bool,
    ) -> bool {
        let cfg = self.cfg;
        let header = cfg.loops().header(lp);
        let edges = match kind {
            EdgeKind::Forward => cfg.forward_edges(header),
            EdgeKind::Back => cfg.latches(lp),
        };
        if edges.len() > MAX_EDGES {
            return false;
        }
        let mut kept = SmallVec::<[Assumption; 4]>::new();
        let mut case_depth = 0;
        if keep == Keep::Invariants {
            let depth = cfg.loops().depth(header);
            let is_invariant = |it: &Assumption| self.graph.level(it.fact.condition) < depth;
            kept.extend(self.context.assumed.iter().copied().filter(is_invariant));
            case_depth = self.context.case_depth;
        }

        for &edge in edges {
            let mut context = Context::at(Point::start_of(header));
            context.case_depth = case_depth;
            let outer_context = std::mem::replace(&mut self.context, context);
            let outer_ranges = self.context_ranges.enter_scope();
            self.along(edge);
            self.context.assumed.extend_from_slice(&kept);

            let is_proved = proof(self);

            self.context_ranges.exit_scope(outer_ranges);
            self.context = outer_context;
            if !is_proved {
                return false;
            }
        }
        true
    }
}
