//! Flow, anti and output dependences, with their distances.
//!
//! A flow dependence is value-based wherever the load's source is known. The others are
//! memory-based: any two accesses of the same bytes, one of which is a write.

use super::conflicts::{Conflicts, Level};
use super::{Instance, Model, Origin, SUBJECT};
use crate::presburger::{Affine, Constraint, Result, Set};

/// Which of two accesses write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum DependenceKind {
    /// A write, and then a read of what it wrote.
    Flow,
    /// A read, and then a write.
    Anti,
    /// Two writes.
    Output,
}

/// How many iterations of one loop lie between two accesses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Distance {
    /// Always this many.
    Exactly(i64),
    /// The second access is always in a later iteration.
    Positive,
    /// It is always in an earlier one, of a later iteration of an outer loop.
    Negative,
    /// Nothing can be said.
    Any,
}

pub struct Dependence {
    pub kind: DependenceKind,
    pub from: usize,
    pub to: usize,
    /// How many loops it stays within one iteration of. The next one carries it, if it holds both.
    pub shared: u32,
    /// For each loop around both.
    pub distances: Vec<Distance>,
    /// Whether each of `pairs` is sure to be one.
    pub is_exact: bool,
    /// Of a primed instance of `from` and one of `to`.
    pub pairs: Set,
}

impl Model<'_> {
    /// Those that end at `to`. If the budget runs out, they are all that could be.
    pub fn dependences(&mut self, to: usize) -> Vec<Dependence> {
        let mut all = Vec::new();
        for from in 0..self.references.len() {
            let kind = match (self.references[from].is_write, self.references[to].is_write) {
                _ if [from, to]
                    .iter()
                    .any(|&end| self.is_failure(self.references[end].block)) =>
                {
                    continue;
                }
                (true, false) => DependenceKind::Flow,
                (false, true) => DependenceKind::Anti,
                (true, true) => DependenceKind::Output,
                (false, false) => continue,
            };
            for level in self.levels(from, to) {
                if !self.may_meet(from, to) {
                    break;
                }
                let (pairs, is_exact) = self
                    .pairs_at(from, to, level)
                    .unwrap_or((Set::everything(), false));
                if pairs.is_empty() {
                    continue;
                }
                let (shared, common) = (
                    level.shared,
                    self.common_depth(self.references[from].block, self.references[to].block),
                );
                let distance = |depth| match depth <= shared {
                    true => Distance::Exactly(0),
                    false => self.distance(&pairs, depth).unwrap_or(Distance::Any),
                };
                let distances = (1..=common).map(distance).collect();
                all.push(Dependence {
                    kind,
                    from,
                    to,
                    shared,
                    distances,
                    is_exact,
                    pairs,
                });
            }
        }
        all
    }

    /// Also says whether they are exact.
    fn pairs_at(&mut self, from: usize, to: usize, level: Level) -> Result<(Set, bool)> {
        let (mut wanted, mut exact) = (
            Set::clone(&*self.domain(self.references[to].block)?),
            Set::default(),
        );
        let is_value_based = !self.references[to].is_write;
        if is_value_based {
            let (sources, origin) = (
                self.sources(to)?,
                Origin::Write {
                    reference: from,
                    shared: level.shared,
                },
            );
            let with = |origin| {
                sources
                    .iter()
                    .filter(|source| source.origin == origin)
                    .map(|source| source.when.clone())
                    .collect()
            };
            (wanted, exact) = (with(Origin::Unknown), with(origin));
        }
        let Conflicts {
            same,
            partial,
            possible,
        } = self.conflicts(from, to, level, &wanted)?;
        let is_exact =
            possible.is_empty() && (!is_value_based || (same.is_empty() && partial.is_empty()));
        Ok((exact.union(same).union(partial).union(possible), is_exact))
    }

    fn distance(&mut self, pairs: &Set, depth: u32) -> Result<Distance> {
        let (subject, zero) = (Affine::from(SUBJECT), Affine::default());
        let distance =
            Affine::from(Instance::This.var(depth)).minus(&Instance::Other.var(depth).into())?;
        let named = self
            .solver
            .intersection(pairs, &Set::of([Constraint::equal(&subject, &distance)?]))?;
        let distances = self.solver.project(&named, |var| var != SUBJECT)?;
        let example = distances
            .0
            .first()
            .and_then(|first| first.solve(SUBJECT, |_| false)?.as_constant());
        let mut always = |constraint| self.solver.always(&distances, &constraint);
        if let Some(only) = example.and_then(|example| i64::try_from(example).ok())
            && always(Constraint::equal(&subject, &Affine::number(only.into())?)?)?
        {
            Ok(Distance::Exactly(only))
        } else if always(Constraint::below(&zero, 1, &subject)?)? {
            Ok(Distance::Positive)
        } else if always(Constraint::below(&subject, 1, &zero)?)? {
            Ok(Distance::Negative)
        } else {
            Ok(Distance::Any)
        }
    }
}
