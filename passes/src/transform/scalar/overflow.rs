//! Spells `*_overflow` as a plain operation and a comparison, where one comparison is enough.
//!
//! Cranelift neither optimises these instructions nor fuses their flags with a branch, so each
//! costs a `setcc` and a `test`. A comparison is fused, and the other passes can reason about it.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Inst, InstBuilder, InstructionData, Opcode, Value};

use crate::clif;
use crate::clif::constant::{Constant, mask};
use crate::transform::Editor;

/// When the operation overflows.
enum Test {
    ResultBelow(Value),
    Below(Value, Value),
    Bound(IntCC, Value, u128),
}

pub fn run(editor: &mut Editor) {
    if !editor.may_contain(&[
        Opcode::UaddOverflow,
        Opcode::UsubOverflow,
        Opcode::UmulOverflow,
        Opcode::SaddOverflow,
        Opcode::SsubOverflow,
    ]) {
        return;
    }
    let func = editor.func();
    let found: Vec<_> = clif::insts(func)
        .filter_map(|inst| Some((inst, respell(func, inst)?)))
        .collect();
    for (inst, (opcode, test)) in found {
        if editor.permit(inst, "operations respelled", |_| {
            format!("becomes `{opcode}` and a comparison")
        }) {
            let [x, y] = [0, 1].map(|position| editor.func().dfg.inst_args(inst)[position]);
            let (ty, mut at) = (
                editor.func().dfg.value_type(x),
                clif::before(editor.func_mut(), inst),
            );
            let (plain, dfg) = at.ins().Binary(opcode, ty, x, y);
            let result = dfg.first_result(plain);
            let flag = match test {
                Test::ResultBelow(x) => at.ins().icmp(IntCC::UnsignedLessThan, result, x),
                Test::Below(x, y) => at.ins().icmp(IntCC::UnsignedLessThan, x, y),
                Test::Bound(cond, x, bound) => {
                    let bound = Constant::new(ty, bound).materialize(&mut at);
                    at.ins().icmp(cond, x, bound)
                }
            };
            clif::replace_inst(editor.func_mut(), inst, &[result, flag]);
        }
    }
}

fn respell(func: &cranelift_codegen::ir::Function, inst: Inst) -> Option<(Opcode, Test)> {
    use Opcode::{
        Iadd, Imul, Isub, SaddOverflow, SsubOverflow, UaddOverflow, UmulOverflow, UsubOverflow,
    };
    let InstructionData::Binary {
        opcode: opcode @ (UaddOverflow | UsubOverflow | UmulOverflow | SaddOverflow | SsubOverflow),
        args: [x, y],
    } = func.dfg.insts[inst]
    else {
        return None;
    };
    let bits = Some(func.dfg.value_type(x).bits()).filter(|&bits| bits <= 64)?;
    let is_commutative = !matches!(opcode, UsubOverflow | SsubOverflow);
    let (x, y) = if is_commutative && Constant::of(func, x).is_some() {
        (y, x)
    } else {
        (x, y)
    };
    let (most, least) = (mask(bits - 1) as i128, -(1i128 << (bits - 1)));
    let signed = |change: i128| match change {
        0.. => Test::Bound(IntCC::SignedGreaterThan, x, (most - change) as u128),
        _ => Test::Bound(IntCC::SignedLessThan, x, (least - change) as u128),
    };
    Some(match (opcode, Constant::of(func, y)) {
        (UaddOverflow, _) => (Iadd, Test::ResultBelow(x)),
        (UsubOverflow, _) => (Isub, Test::Below(x, y)),
        (UmulOverflow, Some(factor)) => (
            Imul,
            Test::Bound(
                IntCC::UnsignedGreaterThan,
                x,
                mask(bits) / factor.bits().max(1),
            ),
        ),
        (SaddOverflow, Some(addend)) => (Iadd, signed(addend.signed())),
        (SsubOverflow, Some(subtrahend)) => (Isub, signed(-subtrahend.signed())),
        _ => return None,
    })
}
