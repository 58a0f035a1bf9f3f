//! What CLIF means, where that depends on Cranelift's version.
//!
//! `Target` says what each version does with it, and `known` stops the build at anything new.
//! `docs/versions.md` lists the differences.

use cranelift_codegen::ir::{Function, Inst, MemFlagsData};

/// Whether an access can be marked `volatile`.
pub const HAS_VOLATILE_FLAG: bool = cfg!(cranelift_since = "0.138");

/// Whether memory may change until a `readonly` load reads it, unless the load has `can_move` too.
/// Otherwise it is constant from the function's entry.
const READONLY_STARTS_AT_LOAD: bool = cfg!(cranelift_since = "0.138");

#[cfg(cranelift_since = "0.138")]
pub fn has_volatile_flag(flags: MemFlagsData) -> bool {
    flags.volatile()
}

#[cfg(not(cranelift_since = "0.138"))]
pub fn has_volatile_flag(_: MemFlagsData) -> bool {
    false
}

#[inline]
pub fn is_marked_volatile(func: &Function, inst: Inst) -> bool {
    let flags = || func.dfg.insts[inst].memflags_data(&func.dfg);
    HAS_VOLATILE_FLAG && flags().is_some_and(has_volatile_flag)
}

/// Whether a load with these flags reads memory that is constant throughout its function.
pub fn is_invariant(flags: MemFlagsData) -> bool {
    flags.readonly() && (flags.can_move() || !READONLY_STARTS_AT_LOAD)
}

/// Whether a load with these flags reads memory that is constant only from then on.
pub fn freezes_memory(flags: MemFlagsData) -> bool {
    flags.readonly() && !is_invariant(flags)
}
