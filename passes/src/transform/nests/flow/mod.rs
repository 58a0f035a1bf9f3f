//! Replaces a load by the value that flows to it from a store in a loop, and decides the branches
//! and checks that depend on such values, or on variables that take turns.
//!
//! The value flow analysis assumes nothing here. A load goes only if it cannot trap, and if every
//! one of its instances has a certain source. The stores and arrays that this leaves unread are for
//! `adce` and `slots`.

mod promising;

use cranelift_codegen::ir::{Function, Inst, InstBuilder, Opcode};

use crate::analysis::symbolic::Sign;
use crate::analysis::value_flow::{Formula, Licence, Model};
use crate::clif::access::Access;
use crate::clif::constant::Constant;
use crate::clif::edges::Edge;
use crate::clif::{self, bytes, condition};
use crate::transform::Editor;
use crate::transform::scalar::gvn;

const MAX_BLOCKS: usize = 48;
const MAX_STEPS: u32 = 40_000;
/// What one step of the Presburger solver draws from the budget of work.
const STEP_COST: u32 = 5;
const MAX_TERMS: usize = 3;

enum Rewrite {
    Load(Formula),
    Decided(bool),
}

pub fn run(editor: &mut Editor) {
    let (cfg, scope, func) = (editor.cfg(), editor.scope.clone(), &editor.func);
    let promising = if cfg.order().len() <= MAX_BLOCKS {
        promising::values(func, &cfg, &scope)
    } else {
        return;
    };
    let steps = u64::from(MAX_STEPS).min(scope.work.left() / u64::from(STEP_COST)) as u32;
    let model = || Model::new(func, &cfg, &scope, editor.target, Licence::None, steps);
    let Some(mut model) = (!promising.is_empty()).then(model).flatten() else {
        return;
    };
    let (guarded, mut found) = (gvn::guard_conditions(func, &cfg), Vec::new());
    for inst in cfg
        .nested_order()
        .iter()
        .flat_map(|&block| func.layout.block_insts(block))
    {
        let block = clif::block_of(func, inst);
        let rewrite = match (
            func.dfg.insts[inst].opcode(),
            func.dfg.inst_args(inst),
            func.dfg.inst_results(inst),
        ) {
            (Opcode::Load, _, &[result])
                if promising.contains(result) && !guarded.contains(result) =>
            {
                let is_safe = Access::of(func, inst).is_some_and(|load| {
                    load.flags.notrap()
                        || model
                            .prover
                            .gated
                            .memory()
                            .pointers
                            .get(load.address)
                            .is_some()
                });
                let formula = model
                    .reference_of(inst)
                    .filter(|_| is_safe)
                    .and_then(|load| model.formula(load));
                formula
                    .filter(|formula| formula.terms.len() <= MAX_TERMS)
                    .map(Rewrite::Load)
            }
            (Opcode::Brif | Opcode::Trapz | Opcode::Trapnz, &[tested], _)
                if promising.contains(tested) =>
            {
                let condition = model.prover.gated.seen_at(tested, block);
                model.decide(condition, block).map(Rewrite::Decided)
            }
            _ => continue,
        };
        found.push((inst, rewrite, model.solver.steps == 0));
    }
    scope
        .work
        .charge(((steps - model.solver.steps) * STEP_COST) as usize);
    drop(model);

    let spent = editor.log.rewrites;
    for (inst, rewrite, is_spent) in found {
        let (opcode, block) = (
            editor.func.dfg.insts[inst].opcode(),
            clif::block_of(&editor.func, inst),
        );
        match rewrite {
            None if is_spent => editor.miss(inst, |_| {
                "the search for its sources ran out of steps".to_owned()
            }),
            None if opcode == Opcode::Load => editor.miss(inst, |_| {
                "the load stays: no one formula gives what flows to it".to_owned()
            }),
            Some(Rewrite::Load(formula))
                if editor.permit(inst, "loads removed", |_| {
                    "its value flows from a store in a loop".to_owned()
                }) =>
            {
                replace(&mut editor.func, inst, &formula);
            }
            Some(Rewrite::Decided(truth))
                if (opcode == Opcode::Brif || truth == (opcode == Opcode::Trapz)) =>
            {
                let message = |func: &Function| {
                    format!(
                        "{} is always {truth}",
                        condition::describe(func, func.dfg.inst_args(inst)[0])
                    )
                };
                match editor.permit(inst, "conditions decided", message) {
                    true if opcode == Opcode::Brif => {
                        Edge::new(block, usize::from(!truth)).make_unconditional(&mut editor.func)
                    }
                    true => editor.func.layout.remove_inst(inst),
                    false => {}
                }
            }
            _ => {}
        }
    }
    if editor.log.rewrites != spent {
        editor.resolve_aliases();
    }
}

fn replace(func: &mut Function, load: Inst, formula: &Formula) {
    let (ty, mut at) = (func.dfg.ctrl_typevar(load), clif::before(func, load));
    let value = match formula.terms[..] {
        [(value, _, 1)] if formula.constant == 0 && at.func.dfg.value_type(value) == ty => value,
        _ => formula.terms.iter().fold(
            Constant::new(ty, formula.constant as u128).materialize(&mut at),
            |sum, &(value, sign, factor)| {
                let extends =
                    sign == Sign::Signed && at.func.dfg.value_type(value).bits() < ty.bits();
                let value = if extends {
                    at.ins().sextend(ty, value)
                } else {
                    bytes::resize(&mut at, value, ty)
                };
                let factor = Constant::new(ty, factor as u128).materialize(&mut at);
                let term = at.ins().imul(value, factor);
                at.ins().iadd(term, sum)
            },
        ),
    };
    clif::replace_inst(func, load, &[value]);
}
