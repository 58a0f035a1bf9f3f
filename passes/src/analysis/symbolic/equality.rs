//! Proves that two nodes are equal, by showing that their difference is the zero polynomial.
//!
//! ```text
//! (i + 1) * 4 - ((i << 2) + 4)        expands to 0
//! p - (base + 4 * i)                  is 0 on entry, and p += 4; i += 1 does not change it
//! ```
//!
//! Addition and multiplication modulo a power of two form a ring, so this needs no proof that
//! anything does not wrap. The sign of an atom does not matter either.

use cranelift_codegen::ir::Opcode;

use super::induction::Keep;
use super::polynomial::{Atom, Polynomial};
use super::range::arithmetic;
use super::{Prover, Sign};
use crate::analysis::gated::{EdgeKind, Kind, Node};

/// How deep an expression is multiplied out.
const MAX_DEPTH: u32 = 8;

fn variable(node: Node) -> Polynomial {
    let sign = Sign::Unsigned;
    Atom { node, sign }.into()
}

impl Prover<'_> {
    pub(super) fn prove_equal(&mut self, x: Node, y: Node) -> bool {
        let bits = self.graph[x].ty.bits();
        let difference = variable(x).minus(&variable(y));
        difference.is_some_and(|difference| self.prove_zero(&difference, bits))
    }

    /// Proves that `goal` is zero modulo 2 to the power of `bits`.
    fn prove_zero(&mut self, goal: &Polynomial, bits: u32) -> bool {
        let Some(expanded) = goal.substitute(|atom| self.expand(atom.node, MAX_DEPTH)) else {
            return false;
        };
        let goal = expanded.wrapped(bits);
        let Some(Atom { node: latest, .. }) = goal.atoms().max() else {
            return goal.is_zero();
        };
        if !self.take_step() {
            return false;
        }
        let Some(gamma) = self.graph.as_gamma(latest) else {
            return self.prove_zero_by_induction(&goal, latest, bits);
        };
        self.prove_for_each_arm(gamma, |prover, arm| {
            let replace = |node| if node == latest { arm } else { node };
            let in_arm = goal.substitute(|atom| Some(variable(replace(atom.node))));
            in_arm.is_some_and(|goal| prover.prove_zero(&goal, bits))
        })
    }

    /// Proves that `goal` starts at zero in the loop of `mu`, and that no iteration changes it.
    fn prove_zero_by_induction(&mut self, goal: &Polynomial, mu: Node, bits: u32) -> bool {
        let Some(lp) = self.loop_of(mu) else {
            return false;
        };
        if !self.is_inductive(goal, mu) {
            return false;
        }
        let depth = self.graph.level(mu);
        let mut goal_after =
            |kind| goal.substitute(|atom| self.value_after(kind, atom.node, depth).map(variable));
        let initial = goal_after(EdgeKind::Forward);
        let change = goal_after(EdgeKind::Back).and_then(|next| next.minus(goal));

        let mut is_zero_on = |kind, goal: Polynomial| {
            let proof = |prover: &mut Self| prover.prove_zero(&goal, bits);
            self.prove_on_edges(lp, kind, Keep::Invariants, proof)
        };
        initial.is_some_and(|initial| is_zero_on(EdgeKind::Forward, initial))
            && change.is_some_and(|change| is_zero_on(EdgeKind::Back, change))
    }

    /// Returns a polynomial that `node` is the wrapped form of.
    fn expand(&mut self, node: Node, depth_left: u32) -> Option<Polynomial> {
        let range = self.range_here(node);
        if range.as_constant().is_some() {
            let (constant, _) = range.get(Sign::Signed);
            return Some(constant.into());
        }
        let Some(depth_left) = depth_left.checked_sub(1) else {
            return Some(variable(node));
        };
        let term = &self.graph[node];
        let bits = term.ty.bits();
        let expanded = match (term.kind, &term.operands[..]) {
            (Kind::Operation(data, 0), &[x, y])
                if let Some((plain, _)) = arithmetic(data.opcode()) =>
            {
                let x = self.expand(x, depth_left)?;
                let y = self.expand(y, depth_left)?;
                x.apply(plain, &y)?
            }
            (Kind::Operation(data, 0), &[x]) if data.opcode() == Opcode::Ineg => {
                self.expand(x, depth_left)?.scaled(-1)?
            }
            (Kind::Gamma, &[test, yes, no]) => match self.decide_cheaply(test) {
                Some(truth) => self.expand(if truth { yes } else { no }, depth_left)?,
                None => return Some(variable(node)),
            },
            (Kind::Eta(_), _) => match self.exit_value(node) {
                Some(value) => self.expand(value, depth_left)?,
                None => return Some(variable(node)),
            },
            _ => return Some(variable(node)),
        };
        Some(expanded.wrapped(bits))
    }
}
