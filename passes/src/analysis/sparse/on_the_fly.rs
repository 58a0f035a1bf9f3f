//! φ placement without dominance frontiers: Cytron and Ferrante's "Efficiently computing φ-nodes on
//! the fly".
//!
//! A block needs a φ if a predecessor has a sparse node, which is a definition or a φ, above it in
//! the dominator tree and below the block's own dominator. So the tree is decided from the bottom
//! up, one set of siblings at a time.
//!
//! The paper finds that node with Tarjan's `Eval` and `Link`. Here only nodes that are not sparse
//! are ever linked to their dominators, which makes `Eval` a plain union-find with the same
//! O(Eα(E)) bound. Siblings that depend on each other are settled by a worklist, where the paper
//! collapses their cycles.

use cranelift_codegen::ir::Block;

use crate::analysis::control::{Dominators, Graph};

/// Calls `place` once for each block where a variable that is defined in `definitions` needs a φ.
pub fn place(
    graph: &Graph,
    dominators: &Dominators,
    definitions: &[Block],
    mut place: impl FnMut(Block),
) {
    let blocks = dominators.preorder();
    let (mut is_sparse, mut has_phi) = (vec![false; blocks.len()], vec![false; blocks.len()]);
    definitions
        .iter()
        .filter(|&&block| graph.is_reachable(block))
        .for_each(|&block| is_sparse[dominators.number(block)] = true);
    let mut forest = Forest::new(blocks.len());
    // The blocks that need a φ, and those that do if a sibling turns out to be sparse.
    let (mut pending, mut waiting) = (Vec::new(), Vec::new());
    for (parent, &dominator) in blocks.iter().enumerate().rev() {
        for child in dominators.children(dominator) {
            for from in graph.predecessors(child).filter(|&from| from != dominator) {
                match forest.top(dominators.number(from)) {
                    above if is_sparse[above] => pending.push(dominators.number(child)),
                    sibling => waiting.push((sibling, dominators.number(child))),
                }
            }
        }
        waiting.sort_unstable();
        while let Some(join) = pending.pop() {
            if !std::mem::replace(&mut has_phi[join], true) {
                place(blocks[join]);
                is_sparse[join] = true;
                let dependants =
                    waiting[waiting.partition_point(|&(sibling, _)| sibling < join)..].iter();
                pending.extend(
                    dependants
                        .take_while(|&&(sibling, _)| sibling == join)
                        .map(|&(_, block)| block),
                );
            }
        }
        waiting.clear();
        let children = dominators
            .children(dominator)
            .map(|child| dominators.number(child));
        children
            .filter(|&child| !is_sparse[child])
            .for_each(|child| forest.link(child, parent));
    }
}

/// Union by rank with path halving. Each set is a piece of the dominator tree, and knows its top.
struct Forest(Vec<Member>);

#[derive(Clone, Copy)]
struct Member {
    parent: u32,
    top: u32,
    rank: u8,
}

impl Forest {
    fn new(size: usize) -> Self {
        Self(
            (0..size as u32)
                .map(|node| Member {
                    parent: node,
                    top: node,
                    rank: 0,
                })
                .collect(),
        )
    }

    fn find(&mut self, mut node: usize) -> usize {
        while self.0[node].parent as usize != node {
            self.0[node].parent = self.0[self.0[node].parent as usize].parent;
            node = self.0[node].parent as usize;
        }
        node
    }

    fn top(&mut self, node: usize) -> usize {
        let root = self.find(node);
        self.0[root].top as usize
    }

    fn link(&mut self, child: usize, parent: usize) {
        let (below, above) = (self.find(child), self.find(parent));
        let (small, large) = if self.0[below].rank <= self.0[above].rank {
            (below, above)
        } else {
            (above, below)
        };
        self.0[large].rank += u8::from(self.0[small].rank == self.0[large].rank);
        (self.0[small].parent, self.0[large].top) = (large as u32, parent as u32);
    }
}
