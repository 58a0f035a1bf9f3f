//! Replaces a parameter by the constant, or the function's address, that every caller passes for
//! it.
//!
//! Only functions whose callers are all known qualify. Like constant propagation within a function
//! this is optimistic, so a constant is followed down chains of calls and round recursion.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{ArgumentPurpose, Function, InstBuilder, Value, ValueDef};

use crate::analysis::constants::Known;
use crate::clif::calls::{self, Declaration};
use crate::clif::constant::Constant;
use crate::clif::{self, normalize};
use crate::program::{CallGraph, FuncId};
use crate::transform::RewriteLog;

#[derive(Clone, PartialEq)]
enum Passed {
    Nothing,
    Constant(Constant),
    Function(Declaration),
    Anything,
}

pub fn run(program: &mut CallGraph, log: &mut RewriteLog) {
    for (id, params) in solve(program)
        .iter()
        .filter(|(_, params)| params.iter().any(Passed::is_fixed))
    {
        let Some(func) = &mut program.members[id].body else {
            continue;
        };
        let (used, rewrites) = (clif::used_values(func), log.rewrites);
        let first = clif::first_inst(func, clif::entry(func));
        for (passed, param) in params
            .iter()
            .zip(func.dfg.block_params(clif::entry(func)).to_vec())
        {
            let message = |_: &Function| format!("every caller passes the same for {param}");
            if !passed.is_fixed()
                || !used.contains(param)
                || !log.permit(func, first, "parameters made constant", message)
            {
                continue;
            }
            let ty = func.dfg.value_type(param);
            let mut at = clif::before(func, first);
            let value = match passed {
                Passed::Constant(constant) => constant.materialize(&mut at),
                Passed::Function(declaration) => {
                    let callee = declaration.declare(at.func);
                    at.ins().func_addr(ty, callee)
                }
                Passed::Nothing | Passed::Anything => continue,
            };
            func.dfg.replace_block_param(param, ty);
            func.dfg.change_to_alias(param, value);
        }
        if log.rewrites != rewrites {
            normalize::rewrite_aliased_operands(func);
            program.note_change(id);
        }
    }
}

impl Passed {
    fn is_fixed(&self) -> bool {
        matches!(self, Self::Constant(_) | Self::Function(_))
    }
}

fn solve(program: &CallGraph) -> SecondaryMap<FuncId, Vec<Passed>> {
    let closed = program.closed_functions();
    let mut params = SecondaryMap::<FuncId, Vec<Passed>>::new();
    for (id, func) in program.bodies() {
        let is_open = |purpose| !closed.contains(id) || purpose != ArgumentPurpose::Normal;
        let initial = func.signature.params.iter().map(|param| {
            if is_open(param.purpose) {
                Passed::Anything
            } else {
                Passed::Nothing
            }
        });
        params[id] = initial.collect();
    }
    // Callers come off the stack first, so most functions are visited once.
    let mut pending = program.postorder(program.bodies().map(|(id, _)| id));
    let mut is_pending = SecondaryMap::with_default(true);
    while let Some(id) = pending.pop() {
        is_pending[id] = false;
        let Some(func) = &program.members[id].body else {
            continue;
        };
        for call in program.members[id]
            .references
            .iter()
            .filter(|call| closed.contains(call.to))
        {
            for (position, &arg) in func.dfg.inst_args(call.inst).iter().enumerate() {
                let old = &params[call.to][position];
                if *old == Passed::Anything {
                    continue;
                }
                let new = match passed(func, &params[id], arg) {
                    // What is near the caller need not be near a distant callee.
                    Passed::Function(declaration) if calls::is_far(func, call.inst) => {
                        Passed::Function(declaration.without_colocation())
                    }
                    other => other,
                };
                if new != Passed::Nothing && new != *old {
                    params[call.to][position] = if *old == Passed::Nothing {
                        new
                    } else {
                        Passed::Anything
                    };
                    pending.extend(
                        (!std::mem::replace(&mut is_pending[call.to], true)).then_some(call.to),
                    );
                }
            }
        }
    }
    params
}

fn passed(func: &Function, own_params: &[Passed], arg: Value) -> Passed {
    match (func.dfg.value_def(arg), Known::of(func, arg)) {
        (ValueDef::Param(block, position), _) if block == clif::entry(func) => {
            own_params[position].clone()
        }
        (_, Some(Known::Constant(constant))) => Passed::Constant(constant),
        (_, Some(Known::Function(callee))) => {
            Declaration::of(func, callee).map_or(Passed::Anything, Passed::Function)
        }
        _ => Passed::Anything,
    }
}
