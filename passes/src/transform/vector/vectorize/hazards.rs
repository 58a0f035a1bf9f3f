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
/// A load that straddles two stores of fewer rounds ago than this waits for them to reach the cache.
const MIN_ROUNDS_IF_STRADDLING: i128 = 8;

const MAY_OVERLAP: Reason = "may overlap";

#[derive(Default)]
pub struct Hazards {
    known: Vec<KnownDistance>,
    /// For each pair of arrays that move together, the pairs of their cells that must not meet.
    unknown: BTreeMap<(usize, usize), Vec<Pair>>,
    /// The pairs of arrays whose spans must be disjoint.
    disjoint: BTreeSet<(usize, usize)>,
    /// How many tests there are for indirect accesses.
    indirect_tests: usize,
}

/// An access touches what a store wrote so many iterations before.
struct KnownDistance {
    iterations: i128,
    store: Inst,
    later: Inst,
    is_load: bool,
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
        accesses: &mut Accesses,
        iterations: &mut Iterations,
    ) -> Result<Self, Obstacle> {
        find_sources(accesses);
        let mut hazards = Self::default();
        for (stored, cell) in accesses.cells.iter().enumerate() {
            let Some((_, store)) = cell.first_store else {
                continue;
            };
            for other in 0..accesses.cells.len() {
                hazards.add_pair(gated, lp, accesses, Pair { stored, other })?;
            }
            if hazards.tests() > MAX_OVERLAP_TESTS {
                return Err(Obstacle::at(store, "may overlap too many other arrays"));
            }
        }
        for &(first, second) in &hazards.disjoint {
            let first = accesses.span(gated, iterations, first);
            let second = accesses.span(gated, iterations, second);
            iterations.require_no_overlap(gated, first, second);
        }
        for index in 0..accesses.indirect.len() {
            hazards.add_indirect(gated, lp, accesses, iterations, index)?;
        }
        Ok(hazards)
    }

    pub fn tests(&self) -> usize {
        self.unknown.len() + 2 * self.disjoint.len() + self.indirect_tests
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
                self.unknown.entry(arrays).or_default().push(pair);
                return Ok(());
            }
            Dependence::Unknown => {
                self.disjoint.insert(arrays);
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
        let nearest = *distances.start().max(&1);
        let is_handed_on = other.source.is_some() && other.first_store.is_none();
        if distances.contains(&nearest) && !is_handed_on {
            self.known.push(KnownDistance {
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
            if conflicts(&cell.access.access, cell.first_store.is_some()) && arrays.insert(array) {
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
            let spans = own
                .span
                .zip(span)
                .filter(|_| self.tests() <= MAX_OVERLAP_TESTS);
            let (first, second) = spans.ok_or(Obstacle::between(own.inst, MAY_OVERLAP, other))?;
            iterations.require_no_overlap(gated, first, second);
        }
        Ok(())
    }

    /// Returns what stands against rounds of `width` iterations, if anything does.
    pub fn against(&self, width: u32) -> Option<Obstacle> {
        let width = i128::from(width);
        let known = self.known.iter().find(|known| {
            let straddles = known.is_load && known.iterations % width != 0;
            let min_rounds = if straddles {
                MIN_ROUNDS_IF_STRADDLING
            } else {
                1
            };
            known.iterations < min_rounds * width
        })?;
        let reason = "depends on a recent iteration of";
        Some(Obstacle::between(known.later, reason, known.store))
    }

    /// Adds the tests of distances for rounds of `width` iterations.
    pub fn require_distances(
        &self,
        gated: &mut Gated,
        accesses: &Accesses,
        iterations: &mut Iterations,
        width: u32,
    ) {
        for (&(first, second), pairs) in &self.unknown {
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

/// Finds the cells that hold just what the previous iteration stored to another.
fn find_sources(accesses: &mut Accesses) {
    for index in 0..accesses.cells.len() {
        let cell = &accesses.cells[index];
        let step = accesses.arrays[cell.place.array].movement.step;
        let is_source = |other: &Cell| {
            other.is_always_stored
                && other.place.array == cell.place.array
                && other.access.access.ty == cell.access.access.ty
                && i64::from(other.place.offset - cell.place.offset) == step
        };
        if cell.last_load.is_some() && cell.is_readable {
            accesses.cells[index].source = accesses.cells.iter().position(is_source);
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
