//! Exact array dataflow, after Maslov: which instance of which store each instance of a load reads.
//!
//! ```text
//! for i in 0..n { a[i] = 2i }      S1
//! for j in 0..m { x = a[j] }       x reads S1[j], and so is 2j, where j < n
//!                                  x reads what a held on entry, where n ≤ j
//! ```
//!
//! | Term | Meaning |
//! |---|---|
//! | Instance | One execution of an instruction: a point of its loops' iteration variables |
//! | Domain | The instances of a block that run |
//! | Symbol | A variable that stands for whatever is not affine, or may have wrapped |
//! | Cases | A piecewise affine value: an expression for each of several disjoint conditions |
//! | Primed | Belonging to the earlier of two instances that are compared, as `i′` does |
//! | Level | The depth of the innermost loop that a value may vary with, or 0 |
//!
//! Every description is exact in terms of its symbols. Only when two different iterations are
//! compared must one side's symbols be projected away. What then still holds is certain, and the
//! rest is merely possible.
//!
//! Everything is computed on demand, and is about executions that pass their checks and get that
//! far.
//!
//! The files build on each other in this order, though a loaded subscript or bound leads back to
//! the start:
//!
//! | Files | Describe |
//! |---|---|
//! | `instances`, `symbols`, `cases` | The variables, and piecewise values |
//! | `scalars`, `wrapping`, `counters`, `conditions` | Values and tests |
//! | `domains` | Which instances run |
//! | `arrays`, `conflicts` | Which instances touch the same bytes |
//! | `sources`, `loads` | Which store a load reads, and so its value |
//! | `dependence`, `verdict`, `privatisation`, `reductions` | What follows for loops |
//! | `relations`, `propagation`, `format` | The value flow graph, and its text |
//! | `fallback` | How the prover asks |

mod arrays;
mod cases;
mod conditions;
mod conflicts;
mod counters;
mod dependence;
mod domains;
mod fallback;
mod format;
mod instances;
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

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function, Type, Value};
use rustc_hash::{FxHashMap, FxHashSet};

pub use self::arrays::Reference;
use self::cases::{Cases, SharedCases};
pub use self::dependence::{Dependence, DependenceKind, Distance};
pub use self::fallback::ValueFlowMethod;
pub use self::format::FRelation;
use self::instances::{Instance, MAX_LOOP_DEPTH, UNKNOWN_VALUE};
pub use self::loads::Formula;
pub use self::propagation::Propagation;
pub use self::relations::SimpleRelation;
use self::sources::{Origin, Source};
use self::symbols::{Bounds, Symbol, SymbolKind};
pub use self::verdict::{Parallel, Verdict};
use super::control::{ControlFlow, Loop};
use super::gated::{Form, Gated, Node};
use super::symbolic::Prover;
use crate::analysis::Analyses;
use crate::presburger::{Result, Set, Solver, Unknown, Var};
use crate::tables;

/// Bounds how many goals may wait for each other, and so the depth of recursion.
const MAX_GOAL_DEPTH: usize = 48;

/// What a model may assume. Each level includes those before it. Results hold only under the
/// conditions that `Model::assumptions` lists.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Assume {
    Nothing,
    /// Unrelated pointers lead to different arrays.
    NoAlias,
    /// The integers that no loop changes are far from wrapping.
    NoWrapInSums,
    /// The integers that no loop changes are small enough to be multiplied.
    NoWrapInProducts,
}

/// A result that is being computed.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Goal {
    Value(Node, Block),
    LocalCondition(Block),
    Sources(usize),
}

/// Two arrays, the lesser node first.
pub type ArrayPair = (Node, Node);

/// The value flow of one function, as far as it has been asked for.
pub struct Model<'a> {
    pub prover: Prover<'a>,
    pub solver: Solver,
    assume: Assume,
    /// Loads, stores and other writes, in program order.
    pub references: Vec<Reference>,
    /// The arrays that the references access.
    arrays: FxHashSet<Node>,
    /// The first value that has each node.
    names: FxHashMap<Node, Value>,
    /// The nodes that are read without a sign more often than with one.
    unsigned_nodes: FxHashSet<Node>,

    symbols: Vec<Symbol>,
    /// The variable of each symbol, by its kind and the innermost loop that it may vary with.
    symbol_vars: FxHashMap<(SymbolKind, Option<Loop>), Var>,

    /// The stack of goals, each of which waits for the next.
    goals: Vec<Goal>,
    values: FxHashMap<(Node, Block), SharedCases>,
    /// Where each loop's iteration variable starts.
    first_values: FxHashMap<Loop, SharedCases>,
    local_conditions: SecondaryMap<Block, Option<Rc<Set>>>,
    domains: SecondaryMap<Block, Option<Rc<Set>>>,
    sources: FxHashMap<usize, Rc<[Source]>>,

    /// The instances in which some arithmetic may wrap.
    wraps: Vec<(Block, Set)>,
    /// The arrays that some result assumes not to overlap.
    no_alias: Vec<ArrayPair>,
    /// The pairs that the value of some load relies on. Values are cached, so any later result may
    /// rely on them too.
    no_alias_for_values: Vec<ArrayPair>,
}

impl<'a> Model<'a> {
    /// Builds the model of a function, with a budget of `steps`. Returns `None` if a loop is
    /// irreducible or too deep.
    pub fn new(analyses: Analyses<'a>, assume: Assume, steps: u32) -> Option<Self> {
        let Analyses { func, cfg, .. } = analyses;
        let nest = cfg.loops();
        for lp in nest.all() {
            if !nest.is_reducible(lp) || nest.depth(nest.header(lp)) > MAX_LOOP_DEPTH {
                return None;
            }
        }

        let mut gated = Gated::new(analyses, Form::Partial);
        let names = gated.names();
        let unsigned_nodes = symbols::find_unsigned_nodes(&gated);
        let references = arrays::find_references(&mut gated);
        let elements = references.iter().filter_map(|reference| reference.element);
        let arrays = elements.map(|element| element.array).collect();

        Some(Self {
            prover: Prover::new(gated),
            solver: Solver::new(steps),
            assume,
            references,
            arrays,
            names,
            unsigned_nodes,
            symbols: Vec::new(),
            symbol_vars: FxHashMap::default(),
            goals: Vec::new(),
            values: FxHashMap::default(),
            first_values: FxHashMap::default(),
            local_conditions: tables::filled(func.dfg.num_blocks()),
            domains: tables::filled(func.dfg.num_blocks()),
            sources: FxHashMap::default(),
            wraps: Vec::new(),
            no_alias: Vec::new(),
            no_alias_for_values: Vec::new(),
        })
    }

    /// Returns the model in which the fewest blocks may wrap. In a tie, the one that assumes less
    /// wins.
    pub fn with_best_assumptions(analyses: Analyses<'a>, steps: u32) -> Option<Self> {
        let mut best = None;
        let mut fewest_wraps = usize::MAX;
        for assume in [
            Assume::NoAlias,
            Assume::NoWrapInSums,
            Assume::NoWrapInProducts,
        ] {
            let mut model = Self::new(analyses, assume, steps)?;
            let wraps = model.count_wrapping_blocks().unwrap_or(usize::MAX);
            if best.is_none() || wraps < fewest_wraps {
                best = Some(model);
                fewest_wraps = wraps;
            }
            if wraps == 0 {
                break;
            }
        }
        best
    }

    /// Counts the blocks in which a subscript or a condition may wrap.
    fn count_wrapping_blocks(&mut self) -> Result<usize> {
        // Computing the subscripts and the domains fills in `self.wraps`.
        for reference in 0..self.references.len() {
            self.offsets(reference)?;
        }
        for &block in self.cfg().order() {
            self.domain(block)?;
        }

        let mut blocks = FxHashSet::default();
        for (block, wrapping) in self.wraps.clone() {
            let domain = self.domain(block)?;
            if self.solver.intersects(&domain, &wrapping)? {
                blocks.insert(block);
            }
        }
        Ok(blocks.len())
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

    /// Returns the depth of the innermost loop that `node` may vary with.
    fn level_of(&self, node: Node) -> u32 {
        self.prover.graph.level(node)
    }

    fn header(&self, lp: Loop) -> Block {
        self.cfg().loops().header(lp)
    }

    /// Returns how many loops hold `block`.
    fn depth(&self, block: Block) -> u32 {
        self.cfg().loops().depth(block)
    }

    /// Returns the loop around `block` that has this depth.
    fn loop_at_depth(&self, block: Block, depth: u32) -> Option<Loop> {
        self.cfg().loops().at_depth(block, depth)
    }

    /// Returns how many loops hold both blocks.
    fn common_depth(&self, a: Block, b: Block) -> u32 {
        let nest = self.cfg().loops();
        nest.around(a).filter(|&lp| nest.contains(lp, b)).count() as u32
    }

    /// Runs `compute` with `goal` on the stack. Fails if the goal depends on itself, which is the
    /// `AlreadyInAnalysis` of Maslov's Fig. 10.
    fn with_goal<T>(
        &mut self,
        goal: Goal,
        compute: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        if self.goals.contains(&goal) || self.goals.len() == MAX_GOAL_DEPTH {
            return Err(Unknown);
        }
        self.solver.spend(1)?;
        self.goals.push(goal);
        let result = compute(self);
        self.goals.pop();
        result
    }

    /// Runs `compute` with `no_alias` empty, so that it can see which pairs it has assumed itself.
    fn with_own_assumptions<T>(&mut self, compute: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::take(&mut self.no_alias);
        let result = compute(self);
        let own = std::mem::replace(&mut self.no_alias, outer);
        for pair in own {
            self.assume_no_alias(pair);
        }
        result
    }

    fn assume_no_alias(&mut self, pair: ArrayPair) {
        if !self.no_alias.contains(&pair) {
            self.no_alias.push(pair);
        }
    }
}
