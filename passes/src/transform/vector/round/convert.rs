//! Rows whose lanes change their type. A wider type takes more vectors, and a narrower one fewer.

use cranelift_codegen::ir::types::{F32, F64, I8, I32, I64};
use cranelift_codegen::ir::{Opcode, Type};

use super::builder::Builder;
use super::permute::Source;
use super::{Lane, OpId, OpKind, Vectors};
use crate::analysis::symbolic::{Range, Sign};
use crate::clif::constant;

impl Builder<'_> {
    /// Applies `opcode` to the row `operand`, giving lanes of type `to`. Returns `None` if that is
    /// simply one instruction for each vector.
    pub fn convert(&mut self, opcode: Opcode, operand: &[Lane], to: Type) -> Option<Vectors> {
        use Opcode::*;
        let from = self.lane_type(operand);
        Some(match opcode {
            Uextend => self.extend(operand, to, Sign::Unsigned),
            Sextend => self.extend(operand, to, Sign::Signed),
            Ireduce => self.truncate(operand, to),
            Snarrow | Unarrow => {
                let row = self.row(operand);
                self.pack(opcode, &row)
            }
            Bitcast => {
                let row = self.row(operand);
                row.iter().map(|&vector| self.cast(vector, to)).collect()
            }
            Bswap => self.swap_bytes(operand),
            Fpromote | FcvtFromSint if to.bits() > from.bits() => self.widen_to_doubles(operand),
            Fdemote | FcvtToSintSat if to.bits() < from.bits() => self.narrow_doubles(operand, to),
            _ => return None,
        })
    }

    fn extend(&mut self, lanes: &[Lane], to: Type, sign: Sign) -> Vectors {
        let mut row = match self.widening_load(lanes, sign) {
            Some(row) => row,
            None => self.row(lanes),
        };
        while self.type_of(row[0]).lane_type() != to {
            let halves = row.iter().flat_map(|&vector| self.widen(vector, sign));
            row = halves.collect();
            let lanes_per_vector = self.type_of(row[0]).lane_count() as usize;
            row.truncate(lanes.len().div_ceil(lanes_per_vector));
        }
        row
    }

    /// Returns the low and the high lanes of `vector`, each twice as wide.
    pub fn widen(&mut self, vector: OpId, sign: Sign) -> [OpId; 2] {
        let wide = self.type_of(vector).lane_type().double_width();
        let ty = self
            .simd
            .vector_of(wide.expect("a narrow lane can be doubled"));
        let opcodes = match sign {
            Sign::Signed => [Opcode::SwidenLow, Opcode::SwidenHigh],
            Sign::Unsigned => [Opcode::UwidenLow, Opcode::UwidenHigh],
        };
        opcodes.map(|opcode| self.inst(opcode, ty, &[vector]))
    }

    /// Like `widen`, for halves whose user will absorb them.
    pub fn free_halves(&mut self, vector: OpId, sign: Sign) -> [OpId; 2] {
        let first_new = self.round.ops.next_key();
        let halves = self.widen(vector, sign);
        for half in halves.into_iter().filter(|&half| half >= first_new) {
            self.round.ops[half].cost = Some(0);
        }
        halves
    }

    /// The high halves of the unsigned products of two vectors of `i32`s.
    pub fn multiply_high(&mut self, x: OpId, y: OpId) -> OpId {
        let [x, y] = [x, y].map(|factor| self.free_halves(factor, Sign::Unsigned));
        let ty = self.simd.vector_of(I64);
        let cost = Some(self.simd.widening_product_cost());
        let multiply = OpKind::Inst(Opcode::Imul);
        let products = [0, 1].map(|half| self.op(multiply, ty, &[x[half], y[half]], cost));
        let high_half = |lane| self.source_in(&products, 2 * lane + 1, I32);
        let sources: Vec<Source> = (0..self.simd.lanes(I32)).map(high_half).collect();
        self.arrange(&sources, I32)[0]
    }

    fn truncate(&mut self, lanes: &[Lane], to: Type) -> Vectors {
        let mut from = self.lane_type(lanes);
        let mut row = self.row(lanes);
        let ranges = lanes.iter().map(|lane| self.exprs.range(lane.expr));
        let range = ranges.reduce(Range::union).expect("a row has a lane");
        let fits_signed = range.fits(to, Sign::Signed);
        let mut fits = fits_signed || range.fits(to, Sign::Unsigned);

        while from != to {
            let half = from.half_width().expect("a wide lane can be halved");
            if row.len() == 1 && !(fits && half == to && from != I64) {
                return self.low_parts(&row, lanes.len(), from, to);
            }
            if from == I64 || !self.simd.truncates_by_packing() {
                row = self.low_parts(&row, lanes.len(), from, half);
            } else {
                // Packing saturates, so the lanes must fit.
                if !fits {
                    let low_bits = constant::mask(to.bits()) as i128;
                    let mask = self.number(self.simd.vector_of(from), low_bits);
                    for vector in &mut row {
                        *vector = self.binary(Opcode::Band, *vector, mask);
                    }
                    fits = true;
                }
                let is_signed = fits_signed || half != to;
                let opcode = if is_signed {
                    Opcode::Snarrow
                } else {
                    Opcode::Unarrow
                };
                row = self.pack(opcode, &row);
            }
            from = half;
        }
        row
    }

    /// Shuffles the low bytes of `count` lanes together.
    fn low_parts(&mut self, row: &[OpId], count: usize, from: Type, to: Type) -> Vectors {
        let source = |position| self.source_in(row, position, from);
        let sources: Vec<Source> = (0..count).map(source).collect();
        self.arrange(&sources, to)
    }

    /// Halves the lanes of each pair of vectors, with saturation.
    fn pack(&mut self, opcode: Opcode, row: &[OpId]) -> Vectors {
        let half = self.type_of(row[0]).lane_type().half_width();
        let ty = self
            .simd
            .vector_of(half.expect("a wide lane can be halved"));
        let pack = |pair: &[OpId]| self.inst(opcode, ty, &[pair[0], pair[pair.len() - 1]]);
        row.chunks(2).map(pack).collect()
    }

    fn swap_bytes(&mut self, lanes: &[Lane]) -> Vectors {
        let lane_type = self.lane_type(lanes);
        let size = lane_type.bytes() as usize;
        let row = self.row(lanes);
        let source = |byte| self.source_in(&row, byte ^ (size - 1), I8);
        let sources: Vec<Source> = (0..lanes.len() * size).map(source).collect();
        let swapped = self.arrange(&sources, I8);
        swapped
            .iter()
            .map(|&vector| self.cast(vector, lane_type))
            .collect()
    }

    /// Converts `f32`s or `i32`s. The instructions take only the low half of a vector.
    fn widen_to_doubles(&mut self, lanes: &[Lane]) -> Vectors {
        let from = self.lane_type(lanes);
        let ty = self.simd.vector_of(F64);
        let row = self.row(lanes);
        let source = |position| self.source_in(&row, position, from);
        let sources: Vec<Source> = (0..lanes.len()).map(source).collect();

        let mut vectors = Vectors::new();
        for half in sources.chunks(self.simd.lanes(F64)) {
            let low = self.arrange(half, from)[0];
            vectors.push(if from == F32 {
                self.inst(Opcode::FvpromoteLow, ty, &[low])
            } else {
                let [wide, _] = self.widen(low, Sign::Signed);
                self.inst(Opcode::FcvtFromSint, ty, &[wide])
            });
        }
        vectors
    }

    /// Converts to `f32`s or `i32`s. The instructions fill only the low half of a vector.
    fn narrow_doubles(&mut self, lanes: &[Lane], to: Type) -> Vectors {
        let ty = self.simd.vector_of(to);
        let mut halves = Vectors::new();
        for vector in self.row(lanes) {
            halves.push(if to == I32 {
                // x86-64 lowers these two only together, and with a zero.
                let long_type = self.simd.vector_of(I64);
                let convert = OpKind::Inst(Opcode::FcvtToSintSat);
                let long = self.op(convert, long_type, &[vector], Some(3));
                let zero = self.constant(long_type, 0);
                self.op(OpKind::Inst(Opcode::Snarrow), ty, &[long, zero], Some(1))
            } else {
                self.inst(Opcode::Fvdemote, ty, &[vector])
            });
        }
        let per_half = self.simd.lanes(F64);
        let source = |position: usize| Source {
            vector: halves[position / per_half],
            byte: (position % per_half) as u32 * to.bytes(),
        };
        let sources: Vec<Source> = (0..lanes.len()).map(source).collect();
        self.arrange(&sources, to)
    }
}
