//! Holds what is said of loops to definitions, and to runs of random functions.

mod dependence;
mod reduction;
mod shape;
mod termination;

use cranelift_codegen::ir::{Function, Inst, InstructionData, Opcode};

use crate::clif;
use crate::testing::{self, Values};

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Returned,
    Trapped,
    /// The run was stopped.
    TooLong,
}

/// Runs `func`, which must not read memory. Calls `observe` after each instruction, or for a branch
/// just before it passes its arguments.
fn run(
    func: &Function,
    arguments: &[i64],
    max_blocks: usize,
    mut observe: impl FnMut(Inst, &Values),
) -> End {
    let mut values = testing::entry_values(func, arguments.iter().map(|&bits| bits as u128));
    let mut block = clif::entry(func);
    for _ in 0..max_blocks {
        for inst in func.layout.block_insts(block) {
            if let &[result] = func.dfg.inst_results(inst) {
                values[result] = testing::compute(func, inst, &values).unwrap();
            }
            observe(inst, &values);
            if let InstructionData::CondTrap { opcode, arg, .. } = func.dfg.insts[inst]
                && (values[arg].bits() == 0) == (opcode == Opcode::Trapz)
            {
                return End::Trapped;
            }
        }
        let Some(edge) = testing::chosen_edge(func, block, &values) else {
            return End::Returned;
        };
        block = testing::follow(func, edge, &mut values);
    }
    End::TooLong
}
