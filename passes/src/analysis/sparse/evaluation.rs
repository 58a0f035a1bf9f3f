//! Sparse evaluation graphs, after Choi, Cytron and Ferrante: a data-flow problem solved on just
//! the blocks that do something, and those where their effects meet.

use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::Block;

use super::on_the_fly;
use crate::analysis::control::{Dominators, Graph};
use crate::analysis::cost::Work;
use crate::tables;

/// Sets of up to 64 facts, which hold if they do on some path. Given the reverse graph, it solves a
/// backward problem.
pub struct Evaluation {
    /// For each block, the sparse nodes whose results it starts with and ends with.
    sources: SecondaryMap<Block, [u32; 2]>,
    facts: Vec<u64>,
}

impl Evaluation {
    /// Nothing holds at the root. `transfer` must be monotone, and is the identity outside
    /// `active`. `None` if the work runs out.
    pub fn solve(
        graph: &Graph,
        dominators: &Dominators,
        active: &[Block],
        transfer: impl Fn(Block, u64) -> u64,
        work: &Work,
    ) -> Option<Self> {
        // Placing the merges takes two walks of the graph, and finding the nodes one.
        if !work.spend(3 * graph.order().len()) {
            return None;
        }
        let (mut is_active, mut is_merge) = (
            EntitySet::with_capacity(graph.size()),
            EntitySet::with_capacity(graph.size()),
        );
        is_active.extend(active.iter().copied());
        on_the_fly::place(graph, dominators, active, |block| {
            _ = is_merge.insert(block)
        });

        // Node 0 is the root, and a block has one for its merge and one for its transfer, if it has
        // those.
        let (mut sources, mut sparse, mut count) = (
            tables::filled::<Block, [u32; 2]>(graph.size()),
            Vec::new(),
            0,
        );
        for &block in graph.order() {
            let mut source = dominators
                .parent(block)
                .map_or(0, |parent| sources[parent][1]);
            sources[block] = [is_merge.contains(block), is_active.contains(block)].map(|is_node| {
                count += u32::from(is_node);
                source = if is_node { count } else { source };
                source
            });
            sparse.extend((is_merge.contains(block) || is_active.contains(block)).then_some(block));
        }

        let (mut facts, mut is_changing) = (vec![0; count as usize + 1], true);
        let merges = sparse.iter().filter(|&&block| is_merge.contains(block));
        let round = sparse.len()
            + merges
                .map(|&block| graph.incoming(block).len())
                .sum::<usize>();
        while std::mem::take(&mut is_changing) {
            // A fact may take a round for each back edge that it crosses.
            if !work.spend(round) {
                return None;
            }
            for &block in &sparse {
                let [start, end] = sources[block].map(|source| source as usize);
                let old = facts[end];
                if is_merge.contains(block) {
                    facts[start] = graph
                        .predecessors(block)
                        .fold(0, |all, from| all | facts[sources[from][1] as usize]);
                }
                if is_active.contains(block) {
                    facts[end] = transfer(block, facts[start]);
                }
                is_changing |= facts[end] != old;
            }
        }
        Some(Self { sources, facts })
    }

    /// What holds before the block's transfer, in the direction of the problem.
    pub fn before(&self, block: Block) -> u64 {
        self.facts[self.sources[block][0] as usize]
    }

    pub fn after(&self, block: Block) -> u64 {
        self.facts[self.sources[block][1] as usize]
    }
}

#[cfg(test)]
mod tests {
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
