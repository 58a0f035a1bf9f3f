//! Scalars as piecewise affine functions, and conditions as sets.
//!
//! A value is only congruent to its expression, modulo its width, which sums and products keep. A comparison or an
//! extension needs its reading as an integer. That is the expression where it is in range, and a symbol elsewhere.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, Opcode, Value};

use super::{Goal, Instance, Licence, Meaning, Model, Pieces};
use crate::analysis::control::Loop;
use crate::analysis::gated::{Kind, Node, Recurrence};
use crate::analysis::symbolic::{Sign, limits};
use crate::clif::constant::Constant;
use crate::presburger::{Affine, Conjunct, Constraint, Relation, Result, Set, Unknown, Var};

const MOST_PIECES: usize = 16;
const LONGEST_PERIOD: i128 = 4;

type Cases = Vec<(Conjunct, Affine)>;

fn everywhere(value: Affine) -> Cases {
    vec![(Conjunct::default(), value)]
}

/// The largest factors that are known to make a product of this many bits.
fn largest_factor(bits: u32) -> i128 {
    1 << (bits / 2 - 1).min(28)
}

impl Model<'_> {
    /// `node` is as seen from `block`. It never fails, since a symbol will do for anything.
    pub(super) fn value(&mut self, node: Node, block: Block) -> Pieces {
        if let Some(known) = self.values.get(&(node, block)) {
            return known.clone();
        }
        let is_waiting = self.in_progress.contains(&Goal::Value(node, block));
        let cases = self
            .pursue(Goal::Value(node, block), |this| this.evaluate(node, block))
            .ok()
            .filter(|cases| cases.len() <= MOST_PIECES);
        let pieces: Pieces = cases.unwrap_or_else(|| everywhere(self.opaque(node, block))).into();
        if !is_waiting {
            self.values.insert((node, block), pieces.clone());
        }
        pieces
    }

    fn sign_of(&self, node: Node) -> Sign {
        if self.unsigned.contains(&node) { Sign::Unsigned } else { Sign::Signed }
    }

    pub(super) fn opaque(&mut self, node: Node, block: Block) -> Affine {
        let (known, ty) = (self.symbols.len(), self.prover.gated.graph[node].ty);
        let var = self.value_symbol(node, self.sign_of(node), block);
        let is_wide = self.symbols.len() != known
            && self.symbols[known].level == 0
            && ty.is_int()
            && matches!(ty.bits(), 32 | 64);
        let largest = match self.licence {
            _ if !is_wide => return var.into(),
            Licence::None | Licence::Apart => return var.into(),
            Licence::Small if !self.is_array(node) => largest_factor(ty.bits()) / 2,
            _ => 1 << (ty.bits() - 8),
        };
        if let Some(bounds) =
            self.solver.bounds.get_mut(&var).filter(|bounds| bounds.0 < largest && largest < bounds.1)
        {
            *bounds = (bounds.0.max(-largest), largest);
            self.symbols[known].is_assumed = Some(false);
        }
        var.into()
    }

    fn evaluate(&mut self, node: Node, block: Block) -> Result<Cases> {
        use Opcode::*;
        let term = self.prover.gated.graph[node].clone();
        let is_integer = term.ty.is_int() && term.ty.bits() <= 64;
        let (opcode, x, y) = match (term.kind, &term.operands[..]) {
            _ if self.is_array(node) => return Err(Unknown),
            (Kind::Opaque(value), _) => return self.loaded(value, block),
            (Kind::Gamma, &[test, yes, no]) => {
                let mut cases = Vec::new();
                for (truth, arm) in [(true, yes), (false, no)] {
                    let (set, arm) = (self.test(test, truth, block)?, self.value(arm, block));
                    cases.extend(self.restricted(&arm, &set, block)?);
                }
                return Ok(cases);
            }
            (Kind::Mu(depth, _), _) => {
                return self.recurring(node, self.cycle(block, depth).ok_or(Unknown)?, block);
            }
            _ if !is_integer => return Err(Unknown),
            (Kind::Constant(constant), _) => return Ok(everywhere(Affine::number(constant.signed())?)),
            (Kind::Eta(_), _) => {
                return self
                    .prover
                    .gated
                    .exit_value(node)
                    .map(|closed| self.value(closed, block).to_vec())
                    .ok_or(Unknown);
            }
            (Kind::Operation(data, 0), &([x @ y] | [x, y])) if self.prover.is_integer(x) => {
                (data.opcode(), x, y)
            }
            _ => return Err(Unknown),
        };
        let constant = self.prover.gated.graph.as_constant(y).map(Constant::signed);
        let scaled = |this: &mut Self, factor| {
            this.value(x, block)
                .iter()
                .map(|(when, value)| Ok((when.clone(), value.scaled(factor)?)))
                .collect()
        };
        match (opcode, constant) {
            (Uextend, _) => self.reading(x, Sign::Unsigned, block),
            (Sextend, _) => self.reading(x, Sign::Signed, block),
            (Ireduce, _) => scaled(self, 1),
            (Ineg, _) => scaled(self, -1),
            (Imul, Some(factor)) => scaled(self, factor),
            (Ishl, Some(amount)) => scaled(self, 1 << (amount as u32 % term.ty.bits())),
            (Iadd | Isub | Imul, _) if opcode != Imul || self.prover.gated.graph.level(node) != 0 => {
                let (x, y) = (self.value(x, block), self.value(y, block));
                let combine = |this: &mut Self, x: &Affine, y: &Affine| match opcode {
                    Imul => this.product(x, y, block),
                    _ => x.clone().plus(if opcode == Iadd { 1 } else { -1 }, y),
                };
                self.pairs(&x, &y, block)?
                    .into_iter()
                    .map(|(when, x, y)| Ok((when, combine(self, &x, &y)?)))
                    .collect()
            }
            (Band | Urem, _) if self.prover.gated.graph.level(node) == 0 => Err(Unknown),
            (Band, Some(mask @ (1 | 3))) => remainders(&self.value(x, block), mask + 1),
            (Urem, Some(modulus @ 2..=LONGEST_PERIOD)) => {
                remainders(&self.reading(x, Sign::Unsigned, block)?, modulus)
            }
            (Smin | Smax | Umin | Umax, _) => {
                let sign = if matches!(opcode, Smin | Smax) { Sign::Signed } else { Sign::Unsigned };
                let (x, y, mut cases) =
                    (self.reading(x, sign, block)?, self.reading(y, sign, block)?, Vec::new());
                for (when, x, y) in self.pairs(&x, &y, block)? {
                    for (low, gap, high) in [(&x, 0, &y), (&y, 1, &x)] {
                        let chosen = if matches!(opcode, Smin | Umin) { low } else { high };
                        cases.extend(
                            when.clone()
                                .and([Constraint::below(low, gap, high)?])
                                .map(|when| (when, chosen.clone())),
                        );
                    }
                }
                Ok(cases)
            }
            _ => Err(Unknown),
        }
    }

    fn product(&mut self, x: &Affine, y: &Affine, block: Block) -> Result<Affine> {
        for (stride, count) in [(x, y), (y, x)] {
            match (stride.terms(), stride.constant()) {
                ([], factor) => return count.scaled(factor),
                (&[(var, factor)], constant)
                    if self.symbol_of(var).is_some_and(|symbol| symbol.level == 0) =>
                {
                    let level = count
                        .vars()
                        .map(|var| self.symbol_of(var).map_or(var.0 + 1, |symbol| symbol.level))
                        .max()
                        .unwrap_or(0);
                    return count.scaled(constant)?.plus(
                        factor,
                        &self.symbol(Meaning::Product(var, count.clone()), block, level, None).into(),
                    );
                }
                _ => {}
            }
        }
        Err(Unknown)
    }

    fn is_possible(&mut self, when: &Conjunct, block: Block) -> Result<bool> {
        let domain = self.domain(block)?;
        domain
            .0
            .iter()
            .filter_map(|known| known.meet(when))
            .try_fold(false, |found, both| Ok(found || self.solver.is_feasible(&both)?))
    }

    fn restricted(&mut self, cases: &[(Conjunct, Affine)], set: &Set, block: Block) -> Result<Cases> {
        let set: Cases = set.0.iter().map(|when| (when.clone(), Affine::default())).collect();
        Ok(self.pairs(cases, &set, block)?.into_iter().map(|(when, value, _)| (when, value)).collect())
    }

    /// The ways in which a case of each can hold at once.
    fn pairs(
        &mut self,
        these: &[(Conjunct, Affine)],
        those: &[(Conjunct, Affine)],
        block: Block,
    ) -> Result<Vec<(Conjunct, Affine, Affine)>> {
        let mut pairs = Vec::new();
        for ((this, x), (that, y)) in these.iter().flat_map(|this| those.iter().map(move |that| (this, that)))
        {
            if let Some(both) = this.meet(that)
                && (both == *this || self.is_possible(&both, block)?)
            {
                pairs.push((both, x.clone(), y.clone()));
            }
        }
        Ok(pairs)
    }

    /// The integer that `node` is when it is read with `sign`.
    pub(super) fn reading(&mut self, node: Node, sign: Sign, block: Block) -> Result<Cases> {
        let (bits, pieces) = (self.prover.gated.graph[node].ty.bits(), self.value(node, block));
        self.confined(&pieces, bits, limits(bits, sign), block, |this| this.value_symbol(node, sign, block))
    }

    /// The cases, where they are within `limits`, and `symbol` elsewhere.
    pub(super) fn confined(
        &mut self,
        cases: &[(Conjunct, Affine)],
        bits: u32,
        limits: (i128, i128),
        block: Block,
        symbol: impl Fn(&mut Self) -> Var,
    ) -> Result<Cases> {
        let mut confined = Vec::new();
        for (when, value) in cases {
            if let Some(constant) = value.as_constant()
                && limits.1 - limits.0 == (1 << bits) - 1
            {
                confined.push((
                    when.clone(),
                    Affine::number((constant - limits.0).rem_euclid(1 << bits) + limits.0)?,
                ));
                continue;
            }
            let mut inside = Some(when.clone());
            for constraint in self.room(value, bits, limits)? {
                let Some(so_far) = inside else { break };
                let outside = so_far.clone().and(constraint.negations()?);
                inside = match outside {
                    Some(outside) if self.is_possible(&outside, block)? => {
                        self.wraps.push((block, outside.clone().into()));
                        let wrapped = self.wrapped_once(value, &outside, bits, limits)?;
                        confined.push((outside, wrapped.unwrap_or_else(|| symbol(self).into())));
                        so_far.and([constraint])
                    }
                    _ => Some(so_far),
                };
            }
            confined.extend(inside.map(|inside| (inside, value.clone())));
        }
        Ok(confined)
    }

    /// What `value` wraps to, if it is sure to lie just one lap outside all of a type's `limits`.
    fn wrapped_once(
        &mut self,
        value: &Affine,
        when: &Conjunct,
        bits: u32,
        limits: (i128, i128),
    ) -> Result<Option<Affine>> {
        let is_plain = limits.1 - limits.0 == (1 << bits) - 1
            && value
                .terms()
                .iter()
                .all(|&(var, factor)| factor.abs() == 1 && self.solver.bounds.contains_key(&var));
        for lap in [1, -1].into_iter().filter(|_| is_plain) {
            let wrapped = value.clone().offset(lap << bits)?;
            let [above, below] = Constraint::within(&wrapped, limits)?;
            if self.solver.implies(when, &above)? && self.solver.implies(when, &below)? {
                return Ok(Some(wrapped));
            }
        }
        Ok(None)
    }

    /// Constraints that keep `value` within `limits`.
    fn room(
        &mut self,
        value: &Affine,
        bits: u32,
        (mut least, mut most): (i128, i128),
    ) -> Result<Vec<Constraint>> {
        let (mut constraints, mut rest, largest) = (Vec::new(), value.clone(), largest_factor(bits));
        for &(var, coefficient) in value.terms() {
            self.note_use(var);
            if let Some(Meaning::Product(stride, count)) =
                self.symbol_of(var).map(|symbol| symbol.meaning.clone())
            {
                self.note_use(stride);
                constraints.extend(
                    [
                        Constraint::within(&stride.into(), (0, largest))?,
                        Constraint::within(&count, (0, largest))?,
                    ]
                    .concat(),
                );
                let extreme = Affine::number(largest * largest)?.scaled(coefficient)?.constant();
                (rest, least, most) = (rest.without(var), least - extreme.min(0), most - extreme.max(0));
            }
        }
        let plain = rest.interval(|var| self.solver.bounds.get(&var).copied());
        let [above, below] = Constraint::within(&rest, (least, most))?;
        constraints.extend(
            [
                (above, plain.is_some_and(|plain| plain.0 >= least)),
                (below, plain.is_some_and(|plain| plain.1 <= most)),
            ]
            .into_iter()
            .filter_map(|(constraint, holds)| (!holds).then_some(constraint)),
        );
        Ok(constraints)
    }

    fn note_use(&mut self, var: Var) {
        let symbol = var
            .0
            .checked_sub(super::SUBJECT.0 + 1)
            .and_then(|number| self.symbols.get_mut(number as usize / 2));
        symbol.and_then(|symbol| symbol.is_assumed.as_mut()).into_iter().for_each(|is_used| *is_used = true);
    }

    /// Where `condition`, as seen from `block`, is non-zero, or with `false`, where it is zero.
    pub(super) fn truth(&mut self, condition: Node, truth: bool, block: Block) -> Result<Set> {
        self.solver.spend(1)?;
        let flag = self.prover.gated.graph.truth(condition);
        let Some([test, yes, no]) = self.prover.gated.graph.as_gamma(flag) else {
            let constant = self.prover.gated.graph.as_constant(flag).ok_or(Unknown)?;
            return Ok(if (constant.bits() != 0) == truth { Set::everything() } else { Set::default() });
        };
        [(true, yes), (false, no)].into_iter().try_fold(Set::default(), |so_far, (holds, arm)| {
            let arm = self.truth(arm, truth, block)?;
            let test = if arm.is_empty() { Set::default() } else { self.test(test, holds, block)? };
            Ok(so_far.union(self.solver.intersection(&test, &arm)?))
        })
    }

    pub(super) fn test(&mut self, test: Node, truth: bool, block: Block) -> Result<Set> {
        let cases = match self.prover.parts(test) {
            None => everywhere(self.value_symbol(test, Sign::Unsigned, block).into()),
            Some((IntCC::Equal, x, y)) => {
                let (bits, difference) = (
                    self.prover.gated.graph[x].ty.bits(),
                    self.prover.gated.graph.binary(Opcode::Isub, x, y),
                );
                let (pieces, most) = (self.value(difference, block), limits(bits, Sign::Unsigned).1);
                self.confined(&pieces, bits, (-most, most), block, |this| {
                    this.value_symbol(difference, Sign::Signed, block)
                })?
            }
            Some((cond, x, y)) => {
                let (x, y) =
                    (self.reading(x, Sign::of(cond), block)?, self.reading(y, Sign::of(cond), block)?);
                self.pairs(&x, &y, block)?
                    .into_iter()
                    .map(|(when, x, y)| Ok((when, y.minus(&x)?.offset(-1)?)))
                    .collect::<Result<_>>()?
            }
        };
        let mut set = Set::default();
        for (when, value) in cases {
            let holds = match self.prover.parts(test) {
                None => Constraint::below(&Affine::default(), 1, &value)?,
                Some((cond, ..)) => Constraint::new(
                    value,
                    if cond == IntCC::Equal { Relation::Zero } else { Relation::NotNegative },
                ),
            };
            set.0.extend(
                if truth { vec![holds] } else { holds.negations()? }
                    .into_iter()
                    .filter_map(|constraint| when.clone().and([constraint])),
            );
        }
        Ok(set)
    }

    /// The parameter that the iteration variable of `cycle` follows. Without one, that counts from zero.
    pub(super) fn counter(&self, cycle: Loop) -> Option<Value> {
        let (gated, header) = (&self.prover.gated, self.flow().loops().header(cycle));
        let steps_by_one = |&param: &Value| {
            let term = &gated.graph[gated.node(param)];
            // A parameter that is only passed round may be the counter of an outer loop.
            matches!(term.kind, Kind::Mu(_, Recurrence::Step(step)) if step.bits() == 1)
                && gated.graph.level(gated.node(param)) == self.depth(header)
                && term.ty.bits() <= 64
                && !self.is_array(term.operands[0])
        };
        self.func().dfg.block_params(header).iter().copied().find(steps_by_one)
    }

    /// The first value of the iteration variable.
    pub(super) fn first(&mut self, cycle: Loop) -> Result<Cases> {
        let Some(counter) = self.counter(cycle) else { return Ok(everywhere(Affine::default())) };
        let (start, header) = (
            self.prover.gated.graph[self.prover.gated.node(counter)].operands[0],
            self.flow().loops().header(cycle),
        );
        Ok(self.value(start, self.parent(header).ok_or(Unknown)?).to_vec())
    }

    /// How many iterations have gone before.
    pub(super) fn count(&mut self, cycle: Loop) -> Result<Cases> {
        let var = Affine::from(Instance::This.var(self.depth(self.flow().loops().header(cycle))));
        self.first(cycle)?.into_iter().map(|(when, first)| Ok((when, var.minus(&first)?))).collect()
    }

    /// Linear, periodic and wrap-around variables.
    fn recurring(&mut self, mu: Node, cycle: Loop, block: Block) -> Result<Cases> {
        let header = self.flow().loops().header(cycle);
        let (depth, outside) = (self.depth(header), self.parent(header).ok_or(Unknown)?);
        let var = Instance::This.var(depth);
        if self.counter(cycle).is_some_and(|counter| self.prover.gated.node(counter) == mu) {
            return Ok(everywhere(var.into()));
        }
        let (count, start) =
            (self.count(cycle)?, self.value(self.prover.gated.graph[mu].operands[0], outside));
        if let Some(linear) = self.prover.gated.linear(mu, depth).filter(|_| self.prover.is_integer(mu)) {
            let step = self.value(linear.step, outside);
            let travel = self
                .pairs(&count, &step, block)?
                .into_iter()
                .map(|(when, count, step)| Ok((when, self.product(&step, &count, block)?)));
            let travel: Cases = travel.collect::<Result<_>>()?;
            return self
                .pairs(&start, &travel, block)?
                .into_iter()
                .map(|(when, start, travel)| Ok((when, start.plus(1, &travel)?)))
                .collect();
        }
        let counts = |relation: &dyn Fn(Affine) -> Result<Constraint>| -> Result<Set> {
            count
                .iter()
                .filter_map(|(when, count)| {
                    relation(count.clone()).map(|constraint| when.clone().and([constraint])).transpose()
                })
                .collect()
        };
        let mut cases = Vec::new();
        if let Some(phases) = self.phases(mu, depth) {
            for (&phase, remainder) in phases.iter().zip(0..) {
                let set = counts(&|count| {
                    Ok(Constraint::new(count.offset(-remainder)?, Relation::MultipleOf(phases.len() as i128)))
                })?;
                let phase = self.value(phase, outside);
                cases.extend(self.restricted(&phase, &set, block)?);
            }
            return Ok(cases);
        }

        let mut latches = self.flow().predecessors(header).filter(|&from| self.flow().retreats(from, header));
        let (Some(latch), None, Some(next)) = (latches.next(), latches.next(), self.prover.gated.next(mu))
        else {
            return Err(Unknown);
        };
        let (previous, mut later) = (Affine::from(var).offset(-1)?, Vec::new());
        for (when, value) in self.value(next, latch).iter() {
            if when.vars().chain(value.vars()).any(|var| self.varies_below(var, depth - 1))
                || self.depth(latch) != depth
            {
                return Err(Unknown);
            }
            let back = |other| (other == var).then(|| previous.clone());
            later.extend(when.substitute(&back)?.zip(Some(value.substitute(&back)?)));
        }
        cases.extend(self.restricted(
            &start,
            &counts(&|count| Ok(Constraint::new(count, Relation::Zero)))?,
            block,
        )?);
        cases.extend(self.restricted(
            &later,
            &counts(&|count| Constraint::below(&Affine::default(), 1, &count))?,
            block,
        )?);
        Ok(cases)
    }

    /// What `mu` is in each iteration of its period, if it takes turns with others or is mirrored.
    fn phases(&mut self, mu: Node, depth: u32) -> Option<Vec<Node>> {
        let (gated, mut member) = (&mut self.prover.gated, mu);
        let (start, next) = (gated.graph[mu].operands[0], gated.next(mu)?);
        if let (Kind::Operation(data, 0), &[x, y]) = (gated.graph[next].kind, &gated.graph[next].operands[..])
        {
            let (opcode, other) = (data.opcode(), if y == mu { x } else { y });
            let is_mirror =
                (opcode == Opcode::Isub && y == mu) || (opcode == Opcode::Bxor && (x == mu || y == mu));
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

fn remainders(cases: &[(Conjunct, Affine)], modulus: i128) -> Result<Cases> {
    let mut remainders = Vec::new();
    for ((when, value), remainder) in
        cases.iter().flat_map(|case| (0..modulus).map(move |remainder| (case, remainder)))
    {
        let when = when
            .clone()
            .and([Constraint::new(value.clone().offset(-remainder)?, Relation::MultipleOf(modulus))]);
        remainders.extend(when.zip(Some(Affine::number(remainder)?)));
    }
    Ok(remainders)
}
