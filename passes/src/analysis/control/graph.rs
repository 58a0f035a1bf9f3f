//! A rooted multigraph of blocks, and its depth-first orders.

use cranelift_codegen::entity::{EntityRef, SecondaryMap};
use cranelift_codegen::ir::Block;

use crate::clif::edges::Edge;
use crate::multimap::Multimap;

const UNREACHED: u32 = u32::MAX;

/// Blocks that the entry does not reach are in no order, and have no edges.
pub struct Graph {
    size: usize,
    nodes: SecondaryMap<Block, Node>,
    /// The lists of all the blocks, end to end.
    successors: Vec<Block>,
    incoming: Vec<Edge>,
    preorder: Vec<Block>,
    reverse_postorder: Vec<Block>,
}

#[derive(Clone, Copy)]
struct Node {
    successors: Span,
    incoming: Span,
    /// The block's position in the preorder.
    preorder: u32,
    /// The preorder position of the block from which the search found this one.
    parent: u32,
    /// The block's position in the reverse postorder.
    rank: u32,
}

/// One block's part of a list.
#[derive(Clone, Copy, Default)]
struct Span {
    start: u32,
    end: u32,
}

impl Span {
    fn of<T>(self, list: &[T]) -> &[T] {
        &list[self.start as usize..self.end as usize]
    }
}

impl Graph {
    /// Blocks are numbered below `size`. `add_successors` appends those of a block to a list, and
    /// is called once for each block that `entry` reaches.
    pub fn new(
        entry: Block,
        size: usize,
        add_successors: impl FnMut(Block, &mut Vec<Block>),
    ) -> Self {
        let mut nodes = SecondaryMap::with_default(Node {
            successors: Span::default(),
            incoming: Span::default(),
            preorder: UNREACHED,
            parent: 0,
            rank: UNREACHED,
        });
        nodes.resize(size);
        let mut graph = Self {
            size,
            nodes,
            successors: Vec::with_capacity(2 * size),
            incoming: Vec::new(),
            preorder: Vec::with_capacity(size),
            reverse_postorder: Vec::with_capacity(size),
        };
        graph.search(entry, add_successors);
        graph.collect_incoming();
        graph
    }

    pub fn from_edges(entry: Block, size: usize, edges: &[(Block, Block)]) -> Self {
        let successors = Multimap::new(edges);
        Self::new(entry, size, |block, list| list.extend(&successors[block]))
    }

    /// The depth-first search. It takes last successors first, so that the reverse postorder lists
    /// first ones first.
    fn search(&mut self, entry: Block, mut add_successors: impl FnMut(Block, &mut Vec<Block>)) {
        let mut block = entry;
        let mut parent = 0;
        loop {
            // Enter `block`. Until the search leaves it, its `rank` counts the successors still to
            // try.
            let start = self.successors.len() as u32;
            add_successors(block, &mut self.successors);
            let end = self.successors.len() as u32;
            let node = &mut self.nodes[block];
            node.successors = Span { start, end };
            node.preorder = self.preorder.len() as u32;
            node.parent = parent;
            node.rank = end - start;
            self.preorder.push(block);

            // Back up to the nearest block that has a successor which is new.
            loop {
                if let Some(next) = self.take_new_successor(block) {
                    parent = self.nodes[block].preorder;
                    block = next;
                    break;
                }
                self.reverse_postorder.push(block);
                if block == entry {
                    self.reverse_postorder.reverse();
                    return;
                }
                block = self.preorder[self.nodes[block].parent as usize];
            }
        }
    }

    /// Returns the next successor of `block` that the search has not reached. Each edge that it
    /// tries is counted in the `incoming.end` of its target.
    fn take_new_successor(&mut self, block: Block) -> Option<Block> {
        let Node {
            successors,
            rank: untried,
            ..
        } = self.nodes[block];
        for index in (0..untried).rev() {
            let next = self.successors[(successors.start + index) as usize];
            let node = &mut self.nodes[next];
            node.incoming.end += 1;
            if node.preorder == UNREACHED {
                self.nodes[block].rank = index;
                return Some(next);
            }
        }
        None
    }

    /// Gives the blocks their ranks, and sorts the edges by their targets.
    fn collect_incoming(&mut self) {
        let mut start = 0;
        for (&block, rank) in self.reverse_postorder.iter().zip(0..) {
            let node = &mut self.nodes[block];
            let count = node.incoming.end;
            node.incoming = Span { start, end: start };
            node.rank = rank;
            start += count;
        }
        self.incoming = vec![Edge::new(self.entry(), 0); self.successors.len()];
        for &from in &self.reverse_postorder {
            let successors = self.nodes[from].successors.of(&self.successors);
            for (index, &to) in successors.iter().enumerate() {
                let span = &mut self.nodes[to].incoming;
                self.incoming[span.end as usize] = Edge::new(from, index);
                span.end += 1;
            }
        }
    }

    pub fn entry(&self) -> Block {
        self.preorder[0]
    }

    /// The bound on the numbers of blocks, reachable or not.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The target of each edge of `block`, in the order of the terminator's destinations.
    pub fn successors(&self, block: Block) -> &[Block] {
        self.nodes[block].successors.of(&self.successors)
    }

    /// The edges into `block`, in the order of their sources' ranks. Retreating edges come last.
    pub fn incoming(&self, block: Block) -> &[Edge] {
        self.nodes[block].incoming.of(&self.incoming)
    }

    /// The incoming edges that do not retreat.
    pub fn forward_edges(&self, block: Block) -> &[Edge] {
        let incoming = self.incoming(block);
        &incoming[..incoming.partition_point(|edge| !self.retreats(edge.from, block))]
    }

    /// The incoming edges that retreat.
    pub fn retreating_edges(&self, block: Block) -> &[Edge] {
        &self.incoming(block)[self.forward_edges(block).len()..]
    }

    /// The source of each edge into `block`. Parallel edges repeat their source.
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
        self.nodes[block].rank as usize
    }

    pub fn is_reachable(&self, block: Block) -> bool {
        block.index() < self.size && self.nodes[block].rank != UNREACHED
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

    /// Whether an edge of `block` retreats.
    pub fn is_latch(&self, block: Block) -> bool {
        let successors = self.successors(block);
        successors.iter().any(|&next| self.retreats(block, next))
    }

    /// The reachable blocks, in the order in which the search found them.
    pub fn preorder(&self) -> &[Block] {
        &self.preorder
    }

    /// The position of `block` in `preorder`.
    pub fn number(&self, block: Block) -> usize {
        self.nodes[block].preorder as usize
    }

    /// The number of the block from which the search found `block`.
    pub(super) fn parent_number(&self, block: Block) -> usize {
        self.nodes[block].parent as usize
    }

    /// Whether the search found `descendant` while it was inside `ancestor`.
    pub(super) fn is_search_ancestor(&self, ancestor: Block, descendant: Block) -> bool {
        // Only an ancestor comes first in both the preorder and the reverse postorder.
        self.number(ancestor) <= self.number(descendant)
            && self.rank(ancestor) <= self.rank(descendant)
    }
}
