//! How Pulley decides that an access traps: it tests the base for null, before it adds the offset.
//!
//! So two spellings of one address may differ, and an access that may trap must keep its base.
//! `expose` spells each as Cranelift would have lowered it, the passes then leave its offset alone,
//! and `null-bases` keeps Cranelift from moving further constants into the offset.

use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::{Function, Inst, InstBuilder, Opcode, Value};
use cranelift_codegen::settings::{self, Configurable};
use cranelift_codegen::{Context, isa};

use super::access::{self, Access};
use super::constant::{self, Constant};
use super::target::Target;

/// The access that `inst` makes, if it traps just when its base is null.
pub fn tested_access(func: &Function, inst: Inst, target: Target) -> Option<Access> {
    if !target.traps_on_null_base {
        return None;
    }
    Access::of(func, inst).filter(|access| !access.flags.notrap())
}

/// An access that traps just when its base is null.
pub struct TestedAccess {
    pub inst: Inst,
    pub access: Access,
    /// Its offset in the code that Cranelift would make.
    pub lowered_offset: i32,
}

/// Returns all such accesses of `func`.
pub fn tested_accesses(func: &Function, target: Target) -> Vec<TestedAccess> {
    if !target.traps_on_null_base {
        return Vec::new();
    }
    let mut pending: Vec<_> = super::insts(func)
        .filter_map(|inst| Some((inst, tested_access(func, inst, target)?)))
        .collect();
    let mut tested = Vec::new();
    take_lowered(func, target, &mut pending, &mut tested);

    // Cranelift removes an access in favour of a twin, whose base it must then share. Between fences
    // it stays. What is pending after that never runs.
    if !pending.is_empty() {
        let mut fenced = func.clone();
        for &(inst, _) in &pending {
            super::before(&mut fenced, inst).ins().fence();
            FuncCursor::new(&mut fenced).after_inst(inst).ins().fence();
        }
        take_lowered(&fenced, target, &mut pending, &mut tested);
    }
    tested
}

/// Moves each access that Cranelift keeps from `pending` to `tested`.
fn take_lowered(
    func: &Function,
    target: Target,
    pending: &mut Vec<(Inst, Access)>,
    tested: &mut Vec<TestedAccess>,
) {
    if pending.is_empty() {
        return;
    }
    let Some(lowered) = as_cranelift_optimises(func, target) else {
        return;
    };
    for (inst, access) in std::mem::take(pending) {
        match lowered_offset(&lowered, inst) {
            Some(lowered_offset) => tested.push(TestedAccess {
                inst,
                access,
                lowered_offset,
            }),
            None => pending.push((inst, access)),
        }
    }
}

/// Gives each access that may trap the base that Cranelift would test.
pub fn expose(func: &mut Function, target: Target) {
    for tested in tested_accesses(func, target) {
        let TestedAccess { inst, access, .. } = tested;
        let addend = i128::from(tested.lowered_offset) - i128::from(access.offset);
        if addend != 0 {
            let base = without_addend(func, inst, access.address, addend);
            access::set_address(func, inst, base, tested.lowered_offset);
        }
    }
}

/// Returns `func` after Cranelift's own optimiser, which keeps the number of each access that it
/// does not remove. Returns `None` if Cranelift was built without Pulley.
fn as_cranelift_optimises(func: &Function, target: Target) -> Option<Function> {
    let opt_level = if target.reassociates { "speed" } else { "none" };
    let mut flags = settings::builder();
    for (flag, value) in [("opt_level", opt_level), ("enable_verifier", "false")] {
        flags.set(flag, value).expect("the flag exists");
    }
    let name = format!("pulley{}", target.pointer_type.bits());
    let isa = isa::lookup_by_name(&name).ok()?;
    let isa = isa.finish(settings::Flags::new(flags)).ok()?;
    let mut context = Context::for_function(func.clone());
    context.optimize(&*isa, &mut ControlPlane::default()).ok()?;
    Some(context.func)
}

/// The offset of the access `inst`, once lowering has moved the constant last added into it.
fn lowered_offset(lowered: &Function, inst: Inst) -> Option<i32> {
    lowered.layout.inst_block(inst)?;
    let access = Access::of(lowered, inst)?;
    if let Some((Opcode::Iadd, &[_, addend])) = super::definition(lowered, access.address)
        && let Some(addend) = Constant::of(lowered, addend)
        && let Ok(addend) = i32::try_from(addend.signed())
        && let Some(offset) = access::as_offset(i128::from(access.offset) + i128::from(addend))
    {
        return Some(offset);
    }
    Some(access.offset)
}

/// Returns `address - addend`. The base that Cranelift finds would not do: it may have been forwarded
/// to a volatile load.
fn without_addend(func: &mut Function, inst: Inst, address: Value, addend: i128) -> Value {
    let (base, visible) = constant::strip_constant_addends(func, address);
    if Constant::new(func.dfg.value_type(address), visible).signed() == addend {
        return base;
    }
    let mut at = super::before(func, inst);
    at.ins().iadd_imm_s(address, -addend as i64)
}
