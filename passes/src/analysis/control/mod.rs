//! The control-flow graph, and what can be computed from it alone.
//!
//! Everything holds for any graph: irreducible, with endless loops, many exits or parallel edges.
//! Each analysis is computed on first use.

mod ancestors;
mod controllers;
mod dominators;
mod graph;
mod loops;
#[cfg(test)]
pub mod tests;

use std::cell::OnceCell;

use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Block, Function, Value, ValueDef};

pub use self::controllers::Controllers;
pub use self::dominators::Dominators;
pub use self::graph::Graph;
pub use self::loops::{Loop, LoopNest};
use crate::clif;
use crate::clif::edges::{self, Edge};
use crate::multimap::Multimap;
use crate::tables::DenseSet;

/// The average size of a dominance frontier that still counts as small. Structured code has at
/// most 2.
const MAX_FRONTIER_PER_BLOCK: usize = 16;

pub struct ControlFlow {
    graph: Graph,
    dominators: OnceCell<Dominators>,
    frontiers: OnceCell<Multimap<Block, Block>>,
    nested_order: OnceCell<Vec<Block>>,
    reverse: OnceCell<Reverse>,
    controllers: OnceCell<Multimap<Block, Block>>,
    loops: OnceCell<LoopNest>,
}

/// The graph with its edges turned round, rooted at a virtual exit.
struct Reverse {
    graph: Graph,
    dominators: Dominators,
}

impl ControlFlow {
    pub fn new(func: &Function) -> Self {
        let add_successors =
            |block, list: &mut Vec<Block>| list.extend(edges::targets(func, block));
        let graph = Graph::new(clif::entry(func), func.dfg.num_blocks(), add_successors);
        Self::of_graph(graph)
    }

    fn of_graph(graph: Graph) -> Self {
        Self {
            graph,
            dominators: OnceCell::new(),
            frontiers: OnceCell::new(),
            nested_order: OnceCell::new(),
            reverse: OnceCell::new(),
            controllers: OnceCell::new(),
            loops: OnceCell::new(),
        }
    }

    /// Whether `func` still has exactly this graph.
    pub fn describes(&self, func: &Function) -> bool {
        let is_unchanged =
            |block| edges::targets(func, block).eq(self.successors(block).iter().copied());
        func.dfg.num_blocks() == self.size()
            && self.order().iter().all(|&block| is_unchanged(block))
    }

    pub fn dominators(&self) -> &Dominators {
        self.dominators.get_or_init(|| Dominators::new(&self.graph))
    }

    /// Each block's dominance frontier: where its dominance ends.
    pub fn frontiers(&self) -> &Multimap<Block, Block> {
        self.frontiers
            .get_or_init(|| self.dominators().all_frontiers(&self.graph))
    }

    /// Whether the frontiers are linear in the size of the graph. It takes linear time to find out.
    pub fn has_small_frontiers(&self) -> bool {
        if self.frontiers.get().is_some() {
            return true;
        }
        let max_size = MAX_FRONTIER_PER_BLOCK * self.order().len();
        let Some(frontiers) = self.dominators().frontiers(&self.graph, max_size) else {
            return false;
        };
        self.frontiers.get_or_init(|| frontiers);
        true
    }

    /// The blocks in an order that follows forward edges, and has each loop's together.
    pub fn nested_order(&self) -> &[Block] {
        self.nested_order.get_or_init(|| self.order_by_loops())
    }

    fn order_by_loops(&self) -> Vec<Block> {
        let nest = self.loops();
        let mut order = Vec::with_capacity(self.order().len());
        for &block in self.order() {
            match nest.innermost(block) {
                None => order.push(block),
                // The header of an outermost loop brings all the loop's blocks.
                Some(lp) if nest.header(lp) == block && nest.parent(lp).is_none() => {
                    order.extend(nest.blocks(lp))
                }
                Some(_) => {}
            }
        }
        order
    }

    /// The graph and its dominators, for a forward problem.
    pub fn forward(&self) -> (&Graph, &Dominators) {
        (&self.graph, self.dominators())
    }

    /// The reverse graph and the post-dominators, for a backward problem.
    pub fn backward(&self) -> (&Graph, &Dominators) {
        (&self.reverse().graph, self.post_dominators())
    }

    pub fn loops(&self) -> &LoopNest {
        self.loops.get_or_init(|| LoopNest::new(&self.graph))
    }

    /// The loop whose header is `block`.
    pub fn loop_headed_by(&self, block: Block) -> Option<Loop> {
        if !self.is_header(block) {
            return None;
        }
        self.loops().innermost(block)
    }

    /// The back edges of `lp`.
    pub fn latches(&self, lp: Loop) -> &[Edge] {
        self.retreating_edges(self.loops().header(lp))
    }

    /// Whether every iteration of `lp` that goes round again has run `block`.
    pub fn dominates_latches(&self, lp: Loop, block: Block) -> bool {
        self.latches(lp)
            .iter()
            .all(|latch| self.dominators().dominates(block, latch.from))
    }

    /// The root of the post-dominator tree, which is no block of the function.
    pub fn exit(&self) -> Block {
        Block::new(self.size())
    }

    /// The blocks with an edge to the exit: those without successors, and one in each endless loop.
    pub fn exiting_blocks(&self) -> &[Block] {
        self.reverse().graph.successors(self.exit())
    }

    pub fn post_dominators(&self) -> &Dominators {
        &self.reverse().dominators
    }

    /// The blocks whose branches decide whether `block` runs. Cytron and others (section 6) show
    /// that these are its dominance frontier in the reverse graph.
    pub fn controllers(&self, block: Block) -> &[Block] {
        let Reverse { graph, dominators } = self.reverse();
        let frontiers = self
            .controllers
            .get_or_init(|| dominators.all_frontiers(graph));
        &frontiers[block]
    }

    /// The edges that `block` is control dependent on: taking one makes it certain to run.
    pub fn controlling_edges(&self, block: Block) -> impl Iterator<Item = Edge> + '_ {
        self.controllers(block).iter().flat_map(move |&from| {
            let targets = self.successors(from).iter().enumerate();
            let certain =
                targets.filter(move |&(_, &to)| self.post_dominators().dominates(block, to));
            certain.map(move |(index, _)| Edge::new(from, index))
        })
    }

    /// Whether entering the function makes `block` certain to run.
    pub fn depends_on_entry(&self, block: Block) -> bool {
        self.post_dominators().dominates(block, self.entry())
    }

    /// About how many blocks lie on the paths from `dominator` to `block`. It errs on the high
    /// side.
    pub fn blocks_between(&self, dominator: Block, block: Block) -> usize {
        let nest = self.loops();
        // A path may go round any loop that it enters.
        let entered = nest
            .left(block, dominator)
            .map_or(0, |entered| nest.blocks(entered).len());
        self.rank(block).saturating_sub(self.rank(dominator)) + entered
    }

    /// Walks the backward slice of `roots`: the values that they are computed from. `visit` returns
    /// whether to go on to the operands of a value, and must refuse one that it has seen.
    pub fn slice(
        &self,
        func: &Function,
        mut roots: Vec<Value>,
        mut visit: impl FnMut(Value) -> bool,
    ) {
        while let Some(value) = roots.pop() {
            if !visit(value) {
                continue;
            }
            match func.dfg.value_def(value) {
                ValueDef::Param(block, position) => {
                    let edges = self.incoming(block).iter();
                    roots.extend(edges.filter_map(|edge| edge.value(func, position)));
                }
                def => roots.extend(func.dfg.inst_args(def.unwrap_inst())),
            }
        }
    }

    fn reverse(&self) -> &Reverse {
        self.reverse.get_or_init(|| self.build_reverse())
    }

    fn build_reverse(&self) -> Reverse {
        let graph = Graph::new(self.exit(), self.size() + 1, |block, list| {
            if block == self.exit() {
                self.choose_exiting_blocks(list);
            } else {
                list.extend(self.predecessors(block));
            }
        });
        Reverse {
            dominators: Dominators::new(&graph),
            graph,
        }
    }

    /// Adds blocks to `chosen` until every block can reach one. Postorder picks the bottom of an
    /// endless loop, which leaves its body with the post-dominators that it would have in a loop
    /// that ends.
    fn choose_exiting_blocks(&self, chosen: &mut Vec<Block>) {
        let ends = self
            .order()
            .iter()
            .filter(|&&block| self.successors(block).is_empty());
        let mut reaches_exit = DenseSet::new(self.size());
        let mut pending = Vec::with_capacity(self.order().len());
        for &candidate in ends.chain(self.order().iter().rev()) {
            if reaches_exit.insert(candidate) {
                chosen.push(candidate);
                pending.push(candidate);
            }
            while let Some(block) = pending.pop() {
                for from in self.predecessors(block) {
                    if reaches_exit.insert(from) {
                        pending.push(from);
                    }
                }
            }
        }
    }
}

impl std::ops::Deref for ControlFlow {
    type Target = Graph;

    fn deref(&self) -> &Graph {
        &self.graph
    }
}
