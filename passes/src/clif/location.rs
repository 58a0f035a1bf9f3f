//! Source locations.
//!
//! Cranelift stores each location relative to the first one it was given, and reserves the
//! difference -1 for "none". So `set_srcloc` silently loses the location just below that base.

use cranelift_codegen::ir::function::FunctionParameters;
use cranelift_codegen::ir::{Function, Inst, SourceLoc, UserExternalName};

/// Gives `inst` the source location `location`, whatever the function's base is.
pub fn set(func: &mut Function, inst: Inst, location: SourceLoc) {
    if location.is_default() {
        return;
    }
    func.set_srcloc(inst, location);
    if func.srcloc(inst) != location {
        rebase_on_zero(func);
        func.set_srcloc(inst, location);
    }
}

/// The base cannot be changed, so this builds the parameters that hold it anew.
fn rebase_on_zero(func: &mut Function) {
    let locations: Vec<_> = func.srclocs.keys().map(|inst| (inst, func.srcloc(inst))).collect();
    let old = std::mem::replace(&mut func.params, FunctionParameters::new());
    func.params.ensure_base_srcloc(SourceLoc::new(0));
    for (inst, location) in locations {
        func.set_srcloc(inst, location);
    }
    // Two references may share a name, and must keep their numbers all the same.
    for reference in old.user_named_funcs().keys() {
        func.params.ensure_user_func_name(UserExternalName::new(u32::MAX, reference.as_u32()));
    }
    for (reference, name) in old.user_named_funcs() {
        func.params.reset_user_func_name(reference, name.clone());
    }
}
