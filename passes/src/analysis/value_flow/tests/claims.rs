//! Asks a model every question that it can answer about a function.

use cranelift_codegen::ir::{Block, Inst, Value};
use rustc_hash::FxHashMap;

use super::super::{Cases, Dependence, Formula, Model, Reference, Source, Verdict};
use crate::analysis::control::Loop;
use crate::clif::{self, edges};
use crate::presburger::Set;

/// The limits on steps are small, so that answers given as the budget runs out are checked too.
pub const MAX_STEPS_PER_QUESTION: u32 = 20_000;
const MAX_STEPS_PER_FUNCTION: u32 = 100_000;

/// All that a model has to say, as far as its budget goes.
#[derive(Default)]
pub struct Claims {
    pub verdicts: Vec<(Loop, Verdict)>,
    pub dependences: Vec<Dependence>,
    pub sources: FxHashMap<usize, Vec<Source>>,
    pub formulas: FxHashMap<Inst, Formula>,
    pub domains: Vec<(Block, Set)>,
    pub decisions: FxHashMap<Block, Decision>,
    pub first_values: FxHashMap<Loop, Cases>,
}

/// A branch that always goes the same way.
pub struct Decision {
    pub tested: Value,
    pub is_set: bool,
}

/// The steps that are left to hand out.
struct Budget(u32);

impl Budget {
    /// Tops up the steps of `model` for another question.
    fn renew<'a, 'm>(&mut self, model: &'a mut Model<'m>) -> &'a mut Model<'m> {
        let granted = (MAX_STEPS_PER_QUESTION - model.solver.steps).min(self.0);
        self.0 -= granted;
        model.solver.steps += granted;
        model
    }
}

impl Claims {
    pub fn of(model: &mut Model) -> Self {
        let func = model.func();
        let cfg = model.cfg();
        let mut claims = Self::default();
        let mut budget = Budget(MAX_STEPS_PER_FUNCTION);

        for lp in cfg.loops().preorder() {
            let verdict = budget.renew(model).verdict(lp);
            claims.verdicts.push((lp, verdict));
            if let Ok(first) = budget.renew(model).first_value(lp) {
                claims.first_values.insert(lp, first);
            }
        }

        for reference in 0..model.references.len() {
            let Reference { inst, is_write, .. } = model.references[reference];
            let dependences = budget.renew(model).dependences(reference);
            claims.dependences.extend(dependences);
            if is_write {
                continue;
            }
            if let Ok(sources) = budget.renew(model).sources(reference) {
                claims.sources.insert(reference, sources.to_vec());
            }
            if let Some(formula) = budget.renew(model).formula(reference) {
                claims.formulas.insert(inst, formula);
            }
        }

        for &block in cfg.order() {
            if let Ok(domain) = budget.renew(model).domain(block) {
                claims.domains.push((block, Set::clone(&domain)));
            }
            let Some(tested) = edges::selector(func, clif::terminator(func, block)) else {
                continue;
            };
            let condition = model.prover.seen_at(tested, block);
            if let Some(is_set) = budget.renew(model).decide(condition, block) {
                claims.decisions.insert(block, Decision { tested, is_set });
            }
        }
        claims
    }
}
