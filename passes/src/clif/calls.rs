//! Calls, and names that mean the same thing in every function.

use cranelift_codegen::ir::{
    self, ExtFuncData, ExternalName, FuncRef, Function, GlobalValueData, Inst, InstructionData,
    Signature, UserFuncName, Value, ValueList, types,
};

/// The function that `inst` calls directly.
#[inline]
pub fn direct_callee(func: &Function, inst: Inst) -> Option<FuncRef> {
    match func.dfg.insts[inst] {
        InstructionData::Call { func_ref, .. } | InstructionData::TryCall { func_ref, .. } => {
            Some(func_ref)
        }
        _ => None,
    }
}

/// Whether `inst` directly calls a function that is not `colocated`, and so may lie anywhere.
pub fn is_far(func: &Function, inst: Inst) -> bool {
    direct_callee(func, inst).is_some_and(|callee| !func.dfg.ext_funcs[callee].colocated)
}

/// The address that `inst` calls indirectly.
pub fn indirect_callee(func: &Function, inst: Inst) -> Option<Value> {
    match func.dfg.insts[inst] {
        InstructionData::CallIndirect { args, .. }
        | InstructionData::TryCallIndirect { args, .. } => args.first(&func.dfg.value_lists),
        _ => None,
    }
}

/// The signature that the call `inst` uses.
pub fn signature(func: &Function, inst: Inst) -> Option<&Signature> {
    Some(&func.dfg.signatures[func.dfg.call_signature(inst)?])
}

pub fn declared_signature(func: &Function, callee: FuncRef) -> &Signature {
    &func.dfg.signatures[func.dfg.ext_funcs[callee].signature]
}

/// Turns the call `inst`, of any kind, into the same kind of direct call. Its results stay as they
/// are.
pub fn redirect(func: &mut Function, inst: Inst, func_ref: FuncRef, args: &[Value]) {
    use cranelift_codegen::ir::Opcode::{Call, ReturnCall, TryCall};
    let args = ValueList::from_slice(args, &mut func.dfg.value_lists);
    let old = func.dfg.insts[inst];
    func.dfg.insts[inst] = match old.exception_table() {
        Some(table) => {
            let old_table = &func.dfg.exception_tables[table];
            let signature = func.dfg.ext_funcs[func_ref].signature;
            func.dfg.exception_tables[table] = cranelift_codegen::ir::ExceptionTableData::new(
                signature,
                *old_table.normal_return(),
                old_table.items(),
            );
            InstructionData::TryCall {
                opcode: TryCall,
                args,
                func_ref,
                exception: table,
            }
        }
        None => {
            let opcode = if old.opcode().is_return() {
                ReturnCall
            } else {
                Call
            };
            InstructionData::Call {
                opcode,
                args,
                func_ref,
            }
        }
    };
}

/// Makes `results`, which were among the results of the call `inst`, its only ones.
pub fn set_results(func: &mut Function, inst: Inst, results: &[Value]) {
    if func.dfg.inst_results(inst) != results {
        func.dfg.clear_results(inst);
        func.dfg
            .make_inst_results_reusing(inst, types::INVALID, results.iter().copied().map(Some));
    }
}

pub fn display_name(func: &Function, callee: FuncRef) -> String {
    func.dfg.ext_funcs[callee]
        .name
        .display(Some(&func.params))
        .to_string()
}

/// The name by which a function that `func` calls `name` would be defined. Libcalls have none.
pub fn defined_name(func: &Function, name: &ExternalName) -> Option<UserFuncName> {
    match name {
        ExternalName::User(reference) => func
            .params
            .user_named_funcs()
            .get(*reference)
            .cloned()
            .map(UserFuncName::User),
        ExternalName::TestCase(name) => Some(UserFuncName::Testcase(name.clone())),
        ExternalName::LibCall(_) | ExternalName::KnownSymbol(_) => None,
    }
}

/// Every name that `func` declares, for a function or for data.
pub fn declared_names(func: &Function) -> impl Iterator<Item = &ExternalName> {
    let symbols = func
        .global_values
        .values()
        .filter_map(|global| match global {
            GlobalValueData::Symbol { name, .. } => Some(name),
            _ => None,
        });
    func.dfg
        .ext_funcs
        .values()
        .map(|callee| &callee.name)
        .chain(symbols)
}

/// Spells a name of `source`'s in `target`. `User` names are indices into a table of the function's
/// own.
pub fn import_name(target: &mut Function, source: &Function, name: &ExternalName) -> ExternalName {
    match *name {
        ExternalName::User(reference) => {
            let name = source.params.user_named_funcs()[reference].clone();
            ExternalName::User(target.declare_imported_user_function(name))
        }
        _ => name.clone(),
    }
}

/// The declaration of a function of the program, free of the function that it stood in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Declaration {
    name: UserFuncName,
    signature: Signature,
    colocated: bool,
}

impl Declaration {
    pub fn of(func: &Function, callee: FuncRef) -> Option<Self> {
        let data = func
            .dfg
            .ext_funcs
            .get(callee)
            .filter(|data| !data.patchable)?;
        let signature = declared_signature(func, callee).clone();
        Some(Self {
            name: defined_name(func, &data.name)?,
            signature,
            colocated: data.colocated,
        })
    }

    pub fn with_signature(self, signature: Signature) -> Self {
        Self { signature, ..self }
    }

    /// The same function, as seen from somewhere that it need not be near.
    pub fn without_colocation(self) -> Self {
        Self {
            colocated: false,
            ..self
        }
    }

    pub fn declare(&self, func: &mut Function) -> FuncRef {
        let name = match &self.name {
            UserFuncName::User(name) => {
                ExternalName::User(func.declare_imported_user_function(name.clone()))
            }
            UserFuncName::Testcase(name) => ExternalName::TestCase(name.clone()),
        };
        let signature = func.import_signature(self.signature.clone());
        func.import_function(ExtFuncData {
            name,
            signature,
            colocated: self.colocated,
            patchable: false,
        })
    }
}

/// Declares `libcall`, without a result.
pub fn declare_libcall(
    func: &mut Function,
    libcall: ir::LibCall,
    params: &[ir::Type],
    call_conv: cranelift_codegen::isa::CallConv,
) -> FuncRef {
    let signature = func.import_signature(ir::Signature {
        params: params.iter().map(|&ty| ir::AbiParam::new(ty)).collect(),
        returns: Vec::new(),
        call_conv,
    });
    func.import_function(ir::ExtFuncData {
        name: ir::ExternalName::LibCall(libcall),
        signature,
        colocated: false,
        patchable: false,
    })
}

/// Whether `func` shows that its embedder links C's memory functions.
pub fn declares_memory_libcall(func: &Function) -> bool {
    use ir::LibCall::{Memcpy, Memmove, Memset};
    func.dfg.ext_funcs.values().any(|callee| {
        matches!(
            callee.name,
            ir::ExternalName::LibCall(Memcpy | Memmove | Memset)
        )
    })
}

/// Whether `inst` is a call that execution goes on after, in the same block.
pub fn returns_here(func: &Function, inst: Inst) -> bool {
    matches!(
        func.dfg.insts[inst].opcode(),
        ir::Opcode::Call | ir::Opcode::CallIndirect
    )
}

/// How many such calls `block` makes.
pub fn count_in(func: &Function, block: ir::Block) -> usize {
    func.layout
        .block_insts(block)
        .filter(|&inst| returns_here(func, inst))
        .count()
}
