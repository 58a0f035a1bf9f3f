//! Proves that two nodes are equal. Addition and multiplication modulo a power of two form a ring,
//! so this needs no proof that anything does not wrap.

use cranelift_codegen::ir::Opcode;

use super::induction::{Edges, Keep};
use super::polynomial::{Atom, Polynomial};
use super::range::arithmetic;
use super::{Prover, Sign};
use crate::analysis::gated::{Kind, Node};

/// How deep an expression is multiplied out.
const REACH: u32 = 8;

impl Prover<'_> {
    pub(super) fn are_equal(&mut self, x: Node, y: Node) -> bool {
        let atom = |node| {
            Polynomial::from(Atom {
                node,
                sign: Sign::Unsigned,
            })
        };
        atom(x)
            .plus(-1, &atom(y))
            .is_some_and(|difference| self.is_zero(&difference, self.gated.graph[x].ty.bits()))
    }

    fn is_zero(&mut self, goal: &Polynomial, bits: u32) -> bool {
        let Some(goal) = goal
            .substitute(|atom| self.expand(atom.node, REACH))
            .map(|goal| goal.wrapped(bits))
        else {
            return false;
        };
        let Some(Atom { node, .. }) = goal.atoms().max().filter(|_| self.spend()) else {
            return goal.is_zero();
        };
        let replacing = |replacement: &mut dyn FnMut(Node) -> Option<Node>| {
            goal.substitute(|atom| {
                Some(
                    Atom {
                        node: replacement(atom.node)?,
                        ..atom
                    }
                    .into(),
                )
            })
        };
        if let Some(gamma) = self.gated.graph.as_gamma(node) {
            return self.for_each_arm(gamma, |this, arm| {
                replacing(&mut |other| Some(if other == node { arm } else { other }))
                    .is_some_and(|goal| this.is_zero(&goal, bits))
            });
        }

        // By induction: it starts at zero, and no iteration changes it.
        let Some(lp) = self
            .loop_of(node)
            .filter(|_| self.is_inductive(&goal, node))
        else {
            return false;
        };
        let depth = self.gated.graph.level(node);
        let [first, next] = [Edges::Entering, Edges::Back]
            .map(|edges| replacing(&mut |other| self.passed_by(edges, other, depth)));
        let change = next.and_then(|next| next.plus(-1, &goal));
        [(Edges::Entering, &first), (Edges::Back, &change)]
            .into_iter()
            .all(|(edges, goal)| {
                let Some(goal) = goal else { return false };
                self.on_edges(lp, edges, Keep::Invariants, |this| this.is_zero(goal, bits))
            })
    }

    /// A polynomial that `node` is the wrapped form of.
    fn expand(&mut self, node: Node, reach: u32) -> Option<Polynomial> {
        let (term, atom) = (
            self.gated.graph[node].clone(),
            Polynomial::from(Atom {
                node,
                sign: Sign::Unsigned,
            }),
        );
        let (range, bits) = (self.range_here(node), term.ty.bits());
        if range.only().is_some() {
            return Some(range.get(Sign::Signed).0.into());
        }
        let Some(reach) = reach.checked_sub(1) else {
            return Some(atom);
        };
        let expanded = match (term.kind, &term.operands[..]) {
            (Kind::Operation(data, 0), &[x, y]) => {
                match (arithmetic(data.opcode()), self.gated.graph.as_constant(y)) {
                    (Some((Opcode::Imul, _)), _) => {
                        self.expand(x, reach)?.times(&self.expand(y, reach)?)?
                    }
                    (Some((plain, _)), _) => self.expand(x, reach)?.plus(
                        if plain == Opcode::Iadd { 1 } else { -1 },
                        &self.expand(y, reach)?,
                    )?,
                    (None, Some(amount)) if data.opcode() == Opcode::Ishl => self
                        .expand(x, reach)?
                        .scaled(1 << (amount.bits() as u32 % bits))?,
                    _ => atom,
                }
            }
            (Kind::Operation(data, 0), &[x]) if data.opcode() == Opcode::Ineg => {
                self.expand(x, reach)?.scaled(-1)?
            }
            (Kind::Gamma, &[test, yes, no]) if let Some(truth) = self.glance(test) => {
                self.expand(if truth { yes } else { no }, reach)?
            }
            (Kind::Eta(_), _) if let Some(value) = self.gated.exit_value(node) => {
                self.expand(value, reach)?
            }
            _ => atom,
        };
        Some(expanded.wrapped(bits))
    }
}
