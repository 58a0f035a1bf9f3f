//! Makes a narrow load that is extended an extending load.
//!
//! Cranelift fuses the two only if the load has no other use and nothing comes between them.
//! Otherwise it extends as it loads, forgets that, and extends again. The access itself does not
//! change.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Inst, InstBuilder, InstructionData, Opcode, Value, types};

use crate::clif::{self, bytes};
use crate::transform::Editor;

pub fn run(editor: &mut Editor) {
    let func = editor.func();
    let extension = |inst| match func.dfg.insts[inst] {
        InstructionData::Unary {
            opcode: opcode @ (Opcode::Uextend | Opcode::Sextend),
            arg,
        } if func.dfg.ctrl_typevar(inst).bits() <= 64 => Some((
            inst,
            opcode,
            func.dfg
                .value_def(arg)
                .inst()
                .filter(|&load| func.dfg.insts[load].opcode() == Opcode::Load)?,
        )),
        _ => None,
    };
    let extensions: Vec<_> = clif::insts(func).filter_map(extension).collect();
    // The first extension of a load decides which kind it becomes.
    let mut widened = SecondaryMap::<Inst, Option<(Opcode, Value)>>::new();
    for (inst, opcode, load) in extensions {
        if widened[load].is_some_and(|(kind, _)| kind != opcode)
            || !editor.permit(inst, "extensions removed", |_| {
                "the load extends".to_owned()
            })
        {
            continue;
        }
        let func = editor.func_mut();
        let (_, wide) = *widened[load]
            .get_or_insert_with(|| (opcode, widen(func, load, opcode == Opcode::Sextend)));
        let ty = func.dfg.ctrl_typevar(inst);
        let value = bytes::resize(&mut clif::before(func, inst), wide, ty);
        clif::replace_inst(func, inst, &[value]);
    }
}

/// Returns the 64-bit result. The old one becomes a reduction of it.
fn widen(func: &mut cranelift_codegen::ir::Function, load: Inst, is_signed: bool) -> Value {
    let narrow = func.dfg.first_result(load);
    let ty = func.dfg.value_type(narrow);
    if let InstructionData::Load { opcode, .. } = &mut func.dfg.insts[load] {
        *opcode = [
            [Opcode::Uload8, Opcode::Sload8],
            [Opcode::Uload16, Opcode::Sload16],
            [Opcode::Uload32, Opcode::Sload32],
        ][ty.bytes().ilog2() as usize][usize::from(is_signed)];
    }
    let wide = func.dfg.replace_result(narrow, types::I64);
    FuncCursor::new(func)
        .after_inst(load)
        .ins()
        .with_result(narrow)
        .ireduce(ty, wide);
    wide
}
