//! What the passes may rely on about the machines that will run the code.

use cranelift_codegen::ir::Endianness;
use cranelift_codegen::isa::TargetIsa;

/// The traits that all of a set of targets share.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    /// `None` when the targets disagree.
    pub byte_order: Option<Endianness>,
    /// Unaligned loads and stores of up to this many bytes are legal and quick.
    pub widest_unaligned_access: u32,
}

impl Target {
    pub fn of(isa: &dyn TargetIsa) -> Self {
        let widest_unaligned_access = match isa.name() {
            "x64" | "aarch64" | "s390x" => 16,
            "riscv64" => 1,
            _ => 8,
        };
        Self { byte_order: Some(isa.endianness()), widest_unaligned_access }
    }

    pub fn shared_with(self, other: Self) -> Self {
        Self {
            byte_order: self.byte_order.filter(|_| self.byte_order == other.byte_order),
            widest_unaligned_access: self.widest_unaligned_access.min(other.widest_unaligned_access),
        }
    }
}
