//! Finds the blocks that lead from an edge to the branches that its arguments decide.
//!
//! The search evaluates each block on the constants that the edge brings. It follows a jump or a
//! decided branch, and tries both ways of a `brif` that stays open. So a route is a tree, and each
//! of its leaves ends with a decided branch.

use cranelift_codegen::ir::{Block, Function, Inst, Opcode, Value};
use smallvec::SmallVec;

use crate::analysis::constants::{Known, Outcome, evaluate};
use crate::analysis::control::{ControlFlow, Loop};
use crate::analysis::cost::size;
use crate::clif;
use crate::clif::edges::{self, Edge};
use crate::program::Scope;

/// The most instructions in a copied block. Those that cost no code still cost time to evaluate.
const MAX_INSTRUCTIONS: usize = 48;
/// What a copy of a branch that stays open weighs: a comparison is counted already.
const OPEN_BRANCH_SIZE: u32 = 2;

/// A block to copy, and the blocks after it that are copied too.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Route {
    pub block: Block,
    /// The position of the edge that the block's branch is sure to take.
    pub decided: Option<usize>,
    /// The positions of the edges along which the route goes on.
    pub continuations: Vec<(usize, Route)>,
}

impl Route {
    /// The route through one block, which is sure to be left by `onward`.
    pub fn to(onward: Edge) -> Self {
        Self {
            block: onward.from,
            decided: Some(onward.index as usize),
            continuations: Vec::new(),
        }
    }

    pub fn contains(&self, block: Block) -> bool {
        let mut rests = self.continuations.iter();
        self.block == block || rests.any(|(_, rest)| rest.contains(block))
    }

    /// The edge by which the route's first leaf is left.
    pub fn last_decided_edge(&self) -> Edge {
        match self.continuations.first() {
            Some((_, rest)) => rest.last_decided_edge(),
            None => Edge::new(self.block, self.decided.expect("a leaf is decided")),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// The most code that a route may copy.
    pub size: u32,
    /// The most blocks that are looked at, which also bounds the recursion.
    pub visits: u32,
    /// The loop whose header a route may cross, once. It then stays within that loop.
    pub crossed_loop: Option<Loop>,
}

/// What is known on one path.
#[derive(Clone, Default)]
struct Path {
    /// Values that vary elsewhere. There are few.
    known: SmallVec<[(Value, Known); 8]>,
    has_crossed_header: bool,
    /// Whether a branch has been decided since the header was crossed.
    is_dispatched: bool,
}

impl Path {
    fn get(&self, value: Value) -> Option<Known> {
        let entry = self.known.iter().find(|(other, _)| *other == value);
        entry.map(|&(_, known)| known)
    }

    /// Replaces what was known of `value`, which a path round a loop may define twice.
    fn define(&mut self, value: Value, known: Option<Known>) {
        self.known.retain(|(other, _)| *other != value);
        self.known.extend(known.map(|known| (value, known)));
    }

    /// Passes the arguments of `edge`, all at once.
    fn follow(&self, func: &Function, edge: Edge, known: impl Fn(Value) -> Option<Known>) -> Self {
        let mut next = self.clone();
        let params = func.dfg.block_params(edge.target(func));
        for (arg, &param) in edge.args(func).zip(params) {
            next.define(param, arg.as_value().and_then(&known));
        }
        next
    }
}

pub struct Search<'a> {
    func: &'a Function,
    cfg: &'a ControlFlow,
    scope: &'a Scope<'a>,
    /// What is left of the limits.
    left: Limits,
}

impl<'a> Search<'a> {
    pub fn new(
        func: &'a Function,
        cfg: &'a ControlFlow,
        scope: &'a Scope<'a>,
        limits: Limits,
    ) -> Self {
        Self {
            func,
            cfg,
            scope,
            left: limits,
        }
    }

    /// Returns the route that starts with `edge`, given what is `known` of its arguments.
    pub fn from(mut self, edge: Edge, known: impl Fn(Value) -> Option<Known>) -> Option<Route> {
        let path = Path::default().follow(self.func, edge, known);
        self.visit(self.cfg.target(edge), path)
    }

    fn visit(&mut self, block: Block, mut path: Path) -> Option<Route> {
        if path.known.is_empty() || !self.may_enter(block, &path) {
            return None;
        }
        self.left.visits = self.left.visits.checked_sub(1)?;
        let mut size = size_of_copy(self.func, block, self.left.size)?;
        path.has_crossed_header |= self.cfg.is_header(block);

        let branch = clif::terminator(self.func, block);
        self.evaluate_block(block, branch, &mut path);
        let decided = self.decide(branch, &path);
        let onward = match (decided, self.func.dfg.insts[branch].opcode()) {
            (Some(index), _) => index..index + 1,
            // The arms of a state machine are not copied, but a chain of comparisons is.
            (None, _) if path.is_dispatched => return None,
            (None, Opcode::Jump) => 0..1,
            (None, Opcode::Brif) => {
                size += OPEN_BRANCH_SIZE;
                0..2
            }
            _ => return None,
        };
        path.is_dispatched |= path.has_crossed_header && decided.is_some();

        self.left.size = self.left.size.checked_sub(size)?;
        let mut continuations = Vec::new();
        for index in onward {
            if let Some(rest) = self.visit_successor(Edge::new(block, index), &path) {
                continuations.push((index, rest));
            }
        }
        if decided.is_none() && continuations.is_empty() {
            self.left.size += size;
            return None;
        }
        Some(Route {
            block,
            decided,
            continuations,
        })
    }

    fn visit_successor(&mut self, edge: Edge, path: &Path) -> Option<Route> {
        let func = self.func;
        let next = self.cfg.target(edge);
        if func.layout.is_cold(next) && !func.layout.is_cold(edge.from) {
            return None;
        }
        let known = |value| path.get(value).or_else(|| Known::of(func, value));
        self.visit(next, path.follow(func, edge, known))
    }

    fn may_enter(&self, block: Block, path: &Path) -> bool {
        let Some(lp) = self.left.crossed_loop else {
            return !self.cfg.is_header(block);
        };
        self.cfg.loops().innermost(block) == Some(lp)
            && !(self.cfg.is_header(block) && path.has_crossed_header)
    }

    /// Adds the results that follow from what `path` knows.
    fn evaluate_block(&self, block: Block, branch: Inst, path: &mut Path) {
        let func = self.func;
        for inst in func.layout.block_insts(block) {
            let operands = func.dfg.inst_args(inst);
            let can_fold = inst != branch
                && operands.iter().any(|&operand| path.get(operand).is_some())
                && !func.dfg.insts[inst].opcode().is_call();
            let mut results = [None; 2];
            if can_fold {
                let known = |value| path.get(value).or_else(|| Known::of(func, value));
                if let Outcome::Results(folded) = evaluate(func, self.scope, inst, known) {
                    results = folded;
                }
            }
            for (&result, known) in func.dfg.inst_results(inst).iter().zip(results) {
                path.define(result, known);
            }
        }
    }

    fn decide(&self, branch: Inst, path: &Path) -> Option<usize> {
        let selector = path.get(edges::selector(self.func, branch)?)?;
        selector.taken_edge(self.func, self.scope, branch)
    }
}

/// What a copy of `block` weighs without its terminator, unless that is more than `max_size`.
pub fn size_of_copy(func: &Function, block: Block, max_size: u32) -> Option<u32> {
    let branch = clif::terminator(func, block);
    let mut size = 0;
    for (position, inst) in func.layout.block_insts(block).enumerate() {
        if inst == branch {
            break;
        }
        size += size::weight(func, inst);
        if position >= MAX_INSTRUCTIONS || size > max_size {
            return None;
        }
    }
    Some(size)
}
