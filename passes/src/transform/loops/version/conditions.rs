//! The tests before a loop that show that a comparison, or a tree of them, comes out one way in
//! every iteration.
//!
//! ```text
//! in every iteration           before the loop
//! a && b                       always a, and always b
//! a || b                       always a, or always b
//! ```

use cranelift_codegen::ir::{Block, Function, Opcode, Value};

use crate::analysis::gated::Node;
use crate::analysis::loops::{NaturalLoop, Reason};
use crate::analysis::symbolic::{CountedExit, Iterations, Point};
use crate::clif::constant::Constant;
use crate::clif::{self, condition};
use crate::transform::edit::expand::{Expander, Expansion};

/// How deep a tree of comparisons may be.
const MAX_DEPTH: u32 = 6;

const CANNOT_BE_TESTED: Reason = "no test before the loop can show that it passes";

/// What must all hold before the loop.
#[derive(Clone, Default)]
pub struct Conditions {
    pub flags: Vec<Node>,
    /// The guards that hold if either of two sets of conditions does.
    pub choices: Vec<Expansion>,
    /// How many comparisons of the loop these stand for.
    pub comparisons: usize,
}

impl Conditions {
    pub fn new(flags: Vec<Node>, comparisons: usize) -> Self {
        Self {
            flags,
            choices: Vec::new(),
            comparisons,
        }
    }

    pub fn add(&mut self, other: Self) {
        self.flags.extend(other.flags);
        self.choices.extend(other.choices);
        self.comparisons += other.comparisons;
    }

    /// Returns `None` if a flag is known to be clear, or cannot be computed before the loop.
    pub fn into_guards(self, expander: &mut Expander) -> Option<Vec<Expansion>> {
        let mut guards = expander.guards(self.flags)?;
        guards.extend(self.choices);
        Some(guards)
    }
}

/// Two conditions, each with the truth that is wanted of it.
enum Junction {
    Both([(Value, bool); 2]),
    Either([(Value, bool); 2]),
}

impl Junction {
    /// Splits what it takes for `value` to have this `truth`.
    fn of(func: &Function, value: Value, truth: bool) -> Option<Self> {
        let is_flag = |value| condition::is_flag(func, value);
        let constant_truth = |value| Some(Constant::of(func, value)?.bits() != 0);
        let (is_conjunction, x, y) = match clif::definition(func, value)? {
            (Opcode::Band, &[x, y]) if is_flag(x) && is_flag(y) => (true, x, y),
            (Opcode::Bor, &[x, y]) if is_flag(x) && is_flag(y) => (false, x, y),
            (Opcode::Select, &[x, y, no]) if constant_truth(no) == Some(false) => (true, x, y),
            (Opcode::Select, &[x, yes, y]) if constant_truth(yes) == Some(true) => (false, x, y),
            _ => return None,
        };
        let parts = [(x, truth), (y, truth)];
        // De Morgan's laws.
        Some(if is_conjunction == truth {
            Self::Both(parts)
        } else {
            Self::Either(parts)
        })
    }
}

/// Plans the conditions for what one block of a loop tests.
pub struct Planner<'a, 'b, 'c> {
    pub expander: &'a mut Expander<'b, 'c>,
    pub lp: &'a NaturalLoop<'a>,
    /// The exit that bounds the iterations.
    pub exit: Option<CountedExit>,
    pub block: Block,
}

impl Planner<'_, '_, '_> {
    /// Returns testable conditions under which `condition` always has this `truth`.
    pub fn always(&mut self, condition: Value, truth: bool) -> Result<Conditions, Reason> {
        let conditions = self.of_tree(condition, truth, MAX_DEPTH)?;
        let guards = conditions.clone().into_guards(self.expander);
        guards.map(|_| conditions).ok_or(CANNOT_BE_TESTED)
    }

    fn of_tree(
        &mut self,
        condition: Value,
        truth: bool,
        depth_left: u32,
    ) -> Result<Conditions, Reason> {
        let prover = self.expander.prover();
        let func = prover.func;
        let node = prover.seen_at(condition, self.block);
        let if_true = prover.graph.flag(truth);
        let if_false = prover.graph.flag(!truth);
        let passes = prover.graph.select(node, if_true, if_false);
        if prover.graph.level(passes) < self.lp.depth {
            return Ok(Conditions::new(vec![passes], 1));
        }

        let (inner, is_negated) = condition::simplest(func, condition);
        let junction = Junction::of(func, inner, truth != is_negated);
        let Some(junction) = junction.filter(|_| depth_left != 0) else {
            return Ok(Conditions::new(self.of_comparison(passes)?, 1));
        };
        let (Junction::Both(parts) | Junction::Either(parts)) = junction;
        let mut first = self.of_tree(parts[0].0, parts[0].1, depth_left - 1)?;
        let second = self.of_tree(parts[1].0, parts[1].1, depth_left - 1)?;
        if let Junction::Either(_) = junction {
            return self.either(first, second);
        }
        first.add(second);
        Ok(first)
    }

    fn either(&mut self, first: Conditions, second: Conditions) -> Result<Conditions, Reason> {
        let comparisons = first.comparisons + second.comparisons;
        let first = first.into_guards(self.expander);
        let second = second.into_guards(self.expander);
        let choices = match (first, second) {
            (Some(first), Some(second)) => Expansion::either(first, second).into_iter().collect(),
            (Some(only), None) | (None, Some(only)) => only,
            (None, None) => return Err(CANNOT_BE_TESTED),
        };
        Ok(Conditions {
            flags: Vec::new(),
            choices,
            comparisons,
        })
    }

    fn of_comparison(&mut self, passes: Node) -> Result<Vec<Node>, Reason> {
        // Only what holds before any check is made may be used to show that they pass.
        let prover = self.expander.prover().at(Point::start_of(self.lp.header));
        if let Some(exit) = self.exit {
            let mut iterations = Iterations::reaching(prover, exit, self.block);
            if iterations.require_always(prover, passes).is_some() {
                return Ok(iterations.conditions);
            }
        }
        Iterations::conditions_over_range(prover, passes, self.lp.depth).ok_or(match self.exit {
            Some(_) => "it does not compare linear functions of the iteration",
            None => "the loop has no trip count",
        })
    }
}
