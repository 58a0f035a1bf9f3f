//! What one function may cost: a budget of work for the passes, and one of growth for Cranelift's
//! sake.
//!
//! Both are in proportion to the function's size, above a floor that lets a small function have
//! everything. Both count steps and never time, so the output is the same on every run. When one
//! runs out, an analysis answers "unknown", a pass skips the rewrite or makes a cheaper one, and a
//! remark says so.

use std::ops::RangeInclusive;

use cranelift_codegen::ir::Function;

use super::{Growth, Walk, growth};

/// Steps allowed for each instruction, edge and block argument. A step is about one visit of an
/// instruction.
const STEPS_PER_UNIT_OF_SIZE: u64 = 300;

/// The functions that are optimised together also share these equally. A few can then afford the
/// costliest analysis, however small they are, and thousands of small ones cannot each run away.
const SHARED_STEPS: u64 = 30_000_000;
/// The least and the most of `SHARED_STEPS` that one function gets.
const PART_OF_SHARED_STEPS: RangeInclusive<u64> = 30_000..=1_000_000;

/// One run of a pass may take one in this many of the steps that are left, so that none starves
/// those after it.
const SHARES: u64 = 4;

/// What any function may grow by. Beyond that it may double. One function of the corpus needs over
/// 1,000.
const MIN_GROWTH: i64 = 1500 * growth::INSTRUCTION;

/// What a function has used of its budgets, from one stage of the pipeline to the next.
#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    /// The code size that the function came with, and that of the functions which have moved into
    /// it.
    original_size: i64,
    /// What rewrites have added to Cranelift's work, beyond the size of the code.
    compile_cost: i64,
    pub steps_spent: u64,
    /// The code size when that was last measured, plus the code that rewrites have paid for since.
    estimated_size: i64,
    /// The `Walk::size` when the code size was last measured.
    walk_size: u64,
}

impl Budget {
    /// The budgets of a function that comes with this code `size`.
    pub fn new(size: i64, walk: Walk) -> Self {
        Self {
            original_size: size,
            compile_cost: 0,
            steps_spent: 0,
            estimated_size: size,
            walk_size: walk.size,
        }
    }

    /// A generous guess at the code size, which spares most passes a walk to measure it. Whatever
    /// rewrites have added without paying shows in `walk`.
    pub fn estimated_size(&self, walk: Walk) -> i64 {
        let added = walk.size.saturating_sub(self.walk_size) as i64;
        self.estimated_size + growth::INSTRUCTION * added
    }

    pub fn note_size(&mut self, code_size: i64, walk: Walk) {
        self.estimated_size = code_size;
        self.walk_size = walk.size;
    }

    /// The steps that the next pass may take, besides its `walk`, if this is one of
    /// `function_count` functions. `None` if even the walk is too much.
    pub fn share_of_work(&self, walk: Walk, function_count: usize) -> Option<u64> {
        let floor = (SHARED_STEPS / function_count as u64)
            .clamp(*PART_OF_SHARED_STEPS.start(), *PART_OF_SHARED_STEPS.end());
        let allowed = floor + STEPS_PER_UNIT_OF_SIZE * walk.size;
        let left = allowed.checked_sub(self.steps_spent + walk.steps)?;
        Some(left / SHARES)
    }

    /// How much a function of `code_size` may still grow.
    pub fn room(&self, code_size: i64) -> i64 {
        MIN_GROWTH + self.size_limit() - code_size
    }

    /// Whether Cranelift can be given the alias regions of `func`.
    ///
    /// Removing a call or an access without a region can make its alias analysis cubic, even if no
    /// region was added.
    pub fn allows_regions(&self, func: &Function) -> bool {
        /// The analysis may take this many times as long as the rest of Cranelift.
        const MAX_SLOWDOWN: i64 = 4;
        let regions = func.dfg.alias_regions.len();
        if regions == 0 {
            return true;
        }
        let cost = growth::alias_cost(regions, func.layout.blocks().count());
        cost <= MIN_GROWTH + MAX_SLOWDOWN * self.original_size
    }

    /// Records what a rewrite has added.
    pub fn add(&mut self, growth: Growth) {
        self.estimated_size += growth.code.max(0);
        self.compile_cost += growth.compile_cost;
    }

    /// The code size that the function may have, apart from the floor. It brings this along when it
    /// moves into its only caller.
    pub fn size_limit(&self) -> i64 {
        2 * self.original_size - self.compile_cost
    }

    /// Takes over the budget of growth of a `callee` that has moved into this function.
    pub fn absorb(&mut self, callee: &Self) {
        self.original_size += callee.original_size;
        self.compile_cost += callee.compile_cost;
    }
}
