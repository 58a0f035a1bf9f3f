//! φ placement: by iterated dominance frontiers (Cytron and others' Fig. 11), or on the fly.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::Block;

use super::on_the_fly;
use crate::analysis::control::ControlFlow;

/// Placing on the fly walks the graph for each variable. Computing the frontiers costs about this
/// many walks.
const FRONTIERS_IN_WALKS: usize = 2;

/// The two ways to place φs, which give the same answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Placement {
    /// Cytron and others': quick for each variable, but the frontiers can be quadratic in the
    /// graph.
    Frontiers,
    /// Cytron and Ferrante's: almost linear in the graph, for each variable.
    OnTheFly,
}

impl Placement {
    /// Returns the better method for this many variables. Frontiers are chosen only if they turn
    /// out to be linear.
    pub(crate) fn best(cfg: &ControlFlow, variables: usize) -> Self {
        if variables > FRONTIERS_IN_WALKS && cfg.has_small_frontiers() {
            Self::Frontiers
        } else {
            Self::OnTheFly
        }
    }
}

/// Places the φs of many variables, one at a time. Its marks are stamped with a count, so they
/// never need clearing.
pub struct Placer<'a> {
    cfg: &'a ControlFlow,
    method: Placement,
    stamp: u32,
    has_phi: SecondaryMap<Block, u32>,
    queued: SecondaryMap<Block, u32>,
    pending: Vec<Block>,
}

impl<'a> Placer<'a> {
    pub fn new(cfg: &'a ControlFlow, method: Placement) -> Self {
        Self {
            cfg,
            method,
            stamp: 0,
            has_phi: SecondaryMap::new(),
            queued: SecondaryMap::new(),
            pending: Vec::new(),
        }
    }

    /// Calls `place` once for each block where a variable that is defined in `definitions`, and on
    /// entry, needs a φ.
    pub fn place(&mut self, definitions: &[Block], mut place: impl FnMut(Block)) {
        if definitions.iter().all(|&block| block == self.cfg.entry()) {
            return;
        }
        if self.method == Placement::OnTheFly {
            return on_the_fly::place(self.cfg, self.cfg.dominators(), definitions, place);
        }

        if self.stamp == 0 {
            // Only this method needs the marks.
            self.has_phi.resize(self.cfg.size());
            self.queued.resize(self.cfg.size());
        }
        self.stamp += 1;
        for &block in definitions {
            self.queue(block);
        }
        while let Some(block) = self.pending.pop() {
            for &join in &self.cfg.frontiers()[block] {
                if self.has_phi[join] != self.stamp {
                    self.has_phi[join] = self.stamp;
                    place(join);
                    // A φ is a definition too.
                    self.queue(join);
                }
            }
        }
    }

    fn queue(&mut self, block: Block) {
        if self.queued[block] != self.stamp {
            self.queued[block] = self.stamp;
            self.pending.push(block);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::analysis::control::tests::{ladder, random_flows};

    /// A φ is needed where two paths from different definitions first meet, so where no single
    /// earlier place lies on all the paths that lead there from definitions.
    fn necessary_phis(cfg: &ControlFlow, definitions: &[Block]) -> BTreeSet<Block> {
        let defines = |block| block == cfg.entry() || definitions.contains(&block);
        let is_fed_without = |join: Block, cut: Block| {
            let mut seen = BTreeSet::new();
            let mut pending: Vec<_> = cfg.predecessors(join).collect();
            while let Some(block) = pending.pop() {
                if seen.insert(block) && block != cut {
                    if defines(block) {
                        return true;
                    }
                    pending.extend(cfg.predecessors(block));
                }
            }
            false
        };
        let needs_phi = |&join: &Block| {
            // The end of the join counts as an earlier place only if it is a definition.
            let mut cuts = cfg
                .order()
                .iter()
                .filter(|&&cut| cut != join || defines(cut));
            cuts.all(|&cut| is_fed_without(join, cut))
        };
        cfg.order().iter().copied().filter(needs_phi).collect()
    }

    #[test]
    fn phis_stand_where_paths_from_two_definitions_first_meet() {
        let mut rng = fastrand::Rng::with_seed(1);
        for cfg in random_flows() {
            let mut placers =
                [Placement::Frontiers, Placement::OnTheFly].map(|method| Placer::new(&cfg, method));
            for _ in 0..3 {
                let definitions: Vec<_> = cfg
                    .order()
                    .iter()
                    .copied()
                    .filter(|_| rng.u8(..4) == 0)
                    .collect();
                let expected = necessary_phis(&cfg, &definitions);
                for placer in &mut placers {
                    let mut placed = BTreeSet::new();
                    placer.place(&definitions, |block| assert!(placed.insert(block)));
                    assert_eq!(placed, expected);
                }
            }
        }
    }

    #[test]
    fn a_ladders_frontiers_are_never_built() {
        assert_eq!(Placement::best(&ladder(3), 100), Placement::Frontiers);
        assert_eq!(Placement::best(&ladder(1000), 100), Placement::OnTheFly);
    }
}
