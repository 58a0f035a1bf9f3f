//! Whether the iterations of a loop could run in any order, after Tu and Padua's section 6.
//!
//! ```text
//! for i in 0..n { a[i] = b[i] }                 parallel, if a and b do not overlap
//! for i in 0..n { t[0] = i; a[i] = t[0] }       parallel, with a private t
//! for i in 0..n { sum += a[i] }                 parallel, with a reduction
//! for i in 0..n { a[i + 1] = a[i] }             serial
//! ```
//!
//! A dependence that the loop carries does not count if its array can be private, because each read
//! is covered by a write in the same iteration, or if the array only accumulates. Nor does a scalar
//! that has a closed form or accumulates.

use cranelift_codegen::ir::{Block, Inst, Value};

use super::cases::vars_of_cases;
use super::conflicts::DependenceLevel;
use super::{ArrayPair, Model};
use crate::analysis::control::Loop;
use crate::analysis::gated::Node;
use crate::clif::effects::Effects;
use crate::presburger::Result;

/// Says that a loop is parallel, or why it is not.
pub enum Verdict {
    Parallel(Parallel),
    /// It carries a dependence between these two references.
    CarriesDependence {
        from: usize,
        to: usize,
    },
    /// It carries a parameter that neither has a closed form nor is a reduction.
    CarriesValue(Value),
    /// It touches memory other than by a plain load or store.
    OpaqueAccess(Inst),
    UnknownTripCount,
    /// The solver gave up.
    Unknown,
}

/// What it takes to run a loop's iterations in any order.
#[derive(Default)]
pub struct Parallel {
    /// The arrays that each iteration needs its own copy of.
    pub private_arrays: Vec<Node>,
    pub reduced_arrays: Vec<Node>,
    pub reduced_values: Vec<Value>,
    /// The arrays that must not overlap.
    pub no_alias: Vec<ArrayPair>,
}

impl Parallel {
    fn is_private_or_reduced(&self, array: Node) -> bool {
        self.private_arrays.contains(&array) || self.reduced_arrays.contains(&array)
    }
}

impl Model<'_> {
    pub fn verdict(&mut self, lp: Loop) -> Verdict {
        self.with_own_assumptions(|model| model.find_verdict(lp).unwrap_or(Verdict::Unknown))
    }

    pub(super) fn loop_insts(&self, lp: Loop) -> Vec<Inst> {
        let layout = &self.func().layout;
        let blocks = self.cfg().loops().blocks(lp);
        blocks
            .iter()
            .flat_map(|&block| layout.block_insts(block))
            .collect()
    }

    fn find_verdict(&mut self, lp: Loop) -> Result<Verdict> {
        for inst in self.loop_insts(lp) {
            if self.is_opaque_access(inst) {
                return Ok(Verdict::OpaqueAccess(inst));
            }
        }

        let mut parallel = Parallel::default();
        let header = self.header(lp);
        for &param in self.func().dfg.block_params(header) {
            if self.has_closed_form(param, header) {
                continue;
            }
            if !self.is_scalar_reduction(lp, param) {
                return Ok(Verdict::CarriesValue(param));
            }
            parallel.reduced_values.push(param);
        }
        if self.has_unknown_trip_count(lp)? {
            return Ok(Verdict::UnknownTripCount);
        }

        let inside = self.references_in(lp);
        for &to in &inside {
            for &from in &inside {
                if !self.resolve_dependence(lp, from, to, &mut parallel)? {
                    return Ok(Verdict::CarriesDependence { from, to });
                }
            }
        }

        // Any cached value may have been used, so the verdict inherits what those assume.
        parallel.no_alias = self.no_alias.clone();
        let inherited = self.no_alias_for_values.iter();
        parallel
            .no_alias
            .extend(inherited.filter(|pair| !self.no_alias.contains(pair)));
        Ok(Verdict::Parallel(parallel))
    }

    /// Whether `inst` touches memory other than by a plain load or store.
    fn is_opaque_access(&self, inst: Inst) -> bool {
        if self.prover.plain_access(inst).is_some() {
            return false;
        }
        let opaque = Effects::READS | Effects::WRITES | Effects::ORDERED;
        self.prover.analyses.effects(inst).intersects(opaque) || self.reference_of(inst).is_some()
    }

    /// Whether an iteration could compute `param` from its own number.
    fn has_closed_form(&mut self, param: Value, header: Block) -> bool {
        let node = self.prover.node(param);
        let depth = self.depth(header);
        let cases = self.value(node, header);
        let is_piecewise_affine = !self.any_varies_below(vars_of_cases(&cases), depth - 1);
        is_piecewise_affine || self.prover.at_iteration(node, depth, node).is_some()
    }

    fn references_in(&self, lp: Loop) -> Vec<usize> {
        let nest = self.cfg().loops();
        (0..self.references.len())
            .filter(|&index| nest.contains(lp, self.references[index].block))
            .collect()
    }

    /// Returns true if `lp` carries no dependence from `from` to `to`, or none once their array is
    /// private or reduced. In that case it adds the array to `parallel`.
    fn resolve_dependence(
        &mut self,
        lp: Loop,
        from: usize,
        to: usize,
        parallel: &mut Parallel,
    ) -> Result<bool> {
        let array = self.element(from)?.array;
        let is_same_array = array == self.element(to)?.array;
        let has_write = self.references[from].is_write || self.references[to].is_write;
        if !has_write || !self.may_alias(from, to) {
            return Ok(true);
        }
        if is_same_array && parallel.is_private_or_reduced(array) {
            return Ok(true);
        }

        let depth = self.depth(self.header(lp));
        let domain = self.domain(self.references[to].block)?;
        let carried = self.conflicts(from, to, DependenceLevel::carried(depth - 1), &domain)?;
        if carried.is_empty() {
            return Ok(true);
        }

        // Only an array that stays the same throughout the loop can be private or reduced.
        if !is_same_array || self.level_of(array) >= depth {
            return Ok(false);
        }
        let mut accesses = self.references_in(lp);
        accesses.retain(|&reference| self.accesses_array(reference, array));
        if self.can_be_private(&accesses, depth)? {
            parallel.private_arrays.push(array);
        } else if self.is_array_reduction(lp, &accesses)? {
            parallel.reduced_arrays.push(array);
        } else {
            return Ok(false);
        }
        Ok(true)
    }
}
