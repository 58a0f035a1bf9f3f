//! Induction variable widening, under guards: counts in 64 bits where a loop extends a narrow
//! subscript that is not known not to wrap.
//!
//! ```text
//!                                   if k + i wraps for some i in 0..n: run a copy of the original
//!                                   j = sext(k)
//! for i in 0..n:                    for i in 0..n:
//!     load a[sext(k + i)]     =>        load a[j]
//!                                       j += 1
//! ```
//!
//! Tests before the loop show that the subscript does not wrap in any iteration, so its extension
//! moves by the same step each time. A cold copy of the original runs if the tests fail. The passes
//! `carry` and `induction` then see linear addresses.
//!
//! An extension that the prover can see through needs no test, and is left to `induction`. One that
//! a Spectre guard's condition depends on stays too. Only innermost loops with one back edge, one
//! hot exit and no hot call are rewritten, and only if the steps are constants.

use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Function, Inst, InstBuilder, Opcode};

use crate::analysis::gated::Node;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::symbolic::{Iterations, Point, Prover};
use crate::clif;
use crate::clif::access::Address;
use crate::transform::Editor;
use crate::transform::edit::expand::{Expander, Expansion};
use crate::transform::edit::ssa::Repair;

/// The size of the largest loop that is copied.
const MAX_LOOP_SIZE: u32 = 60;
/// The most counters that are added to one loop. Each takes a register.
const MAX_COUNTERS: usize = 6;

/// A new 64-bit parameter. Its start is first a `Node`, and then an `Expansion`.
struct WideCounter<Start> {
    start: Start,
    step: i64,
    /// The extensions that it replaces, each with its offset from the counter.
    extensions: Vec<(Inst, i64)>,
}

struct Plan {
    counters: Vec<WideCounter<Expansion>>,
    guards: Vec<Expansion>,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let func = editor.func();
    let mut candidates = NaturalLoop::innermost(func, &cfg, MAX_LOOP_SIZE);
    candidates.retain(|lp| is_promising(func, lp));
    let plans = editor.analyses().plan_loops(&candidates, plan);

    let mut repair = Repair::default();
    for (mut lp, Plan { counters, guards }) in plans {
        let (first_extension, _) = counters[0].extensions[0];
        let tests = guards.len();
        if lp.afford_version(editor, &mut repair, &guards)
            && editor.permit(first_extension, "loops with wide subscripts", |_| {
                format!("{tests} tests before the loop show that no subscript wraps")
            })
        {
            let func = editor.func_mut();
            lp.version(func, &mut repair, &guards);
            for counter in &counters {
                add_wide_counter(func, &mut lp, counter);
            }
        }
    }
    repair.finish(editor);
}

fn is_promising(func: &Function, lp: &NaturalLoop) -> bool {
    // A loop with a way out besides its counter's often takes it too soon to repay the tests.
    !lp.makes_calls(func)
        && lp.only_latch().is_some()
        && lp.hot_exits(func).count() == 1
        && !extended_subscripts(func, lp).is_empty()
}

/// Returns the extensions from which the loop computes an address by sums and products alone.
fn extended_subscripts(func: &Function, lp: &NaturalLoop) -> Vec<Inst> {
    let addresses = lp
        .hot_insts(func)
        .filter_map(|inst| Some(Address::of(func, inst)?.base))
        .collect();
    let address_terms = lp.backward_slice(func, addresses, is_linear_opcode);
    lp.hot_insts(func)
        .filter(|&inst| may_extend_counter(func, inst))
        .filter(|&inst| address_terms.contains(&func.dfg.first_result(inst)))
        .collect()
}

/// Whether `inst` extends a parameter, a sum or a product to 64 bits.
fn may_extend_counter(func: &Function, inst: Inst) -> bool {
    let is_extension = matches!(
        func.dfg.insts[inst].opcode(),
        Opcode::Uextend | Opcode::Sextend
    );
    if !is_extension || func.dfg.ctrl_typevar(inst) != I64 {
        return false;
    }
    let narrow = func.dfg.inst_args(inst)[0];
    clif::definition(func, narrow).is_none_or(|(opcode, _)| is_linear_opcode(opcode))
}

fn is_linear_opcode(opcode: Opcode) -> bool {
    matches!(
        opcode,
        Opcode::Iadd | Opcode::Isub | Opcode::Imul | Opcode::Ishl
    )
}

fn plan(prover: &mut Prover, lp: &NaturalLoop) -> Option<Plan> {
    let exit = prover.counted_exits(lp.id).pop()?;
    if lp.is_likely_short(prover, exit.count) {
        return None;
    }
    let mut iterations = Iterations::reaching(prover, exit, lp.header);
    let found = find_counters(prover, lp, &mut iterations)?;

    let mut expander = Expander::new(prover, lp);
    let mut counters = Vec::new();
    for counter in found {
        counters.push(WideCounter {
            start: expander.expand(counter.start)?,
            step: counter.step,
            extensions: counter.extensions,
        });
    }
    if counters.is_empty() {
        return None;
    }
    let mut guards = expander.guards(iterations.conditions)?;
    let saving = counters
        .iter()
        .map(|counter| counter.extensions.len())
        .sum();
    expander.add_trip_count_guard(lp.id, &mut guards, saving);
    Some(Plan { counters, guards })
}

/// Finds a counter for each extension that is linear only under guards, and adds the conditions for
/// that to `iterations`. Returns `None` if a step is not a constant.
fn find_counters(
    prover: &mut Prover,
    lp: &NaturalLoop,
    iterations: &mut Iterations,
) -> Option<Vec<WideCounter<Node>>> {
    let analyses = prover.analyses;
    let func = analyses.func;
    let mut counters = Vec::<WideCounter<Node>>::new();
    for inst in extended_subscripts(func, lp) {
        let block = clif::block_of(func, inst);
        let result = func.dfg.first_result(inst);
        let node = prover.seen_at(result, block);
        // The tests are branches, so a Spectre guard must not come to depend on them.
        if counters.len() == MAX_COUNTERS || analyses.spectre_conditions().contains(result) {
            continue;
        }
        let proved = prover.at(Point::start_of(block)).linear(node, lp.depth);
        if proved.is_some() {
            continue;
        }
        let Some(linear) = iterations.linear(prover.at(Point::start_of(lp.header)), node) else {
            continue;
        };

        // Extensions that are a constant apart share a counter.
        let step = prover.graph.as_constant(linear.step)?.signed() as i64;
        let (start, offset) = prover.without_constant(linear.start);
        let extension = (inst, offset as i64);
        let shared = counters
            .iter_mut()
            .find(|counter| counter.start == start && counter.step == step);
        match shared {
            Some(counter) => counter.extensions.push(extension),
            None => counters.push(WideCounter {
                start,
                step,
                extensions: vec![extension],
            }),
        }
    }
    Some(counters)
}

fn add_wide_counter(func: &mut Function, lp: &mut NaturalLoop, counter: &WideCounter<Expansion>) {
    let jump = lp.preheader(func);
    let mut at = clif::before(func, jump);
    let start = counter.start.emit(&mut at);
    let step = at.ins().iconst(I64, counter.step);
    let param = lp.add_counter(func, start, step);
    for &(inst, offset) in &counter.extensions {
        let offset = clif::before(func, inst).ins().iconst(I64, offset);
        func.replace(inst).iadd(param, offset);
    }
}
