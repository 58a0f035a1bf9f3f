//! The ranges that instructions show by themselves. Unlike the prover's, they need no gated form.
//!
//! It knows nothing of branches, so what it says holds on mispredicted paths too.

use cranelift_codegen::ir::{Function, InstructionData, Opcode, Value, ValueDef, types};

use super::Range;
use crate::analysis::control::ControlFlow;
use crate::clif::access::{self, Access};
use crate::clif::constant::Constant;

const REACH: u32 = 4;
const MAX_EDGES: usize = 4;

impl Range {
    /// `value` must be an integer of up to 64 bits.
    pub fn of_value(func: &Function, cfg: &ControlFlow, value: Value) -> Self {
        within_reach(func, cfg, value, REACH)
    }
}

fn within_reach(func: &Function, cfg: &ControlFlow, value: Value, reach: u32) -> Range {
    let ty = func.dfg.value_type(value);
    let (full, of) = (Range::full(ty), |value| {
        within_reach(func, cfg, value, reach - 1)
    });
    let inst = match func.dfg.value_def(value) {
        ValueDef::Result(inst, 0) => inst,
        ValueDef::Param(block, position)
            if reach != 0 && cfg.incoming(block).len() <= MAX_EDGES =>
        {
            let mut passed = cfg
                .incoming(block)
                .iter()
                .map(|edge| edge.value(func, position).map_or(full, of));
            let first = passed.next().filter(|&first| first != full);
            let widen = |all: Range, next| Some(all.union(next)).filter(|&all| all != full);
            return first
                .and_then(|first| passed.try_fold(first, widen))
                .unwrap_or(full);
        }
        _ => return full,
    };
    let is_integer = |value| {
        matches!(
            func.dfg.value_type(value),
            types::I8 | types::I16 | types::I32 | types::I64
        )
    };
    match func.dfg.insts[inst] {
        InstructionData::UnaryImm { imm, .. } => Range::of(Constant::new(ty, imm.bits() as u128)),
        InstructionData::IntCompare { .. } | InstructionData::FloatCompare { .. } => {
            full.with_bits(1)
        }
        InstructionData::Load { opcode, .. }
            if opcode != Opcode::Load && !access::sign_extends(opcode) =>
        {
            Access::of(func, inst, &[])
                .map_or(full, |load| full.with_bits(Range::full(load.ty).bits))
        }
        _ if reach == 0 => full,
        InstructionData::Unary { opcode, arg } if is_integer(arg) => {
            let operand = of(arg);
            Range::of_operation(opcode, 0, ty, operand, operand)
        }
        InstructionData::Binary {
            opcode,
            args: [x, y],
        } if is_integer(x) && is_integer(y) => Range::of_operation(opcode, 0, ty, of(x), of(y)),
        InstructionData::Ternary {
            opcode: Opcode::Select,
            args: [_, x, y],
        } => of(x).union(of(y)),
        _ => full,
    }
}
