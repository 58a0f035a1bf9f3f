//! Peepholes: algebra that Cranelift lacks, or that would come too late for the inliner's costs.
//!
//! ```text
//!     v2 = iadd v0, v1
//!     v3 = isub v2, v0            →       v5 = load.i32 v1+8
//!     v4 = iadd v3, 8
//!     v5 = load.i32 v4
//! ```
//!
//! Each rule is an identity, given what the operands' own instructions show of their bits. No rule
//! depends on a branch, and nothing that can trap is removed. What is left unused is for `adce`.
//!
//! The pass also shares constants: equal `iconst`s of one type become one, in the entry block.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{Function, Inst, InstructionData, JumpTable, Opcode, Type, Value};
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::analysis::control::ControlFlow;
use crate::analysis::symbolic::LocalRanges;
use crate::clif;
use crate::clif::access::{self, Address};
use crate::clif::bytes::{self, Piece};
use crate::clif::constant::{self, Constant};
use crate::clif::three_way::Comparison;
use crate::transform::{Changes, Editor};

/// The table of constants starts with room for this many.
const EXPECTED_CONSTANTS: usize = 48;

/// The first `iconst` that was seen with each number and type.
type SeenConstants = FxHashMap<(i64, Type), Value>;

/// The simpler form of an instruction.
enum Simpler {
    /// Its result is this value.
    Value(Value),
    /// Its result is these bytes of an earlier value.
    Bytes(Piece),
    /// Its result is this earlier lane or vector.
    Lanes(Piece),
    /// Another instruction has the same result and effects.
    Inst(InstructionData),
    /// A load or store can use this base and offset.
    Address(Value, i32),
    /// A `br_table` can use this index.
    Index(Value),
    /// An `iadd` can add this value and constant.
    Sum(Value, Constant),
    /// Its result is that of this comparison.
    Comparison(Comparison),
    /// A branch or a check can test this comparison.
    Condition(Comparison),
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let mut constants = SeenConstants::with_capacity_and_hasher(EXPECTED_CONSTANTS, FxBuildHasher);
    editor.sweep(cfg.order(), |editor, _, inst| {
        match editor.func().dfg.insts[inst] {
            InstructionData::UnaryImm { imm, .. } => {
                share_constant(editor, &mut constants, inst, imm.bits())
            }
            _ => simplify(editor, &cfg, inst),
        }
    });
}

/// Replaces the constant `inst` by an earlier equal one, if there is one. Cranelift makes a
/// constant afresh wherever it is used, so this only leaves the other passes less to read.
fn share_constant(editor: &mut Editor, constants: &mut SeenConstants, inst: Inst, bits: i64) {
    let dfg = &editor.func().dfg;
    let value = dfg.first_result(inst);
    let key = (bits, dfg.value_type(value));
    let shared = *constants.entry(key).or_insert(value);
    if shared == value || !editor.log.permit_quietly("constants shared") {
        return;
    }

    // In the entry block the shared constant dominates both sets of uses.
    let func = editor.func_mut();
    let definition = func.dfg.value_def(shared).unwrap_inst();
    let entry = clif::entry(func);
    if clif::block_of(func, definition) != entry {
        let end = clif::terminator(func, entry);
        func.layout.remove_inst(definition);
        func.layout.insert_inst(definition, end);
    }
    editor.replace_inst(inst, &[shared]);
}

fn simplify(editor: &mut Editor, cfg: &ControlFlow, inst: Inst) {
    let func = editor.func();
    let scope = &editor.scope;
    let ranges = LocalRanges { func, cfg, scope };
    let Some(simpler) = find_simpler(ranges, inst) else {
        return;
    };
    if !permit_rewrite(editor, inst, &simpler) {
        return;
    }
    if matches!(
        simpler,
        Simpler::Value(_) | Simpler::Bytes(_) | Simpler::Lanes(_)
    ) {
        editor.changes |= Changes::CONSTANTS;
    }
    apply(editor, inst, simpler);
}

fn permit_rewrite(editor: &mut Editor, inst: Inst, simpler: &Simpler) -> bool {
    let message = |func: &Function| format!("`{}` has a simpler form", func.dfg.display_inst(inst));
    match simpler {
        Simpler::Value(_) | Simpler::Bytes(_) => editor.permit(inst, "operations removed", message),
        Simpler::Lanes(_) => editor.permit(inst, "lanes traced", message),
        Simpler::Inst(_) | Simpler::Index(_) | Simpler::Sum(..) => {
            editor.permit(inst, "operations made cheaper", message)
        }
        Simpler::Comparison(_) | Simpler::Condition(_) => {
            editor.permit(inst, "comparisons merged", message)
        }
        Simpler::Address(..) => editor.log.permit_quietly("offsets folded"),
    }
}

fn apply(editor: &mut Editor, inst: Inst, simpler: Simpler) {
    let func = editor.func_mut();
    match simpler {
        Simpler::Value(value) => editor.replace_inst(inst, &[value]),
        Simpler::Bytes(piece) | Simpler::Lanes(piece) => {
            let ty = func.dfg.value_type(func.dfg.first_result(inst));
            let value = bytes::assemble(&mut clif::before(func, inst), &[piece], ty);
            editor.replace_inst(inst, &[value]);
        }
        Simpler::Inst(data) => func.dfg.insts[inst] = data,
        Simpler::Address(base, offset) => access::set_address(func, inst, base, offset),
        Simpler::Index(index) => {
            let index = bytes::resize(&mut clif::before(func, inst), index, I32);
            func.dfg.inst_args_mut(inst)[0] = index;
        }
        Simpler::Sum(base, addend) => {
            let addend = addend.materialize(&mut clif::before(func, inst));
            let operands = func.dfg.inst_args_mut(inst);
            operands.copy_from_slice(&[base, addend]);
        }
        Simpler::Comparison(comparison) => {
            let flag = comparison.emit(&mut clif::before(func, inst));
            editor.replace_inst(inst, &[flag]);
        }
        Simpler::Condition(comparison) => {
            let flag = comparison.emit(&mut clif::before(func, inst));
            func.dfg.inst_args_mut(inst)[0] = flag;
        }
    }
}

fn find_simpler(ranges: LocalRanges, inst: Inst) -> Option<Simpler> {
    let func = ranges.func;
    match func.dfg.insts[inst] {
        InstructionData::Load { .. } | InstructionData::Store { .. } => {
            let target = ranges.scope.program.target;
            fold_offset(func, Address::movable(func, inst, target)?)
        }
        InstructionData::Unary {
            opcode: opcode @ (Opcode::Ireduce | Opcode::Uextend | Opcode::Sextend),
            arg,
        } => simplify_conversion(ranges, opcode, arg, func.dfg.first_result(inst)),
        InstructionData::Binary { opcode, args } if is_word(func, args[0]) => {
            simplify_arithmetic(ranges, inst, opcode, args)
        }
        InstructionData::IntCompare { cond, args, .. } => {
            match Comparison::deciding(func, func.dfg.first_result(inst)) {
                Some(comparison) => Some(Simpler::Comparison(comparison)),
                None => narrow_comparison(func, cond, args),
            }
        }
        InstructionData::Brif { arg, .. } | InstructionData::CondTrap { arg, .. } => {
            Comparison::deciding(func, arg).map(Simpler::Condition)
        }
        data if matches!(data.opcode(), Opcode::Extractlane | Opcode::Insertlane) => {
            bytes::original_lanes(func, func.dfg.first_result(inst)).map(Simpler::Lanes)
        }
        InstructionData::BranchTable { arg, table, .. } => unclamp_index(ranges, arg, table),
        _ => None,
    }
}

/// Whether `value` is a scalar integer of at most 64 bits.
fn is_word(func: &Function, value: Value) -> bool {
    clif::is_word(func.dfg.value_type(value))
}

/// Returns the first operand of the definition of `value`, if that has this `opcode`.
fn operand_of(func: &Function, opcode: Opcode, value: Value) -> Option<Value> {
    let (actual, operands) = clif::definition(func, value)?;
    (actual == opcode).then(|| operands[0])
}

fn constant_bits(func: &Function, value: Value) -> Option<u128> {
    Constant::of(func, value).map(Constant::bits)
}

/// Returns a mask of the bits that may be set in `value`.
fn possible_bits(ranges: LocalRanges, value: Value) -> u128 {
    ranges.of(value).bits.into()
}

/// Moves the constants that are added to an address into the access's own offset.
fn fold_offset(func: &Function, address: Address) -> Option<Simpler> {
    let (base, addend) = constant::strip_constant_addends(func, address.base);
    if base == address.base || func.dfg.value_type(base) != I64 {
        return None;
    }
    let offset = access::as_offset(i128::from(addend as i64) + i128::from(address.offset))?;
    Some(Simpler::Address(base, offset))
}

/// Compares two bytes or halfwords as they are, without their zero extensions.
fn narrow_comparison(func: &Function, cond: IntCC, [lhs, rhs]: [Value; 2]) -> Option<Simpler> {
    let lhs = operand_of(func, Opcode::Uextend, lhs)?;
    let rhs = operand_of(func, Opcode::Uextend, rhs)?;
    let ty = func.dfg.value_type(lhs);
    if !matches!(ty, I8 | I16) || func.dfg.value_type(rhs) != ty {
        return None;
    }
    Some(Simpler::Inst(InstructionData::IntCompare {
        opcode: Opcode::Icmp,
        args: [lhs, rhs],
        // Neither extended value was negative.
        cond: cond.unsigned(),
    }))
}

/// Drops the `umin` from `br_table (ireduce (umin index, limit))`, if the index fits in 32 bits. A
/// table sends all that is too large to its default anyway.
fn unclamp_index(ranges: LocalRanges, selector: Value, table: JumpTable) -> Option<Simpler> {
    let func = ranges.func;
    let clamped = operand_of(func, Opcode::Ireduce, selector)?;
    let (Opcode::Umin, &[index, limit]) = clif::definition(func, clamped)? else {
        return None;
    };
    let entry_count = func.dfg.jump_tables[table].as_slice().len();
    let is_needless = constant_bits(func, limit)? >= entry_count as u128
        && is_word(func, index)
        && possible_bits(ranges, index) >> 32 == 0;
    is_needless.then_some(Simpler::Index(index))
}

fn simplify_conversion(
    ranges: LocalRanges,
    opcode: Opcode,
    operand: Value,
    result: Value,
) -> Option<Simpler> {
    use Opcode::*;
    let func = ranges.func;
    if !is_word(func, operand) || !is_word(func, result) {
        return None;
    }
    let from = func.dfg.value_type(operand);
    let to = func.dfg.value_type(result);
    match (opcode, clif::definition(func, operand)) {
        // A reduction that undoes an extension.
        (Ireduce, Some((Uextend | Sextend, &[narrow]))) if func.dfg.value_type(narrow) == to => {
            Some(Simpler::Value(narrow))
        }
        // A field of a word that was put together: with `lo: i16`,
        // `ireduce.i16 (bor (uextend lo), (ishl hi, 16))` is `lo`.
        (Ireduce, _) => bytes::original_bytes(func, result).map(Simpler::Bytes),
        // An extension that undoes a reduction, which dropped only zeros.
        (Uextend, Some((Ireduce, &[wide])))
            if func.dfg.value_type(wide) == to
                && possible_bits(ranges, wide) >> from.bits() == 0 =>
        {
            Some(Simpler::Value(wide))
        }
        // `sextend` of a non-negative value is `uextend`, which is cheaper: most instructions clear
        // the upper half of their register anyway.
        (Sextend, _) if ranges.of(operand).is_non_negative() => {
            Some(Simpler::Inst(InstructionData::Unary {
                opcode: Uextend,
                arg: operand,
            }))
        }
        _ => None,
    }
}

fn simplify_arithmetic(
    ranges: LocalRanges,
    inst: Inst,
    opcode: Opcode,
    [lhs, rhs]: [Value; 2],
) -> Option<Simpler> {
    use Opcode::*;
    let func = ranges.func;
    let ty = func.dfg.value_type(lhs);
    let sign_bit_index = u128::from(ty.bits() - 1);
    match (opcode, constant_bits(func, rhs)) {
        (Iadd | Isub | Bor | Bxor | Ishl | Ushr | Sshr, Some(0)) | (Imul, Some(1)) => {
            Some(Simpler::Value(lhs))
        }
        // (a + 1) + 2 is a + 3. Inlining can make long chains of these, because `size::weight`
        // counts the addition of a constant as free. Cranelift is slow on such chains.
        (Iadd, Some(second)) => {
            let (Iadd, &[base, first]) = clif::definition(func, lhs)? else {
                return None;
            };
            let sum = constant_bits(func, first)?.wrapping_add(second);
            Some(Simpler::Sum(base, Constant::new(ty, sum)))
        }
        (Band, Some(mask)) if possible_bits(ranges, lhs) & !mask == 0 => Some(Simpler::Value(lhs)),
        // A word that was taken apart and put back: with `x: i16`,
        // `bor (band x, 0xff), (band x, 0xff00)` is `x`.
        (Bor, None) => {
            let result = func.dfg.first_result(inst);
            bytes::original_bytes(func, result).map(Simpler::Bytes)
        }
        // (a + b) - a is b.
        (Isub, None) => match clif::definition(func, lhs)? {
            (Iadd, &[a, b]) if a == rhs => Some(Simpler::Value(b)),
            (Iadd, &[a, b]) if b == rhs => Some(Simpler::Value(a)),
            _ => None,
        },
        // Shifting a flag to the sign bit and back negates it.
        (Sshr, Some(amount)) if amount == sign_bit_index => {
            let (Ishl, &[flag, left_amount]) = clif::definition(func, lhs)? else {
                return None;
            };
            let is_negation = constant_bits(func, left_amount) == Some(sign_bit_index)
                && possible_bits(ranges, flag) <= 1;
            is_negation.then_some(Simpler::Inst(InstructionData::Unary {
                opcode: Ineg,
                arg: flag,
            }))
        }
        _ => None,
    }
}
