//! Sparse evaluation graphs, after Choi, Cytron and Ferrante: a data-flow problem solved on just
//! the blocks that do something, and those where their effects meet.

use cranelift_codegen::ir::Block;

use super::on_the_fly;
use crate::analysis::control::{Dominators, Graph};
use crate::analysis::cost::Work;

/// The solution of a problem of up to 64 facts, each of which holds if it does on some path. On the
/// reverse graph, the problem is a backward one.
pub struct Evaluation<'a> {
    dominators: &'a Dominators,
    /// By each block's number in the dominator tree. A function may have lost most of its blocks,
    /// and a table with room for those would cost more than the solution is charged.
    nodes: Vec<BlockNodes>,
    /// The facts at each sparse node. Node 0 is the root.
    facts: Vec<u64>,
}

/// The sparse nodes whose facts a block starts with and ends with.
#[derive(Clone, Copy, Default)]
struct BlockNodes {
    start: u32,
    end: u32,
}

/// A block with a node for its merge, a node for its transfer, or both.
struct SparseBlock {
    block: Block,
    is_merge: bool,
    is_active: bool,
}

impl<'a> Evaluation<'a> {
    /// Solves the problem from a root where nothing holds. `transfer` must be monotone, and is the
    /// identity outside `active`. `None` if the work runs out.
    pub fn solve(
        graph: &Graph,
        dominators: &'a Dominators,
        active: &[Block],
        transfer: impl Fn(Block, u64) -> u64,
        work: &Work,
    ) -> Option<Self> {
        // Placing the merges takes two walks of the graph, and finding the nodes one.
        if !work.try_spend(3 * graph.order().len()) {
            return None;
        }
        let (mut solution, sparse_blocks) = Self::build_graph(graph, dominators, active);

        let merges = sparse_blocks.iter().filter(|sparse| sparse.is_merge);
        let merged_edges: usize = merges.map(|merge| graph.incoming(merge.block).len()).sum();
        let steps_per_round = sparse_blocks.len() + merged_edges;
        // A fact may take a round for each back edge that it crosses.
        while work.try_spend(steps_per_round) {
            let has_changed = solution.propagate(graph, &sparse_blocks, &transfer);
            if !has_changed {
                return Some(solution);
            }
        }
        None
    }

    /// Numbers the sparse nodes. Also returns the blocks that have any, in reverse postorder.
    fn build_graph(
        graph: &Graph,
        dominators: &'a Dominators,
        active: &[Block],
    ) -> (Self, Vec<SparseBlock>) {
        let count = graph.order().len();
        let mut is_active = vec![false; count];
        for &block in active {
            is_active[dominators.number(block)] = true;
        }
        let mut is_merge = vec![false; count];
        on_the_fly::place(graph, dominators, active, |block| {
            is_merge[dominators.number(block)] = true;
        });

        let mut nodes = vec![BlockNodes::default(); count];
        let mut sparse_blocks = Vec::with_capacity(count);
        let mut last_node = 0;
        for &block in graph.order() {
            let number = dominators.number(block);
            let is_merge = is_merge[number];
            let is_active = is_active[number];
            // Without a merge, a block starts with what its immediate dominator ends with.
            let mut start = dominators
                .parent(block)
                .map_or(0, |parent| nodes[dominators.number(parent)].end);
            if is_merge {
                last_node += 1;
                start = last_node;
            }
            let mut end = start;
            if is_active {
                last_node += 1;
                end = last_node;
            }
            nodes[number] = BlockNodes { start, end };
            if is_merge || is_active {
                sparse_blocks.push(SparseBlock {
                    block,
                    is_merge,
                    is_active,
                });
            }
        }
        let facts = vec![0; last_node as usize + 1];
        let solution = Self {
            dominators,
            nodes,
            facts,
        };
        (solution, sparse_blocks)
    }

    /// Evaluates each sparse node once. Returns whether any block ends with new facts.
    fn propagate(
        &mut self,
        graph: &Graph,
        sparse_blocks: &[SparseBlock],
        transfer: impl Fn(Block, u64) -> u64,
    ) -> bool {
        let mut has_changed = false;
        for sparse in sparse_blocks {
            let block = sparse.block;
            let BlockNodes { start, end } = self.nodes_of(block);
            let old_facts = self.after(block);
            if sparse.is_merge {
                self.facts[start as usize] = graph
                    .predecessors(block)
                    .fold(0, |all, from| all | self.after(from));
            }
            if sparse.is_active {
                self.facts[end as usize] = transfer(block, self.before(block));
            }
            has_changed |= self.after(block) != old_facts;
        }
        has_changed
    }

    fn nodes_of(&self, block: Block) -> BlockNodes {
        self.nodes[self.dominators.number(block)]
    }

    /// What holds before the block's transfer, in the direction of the problem.
    pub fn before(&self, block: Block) -> u64 {
        self.facts[self.nodes_of(block).start as usize]
    }

    /// What holds after the block's transfer.
    pub fn after(&self, block: Block) -> u64 {
        self.facts[self.nodes_of(block).end as usize]
    }
}

#[cfg(test)]
mod tests {
    use cranelift_codegen::entity::SecondaryMap;

    use super::*;
    use crate::analysis::control::tests::random_flows;

    #[test]
    fn the_sparse_solution_is_the_dense_one() {
        let mut rng = fastrand::Rng::with_seed(1);
        for cfg in random_flows() {
            let active: Vec<_> = cfg
                .order()
                .iter()
                .copied()
                .filter(|_| rng.u8(..3) == 0)
                .collect();
            let effects: Vec<_> = (0..=cfg.size())
                .map(|_| (rng.u64(..) & rng.u64(..), rng.u64(..)))
                .collect();
            let transfer = |block: Block, facts| {
                let (made, kept) = effects[block.as_u32() as usize];
                if active.contains(&block) {
                    facts & kept | made
                } else {
                    facts
                }
            };
            for (graph, dominators) in [cfg.forward(), cfg.backward()] {
                let mut dense = SecondaryMap::<Block, u64>::new();
                for &block in graph
                    .order()
                    .iter()
                    .cycle()
                    .take(graph.size() * graph.size())
                {
                    dense[block] = graph
                        .predecessors(block)
                        .fold(0, |all, from| all | transfer(from, dense[from]));
                }
                let sparse =
                    Evaluation::solve(graph, dominators, &active, transfer, &Work::unlimited())
                        .unwrap();
                for &block in graph.order() {
                    assert_eq!(
                        (sparse.before(block), sparse.after(block)),
                        (dense[block], transfer(block, dense[block]))
                    );
                }
            }
        }
    }
}
