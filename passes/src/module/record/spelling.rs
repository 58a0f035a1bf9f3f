//! Gives each of a module's symbols a `%name` that CLIF text can hold.

use cranelift_codegen::ir::{ExternalName, Function, GlobalValueData, LibCall};
use cranelift_module::ModuleDeclarations;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::module::names;
use crate::program::Symbol;

#[derive(Default)]
pub struct Spellings {
    identifiers: FxHashMap<Symbol, String>,
    taken: FxHashSet<String>,
}

pub struct Speller<'a> {
    pub declarations: &'a ModuleDeclarations,
    pub spellings: &'a mut Spellings,
}

impl Speller<'_> {
    /// Spells `symbol` as an attributes file does.
    pub fn spell(&mut self, symbol: &Symbol) -> String {
        match symbol {
            Symbol::Address(_) => symbol.to_string(),
            Symbol::Name(name) if name.parse::<LibCall>().is_ok() => symbol.to_string(),
            _ => format!("%{}", self.identifier(symbol)),
        }
    }

    /// Returns what follows the `%`. No two symbols get the same.
    pub fn identifier(&mut self, symbol: &Symbol) -> String {
        let item = names::item(self.declarations, symbol);
        let name = item.and_then(|item| names::linkage_name(self.declarations, item));
        let symbol = name.map_or(symbol.clone(), Symbol::from);
        if let Some(identifier) = self.spellings.identifiers.get(&symbol) {
            return identifier.clone();
        }

        let text = symbol.to_string();
        let text = text.strip_prefix('%').unwrap_or(&text);
        let stem = text.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        let mut identifier = stem.clone();
        let mut suffix = self.spellings.taken.len();
        while !is_ordinary(&identifier) || self.spellings.taken.contains(&identifier) {
            identifier = format!("{stem}_{suffix}");
            suffix += 1;
        }
        self.spellings.taken.insert(identifier.clone());
        self.spellings
            .identifiers
            .insert(symbol, identifier.clone());
        identifier
    }

    /// Returns a copy of `func` that refers to everything by a `%name`.
    pub fn rename_declarations(&mut self, func: &Function) -> Function {
        let mut copy = func.clone();
        let mut rename = |name: &mut ExternalName| {
            if !matches!(name, ExternalName::LibCall(_))
                && let Some(symbol) = Symbol::of(func, name)
            {
                *name = ExternalName::testcase(self.identifier(&symbol));
            }
        };
        for callee in copy.dfg.ext_funcs.values_mut() {
            rename(&mut callee.name);
        }
        for global in copy.global_values.values_mut() {
            if let GlobalValueData::Symbol { name, .. } = global {
                rename(name);
            }
        }
        copy
    }
}

/// Whether the reader takes `%identifier` for a plain name, and not for a libcall or the like.
fn is_ordinary(identifier: &str) -> bool {
    !identifier.is_empty() && matches!(identifier.parse(), Ok(ExternalName::TestCase(_)))
}
