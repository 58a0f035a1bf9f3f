//! Induction variables: each loop's iteration variable, and the parameters that follow from it.
//!
//! ```text
//! for i in 2..n {      the iteration variable is i, and i - 2 iterations have gone before
//!     p += 4           linear:         p₀ + 4(i - 2)
//!     swap(x, y)       periodic:       x₀ where i is even;    y₀ where i is odd
//!     w = i            wrap-around:    w₀ where i = 2;        i - 1 where i ≥ 3
//! }
//! ```
//!
//! These are the values at the top of the loop. The iteration variable is an unbounded integer,
//! which the counter is congruent to.

use cranelift_codegen::ir::{Block, Opcode, Value};

use super::cases::{Case, JointCase, everywhere, map_cases, substitute_cases, vars_of_cases};
use super::instances::previous_iteration;
use super::{Cases, Instance, Model};
use crate::analysis::control::Loop;
use crate::analysis::gated::{Kind, Node, Recurrence};
use crate::clif::edges::Edge;
use crate::presburger::{Affine, Constraint, Relation, Result, Set, Unknown};

/// Bounds the period of a periodic variable or a remainder, which has a case for each phase.
pub(super) const MAX_PERIOD: i128 = 4;

impl Model<'_> {
    /// Returns the parameter that the iteration variable of `lp` follows. Without one, the variable
    /// counts from zero.
    pub(super) fn counter(&self, lp: Loop) -> Option<Value> {
        let header = self.header(lp);
        let params = self.func().dfg.block_params(header);
        params
            .iter()
            .copied()
            .find(|&param| self.is_unit_counter(param, header))
    }

    fn is_unit_counter(&self, param: Value, header: Block) -> bool {
        let node = self.prover.node(param);
        let term = &self.prover.graph[node];
        let steps_by_one =
            matches!(term.kind, Kind::Mu(_, Recurrence::Step(step)) if step.bits() == 1);
        // A parameter that is only passed round may be the counter of an outer loop.
        let belongs_to_loop = self.level_of(node) == self.depth(header);
        steps_by_one
            && belongs_to_loop
            && term.ty.bits() <= 64
            && !self.is_array(self.start_of(node))
    }

    /// Returns the value that `mu` has in the first iteration.
    fn start_of(&self, mu: Node) -> Node {
        self.prover.graph[mu].operands[0]
    }

    /// Returns the first value of the iteration variable of `lp`.
    ///
    /// This defines the variable, so it must be the same integer whenever it is asked for. `value`
    /// promises only a congruent one: the byte 200 may be an unsigned symbol while its load is
    /// being worked out, and -56 afterwards.
    pub(super) fn first_value(&mut self, lp: Loop) -> Result<Cases> {
        if let Some(first) = self.first_values.get(&lp) {
            return Ok(first.to_vec());
        }
        let Some(counter) = self.counter(lp) else {
            return Ok(everywhere(Affine::default()));
        };
        let start = self.start_of(self.prover.node(counter));
        let before_loop = self.parent(self.header(lp)).ok_or(Unknown)?;
        let found = self.value(start, before_loop);
        // Whatever is later shown not to wrap may owe that to where the variable starts.
        for (_, first) in found.iter() {
            for var in first.vars() {
                self.rely_on_bounds(var);
            }
        }
        // That search may have come back here. Its answer has then been used already, and stands.
        let first = self.first_values.entry(lp).or_insert(found);
        Ok(first.to_vec())
    }

    /// Returns how many iterations of `lp` have gone before the current one.
    pub(super) fn iteration_count(&mut self, lp: Loop) -> Result<Cases> {
        let depth = self.depth(self.header(lp));
        let var = Affine::from(Instance::Current.var(depth));
        map_cases(&self.first_value(lp)?, |first| var.minus(first))
    }

    /// Returns the instances in which the iteration variable of `lp` is at least its first value.
    pub(super) fn where_started(&mut self, lp: Loop) -> Result<Set> {
        where_count(&self.iteration_count(lp)?, 0, Relation::NotNegative)
    }

    /// Returns the value of `mu`, if it is a linear, periodic or wrap-around variable of `lp`.
    pub(super) fn evaluate_mu(&mut self, mu: Node, lp: Loop, block: Block) -> Result<Cases> {
        let header = self.header(lp);
        let depth = self.depth(header);
        let before_loop = self.parent(header).ok_or(Unknown)?;
        if let Some(counter) = self.counter(lp)
            && self.prover.node(counter) == mu
        {
            return Ok(everywhere(Instance::Current.var(depth).into()));
        }
        let count = self.iteration_count(lp)?;
        let start = self.value(self.start_of(mu), before_loop);

        // A linear variable is `start + step × count`.
        if let Some(linear) = self.prover.linear(mu, depth)
            && self.prover.is_integer(mu)
        {
            let step = self.value(linear.step, before_loop);
            let mut increase = Vec::new();
            for JointCase { when, lhs, rhs } in self.joint_cases(&count, &step, block)? {
                increase.push((when, self.product(&rhs, &lhs, block)?));
            }
            return self.add_cases(&start, 1, &increase, block);
        }

        // A periodic variable has a case for each remainder of the count.
        if let Some(phases) = self.phases(mu, depth) {
            let period = phases.len() as i128;
            let mut cases = Vec::new();
            for (remainder, phase) in (0..).zip(phases) {
                let in_phase = where_count(&count, remainder, Relation::MultipleOf(period))?;
                let value = self.value(phase, before_loop);
                cases.extend(self.restrict(&value, &in_phase, block)?);
            }
            return Ok(cases);
        }

        // A wrap-around variable is its start at first, and then what the last iteration passed.
        let passed = self.value_from_previous_iteration(mu, header)?;
        let is_first = where_count(&count, 0, Relation::Zero)?;
        let mut cases = self.restrict(&start, &is_first, block)?;
        let is_later = where_count(&count, 1, Relation::NotNegative)?;
        cases.extend(self.restrict(&passed, &is_later, block)?);
        Ok(cases)
    }

    /// Returns what the previous iteration passed to `mu`, if that depends on nothing in the loop
    /// but the iteration variable.
    fn value_from_previous_iteration(&mut self, mu: Node, header: Block) -> Result<Cases> {
        let depth = self.depth(header);
        let next = self.prover.next(mu).ok_or(Unknown)?;
        let &[Edge { from: latch, .. }] = self.cfg().retreating_edges(header) else {
            return Err(Unknown);
        };
        let passed = self.value(next, latch);

        // A symbol that varies in the loop has no name for its previous value.
        let has_varying_symbol = self.any_varies_below(vars_of_cases(&passed), depth - 1);
        let is_from_inner_loop = self.depth(latch) != depth && !passed.is_empty();
        if has_varying_symbol || is_from_inner_loop {
            return Err(Unknown);
        }
        substitute_cases(&passed, &previous_iteration(depth)?)
    }

    /// Returns the value of `mu` in each iteration of its period, if it is periodic.
    fn phases(&mut self, mu: Node, depth: u32) -> Option<Vec<Node>> {
        let start = self.start_of(mu);
        let next = self.prover.next(mu)?;

        // A flip-flop, `x = c - x` or `x = c ^ x`, has two phases.
        if let Some((opcode, &[x, y])) = self.prover.graph.as_operation(next) {
            let other = match opcode {
                Opcode::Isub | Opcode::Bxor if y == mu => x,
                Opcode::Bxor if x == mu => y,
                _ => return None,
            };
            if self.level_of(other) >= depth {
                return None;
            }
            let flipped = self.prover.graph.binary(opcode, other, start);
            return Some(vec![start, flipped]);
        }

        // Parameters that pass their values round a ring take each other's starts in turn.
        let mut phases = Vec::new();
        let mut member = mu;
        while self.prover.is_mu_at(member, depth) && phases.len() < MAX_PERIOD as usize {
            phases.push(self.start_of(member));
            member = self.prover.next(member)?;
            if member == mu {
                return Some(phases);
            }
        }
        None
    }
}

/// Returns the instances in which `count - number` has `relation`.
fn where_count(count: &[Case], number: i128, relation: Relation) -> Result<Set> {
    let mut result = Set::empty();
    for (when, count) in count {
        let excess = count.clone().offset(-number)?;
        result.add_where(when, [Constraint::new(excess, relation)]);
    }
    Ok(result)
}
