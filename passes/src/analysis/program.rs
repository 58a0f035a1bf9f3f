//! The functions that are optimised together, and how names lead from one to another.

use std::cell::RefCell;
use std::collections::hash_map::Entry;
use std::rc::Rc;

use cranelift_codegen::entity::{EntitySet, PrimaryMap, SecondaryMap, entity_impl};
use cranelift_codegen::ir::{
    ExternalName, FuncRef, Function, GlobalValueData, Inst, InstructionData, Signature, UserFuncName,
};
use rustc_hash::{FxHashMap, FxHashSet};

use super::budget::{self, Budget, Work};
use super::control::ControlFlow;
use super::memory::Summary;
use super::size::Size;
use crate::clif::access::Access;
use crate::clif::effects::Effects;
use crate::clif::splice::Traits;
use crate::clif::target::Target;
use crate::clif::{self, access, calls, location};
use crate::parallel;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FuncId(u32);
entity_impl!(FuncId, "func");

#[derive(Default)]
pub struct Program {
    pub members: PrimaryMap<FuncId, Member>,
    /// The `user_id`s of the alias regions that may change at any time.
    pub volatile_regions: Vec<u32>,
    /// Whether an alias region's `user_id` means the same memory in every function.
    pub has_program_wide_regions: bool,
    /// See `Target::far_calls_reach_host`.
    pub far_calls_reach_host: bool,
    /// Whether calls of `Memset` and `Memmove` may be added. With `None`, only once a function has declared the like.
    pub links_libcalls: Option<bool>,
    /// The code of the functions that were there when the passes began.
    pub original_size: u64,
    /// What the inliner may add at each call because the program has shrunk.
    pub spare_allowance: i32,
    /// The traps of the input that Cranelift reports at a branch.
    pub shadowed_traps: FxHashSet<location::Shadowing>,
    /// `None` for a name that two functions claim.
    names: FxHashMap<UserFuncName, Option<FuncId>>,
}

pub struct Member {
    /// `None` once the function is removed, and while it is being optimised.
    pub body: Option<Function>,
    pub signature: Signature,
    /// Whether code that the passes cannot see or change may call it.
    pub is_visible: bool,
    /// Whether the body is one that the passes must leave exactly as it is.
    pub is_opaque: bool,
    pub is_changed: bool,
    pub budget: Budget,
    /// Known once the function has been through the passes.
    pub digest: Option<Digest>,
    /// What its instructions refer to, once for each.
    pub references: Vec<Reference>,
    /// How many instructions refer to it, in functions that are themselves referred to or visible.
    pub users: u32,
    /// Whether its own references count among their targets' users.
    is_counted: bool,
}

/// What callers want to know about a function.
pub struct Digest {
    pub summary: Summary,
    pub size: Size,
    /// What a copy of it would draw on a caller's budget of growth.
    pub copy_size: i64,
    pub blocks: usize,
    pub calls: usize,
    pub traits: Traits,
    pub calls_itself: bool,
    /// That of its deepest loop.
    pub loop_depth: u32,
    pub has_volatile_accesses: bool,
}

impl Digest {
    pub fn of(func: &Function, flow: &ControlFlow, scope: &Scope) -> Self {
        let calls_itself = clif::insts(func).any(|inst| scope.is_self_call(func, inst));
        let summary = if calls_itself {
            Summary::of_recursive(func, flow, scope)
        } else {
            Summary::of(func, flow, scope)
        };
        let headers = flow.order().iter().filter(|&&block| flow.is_header(block));
        Self {
            summary,
            size: Size::of(func),
            copy_size: budget::growth::code_size(func),
            blocks: flow.order().len(),
            calls: flow.order().iter().map(|&block| calls::count_in(func, block)).sum(),
            traits: Traits::of(func),
            calls_itself,
            loop_depth: headers.map(|&header| flow.loops().depth(header)).max().unwrap_or(0),
            has_volatile_accesses: !scope.program.volatile_regions.is_empty()
                && clif::insts(func).any(|inst| scope.is_volatile(func, inst)),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Reference {
    pub to: FuncId,
    pub inst: Inst,
    /// False where the address is taken, or a call is not one that the passes may change.
    pub is_call: bool,
}

/// A function that is ready to join a program. Readying it is most of the work, and any thread can do that.
pub struct Newcomer {
    pub body: Function,
    pub is_opaque: bool,
    pub is_changed: bool,
    budget: Budget,
    shadowed_traps: Vec<location::Shadowing>,
}

impl Newcomer {
    pub fn new(mut body: Function, target: Target) -> Self {
        let (is_opaque, mut shadowed_traps) =
            (clif::normalize::obstacle(&body, target).is_some(), Vec::new());
        if !is_opaque {
            shadowed_traps = location::shadowings(&body);
            clif::normalize::prepare(&mut body);
        }
        let budget = Budget::new(&body);
        Self { body, is_opaque, is_changed: false, budget, shadowed_traps }
    }

    /// One that the passes must leave exactly as it is, with all that it names.
    pub fn into_opaque(self, original: &Function) -> Self {
        Self { body: original.clone(), is_opaque: true, is_changed: false, ..self }
    }
}

impl Program {
    /// Calls of `name` will lead to `newcomer`; without a name, none do.
    pub fn add(&mut self, name: Option<UserFuncName>, newcomer: Newcomer, is_visible: bool) -> FuncId {
        let Newcomer { body, is_opaque, is_changed, budget, shadowed_traps } = newcomer;
        self.links_libcalls = self.links_libcalls.or(calls::declares_memory_libcall(&body).then_some(true));
        self.shadowed_traps.extend(shadowed_traps);
        let id = self.members.push(Member {
            signature: body.signature.clone(),
            body: Some(body),
            is_visible,
            is_opaque,
            is_changed,
            budget,
            digest: None,
            references: Vec::new(),
            users: 0,
            is_counted: false,
        });
        match name.map(|name| self.names.entry(name)) {
            Some(Entry::Vacant(entry)) => _ = entry.insert(Some(id)),
            Some(Entry::Occupied(mut entry)) => {
                // There is no telling which of them a call means, so all stay as callers expect them.
                entry.insert(None).into_iter().chain([id]).for_each(|id| self.members[id].is_visible = true);
            }
            None => {}
        }
        id
    }

    /// Call this once functions that may name each other have all been added.
    pub fn link(&mut self, ids: &[FuncId]) {
        // An opaque function cannot follow changes to what it names.
        let opaque = ids.iter().filter(|&&id| self.members[id].is_opaque).map(|&id| self.body(id));
        let named: Vec<_> = opaque
            .flat_map(|func| calls::declared_names(func).filter_map(|name| self.lookup(func, name)))
            .collect();
        named.into_iter().for_each(|id| self.members[id].is_visible = true);
        let references =
            parallel::map(ids.to_vec(), |_| 0, |id| Scope::new(self, id).references(self.body(id)));
        ids.iter().zip(references).for_each(|(&id, references)| self.set_references(id, references));
    }

    /// Makes `name` mean a function outside the program.
    #[cfg(feature = "module")]
    pub fn forget(&mut self, name: UserFuncName) {
        self.names.remove(&name);
    }

    fn lookup(&self, func: &Function, name: &ExternalName) -> Option<FuncId> {
        *self.names.get(&calls::defined_name(func, name)?)?
    }

    pub fn bodies(&self) -> impl Iterator<Item = (FuncId, &Function)> {
        self.members.iter().filter_map(|(id, member)| Some((id, member.body.as_ref()?)))
    }

    pub fn body(&self, id: FuncId) -> &Function {
        self.members[id].body.as_ref().expect("the function is still in the program")
    }

    pub fn body_mut(&mut self, id: FuncId) -> &mut Function {
        self.members[id].body.as_mut().expect("the function is still in the program")
    }

    pub fn remove(&mut self, id: FuncId) -> Function {
        self.set_references(id, Vec::new());
        self.check_out(id)
    }

    /// Takes a body away, and with it all that is known of it.
    pub fn check_out(&mut self, id: FuncId) -> Function {
        self.members[id].digest = None;
        self.members[id].body.take().expect("the function is still in the program")
    }

    /// Call this after editing a body in place.
    pub fn note_change(&mut self, id: FuncId) {
        (self.members[id].is_changed, self.members[id].digest) = (true, None);
        self.relink(id);
    }

    /// Brings `references` and `users` up to date after a change to `id`.
    pub fn set_references(&mut self, id: FuncId, references: Vec<Reference>) {
        let old = std::mem::replace(&mut self.members[id].references, references);
        let was_counted = std::mem::take(&mut self.members[id].is_counted);
        if was_counted || self.members[id].is_visible {
            self.count(id, true);
        }
        for reference in old.iter().filter(|_| was_counted) {
            self.members[reference.to].users -= 1;
            self.count(reference.to, false);
        }
    }

    /// Starts counting the references of `root`, or stops if it is no longer needed; and so on down.
    fn count(&mut self, root: FuncId, is_starting: bool) {
        let mut pending = vec![root];
        while let Some(id) = pending.pop() {
            let member = &mut self.members[id];
            let is_needed = member.is_visible || member.users != 0;
            if member.is_counted == is_starting || (is_needed && !is_starting) {
                continue;
            }
            member.is_counted = is_starting;
            for index in 0..member.references.len() {
                let to = self.members[id].references[index].to;
                let users = &mut self.members[to].users;
                *users = if is_starting { *users + 1 } else { *users - 1 };
                pending.push(to);
            }
        }
    }

    fn relink(&mut self, id: FuncId) {
        let references = self.members[id].body.as_ref().map(|body| Scope::new(self, id).references(body));
        self.set_references(id, references.unwrap_or_default());
    }

    /// What `roots` lead to, callees before their callers except where a cycle prevents it.
    pub fn postorder(&self, roots: impl Iterator<Item = FuncId>) -> Vec<FuncId> {
        let (mut order, mut seen, mut path) = (Vec::new(), EntitySet::new(), Vec::new());
        for root in roots {
            path.extend(seen.insert(root).then(|| (root, self.members[root].references.iter())));
            while let Some((id, rest)) = path.last_mut() {
                if let Some(next) = rest.find(|reference| seen.insert(reference.to)) {
                    path.push((next.to, self.members[next.to].references.iter()));
                } else {
                    order.push(*id);
                    path.pop();
                }
            }
        }
        order
    }

    /// The functions whose callers are all known, and can all be changed.
    pub fn closed_functions(&self) -> EntitySet<FuncId> {
        let mut closed = EntitySet::new();
        closed.extend(
            self.bodies()
                .map(|(id, _)| id)
                .filter(|&id| !self.members[id].is_visible && !self.members[id].is_opaque),
        );
        for member in self.members.values() {
            for reference in member.references.iter().filter(|reference| !reference.is_call) {
                closed.remove(reference.to);
            }
        }
        closed
    }
}

/// The program as one function sees it.
#[derive(Clone)]
pub struct Scope<'a> {
    pub program: &'a Program,
    /// The steps that the running pass and its analyses may still take.
    pub work: Rc<Work>,
    this: FuncId,
    own_summary: Option<&'a Summary>,
    resolved: RefCell<SecondaryMap<FuncRef, Option<Resolved>>>,
}

#[derive(Clone, Copy)]
struct Resolved {
    target: Option<FuncId>,
    is_callable: bool,
}

impl<'a> Scope<'a> {
    pub fn new(program: &'a Program, this: FuncId) -> Self {
        let work = Rc::new(Work::unlimited());
        Self { program, work, this, own_summary: None, resolved: RefCell::default() }
    }

    /// The same scope, supposing that the function's calls of itself do what `summary` says.
    pub fn assuming<'b>(&'b self, summary: &'b Summary) -> Scope<'b> {
        Scope { own_summary: Some(summary), ..self.clone() }
    }

    /// The function's budgets, as the last stage of the pipeline left them.
    pub fn budget(&self) -> Budget {
        self.program.members[self.this].budget
    }

    fn resolve(&self, func: &Function, callee: FuncRef) -> Resolved {
        *self.resolved.borrow_mut()[callee].get_or_insert_with(|| {
            let data = &func.dfg.ext_funcs[callee];
            let target = self.program.lookup(func, &data.name);
            let matches = |id| self.program.members[id].signature == *calls::declared_signature(func, callee);
            let reaches_host = self.program.far_calls_reach_host && !data.colocated;
            Resolved { target, is_callable: !data.patchable && !reaches_host && target.is_some_and(matches) }
        })
    }

    pub fn declares_private_function(&self, func: &Function) -> bool {
        calls::declared_names(func)
            .filter_map(|name| self.program.lookup(func, name))
            .any(|id| !self.program.members[id].is_visible)
    }

    /// The function of the program that `callee` names.
    pub fn function(&self, func: &Function, callee: FuncRef) -> Option<FuncId> {
        self.resolve(func, callee).target
    }

    /// The function of the program that `inst` is sure to call, with the signature that it has.
    pub fn callee(&self, func: &Function, inst: Inst) -> Option<FuncId> {
        let resolved = self.resolve(func, calls::direct_callee(func, inst)?);
        resolved.target.filter(|_| resolved.is_callable)
    }

    pub fn is_self_call(&self, func: &Function, inst: Inst) -> bool {
        self.callee(func, inst) == Some(self.this)
    }

    /// A load or store that is neither atomic nor volatile.
    pub fn access(&self, func: &Function, inst: Inst) -> Option<Access> {
        Access::of(func, inst).filter(|_| !self.is_volatile(func, inst))
    }

    /// The effects of `inst`, where any call may do anything, and so may a volatile access.
    pub fn effects(&self, func: &Function, inst: Inst) -> Effects {
        if self.is_volatile(func, inst) { Effects::ALL } else { Effects::of(func, inst) }
    }

    pub fn links_libcalls(&self) -> bool {
        self.program.links_libcalls == Some(true)
    }

    /// Whether the program supplies one of C's memory functions. With a new libcall, that could call itself without end.
    pub fn defines_libcall(&self) -> bool {
        let is_defined = |name| self.program.names.contains_key(&UserFuncName::testcase(name));
        ["memset", "memmove", "memcpy"].into_iter().any(is_defined)
    }

    pub fn is_volatile(&self, func: &Function, inst: Inst) -> bool {
        let (volatile, dfg) = (&self.program.volatile_regions, &func.dfg);
        let region = || dfg.mem_flags[dfg.insts[inst].memflags()?].alias_region();
        !volatile.is_empty()
            && region().is_some_and(|region| volatile.contains(&dfg.alias_regions[region].user_id))
    }

    /// What the call `inst` may do.
    pub fn summary(&self, func: &Function, inst: Inst) -> &'a Summary {
        let known = match self.callee(func, inst) {
            // A debugger may stop at a tagged call, and look at or change anything. So may a collector.
            _ if func.debug_tags.has(inst) || func.dfg.user_stack_map_entries(inst).is_some() => None,
            Some(id) if id == self.this && self.own_summary.is_some() => self.own_summary,
            Some(id) => self.program.members[id].digest.as_ref().map(|digest| &digest.summary),
            None => {
                access::memory_libcall(func, inst).map(|(libcall, _)| Summary::of_memory_libcall(libcall))
            }
        };
        known.unwrap_or(Summary::unknown())
    }

    pub fn references(&self, func: &Function) -> Vec<Reference> {
        let reference = |inst| {
            let to = match func.dfg.insts[inst] {
                InstructionData::FuncAddr { func_ref, .. } => self.function(func, func_ref),
                InstructionData::UnaryGlobalValue { global_value, .. } => {
                    match &func.global_values[global_value] {
                        GlobalValueData::Symbol { name, .. } => self.program.lookup(func, name),
                        _ => None,
                    }
                }
                _ => self.function(func, calls::direct_callee(func, inst)?),
            };
            Some(Reference { to: to?, inst, is_call: self.callee(func, inst).is_some() })
        };
        clif::insts(func).filter_map(reference).collect()
    }
}
