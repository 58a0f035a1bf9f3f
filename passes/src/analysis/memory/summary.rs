//! What a call may do: read, write, trap, not return, or let a pointer argument escape.

use std::borrow::Cow;

use cranelift_codegen::ir::{ArgumentPurpose, Function, Inst, LibCall, Opcode, Value};

use super::{Base, Pointers, Usage};
use crate::analysis::Analyses;
use crate::analysis::control::ControlFlow;
use crate::analysis::loops::Termination;
use crate::clif::constant::Constant;
use crate::clif::effects::{self, Effects};
use crate::clif::{self, calls};
use crate::program::Scope;

/// The rounds that summarising a recursive function may take before all its parameters are given
/// up. One that passes its parameters round to itself takes a round for each.
const MAX_ROUNDS: u32 = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    /// Leaves out the function's own frame, and the accesses that `params` accounts for.
    pub effects: Effects,
    /// What is done with each parameter.
    params: Cow<'static, [Usage]>,
    /// For each result, the constant that it always is.
    results: Vec<Option<Constant>>,
    pub may_return: bool,
}

static COPY: Summary = Summary::of_libcall(&[Usage::WRITTEN, Usage::READ, Usage::ANY]);
static FILL: Summary = Summary::of_libcall(&[Usage::WRITTEN, Usage::ANY, Usage::ANY]);
static COMPARE: Summary = Summary::of_libcall(&[Usage::READ, Usage::READ, Usage::ANY]);
static UNKNOWN: Summary = Summary {
    effects: Effects::ALL,
    params: Cow::Borrowed(&[]),
    results: Vec::new(),
    may_return: true,
};

impl Summary {
    pub fn unknown() -> &'static Self {
        &UNKNOWN
    }

    const fn of_libcall(params: &'static [Usage]) -> Self {
        Self {
            effects: Effects::NONE,
            params: Cow::Borrowed(params),
            results: Vec::new(),
            may_return: true,
        }
    }

    pub fn of_memory_libcall(libcall: LibCall) -> &'static Self {
        match libcall {
            LibCall::Memset => &FILL,
            LibCall::Memcmp => &COMPARE,
            _ => &COPY,
        }
    }

    /// What is done with the argument at `position`. If it escapes, `effects` covers what is done
    /// through the copies.
    pub fn param(&self, position: usize) -> Usage {
        self.params.get(position).copied().unwrap_or(Usage::ANY)
    }

    pub fn result(&self, position: usize) -> Option<Constant> {
        *self.results.get(position)?
    }

    /// Summarises a function that calls itself, by weakening an optimistic summary until it holds.
    pub fn of_recursive(func: &Function, cfg: &ControlFlow, scope: &Scope) -> Self {
        // Recursion may never end. Whatever else it does, some level does directly.
        let params = vec![Usage::NONE; func.signature.params.len()].into();
        let mut assumed = Self {
            effects: Effects::DIVERGES,
            params,
            results: Vec::new(),
            may_return: true,
        };
        let mut rounds = 0;
        loop {
            rounds += 1;
            if rounds == MAX_ROUNDS {
                assumed.params.to_mut().fill(Usage::ANY);
            }
            let mut found = Self::of_instructions(func, cfg, &scope.assuming(&assumed));
            found.effects |= assumed.effects;
            for (usage, &old) in found.params.to_mut().iter_mut().zip(&*assumed.params) {
                usage.add(old);
            }
            if found == assumed {
                return found;
            }
            assumed = found;
        }
    }

    /// Summarises the function that `scope` belongs to, from what is known of its callees.
    pub fn of(analyses: Analyses) -> Self {
        let Analyses {
            func, cfg, scope, ..
        } = analyses;
        let mut summary = Self::of_instructions(func, cfg, scope);
        if summary.effects.intersects(Effects::DIVERGES) {
            return summary;
        }
        // The prover is worth asking only if nothing else would keep an unused call.
        let mut termination = Termination::new(analyses, cfg.loops().all());
        let all_loops_end = termination.are_all_counted()
            || (!summary.effects.is_observable()
                && cfg.loops().all().all(|lp| termination.ends(lp)));
        if !all_loops_end {
            summary.effects |= Effects::DIVERGES;
        }
        summary
    }

    /// The summary that the function would have if all its loops ended.
    fn of_instructions(func: &Function, cfg: &ControlFlow, scope: &Scope) -> Self {
        let pointers = Pointers::to_slots_and_params(func, cfg, scope);
        let mut summary = Self {
            effects: Effects::NONE,
            params: param_usages(func, &pointers).into(),
            results: Vec::new(),
            may_return: false,
        };
        for inst in clif::insts(func) {
            let opcode = func.dfg.insts[inst].opcode();
            if summary.effects != Effects::ALL && !effects::is_pure(opcode) {
                summary.effects |= outside_effects(func, scope, &pointers, inst);
            }
            if opcode.is_return() {
                summary.add_return(func, inst);
            }
        }
        // The prologue loads the limit, and traps if the stack has passed it.
        if func.stack_limit.is_some() {
            summary.effects |= Effects::READS | Effects::TRAPS;
        }
        summary
    }

    /// Takes in a return or a tail call. A result stays a constant only while all of them agree.
    fn add_return(&mut self, func: &Function, inst: Inst) {
        let returned = |position| match func.dfg.insts[inst].opcode() {
            Opcode::Return => Constant::of(func, func.dfg.inst_args(inst)[position]),
            _ => None,
        };
        if !self.may_return {
            self.may_return = true;
            self.results = (0..func.signature.returns.len()).map(returned).collect();
            return;
        }
        for (position, result) in self.results.iter_mut().enumerate() {
            if result.is_some() && *result != returned(position) {
                *result = None;
            }
        }
    }

    /// The effects of a call, those on the memory behind each argument included unless `is_exempt`.
    pub fn effects_of_call(&self, args: &[Value], is_exempt: impl Fn(Value) -> bool) -> Effects {
        let mut effects = self.effects;
        for (usage, &arg) in self.params.iter().zip(args) {
            // `effects` already covers what is done through a parameter that escapes.
            if usage.escapes || is_exempt(arg) {
                continue;
            }
            if usage.read {
                effects |= Effects::READS;
            }
            if usage.written {
                effects |= Effects::WRITES;
            }
        }
        effects
    }
}

/// Returns what `func` does with each parameter. Anything may be done with a special one.
fn param_usages(func: &Function, pointers: &Pointers) -> Vec<Usage> {
    let params = func.signature.params.iter().enumerate();
    params
        .map(|(position, param)| match param.purpose {
            ArgumentPurpose::Normal => pointers.usage(Base::Param(position as u16)),
            _ => Usage::ANY,
        })
        .collect()
}

/// What `inst` does that is not confined to a slot, or to the memory behind a parameter that does
/// not escape.
fn outside_effects(func: &Function, scope: &Scope, pointers: &Pointers, inst: Inst) -> Effects {
    let is_accounted_for = |address| is_accounted_for(func, pointers, address);
    if let Some(access) = scope.access(func, inst) {
        if pointers.place_in_slot(func, &access).is_some() {
            return Effects::NONE;
        }
        if is_accounted_for(access.address) {
            // It may still trap.
            return Effects::of(func, inst).without(Effects::READS | Effects::WRITES);
        }
    } else if calls::direct_callee(func, inst).is_some() {
        let summary = scope.summary(func, inst);
        return summary.effects_of_call(func.dfg.inst_args(inst), is_accounted_for);
    }
    scope.effects(func, inst)
}

/// Whether `Summary::effects` may leave out accesses through `address`.
fn is_accounted_for(func: &Function, pointers: &Pointers, address: Value) -> bool {
    match pointers.get(address).map(|pointer| pointer.base) {
        Some(base @ Base::Param(position)) => {
            let purpose = func.signature.params[usize::from(position)].purpose;
            purpose == ArgumentPurpose::Normal && !pointers.usage(base).escapes
        }
        _ => pointers.private_slot(address).is_some(),
    }
}
