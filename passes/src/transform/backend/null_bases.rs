//! Legalisation: hides the constants in the base of an access that may trap. Runs only for Pulley.
//!
//! ```text
//! v1 = iadd v0, 2           v1 = iadd v0, 2
//! v2 = load v1        =>    v3 = opaque copy of v1
//!                           v2 = load v3
//! ```
//!
//! Pulley traps if the base is null. Cranelift would move the 2 into the offset and test `v0`, so
//! the load would crash where it used to trap. The constants that Cranelift could see in the input
//! are in the offset already (see `clif::null_base`), so the passes have made this one.

use cranelift_codegen::ir::{Function, Opcode, Value};
use smallvec::{SmallVec, smallvec};

use crate::clif::constant::Constant;
use crate::clif::{self, access, null_base, placement};
use crate::transform::Editor;

/// The most terms of one base that are examined. A longer sum is hidden.
const MAX_TERMS: usize = 16;

pub fn run(editor: &mut Editor) {
    if !editor.target.traps_on_null_base {
        return;
    }
    for inst in clif::insts(editor.func()).collect::<Vec<_>>() {
        let Some(access) = null_base::tested_access(editor.func(), inst, editor.target) else {
            continue;
        };
        if !may_have_constant_addend(editor.func(), access.address) {
            continue;
        }
        let message = |_: &Function| format!("keeps {} as its base", access.address);
        if editor.permit(inst, "bases hidden", message) {
            let func = editor.func_mut();
            let copy = placement::copy(func, access.address, inst);
            access::set_address(func, inst, copy, access.offset);
        }
    }
}

/// Whether `base` is a sum with a constant among its terms, which Cranelift may bring to the top.
fn may_have_constant_addend(func: &Function, base: Value) -> bool {
    let mut pending: SmallVec<[Value; 4]> = smallvec![base];
    for _ in 0..MAX_TERMS {
        let Some(term) = pending.pop() else {
            return false;
        };
        if let Some((Opcode::Iadd | Opcode::Isub, operands)) = clif::definition(func, term) {
            pending.extend_from_slice(operands);
        } else if term != base && Constant::of(func, term).is_some() {
            return true;
        }
    }
    true
}
