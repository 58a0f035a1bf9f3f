//! The characteristic graph, and global value propagation on it: Maslov's section 4.

use cranelift_codegen::ir::Opcode;

use super::relations::{Expression, Relations, Simple};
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

/// From the relation that computes an argument to the one that consumes it.
pub struct Arc {
    pub from: usize,
    pub to: usize,
    /// Among the leaves of the consumer.
    argument: usize,
    /// The consumer's instances whose argument the producer computes.
    consumers: Set,
}

impl Relations {
    fn indices(&self, to: usize, argument: usize) -> &[Affine] {
        if let Expression::Instance(_, indices) = self.0[to].value.leaves()[argument] {
            indices
        } else {
            &[]
        }
    }
}

/// A substitution of `indices` for the iteration variables.
fn at(indices: &[Affine]) -> impl Fn(Var) -> Option<Affine> + '_ {
    |var| {
        indices
            .get(var.0 as usize)
            .filter(|_| Instance::This.owns(var))
            .cloned()
    }
}

/// `value` with `new` for the leaf at `position`, which counts down as leaves go by.
fn replaced(value: &Expression, position: &mut isize, new: &Expression) -> Expression {
    let Expression::Apply(opcode, operands) = value else {
        *position -= 1;
        return if *position == -1 { new } else { value }.clone();
    };
    let operands: Vec<_> = operands
        .iter()
        .map(|operand| replaced(operand, position, new))
        .collect();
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
        _ => Expression::Apply(*opcode, operands),
    }
}

impl Model<'_> {
    /// An arc for each transfer set that is not empty.
    pub fn arcs(&mut self, relations: &Relations) -> Result<Vec<Arc>> {
        let mut arcs = Vec::new();
        for (from, producer) in relations.0.iter().enumerate() {
            for (to, consumer) in relations.0.iter().enumerate() {
                for (argument, leaf) in consumer.value.leaves().into_iter().enumerate() {
                    if let Expression::Instance(statement, indices) = leaf
                        && *statement == producer.statement
                    {
                        let produced = self.loosened(&producer.when.clone().into(), |_| false)?;
                        let produced = produced.substitute(&at(indices))?;
                        let consumers = self
                            .solver
                            .intersection(&produced, &consumer.when.clone().into())?;
                        arcs.extend((!consumers.is_empty()).then_some(Arc {
                            from,
                            to,
                            argument,
                            consumers,
                        }));
                    }
                }
            }
        }
        Ok(arcs)
    }

    /// The producer's instances that pass along `arc`.
    pub fn transfer_set(&mut self, relations: &Relations, arc: &Arc) -> Result<Set> {
        let indices = relations.indices(arc.to, arc.argument).iter().zip(1..);
        let named = indices
            .map(|(index, depth)| Constraint::equal(index, &Instance::Other.var(depth).into()));
        let pairs = self
            .solver
            .intersection(&arc.consumers, &Set::of(named.collect::<Result<Vec<_>>>()?))?;
        let produced = self.loosened(&pairs, |var| Instance::This.owns(var))?;
        self.solver
            .simplify(&produced.substitute(&Instance::Other.renamed(Instance::This))?)
    }

    /// Where `set` may hold, for some values of `hidden` and of the symbols that vary.
    fn loosened(&mut self, set: &Set, hidden: impl Fn(Var) -> bool) -> Result<Set> {
        let (certain, possible) = self.hide(set, hidden, |this, var| this.varies_below(var, 0))?;
        Ok(certain.union(possible))
    }

    /// A symbol that varies would mean something else in the consumer's instance.
    fn can_propagate(&self, relations: &Relations, arc: &Arc) -> bool {
        let Simple { value, when, .. } = &relations.0[arc.from];
        arc.from != arc.to && !self.any_varies_below(when.vars().chain(value.vars()), 0)
    }

    /// Fig. 6.
    fn propagate(&mut self, relations: &Relations, arc: &Arc) -> Result<Relations> {
        let (consumer, indices) = (
            &relations.0[arc.to],
            relations.indices(arc.to, arc.argument),
        );
        let argument = relations.0[arc.from].value.substitute(&at(indices))?;
        let value = replaced(&consumer.value, &mut (arc.argument as isize), &argument);
        let rest = self
            .solver
            .difference(&consumer.when.clone().into(), &arc.consumers)?;
        let mut parts = Vec::new();
        for (set, value) in [(&arc.consumers, &value), (&rest, &consumer.value)] {
            parts.extend(self.solver.simplify(set)?.0.into_iter().map(|when| Simple {
                when,
                value: value.clone(),
                ..*consumer
            }));
        }
        let (mut new, producer) = (
            relations.clone(),
            if arc.from > arc.to {
                arc.from + parts.len() - 1
            } else {
                arc.from
            },
        );
        new.0.splice(arc.to..=arc.to, parts);
        if self.arcs(&new)?.iter().all(|arc| arc.from != producer) {
            new.0.remove(producer);
        }
        Ok(new)
    }

    fn is_safe(&mut self, relations: &Relations, arc: &Arc) -> Result<bool> {
        Ok(self
            .solver
            .difference(&relations.0[arc.to].when.clone().into(), &arc.consumers)?
            .is_empty())
    }

    /// Figs. 7 to 9. Returns the relations after each propagation that splinters one, and at the
    /// end.
    pub fn propagated(
        &mut self,
        mut relations: Relations,
        algorithm: Propagation,
    ) -> Result<Vec<Relations>> {
        let mut stages = Vec::new();
        while let Some((next, is_safe)) = self.step(&relations, algorithm)? {
            stages.extend((!is_safe).then(|| next.clone()));
            relations = next;
        }
        stages.push(relations);
        Ok(stages)
    }

    /// The relations after one more propagation, if any is left to make, and whether that was safe.
    fn step(
        &mut self,
        relations: &Relations,
        algorithm: Propagation,
    ) -> Result<Option<(Relations, bool)>> {
        let arcs = self.arcs(relations)?;
        let cycles = self.longest_cycles(relations, &arcs)?;
        let mut splintering = Vec::new();
        for arc in arcs
            .iter()
            .filter(|arc| self.can_propagate(relations, arc))
            .collect::<Vec<_>>()
        {
            let is_allowed = match algorithm {
                Propagation::Constant => cycles[arc.from] == 0 && cycles[arc.to] == 0,
                // Round a cycle, a value would come back to be propagated again.
                _ => {
                    cycles[arc.from] == 0
                        || arcs
                            .iter()
                            .all(|other| other.from != arc.from || other.to == arc.to)
                }
            };
            match (is_allowed, self.is_safe(relations, arc)?, algorithm) {
                (true, is_safe @ true, _) | (true, is_safe, Propagation::Constant) => {
                    return Ok(Some((self.propagate(relations, arc)?, is_safe)));
                }
                (_, false, Propagation::Heuristic) => splintering.push(arc),
                _ => {}
            }
        }
        let cost = |relations: &Relations, cycles: Vec<usize>| {
            relations.0.len() + cycles.into_iter().max().unwrap_or(0)
        };
        splintering.sort_by_key(|arc| cycles[arc.from]);
        for arc in splintering {
            let trial = self.propagate(relations, arc)?;
            let arcs = self.arcs(&trial)?;
            if cost(&trial, self.longest_cycles(&trial, &arcs)?) < cost(relations, cycles.clone()) {
                return Ok(Some((trial, false)));
            }
        }
        Ok(None)
    }

    /// For each vertex, the length of the longest simple cycle through it, or 0.
    fn longest_cycles(&mut self, relations: &Relations, arcs: &[Arc]) -> Result<Vec<usize>> {
        let longest = |start: usize| {
            let (mut paths, mut longest) = (vec![vec![start]], 0);
            while let Some(path) = paths.pop() {
                self.solver.spend(1 + arcs.len() / 8)?;
                for arc in arcs.iter().filter(|arc| path.last() == Some(&arc.from)) {
                    longest = longest.max(if arc.to == start { path.len() } else { 0 });
                    paths
                        .extend((!path.contains(&arc.to)).then(|| [&path[..], &[arc.to]].concat()));
                }
            }
            Ok(longest)
        };
        (0..relations.0.len()).map(longest).collect()
    }
}
