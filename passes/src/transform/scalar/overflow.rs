//! Overflow lowering: turns `*_overflow` into a plain operation and a comparison.
//!
//! ```text
//!     v2, v3 = uadd_overflow v0, v1   →   v2 = iadd v0, v1
//!                                         v3 = icmp ult v2, v0
//! ```
//!
//! Cranelift does not optimise these instructions, and unless it fuses the flag with its branch
//! each costs a `setcc` and a `test`. A comparison is fused, and the other passes can reason about
//! it. For the versions that do fuse a flag, `conditions` restores it at the end.
//!
//! The plain operation wraps to the same result, and the comparison holds just when it wraps.
//!
//! The pass handles integers of up to 64 bits: any `uadd_overflow` or `usub_overflow`,
//! `umul_overflow` and `sadd_overflow` with a constant operand, and `ssub_overflow` of a constant
//! right operand. The rest would need more than one comparison, and are left alone.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Function, Inst, InstBuilder, InstructionData, Opcode, Value};

use crate::clif;
use crate::clif::constant::{Constant, mask};
use crate::transform::Editor;

const OPCODES: &[Opcode] = &[
    Opcode::UaddOverflow,
    Opcode::UsubOverflow,
    Opcode::UmulOverflow,
    Opcode::SaddOverflow,
    Opcode::SsubOverflow,
];

struct Lowering {
    inst: Inst,
    /// The operation without its flag.
    plain: Opcode,
    test: Test,
}

/// A comparison that holds just when an operation overflows.
enum Test {
    /// The result is below this operand, as unsigned numbers.
    ResultBelow(Value),
    /// The first operand is below the second, as unsigned numbers.
    Below(Value, Value),
    /// An operand lies beyond a constant.
    Bound {
        cond: IntCC,
        operand: Value,
        bound: u128,
    },
}

pub fn run(editor: &mut Editor) {
    if !editor.may_contain(OPCODES) {
        return;
    }
    let func = editor.func();
    let lowerings: Vec<_> = clif::insts(func)
        .filter_map(|inst| plan(func, inst))
        .collect();
    for lowering in lowerings {
        let message = |_: &Function| format!("becomes `{}` and a comparison", lowering.plain);
        if editor.permit(lowering.inst, "operations respelled", message) {
            apply(editor, lowering);
        }
    }
}

fn plan(func: &Function, inst: Inst) -> Option<Lowering> {
    use Opcode::*;
    let InstructionData::Binary {
        opcode,
        args: [mut lhs, mut rhs],
    } = func.dfg.insts[inst]
    else {
        return None;
    };
    if !OPCODES.contains(&opcode) {
        return None;
    }
    let bits = func.dfg.value_type(lhs).bits();
    if bits > 64 {
        return None;
    }
    let is_commutative = !matches!(opcode, UsubOverflow | SsubOverflow);
    if is_commutative && Constant::of(func, lhs).is_some() {
        std::mem::swap(&mut lhs, &mut rhs);
    }

    let (plain, test) = match (opcode, Constant::of(func, rhs)) {
        (UaddOverflow, _) => (Iadd, Test::ResultBelow(lhs)),
        (UsubOverflow, _) => (Isub, Test::Below(lhs, rhs)),
        (UmulOverflow, Some(factor)) => (Imul, unsigned_product_test(lhs, factor.bits(), bits)),
        (SaddOverflow, Some(addend)) => (Iadd, signed_sum_test(lhs, addend.signed(), bits)),
        (SsubOverflow, Some(amount)) => (Isub, signed_sum_test(lhs, -amount.signed(), bits)),
        _ => return None,
    };
    Some(Lowering { inst, plain, test })
}

fn unsigned_product_test(operand: Value, factor: u128, bits: u32) -> Test {
    Test::Bound {
        cond: IntCC::UnsignedGreaterThan,
        operand,
        // Multiplying by 0 never overflows. Treating 0 as 1 gives a bound that no operand exceeds.
        bound: mask(bits) / factor.max(1),
    }
}

/// The sign of `addend` says at which end of the range the sum can overflow.
fn signed_sum_test(operand: Value, addend: i128, bits: u32) -> Test {
    let max = mask(bits - 1) as i128;
    let min = -max - 1;
    let (cond, bound) = if addend >= 0 {
        (IntCC::SignedGreaterThan, max - addend)
    } else {
        (IntCC::SignedLessThan, min - addend)
    };
    Test::Bound {
        cond,
        operand,
        bound: bound as u128,
    }
}

fn apply(editor: &mut Editor, Lowering { inst, plain, test }: Lowering) {
    let func = editor.func_mut();
    let lhs = func.dfg.inst_args(inst)[0];
    let rhs = func.dfg.inst_args(inst)[1];
    let ty = func.dfg.value_type(lhs);
    let mut at = clif::before(func, inst);
    let (operation, dfg) = at.ins().Binary(plain, ty, lhs, rhs);
    let result = dfg.first_result(operation);
    let flag = match test {
        Test::ResultBelow(operand) => at.ins().icmp(IntCC::UnsignedLessThan, result, operand),
        Test::Below(a, b) => at.ins().icmp(IntCC::UnsignedLessThan, a, b),
        Test::Bound {
            cond,
            operand,
            bound,
        } => {
            let bound = Constant::new(ty, bound).materialize(&mut at);
            at.ins().icmp(cond, operand, bound)
        }
    };
    editor.replace_inst(inst, &[result, flag]);
}
