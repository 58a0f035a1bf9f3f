//! Replaces a load by the value that flows to it from a store in a loop, and decides the branches
//! and checks that depend on such values, or on variables that take turns.
//!
//! The value flow analysis assumes nothing here. A load goes only if it cannot trap, and if every
//! one of its instances has a certain source. The stores and arrays that this leaves unread are for
//! `adce` and `slots`.

mod promising;

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::InstructionData;
use cranelift_codegen::ir::Value;
use cranelift_codegen::ir::{Function, Inst, Opcode};

use crate::analysis::Analyses;
use crate::analysis::gated::Focus;
use crate::analysis::symbolic::Point;
use crate::analysis::symbolic::Prover;
use crate::clif::edges::Edge;
use crate::clif::{self, condition};
use crate::transform::Editor;
use crate::transform::edit::expand::Expansion;

const MAX_BLOCKS: usize = 48;
const MAX_TERMS: usize = 3;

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
            let outcome = match func.dfg.insts[inst] {
                InstructionData::Load {
                    opcode: Opcode::Load,
                    ..
                } if promising.contains(func.dfg.first_result(inst)) => {
                    loaded_value(&mut prover, inst).map(Outcome::Load)
                }
                InstructionData::Brif { arg, .. } | InstructionData::CondTrap { arg, .. }
                    if promising.contains(arg) =>
                {
                    let prover = prover.at(Point { block, position });
                    prover
                        .truth_by_all_methods(|gated| gated.seen_at(arg, block))
                        .map(Outcome::Decided)
                }
                _ => continue,
            };
            let failure = if prover.has_value_flow_steps() {
                Outcome::Unknown
            } else {
                Outcome::OutOfSteps
            };
            outcomes.push((inst, outcome.unwrap_or(failure)));
        }
    }
    outcomes
}

/// How to compute what `load` reads, if it cannot trap and one short formula does for all its
/// instances.
fn loaded_value(prover: &mut Prover, load: Inst) -> Option<Expansion> {
    let analyses = prover.analyses;
    let access = analyses.access(load)?;
    if !access.flags.notrap() && analyses.pointers().get(access.address).is_none() {
        return None;
    }
    let formula = prover.ask_value_flow(|model| model.formula(model.reference_of(load)?))?;
    (formula.terms().len() <= MAX_TERMS)
        .then(|| Expansion::of_formula(analyses.func, &formula, access.ty))
}

fn apply(editor: &mut Editor, inst: Inst, outcome: Outcome) {
    let opcode = editor.func().dfg.insts[inst].opcode();
    match outcome {
        Outcome::Load(value) => {
            if editor.permit(inst, "loads removed", |_| {
                "its value flows from a store in a loop".to_owned()
            }) {
                let func = editor.func_mut();
                let value = value.emit(&mut clif::before(func, inst));
                clif::replace_inst(func, inst, &[value]);
            }
        }
        Outcome::Decided(truth) => {
            let is_sure_to_trap = opcode != Opcode::Brif && truth == (opcode == Opcode::Trapnz);
            let message = |func: &Function| {
                format!(
                    "{} is always {truth}",
                    condition::describe(func, func.dfg.inst_args(inst)[0])
                )
            };
            if is_sure_to_trap || !editor.permit(inst, "conditions decided", message) {
                return;
            }
            let func = editor.func_mut();
            if opcode == Opcode::Brif {
                Edge::new(clif::block_of(func, inst), usize::from(!truth)).make_unconditional(func);
            } else {
                func.layout.remove_inst(inst);
            }
        }
        Outcome::OutOfSteps => editor.miss(inst, |_| {
            "the search for its sources ran out of steps".to_owned()
        }),
        Outcome::Unknown if opcode == Opcode::Load => {
            editor.miss(inst, |_| {
                "the load stays: no one formula gives what flows to it".to_owned()
            });
        }
        Outcome::Unknown => {}
    }
}
