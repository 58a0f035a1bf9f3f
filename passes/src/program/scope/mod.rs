//! The program as one function sees it. This file says what its calls lead to, `effects` what
//! they may do, and `attributes` what the embedder has said of them.
//!
//! Other functions may be going through the passes on other threads. A scope shows their outcomes
//! only if its function has waited for them, and otherwise what was known when the stage began.

mod attributes;
mod effects;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{
    FuncRef, Function, GlobalValueData, Inst, InstructionData, UserFuncName,
};

use super::call_graph::Member;
use super::{Awaited, CallGraph, FuncId, FunctionInfo, Outcome, Reference, Symbol, SymbolId};
use crate::analysis::cost::{Budget, Work};
use crate::analysis::memory::Summary;
use crate::clif::{self, calls};

#[derive(Clone)]
pub struct Scope<'a> {
    pub program: &'a CallGraph,
    /// The steps that the running pass and its analyses may still take.
    pub work: Rc<Work>,
    /// The function whose view this is. `None` for the body of an import.
    owner: Option<FuncId>,
    /// What the owner's calls of itself are assumed to do.
    own_summary: Option<&'a Summary>,
    awaited: Arc<Awaited>,
    /// A cache of what the owner's declarations name.
    resolved: RefCell<SecondaryMap<FuncRef, Option<Resolved>>>,
}

/// Another function, as far as a scope may know it.
pub struct Callee<'a> {
    pub body: &'a Function,
    pub info: &'a FunctionInfo,
    pub budget: &'a Budget,
    pub users: u32,
}

#[derive(Clone, Copy)]
struct Resolved {
    /// The function that the reference names. `None` for a function outside the program.
    target: Option<FuncId>,
    /// Whether a call is sure to reach `target`, with the signature that it has.
    is_callable: bool,
    /// Its entry in the attributes.
    symbol: Option<SymbolId>,
}

impl<'a> Scope<'a> {
    pub fn new(program: &'a CallGraph, owner: FuncId) -> Self {
        Self {
            owner: Some(owner),
            ..Self::of_import(program)
        }
    }

    /// Returns the view of a body that stands for an import, and so is no member of `program`.
    pub fn of_import(program: &'a CallGraph) -> Self {
        Self {
            program,
            work: Rc::new(Work::unlimited()),
            owner: None,
            own_summary: None,
            awaited: Arc::default(),
            resolved: RefCell::default(),
        }
    }

    /// Lets the scope see the outcomes of `awaited`, which must all have finished the stage.
    pub fn awaiting(self, awaited: Awaited) -> Self {
        Self {
            awaited: Arc::new(awaited),
            ..self
        }
    }

    pub fn awaited(&self) -> Arc<Awaited> {
        self.awaited.clone()
    }

    /// Returns the scope that the callee `id` had.
    pub fn of_callee(&self, id: FuncId) -> Self {
        let mut scope = Self::new(self.program, id);
        if let Some(outcome) = self.outcome(id) {
            scope.awaited = outcome.awaited.clone();
        }
        scope
    }

    /// Lets the scope see the callees that it gains by inlining `id`, if `id` could see them. They
    /// finished before `id` did.
    pub fn inherit_callees(&mut self, id: FuncId) {
        let Some(outcome) = self.outcome(id) else {
            return;
        };
        let member = &self.program.members[id];
        let references = match &outcome.measurements {
            Some(measurements) => &measurements.references,
            None => &member.references,
        };
        // Estimate each inherited callee's users. The counts date from the start of the stage.
        // Since then the other users of `id` may have copied its calls too, and a visible function
        // keeps its own.
        let other_users = self.awaited[&id] - 1;
        let other_copies = other_users.saturating_add(member.is_visible.into());
        for reference in references {
            if let Some(users) = outcome.awaited.get(&reference.to) {
                let awaited = Arc::make_mut(&mut self.awaited);
                let estimate = users.saturating_add(other_copies);
                awaited.entry(reference.to).or_insert(estimate);
            }
        }
    }

    /// Returns what the running stage made of `id`, if this function has waited for that.
    fn outcome(&self, id: FuncId) -> Option<&'a Outcome> {
        if !self.awaited.contains_key(&id) {
            return None;
        }
        self.program.members[id].outcome.get().map(Box::as_ref)
    }

    /// Returns what is known of another function: from this stage if it was awaited, and otherwise
    /// from the last.
    pub fn info(&self, id: FuncId) -> Option<&'a FunctionInfo> {
        if let Some(outcome) = self.outcome(id)
            && let Some(measurements) = &outcome.measurements
        {
            return Some(&measurements.info);
        }
        if Some(id) == self.owner {
            return None;
        }
        self.program.members[id].info.as_ref()
    }

    /// Returns another function with its body. `None` if that is not to be had, as in a cycle.
    pub fn finished_callee(&self, id: FuncId) -> Option<Callee<'a>> {
        let member = &self.program.members[id];
        let info = self.info(id)?;
        let callee = match self.outcome(id) {
            Some(outcome) => Callee {
                body: &outcome.body,
                info,
                budget: &outcome.budget,
                users: self.awaited[&id],
            },
            None => Callee {
                body: member.body.as_ref()?,
                info,
                budget: &member.budget,
                users: member.users,
            },
        };
        Some(callee)
    }

    /// Returns this scope, supposing that the function's calls of itself do what `summary` says.
    pub fn assuming<'b>(&'b self, summary: &'b Summary) -> Scope<'b> {
        Scope {
            own_summary: Some(summary),
            ..self.clone()
        }
    }

    /// Whether a pass on the whole program has changed the function since its last stage.
    pub fn was_changed_by_program_pass(&self) -> bool {
        self.member().is_changed_since_stage
    }

    /// Returns the function's budgets, as the last stage of the pipeline left them.
    pub fn budget(&self) -> Budget {
        self.member().budget
    }

    /// What the embedder calls the function.
    pub fn own_name(&self) -> &'a Symbol {
        &self.member().name
    }

    fn member(&self) -> &'a Member {
        let owner = self.owner.expect("only members go through the passes");
        &self.program.members[owner]
    }

    fn resolve(&self, func: &Function, callee: FuncRef) -> Resolved {
        let mut cache = self.resolved.borrow_mut();
        *cache[callee].get_or_insert_with(|| self.look_up(func, callee))
    }

    fn look_up(&self, func: &Function, callee: FuncRef) -> Resolved {
        let declaration = &func.dfg.ext_funcs[callee];
        let mut target = self.program.lookup(func, &declaration.name);
        if self.program.is_library && target == self.owner {
            target = None;
        }
        let signature = calls::declared_signature(func, callee);
        let signature_matches =
            target.is_some_and(|id| self.program.members[id].signature == *signature);
        let reaches_host = self.program.target.far_calls_reach_host && !declaration.colocated;
        // A patchable call may come to lead anywhere.
        let mut symbol = None;
        if self.has_function_attributes() && !declaration.patchable {
            symbol =
                Symbol::of(func, &declaration.name).and_then(|name| self.program.symbol_id(&name));
        }
        Resolved {
            target,
            symbol,
            is_callable: signature_matches && !declaration.patchable && !reaches_host,
        }
    }

    pub fn declares_private_function(&self, func: &Function) -> bool {
        calls::declared_names(func)
            .filter_map(|name| self.program.lookup(func, name))
            .any(|id| !self.program.members[id].is_visible)
    }

    /// Returns the function of the program that `callee` names.
    pub fn function(&self, func: &Function, callee: FuncRef) -> Option<FuncId> {
        self.resolve(func, callee).target
    }

    /// Returns the function of the program that `inst` is sure to call, with the signature that it
    /// has.
    #[inline]
    pub fn callee(&self, func: &Function, inst: Inst) -> Option<FuncId> {
        let resolved = self.resolve(func, calls::direct_callee(func, inst)?);
        if resolved.is_callable {
            resolved.target
        } else {
            None
        }
    }

    pub fn is_self_call(&self, func: &Function, inst: Inst) -> bool {
        self.callee(func, inst)
            .is_some_and(|id| Some(id) == self.owner)
    }

    pub fn links_libcalls(&self) -> bool {
        self.program.links_libcalls == Some(true)
    }

    /// Whether the program supplies one of C's memory functions. With a new libcall, that could
    /// call itself without end.
    pub fn defines_libcall(&self) -> bool {
        let is_defined = |name| self.program.is_named(&UserFuncName::testcase(name));
        ["memset", "memmove", "memcpy"].into_iter().any(is_defined)
    }

    /// Returns a reference for each instruction of `func` that names a function of the program.
    pub fn references(&self, func: &Function) -> Vec<Reference> {
        let mut references = Vec::new();
        for inst in clif::insts(func) {
            if clif::is_plain_computation(&func.dfg.insts[inst]) {
                continue;
            }
            if let Some(to) = self.function_named_by(func, inst) {
                let is_call = self.callee(func, inst).is_some();
                references.push(Reference { to, inst, is_call });
            }
        }
        references
    }

    fn function_named_by(&self, func: &Function, inst: Inst) -> Option<FuncId> {
        match func.dfg.insts[inst] {
            InstructionData::FuncAddr { func_ref, .. } => self.function(func, func_ref),
            InstructionData::UnaryGlobalValue { global_value, .. } => {
                match &func.global_values[global_value] {
                    GlobalValueData::Symbol { name, .. } => self.program.lookup(func, name),
                    _ => None,
                }
            }
            _ => self.function(func, calls::direct_callee(func, inst)?),
        }
    }
}
