//! Legalisation: does each `ushr` and `udiv` of an `i8` or an `i16` in 32 bits.
//!
//! ```text
//! v = ushr.i8 x, n    =>    v = ireduce.i8 (ushr (uextend.i32 x), (band n, 7))
//! ```
//!
//! Cranelift pairs a right shift with a left one into a rotation, which not every back end has at
//! those widths. Any pass that finds a constant can expose the pattern, and an unsigned division
//! may become a shift. The extension adds only zeros, and the mask reduces the amount as the narrow
//! shift did, so the result is the same. Cranelift can still fold the wide form if its operands are
//! constants. That matters, because folding may be what removes an operation that the back end
//! lacks.

use cranelift_codegen::ir::{Function, Inst, InstBuilder, InstructionData, Opcode, types};

use crate::clif::{self, bytes};
use crate::transform::Editor;

pub fn run(editor: &mut Editor) {
    if editor.target().rotates_narrow_integers {
        return;
    }
    let func = editor.func();
    let may_shift_right = |&inst: &Inst| {
        matches!(func.dfg.insts[inst].opcode(), Opcode::Ushr | Opcode::Udiv)
            && matches!(func.dfg.ctrl_typevar(inst), types::I8 | types::I16)
    };
    let shifts: Vec<_> = clif::insts(func).filter(may_shift_right).collect();
    for inst in shifts {
        if editor.permit(inst, "shifts widened", |_| "is done in 32 bits".to_owned()) {
            widen(editor.func_mut(), inst);
        }
    }
}

fn widen(func: &mut Function, inst: Inst) {
    let InstructionData::Binary {
        opcode,
        args: [x, y],
    } = func.dfg.insts[inst]
    else {
        return;
    };
    let ty = func.dfg.value_type(x);
    let mut at = clif::before(func, inst);
    let x = at.ins().uextend(types::I32, x);
    let wide = if opcode == Opcode::Ushr {
        // The amount may have any type, even one that the back end cannot mask.
        let amount = bytes::resize(&mut at, y, types::I32);
        let count = at.ins().band_imm_u(amount, i64::from(ty.bits() - 1));
        at.ins().ushr(x, count)
    } else {
        let divisor = at.ins().uextend(types::I32, y);
        at.ins().udiv(x, divisor)
    };
    func.replace(inst).ireduce(ty, wide);
}
