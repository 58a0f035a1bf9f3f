//! Legalisation: selects between 128-bit integers by halves.
//!
//! ```text
//!                                  x0, x1 = isplit x
//! v = select.i128 c, x, y    =>    y0, y1 = isplit y
//!                                  v = iconcat (select c, x0, y0), (select c, x1, y1)
//! ```
//!
//! Cranelift turns `select (icmp x, y), x, y` into a minimum or maximum that its back ends cannot
//! lower at that width, and any pass that shows two values to be equal can expose the pattern. So
//! every `select.i128` is split, whatever its condition. Both halves follow the same condition, so
//! the result is the same.

use cranelift_codegen::ir::{Inst, InstBuilder, InstructionData, Opcode, types};

use crate::clif;
use crate::transform::Editor;

pub fn run(editor: &mut Editor) {
    if !editor.may_contain(&[Opcode::Select]) {
        return;
    }
    let func = editor.func();
    let is_wide_select = |&inst: &Inst| {
        func.dfg.insts[inst].opcode() == Opcode::Select
            && func.dfg.ctrl_typevar(inst) == types::I128
    };
    let selects: Vec<_> = clif::insts(func).filter(is_wide_select).collect();
    for inst in selects {
        if let InstructionData::Ternary {
            args: [condition, x, y],
            ..
        } = editor.func().dfg.insts[inst]
            && editor.permit(inst, "selects split", |_| "selects by halves".to_owned())
        {
            let func = editor.func_mut();
            let mut at = clif::before(func, inst);
            let (x_low, x_high) = at.ins().isplit(x);
            let (y_low, y_high) = at.ins().isplit(y);
            let low = at.ins().select(condition, x_low, y_low);
            let high = at.ins().select(condition, x_high, y_high);
            let whole = at.ins().iconcat(low, high);
            editor.replace_inst(inst, &[whole]);
        }
    }
}
