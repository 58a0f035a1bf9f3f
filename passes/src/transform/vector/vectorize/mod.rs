//! Runs a loop that sweeps over arrays on 128-bit vectors, and leaves the last few iterations to
//! the original.
//!
//! Each instruction does a round of iterations before the next instruction does any. That is the
//! same as long as no access touches, later in the round, what one before it in the text does:
//! known distances show that, or it is tested first. The same bytes are read and written, and
//! nothing can trap. Only integers are reduced, in any order.

mod emit;
mod lanes;

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Opcode, Value};

use self::lanes::Kernel;
use crate::analysis::cost::Growth;
use crate::analysis::memory::{Location, Pointers};
use crate::analysis::symbolic::Prover;
use crate::clif;
use crate::clif::target::Simd;
use crate::transform::Editor;
use crate::transform::edit::loops::main_loop::MainLoop;
use crate::transform::edit::loops::unit_stride::{self, Reason, UnitStrideLoop};
use crate::transform::edit::loops::{self, Candidate};

const MAX_LOOP_SIZE: u32 = 80;
const MAX_TESTS: usize = 8;
/// Vectors of each value are added to a round while it stays within these.
const MAX_INTERLEAVED: u32 = 4;
const MAX_INTERLEAVED_LANES: u32 = 16;
const MAX_INTERLEAVED_WORK: u32 = 32;
const MAX_WORK: u32 = 200;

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
    let (cfg, scope, func) = (editor.cfg(), editor.scope.clone(), &editor.func);
    let (mut candidates, mut missed) =
        (Candidate::innermost(func, &cfg, MAX_LOOP_SIZE), Vec::new());
    candidates.retain(|this| {
        unit_stride::check_shape(func, &cfg, &scope, this)
            .map_err(|reason| missed.push((this.header, reason)))
            .is_ok()
    });
    let mut plans = Vec::new();
    if !candidates.is_empty() {
        let (escaping, pointers) = (
            loops::escaping_values(func, &cfg),
            Pointers::to_slots(func, &cfg, &scope),
        );
        let mut prover = loops::prover(func, &cfg, &scope, editor.target, &candidates);
        for this in candidates {
            match plan(&mut prover, &pointers, &escaping, editor.target.simd, &this) {
                Ok(plan) => plans.push((this, plan)),
                Err(reason) => missed.push((this.header, reason)),
            }
        }
    }
    missed.into_iter().for_each(|(header, reason)| {
        editor.miss(clif::first_inst(&editor.func, header), |_| {
            format!("the loop stays scalar: {reason}")
        })
    });
    for (
        mut this,
        Plan {
            kernel,
            width,
            main_loop,
        },
    ) in plans
    {
        let first = clif::first_inst(&editor.func, this.header);
        let round = Growth::instructions((kernel.work() * width / kernel.lanes()) as usize);
        if editor.afford(first, round + main_loop.growth())
            && editor.permit(first, "loops vectorised", |_| {
                format!("runs {width} iterations at a time")
            })
        {
            emit::emit(&mut editor.func, &mut this, &kernel, width, &main_loop);
        }
    }
}

fn plan(
    prover: &mut Prover,
    pointers: &Pointers,
    escaping: &EntitySet<Value>,
    simd: Simd,
    this: &Candidate,
) -> Result<Plan, Reason> {
    let (func, mut sweep) = (prover.gated.func, UnitStrideLoop::of(prover, this)?);
    let kernel = Kernel::new(prover, this, &sweep, simd)?;
    let (lanes, work) = (kernel.lanes(), kernel.work());
    if work > MAX_WORK || 4 * (work + 3) > 3 * lanes * this.size(func) {
        return Err("vectors would not be faster");
    }

    let (mut widest, mut leads) = (
        lanes
            * (MAX_INTERLEAVED_WORK / work.max(1))
                .min(MAX_INTERLEAVED_LANES / lanes)
                .clamp(1, MAX_INTERLEAVED),
        Vec::new(),
    );
    let (gated, streams, mut tests) = (&mut prover.gated, sweep.streams.clone(), 0);
    for (first, second) in streams
        .iter()
        .enumerate()
        .flat_map(|(index, second)| streams[..index].iter().map(move |first| (first, second)))
    {
        let [here, there] =
            [first, second].map(|stream| Location::of_access(func, pointers, &stream.access));
        if first.access.stored.or(second.access.stored).is_none()
            || here.no_alias(&there, |_, _| false)
        {
            continue;
        }
        let [size, other_size] = [first, second].map(|stream| stream.access.ty.bytes());
        let [(from, near), (to, far)] =
            [first, second].map(|stream| gated.without_constant(stream.address.start));
        if size != other_size {
            let spans = [first, second].map(|stream| {
                sweep
                    .iterations
                    .span(gated, stream.address, stream.access.ty.bytes())
            });
            sweep.iterations.keep_apart(gated, spans[0], spans[1]);
            tests += 2;
        } else if from != to {
            leads.push((
                gated
                    .graph
                    .binary(Opcode::Isub, second.address.start, first.address.start),
                size,
            ));
        } else if let lead @ 1.. = (far - near) as i64 {
            widest = widest.min((lead / i64::from(size)).try_into().unwrap_or(u32::MAX));
        }
    }
    let width = widest
        .checked_ilog2()
        .map(|log| 1 << log)
        .filter(|&width| width >= lanes)
        .ok_or("an iteration depends on a recent one")?;
    for (lead, size) in leads {
        let (lead, round) = (
            gated.graph.plus(lead, -1),
            gated.number(I64, i128::from(width * size) - 1),
        );
        sweep.iterations.conditions.push(gated.graph.compare(
            IntCC::UnsignedGreaterThanOrEqual,
            lead,
            round,
        ));
        tests += 1;
    }
    let request = Some(sweep.request(func, this, escaping, width, width))
        .filter(|_| tests <= MAX_TESTS)
        .ok_or("too many of its arrays may overlap")?;
    let main_loop =
        MainLoop::plan(prover, this, request).ok_or("it is too short, or its arrays overlap")?;
    let is_known = |position| {
        main_loop.has_closed_form(position)
            || kernel
                .reductions
                .iter()
                .any(|reduction| reduction.position == position)
    };
    if (0..func.dfg.num_block_params(this.header)).all(is_known) {
        Ok(Plan {
            kernel,
            width,
            main_loop,
        })
    } else {
        Err(lanes::CARRIES)
    }
}
