//! Closed forms of recurrences, and exit values: section 4 of Tu and Padua's paper.
//!
//! ```text
//! i = μ(0, i + 1)          k in iteration k
//! p + 4 * i                the AddRec that starts at p, with a step of 4
//! s = μ(0, s + i)          k(k - 1)/2 in iteration k
//! η(i = n, s)              n(n - 1)/2
//! ```
//!
//! All of these are nodes, and hold modulo the width of their types, so they need no path
//! condition.

use cranelift_codegen::ir::{Opcode, Type};

use crate::analysis::gated::{Gated, Kind, Node, Recurrence};
use crate::clif::constant::Constant;

/// How deep an expression is searched for its recurrence.
const MAX_DEPTH: u32 = 6;
/// The work that it costs to look at one node of the expression.
const STEP_COST: usize = 3;

/// `start + k × step` in iteration `k`, counting from 0. Neither part varies with the loop.
#[derive(Clone, Copy)]
pub struct AddRec {
    pub start: Node,
    pub step: Node,
}

impl Gated<'_> {
    /// Returns the constant that `number` wraps to in `ty`.
    pub fn number(&mut self, ty: Type, number: i128) -> Node {
        self.graph.constant(Constant::new(ty, number as u128))
    }

    /// Pays for a look at a node's operands, and returns the depth that is left for them. `None` if
    /// there is none, or the work has run out.
    fn descend(&self, depth_left: u32) -> Option<u32> {
        if depth_left == 0 || !self.work().try_spend(STEP_COST) {
            return None;
        }
        Some(depth_left - 1)
    }

    /// Returns what each iteration adds to the μ `mu`.
    pub fn increment(&mut self, mu: Node) -> Option<Node> {
        let next = self.next(mu)?;
        if !self.graph[mu].ty.is_int() {
            return None;
        }
        self.subtract_mu(next, mu, MAX_DEPTH)
    }

    /// Returns `sum - summand`, if `summand` cancels.
    pub fn without_summand(&mut self, sum: Node, summand: Node) -> Option<Node> {
        self.subtract_mu(sum, summand, MAX_DEPTH)
    }

    /// Returns `node - mu`, if `mu` is a summand of `node` and so cancels.
    fn subtract_mu(&mut self, node: Node, mu: Node, depth_left: u32) -> Option<Node> {
        if node == mu {
            return Some(self.number(self.graph[mu].ty, 0));
        }
        let depth_left = self.descend(depth_left)?;
        let term = &self.graph[node];
        match (term.kind, &term.operands[..]) {
            (Kind::Gamma, &[test, yes, no]) => {
                let yes = self.subtract_mu(yes, mu, depth_left)?;
                let no = self.subtract_mu(no, mu, depth_left)?;
                Some(self.graph.gamma(test, yes, no))
            }
            (Kind::Operation(data, 0), &[x, y])
                if matches!(data.opcode(), Opcode::Iadd | Opcode::Isub) =>
            {
                let opcode = data.opcode();
                if let Some(x) = self.subtract_mu(x, mu, depth_left) {
                    return Some(self.graph.binary(opcode, x, y));
                }
                // On the right of a difference, the μ is negated and does not cancel.
                let y = self.subtract_mu(y, mu, depth_left)?;
                (opcode == Opcode::Iadd).then(|| self.graph.binary(opcode, x, y))
            }
            // An inner loop may add to it too.
            (Kind::Eta(_), _) => {
                let value = self.exit_value(node)?;
                self.subtract_mu(value, mu, depth_left)
            }
            _ => None,
        }
    }

    /// Returns `node` as a linear function of the iterations of the loop at `loop_depth`.
    pub fn linear(&mut self, node: Node, loop_depth: u32) -> Option<AddRec> {
        self.linear_within(node, loop_depth, MAX_DEPTH)
    }

    fn linear_within(&mut self, node: Node, loop_depth: u32, depth_left: u32) -> Option<AddRec> {
        let ty = self.graph[node].ty;
        if !ty.is_int() {
            return None;
        }
        if self.graph.level(node) < loop_depth {
            let step = self.number(ty, 0);
            return Some(AddRec { start: node, step });
        }
        let depth_left = self.descend(depth_left)?;
        let term = &self.graph[node];
        match (term.kind, &term.operands[..]) {
            (Kind::Mu(mu_depth, _), &[start]) if mu_depth == loop_depth => {
                let Some(step) = self.increment(node) else {
                    return self.linear_follower(node, depth_left);
                };
                (self.graph.level(step) < loop_depth).then_some(AddRec { start, step })
            }
            (Kind::Operation(data, 0), &[x, y]) => {
                let opcode = data.opcode();
                let lhs = self.linear_within(x, loop_depth, depth_left)?;
                let rhs = self.linear_within(y, loop_depth, depth_left)?;
                // A sum adds the steps. A product scales one step by the invariant operand.
                let is_invariant = |node| self.graph.level(node) < loop_depth;
                let step_operands = match opcode {
                    Opcode::Iadd | Opcode::Isub => [lhs.step, rhs.step],
                    Opcode::Imul | Opcode::Ishl if is_invariant(y) => [lhs.step, y],
                    Opcode::Imul if is_invariant(x) => [rhs.step, x],
                    _ => return None,
                };
                let start = self.graph.binary(opcode, lhs.start, rhs.start);
                let step = self
                    .graph
                    .binary(opcode, step_operands[0], step_operands[1]);
                Some(AddRec { start, step })
            }
            (Kind::Operation(data, 0), &[x]) if data.opcode() == Opcode::Ireduce => {
                let wide = self.linear_within(x, loop_depth, depth_left)?;
                let start = self.graph.resize(wide.start, ty);
                let step = self.graph.resize(wide.step, ty);
                Some(AddRec { start, step })
            }
            _ => None,
        }
    }

    /// Returns `mu` as a linear function, if it takes its next value from another counter, and
    /// starts where that would have been an iteration earlier. Rotation leaves such μs.
    fn linear_follower(&mut self, mu: Node, depth_left: u32) -> Option<AddRec> {
        let next = self.next(mu)?;
        let (leader, offset) = self.graph.as_offset(next)?;
        // One that would equal its leader is a matter for `twins`.
        if !matches!(self.graph[leader].kind, Kind::Mu(_, Recurrence::Step(step)) if step != offset)
        {
            return None;
        }
        let next = self.linear_within(next, self.graph.level(mu), depth_left)?;
        let start = self.graph.binary(Opcode::Isub, next.start, next.step);
        let step = next.step;
        (start == self.graph[mu].operands[0]).then_some(AddRec { start, step })
    }

    /// Returns the closed form of the η `node`.
    pub fn exit_value(&mut self, node: Node) -> Option<Node> {
        let term = &self.graph[node];
        let (Kind::Eta(loop_depth), &[exits, value]) = (term.kind, &term.operands[..]) else {
            return None;
        };
        if !matches!(self.graph[value].kind, Kind::Mu(..)) {
            return None;
        }
        if let Some(&known) = self.exit_values().get(&node) {
            return known;
        }
        let closed_form = self.run_loop_query(|gated| {
            // An η says nothing about a loop that does not end, so the count's proviso is not
            // needed.
            let count = gated.trip_count(exits, loop_depth)?;
            gated.at_iteration(value, loop_depth, count.iteration)
        });
        self.exit_values().insert(node, closed_form);
        closed_form
    }

    /// Returns what `node` is in an iteration of the loop at `loop_depth`, if its μs are
    /// polynomials of degree 1 or 2.
    pub fn at_iteration(&mut self, node: Node, loop_depth: u32, iteration: Node) -> Option<Node> {
        self.at_iteration_within(node, loop_depth, iteration, MAX_DEPTH)
    }

    fn at_iteration_within(
        &mut self,
        node: Node,
        loop_depth: u32,
        iteration: Node,
        depth_left: u32,
    ) -> Option<Node> {
        if self.graph.level(node) < loop_depth {
            return Some(node);
        }
        match self.graph[node].kind {
            Kind::Mu(mu_depth, _) if mu_depth == loop_depth && self.graph[node].ty.bits() <= 64 => {
                self.closed_form(node, iteration)
            }
            Kind::Operation(..) | Kind::Test(_) | Kind::Gamma => {
                let depth_left = self.descend(depth_left)?;
                let mut operands = self.graph.operands(node);
                for operand in &mut operands {
                    *operand =
                        self.at_iteration_within(*operand, loop_depth, iteration, depth_left)?;
                }
                Some(self.graph.rebuild(node, &operands))
            }
            _ => None,
        }
    }

    /// Returns what `mu` is in iteration `k`. With an increment of `start + k × step`, that is
    /// `initial + k × start + k(k - 1)/2 × step`.
    fn closed_form(&mut self, mu: Node, k: Node) -> Option<Node> {
        let ty = self.graph[mu].ty;
        let increment = self.increment(mu)?;
        let AddRec { start, step } = self.linear(increment, self.graph.level(mu))?;

        let k = if ty.bits() > self.graph[k].ty.bits() {
            self.graph.resize(k, ty)
        } else {
            k
        };
        let pairs = self.choose_two(k);
        let mut sum = self.graph[mu].operands[0];
        for (times, coefficient) in [(k, start), (pairs, step)] {
            let times = self.graph.resize(times, ty);
            let term = self.graph.binary(Opcode::Imul, times, coefficient);
            sum = self.graph.binary(Opcode::Iadd, sum, term);
        }
        Some(sum)
    }

    /// Returns `k(k - 1)/2`. Halving the even factor first keeps the top bit.
    fn choose_two(&mut self, k: Node) -> Node {
        let one = self.number(self.graph[k].ty, 1);
        let previous = self.graph.plus(k, -1);
        let half_of_even = self.graph.binary(Opcode::Ushr, k, one);
        let odd = self.graph.binary(Opcode::Bor, previous, one);
        self.graph.binary(Opcode::Imul, half_of_even, odd)
    }

    /// Splits `node` into the sum of another node and a constant, which may have come from under
    /// constant factors: `(i + 1) * 4` gives `i * 4` and 4.
    pub fn without_constant(&mut self, node: Node) -> (Node, i128) {
        self.without_constant_within(node, MAX_DEPTH)
    }

    fn without_constant_within(&mut self, node: Node, depth_left: u32) -> (Node, i128) {
        let Some(depth_left) = depth_left.checked_sub(1) else {
            return (node, 0);
        };
        let Some((opcode, &[x, y])) = self.graph.as_operation(node) else {
            return (node, 0);
        };
        let ty = self.graph[node].ty;
        let y_constant = self.graph.as_constant(y).map(Constant::signed);
        let (rest, constant) = match (opcode, y_constant) {
            (Opcode::Iadd, _) => {
                let (x_rest, x_constant) = self.without_constant_within(x, depth_left);
                let (y_rest, y_constant) = match y_constant {
                    Some(constant) => (self.number(ty, 0), constant),
                    None => self.without_constant_within(y, depth_left),
                };
                let rest = self.graph.binary(opcode, x_rest, y_rest);
                (rest, x_constant.wrapping_add(y_constant))
            }
            (Opcode::Imul, Some(factor)) => {
                let (x_rest, x_constant) = self.without_constant_within(x, depth_left);
                let rest = self.graph.binary(opcode, x_rest, y);
                (rest, x_constant.wrapping_mul(factor))
            }
            _ => return (node, 0),
        };
        (rest, Constant::new(ty, constant as u128).signed())
    }
}
