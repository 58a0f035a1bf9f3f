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
//!
//! If the rest of the base is a constant too, Cranelift would have folded the whole sum, and tested
//! that. So a constant address near null gets a null base. No access there can succeed.

use cranelift_codegen::ir::{Function, Inst, InstBuilder, Opcode, Value};
use smallvec::{SmallVec, smallvec};

use crate::analysis::constants::{Constants, Known};
use crate::clif::access::{self, Access};
use crate::clif::constant::Constant;
use crate::clif::{self, null_base, placement};
use crate::transform::Editor;

pub fn run(editor: &mut Editor) {
    let accesses = null_base::tested_accesses(editor.func(), editor.target());
    if accesses.is_empty() {
        return;
    }
    let constants = Constants::solve(editor.func(), &editor.cfg(), &editor.scope, &[]);
    for (inst, access) in accesses {
        if let Some(address) = address_near_null(&constants, &access) {
            give_null_base(editor, inst, &access, address);
        } else if may_have_constant_addend(editor.func(), access.address) {
            hide_base(editor, inst, &access);
        }
    }
}

/// The address of `access`, if that is a constant near null, and its base is not null already.
fn address_near_null(constants: &Constants, access: &Access) -> Option<i32> {
    let Known::Constant(base) = constants.get(access.address)? else {
        return None;
    };
    let address = base.signed() + i128::from(access.offset);
    let is_near_null = address.unsigned_abs() < access::LEAST_ADDRESS;
    (is_near_null && base.bits() != 0).then_some(address as i32)
}

fn give_null_base(editor: &mut Editor, inst: Inst, access: &Access, address: i32) {
    let message = |_: &Function| format!("accesses address {address}, and gets a null base");
    if editor.permit(inst, "bases kept", message) {
        let func = editor.func_mut();
        let ty = func.dfg.value_type(access.address);
        let null = clif::before(func, inst).ins().iconst(ty, 0);
        access::set_address(func, inst, null, address);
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

/// Whether `base` is a sum with a constant among its terms, which Cranelift may bring to the top.
/// A long sum is taken to have one.
fn may_have_constant_addend(func: &Function, base: Value) -> bool {
    let mut pending: SmallVec<[Value; 4]> = smallvec![base];
    for _ in 0..null_base::MAX_TERMS {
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
