//! Division by constants: divides an unsigned 32-bit number with 64-bit multiplications, after
//! Lemire, Kaser and Kurz.
//!
//! ```text
//! udiv.i32 x, d    =>    umulhi.i64 x, m                where m = ⌈2⁶⁴ / d⌉
//! urem.i32 x, d    =>    umulhi.i64 (imul x, m), d
//! ```
//!
//! The high half of `m × x` is the quotient. The low half is the fraction, so its product with `d`
//! has the remainder as its high half. Both are exact for all 32-bit `x` and `d`, and a division by
//! a non-zero constant cannot trap. Cranelift stays within 32 bits, which takes up to nine
//! instructions where this takes two. Powers of two are left to Cranelift.

use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{Function, Inst, InstBuilder, InstructionData, Opcode, Value};

use crate::clif;
use crate::clif::constant::Constant;
use crate::transform::Editor;

/// A 32-bit `udiv` or `urem` by a constant that is neither zero nor a power of two.
struct Division {
    inst: Inst,
    opcode: Opcode,
    dividend: Value,
    divisor: u64,
}

pub fn run(editor: &mut Editor) {
    if !editor.may_contain(&[Opcode::Udiv, Opcode::Urem]) || !editor.target().multiplies_wide {
        return;
    }
    let func = editor.func();
    let divisions: Vec<_> = clif::insts(func)
        .filter_map(|inst| Division::of(func, inst))
        .collect();
    for division in divisions {
        let message = |_: &Function| format!("multiplies by the inverse of {}", division.divisor);
        if editor.permit(division.inst, "divisions made multiplications", message) {
            division.expand(editor.func_mut());
        }
    }
}

impl Division {
    fn of(func: &Function, inst: Inst) -> Option<Self> {
        let InstructionData::Binary {
            opcode: opcode @ (Opcode::Udiv | Opcode::Urem),
            args: [dividend, divisor],
        } = func.dfg.insts[inst]
        else {
            return None;
        };
        let divisor = Constant::of(func, divisor)?;
        if divisor.ty() != I32 || divisor.bits().count_ones() <= 1 {
            return None;
        }
        Some(Self {
            inst,
            opcode,
            dividend,
            divisor: divisor.bits() as u64,
        })
    }

    fn expand(&self, func: &mut Function) {
        let mut at = clif::before(func, self.inst);
        let dividend = at.ins().uextend(I64, self.dividend);
        let inverse = at.ins().iconst(I64, (u64::MAX / self.divisor + 1) as i64);
        let result = if self.opcode == Opcode::Udiv {
            at.ins().umulhi(dividend, inverse)
        } else {
            let fraction = at.ins().imul(dividend, inverse);
            let divisor = at.ins().iconst(I64, self.divisor as i64);
            at.ins().umulhi(fraction, divisor)
        };
        func.replace(self.inst).ireduce(I32, result);
    }
}
