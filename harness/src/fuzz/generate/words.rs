//! Words that are read a part at a time and put together with shifts, as portable code does.

use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{InstBuilder, MemFlagsData, Opcode, Type, Value};

use super::Generator;

/// What keeps one part from being read together with the others.
#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    WrongAddress,
    WrongShift,
    SignExtended,
    MayTrap,
    StoreBefore,
    Missing,
}

const FLAWS: [Flaw; 6] = [
    Flaw::WrongAddress,
    Flaw::WrongShift,
    Flaw::SignExtended,
    Flaw::MayTrap,
    Flaw::StoreBefore,
    Flaw::Missing,
];

impl Generator<'_> {
    pub(super) fn word_from_parts(&mut self) {
        let word = self.pick(&[I16, I32, I32, I64, I64]);
        let size = self.pick(&[2, 2, 3, 4, 4, 8, 8]).min(word.bytes());
        let object = self.roomy_object(24);
        let distance = self.small(I64, 7);
        let address = self.builder.ins().iadd(object.address, distance);
        let is_big_endian = self.one_in(3);

        let mut parts = self.cut_into_parts(size, is_big_endian);
        if self.one_in(3) {
            self.rng.shuffle(&mut parts);
        }
        let flawed_part = self.rng.usize(..2 * parts.len());
        let mut values = Vec::new();
        for (number, (position, part)) in parts.into_iter().enumerate() {
            let flaw = (number == flawed_part).then(|| self.pick(&FLAWS));
            let mut offset = if is_big_endian {
                size - position - part.bytes()
            } else {
                position
            };
            let mut shift = 8 * position;
            let mut flags = object.flags.with_notrap();
            match flaw {
                Some(Flaw::WrongAddress) => offset += 1,
                Some(Flaw::WrongShift) => shift += self.pick(&[1, 8, word.bits()]),
                Some(Flaw::MayTrap) => flags = object.flags,
                Some(Flaw::StoreBefore) => {
                    let byte = self.leaf(I8);
                    self.builder
                        .ins()
                        .store(flags, byte, address, self.rng.i32(0..size as i32));
                }
                Some(Flaw::Missing) if number != 0 => continue,
                _ => {}
            }
            let is_signed = flaw == Some(Flaw::SignExtended);
            let value = self.load_part(word, part, is_signed, flags, address, offset);
            values.push(if shift == 0 {
                value
            } else {
                self.builder.ins().ishl_imm_u(value, i64::from(shift))
            });
        }

        // Any two neighbours are joined, so the tree has any shape.
        while values.len() > 1 {
            let left = self.rng.usize(..values.len() - 1);
            let right = values.remove(left + 1);
            let opcode = self.pick(&[Opcode::Bor, Opcode::Bor, Opcode::Iadd, Opcode::Bxor]);
            values[left] = self.binary(opcode, values[left], right);
        }
        self.publish(values[0]);
    }

    /// Each part's type, after the position of its lowest byte.
    fn cut_into_parts(&mut self, size: u32, is_big_endian: bool) -> Vec<(u32, Type)> {
        let is_bytewise = !self.one_in(if is_big_endian { 8 } else { 2 });
        let mut parts = Vec::new();
        let mut position = 0;
        while position < size {
            let wanted = self.pick(&[I8, I16, I32]);
            let fits = wanted.bytes() < size && position + wanted.bytes() <= size;
            let part = if fits && !is_bytewise { wanted } else { I8 };
            parts.push((position, part));
            position += part.bytes();
        }
        parts
    }

    fn load_part(
        &mut self,
        word: Type,
        part: Type,
        is_signed: bool,
        flags: MemFlagsData,
        address: Value,
        offset: u32,
    ) -> Value {
        let is_one_instruction = self.one_in(2);
        let offset = offset as i32;
        match (part, is_signed) {
            (I8, false) if is_one_instruction => {
                self.builder.ins().uload8(word, flags, address, offset)
            }
            (I8, true) if is_one_instruction => {
                self.builder.ins().sload8(word, flags, address, offset)
            }
            (I16, false) if is_one_instruction => {
                self.builder.ins().uload16(word, flags, address, offset)
            }
            _ => {
                let address = self.builder.ins().iadd_imm_u(address, i64::from(offset));
                let value = self.builder.ins().load(part, flags, address, 0);
                if is_signed {
                    self.builder.ins().sextend(word, value)
                } else {
                    self.resize(value, word)
                }
            }
        }
    }
}
