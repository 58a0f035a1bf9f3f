//! Proves that a polynomial is not negative, by backward substitution.
//!
//! Nodes are numbered in an order that follows dominance, so the greatest atom is one that no other depends on.
//! As in the paper's Unify, that one goes first, and the proof stops as soon as ranges settle what is left. It
//! is replaced by a bound on the side that can only make the goal harder: one from a test, from its
//! definition, or from its loop.

use cranelift_codegen::ir::Opcode;
use cranelift_codegen::ir::condcodes::IntCC;
use smallvec::SmallVec;

use super::paths::Fact;
use super::polynomial::{Atom, Polynomial};
use super::range::{arithmetic, limits};
use super::{Effort, Point, Prover, Sign};
use crate::analysis::control::Loop;
use crate::analysis::gated::{Kind, Node};

/// How many of a loop's μs are tried for a proof that it ends.
const MOST_RANKED: usize = 3;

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
        self.difference(x, y, sign, gap).is_some_and(|goal| self.holds(&goal))
    }

    /// Whether adding, subtracting or multiplying `x` and `y` gives a result that fits their type.
    pub fn fits(&mut self, opcode: Opcode, sign: Sign, x: Node, y: Node) -> bool {
        let ((least, most), x, y) =
            (limits(self.gated.graph[x].ty.bits(), sign), self.read(x, sign), self.read(y, sign));
        let exact = if opcode == Opcode::Imul {
            x.times(&y)
        } else {
            x.plus(if opcode == Opcode::Iadd { 1 } else { -1 }, &y)
        };
        let rooms = exact.map(|exact| [Polynomial::from(most).plus(-1, &exact), exact.offset(-least)]);
        rooms.is_some_and(|rooms| {
            rooms.iter().all(|room| {
                self.steps = Effort::Full as u32;
                room.as_ref().is_some_and(|room| self.holds(room))
            })
        })
    }

    /// Whether `cycle` ends, because it is counted, or because a μ or the distance between two only ever moves one way, and always moves.
    pub fn ends(&mut self, cycle: Loop) -> bool {
        let (func, header) = (self.gated.func, self.gated.flow.loops().header(cycle));
        let provisos: Vec<_> =
            self.gated.counted_exits(cycle).into_iter().map(|exit| exit.count.proviso).collect();
        if provisos.into_iter().any(|proviso| {
            proviso
                .is_none_or(|flag| self.at(Point::start_of(header)).truth(flag, Effort::Some) == Some(true))
        }) {
            return true;
        }
        self.at(Point::start_of(header));
        let nodes =
            func.dfg.block_params(header).iter().map(|&param| self.gated.node(param)).collect::<Vec<_>>();
        let depth = self.gated.flow.loops().depth(header);
        let is_mu = |&node: &Node| {
            self.is_integer(node)
                && matches!(self.gated.graph[node].kind, Kind::Mu(level, _) if level == depth)
        };
        let mus: Vec<_> = nodes.into_iter().filter(is_mu).take(MOST_RANKED).map(Some).chain([None]).collect();
        let pairs = mus
            .iter()
            .flat_map(|&rising| mus.iter().map(move |&falling| (rising, falling)))
            .filter(|(rising, falling)| rising != falling);
        pairs.flat_map(|pair| [(pair, Sign::Unsigned), (pair, Sign::Signed)]).any(
            |((rising, falling), sign)| {
                self.steps = Effort::Full as u32;
                self.on_edges(cycle, true, false, |this| {
                    let progress = [(rising, 1), (falling, -1)].into_iter().try_fold(
                        Polynomial::from(-1),
                        |sum, (mu, direction)| {
                            let Some(mu) = mu else { return Some(sum) };
                            let next = this.gated.next(mu)?;
                            sum.plus(direction, &this.difference(mu, next, sign, 0)?)
                        },
                    );
                    progress.is_some_and(|progress| this.holds(&progress))
                })
            },
        )
    }

    fn difference(&mut self, x: Node, y: Node, sign: Sign, gap: i128) -> Option<Polynomial> {
        let x = self.read(x, sign);
        self.read(y, sign).plus(-1, &x)?.offset(-gap)
    }

    /// A node that cannot be negative is always read as unsigned, so that its two readings cancel.
    fn read(&mut self, node: Node, sign: Sign) -> Polynomial {
        let range = self.range_here(node);
        match range.only() {
            Some(_) => range.get(sign).0.into(),
            None => Atom { node, sign: if range.is_non_negative() { Sign::Unsigned } else { sign } }.into(),
        }
    }

    fn is_plain(&mut self, goal: Option<Polynomial>) -> bool {
        goal.and_then(|goal| self.interval(&goal)).is_some_and(|(least, _)| least >= 0)
    }

    fn holds(&mut self, whole: &Polynomial) -> bool {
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
        let Some(atom) = whole.atoms().max().filter(|_| self.spend()) else { return false };
        let with = |this: &mut Self, node, sign| {
            let value = this.read(node, sign);
            whole
                .substitute(|other| Some(if other == atom { value.clone() } else { other.into() }))
                .is_some_and(|goal| this.holds(&goal))
        };
        let Some((factor, rest)) = whole.split(atom) else { return false };
        let Some(needs_upper) = self
            .interval(&factor)
            .filter(|&(least, most)| least >= 0 || most <= 0)
            .map(|(least, _)| least < 0)
        else {
            return false;
        };
        let goal = Goal { whole, atom, factor, rest, needs_upper };

        // A test against something else in the goal is the likeliest to end the proof.
        let facts = self.facts_about(atom.node);
        let is_close = |fact: &Fact| {
            self.gated.graph[fact.condition]
                .operands
                .iter()
                .any(|&side| side != atom.node && whole.atoms().any(|other| other.node == side))
        };
        let (close, others): (SmallVec<[_; 4]>, SmallVec<[_; 4]>) = facts.into_iter().partition(is_close);
        close.into_iter().any(|fact| self.by_fact(&goal, fact))
            || match self.gated.graph[atom.node].kind {
                Kind::Gamma => self
                    .gated
                    .graph
                    .as_gamma(atom.node)
                    .is_some_and(|gamma| self.for_each_arm(gamma, |this, arm| with(this, arm, atom.sign))),
                Kind::Eta(_) => {
                    self.gated.exit_value(atom.node).is_some_and(|value| with(self, value, atom.sign))
                }
                Kind::Operation(data, 0) => self.by_definition(&goal, data.opcode()),
                Kind::Mu(..) => {
                    self.has_trend(atom.node, atom.sign, !needs_upper)
                        && with(self, self.gated.graph[atom.node].operands[0], atom.sign)
                }
                _ => false,
            }
            || others.into_iter().any(|fact| self.by_fact(&goal, fact))
            || self.by_induction(whole, atom)
            || self.by_range(&goal)
            || self.by_other_sign(&goal)
    }

    /// Tries the goal with `bound / divisor` for its atom.
    fn by_bound(&mut self, goal: &Goal, bound: Option<Polynomial>, divisor: i128) -> bool {
        // The goal is an integer, so it is enough that it is above -1.
        let weaker = || goal.factor.times(&bound?)?.plus(divisor, &goal.rest)?.offset(divisor - 1);
        weaker().is_some_and(|weaker| self.holds(&weaker))
    }

    fn by_range(&mut self, goal: &Goal) -> bool {
        let (least, most) = self.range_here(goal.atom.node).get(goal.atom.sign);
        goal.rest.atoms().chain(goal.factor.atoms()).next().is_some()
            && self.by_bound(goal, Some(if goal.needs_upper { most } else { least }.into()), 1)
    }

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
        let Some((cond, x, y)) = self.parts(fact.condition) else { return false };
        let is_left = x == goal.atom.node
            || self.gated.graph.as_offset(x).is_some_and(|(base, _)| base == goal.atom.node);
        let (low, high) = if is_left == goal.needs_upper { (x, y) } else { (y, x) };
        let (sign, gap) = match cond {
            IntCC::Equal => (goal.atom.sign, i128::from(!fact.truth)),
            _ if (low == x) == fact.truth => (Sign::of(cond), i128::from(fact.truth)),
            _ => return false,
        };
        let Some(slack) =
            self.difference(low, high, sign, gap).filter(|slack| slack.atoms().nth(1).is_some())
        else {
            return false;
        };
        self.once(fact.condition, |this| {
            // Of two that differ, one is below the other if it is not above it.
            let is_ordered =
                |this: &mut Self| cond != IntCC::Equal || fact.truth || this.is_below(low, high, sign, 0);
            let direction = if goal.needs_upper { 1 } else { -1 };
            this.by_bound(goal, Polynomial::from(goal.atom).plus(direction, &slack), 1) && is_ordered(this)
        })
    }

    /// The unsigned reading is the greater, and equal to the signed one if that is not negative.
    fn by_other_sign(&mut self, goal: &Goal) -> bool {
        let (Atom { node, sign }, other) = (goal.atom, Atom { sign: goal.atom.sign.other(), ..goal.atom });
        let is_mentioned = goal.whole.atoms().any(|atom| atom == other)
            || self.facts_about(node).iter().any(|fact| {
                self.parts(fact.condition)
                    .is_some_and(|(cond, ..)| cond != IntCC::Equal && Sign::of(cond) != sign)
            });
        is_mentioned && self.once(node, |this| this.by_congruent(goal, Some(other.into())))
    }

    /// Tries `value`, which the atom is the wrapped form of. Wrapping from above only makes it less.
    fn by_congruent(&mut self, goal: &Goal, value: Option<Polynomial>) -> bool {
        let (least, most) = limits(self.gated.graph[goal.atom.node].ty.bits(), goal.atom.sign);
        let room = value.clone().and_then(|value| {
            if goal.needs_upper { value.offset(-least) } else { Polynomial::from(most).plus(-1, &value) }
        });
        self.by_bound(goal, value, 1) && room.is_some_and(|room| self.holds(&room))
    }

    fn by_definition(&mut self, goal: &Goal, opcode: Opcode) -> bool {
        use Opcode::*;
        let (Atom { node, sign }, upper) = (goal.atom, goal.needs_upper);
        let (x, y) = match self.gated.graph[node].operands[..] {
            [x @ y] | [x, y] if self.is_integer(x) && self.is_integer(y) => (x, y),
            _ => return false,
        };
        let constant = self.gated.graph.as_constant(y);
        let power = constant.map(|amount| 1i128 << (amount.bits() as u32 % self.gated.graph[node].ty.bits()));
        let is_readable_as =
            |this: &mut Self, wanted| sign == wanted || this.range_here(node).is_non_negative();
        let is_unsigned = is_readable_as(self, Sign::Unsigned);
        let (left, unsigned_left, unsigned_right) =
            (self.read(x, sign), self.read(x, Sign::Unsigned), self.read(y, Sign::Unsigned));
        let right = constant.map_or_else(|| self.read(y, sign), |constant| constant.signed().into());
        let divisor = match opcode {
            Ushr | Sshr => power,
            _ => constant.map(|constant| constant.signed()).filter(|&divisor| divisor > 0),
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
                let is_floor =
                    is_unsigned && (matches!(opcode, Udiv | Ushr) || self.range_here(x).is_non_negative());
                is_floor
                    && self.by_bound(goal, unsigned_left.offset(if upper { 0 } else { 1 - divisor }), divisor)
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
                let order = if matches!(opcode, Umin | Umax) { Sign::Unsigned } else { Sign::Signed };
                let mut operands = [y, x].into_iter();
                let is_either_enough = upper == matches!(opcode, Umin | Smin) && is_readable_as(self, order);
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

    /// Whether the μ `node` never falls, or never rises, from one iteration of its loop to the next. The answer is
    /// kept, so it may not depend on anything that is supposed.
    pub fn has_trend(&mut self, node: Node, sign: Sign, rises: bool) -> bool {
        let Some(cycle) = self.loop_of(node).filter(|_| self.is_integer(node)) else { return false };
        let key = (cycle, node, sign, rises);
        if let Some(&known) = self.trends.get(&key) {
            return known;
        }
        self.trends.insert(key, false);
        if self.trends_in_progress >= super::DEEPEST_CASE || self.reserve == 0 {
            self.trends.remove(&key);
            return false;
        }
        let Some(next) = self.gated.next(node) else { return false };
        let (steps, (low, high)) = (self.steps, if rises { (node, next) } else { (next, node) });
        (self.steps, self.trends_in_progress) = (Effort::Full as u32 / 2, self.trends_in_progress + 1);
        let holds = self.on_edges(cycle, true, false, |this| this.is_below(low, high, sign, 0));
        (self.steps, self.trends_in_progress) = (steps, self.trends_in_progress - 1);
        self.trends.insert(key, holds);
        holds
    }

    /// Proves `goal` for every iteration of the loop of the μ `atom`, if nothing else in it varies but that loop's μs.
    fn by_induction(&mut self, goal: &Polynomial, atom: Atom) -> bool {
        let Some(cycle) = self
            .loop_of(atom.node)
            .filter(|_| self.is_inductive(goal, atom.node) && self.context.hypotheses.len() < 2)
        else {
            return false;
        };
        let depth = self.gated.graph.level(atom.node);
        let at = |this: &mut Self, is_next: bool| {
            let replace = |other: Atom| {
                this.recurring(other.node, depth, is_next).map(|node| this.read(node, other.sign))
            };
            goal.substitute(replace).is_some_and(|goal| this.holds(&goal))
        };
        let mut hypotheses = self.context.hypotheses.clone();
        hypotheses
            .retain(|hypothesis| hypothesis.atoms().all(|atom| self.gated.graph.level(atom.node) < depth));
        let is_nested = self
            .context
            .hypotheses
            .iter()
            .any(|hypothesis| hypothesis.atoms().any(|other| other.node == atom.node));
        !is_nested
            && self.on_edges(cycle, false, true, |this| at(this, false))
            && self.on_edges(cycle, true, true, |this| {
                let hypothesis = goal.substitute(|atom| Some(this.read(atom.node, atom.sign)));
                this.context.hypotheses = hypotheses.iter().cloned().chain(hypothesis).collect();
                at(this, true)
            })
    }

    pub(super) fn is_inductive(&self, goal: &Polynomial, mu: Node) -> bool {
        let graph = &self.gated.graph;
        goal.atoms().all(|atom| {
            graph.level(atom.node) < graph.level(mu)
                || matches!(graph[atom.node].kind, Kind::Mu(depth, _) if depth == graph.level(mu))
        })
    }

    /// `node` in the first iteration of the loop at `depth`, or in the next. It is invariant or one of that loop's μs.
    pub(super) fn recurring(&mut self, node: Node, depth: u32, is_next: bool) -> Option<Node> {
        match is_next {
            _ if self.gated.graph.level(node) < depth => Some(node),
            true => self.gated.next(node),
            false => Some(self.gated.graph[node].operands[0]),
        }
    }
}
