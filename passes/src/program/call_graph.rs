//! The functions that are optimised together, and how names lead from one to another.

use std::collections::hash_map::Entry;
use std::sync::{Arc, OnceLock};

use cranelift_codegen::entity::{EntitySet, PrimaryMap, entity_impl};
use cranelift_codegen::ir::{ExternalName, Function, Inst, Signature, UserFuncName};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Attributes, FunctionInfo, Outcome, PreparedFunction, Scope, Symbol, SymbolId};
use crate::analysis::cost::Budget;
use crate::clif::target::Target;
use crate::clif::{calls, location};
use crate::parallel;

/// A function of a `CallGraph`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FuncId(u32);
entity_impl!(FuncId, "func");

/// The passes' copies of a program's functions, with what is known of the program as a whole.
#[derive(Default)]
pub struct CallGraph {
    pub members: PrimaryMap<FuncId, Member>,
    pub attributes: Arc<Attributes>,
    /// The attributes that a module's numbered symbols have by way of their names.
    pub linked_symbols: FxHashMap<Symbol, SymbolId>,
    /// The entries of the functions that the program or the module defines. Their `body` is
    /// ignored.
    pub defined_symbols: FxHashSet<SymbolId>,
    /// What remarks call a module's numbered symbols.
    pub display_names: FxHashMap<Symbol, String>,
    /// Whether the members stand for imports. A call of a member's own name then means the import.
    pub is_library: bool,
    pub target: Target,
    /// The `user_id`s of the alias regions that may change at any time.
    pub volatile_regions: Vec<u32>,
    /// Whether an alias region's `user_id` means the same memory in every function.
    pub has_program_wide_regions: bool,
    /// Whether calls of `Memset` and `Memmove` may be added. With `None`, only once a function has
    /// declared one of them, or `Memcpy`.
    pub links_libcalls: Option<bool>,
    /// The code size of the functions that were there when the passes began.
    pub original_size: u64,
    /// What the inliner may add at each call because the program has shrunk.
    pub spare_allowance: i32,
    /// The traps of the input that Cranelift reports at a branch.
    pub shadowed_traps: FxHashSet<location::Shadowing>,
    /// The function that each name means. `None` for a name that two functions claim.
    pub(super) names: FxHashMap<UserFuncName, Option<FuncId>>,
    /// The members that have been discarded, whose places new ones take.
    vacant: Vec<FuncId>,
}

/// One function of a program.
pub struct Member {
    /// The function's code. `None` once the function is removed, and while it is being optimised.
    pub body: Option<Box<Function>>,
    pub signature: Signature,
    /// What the embedder calls it.
    pub name: Symbol,
    /// Its entry in the attributes.
    pub symbol: Option<SymbolId>,
    /// Whether code that the passes cannot see or change may call it.
    pub is_visible: bool,
    /// Whether the body is one that the passes must leave exactly as it is.
    pub is_opaque: bool,
    /// Whether the body differs from the input.
    pub is_changed: bool,
    /// Whether a pass on the whole program has changed the body since its last stage.
    pub is_changed_since_stage: bool,
    pub budget: Budget,
    /// The function's `Size::code` when it was added.
    pub original_size: u32,
    /// What callers may know of it, as of the last stage that it went through.
    pub info: Option<FunctionInfo>,
    /// What its instructions refer to, once for each.
    pub references: Vec<Reference>,
    /// How many instructions of the program refer to it.
    pub users: u32,
    /// Set once it has finished the running stage, until the stage ends. When that happens depends
    /// on the threads, so only a `Scope` that has awaited it may look.
    pub(super) outcome: OnceLock<Box<Outcome>>,
}

/// An instruction that names a function of the program.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Reference {
    pub to: FuncId,
    pub inst: Inst,
    /// False where the address is taken, or a call is not one that the passes may change.
    pub is_call: bool,
}

impl CallGraph {
    pub fn new(target: Target, attributes: Arc<Attributes>) -> Self {
        Self {
            attributes,
            target,
            ..Self::default()
        }
    }

    /// Returns a graph with the same settings and attributes.
    #[cfg(feature = "module")]
    pub fn without_members(&self) -> Self {
        Self {
            volatile_regions: self.volatile_regions.clone(),
            has_program_wide_regions: self.has_program_wide_regions,
            links_libcalls: self.links_libcalls,
            ..Self::new(self.target, self.attributes.clone())
        }
    }

    /// Whether any call can lead to a member. If none can, nobody will ask about their summaries or
    /// sizes.
    pub fn may_have_calls(&self) -> bool {
        !self.names.is_empty()
    }

    /// Adds a function, to which calls of `name` will lead. Without a name, none do.
    pub fn add(
        &mut self,
        name: Option<UserFuncName>,
        prepared: PreparedFunction,
        is_visible: bool,
    ) -> FuncId {
        if prepared.declares_memory_libcall {
            self.links_libcalls.get_or_insert(true);
        }
        self.shadowed_traps.extend(prepared.shadowed_traps);
        let own_name = Symbol::from(prepared.body.name.clone());
        let id = self.place(Member {
            symbol: self.symbol_id(&own_name),
            name: own_name,
            signature: prepared.body.signature.clone(),
            body: Some(Box::new(prepared.body)),
            is_visible,
            is_opaque: prepared.is_opaque,
            is_changed: prepared.is_renumbered,
            is_changed_since_stage: false,
            budget: prepared.budget,
            original_size: prepared.original_size,
            info: None,
            references: Vec::new(),
            users: 0,
            outcome: OnceLock::new(),
        });
        if let Some(name) = name {
            let symbol = self.symbol_id(&name.clone().into());
            self.defined_symbols.extend(symbol);
            self.bind(name, id);
        }
        id
    }

    fn place(&mut self, member: Member) -> FuncId {
        let Some(id) = self.vacant.pop() else {
            return self.members.push(member);
        };
        self.members[id] = member;
        id
    }

    /// Says that the embedder knows `id` as `name`, whatever its body is called.
    #[cfg(feature = "module")]
    pub fn identify(&mut self, id: FuncId, name: Symbol) {
        self.members[id].symbol = self.symbol_id(&name);
        self.members[id].name = name;
    }

    /// Frees all that is known of `id`. No member may have a reference to it.
    #[cfg(feature = "module")]
    pub fn discard(&mut self, id: FuncId) {
        let member = &mut self.members[id];
        member.body = None;
        member.info = None;
        if let Some(name) = member.name.to_name()
            && self.names.get(&name) == Some(&Some(id))
        {
            self.names.remove(&name);
        }
        self.vacant.push(id);
    }

    pub fn is_named(&self, name: &UserFuncName) -> bool {
        self.names.contains_key(name)
    }

    /// Makes visible the functions that constant data and the bodies of imports name, since a pass
    /// may make new references to those at any time.
    pub fn expose_functions_named_by_attributes(&mut self) {
        for symbol in self.attributes.referenced_symbols() {
            if let Some(name) = symbol.to_name()
                && let Some(&Some(id)) = self.names.get(&name)
            {
                self.members[id].is_visible = true;
            }
        }
    }

    /// Makes calls of `name` lead to `id`, unless another function claims that name too.
    fn bind(&mut self, name: UserFuncName, id: FuncId) {
        match self.names.entry(name) {
            Entry::Vacant(entry) => {
                entry.insert(Some(id));
            }
            Entry::Occupied(mut entry) => {
                // There is no telling which of them a call means, so all stay as callers expect
                // them. Nor is there any telling which of them the name's attributes describe.
                for namesake in entry.insert(None).into_iter().chain([id]) {
                    self.members[namesake].is_visible = true;
                    self.members[namesake].symbol = None;
                }
            }
        }
    }

    /// Finds the references of `ids`. Call this once functions that may name each other have all
    /// been added.
    pub fn link(&mut self, ids: &[FuncId]) {
        for &id in ids {
            if self.members[id].is_opaque {
                self.expose_functions_named_by(id);
            }
        }
        let all_references = parallel::map(ids.to_vec(), |id| self.references_of(id));
        for (&id, references) in ids.iter().zip(all_references) {
            self.set_references(id, references);
        }
    }

    /// Makes visible all that `opaque` names, since it cannot follow changes to them.
    fn expose_functions_named_by(&mut self, opaque: FuncId) {
        let func = self.body(opaque);
        let named: Vec<_> = calls::declared_names(func)
            .filter_map(|name| self.lookup(func, name))
            .collect();
        for id in named {
            self.members[id].is_visible = true;
        }
    }

    /// Returns the function of the program that `func` means by `name`.
    pub(super) fn lookup(&self, func: &Function, name: &ExternalName) -> Option<FuncId> {
        *self.names.get(&calls::defined_name(func, name)?)?
    }

    /// Returns the functions whose bodies are in the graph.
    pub fn bodies(&self) -> impl Iterator<Item = (FuncId, &Function)> {
        self.members
            .iter()
            .filter_map(|(id, member)| Some((id, member.body.as_deref()?)))
    }

    pub fn body(&self, id: FuncId) -> &Function {
        self.members[id]
            .body
            .as_ref()
            .expect("the function is still in the program")
    }

    pub fn body_mut(&mut self, id: FuncId) -> &mut Function {
        self.members[id]
            .body
            .as_mut()
            .expect("the function is still in the program")
    }

    /// Takes a function out of the program for good.
    pub fn remove(&mut self, id: FuncId) -> Function {
        self.set_references(id, Vec::new());
        self.members[id].info = None;
        self.take_body(id)
    }

    /// Takes a body away, and leaves what is known of it.
    pub fn take_body(&mut self, id: FuncId) -> Function {
        *self.members[id]
            .body
            .take()
            .expect("the function is still in the program")
    }

    /// Shows `outcome` to the functions that wait for `id`.
    pub fn publish_outcome(&self, id: FuncId, outcome: Outcome) {
        let is_first = self.members[id].outcome.set(Box::new(outcome)).is_ok();
        assert!(is_first, "a function goes through a stage once");
    }

    /// Makes the outcome of `id` a part of the program, once the stage is over. There is none if a
    /// pass failed.
    pub fn commit_outcome(&mut self, id: FuncId) {
        let member = &mut self.members[id];
        let Some(outcome) = member.outcome.take() else {
            return;
        };
        member.body = Some(Box::new(outcome.body));
        member.budget = outcome.budget;
        member.is_changed |= outcome.is_changed;
        member.is_changed_since_stage = false;
        if let Some(measurements) = outcome.measurements {
            member.info = Some(measurements.info);
            self.set_references(id, measurements.references);
        }
    }

    /// Brings the graph up to date after the body of `id` has been edited in place.
    pub fn note_change(&mut self, id: FuncId) {
        let member = &mut self.members[id];
        member.is_changed = true;
        member.is_changed_since_stage = true;
        member.info = None;
        self.set_references(id, self.references_of(id));
    }

    fn references_of(&self, id: FuncId) -> Vec<Reference> {
        Scope::new(self, id).references(self.body(id))
    }

    /// Replaces the references of `id`, and recounts the users of their targets.
    fn set_references(&mut self, id: FuncId, references: Vec<Reference>) {
        for reference in &references {
            self.members[reference.to].users += 1;
        }
        let old_references = std::mem::replace(&mut self.members[id].references, references);
        for reference in old_references {
            self.members[reference.to].users -= 1;
        }
    }

    /// Returns what `roots` lead to, callees before their callers except where a cycle prevents it.
    pub fn postorder(&self, roots: impl Iterator<Item = FuncId>) -> Vec<FuncId> {
        let mut seen = EntitySet::new();
        self.search(roots, |id| seen.insert(id))
    }

    /// Returns `ids` in postorder. The time that this takes does not depend on the rest of the
    /// program.
    pub fn postorder_among(&self, ids: &[FuncId]) -> Vec<FuncId> {
        let mut unseen: FxHashSet<_> = ids.iter().copied().collect();
        self.search(ids.iter().copied(), |id| unseen.remove(&id))
    }

    /// Searches depth first from each root, and returns the postorder. `try_enter` accepts a
    /// function at most once.
    fn search(
        &self,
        roots: impl Iterator<Item = FuncId>,
        mut try_enter: impl FnMut(FuncId) -> bool,
    ) -> Vec<FuncId> {
        let mut order = Vec::new();
        // Each function on the way from the root, with the references that it has yet to follow.
        let mut path = Vec::new();
        for root in roots {
            if try_enter(root) {
                path.push((root, self.members[root].references.iter()));
            }
            while let Some((id, unfollowed)) = path.last_mut() {
                let Some(reference) = unfollowed.next() else {
                    order.push(*id);
                    path.pop();
                    continue;
                };
                if try_enter(reference.to) {
                    path.push((reference.to, self.members[reference.to].references.iter()));
                }
            }
        }
        order
    }

    /// Returns the functions whose callers are all known, and can all be changed.
    pub fn closed_functions(&self) -> EntitySet<FuncId> {
        let mut closed = EntitySet::new();
        for (id, member) in &self.members {
            if member.body.is_some() && !member.is_visible && !member.is_opaque {
                closed.insert(id);
            }
        }
        // Whoever gets hold of a function's address may call it.
        for member in self.members.values() {
            for reference in &member.references {
                if !reference.is_call {
                    closed.remove(reference.to);
                }
            }
        }
        closed
    }
}
