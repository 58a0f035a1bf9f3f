//! Dominator trees, by the Semi-NCA form of Lengauer and Tarjan's algorithm, and dominance
//! frontiers.
//!
//! Given the reverse graph, the same code yields post-dominators and control dependence.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::Block;
use cranelift_codegen::packed_option::PackedOption;
use smallvec::SmallVec;

use super::Graph;
use super::ancestors::Ancestors;
use crate::multimap::Multimap;
use crate::tables;

/// Temporary tables for graphs of up to this many blocks stay off the heap.
const INLINE_BLOCKS: usize = 32;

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
        let blocks = graph.preorder();
        let mut nodes = tables::filled::<Block, Node>(graph.size());

        // Size the subtrees bottom-up. The search finds a block after its dominators.
        let vertices = immediate_dominators(graph);
        for (&block, vertex) in blocks.iter().zip(&vertices).skip(1).rev() {
            let parent = blocks[vertex.dominator as usize];
            let node = &mut nodes[block];
            node.parent = parent.into();
            node.size += 1;
            let size = node.size;
            nodes[parent].size += size;
        }
        nodes[graph.entry()].size += 1;

        // Children take their places in reverse postorder, so `preorder` too follows forward edges.
        let mut preorder = graph.order().to_vec();
        let mut next_free = SmallVec::<[u32; INLINE_BLOCKS]>::from_elem(1, preorder.len());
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
        // In the preorder, the first child follows its parent, and each other child follows the
        // subtree of the one before.
        let block_at = |number| self.preorder.get(number).copied();
        let first = block_at(self.number(block) + 1);
        std::iter::successors(first, move |&child| block_at(self.end(child)))
            .take_while(move |&child| self.parent(child) == Some(block))
    }

    /// A block dominates itself. Unreachable blocks have no part in the relation.
    pub fn dominates(&self, dominator: Block, block: Block) -> bool {
        let above = self.nodes[dominator];
        let below = self.nodes[block];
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
            .expect("there is no limit to exceed")
    }

    /// Returns each block's dominance frontier, or `None` as soon as their total size is above
    /// `max_size`.
    ///
    /// This is Cytron and others' Fig. 10. Bottom-up, a block's frontier is drawn from its
    /// successors and its children's frontiers, less the blocks that it immediately dominates.
    pub(super) fn frontiers(
        &self,
        graph: &Graph,
        max_size: usize,
    ) -> Option<Multimap<Block, Block>> {
        let mut pairs: Vec<(Block, Block)> = Vec::with_capacity(self.preorder.len());
        // Where each block's frontier lies in `pairs`, by the block's number.
        let mut spans = vec![0..0; self.preorder.len()];
        // The last frontier that each block joined, so that it joins none twice.
        let mut last_owner = tables::filled::<Block, PackedOption<Block>>(graph.size());
        let mut candidates = Vec::new();
        for &block in self.preorder.iter().rev() {
            candidates.extend(graph.successors(block));
            for child in self.children(block) {
                let frontier = &pairs[spans[self.number(child)].clone()];
                candidates.extend(frontier.iter().map(|&(_, member)| member));
            }
            let start = pairs.len();
            for member in candidates.drain(..) {
                if self.parent(member) != Some(block) && last_owner[member] != block.into() {
                    last_owner[member] = block.into();
                    pairs.push((block, member));
                }
            }
            if pairs.len() > max_size {
                return None;
            }
            spans[self.number(block)] = start..pairs.len();
        }
        Some(Multimap::new(&pairs))
    }
}

/// What Semi-NCA keeps for one block. Blocks go by their numbers in the depth-first search.
#[derive(Clone, Copy)]
struct Vertex {
    /// The parent in the search at first, and the immediate dominator at the end.
    dominator: u32,
    semidominator: u32,
    /// An ancestor in the forest of the blocks done so far.
    ancestor: u32,
    /// The least semidominator on the path from here to just below `ancestor`.
    least: u32,
}

/// Returns a vertex for each block, in the preorder of the search.
fn immediate_dominators(graph: &Graph) -> Vec<Vertex> {
    let mut vertices = semidominators(graph);

    // The immediate dominator is the nearest common ancestor of the parent and the semidominator,
    // in the dominator tree so far.
    let mut tree = Ancestors::with_capacity(vertices.len());
    for vertex in &mut vertices[1..] {
        let semidominator = vertex.semidominator as usize;
        let mut dominator = vertex.dominator as usize;
        if dominator > semidominator {
            dominator = tree.parent(tree.highest(dominator, |above| above > semidominator));
        }
        vertex.dominator = dominator as u32;
        tree.add_child(dominator);
    }
    vertices
}

fn semidominators(graph: &Graph) -> Vec<Vertex> {
    let mut vertices = Vec::with_capacity(graph.preorder().len());
    for (&block, number) in graph.preorder().iter().zip(0..) {
        let parent = graph.parent_number(block) as u32;
        vertices.push(Vertex {
            dominator: parent,
            semidominator: number,
            ancestor: parent,
            least: number,
        });
    }

    let mut path = SmallVec::<[usize; INLINE_BLOCKS]>::new();
    for (number, &block) in graph.preorder().iter().enumerate().skip(1).rev() {
        let mut semidominator = number as u32;
        for from in graph.predecessors(block) {
            // Lengauer and Tarjan's `Eval`: climb through the blocks that are done, and then
            // compress the path.
            let from = graph.number(from);
            let mut top = from;
            while top > number && vertices[top].ancestor as usize > number {
                path.push(top);
                top = vertices[top].ancestor as usize;
            }
            while let Some(below) = path.pop() {
                vertices[below].ancestor = vertices[top].ancestor;
                vertices[below].least = vertices[below].least.min(vertices[top].least);
                top = below;
            }
            semidominator = semidominator.min(vertices[from].least);
        }
        vertices[number].semidominator = semidominator;
        vertices[number].least = semidominator;
    }
    vertices
}
