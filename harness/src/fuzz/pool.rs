//! The programs of a batch that reached a rare rewrite, which are kept to be mutated.

use std::collections::BTreeMap;
use std::rc::Rc;

use fastrand::Rng;

use super::kinds::Kind;
use super::mutate::Specimen;
use crate::differential::Case;
use crate::optimize::Options;

/// A kind is rare while at most one in this many programs has reached it.
const RARITY: usize = 32;
/// A parent comes from the rarest of this many kinds, drawn at random.
const DRAWS: usize = 16;

/// A program, and the options with which it reached its rewrite.
pub struct Kept {
    pub specimen: Specimen,
    pub options: Options,
}

#[derive(Default)]
pub struct Pool {
    programs: usize,
    by_kind: BTreeMap<Kind, Reach>,
}

#[derive(Default)]
struct Reach {
    programs: usize,
    kept: Vec<Rc<Kept>>,
}

impl Pool {
    /// Notes that `case` reached `kinds`, and keeps it if one of them is rare. Returns whether it
    /// did.
    pub fn offer(&mut self, case: Case, kinds: &[Kind]) -> bool {
        self.programs += 1;
        let calls = case
            .calls
            .into_iter()
            .map(|(_, arguments)| arguments)
            .collect();
        let candidate = Rc::new(Kept {
            specimen: Specimen {
                attributes: case.attributes.for_mutants(&case.functions),
                functions: case.functions,
                calls,
            },
            options: case.options,
        });
        let is_usable = candidate.specimen.is_small() && !candidate.specimen.calls.is_empty();
        let mut is_kept = false;
        for kind in kinds {
            let reach = self.by_kind.entry(kind.clone()).or_default();
            if is_usable && reach.programs <= self.programs / RARITY {
                reach.kept.push(Rc::clone(&candidate));
                is_kept = true;
            }
            reach.programs += 1;
        }
        is_kept
    }

    pub fn choose(&self, rng: &mut Rng) -> Option<&Kept> {
        let stocked: Vec<_> = self
            .by_kind
            .values()
            .filter(|reach| !reach.kept.is_empty())
            .collect();
        let rarest = (0..DRAWS)
            .filter_map(|_| rng.choice(&stocked))
            .min_by_key(|reach| reach.programs)?;
        rng.choice(&rarest.kept).map(Rc::as_ref)
    }
}
