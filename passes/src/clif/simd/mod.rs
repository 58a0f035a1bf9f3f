//! What a target's vectors can do, and how many machine instructions Cranelift makes of it.
//!
//! The costs for x86-64 leave out the copies of operands that AVX spares. `tests.rs` holds them against
//! the code that Cranelift emits.

mod shuffle;
#[cfg(test)]
mod tests;

use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use cranelift_codegen::ir::types::{F32, F64, I8, I16, I32};
use cranelift_codegen::ir::{Opcode, Type};

pub use self::shuffle::{Mask, Pattern};

/// A set of vector instructions. Each lowers all the CLIF that those before it do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Simd {
    None,
    Sse2,
    /// SSSE3, SSE4.1 and SSE4.2.
    Sse4,
    Neon,
}

impl Simd {
    /// The size of a vector, in bytes.
    pub fn bytes(self) -> u32 {
        match self {
            Self::None => 0,
            Self::Sse2 | Self::Sse4 | Self::Neon => 16,
        }
    }

    /// How many values of type `lane` a vector holds.
    pub fn lanes(self, lane: Type) -> usize {
        (self.bytes() / lane.bytes()) as usize
    }

    pub fn vector_of(self, lane: Type) -> Type {
        lane.by(self.lanes(lane) as u32)
            .expect("each type of lane has a vector")
    }

    /// Whether a vector can have lanes of type `ty`.
    pub fn has_lanes_of(ty: Type) -> bool {
        super::is_word(ty) || matches!(ty, F32 | F64)
    }

    /// The cost of `opcode` for each vector of results, whose lanes are of type `lane`. `None` if
    /// it is not lowered, or no better than scalar code.
    pub fn cost(self, opcode: Opcode, lane: Type) -> Option<u32> {
        match self {
            Self::None => None,
            Self::Sse2 => sse2_cost(opcode, lane),
            Self::Sse4 => sse4_cost(opcode, lane),
            Self::Neon => neon_cost(opcode, lane),
        }
    }

    /// The cost of comparing integers of type `lane`.
    pub fn comparison_cost(self, cond: IntCC, lane: Type) -> Option<u32> {
        use IntCC::*;
        let is_long = lane.bits() == 64;
        match (self, cond) {
            (Self::None, _) => None,
            (Self::Sse2, _) if is_long => None,
            (Self::Neon, NotEqual) => Some(2),
            (Self::Neon, _) | (_, Equal | SignedLessThan | SignedGreaterThan) => Some(1),
            (Self::Sse4, UnsignedLessThanOrEqual | UnsignedGreaterThanOrEqual) if !is_long => {
                Some(2)
            }
            _ => Some(4),
        }
    }

    /// Whether `cond` is among the comparisons of floats that are lowered for vectors too.
    pub fn compares_floats(cond: FloatCC) -> bool {
        use FloatCC::*;
        matches!(
            cond,
            Equal | NotEqual | LessThan | LessThanOrEqual | GreaterThan | GreaterThanOrEqual
        )
    }

    /// The cost of a `bitselect`. x86-64 has one instruction for it only if the mask comes straight
    /// from a comparison.
    pub fn select_cost(self, is_by_comparison: bool) -> u32 {
        match self {
            Self::Neon => 1,
            Self::Sse4 if is_by_comparison => 1,
            _ => 3,
        }
    }

    /// The cost of adding neighbouring lanes into ones of type `wide`, by `iadd_pairwise` of the
    /// two widened halves.
    pub fn pairwise_cost(self, wide: Type, is_signed: bool) -> Option<u32> {
        match (self, wide) {
            (Self::None, _) | (Self::Sse2, I16) => None,
            (Self::Sse2 | Self::Sse4, I32) if !is_signed => Some(3),
            _ => Some(1),
        }
    }

    /// The cost of multiplying two vectors of `i16`s, and adding neighbouring products.
    pub fn dot_product_cost(self) -> u32 {
        if self == Self::Neon { 3 } else { 1 }
    }

    /// The cost of multiplying the low or the high `u32`s of two vectors, into `u64`s.
    pub fn widening_product_cost(self) -> u32 {
        if self == Self::Neon { 1 } else { 3 }
    }

    /// Whether the saturating `snarrow` and `unarrow` truncate lanes quicker than a shuffle does.
    pub fn truncates_by_packing(self) -> bool {
        self != Self::Neon
    }
}

fn sse2_cost(opcode: Opcode, lane: Type) -> Option<u32> {
    use Opcode::*;
    if lane.is_float() {
        return match opcode {
            Fadd | Fsub | Fmul | Fdiv | Sqrt | FcvtFromSint | FvpromoteLow | Fvdemote => Some(1),
            Fneg | Fabs => Some(3),
            Fmin | Fmax => Some(8),
            FcvtFromUint if lane == F32 => Some(9),
            _ => None,
        };
    }
    Some(match (opcode, lane.bits()) {
        (Iadd | Isub | Band | Bor | Bxor, _) => 1,
        (Ineg | Bnot, _) => 2,
        (Ishl | Ushr, 8) => 2,
        (Ishl | Ushr, _) | (Sshr, 16 | 32) | (Imul, 16) => 1,
        (Sshr, 8) => 5,
        (Imul, 32 | 64) => 8,
        (UaddSat | SaddSat | UsubSat | SsubSat | AvgRound, 8 | 16) => 1,
        (Umin | Umax, 8) | (Smin | Smax, 16) => 1,
        (Smin | Smax, 8 | 32) => 4,
        (Snarrow, 8 | 16) | (Unarrow, 8) => 1,
        (UwidenLow | UwidenHigh, 16..) => 2,
        (SwidenLow | SwidenHigh, 16..) => 4,
        (FcvtToSintSat, 32) => 7,
        _ => return None,
    })
}

fn sse4_cost(opcode: Opcode, lane: Type) -> Option<u32> {
    use Opcode::*;
    if lane.is_float() {
        return match opcode {
            Ceil | Floor | Trunc | Nearest => Some(1),
            _ => sse2_cost(opcode, lane),
        };
    }
    Some(match (opcode, lane.bits()) {
        (Smin | Smax | Umin | Umax | Iabs, ..=32) => 1,
        (Smin | Smax | Iabs, 64) | (Sshr, 64) => 4,
        (Umin | Umax, 64) => 7,
        (Imul, 32) | (Unarrow, 16) | (IaddPairwise, 16 | 32) => 1,
        (UwidenLow | SwidenLow, 16..) => 1,
        (SwidenHigh, 16..) => 2,
        (FcvtToUintSat, 32) => 13,
        _ => return sse2_cost(opcode, lane),
    })
}

fn neon_cost(opcode: Opcode, lane: Type) -> Option<u32> {
    use Opcode::*;
    Some(match (opcode, lane) {
        (Fneg | Fabs | Fmin | Fmax, F32 | F64) | (FcvtFromUint, F32) => 1,
        (Imul, I8) | (FcvtToSintSat | FcvtToUintSat, I32) => 1,
        (Snarrow | Unarrow, I8 | I16) => 2,
        (Ineg | Bnot | Iabs | Ishl | Ushr | Sshr, _) if lane.is_int() => 1,
        (UwidenHigh | SwidenHigh, _) if lane.is_int() && lane != I8 => 1,
        _ => return sse4_cost(opcode, lane),
    })
}
