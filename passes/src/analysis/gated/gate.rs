//! Finds the branches that decide by which edge a block is entered: the selectors of Havlak's
//! Fig. 4.
//!
//! ```text
//! block0:  brif a, block1, block3        selector 1: [selector 0, edge 0]
//! block1:  brif b, block2, block3        selector 0: [edge 2, edge 1]
//! block2:  jump block3
//! ```
//!
//! As there, each edge's choice is pushed back towards the dominator, and a branch that receives
//! two different choices becomes a selector. The paper moves from a block to those that it is
//! control dependent on. That fails in a loop whose one exit lies in the middle of its body, since
//! that block post-dominates all the others. So this moves to a block's dominator when no choice is
//! pending in between, and otherwise to its predecessors.

use std::collections::BinaryHeap;

use cranelift_codegen::ir::Block;
use smallvec::SmallVec;

use super::Gated;
use crate::analysis::control::ControlFlow;
use crate::clif::edges::Edge;

/// How many edges a gate may pick among.
const MAX_EDGES: usize = 32;
/// How many blocks are visited for one gate.
const MAX_BLOCKS: usize = 96;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Thinning {
    /// A branch that only decides whether any of the edges is taken is left out.
    Thinned,
    Unthinned,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Choice {
    /// ⊤: none of the edges is taken.
    Never,
    /// The edge at this position.
    Edge(u8),
    /// What the selector at this position chooses.
    Selector(u8),
}

/// A DAG of branches that picks one of some edges.
pub struct Gate {
    pub root: Choice,
    /// Each selector comes after the ones that it chooses among.
    pub selectors: Vec<Selector>,
}

/// The branch that ends `block`, with a choice for each of its edges.
pub struct Selector {
    pub block: Block,
    pub choices: Choices,
}

impl Gate {
    /// Works out what the gate picks. `leaves` has what comes by each edge, and `choose` gives
    /// what a selector's block picks among its own edges' results. `None` stands for ⊤.
    pub fn fold<T: Copy>(
        &self,
        leaves: &[Option<T>],
        mut choose: impl FnMut(Block, &[Option<T>]) -> Option<T>,
    ) -> Option<T> {
        let mut chosen = Vec::with_capacity(self.selectors.len());
        let result_of = |choice, chosen: &[Option<T>]| match choice {
            Choice::Never => None,
            Choice::Edge(position) => leaves[usize::from(position)],
            Choice::Selector(position) => chosen[usize::from(position)],
        };
        for selector in &self.selectors {
            let choices = selector.choices.iter();
            let arms: SmallVec<[_; 2]> = choices.map(|&arm| result_of(arm, &chosen)).collect();
            chosen.push(choose(selector.block, &arms));
        }
        result_of(self.root, &chosen)
    }
}

type Choices = SmallVec<[Choice; 2]>;

/// A choice that has been pushed back to a block. The latest block compares greatest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Pending {
    /// The block's position in reverse postorder.
    rank: usize,
    /// The edge of that block which leads to the choice, or `None` for all its edges.
    edge_index: Option<u32>,
    choice: Choice,
}

impl Pending {
    fn on_edge(cfg: &ControlFlow, edge: Edge, choice: Choice) -> Self {
        Self {
            rank: cfg.rank(edge.from),
            edge_index: Some(edge.index),
            choice,
        }
    }
}

impl Gated<'_> {
    /// Finds the gate that picks among `edges`, whose sources `start` must dominate. A selector in
    /// an inner loop stands for its last iteration.
    ///
    /// Returns `None` if the gate would be large or would pass through an opaque loop, or if the
    /// work runs out.
    pub(super) fn find_gate(
        &self,
        start: Block,
        edges: &[Edge],
        thinning: Thinning,
    ) -> Option<Gate> {
        if edges.len() > MAX_EDGES {
            return None;
        }
        let cfg = self.cfg;
        let merge = cfg.target(*edges.first()?);
        // A thinned gate ignores the paths that go astray.
        let always_reaches =
            |from, to| thinning == Thinning::Thinned || cfg.post_dominators().dominates(to, from);
        let mut pending = BinaryHeap::with_capacity(edges.len());
        for (position, &edge) in edges.iter().enumerate() {
            pending.push(Pending::on_edge(cfg, edge, Choice::Edge(position as u8)));
        }

        let mut selectors = Vec::new();
        for _ in 0..MAX_BLOCKS {
            let latest = *pending.peek()?;
            let block = cfg.order()[latest.rank];
            let edge_count = cfg.successors(block).len();
            if self.is_in_opaque_loop(block)
                || !self
                    .work()
                    .try_spend(edge_count + cfg.incoming(block).len())
            {
                return None;
            }

            // The block is a selector if its edges lead to different choices.
            let choices = pop_choices(&mut pending, latest, edge_count);
            let mut choice = latest.choice;
            let differs = |&other: &Choice| {
                other != choice && (other != Choice::Never || !always_reaches(block, merge))
            };
            if choices.iter().any(differs) {
                choice = Choice::Selector(selectors.len() as u8);
                selectors.push(Selector { block, choices });
            }

            let dominator = match cfg.dominators().parent(block) {
                Some(dominator) if block != start => dominator,
                _ => {
                    return Some(Gate {
                        root: choice,
                        selectors,
                    });
                }
            };
            // Push the choice back, past the blocks in between if none of them can matter.
            let rank = cfg.rank(dominator);
            let is_pending_between = pending.peek().is_some_and(|next| next.rank >= rank);
            if !is_pending_between && always_reaches(dominator, block) {
                pending.push(Pending {
                    rank,
                    edge_index: None,
                    choice,
                });
            } else {
                for &edge in cfg.forward_edges(block) {
                    pending.push(Pending::on_edge(cfg, edge, choice));
                }
            }
        }
        None
    }
}

/// Removes all that is pending at the block of `latest`, and returns the choice for each of its
/// edges. The list is empty if one choice stands for all of them.
fn pop_choices(pending: &mut BinaryHeap<Pending>, latest: Pending, edge_count: usize) -> Choices {
    let mut choices = Choices::new();
    if latest.edge_index.is_some() {
        choices.resize(edge_count, Choice::Never);
    }
    while let Some(&next) = pending.peek()
        && next.rank == latest.rank
    {
        if let Some(index) = next.edge_index {
            choices[index as usize] = next.choice;
        }
        pending.pop();
    }
    choices
}
