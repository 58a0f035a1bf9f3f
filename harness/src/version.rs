//! All that the command does differently for different versions of Cranelift.

use cranelift_codegen::binemit::CodeOffset;
use cranelift_codegen::ir::{ExternalName, Function, MemFlagsData, SourceLoc};
use cranelift_codegen::isa::TargetIsa;

use crate::clif;

/// Whether an access can be marked `volatile`.
pub const HAS_VOLATILE_FLAG: bool = cfg!(cranelift_since = "0.138");

/// Whether memory may change until a `readonly` load reads it, unless the load has `can_move` too.
pub const READONLY_STARTS_AT_LOAD: bool = cfg!(cranelift_since = "0.138");

/// Whether Cranelift prints the flags of `atomic_rmw` and `atomic_cas`.
pub const PRINTS_ATOMIC_FLAGS: bool = cfg!(cranelift_since = "0.138");

/// The largest `align_shift` of a slot that compiles.
pub fn most_align_shift(isa: &dyn TargetIsa) -> u8 {
    match isa.name() {
        _ if !cfg!(cranelift_since = "0.138") => u8::MAX,
        "s390x" => 3,
        _ => 4,
    }
}

/// Sets a flag by its name in CLIF, which unlike its setter is the same in every version.
pub fn set_flag(flags: &mut MemFlagsData, name: &str) {
    let outcome = flags.set_by_name(name);
    assert_eq!(outcome, Ok(true), "Cranelift has the flag `{name}`");
}

pub fn has_volatile_flag(flags: MemFlagsData) -> bool {
    if !HAS_VOLATILE_FLAG {
        return false;
    }
    let mut marked = flags;
    set_flag(&mut marked, "volatile");
    marked == flags
}

pub fn uses_volatile_flag(func: &Function) -> bool {
    let flags_of = |inst| func.dfg.insts[inst].memflags_data(&func.dfg);
    HAS_VOLATILE_FLAG
        && clif::insts(func)
            .filter_map(flags_of)
            .any(has_volatile_flag)
}

pub use self::buffer::{ExceptionHandler, code_offset, relocated_name, source_location};

/// Reads what a finished `MachBuffer` holds.
#[cfg(cranelift_since = "0.137")]
mod buffer {
    pub use cranelift_codegen::MachExceptionHandler as ExceptionHandler;
    use cranelift_codegen::ir::MaybeRelSourceLoc;
    use cranelift_codegen::{LabelOrOffset, RelocTarget};

    use super::*;

    pub fn code_offset(place: LabelOrOffset) -> CodeOffset {
        place.as_offset()
    }

    pub fn source_location(location: MaybeRelSourceLoc) -> SourceLoc {
        location.as_abs()
    }

    /// `None` for a label in the same function.
    pub fn relocated_name(target: &RelocTarget) -> Option<&ExternalName> {
        match target {
            RelocTarget::ExternalName(name) => Some(name),
            RelocTarget::Label(_) => None,
        }
    }
}

#[cfg(not(cranelift_since = "0.137"))]
mod buffer {
    pub use cranelift_codegen::FinalizedMachExceptionHandler as ExceptionHandler;
    use cranelift_codegen::FinalizedRelocTarget;

    use super::*;

    pub fn code_offset(offset: CodeOffset) -> CodeOffset {
        offset
    }

    pub fn source_location(location: SourceLoc) -> SourceLoc {
        location
    }

    pub fn relocated_name(target: &FinalizedRelocTarget) -> Option<&ExternalName> {
        match target {
            FinalizedRelocTarget::ExternalName(name) => Some(name),
            FinalizedRelocTarget::Func(_) => None,
        }
    }
}
