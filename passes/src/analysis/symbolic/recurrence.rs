//! Closed forms of recurrences, and exit values: section 4 of the paper.
//!
//! All of these are nodes, and hold modulo the width of their types, so they need no path
//! condition.

use cranelift_codegen::ir::{Opcode, Type};

use crate::analysis::gated::{Gated, Kind, Node, Operands};
use crate::clif::constant::Constant;

/// How deep an expression is searched for its recurrence.
const REACH: u32 = 6;
/// What looking at one node of it draws from the budget of work.
const STEP_COST: usize = 3;

/// `start + k × step` in iteration `k`, counting from 0. Neither part varies with the loop.
#[derive(Clone, Copy)]
pub struct AddRec {
    pub start: Node,
    pub step: Node,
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
        let (term, reach) = (self.graph[node].clone(), self.descend(reach)?);
        match (term.kind, &term.operands[..]) {
            (Kind::Gamma, &[test, yes, no]) => {
                let (yes, no) = (self.excess(yes, mu, reach)?, self.excess(no, mu, reach)?);
                Some(self.graph.gamma(test, yes, no))
            }
            (Kind::Operation(data, 0), &[x, y])
                if matches!(data.opcode(), Opcode::Iadd | Opcode::Isub) =>
            {
                let left = self.excess(x, mu, reach).map(|excess| (excess, y));
                let (x, y) = left.or_else(|| {
                    Some((
                        x,
                        self.excess(y, mu, reach)
                            .filter(|_| data.opcode() == Opcode::Iadd)?,
                    ))
                })?;
                Some(self.graph.binary(data.opcode(), x, y))
            }
            (Kind::Eta(_), _) => self
                .exit_value(node)
                .and_then(|value| self.excess(value, mu, reach)),
            _ => None,
        }
    }

    /// `node` as a function of the iterations of the loop at `depth`.
    pub fn linear(&mut self, node: Node, depth: u32) -> Option<AddRec> {
        self.linear_within(node, depth, REACH)
            .filter(|_| self.graph[node].ty.is_int())
    }

    fn linear_within(&mut self, node: Node, depth: u32, reach: u32) -> Option<AddRec> {
        let term = Some(self.graph[node].clone()).filter(|term| term.ty.is_int())?;
        if self.graph.level(node) < depth {
            return Some(AddRec {
                start: node,
                step: self.number(term.ty, 0),
            });
        }
        let reach = self.descend(reach)?;
        match (term.kind, &term.operands[..]) {
            (Kind::Mu(level, _), &[start]) if level == depth => Some(AddRec {
                start,
                step: self
                    .increment(node)
                    .filter(|&step| self.graph.level(step) < depth)?,
            }),
            (Kind::Operation(data, 0), &[x, y]) => {
                let opcode = data.opcode();
                let (this, that) = (
                    self.linear_within(x, depth, reach)?,
                    self.linear_within(y, depth, reach)?,
                );
                let steps = match opcode {
                    Opcode::Iadd | Opcode::Isub => (this.step, that.step),
                    Opcode::Imul | Opcode::Ishl if self.graph.level(y) < depth => (this.step, y),
                    Opcode::Imul if self.graph.level(x) < depth => (that.step, x),
                    _ => return None,
                };
                Some(AddRec {
                    start: self.graph.binary(opcode, this.start, that.start),
                    step: self.graph.binary(opcode, steps.0, steps.1),
                })
            }
            (Kind::Operation(data, 0), &[x]) if data.opcode() == Opcode::Ireduce => {
                let AddRec { start, step } = self.linear_within(x, depth, reach)?;
                Some(AddRec {
                    start: self.graph.resize(start, term.ty),
                    step: self.graph.resize(step, term.ty),
                })
            }
            _ => None,
        }
    }

    /// The closed form of the η `node`. An η says nothing about a loop that does not end, so the
    /// trip count needs no proviso.
    pub fn exit_value(&mut self, node: Node) -> Option<Node> {
        let (Kind::Eta(depth), &[exits, value]) =
            (self.graph[node].kind, &self.graph[node].operands[..])
        else {
            return None;
        };
        if !matches!(self.graph[value].kind, Kind::Mu(..)) {
            return None;
        }
        if let Some(&known) = self.exit_values().get(&node) {
            return known;
        }
        let closed = self.follow_loop(|this| {
            let count = this.trip_count(exits, depth)?;
            this.at_iteration(value, depth, count.iteration)
        });
        self.exit_values().insert(node, closed);
        closed
    }

    /// What is left of `reach` one operand further down. `None` if there is none, or the work has
    /// run out.
    fn descend(&self, reach: u32) -> Option<u32> {
        reach
            .checked_sub(1)
            .filter(|_| self.work().spend(STEP_COST))
    }

    /// What `node` is in an iteration of the loop at `depth`, if its μs are polynomials of degree 1
    /// or 2.
    pub fn at_iteration(&mut self, node: Node, depth: u32, iteration: Node) -> Option<Node> {
        self.at_iteration_within(node, depth, iteration, REACH)
    }

    fn at_iteration_within(
        &mut self,
        node: Node,
        depth: u32,
        iteration: Node,
        reach: u32,
    ) -> Option<Node> {
        let term = self.graph[node].clone();
        match term.kind {
            _ if self.graph.level(node) < depth => Some(node),
            Kind::Mu(level, _) if level == depth && term.ty.bits() <= 64 => {
                self.closed_form(node, iteration)
            }
            Kind::Operation(..) | Kind::Test(_) | Kind::Gamma => {
                let reach = self.descend(reach)?;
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

    /// `node` as the sum of another and a constant, which may have come from under constant
    /// factors.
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
        let (opcode, constant) = (
            data.opcode(),
            self.graph.as_constant(y).map(Constant::signed),
        );
        let ((x, left), (y, right)) = match (opcode, constant) {
            (Opcode::Iadd, Some(constant)) => (
                self.without_constant_within(x, reach),
                (self.number(term.ty, 0), constant),
            ),
            (Opcode::Iadd, None) => (
                self.without_constant_within(x, reach),
                self.without_constant_within(y, reach),
            ),
            (Opcode::Imul, Some(factor)) => (self.without_constant_within(x, reach), (y, factor)),
            (Opcode::Ishl, Some(amount)) => (
                self.without_constant_within(x, reach),
                (y, 1 << (amount as u32 % term.ty.bits())),
            ),
            _ => return (node, 0),
        };
        let constant = if opcode == Opcode::Iadd {
            left.wrapping_add(right)
        } else {
            left.wrapping_mul(right)
        };
        (
            self.graph.binary(opcode, x, y),
            Constant::new(term.ty, constant as u128).signed(),
        )
    }

    /// What `mu` is in iteration `count`.
    fn closed_form(&mut self, mu: Node, count: Node) -> Option<Node> {
        let (ty, increment) = (self.graph[mu].ty, self.increment(mu)?);
        let AddRec { start, step } = self.linear(increment, self.graph.level(mu))?;

        // The number of pairs is k(k - 1)/2. Halving the even factor first keeps the top bit.
        let wider = if ty.bits() > self.graph[count].ty.bits() {
            ty
        } else {
            self.graph[count].ty
        };
        let wide = self.graph.resize(count, wider);
        let (one, previous) = (
            self.number(self.graph[wide].ty, 1),
            self.graph.plus(wide, -1),
        );
        let (half, odd) = (
            self.graph.binary(Opcode::Ushr, wide, one),
            self.graph.binary(Opcode::Bor, previous, one),
        );
        let pairs = self.graph.binary(Opcode::Imul, half, odd);
        let mut sum = self.graph[mu].operands[0];
        for (coefficient, times) in [(start, wide), (step, pairs)] {
            let times = self.graph.resize(times, ty);
            let term = self.graph.binary(Opcode::Imul, times, coefficient);
            sum = self.graph.binary(Opcode::Iadd, sum, term);
        }
        Some(sum)
    }
}
