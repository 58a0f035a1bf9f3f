//! What the embedder's attributes say about the calls and values of one function.

use cranelift_codegen::ir::{
    Function, GlobalValueData, Inst, InstructionData, Opcode, Value, ValueDef,
};

use super::Scope;
use crate::clif::{self, calls};
use crate::program::attributes::{
    Body, DataAttributes, FunctionAttributes, FunctionEntry, Symbol, SymbolId, ValueAttributes,
};

impl<'a> Scope<'a> {
    pub fn has_function_attributes(&self) -> bool {
        self.program.attributes.has_functions()
    }

    /// The attributes of the function whose view this is.
    pub fn own_attributes(&self) -> Option<&'a FunctionAttributes> {
        let member = &self.program.members[self.owner?];
        let entry = self.program.attributes.declared(member.symbol?)?;
        entry.fits(&member.signature).then_some(&entry.attributes)
    }

    /// The entry in the attributes for what `call` calls, by name or by a constant address.
    pub fn callee_entry(&self, func: &Function, call: Inst) -> Option<SymbolId> {
        if !self.has_function_attributes() {
            return None;
        }
        match calls::direct_callee(func, call) {
            Some(callee) => self.resolve(func, callee).symbol,
            None => {
                let address = Symbol::Address(calls::constant_callee(func, call)?);
                self.program.attributes.id(&address)
            }
        }
    }

    pub(super) fn declared(&self, func: &Function, call: Inst) -> Option<&'a FunctionEntry> {
        let symbol = self.callee_entry(func, call)?;
        let signature = calls::signature(func, call)?;
        if calls::passes_struct(signature) || calls::is_watched(func, call) {
            return None;
        }
        let entry = self.program.attributes.declared(symbol)?;
        entry.fits(signature).then_some(entry)
    }

    /// The attributes of the function that `inst` calls, if it is a call.
    pub fn attributes(&self, func: &Function, inst: Inst) -> Option<&'a FunctionAttributes> {
        Some(&self.declared(func, inst)?.attributes)
    }

    /// The body that the embedder has given for the import that `inst` calls.
    pub fn import_body(&self, func: &Function, inst: Inst) -> Option<&'a Body> {
        let body = self.attributes(func, inst)?.body.as_ref()?;
        let is_import = !self
            .program
            .defined_symbols
            .contains(&self.callee_entry(func, inst)?);
        (is_import && body.fits(calls::signature(func, inst)?)).then_some(body)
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
