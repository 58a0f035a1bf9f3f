//! CLIF as the rest of the crate wants to see it. Cranelift's quirks live only here.

pub mod access;
pub mod bytes;
pub mod calls;
pub mod condition;
pub mod constant;
pub mod copy;
pub mod duplicate;
pub mod edges;
pub mod effects;
pub mod fold;
pub mod labels;
pub mod location;
pub mod lowering;
pub mod normalize;
pub mod placement;
pub mod splice;
pub mod target;

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{
    Block, DataFlowGraph, Function, Inst, InstructionData, Opcode, Value, ValueDef,
};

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
    let mut visit_all = |values: &[Value]| values.iter().copied().for_each(&mut visit);
    match &dfg.insts[inst] {
        InstructionData::UnaryImm { .. } | InstructionData::StackAddr { .. } => {}
        InstructionData::Unary { arg, .. } | InstructionData::Load { arg, .. } => visit(*arg),
        InstructionData::Binary { args, .. }
        | InstructionData::IntCompare { args, .. }
        | InstructionData::Store { args, .. } => visit_all(args),
        InstructionData::Call { args, .. } | InstructionData::MultiAry { args, .. } => {
            visit_all(args.as_slice(&dfg.value_lists))
        }
        InstructionData::Jump { destination, .. } => destination
            .args(&dfg.value_lists)
            .filter_map(|arg| arg.as_value())
            .for_each(visit),
        InstructionData::Brif { arg, blocks, .. } => {
            visit(*arg);
            blocks.iter().for_each(|call| {
                call.args(&dfg.value_lists)
                    .filter_map(|arg| arg.as_value())
                    .for_each(&mut visit)
            });
        }
        _ => dfg.inst_values(inst).for_each(visit),
    }
}

/// The values that some instruction has as an operand or passes along an edge.
pub fn used_values(func: &Function) -> EntitySet<Value> {
    let mut used = EntitySet::with_capacity(func.dfg.num_values());
    insts(func).for_each(|inst| for_each_operand(&func.dfg, inst, |value| _ = used.insert(value)));
    used
}

/// Removes `inst`, and makes its results aliases of `values`.
pub fn replace_inst(func: &mut Function, inst: Inst, values: &[Value]) {
    let results = smallvec::SmallVec::<[Value; 2]>::from_slice(func.dfg.inst_results(inst));
    func.dfg.clear_results(inst);
    for (result, &value) in results.into_iter().zip(values) {
        func.dfg.change_to_alias(result, value);
    }
    func.layout.remove_inst(inst);
}

/// Whether `data` has one of the commonest formats, none of which calls, branches or names a global.
/// A walk that looks for such things can skip most instructions by this.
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
