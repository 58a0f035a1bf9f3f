//! Replaces the instructions that a target lacks with others that do the same.
//!
//! Cranelift itself is asked what a target lacks, so whatever it can compile is kept, and tested.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I32, I64, I128};
use cranelift_codegen::ir::{
    AbiParam, AtomicRmwOp, Endianness, Function, Inst, InstBuilder, InstBuilderBase,
    InstructionData, MemFlagsData, Opcode, Signature, Type, Value,
};
use cranelift_codegen::isa::OwnedTargetIsa;

use crate::native::glue;
use crate::{clif, compile, targets};

/// An opcode, and the types of its operands.
type Shape = (Opcode, Vec<Type>);

pub struct Porter {
    isa: OwnedTargetIsa,
    compiles: RefCell<HashMap<Shape, bool>>,
}

impl Porter {
    pub fn new(isa: OwnedTargetIsa) -> Self {
        Self {
            isa,
            compiles: RefCell::default(),
        }
    }

    pub fn port(&self, functions: &mut [Function]) {
        let is_pulley = targets::is_pulley(&*self.isa);
        let is_riscv = self.isa.name() == "riscv64";
        let lacks_avx = self.isa.name() == "x64" && !targets::spell(&*self.isa).contains("has_avx");
        let names: HashSet<_> = functions.iter().map(|func| func.name.to_string()).collect();
        let most_align_shift = crate::version::most_align_shift(&*self.isa);
        for func in functions {
            for slot in func.sized_stack_slots.values_mut() {
                slot.align_shift = slot.align_shift.min(most_align_shift);
            }
            for inst in clif::insts(func).collect::<Vec<_>>() {
                if is_pulley {
                    call_bytecode(func, inst, &names);
                    add_wide_store_offset(func, inst);
                    replace(func, inst, without_hardware);
                }
                if is_riscv {
                    replace(func, inst, without_ctzw);
                }
                if lacks_avx {
                    replace(func, inst, without_float_vector_load);
                }
                if self.lacks(func, inst) {
                    replace(func, inst, simpler_arithmetic);
                }
            }
        }
    }

    /// Whether `inst` is arithmetic on integers that does not compile.
    fn lacks(&self, func: &Function, inst: Inst) -> bool {
        let data = func.dfg.insts[inst];
        if !matches!(
            data,
            InstructionData::Unary { .. } | InstructionData::Binary { .. }
        ) {
            return false;
        }
        let types_of = |values: &[Value]| {
            values
                .iter()
                .map(|&value| func.dfg.value_type(value))
                .collect()
        };
        let operands: Vec<_> = types_of(func.dfg.inst_args(inst));
        let results: Vec<_> = types_of(func.dfg.inst_results(inst));
        if !operands.iter().all(|ty| ty.is_int() && ty.bits() <= 64)
            || results.first() != operands.first()
        {
            return false;
        }
        let mut known = self.compiles.borrow_mut();
        !*known
            .entry((data.opcode(), operands.clone()))
            .or_insert_with(|| {
                let mut signature = Signature::new(self.isa.default_call_conv());
                signature.params = operands.iter().copied().map(AbiParam::new).collect();
                signature.returns = results.iter().copied().map(AbiParam::new).collect();
                let alone = glue::build(signature, |at, params| {
                    let results = apply(at, data.opcode(), params);
                    at.ins().return_(&results);
                });
                compile::compile(&alone, &*self.isa).is_ok()
            })
    }
}

/// Puts what `expand` inserts in the place of `inst`, unless it returns `None`.
fn replace(
    func: &mut Function,
    inst: Inst,
    expand: fn(&mut FuncCursor, InstructionData) -> Option<Vec<Value>>,
) {
    let data = func.dfg.insts[inst];
    let location = func.srcloc(inst);
    let mut at = FuncCursor::new(func).with_srcloc(location).at_inst(inst);
    let Some(values) = expand(&mut at, data) else {
        return;
    };
    let results = func.dfg.inst_results(inst).to_vec();
    func.dfg.clear_results(inst);
    func.layout.remove_inst(inst);
    for (result, value) in results.into_iter().zip(values) {
        func.dfg.change_to_alias(result, value);
    }
}

/// Inserts an instruction of one or two operands, and returns its results.
fn apply(at: &mut FuncCursor, opcode: Opcode, operands: &[Value]) -> Vec<Value> {
    let ty = at.func.dfg.value_type(operands[0]);
    let data = match *operands {
        [first, second] => InstructionData::Binary {
            opcode,
            args: [first, second],
        },
        _ => InstructionData::Unary {
            opcode,
            arg: operands[0],
        },
    };
    let (inst, dfg) = at.ins().build(data, ty);
    dfg.inst_results(inst).to_vec()
}

/// Counts trailing zeros in 64 bits. In qemu 7.2, RISC-V's `ctzw` also reads the upper half of its
/// register.
fn without_ctzw(at: &mut FuncCursor, data: InstructionData) -> Option<Vec<Value>> {
    let InstructionData::Unary {
        opcode: Opcode::Ctz,
        arg,
    } = data
    else {
        return None;
    };
    if at.func.dfg.value_type(arg) != I32 {
        return None;
    }
    let wide = at.ins().uextend(I64, arg);
    let bounded = at.ins().bor_imm_u(wide, 1 << 32);
    let count = at.ins().ctz(bounded);
    Some(vec![at.ins().ireduce(I32, count)])
}

/// On Pulley a direct call of another function of the program must be `colocated`. An address need
/// not be.
fn call_bytecode(func: &mut Function, inst: Inst, names: &HashSet<String>) {
    let (InstructionData::Call { func_ref, .. } | InstructionData::TryCall { func_ref, .. }) =
        func.dfg.insts[inst]
    else {
        return;
    };
    let mut callee = func.dfg.ext_funcs[func_ref].clone();
    if callee.colocated || !names.contains(&clif::spell(func, &callee.name)) {
        return;
    }
    callee.colocated = true;
    let known = func
        .dfg
        .ext_funcs
        .iter()
        .find(|(_, other)| **other == callee)
        .map(|(known, _)| known);
    let near = known.unwrap_or_else(|| func.import_function(callee));
    if let InstructionData::Call { func_ref, .. } | InstructionData::TryCall { func_ref, .. } =
        &mut func.dfg.insts[inst]
    {
        *func_ref = near;
    }
}

/// Stock Cranelift ignores the offset of Pulley's store of an `i128`, so the original would be no
/// reference.
fn add_wide_store_offset(func: &mut Function, inst: Inst) {
    if let InstructionData::Store {
        opcode,
        args: [value, base],
        flags,
        offset,
    } = func.dfg.insts[inst]
        && func.dfg.value_type(value) == I128
    {
        let address = FuncCursor::new(func)
            .at_inst(inst)
            .ins()
            .iadd_imm_s(base, i64::from(offset));
        func.dfg.insts[inst] = InstructionData::Store {
            opcode,
            args: [value, address],
            flags,
            offset: 0.into(),
        };
    }
}

/// Without AVX, stock Cranelift folds an unaligned load of floats into `cmpps`, which faults. So the
/// original would be no reference.
fn without_float_vector_load(at: &mut FuncCursor, data: InstructionData) -> Option<Vec<Value>> {
    let InstructionData::Load {
        opcode: Opcode::Load,
        arg,
        flags,
        offset,
    } = data
    else {
        return None;
    };
    let ty = at.func.dfg.ctrl_typevar(at.current_inst()?);
    if !ty.is_vector() || !ty.lane_type().is_float() {
        return None;
    }
    let flags = at.func.dfg.mem_flags[flags];
    let integers = at.ins().load(ty.as_int(), flags, arg, offset);
    let lane_order = MemFlagsData::new().with_endianness(Endianness::Little);
    Some(vec![at.ins().bitcast(ty, lane_order, integers)])
}

/// Pulley has no atomics and no Spectre guards. The world has one thread, and does not speculate.
fn without_hardware(at: &mut FuncCursor, data: InstructionData) -> Option<Vec<Value>> {
    if let InstructionData::Ternary {
        opcode: Opcode::SelectSpectreGuard,
        args: [condition, x, y],
    } = data
    {
        return Some(vec![at.ins().select(condition, x, y)]);
    }
    if data.opcode() == Opcode::Fence {
        return Some(Vec::new());
    }
    let flags = at.func.dfg.mem_flags[data.memflags()?];
    let ty = at.func.dfg.ctrl_typevar(at.current_inst()?);
    match data {
        InstructionData::LoadNoOffset {
            opcode: Opcode::AtomicLoad,
            arg: address,
            ..
        } => Some(vec![at.ins().load(ty, flags, address, 0)]),
        InstructionData::StoreNoOffset {
            opcode: Opcode::AtomicStore,
            args: [value, address],
            ..
        } => {
            at.ins().store(flags, value, address, 0);
            Some(Vec::new())
        }
        InstructionData::AtomicRmw {
            op: AtomicRmwOp::Add,
            args: [address, amount],
            ..
        } => {
            let old = at.ins().load(ty, flags, address, 0);
            let new = at.ins().iadd(old, amount);
            at.ins().store(flags, new, address, 0);
            Some(vec![old])
        }
        _ => None,
    }
}

fn simpler_arithmetic(at: &mut FuncCursor, data: InstructionData) -> Option<Vec<Value>> {
    let InstructionData::Binary {
        opcode,
        args: [x, y],
    } = data
    else {
        return None;
    };
    Some(match opcode {
        Opcode::UaddOverflow => {
            let sum = at.ins().iadd(x, y);
            vec![sum, at.ins().icmp(IntCC::UnsignedLessThan, sum, x)]
        }
        Opcode::UsubOverflow => vec![
            at.ins().isub(x, y),
            at.ins().icmp(IntCC::UnsignedLessThan, x, y),
        ],
        Opcode::SaddOverflow => {
            let sum = at.ins().iadd(x, y);
            let has_fallen = at.ins().icmp(IntCC::SignedLessThan, sum, x);
            let should_fall = at.ins().icmp_imm_s(IntCC::SignedLessThan, y, 0);
            vec![sum, at.ins().bxor(has_fallen, should_fall)]
        }
        Opcode::SsubOverflow => {
            let difference = at.ins().isub(x, y);
            let has_risen = at.ins().icmp(IntCC::SignedGreaterThan, difference, x);
            let should_rise = at.ins().icmp_imm_s(IntCC::SignedLessThan, y, 0);
            vec![difference, at.ins().bxor(has_risen, should_rise)]
        }
        Opcode::UmulOverflow => {
            let high = high_product(at, x, y, false);
            vec![
                at.ins().imul(x, y),
                at.ins().icmp_imm_u(IntCC::NotEqual, high, 0),
            ]
        }
        Opcode::SmulOverflow => {
            let high = high_product(at, x, y, true);
            let low = at.ins().imul(x, y);
            let sign_bit = at.func.dfg.value_type(x).bits() - 1;
            let signs = at.ins().sshr_imm_u(low, i64::from(sign_bit));
            vec![low, at.ins().icmp(IntCC::NotEqual, high, signs)]
        }
        Opcode::Umulhi => vec![high_product(at, x, y, false)],
        Opcode::Smulhi => vec![high_product(at, x, y, true)],
        Opcode::Rotl => vec![rotate(at, x, y, [Opcode::Ishl, Opcode::Ushr])],
        Opcode::Rotr => vec![rotate(at, x, y, [Opcode::Ushr, Opcode::Ishl])],
        _ => return None,
    })
}

fn high_product(at: &mut FuncCursor, x: Value, y: Value, is_signed: bool) -> Value {
    let ty = at.func.dfg.value_type(x);
    if ty == I64 {
        return if is_signed {
            at.ins().smulhi(x, y)
        } else {
            at.ins().umulhi(x, y)
        };
    }
    let [x, y] = [x, y].map(|value| {
        if is_signed {
            at.ins().sextend(I64, value)
        } else {
            at.ins().uextend(I64, value)
        }
    });
    let product = at.ins().imul(x, y);
    let high = at.ins().ushr_imm_u(product, i64::from(ty.bits()));
    at.ins().ireduce(ty, high)
}

/// Shifts take their amount modulo the width, so the opposite one is by its negation.
fn rotate(at: &mut FuncCursor, x: Value, amount: Value, [forth, back]: [Opcode; 2]) -> Value {
    let opposite = at.ins().ineg(amount);
    let moved = apply(at, forth, &[x, amount])[0];
    let wrapped = apply(at, back, &[x, opposite])[0];
    at.ins().bor(moved, wrapped)
}
