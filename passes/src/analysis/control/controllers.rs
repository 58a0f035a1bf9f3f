//! Finds the blocks that a growing set of blocks is control dependent on, each once.
//!
//! The whole relation is quadratic on ladders and deep nests, so it is never built. A block depends
//! on an edge exactly if:
//!
//! 1. it post-dominates the edge's target, and
//! 2. it lies below the immediate post-dominator of the edge's source.
//!
//! With the edges sorted by their targets' preorder numbers, those that meet the first condition
//! are a range. A segment tree of minima finds the edges in that range that meet the second.

use cranelift_codegen::ir::Block;

use super::{ControlFlow, Dominators};

/// The leaf of an edge that has been reported, which no later search finds.
const REPORTED: u32 = u32::MAX;

pub struct Controllers<'a> {
    post_dominators: &'a Dominators,
    /// The number of an edge's target in the post-dominator tree, and its source.
    edges: Vec<(u32, Block)>,
    /// The segment tree, laid out as a binary heap. Each leaf is the number of the immediate
    /// post-dominator of an edge's source.
    minima: Vec<u32>,
    /// The nodes of the segment tree that are still to be searched.
    pending: Vec<usize>,
}

impl<'a> Controllers<'a> {
    pub fn new(cfg: &'a ControlFlow) -> Self {
        let (reverse, tree) = cfg.backward();
        let mut edges = Vec::with_capacity(tree.preorder().len());
        for (&to, number) in tree.preorder().iter().zip(0..) {
            for &from in reverse.successors(to) {
                // Nothing depends on an edge whose target post-dominates its source.
                if tree.parent(from) != Some(to) {
                    edges.push((number, from));
                }
            }
        }

        let count = edges.len();
        let mut minima = vec![REPORTED; 2 * count];
        for (leaf, &(_, from)) in minima[count..].iter_mut().zip(&edges) {
            *leaf = tree.parent(from).map_or(0, |join| tree.number(join) as u32);
        }
        for node in (1..count).rev() {
            minima[node] = minima[2 * node].min(minima[2 * node + 1]);
        }
        Self {
            post_dominators: tree,
            edges,
            minima,
            pending: Vec::new(),
        }
    }

    /// Visits the source of each edge that `block` depends on, unless an earlier block depended on
    /// that edge.
    pub fn take(&mut self, block: Block, mut visit: impl FnMut(Block)) {
        self.queue_edges_into_subtree(block);
        let number = self.post_dominators.number(block) as u32;
        while let Some(node) = self.pending.pop() {
            if self.minima[node] >= number {
                continue;
            }
            match node.checked_sub(self.edges.len()) {
                Some(edge) => {
                    visit(self.edges[edge].1);
                    self.remove_leaf(node);
                }
                None => self.pending.extend([2 * node, 2 * node + 1]),
            }
        }
    }

    /// Queues the nodes that cover the edges whose targets `block` post-dominates.
    fn queue_edges_into_subtree(&mut self, block: Block) {
        let mut start = self.first_leaf_from(self.post_dominators.number(block));
        let mut end = self.first_leaf_from(self.post_dominators.end(block));
        while start < end {
            if start % 2 == 1 {
                self.pending.push(start);
            }
            if end % 2 == 1 {
                self.pending.push(end - 1);
            }
            start = start.div_ceil(2);
            end /= 2;
        }
    }

    /// Returns the leaf of the first edge whose target has at least this `number`.
    fn first_leaf_from(&self, number: usize) -> usize {
        self.edges.len() + self.edges.partition_point(|&(to, _)| to < number as u32)
    }

    fn remove_leaf(&mut self, mut node: usize) {
        self.minima[node] = REPORTED;
        while node > 1 {
            node /= 2;
            self.minima[node] = self.minima[2 * node].min(self.minima[2 * node + 1]);
        }
    }
}
