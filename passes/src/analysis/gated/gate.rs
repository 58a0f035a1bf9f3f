//! Finds the branches that decide by which edge a block is entered: the selectors of Havlak's Fig.
//! 4.
//!
//! As there, each edge's choice is pushed back towards the dominator, and a branch that receives
//! two different choices becomes a selector. The paper moves from a block to those that it is
//! control dependent on. That fails in a loop whose one exit lies in the middle of its body, since
//! that block post-dominates all the others. So this moves to a block's dominator when no choice is
//! pending in between, and otherwise to its predecessors.

use std::collections::BinaryHeap;

use cranelift_codegen::ir::Block;
use smallvec::{SmallVec, smallvec};

use crate::analysis::control::ControlFlow;
use crate::analysis::cost::Work;
use crate::clif::edges::Edge;

const MAX_EDGES: usize = 32;
const MAX_STEPS: usize = 96;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Choice {
    /// ⊤: none of the edges is taken.
    Never,
    /// The edge at this position.
    Edge(u8),
    /// What the selector at this position chooses.
    Selector(u8),
}

/// A DAG of branches that picks one of some edges.
pub struct Gate {
    pub root: Choice,
    /// Each comes after those that it chooses among, and has a choice for each of its block's
    /// edges.
    pub selectors: Vec<(Block, SmallVec<[Choice; 2]>)>,
}

impl Gate {
    /// `start` must dominate the sources of `edges`. A selector in an inner loop stands for its
    /// last iteration. `None` if the gate would be large or would pass through a tangled block, or
    /// the work runs out.
    pub fn new(
        cfg: &ControlFlow,
        start: Block,
        edges: &[Edge],
        is_thinned: bool,
        is_opaque_loop: impl Fn(Block) -> bool,
        work: &Work,
    ) -> Option<Self> {
        let leaf = |(position, edge): (usize, &Edge)| {
            (
                cfg.rank(edge.from),
                Some(edge.index),
                Choice::Edge(position as u8),
            )
        };
        // A block's rank, and the choice for one of its edges or else for all.
        let mut pending: BinaryHeap<_> =
            edges.iter().enumerate().take(MAX_EDGES).map(leaf).collect();
        let (merge, mut selectors) = (
            cfg.target(*edges.first().filter(|_| edges.len() <= MAX_EDGES)?),
            Vec::new(),
        );
        let is_certain =
            |later, earlier| is_thinned || cfg.post_dominators().dominates(later, earlier);
        for _ in 0..MAX_STEPS {
            let &(rank, index, mut choice) = pending.peek()?;
            let block = Some(cfg.order()[rank]).filter(|&block| !is_opaque_loop(block))?;
            if !work.spend(cfg.successors(block).len() + cfg.incoming(block).len()) {
                return None;
            }
            let mut choices: SmallVec<[_; 2]> =
                smallvec![Choice::Never; index.map_or(0, |_| cfg.successors(block).len())];
            while let Some(&(_, index, chosen)) = pending.peek().filter(|next| next.0 == rank) {
                index
                    .into_iter()
                    .for_each(|index| choices[index as usize] = chosen);
                pending.pop();
            }
            if choices.iter().any(|&other| {
                other != choice && (other != Choice::Never || !is_certain(merge, block))
            }) {
                choice = Choice::Selector(selectors.len() as u8);
                selectors.push((block, choices));
            }
            let Some(dominator) = cfg.dominators().parent(block).filter(|_| block != start) else {
                return Some(Self {
                    root: choice,
                    selectors,
                });
            };
            if pending
                .peek()
                .is_none_or(|next| next.0 < cfg.rank(dominator))
                && is_certain(block, dominator)
            {
                pending.push((cfg.rank(dominator), None, choice));
            } else {
                let forward = cfg.forward_edges(block).iter();
                pending.extend(forward.map(|edge| (cfg.rank(edge.from), Some(edge.index), choice)));
            }
        }
        None
    }
}
