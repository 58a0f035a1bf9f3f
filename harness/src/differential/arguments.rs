//! Arguments likely to take a function down its different paths.

use std::collections::HashSet;

use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::{
    ArgumentPurpose, Function, InstructionData, Opcode, Type, Value, ValueDef, types,
};
use fastrand::Rng;

use crate::attributes::{Attributes, Symbol};
use crate::clif;
use crate::native::world;

/// Lists of arguments that keep to the attributes of `func`.
pub fn generate(
    func: &Function,
    attributes: &Attributes,
    seed: u64,
    count: usize,
) -> Vec<Vec<DataValue>> {
    let mut lists = unconstrained(func, seed, count);
    if let Some(function) = attributes.functions.get(&Symbol::defined_by(func)) {
        let mut rng = Rng::with_seed(seed);
        for list in &mut lists {
            world::conform(function, list, &mut rng);
        }
    }
    lists
}

/// Edge values, the function's own constants and their neighbours, random values, and pointers into
/// the world's memory. A function without parameters gets one empty list.
fn unconstrained(func: &Function, seed: u64, count: usize) -> Vec<Vec<DataValue>> {
    let Some(entry) = func.layout.entry_block() else {
        return Vec::new();
    };
    let (mut rng, addresses) = (Rng::with_seed(seed), addresses(func));
    let constant = |inst| match func.dfg.insts[inst] {
        InstructionData::UnaryImm { imm, .. } => Some(imm.bits() as u128),
        InstructionData::UnaryIeee32 { imm, .. } => Some(imm.bits().into()),
        InstructionData::UnaryIeee64 { imm, .. } => Some(imm.bits().into()),
        _ => None,
    };
    let constants: Vec<_> = clif::insts(func).filter_map(constant).collect();
    let mut list = || {
        // Some lists are all small, so that several indices are in range at once.
        let is_tame = rng.u8(..3) == 0;
        let argument = |(param, value): (&cranelift_codegen::ir::AbiParam, &Value)| {
            let (ty, odds) = (
                param.value_type,
                if addresses.contains(value) { 8 } else { 1 },
            );
            let bits = match rng.u8(..4) {
                _ if ty == types::I64
                    && (param.purpose != ArgumentPurpose::Normal || rng.u8(..10) < odds) =>
                {
                    u128::from(world::MEMORY + 16 * rng.u64(16..128))
                }
                _ if is_tame && ty.is_int() => rng.u128(..12),
                0 if !constants.is_empty() => {
                    constants[rng.usize(..constants.len())].wrapping_add_signed(rng.i128(-1..=1))
                }
                1 => rng.u128(..),
                _ => (0..ty.lane_count()).fold(0u128, |bits, _| {
                    bits.unbounded_shl(ty.lane_bits()) | edge_value(&mut rng, ty.lane_type())
                }),
            };
            clif::from_bits(bits, ty)
        };
        func.signature
            .params
            .iter()
            .zip(func.dfg.block_params(entry))
            .map(argument)
            .collect()
    };
    (0..if func.signature.params.is_empty() {
        1
    } else {
        count
    })
        .map(|_| list())
        .collect()
}

/// The bits of a scalar at or near the edge of some operation.
pub fn edge_value(rng: &mut Rng, ty: Type) -> u128 {
    let (top, power) = (1u128 << (ty.bits() - 1), 1u128 << rng.u32(..ty.bits()));
    let floats = [
        0.0,
        1.0,
        0.5,
        2.5,
        2147483648.0,
        1e19,
        1e-310,
        f64::MAX,
        f64::INFINITY,
        f64::NAN,
        f64::from(rng.u8(..)),
    ];
    let float = floats[rng.usize(..floats.len())] * if rng.bool() { 1.0 } else { -1.0 };
    let integers = [
        0,
        1,
        2,
        u128::MAX,
        u128::MAX - 1,
        top,
        top - 1,
        top + 1,
        power,
        power - 1,
        rng.u128(..20),
    ];
    match ty {
        types::F32 => (float as f32).to_bits().into(),
        types::F64 => float.to_bits().into(),
        _ => integers[rng.usize(..integers.len())] & u128::MAX >> (128 - ty.bits()),
    }
}

/// The values that addresses seem to be made from. A wrong guess costs only coverage.
fn addresses(func: &Function) -> HashSet<Value> {
    let dfg = &func.dfg;
    let (mut pending, mut sources) = (Vec::new(), Vec::new());
    for inst in clif::insts(func) {
        let (data, operands) = (dfg.insts[inst], dfg.inst_args(inst));
        match data.opcode() {
            opcode if opcode.is_call() => pending.extend(operands.first()),
            opcode if opcode.can_load() => pending.extend(operands.first()),
            opcode if opcode.can_store() => pending.extend(operands.last()),
            _ => {}
        }
        for edge in data.branch_destination(&dfg.jump_tables, &dfg.exception_tables) {
            let passed = dfg
                .block_params(edge.block(&dfg.value_lists))
                .iter()
                .zip(edge.args(&dfg.value_lists));
            sources.extend(
                passed.filter_map(|(&param, argument)| Some((param, argument.as_value()?))),
            );
        }
    }
    sources.sort_unstable();
    let mut addresses = HashSet::new();
    while let Some(value) = pending.pop().map(|value| dfg.resolve_aliases(value)) {
        match dfg.value_def(value) {
            _ if !addresses.insert(value) => {}
            ValueDef::Result(inst, _) => match (dfg.insts[inst].opcode(), dfg.inst_args(inst)) {
                (Opcode::Iadd | Opcode::Isub, [base, _]) => pending.push(*base),
                (Opcode::Select | Opcode::SelectSpectreGuard, [_, arms @ ..]) => {
                    pending.extend(arms)
                }
                _ => {}
            },
            _ => {
                let passed = sources[sources.partition_point(|&(param, _)| param < value)..].iter();
                pending.extend(
                    passed
                        .take_while(|&&(param, _)| param == value)
                        .map(|&(_, argument)| argument),
                );
            }
        }
    }
    addresses
}
