//! What the model's variables and symbols come to in one run.
//!
//! A symbol for something that the run never computed has no value. A set that needs one is neither
//! known to hold nor known to fail.

use cranelift_codegen::ir::Block;
use rustc_hash::FxHashMap;

use super::super::{Instance, Meaning, Model};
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
    let mut terms = affine.terms().iter();
    terms.try_fold(affine.constant(), |sum, &(var, factor)| {
        sum.checked_add(value(var)?.checked_mul(factor)?)
    })
}

pub fn holds(conjunct: &Conjunct, value: &impl Fn(Var) -> Option<i128>) -> Option<bool> {
    let fails = |Constraint { relation, affine }: &Constraint| {
        evaluate(affine, value).map(|number| match relation {
            Relation::Zero => number != 0,
            Relation::NotNegative => number < 0,
            Relation::MultipleOf(modulus) => number % modulus != 0,
        })
    };
    any(conjunct.constraints().iter().map(fails)).map(|fails| !fails)
}

pub fn any(truths: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let truths: Vec<_> = truths.collect();
    if truths.contains(&Some(true)) {
        Some(true)
    } else {
        (!truths.contains(&None)).then_some(false)
    }
}

pub struct Valuation<'a, 'm> {
    model: &'a Model<'m>,
    firsts: &'a FxHashMap<Loop, Vec<(Conjunct, Affine)>>,
    nodes: FxHashMap<(Node, Iteration), Constant>,
    /// Each within an iteration of the loop around it.
    last_counts: FxHashMap<(Loop, Vec<i128>), i128>,
    taken: Vec<(Edge, &'a [i128])>,
}

impl<'a, 'm> Valuation<'a, 'm> {
    pub fn new(
        model: &'a Model<'m>,
        firsts: &'a FxHashMap<Loop, Vec<(Conjunct, Affine)>>,
        trace: &'a Trace,
    ) -> Self {
        let (gated, mut nodes, mut last_counts) =
            (&*model.prover, FxHashMap::default(), FxHashMap::default());
        for visit in &trace.visits {
            for value in clif::values_of(gated.func, visit.block) {
                let level = gated.graph.level(gated.node(value));
                let iteration = (
                    model.lp(visit.block, level),
                    visit.counts[..level as usize].to_vec(),
                );
                nodes.insert((gated.node(value), iteration), visit.values[value]);
            }
            if let Some((&count, outer)) = visit.counts.split_last() {
                last_counts.insert(
                    (
                        gated.cfg.loops().innermost(visit.block).unwrap(),
                        outer.to_vec(),
                    ),
                    count,
                );
            }
        }
        let taken = trace
            .visits
            .iter()
            .filter_map(|visit| Some((visit.edge?, &visit.counts[..])))
            .collect();
        Self {
            model,
            firsts,
            nodes,
            last_counts,
            taken,
        }
    }

    pub fn point(&self, block: Block, counts: &[i128]) -> Point {
        let vars = Instance::This.vars(0, counts.len() as u32).into_iter();
        vars.chain(self.model.symbol_index.values().copied())
            .filter_map(|var| Some((var, self.var(var, block, counts)?)))
            .collect()
    }

    fn var(&self, var: Var, block: Block, counts: &[i128]) -> Option<i128> {
        let (model, value) = (self.model, |var| self.var(var, block, counts));
        let Some(symbol) = model.symbol_of(var) else {
            return Some(
                self.first(model.lp(block, var.0 + 1)?, block, counts)? + counts[var.0 as usize],
            );
        };
        let outer = counts.get(..symbol.level as usize)?;
        // Loops side by side have symbols of their own.
        model
            .symbol_index
            .get(&(symbol.meaning.clone(), model.lp(block, symbol.level)))
            .filter(|&&own| own == var)?;
        match &symbol.meaning {
            Meaning::Value(node, Sign::Signed) => Some(self.node(*node, block, counts)?.signed()),
            Meaning::Value(node, Sign::Unsigned) => {
                Some(self.node(*node, block, counts)?.bits() as i128)
            }
            Meaning::Product(stride, count) => {
                value(*stride)?.checked_mul(evaluate(count, &value)?)
            }
            Meaning::Offset(_) => None,
            Meaning::Last(lp) => Some(
                self.first(*lp, block, counts)? + self.last_counts.get(&(*lp, outer.to_vec()))?,
            ),
            Meaning::Taken(edge) => Some(
                self.taken
                    .iter()
                    .any(|(taken, counts)| taken == edge && counts.starts_with(outer))
                    .into(),
            ),
        }
    }

    /// Where the iteration variable of `lp` starts.
    fn first(&self, lp: Loop, block: Block, counts: &[i128]) -> Option<i128> {
        let value = |var| self.var(var, block, counts);
        let (_, first) = self
            .firsts
            .get(&lp)?
            .iter()
            .find(|(when, _)| holds(when, &value) == Some(true))?;
        evaluate(first, &value)
    }

    fn node(&self, node: Node, block: Block, counts: &[i128]) -> Option<Constant> {
        let graph = &self.model.prover.graph;
        let (term, level) = (&graph[node], graph.level(node));
        let iteration = (
            self.model.lp(block, level),
            counts.get(..level as usize)?.to_vec(),
        );
        if let Some(&computed) = self.nodes.get(&(node, iteration)) {
            return Some(computed);
        }
        let operand = |position: usize| self.node(term.operands[position], block, counts);
        match term.kind {
            Kind::Constant(constant) => Some(constant),
            Kind::Test(cond) => Some(Constant::flag(fold::compare(
                cond,
                operand(0)?,
                operand(1)?,
            ))),
            Kind::Gamma => operand(if operand(0)?.bits() != 0 { 1 } else { 2 }),
            Kind::Operation(data, 0) => {
                let operands = (0..term.operands.len())
                    .map(operand)
                    .collect::<Option<Vec<_>>>()?;
                if let Folded::One(value) = fold::fold(&data, term.ty, &operands)? {
                    Some(value)
                } else {
                    None
                }
            }
            _ => None,
        }
    }
}
