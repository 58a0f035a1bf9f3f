//! CLIF as the rest of the crate wants to see it. Cranelift's quirks live only here.

pub mod access;
pub mod bytes;
pub mod calls;
pub mod condition;
pub mod confusable;
pub mod constant;
pub mod copy;
pub mod duplicate;
pub mod edges;
pub mod effects;
pub mod emit;
pub mod fold;
mod known;
pub mod labels;
pub mod location;
pub mod lowering;
pub mod normalize;
pub mod null_base;
pub mod placement;
pub mod simd;
pub mod splice;
pub mod target;
pub mod three_way;
pub mod version;

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::{
    Block, BlockCall, DataFlowGraph, Function, Inst, InstructionData, MemFlagsData, Opcode,
    StackSlot, StackSlotData, StackSlotKind, Type, Value, ValueDef,
};

use crate::tables::DenseSet;

/// A cursor that inserts before `inst`. What it makes takes the source location of `inst`.
pub fn before(func: &mut Function, inst: Inst) -> FuncCursor<'_> {
    let location = func.srcloc(inst);
    FuncCursor::new(func).at_inst(inst).with_srcloc(location)
}

/// The entry block of a function that has a body.
pub fn entry(func: &Function) -> Block {
    func.layout
        .entry_block()
        .expect("functions without a body are left alone")
}

/// The instruction that starts `block`.
pub fn first_inst(func: &Function, block: Block) -> Inst {
    func.layout
        .first_inst(block)
        .expect("a verified block is not empty")
}

/// The instruction that ends `block`.
pub fn terminator(func: &Function, block: Block) -> Inst {
    func.layout
        .last_inst(block)
        .expect("a verified block is not empty")
}

/// Whether the terminator of `block` has this opcode.
pub fn ends_with(func: &Function, block: Block, opcode: Opcode) -> bool {
    func.dfg.insts[terminator(func, block)].opcode() == opcode
}

/// The block that holds `inst`.
pub fn block_of(func: &Function, inst: Inst) -> Block {
    func.layout
        .inst_block(inst)
        .expect("the instruction is in the layout")
}

/// The block that defines `value`.
pub fn defining_block(func: &Function, value: Value) -> Block {
    match func.dfg.value_def(value) {
        ValueDef::Result(inst, _) => block_of(func, inst),
        def => def.unwrap_block(),
    }
}

/// The opcode and operands of the instruction that defines `value`, if one does.
pub fn definition(func: &Function, value: Value) -> Option<(Opcode, &[Value])> {
    let inst = func.dfg.value_def(value).inst()?;
    Some((func.dfg.insts[inst].opcode(), func.dfg.inst_args(inst)))
}

/// Every instruction, in layout order.
pub fn insts(func: &Function) -> impl Iterator<Item = Inst> + '_ {
    func.layout
        .blocks()
        .flat_map(|block| func.layout.block_insts(block))
}

/// The instructions of its block that come before `inst`, the nearest first.
pub fn insts_before(func: &Function, inst: Inst) -> impl Iterator<Item = Inst> + '_ {
    let previous = |&inst: &Inst| func.layout.prev_inst(inst);
    std::iter::successors(previous(&inst), previous)
}

/// `start`, and the rest of its block.
pub fn insts_from(func: &Function, start: Inst) -> impl Iterator<Item = Inst> + '_ {
    std::iter::successors(Some(start), |&inst| func.layout.next_inst(inst))
}

/// The parameters of `block`, and then the results of its instructions.
pub fn values_of(func: &Function, block: Block) -> impl Iterator<Item = Value> + '_ {
    let results = func
        .layout
        .block_insts(block)
        .flat_map(|inst| func.dfg.inst_results(inst));
    func.dfg.block_params(block).iter().chain(results).copied()
}

/// Visits what `inst_values` would, several times as fast.
pub fn for_each_operand(dfg: &DataFlowGraph, inst: Inst, mut visit: impl FnMut(Value)) {
    match &dfg.insts[inst] {
        InstructionData::UnaryImm { .. } | InstructionData::StackAddr { .. } => {}
        InstructionData::Unary { arg, .. } | InstructionData::Load { arg, .. } => visit(*arg),
        InstructionData::Binary { args: [x, y], .. }
        | InstructionData::IntCompare { args: [x, y], .. }
        | InstructionData::Store { args: [x, y], .. } => {
            visit(*x);
            visit(*y);
        }
        InstructionData::Call { args, .. } | InstructionData::MultiAry { args, .. } => {
            for &arg in args.as_slice(&dfg.value_lists) {
                visit(arg);
            }
        }
        InstructionData::Jump { destination, .. } => for_each_edge_value(dfg, *destination, visit),
        InstructionData::Brif { arg, blocks, .. } => {
            visit(*arg);
            for &destination in blocks {
                for_each_edge_value(dfg, destination, &mut visit);
            }
        }
        // Unlike a `for` loop, this takes the parts of Cranelift's chained iterator one at a time.
        _ => dfg.inst_values(inst).for_each(visit),
    }
}

#[inline]
fn for_each_edge_value(dfg: &DataFlowGraph, destination: BlockCall, mut visit: impl FnMut(Value)) {
    for arg in destination.args(&dfg.value_lists) {
        if let Some(value) = arg.as_value() {
            visit(value);
        }
    }
}

/// The values that some instruction has as an operand or passes along an edge.
pub fn used_values(func: &Function) -> DenseSet<Value> {
    let mut used = DenseSet::new(func.dfg.num_values());
    for block in func.layout.blocks() {
        for inst in func.layout.block_insts(block) {
            for_each_operand(&func.dfg, inst, |value| {
                used.insert(value);
            });
        }
    }
    used
}

/// Whether `ty` is a scalar integer of at most 64 bits.
pub fn is_word(ty: Type) -> bool {
    ty.is_int() && ty.bits() <= 64
}

/// Adds a stack slot that holds one value of type `ty`, aligned as far as every target can.
pub fn new_slot(func: &mut Function, ty: Type) -> StackSlot {
    let align_shift = ty.bytes().min(target::LEAST_STACK_ALIGNMENT).ilog2() as u8;
    let data = StackSlotData::new(StackSlotKind::ExplicitSlot, ty.bytes(), align_shift);
    func.create_sized_stack_slot(data)
}

/// The flags for an access of the whole of a `new_slot` of type `ty`.
pub fn slot_flags(ty: Type) -> MemFlagsData {
    if ty.bytes() <= target::LEAST_STACK_ALIGNMENT {
        MemFlagsData::trusted()
    } else {
        MemFlagsData::new().with_notrap()
    }
}

/// Whether `data` has one of the commonest formats, none of which calls, branches or names a
/// global. A walk that looks for such things can skip most instructions by this.
pub fn is_plain_computation(data: &InstructionData) -> bool {
    use InstructionData::*;
    matches!(
        data,
        UnaryImm { .. }
            | Unary { .. }
            | Binary { .. }
            | IntCompare { .. }
            | Load { .. }
            | Store { .. }
    )
}
