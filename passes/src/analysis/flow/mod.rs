//! Exact array dataflow, after Maslov: which instance of which store each instance of a load reads.
//!
//! An instance is a point of its loops' iteration variables. Values are piecewise affine in those and in symbols. A
//! symbol stands for whatever is not affine, or may have wrapped, so every description is exact in terms of its
//! symbols. Only when two different iterations are compared must one side's symbols be given up. What then still
//! holds is certain, and the rest is merely possible.
//!
//! Everything is computed on demand, and is about executions that pass their checks and get that far.

mod arrays;
mod dependence;
mod domains;
mod propagation;
mod relations;
mod scalars;
mod sources;
mod spell;
#[cfg(test)]
mod tests;
mod verdict;

use std::rc::Rc;

use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, Opcode, Value};
use rustc_hash::{FxHashMap, FxHashSet};

pub use self::arrays::Reference;
pub use self::dependence::{Dependence, DependenceKind, Distance};
pub use self::propagation::Propagation;
pub use self::relations::Relations;
pub use self::sources::Formula;
use self::sources::{Origin, Source};
pub use self::verdict::Verdict;
use super::control::{ControlFlow, Loop};
use super::gated::{Gated, Node};
use super::program::Scope;
use super::symbolic::{Prover, Sign};
use crate::clif;
use crate::clif::edges::Edge;
use crate::clif::target::Target;
use crate::presburger::{Affine, Conjunct, Result, Set, Solver, Unknown, Var};

const DEEPEST_LOOP: u32 = 8;
/// Of values, conditions and sources that wait for each other.
const DEEPEST_SEARCH: usize = 48;
/// A value that a set is to be solved for. The iteration variables come before it, and the symbols after.
const SUBJECT: Var = Var(3 * DEEPEST_LOOP);

/// Up to three instances are compared at once. The second has primed symbols of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Instance {
    This,
    Other,
    Rival,
}

impl Instance {
    fn var(self, depth: u32) -> Var {
        Var(self as u32 * DEEPEST_LOOP + depth - 1)
    }

    /// Those of the loops below the first `shared`, down to `depth`.
    fn vars(self, shared: u32, depth: u32) -> Vec<Var> {
        (shared + 1..=depth).map(|depth| self.var(depth)).collect()
    }

    fn owns(self, var: Var) -> bool {
        var.0 / DEEPEST_LOOP == self as u32
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Meaning {
    Value(Node, Sign),
    /// A symbol times an affine expression: the row of a matrix, in elements.
    Product(Var, Affine),
    /// Of an access from its array.
    Offset(Inst),
    /// The iteration variable's last value.
    Last(Loop),
    /// 1 if it is taken.
    Taken(Edge),
}

struct Symbol {
    meaning: Meaning,
    /// The depth of the innermost loop that it may vary with.
    level: u32,
    /// Whether anything relies on bounds for it that are only assumed.
    is_assumed: Option<bool>,
}

/// The conjuncts are disjoint, and cover the instances that run.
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

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Goal {
    Value(Node, Block),
    Local(Block),
    Sources(usize),
}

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
    locals: SecondaryMap<Block, Option<Rc<Set>>>,
    domains: SecondaryMap<Block, Option<Rc<Set>>>,
    sources: FxHashMap<usize, Rc<[Source]>>,
    /// Where arithmetic had to be left to a symbol.
    wraps: Vec<(Block, Set)>,
    /// The arrays that some result has taken to be apart.
    apart: Vec<(Node, Node)>,
    /// Those that the value of some load relies on. Values are remembered, so any later result may rely on them too.
    apart_for_values: Vec<(Node, Node)>,
}

impl<'a> Model<'a> {
    /// `None` if a loop is irreducible or too deep.
    pub fn new(
        func: &'a Function,
        flow: &'a ControlFlow,
        scope: &'a Scope<'a>,
        target: Target,
        licence: Licence,
        steps: u32,
    ) -> Option<Self> {
        let nest = flow.loops();
        nest.all()
            .all(|cycle| nest.is_reducible(cycle) && nest.depth(nest.header(cycle)) <= DEEPEST_LOOP)
            .then_some(())?;
        let mut all = EntitySet::with_capacity(func.dfg.num_values());
        flow.order()
            .iter()
            .flat_map(|&block| clif::values_of(func, block))
            .for_each(|value| _ = all.insert(value));
        let mut gated = Gated::of_values(func, flow, scope, target, super::gated::Focus::All, &all);
        let (names, unsigned, references) =
            (gated.names(), unsigned_nodes(&gated), arrays::references(&mut gated));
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
            locals: SecondaryMap::new(),
            domains: SecondaryMap::new(),
            sources: FxHashMap::default(),
            wraps: Vec::new(),
            apart: Vec::new(),
            apart_for_values: Vec::new(),
        })
    }

    /// The one that assumes the least, of those in which the fewest things can wrap.
    pub fn for_people(
        func: &'a Function,
        flow: &'a ControlFlow,
        scope: &'a Scope<'a>,
        target: Target,
        steps: u32,
    ) -> Option<Self> {
        let mut best: Option<(usize, Self)> = None;
        for licence in [Licence::Apart, Licence::Modest, Licence::Small] {
            let mut model = Self::new(func, flow, scope, target, licence, steps)?;
            let wraps = model.count_wraps().unwrap_or(usize::MAX);
            best = best.filter(|&(fewest, _)| fewest <= wraps).or(Some((wraps, model)));
            if wraps == 0 {
                break;
            }
        }
        best.map(|(_, model)| model)
    }

    fn count_wraps(&mut self) -> Result<usize> {
        (0..self.references.len()).try_for_each(|index| self.offsets(index).map(drop))?;
        self.flow().order().iter().try_for_each(|&block| self.domain(block).map(drop))?;
        let mut places = FxHashSet::default();
        for (block, set) in self.wraps.clone() {
            let domain = self.domain(block)?;
            places.extend((!self.solver.intersection(&domain, &set)?.is_empty()).then_some(block));
        }
        Ok(places.len())
    }

    fn func(&self) -> &'a Function {
        self.prover.gated.func
    }

    fn flow(&self) -> &'a ControlFlow {
        self.prover.gated.flow
    }

    fn depth(&self, block: Block) -> u32 {
        self.flow().loops().depth(block)
    }

    /// The one around `block` at this depth.
    fn cycle(&self, block: Block, depth: u32) -> Option<Loop> {
        self.flow().loops().at_depth(block, depth)
    }

    /// How many loops hold both.
    fn common_depth(&self, this: Block, that: Block) -> u32 {
        self.flow().loops().around(this).filter(|&cycle| self.flow().loops().contains(cycle, that)).count()
            as u32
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

    /// For something that varies with the first `level` loops around `block`.
    fn symbol(&mut self, meaning: Meaning, block: Block, level: u32, bounds: Option<(i128, i128)>) -> Var {
        let key = (meaning.clone(), self.cycle(block, level));
        *self.symbol_index.entry(key).or_insert_with(|| {
            let var = Var(SUBJECT.0 + 1 + 2 * self.symbols.len() as u32);
            self.symbols.push(Symbol { meaning, level, is_assumed: None });
            self.solver
                .bounds
                .extend(bounds.into_iter().flat_map(|bounds| [(var, bounds), (Var(var.0 + 1), bounds)]));
            var
        })
    }

    fn value_symbol(&mut self, node: Node, sign: Sign, block: Block) -> Var {
        let (level, bounds) = (
            self.prover.gated.graph.level(node),
            self.prover.range_everywhere(node).map(|range| range.get(sign)),
        );
        self.symbol(Meaning::Value(node, sign), block, level, bounds)
    }

    fn symbol_of(&self, var: Var) -> Option<&Symbol> {
        self.symbols.get(var.0.checked_sub(SUBJECT.0 + 1)? as usize / 2)
    }

    fn is_primed_symbol(var: Var) -> bool {
        var > SUBJECT && (var.0 - SUBJECT.0).is_multiple_of(2)
    }

    /// Whether it is a symbol that varies with a loop below the first `depth`.
    fn varies_below(&self, var: Var, depth: u32) -> bool {
        self.symbol_of(var).is_some_and(|symbol| symbol.level > depth)
    }

    /// What `var` is called in another instance, which has the first `shared` iterations in common with this one.
    fn primed(&self, var: Var, shared: u32) -> Option<Affine> {
        match Instance::This.owns(var) {
            true => (var.0 >= shared).then(|| Instance::Other.var(var.0 + 1).into()),
            false => self.varies_below(var, shared).then(|| Var(var.0 + 1).into()),
        }
    }

    /// Projects `hidden` and `unknown` away. The first result holds whatever the latter are, and the second may.
    fn hide(
        &mut self,
        set: &Set,
        hidden: impl Fn(Var) -> bool,
        unknown: impl Fn(&Self, Var) -> bool,
    ) -> Result<(Set, Set)> {
        let unknown: Vec<_> =
            set.0.iter().flat_map(Conjunct::vars).filter(|&var| unknown(self, var)).collect();
        let (possible, certain) =
            set.0.iter().cloned().partition(|conjunct| conjunct.vars().any(|var| unknown.contains(&var)));
        Ok((
            self.solver.project(&Set(certain), &hidden)?,
            self.solver.project(&Set(possible), |var| hidden(var) || unknown.contains(&var))?,
        ))
    }
}

fn unsigned_nodes(gated: &Gated) -> FxHashSet<Node> {
    let (func, mut votes) = (gated.func, FxHashMap::<Node, i32>::default());
    for inst in clif::insts(func) {
        // A value that is only tested for zero has one way fewer not to be, without a sign.
        let vote = match func.dfg.insts[inst] {
            InstructionData::IntCompare { cond: IntCC::Equal | IntCC::NotEqual, .. }
            | InstructionData::Brif { .. } => 1,
            InstructionData::IntCompare { cond, .. } => {
                if Sign::of(cond) == Sign::Unsigned {
                    8
                } else {
                    -8
                }
            }
            data if data.opcode() == Opcode::Uextend => 8,
            data if data.opcode() == Opcode::Sextend => -8,
            _ => -1,
        };
        for &operand in func.dfg.inst_args(inst) {
            let node = gated.node(operand);
            *votes.entry(gated.graph.as_offset(node).map_or(node, |(base, _)| base)).or_default() += vote;
        }
    }
    votes.into_iter().filter(|&(_, votes)| votes > 0).map(|(node, _)| node).collect()
}
