//! Accumulators: vectors of partial results, and the code that fills and empties them.

use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::ir::types::{I8X16, I16X8, I32X4};
use cranelift_codegen::ir::{InstBuilder, Opcode, Type, Value};

use super::OpId;
use crate::analysis::loops::Reduction;
use crate::analysis::symbolic::Sign;
use crate::clif::emit::{bitcast, inst};

/// Partial results for one of the kernel's totals.
pub struct Accumulator {
    pub total: usize,
    pub(super) opcode: Opcode,
    /// The type of the vector.
    pub(super) ty: Type,
    /// How its lanes are extended to the type of the total.
    pub(super) sign: Sign,
    pub(super) is_subtracted: bool,
    /// What a round combines it with.
    pub(super) parts: Vec<OpId>,
}

impl Accumulator {
    pub fn empty(&self, at: &mut FuncCursor) -> Value {
        let identity = Reduction::identity(self.opcode, self.ty.lane_type());
        let identity = identity.materialize(at);
        at.ins().splat(self.ty, identity)
    }

    /// Combines `parts` as a tree, and then with `vector`.
    pub fn add_parts(&self, at: &mut FuncCursor, vector: Value, mut parts: Vec<Value>) -> Value {
        while parts.len() > 1 {
            let combine = |pair: &[Value]| match *pair {
                [x, y] => binary(at, self.opcode, x, y),
                _ => pair[0],
            };
            parts = parts.chunks(2).map(combine).collect();
        }
        parts
            .pop()
            .map_or(vector, |part| binary(at, self.opcode, vector, part))
    }

    /// Combines the scalar `total` with each lane of `vector`, by the total's own `opcode`.
    pub fn add_to(
        &self,
        at: &mut FuncCursor,
        total: Value,
        opcode: Opcode,
        mut vector: Value,
    ) -> Value {
        let ty = at.func.dfg.value_type(total);
        // The sum of the lanes may not fit one of them.
        while opcode == Opcode::Iadd && at.func.dfg.value_type(vector).lane_type() != ty {
            let (low, high) = match self.sign {
                Sign::Signed => (at.ins().swiden_low(vector), at.ins().swiden_high(vector)),
                Sign::Unsigned => (at.ins().uwiden_low(vector), at.ins().uwiden_high(vector)),
            };
            vector = at.ins().iadd(low, high);
        }
        let lanes = self.combine_lanes(at, vector);
        let lanes = match self.sign {
            _ if at.func.dfg.value_type(lanes) == ty => lanes,
            Sign::Signed => at.ins().sextend(ty, lanes),
            Sign::Unsigned => at.ins().uextend(ty, lanes),
        };
        let opcode = if self.is_subtracted {
            Opcode::Isub
        } else {
            opcode
        };
        binary(at, opcode, total, lanes)
    }

    /// Folds the upper half of `vector` onto the lower, until one lane is left.
    fn combine_lanes(&self, at: &mut FuncCursor, mut vector: Value) -> Value {
        let ty = at.func.dfg.value_type(vector);
        let mut half = ty.bytes() / 2;
        while half >= ty.lane_type().bytes() {
            let upper = moved_down(at, vector, half);
            let upper = bitcast(at, upper, ty);
            vector = binary(at, self.opcode, vector, upper);
            half /= 2;
        }
        at.ins().extractlane(vector, 0)
    }
}

/// Returns a vector whose first `bytes` are the next so many of `vector`. SSE2 has a shuffle only
/// for whole 32-bit lanes, so smaller parts are shifted.
fn moved_down(at: &mut FuncCursor, vector: Value, bytes: u32) -> Value {
    if bytes < 4 {
        let pairs = bitcast(at, vector, if bytes == 2 { I32X4 } else { I16X8 });
        return at.ins().ushr_imm_u(pairs, i64::from(8 * bytes));
    }
    let vector = bitcast(at, vector, I8X16);
    let mask = (0..I8X16.bytes())
        .map(|byte| (byte ^ bytes) as u8)
        .collect();
    let mask = at.func.dfg.immediates.push(mask);
    at.ins().shuffle(vector, vector, mask)
}

fn binary(at: &mut FuncCursor, opcode: Opcode, x: Value, y: Value) -> Value {
    let ty = at.func.dfg.value_type(x);
    inst(at, opcode, ty, &[x, y])
}
