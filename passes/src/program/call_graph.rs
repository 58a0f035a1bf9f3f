//! The functions that are optimised together, and how names lead from one to another.

use std::collections::hash_map::Entry;

use cranelift_codegen::entity::{EntitySet, PrimaryMap, entity_impl};
use cranelift_codegen::ir::{ExternalName, Function, Inst, Signature, UserFuncName};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{FunctionInfo, PreparedFunction, Scope};
use crate::analysis::cost::Budget;
use crate::clif::{calls, location};
use crate::parallel;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FuncId(u32);
entity_impl!(FuncId, "func");

#[derive(Default)]
pub struct CallGraph {
    pub members: PrimaryMap<FuncId, Member>,
    /// The `user_id`s of the alias regions that may change at any time.
    pub volatile_regions: Vec<u32>,
    /// Whether an alias region's `user_id` means the same memory in every function.
    pub has_program_wide_regions: bool,
    /// See `Target::far_calls_reach_host`.
    pub far_calls_reach_host: bool,
    /// Whether calls of `Memset` and `Memmove` may be added. With `None`, only once a function has
    /// declared the like.
    pub links_libcalls: Option<bool>,
    /// The code of the functions that were there when the passes began.
    pub original_size: u64,
    /// What the inliner may add at each call because the program has shrunk.
    pub spare_allowance: i32,
    /// The traps of the input that Cranelift reports at a branch.
    pub shadowed_traps: FxHashSet<location::Shadowing>,
    /// `None` for a name that two functions claim.
    pub(super) names: FxHashMap<UserFuncName, Option<FuncId>>,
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
    pub info: Option<FunctionInfo>,
    /// What its instructions refer to, once for each.
    pub references: Vec<Reference>,
    /// How many instructions refer to it, in functions that are themselves referred to or visible.
    pub users: u32,
    /// Whether its own references count among their targets' users.
    is_counted: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Reference {
    pub to: FuncId,
    pub inst: Inst,
    /// False where the address is taken, or a call is not one that the passes may change.
    pub is_call: bool,
}

impl CallGraph {
    /// Calls of `name` will lead to `prepared`; without a name, none do.
    pub fn add(
        &mut self,
        name: Option<UserFuncName>,
        prepared: PreparedFunction,
        is_visible: bool,
    ) -> FuncId {
        let PreparedFunction {
            body,
            is_opaque,
            is_changed,
            budget,
            shadowed_traps,
        } = prepared;
        self.links_libcalls = self
            .links_libcalls
            .or(calls::declares_memory_libcall(&body).then_some(true));
        self.shadowed_traps.extend(shadowed_traps);
        let id = self.members.push(Member {
            signature: body.signature.clone(),
            body: Some(body),
            is_visible,
            is_opaque,
            is_changed,
            budget,
            info: None,
            references: Vec::new(),
            users: 0,
            is_counted: false,
        });
        match name.map(|name| self.names.entry(name)) {
            Some(Entry::Vacant(entry)) => _ = entry.insert(Some(id)),
            Some(Entry::Occupied(mut entry)) => {
                // There is no telling which of them a call means, so all stay as callers expect
                // them.
                entry
                    .insert(None)
                    .into_iter()
                    .chain([id])
                    .for_each(|id| self.members[id].is_visible = true);
            }
            None => {}
        }
        id
    }

    /// Call this once functions that may name each other have all been added.
    pub fn link(&mut self, ids: &[FuncId]) {
        // An opaque function cannot follow changes to what it names.
        let opaque = ids
            .iter()
            .filter(|&&id| self.members[id].is_opaque)
            .map(|&id| self.body(id));
        let named: Vec<_> = opaque
            .flat_map(|func| calls::declared_names(func).filter_map(|name| self.lookup(func, name)))
            .collect();
        named
            .into_iter()
            .for_each(|id| self.members[id].is_visible = true);
        let references = parallel::map(
            ids.to_vec(),
            |_| 0,
            |id| Scope::new(self, id).references(self.body(id)),
        );
        ids.iter()
            .zip(references)
            .for_each(|(&id, references)| self.set_references(id, references));
    }

    /// Makes `name` mean a function outside the program.
    #[cfg(feature = "module")]
    pub fn forget(&mut self, name: UserFuncName) {
        self.names.remove(&name);
    }

    pub(super) fn lookup(&self, func: &Function, name: &ExternalName) -> Option<FuncId> {
        *self.names.get(&calls::defined_name(func, name)?)?
    }

    pub fn bodies(&self) -> impl Iterator<Item = (FuncId, &Function)> {
        self.members
            .iter()
            .filter_map(|(id, member)| Some((id, member.body.as_ref()?)))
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

    pub fn remove(&mut self, id: FuncId) -> Function {
        self.set_references(id, Vec::new());
        self.check_out(id)
    }

    /// Takes a body away, and with it all that is known of it.
    pub fn check_out(&mut self, id: FuncId) -> Function {
        self.members[id].info = None;
        self.members[id]
            .body
            .take()
            .expect("the function is still in the program")
    }

    /// Call this after editing a body in place.
    pub fn note_change(&mut self, id: FuncId) {
        (self.members[id].is_changed, self.members[id].info) = (true, None);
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

    /// Starts counting the references of `root`, or stops if it is no longer needed; and so on
    /// down.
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
        let references = self.members[id]
            .body
            .as_ref()
            .map(|body| Scope::new(self, id).references(body));
        self.set_references(id, references.unwrap_or_default());
    }

    /// What `roots` lead to, callees before their callers except where a cycle prevents it.
    pub fn postorder(&self, roots: impl Iterator<Item = FuncId>) -> Vec<FuncId> {
        let (mut order, mut seen, mut path) = (Vec::new(), EntitySet::new(), Vec::new());
        for root in roots {
            path.extend(
                seen.insert(root)
                    .then(|| (root, self.members[root].references.iter())),
            );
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
            for reference in member
                .references
                .iter()
                .filter(|reference| !reference.is_call)
            {
                closed.remove(reference.to);
            }
        }
        closed
    }
}
