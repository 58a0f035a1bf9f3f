//! Finds the pairs of instances in which an earlier access touches the same bytes as a later one.
//!
//! The pairs are found for one dependence level at a time:
//!
//! ```text
//! for i in 0..n {
//!     a[i] = 0           S1
//!     x = a[i - 2]
//! }
//!
//! S1 before x, in an earlier iteration      0 ≤ i′ ∧ i′ = i - 2
//! S1 before x, in the same iteration        none
//! ```

use super::arrays::Subscript;
use super::cases::Case;
use super::symbols::{Projection, is_primed_symbol};
use super::{Assume, Instance, Model};
use crate::analysis::memory::{Object, Overlap, Partition};
use crate::presburger::{Constraint, Result, Set};

/// How an instance of the earlier access comes before one of the later.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct DependenceLevel {
    /// How many loops, from the outermost, are in the same iteration for both.
    pub shared: u32,
    /// Whether the next loop is in an earlier iteration. If not, program order decides.
    pub is_carried: bool,
}

impl DependenceLevel {
    pub fn carried(shared: u32) -> Self {
        Self {
            shared,
            is_carried: true,
        }
    }

    pub fn loop_independent(shared: u32) -> Self {
        Self {
            shared,
            is_carried: false,
        }
    }
}

/// Pairs of an earlier, primed instance and a later, current one.
pub(super) struct Conflicts {
    /// The earlier is certain to run, and to touch just the same bytes.
    pub exact: Set,
    /// The earlier is certain to run, and to touch some of the bytes.
    pub partial: Set,
    /// The earlier may touch some of the bytes.
    pub possible: Set,
}

impl Conflicts {
    pub fn is_empty(&self) -> bool {
        self.exact.is_empty() && self.partial.is_empty() && self.possible.is_empty()
    }

    pub fn into_union(self) -> Set {
        self.exact.union(self.partial).union(self.possible)
    }
}

/// Pairs of instances whose bytes overlap, whether or not they run.
struct Overlaps {
    exact: Set,
    partial: Set,
}

impl Model<'_> {
    /// Whether two references can touch the same bytes at all. If it only assumes that they cannot,
    /// it records that in `no_alias`.
    pub(super) fn may_alias(&mut self, a: usize, b: usize) -> bool {
        let clobbers = |write: usize, location| {
            self.references[write]
                .clobbers
                .contains(&Partition::of(location))
        };
        let (a, b) = match (&self.references[a].element, &self.references[b].element) {
            (Some(a), Some(b)) => (*a, *b),
            (Some(a), None) => return clobbers(b, &a.location),
            (None, Some(b)) => return clobbers(a, &b.location),
            (None, None) => return true,
        };
        // The two may be in different iterations, so no value is sure to be the same at both.
        let analyses = self.prover.analyses;
        if analyses.overlap_given(&a.location, &b.location, |_, _| false) == Overlap::No {
            return false;
        }

        let is_slot = matches!(a.location.object, Object::Private(_) | Object::Escaped(_));
        let is_same_slot = is_slot && a.location.object == b.location.object;
        let are_related = a.array == b.array || is_same_slot;
        let are_invariant = self.level_of(a.array) == 0 && self.level_of(b.array) == 0;
        if self.assume < Assume::NoAlias || are_related || !are_invariant {
            return true;
        }
        self.assume_no_alias((a.array.min(b.array), a.array.max(b.array)));
        false
    }

    /// Returns the levels at which the reference `from` can come before `to`, from the outermost.
    pub(super) fn levels(
        &self,
        from: usize,
        to: usize,
    ) -> impl Iterator<Item = DependenceLevel> + use<> {
        let common = self.common_depth(self.references[from].block, self.references[to].block);
        let carried = (0..common).map(DependenceLevel::carried);
        let loop_independent = (from < to).then_some(DependenceLevel::loop_independent(common));
        carried.chain(loop_independent)
    }

    /// Returns the earlier instances of `from` that touch what the `wanted` instances of `to` do.
    pub(super) fn conflicts(
        &mut self,
        from: usize,
        to: usize,
        level: DependenceLevel,
        wanted: &Set,
    ) -> Result<Conflicts> {
        let ordered = self.runs_before(from, to, level)?;
        let ordered = self.solver.intersection(&ordered, wanted)?;

        // Offsets can be compared only if both instances start from the same pointer.
        let have_same_base = self.element(to).is_ok_and(|element| {
            self.accesses_array(from, element.array) && self.level_of(element.array) <= level.shared
        });
        if ordered.is_empty() || !have_same_base {
            return Ok(Conflicts {
                exact: Set::empty(),
                partial: Set::empty(),
                possible: self.solver.project(&ordered, is_primed_symbol)?,
            });
        }

        let overlaps = self.overlaps(from, to, level.shared)?;
        let exact = self.ordered_overlaps(&overlaps.exact, &ordered)?;
        let partial = self.ordered_overlaps(&overlaps.partial, &ordered)?;
        Ok(Conflicts {
            exact: exact.certain,
            partial: partial.certain,
            possible: exact.possible.union(partial.possible),
        })
    }

    /// Returns the pairs that are in both sets. One that depends on a primed symbol is only
    /// possible.
    fn ordered_overlaps(&mut self, overlapping: &Set, ordered: &Set) -> Result<Projection> {
        let pairs = self.solver.intersection(overlapping, ordered)?;
        self.project_unknowns(&pairs, |_| false, |_, var| is_primed_symbol(var))
    }

    /// Returns the primed instances of `from` that run before the current one of `to`, at `level`.
    fn runs_before(&mut self, from: usize, to: usize, level: DependenceLevel) -> Result<Set> {
        let cfg = self.cfg();
        let shared = level.shared;
        let from_block = self.references[from].block;
        let to_block = self.references[to].block;
        let carrier = if level.is_carried {
            self.loop_at_depth(to_block, shared + 1)
        } else {
            None
        };

        // Some blocks must have run if `to` does, so their conditions can be left out.
        let has_run = |model: &Self, block| match carrier {
            // An earlier iteration of the carrier went all the way round.
            Some(lp) if cfg.loops().innermost(block) == Some(lp) => {
                cfg.dominates_latches(lp, block)
            }
            _ => model.depth(block) <= shared && cfg.dominators().dominates(block, to_block),
        };
        let mut runs = self.path_condition(from_block, has_run)?;
        if let Some(lp) = carrier {
            let started = self.where_started(lp)?;
            runs = self.solver.intersection(&runs, &started)?;
        }

        let runs = runs.substitute(&|var| self.primed(var, shared))?;
        if !level.is_carried {
            return Ok(runs);
        }
        let earlier = Instance::Primed.var(shared + 1);
        let current = Instance::Current.var(shared + 1);
        let is_earlier = Set::precedes(&[earlier], &[current])?;
        self.solver.intersection(&runs, &is_earlier)
    }

    /// Returns where the primed `from` and the current `to`, which have one array, overlap.
    fn overlaps(&mut self, from: usize, to: usize, shared: u32) -> Result<Overlaps> {
        let from_offsets = self.offsets(from)?;
        let to_offsets = self.offsets(to)?;
        let mut overlaps = Overlaps {
            exact: Set::empty(),
            partial: Set::empty(),
        };
        for from_case in &from_offsets {
            for to_case in &to_offsets {
                self.add_overlaps(&mut overlaps, (from, from_case), (to, to_case), shared)?;
            }
        }
        Ok(overlaps)
    }

    /// Adds the overlaps of two references, for one case of the offset of each.
    fn add_overlaps(
        &mut self,
        overlaps: &mut Overlaps,
        (from, from_case): (usize, &Case),
        (to, to_case): (usize, &Case),
        shared: u32,
    ) -> Result<()> {
        let (from_when, from_offset) = from_case;
        let (to_when, to_offset) = to_case;

        // Compare rows and columns if both offsets can be split alike.
        let mut subscripts = None;
        if let Some(length) = self.row_length(from_offset).or(self.row_length(to_offset)) {
            let from_subscript = self.delinearise(from, from_case, length)?;
            let to_subscript = self.delinearise(to, to_case, length)?;
            subscripts = from_subscript.zip(to_subscript);
        }
        let (earlier, later) = subscripts
            .unwrap_or_else(|| (Subscript::flat(from_offset), Subscript::flat(to_offset)));

        let prime = |var| self.primed(var, shared);
        let same_row = Constraint::equal(&earlier.row.substitute(&prime)?, &later.row)?;
        let distance = earlier.column.substitute(&prime)?.minus(&later.column)?;
        let Some(from_when) = from_when.substitute(&prime)? else {
            return Ok(());
        };
        let both_cases = from_when.meet(to_when);
        let Some(when) = both_cases.and_then(|both| both.and([same_row])) else {
            return Ok(());
        };

        // The two share a byte if `-from_size < distance < to_size`.
        let from_size = self.element(from)?.size();
        let to_size = self.element(to)?.size();
        let at_distance = |least, most| Constraint::within(&distance, (least, most));
        let Overlaps { exact, partial } = overlaps;
        if from_size == to_size {
            exact.add_where(&when, at_distance(0, 0)?);
            partial.add_where(&when, at_distance(1 - from_size, -1)?);
            partial.add_where(&when, at_distance(1, to_size - 1)?);
        } else {
            partial.add_where(&when, at_distance(1 - from_size, to_size - 1)?);
        }
        Ok(())
    }

    /// Returns the later instances of `pairs`.
    pub(super) fn later_instances(&mut self, pairs: &Set) -> Result<Set> {
        self.solver.project(pairs, |var| Instance::Primed.owns(var))
    }
}
