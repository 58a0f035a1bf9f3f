//! What is computed from the elements of arrays, as C would: small integers in a wider type.

use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use cranelift_codegen::ir::types::{F32, F64, I8, I32};
use cranelift_codegen::ir::{InstBuilder, MemFlagsData, Opcode, Type, Value};

use super::arrays::{Array, Walk};
use super::{Generator, Sweep};

const BOUNDS: [(i128, i128); 6] = [
    (0, 255),
    (0, 255),
    (-128, 127),
    (0, 65535),
    (-32768, 32767),
    (1, 254),
];

impl Generator<'_> {
    /// A value to store to an element of type `ty`.
    pub(super) fn element_value(&mut self, sweep: &Sweep, ty: Type, depth: u32) -> Value {
        if ty.is_float() {
            return self.lane_float(sweep, ty, depth);
        }
        let value = self.lane_integer(sweep, depth);
        self.cast(value, ty, true)
    }

    pub(super) fn load_lane(&mut self, sweep: &Sweep, array: Array) -> Value {
        let extra = self.rng.u32(..=array.reach);
        let load = |this: &mut Self| {
            let (flags, address) = this.element_at(sweep, array, extra);
            this.builder.ins().load(array.ty, flags, address, 0)
        };
        let Walk::Until(limit) = array.walk else {
            return load(self);
        };
        let is_inside = self
            .builder
            .ins()
            .icmp(IntCC::SignedLessThan, sweep.index, limit);
        let otherwise = self.literal(array.ty);
        self.value_by_branch(is_inside, load, otherwise)
    }

    /// Any element, converted to `ty`. All the elements of an array are extended in the same way.
    pub(super) fn some_element(&mut self, sweep: &Sweep, ty: Type) -> Value {
        let array = self.pick(&sweep.arrays);
        let element = self.load_lane(sweep, array);
        let is_signed = sweep.arrays.len().is_multiple_of(3) || self.one_in(16);
        self.cast(element, ty, is_signed)
    }

    /// Converts a number to another type, with no trap.
    pub(super) fn cast(&mut self, value: Value, ty: Type, is_signed: bool) -> Value {
        let from = self.type_of(value);
        let ins = self.builder.ins();
        match (from, ty) {
            _ if from == ty => value,
            (F32, F64) => ins.fpromote(ty, value),
            (F64, F32) => ins.fdemote(ty, value),
            (F32 | F64, _) => {
                let integer = match is_signed {
                    true => ins.fcvt_to_sint_sat(I32, value),
                    false => ins.fcvt_to_uint_sat(I32, value),
                };
                self.cast(integer, ty, is_signed)
            }
            (_, F32 | F64) if is_signed => ins.fcvt_from_sint(ty, value),
            (_, F32 | F64) => ins.fcvt_from_uint(ty, value),
            _ if is_signed && from.bits() < ty.bits() => ins.sextend(ty, value),
            _ => self.resize(value, ty),
        }
    }

    pub(super) fn lane_integer(&mut self, sweep: &Sweep, depth: u32) -> Value {
        use Opcode::*;
        let ty = sweep.wide;
        let operand = |this: &mut Self| this.lane_integer(sweep, depth - 1);
        match self.rng.u8(..if depth == 0 { 10 } else { 32 }) {
            0 => self.pick(&sweep.invariants),
            1 => self.cast(sweep.index, ty, true),
            2 => {
                let number = self.pick(&[0, 1, 2, 3, 77, 128, 255, 256, -1, -100, 40000]);
                self.number(ty, number)
            }
            3..12 => self.some_element(sweep, ty),
            12..20 => {
                let opcode = self.pick(&[
                    Iadd, Iadd, Iadd, Isub, Imul, Imul, Band, Bor, Bxor, Umin, Umax, Smin, Smax,
                ]);
                let [x, y] = [(); 2].map(|()| operand(self));
                self.binary(opcode, x, y)
            }
            20..23 => {
                let x = operand(self);
                let amount = match self.rng.u8(..8) {
                    0 => self.pick(&sweep.invariants),
                    1 => operand(self),
                    _ => {
                        let amount = self.pick(&[1, 1, 2, 4, 7, 8, 9, 15, 16, 24, 31, 33]);
                        self.number(ty, amount)
                    }
                };
                let opcode = self.pick(&[Ishl, Ushr, Ushr, Sshr, Sshr, Rotl]);
                self.binary(opcode, x, amount)
            }
            23 => {
                let x = operand(self);
                let divisor = self.pick(&[2, 3, 4, 7, 10, 16, 127]);
                let divisor = self.number(ty, divisor);
                let opcode = self.pick(&[Udiv, Urem, Sdiv, Srem]);
                self.binary(opcode, x, divisor)
            }
            24 => {
                let x = operand(self);
                self.lane_unary(x)
            }
            25 | 26 => {
                let condition = self.lane_condition(sweep, depth - 1);
                let [yes, no] = [(); 2].map(|()| operand(self));
                self.either(condition, yes, no)
            }
            27 => {
                let flag = self.lane_condition(sweep, depth - 1);
                self.resize(flag, ty)
            }
            28 => {
                let float = self.pick(&[F32, F32, F64]);
                let value = self.lane_float(sweep, float, depth - 1);
                let is_signed = !self.one_in(4);
                self.cast(value, ty, is_signed)
            }
            _ => self.lane_idiom(sweep, depth - 1),
        }
    }

    fn lane_unary(&mut self, x: Value) -> Value {
        let ty = self.type_of(x);
        match self.rng.u8(..6) {
            0 => self.builder.ins().ineg(x),
            1 => self.builder.ins().bnot(x),
            2 => self.builder.ins().iabs(x),
            3 if ty != I8 => self.builder.ins().bswap(x),
            4 => self.builder.ins().popcnt(x),
            _ => {
                let half = self.resize(x, ty.half_width().unwrap_or(ty));
                let is_signed = self.rng.bool();
                self.cast(half, ty, is_signed)
            }
        }
    }

    /// Saturation, an average or a distance, or a near miss of one.
    fn lane_idiom(&mut self, sweep: &Sweep, depth: u32) -> Value {
        let ty = sweep.wide;
        let x = self.some_element(sweep, ty);
        let y = match self.one_in(4) {
            true => self.lane_integer(sweep, depth),
            false => self.some_element(sweep, ty),
        };
        let sum = self.builder.ins().iadd(x, y);
        let difference = self.builder.ins().isub(x, y);
        match self.rng.u8(..8) {
            0 | 1 => {
                let rounding = self.pick(&[1, 1, 1, 0, 2]);
                let rounded = self.builder.ins().iadd_imm_u(sum, rounding);
                self.builder.ins().sshr_imm_u(rounded, 1)
            }
            2 => {
                let cond = self.some_condition_code();
                let is_greater = self.builder.ins().icmp(cond, x, y);
                let opposite = self.builder.ins().isub(y, x);
                self.either(is_greater, difference, opposite)
            }
            3 => {
                let carries = self.builder.ins().icmp(IntCC::UnsignedLessThan, sum, x);
                let ones = self.number(ty, -1);
                self.either(carries, ones, sum)
            }
            _ => {
                let product = self.builder.ins().imul(x, y);
                let value = self.pick(&[sum, sum, difference, product, y]);
                self.clamp(value)
            }
        }
    }

    fn clamp(&mut self, value: Value) -> Value {
        use IntCC::*;
        let ty = self.type_of(value);
        let (low, high) = self.pick(&BOUNDS);
        let tests = [
            (
                high,
                self.pick(&[
                    SignedGreaterThan,
                    SignedGreaterThanOrEqual,
                    UnsignedGreaterThan,
                ]),
            ),
            (low, self.pick(&[SignedLessThan, SignedLessThanOrEqual])),
        ];
        let mut clamped = value;
        for (bound, cond) in tests {
            if self.one_in(6) {
                continue;
            }
            let error = self.pick(&[0, 0, 0, 0, 0, 0, 1, -1]);
            let threshold = self.number(ty, bound + error);
            let tested = self.pick(&[value, clamped]);
            let is_beyond = self.builder.ins().icmp(cond, tested, threshold);
            let bound = self.number(ty, bound);
            clamped = self.either(is_beyond, bound, clamped);
        }
        clamped
    }

    pub(super) fn lane_float(&mut self, sweep: &Sweep, ty: Type, depth: u32) -> Value {
        use Opcode::*;
        let operand = |this: &mut Self| this.lane_float(sweep, ty, depth - 1);
        match self.rng.u8(..if depth == 0 { 6 } else { 16 }) {
            0 => self.literal(ty),
            1..7 => self.some_element(sweep, ty),
            7..12 => {
                let opcode = self.pick(&[Fadd, Fadd, Fsub, Fmul, Fmul, Fdiv, Fmin, Fmax]);
                let [x, y] = [(); 2].map(|()| operand(self));
                self.binary(opcode, x, y)
            }
            12 => {
                let opcode = self.pick(&[Fneg, Fabs, Sqrt, Floor, Nearest]);
                let x = operand(self);
                let (inst, dfg) = self.builder.ins().Unary(opcode, ty, x);
                dfg.first_result(inst)
            }
            13 => {
                let [x, y] = [(); 2].map(|()| operand(self));
                let cond = self.pick(FloatCC::all());
                let holds = self.builder.ins().fcmp(cond, x, y);
                self.either(holds, x, y)
            }
            14 => {
                let bits = self.lane_integer(sweep, depth - 1);
                let bits = self.cast(bits, ty.as_int(), true);
                self.builder.ins().bitcast(ty, MemFlagsData::new(), bits)
            }
            _ => {
                let integer = self.lane_integer(sweep, depth - 1);
                let is_signed = !self.one_in(4);
                self.cast(integer, ty, is_signed)
            }
        }
    }

    pub(super) fn lane_condition(&mut self, sweep: &Sweep, depth: u32) -> Value {
        if depth != 0 && self.one_in(6) {
            let [x, y] = [(); 2].map(|()| self.lane_condition(sweep, depth - 1));
            let opcode = self.pick(&[Opcode::Band, Opcode::Bor, Opcode::Bxor]);
            return self.binary(opcode, x, y);
        }
        let element = sweep.arrays[0].ty;
        if element.is_float() && !self.one_in(4) {
            let [x, y] = [(); 2].map(|()| self.lane_float(sweep, element, 0));
            return self.compare_lanes(x, y);
        }
        let x = self.some_element(sweep, sweep.wide);
        let y = self.lane_integer(sweep, depth);
        self.compare_lanes(x, y)
    }

    pub(super) fn compare_lanes(&mut self, x: Value, y: Value) -> Value {
        if self.type_of(x).is_float() {
            let cond = self.pick(FloatCC::all());
            return self.builder.ins().fcmp(cond, x, y);
        }
        let cond = self.some_condition_code();
        self.builder.ins().icmp(cond, x, y)
    }

    /// Chooses by a `select`, or by a branch.
    pub(super) fn either(&mut self, condition: Value, yes: Value, no: Value) -> Value {
        match self.rng.bool() {
            true => self.builder.ins().select(condition, yes, no),
            false => self.value_by_branch(condition, |_| yes, no),
        }
    }

    fn value_by_branch(
        &mut self,
        condition: Value,
        yes: impl FnOnce(&mut Self) -> Value,
        no: Value,
    ) -> Value {
        let chosen = self.new_variable(no);
        self.only_if(condition, |this| {
            let yes = yes(this);
            this.builder.def_var(chosen, yes);
        });
        self.builder.use_var(chosen)
    }
}
