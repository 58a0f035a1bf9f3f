//! Scalars as piecewise affine functions of iteration variables and symbols.
//!
//! ```text
//! v1 = iadd (ishl i, 2), n      4i + n
//! v2 = smin i, n                i where i ≤ n;    n where n < i
//! v3 = band i, 1                0 where i ≡ 0 mod 2;    1 where i ≡ 1 mod 2
//! v4 = bxor i, n                a new symbol
//! ```
//!
//! A value is only congruent to its expression, modulo its width. Sums and products keep that.
//! Whatever needs the very integer gets it from `wrapping`.

use cranelift_codegen::ir::{Block, Opcode};

use super::cases::{Case, JointCase, everywhere, map_cases};
use super::counters::MAX_PERIOD;
use super::instances::depth_of;
use super::{Cases, Goal, Model, SharedCases, SymbolKind};
use crate::analysis::gated::{Kind, Node};
use crate::analysis::symbolic::Sign;
use crate::clif::constant::Constant;
use crate::presburger::{Affine, Constraint, Relation, Result, Unknown};

/// Bounds the cases of one value. A value with more becomes a symbol.
const MAX_CASES: usize = 16;

impl Model<'_> {
    /// Returns the cases of `node`, as seen from `block`. It never fails, since a symbol will do
    /// for anything.
    pub(super) fn value(&mut self, node: Node, block: Block) -> SharedCases {
        if let Some(known) = self.values.get(&(node, block)) {
            return known.clone();
        }
        let goal = Goal::Value(node, block);
        let is_recursive = self.goals.contains(&goal);
        let cases = match self.with_goal(goal, |model| model.evaluate(node, block)) {
            Ok(cases) if cases.len() <= MAX_CASES => cases,
            _ => everywhere(self.opaque_value(node, block)),
        };
        let cases = SharedCases::from(cases);
        // A recursive query gets a symbol, but the outer one may yet do better.
        if !is_recursive {
            self.values.insert((node, block), cases.clone());
        }
        cases
    }

    fn evaluate(&mut self, node: Node, block: Block) -> Result<Cases> {
        // An array stays a symbol, so that it cancels from the addresses of its elements.
        if self.is_array(node) {
            return Err(Unknown);
        }
        let term = self.prover.graph[node].clone();
        let is_integer = self.prover.is_integer(node);
        match (term.kind, &term.operands[..]) {
            (Kind::Opaque(value), _) => self.loaded_value(value, block),
            (Kind::Gamma, &[test, if_true, if_false]) => {
                let mut cases = Vec::new();
                for (outcome, arm) in [(true, if_true), (false, if_false)] {
                    let chosen = self.where_test_is(test, outcome, block)?;
                    let arm = self.value(arm, block);
                    cases.extend(self.restrict(&arm, &chosen, block)?);
                }
                Ok(cases)
            }
            (Kind::Mu(depth, _), _) => {
                let lp = self.loop_at_depth(block, depth).ok_or(Unknown)?;
                self.evaluate_mu(node, lp, block)
            }
            (Kind::Constant(constant), _) if is_integer => {
                Ok(everywhere(Affine::number(constant.signed())?))
            }
            (Kind::Eta(_), _) if is_integer => {
                let exit_value = self.prover.exit_value(node).ok_or(Unknown)?;
                Ok(self.value(exit_value, block).to_vec())
            }
            (Kind::Operation(data, 0), &[x]) if is_integer && self.prover.is_integer(x) => {
                self.evaluate_unary(data.opcode(), x, block)
            }
            (Kind::Operation(data, 0), &[x, y]) if is_integer && self.prover.is_integer(x) => {
                self.evaluate_binary(node, data.opcode(), x, y, block)
            }
            _ => Err(Unknown),
        }
    }

    fn evaluate_unary(&mut self, opcode: Opcode, x: Node, block: Block) -> Result<Cases> {
        match opcode {
            Opcode::Uextend => self.integer_value(x, Sign::Unsigned, block),
            Opcode::Sextend => self.integer_value(x, Sign::Signed, block),
            // What is congruent modulo the wider type is congruent modulo the narrower.
            Opcode::Ireduce => self.scaled_value(x, 1, block),
            Opcode::Ineg => self.scaled_value(x, -1, block),
            _ => Err(Unknown),
        }
    }

    /// Evaluates `node`, which is `opcode x, y`.
    fn evaluate_binary(
        &mut self,
        node: Node,
        opcode: Opcode,
        x: Node,
        y: Node,
        block: Block,
    ) -> Result<Cases> {
        use Opcode::*;
        let constant = self.prover.graph.as_constant(y).map(Constant::signed);
        // A product or a remainder that no loop changes is left to a symbol.
        let varies = self.level_of(node) != 0;
        match (opcode, constant) {
            (Imul, Some(factor)) => self.scaled_value(x, factor, block),
            (Iadd | Isub, _) => {
                let lhs = self.value(x, block);
                let rhs = self.value(y, block);
                let sign = if opcode == Iadd { 1 } else { -1 };
                self.add_cases(&lhs, sign, &rhs, block)
            }
            (Imul, None) if varies => {
                let lhs = self.value(x, block);
                let rhs = self.value(y, block);
                let mut products = Vec::new();
                for JointCase { when, lhs, rhs } in self.joint_cases(&lhs, &rhs, block)? {
                    products.push((when, self.product(&lhs, &rhs, block)?));
                }
                Ok(products)
            }
            // Wrapping keeps the low bits, so a mask needs only a congruent value.
            (Band, Some(mask @ (1 | 3))) if varies => remainders(&self.value(x, block), mask + 1),
            (Urem, Some(modulus @ 2..=MAX_PERIOD)) if varies => {
                remainders(&self.integer_value(x, Sign::Unsigned, block)?, modulus)
            }
            (Smin | Smax | Umin | Umax, _) => self.min_or_max(opcode, x, y, block),
            _ => Err(Unknown),
        }
    }

    fn scaled_value(&mut self, node: Node, factor: i128, block: Block) -> Result<Cases> {
        map_cases(&self.value(node, block), |value| value.scaled(factor))
    }

    /// Returns a minimum or a maximum, with a case for each order of its operands.
    fn min_or_max(&mut self, opcode: Opcode, x: Node, y: Node, block: Block) -> Result<Cases> {
        let is_min = matches!(opcode, Opcode::Smin | Opcode::Umin);
        let sign = match opcode {
            Opcode::Smin | Opcode::Smax => Sign::Signed,
            _ => Sign::Unsigned,
        };
        let x = self.integer_value(x, sign, block)?;
        let y = self.integer_value(y, sign, block)?;

        let mut cases = Vec::new();
        for JointCase { when, lhs, rhs } in self.joint_cases(&x, &y, block)? {
            if let Some(when) = when.clone().and([Constraint::at_most(&lhs, &rhs)?]) {
                let result = if is_min { &lhs } else { &rhs };
                cases.push((when, result.clone()));
            }
            if let Some(when) = when.and([Constraint::less_than(&rhs, &lhs)?]) {
                let result = if is_min { rhs } else { lhs };
                cases.push((when, result));
            }
        }
        Ok(cases)
    }

    /// Returns `x × y`. One of the two must be a constant, or affine in one invariant symbol.
    pub(super) fn product(&mut self, x: &Affine, y: &Affine, block: Block) -> Result<Affine> {
        for (stride, count) in [(x, y), (y, x)] {
            if let Some(factor) = stride.as_constant() {
                return count.scaled(factor);
            }
            if let &[(var, factor)] = stride.terms()
                && self.symbol_of(var).is_some_and(|symbol| symbol.level == 0)
            {
                // `(factor × var + c) × count` is `factor × ⟨var × count⟩ + c × count`.
                let linear_part = count.scaled(stride.constant())?;
                let kind = SymbolKind::Product(var, count.clone());
                let product = self.symbol(kind, block, self.level_of_affine(count), None);
                return linear_part.plus(factor, &product.into());
            }
        }
        Err(Unknown)
    }

    /// Returns the depth of the innermost loop that `affine` may vary with.
    fn level_of_affine(&self, affine: &Affine) -> u32 {
        let level = |var| {
            self.symbol_of(var)
                .map_or(depth_of(var), |symbol| symbol.level)
        };
        affine.vars().map(level).max().unwrap_or(0)
    }
}

/// Splits each case into one for each remainder of its value.
fn remainders(cases: &[Case], modulus: i128) -> Result<Cases> {
    let mut result = Vec::new();
    for (when, value) in cases {
        for remainder in 0..modulus {
            let multiple = value.clone().offset(-remainder)?;
            let has_remainder = Constraint::new(multiple, Relation::MultipleOf(modulus));
            if let Some(when) = when.clone().and([has_remainder]) {
                result.push((when, Affine::number(remainder)?));
            }
        }
    }
    Ok(result)
}
