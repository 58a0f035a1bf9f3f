//! Counts in 64 bits where a loop extends a narrow subscript that is not known not to wrap.
//!
//! Tests before the loop show that the subscript does not wrap in any iteration, so its extension
//! moves by the same step each time. A cold copy of the original runs if they fail. `carry` and
//! `induction` then see linear addresses.

use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Function, Inst, InstBuilder, Opcode};

use crate::analysis::gated::Node;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::symbolic::{Iterations, Point, Prover};
use crate::clif;
use crate::clif::access::Address;
use crate::transform::Editor;
use crate::transform::edit::expand::Expander;
use crate::transform::edit::expand::Expansion;
use crate::transform::edit::ssa::Repair;

const MAX_LOOP_SIZE: u32 = 60;
/// Each has a register of its own.
const MAX_COUNTERS: usize = 6;

/// A new parameter, and the extensions that are a constant away from it.
struct Counter<Start> {
    start: Start,
    step: i64,
    extensions: Vec<(Inst, i64)>,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let func = editor.func();
    let mut candidates = NaturalLoop::innermost(func, &cfg, MAX_LOOP_SIZE);
    // A loop with a way out besides its counter's often takes it too soon to repay the tests.
    candidates.retain(|lp| {
        !lp.makes_calls(func)
            && lp.only_latch().is_some()
            && lp.hot_exits(func).count() == 1
            && !subscripts(func, lp).is_empty()
    });
    if candidates.is_empty() {
        return;
    }
    let plans: Vec<_> = editor.analyses().with_loop_prover(&candidates, |prover| {
        candidates
            .iter()
            .filter_map(|lp| Some((*lp, plan(prover, lp)?)))
            .collect()
    });

    let mut repair = Repair::default();
    for (mut lp, (counters, guards)) in plans {
        let message = |_: &_| {
            format!(
                "{} tests before the loop show that no subscript wraps",
                guards.len()
            )
        };
        if lp.afford_version(editor, &mut repair, &guards)
            && editor.permit(
                counters[0].extensions[0].0,
                "loops with wide subscripts",
                message,
            )
        {
            lp.version(editor.func_mut(), &mut repair, &guards);
            counters
                .iter()
                .for_each(|counter| add(editor.func_mut(), &mut lp, counter));
        }
    }
    repair.finish(editor);
}

/// The extensions that the loop's addresses are sums and multiples of.
fn subscripts(func: &Function, lp: &NaturalLoop) -> Vec<Inst> {
    let addresses = lp
        .hot_insts(func)
        .filter_map(|inst| Some(Address::of(func, inst)?.base))
        .collect();
    let is_linear = |opcode| {
        matches!(
            opcode,
            Opcode::Iadd | Opcode::Isub | Opcode::Imul | Opcode::Ishl
        )
    };
    let needed = lp.backward_slice(func, addresses, is_linear);
    let is_subscript = |&inst: &Inst| {
        matches!(
            func.dfg.insts[inst].opcode(),
            Opcode::Uextend | Opcode::Sextend
        ) && func.dfg.ctrl_typevar(inst) == I64
            && needed.contains(&func.dfg.first_result(inst))
            && clif::definition(func, func.dfg.inst_args(inst)[0])
                .is_none_or(|(opcode, _)| is_linear(opcode))
    };
    lp.hot_insts(func).filter(is_subscript).collect()
}

fn plan(
    prover: &mut Prover,
    lp: &NaturalLoop,
) -> Option<(Vec<Counter<Expansion>>, Vec<Expansion>)> {
    let func = prover.func;
    let exit = prover.counted_exits(lp.id).pop()?;
    let mut iterations = Iterations::reaching(&mut *prover, exit, lp.header);
    let mut counters = Vec::<Counter<Node>>::new();
    for inst in subscripts(func, lp) {
        let block = clif::block_of(func, inst);
        let wide = prover.seen_at(func.dfg.first_result(inst), block);
        if counters.len() == MAX_COUNTERS
            || prover
                .analyses
                .spectre_conditions()
                .contains(func.dfg.first_result(inst))
            || prover
                .at(Point::start_of(block))
                .linear(wide, lp.depth)
                .is_some()
        {
            continue;
        }
        let Some(wide) = iterations.linear(prover.at(Point::start_of(lp.header)), wide) else {
            continue;
        };
        let (step, (start, offset)) = (
            prover.graph.as_constant(wide.step)?.signed() as i64,
            prover.without_constant(wide.start),
        );
        match counters
            .iter_mut()
            .find(|counter| (counter.start, counter.step) == (start, step))
        {
            Some(counter) => counter.extensions.push((inst, offset as i64)),
            None => counters.push(Counter {
                start,
                step,
                extensions: vec![(inst, offset as i64)],
            }),
        }
    }
    let mut expander = Expander::new(prover, lp);
    let expand = |Counter {
                      start,
                      step,
                      extensions,
                  }| {
        Some(Counter {
            start: expander.expand(start)?,
            step,
            extensions,
        })
    };
    let counters: Vec<_> = counters.into_iter().map(expand).collect::<Option<_>>()?;
    if counters.is_empty() {
        return None;
    }
    let mut guards = expander.guards(iterations.conditions)?;
    let extensions = counters
        .iter()
        .map(|counter| counter.extensions.len())
        .sum();
    expander.skip_if_short(lp.id, &mut guards, extensions);
    Some((counters, guards))
}

fn add(func: &mut Function, lp: &mut NaturalLoop, counter: &Counter<Expansion>) {
    let jump = lp.preheader(func);
    let mut at = clif::before(func, jump);
    let (start, step) = (
        counter.start.emit(&mut at),
        at.ins().iconst(I64, counter.step),
    );
    let param = lp.add_counter(func, start, step);
    for &(inst, distance) in &counter.extensions {
        let distance = clif::before(func, inst).ins().iconst(I64, distance);
        func.replace(inst).iadd(param, distance);
    }
}
