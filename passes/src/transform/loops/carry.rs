//! Passes a value to the next iteration in a parameter, where the loop passed it through an array.
//!
//! The load's address is the one that the store had an iteration earlier, modulo 2⁶⁴, and every
//! other store of the loop is a known distance from it or in another object. The first iteration's
//! value is loaded before the loop, which is safe because the load is sure to run and cannot trap.

use cranelift_codegen::ir::Function;
use cranelift_codegen::ir::Value;
use cranelift_codegen::ir::{Inst, InstBuilder, Opcode};

use crate::analysis::Analyses;
use crate::analysis::loops::Dependence;
use crate::analysis::loops::LoopAccess;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::symbolic::Prover;
use crate::clif;
use crate::clif::access::Access;
use crate::clif::effects::Effects;
use crate::transform::Editor;
use crate::transform::edit::expand::Expander;
use crate::transform::edit::expand::Expansion;

const MAX_LOOP_SIZE: u32 = 80;

/// A load that reads what a store wrote one iteration earlier.
struct Plan {
    load: Inst,
    access: Access,
    stored: Value,
    first_address: Expansion,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let analyses = editor.analyses();
    let mut candidates = NaturalLoop::innermost(analyses.func, &cfg, MAX_LOOP_SIZE);
    candidates.retain(|lp| is_promising(analyses, lp));
    if candidates.is_empty() {
        return;
    }
    let plans: Vec<_> = analyses.with_loop_prover(&candidates, |prover| {
        candidates.iter().map(|lp| plan(prover, lp)).collect()
    });

    for (mut lp, plans) in candidates.into_iter().zip(plans) {
        for plan in plans {
            if editor.permit(plan.load, "loads carried", |_| {
                "the previous iteration stored its value".to_owned()
            }) {
                carry(editor.func_mut(), &mut lp, plan);
            }
        }
    }
}

/// A cheap sign that there is something to carry: a load and a store a constant apart.
fn is_promising(analyses: Analyses, lp: &NaturalLoop) -> bool {
    let mut loads = Vec::new();
    let mut stores = Vec::new();
    for inst in lp.insts(analyses.func) {
        match analyses.access(inst) {
            Some(access) if access.stored.is_some() => stores.push(access),
            Some(access) => loads.push(access),
            None if analyses.effects(inst).intersects(Effects::WRITES) => return false,
            None => {}
        }
    }
    let are_neighbours = |load: &Access, store: &Access| {
        load.ty == store.ty
            && analyses
                .distance(&analyses.location(load), &analyses.location(store))
                .is_some_and(|bytes| bytes != 0)
    };
    lp.only_latch().is_some()
        && stores
            .iter()
            .any(|store| loads.iter().any(|load| are_neighbours(load, store)))
}

fn plan(prover: &mut Prover, lp: &NaturalLoop) -> Vec<Plan> {
    let analyses = prover.analyses;
    let mut plans = Vec::new();
    for (inst, _) in analyses.certain_insts(lp) {
        if analyses.func.dfg.insts[inst].opcode() == Opcode::Load
            && let Some(access) = prover
                .plain_access(inst)
                .filter(|access| access.flags.notrap())
            && let Some(load) = LoopAccess::proved(prover, lp, inst, access)
            && let Some(stored) = previous_store(prover, lp, &load)
            && let Some(first_address) = Expander::new(prover, lp).expand(load.address.start)
        {
            plans.push(Plan {
                load: inst,
                access,
                stored,
                first_address,
            });
        }
    }
    plans
}

/// Returns the value that the previous iteration stored where `load` reads, if no other store of
/// that iteration or this one can touch it.
fn previous_store(prover: &mut Prover, lp: &NaturalLoop, load: &LoopAccess) -> Option<Value> {
    let analyses = prover.analyses;
    let func = analyses.func;
    let mut stored = None;
    for inst in lp.insts(func) {
        let Some(access) = analyses
            .access(inst)
            .filter(|access| access.stored.is_some())
        else {
            continue;
        };
        if !analyses.may_depend(
            lp,
            &analyses.location(&load.access),
            &analyses.location(&access),
        ) {
            continue;
        }
        let store = LoopAccess::proved(prover, lp, inst, access)?;
        let Dependence::Constant { bytes, distances } = Dependence::of(prover, lp, load, &store)
        else {
            return None;
        };
        if distances.contains(&0) {
            return None;
        }
        if !distances.contains(&-1) {
            continue;
        }
        let supplies_all = load.step(prover) == Some(bytes)
            && func.dfg.insts[inst].opcode() == Opcode::Store
            && access.ty == load.access.ty
            && prover.plain_access(inst).is_some()
            && lp.always_runs(clif::block_of(func, inst));
        if !supplies_all || stored.is_some() {
            return None;
        }
        stored = access.stored;
    }
    stored
}

fn carry(func: &mut Function, lp: &mut NaturalLoop, plan: Plan) {
    let Plan {
        load,
        access,
        stored,
        first_address,
    } = plan;
    let jump = lp.preheader(func);
    let mut at = clif::before(func, jump);
    let address = first_address.emit(&mut at);
    let first = at.ins().load(access.ty, access.flags, address, 0);

    let param = func.dfg.append_block_param(lp.header, access.ty);
    lp.entry.append_arg(func, first);
    lp.latches()[0].append_arg(func, stored);
    clif::replace_inst(func, load, &[param]);
}
