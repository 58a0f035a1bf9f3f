//! Closed forms of recurrences, trip counts and exit values: section 4 of the paper.
//!
//! All of these are nodes, and hold modulo the width of their types, so they need no path condition.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Opcode, Type};

use crate::analysis::gated::{Gated, Kind, Node, Operands};
use crate::clif::constant::Constant;

/// How deep an expression is searched for its recurrence.
const REACH: u32 = 6;

/// `start + k × step` in iteration `k`, counting from 0. Neither part varies with the loop.
#[derive(Clone, Copy)]
pub struct Linear {
    pub start: Node,
    pub step: Node,
}

/// The first iteration in which a condition holds, as an unsigned number.
#[derive(Clone, Copy)]
pub struct TripCount {
    pub iteration: Node,
    /// If there is one, the count holds only when this flag is set. Otherwise the condition never does.
    pub proviso: Option<Node>,
    /// If the condition is an equality.
    pub distance: Option<Distance>,
}

/// The condition holds just when the iteration times `step` wraps to `total`.
#[derive(Clone, Copy)]
pub struct Distance {
    pub step: i128,
    pub total: Node,
}

impl Gated<'_> {
    pub fn number(&mut self, ty: Type, number: i128) -> Node {
        self.graph.constant(Constant::new(ty, number as u128))
    }

    /// What each iteration adds to the μ `mu`.
    pub fn increment(&mut self, mu: Node) -> Option<Node> {
        let next = self.next(mu).filter(|_| self.graph[mu].ty.is_int())?;
        self.excess(next, mu, REACH)
    }

    /// `node - mu`, if that cancels.
    fn excess(&mut self, node: Node, mu: Node, reach: u32) -> Option<Node> {
        if node == mu {
            return Some(self.number(self.graph[mu].ty, 0));
        }
        let (term, reach) = (self.graph[node].clone(), reach.checked_sub(1)?);
        match (term.kind, &term.operands[..]) {
            (Kind::Gamma, &[test, yes, no]) => {
                let (yes, no) = (self.excess(yes, mu, reach)?, self.excess(no, mu, reach)?);
                Some(self.graph.gamma(test, yes, no))
            }
            (Kind::Operation(data, 0), &[x, y]) if matches!(data.opcode(), Opcode::Iadd | Opcode::Isub) => {
                let left = self.excess(x, mu, reach).map(|excess| (excess, y));
                let (x, y) = left.or_else(|| {
                    Some((x, self.excess(y, mu, reach).filter(|_| data.opcode() == Opcode::Iadd)?))
                })?;
                Some(self.graph.binary(data.opcode(), x, y))
            }
            (Kind::Eta(_), _) => self.exit_value(node).and_then(|value| self.excess(value, mu, reach)),
            _ => None,
        }
    }

    /// `node` as a function of the iterations of the loop at `depth`.
    pub fn linear(&mut self, node: Node, depth: u32) -> Option<Linear> {
        self.linear_within(node, depth, REACH).filter(|_| self.graph[node].ty.is_int())
    }

    fn linear_within(&mut self, node: Node, depth: u32, reach: u32) -> Option<Linear> {
        let term = Some(self.graph[node].clone()).filter(|term| term.ty.is_int())?;
        if self.graph.level(node) < depth {
            return Some(Linear { start: node, step: self.number(term.ty, 0) });
        }
        let reach = reach.checked_sub(1)?;
        match (term.kind, &term.operands[..]) {
            (Kind::Mu(level, _), &[start]) if level == depth => Some(Linear {
                start,
                step: self.increment(node).filter(|&step| self.graph.level(step) < depth)?,
            }),
            (Kind::Operation(data, 0), &[x, y]) => {
                let (opcode, this, that) = (
                    data.opcode(),
                    self.linear_within(x, depth, reach)?,
                    self.linear_within(y, depth, reach)?,
                );
                let steps = match opcode {
                    Opcode::Iadd | Opcode::Isub => (this.step, that.step),
                    Opcode::Imul | Opcode::Ishl if self.graph.level(y) < depth => (this.step, y),
                    Opcode::Imul if self.graph.level(x) < depth => (that.step, x),
                    _ => return None,
                };
                Some(Linear {
                    start: self.graph.binary(opcode, this.start, that.start),
                    step: self.graph.binary(opcode, steps.0, steps.1),
                })
            }
            (Kind::Operation(data, 0), &[x]) if matches!(data.opcode(), Opcode::Ireduce) => {
                let Linear { start, step } = self.linear_within(x, depth, reach)?;
                Some(Linear {
                    start: self.graph.resize(start, term.ty),
                    step: self.graph.resize(step, term.ty),
                })
            }
            _ => None,
        }
    }

    /// When `condition` first becomes non-zero in the loop at `depth`, if it compares a counter with an invariant.
    pub fn trip_count(&mut self, condition: Node, depth: u32) -> Option<TripCount> {
        let flag = self.graph.truth(condition);
        let [test, yes, no] = self.graph.as_gamma(flag)?;
        let (Kind::Test(cond), &[x, y]) = (self.graph[test].kind, &self.graph[test].operands[..]) else {
            return None;
        };
        let ends_when = self.graph.as_constant(no).and(self.graph.as_constant(yes))?.bits() != 0;
        let (counter, bound) = if self.graph.level(y) < depth { (x, y) } else { (y, x) };
        let Linear { start, step } = self
            .linear(counter, depth)
            .filter(|_| self.graph.level(bound) < depth && self.graph[x].ty.bits() <= 64)?;
        let (ty, step) = (self.graph[start].ty, self.graph.as_constant(step)?.signed());
        let (low, high) = if step > 0 { (start, bound) } else { (bound, start) };
        let distance = self.graph.binary(Opcode::Isub, high, low);
        if cond == IntCC::Equal {
            let shift = step
                .unsigned_abs()
                .checked_ilog2()
                .filter(|_| ends_when && step.unsigned_abs().is_power_of_two())?;
            let [amount, fraction, zero] =
                [shift.into(), step.abs() - 1, 0].map(|number| self.number(ty, number));
            let (excess, total) = (
                self.graph.binary(Opcode::Band, distance, fraction),
                self.graph.binary(Opcode::Isub, bound, start),
            );
            let proviso = (shift != 0).then(|| self.graph.compare(IntCC::Equal, excess, zero));
            return Some(TripCount {
                iteration: self.graph.binary(Opcode::Ushr, distance, amount),
                proviso,
                distance: Some(Distance { step, total }),
            });
        }

        // The loop goes on while `low < high`, or while `low <= high`, as the counter closes the gap.
        let is_strict = !ends_when;
        if step == 0 || ((counter == x) == is_strict) != (step > 0) {
            return None;
        }
        let extreme =
            (if cond == IntCC::SignedLessThan { 1 << (ty.bits() - 1) } else { 0 }) - i128::from(step > 0);
        let overshoot = step.abs() - i128::from(is_strict);
        let (iteration, proviso) = match (step.abs(), self.graph.as_constant(bound)) {
            (1, _) if is_strict => (distance, None),
            (1, _) => {
                let extreme = self.number(ty, extreme);
                (self.graph.plus(distance, 1), Some(self.graph.compare(IntCC::NotEqual, bound, extreme)))
            }
            // A longer step could leap over the bound and wrap, and then end some other time.
            (stride, Some(bound))
                if Constant::new(
                    ty,
                    (extreme.wrapping_sub(bound.signed()).wrapping_mul(step.signum())) as u128,
                )
                .bits()
                    >= overshoot as u128 =>
            {
                let (gap, stride) =
                    (self.graph.plus(distance, -i128::from(is_strict)), self.number(ty, stride));
                let (whole, zero) = (self.graph.binary(Opcode::Udiv, gap, stride), self.number(ty, 0));
                let (count, is_short) = (self.graph.plus(whole, 1), self.graph.compare(cond, low, high));
                (if is_strict { self.graph.select(is_short, count, zero) } else { count }, None)
            }
            _ => return None,
        };
        let (is_past, zero) = (self.graph.compare(cond, high, low), self.number(ty, 0));
        Some(TripCount { iteration: self.graph.select(is_past, zero, iteration), proviso, distance: None })
    }

    /// The closed form of the η `node`. An η says nothing about a loop that does not end, so the trip count needs
    /// no proviso.
    pub fn exit_value(&mut self, node: Node) -> Option<Node> {
        let (Kind::Eta(depth), &[exits, value]) = (self.graph[node].kind, &self.graph[node].operands[..])
        else {
            return None;
        };
        let count =
            matches!(self.graph[value].kind, Kind::Mu(..)).then(|| self.trip_count(exits, depth))??;
        self.at_iteration(value, depth, count.iteration)
    }

    /// What `node` is in an iteration of the loop at `depth`, if its μs are polynomials of degree 1 or 2.
    pub fn at_iteration(&mut self, node: Node, depth: u32, iteration: Node) -> Option<Node> {
        self.at_iteration_within(node, depth, iteration, REACH)
    }

    fn at_iteration_within(&mut self, node: Node, depth: u32, iteration: Node, reach: u32) -> Option<Node> {
        let term = self.graph[node].clone();
        match term.kind {
            _ if self.graph.level(node) < depth => Some(node),
            Kind::Mu(level, _) if level == depth && term.ty.bits() <= 64 => self.closed_form(node, iteration),
            Kind::Operation(..) | Kind::Test(_) | Kind::Gamma => {
                let reach = reach.checked_sub(1)?;
                let operands = term
                    .operands
                    .iter()
                    .map(|&operand| self.at_iteration_within(operand, depth, iteration, reach));
                let operands: Operands = operands.collect::<Option<_>>()?;
                Some(self.graph.rebuild(node, &operands))
            }
            _ => None,
        }
    }

    /// `node` as the sum of another and a constant, which may have come from under constant factors.
    pub fn without_constant(&mut self, node: Node) -> (Node, i128) {
        self.without_constant_within(node, REACH)
    }

    fn without_constant_within(&mut self, node: Node, reach: u32) -> (Node, i128) {
        let term = self.graph[node].clone();
        let (Kind::Operation(data, 0), &[x, y], Some(reach)) =
            (term.kind, &term.operands[..], reach.checked_sub(1))
        else {
            return (node, 0);
        };
        let (opcode, constant) = (data.opcode(), self.graph.as_constant(y).map(Constant::signed));
        let ((x, left), (y, right)) = match (opcode, constant) {
            (Opcode::Iadd, Some(constant)) => {
                (self.without_constant_within(x, reach), (self.number(term.ty, 0), constant))
            }
            (Opcode::Iadd, None) => {
                (self.without_constant_within(x, reach), self.without_constant_within(y, reach))
            }
            (Opcode::Imul, Some(factor)) => (self.without_constant_within(x, reach), (y, factor)),
            (Opcode::Ishl, Some(amount)) => {
                (self.without_constant_within(x, reach), (y, 1 << (amount as u32 % term.ty.bits())))
            }
            _ => return (node, 0),
        };
        let constant =
            if opcode == Opcode::Iadd { left.wrapping_add(right) } else { left.wrapping_mul(right) };
        (self.graph.binary(opcode, x, y), Constant::new(term.ty, constant as u128).signed())
    }

    fn closed_form(&mut self, mu: Node, count: Node) -> Option<Node> {
        let (ty, increment) = (self.graph[mu].ty, self.increment(mu)?);
        let Linear { start, step } = self.linear(increment, self.graph.level(mu))?;

        // The number of pairs is k(k - 1)/2. Halving the even factor first keeps the top bit.
        let wide = self
            .graph
            .resize(count, if ty.bits() > self.graph[count].ty.bits() { ty } else { self.graph[count].ty });
        let (one, previous) = (self.number(self.graph[wide].ty, 1), self.graph.plus(wide, -1));
        let (half, odd) =
            (self.graph.binary(Opcode::Ushr, wide, one), self.graph.binary(Opcode::Bor, previous, one));
        let pairs = self.graph.binary(Opcode::Imul, half, odd);
        Some([(start, wide), (step, pairs)].into_iter().fold(
            self.graph[mu].operands[0],
            |sum, (coefficient, times)| {
                let times = self.graph.resize(times, ty);
                let term = self.graph.binary(Opcode::Imul, times, coefficient);
                self.graph.binary(Opcode::Iadd, sum, term)
            },
        ))
    }
}
