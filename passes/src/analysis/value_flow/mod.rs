//! Exact array dataflow, after Maslov: which instance of which store each instance of a load reads.
//!
//! An instance is a point of its loops' iteration variables. Values are piecewise affine in those
//! and in symbols. A symbol stands for whatever is not affine, or may have wrapped, so every
//! description is exact in terms of its symbols. Only when two different iterations are compared
//! must one side's symbols be given up. What then still holds is certain, and the rest is merely
//! possible.
//!
//! Everything is computed on demand, and is about executions that pass their checks and get that
//! far.
//!
//! The files build on each other in this order, though a loaded subscript or bound leads back to
//! the start:
//!
//! | Files | Describe |
//! |---|---|
//! | `symbols`, `scalars`, `wrapping`, `counters`, `conditions` | Values and tests |
//! | `domains` | Which instances run |
//! | `arrays`, `conflicts` | Which instances touch the same bytes |
//! | `sources`, `loads` | Which store a load reads, and so its value |
//! | `dependence`, `verdict`, `privatisation`, `reductions` | What follows for loops |
//! | `relations`, `propagation`, `spell` | The value flow graph, and its text |

mod arrays;
mod conditions;
mod conflicts;
mod counters;
mod dependence;
mod domains;
mod fallback;
mod format;
mod loads;
mod privatisation;
mod propagation;
mod reductions;
mod relations;
mod scalars;
mod sources;
mod symbols;
#[cfg(test)]
mod tests;
mod verdict;
mod wrapping;

use std::rc::Rc;

use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::{Block, Function, Type, Value};
use rustc_hash::{FxHashMap, FxHashSet};

pub use self::arrays::Reference;
pub use self::dependence::{Dependence, DependenceKind, Distance};
pub use self::fallback::ValueFlowMethod;
pub use self::loads::Formula;
pub use self::propagation::Propagation;
pub use self::relations::Relations;
use self::sources::{Origin, Source};
use self::symbols::{Bounds, Meaning, Symbol};
pub use self::verdict::Verdict;
use super::control::{ControlFlow, Loop};
use super::gated::{Focus, Gated, Node};
use super::symbolic::Prover;
use crate::analysis::Analyses;
use crate::clif;
use crate::presburger::{Affine, Conjunct, Result, Set, Solver, Unknown, Var};

const MAX_LOOP_DEPTH: u32 = 8;
/// Of values, conditions and sources that wait for each other.
const DEEPEST_SEARCH: usize = 48;
/// A value that a set is to be solved for. The iteration variables come before it, and the symbols
/// after.
const SUBJECT: Var = Var(3 * MAX_LOOP_DEPTH);

/// Up to three instances are compared at once. The second has primed symbols of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Instance {
    This,
    Other,
    Rival,
}

impl Instance {
    fn var(self, depth: u32) -> Var {
        Var(self as u32 * MAX_LOOP_DEPTH + depth - 1)
    }

    /// Those of the loops below the first `shared`, down to `depth`.
    fn vars(self, shared: u32, depth: u32) -> Vec<Var> {
        (shared + 1..=depth).map(|depth| self.var(depth)).collect()
    }

    fn owns(self, var: Var) -> bool {
        var.0 / MAX_LOOP_DEPTH == self as u32
    }

    /// A substitution that turns the iteration variables of this instance into those of `other`.
    fn renamed(self, other: Self) -> impl Fn(Var) -> Option<Affine> {
        move |var| {
            self.owns(var)
                .then(|| other.var(var.0 % MAX_LOOP_DEPTH + 1).into())
        }
    }
}

/// A value for the instances of each conjunct. The conjuncts are disjoint, and cover the instances
/// that run.
type Cases<T = Affine> = Vec<(Conjunct, T)>;
/// Cases that are remembered.
type Pieces = Rc<[(Conjunct, Affine)]>;

/// What may be taken for granted. Results then hold only under `Model::assumptions`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Licence {
    None,
    /// That unrelated pointers lead to different arrays.
    Apart,
    /// And that the integers which no loop changes are far from wrapping.
    Modest,
    /// And that they can be multiplied.
    Small,
}

/// What is being worked out: a value, the local condition of a block, or the sources of a load.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Goal {
    Value(Node, Block),
    Local(Block),
    Sources(usize),
}

/// What has been found out about one function so far.
pub struct Model<'a> {
    pub prover: Prover<'a>,
    pub solver: Solver,
    licence: Licence,
    symbols: Vec<Symbol>,
    symbol_index: FxHashMap<(Meaning, Option<Loop>), Var>,
    /// The first value that has each node.
    names: FxHashMap<Node, Value>,
    /// The nodes that are compared without a sign more often than with one.
    unsigned: FxHashSet<Node>,
    /// Loads, stores and other writes, in the order of the text.
    pub references: Vec<Reference>,
    in_progress: Vec<Goal>,
    values: FxHashMap<(Node, Block), Pieces>,
    /// Where each loop's iteration variable starts.
    firsts: FxHashMap<Loop, Pieces>,
    locals: SecondaryMap<Block, Option<Rc<Set>>>,
    domains: SecondaryMap<Block, Option<Rc<Set>>>,
    sources: FxHashMap<usize, Rc<[Source]>>,
    /// Where arithmetic had to be left to a symbol.
    wraps: Vec<(Block, Set)>,
    /// The arrays that some result has taken to be apart.
    apart: Vec<(Node, Node)>,
    /// Those that the value of some load relies on. Values are remembered, so any later result may
    /// rely on them too.
    apart_for_values: Vec<(Node, Node)>,
}

impl<'a> Model<'a> {
    /// `None` if a loop is irreducible or too deep.
    pub fn new(analyses: Analyses<'a>, licence: Licence, steps: u32) -> Option<Self> {
        let Analyses { func, cfg, .. } = analyses;
        let nest = cfg.loops();
        let is_tame = |lp| nest.is_reducible(lp) && nest.depth(nest.header(lp)) <= MAX_LOOP_DEPTH;
        if !nest.all().all(is_tame) {
            return None;
        }
        let mut all = EntitySet::with_capacity(func.dfg.num_values());
        for value in cfg
            .order()
            .iter()
            .flat_map(|&block| clif::values_of(func, block))
        {
            all.insert(value);
        }
        let mut gated = Gated::of_values(analyses, Focus::All, &all);
        let (names, unsigned) = (gated.names(), symbols::unsigned_nodes(&gated));
        let references = arrays::references(&mut gated);
        Some(Self {
            prover: Prover::new(gated),
            solver: Solver::new(steps),
            licence,
            symbols: Vec::new(),
            symbol_index: FxHashMap::default(),
            names,
            unsigned,
            references,
            in_progress: Vec::new(),
            values: FxHashMap::default(),
            firsts: FxHashMap::default(),
            locals: SecondaryMap::new(),
            domains: SecondaryMap::new(),
            sources: FxHashMap::default(),
            wraps: Vec::new(),
            apart: Vec::new(),
            apart_for_values: Vec::new(),
        })
    }

    /// The one that assumes the least, of those in which the fewest things can wrap.
    pub fn with_best_licence(analyses: Analyses<'a>, steps: u32) -> Option<Self> {
        let mut best: Option<(usize, Self)> = None;
        for licence in [Licence::Apart, Licence::Modest, Licence::Small] {
            let mut model = Self::new(analyses, licence, steps)?;
            let wraps = model.count_wraps().unwrap_or(usize::MAX);
            best = best
                .filter(|&(fewest, _)| fewest <= wraps)
                .or(Some((wraps, model)));
            if wraps == 0 {
                break;
            }
        }
        best.map(|(_, model)| model)
    }

    /// In how many blocks some arithmetic may wrap.
    fn count_wraps(&mut self) -> Result<usize> {
        (0..self.references.len()).try_for_each(|index| self.offsets(index).map(drop))?;
        self.cfg()
            .order()
            .iter()
            .try_for_each(|&block| self.domain(block).map(drop))?;
        let mut places = FxHashSet::default();
        for (block, set) in self.wraps.clone() {
            let domain = self.domain(block)?;
            places.extend((!self.solver.intersection(&domain, &set)?.is_empty()).then_some(block));
        }
        Ok(places.len())
    }

    fn func(&self) -> &'a Function {
        self.prover.func
    }

    fn cfg(&self) -> &'a ControlFlow {
        self.prover.cfg
    }

    fn type_of(&self, node: Node) -> Type {
        self.prover.graph[node].ty
    }

    /// The depth of the innermost loop that `node` may vary with.
    fn level_of(&self, node: Node) -> u32 {
        self.prover.graph.level(node)
    }

    fn loop_headed_by(&self, block: Block) -> Option<Loop> {
        self.cfg()
            .loops()
            .innermost(block)
            .filter(|_| self.cfg().is_header(block))
    }

    fn depth(&self, block: Block) -> u32 {
        self.cfg().loops().depth(block)
    }

    /// The one around `block` at this depth.
    fn lp(&self, block: Block, depth: u32) -> Option<Loop> {
        self.cfg().loops().at_depth(block, depth)
    }

    /// How many loops hold both.
    fn common_depth(&self, this: Block, that: Block) -> u32 {
        let nest = self.cfg().loops();
        nest.around(this)
            .filter(|&lp| nest.contains(lp, that))
            .count() as u32
    }

    /// Fails if `goal` already waits for this: Fig. 10's `AlreadyInAnalysis`.
    fn pursue<T>(&mut self, goal: Goal, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.in_progress.contains(&goal) || self.in_progress.len() == DEEPEST_SEARCH {
            return Err(Unknown);
        }
        self.solver.spend(1)?;
        self.in_progress.push(goal);
        let result = work(self);
        self.in_progress.pop();
        result
    }

    /// During `work`, `apart` holds only what that has assumed.
    fn with_own_assumptions<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::take(&mut self.apart);
        let result = work(self);
        self.apart.retain(|pair| !outer.contains(pair));
        self.apart.splice(0..0, outer);
        result
    }
}
