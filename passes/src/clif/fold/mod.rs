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
    One(Constant),
    Two(Constant, Constant),
    Trap(TrapCode),
}

/// Evaluates an instruction whose first result has the scalar type `ty`.
pub fn fold(data: &InstructionData, ty: Type, args: &[Constant]) -> Option<Folded> {
    let one = |bits| Some(Folded::One(Constant::new(ty, bits)));
    match (data.opcode(), args) {
        (Opcode::Bitcast, [x]) => one(x.bits()),
        (Opcode::Select | Opcode::SelectSpectreGuard, [c, x, y]) => {
            one(if c.bits() != 0 { x } else { y }.bits())
        }
        (Opcode::Bitselect, [c, x, y]) => one(c.bits() & x.bits() | !c.bits() & y.bits()),
        (Opcode::Band, [x, y]) => one(x.bits() & y.bits()),
        (Opcode::Bor, [x, y]) => one(x.bits() | y.bits()),
        (Opcode::Bxor, [x, y]) => one(x.bits() ^ y.bits()),
        (Opcode::Bnot, [x]) => one(!x.bits()),
        (_, [x, ..]) if x.ty().is_float() || ty.is_float() => float::fold(data, ty, args),
        _ => int::fold(data, ty, args),
    }
}
