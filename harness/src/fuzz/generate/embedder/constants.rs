//! Loads from memory that is declared constant or readable, and from just outside it.

use cranelift_codegen::ir::immediates::Imm64;
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{GlobalValueData, InstBuilder, LibCall, MemFlagsData, TrapCode, Value};

use super::{LINK_OFFSET, PAGE_SIZE, TABLE_SIZE};
use crate::attributes::Symbol;
use crate::fuzz::generate::Generator;
use crate::version;

impl Generator<'_> {
    pub(super) fn address_of(&mut self, symbol: &Symbol) -> Value {
        let offset = self.pick(&[0, 0, 0, 8]);
        let address = match *symbol {
            Symbol::Address(address) => self.number(I64, i128::from(address) + i128::from(offset)),
            Symbol::Name(_) => {
                let name = symbol.declare_in(self.builder.func);
                let global = self.builder.create_global_value(GlobalValueData::Symbol {
                    name,
                    offset: Imm64::new(offset),
                    colocated: false,
                    tls: false,
                });
                self.builder.ins().symbol_value(I64, global)
            }
        };
        match offset {
            0 => address,
            _ => self.builder.ins().iadd_imm_s(address, -offset),
        }
    }

    pub(super) fn constant_flags(&mut self) -> MemFlagsData {
        let plain = MemFlagsData::new();
        let mut readonly = plain.with_notrap();
        version::set_flag(&mut readonly, "readonly");
        self.pick(&[plain, plain.with_notrap(), readonly])
    }

    pub(super) fn read_constants(&mut self) {
        let embedder = self.embedder();
        let mut address = self.address_of(&embedder.tables[0]);
        let mut room = TABLE_SIZE as u32;
        let flags = self.constant_flags();
        match self.rng.u8(..8) {
            0 => {
                let result = self.call_symbol(&embedder.peek, &[address], &[I32])[0];
                return self.publish(result);
            }
            1 => {
                let copy = self.roomy_object(16);
                return self.bulk(LibCall::Memcpy, copy.address, address, 16);
            }
            2 => {
                let index = self.small(I64, 15);
                address = self.builder.ins().iadd(address, index);
                room -= 16;
            }
            3 | 4 => {
                address = self
                    .builder
                    .ins()
                    .load(I64, flags, address, LINK_OFFSET as i32);
                room -= 16;
            }
            _ => {}
        }
        for _ in 0..self.rng.u8(1..4) {
            let ty = self.some_type();
            let offset = self.rng.u32(..=room - 16) as i32;
            let value = match self.rng.u8(..6) {
                0 => self.builder.ins().sload8(I32, flags, address, offset),
                1 => self.builder.ins().uload16(I64, flags, address, offset),
                2 => self.builder.ins().sload32(flags, address, offset),
                _ => self.builder.ins().load(ty, flags, address, offset),
            };
            self.publish(value);
        }
    }

    /// A load that may trap, at either end of the page. It is most often unused, so that it goes if
    /// it is thought not to.
    pub(super) fn read_near_an_edge(&mut self) {
        let end = PAGE_SIZE as i32;
        let offset = self.pick(&[0, 8, 1020, end - 8, end - 8, end - 7, end, -1]);
        let is_inside = (0..=end - 8).contains(&offset);
        self.perhaps(!is_inside, |this| {
            this.relocate();
            let flags = MemFlagsData::new().with_trap_code(Some(TrapCode::unwrap_user(10)));
            let value = this.builder.ins().load(I64, flags, this.base, offset);
            if is_inside && this.one_in(2) {
                this.assign(value);
            }
        });
    }
}
