//! Reads and rewrites call instructions, and moves the names of callees between functions.

use cranelift_codegen::ir::{
    AbiParam, ArgumentPurpose, Block, ExceptionTableData, ExtFuncData, ExternalName, FuncRef,
    Function, GlobalValueData, Inst, InstructionData, LibCall, Opcode, Signature, Type,
    UserFuncName, Value, ValueList, types,
};
use cranelift_codegen::isa::CallConv;

use super::constant::Constant;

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

/// Whether the callee of `call` may lie anywhere: it is not named, or is not `colocated`.
pub fn is_far(func: &Function, call: Inst) -> bool {
    direct_callee(func, call).is_none_or(|callee| !func.dfg.ext_funcs[callee].colocated)
}

/// The address that `inst` calls indirectly.
pub fn indirect_callee(func: &Function, inst: Inst) -> Option<Value> {
    match func.dfg.insts[inst] {
        InstructionData::CallIndirect { args, .. }
        | InstructionData::TryCallIndirect { args, .. } => args.first(&func.dfg.value_lists),
        _ => None,
    }
}

/// The address that `inst` calls indirectly, if that is a constant.
pub fn constant_callee(func: &Function, inst: Inst) -> Option<u64> {
    let address = Constant::of(func, indirect_callee(func, inst)?)?;
    Some(address.bits() as u64)
}

/// What the call `inst` passes, without the address that an indirect one calls.
pub fn arguments(func: &Function, inst: Inst) -> &[Value] {
    let is_indirect = indirect_callee(func, inst).is_some();
    &func.dfg.inst_args(inst)[usize::from(is_indirect)..]
}

/// Whether a debugger or a collector may stop at `call`, and look at or change anything.
pub fn is_watched(func: &Function, call: Inst) -> bool {
    func.debug_tags.has(call) || func.dfg.user_stack_map_entries(call).is_some()
}

/// The signature that the call `inst` uses.
pub fn signature(func: &Function, inst: Inst) -> Option<&Signature> {
    Some(&func.dfg.signatures[func.dfg.call_signature(inst)?])
}

/// Whether a call with `signature` copies a struct. It then reads memory, whatever the callee does.
pub fn passes_struct(signature: &Signature) -> bool {
    let mut purposes = signature.params.iter().map(|param| param.purpose);
    purposes.any(|purpose| matches!(purpose, ArgumentPurpose::StructArgument(_)))
}

pub fn declared_signature(func: &Function, callee: FuncRef) -> &Signature {
    &func.dfg.signatures[func.dfg.ext_funcs[callee].signature]
}

/// Turns the call `inst`, of any kind, into the same kind of direct call. Its results stay as they
/// are.
pub fn redirect(func: &mut Function, inst: Inst, func_ref: FuncRef, args: &[Value]) {
    let args = ValueList::from_slice(args, &mut func.dfg.value_lists);
    let old = func.dfg.insts[inst];
    if let Some(table) = old.exception_table() {
        // A `try_call` keeps the callee's signature in its exception table.
        let signature = func.dfg.ext_funcs[func_ref].signature;
        let old_table = &func.dfg.exception_tables[table];
        func.dfg.exception_tables[table] =
            ExceptionTableData::new(signature, *old_table.normal_return(), old_table.items());
        func.dfg.insts[inst] = InstructionData::TryCall {
            opcode: Opcode::TryCall,
            args,
            func_ref,
            exception: table,
        };
    } else {
        let is_tail_call = old.opcode().is_return();
        let opcode = if is_tail_call {
            Opcode::ReturnCall
        } else {
            Opcode::Call
        };
        func.dfg.insts[inst] = InstructionData::Call {
            opcode,
            args,
            func_ref,
        };
    }
}

/// Makes `results`, which were among the results of the call `inst`, its only ones.
pub fn set_results(func: &mut Function, inst: Inst, results: &[Value]) {
    if func.dfg.inst_results(inst) != results {
        func.dfg.clear_results(inst);
        let reused = results.iter().copied().map(Some);
        func.dfg
            .make_inst_results_reusing(inst, types::INVALID, reused);
    }
}

/// Turns a `name` that `func` refers to into the name that its definition would have. Libcalls and
/// known symbols have none.
pub fn defined_name(func: &Function, name: &ExternalName) -> Option<UserFuncName> {
    match name {
        ExternalName::User(reference) => {
            let name = func.params.user_named_funcs().get(*reference)?;
            Some(UserFuncName::User(name.clone()))
        }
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
    let callees = func.dfg.ext_funcs.values().map(|callee| &callee.name);
    callees.chain(symbols)
}

/// Returns how `target` refers to what `source` calls `name`. A `User` name is an index into a
/// table that each function has for itself, so it must be declared again.
pub fn import_name(target: &mut Function, source: &Function, name: &ExternalName) -> ExternalName {
    match *name {
        ExternalName::User(reference) => {
            let name = source.params.user_named_funcs()[reference].clone();
            ExternalName::User(target.declare_imported_user_function(name))
        }
        _ => name.clone(),
    }
}

/// The declaration of a callee, in a form that can be added to any function.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Declaration {
    name: UserFuncName,
    signature: Signature,
    colocated: bool,
}

impl Declaration {
    /// Returns the declaration of `callee` in `func`. Returns `None` for a patchable callee, and
    /// for one without a `defined_name`.
    pub fn of(func: &Function, callee: FuncRef) -> Option<Self> {
        let data = func.dfg.ext_funcs.get(callee)?;
        if data.patchable {
            return None;
        }
        let signature = declared_signature(func, callee).clone();
        Some(Self {
            name: defined_name(func, &data.name)?,
            signature,
            colocated: data.colocated,
        })
    }

    /// Declares a function that may lie anywhere.
    pub fn far(name: UserFuncName, signature: Signature) -> Self {
        Self {
            name,
            signature,
            colocated: false,
        }
    }

    pub fn with_signature(self, signature: Signature) -> Self {
        Self { signature, ..self }
    }

    /// Drops `colocated`, for a caller that may lie far from the callee.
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
    libcall: LibCall,
    params: &[Type],
    call_conv: CallConv,
) -> FuncRef {
    let signature = func.import_signature(Signature {
        params: params.iter().map(|&ty| AbiParam::new(ty)).collect(),
        returns: Vec::new(),
        call_conv,
    });
    func.import_function(ExtFuncData {
        name: ExternalName::LibCall(libcall),
        signature,
        colocated: false,
        patchable: false,
    })
}

/// Whether `func` shows that its embedder links C's memory functions.
pub fn declares_memory_libcall(func: &Function) -> bool {
    use LibCall::{Memcpy, Memmove, Memset};
    func.dfg.ext_funcs.values().any(|callee| {
        matches!(
            callee.name,
            ExternalName::LibCall(Memcpy | Memmove | Memset)
        )
    })
}

/// Whether `inst` is a call that returns to the next instruction: not a tail call or a `try_call`.
pub fn is_plain_call(func: &Function, inst: Inst) -> bool {
    matches!(
        func.dfg.insts[inst].opcode(),
        Opcode::Call | Opcode::CallIndirect
    )
}

/// Counts the calls in `block` for which `is_plain_call` holds.
pub fn count_in(func: &Function, block: Block) -> usize {
    func.layout
        .block_insts(block)
        .filter(|&inst| is_plain_call(func, inst))
        .count()
}
