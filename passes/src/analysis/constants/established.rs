//! The constants that branches establish.
//!
//! ```text
//!     brif (icmp eq v0, 6), block1, block2
//! block1:                       ; v0 is 6 here, and in every block that this one dominates
//! ```
//!
//! The answers come from branches, so they do not hold on mispredicted paths.

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{Block, Function, InstructionData, Value};

use crate::analysis::control::ControlFlow;
use crate::clif::constant::Constant;
use crate::clif::edges::{self, Edge};
use crate::clif::{self, condition};
use crate::multimap::Multimap;

pub struct Established<'a> {
    func: &'a Function,
    cfg: &'a ControlFlow,
    /// For each value, the blocks from whose start it is a constant, in the dominator tree's
    /// preorder.
    since: Multimap<Value, (Block, Constant)>,
}

impl<'a> Established<'a> {
    pub fn new(func: &'a Function, cfg: &'a ControlFlow) -> Self {
        let mut facts = Vec::new();
        for &block in cfg.dominators().preorder() {
            if let &[edge] = cfg.incoming(block)
                && let Some((value, constant)) = by_edge(func, edge)
            {
                facts.push((value, (block, constant)));
            }
        }
        Self {
            func,
            cfg,
            since: Multimap::new(&facts),
        }
    }

    /// Whether `value` is known in any block.
    pub fn is_ever_known(&self, value: Value) -> bool {
        !self.since[value].is_empty()
    }

    /// What `value` is throughout `block`.
    pub fn within(&self, value: Value, block: Block) -> Option<Constant> {
        // The blocks of one value seldom dominate each other, so only the nearest is tried.
        let dominators = self.cfg.dominators();
        let facts = &self.since[value];
        let is_earlier = |&(start, _): &_| dominators.number(start) <= dominators.number(block);
        let &(start, constant) = facts[..facts.partition_point(is_earlier)].last()?;
        dominators.dominates(start, block).then_some(constant)
    }

    /// What `value` is when `edge` is taken.
    pub fn along(&self, value: Value, edge: Edge) -> Option<Constant> {
        match by_edge(self.func, edge) {
            Some((tested, constant)) if tested == value => Some(constant),
            _ => self.within(value, edge.from),
        }
    }
}

/// Returns an integer that is sure to have one value when `edge` is taken.
fn by_edge(func: &Function, edge: Edge) -> Option<(Value, Constant)> {
    let branch = clif::terminator(func, edge.from);
    let selector = edges::selector(func, branch)?;
    if let InstructionData::BranchTable { .. } = func.dfg.insts[branch] {
        // The first edge is the default.
        let index = edge.index.checked_sub(1)?;
        let ty = func.dfg.value_type(selector);
        return Some((selector, Constant::new(ty, index.into())));
    }

    let (cond, lhs, rhs) = condition::comparison(func, selector);
    let holds = if edge.index == 0 {
        cond
    } else {
        cond.complement()
    };
    if holds != IntCC::Equal {
        return None;
    }
    match rhs {
        None => Some((lhs, Constant::new(func.dfg.value_type(lhs), 0))),
        Some(rhs) => match Constant::of(func, rhs) {
            Some(constant) => Some((lhs, constant)),
            None => Some((rhs, Constant::of(func, lhs)?)),
        },
    }
}
