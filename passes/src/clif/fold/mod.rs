//! Exact evaluation of scalar instructions on constants.
//!
//! The result never depends on the host. An operation whose result is an unspecified NaN is not
//! folded.

mod float;
mod int;

use cranelift_codegen::ir::{InstructionData, Opcode, TrapCode, Type};

use super::constant::Constant;

pub use int::compare;

/// What an instruction does on constant operands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Folded {
    /// It has one result.
    One(Constant),
    /// It has two results, such as a sum and its overflow flag.
    Two(Constant, Constant),
    Trap(TrapCode),
}

/// Evaluates an instruction whose first result has the scalar type `ty`. Returns `None` if it
/// cannot be folded.
pub fn fold(data: &InstructionData, ty: Type, args: &[Constant]) -> Option<Folded> {
    let one = |bits| Some(Folded::One(Constant::new(ty, bits)));
    match (data.opcode(), args) {
        // These work on bits, and so alike on integers and floats.
        (Opcode::Bitcast, [x]) => one(x.bits()),
        (Opcode::Select | Opcode::SelectSpectreGuard, [condition, x, y]) => {
            let chosen = if condition.bits() != 0 { x } else { y };
            one(chosen.bits())
        }
        (Opcode::Bitselect, [mask, x, y]) => {
            one((mask.bits() & x.bits()) | (!mask.bits() & y.bits()))
        }
        (Opcode::Band, [x, y]) => one(x.bits() & y.bits()),
        (Opcode::Bor, [x, y]) => one(x.bits() | y.bits()),
        (Opcode::Bxor, [x, y]) => one(x.bits() ^ y.bits()),
        (Opcode::Bnot, [x]) => one(!x.bits()),
        (_, [x, ..]) if x.ty().is_float() || ty.is_float() => float::fold(data, ty, args),
        _ => int::fold(data, ty, args),
    }
}
