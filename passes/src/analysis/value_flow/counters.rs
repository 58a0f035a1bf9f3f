//! The iteration variables of loops, and the parameters that are functions of them.

use cranelift_codegen::ir::{Block, Opcode, Value};

use super::scalars::everywhere;
use super::{Cases, Instance, Model};
use crate::analysis::control::Loop;
use crate::analysis::gated::{Kind, Node, Recurrence};
use crate::clif::edges::Edge;
use crate::presburger::{Affine, Constraint, Relation, Result, Set, Unknown, Var};

pub(super) const LONGEST_PERIOD: i128 = 4;

impl Model<'_> {
    /// The parameter that the iteration variable of `lp` follows. Without one, that counts from
    /// zero.
    pub(super) fn counter(&self, lp: Loop) -> Option<Value> {
        let (gated, header) = (&*self.prover, self.cfg().loops().header(lp));
        let steps_by_one = |&param: &Value| {
            let term = &gated.graph[gated.node(param)];
            // A parameter that is only passed round may be the counter of an outer loop.
            matches!(term.kind, Kind::Mu(_, Recurrence::Step(step)) if step.bits() == 1)
                && gated.graph.level(gated.node(param)) == self.depth(header)
                && term.ty.bits() <= 64
                && !self.is_array(term.operands[0])
        };
        self.func()
            .dfg
            .block_params(header)
            .iter()
            .copied()
            .find(steps_by_one)
    }

    /// The first value of the iteration variable.
    ///
    /// This defines the variable, so it must be the same integer whenever it is asked for. `value`
    /// promises only a congruent one: the byte 200 may be an unsigned symbol while its load is
    /// being worked out, and -56 afterwards.
    pub(super) fn first(&mut self, lp: Loop) -> Result<Cases> {
        if let Some(first) = self.firsts.get(&lp) {
            return Ok(first.to_vec());
        }
        let Some(counter) = self.counter(lp) else {
            return Ok(everywhere(Affine::default()));
        };
        let start = self.prover.graph[self.prover.node(counter)].operands[0];
        let outside = self.parent(self.cfg().loops().header(lp)).ok_or(Unknown)?;
        let found = self.value(start, outside);
        // That search may have come back here. Its answer has then been used already, and stands.
        Ok(self.firsts.entry(lp).or_insert(found).to_vec())
    }

    /// How many iterations have gone before.
    pub(super) fn count(&mut self, lp: Loop) -> Result<Cases> {
        let var = Affine::from(Instance::This.var(self.depth(self.cfg().loops().header(lp))));
        self.first(lp)?
            .into_iter()
            .map(|(when, first)| Ok((when, var.minus(&first)?)))
            .collect()
    }

    /// Where the iteration variable has reached its first value.
    pub(super) fn started(&mut self, lp: Loop) -> Result<Set> {
        where_count(&self.count(lp)?, 0, Relation::NotNegative)
    }

    /// The value of `mu`, if it is a linear, periodic or wrap-around variable of `lp`.
    pub(super) fn recurring(&mut self, mu: Node, lp: Loop, block: Block) -> Result<Cases> {
        let header = self.cfg().loops().header(lp);
        let (depth, outside) = (self.depth(header), self.parent(header).ok_or(Unknown)?);
        if self
            .counter(lp)
            .is_some_and(|counter| self.prover.node(counter) == mu)
        {
            return Ok(everywhere(Instance::This.var(depth).into()));
        }
        let count = self.count(lp)?;
        let start = self.value(self.prover.graph[mu].operands[0], outside);
        if let Some(linear) = self
            .prover
            .linear(mu, depth)
            .filter(|_| self.prover.is_integer(mu))
        {
            let (step, mut travel) = (self.value(linear.step, outside), Vec::new());
            for (when, count, step) in self.pairs(&count, &step, block)? {
                travel.push((when, self.product(&step, &count, block)?));
            }
            let pairs = self.pairs(&start, &travel, block)?;
            return pairs
                .into_iter()
                .map(|(when, start, travel)| Ok((when, start.plus(1, &travel)?)))
                .collect();
        }
        if let Some(phases) = self.phases(mu, depth) {
            let mut cases = Vec::new();
            for (&phase, remainder) in phases.iter().zip(0..) {
                let set = where_count(
                    &count,
                    remainder,
                    Relation::MultipleOf(phases.len() as i128),
                )?;
                let phase = self.value(phase, outside);
                cases.extend(self.restricted(&phase, &set, block)?);
            }
            return Ok(cases);
        }
        let later = self.passed_round(mu, header)?;
        let mut cases = self.restricted(&start, &where_count(&count, 0, Relation::Zero)?, block)?;
        cases.extend(self.restricted(
            &later,
            &where_count(&count, 1, Relation::NotNegative)?,
            block,
        )?);
        Ok(cases)
    }

    /// What the previous iteration passed to `mu`, if that depends on nothing but its number.
    fn passed_round(&mut self, mu: Node, header: Block) -> Result<Cases> {
        let (cfg, depth) = (self.cfg(), self.depth(header));
        let (&[Edge { from: latch, .. }], Some(next)) =
            (cfg.retreating_edges(header), self.prover.next(mu))
        else {
            return Err(Unknown);
        };
        let (back, mut cases) = (one_iteration_back(depth)?, Vec::new());
        for (when, value) in self.value(next, latch).iter() {
            if self.any_varies_below(when.vars().chain(value.vars()), depth - 1)
                || self.depth(latch) != depth
            {
                return Err(Unknown);
            }
            cases.extend(when.substitute(&back)?.zip(Some(value.substitute(&back)?)));
        }
        Ok(cases)
    }

    /// What `mu` is in each iteration of its period, if it takes turns with others or is mirrored.
    fn phases(&mut self, mu: Node, depth: u32) -> Option<Vec<Node>> {
        let (gated, mut member) = (&mut *self.prover, mu);
        let (start, next) = (gated.graph[mu].operands[0], gated.next(mu)?);
        if let (Kind::Operation(data, 0), &[x, y]) =
            (gated.graph[next].kind, &gated.graph[next].operands[..])
        {
            let (opcode, other) = (data.opcode(), if y == mu { x } else { y });
            let is_mirror = (opcode == Opcode::Isub && y == mu)
                || (opcode == Opcode::Bxor && (x == mu || y == mu));
            return (is_mirror && gated.graph.level(other) < depth)
                .then(|| vec![start, gated.graph.binary(opcode, other, start)]);
        }
        let mut phases = Vec::new();
        while matches!(gated.graph[member].kind, Kind::Mu(level, _) if level == depth)
            && phases.len() < LONGEST_PERIOD as usize
        {
            phases.push(gated.graph[member].operands[0]);
            member = gated.next(member)?;
            if member == mu {
                return Some(phases);
            }
        }
        None
    }
}

/// A substitution that turns what is said of one iteration of the loop at `depth` into the same of
/// the one before.
pub(super) fn one_iteration_back(depth: u32) -> Result<impl Fn(Var) -> Option<Affine>> {
    let var = Instance::This.var(depth);
    let previous = Affine::from(var).offset(-1)?;
    Ok(move |other| (other == var).then(|| previous.clone()))
}

/// Where `count - number` has `relation`.
fn where_count(count: &Cases, number: i128, relation: Relation) -> Result<Set> {
    let mut set = Set::default();
    for (when, count) in count {
        set.0.extend(
            when.clone()
                .and([Constraint::new(count.clone().offset(-number)?, relation)]),
        );
    }
    Ok(set)
}
