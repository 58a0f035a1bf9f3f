//! Lazy, exact, value-based dependence: the source function of Maslov's Fig. 10.
//!
//! The source of a load's instance is the last write of its bytes. The search goes back from the
//! load, level by level, and stops once every instance has its source.
//!
//! ```text
//! for i in 0..n {
//!     if i ≥ 5 { a[i] = … }     S1
//!     x = a[i]
//!     a[i + 1] = …              S2
//! }
//!
//! the same iteration        S1[i]         where 5 ≤ i
//! an earlier iteration      S2[i - 1]     where 1 ≤ i ≤ 4
//! no write                  initial       where i = 0
//! ```
//!
//! A subscript or a bound that is itself loaded is made affine by its own source function, which is
//! also Tu and Padua's rule for index arrays. If that leads back to the same load, it stays a
//! symbol, and the sources become approximate.

use std::rc::Rc;

use super::conflicts::DependenceLevel;
use super::{Goal, Instance, Model};
use crate::presburger::{Conjunct, Constraint, Result, Set, Unknown};

/// Where the bytes that a load reads come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// An instance of this reference. It is in the same iteration as the load for the first
    /// `shared` loops, and in the primed one for the rest.
    Write { reference: usize, shared: u32 },
    /// Memory as it was on entry.
    Initial,
    /// Perhaps several writes, or one that may not run.
    Unknown,
}

/// The origin of some of a load's instances.
#[derive(Clone)]
pub(super) struct Source {
    pub origin: Origin,
    /// The instances of the load. If the origin is a write, its instance is here too, primed.
    pub when: Conjunct,
}

/// A write that may be a source, and the pairs in which it touches the bytes of a later load.
struct Candidate {
    write: usize,
    pairs: Set,
}

/// The state of the search for one load.
struct Search {
    load: usize,
    /// The instances of the load that have no source yet.
    uncovered: Set,
    sources: Vec<Source>,
}

fn sources_from(origin: Origin, set: Set) -> impl Iterator<Item = Source> {
    set.conjuncts
        .into_iter()
        .map(move |when| Source { origin, when })
}

impl Model<'_> {
    /// Returns a source for every instance of `load` that runs.
    pub(super) fn sources(&mut self, load: usize) -> Result<Rc<[Source]>> {
        if !self.sources.contains_key(&load) {
            let sources = self.with_goal(Goal::Sources(load), |model| model.find_sources(load))?;
            self.sources.insert(load, sources.into());
        }
        Ok(self.sources[&load].clone())
    }

    /// Returns the writes that may come before `load` and touch its bytes. It records those that
    /// are only assumed not to, as `may_alias` does.
    pub(super) fn earlier_writes(&mut self, load: usize) -> Vec<usize> {
        let mut writes = Vec::new();
        for other in 0..self.references.len() {
            let reference = &self.references[other];
            let is_earlier_write = reference.is_write
                && !self.is_trap_block(reference.block)
                && self.levels(other, load).next().is_some();
            if is_earlier_write && self.may_alias(other, load) {
                writes.push(other);
            }
        }
        writes
    }

    /// Groups the earlier writes by the levels at which they come before `load`, most recent first.
    pub(super) fn writes_by_level(&mut self, load: usize) -> Vec<(DependenceLevel, Vec<usize>)> {
        let writes = self.earlier_writes(load);
        let mut groups = Vec::new();
        for shared in (0..=self.depth(self.references[load].block)).rev() {
            for level in [
                DependenceLevel::carried(shared),
                DependenceLevel::loop_independent(shared),
            ] {
                let has_level =
                    |&write: &usize| self.levels(write, load).any(|other| other == level);
                groups.push((level, writes.iter().copied().filter(has_level).collect()));
            }
        }
        groups
    }

    fn find_sources(&mut self, load: usize) -> Result<Vec<Source>> {
        let block = self.references[load].block;
        if self.is_trap_block(block) {
            return Err(Unknown);
        }
        let domain = self.domain(block)?;
        let mut search = Search {
            load,
            uncovered: Set::clone(&domain),
            sources: Vec::new(),
        };
        for (level, writes) in self.writes_by_level(load) {
            if search.uncovered.is_empty() {
                break;
            }
            self.search_level(&mut search, level, &writes)?;
        }
        search
            .sources
            .extend(sources_from(Origin::Initial, search.uncovered));
        Ok(search.sources)
    }

    /// Finds a source for each uncovered instance that one of `writes` may reach at `level`.
    fn search_level(
        &mut self,
        search: &mut Search,
        level: DependenceLevel,
        writes: &[usize],
    ) -> Result<()> {
        let shared = level.shared;
        let mut exact = Vec::new();
        let mut inexact = Vec::new();
        for &write in writes {
            let conflicts = self.conflicts(write, search.load, level, &search.uncovered)?;
            if !conflicts.exact.is_empty() {
                exact.push(Candidate {
                    write,
                    pairs: conflicts.exact,
                });
            }
            let pairs = conflicts.partial.union(conflicts.possible);
            if !pairs.is_empty() {
                inexact.push(Candidate { write, pairs });
            }
        }

        // A partial or possible write makes the source unknown, unless an exact one comes after it.
        let mut unknown = Set::empty();
        for Candidate { write, mut pairs } in inexact {
            for killer in &exact {
                pairs = self.without_killed(write, &pairs, killer, shared)?;
            }
            unknown = unknown.union(self.later_instances(&pairs)?);
        }

        // An exact write is the source where no instance of itself, or of another, comes after it.
        for &Candidate { write, ref pairs } in &exact {
            let depth = self.depth(self.references[write].block);
            let iteration = Instance::Primed.vars(shared, depth);
            let spare = Instance::Intervening.vars(shared, depth);
            let mut latest = self
                .solver
                .lexicographic_maximum(pairs, &iteration, &spare)?;
            for killer in exact.iter().filter(|other| other.write != write) {
                latest = self.without_killed(write, &latest, killer, shared)?;
            }

            let covered = self.later_instances(pairs)?;
            let certain = self.solver.difference(&latest, &unknown)?;
            let origin = Origin::Write {
                reference: write,
                shared,
            };
            search.sources.extend(sources_from(origin, certain));
            search.uncovered = self.solver.difference(&search.uncovered, &covered)?;
        }

        if !unknown.is_empty() {
            search.uncovered = self.solver.difference(&search.uncovered, &unknown)?;
            search
                .sources
                .extend(sources_from(Origin::Unknown, unknown));
        }
        Ok(())
    }

    /// Returns the `pairs` of `write` and a load that no instance of `killer` comes between.
    fn without_killed(
        &mut self,
        write: usize,
        pairs: &Set,
        killer: &Candidate,
        shared: u32,
    ) -> Result<Set> {
        let common = self.common_depth(
            self.references[write].block,
            self.references[killer.write].block,
        );
        let write_iteration = Instance::Primed.vars(shared, common);
        let killer_iteration = Instance::Intervening.vars(shared, common);

        // The killer comes later if it is in a later iteration, or further on in the same one.
        let mut is_later = Set::precedes(&write_iteration, &killer_iteration)?;
        if killer.write > write {
            let mut same_iteration = Vec::new();
            for (&a, &b) in write_iteration.iter().zip(&killer_iteration) {
                same_iteration.push(Constraint::equal(&a.into(), &b.into())?);
            }
            is_later = is_later.union(Set::of(same_iteration));
        }

        let as_intervening = Instance::Primed.renamed(Instance::Intervening);
        let killer_pairs = killer.pairs.substitute(&as_intervening)?;
        let triples = self.solver.intersection(&killer_pairs, &is_later)?;
        let killed = self
            .solver
            .project(&triples, |var| Instance::Intervening.owns(var))?;
        self.solver.difference(pairs, &killed)
    }
}
