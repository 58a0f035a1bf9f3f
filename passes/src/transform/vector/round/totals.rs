//! Rows whose order does not matter: the terms of totals, and masks of which any lane counts.
//!
//! A sum is kept in lanes as narrow as its terms, for as many rounds as cannot overflow them. If
//! those would be too few, neighbouring lanes are first added into wider ones.

use cranelift_codegen::ir::types::{I8, I32};
use cranelift_codegen::ir::{Opcode, Type};

use super::builder::Builder;
use super::{Accumulator, Lane, OpId, OpKind, Packing, Vectors};
use crate::analysis::symbolic::{Range, Sign, limits};
use crate::transform::vector::kernel::{self, Expr, Kind, Place, Term, Total};

/// The fewest rounds that a narrow accumulator must last for, to repay adding up its lanes.
const MIN_BATCH: i128 = 32;

/// Vectors of summands, and the least and the greatest that any lane holds.
struct Summands {
    vectors: Vectors,
    sign: Sign,
    bounds: (i128, i128),
}

impl Summands {
    /// How often all the vectors can be added to lanes of `lane_type`.
    fn rounds_before_overflow(&self, lane_type: Type) -> i128 {
        let (least, greatest) = limits(lane_type.bits(), self.sign);
        let (min, max) = self.bounds;
        let count = self.vectors.len() as i128;
        let mut rounds = i128::MAX;
        if max > 0 {
            rounds = rounds.min(greatest / (max * count));
        }
        if min < 0 {
            rounds = rounds.min(least / (min * count));
        }
        rounds
    }
}

impl Builder<'_> {
    /// Returns a flag for whether any lane of `masks` is set, unless there are none.
    pub fn any_set(&mut self, masks: &[Expr]) -> Option<OpId> {
        let terms: Vec<Term> = masks
            .iter()
            .map(|&mask| Term::of(mask, Sign::Signed))
            .collect();
        let mut union = None;
        for group in self.group_terms(&terms) {
            let (lanes, _) = self.lanes_of_terms(&group);
            for vector in self.full_row(&lanes) {
                union = Some(match union {
                    Some(union) => {
                        let vector = self.cast(vector, self.type_of(union).lane_type());
                        self.binary(Opcode::Bor, union, vector)
                    }
                    None => vector,
                });
            }
        }
        // The cost includes the branch.
        Some(self.op(OpKind::Inst(Opcode::VanyTrue), I8, &[union?], Some(2)))
    }

    pub fn add_total(&mut self, index: usize, total: &Total) {
        for group in self.group_terms(&total.terms) {
            let term = group[0];
            let (lanes, factors) = self.lanes_of_terms(&group);
            let mut parts = self.full_row(&lanes);
            let mut opcode = total.opcode;
            if opcode == Opcode::Iadd {
                let summands = self.summands(parts, &lanes, &factors, term.sign);
                parts = self.widen_for_batches(summands, total.ty);
            } else if self.lane_type(&lanes) != total.ty {
                opcode = kernel::with_sign(opcode, term.sign);
            }
            self.round.accumulators.push(Accumulator {
                total: index,
                opcode,
                ty: self.type_of(parts[0]),
                sign: term.sign,
                is_subtracted: term.is_subtracted,
                parts: parts.to_vec(),
            });
            let cost = self.simd.cost(opcode, self.type_of(parts[0]).lane_type());
            self.is_impossible |= cost.is_none();
            self.round.cost += cost.unwrap_or(0) * parts.len() as u32;
        }
    }

    /// A row in which every lane of every vector counts.
    fn full_row(&mut self, lanes: &[Lane]) -> Vectors {
        let per_vector = self.simd.lanes(self.lane_type(lanes));
        self.is_impossible |= !lanes.len().is_multiple_of(per_vector);
        self.row(lanes)
    }

    /// Puts together the terms that may share a row, as those of an unrolled loop do.
    fn group_terms(&self, terms: &[Term]) -> Vec<Vec<Term>> {
        let key = |term: &Term| {
            let array = self.first_load(term.value)?.array;
            let form = (term.sign, term.is_subtracted, term.factor.is_some());
            (self.round.packing == Packing::Packed).then_some((
                array,
                self.exprs[term.value].ty,
                form,
            ))
        };
        let mut groups: Vec<Vec<Term>> = Vec::new();
        for term in terms {
            let own = key(term);
            let is_alike = |group: &&mut Vec<Term>| own.is_some() && key(&group[0]) == own;
            match groups.iter_mut().find(is_alike) {
                Some(group) => group.push(*term),
                None => groups.push(vec![*term]),
            }
        }
        groups
    }

    /// Returns the lanes of `terms` and those of their factors, in the order of what they load.
    fn lanes_of_terms(&self, terms: &[Term]) -> (Vec<Lane>, Vec<Lane>) {
        let mut lanes = Vec::new();
        for term in terms {
            let place = self.first_load(term.value);
            let step = place.map_or(1, |place| self.kernel.arrays[place.array].step);
            let start = place.map_or(0, |place| i64::from(place.offset));
            for lane in self.lanes_of(term.value) {
                lanes.push((start + step * i64::from(lane.iteration), lane, term.factor));
            }
        }
        lanes.sort_by_key(|&(address, ..)| address);
        let values = lanes.iter().map(|&(_, lane, _)| lane);
        let factors = lanes
            .iter()
            .filter_map(|&(_, lane, factor)| Some(lane.with(factor?)));
        (values.collect(), factors.collect())
    }

    /// The place in the first array that `expr` is loaded from.
    fn first_load(&self, expr: Expr) -> Option<Place> {
        let place = |part: Expr| match self.exprs[part].kind {
            Kind::Load(place) => Some(place),
            _ => None,
        };
        let places = self.exprs.reachable(&[expr]).into_iter().filter_map(place);
        places.min_by_key(|place| (place.array, place.offset))
    }

    /// Describes the row of `lanes`, or the products of that with `factors` if there are any.
    fn summands(&mut self, row: Vectors, lanes: &[Lane], factors: &[Lane], sign: Sign) -> Summands {
        let bounds_of = |lanes: &[Lane]| {
            let ranges = lanes.iter().map(|lane| self.exprs.range(lane.expr));
            ranges.reduce(Range::union).map(|range| range.get(sign))
        };
        let (min, max) = bounds_of(lanes).expect("a row has a lane");
        let Some((factor_min, factor_max)) = bounds_of(factors) else {
            return Summands {
                vectors: row,
                sign,
                bounds: (min, max),
            };
        };
        let greatest = 2 * max.max(-min) * factor_max.max(-factor_min);
        let factors = self.row(factors);
        let pairs = row.into_iter().zip(factors);
        Summands {
            vectors: pairs
                .map(|(x, y)| self.multiply_and_add_pairs(x, y))
                .collect(),
            sign,
            bounds: (-greatest, greatest),
        }
    }

    /// Widens `summands` towards `total_type`, until an accumulator lasts for a batch of rounds.
    fn widen_for_batches(&mut self, mut summands: Summands, total_type: Type) -> Vectors {
        loop {
            let Summands { vectors, sign, .. } = &summands;
            let lane_type = self.type_of(vectors[0]).lane_type();
            if lane_type == total_type {
                return summands.vectors;
            }
            let rounds = summands.rounds_before_overflow(lane_type);
            if rounds >= MIN_BATCH {
                let so_far = self.round.max_rounds.unwrap_or(u64::MAX);
                self.round.max_rounds = Some(so_far.min(rounds.try_into().unwrap_or(u64::MAX)));
                return summands.vectors;
            }

            let sign = *sign;
            let narrow = std::mem::take(&mut summands.vectors);
            let (min, max) = summands.bounds;
            // x86-64 cannot add pairs into 64-bit lanes.
            if lane_type == I32 {
                summands.vectors = narrow.iter().flat_map(|&x| self.widen(x, sign)).collect();
            } else {
                summands.vectors = narrow.iter().map(|&x| self.add_pairs(x, sign)).collect();
                summands.bounds = (2 * min, 2 * max);
            }
        }
    }

    /// Adds neighbouring lanes into wider ones. The back ends match this very tree.
    fn add_pairs(&mut self, vector: OpId, sign: Sign) -> OpId {
        let halves = self.free_halves(vector, sign);
        let ty = self.type_of(halves[0]);
        let cost = self
            .simd
            .pairwise_cost(ty.lane_type(), sign == Sign::Signed);
        self.op(OpKind::Inst(Opcode::IaddPairwise), ty, &halves, cost)
    }

    /// The tree that becomes `pmaddwd`.
    fn multiply_and_add_pairs(&mut self, x: OpId, y: OpId) -> OpId {
        let ty = self.simd.vector_of(I32);
        let [x, y] = [x, y].map(|factor| self.free_halves(factor, Sign::Signed));
        let multiply = OpKind::Inst(Opcode::Imul);
        let products = [0, 1].map(|half| self.op(multiply, ty, &[x[half], y[half]], Some(0)));
        let cost = self.simd.dot_product_cost();
        self.op(
            OpKind::Inst(Opcode::IaddPairwise),
            ty,
            &products,
            Some(cost),
        )
    }
}
