//! Lazy, exact, value-based dependence: the source function of Maslov's Fig. 10.
//!
//! The search goes back from a load, level by level, and stops once every instance has its source.
//! A subscript or a bound that is itself loaded is made affine by its own source function, which is
//! also Tu and Padua's rule for index arrays. If that leads back to the same load, it stays a
//! symbol, and the sources become approximate.

use std::rc::Rc;

use super::conflicts::{Conflicts, Level};
use super::{Goal, Instance, Model};
use crate::presburger::{Conjunct, Constraint, Result, Set, Unknown};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// This reference, in the same iteration of the first `shared` loops, and the primed one of the
    /// rest.
    Write { reference: usize, shared: u32 },
    /// What was there on entry.
    Initial,
    /// Perhaps several writes, or one that may not run.
    Unknown,
}

#[derive(Clone)]
pub(super) struct Source {
    pub origin: Origin,
    pub when: Conjunct,
}

impl Model<'_> {
    pub(super) fn sources(&mut self, load: usize) -> Result<Rc<[Source]>> {
        if !self.sources.contains_key(&load) {
            let sources = self.pursue(Goal::Sources(load), |this| this.search(load))?;
            self.sources.insert(load, sources.into());
        }
        Ok(self.sources[&load].clone())
    }

    /// The writes that may come before `load`, in groups by level, the most recent first.
    pub(super) fn writers(&mut self, load: usize) -> Vec<(Level, Vec<usize>)> {
        let all = 0..self.references.len();
        let may_come_before = |&other: &usize| {
            self.references[other].is_write
                && !self.is_failure(self.references[other].block)
                && self.levels(other, load).next().is_some()
                && self.may_meet(other, load)
        };
        let writes: Vec<_> = all.filter(may_come_before).collect();
        let group = |level| {
            let is_member = |&write: &usize| self.levels(write, load).any(|other| other == level);
            (level, writes.iter().copied().filter(is_member).collect())
        };
        (0..=self.depth(self.references[load].block))
            .rev()
            .flat_map(|shared| [true, false].map(|is_carried| Level { shared, is_carried }))
            .map(group)
            .collect()
    }

    fn search(&mut self, load: usize) -> Result<Vec<Source>> {
        let block = Some(self.references[load].block)
            .filter(|&block| !self.is_failure(block))
            .ok_or(Unknown)?;
        // The instances that have no source yet.
        let (mut open, mut sources) = (Set::clone(&*self.domain(block)?), Vec::new());
        for (level, writes) in self.writers(load) {
            let (mut exact, mut inexact) = (Vec::new(), Vec::new());
            for &write in writes.iter().take_while(|_| !open.is_empty()) {
                let Conflicts {
                    same,
                    partial,
                    possible,
                } = self.conflicts(write, load, level, &open)?;
                exact.extend(Some((write, same)).filter(|(_, set)| !set.is_empty()));
                inexact.extend(
                    Some((write, partial.union(possible))).filter(|(_, set)| !set.is_empty()),
                );
            }
            let mut unknown = Set::default();
            for (write, set) in inexact {
                let set = self.unbeaten(write, set, &exact, level)?;
                unknown = unknown.union(self.readers(&set)?);
            }
            for (write, set) in &exact {
                let [tuple, spare] = [Instance::Other, Instance::Rival].map(|instance| {
                    instance.vars(level.shared, self.depth(self.references[*write].block))
                });
                let rivals: Vec<_> = exact
                    .iter()
                    .filter(|(other, _)| other != write)
                    .cloned()
                    .collect();
                let latest = self.solver.lexicographic_maximum(set, &tuple, &spare)?;
                let latest = self.unbeaten(*write, latest, &rivals, level)?;
                let (origin, covered) = (
                    Origin::Write {
                        reference: *write,
                        shared: level.shared,
                    },
                    self.readers(set)?,
                );
                let certain = self.solver.difference(&latest, &unknown)?;
                sources.extend(certain.0.into_iter().map(|when| Source { origin, when }));
                open = self.solver.difference(&open, &covered)?;
            }
            if !unknown.is_empty() {
                open = self.solver.difference(&open, &unknown)?;
                sources.extend(unknown.0.into_iter().map(|when| Source {
                    origin: Origin::Unknown,
                    when,
                }));
            }
        }
        sources.extend(open.0.into_iter().map(|when| Source {
            origin: Origin::Initial,
            when,
        }));
        Ok(sources)
    }

    /// The later instances of `pairs`.
    pub(super) fn readers(&mut self, pairs: &Set) -> Result<Set> {
        self.solver.project(pairs, |var| Instance::Other.owns(var))
    }

    /// The instances of `write` in `set` that no instance of the `rivals` comes after.
    fn unbeaten(
        &mut self,
        write: usize,
        mut set: Set,
        rivals: &[(usize, Set)],
        level: Level,
    ) -> Result<Set> {
        for (rival, theirs) in rivals {
            let common =
                self.common_depth(self.references[write].block, self.references[*rival].block);
            let [ours, others] = [Instance::Other, Instance::Rival]
                .map(|instance| instance.vars(level.shared, common));
            let mut later = Set::precedes(&ours, &others)?;
            if *rival > write {
                let same = ours
                    .iter()
                    .zip(&others)
                    .map(|(&x, &y)| Constraint::equal(&x.into(), &y.into()));
                later = later.union(Set::of(same.collect::<Result<Vec<_>>>()?));
            }
            let theirs = theirs.substitute(&Instance::Other.renamed(Instance::Rival))?;
            let later = self.solver.intersection(&theirs, &later)?;
            let beaten = self
                .solver
                .project(&later, |var| Instance::Rival.owns(var))?;
            set = self.solver.difference(&set, &beaten)?;
        }
        Ok(set)
    }
}
