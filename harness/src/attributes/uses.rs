//! The symbols that a program refers to, and how.

use std::collections::{BTreeMap, BTreeSet};

use cranelift_codegen::ir::{Function, GlobalValueData, InstructionData, Signature};

use super::{Attributes, Data, Symbol};
use crate::clif;

#[derive(Default)]
pub struct Uses {
    /// The signatures with which each function is defined, declared or called.
    pub functions: BTreeMap<Symbol, Vec<Signature>>,
    /// What global values name.
    pub globals: BTreeSet<Symbol>,
    /// What constant data points to.
    pub targets: BTreeSet<Symbol>,
    /// Every integer constant, since any may be an address.
    constants: BTreeSet<u64>,
}

impl Uses {
    /// Those of `functions`, and of the bodies and the data that they lead to.
    pub fn of<'a>(functions: impl Iterator<Item = &'a Function>, attributes: &Attributes) -> Self {
        let mut uses = Self::default();
        for func in functions {
            uses.add_signature(Symbol::defined_by(func), &func.signature);
            uses.add_references(func);
        }

        let mut unreached_functions: Vec<_> = attributes.functions.iter().collect();
        let mut unreached_data: Vec<_> = attributes.data.iter().collect();
        loop {
            let functions: Vec<_> = unreached_functions
                .extract_if(.., |(symbol, _)| uses.has_function(symbol))
                .collect();
            let data: Vec<_> = unreached_data
                .extract_if(.., |(symbol, data)| uses.has_data(symbol, data))
                .collect();
            if functions.is_empty() && data.is_empty() {
                return uses;
            }
            for (_, function) in functions {
                if let Some(body) = &function.body {
                    uses.add_references(body);
                }
            }
            for (_, data) in data {
                uses.add_targets(data);
            }
        }
    }

    fn add_signature(&mut self, symbol: Symbol, signature: &Signature) {
        let signatures = self.functions.entry(symbol).or_default();
        if !signatures.contains(signature) {
            signatures.push(signature.clone());
        }
    }

    fn add_references(&mut self, func: &Function) {
        let dfg = &func.dfg;
        for callee in dfg.ext_funcs.values() {
            // The reader fills skipped numbers with callees that have no signature.
            if let Some(signature) = dfg.signatures.get(callee.signature) {
                self.add_signature(Symbol::named_in(func, &callee.name), signature);
            }
        }
        for global in func.global_values.values() {
            if let GlobalValueData::Symbol { name, .. } = global {
                self.globals.insert(Symbol::named_in(func, name));
            }
        }
        for inst in clif::insts(func) {
            if let InstructionData::UnaryImm { imm, .. } = dfg.insts[inst] {
                self.constants.insert(imm.bits() as u64);
            } else if let Some((callee, signature)) = clif::indirect_call(func, inst)
                && let Some(address) = clif::integer(func, callee)
            {
                self.add_signature(Symbol::Address(address), &dfg.signatures[signature]);
            }
        }
    }

    fn add_targets(&mut self, data: &Data) {
        for (target, addend) in data.pointers.values() {
            self.targets.insert(target.clone());
            if let Symbol::Address(address) = target {
                self.constants.insert(address.wrapping_add_signed(*addend));
            }
        }
        // A table in the host's memory may hold addresses as plain bytes.
        for &word in data.bytes.as_chunks().0 {
            self.constants.insert(u64::from_le_bytes(word));
            self.constants.insert(u64::from_be_bytes(word));
        }
    }

    pub fn signatures(&self, symbol: &Symbol) -> &[Signature] {
        self.functions.get(symbol).map_or(&[], Vec::as_slice)
    }

    pub fn has_function(&self, symbol: &Symbol) -> bool {
        match symbol {
            Symbol::Address(address) => self.constants.contains(address),
            Symbol::Name(_) => self.functions.contains_key(symbol) || self.has_address_of(symbol),
        }
    }

    pub fn has_data(&self, symbol: &Symbol, data: &Data) -> bool {
        match *symbol {
            Symbol::Address(start) => {
                let end = start.saturating_add(data.extent());
                self.constants.range(start..=end).next().is_some()
            }
            Symbol::Name(_) => self.has_address_of(symbol),
        }
    }

    fn has_address_of(&self, symbol: &Symbol) -> bool {
        self.globals.contains(symbol) || self.targets.contains(symbol)
    }

    /// What a mistyped name of data, or of a function, may have been meant to be.
    pub fn names(&self, is_data: bool) -> Vec<String> {
        let mut symbols: Vec<_> = self.globals.iter().chain(&self.targets).collect();
        if !is_data {
            symbols.extend(self.functions.keys());
        }
        symbols.into_iter().map(Symbol::to_string).collect()
    }
}
