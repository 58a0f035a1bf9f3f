//! Demand-driven symbolic analysis on the gated form, after Tu and Padua: the one prover.
//!
//! It is asked whether a condition holds at a point, and answers yes, no or unknown. It tries the
//! cheapest method first: a known test, then ranges, then backward substitution.
//!
//! The paper's integers are unbounded, and CLIF's wrap. So a node is read as an integer only with a
//! sign, and an operation becomes arithmetic on its operands only with a proof that it does not
//! wrap the wrong way.

mod bounds;
mod cases;
mod equality;
mod induction;
mod inequality;
mod iterations;
mod local_range;
mod paths;
mod polynomial;
mod range;
mod recurrence;
#[cfg(test)]
mod tests;
mod trips;

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::Block;
use cranelift_codegen::ir::Value;
use cranelift_codegen::ir::condcodes::IntCC;
use rustc_hash::FxHashMap;

pub use self::iterations::Iterations;
use self::paths::{Fact, Facts, Paths};
pub use self::paths::{Point, edge_condition};
use self::polynomial::Polynomial;
pub use self::range::{Range, arithmetic, limits};
pub use self::recurrence::AddRec;
pub use self::trips::{CountedExit, TripCount};
use super::control::Loop;
use super::gated::{Focus, Gated, Kind, Node, SavedGated};
use super::value_flow::ValueFlowMethod;
use crate::analysis::Analyses;
use crate::clif::edges::Edge;

/// Past this many nested cases, a γ is bounded by its arms without regard to its test.
const DEEPEST_CASE: usize = 3;
/// What one substitution, narrowing or fact draws from the budget of work.
const STEP_COST: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Sign {
    Unsigned,
    Signed,
}

impl Sign {
    fn other(self) -> Self {
        if self == Self::Signed {
            Self::Unsigned
        } else {
            Self::Signed
        }
    }

    pub fn at_most(self) -> IntCC {
        if self == Self::Signed {
            IntCC::SignedLessThanOrEqual
        } else {
            IntCC::UnsignedLessThanOrEqual
        }
    }

    pub fn of(cond: IntCC) -> Self {
        if cond == cond.unsigned() {
            Self::Unsigned
        } else {
            Self::Signed
        }
    }
}

/// How many steps of substitution an answer is worth. They also bound the recursion.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Effort {
    /// Known tests and ranges alone.
    Glance = 0,
    Some = 12,
    Full = 96,
}

/// Where a question is asked, and what is supposed there besides the path condition.
#[derive(Clone)]
struct Context {
    point: Point,
    supposed: Vec<Fact>,
    /// Polynomials that induction supposes are not negative.
    hypotheses: Vec<Polynomial>,
    /// The facts and conversions that the proof in progress has used, and must not use again.
    used: Vec<Node>,
    /// How many γs have been split by their tests.
    cases: usize,
    /// The ranges that hold here.
    ranges: FxHashMap<Node, Range>,
}

impl Context {
    fn at(point: Point) -> Self {
        Self {
            point,
            supposed: Vec::new(),
            hypotheses: Vec::new(),
            used: Vec::new(),
            cases: 0,
            ranges: FxHashMap::default(),
        }
    }
}

/// A gated form that can also prove things about its nodes.
pub struct Prover<'a> {
    gated: Gated<'a>,
    memo: Memo,
    context: Context,
    /// Substitution steps left for the current query.
    steps: u32,
    /// Narrowings left for the current range.
    narrowings: u32,
    trends_in_progress: usize,
    pub(super) value_flow: ValueFlowMethod<'a>,
}

/// What the prover has worked out that holds whatever is supposed.
#[derive(Default)]
struct Memo {
    /// These are collected for the first question about a point.
    paths: Option<Paths>,
    /// The ranges that hold everywhere.
    ranges: SecondaryMap<Node, Option<Range>>,
    /// Whether a μ, read with a sign, never falls in a loop (`true`) or never rises.
    trends: FxHashMap<(Loop, Node, Sign, bool), bool>,
    /// The answers that took a full search.
    answers: FxHashMap<(Node, Point), Option<bool>>,
    /// The condition for reaching each join from its dominator.
    arrivals: FxHashMap<Block, Option<Node>>,
}

/// A prover apart from its function, as the cache keeps it.
pub struct SavedProver {
    gated: SavedGated,
    memo: Memo,
}

impl<'a> std::ops::Deref for Prover<'a> {
    type Target = Gated<'a>;

    fn deref(&self) -> &Gated<'a> {
        &self.gated
    }
}

impl std::ops::DerefMut for Prover<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.gated
    }
}

impl<'a> Prover<'a> {
    pub fn new(gated: Gated<'a>) -> Self {
        Self::with_memo(gated, Memo::default())
    }

    /// For questions about `loops`. Passes get this one from `Analyses::with_loop_prover`.
    pub(super) fn for_loops(analyses: Analyses<'a>, loops: &[Loop]) -> Self {
        Self::new(Gated::of_loops(analyses, loops))
    }

    /// For questions about what the blocks of `focus` test, and about the `other` values.
    pub fn for_conditions(
        analyses: Analyses<'a>,
        focus: Focus,
        others: impl Iterator<Item = Value>,
    ) -> Self {
        Self::new(Gated::of_conditions(analyses, focus, others))
    }

    /// The function must be as it was when the prover was saved.
    pub(super) fn resume(analyses: Analyses<'a>, saved: SavedProver) -> Self {
        Self::with_memo(Gated::resume(analyses, saved.gated), saved.memo)
    }

    pub(super) fn save(self) -> SavedProver {
        SavedProver {
            gated: self.gated.save(),
            memo: self.memo,
        }
    }

    fn with_memo(gated: Gated<'a>, memo: Memo) -> Self {
        Self {
            context: Context::at(Point::start_of(gated.cfg.entry())),
            gated,
            memo,
            steps: 0,
            narrowings: 0,
            trends_in_progress: 0,
            value_flow: ValueFlowMethod::default(),
        }
    }

    /// Makes later questions about `point`. Their nodes must be as seen from there.
    pub fn at(&mut self, point: Point) -> &mut Self {
        if self.memo.paths.is_none() {
            self.memo.paths = Some(Paths::new(&mut self.gated));
        }
        if self.context.point != point || !self.context.supposed.is_empty() {
            self.context.point = point;
            self.context.supposed.clear();
            self.context.ranges.clear();
        }
        self
    }

    /// The point that questions are about.
    pub fn point(&self) -> Point {
        self.context.point
    }

    /// Makes later questions about the moment when `edge` is taken.
    pub fn along(&mut self, edge: Edge) -> &mut Self {
        self.at(Point::end_of(edge.from));
        let target = self.gated.cfg.target(edge);
        if let Some((flag, truth)) = edge_condition(&mut self.gated, edge, target) {
            self.suppose(flag, truth);
        }
        self
    }

    /// Whether `condition` is sure to be non-zero, or sure not to be.
    pub fn truth(&mut self, condition: Node, effort: Effort) -> Option<bool> {
        let flag = self.gated.graph.truth(condition);
        self.steps = effort as u32;
        if effort != Effort::Full || !self.context.supposed.is_empty() {
            return self.project(flag);
        }
        let question = (flag, self.context.point);
        self.memo
            .answers
            .get(&question)
            .copied()
            .unwrap_or_else(|| {
                let answer = self.project(flag);
                *self.memo.answers.entry(question).or_insert(answer)
            })
    }

    pub fn compare(&mut self, cond: IntCC, x: Node, y: Node, effort: Effort) -> Option<bool> {
        let flag = self.gated.graph.compare(cond, x, y);
        self.truth(flag, effort)
    }

    /// Decides a `Test` cheaply.
    pub fn known_truth(&mut self, test: Node) -> Option<bool> {
        self.steps = Effort::Some as u32;
        self.glance(test).or_else(|| self.decide(test))
    }

    /// `None` unless `node` is an integer of up to 64 bits.
    pub fn range(&mut self, node: Node) -> Option<Range> {
        self.is_integer(node).then(|| self.range_here(node))
    }

    pub fn is_integer(&self, node: Node) -> bool {
        self.gated.graph[node].ty.is_int() && self.gated.graph[node].ty.bits() <= 64
    }

    /// Takes one step. Returns whether there was one to take.
    fn spend(&mut self) -> bool {
        if self.steps == 0 || !self.draw(1) {
            return false;
        }
        self.steps -= 1;
        true
    }

    /// Draws on the function's budget of work. Returns whether it had that many steps.
    fn draw(&self, steps: usize) -> bool {
        self.gated.work().spend(STEP_COST * steps)
    }

    /// The paper's rule 4, for a γ of flags.
    fn project(&mut self, flag: Node) -> Option<bool> {
        let Some([test, yes, no]) = self.gated.graph.as_gamma(flag) else {
            return self
                .gated
                .graph
                .as_constant(flag)
                .map(|flag| flag.bits() != 0);
        };
        let is_last = [yes, no]
            .iter()
            .all(|&arm| self.gated.graph.as_constant(arm).is_some());
        if let Some(truth) = self
            .glance(test)
            .or_else(|| is_last.then(|| self.decide(test))?)
        {
            return self.project(if truth { yes } else { no });
        }
        if is_last || self.context.cases >= 2 * DEEPEST_CASE {
            return None;
        }
        let arms = [(true, yes), (false, no)]
            .map(|(truth, arm)| self.in_case(test, truth, |this| this.project(arm)));
        match arms {
            [Some(first), Some(second)] if first == second => Some(first),
            [None, None] => None,
            _ => self
                .decide(test)
                .and_then(|truth| arms[usize::from(!truth)]),
        }
    }

    /// The parts of the path condition that are about `node`, nearest first.
    fn facts_on_path(&self, node: Node) -> impl Iterator<Item = Fact> {
        // Until `at` has been called the point is the function's entry, where nothing is known.
        let paths = self.memo.paths.as_ref().unwrap_or(Paths::none());
        paths.about(&self.gated, node, self.context.point)
    }

    fn facts_about(&self, node: Node) -> Facts {
        let supposed = self
            .context
            .supposed
            .iter()
            .copied()
            .filter(|fact| paths::subjects(&self.gated.graph, fact.condition).contains(&node));
        let mut facts = Facts::new();
        supposed
            .chain(self.facts_on_path(node))
            .for_each(|fact| facts.push(fact));
        facts
    }

    /// Whether `test` is supposed, or is part of the path condition.
    fn known(&self, test: Node) -> Option<bool> {
        let on_path = self.facts_on_path(self.gated.graph[test].operands[0]);
        let mut facts = self.context.supposed.iter().copied().chain(on_path);
        facts
            .find(|fact| fact.condition == test)
            .map(|fact| fact.truth)
    }

    /// The comparison that `test` makes of two integers of up to 64 bits.
    pub fn parts(&self, test: Node) -> Option<(IntCC, Node, Node)> {
        match (
            self.gated.graph[test].kind,
            &self.gated.graph[test].operands[..],
        ) {
            (Kind::Test(cond), &[x, y]) if self.is_integer(x) => Some((cond, x, y)),
            _ => None,
        }
    }

    /// Decides a test by what is known of it, or by ranges.
    fn glance(&mut self, test: Node) -> Option<bool> {
        self.known(test).or_else(|| {
            let (cond, x, y) = self.parts(test)?;
            let (x, y) = (self.range_here(x), self.range_here(y));
            let is_below = |x: Range, y: Range, sign| x.get(sign).1 < y.get(sign).0;
            match cond {
                IntCC::Equal if x.only().is_some() && x.only() == y.only() => Some(true),
                IntCC::Equal if y.only().is_some_and(|bits| bits & !x.bits != 0) => Some(false),
                IntCC::Equal => [Sign::Unsigned, Sign::Signed]
                    .iter()
                    .any(|&sign| is_below(x, y, sign) || is_below(y, x, sign))
                    .then_some(false),
                _ if is_below(x, y, Sign::of(cond)) => Some(true),
                _ => (x.get(Sign::of(cond)).0 >= y.get(Sign::of(cond)).1).then_some(false),
            }
        })
    }

    /// Decides a test by substitution. Each of the ways in which it could be decided gets the steps
    /// that are left.
    fn decide(&mut self, test: Node) -> Option<bool> {
        let (cond, x, y) = self
            .parts(test)
            .filter(|_| self.steps != 0 && self.draw(1))?;
        let steps = self.steps;
        let mut attempt = |share: u32, proof: &dyn Fn(&mut Self) -> bool| {
            self.steps = steps / share;
            let is_proved = proof(self);
            self.steps = if is_proved { steps - 1 } else { steps / 2 };
            is_proved
        };
        if cond != IntCC::Equal {
            return [(true, x, y, 1), (false, y, x, 0)]
                .into_iter()
                .find(|&(_, x, y, gap)| {
                    attempt(1, &|this| this.is_below(x, y, Sign::of(cond), gap))
                })
                .map(|way| way.0);
        }
        if attempt(1, &|this| this.are_equal(x, y)) {
            return Some(true);
        }
        let ways = [
            (x, y, Sign::Unsigned),
            (y, x, Sign::Unsigned),
            (x, y, Sign::Signed),
            (y, x, Sign::Signed),
        ];
        ways.into_iter()
            .any(|(x, y, sign)| attempt(4, &|this| this.is_below(x, y, sign, 1)))
            .then_some(false)
    }
}
