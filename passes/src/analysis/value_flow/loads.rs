//! The values that loads read, from the values that their sources store.
//!
//! ```text
//! for i in 0..n { a[i + 1] = 2i }
//! for j in 1..n { x = a[j] }
//!
//! the source of x         i′ = j - 1
//! what that stored        2i′
//! with i′ eliminated      x = 2j - 2
//! ```
//!
//! Where the source is not a known store, the load's own symbol stands for its value.

use cranelift_codegen::ir::{Block, Inst, Opcode, Type, Value};

use super::cases::{Case, everywhere, substitute_cases};
use super::instances::depth_of;
use super::symbols::is_primed_symbol;
use super::{Cases, Instance, Model, Origin, Reference, Source, SymbolKind, UNKNOWN_VALUE};
use crate::analysis::gated::Node;
use crate::analysis::symbolic::Sign;
use crate::clif;
use crate::presburger::{Affine, Conjunct, Constraint, Result, Set, Unknown, Var};

/// A linear expression of values. One that is too narrow for the sum is extended as its sign says.
pub type Formula = Affine<(Value, Sign)>;

impl Model<'_> {
    /// Returns what the load that defines `value` reads, as seen from `block`. Fails if there is no
    /// such load, or if nothing is known of what it reads.
    pub(super) fn loaded_value(&mut self, value: Value, block: Block) -> Result<Cases> {
        let dfg = &self.func().dfg;
        let inst = dfg.value_def(value).inst().ok_or(Unknown)?;
        if dfg.insts[inst].opcode() != Opcode::Load {
            return Err(Unknown);
        }
        let load = self.reference_of(inst).ok_or(Unknown)?;
        let node = self.prover.node(value);
        let sources = self.sources(load)?;
        let symbol = self.opaque_value(node, block);

        let mut cases = Vec::new();
        for Source { origin, when } in sources.iter() {
            let stored = match *origin {
                Origin::Write { reference, shared } => {
                    self.stored_value(reference, dfg.value_type(value), shared)?
                }
                Origin::Initial | Origin::Unknown => everywhere(symbol.clone()),
            };
            for (stored_when, stored) in stored {
                if let Some(pairs) = when.meet(&stored_when) {
                    cases.extend(self.forward_to_load(pairs, &stored, &symbol)?);
                }
            }
        }
        if cases.iter().all(|(_, value)| *value == symbol) {
            return Err(Unknown);
        }

        // A γ may test what was loaded before it tests whether the load ran, so every instance
        // needs a case.
        let load_block = self.references[load].block;
        if !self.cfg().dominators().dominates(load_block, block) {
            let covered: Set = cases.iter().map(|(when, _)| when.clone()).collect();
            let uncovered = self.solver.difference(&Set::everything(), &covered)?;
            for when in uncovered.conjuncts {
                if self.is_possible(&when, block)? {
                    cases.push((when, symbol.clone()));
                }
            }
        }
        self.record_assumptions_of_value(load);
        Ok(cases)
    }

    /// Adds to `no_alias_for_values` the pairs that the value of `load` relies on.
    fn record_assumptions_of_value(&mut self, load: usize) {
        self.with_own_assumptions(|model| {
            // Listing the writes again shows which were only assumed to miss the load.
            model.earlier_writes(load);
            let assumed = &model.no_alias;
            model
                .no_alias_for_values
                .retain(|pair| !assumed.contains(pair));
            model.no_alias_for_values.extend(assumed);
        });
    }

    /// Returns what the primed instance of `store` writes. Fails unless that has the type `ty`.
    fn stored_value(&mut self, store: usize, ty: Type, shared: u32) -> Result<Cases> {
        let Reference { inst, block, .. } = self.references[store];
        let node = self.prover.stored(inst).ok_or(Unknown)?;
        if self.type_of(node) != ty {
            return Err(Unknown);
        }
        let cases = self.value(node, block);
        substitute_cases(&cases, &|var| self.primed(var, shared))
    }

    /// Rewrites `stored` from the variables of a store into those of the load that `pairs` ties to
    /// it. Where that cannot be done, the result is the load's own `symbol`.
    fn forward_to_load(
        &mut self,
        pairs: Conjunct,
        stored: &Affine,
        symbol: &Affine,
    ) -> Result<Cases> {
        // Name the stored value, unless it depends on a symbol that only the store's instance has.
        let has_primed_symbol = pairs.vars().chain(stored.vars()).any(is_primed_symbol);
        let named = if has_primed_symbol {
            Some(pairs)
        } else {
            pairs.and([Constraint::equal(&UNKNOWN_VALUE.into(), stored)?])
        };

        // Eliminate the store's instance, and solve what is left for that name.
        let is_primed = |var| Instance::Primed.owns(var) || is_primed_symbol(var);
        let projected = self.solver.project(&Set::from_iter(named), is_primed)?;
        let mut cases = Vec::new();
        for mut conjunct in projected.conjuncts {
            let mut solution = conjunct.solve(UNKNOWN_VALUE, |_| true);
            if solution.is_none() {
                // The equality may only be implied, by several inequalities.
                conjunct = self.solver.tighten(&conjunct)?;
                solution = conjunct.solve(UNKNOWN_VALUE, |_| true);
            }
            let value = solution.unwrap_or_else(|| symbol.clone());
            for when in self
                .solver
                .eliminate(conjunct, &|var| var == UNKNOWN_VALUE)?
            {
                cases.push((when, value.clone()));
            }
        }
        Ok(cases)
    }

    /// Returns how to compute what `load` reads from values that are available there, if one
    /// formula does for all its instances.
    pub fn formula(&mut self, load: usize) -> Option<Formula> {
        let Reference { inst, block, .. } = self.references[load];
        let result = self.func().dfg.first_result(inst);
        let cases = self.value(self.prover.node(result), block);
        let mut candidates = cases.iter().map(|(_, value)| value);
        let value =
            candidates.find(|candidate| self.equals_every_case(candidate, &cases) == Ok(true))?;

        let mut formula = Formula::number(value.constant()).ok()?;
        for &(var, factor) in value.terms() {
            formula
                .add_term(self.formula_operand(var, load)?, factor)
                .ok()?;
        }
        Some(formula)
    }

    /// Whether `candidate` equals the value of each case, wherever that case applies.
    fn equals_every_case(&mut self, candidate: &Affine, cases: &[Case]) -> Result<bool> {
        for (when, value) in cases {
            if !self
                .solver
                .implies(when, &Constraint::equal(candidate, value)?)?
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Returns a value that can stand for `var` in the formula for `load`.
    fn formula_operand(&mut self, var: Var, load: usize) -> Option<(Value, Sign)> {
        let Reference { inst, block, .. } = self.references[load];
        match self.symbol_kind(var) {
            Some(&SymbolKind::Value(node, sign)) => Some((self.available_value(node, inst)?, sign)),
            Some(_) => None,
            None => {
                // A counter is only congruent to its iteration variable, so it cannot be extended.
                let dfg = &self.func().dfg;
                let counter = self.counter(self.loop_at_depth(block, depth_of(var))?)?;
                let loaded_bits = dfg.value_type(dfg.first_result(inst)).bits();
                let is_wide_enough = dfg.value_type(counter).bits() >= loaded_bits;
                is_wide_enough.then_some((counter, Sign::Signed))
            }
        }
    }

    /// Returns a value that holds `node` just before `point`.
    fn available_value(&mut self, node: Node, point: Inst) -> Option<Value> {
        let func = self.func();
        let value = *self.names.get(&node)?;
        if !self.prover.analyses.is_available(value, point) {
            return None;
        }
        let block = clif::block_of(func, point);
        // After its loop, a value has another node: that of its last iteration.
        (self.prover.seen_at(value, block) == node).then_some(value)
    }
}
