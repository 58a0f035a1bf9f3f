//! Proves that a polynomial is not negative, by backward substitution.
//!
//! Nodes are numbered in an order that follows dominance, so the greatest atom is one that no other
//! depends on. As in the paper's Unify, that one goes first, and the proof stops as soon as ranges
//! settle what is left. It is replaced by a bound on the side that can only make the goal harder:
//! one from a test, from its definition, or from its loop.

use cranelift_codegen::ir::Opcode;
use cranelift_codegen::ir::condcodes::IntCC;
use smallvec::SmallVec;

use super::paths::Fact;
use super::polynomial::{Atom, Polynomial};
use super::range::{arithmetic, limits};
use super::{Effort, Prover, Sign};
use crate::analysis::gated::{Kind, Node};

/// `factor × atom + rest ≥ 0`, where `factor` has one sign.
struct Goal<'a> {
    whole: &'a Polynomial,
    atom: Atom,
    factor: Polynomial,
    rest: Polynomial,
    /// Whether the factor is negative, so that the atom must be bounded from above.
    needs_upper: bool,
}

impl Prover<'_> {
    /// Whether `x + gap ≤ y`.
    pub(super) fn is_below(&mut self, x: Node, y: Node, sign: Sign, gap: i128) -> bool {
        self.difference(x, y, sign, gap)
            .is_some_and(|goal| self.holds(&goal))
    }

    /// Whether adding, subtracting or multiplying `x` and `y` gives a result that fits their type.
    pub fn fits(&mut self, opcode: Opcode, sign: Sign, x: Node, y: Node) -> bool {
        let (least, most) = limits(self.gated.graph[x].ty.bits(), sign);
        let (x, y) = (self.read(x, sign), self.read(y, sign));
        let exact = if opcode == Opcode::Imul {
            x.times(&y)
        } else {
            x.plus(if opcode == Opcode::Iadd { 1 } else { -1 }, &y)
        };
        let rooms = exact.map(|exact| {
            [
                Polynomial::from(most).plus(-1, &exact),
                exact.offset(-least),
            ]
        });
        rooms.is_some_and(|rooms| {
            rooms.iter().all(|room| {
                self.steps = Effort::Full as u32;
                room.as_ref().is_some_and(|room| self.holds(room))
            })
        })
    }

    /// `y - x - gap`
    pub(super) fn difference(
        &mut self,
        x: Node,
        y: Node,
        sign: Sign,
        gap: i128,
    ) -> Option<Polynomial> {
        let x = self.read(x, sign);
        self.read(y, sign).plus(-1, &x)?.offset(-gap)
    }

    /// A node that cannot be negative is always read as unsigned, so that its two readings cancel.
    pub(super) fn read(&mut self, node: Node, sign: Sign) -> Polynomial {
        let range = self.range_here(node);
        match range.only() {
            Some(_) => range.get(sign).0.into(),
            None => Atom {
                node,
                sign: if range.is_non_negative() {
                    Sign::Unsigned
                } else {
                    sign
                },
            }
            .into(),
        }
    }

    /// Whether ranges alone show that `goal` is not negative.
    fn is_plain(&mut self, goal: Option<Polynomial>) -> bool {
        goal.and_then(|goal| self.interval(&goal))
            .is_some_and(|(least, _)| least >= 0)
    }

    /// Whether `whole` is proved not to be negative.
    pub(super) fn holds(&mut self, whole: &Polynomial) -> bool {
        match self.interval(whole) {
            Some((0.., _)) => return true,
            Some((_, ..0)) => return false,
            _ => {}
        }
        if (0..self.context.hypotheses.len())
            .any(|index| self.is_plain(whole.clone().plus(-1, &self.context.hypotheses[index])))
        {
            return true;
        }
        let Some(atom) = whole.atoms().max().filter(|_| self.spend()) else {
            return false;
        };
        let Some((factor, rest)) = whole.split(atom) else {
            return false;
        };
        let needs_upper = match self.interval(&factor) {
            Some((0.., _)) => false,
            Some((_, ..=0)) => true,
            _ => return false,
        };
        let goal = Goal {
            whole,
            atom,
            factor,
            rest,
            needs_upper,
        };

        // A test against something else in the goal is the likeliest to end the proof.
        let facts = self.facts_about(atom.node);
        let is_close = |fact: &Fact| {
            self.gated.graph[fact.condition]
                .operands
                .iter()
                .any(|&side| side != atom.node && whole.atoms().any(|other| other.node == side))
        };
        let (close, others): (SmallVec<[_; 4]>, SmallVec<[_; 4]>) =
            facts.into_iter().partition(is_close);
        close.into_iter().any(|fact| self.by_fact(&goal, fact))
            || self.by_definition(&goal)
            || others.into_iter().any(|fact| self.by_fact(&goal, fact))
            || self.by_induction(whole, atom)
            || self.by_range(&goal)
            || self.by_other_sign(&goal)
    }

    /// Tries the goal with `bound / divisor` for its atom.
    fn by_bound(&mut self, goal: &Goal, bound: Option<Polynomial>, divisor: i128) -> bool {
        // The goal is an integer, so it is enough that it is above -1.
        let weaker = || {
            goal.factor
                .times(&bound?)?
                .plus(divisor, &goal.rest)?
                .offset(divisor - 1)
        };
        weaker().is_some_and(|weaker| self.holds(&weaker))
    }

    fn by_range(&mut self, goal: &Goal) -> bool {
        let (least, most) = self.range_here(goal.atom.node).get(goal.atom.sign);
        goal.rest
            .atoms()
            .chain(goal.factor.atoms())
            .next()
            .is_some()
            && self.by_bound(
                goal,
                Some(if goal.needs_upper { most } else { least }.into()),
                1,
            )
    }

    /// Runs `proof`, unless the proof in progress has already used `what`.
    fn once(&mut self, what: Node, proof: impl FnOnce(&mut Self) -> bool) -> bool {
        if self.steps == 0 || self.context.used.contains(&what) {
            return false;
        }
        self.context.used.push(what);
        let holds = proof(self);
        self.context.used.pop();
        holds
    }

    fn by_fact(&mut self, goal: &Goal, fact: Fact) -> bool {
        let Some((cond, x, y)) = self.parts(fact.condition) else {
            return false;
        };
        let is_left = x == goal.atom.node
            || self
                .gated
                .graph
                .as_offset(x)
                .is_some_and(|(base, _)| base == goal.atom.node);
        let (low, high) = if is_left == goal.needs_upper {
            (x, y)
        } else {
            (y, x)
        };
        let (sign, gap) = match cond {
            IntCC::Equal => (goal.atom.sign, i128::from(!fact.truth)),
            _ if (low == x) == fact.truth => (Sign::of(cond), i128::from(fact.truth)),
            _ => return false,
        };
        let Some(slack) = self
            .difference(low, high, sign, gap)
            .filter(|slack| slack.atoms().nth(1).is_some())
        else {
            return false;
        };
        self.once(fact.condition, |this| {
            // Of two that differ, one is below the other if it is not above it.
            let is_ordered = |this: &mut Self| {
                cond != IntCC::Equal || fact.truth || this.is_below(low, high, sign, 0)
            };
            let direction = if goal.needs_upper { 1 } else { -1 };
            this.by_bound(goal, Polynomial::from(goal.atom).plus(direction, &slack), 1)
                && is_ordered(this)
        })
    }

    /// The unsigned reading is the greater, and equal to the signed one if that is not negative.
    fn by_other_sign(&mut self, goal: &Goal) -> bool {
        let (Atom { node, sign }, other) = (
            goal.atom,
            Atom {
                sign: goal.atom.sign.other(),
                ..goal.atom
            },
        );
        let is_mentioned = goal.whole.atoms().any(|atom| atom == other)
            || self.facts_about(node).iter().any(|fact| {
                self.parts(fact.condition)
                    .is_some_and(|(cond, ..)| cond != IntCC::Equal && Sign::of(cond) != sign)
            });
        is_mentioned && self.once(node, |this| this.by_congruent(goal, Some(other.into())))
    }

    /// Tries `value`, which the atom is the wrapped form of. Wrapping from above only makes it
    /// less.
    fn by_congruent(&mut self, goal: &Goal, value: Option<Polynomial>) -> bool {
        let (least, most) = limits(self.gated.graph[goal.atom.node].ty.bits(), goal.atom.sign);
        let room = value.clone().and_then(|value| {
            if goal.needs_upper {
                value.offset(-least)
            } else {
                Polynomial::from(most).plus(-1, &value)
            }
        });
        self.by_bound(goal, value, 1) && room.is_some_and(|room| self.holds(&room))
    }

    fn by_definition(&mut self, goal: &Goal) -> bool {
        let Atom { node, sign } = goal.atom;
        match self.gated.graph[node].kind {
            Kind::Gamma if let Some(gamma) = self.gated.graph.as_gamma(node) => {
                self.for_each_arm(gamma, |this, arm| this.by_replacement(goal, arm))
            }
            Kind::Eta(_) => self
                .gated
                .exit_value(node)
                .is_some_and(|value| self.by_replacement(goal, value)),
            Kind::Operation(data, 0) => self.by_operation(goal, data.opcode()),
            Kind::Mu(..) => {
                self.has_trend(node, sign, !goal.needs_upper)
                    && self.by_replacement(goal, self.gated.graph[node].operands[0])
            }
            _ => false,
        }
    }

    /// Tries the goal with `node` for its atom.
    fn by_replacement(&mut self, goal: &Goal, node: Node) -> bool {
        let value = self.read(node, goal.atom.sign);
        let replace = |atom| {
            Some(if atom == goal.atom {
                value.clone()
            } else {
                Polynomial::from(atom)
            })
        };
        goal.whole
            .substitute(replace)
            .is_some_and(|replaced| self.holds(&replaced))
    }

    fn by_operation(&mut self, goal: &Goal, opcode: Opcode) -> bool {
        use Opcode::*;
        let (Atom { node, sign }, upper) = (goal.atom, goal.needs_upper);
        let (x, y) = match self.gated.graph[node].operands[..] {
            [x @ y] | [x, y] if self.is_integer(x) && self.is_integer(y) => (x, y),
            _ => return false,
        };
        let constant = self.gated.graph.as_constant(y);
        let power = constant
            .map(|amount| 1i128 << (amount.bits() as u32 % self.gated.graph[node].ty.bits()));
        let is_readable_as =
            |this: &mut Self, wanted| sign == wanted || this.range_here(node).is_non_negative();
        let is_unsigned = is_readable_as(self, Sign::Unsigned);
        let (left, unsigned_left, unsigned_right) = (
            self.read(x, sign),
            self.read(x, Sign::Unsigned),
            self.read(y, Sign::Unsigned),
        );
        let right =
            constant.map_or_else(|| self.read(y, sign), |constant| constant.signed().into());
        let divisor = match opcode {
            Ushr | Sshr => power,
            _ => constant
                .map(|constant| constant.signed())
                .filter(|&divisor| divisor > 0),
        };
        match arithmetic(opcode).map_or(opcode, |(plain, _)| plain) {
            Iadd => self.by_congruent(goal, left.plus(1, &right)),
            Isub => self.by_congruent(goal, left.plus(-1, &right)),
            Imul => self.by_congruent(goal, left.times(&right)),
            Ishl => self.by_congruent(goal, power.and_then(|power| left.scaled(power))),
            Ireduce => self.by_congruent(goal, Some(left)),
            Uextend => self.by_bound(goal, Some(unsigned_left), 1),
            Sextend => {
                let narrow = self.read(x, Sign::Signed);
                self.by_congruent(goal, Some(narrow))
            }
            Udiv | Ushr | Sdiv | Sshr if let Some(divisor) = divisor => {
                let is_floor = is_unsigned
                    && (matches!(opcode, Udiv | Ushr) || self.range_here(x).is_non_negative());
                is_floor
                    && self.by_bound(
                        goal,
                        unsigned_left.offset(if upper { 0 } else { 1 - divisor }),
                        divisor,
                    )
            }
            Udiv | Ushr => is_unsigned && upper && self.by_bound(goal, Some(unsigned_left), 1),
            Urem => {
                let is_below_divisor = |this: &mut Self| {
                    this.by_bound(goal, unsigned_right.clone().offset(-1), 1)
                        && this.is_plain(unsigned_right.clone().offset(-1))
                };
                is_unsigned
                    && upper
                    && (is_below_divisor(self) || self.by_bound(goal, Some(unsigned_left), 1))
            }
            Band | Bor => {
                is_unsigned
                    && upper == (opcode == Band)
                    && [unsigned_right, unsigned_left]
                        .into_iter()
                        .any(|bound| self.by_bound(goal, Some(bound), 1))
            }
            Umin | Umax | Smin | Smax => {
                let order = if matches!(opcode, Umin | Umax) {
                    Sign::Unsigned
                } else {
                    Sign::Signed
                };
                let mut operands = [y, x].into_iter();
                let is_either_enough =
                    upper == matches!(opcode, Umin | Smin) && is_readable_as(self, order);
                let mut by = |operand, sign| {
                    let bound = self.read(operand, sign);
                    self.by_bound(goal, Some(bound), 1)
                };
                if is_either_enough {
                    operands.any(|operand| by(operand, order))
                } else {
                    operands.all(|operand| by(operand, sign))
                }
            }
            _ => false,
        }
    }
}
