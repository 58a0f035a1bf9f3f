//! φ placement by iterated dominance frontiers: Cytron and others' Fig. 11.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::Block;

use crate::analysis::control::ControlFlow;

/// Serves many variables. Its marks are stamped with a count, so they never need clearing.
pub struct Placer<'a> {
    flow: &'a ControlFlow,
    stamp: u32,
    has_phi: SecondaryMap<Block, u32>,
    queued: SecondaryMap<Block, u32>,
    pending: Vec<Block>,
}

impl<'a> Placer<'a> {
    pub fn new(flow: &'a ControlFlow) -> Self {
        Self {
            flow,
            stamp: 0,
            has_phi: SecondaryMap::new(),
            queued: SecondaryMap::new(),
            pending: Vec::new(),
        }
    }

    /// Calls `place` once for each block where a variable that is defined in `definitions`, and on
    /// entry, needs a φ.
    pub fn place(&mut self, definitions: &[Block], mut place: impl FnMut(Block)) {
        self.stamp += 1;
        definitions.iter().for_each(|&block| self.queue(block));
        while let Some(block) = self.pending.pop() {
            for &join in &self.flow.frontiers()[block] {
                if std::mem::replace(&mut self.has_phi[join], self.stamp) != self.stamp {
                    place(join);
                    self.queue(join);
                }
            }
        }
    }

    fn queue(&mut self, block: Block) {
        if std::mem::replace(&mut self.queued[block], self.stamp) != self.stamp {
            self.pending.push(block);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;
    use crate::analysis::control::tests::random_flows;

    /// Gives every block a φ, and then removes each set of φs that only one definition flows into.
    fn necessary_phis(flow: &ControlFlow, definitions: &[Block]) -> BTreeSet<Block> {
        let defines = |block| block == flow.entry() || definitions.contains(&block);
        // A φ is needed where two paths from different definitions first meet, so where no single
        // earlier place lies on all the paths that lead there from definitions.
        let is_fed_without = |join: Block, cut: (Block, bool)| {
            let (mut seen, mut pending) = (BTreeMap::new(), flow.predecessors(join).collect::<Vec<_>>());
            while let Some(block) = pending.pop() {
                if seen.insert(block, ()).is_none() && cut != (block, defines(block)) {
                    if defines(block) {
                        return true;
                    }
                    pending.extend(flow.predecessors(block));
                }
            }
            false
        };
        let cuts = |join| {
            flow.order().iter().map(|&block| (block, defines(block))).filter(move |&cut| cut != (join, false))
        };
        flow.order().iter().copied().filter(|&join| cuts(join).all(|cut| is_fed_without(join, cut))).collect()
    }

    #[test]
    fn phis_stand_where_paths_from_two_definitions_first_meet() {
        let mut rng = fastrand::Rng::with_seed(1);
        for flow in random_flows() {
            let mut placer = Placer::new(&flow);
            for _ in 0..3 {
                let definitions: Vec<_> = flow.order().iter().copied().filter(|_| rng.u8(..4) == 0).collect();
                let mut placed = BTreeSet::new();
                placer.place(&definitions, |block| assert!(placed.insert(block)));
                assert_eq!(placed, necessary_phis(&flow, &definitions));
            }
        }
    }
}
