//! Programs that are a loop over arrays, or a piece of one without the loop, in all the shapes
//! that vectors can take.
//!
//! They use the whole of the world's page, so their arrays may start or end at an unmapped one. They
//! run long enough to get past the test of the trip count.

mod arrays;
mod expressions;
mod statements;

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{F32, F64, I8, I16, I32, I64};
use cranelift_codegen::ir::{Block, InstBuilder, MemFlagsData, Type, Value};
use cranelift_frontend::Variable;

pub use self::arrays::declare_extents;
use self::arrays::{Array, Memory};
use super::Generator;

const ELEMENTS: [Type; 10] = [I8, I8, I8, I16, I16, I32, I32, I64, F32, F64];

/// What the statements of one loop share.
struct Sweep {
    memory: Memory,
    arrays: Vec<Array>,
    /// The type that integers are computed in.
    wide: Type,
    /// How many elements the loop goes through.
    length: Value,
    /// The number of the element that the current statement is at.
    index: Value,
    /// Which copy of an unrolled body the current statement is in.
    copy: u32,
    /// Some values that the loop does not change.
    invariants: Vec<Value>,
    /// The values that iterations hand on.
    carried: Vec<Variable>,
    /// Where an early exit goes.
    end: Block,
}

impl Generator<'_> {
    pub(super) fn vector_shape(&mut self) {
        match self.rng.u8(..12) {
            0 => {
                let count = self.count_over_indices(3);
                self.repeat(count, |this, _| this.vector_loop());
            }
            1 => (0..2).for_each(|_| self.vector_loop()),
            _ => self.vector_loop(),
        }
    }

    fn vector_loop(&mut self) {
        let copies = self.pick(&[1, 1, 1, 1, 1, 2, 2, 3, 4]);
        let element = self.pick(&ELEMENTS);
        if self.one_in(8) {
            return self.straight_line(element);
        }
        let counter_type = self.pick(&[I32, I32, I64]);
        let is_long = element == I8 && copies == 1 && self.one_in(8);
        let max_trips = if is_long { 4000 } else { 90 / copies };
        let trips = self.trip_count(counter_type, max_trips);
        let length = self.builder.ins().imul_imm_u(trips, i64::from(copies));
        let mut sweep = self.sweep(element, length, max_trips * copies);

        let zero = self.number(counter_type, 0);
        let counter = self.new_variable(zero);
        self.give_pointers(&mut sweep);
        let [test, top] = self.blocks();
        self.fall_into(test);
        let first = self.builder.use_var(counter);
        let cond = self.pick(&[
            IntCC::SignedLessThan,
            IntCC::UnsignedLessThan,
            IntCC::NotEqual,
        ]);
        let stays = self.builder.ins().icmp(cond, first, length);
        self.builder.ins().brif(stays, top, &[], sweep.end, &[]);

        self.builder.switch_to_block(top);
        let mut seed = self.rng.u64(..);
        for copy in 0..copies {
            sweep.index = self.builder.ins().iadd_imm_u(first, i64::from(copy));
            sweep.copy = copy;
            self.replay(seed, |this| this.sweep_body(&sweep));
            seed += u64::from(self.one_in(8));
        }
        let next = self.builder.ins().iadd_imm_u(first, i64::from(copies));
        self.builder.def_var(counter, next);
        self.advance_pointers(&sweep, copies);
        self.builder.ins().jump(test, &[]);

        self.builder.switch_to_block(sweep.end);
        if self.one_in(3) {
            sweep.carried.push(counter);
        }
        self.reveal(&sweep);
    }

    /// Like statements on neighbouring elements, often with all the loads first.
    fn straight_line(&mut self, element: Type) {
        let count = self.pick(&[2, 4, 4, 8, 16]).min(32 / element.bytes());
        let length = self.number(I64, count.into());
        let mut sweep = self.sweep(element, length, count);
        let target = sweep.arrays[0];
        let (seed, stores_last) = (self.rng.u64(..), !self.one_in(4));
        let mut values = Vec::new();
        for index in 0..count {
            sweep.index = self.number(I64, index.into());
            let seed = seed + u64::from(self.one_in(16));
            let value = self.replay(seed, |this| this.element_value(&sweep, target.ty, 2));
            values.push((sweep.index, value));
            if !stores_last || index == count - 1 {
                for (index, value) in values.drain(..) {
                    sweep.index = index;
                    self.store_lane(&sweep, target, 0, value);
                }
            }
        }
        self.fall_into(sweep.end);
        self.reveal(&sweep);
    }

    /// Arguments tend to be small, so memory has a say too.
    fn trip_count(&mut self, ty: Type, max: u32) -> Value {
        if self.one_in(6) {
            let count = self.rng.u32(1..=max);
            return self.number(ty, count.into());
        }
        let noise = self.noise(ty);
        self.builder.ins().urem_imm_u(noise, i64::from(max) + 1)
    }

    /// A number that no pass can know, and that differs from call to call.
    fn noise(&mut self, ty: Type) -> Value {
        let offset = 8 * self.rng.i32(0..64);
        let word = self
            .builder
            .ins()
            .load(I64, MemFlagsData::trusted(), self.base, offset);
        let salted = self.builder.ins().iadd_imm_u(word, self.rng.i64(0..1000));
        let mixed = self.builder.ins().imul_imm_u(salted, 0x2545_f491_4f6c_dd1d);
        let high = self.builder.ins().ushr_imm_u(mixed, 32);
        self.resize(high, ty)
    }

    fn sweep(&mut self, element: Type, length: Value, max_length: u32) -> Sweep {
        let memory = self.some_memory();
        let mut arrays = Vec::new();
        for _ in 0..self.pick(&[1, 2, 2, 3, 3, 3, 4, 6]) {
            let is_mixed = max_length < 1000 && !arrays.is_empty() && self.one_in(5);
            let ty = if is_mixed {
                self.pick(&ELEMENTS)
            } else {
                element
            };
            let array = self.some_array(memory, ty, length, max_length, &arrays);
            arrays.push(array);
        }
        let own_type = element.as_int();
        let wide = match self.rng.u8(..8) {
            0 => own_type,
            1 => I64,
            _ if own_type == I64 => I64,
            _ => I32,
        };
        let byte = self.noise(I8);
        let invariants = vec![self.leaf(wide), self.resize(byte, wide), self.noise(wide)];
        let mut carried = Vec::new();
        for ty in [wide, wide, I64, element] {
            let first = self.leaf(ty);
            carried.push(self.new_variable(first));
        }
        let [end] = self.blocks();
        Sweep {
            memory,
            arrays,
            wide,
            length,
            index: length,
            copy: 0,
            invariants,
            carried,
            end,
        }
    }

    /// Makes visible what the loop has carried, and what it has stored to slots.
    fn reveal(&mut self, sweep: &Sweep) {
        for &array in &sweep.arrays {
            self.reveal_slot(array);
        }
        for (offset, &variable) in (2048..).step_by(8).zip(&sweep.carried) {
            let value = self.builder.use_var(variable);
            self.builder
                .ins()
                .store(MemFlagsData::trusted(), value, self.base, offset);
        }
    }
}
