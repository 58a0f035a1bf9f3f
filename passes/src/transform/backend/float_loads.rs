//! Legalisation: loads vectors of floats as integers, in a function that compares such vectors.
//!
//! ```text
//! v1 = load.f32x4 v0        =>    v3 = load.i32x4 v0
//! v2 = fcmp lt v9, v1             v1 = bitcast.f32x4 v3
//!                                 v2 = fcmp lt v9, v1
//! ```
//!
//! Without AVX, `cmpps` and `cmppd` fault on an operand in memory that is not aligned, but Cranelift
//! folds any load into them. It does not look through a cast. Every such load is cast, since
//! Cranelift's own rules may yet bring it next to a comparison. The same bytes are read.
//!
//! Cranelift 0.138 folds only aligned loads, so from then on no level runs this pass.

use cranelift_codegen::ir::{Function, Inst, InstBuilder, InstructionData, Opcode};

use crate::clif::{self, emit};
use crate::transform::Editor;

pub fn run(editor: &mut Editor) {
    if !editor.target().lacks_avx || !editor.may_contain(&[Opcode::Fcmp]) {
        return;
    }
    let func = editor.func();
    let is_on_float_vectors = |inst: Inst, opcode| {
        let ty = || func.dfg.ctrl_typevar(inst);
        func.dfg.insts[inst].opcode() == opcode && ty().is_vector() && ty().lane_type().is_float()
    };
    if !clif::insts(func).any(|inst| is_on_float_vectors(inst, Opcode::Fcmp)) {
        return;
    }
    let loads = clif::insts(func).filter(|&inst| is_on_float_vectors(inst, Opcode::Load));

    for load in loads.collect::<Vec<_>>() {
        let message = |_: &Function| "loads integers, and casts them".to_owned();
        if editor.permit(load, "loads cast", message) {
            load_as_integers(editor, load);
        }
    }
}

fn load_as_integers(editor: &mut Editor, load: Inst) {
    let func = editor.func_mut();
    let InstructionData::Load {
        arg, flags, offset, ..
    } = func.dfg.insts[load]
    else {
        unreachable!("it is a load");
    };
    let ty = func.dfg.ctrl_typevar(load);
    let flags = func.dfg.mem_flags[flags];
    let at = &mut clif::before(func, load);
    let integers = at.ins().load(ty.as_int(), flags, arg, offset);
    let floats = emit::bitcast(at, integers, ty);
    editor.replace_inst(load, &[floats]);
}
