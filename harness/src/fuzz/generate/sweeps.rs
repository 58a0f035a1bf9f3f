//! Short loops that fill an array, copy or search one, or compute each element from its neighbour.
//!
//! The arrays may overlap. Now and then an access may trap, is skipped, or has a different stride
//! or width.

use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{InstBuilder, LibCall, MemFlagsData, Opcode, Type, Value};

use super::Generator;
use super::memory::Object;

const ELEMENTS: [Type; 5] = [I8, I8, I16, I32, I64];

impl Generator<'_> {
    pub(super) fn fill_or_copy_loop(&mut self) {
        let ty = self.pick(&ELEMENTS);
        let to = self.array(ty);
        let from = self.array(ty);
        // A loop becomes a libcall only in a program that already uses one.
        let byte = self.number(I32, 0);
        let start = self.base;
        self.bulk(LibCall::Memset, start, byte, 1);

        let filler = match self.rng.u8(..4) {
            0 => self.literal(ty),
            1 => self.leaf(ty),
            _ => {
                let byte = self.rng.u8(..);
                self.number(ty, i128::from_le_bytes([byte; 16]))
            }
        };
        let is_copy = self.rng.bool();
        let count = self.count_over_indices(31);
        self.repeat(count, |this, counter| {
            let mut value = filler;
            if is_copy {
                let read = if this.one_in(10) { I8 } else { ty };
                let address = this.sweep_address(from, ty, counter);
                let flags = this.sweep_flags(from);
                let offset = this.rng.i32(0..3) * ty.bytes() as i32;
                let loaded = this.builder.ins().load(read, flags, address, offset);
                value = this.convert(loaded, ty);
            }
            if this.one_in(10) {
                let index = this.resize(counter, ty);
                value = this.builder.ins().iadd(value, index);
            }
            let address = this.sweep_address(to, ty, counter);
            this.sweep_store(to, value, address, 0);
        });
        self.publish_element(to, ty);
    }

    /// `a[i + 1] = f(a[i], b[i])`, and the like.
    pub(super) fn recurrence_loop(&mut self) {
        let ty = self.pick(&ELEMENTS);
        let size = ty.bytes() as i32;
        let array = self.array(ty);
        let other = self.array(ty);
        let count = self.count_over_indices(31);
        let direction = count.step.signum() as i32;
        self.repeat(count, |this, counter| {
            let address = this.sweep_address(array, ty, counter);
            let read_offset = 2 * size;
            let lead = this.pick(&[size, size, size, size, size, 2 * size, -size, 1]) * direction;

            let flags = this.sweep_flags(array);
            let previous = this.builder.ins().load(ty, flags, address, read_offset);
            let operand = if this.one_in(2) {
                let address = this.sweep_address(other, ty, counter);
                this.builder
                    .ins()
                    .load(ty, other.flags.with_notrap(), address, 0)
            } else {
                this.leaf(ty)
            };
            let opcode = this.pick(&[
                Opcode::Iadd,
                Opcode::Iadd,
                Opcode::Bxor,
                Opcode::Imul,
                Opcode::Umax,
            ]);
            let next = this.binary(opcode, previous, operand);
            this.sweep_store(array, next, address, read_offset + lead);

            // A second store may or may not overwrite the first.
            match this.rng.u8(..8) {
                0 => {
                    let offset = this.rng.i32(0..=4 * size);
                    this.sweep_store(array, operand, address, offset);
                }
                1 => {
                    let address = this.sweep_address(other, ty, counter);
                    this.sweep_store(other, previous, address, 0);
                }
                _ => {}
            }
        });
        self.publish_element(array, ty);
    }

    /// `if a[i] > a[best] { best = i }`, and the like.
    pub(super) fn search_loop(&mut self) {
        let ty = self.pick(&ELEMENTS);
        let array = self.array(ty);
        let count = self.count_over_indices(31);
        let first = self.small(self.type_of(count.start), 7);
        let best = self.new_variable(first);
        self.repeat(count, |this, counter| {
            let best_so_far = this.builder.use_var(best);
            let rival = if this.one_in(6) { first } else { best_so_far };
            let [x, y] = [counter, rival].map(|index| {
                let address = this.sweep_address(array, ty, index);
                let flags = this.sweep_flags(array);
                this.builder.ins().load(ty, flags, address, 0)
            });
            let cond = this.some_condition_code();
            let is_better = this.builder.ins().icmp(cond, x, y);
            let [update, join] = this.blocks();
            this.builder.ins().brif(is_better, update, &[], join, &[]);
            this.builder.switch_to_block(update);
            let found = if this.one_in(6) {
                this.builder.ins().bxor(counter, best_so_far)
            } else {
                counter
            };
            this.builder.def_var(best, found);
            this.fall_into(join);
        });
        let best = self.builder.use_var(best);
        self.publish(best);
    }

    /// For a counter below 32. Four more elements follow it.
    fn sweep_address(&mut self, array: Object, ty: Type, counter: Value) -> Value {
        let index = self.convert(counter, I64);
        let has_room_for_gaps = array.size >= 68 * ty.bytes();
        let stride = if has_room_for_gaps && self.one_in(12) {
            2 * ty.bytes()
        } else {
            ty.bytes()
        };
        let distance = self.builder.ins().imul_imm_u(index, i64::from(stride));
        self.builder.ins().iadd(array.address, distance)
    }

    fn sweep_flags(&mut self, array: Object) -> MemFlagsData {
        self.relocate();
        if self.one_in(12) {
            array.flags
        } else {
            array.flags.with_notrap()
        }
    }

    fn sweep_store(&mut self, array: Object, value: Value, address: Value, offset: i32) {
        let [then, join] = self.blocks();
        let is_conditional = self.one_in(12);
        if is_conditional {
            let condition = self.condition();
            self.builder.ins().brif(condition, then, &[], join, &[]);
            self.builder.switch_to_block(then);
        }
        let flags = self.sweep_flags(array);
        self.builder.ins().store(flags, value, address, offset);
        if is_conditional {
            self.fall_into(join);
        }
    }

    /// Without this, nothing would see what a loop did to a slot.
    fn publish_element(&mut self, array: Object, ty: Type) {
        let index = self.small(I64, 31);
        let address = self.sweep_address(array, ty, index);
        let element = self
            .builder
            .ins()
            .load(ty, array.flags.with_notrap(), address, 0);
        self.publish(element);
    }
}
