//! The values that loads read, from the values that their sources store.

use cranelift_codegen::ir::{Block, Inst, Opcode, Type, Value};

use super::{Cases, Instance, Meaning, Model, Origin, Reference, SUBJECT, Source};
use crate::analysis::gated::Node;
use crate::analysis::symbolic::Sign;
use crate::clif;
use crate::presburger::{Affine, Conjunct, Constraint, Result, Set, Unknown, Var};

/// A linear expression of values. One that is too narrow for the sum is extended as its sign says.
pub type Formula = Affine<(Value, Sign)>;

impl Model<'_> {
    /// What the load that defines `value` reads.
    pub(super) fn loaded(&mut self, value: Value, block: Block) -> Result<Cases> {
        let func = self.func();
        let inst = func
            .dfg
            .value_def(value)
            .inst()
            .filter(|&inst| func.dfg.insts[inst].opcode() == Opcode::Load)
            .ok_or(Unknown)?;
        let (load, node) = (
            self.reference_of(inst).ok_or(Unknown)?,
            self.prover.node(value),
        );
        let (sources, mut cases) = (self.sources(load)?, Vec::new());
        let own = self.opaque(node, block);
        for Source { origin, when } in sources.iter() {
            let stored = match *origin {
                Origin::Write { reference, shared } => {
                    self.stored(reference, func.dfg.value_type(value), shared)?
                }
                _ => vec![(Conjunct::default(), own.clone())],
            };
            for (also, stored) in stored {
                if let Some(both) = when.meet(&also) {
                    cases.extend(self.as_read(both, &stored, &own)?);
                }
            }
        }
        if cases.iter().all(|(_, value)| *value == own) {
            return Err(Unknown);
        }
        // A γ may test what was loaded before it tests whether the load ran, so every instance
        // needs a case.
        if !self
            .cfg()
            .dominators()
            .dominates(self.references[load].block, block)
        {
            let covered = Set(cases.iter().map(|(when, _)| when.clone()).collect());
            for when in self.solver.difference(&Set::everything(), &covered)?.0 {
                if self.is_possible(&when, block)? {
                    cases.push((when, own.clone()));
                }
            }
        }
        // Listing the writers again shows which were only assumed to miss the load.
        self.with_own_assumptions(|this| {
            this.writers(load);
            this.apart_for_values
                .retain(|pair| !this.apart.contains(pair));
            this.apart_for_values.extend(&this.apart);
        });
        Ok(cases)
    }

    /// `stored`, which is in the variables of the store, in those of the load that `pairs` ties to
    /// it. It is `own` where that cannot be said.
    fn as_read(&mut self, pairs: Conjunct, stored: &Affine, own: &Affine) -> Result<Cases> {
        let is_known = !pairs
            .vars()
            .chain(stored.vars())
            .any(Self::is_primed_symbol);
        let naming = is_known
            .then(|| Constraint::equal(&SUBJECT.into(), stored))
            .transpose()?;
        let is_primed = |var| Instance::Other.owns(var) || Self::is_primed_symbol(var);
        let mut cases = Vec::new();
        for mut conjunct in self
            .solver
            .project(&Set::from_iter(pairs.and(naming)), is_primed)?
            .0
        {
            if conjunct.solve(SUBJECT, |_| true).is_none() {
                conjunct = self.solver.tighten(&conjunct)?;
            }
            let solution = conjunct
                .solve(SUBJECT, |_| true)
                .unwrap_or_else(|| own.clone());
            let readers = self.solver.eliminate(conjunct, &|var| var == SUBJECT)?;
            cases.extend(readers.into_iter().map(|when| (when, solution.clone())));
        }
        Ok(cases)
    }

    /// What the primed instance of `store` writes, if that has this type.
    fn stored(&mut self, store: usize, ty: Type, shared: u32) -> Result<Cases> {
        let Reference { inst, block, .. } = self.references[store];
        let node = self
            .prover
            .stored(inst)
            .filter(|&node| self.type_of(node) == ty)
            .ok_or(Unknown)?;
        let (pieces, mut cases) = (self.value(node, block), Vec::new());
        let prime = |var| self.primed(var, shared);
        for (when, value) in pieces.iter() {
            cases.extend(
                when.substitute(&prime)?
                    .zip(Some(value.substitute(&prime)?)),
            );
        }
        Ok(cases)
    }

    /// How to compute what a load reads from values that are at hand there, if one formula does for
    /// all its instances.
    pub fn formula(&mut self, load: usize) -> Option<Formula> {
        let (func, inst, block) = (
            self.func(),
            self.references[load].inst,
            self.references[load].block,
        );
        let result = func.dfg.first_result(inst);
        let pieces = self.value(self.prover.node(result), block);
        let candidate = pieces.iter().map(|(_, value)| value).find(|candidate| {
            pieces.iter().all(|(when, value)| {
                Constraint::equal(candidate, value)
                    .and_then(|same| self.solver.implies(when, &same))
                    == Ok(true)
            })
        })?;
        let bits = |value| func.dfg.value_type(value).bits();
        let mut term = |&(var, factor): &(Var, i128)| match self
            .symbol_of(var)
            .map(|symbol| &symbol.meaning)
        {
            Some(&Meaning::Value(node, sign)) => Some((self.at_hand(node, inst)?, sign, factor)),
            Some(_) => None,
            None => {
                let counter = self.counter(self.lp(block, var.0 + 1)?)?;
                (bits(counter) >= bits(result)).then_some((counter, Sign::Signed, factor))
            }
        };
        let mut formula = Formula::number(candidate.constant()).ok()?;
        for pair in candidate.terms() {
            let (value, sign, factor) = term(pair)?;
            formula.add_term((value, sign), factor).ok()?;
        }
        Some(formula)
    }

    /// A value that holds `node` at `point`.
    fn at_hand(&mut self, node: Node, point: Inst) -> Option<Value> {
        let (func, value) = (self.func(), *self.names.get(&node)?);
        let (home, block) = (
            clif::defining_block(func, value),
            clif::block_of(func, point),
        );
        let is_earlier = home != block
            || func
                .dfg
                .value_def(value)
                .inst()
                .is_none_or(|inst| func.layout.pp_cmp(inst, point).is_lt());
        (is_earlier
            && self.cfg().dominators().dominates(home, block)
            && self.prover.seen_at(value, block) == node)
            .then_some(value)
    }
}
