//! Hazards: a store, and an access of the same bytes that follows it within one round.
//!
//! The shared dependence query sorts each pair into one of these:
//!
//! | The two move | Remedy |
//! |---|---|
//! | Together, and the next iteration loads what this one stores | The value is handed on in a register |
//! | Together, at another constant distance | The round is no wider than that |
//! | Together, at a distance that is known before the loop | One test of it, for each pair of arrays |
//! | In any other way | Tests that their spans are disjoint |

use std::collections::{BTreeMap, BTreeSet};

use cranelift_codegen::ir::{Inst, Opcode};

use super::accesses::{Accesses, Cell};
use super::obstacle::Obstacle;
use crate::analysis::gated::Gated;
use crate::analysis::loops::{Dependence, NaturalLoop, Reason};
use crate::analysis::symbolic::Iterations;
use crate::clif::access::Access;

/// The most tests for overlap in front of one loop. Eight arrays, of which half are written, take 22.
const MAX_OVERLAP_TESTS: usize = 24;
/// A load that spans two stores of fewer rounds ago than this defeats store-to-load forwarding.
const MIN_ROUNDS_IF_STRADDLING: i128 = 8;

const TOO_MANY_TESTS: Reason = "may overlap too many other arrays";

#[derive(Default)]
pub struct Hazards {
    constant_distances: Vec<ConstantDistance>,
    /// For each load of what a later iteration stores, how many iterations later that is.
    distances_ahead: Vec<i128>,
    /// For each pair of arrays that move together, the pairs of their cells that must not meet.
    distance_tests: BTreeMap<(usize, usize), Vec<Pair>>,
    /// The pairs of arrays whose spans must be disjoint.
    overlap_tests: BTreeSet<(usize, usize)>,
    /// How many tests there are for indirect accesses.
    indirect_tests: usize,
}

/// An access touches what a store wrote so many iterations before.
struct ConstantDistance {
    iterations: i128,
    store: Inst,
    later: Inst,
    is_load: bool,
}

impl ConstantDistance {
    /// Whether the two would change places, which is wrong.
    fn is_within_round(&self, width: i128) -> bool {
        self.iterations < width
    }

    /// Whether the load would have to wait for the cache, which is slow.
    fn stalls(&self, width: i128) -> bool {
        let straddles = self.is_load && self.iterations % width != 0;
        straddles && self.iterations < MIN_ROUNDS_IF_STRADDLING * width
    }
}

/// A cell that is stored, and another.
#[derive(Clone, Copy)]
struct Pair {
    stored: usize,
    other: usize,
}

impl Hazards {
    /// Adds to `iterations` the tests that do not depend on the width.
    pub fn of(
        gated: &mut Gated,
        lp: &NaturalLoop,
        accesses: &Accesses,
        iterations: &mut Iterations,
    ) -> Result<Self, Obstacle> {
        let mut hazards = Self::default();
        for (stored, cell) in accesses.cells.iter().enumerate() {
            let Some((_, store)) = cell.first_store else {
                continue;
            };
            for other in 0..accesses.cells.len() {
                hazards.add_pair(gated, lp, accesses, Pair { stored, other })?;
            }
            if hazards.test_count() > MAX_OVERLAP_TESTS {
                return Err(Obstacle::at(store, TOO_MANY_TESTS));
            }
        }
        for &(first, second) in &hazards.overlap_tests {
            let first = accesses.span(gated, iterations, first);
            let second = accesses.span(gated, iterations, second);
            iterations.require_no_overlap(gated, first, second);
        }
        for index in 0..accesses.indirect.len() {
            hazards.add_indirect(gated, lp, accesses, iterations, index)?;
        }
        Ok(hazards)
    }

    fn test_count(&self) -> usize {
        self.distance_tests.len() + 2 * self.overlap_tests.len() + self.indirect_tests
    }

    fn add_pair(
        &mut self,
        gated: &mut Gated,
        lp: &NaturalLoop,
        accesses: &Accesses,
        pair: Pair,
    ) -> Result<(), Obstacle> {
        let stored = &accesses.cells[pair.stored];
        let other = &accesses.cells[pair.other];
        let (a, b) = (stored.place.array, other.place.array);
        let arrays = (a.min(b), a.max(b));
        let distances = match Dependence::of(gated, lp, &stored.access, &other.access) {
            Dependence::None => return Ok(()),
            Dependence::Constant { distances, .. } => distances,
            Dependence::Invariant => {
                self.distance_tests.entry(arrays).or_default().push(pair);
                return Ok(());
            }
            Dependence::Unknown => {
                self.overlap_tests.insert(arrays);
                return Ok(());
            }
        };

        let (_, store) = stored.first_store.expect("the cell is stored");
        let (_, later) = other
            .last_load
            .or(other.first_store)
            .expect("a cell has an access");
        // Within an iteration a cell is a variable, but two cells are two variables.
        if pair.stored != pair.other && distances.contains(&0) && may_follow(other, stored) {
            return Err(Obstacle::between(later, "shares some bytes with", store));
        }
        if other.last_load.is_some() && *distances.end() < 0 {
            self.distances_ahead.push(-distances.end());
        }
        let nearest = *distances.start().max(&1);
        let is_handed_on = other.forwarded_from.is_some() && other.first_store.is_none();
        if distances.contains(&nearest) && !is_handed_on {
            self.constant_distances.push(ConstantDistance {
                iterations: nearest,
                store,
                later,
                is_load: other.last_load.is_some(),
            });
        }
        Ok(())
    }

    fn add_indirect(
        &mut self,
        gated: &mut Gated,
        lp: &NaturalLoop,
        accesses: &Accesses,
        iterations: &mut Iterations,
        index: usize,
    ) -> Result<(), Obstacle> {
        let analyses = gated.analyses;
        let own = &accesses.indirect[index];
        let conflicts = |other: &Access, is_stored: bool| {
            let locations = [&own.access, other].map(|access| analyses.location(access));
            (is_stored || own.access.stored.is_some())
                && analyses.may_depend(lp, &locations[0], &locations[1])
        };
        let mut others = Vec::new();
        let mut arrays = BTreeSet::new();
        for cell in &accesses.cells {
            let array = cell.place.array;
            if conflicts(&cell.access.access, cell.first_store.is_some())
                && !arrays.contains(&array)
            {
                arrays.insert(array);
                let inst = cell
                    .first_store
                    .map_or(cell.access.inst, |(_, store)| store);
                others.push((inst, Some(accesses.span(gated, iterations, array))));
            }
        }
        for other in &accesses.indirect[..index] {
            if conflicts(&other.access, other.access.stored.is_some()) {
                others.push((other.inst, other.span));
            }
        }

        for (other, span) in others {
            self.indirect_tests += 2;
            if self.test_count() > MAX_OVERLAP_TESTS {
                return Err(Obstacle::at(own.inst, TOO_MANY_TESTS));
            }
            let (Some(first), Some(second)) = (own.span, span) else {
                return Err(Obstacle::between(own.inst, "may overlap", other));
            };
            iterations.require_no_overlap(gated, first, second);
        }
        Ok(())
    }

    /// Returns what stands against rounds of `width` iterations, if anything does.
    pub fn against(&self, width: u32) -> Option<Obstacle> {
        let width = i128::from(width);
        let mut distances = self.constant_distances.iter();
        let known = distances.find(|known| known.is_within_round(width) || known.stalls(width))?;
        let reason = "depends on a recent iteration of";
        Some(Obstacle::between(known.later, reason, known.store))
    }

    /// Whether the loop shifts an array by part of a round, as a delay line does. If it soon runs
    /// again, its first loads straddle the stores of the run before.
    pub fn stalls_if_repeated(&self, width: u32) -> bool {
        let straddles = |ahead: &i128| ahead % i128::from(width) != 0;
        self.distances_ahead.iter().any(straddles)
    }

    /// Adds the tests of distances for rounds of `width` iterations.
    pub fn require_distances(
        &self,
        gated: &mut Gated,
        accesses: &Accesses,
        iterations: &mut Iterations,
        width: u32,
    ) {
        for (&(first, second), pairs) in &self.distance_tests {
            let mut least = i128::MAX;
            let mut greatest = i128::MIN;
            for &pair in pairs {
                let [low, high] = harmful_distances(accesses, pair, width);
                let is_in_order = accesses.cells[pair.stored].place.array == first;
                least = least.min(if is_in_order { low } else { -high });
                greatest = greatest.max(if is_in_order { high } else { -low });
            }
            let first = accesses.start(gated, first);
            let second = accesses.start(gated, second);
            let distance = gated.graph.binary(Opcode::Isub, second, first);
            iterations.require_distance_outside(gated, distance, least..=greatest);
        }
    }
}

/// Whether `cell` may be accessed after `stored` has been stored, in the same iteration.
fn may_follow(cell: &Cell, stored: &Cell) -> bool {
    // The stores of a round are made in the order of their addresses.
    cell.first_store.is_some() || cell.last_load > stored.first_store
}

/// Returns the least and the greatest distance, from the array of the store to the other, at which
/// the other cell meets the store later in a round.
fn harmful_distances(accesses: &Accesses, pair: Pair, width: u32) -> [i128; 2] {
    let stored = &accesses.cells[pair.stored];
    let other = &accesses.cells[pair.other];
    let step = i128::from(accesses.arrays[stored.place.array].movement.step);
    let soonest = if may_follow(other, stored) { 0 } else { 1 };
    // A value that is handed on spans two iterations, whatever the width.
    let latest = i128::from(width - 1).max(1);

    let coincide = i128::from(stored.place.offset - other.place.offset);
    let ends = [soonest, latest].map(|iterations| coincide - iterations * step);
    [
        ends[0].min(ends[1]) - i128::from(other.access.size() - 1),
        ends[0].max(ends[1]) + i128::from(stored.access.size() - 1),
    ]
}
