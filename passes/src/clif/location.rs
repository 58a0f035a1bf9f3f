//! Source locations.
//!
//! Cranelift stores each location relative to the first one it was given, and reserves the
//! difference -1 for "none". So `set_srcloc` silently loses the location just below that base.

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::function::FunctionParameters;
use cranelift_codegen::ir::{Function, Inst, Opcode, SourceLoc, UserExternalName};

use super::edges::{self, Edge};
use super::{effects, terminator};

/// The location of a branch, and the other location of a trap that it leads straight to.
pub type Shadowing = (SourceLoc, SourceLoc);

/// Cranelift makes one instruction of a `brif` and a block that only traps, and gives it the
/// branch's location.
pub fn shadowed_traps(func: &Function) -> Vec<(Edge, Shadowing)> {
    let is_silent = |inst| {
        let (data, dfg) = (func.dfg.insts[inst], &func.dfg);
        let flags = data
            .memflags()
            .filter(|_| data.opcode() == Opcode::Load)
            .map(|flags| dfg.mem_flags[flags]);
        let floats =
            flags.is_some_and(|flags| flags.readonly() && flags.notrap() && flags.can_move());
        dfg.inst_results(inst).len() == 1 && (floats || effects::is_pure(data.opcode()))
    };
    let ends_with = |block, opcode| func.dfg.insts[terminator(func, block)].opcode() == opcode;
    let shadowing = |edge: Edge| {
        let target = Some(edge.target(func)).filter(|&target| ends_with(target, Opcode::Trap))?;
        let [branch, trap] = [edge.from, target].map(|block| func.srcloc(terminator(func, block)));
        (branch != trap && func.layout.block_insts(target).rev().skip(1).all(is_silent))
            .then_some((edge, (branch, trap)))
    };
    let branches = func
        .layout
        .blocks()
        .take_while(|_| !func.srclocs.is_empty())
        .filter(|&block| ends_with(block, Opcode::Brif));
    branches
        .flat_map(|block| edges::leaving(func, block))
        .filter_map(shadowing)
        .collect()
}

/// Those that `func` may keep. A trap that a jump leads to as well could come to be shadowed in the
/// same way by that path.
pub fn shadowings(func: &Function) -> Vec<Shadowing> {
    let (shadowed, mut jumped_to) = (shadowed_traps(func), EntitySet::new());
    for block in func.layout.blocks().take_while(|_| !shadowed.is_empty()) {
        if func.dfg.insts[terminator(func, block)].opcode() != Opcode::Brif {
            jumped_to.extend(edges::targets(func, block));
        }
    }
    shadowed
        .into_iter()
        .filter(|(edge, _)| !jumped_to.contains(edge.target(func)))
        .map(|(_, shadowing)| shadowing)
        .collect()
}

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
    let locations: Vec<_> = func
        .srclocs
        .keys()
        .map(|inst| (inst, func.srcloc(inst)))
        .collect();
    let old = std::mem::replace(&mut func.params, FunctionParameters::new());
    func.params.ensure_base_srcloc(SourceLoc::new(0));
    for (inst, location) in locations {
        func.set_srcloc(inst, location);
    }
    // Two references may share a name, and must keep their numbers all the same.
    for reference in old.user_named_funcs().keys() {
        func.params
            .ensure_user_func_name(UserExternalName::new(u32::MAX, reference.as_u32()));
    }
    for (reference, name) in old.user_named_funcs() {
        func.params.reset_user_func_name(reference, name.clone());
    }
}
