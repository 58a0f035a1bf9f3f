//! What code costs Cranelift, in time and in bytes.
//!
//! The unit is one value that is live into one block. The register allocator spends about a
//! sixteenth as long on that as Cranelift spends on an instruction.

use cranelift_codegen::ir::{Block, Function, Inst};

use crate::analysis::cost::size;
use crate::clif::{self, edges};

/// The cost of an instruction that becomes one machine instruction.
pub const INSTRUCTION: i64 = 16;
/// The cost of an instruction that becomes no machine code. It must still be copied, walked and
/// lowered.
const WEIGHTLESS_INSTRUCTION: i64 = INSTRUCTION / size::INSTRUCTIONS_PER_WEIGHT as i64;
/// A block argument is free if it stays in one register, and two moves if it goes from one spill
/// slot to another.
pub const ARGUMENT: i64 = 24;

/// What a rewrite would add.
#[derive(Clone, Copy, Debug, Default)]
pub struct Growth {
    /// Instructions and block arguments, less those that it removes.
    pub code: i64,
    /// What costs Cranelift time without being code: live ranges, loop nesting and alias regions.
    pub compile_cost: i64,
}

impl Growth {
    pub fn of_code(code: i64) -> Self {
        Self {
            code,
            compile_cost: 0,
        }
    }

    pub fn of_compile_cost(compile_cost: i64) -> Self {
        Self {
            code: 0,
            compile_cost,
        }
    }

    pub fn instructions(count: usize) -> Self {
        Self::of_code(count as i64 * INSTRUCTION)
    }

    pub fn arguments(count: usize) -> Self {
        Self::of_code(count as i64 * ARGUMENT)
    }

    /// The cost of keeping a value live into this many more blocks.
    pub fn live_blocks(count: usize) -> Self {
        Self::of_compile_cost(count as i64)
    }

    /// The cost of putting this many blocks within `depth` more loops, each of which Cranelift's
    /// loop analysis and hoisting climb.
    pub fn nesting(blocks: usize, depth: u32) -> Self {
        Self::of_compile_cost(blocks as i64 * i64::from(depth))
    }

    pub fn total(self) -> i64 {
        self.code + self.compile_cost
    }
}

impl std::ops::Add for Growth {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            code: self.code + other.code,
            compile_cost: self.compile_cost + other.compile_cost,
        }
    }
}

impl std::ops::AddAssign for Growth {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

/// The cost of Cranelift's alias analysis, which keeps a state for each region in each block, and
/// may visit each block once for each region.
pub fn alias_cost(regions: usize, blocks: usize) -> i64 {
    const STATES_PER_UNIT: u128 = 32;
    // Sums of these must not overflow, and no budget comes near.
    const MAX_COST: u128 = 1 << 48;
    let states = (regions as u128).pow(2) * blocks as u128;
    (states / STATES_PER_UNIT).min(MAX_COST) as i64
}

/// The cost of the instructions and block arguments of `func`.
pub fn code_size(func: &Function) -> i64 {
    clif::insts(func).map(|inst| size_of_inst(func, inst)).sum()
}

pub fn size_of_blocks(func: &Function, blocks: &[Block]) -> i64 {
    let insts = blocks
        .iter()
        .flat_map(|&block| func.layout.block_insts(block));
    insts.map(|inst| size_of_inst(func, inst)).sum()
}

pub fn size_of_inst(func: &Function, inst: Inst) -> i64 {
    size_given_weight(func, inst, size::weight(func, inst))
}

/// Like `size_of_inst`, for a caller that already has the `size::weight` of `inst`.
pub(super) fn size_given_weight(func: &Function, inst: Inst, weight: u32) -> i64 {
    let weight = i64::from(weight);
    let mut size = WEIGHTLESS_INSTRUCTION.max(weight * INSTRUCTION);
    if func.dfg.insts[inst].opcode().is_branch() {
        for destination in edges::destinations(func, inst) {
            size += destination.len(&func.dfg.value_lists) as i64 * ARGUMENT;
        }
    }
    size
}
