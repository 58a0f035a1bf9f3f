//! Gives a loop as few counters as its addresses and its exit need.
//!
//! An address that is a linear function of the iteration becomes a base plus a scaled counter,
//! which is one of Cranelift's address modes. All such addresses share that counter, and so does
//! the exit if it can. One whose step no scale gives becomes a pointer that is advanced instead.
//! This merges, widens and strength-reduces at once.
//!
//! The functions hold modulo 2⁶⁴, and see through an extension only if it is proved not to wrap.
//! The counter starts at zero, so no pointer is ever made from another.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Function, Inst, InstBuilder, InstructionData, Opcode, Value};

use crate::analysis::gated::{Kind, Node, Recurrence};
use crate::analysis::loops::NaturalLoop;
use crate::analysis::symbolic::{AddRec, Point, Prover};
use crate::clif::access::Address;
use crate::clif::access::{self};
use crate::clif::constant::Constant;
use crate::clif::edges::Edge;
use crate::clif::{self, effects};
use crate::transform::Editor;
use crate::transform::edit::expand::Expander;
use crate::transform::edit::expand::Expansion;

const MAX_LOOP_SIZE: u32 = 200;
/// Each has a register of its own.
const MAX_STREAMS: usize = 8;

/// Accesses whose addresses move together, each with its distance from `linear`.
struct Stream {
    linear: AddRec,
    accesses: Vec<(Inst, i32)>,
}

enum Pace {
    /// This many bytes for each unit of the counter.
    Scaled(i64),
    Own(Expansion),
}

/// Loads and stores, each with its offset from a common address.
type Accesses = Vec<(Inst, i32)>;

struct Plan {
    unit: i64,
    /// A parameter that already counts from zero by `unit`.
    counter: Option<Value>,
    /// The back edge, and the counter's next value when it is not taken.
    exit: Option<(Edge, Expansion)>,
    streams: Vec<(Expansion, Pace, Accesses)>,
    /// Instructions in each iteration.
    saving: usize,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let func = editor.func();
    let mut candidates = NaturalLoop::innermost(func, &cfg, MAX_LOOP_SIZE);
    candidates.retain(|lp| !lp.makes_calls(func) && is_promising(func, lp));
    if candidates.is_empty() {
        return;
    }
    let plans: Vec<_> = editor.analyses().with_loop_prover(&candidates, |prover| {
        candidates
            .iter()
            .filter_map(|lp| Some((*lp, best_plan(prover, lp)?)))
            .collect()
    });
    for (mut lp, plan) in plans {
        let message = |_: &_| {
            format!(
                "saves {} counters, extensions and multiplications",
                plan.saving
            )
        };
        if editor.permit_block(lp.header, "loops given new counters", message) {
            apply(editor.func_mut(), &mut lp, plan);
        }
    }
}

/// Tries each unit that the shared counter could have, smallest first, and then having none.
fn best_plan(prover: &mut Prover, lp: &NaturalLoop) -> Option<Plan> {
    let streams = streams(prover, lp);
    let params = prover.func.dfg.block_params(lp.header);
    let mut units: Vec<_> = params
        .iter()
        .filter_map(|&param| counted_from_zero(prover, lp, param))
        .collect();
    for stream in &streams {
        if let Some(step) = constant_step(prover, stream.linear) {
            units.extend([step.signum(), step]);
        }
    }
    units.sort_unstable_by_key(|unit| (unit.unsigned_abs(), *unit));
    units.dedup();
    units.push(0);

    let plans = units
        .into_iter()
        .filter_map(|unit| plan(prover, lp, &streams, unit));
    plans.reduce(|best, next| {
        if next.saving > best.saving {
            next
        } else {
            best
        }
    })
}

/// A cheap sign that there is something to save.
fn is_promising(func: &Function, lp: &NaturalLoop) -> bool {
    let is_integer = |&&param: &&Value| func.dfg.value_type(param).is_int();
    let counters = func
        .dfg
        .block_params(lp.header)
        .iter()
        .filter(is_integer)
        .count();
    lp.latches().iter().copied().count() == 1
        && lp
            .hot_insts(func)
            .any(|inst| Address::of(func, inst).is_some())
        && (counters > 1
            || (counters == 1 && lp.hot_insts(func).any(|inst| is_avoidable(func, inst))))
}

/// Whether `inst` is something that an address mode cannot do.
fn is_avoidable(func: &Function, inst: Inst) -> bool {
    let is_scale = |factor: u128| access::is_scale(factor as i64);
    match func.dfg.insts[inst] {
        InstructionData::Unary { opcode, .. } => {
            matches!(opcode, Opcode::Uextend | Opcode::Sextend)
        }
        InstructionData::Binary {
            opcode: Opcode::Imul,
            args: [_, y],
        } => !Constant::of(func, y).is_some_and(|y| is_scale(y.bits())),
        InstructionData::Binary {
            opcode: Opcode::Ishl,
            args: [_, y],
        } => !Constant::of(func, y).is_some_and(|y| is_scale(1 << (y.bits() % 64))),
        _ => false,
    }
}

fn constant_step(prover: &Prover, linear: AddRec) -> Option<i64> {
    prover
        .graph
        .as_constant(linear.step)
        .map(|step| step.signed() as i64)
}

fn counted_from_zero(prover: &Prover, lp: &NaturalLoop, param: Value) -> Option<i64> {
    let (graph, term) = (&prover.graph, &prover.graph[prover.node(param)]);
    let Kind::Mu(depth, Recurrence::Step(step)) = term.kind else {
        return None;
    };
    (depth == lp.depth && term.ty == I64 && graph.as_constant(term.operands[0])?.bits() == 0)
        .then_some(step.signed() as i64)
}

fn streams(prover: &mut Prover, lp: &NaturalLoop) -> Vec<Stream> {
    let (func, mut streams) = (prover.func, Vec::<Stream>::new());
    for inst in lp.hot_insts(func) {
        let Some(access) =
            Address::of(func, inst).filter(|access| func.dfg.value_type(access.base) == I64)
        else {
            continue;
        };
        let block = clif::block_of(func, inst);
        let address = prover.seen_at(access.base, block);
        let Some(linear) = prover
            .at(Point::start_of(block))
            .linear(address, lp.depth)
            .filter(|&linear| constant_step(prover, linear) != Some(0))
        else {
            continue;
        };
        let (start, distance) = prover.without_constant(linear.start);
        let (start, offset) = access::as_offset(distance + i128::from(access.offset))
            .map_or((linear.start, access.offset), |offset| (start, offset));
        match streams
            .iter()
            .position(|stream| (stream.linear.start, stream.linear.step) == (start, linear.step))
        {
            Some(index) => streams[index].accesses.push((inst, offset)),
            None if streams.len() < MAX_STREAMS => streams.push(Stream {
                linear: AddRec { start, ..linear },
                accesses: vec![(inst, offset)],
            }),
            None => {}
        }
    }
    streams
}

/// What a counter that goes up by `unit` has just become when the back edge `latch` is not taken.
fn limit(prover: &mut Prover, lp: &NaturalLoop, latch: Edge, unit: i64) -> Option<Node> {
    let gated = &mut *prover;
    let count = gated
        .counted_exits(lp.id)
        .into_iter()
        .find(|exit| exit.stays == latch)?
        .count;
    let width = gated.graph[count.iteration].ty.bits();
    // The counter must not come round to the limit early.
    let last = match count.distance {
        Some(distance) if width == 64 && distance.step == i128::from(unit) => distance.total,
        _ if count.proviso.is_none() && width + unit.trailing_zeros() <= 64 => {
            let (count, unit) = (
                gated.graph.resize(count.iteration, I64),
                gated.number(I64, unit.into()),
            );
            gated.graph.binary(Opcode::Imul, count, unit)
        }
        _ => return None,
    };
    Some(gated.graph.plus(last, unit.into()))
}

/// With a `unit` of zero there is no shared counter. `None` if it would save nothing.
fn plan(prover: &mut Prover, lp: &NaturalLoop, streams: &[Stream], unit: i64) -> Option<Plan> {
    let func = prover.func;
    let live_out = prover.analyses.live_out_values();
    let (params, latch) = (
        func.dfg.block_params(lp.header),
        lp.latches().iter().copied().next()?,
    );
    let counter = params
        .iter()
        .copied()
        .find(|&param| counted_from_zero(prover, lp, param) == Some(unit));
    let scale = |stream: &Stream| {
        constant_step(prover, stream.linear)
            .filter(|step| step.checked_rem(unit) == Some(0))
            .map(|step| step / unit)
    };
    let scales: Vec<_> = streams
        .iter()
        .map(|stream| scale(stream).filter(|&scale| access::is_scale(scale)))
        .collect();
    let exit =
        limit(prover, lp, latch, unit).and_then(|limit| Expander::new(prover, lp).expand(limit));

    let is_rewritten = |inst| {
        streams
            .iter()
            .flat_map(|stream| &stream.accesses)
            .any(|&(other, _)| other == inst)
    };
    let needed = |with_exit: bool| {
        let mut roots: Vec<_> = lp
            .blocks
            .iter()
            .flat_map(|&block| clif::values_of(func, block))
            .filter(|&value| live_out.contains(value))
            .chain(counter)
            .collect();
        roots.extend(
            lp.exits()
                .flat_map(|exit| exit.args(func))
                .filter_map(|arg| arg.as_value()),
        );
        for inst in lp
            .insts(func)
            .filter(|&inst| !effects::is_pure(func.dfg.insts[inst].opcode()))
        {
            let is_replaced =
                is_rewritten(inst) || (with_exit && inst == clif::terminator(func, latch.from));
            roots.extend(
                func.dfg
                    .inst_args(inst)
                    .iter()
                    .rev()
                    .skip(usize::from(is_replaced)),
            );
        }
        lp.backward_slice(func, roots, effects::is_pure)
    };
    let varies = |&value: &Value| prover.graph.level(prover.node(value)) == lp.depth;
    let costly: Vec<_> = lp
        .hot_insts(func)
        .filter(|&inst| is_avoidable(func, inst))
        .map(|inst| func.dfg.first_result(inst))
        .chain(params.iter().copied())
        .filter(varies)
        .collect();
    let saved = |with_exit| {
        let needed = needed(with_exit);
        costly
            .iter()
            .filter(|value| !needed.contains(value))
            .count()
    };
    let replacing_exit = saved(exit.is_some());
    let added = scales.iter().filter(|scale| scale.is_none()).count()
        + usize::from(unit != 0 && counter.is_none());
    let saving = replacing_exit
        .checked_sub(added)
        .filter(|&saving| saving != 0)?;

    let exit = exit.filter(|_| replacing_exit > saved(false));
    let mut expander = Expander::new(prover, lp);
    let expand = |(stream, scale): (&Stream, Option<i64>)| {
        let pace = scale
            .map(Pace::Scaled)
            .or_else(|| expander.expand(stream.linear.step).map(Pace::Own))?;
        Some((
            expander.expand(stream.linear.start)?,
            pace,
            stream.accesses.clone(),
        ))
    };
    let streams = streams
        .iter()
        .zip(scales)
        .map(expand)
        .collect::<Option<_>>()?;
    Some(Plan {
        unit,
        counter,
        exit: exit.map(|limit| (latch, limit)),
        streams,
        saving,
    })
}

fn apply(func: &mut Function, lp: &mut NaturalLoop, plan: Plan) {
    let jump = lp.preheader(func);
    let [zero, unit] =
        [0, plan.unit].map(|number| clif::before(func, jump).ins().iconst(I64, number));
    let counter = plan.counter.unwrap_or_else(|| {
        if plan.unit == 0 {
            zero
        } else {
            lp.add_counter(func, zero, unit)
        }
    });
    for (start, pace, accesses) in plan.streams {
        let start = start.emit(&mut clif::before(func, jump));
        let address = match pace {
            Pace::Scaled(scale) => access::indexed(
                &mut clif::before(func, clif::first_inst(func, lp.header)),
                start,
                counter,
                scale,
            ),
            Pace::Own(step) => {
                let step = step.emit(&mut clif::before(func, jump));
                lp.add_counter(func, start, step)
            }
        };
        accesses
            .into_iter()
            .for_each(|(inst, offset)| access::set_address(func, inst, address, offset));
    }
    if let Some((stays, limit)) = plan.exit {
        let (limit, bottom) = (
            limit.emit(&mut clif::before(func, jump)),
            clif::terminator(func, stays.from),
        );
        let mut at = clif::before(func, bottom);
        let next = at.ins().iadd(counter, unit);
        let condition = at.ins().icmp(
            if stays.index == 0 {
                IntCC::NotEqual
            } else {
                IntCC::Equal
            },
            next,
            limit,
        );
        func.dfg.inst_args_mut(bottom)[0] = condition;
    }
}
