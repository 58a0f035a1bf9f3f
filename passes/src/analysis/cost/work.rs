//! Counts the steps of the running pass, and of the analyses that it asks.

use std::cell::Cell;

use cranelift_codegen::ir::Function;

use crate::clif::{self, edges};

/// Cranelift finds an edge's nth argument by decoding all before it. A pass that finds each of
/// them a few times takes a step for this many.
const ARGUMENTS_PER_STEP: u64 = 8;

/// A supply of steps. Every search whose cost is not linear in the function draws on it.
#[derive(Debug)]
pub struct Work {
    spent: Cell<u64>,
    limit: Cell<u64>,
    has_run_out: Cell<bool>,
}

impl Work {
    /// A supply without a limit, for questions that a user asks one at a time. Each of those has a
    /// limit of its own.
    pub fn unlimited() -> Self {
        Self {
            spent: Cell::new(0),
            limit: Cell::new(u64::MAX),
            has_run_out: Cell::new(false),
        }
    }

    /// Starts counting afresh, with `limit` steps.
    pub fn reset(&self, limit: u64) {
        self.spent.set(0);
        self.limit.set(limit);
        self.has_run_out.set(false);
    }

    /// Asks for `steps`. If they are refused, the caller must give up and answer "unknown".
    #[must_use]
    pub fn try_spend(&self, steps: usize) -> bool {
        let is_granted = steps as u64 <= self.left();
        if is_granted {
            self.record_spent(steps);
        } else {
            self.has_run_out.set(true);
        }
        is_granted
    }

    /// Counts `steps` that have been taken already.
    pub fn record_spent(&self, steps: usize) {
        self.spent.set(self.spent.get() + steps as u64);
    }

    pub fn left(&self) -> u64 {
        self.limit.get().saturating_sub(self.spent.get())
    }

    pub fn spent(&self) -> u64 {
        self.spent.get()
    }

    /// Whether a pass should stop planning, to keep enough for carrying out its plans.
    pub fn is_half_spent(&self) -> bool {
        self.spent() > self.left()
    }

    /// Whether any request has been refused.
    pub fn has_run_out(&self) -> bool {
        self.has_run_out.get()
    }
}

/// One look at every part of a function, which is the least that a pass costs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Walk {
    /// The instructions, edges and arguments. Removed instructions count, since the passes' tables
    /// have room for them.
    pub size: u64,
    /// The steps that a pass is charged for the walk.
    pub steps: u64,
}

impl Walk {
    pub fn of(func: &Function) -> Self {
        let mut size = func.dfg.num_insts() as u64;
        let mut decoded = 0;
        for block in func.layout.blocks() {
            let last = clif::terminator(func, block);
            for destination in edges::destinations(func, last) {
                let arguments = destination.len(&func.dfg.value_lists) as u64;
                size += 1 + arguments;
                // Finding every argument once is quadratic. See `ARGUMENTS_PER_STEP`.
                decoded += arguments * arguments / 2;
            }
        }
        Self {
            size,
            steps: size + decoded / ARGUMENTS_PER_STEP,
        }
    }
}
