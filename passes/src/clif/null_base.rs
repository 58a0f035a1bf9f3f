//! How Pulley decides that an access traps: it tests the base for null, before it adds the offset.
//!
//! So two spellings of one address may differ, and an access that may trap must keep its base.
//! `expose` spells each as Cranelift would have lowered it, the passes then leave its offset alone,
//! and `null-bases` keeps Cranelift from moving further constants into the offset.

use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::{Function, Inst, InstBuilder, Opcode, Value};
use cranelift_codegen::settings::{self, Configurable, Flags};
use cranelift_codegen::{Context, isa};
use rustc_hash::FxHashMap;

use super::access::{self, Access};
use super::constant::{self, Constant};
use super::normalize;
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

/// Returns all such accesses of `func`, but for those that never run.
pub fn tested_accesses(func: &Function, target: Target) -> Vec<TestedAccess> {
    if !target.traps_on_null_base {
        return Vec::new();
    }
    let accesses: Vec<_> = super::insts(func)
        .filter_map(|inst| Some((inst, tested_access(func, inst, target)?)))
        .collect();
    if accesses.is_empty() {
        return Vec::new();
    }
    let mut offsets = lowered_offsets(func, target);

    // Cranelift removes an access in favour of a twin, whose base it must then share. Between fences
    // it stays.
    let insts = accesses.iter().map(|&(inst, _)| inst);
    let removed: Vec<_> = insts.filter(|inst| !offsets.contains_key(inst)).collect();
    if !removed.is_empty() {
        for (inst, offset) in lowered_offsets(&with_fences_around(func, &removed), target) {
            offsets.entry(inst).or_insert(offset);
        }
    }

    let with_offset = |(inst, access)| {
        Some(TestedAccess {
            inst,
            access,
            lowered_offset: *offsets.get(&inst)?,
        })
    };
    accesses.into_iter().filter_map(with_offset).collect()
}

/// Gives each access that may trap the base that Cranelift would test.
pub fn expose(func: &mut Function, target: Target) {
    let mut accesses = tested_accesses(func, target);
    accesses.retain(|tested| tested.lowered_offset != tested.access.offset);
    if accesses.is_empty() {
        return;
    }
    // The bases in Cranelift's optimised code would not do: it may have forwarded a volatile load.
    let plain = without_constant_phis(func);
    for tested in accesses {
        let TestedAccess { inst, access, .. } = tested;
        let addend = i128::from(tested.lowered_offset) - i128::from(access.offset);
        let base = match without_addend(&plain, access.address, addend) {
            Some(base) => base,
            None => {
                let mut at = super::before(func, inst);
                at.ins().iadd_imm_s(access.address, -addend as i64)
            }
        };
        access::set_address(func, inst, base, tested.lowered_offset);
    }
}

/// The offset that each access has in Cranelift's code, if it is still there.
fn lowered_offsets(func: &Function, target: Target) -> FxHashMap<Inst, i32> {
    let Some(lowered) = as_cranelift_optimises(func, target) else {
        return FxHashMap::default();
    };
    super::insts(&lowered)
        .filter_map(|inst| Some((inst, lowered_offset(&lowered, inst)?)))
        .collect()
}

fn with_fences_around(func: &Function, insts: &[Inst]) -> Function {
    let mut fenced = func.clone();
    for &inst in insts {
        super::before(&mut fenced, inst).ins().fence();
        FuncCursor::new(&mut fenced).after_inst(inst).ins().fence();
    }
    fenced
}

/// Returns `func` after Cranelift's own optimiser, which keeps the number of each access that it
/// does not remove. Returns `None` if Cranelift was built without Pulley.
fn as_cranelift_optimises(func: &Function, target: Target) -> Option<Function> {
    let opt_level = if target.reassociates { "speed" } else { "none" };
    let name = format!("pulley{}", target.pointer_type.bits());
    let isa = isa::lookup_by_name(&name).ok()?;
    let isa = isa.finish(unverified_flags(opt_level)).ok()?;
    let mut context = Context::for_function(func.clone());
    context.optimize(&*isa, &mut ControlPlane::default()).ok()?;
    Some(context.func)
}

/// At every level, Cranelift first removes the parameters that receive only one value.
fn without_constant_phis(func: &Function) -> Function {
    let mut context = Context::for_function(func.clone());
    context.flowgraph();
    let removed = context.remove_constant_phis(&unverified_flags("none"));
    removed.expect("only the verifier can fail");
    normalize::rewrite_aliased_operands(&mut context.func);
    context.func
}

fn unverified_flags(opt_level: &str) -> Flags {
    let mut flags = settings::builder();
    for (flag, value) in [("opt_level", opt_level), ("enable_verifier", "false")] {
        flags.set(flag, value).expect("the flag exists");
    }
    Flags::new(flags)
}

/// The offset of the access `inst`, once lowering has moved the constant last added into it.
fn lowered_offset(lowered: &Function, inst: Inst) -> Option<i32> {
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

/// Returns the value that `address` adds `addend` to, if there is one.
fn without_addend(func: &Function, address: Value, addend: i128) -> Option<Value> {
    let address = func.dfg.resolve_aliases(address);
    let (base, sum) = constant::strip_constant_addends(func, address);
    let sum = Constant::new(func.dfg.value_type(address), sum);
    (sum.signed() == addend).then_some(base)
}
