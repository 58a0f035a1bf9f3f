//! Runs code for targets other than this machine: AArch64, RISC-V and s390x under qemu-user, and
//! Pulley on its interpreter. A call shows all that a native one does.
//!
//! Cranelift compiles everything that runs there, apart from a few instructions that report to this
//! process. So no toolchain for the target is needed.

mod call;
mod image;
mod libcalls;
mod link;
mod machine;
mod pulley;
mod qemu;

use std::time::Duration;

use anyhow::{Result, ensure};
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::{Endianness, types};
use cranelift_codegen::isa::TargetIsa;

use self::call::Call;
pub use self::call::Stack;
pub use self::link::Emulated;
pub use self::pulley::CALLS_THE_HOST;
use self::pulley::Pulley;
use self::qemu::Guest;
use crate::outcome::Outcome;
use crate::targets;

/// `(entry frame, frame, pc, tag, payload, payload)`, as Cranelift's own filetests declare it.
const CRANELIFT_THROW: &str = "%__cranelift_throw";

/// Whether there is an emulator for this target, installed or not, and this machine needs it.
pub fn is_emulated(isa: &dyn TargetIsa) -> bool {
    if targets::is_pulley(isa) {
        // Pulley shares the memory of this process.
        return isa.pointer_type() == types::I64 && isa.endianness() == Endianness::Little;
    }
    Guest::of(isa).is_some_and(|guest| guest.name != std::env::consts::ARCH)
}

/// Fails, with the reason, unless code for this target can be emulated here.
pub fn check_support(isa: &dyn TargetIsa) -> Result<()> {
    ensure!(is_emulated(isa), "there is no emulator for it");
    Guest::of(isa).map_or(Ok(()), |guest| qemu::check_support(guest, isa))
}

/// Where a stub calls to stop the machine.
fn ask_address(isa: &dyn TargetIsa) -> u64 {
    Guest::of(isa).map_or_else(pulley::ask_address, qemu::ask_address)
}

impl Emulated {
    /// Calls the entry at `position`, for at most about `limit` of processor time. An error is the
    /// emulator's.
    pub fn call(
        &self,
        position: usize,
        arguments: &[DataValue],
        limit: Option<Duration>,
        stack: Stack,
    ) -> Result<Outcome> {
        match Guest::of(self.isa()) {
            Some(guest) => qemu::with(guest, self.image.size(), |qemu| {
                Call::new(self, qemu)?.make(position, arguments, limit, stack)
            }),
            None => Call::new(self, &mut Pulley::new()?)?.make(position, arguments, limit, stack),
        }
    }
}
