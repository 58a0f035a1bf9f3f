//! Proves that a polynomial is not negative, by backward substitution.
//!
//! ```text
//! goal:                          n - j - 1 >= 0
//! j = i >> 1, so j <= i / 2:     2n - i - 1 >= 0
//! i < n is on the path:          n >= 0, which its range shows
//! ```
//!
//! Nodes are numbered in an order that follows dominance, so the greatest atom is one that no other
//! depends on. As in Tu and Padua's Unify, that one goes first, and the proof stops as soon as
//! ranges settle what is left. It is replaced by a bound on the side that can only make the goal
//! harder: one from a test, from its definition, or from its loop.
//!
//! Each `by_` method tries one source of bounds, and returns whether that proved the goal.

use cranelift_codegen::ir::Opcode;
use cranelift_codegen::ir::condcodes::IntCC;

use super::paths::Fact;
use super::polynomial::{Atom, Polynomial};
use super::range::{arithmetic, limits};
use super::{Effort, Prover, Sign};
use crate::analysis::gated::{Kind, Node};

/// `factor × atom + rest >= 0`, where `factor` has one sign.
struct Goal<'a> {
    whole: &'a Polynomial,
    atom: Atom,
    factor: Polynomial,
    rest: Polynomial,
    /// Whether the factor is negative, so that the atom must be bounded from above.
    needs_upper: bool,
}

impl Prover<'_> {
    /// Proves that `x + gap <= y`.
    pub(super) fn prove_ordered(&mut self, x: Node, y: Node, sign: Sign, gap: i128) -> bool {
        let slack = self.slack(x, y, sign, gap);
        slack.is_some_and(|slack| self.prove_non_negative(&slack))
    }

    /// Whether adding, subtracting or multiplying `x` and `y` gives a result that fits their type.
    pub fn fits(&mut self, opcode: Opcode, sign: Sign, x: Node, y: Node) -> bool {
        let (min, max) = limits(self.graph[x].ty.bits(), sign);
        let x = self.as_polynomial(x, sign);
        let y = self.as_polynomial(y, sign);
        let Some(exact) = x.apply(opcode, &y) else {
            return false;
        };
        let room_above = Polynomial::from(max).minus(&exact);
        let room_below = exact.offset(-min);
        [room_above, room_below].into_iter().all(|room| {
            self.steps_left = Effort::Full as u32;
            room.is_some_and(|room| self.prove_non_negative(&room))
        })
    }

    /// Returns `y - x - gap`.
    pub(super) fn slack(&mut self, x: Node, y: Node, sign: Sign, gap: i128) -> Option<Polynomial> {
        let x = self.as_polynomial(x, sign);
        let y = self.as_polynomial(y, sign);
        y.minus(&x)?.offset(-gap)
    }

    /// Reads `node` with `sign`, as a constant or an atom.
    pub(super) fn as_polynomial(&mut self, node: Node, sign: Sign) -> Polynomial {
        let range = self.range_here(node);
        if range.as_constant().is_some() {
            let (constant, _) = range.get(sign);
            return constant.into();
        }
        // A node that cannot be negative is always read as unsigned, so that its readings cancel.
        let sign = if range.is_non_negative() {
            Sign::Unsigned
        } else {
            sign
        };
        Atom { node, sign }.into()
    }

    pub(super) fn prove_non_negative(&mut self, whole: &Polynomial) -> bool {
        match self.interval(whole) {
            Some((min, _)) if min >= 0 => return true,
            Some((_, max)) if max < 0 => return false,
            _ => {}
        }
        if self.follows_from_hypothesis(whole) {
            return true;
        }
        let Some(goal) = self.isolate_latest_atom(whole) else {
            return false;
        };

        // A test against something else in the goal is the likeliest to end the proof.
        let facts = self.facts_about(goal.atom.node);
        for &fact in &facts {
            if self.relates_atoms(fact, &goal) && self.by_fact(&goal, fact) {
                return true;
            }
        }
        if self.by_definition(&goal) {
            return true;
        }
        for &fact in &facts {
            if !self.relates_atoms(fact, &goal) && self.by_fact(&goal, fact) {
                return true;
            }
        }
        self.prove_by_induction(whole, goal.atom.node)
            || self.by_range(&goal)
            || self.by_other_sign(&goal, &facts)
    }

    fn is_non_negative_by_ranges(&mut self, polynomial: &Polynomial) -> bool {
        self.interval(polynomial).is_some_and(|(min, _)| min >= 0)
    }

    /// Whether ranges show that `goal` is at least as great as an induction hypothesis.
    fn follows_from_hypothesis(&mut self, goal: &Polynomial) -> bool {
        (0..self.context.hypotheses.len()).any(|index| {
            let excess = goal.clone().minus(&self.context.hypotheses[index]);
            excess.is_some_and(|excess| self.is_non_negative_by_ranges(&excess))
        })
    }

    /// Takes a step, and picks the atom to replace. `None` if there is no telling from which side
    /// it must be bounded.
    fn isolate_latest_atom<'p>(&mut self, whole: &'p Polynomial) -> Option<Goal<'p>> {
        let atom = whole.atoms().max()?;
        if !self.take_step() {
            return None;
        }
        let (factor, rest) = whole.split(atom)?;
        let (factor_min, factor_max) = self.interval(&factor)?;
        if factor_min < 0 && factor_max > 0 {
            return None;
        }
        Some(Goal {
            whole,
            atom,
            factor,
            rest,
            needs_upper: factor_min < 0,
        })
    }

    /// Whether `fact` mentions another atom of the goal.
    fn relates_atoms(&self, fact: Fact, goal: &Goal) -> bool {
        let is_other_atom = |&node: &Node| node != goal.atom.node && goal.whole.mentions(node);
        self.graph[fact.condition]
            .operands
            .iter()
            .any(is_other_atom)
    }

    /// Tries the goal with `bound` for its atom.
    fn by_bound(&mut self, goal: &Goal, bound: &Polynomial) -> bool {
        self.by_fractional_bound(goal, bound, 1)
    }

    /// Tries the goal with `numerator / divisor` for its atom.
    fn by_fractional_bound(&mut self, goal: &Goal, numerator: &Polynomial, divisor: i128) -> bool {
        // Multiply through by the divisor. The goal is an integer, so it is enough that it is above
        // -1.
        let harder = goal
            .factor
            .times(numerator)
            .and_then(|sum| sum.plus(divisor, &goal.rest))
            .and_then(|sum| sum.offset(divisor - 1));
        harder.is_some_and(|harder| self.prove_non_negative(&harder))
    }

    fn by_range(&mut self, goal: &Goal) -> bool {
        let (min, max) = self.range_here(goal.atom.node).get(goal.atom.sign);
        // With no other atom, this is the test of ranges that has failed already.
        if goal.rest.is_constant() && goal.factor.is_constant() {
            return false;
        }
        let bound = if goal.needs_upper { max } else { min };
        self.by_bound(goal, &bound.into())
    }

    /// Runs `proof`, unless the proof in progress has already used the fact or conversion `key`.
    fn use_once(&mut self, key: Node, proof: impl FnOnce(&mut Self) -> bool) -> bool {
        if self.steps_left == 0 || self.context.used.contains(&key) {
            return false;
        }
        self.context.used.push(key);
        let is_proved = proof(self);
        self.context.used.pop();
        is_proved
    }

    fn by_fact(&mut self, goal: &Goal, fact: Fact) -> bool {
        let Some((cond, x, y)) = self.as_comparison(fact.condition) else {
            return false;
        };
        // The fact is needed as `low + gap <= high`, with the atom in `low` for an upper bound.
        let is_on_left = self.offset_from(goal.atom.node, x).is_some();
        let (low, high) = if is_on_left == goal.needs_upper {
            (x, y)
        } else {
            (y, x)
        };
        let (sign, gap) = match (cond, fact.truth) {
            (IntCC::Equal, true) => (goal.atom.sign, 0),
            (IntCC::Equal, false) => (goal.atom.sign, 1),
            (_, true) if low == x => (Sign::of(cond), 1),
            (_, false) if low != x => (Sign::of(cond), 0),
            // It bounds the atom from the wrong side.
            _ => return false,
        };
        let Some(slack) = self.slack(low, high, sign, gap) else {
            return false;
        };
        // A comparison with a constant is part of the range already.
        if slack.atoms().nth(1).is_none() {
            return false;
        }
        self.use_once(fact.condition, |prover| {
            // The slack is not negative, so moving the atom by that much gives a bound.
            let direction = if goal.needs_upper { 1 } else { -1 };
            let bound = Polynomial::from(goal.atom).plus(direction, &slack);
            if !bound.is_some_and(|bound| prover.by_bound(goal, &bound)) {
                return false;
            }
            // `low != high` gives `low < high` only with a proof of `low <= high`.
            let is_disequality = cond == IntCC::Equal && !fact.truth;
            !is_disequality || prover.prove_ordered(low, high, sign, 0)
        })
    }

    /// Tries the atom's other reading, if the goal or one of the `facts` about the atom uses that.
    fn by_other_sign(&mut self, goal: &Goal, facts: &[Fact]) -> bool {
        let Atom { node, sign } = goal.atom;
        let other = Atom {
            node,
            sign: sign.other(),
        };
        let has_other_sign = |fact: &Fact| match self.as_comparison(fact.condition) {
            Some((cond, ..)) => cond != IntCC::Equal && Sign::of(cond) != sign,
            None => false,
        };
        let is_used =
            goal.whole.atoms().any(|atom| atom == other) || facts.iter().any(has_other_sign);
        is_used && self.use_once(node, |prover| prover.by_unwrapped(goal, other.into()))
    }

    /// Tries the goal with `exact`, which the atom is the wrapped form of.
    ///
    /// Wrapping from above only makes a value less. So `exact` is an upper bound unless it is below
    /// the type's least value, and a lower bound unless it is above the greatest.
    fn by_unwrapped(&mut self, goal: &Goal, exact: Polynomial) -> bool {
        if !self.by_bound(goal, &exact) {
            return false;
        }
        let (min, max) = limits(self.graph[goal.atom.node].ty.bits(), goal.atom.sign);
        let room = if goal.needs_upper {
            exact.offset(-min)
        } else {
            Polynomial::from(max).minus(&exact)
        };
        room.is_some_and(|room| self.prove_non_negative(&room))
    }

    fn by_definition(&mut self, goal: &Goal) -> bool {
        let Atom { node, sign } = goal.atom;
        if let Some(gamma) = self.graph.as_gamma(node) {
            return self.prove_for_each_arm(gamma, |prover, arm| prover.by_replacement(goal, arm));
        }
        match self.graph[node].kind {
            Kind::Eta(_) => {
                let closed_form = self.exit_value(node);
                closed_form.is_some_and(|value| self.by_replacement(goal, value))
            }
            Kind::Operation(data, 0) => self.by_operation(goal, data.opcode()),
            // A monotonic μ is bounded by its initial value.
            Kind::Mu(..) => {
                let must_rise = !goal.needs_upper;
                let initial = self.graph[node].operands[0];
                self.is_monotonic(node, sign, must_rise) && self.by_replacement(goal, initial)
            }
            _ => false,
        }
    }

    /// Tries the goal with `node` for its atom.
    fn by_replacement(&mut self, goal: &Goal, node: Node) -> bool {
        let replacement = self.as_polynomial(node, goal.atom.sign);
        let replaced = goal.whole.substitute(|atom| {
            Some(if atom == goal.atom {
                replacement.clone()
            } else {
                atom.into()
            })
        });
        replaced.is_some_and(|replaced| self.prove_non_negative(&replaced))
    }

    /// Whether `atom` has the same value when it is read with `sign`.
    fn is_readable_as(&mut self, atom: Atom, sign: Sign) -> bool {
        atom.sign == sign || self.range_here(atom.node).is_non_negative()
    }

    fn by_operation(&mut self, goal: &Goal, opcode: Opcode) -> bool {
        use Opcode::*;
        let Atom { node, sign } = goal.atom;
        // A unary operation has its operand twice.
        let (x, y) = match self.graph[node].operands[..] {
            [x @ y] | [x, y] if self.is_integer(x) && self.is_integer(y) => (x, y),
            _ => return false,
        };
        let constant = self.graph.as_constant(y).map(|constant| constant.signed());
        if let Some((plain, _)) = arithmetic(opcode) {
            let lhs = self.as_polynomial(x, sign);
            // A constant is read as signed, so that adding all ones subtracts 1 and does not wrap.
            let rhs = match constant {
                Some(constant) => constant.into(),
                None => self.as_polynomial(y, sign),
            };
            return lhs
                .apply(plain, &rhs)
                .is_some_and(|exact| self.by_unwrapped(goal, exact));
        }
        let width = self.graph[node].ty.bits();
        let shift_factor = constant.map(|amount| 1i128 << (amount as u32 % width));
        let divisor = match opcode {
            Ushr | Sshr => shift_factor,
            _ => constant.filter(|&divisor| divisor > 0),
        };

        match opcode {
            Ireduce => {
                let operand = self.as_polynomial(x, sign);
                return self.by_unwrapped(goal, operand);
            }
            Sextend => {
                let operand = self.as_polynomial(x, Sign::Signed);
                return self.by_unwrapped(goal, operand);
            }
            Uextend => {
                let operand = self.as_polynomial(x, Sign::Unsigned);
                return self.by_bound(goal, &operand);
            }
            Umin | Umax | Smin | Smax => return self.by_extremum(goal, opcode, x, y),
            Udiv | Ushr | Sdiv | Sshr | Urem | Band | Bor => {}
            _ => return false,
        }

        // The remaining bounds are on the unsigned result.
        if !self.is_readable_as(goal.atom, Sign::Unsigned) {
            return false;
        }
        let lhs = self.as_polynomial(x, Sign::Unsigned);
        let rhs = self.as_polynomial(y, Sign::Unsigned);
        match opcode {
            Udiv | Ushr | Sdiv | Sshr if let Some(divisor) = divisor => {
                let is_floor =
                    matches!(opcode, Udiv | Ushr) || self.range_here(x).is_non_negative();
                is_floor && self.by_quotient(goal, lhs, divisor)
            }
            Udiv | Ushr if goal.needs_upper => self.by_bound(goal, &lhs),
            Urem if goal.needs_upper => self.by_divisor(goal, rhs) || self.by_bound(goal, &lhs),
            // Clearing bits only lowers a value, and setting bits only raises it.
            Band | Bor if goal.needs_upper == (opcode == Band) => {
                self.by_bound(goal, &rhs) || self.by_bound(goal, &lhs)
            }
            _ => false,
        }
    }

    /// A quotient that is rounded down lies between `(dividend - divisor + 1) / divisor` and
    /// `dividend / divisor`.
    fn by_quotient(&mut self, goal: &Goal, dividend: Polynomial, divisor: i128) -> bool {
        let rounding = if goal.needs_upper { 0 } else { 1 - divisor };
        let numerator = dividend.offset(rounding);
        numerator.is_some_and(|numerator| self.by_fractional_bound(goal, &numerator, divisor))
    }

    /// A remainder is less than its divisor, unless that is zero.
    fn by_divisor(&mut self, goal: &Goal, divisor: Polynomial) -> bool {
        let Some(bound) = divisor.offset(-1) else {
            return false;
        };
        self.by_bound(goal, &bound) && self.is_non_negative_by_ranges(&bound)
    }

    /// Tries the operands of a minimum or a maximum.
    fn by_extremum(&mut self, goal: &Goal, opcode: Opcode, x: Node, y: Node) -> bool {
        let order = match opcode {
            Opcode::Umin | Opcode::Umax => Sign::Unsigned,
            _ => Sign::Signed,
        };
        // Either operand bounds a minimum from above, and a maximum from below.
        let is_minimum = matches!(opcode, Opcode::Umin | Opcode::Smin);
        if goal.needs_upper == is_minimum && self.is_readable_as(goal.atom, order) {
            return self.by_operand(goal, y, order) || self.by_operand(goal, x, order);
        }
        // In any case the result is one of the two.
        self.by_operand(goal, y, goal.atom.sign) && self.by_operand(goal, x, goal.atom.sign)
    }

    fn by_operand(&mut self, goal: &Goal, operand: Node, sign: Sign) -> bool {
        let bound = self.as_polynomial(operand, sign);
        self.by_bound(goal, &bound)
    }
}
