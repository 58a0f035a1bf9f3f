//! Dead argument elimination: drops the parameters that a function does not use, and the results
//! that no caller does.
//!
//! ```text
//! v2, _ = call %f(v0, v1)         →   v2 = call %f(v0)
//! %f(x, _): return x + 1, x           %f(x): return x + 1
//! ```
//!
//! Only functions whose callers are all known qualify, and the function and all its calls change
//! together. A tail call ties two functions' results to each other, so those stay. So do the
//! results of a function that a `try_call` calls, and the parameters and results that have a
//! special purpose.

use std::sync::Arc;

use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::{
    AbiParam, ArgumentPurpose, Function, Inst, InstBuilder, Opcode, Signature, Value,
};

use crate::clif::calls::{self, Declaration};
use crate::clif::{self, edges};
use crate::multimap::Multimap;
use crate::parallel;
use crate::program::{CallGraph, FuncId, FunctionAttributes, Scope};
use crate::tables::DenseSet;
use crate::transform::RewriteLog;

#[derive(Clone, Copy)]
struct CallSite {
    caller: FuncId,
    inst: Inst,
}

/// The values that each function used before the pass began.
type UsedValues = SecondaryMap<FuncId, DenseSet<Value>>;

/// Which parameters and results of a function stay.
struct Kept {
    params: Vec<bool>,
    results: Vec<bool>,
}

pub fn run(program: &mut CallGraph, log: &mut RewriteLog) {
    let closed = program.closed_functions();
    let sites = call_sites(program);
    let used = used_values(program);

    let mut changed = EntitySet::new();
    for id in closed.iter() {
        let attributes = Scope::new(program, id).own_attributes();
        // Its calls are recognised by their arguments and results.
        if attributes.is_some_and(FunctionAttributes::manages_memory) {
            continue;
        }
        let has_attributes = attributes.is_some();
        let kept = Kept::of(program, id, &sites[id], &used);
        let func = program.body_mut(id);
        let signature = kept.signature(&func.signature);
        if signature == func.signature {
            continue;
        }
        let first = clif::first_inst(func, clif::entry(func));
        let message = |_: &Function| format!("becomes {signature}");
        if !log.permit(func, first, "signatures narrowed", message) {
            continue;
        }

        kept.narrow_body(func, signature.clone());
        changed.insert(id);
        for callers_sites in sites[id].chunk_by(|a, b| a.caller == b.caller) {
            let caller = callers_sites[0].caller;
            kept.narrow_calls(program.body_mut(caller), callers_sites, &signature);
            changed.insert(caller);
        }
        program.members[id].signature = signature;
        if has_attributes && let Some(symbol) = program.members[id].symbol {
            let attributes = Arc::make_mut(&mut program.attributes).function_mut(symbol);
            attributes.narrow(&kept.params, &kept.results);
        }
    }
    for id in changed.iter() {
        program.note_change(id);
    }
}

/// Returns the references to each function, with those of one caller together. For a closed
/// function they are all calls.
fn call_sites(program: &CallGraph) -> Multimap<FuncId, CallSite> {
    let mut sites = Vec::new();
    for (caller, member) in &program.members {
        for reference in &member.references {
            let inst = reference.inst;
            sites.push((reference.to, CallSite { caller, inst }));
        }
    }
    Multimap::new(&sites)
}

fn used_values(program: &CallGraph) -> UsedValues {
    let bodies = program.bodies().collect();
    let mut used = UsedValues::with_default(DenseSet::new(0));
    for (id, values) in parallel::map(bodies, |(id, func)| (id, clif::used_values(func))) {
        used[id] = values;
    }
    used
}

impl Kept {
    fn of(program: &CallGraph, id: FuncId, sites: &[CallSite], used: &UsedValues) -> Self {
        let func = program.body(id);
        let mut params = Vec::with_capacity(func.signature.params.len());
        let values = func.dfg.block_params(clif::entry(func));
        for (param, &value) in func.signature.params.iter().zip(values) {
            params.push(is_special(param) || used[id].contains(value));
        }

        let are_tied = are_results_tied(program, func, sites);
        let mut results = Vec::with_capacity(func.signature.returns.len());
        for (position, result) in func.signature.returns.iter().enumerate() {
            let is_used_at = |site: &CallSite| {
                let value = program.body(site.caller).dfg.inst_results(site.inst)[position];
                used[site.caller].contains(value)
            };
            results.push(are_tied || is_special(result) || sites.iter().any(is_used_at));
        }
        Self { params, results }
    }

    fn signature(&self, old: &Signature) -> Signature {
        Signature {
            params: select(&old.params, &self.params),
            returns: select(&old.returns, &self.results),
            call_conv: old.call_conv,
        }
    }

    fn narrow_body(&self, func: &mut Function, signature: Signature) {
        let entry = clif::entry(func);
        let params = select(func.dfg.block_params(entry), &self.params);
        edges::retain_params(func, entry, [], |param| params.contains(&param));

        let returns: Vec<_> = terminators(func)
            .filter(|&inst| func.dfg.insts[inst].opcode() == Opcode::Return)
            .collect();
        for inst in returns {
            let results = select(func.dfg.inst_args(inst), &self.results);
            func.replace(inst).return_(&results);
        }
        func.signature = signature;
    }

    /// Narrows the calls at `sites`, which are all in `caller` and share one new declaration.
    fn narrow_calls(&self, caller: &mut Function, sites: &[CallSite], signature: &Signature) {
        let declaration = calls::direct_callee(caller, sites[0].inst)
            .and_then(|callee| Declaration::of(caller, callee))
            .expect("a closed function is only called, and by name");
        let callee = declaration
            .with_signature(signature.clone())
            .declare(caller);
        for site in sites {
            let args = select(caller.dfg.inst_args(site.inst), &self.params);
            calls::redirect(caller, site.inst, callee, &args);
            let results = select(caller.dfg.inst_results(site.inst), &self.results);
            calls::set_results(caller, site.inst, &results);
        }
    }
}

fn is_special(param: &AbiParam) -> bool {
    param.purpose != ArgumentPurpose::Normal
}

/// Whether every result of `callee` must stay, because it makes a tail call or is reached by
/// anything but a plain `call`.
fn are_results_tied(program: &CallGraph, callee: &Function, sites: &[CallSite]) -> bool {
    let is_plain_call =
        |site: &CallSite| program.body(site.caller).dfg.insts[site.inst].opcode() == Opcode::Call;
    let is_tail_call = |inst: Inst| {
        let opcode = callee.dfg.insts[inst].opcode();
        matches!(opcode, Opcode::ReturnCall | Opcode::ReturnCallIndirect)
    };
    !sites.iter().all(is_plain_call) || terminators(callee).any(is_tail_call)
}

fn terminators(func: &Function) -> impl Iterator<Item = Inst> {
    func.layout
        .blocks()
        .map(|block| clif::terminator(func, block))
}

/// Returns the items whose place in `kept` is true.
fn select<T: Copy>(items: &[T], kept: &[bool]) -> Vec<T> {
    let mut selected = Vec::with_capacity(items.len());
    for (&item, &is_kept) in items.iter().zip(kept) {
        if is_kept {
            selected.push(item);
        }
    }
    selected
}
