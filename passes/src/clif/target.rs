//! What the passes may rely on about the machines that will run the code.

use cranelift_codegen::ir::{Endianness, Type};
use cranelift_codegen::isa::TargetIsa;

/// The traits that all of a set of targets share.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    /// `None` when the targets disagree.
    pub byte_order: Option<Endianness>,
    /// Unaligned loads and stores of up to this many bytes are legal and quick.
    pub widest_unaligned_access: u32,
    pub pointer_type: Type,
    pub has_vectors: bool,
}

impl Target {
    #[cfg(test)]
    pub const UNKNOWN: Self = Self {
        byte_order: None,
        widest_unaligned_access: 1,
        pointer_type: cranelift_codegen::ir::types::I64,
        has_vectors: true,
    };

    pub fn of(isa: &dyn TargetIsa) -> Self {
        let widest_unaligned_access = match isa.name() {
            "x64" | "aarch64" | "s390x" => 16,
            "riscv64" => 1,
            _ => 8,
        };
        let is_set =
            |name| isa.isa_flags().iter().any(|flag| flag.name == name && flag.as_bool() == Some(true));
        let has_vectors = isa.name() != "riscv64" || is_set("has_v");
        Self {
            byte_order: Some(isa.endianness()),
            widest_unaligned_access,
            pointer_type: isa.pointer_type(),
            has_vectors,
        }
    }

    pub fn shared_with(self, other: Self) -> Self {
        Self {
            byte_order: self.byte_order.filter(|_| self.byte_order == other.byte_order),
            widest_unaligned_access: self.widest_unaligned_access.min(other.widest_unaligned_access),
            pointer_type: self.pointer_type,
            has_vectors: self.has_vectors && other.has_vectors,
        }
    }
}
