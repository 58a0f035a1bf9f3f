//! When an instance of one access touches the same bytes as a later instance of another.

use super::{Instance, Licence, Model, Reference};
use crate::analysis::memory::Overlap;
use crate::analysis::memory::{Object, Partition};
use crate::presburger::{Affine, Constraint, Result, Set};

/// How the instances of another access are tied to those of this one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Level {
    /// The loops in which they have the same iteration.
    pub shared: u32,
    /// Whether the other has an earlier iteration of the next loop. If not, it comes earlier in the
    /// text.
    pub is_carried: bool,
}

/// Pairs of an earlier, primed instance and a later one.
pub(super) struct Conflicts {
    /// The earlier is certain to run, and to touch just the same bytes.
    pub same: Set,
    /// It is certain to touch some of them.
    pub partial: Set,
    /// It may touch some.
    pub possible: Set,
}

impl Conflicts {
    pub fn is_empty(&self) -> bool {
        self.same.is_empty() && self.partial.is_empty() && self.possible.is_empty()
    }
}

impl Model<'_> {
    /// Whether the two can touch the same bytes at all. It takes note if that is only assumed not
    /// to be so.
    pub(super) fn may_meet(&mut self, this: usize, that: usize) -> bool {
        let (this, that) = match (&self.references[this], &self.references[that]) {
            (
                Reference {
                    element: Some(this),
                    ..
                },
                Reference {
                    element: Some(that),
                    ..
                },
            ) => (*this, *that),
            (
                Reference {
                    element: Some(element),
                    ..
                },
                other,
            )
            | (
                other,
                Reference {
                    element: Some(element),
                    ..
                },
            ) => {
                return other.clobbers.contains(&Partition::of(&element.location));
            }
            _ => return true,
        };
        let is_one_slot = matches!(
            this.location.object,
            Object::Private(_) | Object::Escaped(_)
        ) && this.location.object == that.location.object;
        let is_fixed = [this, that]
            .iter()
            .all(|element| self.level_of(element.array) == 0);
        if self
            .prover
            .analyses
            .overlap_given(&this.location, &that.location, |_, _| false)
            == Overlap::No
        {
            return false;
        }
        let is_assumed =
            this.array != that.array && !is_one_slot && is_fixed && self.licence >= Licence::Apart;
        let pair = (this.array.min(that.array), this.array.max(that.array));
        self.apart
            .extend((is_assumed && !self.apart.contains(&pair)).then_some(pair));
        !is_assumed
    }

    /// The levels at which `other` can come before `this`.
    pub(super) fn levels(&self, other: usize, this: usize) -> impl Iterator<Item = Level> + use<> {
        let common = self.common_depth(self.references[other].block, self.references[this].block);
        let carried = (0..common).map(|shared| Level {
            shared,
            is_carried: true,
        });
        carried.chain((other < this).then_some(Level {
            shared: common,
            is_carried: false,
        }))
    }

    /// The primed instances of `other` that run before an instance of `this`, at this level.
    fn earlier(
        &mut self,
        other: usize,
        this: usize,
        Level { shared, is_carried }: Level,
    ) -> Result<Set> {
        let (cfg, here, there) = (
            self.cfg(),
            self.references[this].block,
            self.references[other].block,
        );
        let carrier = self.lp(here, shared + 1).filter(|_| is_carried);
        let carrier_of = |block| carrier.filter(|&lp| cfg.loops().innermost(block) == Some(lp));
        let is_known = |this: &Self, block| match carrier_of(block) {
            Some(lp) => cfg.dominates_latches(lp, block),
            None => this.depth(block) <= shared && cfg.dominators().dominates(block, here),
        };
        let mut runs = self.reach(there, is_known)?;
        if let Some(lp) = carrier {
            let started = self.started(lp)?;
            runs = self.solver.intersection(&runs, &started)?;
        }
        let runs = runs.substitute(&|var| self.primed(var, shared))?;
        let vars = |instance: Instance| instance.vars(shared, shared + 1);
        if is_carried {
            self.solver.intersection(
                &runs,
                &Set::precedes(&vars(Instance::Other), &vars(Instance::This))?,
            )
        } else {
            Ok(runs)
        }
    }

    /// The earlier instances of `other` that touch what those of `this` in `wanted` do.
    pub(super) fn conflicts(
        &mut self,
        other: usize,
        this: usize,
        level: Level,
        wanted: &Set,
    ) -> Result<Conflicts> {
        let earlier = self.earlier(other, this, level)?;
        let earlier = self.solver.intersection(&earlier, wanted)?;
        let is_one_array = match (self.element(other), self.element(this)) {
            (Ok(theirs), Ok(ours)) => {
                theirs.array == ours.array && self.level_of(ours.array) <= level.shared
            }
            _ => false,
        };
        if earlier.is_empty() || !is_one_array {
            let possible = self.solver.project(&earlier, Self::is_primed_symbol)?;
            return Ok(Conflicts {
                same: Set::default(),
                partial: Set::default(),
                possible,
            });
        }
        let (same, partial) = self.overlaps(other, this, level.shared)?;
        let mut settle = |set| {
            let set = self.solver.intersection(&set, &earlier)?;
            self.hide(&set, |_| false, |_, var| Self::is_primed_symbol(var))
        };
        let ((same, perhaps_same), (partial, perhaps_partial)) = (settle(same)?, settle(partial)?);
        Ok(Conflicts {
            same,
            partial,
            possible: perhaps_same.union(perhaps_partial),
        })
    }

    /// Where the primed `other` and `this`, which have one array, touch just the same bytes, and
    /// where only some.
    fn overlaps(&mut self, other: usize, this: usize, shared: u32) -> Result<(Set, Set)> {
        let (their_size, our_size) = (self.element(other)?.size(), self.element(this)?.size());
        let (their_offsets, our_offsets) = (self.offsets(other)?, self.offsets(this)?);
        let (mut same, mut partial) = (Set::default(), Set::default());
        for (their, our) in their_offsets
            .iter()
            .flat_map(|their| our_offsets.iter().map(move |our| (their, our)))
        {
            let split = match self.rows(&their.1).or(self.rows(&our.1)) {
                Some(rows) => self
                    .split(other, their, rows)?
                    .zip(self.split(this, our, rows)?),
                None => None,
            };
            let in_one_row = |offset: &Affine| [Affine::default(), offset.clone()];
            let ([their_row, their_column], [our_row, our_column]) =
                split.unwrap_or_else(|| (in_one_row(&their.1), in_one_row(&our.1)));
            let prime = |var| self.primed(var, shared);
            let same_row = Constraint::equal(&their_row.substitute(&prime)?, &our_row)?;
            let distance = their_column.substitute(&prime)?.minus(&our_column)?;
            let when = their
                .0
                .substitute(&prime)?
                .and_then(|when| when.meet(&our.0)?.and([same_row]));
            let Some(when) = when else { continue };
            let within = |interval| {
                Constraint::within(&distance, interval).map(|ends| when.clone().and(ends))
            };
            if their_size == our_size {
                same.0.extend(within((0, 0))?);
                partial.0.extend(within((1 - their_size, -1))?);
                partial.0.extend(within((1, our_size - 1))?);
            } else {
                partial.0.extend(within((1 - their_size, our_size - 1))?);
            }
        }
        Ok((same, partial))
    }
}
