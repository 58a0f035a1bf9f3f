//! Loop vectorisation: runs a unit-stride loop on 128-bit vectors, and leaves the last few
//! iterations to the original.
//!
//! ```text
//!                               if n >= 4, and the arrays do not overlap harmfully:
//! for i in 0..n:                    for i in 0..(n & -4) by 4:
//!     a[i] = b[i] + k     =>            a[i..i + 4] = b[i..i + 4] + splat(k)
//!                               the original loop, for what is left
//! ```
//!
//! Each instruction does a round of iterations before the next instruction does any. So an access
//! in a later iteration of the round overtakes the accesses that follow it in the body, in earlier
//! iterations. That is harmless unless two such accesses touch the same byte and one writes it.
//! Known distances rule this out, or else tests before the loop do. The same bytes are read and
//! written, and nothing can trap. Only integers are reduced, since their order does not matter.
//!
//! This file decides whether to vectorise, and how widely. `widen` turns the loop's body into a
//! [`Kernel`], and `emit` writes the vector loop for that.

mod emit;
mod kernel;
mod widen;

use cranelift_codegen::ir::types::I64;

use self::kernel::Kernel;
use crate::analysis::advice;
use crate::analysis::cost::Growth;
use crate::analysis::gated::Gated;
use crate::analysis::loops::{Dependence, NaturalLoop, Reason, UnitStrideLoop};
use crate::analysis::symbolic::Prover;
use crate::clif;
use crate::clif::target::Simd;
use crate::transform::Editor;
use crate::transform::edit::main_loop::{MainLoop, Request};

/// The size of the largest loop that is examined.
const MAX_LOOP_SIZE: u32 = 80;
/// The most tests for overlap in front of one loop.
const MAX_OVERLAP_TESTS: usize = 8;
/// The cost of the largest kernel that is emitted.
const MAX_KERNEL_COST: u32 = 200;
/// The most copies of the kernel that are interleaved in one round.
const MAX_INTERLEAVE: u32 = 4;
/// The most iterations that interleaving may bring a round to.
const MAX_INTERLEAVED_LANES: u32 = 16;
/// The greatest cost that interleaving may bring a round to.
const MAX_INTERLEAVED_COST: u32 = 32;
/// The instructions that count and test the vector loop.
const LOOP_OVERHEAD: u32 = 3;

const UNKNOWN_RECURRENCE: Reason =
    "it carries a value that is neither a counter nor an integer reduction";

struct Plan {
    kernel: Kernel,
    /// The iterations of the original that one round of the vector loop does.
    width: u32,
    main_loop: MainLoop,
}

pub fn run(editor: &mut Editor) {
    if editor.target().simd == Simd::None {
        return;
    }
    let cfg = editor.cfg();
    let analyses = editor.analyses();
    let mut candidates = Vec::new();
    let mut missed = Vec::new();
    for lp in NaturalLoop::innermost(analyses.func, &cfg, MAX_LOOP_SIZE) {
        match UnitStrideLoop::check_shape(analyses, &lp) {
            Ok(()) => candidates.push(lp),
            Err(reason) => missed.push((lp, reason)),
        }
    }
    let plans = analyses.plan_loops(&candidates, |prover, lp| match plan(prover, lp) {
        Ok(plan) => Some(plan),
        Err(reason) => {
            missed.push((*lp, reason));
            None
        }
    });
    let scope = editor.scope.clone();
    for (lp, reason) in missed {
        let first = clif::first_inst(editor.func(), lp.header);
        editor.miss(first, |func| {
            let cause = advice::about_first_call(func, &scope, lp.hot_insts(func));
            format!("the loop stays scalar: {reason}{cause}")
        });
    }

    for (mut lp, plan) in plans {
        let first = clif::first_inst(editor.func(), lp.header);
        if editor.afford(first, plan.growth())
            && editor.permit_block(lp.header, "loops vectorised", |_| {
                format!("runs {} iterations at a time", plan.width)
            })
        {
            emit::vector_loop(editor.func_mut(), &mut lp, &plan);
        }
    }
}

impl Plan {
    fn growth(&self) -> Growth {
        let round_cost = self.kernel.cost() * self.width / self.kernel.lanes();
        Growth::instructions(round_cost as usize) + self.main_loop.growth()
    }
}

fn plan(prover: &mut Prover, lp: &NaturalLoop) -> Result<Plan, Reason> {
    let analyses = prover.analyses;
    let mut shape = UnitStrideLoop::of(prover, lp)?;
    let kernel = widen::build_kernel(prover, lp, &shape)?;
    let lanes = kernel.lanes();
    let kernel_cost = kernel.cost();

    let vector_cost = kernel_cost + LOOP_OVERHEAD;
    let scalar_cost = lanes * lp.size(analyses.func);
    // Guards and the remainder loop eat small gains, so ask for a quarter.
    let is_profitable = 4 * vector_cost <= 3 * scalar_cost;
    if kernel_cost > MAX_KERNEL_COST || !is_profitable {
        return Err("vectors would not be faster");
    }

    let interleave = (MAX_INTERLEAVED_COST / kernel_cost.max(1))
        .min(MAX_INTERLEAVED_LANES / lanes)
        .clamp(1, MAX_INTERLEAVE);
    let width = safe_width(prover, lp, &mut shape, lanes, lanes * interleave)?;
    let request = Request::for_unit_stride(analyses, lp, shape, width, width);
    let main_loop =
        MainLoop::plan(prover, lp, request).ok_or("it is too short, or its arrays overlap")?;

    // The remainder loop needs a value for each of its parameters.
    let can_resume =
        |position| main_loop.has_closed_form(position) || kernel.reduction_at(position).is_some();
    if !(0..analyses.func.dfg.num_block_params(lp.header)).all(can_resume) {
        return Err(UNKNOWN_RECURRENCE);
    }
    Ok(Plan {
        kernel,
        width,
        main_loop,
    })
}

/// Returns how many iterations may run together, from `min_width` to `max_width`, and adds the
/// tests that this takes to `shape`.
///
/// The danger is a backward dependence: an access touches what one after it in the text did a few
/// iterations earlier. Within one round, those two would change places.
fn safe_width(
    gated: &mut Gated,
    lp: &NaturalLoop,
    shape: &mut UnitStrideLoop,
    min_width: u32,
    mut max_width: u32,
) -> Result<u32, Reason> {
    let mut tests = 0;
    let mut unknown_distances = Vec::new();
    for (index, second) in shape.accesses.iter().enumerate() {
        for first in &shape.accesses[..index] {
            if first.access.stored.is_none() && second.access.stored.is_none() {
                continue;
            }
            match Dependence::of(gated, lp, first, second) {
                Dependence::None => {}
                // A forward dependence keeps its order.
                Dependence::Constant { distances, .. } if *distances.start() >= 0 => {}
                Dependence::Constant { distances, .. } => {
                    // A round may be no longer than the shortest backward distance.
                    let nearest = -(*distances.end()).min(-1);
                    max_width = max_width.min(nearest.try_into().unwrap_or(u32::MAX));
                }
                // The test of the distance must wait until the width is known.
                Dependence::Invariant { bytes } => unknown_distances.push((bytes, first.size())),
                Dependence::Unknown => {
                    shape.iterations.require_disjoint(gated, first, &[*second]);
                    tests += 2;
                }
            }
        }
    }

    // Round down to a power of two.
    let width = 1 << max_width.ilog2();
    if width < min_width {
        return Err("an iteration depends on a recent one");
    }
    if tests + unknown_distances.len() > MAX_OVERLAP_TESTS {
        return Err("too many of its arrays may overlap");
    }
    for (bytes, size) in unknown_distances {
        let window = gated.number(I64, (width * size).into());
        shape.iterations.require_distance(gated, bytes, window);
    }
    Ok(width)
}
