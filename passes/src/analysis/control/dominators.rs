//! Dominator trees, by the Semi-NCA form of Lengauer and Tarjan's algorithm, and dominance
//! frontiers.
//!
//! Given the reverse graph, the same code yields post-dominators and control dependence.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::Block;
use cranelift_codegen::packed_option::PackedOption;

use super::Graph;
use super::ancestors::Ancestors;
use crate::multimap::Multimap;
use crate::tables;

pub struct Dominators {
    nodes: SecondaryMap<Block, Node>,
    preorder: Vec<Block>,
}

#[derive(Clone, Copy, Default)]
struct Node {
    parent: PackedOption<Block>,
    /// The subtree is `preorder[number..number + size]`.
    number: u32,
    size: u32,
}

impl Dominators {
    pub fn new(graph: &Graph) -> Self {
        let mut nodes = SecondaryMap::<Block, Node>::new();
        nodes.resize(graph.size());
        for (&block, parent) in graph
            .preorder()
            .iter()
            .zip(immediate_dominators(graph))
            .skip(1)
        {
            nodes[block].parent = graph.preorder()[parent].into();
        }
        for &block in graph.order().iter().rev() {
            nodes[block].size += 1;
            if let Some(parent) = nodes[block].parent.expand() {
                nodes[parent].size += nodes[block].size;
            }
        }
        // Children take their places in reverse postorder, so `preorder` too follows forward edges.
        let mut preorder = graph.order().to_vec();
        let mut next_free = vec![1; preorder.len()];
        for &block in &graph.order()[1..] {
            let parent = nodes[nodes[block].parent.unwrap()];
            let number = next_free[parent.number as usize];
            next_free[parent.number as usize] += nodes[block].size;
            next_free[number as usize] = number + 1;
            nodes[block].number = number;
            preorder[number as usize] = block;
        }
        Self { nodes, preorder }
    }

    /// The immediate dominator.
    pub fn parent(&self, block: Block) -> Option<Block> {
        self.nodes[block].parent.expand()
    }

    pub fn children(&self, block: Block) -> impl Iterator<Item = Block> + '_ {
        let at = |number| self.preorder.get(number).copied();
        let siblings =
            std::iter::successors(
                at(self.number(block) + 1),
                move |&child| at(self.end(child)),
            );
        siblings.take_while(move |&child| self.parent(child) == Some(block))
    }

    /// A block dominates itself. Unreachable blocks have no part in the relation.
    pub fn dominates(&self, dominator: Block, block: Block) -> bool {
        let (above, below) = (self.nodes[dominator], self.nodes[block]);
        below.size != 0 && below.number.wrapping_sub(above.number) < above.size
    }

    /// Every block, directly followed by those that it dominates.
    pub fn preorder(&self) -> &[Block] {
        &self.preorder
    }

    /// The blocks that `block` dominates.
    pub fn subtree(&self, block: Block) -> &[Block] {
        &self.preorder[self.number(block)..self.end(block)]
    }

    /// The position of `block` in `preorder`.
    pub fn number(&self, block: Block) -> usize {
        self.nodes[block].number as usize
    }

    /// The position in `preorder` after the last block that `block` dominates.
    pub fn end(&self, block: Block) -> usize {
        (self.nodes[block].number + self.nodes[block].size) as usize
    }

    pub(super) fn all_frontiers(&self, graph: &Graph) -> Multimap<Block, Block> {
        self.frontiers(graph, usize::MAX)
            .expect("no size is beyond this one")
    }

    /// Cytron and others' Fig. 10: bottom-up, a block's frontier is those of its successors, and of
    /// its children's frontiers, that it does not immediately dominate. `None` as soon as their
    /// total size is above `most`.
    pub(super) fn frontiers(&self, graph: &Graph, most: usize) -> Option<Multimap<Block, Block>> {
        let mut pairs: Vec<(Block, Block)> = Vec::new();
        let mut spans = vec![0..0; self.preorder.len()];
        let mut last_owner = tables::filled::<Block, PackedOption<Block>>(graph.size());
        let mut candidates = Vec::new();
        for &block in self.preorder.iter().rev() {
            candidates.extend(graph.successors(block));
            for child in self.children(block) {
                candidates.extend(
                    pairs[spans[self.number(child)].clone()]
                        .iter()
                        .map(|&(_, member)| member),
                );
            }
            let start = pairs.len();
            for member in candidates.drain(..) {
                if self.parent(member) != Some(block) && last_owner[member] != block.into() {
                    last_owner[member] = block.into();
                    pairs.push((block, member));
                }
            }
            spans[self.number(block)] = start..Some(pairs.len()).filter(|&size| size <= most)?;
        }
        Some(Multimap::new(&pairs))
    }
}

/// Blocks go by their numbers in the depth-first search.
fn immediate_dominators(graph: &Graph) -> Vec<usize> {
    let mut parents: Vec<_> = graph
        .preorder()
        .iter()
        .map(|&block| graph.parent_number(block))
        .collect();
    let mut semi: Vec<_> = (0..parents.len()).collect();
    // The blocks done so far form a forest. `least[n]` is the least semidominator below
    // `ancestors[n]`.
    let (mut ancestors, mut least, mut path) = (parents.clone(), semi.clone(), Vec::new());
    for (number, &block) in graph.preorder().iter().enumerate().skip(1).rev() {
        for from in graph.predecessors(block).map(|from| graph.number(from)) {
            let mut top = from;
            while top > number && ancestors[top] > number {
                path.push(top);
                top = ancestors[top];
            }
            while let Some(below) = path.pop() {
                (ancestors[below], least[below]) = (ancestors[top], least[below].min(least[top]));
                top = below;
            }
            semi[number] = semi[number].min(least[from]);
        }
        least[number] = semi[number];
    }
    let mut tree = Ancestors::with_capacity(parents.len());
    for (parent, &semi) in parents.iter_mut().zip(&semi).skip(1) {
        if *parent > semi {
            *parent = tree.parent(tree.highest(*parent, |above| above > semi));
        }
        tree.add_child(*parent);
    }
    parents
}
