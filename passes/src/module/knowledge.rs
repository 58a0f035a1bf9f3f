//! What a module knows when it optimises a function: the embedder's attributes, and what it has
//! learned from earlier definitions.

use std::sync::Arc;

use cranelift_codegen::ir::{Function, UserExternalName};
use cranelift_module::{
    DataDescription, DataId, FuncId, FuncOrDataId, Init, ModuleDeclarations, ModuleRelocTarget,
};
use rustc_hash::FxHashMap;

use super::names;
use super::retention::Retention;
use crate::clif::{calls, copy};
use crate::program::{self, Attributes, CallGraph, DataAttributes, PreparedFunction, Symbol};
use crate::transform::calls::inline;

/// The default bound on what is kept, in bytes.
const DEFAULT_LIMIT: usize = 4 << 20;

// Estimates of the bytes that are kept, measured with `tests/retention.rs`.
const BYTES_PER_FUNCTION: usize = 600;
const BYTES_PER_BODY: usize = 2000;
const BYTES_PER_INSTRUCTION: usize = 120;
const BYTES_PER_OBJECT: usize = 200;
const BYTES_PER_POINTER: usize = 100;
const BYTES_PER_SHADOWED_TRAP: usize = 32;

pub struct Knowledge {
    pub program: CallGraph,
    /// The member of `program` for each function that is still known.
    members: FxHashMap<FuncId, program::FuncId>,
    /// The functions that have had their names in `program`. Their linkage was final then.
    named: Vec<FuncId>,
    retention: Retention,
}

impl Knowledge {
    pub fn new(program: CallGraph) -> Self {
        Self {
            program,
            members: FxHashMap::default(),
            named: Vec::new(),
            retention: Retention::new(DEFAULT_LIMIT),
        }
    }

    pub fn attributes_mut(&mut self) -> &mut Attributes {
        Arc::make_mut(&mut self.program.attributes)
    }

    pub fn set_limit(&mut self, bytes: usize) {
        self.retention.limit = bytes;
        self.trim();
    }

    /// Readies the tables for the symbols that `func`, which defines `id`, refers to.
    pub fn bind_names(
        &mut self,
        declarations: &ModuleDeclarations,
        id: FuncId,
        func: &Function,
        has_remarks: bool,
    ) {
        let declared = calls::declared_names(func).filter_map(|name| Symbol::of(func, name));
        for symbol in declared.chain([id.into()]) {
            if let Some(item) = names::item(declarations, &symbol) {
                self.retention.touch(item);
                self.bind_name(declarations, item, has_remarks);
            }
        }
    }

    fn bind_name(
        &mut self,
        declarations: &ModuleDeclarations,
        item: FuncOrDataId,
        has_remarks: bool,
    ) {
        let program = &mut self.program;
        if program.attributes.is_empty() && !has_remarks {
            return;
        }
        let by_name = names::linkage_name(declarations, item).map(Symbol::from);
        if let Some(id) = by_name
            .as_ref()
            .and_then(|name| program.attributes.id(name))
        {
            program.linked_symbols.insert(names::symbol(item), id);
        }
        let entry = program.symbol_id(&names::symbol(item));
        if let FuncOrDataId::Func(id) = item
            && declarations.get_function_decl(id).linkage.is_definable()
        {
            program.defined_symbols.extend(entry);
        }
        // A warning names only what has attributes.
        if let Some(name) = by_name.filter(|_| has_remarks || entry.is_some()) {
            program
                .display_names
                .insert(names::symbol(item), name.to_string());
        }
    }

    /// Adds the function `id`, which is about to be optimised.
    pub fn add(
        &mut self,
        declarations: &ModuleDeclarations,
        id: FuncId,
        prepared: PreparedFunction,
    ) -> program::FuncId {
        // A call of a preemptible function may reach another body, so its name leads nowhere.
        let mut name = None;
        if declarations.get_function_decl(id).linkage.is_final() {
            self.named.push(id);
            name = Symbol::from(id).to_name();
        }
        let member = self.program.add(name, prepared, true);
        self.program.identify(member, id.into());
        self.members.insert(id, member);
        member
    }

    /// Takes out the body of `id`, and keeps a copy if later functions may want to inline it.
    pub fn take_body(&mut self, id: FuncId) -> Function {
        let member = self.members[&id];
        let body = self.program.take_body(member);
        let mut bytes = BYTES_PER_FUNCTION;
        if inline::is_ever_worthwhile(&self.program, member) {
            let copy = copy::dense(&body);
            bytes += BYTES_PER_BODY + BYTES_PER_INSTRUCTION * copy.dfg.num_insts();
            self.program.members[member].body = Some(Box::new(copy));
        }
        self.retention.insert(FuncOrDataId::Func(id), bytes);
        body
    }

    /// Ends the optimisation of `ids`, whether or not it succeeded, and keeps to the limit.
    pub fn finish(&mut self, ids: impl Iterator<Item = FuncId>) {
        // Only a running stage follows references, so any member can now be discarded.
        for id in ids {
            if let Some(&member) = self.members.get(&id) {
                self.program.members[member].references = Vec::new();
            }
        }
        self.trim();
    }

    /// Learns the contents of `id`, if nothing can ever change them.
    pub fn learn_data(
        &mut self,
        declarations: &ModuleDeclarations,
        id: DataId,
        description: &DataDescription,
        has_remarks: bool,
    ) {
        let item = FuncOrDataId::Data(id);
        // No remark names the object itself, so its name is kept only if it has attributes.
        self.bind_name(declarations, item, false);
        let has_attributes = self.program.symbol_id(&names::symbol(item)).is_some();
        if has_attributes || !is_constant(declarations, id) {
            return;
        }
        let pointer_count = description.function_relocs.len() + description.data_relocs.len();
        let mut bytes = BYTES_PER_OBJECT + BYTES_PER_POINTER * pointer_count;
        if let Init::Bytes { contents } = &description.init {
            bytes += contents.len();
        }
        // One large object should not push out all else.
        if bytes > self.retention.limit / 2 {
            return;
        }
        let Some(contents) = contents(description) else {
            return;
        };

        for (target, _) in contents.pointers.values() {
            if let Some(target) = names::item(declarations, target) {
                self.bind_name(declarations, target, has_remarks);
            }
        }
        self.attributes_mut().learn_data(id.into(), contents);
        self.retention.insert(item, bytes);
        self.trim();
    }

    /// Forgets everything if a known symbol has become `Preemptible` or writable, since other
    /// bodies may have inlined or folded it.
    pub fn notice_redeclarations(&mut self, declarations: &ModuleDeclarations) {
        let is_final = |&id: &FuncId| declarations.get_function_decl(id).linkage.is_final();
        let is_still_constant = |item| match item {
            FuncOrDataId::Data(id) => is_constant(declarations, id),
            FuncOrDataId::Func(_) => true,
        };
        if !self.named.iter().all(is_final) || !self.retention.items().all(is_still_constant) {
            self.forget_all();
        }
    }

    /// Forgets all that has been learned, and keeps the embedder's attributes.
    pub fn forget_all(&mut self) {
        for item in self.retention.items().collect::<Vec<_>>() {
            self.forget(item);
        }
        let limit = self.retention.limit;
        *self = Self::new(self.program.without_members());
        self.retention.limit = limit;
    }

    pub fn forget(&mut self, item: FuncOrDataId) {
        self.retention.remove(item);
        match item {
            FuncOrDataId::Func(id) => {
                if let Some(member) = self.members.remove(&id) {
                    self.program.discard(member);
                }
            }
            FuncOrDataId::Data(id) => self.attributes_mut().forget_data(&id.into()),
        }
    }

    fn trim(&mut self) {
        while let Some(item) = self.retention.excess() {
            self.forget(item);
        }
        // To drop these is safe: a trap then keeps the location that the CLIF gives it.
        let traps = &mut self.program.shadowed_traps;
        if traps.len() * BYTES_PER_SHADOWED_TRAP > self.retention.limit {
            *traps = Default::default();
        }
    }
}

fn is_constant(declarations: &ModuleDeclarations, id: DataId) -> bool {
    let declaration = declarations.get_data_decl(id);
    declaration.linkage.is_final() && !declaration.writable && !declaration.tls
}

/// Returns what `description` holds. `None` if some pointer in it is not to a module's own symbol.
fn contents(description: &DataDescription) -> Option<DataAttributes> {
    let mut data = DataAttributes::default();
    match &description.init {
        Init::Uninitialized => return None,
        Init::Zeros { size } => data.size(*size as u64),
        Init::Bytes { contents } => data.bytes(&contents[..]),
    };
    let symbol = |target: &ModuleRelocTarget| match *target {
        ModuleRelocTarget::User { namespace, index } => {
            Some(Symbol::User(UserExternalName::new(namespace, index)))
        }
        _ => None,
    };
    for &(offset, callee) in &description.function_relocs {
        data.pointer(
            offset.into(),
            symbol(&description.function_decls[callee])?,
            0,
        );
    }
    for &(offset, global, addend) in &description.data_relocs {
        data.pointer(
            offset.into(),
            symbol(&description.data_decls[global])?,
            addend,
        );
    }
    Some(data)
}
