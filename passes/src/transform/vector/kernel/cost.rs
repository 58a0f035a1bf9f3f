//! What an expression costs as a scalar, and whether vectors can compute it.

use cranelift_codegen::ir::Opcode;
use cranelift_codegen::ir::types::{F32, I32};

use super::expr::{Expr, Exprs, Kind};
use super::is_for_vectors_only;
use crate::clif::simd::Simd;

impl Exprs {
    /// Whether the lanes of `expr` can do without a scalar instruction for each lane.
    pub fn has_vector_form(&self, expr: Expr, simd: Simd) -> bool {
        use Opcode::*;
        let node = &self[expr];
        let operand_type = |position: usize| self[node.operands[position]].ty;
        let opcode = match node.kind {
            _ if self.is_serial(expr) => return false,
            Kind::Scalar(_) | Kind::Gather(_) => return false,
            Kind::Compare(cond) => return simd.comparison_cost(cond, node.ty).is_some(),
            Kind::Op(opcode) => opcode,
            _ => return true,
        };
        let is_lowered = simd.cost(opcode, node.ty).is_some();
        match opcode {
            Uextend | Sextend | Ireduce | Bitcast | Bswap | Fpromote | Fdemote => true,
            _ if is_for_vectors_only(opcode) => true,
            // A vector is shifted by one amount. In straight-line code a scalar is one amount too.
            Ishl | Ushr | Sshr => {
                let amount = node.operands[1];
                let is_scalar = matches!(self[amount].kind, Kind::Scalar(_));
                is_lowered && (is_scalar || self.is_invariant(amount))
            }
            Umulhi => node.ty == I32,
            FcvtFromSint | FcvtFromUint => is_lowered && operand_type(0) == I32,
            FcvtToUintSat => is_lowered && operand_type(0) == F32,
            _ => is_lowered,
        }
    }

    /// About how many machine instructions `expr` itself takes in a scalar loop.
    pub fn scalar_cost(&self, expr: Expr) -> u32 {
        use Opcode::*;
        let node = &self[expr];
        let is_of_load = |&operand: &Expr| matches!(self[operand].kind, Kind::Load(_));
        let is_of_mask = |&operand: &Expr| self.is_mask(operand);
        match node.kind {
            _ if self.is_invariant(expr) => 0,
            Kind::Scalar(_) | Kind::Carried(_) | Kind::Held(_) | Kind::Previous => 0,
            Kind::Op(Ireduce) => 0,
            // A load can extend, and a branch or a conditional move can test either way.
            Kind::Op(Uextend | Sextend) if node.operands.iter().all(is_of_load) => 0,
            Kind::Op(Sextend | Bnot) if node.operands.iter().all(is_of_mask) => 0,
            Kind::Op(opcode) => scalar_cost(opcode),
            _ => 1,
        }
    }
}

/// About how many machine instructions `opcode` takes on scalars.
pub fn scalar_cost(opcode: Opcode) -> u32 {
    use Opcode::*;
    match opcode {
        Smin | Smax | Umin | Umax | Iabs | FcvtFromSint | Fneg | Fabs => 2,
        Udiv | Urem | Sdiv | Srem | FcvtToSintSat | Fmin | Fmax | FcvtFromUint => 4,
        FcvtToUintSat => 8,
        _ => 1,
    }
}
