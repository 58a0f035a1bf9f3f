//! Interprocedural constant propagation: replaces a parameter by the constant, or the function's
//! address, that every caller passes for it.
//!
//! ```text
//! call %scale(v1, 4)                  call %scale(v1, 4)
//! call %scale(v2, 4)              →   call %scale(v2, 4)
//! %scale(x, n): return x * n          %scale(x, _): return x * 4
//! ```
//!
//! Only functions whose callers are all known qualify. Like constant propagation within a function
//! this is optimistic, so a constant is followed down chains of calls and round recursion. The
//! signature and the calls stay as they are, for `dead-args` to narrow.

pub mod specialize;

use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::{ArgumentPurpose, Function, Inst, InstBuilder, Type, Value, ValueDef};

use crate::analysis::constants::Known;
use crate::clif::calls::{self, Declaration};
use crate::clif::constant::Constant;
use crate::clif::{self, normalize};
use crate::program::{CallGraph, FuncId, Reference};
use crate::transform::RewriteLog;

/// What the calls seen so far pass for one parameter. This is the lattice, from top to bottom.
#[derive(Clone, PartialEq)]
enum Passed {
    Nothing,
    Constant(Constant),
    Function(Declaration),
    Anything,
}

/// What is passed for each parameter of each function.
type Solution = SecondaryMap<FuncId, Vec<Passed>>;

pub fn run(program: &mut CallGraph, log: &mut RewriteLog) {
    for (id, params) in solve(program).iter() {
        if !params.iter().any(Passed::is_fixed) {
            continue;
        }
        let rewrites_before = log.rewrites;
        let func = program.body_mut(id);
        replace_params(func, params, log);
        if log.rewrites != rewrites_before {
            normalize::rewrite_aliased_operands(func);
            program.note_change(id);
        }
    }
}

/// Makes each parameter that is fixed and used an alias of its value.
#[expect(clippy::disallowed_methods, reason = "`run` removes the aliases")]
fn replace_params(func: &mut Function, all_passed: &[Passed], log: &mut RewriteLog) {
    let used = clif::used_values(func);
    let entry = clif::entry(func);
    let first = clif::first_inst(func, entry);
    for (position, passed) in all_passed.iter().enumerate() {
        let param = func.dfg.block_params(entry)[position];
        if !passed.is_fixed() || !used.contains(param) {
            continue;
        }
        let message = |_: &Function| format!("every caller passes the same for {param}");
        if log.permit(func, first, "parameters made constant", message) {
            let ty = func.dfg.value_type(param);
            let value = passed.materialize(func, first, ty);
            // A new, unused parameter keeps the place in the signature.
            func.dfg.replace_block_param(param, ty);
            func.dfg.change_to_alias(param, value);
        }
    }
}

impl Passed {
    /// Returns what `call` passes as `arg`, given what is passed to `caller` itself.
    fn at_call(caller: &Function, callers_params: &[Self], call: Inst, arg: Value) -> Self {
        match caller.dfg.value_def(arg) {
            ValueDef::Param(block, position) if block == clif::entry(caller) => {
                callers_params[position].clone().through(caller, call)
            }
            _ => Self::of_argument(caller, call, arg),
        }
    }

    fn of_argument(caller: &Function, call: Inst, arg: Value) -> Self {
        Self::of_value(caller, arg).through(caller, call)
    }

    /// Returns what the callee of `call` may make of this.
    fn through(self, caller: &Function, call: Inst) -> Self {
        match self {
            // What is near the caller need not be near a distant callee.
            Self::Function(declaration) if calls::is_far(caller, call) => {
                Self::Function(declaration.without_colocation())
            }
            other => other,
        }
    }

    fn of_value(func: &Function, value: Value) -> Self {
        match Known::of(func, value) {
            Some(Known::Constant(constant)) => Self::Constant(constant),
            Some(Known::Function(callee)) => {
                Declaration::of(func, callee).map_or(Self::Anything, Self::Function)
            }
            _ => Self::Anything,
        }
    }

    /// Takes in what one more call passes. Returns whether that changed anything.
    fn meet(&mut self, other: Self) -> bool {
        if other == Self::Nothing || other == *self {
            return false;
        }
        *self = match self {
            Self::Anything => return false,
            Self::Nothing => other,
            Self::Constant(_) | Self::Function(_) => Self::Anything,
        };
        true
    }

    fn is_fixed(&self) -> bool {
        matches!(self, Self::Constant(_) | Self::Function(_))
    }

    /// Computes a fixed value before `inst`.
    fn materialize(&self, func: &mut Function, inst: Inst, ty: Type) -> Value {
        let mut cursor = clif::before(func, inst);
        match self {
            Self::Constant(constant) => constant.materialize(&mut cursor),
            Self::Function(declaration) => {
                let callee = declaration.declare(cursor.func);
                cursor.ins().func_addr(ty, callee)
            }
            Self::Nothing | Self::Anything => unreachable!("the parameter is fixed"),
        }
    }
}

/// Propagates arguments to parameters until nothing changes.
fn solve(program: &CallGraph) -> Solution {
    let closed = program.closed_functions();
    let mut solution = optimistic_start(program, &closed);
    // Callers come off the stack first, so most functions are visited once.
    let mut pending = program.postorder(program.bodies().map(|(id, _)| id));
    let mut is_pending = SecondaryMap::with_default(true);
    while let Some(caller) = pending.pop() {
        is_pending[caller] = false;
        for call in &program.members[caller].references {
            if !closed.contains(call.to) {
                continue;
            }
            // The callee may pass its parameters on, so a change to them needs another visit.
            let is_changed = pass_arguments(program, caller, call, &mut solution);
            if is_changed && !is_pending[call.to] {
                is_pending[call.to] = true;
                pending.push(call.to);
            }
        }
    }
    solution
}

/// Supposes that nothing is passed for the ordinary parameters of `closed` functions.
fn optimistic_start(program: &CallGraph, closed: &EntitySet<FuncId>) -> Solution {
    let mut solution = Solution::new();
    for (id, func) in program.bodies() {
        for param in &func.signature.params {
            let qualifies = closed.contains(id) && param.purpose == ArgumentPurpose::Normal;
            let start = if qualifies {
                Passed::Nothing
            } else {
                Passed::Anything
            };
            solution[id].push(start);
        }
    }
    solution
}

/// Meets the callee's parameters with the arguments of `call`. Returns whether any changed.
fn pass_arguments(
    program: &CallGraph,
    caller: FuncId,
    call: &Reference,
    solution: &mut Solution,
) -> bool {
    let func = program.body(caller);
    let mut is_changed = false;
    for (position, &arg) in func.dfg.inst_args(call.inst).iter().enumerate() {
        if solution[call.to][position] != Passed::Anything {
            let passed = Passed::at_call(func, &solution[caller], call.inst, arg);
            is_changed |= solution[call.to][position].meet(passed);
        }
    }
    is_changed
}
