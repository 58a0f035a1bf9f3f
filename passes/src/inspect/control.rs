//! A view of control flow: dominance, control dependence, φ placement and loops.

use std::fmt;

use cranelift_codegen::ir::{Block, Function};

use crate::analysis::control;
use crate::analysis::sparse::{Placement, Placer};
use crate::clif::edges;

/// A function's control-flow graph, and what follows from it: dominance, control dependence and
/// loops.
///
/// The answers hold for any graph. Blocks that the entry does not reach take no part in them. Each
/// analysis is computed on first use and kept, so this can be sent to another thread but not shared
/// with one.
///
/// ```
/// use cranelift_codegen::ir::Block;
///
/// let func = cranelift_reader::parse_functions(
///     "function %diamond(i8) {
///     block0(v0: i8):
///         brif v0, block1, block2
///     block1:
///         jump block2
///     block2:
///         return
///     }",
/// )?
/// .remove(0);
/// let [entry, side, join] = [0, 1, 2].map(Block::from_u32);
///
/// let flow = gatelift::inspect::ControlFlow::new(&func).expect("it has a body");
/// assert_eq!(flow.frontier(side), [join]);
/// assert_eq!(flow.immediate_post_dominator(entry), Some(join));
/// assert_eq!(flow.controlling_edges(side)[0].label(&func), "true");
/// # Ok::<(), cranelift_reader::ParseError>(())
/// ```
pub struct ControlFlow(control::ControlFlow);

impl fmt::Debug for ControlFlow {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("ControlFlow")
            .field("blocks", &self.blocks())
            .finish_non_exhaustive()
    }
}

/// One destination of a block's terminator. Several may lead to the same block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Edge {
    /// The block that it leaves.
    pub from: Block,
    /// Its position in `InstructionData::branch_destination`.
    pub index: usize,
    /// The block that it enters.
    pub to: Block,
}

impl Edge {
    /// Says when the edge is taken: `true` or `false` for `brif`; an index or `default` for
    /// `br_table`; a tag, `default` or `return` for `try_call`. Empty for `jump`.
    pub fn label(&self, func: &Function) -> String {
        edges::Edge::new(self.from, self.index).label(func)
    }
}

/// A strongly connected region. Its inner loops are the regions that are left without its header.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loop {
    /// The block where it is entered, or one of them if it is irreducible.
    pub header: Block,
    /// The header of the loop around it.
    pub parent: Option<Block>,
    /// How deeply it is nested: 1 for an outermost loop.
    pub depth: u32,
    /// Whether the header is its only entry.
    pub is_reducible: bool,
    /// Its blocks and those of its inner loops, in order of their numbers.
    pub blocks: Vec<Block>,
}

impl ControlFlow {
    /// Analyses the control flow of `func`. Returns `None` if `func` has no blocks.
    pub fn new(func: &Function) -> Option<Self> {
        let has_body = func.layout.entry_block().is_some();
        has_body.then(|| Self(control::ControlFlow::new(func)))
    }

    /// The reachable blocks, in reverse postorder.
    pub fn blocks(&self) -> &[Block] {
        self.0.order()
    }

    /// The edges that leave `block`.
    pub fn edges(&self, block: Block) -> Vec<Edge> {
        let mut edges = Vec::new();
        for (index, &to) in self.0.successors(block).iter().enumerate() {
            edges.push(Edge {
                from: block,
                index,
                to,
            });
        }
        edges
    }

    /// The last block before `block` on every path from the entry.
    pub fn immediate_dominator(&self, block: Block) -> Option<Block> {
        self.0.dominators().parent(block)
    }

    /// The first block after `block` on every path out of the function. An endless loop counts as
    /// having a way out at its bottom.
    pub fn immediate_post_dominator(&self, block: Block) -> Option<Block> {
        self.0
            .post_dominators()
            .parent(block)
            .filter(|&parent| parent != self.0.exit())
    }

    /// The blocks that `block` does not strictly dominate, though it dominates a predecessor.
    pub fn frontier(&self, block: Block) -> Vec<Block> {
        sorted(self.0.frontiers()[block].to_vec())
    }

    /// The blocks where a variable that is assigned in `blocks` needs a φ.
    pub fn iterated_frontier(&self, blocks: &[Block]) -> Vec<Block> {
        self.place_phis(&[blocks], Placement::OnTheFly).remove(0)
    }

    /// The iterated frontier of each of `variables`, which lists the blocks that assign it.
    pub fn place_phis(
        &self,
        variables: &[impl AsRef<[Block]>],
        placement: Placement,
    ) -> Vec<Vec<Block>> {
        let mut placer = Placer::new(&self.0, placement);
        let mut frontiers = Vec::with_capacity(variables.len());
        for assigning_blocks in variables {
            let mut joins = Vec::new();
            placer.place(assigning_blocks.as_ref(), |join| joins.push(join));
            frontiers.push(sorted(joins));
        }
        frontiers
    }

    /// The edges that `block` is control dependent on: taking one makes it certain to run, which it
    /// was not.
    pub fn controlling_edges(&self, block: Block) -> Vec<Edge> {
        let mut edges = Vec::new();
        for edge in self.0.controlling_edges(block) {
            edges.push(Edge {
                from: edge.from,
                index: edge.index as usize,
                to: self.0.target(edge),
            });
        }
        sorted(edges)
    }

    /// Whether entering the function makes `block` certain to run.
    pub fn depends_on_entry(&self, block: Block) -> bool {
        self.0.depends_on_entry(block)
    }

    /// Every loop, directly followed by those within it.
    pub fn loops(&self) -> Vec<Loop> {
        let nest = self.0.loops();
        let mut loops = Vec::new();
        for lp in nest.preorder() {
            let header = nest.header(lp);
            loops.push(Loop {
                header,
                parent: nest.parent(lp).map(|parent| nest.header(parent)),
                depth: nest.depth(header),
                is_reducible: nest.is_reducible(lp),
                blocks: sorted(nest.blocks(lp).to_vec()),
            });
        }
        loops
    }
}

fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort_unstable();
    items
}
