//! Estimates of how much machine code and stack a function takes.

use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, Opcode, Value};

use super::growth;
use crate::clif::constant::Constant;
use crate::clif::{self, calls, edges, effects};
use crate::tables::DenseSet;

/// Instructions that become no machine code still take time to compile, so this many of them weigh
/// at least one.
pub const INSTRUCTIONS_PER_WEIGHT: u32 = 4;

/// The size of a function, or of part of one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Size {
    /// Roughly, the number of machine instructions.
    pub code: u32,
    /// The part of `code` that is not in cold blocks.
    pub hot_code: u32,
    /// The bytes of the slots in use.
    pub frame: u64,
    /// What a copy would draw on a budget of growth.
    pub copy_cost: i64,
    /// The calls that return.
    pub calls: usize,
}

impl Size {
    pub fn of(func: &Function) -> Self {
        Self::of_insts(func, |_| true)
    }

    /// The size of the instructions that `counts` accepts.
    pub fn of_insts(func: &Function, counts: impl Fn(Inst) -> bool) -> Self {
        let mut size = Self::default();
        let mut slots = DenseSet::new(func.sized_stack_slots.len());
        let mut insts = 0;
        let mut hot_insts = 0;
        for block in func.layout.blocks() {
            let is_hot = !func.layout.is_cold(block);
            for inst in func.layout.block_insts(block).filter(|&inst| counts(inst)) {
                let weight = weight(func, inst);
                size.code += weight;
                size.copy_cost += growth::size_given_weight(func, inst, weight);
                size.calls += usize::from(calls::is_plain_call(func, inst));
                insts += 1;
                if is_hot {
                    size.hot_code += weight;
                    hot_insts += 1;
                }
                if let Some(slot) = func.dfg.insts[inst].stack_slot()
                    && slots.insert(slot)
                {
                    size.frame += u64::from(func.sized_stack_slots[slot].size);
                }
            }
        }
        size.code = size.code.max(insts / INSTRUCTIONS_PER_WEIGHT);
        size.hot_code = size.hot_code.max(hot_insts / INSTRUCTIONS_PER_WEIGHT);
        size
    }
}

/// What a copy of `blocks` weighs. Even what becomes no code takes time to copy.
pub fn of_blocks(func: &Function, blocks: &[Block]) -> u32 {
    let mut code = 0;
    let mut insts = 0;
    for &block in blocks {
        for inst in func.layout.block_insts(block) {
            code += weight(func, inst);
            insts += 1;
        }
    }
    code.max(insts / INSTRUCTIONS_PER_WEIGHT)
        .max(blocks.len() as u32)
}

/// About how many machine instructions `inst` becomes. Every other measure of cost starts from
/// this.
#[inline]
pub fn weight(func: &Function, inst: Inst) -> u32 {
    match func.dfg.insts[inst] {
        InstructionData::UnaryImm { .. }
        | InstructionData::StackAddr { .. }
        | InstructionData::Jump { .. } => 0,
        InstructionData::Load { .. } | InstructionData::Store { .. } => 1,
        // Most of these end up in an address mode.
        InstructionData::Binary {
            opcode: Opcode::Iadd,
            args: [_, y],
        } => u32::from(Constant::of(func, y).is_none()),
        data => match data.opcode() {
            Opcode::Ireduce | Opcode::Uextend | Opcode::Isplit | Opcode::Iconcat => 0,
            Opcode::Nop | Opcode::Return => 0,
            Opcode::BrTable => 4 + edges::destinations(func, inst).len() as u32 / 2,
            opcode if opcode.is_call() => 3 + func.dfg.inst_args(inst).len() as u32,
            _ => 1,
        },
    }
}

/// What it costs to run `inst` when its result may not be needed.
pub fn cost_of_speculating(func: &Function, inst: Inst) -> u32 {
    let results = func.dfg.inst_results(inst);
    let mut values = results.iter().chain(func.dfg.inst_args(inst));
    if !values.all(|&value| func.dfg.value_type(value).is_int()) {
        // Floats and vectors are slower than their one instruction suggests.
        return 2;
    }
    match func.dfg.insts[inst].opcode() {
        // A sum that is selected cannot fold into an address.
        Opcode::Iadd => 1,
        _ => weight(func, inst),
    }
}

/// Counts the pure instructions that computing `value` in `block` seems to take, looking `depth`
/// operands down.
pub fn cost_of_computing(func: &Function, block: Block, value: Value, depth: u32) -> u32 {
    let Some((opcode, operands)) = clif::definition(func, value) else {
        return 0;
    };
    // Cranelift makes a constant afresh wherever it is used.
    let is_here = opcode == Opcode::Iconst || clif::defining_block(func, value) == block;
    if !is_here || !effects::is_pure(opcode) {
        return 0;
    }
    if depth == 0 {
        return 1;
    }
    let mut count = 1;
    for &operand in operands {
        if Constant::of(func, operand).is_none() {
            count += cost_of_computing(func, block, operand, depth - 1);
        }
    }
    count
}
