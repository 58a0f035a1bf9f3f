//! Chooses the one counter of a vector loop, so that its addresses take few registers.
//!
//! ```text
//! for i in (lo..hi).rev(): a[i] = b[i]        counter = hi - 1 - iterations
//!                                             a + 4 × counter,  b + 4 × counter
//! ```
//!
//! Each register beyond those that a call may clobber costs a save on entry to the function, even
//! if the loop turns out too short for vectors.

use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{InstBuilder, Opcode, Value};

use super::accesses::Accesses;
use crate::analysis::gated::{Gated, Node};
use crate::clif::access;
use crate::transform::edit::expand::{Expander, Expansion};

/// The counter is `origin + iterations × unit`.
pub struct Addressing {
    unit: i64,
    origin: Option<Expansion>,
    /// The address of each array if the counter were zero, and its step.
    arrays: Vec<(Expansion, i64)>,
}

/// An [`Addressing`] whose invariants have been emitted.
pub struct Addresses {
    unit: i64,
    origin: Option<Value>,
    arrays: Vec<(Value, i64)>,
}

impl Addressing {
    /// With `counts_iterations`, the counter is just the number of iterations that are done.
    pub fn of(
        expander: &mut Expander,
        accesses: &Accesses,
        counts_iterations: bool,
    ) -> Option<Self> {
        let gated: &mut Gated = expander.prover();
        let steps: Vec<i64> = accesses
            .arrays
            .iter()
            .map(|array| array.movement.step)
            .collect();
        let mut starts: Vec<Node> = (0..steps.len())
            .map(|array| accesses.start(gated, array))
            .collect();
        let mut unit = 1;
        let mut origin = None;
        if !counts_iterations {
            unit = best_unit(&steps);
            origin = take_common_origin(gated, &mut starts, &steps, unit);
        }

        let mut arrays = Vec::new();
        for (start, step) in starts.into_iter().zip(steps) {
            arrays.push((expander.expand(start)?, step));
        }
        let origin = match origin {
            Some(origin) => Some(expander.expand(origin)?),
            None => None,
        };
        Some(Self {
            unit,
            origin,
            arrays,
        })
    }

    pub fn emit(&self, at: &mut FuncCursor) -> Addresses {
        Addresses {
            unit: self.unit,
            origin: self.origin.as_ref().map(|origin| origin.emit(at)),
            arrays: self
                .arrays
                .iter()
                .map(|(base, step)| (base.emit(at), *step))
                .collect(),
        }
    }
}

/// Returns the divisor of all `steps` that leaves most of them a scale of an address mode.
fn best_unit(steps: &[i64]) -> i64 {
    let divides_all = |&unit: &i64| unit != 0 && steps.iter().all(|step| step % unit == 0);
    let misfits = |&unit: &i64| {
        steps
            .iter()
            .filter(|&step| !access::is_scale(step / unit))
            .count()
    };
    let candidates = [1, -1].into_iter().chain(steps.iter().copied());
    candidates
        .filter(divides_all)
        .min_by_key(misfits)
        .unwrap_or(1)
}

/// Removes from `starts` a subscript that they all have, and returns that.
fn take_common_origin(
    gated: &mut Gated,
    starts: &mut [Node],
    steps: &[i64],
    unit: i64,
) -> Option<Node> {
    let first = steps.iter().position(|&step| step != 0)?;
    let (Opcode::Iadd, &[x, y]) = gated.graph.as_operation(starts[first])? else {
        return None;
    };
    for summand in [y, x] {
        let origin = match gated.graph.as_operation(summand) {
            _ if steps[first] == unit => summand,
            Some((Opcode::Imul, &[subscript, _])) => subscript,
            _ => continue,
        };
        let mut rest_of = |(&start, &step): (&Node, &i64)| {
            if step == 0 {
                return Some(start);
            }
            let scale = gated.number(I64, (step / unit).into());
            let scaled = gated.graph.binary(Opcode::Imul, origin, scale);
            gated.without_summand(start, scaled)
        };
        let rests: Option<Vec<Node>> = starts.iter().zip(steps).map(&mut rest_of).collect();
        if let Some(rests) = rests {
            starts.copy_from_slice(&rests);
            return Some(origin);
        }
    }
    None
}

impl Addresses {
    /// The counter once so many `iterations` are done.
    pub fn counter(&self, at: &mut FuncCursor, iterations: Value) -> Value {
        let distance = match self.unit {
            1 => iterations,
            unit => at.ins().imul_imm_s(iterations, unit),
        };
        self.origin
            .map_or(distance, |origin| at.ins().iadd(origin, distance))
    }

    pub fn advance(&self, at: &mut FuncCursor, counter: Value, iterations: u32) -> Value {
        at.ins()
            .iadd_imm_s(counter, self.unit * i64::from(iterations))
    }

    /// The address of each array for this value of the counter.
    pub fn at(&self, at: &mut FuncCursor, counter: Value) -> Vec<Value> {
        let address = |&(base, step): &(Value, i64)| match step / self.unit {
            0 => base,
            scale if access::is_scale(scale) => access::indexed(at, base, counter, scale),
            scale => {
                let distance = at.ins().imul_imm_s(counter, scale);
                at.ins().iadd(base, distance)
            }
        };
        self.arrays.iter().map(address).collect()
    }
}
