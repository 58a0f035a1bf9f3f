//! Do two accesses of a loop depend on each other? The methods are tried in order of cost:
//!
//! 1. Alias analysis, given only the values that the loop does not change.
//! 2. The subscripts. If both addresses take the same step, their distance says which iterations
//!    meet. This is the strong SIV test.
//!
//! What those leave open, a test in front of the loop can settle. [`Iterations`] collects the
//! tests. `value_flow` starts from the first method too, and goes on to solve whole nests exactly.

use std::ops::RangeInclusive;

use cranelift_codegen::ir::Inst;
use cranelift_codegen::ir::condcodes::IntCC;

use super::NaturalLoop;
use crate::analysis::Analyses;
use crate::analysis::gated::{Gated, Node};
use crate::analysis::memory::{Location, Overlap};
use crate::analysis::symbolic::{AddRec, Iterations, Point, Prover};
use crate::clif;
use crate::clif::access::Access;
use crate::clif::constant::Constant;
use crate::clif::effects::Effects;

/// A step of this many bytes could take a 32-bit address all the way round within a few iterations.
const MAX_STEP: i128 = 1 << 29;

/// A load or store whose address is a linear function of the iteration.
#[derive(Clone, Copy)]
pub struct LoopAccess {
    pub inst: Inst,
    pub access: Access,
    /// The access's own offset is included.
    pub address: AddRec,
}

/// How a second access is related to a first.
pub enum Dependence {
    /// They never touch the same byte.
    None,
    /// They move together, and in each iteration the second starts `bytes` after the first.
    Constant {
        bytes: i128,
        /// Each `k` for which the second in iteration `i + k` touches what the first does in
        /// iteration `i`. Iterations so far apart that the addresses wrap round do not count.
        distances: RangeInclusive<i128>,
    },
    /// They move together, at a distance that is known when the loop is entered.
    Invariant,
    Unknown,
}

impl LoopAccess {
    /// Describes how `access` moves through `lp`. Returns `None` unless its address is proved to be
    /// linear.
    pub fn proved(
        prover: &mut Prover,
        lp: &NaturalLoop,
        inst: Inst,
        access: Access,
    ) -> Option<Self> {
        let address = address_node(prover, inst, &access);
        let address = prover
            .at(Point::start_of(lp.header))
            .linear(address, lp.depth)?;
        Some(Self {
            inst,
            access,
            address,
        })
    }

    /// Like `proved`, but may add tests to `iterations` that narrow subscripts do not wrap.
    pub fn guarded(
        prover: &mut Prover,
        lp: &NaturalLoop,
        iterations: &mut Iterations,
        inst: Inst,
        access: Access,
    ) -> Option<Self> {
        let address = address_node(prover, inst, &access);
        let address = iterations.linear(prover.at(Point::start_of(lp.header)), address)?;
        Some(Self {
            inst,
            access,
            address,
        })
    }

    /// The bytes by which the address moves in each iteration, if that is a constant.
    pub fn step(&self, gated: &Gated) -> Option<i128> {
        gated
            .graph
            .as_constant(self.address.step)
            .map(Constant::signed)
    }

    pub fn size(&self) -> u32 {
        self.access.ty.bytes()
    }
}

/// The address of `access`, which `inst` makes, with its offset.
pub fn address_node(gated: &mut Gated, inst: Inst, access: &Access) -> Node {
    let base = gated.seen_at(access.address, clif::block_of(gated.func, inst));
    gated.graph.plus(base, access.offset.into())
}

impl Analyses<'_> {
    /// Whether `a` and `b` may touch the same byte, in any two iterations. This is the first
    /// method, and needs no prover.
    pub fn may_depend(&self, lp: &NaturalLoop, a: &Location, b: &Location) -> bool {
        let are_equal = |x, y| x == y && self.is_invariant(lp.id, x);
        self.overlap_given(a, b, are_equal) != Overlap::No
    }

    /// Returns the stores of `lp`, unless it changes memory in some other way too.
    pub fn plain_stores(&self, lp: &NaturalLoop) -> Option<Vec<(Inst, Access)>> {
        let may_write = Effects::WRITES | Effects::ORDERED;
        lp.insts(self.func)
            .filter(|&inst| self.effects(inst).intersects(may_write))
            .map(|inst| Some((inst, self.access(inst)?)))
            .collect()
    }

    /// Returns those of `stores` that may change what `load` reads, in any iteration of `lp`.
    pub fn conflicts(
        &self,
        lp: &NaturalLoop,
        load: &Access,
        stores: &[(Inst, Access)],
    ) -> Vec<(Inst, Access)> {
        let location = self.location(load);
        let may_hit = |(_, store): &&_| self.may_depend(lp, &location, &self.location(store));
        stores.iter().filter(may_hit).copied().collect()
    }
}

impl Dependence {
    pub fn of(
        gated: &mut Gated,
        lp: &NaturalLoop,
        first: &LoopAccess,
        second: &LoopAccess,
    ) -> Self {
        let analyses = gated.analyses;
        if !analyses.may_depend(
            lp,
            &analyses.location(&first.access),
            &analyses.location(&second.access),
        ) {
            return Self::None;
        }
        let step = match first.step(gated) {
            Some(step)
                if second.step(gated) == Some(step) && step != 0 && step.abs() < MAX_STEP =>
            {
                step
            }
            _ => return Self::Unknown,
        };

        let (first_base, first_offset) = gated.without_constant(first.address.start);
        let (second_base, second_offset) = gated.without_constant(second.address.start);
        if first_base != second_base {
            return Self::Invariant;
        }
        let ty = gated.graph[first_base].ty;
        let bytes = Constant::new(ty, (second_offset - first_offset) as u128).signed();
        let distances = distances(bytes, step, first.size(), second.size());
        Self::Constant { bytes, distances }
    }
}

/// Solves `-second_size < bytes + k × step < first_size` for `k`.
pub(super) fn distances(
    bytes: i128,
    step: i128,
    first_size: u32,
    second_size: u32,
) -> RangeInclusive<i128> {
    // The least and the greatest that `k × step` may be.
    let least = 1 - i128::from(second_size) - bytes;
    let most = i128::from(first_size) - 1 - bytes;
    let (least, most) = if step > 0 {
        (least, most)
    } else {
        (-most, -least)
    };
    let stride = step.abs();
    (least + stride - 1).div_euclid(stride)..=most.div_euclid(stride)
}

/// The tests that rule a dependence out.
impl Iterations {
    /// Requires that no iteration of `access` touches a byte that any iteration of the `others`
    /// does.
    pub fn require_disjoint(
        &mut self,
        gated: &mut Gated,
        access: &LoopAccess,
        others: &[LoopAccess],
    ) {
        let span = self.span(gated, access.address, access.size());
        for other in others {
            let other_span = self.span(gated, other.address, other.size());
            self.require_no_overlap(gated, span, other_span);
        }
    }

    /// Requires that the distance `bytes` is none of `harmful`.
    pub fn require_distance_outside(
        &mut self,
        gated: &mut Gated,
        bytes: Node,
        harmful: RangeInclusive<i128>,
    ) {
        // Distances below the range wrap to large numbers, so one comparison does.
        let excess = gated.graph.plus(bytes, -harmful.start());
        let spread = gated.number(gated.graph[bytes].ty, harmful.end() - harmful.start());
        self.require(gated, IntCC::UnsignedGreaterThan, excess, spread);
    }

    /// Requires that the second of two accesses that move up together is not ahead of the first by
    /// fewer than `window` bytes. `bytes` is their distance.
    pub fn require_distance(&mut self, gated: &mut Gated, bytes: Node, window: Node) {
        // Zero and negative distances wrap to large numbers, so one comparison does.
        let bytes = gated.graph.plus(bytes, -1);
        let window = gated.graph.plus(window, -1);
        let is_far = gated
            .graph
            .compare(IntCC::UnsignedGreaterThanOrEqual, bytes, window);
        self.conditions.push(is_far);
    }
}
