//! Source locations.
//!
//! Cranelift stores each location relative to the first one it was given, and reserves the
//! difference -1 for "none". So `set_srcloc` silently loses the location just below that base.

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::function::FunctionParameters;
use cranelift_codegen::ir::{Function, Inst, InstructionData, Opcode, SourceLoc, UserExternalName};

use super::edges::{self, Edge};
use super::{effects, ends_with, terminator};

/// The location of a branch, and the different location of a trap that it leads straight to.
pub type Shadowing = (SourceLoc, SourceLoc);

/// Returns the edges to traps whose locations Cranelift will lose.
///
/// It makes one instruction of a `brif` and a block that only traps, and gives that the branch's
/// location.
pub fn shadowed_traps(func: &Function) -> Vec<(Edge, Shadowing)> {
    let mut shadowed = Vec::new();
    if func.srclocs.is_empty() {
        return shadowed;
    }
    for block in func.layout.blocks() {
        if !ends_with(func, block, Opcode::Brif) {
            continue;
        }
        for edge in edges::leaving(func, block) {
            if let Some(shadowing) = shadowing_on(func, edge) {
                shadowed.push((edge, shadowing));
            }
        }
    }
    shadowed
}

/// Returns the two locations, if `edge` leads to a block that only traps, at another location.
fn shadowing_on(func: &Function, edge: Edge) -> Option<Shadowing> {
    let target = edge.target(func);
    if !ends_with(func, target, Opcode::Trap) {
        return None;
    }
    let branch = func.srcloc(terminator(func, edge.from));
    let trap = func.srcloc(terminator(func, target));
    let mut before_trap = func.layout.block_insts(target).rev().skip(1);
    if branch == trap || !before_trap.all(|inst| is_movable(func, inst)) {
        return None;
    }
    Some((branch, trap))
}

/// Whether Cranelift takes `inst` out of its block, and places it only where it is needed.
fn is_movable(func: &Function, inst: Inst) -> bool {
    if func.dfg.inst_results(inst).len() != 1 {
        return false;
    }
    match func.dfg.insts[inst] {
        InstructionData::Load {
            opcode: Opcode::Load,
            flags,
            ..
        } => {
            let flags = func.dfg.mem_flags[flags];
            flags.readonly() && flags.notrap() && flags.can_move()
        }
        data => effects::is_pure(data.opcode()),
    }
}

/// Returns the shadowings that `func` may keep. A trap that a jump also leads to is left out, since
/// that path could come to be shadowed in the same way.
pub fn shadowings(func: &Function) -> Vec<Shadowing> {
    let shadowed = shadowed_traps(func);
    if shadowed.is_empty() {
        return Vec::new();
    }
    let mut jumped_to = EntitySet::new();
    for block in func.layout.blocks() {
        if !ends_with(func, block, Opcode::Brif) {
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

/// Makes 0 the base of the locations. A base cannot be changed, so this builds anew the parameters
/// that hold it.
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
