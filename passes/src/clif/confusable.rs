//! Finds the accesses that some versions of Cranelift would wrongly take for repetitions.
//!
//! Cranelift compares address values, so the passes can bring this about by finding two addresses
//! equal, or by removing a call that stood between the accesses.

use cranelift_codegen::ir::{Function, Inst, Opcode};
use rustc_hash::FxHashMap;

use super::access::Access;
use super::insts;
use super::target::Target;

/// Returns each `atomic_store` but the first.
pub fn repeated_atomic_stores(func: &Function) -> Vec<Inst> {
    let is_atomic_store = |&inst: &Inst| func.dfg.insts[inst].opcode() == Opcode::AtomicStore;
    insts(func).filter(is_atomic_store).skip(1).collect()
}

/// Returns each load or store whose byte order is not that of the first with its offset and type.
pub fn of_other_byte_order(func: &Function, target: Target) -> Vec<Inst> {
    let mut first_orders = FxHashMap::default();
    let mut found = Vec::new();
    for inst in insts(func) {
        let Some(access) = Access::of(func, inst) else {
            continue;
        };
        let order = access.flags.explicit_endianness().or(target.byte_order);
        let key = (access.offset, access.ty);
        let first_order = *first_orders.entry(key).or_insert(order);
        if order != first_order && access.ty.bytes() > 1 {
            found.push(inst);
        }
    }
    found
}
