//! Legalisation: hides the constants in the base of an access that may trap. Runs only for Pulley.
//!
//! ```text
//! v1 = iadd v0, 2           v1 = iadd v0, 2
//! v2 = load v1        =>    v3 = opaque copy of v1
//!                           v2 = load v3
//! ```
//!
//! Pulley traps if the base is null. Cranelift would move the 2 into the offset and test `v0`, so
//! the load would crash where it used to trap. The constants that Cranelift would have moved in the
//! input are in the offset already (see `clif::null_base`), so any that is left belongs to the base.

use cranelift_codegen::ir::{Function, Inst};

use crate::clif::access::{self, Access};
use crate::clif::{null_base, placement};
use crate::transform::Editor;

pub fn run(editor: &mut Editor) {
    for tested in null_base::tested_accesses(editor.func(), editor.target()) {
        if tested.lowered_offset != tested.access.offset {
            hide_base(editor, tested.inst, &tested.access);
        }
    }
}

fn hide_base(editor: &mut Editor, inst: Inst, access: &Access) {
    let message = |_: &Function| format!("keeps {} as its base", access.address);
    if editor.permit(inst, "bases kept", message) {
        let func = editor.func_mut();
        let copy = placement::copy(func, access.address, inst);
        access::set_address(func, inst, copy, access.offset);
    }
}
