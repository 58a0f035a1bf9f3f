//! Dereferenceability: marks `notrap` the loads that stay within bytes that are declared readable.
//!
//! ```text
//! ; 16 bytes may be read at v0
//! v1 = load.i64 v0+8          →       v1 = load.i64 notrap v0+8
//! ```
//!
//! Every other pass then sees that the load cannot trap, and still does once the function has been
//! inlined and its parameters' attributes are gone.

use cranelift_codegen::ir::Function;

use crate::clif::{self, access};
use crate::transform::Editor;

pub fn run(editor: &mut Editor) {
    if !editor.scope.has_function_attributes() {
        return;
    }
    let analyses = editor.analyses();
    let mut loads = Vec::new();
    for inst in clif::insts(analyses.func) {
        if let Some(load) = analyses.access(inst)
            && load.stored.is_none()
            && !load.flags.notrap()
            && analyses.is_declared_readable(&load)
        {
            loads.push(inst);
        }
    }

    for load in loads {
        let message = |_: &Function| "its bytes are declared readable".to_owned();
        if access::can_mark_notrap(editor.func(), load)
            && editor.permit(load, "loads marked notrap", message)
        {
            access::mark_notrap(editor.func_mut(), load);
        }
    }
}
