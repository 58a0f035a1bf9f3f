//! Proofs about all the iterations of a loop: trends, invariants, and that it ends.

use cranelift_codegen::ir::Value;

use super::paths::Fact;
use super::polynomial::{Atom, Polynomial};
use super::{Context, DEEPEST_CASE, Effort, Point, Prover, Sign};
use crate::analysis::control::Loop;
use crate::analysis::gated::{Kind, Node};
use crate::analysis::loops::counter;
use crate::clif::edges::Edge;

const MAX_EDGES: usize = 4;
/// How many inductions may be nested.
const MAX_HYPOTHESES: usize = 2;
/// How many of a loop's μs are tried for a proof that it ends.
const MAX_RANKED: usize = 3;

/// Which of the edges into a loop's header.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Edges {
    Entering,
    Back,
}

/// What is still supposed on such an edge, which belongs to another iteration.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Keep {
    Nothing,
    /// What the loop cannot change.
    Invariants,
}

impl Prover<'_> {
    /// Whether the μ `node` never falls, or never rises, from one iteration of its loop to the
    /// next. The answer is kept, so it may not depend on anything that is supposed.
    pub fn has_trend(&mut self, node: Node, sign: Sign, rises: bool) -> bool {
        let Some(lp) = self.loop_of(node).filter(|_| self.is_integer(node)) else {
            return false;
        };
        let key = (lp, node, sign, rises);
        if let Some(&known) = self.memo.trends.get(&key) {
            return known;
        }
        if self.trends_in_progress >= DEEPEST_CASE || !self.draw(1) {
            return false;
        }
        // A proof that leads back to this question gets no help from it.
        self.memo.trends.insert(key, false);
        let Some(next) = self.gated.next(node) else {
            return false;
        };
        let (low, high) = if rises { (node, next) } else { (next, node) };
        let steps = std::mem::replace(&mut self.steps, Effort::Full as u32 / 2);
        self.trends_in_progress += 1;
        let holds = self.on_edges(lp, Edges::Back, Keep::Nothing, |this| {
            this.is_below(low, high, sign, 0)
        });
        self.trends_in_progress -= 1;
        self.steps = steps;
        self.memo.trends.insert(key, holds);
        holds
    }

    /// Proves `goal` for every iteration of the loop of the μ `atom`, if nothing else in it varies
    /// but that loop's μs.
    pub(super) fn by_induction(&mut self, goal: &Polynomial, atom: Atom) -> bool {
        let Some(lp) = self.loop_of(atom.node) else {
            return false;
        };
        let mentions_atom =
            |hypothesis: &Polynomial| hypothesis.atoms().any(|other| other.node == atom.node);
        if !self.is_inductive(goal, atom.node)
            || self.context.hypotheses.len() >= MAX_HYPOTHESES
            || self.context.hypotheses.iter().any(mentions_atom)
        {
            return false;
        }
        let depth = self.gated.graph.level(atom.node);
        let holds_after = |this: &mut Self, edges| {
            let replace = |other: Atom| {
                this.passed_by(edges, other.node, depth)
                    .map(|node| this.read(node, other.sign))
            };
            goal.substitute(replace)
                .is_some_and(|goal| this.holds(&goal))
        };
        let mut outer = self.context.hypotheses.clone();
        outer.retain(|hypothesis| {
            hypothesis
                .atoms()
                .all(|atom| self.gated.graph.level(atom.node) < depth)
        });
        self.on_edges(lp, Edges::Entering, Keep::Invariants, |this| {
            holds_after(this, Edges::Entering)
        }) && self.on_edges(lp, Edges::Back, Keep::Invariants, |this| {
            let hypothesis = goal.substitute(|atom| Some(this.read(atom.node, atom.sign)));
            this.context.hypotheses = outer.iter().cloned().chain(hypothesis).collect();
            holds_after(this, Edges::Back)
        })
    }

    /// Whether `lp` ends, because it is counted, or because a μ or the distance between two moves
    /// one way in every iteration.
    pub fn ends(&mut self, lp: Loop) -> bool {
        let params = self.func.dfg.block_params(self.cfg.loops().header(lp));
        counter::ends_loop(self.func, self.cfg, lp) || self.ends_by(lp, params)
    }

    /// Like `ends`, but looks for progress only in `params`, and leaves out the cheap method.
    pub fn ends_by(&mut self, lp: Loop, params: &[Value]) -> bool {
        let nest = self.cfg.loops();
        let header = nest.header(lp);
        for exit in self.gated.counted_exits(lp) {
            let is_set =
                |flag| self.at(Point::start_of(header)).truth(flag, Effort::Some) == Some(true);
            if exit.count.proviso.is_none_or(is_set) {
                return true;
            }
        }
        self.at(Point::start_of(header));
        let depth = nest.depth(header);
        let is_mu = |&node: &Node| {
            self.is_integer(node)
                && matches!(self.gated.graph[node].kind, Kind::Mu(level, _) if level == depth)
        };
        let nodes = params.iter().map(|&param| self.gated.node(param));
        let mus: Vec<_> = nodes
            .filter(is_mu)
            .take(MAX_RANKED)
            .map(Some)
            .chain([None])
            .collect();
        let pairs = mus
            .iter()
            .flat_map(|&rising| mus.iter().map(move |&falling| (rising, falling)));
        pairs
            .filter(|(rising, falling)| rising != falling)
            .any(|(rising, falling)| {
                [Sign::Unsigned, Sign::Signed].into_iter().any(|sign| {
                    self.steps = Effort::Full as u32;
                    self.on_edges(lp, Edges::Back, Keep::Nothing, |this| {
                        this.progress(rising, falling, sign)
                            .is_some_and(|progress| this.holds(&progress))
                    })
                })
            })
    }

    /// One less than what an iteration adds to `rising - falling`. A μ that is missing counts as
    /// zero.
    fn progress(
        &mut self,
        rising: Option<Node>,
        falling: Option<Node>,
        sign: Sign,
    ) -> Option<Polynomial> {
        let mut sum = Polynomial::from(-1);
        for (mu, direction) in [(rising, 1), (falling, -1)] {
            let Some(mu) = mu else { continue };
            let next = self.gated.next(mu)?;
            sum = sum.plus(direction, &self.difference(mu, next, sign, 0)?)?;
        }
        Some(sum)
    }

    /// The loop around the point that the μ `node` belongs to.
    pub(super) fn loop_of(&self, node: Node) -> Option<Loop> {
        let Kind::Mu(depth, _) = self.gated.graph[node].kind else {
            return None;
        };
        self.gated
            .cfg
            .loops()
            .at_depth(self.context.point.block, depth)
    }

    /// Whether nothing in `goal` varies with the loop of `mu` but its μs.
    pub(super) fn is_inductive(&self, goal: &Polynomial, mu: Node) -> bool {
        let graph = &self.gated.graph;
        goal.atoms().all(|atom| {
            graph.level(atom.node) < graph.level(mu)
                || matches!(graph[atom.node].kind, Kind::Mu(depth, _) if depth == graph.level(mu))
        })
    }

    /// What `node` becomes along those `edges` of the loop at `depth`. It is invariant, or one of
    /// that loop's μs.
    pub(super) fn passed_by(&mut self, edges: Edges, node: Node, depth: u32) -> Option<Node> {
        match edges {
            _ if self.gated.graph.level(node) < depth => Some(node),
            Edges::Entering => Some(self.gated.graph[node].operands[0]),
            Edges::Back => self.gated.next(node),
        }
    }

    /// Whether `proof` succeeds on each of those `edges` of `lp`.
    pub(super) fn on_edges(
        &mut self,
        lp: Loop,
        edges: Edges,
        keep: Keep,
        proof: impl Fn(&mut Self) -> bool,
    ) -> bool {
        let (cfg, header) = (self.gated.cfg, self.gated.cfg.loops().header(lp));
        let (is_back, keeps) = (edges == Edges::Back, keep == Keep::Invariants);
        let edges = if is_back {
            cfg.latches(lp)
        } else {
            cfg.forward_edges(header)
        };
        let is_kept = |fact: &Fact| {
            keeps && self.gated.graph.level(fact.condition) < cfg.loops().depth(header)
        };
        let kept: Vec<_> = self
            .context
            .supposed
            .iter()
            .copied()
            .filter(is_kept)
            .collect();
        let outer = std::mem::replace(&mut self.context, Context::at(Point::start_of(header)));
        let cases = if keeps { outer.cases } else { 0 };
        let mut holds_on = |&edge: &Edge| {
            self.context = Context {
                cases,
                ..Context::at(Point::start_of(header))
            };
            self.along(edge).context.supposed.extend(&kept);
            proof(self)
        };
        let holds = edges.len() <= MAX_EDGES && edges.iter().all(&mut holds_on);
        self.context = outer;
        holds
    }
}
