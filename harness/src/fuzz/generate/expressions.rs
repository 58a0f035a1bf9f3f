//! Expressions and conditions.

use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use cranelift_codegen::ir::types::{F32, F64, I8, I32, I32X4, I64, I128};
use cranelift_codegen::ir::{Endianness, InstBuilder, MemFlagsData, Opcode, TrapCode, Type, Value};

use super::Generator;

impl Generator<'_> {
    /// Often one that has been generated before.
    pub(super) fn value(&mut self, ty: Type) -> Value {
        let seed = self.expression_seed();
        self.replay(seed, |this| this.expression(ty, 2))
    }

    pub(super) fn condition(&mut self) -> Value {
        let seed = self.expression_seed();
        let condition = self.replay(seed, |this| this.comparison(1));
        let ty = self.type_of(condition);
        match self.rng.u8(..10) {
            0 => self.builder.ins().icmp_imm_u(IntCC::Equal, condition, 0),
            1 => self.builder.ins().bxor_imm_u(condition, 1),
            2 if ty == I8 => self.builder.ins().uextend(I32, condition),
            _ => condition,
        }
    }

    fn expression_seed(&mut self) -> u64 {
        let (fresh, reused) = (self.rng.u64(..), self.rng.usize(..10));
        self.expression_seeds
            .iter()
            .rev()
            .nth(reused)
            .copied()
            .filter(|_| reused < 5)
            .unwrap_or_else(|| {
                self.expression_seeds.push(fresh);
                fresh
            })
    }

    pub(super) fn some_condition_code(&mut self) -> IntCC {
        self.pick(IntCC::all())
    }

    fn comparison(&mut self, depth: u32) -> Value {
        let ty = self.some_type();
        let (x, y) = (
            self.expression(ty, depth),
            if self.one_in(2) {
                self.literal(ty)
            } else {
                self.leaf(ty)
            },
        );
        match self.rng.u8(..12) {
            _ if ty.is_vector() => self.builder.ins().vany_true(x),
            _ if ty.is_float() => {
                let cond = self.pick(&[
                    FloatCC::LessThan,
                    FloatCC::GreaterThanOrEqual,
                    FloatCC::Equal,
                    FloatCC::NotEqual,
                    FloatCC::Unordered,
                ]);
                self.builder.ins().fcmp(cond, x, y)
            }
            0 if ty != I128 => x,
            1 if ty != I128 => self.with_overflow(x, y).1,
            2 if depth > 0 => {
                let [first, second] = [(); 2]
                    .map(|()| self.comparison(0))
                    .map(|flag| self.resize(flag, I8));
                let opcode = self.pick(&[Opcode::Band, Opcode::Bor]);
                self.binary(opcode, first, second)
            }
            _ => {
                let cond = self.some_condition_code();
                self.builder.ins().icmp(cond, x, y)
            }
        }
    }

    pub(super) fn leaf(&mut self, ty: Type) -> Value {
        let (choice, kind) = (self.rng.usize(..), self.rng.u8(..8));
        let matching: Vec<_> = self
            .variables
            .iter()
            .filter(|&&(_, other)| other == ty)
            .collect();
        match kind {
            0 => self.literal(ty),
            1 | 2 if !self.indices.is_empty() && ty.is_int() => {
                self.resize(self.indices[choice % self.indices.len()].0, ty)
            }
            3..7 if !matching.is_empty() => {
                self.builder.use_var(matching[choice % matching.len()].0)
            }
            _ => {
                let value = self
                    .builder
                    .use_var(self.variables[choice % self.variables.len()].0);
                self.convert(value, ty)
            }
        }
    }

    fn expression(&mut self, ty: Type, depth: u32) -> Value {
        let Some(depth) = depth.checked_sub(1).filter(|_| !self.one_in(3)) else {
            return self.leaf(ty);
        };
        match self.rng.u8(..12) {
            0 | 1 => self.load(ty),
            2 => {
                let (condition, x, y) = (
                    self.comparison(depth),
                    self.expression(ty, depth),
                    self.leaf(ty),
                );
                if ty == I64 && self.one_in(4) {
                    self.builder.ins().select_spectre_guard(condition, x, y)
                } else {
                    self.builder.ins().select(condition, x, y)
                }
            }
            3 => {
                let value = self.comparison(depth);
                self.convert(value, ty)
            }
            4 if ty.is_int() && ty != I128 => self.shuffle(ty, depth),
            _ => {
                let (x, y) = (
                    self.expression(ty, depth),
                    if self.one_in(2) {
                        self.literal(ty)
                    } else {
                        self.expression(ty, depth)
                    },
                );
                self.arithmetic(ty, x, y)
            }
        }
    }

    /// Some bytes of a word that was put together from parts of one or two values.
    fn shuffle(&mut self, ty: Type, depth: u32) -> Value {
        let (word, first) = (self.pick(&[I32, I64]), self.expression(ty, depth));
        let second = if self.one_in(2) { first } else { self.leaf(ty) };
        let cut = 8 * self.rng.i64(1..word.bytes().into());
        let [first, second] = [first, second].map(|value| self.convert(value, word));
        let [down, back] = [(); 2].map(|()| self.pick(&[0, cut, cut, 8, 7]));
        let low = self.builder.ins().band_imm_u(first, (1 << cut) - 1);
        let high = self.builder.ins().ushr_imm_u(second, down);
        let high = self.builder.ins().ishl_imm_u(high, cut);
        let whole = self.builder.ins().bor(low, high);
        let part = if back == 0 {
            whole
        } else {
            self.builder.ins().ushr_imm_u(whole, back)
        };
        self.resize(part, ty)
    }

    fn arithmetic(&mut self, ty: Type, x: Value, y: Value) -> Value {
        use Opcode::*;
        let opcode = match self.rng.u8(..12) {
            0..3 if ty.is_float() => self.pick(&[Fneg, Fabs, Sqrt, Floor, Nearest]),
            _ if ty.is_float() => self.pick(&[Fadd, Fadd, Fsub, Fmul, Fdiv, Fmin, Fmax, Fcopysign]),
            0..3 if ty == I32X4 => Imul,
            0..6 => self.pick(&[Iadd, Iadd, Iadd, Isub, Isub, Band, Bor, Bxor]),
            _ if ty.is_vector() => self.pick(&[Iadd, Bxor, Bnot, Ineg]),
            6 | 7 => self.pick(&[Imul, Imul, Ishl, Ushr, Sshr, Rotl]),
            8 => self.pick(&[Ineg, Bnot, Popcnt, Clz, Ctz, Iabs]),
            _ if ty == I128 => Isub,
            9 => self.pick(&[Umin, Umax, Smin, Smax, Umulhi]),
            10 => self.pick(&[Udiv, Urem, Sdiv, Srem]),
            _ if self.taste.traps && ty.bits() >= 32 && self.one_in(3) => {
                self.relocate();
                return self
                    .builder
                    .ins()
                    .uadd_overflow_trap(x, y, TrapCode::unwrap_user(2));
            }
            _ => return self.with_overflow(x, y).0,
        };
        match opcode {
            Ineg | Bnot | Popcnt | Clz | Ctz | Iabs | Fneg | Fabs | Sqrt | Floor | Nearest => {
                let (inst, dfg) = self.builder.ins().Unary(opcode, ty, x);
                dfg.first_result(inst)
            }
            Ishl | Ushr | Sshr | Rotl => {
                let amount = if self.one_in(3) {
                    self.rng.i128(0..16) * 8
                } else {
                    self.rng.i128(0..6)
                };
                let amount = if self.one_in(4) {
                    self.resize(y, I8)
                } else {
                    self.number(I8, amount)
                };
                self.binary(opcode, x, amount)
            }
            Udiv | Urem | Sdiv | Srem => {
                let divisor = if self.taste.traps && self.one_in(2) {
                    y
                } else {
                    self.builder.ins().bor_imm_u(y, 2)
                };
                self.relocate();
                self.binary(opcode, x, divisor)
            }
            _ => self.binary(opcode, x, y),
        }
    }

    pub(super) fn binary(&mut self, opcode: Opcode, x: Value, y: Value) -> Value {
        let ty = self.type_of(x);
        let (inst, dfg) = self.builder.ins().Binary(opcode, ty, x, y);
        dfg.first_result(inst)
    }

    pub(super) fn with_overflow(&mut self, x: Value, y: Value) -> (Value, Value) {
        use Opcode::{
            SaddOverflow, SmulOverflow, SsubOverflow, UaddOverflow, UmulOverflow, UsubOverflow,
        };
        let (opcode, ty) = (
            self.pick(&[
                UaddOverflow,
                SaddOverflow,
                UsubOverflow,
                SsubOverflow,
                UmulOverflow,
                SmulOverflow,
            ]),
            self.type_of(x),
        );
        let (inst, dfg) = self.builder.ins().Binary(opcode, ty, x, y);
        (dfg.inst_results(inst)[0], dfg.inst_results(inst)[1])
    }

    /// Extends with zeros.
    pub(super) fn resize(&mut self, value: Value, ty: Type) -> Value {
        match self.type_of(value).bits().cmp(&ty.bits()) {
            std::cmp::Ordering::Less => self.builder.ins().uextend(ty, value),
            std::cmp::Ordering::Equal => value,
            std::cmp::Ordering::Greater => self.builder.ins().ireduce(ty, value),
        }
    }

    /// Takes a vector apart and puts it together again. Now and then a lane comes from the wrong place.
    fn copy_by_lanes(&mut self, vector: Value) -> Value {
        let ty = self.type_of(vector);
        let count = ty.lane_count() as u8;
        let first = self.builder.ins().extractlane(vector, 0);
        let mut copy = self.builder.ins().splat(ty, first);
        for lane in 1..count {
            let is_wrong = self.rng.u8(..2 * count) == 0;
            let source = if is_wrong { self.rng.u8(..count) } else { lane };
            let value = self.builder.ins().extractlane(vector, source);
            copy = self.builder.ins().insertlane(copy, value, lane);
        }
        copy
    }

    pub(super) fn convert(&mut self, value: Value, ty: Type) -> Value {
        let (from, kind) = (self.type_of(value), self.rng.u8(..4));
        let flags = MemFlagsData::new().with_endianness(Endianness::Little);
        let step = match (from, ty) {
            _ if from == ty => return value,
            _ if from.is_vector() && ty.is_vector() && kind == 0 => self.copy_by_lanes(value),
            _ if from.is_vector() && ty.is_vector() => self.builder.ins().bitcast(ty, flags, value),
            _ if from.is_vector() => self
                .builder
                .ins()
                .extractlane(value, kind % from.lane_count() as u8),
            _ if ty.is_vector() => {
                let lane = self.convert(value, ty.lane_type());
                self.builder.ins().splat(ty, lane)
            }
            (F32, F64) => self.builder.ins().fpromote(ty, value),
            (F64, F32) => self.builder.ins().fdemote(ty, value),
            (F32 | F64, _) if kind == 0 && self.taste.traps => {
                self.relocate();
                self.builder.ins().fcvt_to_sint(I32, value)
            }
            (F32 | F64, _) if kind == 1 => self.builder.ins().fcvt_to_uint_sat(I64, value),
            (F32 | F64, _) => self
                .builder
                .ins()
                .bitcast(from.as_int(), MemFlagsData::new(), value),
            (_, F32 | F64) => {
                let bits = self.resize(value, ty.as_int());
                if kind == 0 {
                    self.builder.ins().bitcast(ty, MemFlagsData::new(), bits)
                } else {
                    self.builder.ins().fcvt_from_sint(ty, bits)
                }
            }
            (I128, _) if kind == 0 => self.builder.ins().isplit(value).1,
            _ if from.bits() < ty.bits() && kind < 2 => self.builder.ins().sextend(ty, value),
            _ => self.resize(value, ty),
        };
        self.convert(step, ty)
    }
}
