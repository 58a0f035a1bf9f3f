//! What the embedder's attributes say about the calls and values of one function.

use cranelift_codegen::ir::{
    Function, GlobalValueData, Inst, InstructionData, Opcode, UserFuncName, Value, ValueDef,
};

use super::attributes::{
    Body, DataAttributes, Declared, FunctionAttributes, Symbol, SymbolId, ValueAttributes,
};
use super::{CallGraph, FuncId, Scope};
use crate::clif::constant::Constant;
use crate::clif::{self, calls};

impl<'a> Scope<'a> {
    pub fn has_function_attributes(&self) -> bool {
        self.program.attributes.has_functions()
    }

    /// The attributes of the function whose view this is.
    pub fn own_attributes(&self) -> Option<&'a FunctionAttributes> {
        let symbol = self.program.members[self.owner?].symbol?;
        Some(&self.program.attributes.declared(symbol)?.attributes)
    }

    /// The entry in the attributes for what `call` calls, by name or by a constant address.
    pub fn callee_symbol(&self, func: &Function, call: Inst) -> Option<SymbolId> {
        if !self.has_function_attributes() {
            return None;
        }
        match calls::direct_callee(func, call) {
            Some(callee) => self.resolve(func, callee).symbol,
            None => {
                let address = Symbol::Address(constant_callee(func, call)?);
                self.program.attributes.id(&address)
            }
        }
    }

    pub(super) fn declared(&self, func: &Function, call: Inst) -> Option<&'a Declared> {
        let symbol = self.callee_symbol(func, call)?;
        if calls::passes_struct(calls::signature(func, call)?) || calls::is_watched(func, call) {
            return None;
        }
        self.program.attributes.declared(symbol)
    }

    /// The attributes of the function that `inst` calls, if it is a call.
    pub fn attributes(&self, func: &Function, inst: Inst) -> Option<&'a FunctionAttributes> {
        Some(&self.declared(func, inst)?.attributes)
    }

    /// The body that the embedder has given for the import that `inst` calls.
    pub fn import_body(&self, func: &Function, inst: Inst) -> Option<&'a Body> {
        let body = self.attributes(func, inst)?.body.as_ref()?;
        body.fits(calls::signature(func, inst)?).then_some(body)
    }

    /// The attributes of `value`, if it is a parameter of the function or the result of a call.
    pub fn value_attributes(&self, func: &Function, value: Value) -> Option<&'a ValueAttributes> {
        if !self.has_function_attributes() {
            return None;
        }
        match func.dfg.value_def(value) {
            ValueDef::Param(block, position) if block == clif::entry(func) => {
                self.own_attributes()?.parameters.get(&position)
            }
            ValueDef::Result(inst, position) => self.attributes(func, inst)?.results.get(&position),
            _ => None,
        }
    }

    /// Whether `value` is declared `noalias`.
    pub fn is_noalias(&self, func: &Function, value: Value) -> bool {
        self.value_attributes(func, value)
            .is_some_and(|attributes| attributes.is_noalias)
    }

    /// Whether any load might read memory whose contents are known.
    pub fn has_constant_memory(&self) -> bool {
        let has_constant_parameter = |own: &FunctionAttributes| {
            let mut parameters = own.parameters.values();
            parameters.any(|parameter| parameter.constant.is_some())
        };
        self.program.attributes.has_data()
            || self.own_attributes().is_some_and(has_constant_parameter)
    }

    /// Returns the constant object that `inst` takes the address of, with the offset into it.
    pub fn constant_object(&self, func: &Function, inst: Inst) -> Option<(SymbolId, i64)> {
        let InstructionData::UnaryGlobalValue {
            opcode: Opcode::SymbolValue,
            global_value,
        } = func.dfg.insts[inst]
        else {
            return None;
        };
        let GlobalValueData::Symbol { name, offset, .. } = &func.global_values[global_value] else {
            return None;
        };
        if !self.program.attributes.has_data() {
            return None;
        }
        let id = self.program.symbol_id(&Symbol::of(func, name)?)?;
        self.program.attributes.constant(id)?;
        Some((id, offset.bits()))
    }

    /// The bytes that the function's parameter at `position` is declared to point to.
    pub fn constant_parameter(&self, position: usize) -> Option<&'a DataAttributes> {
        let parameter = self.own_attributes()?.parameters.get(&position)?;
        parameter.constant.as_ref()
    }
}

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
        match callee(func, call) {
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
                uses.extend(callee(func, inst).map(|symbol| (symbol, signature)));
            }
        }

        let mut misfits = Vec::new();
        for (symbol, signature) in uses {
            if let Some(id) = self.symbol_id(&symbol)
                && let Some(declared) = self.attributes.declared(id)
                && let Some(misfit) = declared.attributes.misfit(signature)
            {
                let name = self.display_name(&symbol);
                misfits.push(format!("an attribute of {name} is ignored: {misfit}"));
            }
        }
        misfits
    }
}

/// What `call` calls, if it has a name or a constant address.
pub fn callee(func: &Function, call: Inst) -> Option<Symbol> {
    match calls::direct_callee(func, call) {
        Some(callee) => Symbol::of(func, &func.dfg.ext_funcs[callee].name),
        None => constant_callee(func, call).map(Symbol::Address),
    }
}

fn constant_callee(func: &Function, call: Inst) -> Option<u64> {
    let address = Constant::of(func, calls::indirect_callee(func, call)?)?;
    Some(address.bits() as u64)
}
