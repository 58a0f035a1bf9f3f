//! Arithmetic on numbers of several words, and more live words than there are registers.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I32, I64, I128};
use cranelift_codegen::ir::{InstBuilder, Opcode};

use super::Generator;

impl Generator<'_> {
    /// Multiplies and adds word by word, with the carry in an `i128` or found by a comparison.
    pub(super) fn big_number_loop(&mut self) {
        let factor = self.leaf(I64);
        let first = self.leaf(I64);
        let carry = self.new_variable(first);
        let count = self.count_over_indices(7);
        self.repeat(count, |this, _| {
            let word = this.value(I64);
            let [x, y] = [word, factor].map(|word| this.convert(word, I128));
            let product = this.builder.ins().imul(x, y);
            let amount = this.pick(&[64, 64, 64, 63, 65, 0, 128]);
            let amount = this.number(I32, amount);
            let shift = this.pick(&[Opcode::Ushr, Opcode::Ushr, Opcode::Sshr, Opcode::Ishl]);
            let shifted = this.binary(shift, product, amount);
            let [low, high] = [product, shifted].map(|half| this.resize(half, I64));

            let incoming = this.builder.use_var(carry);
            let sum = this.builder.ins().iadd(low, incoming);
            let cond = if this.one_in(5) {
                this.some_condition_code()
            } else {
                IntCC::UnsignedLessThan
            };
            let operand = this.pick(&[low, low, incoming, incoming, word]);
            let wraps = this.builder.ins().icmp(cond, sum, operand);
            let wraps = this.convert(wraps, I64);
            let addend = this.pick(&[high, high, high, sum, word]);
            let outgoing = this.builder.ins().iadd(addend, wraps);
            this.builder.def_var(carry, outgoing);
            this.publish(sum);
        });
        let last = self.builder.use_var(carry);
        self.publish(last);
    }

    /// Mixes and swaps many variables round a loop, among other statements.
    pub(super) fn crowded_loop(&mut self) {
        let ty = self.some_integer_type();
        let mut words = Vec::new();
        for _ in 0..self.rng.u8(6..24) {
            let start = self.value(ty);
            words.push(self.new_variable(start));
        }
        let count = self.count_over_indices(7);
        self.repeat(count, |this, _| {
            for &word in &words {
                let other = this.pick(&words);
                let [x, y] = [word, other].map(|word| this.builder.use_var(word));
                let mixed = match this.rng.u8(..4) {
                    0 => y,
                    1 => this.builder.ins().imul(x, y),
                    _ => this.builder.ins().iadd(x, y),
                };
                this.builder.def_var(word, mixed);
                match this.rng.u8(..16) {
                    0 => this.statements(1),
                    1 => this.call_unknown(),
                    2..6 => this.builder.def_var(other, x),
                    _ => {}
                }
            }
        });
        let mut hash = self.number(ty, 0);
        for word in words {
            let value = self.builder.use_var(word);
            let scaled = self.builder.ins().imul_imm_u(hash, 3);
            hash = self.builder.ins().iadd(scaled, value);
        }
        self.publish(hash);
    }
}
