//! Translates between a module's numbered symbols and their names.

use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{ExternalName, Function, GlobalValueData, UserExternalName};
use cranelift_module::{
    DataId, FuncId, FuncOrDataId, Linkage, Module, ModuleDeclarations, ModuleResult,
};
use rustc_hash::FxHashSet;

use crate::clif::calls;
use crate::program::Symbol;
use crate::transform::RewriteLog;

/// The number that a module's functions know `item` by.
fn numbered_name(item: FuncOrDataId) -> UserExternalName {
    match item {
        FuncOrDataId::Func(id) => UserExternalName::new(0, id.as_u32()),
        FuncOrDataId::Data(id) => UserExternalName::new(1, id.as_u32()),
    }
}

pub fn symbol(item: FuncOrDataId) -> Symbol {
    Symbol::User(numbered_name(item))
}

impl From<FuncId> for Symbol {
    fn from(id: FuncId) -> Self {
        symbol(FuncOrDataId::Func(id))
    }
}

impl From<DataId> for Symbol {
    fn from(id: DataId) -> Self {
        symbol(FuncOrDataId::Data(id))
    }
}

/// Returns the declaration that `symbol` means, if the module has it.
pub fn item(declarations: &ModuleDeclarations, symbol: &Symbol) -> Option<FuncOrDataId> {
    let UserExternalName { namespace, index } = match symbol {
        Symbol::User(name) => name,
        Symbol::Name(name) => return declarations.get_name(name),
        Symbol::Address(_) => return None,
    };
    // Declarations cannot be asked whether an id is valid, but their iterators know their lengths.
    let index = *index as usize;
    match namespace {
        0 if index < declarations.get_functions().size_hint().0 => {
            Some(FuncOrDataId::Func(FuncId::new(index)))
        }
        1 if index < declarations.get_data_objects().size_hint().0 => {
            Some(FuncOrDataId::Data(DataId::new(index)))
        }
        _ => None,
    }
}

/// The name that `item` was declared with. An anonymous one has none.
pub fn linkage_name(declarations: &ModuleDeclarations, item: FuncOrDataId) -> Option<&str> {
    match item {
        FuncOrDataId::Func(id) => declarations.get_function_decl(id).name.as_deref(),
        FuncOrDataId::Data(id) => declarations.get_data_decl(id).name.as_deref(),
    }
}

/// Replaces each `%name` that `optimized` has gained by the module's symbol of that name, which is
/// imported if it is new. Such names come from the bodies of imports, and from constant memory.
pub fn declare_new_names(
    module: &mut impl Module,
    original: &Function,
    optimized: &mut Function,
    log: &mut RewriteLog,
) -> ModuleResult<()> {
    let is_textual = |name: &&ExternalName| matches!(name, ExternalName::TestCase(_));
    let old_names: FxHashSet<_> = calls::declared_names(original).filter(is_textual).collect();
    let new_name = |name: &ExternalName| match name {
        ExternalName::TestCase(text) if !old_names.contains(name) => {
            Some(String::from_utf8_lossy(text.raw()).into_owned())
        }
        _ => None,
    };

    for callee in optimized.dfg.ext_funcs.keys() {
        let Some(name) = new_name(&optimized.dfg.ext_funcs[callee].name) else {
            continue;
        };
        let signature = calls::declared_signature(optimized, callee);
        let id = match module.get_name(&name) {
            Some(id) => id,
            None => {
                FuncOrDataId::Func(module.declare_function(&name, Linkage::Import, signature)?)
            }
        };
        if let FuncOrDataId::Func(id) = id
            && let declared = &module.declarations().get_function_decl(id).signature
            && declared != signature
        {
            log.warn(format!(
                "%{name} is declared as {declared}, but called as {signature}"
            ));
        }
        optimized.dfg.ext_funcs[callee].name = external_name(optimized, id);
    }

    for global in optimized.global_values.keys() {
        let GlobalValueData::Symbol { name, tls, .. } = &optimized.global_values[global] else {
            continue;
        };
        let Some(name) = new_name(name) else {
            continue;
        };
        let id = match module.get_name(&name) {
            Some(id) => id,
            None => FuncOrDataId::Data(module.declare_data(&name, Linkage::Import, false, *tls)?),
        };
        let numbered = external_name(optimized, id);
        if let GlobalValueData::Symbol { name, .. } = &mut optimized.global_values[global] {
            *name = numbered;
        }
    }
    Ok(())
}

fn external_name(func: &mut Function, id: FuncOrDataId) -> ExternalName {
    ExternalName::User(func.declare_imported_user_function(numbered_name(id)))
}
