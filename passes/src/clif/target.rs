//! What the passes may rely on about the machines that will run the code.

use cranelift_codegen::ir::condcodes::FloatCC;
use cranelift_codegen::ir::{Endianness, Opcode, Type};
use cranelift_codegen::isa::{CallConv, TargetIsa};

/// The traits that all of a set of targets share.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    /// `None` when the targets disagree.
    pub byte_order: Option<Endianness>,
    /// Unaligned loads and stores of up to this many bytes are legal and quick.
    pub widest_unaligned_access: u32,
    pub pointer_type: Type,
    /// Whether one instruction gives the high half of a 64-bit product.
    pub multiplies_wide: bool,
    pub has_vectors: bool,
    pub simd: Simd,
    /// `None` when the targets disagree.
    pub libcall_convention: Option<CallConv>,
}

/// Which operations on 128-bit vectors Cranelift lowers well.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Simd {
    None,
    /// Those of SSE2.
    Basic,
    /// Those of SSE4.2, which NEON has too.
    Full,
}

impl Simd {
    /// `Uextend` stands for every change of width.
    pub fn supports(self, opcode: Opcode, lane: Type) -> bool {
        use Opcode::*;
        self >= match (opcode, lane.bits()) {
            (Fadd | Fsub | Fmul | Fdiv | Fneg | Fabs | Sqrt, _) => Self::Basic,
            _ if !lane.is_int() => return false,
            (Iadd | Isub | Ineg | Band | Bor | Bxor | Bnot | Ishl | Ushr, _)
            | (Sshr, 16 | 32)
            | (Imul, 16)
            | (Icmp, ..=32) => Self::Basic,
            (Imul, 32) | (Smin | Smax | Umin | Umax | Iabs, ..=32) | (Icmp | Uextend, _) => Self::Full,
            _ => return false,
        }
    }

    pub fn compares_floats(cond: FloatCC) -> bool {
        use FloatCC::*;
        matches!(cond, Equal | NotEqual | LessThan | LessThanOrEqual | GreaterThan | GreaterThanOrEqual)
    }
}

impl Target {
    #[cfg(test)]
    pub const UNKNOWN: Self = Self {
        byte_order: None,
        widest_unaligned_access: 1,
        pointer_type: cranelift_codegen::ir::types::I64,
        multiplies_wide: false,
        has_vectors: true,
        simd: Simd::None,
        libcall_convention: None,
    };

    pub fn of(isa: &dyn TargetIsa) -> Self {
        let widest_unaligned_access = match isa.name() {
            "x64" | "aarch64" | "s390x" => 16,
            "riscv64" => 1,
            _ => 8,
        };
        let is_set =
            |name| isa.isa_flags().iter().any(|flag| flag.name == name && flag.as_bool() == Some(true));
        let simd = match isa.name() {
            "x64" if !["has_ssse3", "has_sse41", "has_sse42"].into_iter().all(is_set) => Simd::Basic,
            "x64" | "aarch64" => Simd::Full,
            _ => Simd::None,
        };
        let has_vectors = isa.name() != "riscv64" || is_set("has_v");
        Self {
            byte_order: Some(isa.endianness()),
            widest_unaligned_access,
            pointer_type: isa.pointer_type(),
            multiplies_wide: matches!(isa.name(), "x64" | "aarch64" | "riscv64"),
            simd,
            libcall_convention: Some(CallConv::for_libcall(isa.flags(), isa.default_call_conv())),
            has_vectors,
        }
    }

    pub fn shared_with(self, other: Self) -> Self {
        Self {
            byte_order: self.byte_order.filter(|_| self.byte_order == other.byte_order),
            widest_unaligned_access: self.widest_unaligned_access.min(other.widest_unaligned_access),
            pointer_type: self.pointer_type,
            multiplies_wide: self.multiplies_wide && other.multiplies_wide,
            has_vectors: self.has_vectors && other.has_vectors,
            simd: self.simd.min(other.simd),
            libcall_convention: self
                .libcall_convention
                .filter(|_| self.libcall_convention == other.libcall_convention),
        }
    }
}
