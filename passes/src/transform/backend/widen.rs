//! Load widening: makes a narrow load that is extended an extending load.
//!
//! ```text
//! v1 = load.i8 v0               v2 = sload8.i64 v0
//! v2 = sextend.i64 v1     =>    v1 = ireduce.i8 v2
//! ```
//!
//! Cranelift fuses the two only if the load has no other use and nothing comes between them.
//! Otherwise it extends as it loads, forgets that, and extends again. The same bytes are read at
//! the same point, and the load's other users get the same narrow value.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Function, Inst, InstBuilder, InstructionData, Opcode, Value, types};

use crate::clif::{self, bytes};
use crate::transform::Editor;

/// A `uextend` or `sextend` of a plain load, to at most 64 bits.
struct Extension {
    inst: Inst,
    opcode: Opcode,
    load: Inst,
}

#[derive(Clone, Copy)]
struct WideLoad {
    /// `Uextend` or `Sextend`.
    extension: Opcode,
    result: Value,
}

pub fn run(editor: &mut Editor) {
    let func = editor.func();
    let extensions: Vec<_> = clif::insts(func)
        .filter_map(|inst| Extension::of(func, inst))
        .collect();

    let mut wide_loads = SecondaryMap::<Inst, Option<WideLoad>>::new();
    for Extension { inst, opcode, load } in extensions {
        // The first extension of a load decides which kind it becomes.
        let is_other_kind = wide_loads[load].is_some_and(|wide| wide.extension != opcode);
        let message = |_: &Function| "the load extends".to_owned();
        if is_other_kind || !editor.permit(inst, "extensions removed", message) {
            continue;
        }
        let func = editor.func_mut();
        let wide = match wide_loads[load] {
            Some(wide) => wide,
            None => widen(func, load, opcode),
        };
        wide_loads[load] = Some(wide);

        let ty = func.dfg.ctrl_typevar(inst);
        let value = bytes::resize(&mut clif::before(func, inst), wide.result, ty);
        editor.replace_inst(inst, &[value]);
    }
}

impl Extension {
    fn of(func: &Function, inst: Inst) -> Option<Self> {
        let InstructionData::Unary { opcode, arg } = func.dfg.insts[inst] else {
            return None;
        };
        let is_extension = matches!(opcode, Opcode::Uextend | Opcode::Sextend);
        if !is_extension || func.dfg.ctrl_typevar(inst).bits() > 64 {
            return None;
        }
        let load = func.dfg.value_def(arg).inst()?;
        let is_plain_load = func.dfg.insts[load].opcode() == Opcode::Load;
        is_plain_load.then_some(Self { inst, opcode, load })
    }
}

/// Makes `load` extend to 64 bits. Its old result becomes a reduction of the new one.
fn widen(func: &mut Function, load: Inst, extension: Opcode) -> WideLoad {
    let narrow = func.dfg.first_result(load);
    let ty = func.dfg.value_type(narrow);
    if let InstructionData::Load { opcode, .. } = &mut func.dfg.insts[load] {
        *opcode = match (extension, ty) {
            (Opcode::Uextend, types::I8) => Opcode::Uload8,
            (Opcode::Uextend, types::I16) => Opcode::Uload16,
            (Opcode::Uextend, types::I32) => Opcode::Uload32,
            (Opcode::Sextend, types::I8) => Opcode::Sload8,
            (Opcode::Sextend, types::I16) => Opcode::Sload16,
            (Opcode::Sextend, types::I32) => Opcode::Sload32,
            _ => unreachable!("only these types extend to at most 64 bits"),
        };
    }
    let result = func.dfg.replace_result(narrow, types::I64);
    let mut at = FuncCursor::new(func).after_inst(load);
    at.ins().with_result(narrow).ireduce(ty, result);
    WideLoad { extension, result }
}
