//! How Pulley decides that an access traps: it tests the base for null, before it adds the offset.
//!
//! So two spellings of one address may differ, and an access that may trap must keep its base.
//! `expose` spells each as Cranelift would have lowered it, the passes then leave its offset alone,
//! and `null-bases` keeps Cranelift from moving further constants into the offset.

use cranelift_codegen::Context;
use cranelift_codegen::ir::{Function, Inst, InstBuilder, Opcode, Value};
use cranelift_codegen::settings::{self, Configurable};
use smallvec::{SmallVec, smallvec};

use super::access::{self, Access};
use super::constant::{self, Constant};
use super::target::Target;
use super::{effects, normalize};

/// The most terms of one base that are examined.
pub const MAX_TERMS: usize = 16;

/// The access that `inst` makes, if it traps just when its base is null.
pub fn tested_access(func: &Function, inst: Inst, target: Target) -> Option<Access> {
    if !target.traps_on_null_base {
        return None;
    }
    Access::of(func, inst).filter(|access| !access.flags.notrap())
}

/// All such accesses of `func`.
pub fn tested_accesses(func: &Function, target: Target) -> Vec<(Inst, Access)> {
    if !target.traps_on_null_base {
        return Vec::new();
    }
    super::insts(func)
        .filter_map(|inst| Some((inst, tested_access(func, inst, target)?)))
        .collect()
}

/// Gives each access that may trap the base that Cranelift would test.
pub fn expose(func: &mut Function, target: Target) {
    let accesses = tested_accesses(func, target);
    if accesses.is_empty() {
        return;
    }
    let lowered = as_cranelift_sees(func, target);
    for (inst, access) in accesses {
        let address = lowered.dfg.resolve_aliases(access.address);
        let (_, addend) = split_as_cranelift(&lowered, address, target);
        if let Some(offset) = access::as_offset(addend + i128::from(access.offset)) {
            let base = without_addend(func, inst, access.address, addend, target);
            access::set_address(func, inst, base, offset);
        }
    }
}

/// Returns `address - addend`. The base that Cranelift finds would not do: it may have been forwarded
/// to a volatile load.
fn without_addend(
    func: &mut Function,
    inst: Inst,
    address: Value,
    addend: i128,
    target: Target,
) -> Value {
    match split_as_cranelift(func, address, target) {
        _ if addend == 0 => address,
        (base, visible) if visible == addend => base,
        _ => super::before(func, inst)
            .ins()
            .iadd_imm_s(address, -addend as i64),
    }
}

/// Returns `func` without the parameters that receive only one value, and without the loads that
/// Cranelift's optimiser would forward a value to.
fn as_cranelift_sees(func: &Function, target: Target) -> Function {
    let mut context = Context::for_function(func.clone());
    context.flowgraph();
    let mut flags = settings::builder();
    flags
        .set("enable_verifier", "false")
        .expect("the flag exists");
    let removed = context.remove_constant_phis(&settings::Flags::new(flags));
    removed.expect("only the verifier can fail");
    normalize::rewrite_aliased_operands(&mut context.func);
    if target.reassociates {
        context.replace_redundant_loads().expect("it cannot fail");
        normalize::rewrite_aliased_operands(&mut context.func);
    }
    context.func
}

/// Splits `address` into a base, and the constant that Cranelift moves into the offset.
fn split_as_cranelift(func: &Function, address: Value, target: Target) -> (Value, i128) {
    if target.reassociates {
        let (base, addend) = constant::strip_constant_addends(func, address);
        if is_constant_expression(func, base) {
            // Cranelift folds the whole sum. Its base might be an index of zero.
            return (address, 0);
        }
        let addend = Constant::new(func.dfg.value_type(address), addend);
        return (base, addend.signed());
    }
    if let Some((Opcode::Iadd, &[base, addend])) = super::definition(func, address)
        && let Some(addend) = Constant::of(func, addend)
    {
        return (base, addend.signed());
    }
    (address, 0)
}

/// Whether `value` is computed from constants alone, in a few steps.
///
/// This models what Cranelift folds in the input. `Constants` would not do: it also follows
/// branches and constant memory, which Cranelift does not.
fn is_constant_expression(func: &Function, value: Value) -> bool {
    let mut pending: SmallVec<[Value; 4]> = smallvec![value];
    for _ in 0..MAX_TERMS {
        let Some(term) = pending.pop() else {
            return true;
        };
        match super::definition(func, term) {
            Some((Opcode::Iconst, _)) => {}
            Some((opcode, operands)) if effects::is_pure(opcode) && !operands.is_empty() => {
                pending.extend_from_slice(operands)
            }
            _ => return false,
        }
    }
    false
}
