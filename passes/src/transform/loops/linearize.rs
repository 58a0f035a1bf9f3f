//! Counts in 64 bits where a loop extends a narrow subscript that is not known not to wrap.
//!
//! Tests before the loop show that the subscript does not wrap in any iteration, so its extension
//! moves by the same step each time. A cold copy of the original runs if they fail. `carry` and
//! `induction` then see linear addresses.

use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Function, Inst, InstBuilder, Opcode};

use crate::analysis::control::ControlFlow;
use crate::analysis::gated::Node;
use crate::analysis::symbolic::{Iterations, Point, Prover};
use crate::clif;
use crate::clif::access::Access;
use crate::transform::Editor;
use crate::transform::edit::loops::expand::{Expander, Recipe};
use crate::transform::edit::loops::{self, Candidate};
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
    let (cfg, scope, func) = (editor.cfg(), editor.scope.clone(), &editor.func);
    let mut candidates = Candidate::innermost(func, &cfg, MAX_LOOP_SIZE);
    // A loop with a way out besides its counter's often takes it too soon to repay the tests.
    candidates.retain(|this| {
        !this.makes_calls(func)
            && this.latches(&cfg).count() == 1
            && this
                .exits(&cfg)
                .filter(|&exit| !func.layout.is_cold(cfg.target(exit)))
                .count()
                == 1
            && !subscripts(func, &cfg, this).is_empty()
    });
    if candidates.is_empty() {
        return;
    }
    let mut prover = loops::prover(func, &cfg, &scope, editor.target, &candidates);
    let plans: Vec<_> = candidates
        .into_iter()
        .filter_map(|this| Some((this, plan(&mut prover, &this)?)))
        .collect();
    drop(prover);

    let (mut repair, spent) = (Repair::default(), editor.log.rewrites);
    for (mut this, (counters, guards)) in plans {
        let message = |_: &_| {
            format!(
                "{} tests before the loop show that no subscript wraps",
                guards.len()
            )
        };
        if this.afford_version(editor, &mut repair, &guards)
            && editor.permit(
                counters[0].extensions[0].0,
                "loops with wide subscripts",
                message,
            )
        {
            this.version(&mut editor.func, &mut repair, &guards);
            counters
                .iter()
                .for_each(|counter| add(&mut editor.func, &cfg, &mut this, counter));
        }
    }
    if editor.log.rewrites != spent {
        repair.finish(editor);
    }
}

/// The extensions that the loop's addresses are sums and multiples of.
fn subscripts(func: &Function, cfg: &ControlFlow, this: &Candidate) -> Vec<Inst> {
    let addresses = this
        .hot_insts(func)
        .filter_map(|inst| Some(Access::of(func, inst)?.address))
        .collect();
    let is_linear = |opcode| {
        matches!(
            opcode,
            Opcode::Iadd | Opcode::Isub | Opcode::Imul | Opcode::Ishl
        )
    };
    let needed = loops::needed_values(func, cfg, this, addresses, is_linear);
    let is_subscript = |&inst: &Inst| {
        matches!(
            func.dfg.insts[inst].opcode(),
            Opcode::Uextend | Opcode::Sextend
        ) && func.dfg.ctrl_typevar(inst) == I64
            && needed.contains(&func.dfg.first_result(inst))
            && clif::definition(func, func.dfg.inst_args(inst)[0])
                .is_none_or(|(opcode, _)| is_linear(opcode))
    };
    this.hot_insts(func).filter(is_subscript).collect()
}

fn plan(prover: &mut Prover, this: &Candidate) -> Option<(Vec<Counter<Recipe>>, Vec<Recipe>)> {
    let (func, cfg, exit) = (
        prover.gated.func,
        prover.gated.cfg,
        prover.gated.counted_exits(this.lp).pop()?,
    );
    let mut iterations = Iterations::reaching(&mut prover.gated, exit, this.header);
    let mut counters = Vec::<Counter<Node>>::new();
    for inst in subscripts(func, cfg, this) {
        let block = clif::block_of(func, inst);
        let wide = prover.gated.seen_at(func.dfg.first_result(inst), block);
        if counters.len() == MAX_COUNTERS
            || prover
                .at(Point::start_of(block))
                .linear(wide, this.depth)
                .is_some()
        {
            continue;
        }
        let Some(wide) = iterations.linear(prover.at(Point::start_of(this.header)), wide) else {
            continue;
        };
        let (step, (start, offset)) = (
            prover.gated.graph.as_constant(wide.step)?.signed() as i64,
            prover.gated.without_constant(wide.start),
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
    let mut expander = Expander::new(prover, this);
    let expand = |Counter {
                      start,
                      step,
                      extensions,
                  }| {
        Some(Counter {
            start: expander.recipe(start)?,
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
    expander.skip_if_short(this.lp, &mut guards, extensions);
    Some((counters, guards))
}

fn add(func: &mut Function, cfg: &ControlFlow, this: &mut Candidate, counter: &Counter<Recipe>) {
    let jump = this.preheader(func);
    let mut at = clif::before(func, jump);
    let (start, step) = (
        counter.start.follow(&mut at),
        at.ins().iconst(I64, counter.step),
    );
    let param = this.add_counter(func, cfg, start, step);
    for &(inst, distance) in &counter.extensions {
        let distance = clif::before(func, inst).ins().iconst(I64, distance);
        func.replace(inst).iadd(param, distance);
    }
}
