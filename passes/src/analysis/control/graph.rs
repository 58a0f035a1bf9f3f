//! A rooted multigraph of blocks, and its depth-first orders.

use cranelift_codegen::entity::{EntityRef, SecondaryMap};
use cranelift_codegen::ir::Block;

use crate::clif::edges::Edge;
use crate::multimap::Multimap;

const UNREACHED: u32 = u32::MAX;

/// Blocks that the entry does not reach are in no order, and are nobody's predecessor.
pub struct Graph {
    size: usize,
    successors: Multimap<Block, Block>,
    incoming: Multimap<Block, Edge>,
    preorder: Vec<Block>,
    reverse_postorder: Vec<Block>,
    visits: SecondaryMap<Block, Visit>,
}

/// A block's place in the depth-first search.
#[derive(Clone, Copy)]
struct Visit {
    preorder: u32,
    parent: u32,
    rank: u32,
}

impl Graph {
    /// Blocks are numbered below `size`.
    pub fn new(entry: Block, size: usize, edges: &[(Block, Block)]) -> Self {
        let successors = Multimap::new(edges);
        let mut visits = SecondaryMap::with_default(Visit {
            preorder: UNREACHED,
            parent: 0,
            rank: UNREACHED,
        });
        visits.resize(size);
        visits[entry].preorder = 0;
        let (mut preorder, mut order, mut path) = (
            Vec::with_capacity(size),
            Vec::with_capacity(size),
            Vec::with_capacity(size),
        );
        preorder.push(entry);
        // Last successors are searched first, so that the order lists first ones first.
        path.push((entry, successors[entry].iter().rev()));
        while let Some((block, rest)) = path.last_mut() {
            let parent = visits[*block].preorder;
            if let Some(&next) = rest.find(|&&next| visits[next].preorder == UNREACHED) {
                visits[next] = Visit {
                    preorder: preorder.len() as u32,
                    parent,
                    rank: UNREACHED,
                };
                preorder.push(next);
                path.push((next, successors[next].iter().rev()));
            } else {
                order.push(*block);
                path.pop();
            }
        }
        order.reverse();
        let mut incoming = Vec::with_capacity(edges.len());
        for (rank, &from) in order.iter().enumerate() {
            visits[from].rank = rank as u32;
            incoming.extend(
                successors[from]
                    .iter()
                    .enumerate()
                    .map(|(index, &to)| (to, Edge::new(from, index))),
            );
        }
        Self {
            size,
            successors,
            incoming: Multimap::new(&incoming),
            preorder,
            reverse_postorder: order,
            visits,
        }
    }

    pub fn entry(&self) -> Block {
        self.preorder[0]
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// One for each edge, in the order of the terminator's destinations.
    pub fn successors(&self, block: Block) -> &[Block] {
        &self.successors[block]
    }

    /// In the order of their sources' ranks, so retreating edges come last.
    pub fn incoming(&self, block: Block) -> &[Edge] {
        &self.incoming[block]
    }

    /// The incoming edges that do not retreat.
    pub fn forward_edges(&self, block: Block) -> &[Edge] {
        let incoming = self.incoming(block);
        &incoming[..incoming.partition_point(|edge| !self.retreats(edge.from, block))]
    }

    /// The other incoming edges.
    pub fn retreating_edges(&self, block: Block) -> &[Edge] {
        &self.incoming(block)[self.forward_edges(block).len()..]
    }

    /// One for each edge.
    pub fn predecessors(&self, block: Block) -> impl Iterator<Item = Block> + '_ {
        self.incoming(block).iter().map(|edge| edge.from)
    }

    pub fn target(&self, edge: Edge) -> Block {
        self.successors(edge.from)[edge.index as usize]
    }

    /// The reachable blocks in reverse postorder: each comes after its dominators.
    pub fn order(&self) -> &[Block] {
        &self.reverse_postorder
    }

    /// The position of `block` in `order`.
    pub fn rank(&self, block: Block) -> usize {
        self.visits[block].rank as usize
    }

    pub fn is_reachable(&self, block: Block) -> bool {
        block.index() < self.size && self.visits[block].rank != UNREACHED
    }

    /// Whether an edge leads back up the search. Every cycle has such an edge.
    pub fn retreats(&self, from: Block, to: Block) -> bool {
        self.rank(to) <= self.rank(from)
    }

    /// Whether some cycle is first entered at `block`.
    pub fn is_header(&self, block: Block) -> bool {
        self.incoming(block)
            .last()
            .is_some_and(|edge| self.retreats(edge.from, block))
    }

    pub fn preorder(&self) -> &[Block] {
        &self.preorder
    }

    /// The position of `block` in `preorder`.
    pub fn number(&self, block: Block) -> usize {
        self.visits[block].preorder as usize
    }

    /// The number of the block from which the search found `block`.
    pub(super) fn parent_number(&self, block: Block) -> usize {
        self.visits[block].parent as usize
    }

    /// Whether the search found `descendant` while it was inside `ancestor`.
    pub(super) fn is_search_ancestor(&self, ancestor: Block, descendant: Block) -> bool {
        self.number(ancestor) <= self.number(descendant)
            && self.rank(ancestor) <= self.rank(descendant)
    }
}
