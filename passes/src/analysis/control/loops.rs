//! The loop nest of any graph, after Havlak's "Nesting of reducible and irreducible loops".
//!
//! A loop is a strongly connected region, headed by the block of it that the depth-first search
//! reaches first. Its inner loops are the regions left when the header is taken away. It is
//! irreducible if it can also be entered elsewhere.
//!
//! Havlak hands such an entry to each loop around, which is quadratic. As in Ramalingam's
//! "Identifying loops in almost linear time", it waits instead for the first header that is above
//! both its ends.

use std::cell::LazyCell;
use std::collections::binary_heap::{BinaryHeap, PeekMut};

use cranelift_codegen::entity::{EntityRef, PrimaryMap, SecondaryMap, entity_impl};
use cranelift_codegen::ir::Block;
use cranelift_codegen::packed_option::PackedOption;

use super::Graph;
use super::ancestors::Ancestors;
use crate::links::Links;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Loop(u32);
entity_impl!(Loop, "loop");

pub struct LoopNest {
    /// Inner loops come before the loops around them.
    loops: PrimaryMap<Loop, LoopData>,
    innermost: SecondaryMap<Block, PackedOption<Loop>>,
    /// The blocks that are in loops, ordered so that each loop is a slice.
    members: Vec<Block>,
    positions: SecondaryMap<Block, u32>,
    /// The loops by their distance from the end of `loops`, under a root that is the function.
    tree: Ancestors,
}

struct LoopData {
    header: Block,
    parent: Option<Loop>,
    is_reducible: bool,
    is_innermost: bool,
    depth: u32,
    start: u32,
    size: u32,
}

impl LoopNest {
    pub(super) fn new(graph: &Graph) -> Self {
        let mut nest = Self {
            loops: PrimaryMap::new(),
            innermost: SecondaryMap::new(),
            members: Vec::new(),
            positions: SecondaryMap::with_default(u32::MAX),
            tree: Ancestors::with_capacity(1),
        };
        // These lead from a block to the header of the outermost loop found around it so far.
        let mut collapsed = Links::new();
        // Edges that enter a loop other than at its header, by the number of the lowest block above
        // both ends.
        let (mut waiting, search_tree) = (
            BinaryHeap::<(usize, Block, Block)>::new(),
            LazyCell::new(|| search_tree(graph)),
        );
        // For each loop, the sources of those that have done waiting, and the least number among
        // them all.
        let mut side_entries = SecondaryMap::<Loop, Vec<Block>>::new();
        let mut highest_fork = SecondaryMap::<Loop, usize>::with_default(usize::MAX);
        for &header in graph
            .preorder()
            .iter()
            .rev()
            .filter(|&&block| graph.is_header(block))
        {
            let number = graph.number(header);
            while let Some((_, from, entered)) = waiting
                .peek_mut()
                .filter(|top| top.0 >= number)
                .map(PeekMut::pop)
            {
                side_entries[nest.innermost[collapsed.find(entered)].unwrap()].push(from);
            }
            let data = LoopData {
                header,
                parent: None,
                is_reducible: true,
                is_innermost: true,
                depth: 1,
                start: 0,
                size: 1,
            };
            let this = nest.loops.push(data);
            nest.innermost[header] = this.into();
            let mut pending: Vec<_> = graph
                .predecessors(header)
                .filter(|&from| graph.retreats(from, header))
                .collect();
            while let Some(from) = pending.pop() {
                if !graph.is_search_ancestor(header, from) {
                    let is_below_fork =
                        |above: usize| !graph.is_search_ancestor(graph.preorder()[above], from);
                    let fork = search_tree.parent(search_tree.highest(number, is_below_fork));
                    highest_fork[this] = highest_fork[this].min(fork);
                    waiting.push((fork, from, header));
                    continue;
                }
                let member = collapsed.find(from);
                if member == header {
                    continue;
                }
                collapsed.link(member, header);
                pending.extend(graph.predecessors(member));
                if let Some(inner) = nest.innermost(member) {
                    nest.loops[inner].parent = Some(this);
                    nest.loops[this].is_innermost = false;
                    nest.loops[this].size += nest.loops[inner].size;
                    highest_fork[this] = highest_fork[this].min(highest_fork[inner]);
                    pending.append(&mut side_entries[inner]);
                } else {
                    nest.innermost[member] = this.into();
                    nest.loops[this].size += 1;
                }
            }
            nest.loops[this].is_reducible = highest_fork[this] >= number;
        }
        nest.lay_out(graph);
        for data in nest.loops.values().rev() {
            nest.tree.add_child(
                data.parent
                    .map_or(0, |parent| nest.loops.len() - parent.index()),
            );
        }
        nest
    }

    fn lay_out(&mut self, graph: &Graph) {
        let mut next_free = SecondaryMap::<Loop, u32>::new();
        for &block in graph.order() {
            let Some(this) = self.innermost(block) else {
                continue;
            };
            let LoopData {
                header,
                parent,
                size,
                ..
            } = self.loops[this];
            if block == header {
                if let Some(parent) = parent {
                    (self.loops[this].start, self.loops[this].depth) =
                        (next_free[parent], self.loops[parent].depth + 1);
                    next_free[parent] += size;
                } else {
                    self.loops[this].start = self.members.len() as u32;
                    self.members
                        .resize(self.members.len() + size as usize, block);
                }
                next_free[this] = self.loops[this].start;
            }
            self.positions[block] = next_free[this];
            self.members[next_free[this] as usize] = block;
            next_free[this] += 1;
        }
    }

    /// Inner loops first.
    pub fn all(&self) -> impl DoubleEndedIterator<Item = Loop> + use<> {
        self.loops.keys()
    }

    /// Each loop directly before those within it.
    pub fn preorder(&self) -> impl Iterator<Item = Loop> {
        self.members.iter().filter_map(|&block| {
            self.innermost(block)
                .filter(|&this| self.header(this) == block)
        })
    }

    pub fn innermost(&self, block: Block) -> Option<Loop> {
        self.innermost[block].expand()
    }

    /// The loops around `block`, from the innermost.
    pub fn around(&self, block: Block) -> impl Iterator<Item = Loop> + '_ {
        std::iter::successors(self.innermost(block), |&lp| self.parent(lp))
    }

    /// The last of the loops around `block` that `is_inner`, which must hold of all within one that
    /// it holds of.
    pub fn outermost(&self, block: Block, is_inner: impl Fn(Loop) -> bool) -> Option<Loop> {
        let (first, as_loop) = (
            self.innermost(block).filter(|&this| is_inner(this))?,
            |node| Loop::new(self.loops.len() - node),
        );
        Some(as_loop(
            self.tree.highest(self.loops.len() - first.index(), |node| {
                node != 0 && is_inner(as_loop(node))
            }),
        ))
    }

    /// The outermost loop that holds `from` and not `to`.
    pub fn left(&self, from: Block, to: Block) -> Option<Loop> {
        self.outermost(from, |this| !self.contains(this, to))
    }

    /// The loop around `block` whose header is at `depth`.
    pub fn at_depth(&self, block: Block, depth: u32) -> Option<Loop> {
        self.outermost(block, |this| self.loops[this].depth >= depth)
            .filter(|_| depth != 0)
    }

    /// The number of loops around `block`.
    pub fn depth(&self, block: Block) -> u32 {
        self.innermost(block)
            .map_or(0, |this| self.loops[this].depth)
    }

    pub fn header(&self, this: Loop) -> Block {
        self.loops[this].header
    }

    pub fn parent(&self, this: Loop) -> Option<Loop> {
        self.loops[this].parent
    }

    /// Whether no other loop lies within `lp`.
    pub fn is_innermost(&self, lp: Loop) -> bool {
        self.loops[lp].is_innermost
    }

    pub fn is_reducible(&self, this: Loop) -> bool {
        self.loops[this].is_reducible
    }

    /// The header, and then the other blocks, those of inner loops included.
    pub fn blocks(&self, this: Loop) -> &[Block] {
        &self.members[self.loops[this].start as usize..][..self.loops[this].size as usize]
    }

    pub fn contains(&self, this: Loop, block: Block) -> bool {
        self.positions[block].wrapping_sub(self.loops[this].start) < self.loops[this].size
    }
}

/// The tree of the depth-first search, whose nodes are the blocks' numbers.
fn search_tree(graph: &Graph) -> Ancestors {
    let mut tree = Ancestors::with_capacity(graph.preorder().len());
    graph.preorder()[1..]
        .iter()
        .for_each(|&block| tree.add_child(graph.parent_number(block)));
    tree
}
