//! Keeps attributes true of a program that has been optimised or mutated.
//!
//! `dead-args` drops parameters and results of private functions, which renumbers the others. The
//! signatures alone may not tell which went. A position then keeps what holds for every position
//! that it may have had.

use std::collections::{BTreeMap, BTreeSet};

use cranelift_codegen::ir::{AbiParam, Function, Signature};
use gatelift::Memory;

use super::uses::Uses;
use super::{Attributes, FunctionAttributes, Symbol, ValueAttributes};

impl Attributes {
    /// The attributes of `optimized`, each of which comes with the position of its original.
    pub fn after_optimizing(
        &self,
        originals: &[&Function],
        optimized: &[(usize, Function)],
    ) -> Self {
        let mut attributes = self.clone();
        if self.functions.is_empty() && self.data.is_empty() {
            return attributes;
        }
        for (position, func) in optimized {
            let old = &originals[*position].signature;
            if *old != func.signature
                && let Some(function) = attributes.functions.get_mut(&Symbol::defined_by(func))
            {
                function.narrow(old, &func.signature);
            }
        }

        // What the passes have left unused would draw a warning from the next command.
        let before = Uses::of(originals.iter().copied(), self);
        let after = Uses::of(optimized.iter().map(|(_, func)| func), self);
        attributes
            .functions
            .retain(|symbol, _| after.has_function(symbol) || !before.has_function(symbol));
        attributes
            .data
            .retain(|symbol, data| after.has_data(symbol, data) || !before.has_data(symbol, data));
        attributes
    }

    /// Drops the symbols that `functions` do not lead to.
    pub fn retain_used(&mut self, functions: &[Function]) {
        if self.is_empty() {
            return;
        }
        let uses = Uses::of(functions.iter(), self);
        self.functions.retain(|symbol, _| uses.has_function(symbol));
        self.data.retain(|symbol, data| uses.has_data(symbol, data));
    }

    /// Those that stay true however `functions` are edited, on any run that is well defined. The
    /// others also speak of paths that do not run.
    pub fn for_mutants<'a>(&self, functions: impl IntoIterator<Item = &'a Function>) -> Self {
        let defined: BTreeSet<_> = functions.into_iter().map(Symbol::defined_by).collect();
        let mut attributes = Self {
            data: self.data.clone(),
            ..Self::default()
        };
        for (symbol, function) in &self.functions {
            let mut kept = function.clone();
            if defined.contains(symbol) || function.body.is_some() {
                kept = FunctionAttributes {
                    is_cold: kept.is_cold,
                    inline: kept.inline,
                    body: kept.body,
                    ..FunctionAttributes::default()
                };
            } else if let Memory::Regions { .. } = function.memory {
                kept.memory = Memory::Any;
            }
            attributes.functions.insert(symbol.clone(), kept);
        }
        attributes
    }
}

impl FunctionAttributes {
    fn narrow(&mut self, old: &Signature, new: &Signature) {
        let params = origins(&old.params, &new.params);
        let results = origins(&old.returns, &new.returns);
        self.parameters = common_attributes(&self.parameters, &params);
        self.results = common_attributes(&self.results, &results);
        self.noescape = positions_where(&params, |origins| {
            !origins.is_empty() && origins.iter().all(|old| self.noescape.contains(old))
        });
        if let Some(pointers) = &mut self.pointers {
            *pointers = positions_where(&params, |origins| {
                origins.iter().any(|old| pointers.contains(old))
            });
        }
        self.body = None;

        // A parameter may have gone because its constant has moved into the function.
        if new.params.len() < old.params.len() {
            match self.memory {
                Memory::ReadsArguments => self.memory = Memory::Reads,
                Memory::Arguments => self.memory = Memory::Any,
                _ => {}
            }
        }
    }
}

/// For each of `new`, which is `old` with some left out, the positions that it may have had.
fn origins(old: &[AbiParam], new: &[AbiParam]) -> Vec<Vec<usize>> {
    let mut unused = 0..old.len();
    let earliest: Vec<_> = new
        .iter()
        .map(|param| unused.find(|&position| old[position] == *param))
        .collect();

    let mut origins = vec![Vec::new(); new.len()];
    let mut unused = 0..old.len();
    for (position, param) in new.iter().enumerate().rev() {
        let is_alike = |&origin: &usize| old[origin] == *param;
        if let Some((earliest, latest)) = earliest[position].zip(unused.rfind(is_alike)) {
            origins[position] = (earliest..=latest).filter(is_alike).collect();
        }
    }
    origins
}

fn positions_where(origins: &[Vec<usize>], holds: impl Fn(&[usize]) -> bool) -> BTreeSet<usize> {
    let positions = 0..origins.len();
    positions.filter(|&new| holds(&origins[new])).collect()
}

fn common_attributes(
    old: &BTreeMap<usize, ValueAttributes>,
    origins: &[Vec<usize>],
) -> BTreeMap<usize, ValueAttributes> {
    let mut new = BTreeMap::new();
    for (position, origins) in origins.iter().enumerate() {
        if let Some(first) = origins.first().and_then(|origin| old.get(origin))
            && origins.iter().all(|origin| old.get(origin) == Some(first))
        {
            new.insert(position, first.clone());
        }
    }
    new
}
