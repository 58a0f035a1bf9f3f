//! φ placement without dominance frontiers: Cytron and Ferrante's "Efficiently computing φ-nodes on
//! the fly".
//!
//! A block needs a φ if a predecessor has a sparse node, which is a definition or a φ, above it in
//! the dominator tree and below the block's own dominator. So the tree is decided from the bottom
//! up, one set of siblings at a time.
//!
//! Cytron and Ferrante find that node with Tarjan's `Eval` and `Link`. Here only nodes that are not
//! sparse are ever linked to their dominators, which makes `Eval` a plain union-find with the same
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
    // From here on, blocks go by their numbers in the dominator tree's preorder.
    let blocks = dominators.preorder();
    let mut forest = Forest::new(blocks.len());
    for &block in definitions {
        if graph.is_reachable(block) {
            forest.members[dominators.number(block)].is_sparse = true;
        }
    }

    // The blocks that need a φ.
    let mut pending = Vec::new();
    // Pairs of a sibling, and a block that needs a φ if that sibling gets one.
    let mut waiting = Vec::new();
    for (parent, &dominator) in blocks.iter().enumerate().rev() {
        // Find what reaches each child along each edge.
        for child in dominators.children(dominator) {
            let join = dominators.number(child);
            for from in graph.predecessors(child).filter(|&from| from != dominator) {
                let top = forest.top(dominators.number(from));
                if forest.members[top].is_sparse {
                    pending.push(join);
                } else {
                    waiting.push((top, join));
                }
            }
        }

        // Place the φs. Each makes its block sparse, which may call for more.
        waiting.sort_unstable();
        while let Some(join) = pending.pop() {
            let member = &mut forest.members[join];
            if member.has_phi {
                continue;
            }
            member.has_phi = true;
            member.is_sparse = true;
            place(blocks[join]);
            let first = waiting.partition_point(|&(sibling, _)| sibling < join);
            let dependants = waiting[first..]
                .iter()
                .take_while(|&&(sibling, _)| sibling == join);
            pending.extend(dependants.map(|&(_, block)| block));
        }
        waiting.clear();

        // A child that is not sparse passes on whatever reaches its dominator.
        for child in dominators.children(dominator) {
            let child = dominators.number(child);
            if !forest.members[child].is_sparse {
                forest.link(child, parent);
            }
        }
    }
}

/// Union by rank with path halving. Each set is a piece of the dominator tree, and knows its top.
struct Forest {
    members: Vec<Member>,
}

#[derive(Clone, Copy)]
struct Member {
    parent: u32,
    /// The highest block of the set, if this member is its root.
    top: u32,
    rank: u8,
    /// Whether the block has a definition or a φ.
    is_sparse: bool,
    has_phi: bool,
}

impl Forest {
    fn new(size: usize) -> Self {
        let singleton = |node| Member {
            parent: node,
            top: node,
            rank: 0,
            is_sparse: false,
            has_phi: false,
        };
        Self {
            members: (0..size as u32).map(singleton).collect(),
        }
    }

    fn find(&mut self, mut node: usize) -> usize {
        while self.members[node].parent as usize != node {
            self.members[node].parent = self.members[self.members[node].parent as usize].parent;
            node = self.members[node].parent as usize;
        }
        node
    }

    fn top(&mut self, node: usize) -> usize {
        let root = self.find(node);
        self.members[root].top as usize
    }

    fn link(&mut self, child: usize, parent: usize) {
        let below = self.find(child);
        let above = self.find(parent);
        let (small, large) = if self.members[below].rank <= self.members[above].rank {
            (below, above)
        } else {
            (above, below)
        };
        self.members[large].rank += u8::from(self.members[small].rank == self.members[large].rank);
        self.members[small].parent = large as u32;
        self.members[large].top = parent as u32;
    }
}
