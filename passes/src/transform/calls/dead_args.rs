//! Drops the parameters that a function does not use, and the results that no caller does.
//!
//! Only functions whose callers are all known qualify, and the function and all its calls change
//! together. A tail call ties two functions' results to each other, so those stay.

use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::{
    AbiParam, ArgumentPurpose, Function, Inst, InstBuilder, Opcode, Signature, Value,
};

use crate::clif::calls::{self, Declaration};
use crate::clif::{self, edges};
use crate::multimap::Multimap;
use crate::parallel;
use crate::program::{CallGraph, FuncId};
use crate::transform::RewriteLog;

/// Which parameters and results stay.
#[derive(Clone)]
struct Kept {
    params: Vec<bool>,
    results: Vec<bool>,
}

pub fn run(program: &mut CallGraph, log: &mut RewriteLog) {
    let closed = program.closed_functions();
    let calls: Multimap<FuncId, (FuncId, Inst)> = (program.members.iter())
        .flat_map(|(caller, member)| {
            member
                .references
                .iter()
                .map(move |call| (call.to, (caller, call.inst)))
        })
        .collect();
    let mut used = SecondaryMap::<FuncId, EntitySet<Value>>::new();
    let find_uses = |(id, func)| (id, clif::used_values(func));
    for (id, values) in parallel::map(program.bodies().collect(), find_uses) {
        used[id] = values;
    }

    let mut changed = EntitySet::new();
    for id in closed.iter() {
        let kept = Kept::of(program, id, &calls[id], &used);
        let func = program.body_mut(id);
        let signature = kept.signature(&func.signature);
        let first = clif::first_inst(func, clif::entry(func));
        if signature == func.signature
            || !log.permit(func, first, "signatures narrowed", |_| {
                format!("becomes {signature}")
            })
        {
            continue;
        }
        kept.narrow_body(func, signature.clone());
        for group in calls[id].chunk_by(|a, b| a.0 == b.0) {
            kept.narrow_calls(
                program.body_mut(group[0].0),
                group.iter().map(|&(_, inst)| inst),
                &signature,
            );
            changed.insert(group[0].0);
        }
        program.members[id].signature = signature;
        changed.insert(id);
    }
    changed.iter().for_each(|id| program.note_change(id));
}

impl Kept {
    fn of(
        program: &CallGraph,
        id: FuncId,
        calls: &[(FuncId, Inst)],
        used: &SecondaryMap<FuncId, EntitySet<Value>>,
    ) -> Self {
        let func = program.body(id);
        let is_special = |param: &AbiParam| param.purpose != ArgumentPurpose::Normal;
        let params = func
            .dfg
            .block_params(clif::entry(func))
            .iter()
            .zip(&func.signature.params);
        let params = params
            .map(|(&value, param)| used[id].contains(value) || is_special(param))
            .collect();

        let is_tail_call = |block| {
            matches!(
                func.dfg.insts[clif::terminator(func, block)].opcode(),
                Opcode::ReturnCall | Opcode::ReturnCallIndirect
            )
        };
        let is_plain = |&(caller, inst): &(FuncId, Inst)| {
            program.body(caller).dfg.insts[inst].opcode() == Opcode::Call
        };
        let are_tied = !calls.iter().all(is_plain) || func.layout.blocks().any(is_tail_call);
        let is_used = |position| {
            calls.iter().any(|&(caller, inst)| {
                used[caller].contains(program.body(caller).dfg.inst_results(inst)[position])
            })
        };
        let results = func.signature.returns.iter().enumerate();
        Self {
            params,
            results: results
                .map(|(position, result)| are_tied || is_special(result) || is_used(position))
                .collect(),
        }
    }

    fn signature(&self, old: &Signature) -> Signature {
        Signature {
            params: select(&old.params, &self.params),
            returns: select(&old.returns, &self.results),
            call_conv: old.call_conv,
        }
    }

    fn narrow_body(&self, func: &mut Function, signature: Signature) {
        let params = select(func.dfg.block_params(clif::entry(func)), &self.params);
        edges::retain_params(func, clif::entry(func), [], |param| params.contains(&param));
        let ends = func
            .layout
            .blocks()
            .map(|block| clif::terminator(func, block));
        for inst in ends
            .filter(|&inst| func.dfg.insts[inst].opcode() == Opcode::Return)
            .collect::<Vec<_>>()
        {
            let results = select(func.dfg.inst_args(inst), &self.results);
            func.replace(inst).return_(&results);
        }
        func.signature = signature;
    }

    fn narrow_calls(
        &self,
        caller: &mut Function,
        calls: impl Iterator<Item = Inst>,
        signature: &Signature,
    ) {
        let mut declared = None;
        for inst in calls {
            let callee = *declared.get_or_insert_with(|| {
                let old = calls::direct_callee(caller, inst)
                    .and_then(|callee| Declaration::of(caller, callee));
                old.expect("a closed function is only called, and by name")
                    .with_signature(signature.clone())
                    .declare(caller)
            });
            calls::redirect(
                caller,
                inst,
                callee,
                &select(caller.dfg.inst_args(inst), &self.params),
            );
            let results = select(caller.dfg.inst_results(inst), &self.results);
            calls::set_results(caller, inst, &results);
        }
    }
}

fn select<T: Copy>(items: &[T], kept: &[bool]) -> Vec<T> {
    items
        .iter()
        .zip(kept)
        .filter_map(|(&item, &is_kept)| is_kept.then_some(item))
        .collect()
}
