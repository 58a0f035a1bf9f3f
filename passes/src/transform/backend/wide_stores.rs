//! Legalisation: adds the offset of each store of an `i128` to its address.
//!
//! ```text
//! store.i128 v1, v0+16    =>    v2 = iadd v0, 16
//!                               store.i128 v1, v2
//! ```
//!
//! Several passes fold constants into offsets, and Pulley's back end ignores the offset of such a
//! store. The same bytes are written.

use cranelift_codegen::ir::{Function, InstBuilder, InstructionData, types};

use crate::clif::{self, access};
use crate::transform::Editor;

pub fn run(editor: &mut Editor) {
    if !editor.target().drops_wide_store_offsets {
        return;
    }
    for inst in clif::insts(editor.func()).collect::<Vec<_>>() {
        let InstructionData::Store {
            args: [value, base],
            offset,
            ..
        } = editor.func().dfg.insts[inst]
        else {
            continue;
        };
        let offset = i64::from(offset);
        if offset == 0 || editor.func().dfg.value_type(value) != types::I128 {
            continue;
        }
        let message = |_: &Function| format!("adds {offset} to its address");
        if editor.permit(inst, "offsets added", message) {
            let func = editor.func_mut();
            let address = clif::before(func, inst).ins().iadd_imm_s(base, offset);
            access::set_address(func, inst, address, 0);
        }
    }
}
