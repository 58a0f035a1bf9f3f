//! The characteristic graph, and global value propagation on it: Maslov's section 4.
//!
//! The graph has a vertex for each simple F-relation, and an arc wherever one computes an argument
//! of another. To propagate along an arc is to substitute the producer's value for that argument.
//!
//! ```text
//! S1[i] = 0            where i = 0
//! S1[i] = i - 1        where 1 ≤ i < n
//! S2[i] = S1[i] + 5    where 0 ≤ i < n
//!
//! after propagating from the first relation:
//!
//! S2[i] = 5            where i = 0
//! S2[i] = S1[i] + 5    where 1 ≤ i < n
//! ```
//!
//! That arc reached only some of the consumer's instances, so the consumer splintered. An arc that
//! reaches them all is called safe.

use cranelift_codegen::ir::Opcode;

use super::relations::{Expression, SimpleRelation};
use super::{Instance, Model};
use crate::presburger::{Affine, Constraint, Result, Set, Var};

/// Maslov's three algorithms for propagating values along the arcs of a value flow graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Propagation {
    /// Only along arcs that carry all that an argument consumes, so that no relation splinters.
    Safe,
    /// Along every arc that neither starts nor ends on a cycle.
    Constant,
    /// Safely, and wherever the number of relations plus the length of the longest cycle then
    /// falls.
    Heuristic,
}

/// An arc from the relation that computes an argument to the relation that consumes it.
pub struct Arc {
    pub from: usize,
    pub to: usize,
    /// The position of the argument among the leaves of the consumer's value.
    argument: usize,
    /// The consumer's instances whose argument the producer computes.
    consumers: Set,
}

/// The result of one propagation.
struct Step {
    relations: Vec<SimpleRelation>,
    is_safe: bool,
}

impl Arc {
    /// Returns the indices of the producer's instance, in the consumer's variables.
    fn indices<'a>(&self, relations: &'a [SimpleRelation]) -> &'a [Affine] {
        match relations[self.to].value.leaves()[self.argument] {
            Expression::Instance(_, indices) => indices,
            _ => &[],
        }
    }
}

impl Model<'_> {
    /// Returns the arcs of the characteristic graph.
    pub fn arcs(&mut self, relations: &[SimpleRelation]) -> Result<Vec<Arc>> {
        let mut arcs = Vec::new();
        for (from, producer) in relations.iter().enumerate() {
            for (to, consumer) in relations.iter().enumerate() {
                for (argument, leaf) in consumer.value.leaves().into_iter().enumerate() {
                    if let Expression::Instance(statement, indices) = leaf
                        && *statement == producer.statement
                    {
                        let consumers = self.consumers(producer, consumer, indices)?;
                        if !consumers.is_empty() {
                            arcs.push(Arc {
                                from,
                                to,
                                argument,
                                consumers,
                            });
                        }
                    }
                }
            }
        }
        Ok(arcs)
    }

    /// Returns the instances of `consumer` for which `indices` may be an instance of `producer`.
    fn consumers(
        &mut self,
        producer: &SimpleRelation,
        consumer: &SimpleRelation,
        indices: &[Affine],
    ) -> Result<Set> {
        let produced = self.overapproximate(&producer.when.clone().into(), |_| false)?;
        let produced = produced.substitute(&at_indices(indices))?;
        self.solver
            .intersection(&produced, &consumer.when.clone().into())
    }

    /// Returns the producer's instances whose values pass along `arc`.
    pub fn transfer_set(&mut self, relations: &[SimpleRelation], arc: &Arc) -> Result<Set> {
        // Name the producer's instance by primed variables, and project the consumer's away.
        let mut equalities = Vec::new();
        for (depth, index) in (1..).zip(arc.indices(relations)) {
            equalities.push(Constraint::equal(
                index,
                &Instance::Primed.var(depth).into(),
            )?);
        }
        let pairs = self
            .solver
            .intersection(&arc.consumers, &Set::of(equalities))?;
        let producers = self.overapproximate(&pairs, |var| Instance::Current.owns(var))?;
        let producers = producers.substitute(&Instance::Primed.renamed(Instance::Current))?;
        self.solver.simplify(&producers)
    }

    /// Returns where `set` may hold, for some values of the hidden variables and of the symbols
    /// that vary.
    fn overapproximate(&mut self, set: &Set, is_hidden: impl Fn(Var) -> bool) -> Result<Set> {
        let projection = self.project_varying(set, is_hidden, 0)?;
        Ok(projection.certain.union(projection.possible))
    }

    /// Propagates for as long as `algorithm` allows: Maslov's Figs. 7 to 9. Returns the relations
    /// after each propagation that splinters one, and at the end.
    pub fn propagate(
        &mut self,
        mut relations: Vec<SimpleRelation>,
        algorithm: Propagation,
    ) -> Result<Vec<Vec<SimpleRelation>>> {
        let mut stages = Vec::new();
        while let Some(step) = self.next_step(&relations, algorithm)? {
            relations = step.relations;
            if !step.is_safe {
                stages.push(relations.clone());
            }
        }
        stages.push(relations);
        Ok(stages)
    }

    /// Makes one more propagation, if `algorithm` has any left to make.
    fn next_step(
        &mut self,
        relations: &[SimpleRelation],
        algorithm: Propagation,
    ) -> Result<Option<Step>> {
        let arcs = self.arcs(relations)?;
        let cycle_lengths = self.longest_cycles(relations.len(), &arcs)?;
        let is_on_cycle = |vertex: usize| cycle_lengths[vertex] != 0;

        let mut splintering = Vec::new();
        for arc in &arcs {
            if !self.can_propagate(relations, arc) {
                continue;
            }
            let is_safe = self.remaining_consumers(relations, arc)?.is_empty();
            let is_chosen = match algorithm {
                Propagation::Constant => !is_on_cycle(arc.from) && !is_on_cycle(arc.to),
                // A value that stays on its cycle would come back to be propagated again.
                Propagation::Safe | Propagation::Heuristic => {
                    is_safe && (!is_on_cycle(arc.from) || has_one_consumer(&arcs, arc))
                }
            };
            if is_chosen {
                let relations = self.propagate_along(relations, arc)?;
                return Ok(Some(Step { relations, is_safe }));
            }
            if !is_safe && algorithm == Propagation::Heuristic {
                splintering.push(arc);
            }
        }

        // The heuristic tries the arcs that splinter, and keeps the first that lowers the cost.
        splintering.sort_by_key(|arc| cycle_lengths[arc.from]);
        for arc in splintering {
            let trial = self.propagate_along(relations, arc)?;
            let trial_arcs = self.arcs(&trial)?;
            let trial_lengths = self.longest_cycles(trial.len(), &trial_arcs)?;
            if graph_cost(&trial_lengths) < graph_cost(&cycle_lengths) {
                return Ok(Some(Step {
                    relations: trial,
                    is_safe: false,
                }));
            }
        }
        Ok(None)
    }

    fn can_propagate(&self, relations: &[SimpleRelation], arc: &Arc) -> bool {
        // A symbol that varies would mean something else in the consumer's instance.
        let SimpleRelation { value, when, .. } = &relations[arc.from];
        arc.from != arc.to && !self.any_varies_below(when.vars().chain(value.vars()), 0)
    }

    /// Returns the consumer's instances that `arc` does not reach.
    fn remaining_consumers(&mut self, relations: &[SimpleRelation], arc: &Arc) -> Result<Set> {
        let all = relations[arc.to].when.clone().into();
        self.solver.difference(&all, &arc.consumers)
    }

    /// Returns the relations after propagation along `arc`: Maslov's Fig. 6.
    fn propagate_along(
        &mut self,
        relations: &[SimpleRelation],
        arc: &Arc,
    ) -> Result<Vec<SimpleRelation>> {
        let producer = &relations[arc.from];
        let consumer = &relations[arc.to];
        let argument = producer
            .value
            .substitute(&at_indices(arc.indices(relations)))?;
        let mut leaves_seen = 0;
        let new_value = replace_leaf(&consumer.value, arc.argument, &argument, &mut leaves_seen);

        // Split the consumer into the instances that get the new value, and those that keep the
        // old.
        let remaining = self.remaining_consumers(relations, arc)?;
        let mut parts = Vec::new();
        for (instances, value) in [(&arc.consumers, &new_value), (&remaining, &consumer.value)] {
            for when in self.solver.simplify(instances)?.conjuncts {
                parts.push(SimpleRelation {
                    statement: consumer.statement,
                    value: value.clone(),
                    when,
                });
            }
        }
        let producer_index = if arc.from > arc.to {
            arc.from + parts.len() - 1
        } else {
            arc.from
        };
        let mut result = relations.to_vec();
        result.splice(arc.to..=arc.to, parts);

        // Drop the producer if nothing consumes it any more.
        let arcs = self.arcs(&result)?;
        if arcs.iter().all(|arc| arc.from != producer_index) {
            result.remove(producer_index);
        }
        Ok(result)
    }

    /// Returns, for each vertex, the length of the longest simple cycle through it, or 0.
    fn longest_cycles(&mut self, vertex_count: usize, arcs: &[Arc]) -> Result<Vec<usize>> {
        (0..vertex_count)
            .map(|vertex| self.longest_cycle_through(vertex, arcs))
            .collect()
    }

    /// Tries every simple path from `start`, for as long as the budget lasts.
    fn longest_cycle_through(&mut self, start: usize, arcs: &[Arc]) -> Result<usize> {
        let mut longest = 0;
        let mut paths = vec![vec![start]];
        while let Some(path) = paths.pop() {
            self.solver.spend(1 + arcs.len() / 8)?;
            for arc in arcs.iter().filter(|arc| path.last() == Some(&arc.from)) {
                if arc.to == start {
                    longest = longest.max(path.len());
                } else if !path.contains(&arc.to) {
                    paths.push([&path[..], &[arc.to]].concat());
                }
            }
        }
        Ok(longest)
    }
}

/// Whether every arc from the producer of `arc` leads to the same consumer.
fn has_one_consumer(arcs: &[Arc], arc: &Arc) -> bool {
    arcs.iter()
        .all(|other| other.from != arc.from || other.to == arc.to)
}

/// Returns the number of vertices plus the length of the longest cycle.
fn graph_cost(cycle_lengths: &[usize]) -> usize {
    cycle_lengths.len() + cycle_lengths.iter().copied().max().unwrap_or(0)
}

/// Returns the substitution of `indices` for the current iteration variables.
fn at_indices(indices: &[Affine]) -> impl Fn(Var) -> Option<Affine> + '_ {
    |var| {
        if !Instance::Current.owns(var) {
            return None;
        }
        indices.get(var.0 as usize).cloned()
    }
}

/// Returns `value` with `new` in place of the leaf at `position`. `leaves_seen` counts the leaves
/// that the walk has passed.
fn replace_leaf(
    value: &Expression,
    position: usize,
    new: &Expression,
    leaves_seen: &mut usize,
) -> Expression {
    let Expression::Apply(opcode, operands) = value else {
        let leaf = if *leaves_seen == position { new } else { value };
        *leaves_seen += 1;
        return leaf.clone();
    };
    let mut new_operands = Vec::new();
    for operand in operands {
        new_operands.push(replace_leaf(operand, position, new, leaves_seen));
    }
    fold(*opcode, new_operands)
}

/// Applies `opcode`, and folds a sum of two affine values, or a sum with zero.
fn fold(opcode: Opcode, operands: Vec<Expression>) -> Expression {
    match (opcode, &operands[..]) {
        (Opcode::Iadd, [Expression::Affine(x), Expression::Affine(y)])
            if let Ok(sum) = x.clone().plus(1, y) =>
        {
            Expression::Affine(sum)
        }
        (Opcode::Iadd, [Expression::Affine(zero), other] | [other, Expression::Affine(zero)])
            if zero.as_constant() == Some(0) =>
        {
            other.clone()
        }
        _ => Expression::Apply(opcode, operands),
    }
}
