//! Flow, anti and output dependences, with their distances.
//!
//! A flow dependence is value-based wherever the load's source is known. The others are
//! memory-based: any two accesses of the same bytes, one of which is a write.
//!
//! ```text
//! for i in 0..n { x = a[0]; a[0] = x + i }      S1
//!
//! flow      S1 → x      i′ = i - 1              distance 1
//! anti      x → S1      i′ < i, and i′ = i      a positive distance, and 0
//! output    S1 → S1     i′ < i                  a positive distance
//! ```

use super::conflicts::DependenceLevel;
use super::{Instance, Model, Origin, Source, UNKNOWN_VALUE};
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

/// A dependence between two references, at one level.
pub struct Dependence {
    pub kind: DependenceKind,
    pub from: usize,
    pub to: usize,
    /// How many loops it stays within one iteration of. The next one carries it, if it holds both.
    pub shared: u32,
    /// The distance in each loop around both references, from the outermost.
    pub distances: Vec<Distance>,
    /// Whether every one of `pairs` is sure to be dependent.
    pub is_exact: bool,
    /// The pairs of a primed instance of `from` and a current one of `to`.
    pub pairs: Set,
}

/// The pairs of instances that may be dependent.
struct DependentPairs {
    pairs: Set,
    is_exact: bool,
}

/// Returns the instances of the sources that have this origin.
fn with_origin(sources: &[Source], origin: Origin) -> Set {
    sources
        .iter()
        .filter(|source| source.origin == origin)
        .map(|source| source.when.clone())
        .collect()
}

impl Model<'_> {
    /// Returns the dependences that end at `to`. If the budget runs out, they are all that could
    /// be.
    pub fn dependences(&mut self, to: usize) -> Vec<Dependence> {
        let mut dependences = Vec::new();
        for from in 0..self.references.len() {
            let Some(kind) = self.dependence_kind(from, to) else {
                continue;
            };
            // `may_alias` records what it assumes, so it is asked only about a pair that matters.
            let can_come_before = self.levels(from, to).next().is_some();
            if !can_come_before || !self.may_alias(from, to) {
                continue;
            }
            for level in self.levels(from, to) {
                dependences.extend(self.dependence_at(kind, from, to, level));
            }
        }
        dependences
    }

    /// Returns the kind that a dependence of reference `to` on `from` would have. Returns `None`
    /// for two reads, and if either reference is on the way to a trap.
    fn dependence_kind(&self, from: usize, to: usize) -> Option<DependenceKind> {
        let from = &self.references[from];
        let to = &self.references[to];
        if self.is_trap_block(from.block) || self.is_trap_block(to.block) {
            return None;
        }
        match (from.is_write, to.is_write) {
            (true, false) => Some(DependenceKind::Flow),
            (false, true) => Some(DependenceKind::Anti),
            (true, true) => Some(DependenceKind::Output),
            (false, false) => None,
        }
    }

    fn dependence_at(
        &mut self,
        kind: DependenceKind,
        from: usize,
        to: usize,
        level: DependenceLevel,
    ) -> Option<Dependence> {
        let found = match kind {
            DependenceKind::Flow => self.value_based_pairs(from, to, level),
            DependenceKind::Anti | DependenceKind::Output => {
                self.memory_based_pairs(from, to, level)
            }
        };
        let DependentPairs { pairs, is_exact } = found.unwrap_or_else(|_| DependentPairs {
            pairs: Set::everything(),
            is_exact: false,
        });
        if pairs.is_empty() {
            return None;
        }

        let shared = level.shared;
        let common = self.common_depth(self.references[from].block, self.references[to].block);
        let mut distances = vec![Distance::Exactly(0); shared as usize];
        for depth in shared + 1..=common {
            distances.push(self.distance(&pairs, depth).unwrap_or(Distance::Any));
        }
        Some(Dependence {
            kind,
            from,
            to,
            shared,
            distances,
            is_exact,
            pairs,
        })
    }

    /// Returns the pairs in which `write` is the source of `load`. Where the source is unknown, any
    /// conflict counts.
    fn value_based_pairs(
        &mut self,
        write: usize,
        load: usize,
        level: DependenceLevel,
    ) -> Result<DependentPairs> {
        // Compute the domain first, so that it is not nested within the search for sources.
        self.domain(self.references[load].block)?;
        let sources = self.sources(load)?;
        let origin = Origin::Write {
            reference: write,
            shared: level.shared,
        };
        let known = with_origin(&sources, origin);
        let unknown = with_origin(&sources, Origin::Unknown);
        let conflicts = self.conflicts(write, load, level, &unknown)?;
        Ok(DependentPairs {
            is_exact: conflicts.is_empty(),
            pairs: known.union(conflicts.into_union()),
        })
    }

    fn memory_based_pairs(
        &mut self,
        from: usize,
        to: usize,
        level: DependenceLevel,
    ) -> Result<DependentPairs> {
        let domain = self.domain(self.references[to].block)?;
        let conflicts = self.conflicts(from, to, level, &domain)?;
        Ok(DependentPairs {
            is_exact: conflicts.possible.is_empty(),
            pairs: conflicts.into_union(),
        })
    }

    /// Describes `i - i′` over `pairs`, for the loop at `depth`.
    fn distance(&mut self, pairs: &Set, depth: u32) -> Result<Distance> {
        // Name the distance, and project everything else away.
        let distance = Affine::from(UNKNOWN_VALUE);
        let later = Affine::from(Instance::Current.var(depth));
        let earlier = Affine::from(Instance::Primed.var(depth));
        let definition = Constraint::equal(&distance, &later.minus(&earlier)?)?;
        let named = self.solver.intersection(pairs, &Set::of([definition]))?;
        let distances = self.solver.project(&named, |var| var != UNKNOWN_VALUE)?;

        // If the first conjunct fixes the distance, the others may agree.
        if let Some(first) = distances.conjuncts.first()
            && let Some(solution) = first.solve(UNKNOWN_VALUE, |_| false)
            && let Ok(constant) = i64::try_from(solution.constant())
            && self
                .solver
                .always(&distances, &Constraint::equal(&distance, &solution)?)?
        {
            return Ok(Distance::Exactly(constant));
        }

        let is_negative = Constraint::positive(distance.negated())?;
        let is_positive = Constraint::positive(distance)?;
        if self.solver.always(&distances, &is_positive)? {
            Ok(Distance::Positive)
        } else if self.solver.always(&distances, &is_negative)? {
            Ok(Distance::Negative)
        } else {
            Ok(Distance::Any)
        }
    }
}
