//! The loop nest of any graph, after Havlak's "Nesting of reducible and irreducible loops".
//!
//! A loop is a strongly connected region, headed by the block of it that the depth-first search
//! reaches first. Its inner loops are the regions left when the header is taken away. It is
//! irreducible if it can also be entered elsewhere.
//!
//! Havlak hands such a side entry to each enclosing loop, which is quadratic. As in Ramalingam's
//! "Identifying loops in almost linear time", the edge waits instead for the first header that is
//! above both its ends in the search tree.

use std::collections::BinaryHeap;

use cranelift_codegen::entity::{EntityRef, PrimaryMap, SecondaryMap, entity_impl};
use cranelift_codegen::ir::Block;
use cranelift_codegen::packed_option::PackedOption;

use super::Graph;
use super::ancestors::Ancestors;
use crate::links::Links;
use crate::tables;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Loop(u32);
entity_impl!(Loop, "loop");

pub struct LoopNest {
    /// Inner loops come before the loops around them.
    loops: PrimaryMap<Loop, LoopData>,
    innermost: SecondaryMap<Block, PackedOption<Loop>>,
    /// The blocks that are in loops, ordered so that each loop is a slice.
    members: Vec<Block>,
    /// Each block's position in `members`.
    positions: SecondaryMap<Block, u32>,
    /// The nest as a tree, whose root is the function. See `node_of`. `None` if there is no loop.
    tree: Option<Ancestors>,
}

struct LoopData {
    header: Block,
    parent: Option<Loop>,
    is_reducible: bool,
    is_innermost: bool,
    depth: u32,
    /// The loop's blocks are `members[start..start + size]`.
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
            tree: None,
        };
        // An inner loop's header comes later in the preorder, so inner loops are found first.
        let blocks = graph.preorder().iter().rev().copied();
        let mut headers = blocks.filter(|&block| graph.is_header(block)).peekable();
        if headers.peek().is_none() {
            return nest;
        }

        nest.innermost = tables::filled(graph.size());
        let mut finder = LoopFinder::new(graph, &mut nest);
        for header in headers {
            finder.find_loop(header);
        }
        nest.lay_out(graph);
        nest.build_tree();
        nest
    }

    fn build_tree(&mut self) {
        let mut tree = Ancestors::with_capacity(1 + self.loops.len());
        for data in self.loops.values().rev() {
            tree.add_child(data.parent.map_or(0, |parent| self.node_of(parent)));
        }
        self.tree = Some(tree);
    }

    /// Returns the node of `lp` in `tree`. Parents must come first there, so the order is reversed.
    fn node_of(&self, lp: Loop) -> usize {
        self.loops.len() - lp.index()
    }

    fn loop_at(&self, node: usize) -> Loop {
        Loop::new(self.loops.len() - node)
    }

    /// Gives each loop its depth and its slice of `members`, and fills the slices.
    fn lay_out(&mut self, graph: &Graph) {
        self.positions.resize(graph.size());
        self.members.reserve(graph.order().len());
        let mut next_free = tables::filled::<Loop, u32>(self.loops.len());
        for &block in graph.order() {
            let Some(lp) = self.innermost(block) else {
                continue;
            };
            let LoopData {
                header,
                parent,
                size,
                ..
            } = self.loops[lp];
            // A header comes before the rest of its loop, and claims room for all of it.
            if block == header {
                if let Some(parent) = parent {
                    self.loops[lp].start = next_free[parent];
                    self.loops[lp].depth = self.loops[parent].depth + 1;
                    next_free[parent] += size;
                } else {
                    self.loops[lp].start = self.members.len() as u32;
                    self.members
                        .resize(self.members.len() + size as usize, block);
                }
                next_free[lp] = self.loops[lp].start;
            }
            self.positions[block] = next_free[lp];
            self.members[next_free[lp] as usize] = block;
            next_free[lp] += 1;
        }
    }

    /// Every loop, inner loops first.
    pub fn all(&self) -> impl DoubleEndedIterator<Item = Loop> + use<> {
        self.loops.keys()
    }

    /// Every loop, each directly before those within it.
    pub fn preorder(&self) -> impl Iterator<Item = Loop> {
        self.members
            .iter()
            .filter_map(|&block| self.innermost(block).filter(|&lp| self.header(lp) == block))
    }

    pub fn innermost(&self, block: Block) -> Option<Loop> {
        self.innermost[block].expand()
    }

    /// The loops around `block`, from the innermost.
    pub fn around(&self, block: Block) -> impl Iterator<Item = Loop> + '_ {
        std::iter::successors(self.innermost(block), |&lp| self.parent(lp))
    }

    /// Returns the outermost loop around `block` that `is_inner` accepts. If it accepts a loop, it
    /// must accept those within it.
    pub fn outermost(&self, block: Block, is_inner: impl Fn(Loop) -> bool) -> Option<Loop> {
        let innermost = self.innermost(block)?;
        if !is_inner(innermost) {
            return None;
        }
        let is_accepted = |node| node != 0 && is_inner(self.loop_at(node));
        let node = self
            .tree
            .as_ref()?
            .highest(self.node_of(innermost), is_accepted);
        Some(self.loop_at(node))
    }

    /// The outermost loop that holds `from` and not `to`.
    pub fn left(&self, from: Block, to: Block) -> Option<Loop> {
        self.outermost(from, |lp| !self.contains(lp, to))
    }

    /// The loop around `block` whose header is at `depth`.
    pub fn at_depth(&self, block: Block, depth: u32) -> Option<Loop> {
        if depth == 0 {
            return None;
        }
        self.outermost(block, |lp| self.loops[lp].depth >= depth)
    }

    /// The number of loops around `block`.
    pub fn depth(&self, block: Block) -> u32 {
        self.innermost(block).map_or(0, |lp| self.loops[lp].depth)
    }

    pub fn header(&self, lp: Loop) -> Block {
        self.loops[lp].header
    }

    pub fn parent(&self, lp: Loop) -> Option<Loop> {
        self.loops[lp].parent
    }

    /// Whether no other loop lies within `lp`.
    pub fn is_innermost(&self, lp: Loop) -> bool {
        self.loops[lp].is_innermost
    }

    pub fn is_reducible(&self, lp: Loop) -> bool {
        self.loops[lp].is_reducible
    }

    /// The header, and then the other blocks, those of inner loops included.
    pub fn blocks(&self, lp: Loop) -> &[Block] {
        let LoopData { start, size, .. } = self.loops[lp];
        &self.members[start as usize..][..size as usize]
    }

    pub fn contains(&self, lp: Loop, block: Block) -> bool {
        let LoopData { start, size, .. } = self.loops[lp];
        self.positions[block].wrapping_sub(start) < size
    }
}

/// An edge that enters a loop other than at its header.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SideEntry {
    /// The number of the lowest block that is above both ends in the search tree.
    fork: usize,
    from: Block,
    /// The header of the loop that the edge enters.
    header: Block,
}

/// Finds the blocks of each loop, by walking back from its latches.
struct LoopFinder<'a> {
    graph: &'a Graph,
    nest: &'a mut LoopNest,
    /// Leads from a block to the header of the outermost loop found around it so far.
    collapsed: Links<Block>,
    /// The sources of the edges that the walk has yet to follow.
    pending: Vec<Block>,
    /// The side entries whose forks are above every header so far, the lowest fork first.
    waiting: BinaryHeap<SideEntry>,
    /// For each loop, the sources of the side entries that wait no longer.
    released: SecondaryMap<Loop, Vec<Block>>,
    /// For each loop, the least `fork` of any side entry into it or into a loop within it, if that
    /// is above its header.
    highest_fork: SecondaryMap<Loop, usize>,
    /// Only irreducible graphs need this.
    search_tree: Option<Ancestors>,
}

impl<'a> LoopFinder<'a> {
    fn new(graph: &'a Graph, nest: &'a mut LoopNest) -> Self {
        Self {
            graph,
            nest,
            collapsed: Links::new(),
            pending: Vec::with_capacity(graph.order().len()),
            waiting: BinaryHeap::new(),
            released: SecondaryMap::new(),
            highest_fork: SecondaryMap::with_default(usize::MAX),
            search_tree: None,
        }
    }

    /// Adds the loop of `header`. The loops within it must have been found.
    fn find_loop(&mut self, header: Block) {
        let graph = self.graph;
        self.release_side_entries(header);
        let lp = self.nest.loops.push(LoopData {
            header,
            parent: None,
            is_reducible: true,
            is_innermost: true,
            depth: 1,
            start: 0,
            size: 1,
        });
        self.nest.innermost[header] = lp.into();

        let mut highest_fork = usize::MAX;
        let latches = graph.retreating_edges(header);
        self.pending.extend(latches.iter().map(|latch| latch.from));
        while let Some(from) = self.pending.pop() {
            if !graph.is_search_ancestor(header, from) {
                let fork = self.fork(header, from);
                highest_fork = highest_fork.min(fork);
                self.waiting.push(SideEntry { fork, from, header });
                continue;
            }
            let member = self.collapsed.find(from);
            if member == header {
                continue;
            }
            self.collapsed.link(member, header);
            self.pending.extend(graph.predecessors(member));
            if let Some(inner) = self.nest.innermost(member) {
                self.add_inner_loop(lp, inner);
                highest_fork = highest_fork.min(self.highest_fork[inner]);
            } else {
                self.nest.innermost[member] = lp.into();
                self.nest.loops[lp].size += 1;
            }
        }

        // A side entry that forks above the header bypasses it.
        if highest_fork < graph.number(header) {
            self.nest.loops[lp].is_reducible = false;
            self.highest_fork[lp] = highest_fork;
        }
    }

    /// Hands each side entry that forks at or below `header` to the outermost loop that it enters.
    fn release_side_entries(&mut self, header: Block) {
        while let Some(entry) = self.waiting.peek()
            && entry.fork >= self.graph.number(header)
        {
            let entered = self.nest.innermost[self.collapsed.find(entry.header)].unwrap();
            self.released[entered].push(entry.from);
            self.waiting.pop();
        }
    }

    fn add_inner_loop(&mut self, lp: Loop, inner: Loop) {
        let loops = &mut self.nest.loops;
        loops[inner].parent = Some(lp);
        loops[lp].is_innermost = false;
        loops[lp].size += loops[inner].size;
        self.pending.extend(&self.released[inner]);
    }

    /// Returns the number of the lowest block that is above both `header` and `from`.
    fn fork(&mut self, header: Block, from: Block) -> usize {
        let graph = self.graph;
        let tree = self.search_tree.get_or_insert_with(|| search_tree(graph));
        let is_below_fork = |above: usize| !graph.is_search_ancestor(graph.preorder()[above], from);
        tree.parent(tree.highest(graph.number(header), is_below_fork))
    }
}

/// The tree of the depth-first search, whose nodes are the blocks' numbers.
fn search_tree(graph: &Graph) -> Ancestors {
    let mut tree = Ancestors::with_capacity(graph.preorder().len());
    for &block in &graph.preorder()[1..] {
        tree.add_child(graph.parent_number(block));
    }
    tree
}
