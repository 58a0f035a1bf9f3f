//! Pruned φ placement: a variable gets φs only where it is live.
//!
//! Minimal placement can take time and space in proportion to the whole function for each variable,
//! even for one that lives in a single block. This takes them in proportion to the variable's live
//! range. It also tells what the variable would cost as a value, before anything is changed.

use cranelift_codegen::entity::{EntityRef, SecondaryMap};
use cranelift_codegen::ir::Block;
use cranelift_codegen::packed_option::PackedOption;
use rustc_hash::FxHashMap;

use super::{Placement, Variable, on_the_fly};
use crate::analysis::control::{ControlFlow, Dominators, Graph};
use crate::multimap::Multimap;

/// Where variables are read and assigned. The occurrences in one block must be noted together, and
/// in order.
#[derive(Default)]
pub struct Occurrences {
    assignments: Vec<(Variable, Block)>,
    /// The reads that no assignment in their own block comes before.
    exposed_reads: Vec<(Variable, Block)>,
    last_assigned: SecondaryMap<Variable, PackedOption<Block>>,
}

impl Occurrences {
    pub fn read(&mut self, variable: Variable, block: Block) {
        if self.last_assigned[variable] != block.into() {
            self.exposed_reads.push((variable, block));
        }
    }

    pub fn assign(&mut self, variable: Variable, block: Block) {
        if self.last_assigned[variable] != block.into() {
            self.last_assigned[variable] = block.into();
            self.assignments.push((variable, block));
        }
    }
}

/// What one variable would be as a value.
#[derive(Debug, Default)]
pub struct LiveRange {
    /// How many blocks it is live into.
    pub blocks: usize,
    /// The live blocks that need a φ.
    pub merges: Vec<Block>,
    /// How many edges lead to `merges`.
    pub arguments: usize,
}

/// Finds the live ranges of many variables. Its marks are stamped with a count, so they never need
/// clearing.
pub struct Pruner<'a> {
    cfg: &'a ControlFlow,
    /// Chosen when the first variable needs φs.
    method: Option<Placement>,
    assignments: Multimap<Variable, Block>,
    exposed_reads: Multimap<Variable, Block>,
    stamp: u32,
    marks: SecondaryMap<Block, Marks>,
    /// The blocks that the current variable is live into.
    live: Vec<Block>,
    /// The blocks whose assignments of that variable reach a live block.
    sources: Vec<Block>,
    /// The edges and frontiers looked at since `take_steps`.
    steps: usize,
}

/// What is known of a block for the current variable. A mark is set if it equals the pruner's
/// stamp.
#[derive(Clone, Copy, Default)]
struct Marks {
    assigns: u32,
    is_source: u32,
    is_live: u32,
    has_phi: u32,
}

impl<'a> Pruner<'a> {
    pub fn new(cfg: &'a ControlFlow, occurrences: &Occurrences) -> Self {
        Self {
            cfg,
            method: None,
            assignments: Multimap::new(&occurrences.assignments),
            exposed_reads: Multimap::new(&occurrences.exposed_reads),
            stamp: 0,
            marks: SecondaryMap::new(),
            live: Vec::new(),
            sources: Vec::new(),
            steps: 0,
        }
    }

    /// Returns the live range of `variable`, or `None` if finding it would take looking at more
    /// than `max_edges` edges.
    pub fn live_range(&mut self, variable: Variable, max_edges: usize) -> Option<LiveRange> {
        if self.exposed_reads[variable].is_empty() {
            return Some(LiveRange::default());
        }
        self.find_live_blocks(variable, max_edges)?;

        // The function's entry is an assignment too.
        let is_live_on_entry = self.marks[self.cfg.entry()].is_live == self.stamp;
        let merges = if self.sources.len() + usize::from(is_live_on_entry) < 2 {
            Vec::new()
        } else {
            let best = || Placement::best(self.cfg, usize::MAX);
            match self.method.get_or_insert_with(best) {
                Placement::Frontiers => self.place_by_frontiers(),
                Placement::OnTheFly => self.place_on_the_fly(),
            }
        };
        let arguments = merges
            .iter()
            .map(|&block| self.cfg.incoming(block).len())
            .sum();
        Some(LiveRange {
            blocks: self.live.len(),
            merges,
            arguments,
        })
    }

    /// The work done since this was last asked.
    pub fn take_steps(&mut self) -> usize {
        std::mem::take(&mut self.steps)
    }

    /// Walks back from each exposed read to the assignments that reach it.
    fn find_live_blocks(&mut self, variable: Variable, max_edges: usize) -> Option<()> {
        if self.stamp == 0 {
            // Variables that are local to blocks never get this far.
            self.marks.resize(self.cfg.size());
            self.live.reserve(self.cfg.order().len());
        }
        self.stamp += 1;
        self.live.clear();
        self.sources.clear();
        for &block in &self.assignments[variable] {
            self.marks[block].assigns = self.stamp;
        }
        for &block in &self.exposed_reads[variable] {
            if set(&mut self.marks[block].is_live, self.stamp) {
                self.live.push(block);
            }
        }

        let mut edges_left = max_edges;
        let mut done = 0;
        while let Some(&block) = self.live.get(done) {
            done += 1;
            let incoming = self.cfg.incoming(block);
            edges_left = edges_left.checked_sub(incoming.len())?;
            self.steps += incoming.len();
            for edge in incoming {
                let marks = &mut self.marks[edge.from];
                if marks.assigns == self.stamp {
                    if set(&mut marks.is_source, self.stamp) {
                        self.sources.push(edge.from);
                    }
                } else if set(&mut marks.is_live, self.stamp) {
                    self.live.push(edge.from);
                }
            }
        }
        Some(())
    }

    /// Returns the live part of the iterated frontier of the sources. A dead φ reaches no read, so
    /// it calls for no other.
    fn place_by_frontiers(&mut self) -> Vec<Block> {
        let mut merges = Vec::new();
        // The sources are not needed again, so their list serves as the worklist.
        let pending = &mut self.sources;
        while let Some(block) = pending.pop() {
            let frontier = &self.cfg.frontiers()[block];
            self.steps += frontier.len();
            for &join in frontier {
                let marks = &mut self.marks[join];
                if marks.is_live == self.stamp && set(&mut marks.has_phi, self.stamp) {
                    merges.push(join);
                    pending.push(join);
                }
            }
        }
        merges
    }

    /// Places the φs on a graph of the live blocks alone. Each source has a node of its own there,
    /// below the root.
    fn place_on_the_fly(&mut self) -> Vec<Block> {
        /// Building the graph, its dominators and the placement each walk it.
        const WALKS: usize = 4;

        let root = Block::new(self.live.len() + self.sources.len());
        let live_nodes = number_from(0, &self.live);
        let source_nodes = number_from(self.live.len(), &self.sources);

        let definitions: Vec<_> = self
            .sources
            .iter()
            .map(|source| source_nodes[source])
            .collect();
        let mut edges: Vec<_> = definitions.iter().map(|&node| (root, node)).collect();
        if let Some(&entry) = live_nodes.get(&self.cfg.entry()) {
            edges.push((root, entry));
        }
        for block in &self.live {
            for from in self.cfg.predecessors(*block) {
                // A block that is both live and a source passes on its own assignment.
                let from = source_nodes
                    .get(&from)
                    .unwrap_or_else(|| &live_nodes[&from]);
                edges.push((*from, live_nodes[block]));
            }
        }
        self.steps += WALKS * edges.len();

        let graph = Graph::from_edges(root, root.index() + 1, &edges);
        let mut merges = Vec::new();
        on_the_fly::place(&graph, &Dominators::new(&graph), &definitions, |node| {
            merges.push(self.live[node.index()]);
        });
        merges
    }
}

/// Gives each of `blocks` a node in a new graph, counting from `first`.
fn number_from(first: usize, blocks: &[Block]) -> FxHashMap<Block, Block> {
    let nodes = (first..).map(Block::new);
    blocks.iter().copied().zip(nodes).collect()
}

/// Sets a mark, and returns whether that is new.
fn set(mark: &mut u32, stamp: u32) -> bool {
    std::mem::replace(mark, stamp) != stamp
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::analysis::control::tests::random_flows;
    use crate::analysis::sparse::Placer;

    /// A block is live if it reads, or if it does not assign and a successor is live.
    fn live_blocks(cfg: &ControlFlow, reads: &[Block], assignments: &[Block]) -> BTreeSet<Block> {
        let mut live: BTreeSet<_> = reads.iter().copied().collect();
        for &block in cfg.order().iter().cycle().take(cfg.size() * cfg.size()) {
            if !assignments.contains(&block)
                && cfg.successors(block).iter().any(|next| live.contains(next))
            {
                live.insert(block);
            }
        }
        live
    }

    #[test]
    fn pruned_phis_are_the_minimal_ones_that_are_live() {
        let mut rng = fastrand::Rng::with_seed(1);
        let variable = Variable::new(0);
        let mut pruned_away = 0;
        for cfg in random_flows() {
            let mut some_blocks = || -> Vec<_> {
                cfg.order()
                    .iter()
                    .copied()
                    .filter(|_| rng.u8(..4) == 0)
                    .collect()
            };
            let reads = some_blocks();
            let assignments = some_blocks();
            let mut occurrences = Occurrences::default();
            for block in cfg.order() {
                if reads.contains(block) {
                    occurrences.read(variable, *block);
                }
                if assignments.contains(block) {
                    occurrences.assign(variable, *block);
                    occurrences.read(variable, *block);
                }
            }

            let live = live_blocks(&cfg, &reads, &assignments);
            let mut minimal = BTreeSet::new();
            Placer::new(&cfg, Placement::Frontiers).place(&assignments, |block| {
                minimal.insert(block);
            });
            let expected: Vec<_> = minimal.intersection(&live).copied().collect();
            pruned_away += minimal.len() - expected.len();

            for method in [Placement::Frontiers, Placement::OnTheFly] {
                let mut pruner = Pruner {
                    method: Some(method),
                    ..Pruner::new(&cfg, &occurrences)
                };
                let mut range = pruner.live_range(variable, usize::MAX).unwrap();
                range.merges.sort();
                assert_eq!(range.merges, expected, "{method:?}");
                assert_eq!(range.blocks, live.len());
            }
        }
        assert!(pruned_away > 100);
    }
}
