//! Value flow propagation, by exact array dataflow: replaces a load by the value that flows to it
//! from a store in a loop. It also decides the branches and checks that depend on such values, or
//! on periodic variables.
//!
//! ```text
//! for i in 0..n:                for i in 0..n:
//!     a[i] = 2 * i                  a[i] = 2 * i
//! for j in 0..n:          =>    for j in 0..n:
//!     use(a[j])                     use(2 * j)
//! ```
//!
//! The value flow analysis can assume that arrays do not overlap or that sums do not wrap, but here
//! it uses only what is proved. A load goes only if it cannot trap, and if each execution of it has
//! a certain source. One short formula must give the value for them all.
//!
//! The stores and arrays that this leaves unread are for `adce` and `slots` to remove.

mod promising;

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Function, Inst, InstructionData, Opcode, Value};

use crate::analysis::Analyses;
use crate::analysis::gated::Focus;
use crate::analysis::symbolic::{Point, Prover};
use crate::clif::edges::Edge;
use crate::clif::{self, condition};
use crate::transform::Editor;
use crate::transform::edit::expand::Expansion;

/// The most blocks in a function that is analysed.
const MAX_BLOCKS: usize = 48;
/// The most variable terms in a formula that replaces a load.
const MAX_TERMS: usize = 3;

/// What was found out about one load, branch or check.
enum Outcome {
    /// The load reads what this computes.
    Load(Expansion),
    /// The condition of the branch or check always has this truth.
    Decided(bool),
    OutOfSteps,
    Unknown,
}

pub fn run(editor: &mut Editor) {
    let analyses = editor.analyses();
    if analyses.cfg.order().len() > MAX_BLOCKS {
        return;
    }
    let promising = promising::values(analyses);
    if promising.is_empty() {
        return;
    }
    for (inst, outcome) in examine(analyses, &promising) {
        apply(editor, inst, outcome);
    }
}

/// Asks about each promising load, and each branch and check on a promising value.
fn examine(analyses: Analyses, promising: &EntitySet<Value>) -> Vec<(Inst, Outcome)> {
    let func = analyses.func;
    let mut prover = Prover::for_conditions(analyses, Focus::All, std::iter::empty());
    let mut outcomes = Vec::new();
    for &block in analyses.cfg.nested_order() {
        for (inst, position) in func.layout.block_insts(block).zip(0..) {
            let answer = match func.dfg.insts[inst] {
                InstructionData::Load {
                    opcode: Opcode::Load,
                    ..
                } if promising.contains(func.dfg.first_result(inst)) => {
                    loaded_value(&mut prover, inst).map(Outcome::Load)
                }
                InstructionData::Brif { arg, .. } | InstructionData::CondTrap { arg, .. }
                    if promising.contains(arg) =>
                {
                    prover
                        .at(Point { block, position })
                        .truth_by_all_methods(|gated| gated.seen_at(arg, block))
                        .map(Outcome::Decided)
                }
                _ => continue,
            };
            let outcome = match answer {
                Some(outcome) => {
                    // Most searches find nothing. One that does earns the next a full supply of
                    // steps.
                    prover.renew_value_flow_steps();
                    outcome
                }
                None if prover.has_value_flow_steps() => Outcome::Unknown,
                None => Outcome::OutOfSteps,
            };
            outcomes.push((inst, outcome));
        }
    }
    outcomes
}

/// Returns code that computes what `load` reads, if the load cannot trap and one short formula does
/// for all its instances.
fn loaded_value(prover: &mut Prover, load: Inst) -> Option<Expansion> {
    let analyses = prover.analyses;
    let access = analyses.access(load)?;
    // `pointers` follows only slots. The promise assumes that a pointer into one stays within it.
    let cannot_trap = access.flags.notrap() || analyses.pointers().get(access.address).is_some();
    if !cannot_trap {
        return None;
    }
    let formula = prover.ask_value_flow(|model| model.formula(model.reference_of(load)?))?;
    if formula.terms().len() > MAX_TERMS {
        return None;
    }
    Some(Expansion::of_formula(analyses.func, &formula, access.ty))
}

fn apply(editor: &mut Editor, inst: Inst, outcome: Outcome) {
    let is_load = editor.func().dfg.insts[inst].opcode() == Opcode::Load;
    match outcome {
        Outcome::Load(expansion) => replace_load(editor, inst, &expansion),
        Outcome::Decided(truth) => fold_condition(editor, inst, truth),
        Outcome::OutOfSteps => editor.miss(inst, |_| {
            "the search for its sources ran out of steps".to_owned()
        }),
        Outcome::Unknown if is_load => editor.miss(inst, |_| {
            "the load stays: it may trap, or no one short formula gives what flows to it".to_owned()
        }),
        Outcome::Unknown => {}
    }
}

fn replace_load(editor: &mut Editor, load: Inst, expansion: &Expansion) {
    if editor.permit(load, "loads removed", |_| {
        "its value flows from a store in a loop".to_owned()
    }) {
        let func = editor.func_mut();
        let value = expansion.emit(&mut clif::before(func, load));
        editor.replace_inst(load, &[value]);
    }
}

/// Folds the branch or check `inst`, whose condition always has this `truth`.
fn fold_condition(editor: &mut Editor, inst: Inst, truth: bool) {
    let opcode = editor.func().dfg.insts[inst].opcode();
    // A check that always fails must stay.
    let always_traps = opcode != Opcode::Brif && truth == (opcode == Opcode::Trapnz);
    let message = |func: &Function| {
        let condition = condition::describe(func, func.dfg.inst_args(inst)[0]);
        format!("{condition} is always {truth}")
    };
    if always_traps || !editor.permit(inst, "conditions decided", message) {
        return;
    }
    let func = editor.func_mut();
    if opcode == Opcode::Brif {
        let taken = if truth { 0 } else { 1 };
        Edge::new(clif::block_of(func, inst), taken).make_unconditional(func);
    } else {
        func.layout.remove_inst(inst);
    }
}
