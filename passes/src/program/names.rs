//! Finds the attributes of a symbol, and names it for people.

use cranelift_codegen::ir::{Function, Inst, UserFuncName};

use super::{CallGraph, FuncId, Symbol, SymbolId};
use crate::clif::{self, calls};

impl CallGraph {
    /// Finds the attributes of `symbol`, under that symbol or else under its name in a module.
    pub fn symbol_id(&self, symbol: &Symbol) -> Option<SymbolId> {
        let by_linkage_name = || self.linked_symbols.get(symbol).copied();
        self.attributes.id(symbol).or_else(by_linkage_name)
    }

    /// Spells `symbol` for people.
    pub fn display_name(&self, symbol: &Symbol) -> String {
        match self.display_names.get(symbol) {
            Some(name) => name.clone(),
            None => symbol.to_string(),
        }
    }

    /// The name that a module has declared `symbol` with, if `func`, its body, has only a number.
    pub fn module_name(&self, symbol: &Symbol, func: &Function) -> Option<String> {
        let is_numbered = matches!(func.name, UserFuncName::User(_));
        self.display_names
            .get(symbol)
            .filter(|_| is_numbered)
            .cloned()
    }

    /// Names what `call` calls, for a remark.
    pub fn callee_name(&self, func: &Function, call: Inst) -> String {
        match Symbol::called_by(func, call) {
            Some(symbol) => self.display_name(&symbol),
            None => "an unknown function".to_owned(),
        }
    }

    /// Describes the attributes that do not fit the signature of the member `id`, or of a callee
    /// that it declares.
    pub fn misfits(&self, id: FuncId) -> Vec<String> {
        if !self.attributes.has_functions() {
            return Vec::new();
        }
        let func = self.body(id);
        let mut uses = Vec::new();
        if self.members[id].symbol.is_some() {
            uses.push((self.members[id].name.clone(), &func.signature));
        }
        for inst in clif::insts(func) {
            if let Some(signature) = calls::signature(func, inst) {
                uses.extend(Symbol::called_by(func, inst).map(|symbol| (symbol, signature)));
            }
        }

        let mut misfits = Vec::new();
        for (symbol, signature) in uses {
            let id = self.symbol_id(&symbol);
            let Some(entry) = id.and_then(|id| self.attributes.declared(id)) else {
                continue;
            };
            if !entry.fits(signature) {
                let name = self.display_name(&symbol);
                misfits.push(format!(
                    "the attributes of {name} are ignored: they name a parameter or a result \
                     that {signature} lacks"
                ));
            } else if let Some(body) = &entry.attributes.body
                && !body.fits(signature)
            {
                let name = self.display_name(&symbol);
                let own = &body.original().signature;
                misfits.push(format!(
                    "the body of {name} is ignored: it is for {own}, not {signature}"
                ));
            }
        }
        misfits
    }
}
