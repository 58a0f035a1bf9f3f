//! Loops as the JIT of a dynamic language writes them: on boxed values and on objects with headers,
//! with a call for each case that the fast path does not handle.

use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use cranelift_codegen::ir::types::{F64, I8, I32, I64};
use cranelift_codegen::ir::{InstBuilder, MemFlagsData, Opcode, Type, Value};

use super::Generator;

/// How a payload is kept in an `i64`.
#[derive(Clone, Copy)]
enum Boxing {
    /// An integer, moved up to make room for a tag.
    LowTag {
        width: i64,
        tag: i64,
    },
    /// An `i32` under the tag of a NaN.
    HighTag,
    FloatBits,
}

const NAN_TAG: i64 = 0xfff9;

impl Generator<'_> {
    /// Accumulates a boxed value. Now and then a box does not match its unboxing.
    pub(super) fn boxed_loop(&mut self) {
        let boxing = self.some_boxing();
        let [start, operand] = [(); 2].map(|()| {
            let payload = self.leaf(boxing.payload_type());
            if self.one_in(3) {
                self.leaf(I64)
            } else {
                self.boxed(boxing, payload)
            }
        });
        let total = self.new_variable(start);
        let count = self.count_over_indices(31);
        self.repeat(count, |this, _| {
            let old = this.builder.use_var(total);
            let [fast, slow, join] = this.blocks();
            let has_tags = this.have_tags(boxing, old, operand);
            this.builder.ins().brif(has_tags, fast, &[], slow, &[]);

            this.builder.switch_to_block(fast);
            let [x, y] = [old, operand].map(|value| this.unboxed(boxing, value));
            let opcode = match boxing {
                Boxing::FloatBits => this.pick(&[Opcode::Fadd, Opcode::Fmul]),
                _ => this.pick(&[
                    Opcode::Iadd,
                    Opcode::Iadd,
                    Opcode::Imul,
                    Opcode::Bxor,
                    Opcode::Smax,
                ]),
            };
            let payload = this.binary(opcode, x, y);
            let other = if this.one_in(10) {
                this.some_boxing()
            } else {
                boxing
            };
            let payload = this.convert(payload, other.payload_type());
            let new = this.boxed(other, payload);
            this.builder.def_var(total, new);
            if this.one_in(6) {
                let seen = this.pick(&[old, new, x, payload]);
                this.publish(seen);
            }
            this.builder.ins().jump(join, &[]);

            this.builder.switch_to_block(slow);
            this.slow_call();
            let new = this.leaf(I64);
            this.builder.def_var(total, new);
            this.fall_into(join);
        });
        let total = self.builder.use_var(total);
        self.publish(total);
    }

    fn some_boxing(&mut self) -> Boxing {
        let width = self.rng.i64(1..4);
        let tag = self.rng.i64(0..2);
        let low_tag = Boxing::LowTag { width, tag };
        self.pick(&[low_tag, low_tag, Boxing::HighTag, Boxing::FloatBits])
    }

    fn boxed(&mut self, boxing: Boxing, payload: Value) -> Value {
        match boxing {
            Boxing::LowTag { width, tag } => {
                let shifted = self.builder.ins().ishl_imm_u(payload, width);
                let tag = self.number(I64, tag.into());
                let opcode = self.pick(&[Opcode::Bor, Opcode::Iadd]);
                self.binary(opcode, shifted, tag)
            }
            Boxing::HighTag => {
                let wide = self.convert(payload, I64);
                self.builder.ins().bor_imm_s(wide, NAN_TAG << 48)
            }
            Boxing::FloatBits => self
                .builder
                .ins()
                .bitcast(I64, MemFlagsData::new(), payload),
        }
    }

    fn unboxed(&mut self, boxing: Boxing, value: Value) -> Value {
        match boxing {
            Boxing::LowTag { width, .. } if self.one_in(4) => {
                self.builder.ins().ushr_imm_u(value, width)
            }
            Boxing::LowTag { width, .. } => self.builder.ins().sshr_imm_u(value, width),
            Boxing::HighTag => self.builder.ins().ireduce(I32, value),
            Boxing::FloatBits => self.builder.ins().bitcast(F64, MemFlagsData::new(), value),
        }
    }

    fn have_tags(&mut self, boxing: Boxing, x: Value, y: Value) -> Value {
        let [first, second] = [x, y].map(|value| match boxing {
            Boxing::LowTag { width, tag } => {
                let low = self.builder.ins().band_imm_u(value, (1 << width) - 1);
                self.builder.ins().icmp_imm_u(IntCC::Equal, low, tag)
            }
            Boxing::HighTag => {
                let high = self.builder.ins().ushr_imm_u(value, 48);
                self.builder.ins().icmp_imm_u(IntCC::Equal, high, NAN_TAG)
            }
            Boxing::FloatBits => self.number(I8, 1),
        });
        let opcode = if self.one_in(8) {
            Opcode::Bor
        } else {
            Opcode::Band
        };
        self.binary(opcode, first, second)
    }

    /// Makes the current block a slow path, which may or may not say so.
    fn slow_call(&mut self) {
        if let Some(block) = self.builder.current_block()
            && !self.one_in(3)
        {
            self.builder.set_cold_block(block);
        }
        self.call_unknown();
    }

    /// Stores to an array by way of its header, which the elements or a slow path may overwrite.
    pub(super) fn guarded_array_loop(&mut self) {
        let ty = self.pick(&[I8, I32, I64]);
        let array = self.array(ty);
        let header = if self.one_in(3) {
            array
        } else {
            self.roomy_object(16)
        };
        let header_flags = header.flags.with_notrap();
        let shape = self.small(I8, 1);
        if !self.one_in(4) {
            let length = self.number(I64, 31);
            self.builder
                .ins()
                .store(header_flags, shape, header.address, 0);
            self.builder
                .ins()
                .store(header_flags, length, header.address, 8);
        }
        self.statements(0);
        let count = self.count_over_indices(31);
        self.repeat(count, |this, counter| {
            if this.one_in(2) {
                let [miss, hit] = this.blocks();
                let actual = this.builder.ins().load(I8, header_flags, header.address, 0);
                let matches = this.builder.ins().icmp(IntCC::Equal, actual, shape);
                this.builder.ins().brif(matches, hit, &[], miss, &[]);
                this.builder.switch_to_block(miss);
                this.slow_call();
                this.fall_into(hit);
            }
            let index = this.resize(counter, I64);
            let length = this
                .builder
                .ins()
                .load(I64, header_flags, header.address, 8);
            let is_within = this
                .builder
                .ins()
                .icmp(IntCC::UnsignedLessThan, index, length);
            this.check(is_within);
            let bias = this.builder.ins().load(I8, header_flags, header.address, 1);
            let element = this.convert(bias, ty);
            let distance = this.builder.ins().imul_imm_u(index, i64::from(ty.bytes()));
            let address = this.builder.ins().iadd(array.address, distance);
            this.builder
                .ins()
                .store(array.flags.with_notrap(), element, address, 0);
        });
    }

    /// A loop that checks each index against several regions, in one tree of `band` and `bor`.
    pub(super) fn check_of_regions(&mut self) {
        let ty = self.some_integer_type();
        let base = self.leaf(ty);
        let mut regions = Vec::new();
        for _ in 0..self.rng.u8(1..4) {
            let start = if self.one_in(2) { self.leaf(ty) } else { base };
            let length = self.small(ty, 63);
            regions.push((start, self.builder.ins().iadd(start, length)));
        }
        let count = self.count_over_indices(31);
        self.repeat(count, |this, counter| {
            let mut offset = this.resize(counter, ty);
            if this.one_in(3) {
                let square = this.builder.ins().imul(offset, offset);
                offset = this.builder.ins().band_imm_u(square, 15);
            }
            let index = this.builder.ins().iadd(base, offset);
            let mut is_valid = this.number(I8, 0);
            for (start, end) in regions {
                let cond = if this.one_in(6) {
                    this.some_condition_code()
                } else {
                    IntCC::UnsignedLessThan
                };
                let is_above =
                    this.builder
                        .ins()
                        .icmp(IntCC::UnsignedGreaterThanOrEqual, index, start);
                let is_below = this.builder.ins().icmp(cond, index, end);
                let is_within = this.builder.ins().band(is_above, is_below);
                is_valid = this.builder.ins().bor(is_valid, is_within);
            }
            this.check(is_valid);
            this.publish(index);
        });
    }

    /// Compares two values as the JVM does, and then tests the outcome.
    pub(super) fn three_way_comparison(&mut self) {
        let ty = if self.one_in(3) {
            F64
        } else {
            self.some_integer_type()
        };
        let x = self.leaf(ty);
        let y = self.leaf(ty);
        let [is_greater, is_less] = [(x, y), (y, x)].map(|(x, y)| {
            if ty.is_float() {
                let cond = self.pick(&[FloatCC::GreaterThan, FloatCC::UnorderedOrGreaterThan]);
                return self.builder.ins().fcmp(cond, x, y);
            }
            let cond = if self.one_in(6) {
                self.some_condition_code()
            } else {
                IntCC::SignedGreaterThan
            };
            self.builder.ins().icmp(cond, x, y)
        });
        let [minus_one, zero, one] = [-1, 0, 1].map(|number| self.number(I32, number));
        let otherwise = self.builder.ins().select(is_less, minus_one, zero);
        let order = self.builder.ins().select(is_greater, one, otherwise);
        let cond = self.some_condition_code();
        let bound = self.pick(&[zero, zero, one, minus_one]);
        let holds = self.builder.ins().icmp(cond, order, bound);
        self.publish(holds);
    }
}

impl Boxing {
    fn payload_type(self) -> Type {
        match self {
            Self::LowTag { .. } => I64,
            Self::HighTag => I32,
            Self::FloatBits => F64,
        }
    }
}
