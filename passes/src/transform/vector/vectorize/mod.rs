//! Runs a loop that sweeps over arrays on 128-bit vectors, and leaves the last few iterations to
//! the original.
//!
//! Each instruction does a round of iterations before the next instruction does any. That is the
//! same as long as no access touches, later in the round, what one before it in the text does:
//! known distances show that, or it is tested first. The same bytes are read and written, and
//! nothing can trap. Only integers are reduced, in any order.

mod emit;
mod lanes;

use cranelift_codegen::ir::types::I64;

use self::lanes::Kernel;
use crate::analysis::cost::Growth;
use crate::analysis::gated::Gated;
use crate::analysis::loops::Dependence;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::loops::Reason;
use crate::analysis::loops::UnitStrideLoop;
use crate::analysis::symbolic::Prover;
use crate::clif;
use crate::clif::target::Simd;
use crate::transform::Editor;
use crate::transform::edit::main_loop::MainLoop;
use crate::transform::edit::main_loop::Request;

const MAX_LOOP_SIZE: u32 = 80;
const MAX_TESTS: usize = 8;
/// Vectors of each value are added to a round while it stays within these.
const MAX_INTERLEAVED: u32 = 4;
const MAX_INTERLEAVED_LANES: u32 = 16;
const MAX_INTERLEAVED_WORK: u32 = 32;
const MAX_WORK: u32 = 200;
/// The instructions that count and test the vector loop.
const LOOP_OVERHEAD: u32 = 3;

struct Plan {
    kernel: Kernel,
    /// Iterations in a round.
    width: u32,
    main_loop: MainLoop,
}

pub fn run(editor: &mut Editor) {
    if editor.target.simd == Simd::None {
        return;
    }
    let cfg = editor.cfg();
    let analyses = editor.analyses();
    let mut candidates = Vec::new();
    let mut missed = Vec::new();
    for lp in NaturalLoop::innermost(analyses.func, &cfg, MAX_LOOP_SIZE) {
        match UnitStrideLoop::check_shape(analyses, &lp) {
            Ok(()) => candidates.push(lp),
            Err(reason) => missed.push((lp.header, reason)),
        }
    }
    let mut plans = Vec::new();
    if !candidates.is_empty() {
        analyses.with_loop_prover(&candidates, |prover| {
            for lp in &candidates {
                match plan(prover, lp) {
                    Ok(plan) => plans.push((*lp, plan)),
                    Err(reason) => missed.push((lp.header, reason)),
                }
            }
        });
    }
    for (header, reason) in missed {
        let first = clif::first_inst(editor.func(), header);
        editor.miss(first, |_| format!("the loop stays scalar: {reason}"));
    }

    for (
        mut lp,
        Plan {
            kernel,
            width,
            main_loop,
        },
    ) in plans
    {
        let first = clif::first_inst(editor.func(), lp.header);
        let body = Growth::instructions((kernel.work() * width / kernel.lanes()) as usize);
        if editor.afford(first, body + main_loop.growth())
            && editor.permit_block(lp.header, "loops vectorised", |_| {
                format!("runs {width} iterations at a time")
            })
        {
            emit::emit(editor.func_mut(), &mut lp, &kernel, width, &main_loop);
        }
    }
}

fn plan(prover: &mut Prover, lp: &NaturalLoop) -> Result<Plan, Reason> {
    let analyses = prover.analyses;
    let mut shape = UnitStrideLoop::of(prover, lp)?;
    let kernel = Kernel::new(prover, lp, &shape, analyses.target.simd)?;
    let lanes = kernel.lanes();
    let work = kernel.work();

    let vector_cost = work + LOOP_OVERHEAD;
    let scalar_cost = lanes * lp.size(analyses.func);
    // Guards and the remainder loop eat small gains, so ask for a quarter.
    if work > MAX_WORK || 4 * vector_cost > 3 * scalar_cost {
        return Err("vectors would not be faster");
    }

    let interleave = (MAX_INTERLEAVED_WORK / work.max(1))
        .min(MAX_INTERLEAVED_LANES / lanes)
        .clamp(1, MAX_INTERLEAVED);
    let width = safe_width(prover, lp, &mut shape, lanes, lanes * interleave)?;
    let request = Request::for_unit_stride(analyses, lp, shape, width, width);
    let main_loop =
        MainLoop::plan(prover, lp, request).ok_or("it is too short, or its arrays overlap")?;

    let is_known = |position| {
        main_loop.has_closed_form(position)
            || kernel
                .reductions
                .iter()
                .any(|reduction| reduction.position == position)
    };
    if !(0..analyses.func.dfg.num_block_params(lp.header)).all(is_known) {
        return Err(lanes::CARRIES);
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
/// The danger is that an access touches what one after it in the text did a few iterations earlier.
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
                Dependence::Constant { distances, .. } if *distances.start() >= 0 => {}
                Dependence::Constant { distances, .. } => {
                    let nearest = -(*distances.end()).min(-1);
                    max_width = max_width.min(nearest.try_into().unwrap_or(u32::MAX));
                }
                Dependence::Invariant { bytes } => unknown_distances.push((bytes, first.size())),
                Dependence::Unknown => {
                    shape.iterations.require_disjoint(gated, first, &[*second]);
                    tests += 2;
                }
            }
        }
    }

    let width = 1 << max_width.ilog2();
    if width < min_width {
        return Err("an iteration depends on a recent one");
    }
    if tests + unknown_distances.len() > MAX_TESTS {
        return Err("too many of its arrays may overlap");
    }
    for (bytes, size) in unknown_distances {
        let window = gated.number(I64, (width * size).into());
        shape.iterations.require_distance(gated, bytes, window);
    }
    Ok(width)
}
