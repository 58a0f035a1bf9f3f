//! Accesses of one array whose subscripts are related, as in `a[i]`, `a[i + 1]` and `a[i & 7]`.
//!
//! Each address is computed afresh, so only arithmetic can tell which of them overlap.

use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{InstBuilder, Type, Value};

use super::Generator;
use super::memory::Object;

/// Subscripts run from 0 to 255, or from -128 to 127, so the elements start this far in.
const ORIGIN: i32 = 128;

impl Generator<'_> {
    pub(super) fn neighbouring_elements(&mut self) {
        let number = self.pick(&[0, 0, 1]);
        let array = self.area(number);
        if self.one_in(2) {
            let ty = self.pick(&[I8, I32, I32, I64, I64]);
            // An `i8` may have any value, so that its sums wrap.
            let index = if ty == I8 {
                self.leaf(ty)
            } else {
                self.small(ty, 15)
            };
            self.access_neighbours(array, index);
        } else {
            let count = self.count_over_indices(15);
            self.repeat(count, |this, counter| {
                this.access_neighbours(array, counter)
            });
        }
    }

    fn access_neighbours(&mut self, array: Object, index: Value) {
        // The array must have room for every `i8`, scaled.
        let is_byte = self.type_of(index) == I8;
        let element = if is_byte {
            I8
        } else {
            self.pick(&[I16, I32, I32, I64])
        };
        let flags = array.flags.with_notrap();
        for _ in 0..self.rng.u8(3..7) {
            let address = self.neighbour_address(array, element, index);
            // Now and then an access straddles two elements.
            let ty = if self.one_in(6) {
                self.pick(&[I16, I32, I64])
            } else {
                element
            };
            let offset = ORIGIN + i32::from(self.one_in(8));
            if self.one_in(2) {
                let value = self.leaf(ty);
                self.builder.ins().store(flags, value, address, offset);
            } else {
                let value = self.builder.ins().load(ty, flags, address, offset);
                self.publish(value);
            }
        }
    }

    fn neighbour_address(&mut self, array: Object, element: Type, index: Value) -> Value {
        let addend = self.pick(&[0, 0, 1, 1, 2, 7, 8]);
        let start = match self.rng.u8(..8) {
            0 => self.builder.ins().band_imm_u(index, 7),
            1 => self.builder.ins().ishl_imm_u(index, 1),
            2 => self.number(self.type_of(index), 0),
            _ => index,
        };
        // The constant is added either before the extension, where it may wrap, or after it.
        let subscript = if self.one_in(4) {
            let wide = self.extend_subscript(start);
            self.builder.ins().iadd_imm_s(wide, addend)
        } else {
            let narrow = self.builder.ins().iadd_imm_s(start, addend);
            self.extend_subscript(narrow)
        };
        let distance = self
            .builder
            .ins()
            .imul_imm_u(subscript, i64::from(element.bytes()));
        self.builder.ins().iadd(array.address, distance)
    }

    fn extend_subscript(&mut self, subscript: Value) -> Value {
        if self.type_of(subscript) != I64 && self.one_in(2) {
            self.builder.ins().sextend(I64, subscript)
        } else {
            self.resize(subscript, I64)
        }
    }
}
