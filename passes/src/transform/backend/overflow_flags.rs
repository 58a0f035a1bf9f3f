//! The part of `conditions` that undoes `overflow`, where Cranelift fuses the flag with its branch.
//!
//! ```text
//! v2 = iadd v0, v1                     v2, v3 = uadd_overflow v0, v1
//! brif (icmp ult v2, v0), …      =>    brif v3, …
//!
//! v2 = iadd v0, 3                      v2, v3 = sadd_overflow v0, 3
//! brif (icmp sgt v0, MAX - 3), … =>    brif v3, …
//! ```
//!
//! The other passes reason better about the comparison, but one that has outlived them is an extra
//! instruction. It holds just when the sum wraps, which is what the flag says.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{Block, Function, Inst, InstBuilder, InstructionData, Opcode, Value};
use rustc_hash::FxHashMap;

use crate::clif::constant::{Constant, mask};
use crate::clif::{self, condition};
use crate::transform::Editor;

/// A branch or a check that tests whether `sum` wraps, in the sense of `opcode`.
struct Fusion {
    user: Inst,
    sum: Inst,
    opcode: Opcode,
}

/// A question that a comparison may ask about a sum.
#[derive(PartialEq, Eq, Hash)]
enum Test {
    /// Is this sum below this operand of it?
    Below(Value, Value),
    /// Does the value lie beyond the constant?
    Beyond(IntCC, Value, i128),
}

pub fn run(editor: &mut Editor) {
    if !editor.target().fuses_unsigned_overflow {
        return;
    }
    let fuses_signed = editor.target().fuses_signed_overflow;
    let func = editor.func();
    let mut fusions = Vec::new();
    for block in func.layout.blocks() {
        fusions.extend(fusions_in(func, block, fuses_signed));
    }
    for fusion in fusions {
        let message = |_: &Function| format!("tests the flag of `{}`", fusion.opcode);
        if editor.permit(fusion.user, "conditions respelled", message) {
            apply(editor, fusion);
        }
    }
}

fn fusions_in(func: &Function, block: Block, fuses_signed: bool) -> Vec<Fusion> {
    let mut sums = FxHashMap::default();
    let mut fusions = Vec::new();
    for inst in func.layout.block_insts(block) {
        match func.dfg.insts[inst] {
            InstructionData::Binary {
                opcode: Opcode::Iadd,
                args: [x, y],
            } if matches!(func.dfg.value_type(x), I32 | I64) => {
                let sum = func.dfg.first_result(inst);
                for operand in [x, y] {
                    sums.insert(Test::Below(sum, operand), (inst, Opcode::UaddOverflow));
                }
                if fuses_signed && let Some(addend) = Constant::of(func, y) {
                    let test = signed_test(x, addend, func.dfg.value_type(x).bits());
                    sums.insert(test, (inst, Opcode::SaddOverflow));
                }
            }
            InstructionData::Brif { arg, .. } | InstructionData::CondTrap { arg, .. } => {
                if let Some(test) = test_of(func, arg)
                    && let Some(&(sum, opcode)) = sums.get(&test)
                {
                    fusions.push(Fusion {
                        user: inst,
                        sum,
                        opcode,
                    });
                    // A sum can have only one flag.
                    sums = FxHashMap::default();
                }
            }
            _ => {}
        }
    }
    fusions
}

/// The test that holds just when `operand + addend` overflows, as signed numbers of `bits` bits.
fn signed_test(operand: Value, addend: Constant, bits: u32) -> Test {
    let max = mask(bits - 1) as i128;
    let min = -max - 1;
    match addend.signed() {
        addend @ 0.. => Test::Beyond(IntCC::SignedGreaterThan, operand, max - addend),
        addend => Test::Beyond(IntCC::SignedLessThan, operand, min - addend),
    }
}

/// The test that holds just when `flag` is not zero.
fn test_of(func: &Function, flag: Value) -> Option<Test> {
    let (cond, lhs, rhs) = condition::comparison(func, flag);
    let rhs = rhs?;
    match cond {
        IntCC::UnsignedLessThan => Some(Test::Below(lhs, rhs)),
        IntCC::UnsignedGreaterThan => Some(Test::Below(rhs, lhs)),
        _ => Some(Test::Beyond(cond, lhs, Constant::of(func, rhs)?.signed())),
    }
}

fn apply(editor: &mut Editor, Fusion { user, sum, opcode }: Fusion) {
    let func = editor.func_mut();
    let lhs = func.dfg.inst_args(sum)[0];
    let rhs = func.dfg.inst_args(sum)[1];
    let ty = func.dfg.value_type(lhs);
    let (checked, _) = clif::before(func, sum).ins().Binary(opcode, ty, lhs, rhs);
    let result = func.dfg.inst_results(checked)[0];
    let flag = func.dfg.inst_results(checked)[1];
    func.dfg.inst_args_mut(user)[0] = flag;
    editor.replace_inst(sum, &[result]);
}
