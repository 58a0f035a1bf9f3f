//! Divides a 32-bit number by a constant with 64-bit multiplications, after Lemire, Kaser and Kurz.
//!
//! With `m` = ⌈2⁶⁴ / d⌉, the high half of `m × x` is the quotient. The low half is the fraction, so
//! its product with `d` has the remainder as its high half. Both are exact for all 32-bit `x` and
//! `d`. Cranelift stays within 32 bits, which takes up to nine instructions where this takes two.
//! Such a division cannot trap.

use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{InstBuilder, InstructionData, Opcode};

use crate::clif;
use crate::clif::constant::Constant;
use crate::transform::Editor;

pub fn run(editor: &mut Editor) {
    if !editor.may_contain(&[Opcode::Udiv, Opcode::Urem]) {
        return;
    }
    let func = editor.func();
    let division = |inst| {
        let InstructionData::Binary {
            opcode: opcode @ (Opcode::Udiv | Opcode::Urem),
            args: [x, y],
        } = func.dfg.insts[inst]
        else {
            return None;
        };
        let divisor = Constant::of(func, y)
            .filter(|divisor| divisor.ty() == I32)?
            .bits() as u64;
        (divisor.count_ones() > 1 && editor.target.multiplies_wide)
            .then_some((inst, opcode, x, divisor))
    };
    for (inst, opcode, x, divisor) in clif::insts(func).filter_map(division).collect::<Vec<_>>() {
        if editor.permit(inst, "divisions made multiplications", |_| {
            format!("multiplies by the inverse of {divisor}")
        }) {
            let mut at = clif::before(editor.func_mut(), inst);
            let (x, inverse) = (
                at.ins().uextend(I64, x),
                at.ins().iconst(I64, (u64::MAX / divisor + 1) as i64),
            );
            let (left, right) = match opcode {
                Opcode::Udiv => (x, inverse),
                _ => (
                    at.ins().imul(x, inverse),
                    at.ins().iconst(I64, divisor as i64),
                ),
            };
            let high = at.ins().umulhi(left, right);
            editor.func_mut().replace(inst).ireduce(I32, high);
        }
    }
}
