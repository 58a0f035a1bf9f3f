//! Value flow as the prover's last method.
//!
//! Substitution cannot see what an earlier loop has stored in an array, nor that two variables take
//! turns. Value flow can, at a much greater cost, so it is built only for a question that the other
//! methods leave open.
//!
//! ```text
//! for i in 0..n { a[i] = i }
//! for j in 0..n { x = a[j]; if x < n { … } }      x is j, so the test always holds
//! ```

use super::{Assume, Model};
use crate::analysis::gated::{Gated, Node};
use crate::analysis::symbolic::{Effort, Prover};

/// The steps of the Presburger solver that one prover may take, until it is given more.
const MAX_STEPS: u32 = 40_000;
/// What one of those steps draws from the budget of work.
const STEP_COST: u32 = 5;

/// A prover's value flow, and the solver's steps that are left for it.
pub struct ValueFlowMethod<'a> {
    model: LazyModel<'a>,
    steps_left: u32,
}

enum LazyModel<'a> {
    NotBuilt,
    Built(Box<Model<'a>>),
    /// A loop is irreducible or too deep.
    Impossible,
}

impl Default for ValueFlowMethod<'_> {
    fn default() -> Self {
        Self {
            model: LazyModel::NotBuilt,
            steps_left: MAX_STEPS,
        }
    }
}

impl<'a> Prover<'a> {
    /// Whether a condition is sure to be non-zero at the point, or sure not to be, by every method.
    ///
    /// Value flow has a gated form of its own, so `condition` builds its node in the one given.
    pub fn truth_by_all_methods(&mut self, condition: impl Fn(&mut Gated) -> Node) -> Option<bool> {
        let node = condition(self);
        if let Some(truth) = self.truth(node, Effort::Full) {
            return Some(truth);
        }
        let block = self.point().block;
        self.ask_value_flow(|model| {
            let node = condition(&mut model.prover);
            model.decide(node, block)
        })
    }

    /// Lends `ask` the function's value flow, which assumes nothing, and pays for the steps it
    /// takes.
    pub fn ask_value_flow<T>(
        &mut self,
        ask: impl FnOnce(&mut Model<'a>) -> Option<T>,
    ) -> Option<T> {
        let analyses = self.analyses;
        let work = self.work();
        let method = &mut self.value_flow;
        if let LazyModel::NotBuilt = method.model {
            method.model = match Model::new(analyses, Assume::Nothing, 0) {
                Some(model) => LazyModel::Built(Box::new(model)),
                None => LazyModel::Impossible,
            };
        }
        let LazyModel::Built(model) = &mut method.model else {
            return None;
        };

        let affordable = u32::try_from(work.left() / u64::from(STEP_COST)).unwrap_or(u32::MAX);
        method.steps_left = method.steps_left.min(affordable);
        model.solver.steps = method.steps_left;
        let answer = ask(model);
        let steps_taken = method.steps_left - model.solver.steps;
        work.record_spent((steps_taken * STEP_COST) as usize);
        method.steps_left = model.solver.steps;
        answer
    }

    pub fn has_value_flow_steps(&self) -> bool {
        self.value_flow.steps_left != 0
    }

    /// Gives value flow its full supply of steps again.
    pub fn renew_value_flow_steps(&mut self) {
        self.value_flow.steps_left = MAX_STEPS;
    }
}
