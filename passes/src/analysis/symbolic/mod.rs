//! Demand-driven symbolic analysis on the gated form, after Tu and Padua: the one prover.
//!
//! It is asked whether a condition holds at a point, and answers yes, no or unknown. It tries the
//! cheapest method first:
//!
//! | Method | Proves | Files |
//! |---|---|---|
//! | A known test | `i < n`, after `if i < n` | `paths` |
//! | Ranges | `i & 7 < 8` | `range`, `bounds` |
//! | Backward substitution | `i + 1 <= n`, after `if i < n` | `inequality`, `equality` |
//! | Case splits | `γ(a < b, a, b) <= b` | `decide`, `cases` |
//! | Induction | `j <= i`, if both start at 0 and `j` never gains | `induction` |
//!
//! `truth_by_all_methods`, which is in `value_flow::fallback`, goes on to ask value flow.
//!
//! The paper's integers are unbounded, and CLIF's wrap. So a node is read as an integer only with a
//! sign, and an operation becomes arithmetic on its operands only with a proof that it does not
//! wrap the wrong way.
//!
//! `recurrence`, `trips` and `iterations` describe loops: closed forms, trip counts and guards.

mod bounds;
mod cases;
mod decide;
mod equality;
mod induction;
mod inequality;
mod iterations;
mod local_range;
mod paths;
mod polynomial;
mod range;
mod range_table;
mod recurrence;
#[cfg(test)]
mod tests;
mod trips;

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, Value};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use self::induction::Trend;
pub use self::iterations::{Iterations, Span};
pub use self::local_range::LocalRanges;
use self::paths::{Assumption, Fact, Paths};
pub use self::paths::{Point, edge_condition};
use self::polynomial::Polynomial;
pub use self::range::{Range, arithmetic, limits};
use self::range_table::RangeTable;
pub use self::recurrence::AddRec;
pub use self::trips::{CountedExit, TripCount};
use super::control::Loop;
use super::gated::{Focus, Gated, Kind, Node, SavedGated};
use super::value_flow::ValueFlowMethod;
use crate::analysis::Analyses;
use crate::clif;
use crate::clif::constant::Constant;
use crate::clif::edges::Edge;

/// The work that one step costs: a substitution, a refinement of a range, or the use of a fact.
const STEP_COST: usize = 12;

/// How the bits of a node are read as an integer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Sign {
    Unsigned,
    Signed,
}

impl Sign {
    /// The sign with which `cond` reads its operands. Equalities count as unsigned.
    pub fn of(cond: IntCC) -> Self {
        if cond == cond.unsigned() {
            Self::Unsigned
        } else {
            Self::Signed
        }
    }

    pub fn read(self, constant: Constant) -> i128 {
        match self {
            Self::Signed => constant.signed(),
            Self::Unsigned => constant.bits() as i128,
        }
    }

    /// The condition `<=` for this sign.
    pub fn at_most(self) -> IntCC {
        match self {
            Self::Unsigned => IntCC::UnsignedLessThanOrEqual,
            Self::Signed => IntCC::SignedLessThanOrEqual,
        }
    }

    fn other(self) -> Self {
        match self {
            Self::Unsigned => Self::Signed,
            Self::Signed => Self::Unsigned,
        }
    }
}

/// How many steps of substitution an answer is worth. They also bound the recursion.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Effort {
    /// Known tests and ranges alone.
    Cheap = 0,
    Moderate = 12,
    Full = 96,
}

/// A gated form that can also prove things about its nodes.
pub struct Prover<'a> {
    gated: Gated<'a>,
    memo: Memo,
    context: Context,
    /// The ranges that hold in the current context.
    context_ranges: RangeTable,
    /// Substitution steps left for the current query.
    steps_left: u32,
    /// How many more nodes the path condition may be applied to, for the current range.
    refinements_left: u32,
    /// How many proofs of monotonicity are waiting for the current proof.
    trends_in_progress: usize,
    pub(super) value_flow: ValueFlowMethod<'a>,
}

/// Where a question is asked, and what is assumed there besides the path condition.
struct Context {
    point: Point,
    assumed: SmallVec<[Assumption; 8]>,
    /// The induction hypotheses: polynomials that are assumed not to be negative.
    hypotheses: Vec<Polynomial>,
    /// The facts and conversions that the proof in progress has used, and must not use again.
    used: SmallVec<[Node; 8]>,
    /// How many case splits are open.
    case_depth: usize,
}

impl Context {
    fn at(point: Point) -> Self {
        Self {
            point,
            assumed: SmallVec::new(),
            hypotheses: Vec::new(),
            used: SmallVec::new(),
            case_depth: 0,
        }
    }
}

/// What the prover has worked out that holds whatever is assumed.
#[derive(Default)]
struct Memo {
    /// The path conditions, which are collected for the first question about a point.
    paths: Option<Paths>,
    /// The ranges that hold everywhere.
    ranges: RangeTable,
    /// Whether each trend that has been asked about was proved.
    trends: FxHashMap<Trend, bool>,
    /// The answers that took substitution.
    answers: FxHashMap<(Node, Point, Effort), Option<bool>>,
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

    /// Makes a prover for questions about `loops`. Passes get it from `Analyses::with_loop_prover`.
    pub(super) fn for_loops(analyses: Analyses<'a>, loops: &[Loop]) -> Self {
        Self::new(Gated::of_loops(analyses, loops))
    }

    /// Makes a prover for questions about what the blocks of `focus` test, and about `others`.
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
            context_ranges: RangeTable::default(),
            gated,
            memo,
            steps_left: 0,
            refinements_left: 0,
            trends_in_progress: 0,
            value_flow: ValueFlowMethod::default(),
        }
    }

    /// Makes later questions about `point`. Their nodes must be as seen from there.
    pub fn at(&mut self, point: Point) -> &mut Self {
        if self.memo.paths.is_none() {
            self.memo.paths = Some(Paths::new(&mut self.gated));
        }
        if self.context.point != point || !self.context.assumed.is_empty() {
            self.context.point = point;
            self.context.assumed.clear();
            self.context_ranges.clear();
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
        let target = self.cfg.target(edge);
        if let Some((flag, truth)) = edge_condition(&mut self.gated, edge, target) {
            self.assume(flag, truth);
        }
        self
    }

    /// Whether `condition` is sure to be non-zero, or sure to be zero.
    pub fn truth(&mut self, condition: Node, effort: Effort) -> Option<bool> {
        let flag = self.graph.truth(condition);
        self.steps_left = effort as u32;
        let can_memoize = effort != Effort::Cheap && self.context.assumed.is_empty();
        if !can_memoize {
            return self.project(flag);
        }
        let question = (flag, self.context.point, effort);
        if let Some(&answer) = self.memo.answers.get(&question) {
            return answer;
        }
        let answer = self.project(flag);
        self.memo.answers.insert(question, answer);
        answer
    }

    /// Whether `x cond y` is sure to hold, or sure not to.
    pub fn compare(&mut self, cond: IntCC, x: Node, y: Node, effort: Effort) -> Option<bool> {
        let flag = self.graph.compare(cond, x, y);
        self.truth(flag, effort)
    }

    /// Whether `condition` is sure to have this truth. Unlike `truth`, this does not go on to
    /// search for a proof of the opposite, so it fails at half the cost.
    pub fn proves(&mut self, condition: Node, truth: bool, effort: Effort) -> bool {
        let flag = self.graph.truth(condition);
        let Some(fact) = Fact::of_flag(&self.graph, flag) else {
            return self.truth(flag, effort) == Some(truth);
        };
        // The flag is one test, or its negation.
        let test = fact.condition;
        let wanted = truth == fact.truth;
        self.steps_left = effort as u32;
        match self.decide_cheaply(test) {
            Some(known) => known == wanted,
            None => self.prove_by_substitution(test, wanted),
        }
    }

    /// Whether `x cond y` is sure to hold.
    pub fn proves_comparison(&mut self, cond: IntCC, x: Node, y: Node, effort: Effort) -> bool {
        let flag = self.graph.compare(cond, x, y);
        self.proves(flag, true, effort)
    }

    /// Decides a `Test`, with a few steps of substitution at most.
    pub fn decide_test(&mut self, test: Node) -> Option<bool> {
        let yes = self.graph.flag(true);
        let no = self.graph.flag(false);
        let flag = self.graph.gamma(test, yes, no);
        self.truth(flag, Effort::Moderate)
    }

    /// Returns the range of `node` at the point. `None` unless it is an integer of up to 64 bits.
    pub fn range(&mut self, node: Node) -> Option<Range> {
        self.is_integer(node).then(|| self.range_here(node))
    }

    /// Whether `node` is an integer of up to 64 bits, which is all that the prover reasons about.
    pub fn is_integer(&self, node: Node) -> bool {
        clif::is_word(self.graph[node].ty)
    }

    /// Whether `node` is a μ of the loop at `depth`.
    pub fn is_mu_at(&self, node: Node, depth: u32) -> bool {
        matches!(self.graph[node].kind, Kind::Mu(mu_depth, _) if mu_depth == depth)
    }

    /// Returns the condition and the operands of `test`, if it compares integers of up to 64 bits.
    pub fn as_comparison(&self, test: Node) -> Option<(IntCC, Node, Node)> {
        let term = &self.graph[test];
        match (term.kind, &term.operands[..]) {
            (Kind::Test(cond), &[x, y]) if self.is_integer(x) => Some((cond, x, y)),
            _ => None,
        }
    }

    /// Takes one substitution step of the current query. Returns whether there was one to take.
    fn take_step(&mut self) -> bool {
        if self.steps_left == 0 || !self.afford(1) {
            return false;
        }
        self.steps_left -= 1;
        true
    }

    /// Pays for `steps` from the function's budget of work. Returns whether it had enough.
    fn afford(&self, steps: usize) -> bool {
        self.work().try_spend(STEP_COST * steps)
    }
}
