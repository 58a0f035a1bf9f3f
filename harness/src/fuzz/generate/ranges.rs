//! Divisions, overflow checks and minima whose operands lie in a range that can be worked out.
//!
//! The ranges end at or beside powers of two, so that an operation only just fits, or only just
//! does not.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{InstBuilder, Opcode, Type, Value};

use super::Generator;

impl Generator<'_> {
    pub(super) fn ranged_arithmetic(&mut self) {
        let ty = self.pick(&[I16, I32, I32, I32, I64, I64]);
        for _ in 0..self.rng.u8(1..3) {
            let x = self.ranged_value(ty);
            let result = match self.rng.u8(..6) {
                0..3 => self.division(x),
                3 => {
                    let y = self.ranged_operand(ty);
                    let opcode =
                        self.pick(&[Opcode::Umin, Opcode::Umax, Opcode::Smin, Opcode::Smax]);
                    self.binary(opcode, x, y)
                }
                _ => {
                    let y = self.ranged_operand(ty);
                    let (result, overflows) = self.with_overflow(x, y);
                    self.publish(overflows);
                    result
                }
            };
            self.publish(result);
        }
    }

    fn division(&mut self, dividend: Value) -> Value {
        let ty = self.type_of(dividend);
        let divisor = match self.rng.u8(..6) {
            0 if self.taste.traps => self.ranged_value(ty),
            0 | 1 => {
                let divisor = self.ranged_value(ty);
                self.builder.ins().bor_imm_u(divisor, 2)
            }
            2 => self.boundary(ty),
            3 => {
                let divisor = self.rng.u64(..) | 2;
                self.number(ty, divisor.into())
            }
            _ => {
                let divisor = self.pick(&[3, 5, 6, 7, 10, 16, 100, 641, 1000, -3]);
                self.number(ty, divisor)
            }
        };
        let opcode = self.pick(&[
            Opcode::Udiv,
            Opcode::Udiv,
            Opcode::Urem,
            Opcode::Urem,
            Opcode::Sdiv,
            Opcode::Srem,
        ]);
        self.relocate();
        self.binary(opcode, dividend, divisor)
    }

    fn ranged_operand(&mut self, ty: Type) -> Value {
        if self.one_in(2) {
            self.boundary(ty)
        } else {
            self.ranged_value(ty)
        }
    }

    fn ranged_value(&mut self, ty: Type) -> Value {
        let value = self.leaf(ty);
        match self.rng.u8(..7) {
            0 => {
                let narrow = self.pick(&[I8, I16, I32]);
                let narrow = self.resize(value, narrow);
                self.convert(narrow, ty)
            }
            1 => self
                .builder
                .ins()
                .ushr_imm_u(value, self.rng.i64(1..ty.bits().into())),
            2 => self
                .builder
                .ins()
                .sshr_imm_u(value, self.rng.i64(1..ty.bits().into())),
            3 => {
                let limit = self.boundary(ty);
                let opcode = self.pick(&[Opcode::Band, Opcode::Umin]);
                self.binary(opcode, value, limit)
            }
            4 if self.taste.traps => {
                let limit = self.boundary(ty);
                let cond = self.pick(&[IntCC::UnsignedLessThan, IntCC::SignedLessThanOrEqual]);
                let is_inside = self.builder.ins().icmp(cond, value, limit);
                self.check(is_inside);
                value
            }
            _ => value,
        }
    }

    /// A power of two above 1, or a neighbour of one.
    fn boundary(&mut self, ty: Type) -> Value {
        let half = ty.bits() / 2;
        let any = self.rng.u32(1..ty.bits());
        let exponent = self.pick(&[half - 1, half, ty.bits() - 2, ty.bits() - 1, any, any]);
        let boundary = (1 << exponent) + self.rng.i128(-1..=1);
        self.number(ty, boundary)
    }
}
