//! Finds the blocks that a growing set of blocks is control dependent on, each once.
//!
//! The whole relation is quadratic on ladders and deep nests. But a block depends on an edge just
//! if it post-dominates the edge's target, and lies below the post-dominator of its source. With
//! the edges in the preorder of their targets the first is a range, and a tree of minima finds in
//! that range the edges that meet the second.

use cranelift_codegen::ir::Block;

use super::{ControlFlow, Dominators};

const FOUND: u32 = u32::MAX;

pub struct Controllers<'a> {
    post_dominators: &'a Dominators,
    /// The number of an edge's target in the post-dominator tree, and its source.
    edges: Vec<(u32, Block)>,
    /// A binary heap's layout. Each leaf is the number of the post-dominator of an edge's source.
    least: Vec<u32>,
    pending: Vec<usize>,
}

impl<'a> Controllers<'a> {
    pub fn new(cfg: &'a ControlFlow) -> Self {
        let ((reverse, tree), mut edges) = (cfg.backward(), Vec::new());
        for (&to, number) in tree.preorder().iter().zip(0..) {
            let branches = reverse
                .successors(to)
                .iter()
                .filter(|&&from| tree.parent(from) != Some(to));
            edges.extend(branches.map(|&from| (number, from)));
        }
        let mut least = vec![FOUND; edges.len()];
        least.extend(
            edges
                .iter()
                .map(|&(_, from)| tree.parent(from).map_or(0, |join| tree.number(join) as u32)),
        );
        (1..edges.len())
            .rev()
            .for_each(|node| least[node] = least[2 * node].min(least[2 * node + 1]));
        Self {
            post_dominators: tree,
            edges,
            least,
            pending: Vec::new(),
        }
    }

    /// Visits the source of each edge that `block` depends on, unless an earlier block depended on
    /// that edge.
    pub fn take(&mut self, block: Block, mut visit: impl FnMut(Block)) {
        let (number, count) = (self.post_dominators.number(block) as u32, self.edges.len());
        let [mut start, mut end] = [number, self.post_dominators.end(block) as u32]
            .map(|bound| count + self.edges.partition_point(|&(to, _)| to < bound));
        while start < end {
            self.pending.extend((start % 2 == 1).then_some(start));
            self.pending.extend((end % 2 == 1).then_some(end - 1));
            (start, end) = (start.div_ceil(2), end / 2);
        }
        while let Some(mut node) = self.pending.pop() {
            if self.least[node] >= number {
                continue;
            }
            let Some(leaf) = node.checked_sub(count) else {
                self.pending.extend([2 * node, 2 * node + 1]);
                continue;
            };
            visit(self.edges[leaf].1);
            self.least[node] = FOUND;
            while node > 1 {
                node /= 2;
                self.least[node] = self.least[2 * node].min(self.least[2 * node + 1]);
            }
        }
    }
}
