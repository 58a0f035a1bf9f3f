//! Loop-carried load elimination: passes a value to the next iteration in a parameter, where the
//! loop passed it through an array.
//!
//! ```text
//!                               x = a[0]
//! for i in 0..n:                for i in 0..n:
//!     x = a[i]            =>        a[i + 1] = y = f(x)
//!     a[i + 1] = f(x)               x = y
//! ```
//!
//! The load's address is the one that the store had an iteration earlier, modulo 2⁶⁴, and the store
//! runs in every iteration. Every other store of the loop is in another object, or at a known
//! distance that keeps it off those bytes in both iterations. So the load reads just what was
//! stored. The first iteration's value is loaded before the loop, which is safe because the load is
//! sure to run and cannot trap.
//!
//! The store stays. Values that skip an iteration are left in memory.

use cranelift_codegen::ir::{Inst, InstBuilder, Opcode, Value};

use crate::analysis::Analyses;
use crate::analysis::loops::{Dependence, LoopAccess, NaturalLoop};
use crate::analysis::symbolic::Prover;
use crate::clif;
use crate::clif::access::Access;
use crate::clif::effects::Effects;
use crate::transform::Editor;
use crate::transform::edit::expand::{Expander, Expansion};

/// The size of the largest loop whose loads are compared with its stores.
const MAX_LOOP_SIZE: u32 = 80;

/// A load that reads what a store wrote one iteration earlier.
struct Plan {
    load: Inst,
    access: Access,
    stored: Value,
    /// The address that the load has in the first iteration.
    first_address: Expansion,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let analyses = editor.analyses();
    let mut candidates = NaturalLoop::innermost(analyses.func, &cfg, MAX_LOOP_SIZE);
    candidates.retain(|lp| is_promising(analyses, lp));
    let plans = analyses.plan_loops(&candidates, |prover, lp| Some(plan_loads(prover, lp)));

    for (mut lp, plans) in plans {
        for plan in plans {
            if editor.permit(plan.load, "loads carried", |_| {
                "the previous iteration stored its value".to_owned()
            }) {
                apply(editor, &mut lp, plan);
            }
        }
    }
}

/// A cheap sign that there is something to carry: a load and a store a constant apart. Also checks
/// that the loop has one back edge, and writes memory only by plain stores.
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
    lp.only_latch().is_some()
        && stores.iter().any(|store| {
            loads
                .iter()
                .any(|load| are_neighbours(analyses, load, store))
        })
}

/// Whether two accesses have one type, and are a constant distance apart that is not zero.
fn are_neighbours(analyses: Analyses, a: &Access, b: &Access) -> bool {
    a.ty == b.ty
        && analyses
            .distance(&analyses.location(a), &analyses.location(b))
            .is_some_and(|bytes| bytes != 0)
}

fn plan_loads(prover: &mut Prover, lp: &NaturalLoop) -> Vec<Plan> {
    let analyses = prover.analyses;
    let mut plans = Vec::new();
    // The first load moves in front of the loop, so it must be sure to run, and must not trap.
    for (inst, _) in analyses.certain_insts(lp) {
        if analyses.func.dfg.insts[inst].opcode() == Opcode::Load
            && let Some(access) = prover.plain_access(inst)
            && access.flags.notrap()
            && let Some(load) = LoopAccess::proved(prover, lp, inst, access)
            && let Some(stored) = previously_stored(prover, lp, &load)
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
fn previously_stored(prover: &mut Prover, lp: &NaturalLoop, load: &LoopAccess) -> Option<Value> {
    let analyses = prover.analyses;
    let func = analyses.func;
    let load_location = analyses.location(&load.access);
    let mut stored = None;
    for inst in lp.insts(func) {
        let Some(access) = analyses.access(inst) else {
            continue;
        };
        if access.stored.is_none() {
            continue;
        }
        let store_location = analyses.location(&access);
        if !analyses.may_depend(lp, &load_location, &store_location) {
            continue;
        }

        let store = LoopAccess::proved(prover, lp, inst, access)?;
        let Dependence::Constant { bytes, distances } = Dependence::of(prover, lp, load, &store)
        else {
            return None;
        };
        // A store in the load's own iteration may overwrite the carried value.
        if distances.contains(&0) {
            return None;
        }
        // Later iterations store too late, and the previous one overwrites what older ones stored.
        if !distances.contains(&-1) {
            continue;
        }
        // This store touched the load's bytes one iteration ago. It must have written exactly those
        // bytes, and be the only store that did.
        let supplies_whole_value = load.step(prover) == Some(bytes)
            && func.dfg.insts[inst].opcode() == Opcode::Store
            && access.ty == load.access.ty
            && prover.plain_access(inst).is_some()
            && lp.always_runs(clif::block_of(func, inst));
        if !supplies_whole_value || stored.is_some() {
            return None;
        }
        stored = access.stored;
    }
    stored
}

fn apply(editor: &mut Editor, lp: &mut NaturalLoop, plan: Plan) {
    let func = editor.func_mut();
    let Access { ty, flags, .. } = plan.access;
    let jump = lp.preheader(func);
    let mut at = clif::before(func, jump);
    let address = plan.first_address.emit(&mut at);
    let first = at.ins().load(ty, flags, address, 0);

    let param = func.dfg.append_block_param(lp.header, ty);
    lp.entry.append_arg(func, first);
    lp.latches()[0].append_arg(func, plan.stored);
    editor.replace_inst(plan.load, &[param]);
}
