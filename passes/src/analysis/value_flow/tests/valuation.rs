//! What the model's variables and symbols come to in one run.
//!
//! A symbol for something that the run never computed has no value. A set that needs one is neither
//! known to hold nor known to fail.

use cranelift_codegen::ir::Block;
use rustc_hash::FxHashMap;

use super::super::instances::depth_of;
use super::super::{Cases, Instance, Model, SymbolKind};
use super::trace::Trace;
use crate::analysis::control::Loop;
use crate::analysis::gated::{Kind, Node};
use crate::analysis::symbolic::Sign;
use crate::clif;
use crate::clif::constant::Constant;
use crate::clif::edges::Edge;
use crate::clif::fold::{self, Folded};
use crate::presburger::{Affine, Conjunct, Constraint, Relation, Var};

/// An iteration of a loop, or with `None`, the whole run.
type Iteration = (Option<Loop>, Vec<i128>);

/// The variables that have a value in one instance of a block.
pub type Point = FxHashMap<Var, i128>;

pub fn evaluate(affine: &Affine, value: &impl Fn(Var) -> Option<i128>) -> Option<i128> {
    let mut sum = affine.constant();
    for &(var, factor) in affine.terms() {
        sum = sum.checked_add(value(var)?.checked_mul(factor)?)?;
    }
    Some(sum)
}

/// Whether `conjunct` holds. `None` if that depends on a variable with no value.
pub fn holds(conjunct: &Conjunct, value: &impl Fn(Var) -> Option<i128>) -> Option<bool> {
    let constraints = conjunct.constraints().iter();
    let any_fails = any(constraints.map(|constraint| fails(constraint, value)))?;
    Some(!any_fails)
}

fn fails(constraint: &Constraint, value: &impl Fn(Var) -> Option<i128>) -> Option<bool> {
    let number = evaluate(&constraint.affine, value)?;
    Some(match constraint.relation {
        Relation::Zero => number != 0,
        Relation::NotNegative => number < 0,
        Relation::MultipleOf(modulus) => number % modulus != 0,
    })
}

/// Returns the disjunction of `truths`, in which `None` is unknown.
pub fn any(truths: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let mut result = Some(false);
    for truth in truths {
        match truth {
            Some(true) => return Some(true),
            Some(false) => {}
            None => result = None,
        }
    }
    result
}

/// Returns the integer that `constant` is when it is read with `sign`.
pub fn read(constant: Constant, sign: Sign) -> i128 {
    match sign {
        Sign::Signed => constant.signed(),
        Sign::Unsigned => constant.bits() as i128,
    }
}

pub struct Valuation<'a, 'm> {
    model: &'a Model<'m>,
    trace: &'a Trace,
    first_values: &'a FxHashMap<Loop, Cases>,
    /// The value of each node, in each iteration of the innermost loop that it varies with.
    nodes: FxHashMap<(Node, Iteration), Constant>,
    /// The number of each loop's last iteration, for each iteration of the loops around it.
    last_counts: FxHashMap<(Loop, Vec<i128>), i128>,
}

impl<'a, 'm> Valuation<'a, 'm> {
    pub fn new(
        model: &'a Model<'m>,
        first_values: &'a FxHashMap<Loop, Cases>,
        trace: &'a Trace,
    ) -> Self {
        let mut nodes = FxHashMap::default();
        let mut last_counts = FxHashMap::default();
        for visit in &trace.visits {
            for value in clif::values_of(model.func(), visit.block) {
                let node = model.prover.node(value);
                let iteration = iteration_of(model, node, visit.block, &visit.counts).unwrap();
                nodes.insert((node, iteration), visit.values[value]);
            }
            if let Some((&count, outer)) = visit.counts.split_last() {
                let lp = model.cfg().loops().innermost(visit.block).unwrap();
                last_counts.insert((lp, outer.to_vec()), count);
            }
        }
        Self {
            model,
            trace,
            first_values,
            nodes,
            last_counts,
        }
    }

    /// Returns the values of the variables in one instance of `block`.
    pub fn point(&self, block: Block, counts: &[i128]) -> Point {
        let mut vars = Instance::Current.vars(0, counts.len() as u32);
        vars.extend(self.model.symbol_vars.values());
        vars.into_iter()
            .filter_map(|var| Some((var, self.var(var, block, counts)?)))
            .collect()
    }

    fn var(&self, var: Var, block: Block, counts: &[i128]) -> Option<i128> {
        let model = self.model;
        let Some(symbol) = model.symbol_of(var) else {
            let lp = model.loop_at_depth(block, depth_of(var))?;
            return Some(self.first_value(lp, block, counts)? + counts[var.0 as usize]);
        };
        let outer = counts.get(..symbol.level as usize)?;

        // Loops side by side have symbols of their own.
        let key = (
            symbol.kind.clone(),
            model.loop_at_depth(block, symbol.level),
        );
        if model.symbol_vars.get(&key) != Some(&var) {
            return None;
        }
        match &symbol.kind {
            SymbolKind::Value(node, sign) => Some(read(self.node(*node, block, counts)?, *sign)),
            SymbolKind::Product(stride, count) => {
                let value = |var| self.var(var, block, counts);
                value(*stride)?.checked_mul(evaluate(count, &value)?)
            }
            SymbolKind::Offset(_) => None,
            SymbolKind::Last(lp) => {
                let last_count = self.last_counts.get(&(*lp, outer.to_vec()))?;
                Some(self.first_value(*lp, block, counts)? + last_count)
            }
            SymbolKind::Taken(edge) => Some(self.is_taken(*edge, outer).into()),
        }
    }

    /// Whether `edge` is taken within the iteration that `counts` gives.
    fn is_taken(&self, edge: Edge, counts: &[i128]) -> bool {
        let mut visits = self.trace.visits.iter();
        visits.any(|visit| visit.edge == Some(edge) && visit.counts.starts_with(counts))
    }

    /// Returns where the iteration variable of `lp` starts.
    fn first_value(&self, lp: Loop, block: Block, counts: &[i128]) -> Option<i128> {
        let value = |var| self.var(var, block, counts);
        let mut cases = self.first_values.get(&lp)?.iter();
        let (_, first) = cases.find(|(when, _)| holds(when, &value) == Some(true))?;
        evaluate(first, &value)
    }

    /// Returns what the run computed for `node`, or else works that out from its operands.
    fn node(&self, node: Node, block: Block, counts: &[i128]) -> Option<Constant> {
        let iteration = iteration_of(self.model, node, block, counts)?;
        if let Some(&computed) = self.nodes.get(&(node, iteration)) {
            return Some(computed);
        }
        let term = &self.model.prover.graph[node];
        let operand = |position: usize| self.node(term.operands[position], block, counts);
        match term.kind {
            Kind::Constant(constant) => Some(constant),
            Kind::Test(cond) => {
                let holds = fold::compare(cond, operand(0)?, operand(1)?);
                Some(Constant::flag(holds))
            }
            Kind::Gamma => operand(if operand(0)?.bits() != 0 { 1 } else { 2 }),
            Kind::Operation(data, 0) => {
                let operands: Option<Vec<_>> = (0..term.operands.len()).map(operand).collect();
                match fold::fold(&data, term.ty, &operands?)? {
                    Folded::One(value) => Some(value),
                    _ => None,
                }
            }
            _ => None,
        }
    }
}

/// Returns the iteration of the innermost loop that `node` varies with, in one instance of `block`.
fn iteration_of(model: &Model, node: Node, block: Block, counts: &[i128]) -> Option<Iteration> {
    let level = model.level_of(node);
    let counts = counts.get(..level as usize)?;
    Some((model.loop_at_depth(block, level), counts.to_vec()))
}
