//! What a call may do: read, write, trap, not return, or let a pointer argument escape.

use std::borrow::Cow;

use cranelift_codegen::ir::{ArgumentPurpose, Function, Inst, LibCall, Opcode, Value};

use super::{Base, Pointers, Touch, Usage};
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
    /// The alias regions that the reads and writes of `effects` are confined to.
    pub(super) regions: Option<Regions>,
    /// What is done with each parameter. Accesses through one that escapes are counted in `effects`
    /// instead, unless `memory` is declared.
    pub(super) params: Cow<'static, [Usage]>,
    /// The same for any parameter beyond those.
    pub(super) other_params: Usage,
    /// Whether attributes say what memory it touches. Then a parameter is `read` or `written` only
    /// if it is a pointer, and only within the object that it points into.
    pub has_memory_attribute: bool,
    /// For each result, the constant that it always is.
    results: Vec<Option<Constant>>,
    pub may_return: bool,
    /// Whether it may release an object, or depend on a reference count. Plain accesses do neither.
    pub may_release: bool,
}

/// The `user_id`s of some alias regions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Regions {
    pub read: Vec<u32>,
    pub written: Vec<u32>,
}

static COPY: Summary = Summary::new(Effects::NONE, &[Usage::WRITTEN, Usage::READ]);
static FILL: Summary = Summary::new(Effects::NONE, &[Usage::WRITTEN]);
static COMPARE: Summary = Summary::new(Effects::NONE, &[Usage::READ, Usage::READ]);
static UNKNOWN: Summary = Summary::new(Effects::ALL, &[]);

impl Summary {
    pub fn unknown() -> &'static Self {
        &UNKNOWN
    }

    const fn new(effects: Effects, params: &'static [Usage]) -> Self {
        Self {
            effects,
            regions: None,
            params: Cow::Borrowed(params),
            other_params: Usage::ESCAPES,
            has_memory_attribute: false,
            results: Vec::new(),
            may_return: true,
            may_release: effects.intersects(Effects::ORDERED),
        }
    }

    pub fn of_memory_libcall(libcall: LibCall) -> &'static Self {
        match libcall {
            LibCall::Memset => &FILL,
            LibCall::Memcmp => &COMPARE,
            _ => &COPY,
        }
    }

    /// All that may be done with the argument at `position`.
    pub fn param(&self, position: usize) -> Usage {
        let usage = self.usage_beyond_effects(position);
        if usage.escapes { Usage::ANY } else { usage }
    }

    /// What is done with the argument at `position`, apart from what `effects` covers.
    pub fn usage_beyond_effects(&self, position: usize) -> Usage {
        *self.params.get(position).unwrap_or(&self.other_params)
    }

    /// The only alias regions that `effects` reads, or writes, if it is confined to any.
    pub(super) fn regions(&self, touch: Touch) -> Option<&[u32]> {
        let regions = self.regions.as_ref()?;
        Some(match touch {
            Touch::Read => &regions.read,
            Touch::Write => &regions.written,
        })
    }

    pub fn result(&self, position: usize) -> Option<Constant> {
        *self.results.get(position)?
    }

    /// Summarises a function that calls itself, by weakening an optimistic summary until it holds.
    pub fn of_recursive(func: &Function, cfg: &ControlFlow, scope: &Scope) -> Self {
        // Recursion may never end. Whatever else it does, some level does directly.
        let params = vec![Usage::NONE; func.signature.params.len()].into();
        let mut assumed = Self {
            params,
            ..Self::new(Effects::DIVERGES, &[])
        };
        let mut rounds = 0;
        loop {
            rounds += 1;
            if rounds == MAX_ROUNDS {
                assumed.params.to_mut().fill(Usage::ESCAPES);
            }
            let mut found = Self::of_instructions(func, cfg, &scope.assuming(&assumed));
            found.effects |= assumed.effects;
            found.may_release |= assumed.may_release;
            for (usage, &old) in found.params.to_mut().iter_mut().zip(&*assumed.params) {
                usage.add(old);
                if usage.escapes {
                    *usage = Usage::ESCAPES;
                }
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
            params: param_usages(func, &pointers).into(),
            may_return: false,
            ..Self::new(Effects::NONE, &[])
        };
        for inst in clif::insts(func) {
            let opcode = func.dfg.insts[inst].opcode();
            if !effects::is_pure(opcode) {
                if summary.effects != Effects::ALL {
                    summary.effects |= outside_effects(func, scope, &pointers, inst);
                }
                summary.may_release = summary.may_release || scope.may_release(func, inst);
            }
            // Two calls of it may differ by where they are made.
            if is_tied_to_frame(opcode) {
                summary.effects |= Effects::ORDERED;
            }
            if opcode.is_return() {
                summary.add_return(func, inst);
            }
        }
        // Its callers read the struct, to copy it.
        if calls::passes_struct(&func.signature) {
            summary.effects |= Effects::READS;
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
}

fn is_tied_to_frame(opcode: Opcode) -> bool {
    use Opcode::{GetFramePointer, GetReturnAddress, GetStackPointer};
    matches!(opcode, GetFramePointer | GetStackPointer | GetReturnAddress)
}

/// Returns what `func` does with each parameter. A special one counts as escaping.
fn param_usages(func: &Function, pointers: &Pointers) -> Vec<Usage> {
    let mut usages = Vec::with_capacity(func.signature.params.len());
    for (position, param) in func.signature.params.iter().enumerate() {
        let usage = pointers.usage(Base::Param(position as u16));
        if usage.escapes || param.purpose != ArgumentPurpose::Normal {
            usages.push(Usage::ESCAPES);
        } else {
            usages.push(usage);
        }
    }
    usages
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
    } else if func.dfg.insts[inst].opcode().is_call() {
        return scope.effects_of_call(func, inst, is_accounted_for);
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
