//! Algebra that Cranelift lacks, or that would come too late for the inliner's costs.
//!
//! Each rule is an identity, given what the operands' own instructions show of their bits. No rule
//! depends on a branch, and nothing that can trap is removed. What is left unused is for `adce`.

use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{Function, Inst, InstructionData, Opcode, Value};

use rustc_hash::FxHashMap;

use crate::analysis::control::ControlFlow;
use crate::analysis::symbolic::Range;
use crate::clif::bytes::{self, Piece};
use crate::clif::constant::{self, Constant};
use crate::clif::{self, access};
use crate::transform::{Changes, Editor};

enum Simpler {
    Value(Value),
    Bytes(Piece),
    /// It has the same result and effects.
    Inst(InstructionData),
    Address(Value, i32),
    Index(Value),
    /// The sum of a value and a constant.
    Sum(Value, Constant),
}

pub fn run(editor: &mut Editor) {
    let (cfg, mut constants, mut has_aliases) = (editor.cfg(), FxHashMap::default(), false);
    for &block in cfg.order() {
        let mut next = editor.func().layout.first_inst(block);
        while let Some(inst) = next {
            next = editor.func().layout.next_inst(inst);
            if let InstructionData::UnaryImm { imm, .. } = editor.func().dfg.insts[inst] {
                let value = editor.func().dfg.first_result(inst);
                let first = *constants
                    .entry((imm.bits(), editor.func().dfg.value_type(value)))
                    .or_insert(value);
                has_aliases |= first != value && share(editor, inst, first);
                continue;
            }
            // These rules compare operands, which an earlier rewrite may have made aliases.
            if has_aliases
                && matches!(
                    editor.func().dfg.insts[inst],
                    InstructionData::Binary { .. } | InstructionData::Unary { .. }
                )
            {
                clif::normalize::rewrite_aliases_of(&mut editor.func_mut().dfg, inst);
            }
            let Some(simpler) = simpler(editor.func(), &cfg, inst) else {
                continue;
            };
            let message =
                |func: &Function| format!("`{}` has a simpler form", func.dfg.display_inst(inst));
            let is_permitted = match simpler {
                Simpler::Value(_) | Simpler::Bytes(_) => {
                    editor.permit(inst, "operations removed", message)
                }
                Simpler::Inst(_) | Simpler::Index(_) | Simpler::Sum(..) => {
                    editor.permit(inst, "operations made cheaper", message)
                }
                Simpler::Address(..) => editor.log.permit_quietly("offsets folded"),
            };
            if is_permitted && rewrite(editor.func_mut(), inst, simpler) {
                has_aliases = true;
                editor.changes |= Changes::CONSTANTS;
            }
        }
    }
}

/// Replaces the constant `inst` by its twin, which moves to the entry. Cranelift makes it afresh
/// wherever it is used, so this only leaves the other passes less to read.
fn share(editor: &mut Editor, inst: Inst, twin: Value) -> bool {
    let is_permitted = editor.log.permit_quietly("constants shared");
    if !is_permitted {
        return false;
    }
    let func = editor.func_mut();
    let (kept, entry) = (func.dfg.value_def(twin).unwrap_inst(), clif::entry(func));
    if is_permitted {
        if clif::block_of(func, kept) != entry {
            let end = clif::terminator(func, entry);
            func.layout.remove_inst(kept);
            func.layout.insert_inst(kept, end);
        }
        clif::replace_inst(func, inst, &[twin]);
    }
    is_permitted
}

/// Returns whether it made an alias.
fn rewrite(func: &mut Function, inst: Inst, simpler: Simpler) -> bool {
    let value = match simpler {
        Simpler::Value(value) => value,
        Simpler::Bytes(piece) => {
            let ty = func.dfg.value_type(func.dfg.first_result(inst));
            bytes::assemble(&mut clif::before(func, inst), &[piece], ty)
        }
        Simpler::Inst(data) => {
            func.dfg.insts[inst] = data;
            return false;
        }
        Simpler::Index(index) => {
            let index = bytes::resize(&mut clif::before(func, inst), index, I32);
            func.dfg.inst_args_mut(inst)[0] = index;
            return false;
        }
        Simpler::Sum(base, addend) => {
            let addend = addend.materialize(&mut clif::before(func, inst));
            func.dfg
                .inst_args_mut(inst)
                .copy_from_slice(&[base, addend]);
            return false;
        }
        Simpler::Address(base, offset) => {
            access::set_address(func, inst, base, offset);
            return false;
        }
    };
    clif::replace_inst(func, inst, &[value]);
    true
}

fn simpler(func: &Function, cfg: &ControlFlow, inst: Inst) -> Option<Simpler> {
    let is_word =
        |value| func.dfg.value_type(value).is_int() && func.dfg.value_type(value).bits() <= 64;
    let result = || {
        func.dfg
            .inst_results(inst)
            .first()
            .copied()
            .filter(|&result| is_word(result))
    };
    match func.dfg.insts[inst] {
        InstructionData::Load { arg, offset, .. }
        | InstructionData::Store {
            args: [_, arg],
            offset,
            ..
        } => {
            let (base, distance) = constant::without_addends(func, arg);
            let offset =
                access::as_offset(i128::from(distance as i64) + i128::from(i32::from(offset)))?;
            (base != arg && func.dfg.value_type(arg) == I64)
                .then_some(Simpler::Address(base, offset))
        }
        InstructionData::Unary { opcode, arg } if is_word(arg) => {
            conversion(func, cfg, opcode, arg, result()?)
        }
        InstructionData::Binary { opcode, args } if is_word(args[0]) => {
            arithmetic(func, cfg, opcode, args, result()?)
        }
        InstructionData::IntCompare {
            cond, args: [x, y], ..
        } => {
            let x = operand_of(func, Opcode::Uextend, x)
                .filter(|&x| matches!(func.dfg.value_type(x), I8 | I16))?;
            let y = operand_of(func, Opcode::Uextend, y)
                .filter(|&y| func.dfg.value_type(y) == func.dfg.value_type(x))?;
            Some(Simpler::Inst(InstructionData::IntCompare {
                opcode: Opcode::Icmp,
                args: [x, y],
                cond: cond.unsigned(),
            }))
        }
        // A table sends all that is too large to its default anyway.
        InstructionData::BranchTable { arg, table, .. } => {
            let (Opcode::Umin, &[index, limit]) =
                clif::definition(func, operand_of(func, Opcode::Ireduce, arg)?)?
            else {
                return None;
            };
            let is_beyond = Constant::of(func, limit)?.bits()
                >= func.dfg.jump_tables[table].as_slice().len() as u128;
            (is_beyond && is_word(index) && Range::of_value(func, cfg, index).bits >> 32 == 0)
                .then_some(Simpler::Index(index))
        }
        _ => None,
    }
}

fn operand_of(func: &Function, opcode: Opcode, value: Value) -> Option<Value> {
    clif::definition(func, value)
        .filter(|&(other, _)| other == opcode)
        .map(|(_, operands)| operands[0])
}

fn conversion(
    func: &Function,
    cfg: &ControlFlow,
    opcode: Opcode,
    x: Value,
    result: Value,
) -> Option<Simpler> {
    use Opcode::*;
    let [from, to] = [x, result].map(|value| func.dfg.value_type(value));
    Some(match (opcode, clif::definition(func, x)) {
        (Ireduce, Some((Uextend | Sextend, &[narrow]))) if func.dfg.value_type(narrow) == to => {
            Simpler::Value(narrow)
        }
        (Ireduce, _) => Simpler::Bytes(bytes::roundabout_source(func, result)?),
        (Uextend, Some((Ireduce, &[wide])))
            if func.dfg.value_type(wide) == to
                && Range::of_value(func, cfg, wide).bits >> from.bits() == 0 =>
        {
            Simpler::Value(wide)
        }
        // Most instructions clear the upper half of their register anyway.
        (Sextend, _) if Range::of_value(func, cfg, x).is_non_negative() => {
            Simpler::Inst(InstructionData::Unary {
                opcode: Uextend,
                arg: x,
            })
        }
        _ => return None,
    })
}

fn arithmetic(
    func: &Function,
    cfg: &ControlFlow,
    opcode: Opcode,
    [x, y]: [Value; 2],
    result: Value,
) -> Option<Simpler> {
    use Opcode::*;
    let (constant, bits) = (
        |value| Constant::of(func, value).map(Constant::bits),
        |value| Range::of_value(func, cfg, value).bits,
    );
    let top = u128::from(func.dfg.value_type(x).bits() - 1);
    Some(match (opcode, constant(y)) {
        (Iadd | Isub | Bor | Bxor | Ishl | Ushr | Sshr, Some(0)) | (Imul, Some(1)) => {
            Simpler::Value(x)
        }
        // Inlining can make long chains of these, which weigh nothing and which Cranelift is slow
        // on.
        (Iadd, Some(second)) => match clif::definition(func, x)? {
            (Iadd, &[base, first]) => {
                let sum = constant(first)?.wrapping_add(second);
                Simpler::Sum(base, Constant::new(func.dfg.value_type(x), sum))
            }
            _ => return None,
        },
        (Band, Some(mask)) if u128::from(bits(x)) & !mask == 0 => Simpler::Value(x),
        (Bor, None) => Simpler::Bytes(bytes::roundabout_source(func, result)?),
        (Isub, None) => match clif::definition(func, x)? {
            (Iadd, &([same, other] | [other, same])) if same == y => Simpler::Value(other),
            _ => return None,
        },
        // This is how a flag is extended with its sign.
        (Sshr, Some(amount)) if amount == top => match clif::definition(func, x)? {
            (Ishl, &[flag, amount]) if constant(amount) == Some(top) && bits(flag) <= 1 => {
                Simpler::Inst(InstructionData::Unary {
                    opcode: Ineg,
                    arg: flag,
                })
            }
            _ => return None,
        },
        _ => return None,
    })
}
