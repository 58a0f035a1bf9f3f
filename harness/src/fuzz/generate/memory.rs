//! Slots, pointers and accesses.
//!
//! The world's page has four areas. Pointers and unknown functions reach the first. The next two
//! are alias regions in the functions that have any. Nothing writes the last.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{
    AtomicRmwOp, ExternalName, InstBuilder, LibCall, MemFlagsData, Opcode, StackSlotData,
    StackSlotKind, TrapCode, Type, Value,
};

use super::Generator;
use crate::version;

/// The bytes behind any pointer.
pub const REACH: u32 = 32;
const AREA: u32 = 1024;
/// Where in the first area `publish` writes.
const PUBLISHED: i32 = 768;

/// Bytes that are there to be used, aligned to 16.
#[derive(Clone, Copy)]
pub(super) struct Object {
    pub address: Value,
    pub size: u32,
    pub flags: MemFlagsData,
}

impl Generator<'_> {
    pub(super) fn declare_memory(&mut self, pointer: Value) {
        self.declare_regions();
        for _ in 0..self.pick(&[0, 1, 1, 2, 3]) {
            let size = self.pick(&[8, 16, 16, 24, 32, 32, 48, 160, 288]);
            let slot = self.builder.create_sized_stack_slot(StackSlotData::new(
                StackSlotKind::ExplicitSlot,
                size,
                4,
            ));
            let address = self.builder.ins().stack_addr(I64, slot, 0);
            match self.rng.u8(..4) {
                0 if size <= REACH => self.bulk(LibCall::Memcpy, address, pointer, size),
                1 | 2 if size <= 24 => (0..size as i32).step_by(8).for_each(|offset| {
                    let value = self.leaf(I64);
                    self.builder
                        .ins()
                        .store(MemFlagsData::trusted(), value, address, offset);
                }),
                _ => {
                    let byte = self.leaf(I32);
                    self.bulk(LibCall::Memset, address, byte, size);
                }
            }
            self.slots.push((slot, size));
        }
        self.pointers = (0..self.rng.usize(1..3))
            .map(|_| self.new_variable(pointer))
            .collect();
    }

    /// An uninitialised slot that no other statement uses.
    pub(super) fn new_slot(&mut self, size: u32) -> Object {
        let slot = self.builder.create_sized_stack_slot(StackSlotData::new(
            StackSlotKind::ExplicitSlot,
            size,
            4,
        ));
        Object {
            address: self.builder.ins().stack_addr(I64, slot, 0),
            size,
            flags: MemFlagsData::new(),
        }
    }

    /// Makes `value` visible, whatever the rest of the program does with its variables.
    pub(super) fn publish(&mut self, value: Value) {
        let offset = PUBLISHED + 16 * self.rng.i32(0..16);
        self.builder
            .ins()
            .store(MemFlagsData::trusted(), value, self.base, offset);
        if self.one_in(2) {
            self.assign(value);
        }
    }

    /// A writable object of at least `size` bytes.
    pub(super) fn roomy_object(&mut self, size: u32) -> Object {
        let object = self.object(true);
        if object.size >= size {
            object
        } else {
            self.area(0)
        }
    }

    pub(super) fn area(&mut self, number: u32) -> Object {
        let address = if number == 0 {
            self.base
        } else {
            self.builder
                .ins()
                .iadd_imm_u(self.base, i64::from(number * AREA))
        };
        let mut flags = MemFlagsData::new();
        match (number, self.regions) {
            _ if self.taste.spans_page => {}
            (1 | 2, Some(regions)) => {
                flags = flags.with_alias_region(Some(regions[number as usize - 1]))
            }
            (3, _) if self.one_in(2) => version::set_flag(&mut flags, "readonly"),
            _ => {}
        }
        if number == 2 && self.taste.regions.uses_volatile_flag {
            version::set_flag(&mut flags, "volatile");
        }
        Object {
            address,
            size: AREA,
            flags,
        }
    }

    pub(super) fn object(&mut self, is_written: bool) -> Object {
        let (choice, plain) = (self.rng.usize(..), |address, size| Object {
            address,
            size,
            flags: MemFlagsData::new(),
        });
        match self.rng.u8(..10) {
            kind if kind % 2 == 0 && self.taste.regions.are_favoured() => {
                self.area(1 + choice as u32 % 2)
            }
            0..5 if !self.slots.is_empty() => {
                let (slot, size) = self.slots[choice % self.slots.len()];
                plain(self.builder.ins().stack_addr(I64, slot, 0), size)
            }
            0..7 if choice % 3 != 0 => plain(
                self.builder
                    .use_var(self.pointers[choice % self.pointers.len()]),
                REACH,
            ),
            _ => self.area([0, 0, 1, 2, if is_written { 0 } else { 3 }][choice % 5]),
        }
    }

    /// With `is_lasting`, it stays valid after this function's frame has gone.
    pub(super) fn pointer(&mut self, is_lasting: bool) -> Value {
        let (choice, offset) = (self.rng.usize(..), 16 * self.rng.u32(..4));
        let roomy: Vec<_> = self
            .slots
            .iter()
            .filter(|&&(_, size)| size >= REACH)
            .collect();
        match self.rng.u8(..6) {
            0..3 if !is_lasting && !roomy.is_empty() => {
                let (slot, size) = *roomy[choice % roomy.len()];
                self.builder
                    .ins()
                    .stack_addr(I64, slot, offset.min(size - REACH) as i32)
            }
            0..5 if !is_lasting => self
                .builder
                .use_var(self.pointers[choice % self.pointers.len()]),
            _ => self.builder.ins().iadd_imm_u(self.base, i64::from(offset)),
        }
    }

    pub(super) fn move_pointer(&mut self) {
        let mut pointer = self.pointer(false);
        match self.rng.u8(..6) {
            0 => {
                let (condition, other) = (self.condition(), self.pointer(false));
                pointer = self.builder.ins().select(condition, pointer, other);
            }
            1 => {
                let cell = self.builder.create_sized_stack_slot(StackSlotData::new(
                    StackSlotKind::ExplicitSlot,
                    8,
                    3,
                ));
                self.builder.ins().stack_store(I64, pointer, cell, 0);
                pointer = self.builder.ins().stack_load(I64, I64, cell, 0);
            }
            2 => pointer = self.hide(pointer),
            _ => {}
        }
        let variable = self.pick(&self.pointers.clone());
        self.builder.def_var(variable, pointer);
    }

    /// An index below `count`: a counter that is known to be, or a value that is masked or checked.
    fn index(&mut self, count: u32) -> Value {
        let (choice, shift, ty) = (
            self.rng.usize(..),
            self.rng.u32(..3),
            self.some_integer_type(),
        );
        let fitting: Vec<_> = self
            .indices
            .iter()
            .copied()
            .filter(|&(_, limit)| limit <= count)
            .collect();
        let (mut index, mut limit) = match fitting.len() {
            0 => (
                if self.one_in(6) {
                    self.load(ty)
                } else {
                    self.leaf(ty)
                },
                u32::MAX,
            ),
            known => fitting[known - 1 - choice % 5 / 3 % known],
        };
        if let Some(&(outer, rows)) = fitting
            .first()
            .filter(|&&(outer, rows)| outer != index && rows * limit <= count && shift == 0)
        {
            let [outer, inner] = [outer, index].map(|index| self.resize(index, I64));
            let row = self.builder.ins().imul_imm_u(outer, i64::from(limit));
            (index, limit) = (self.builder.ins().iadd(row, inner), rows * limit);
        }
        index = self.resize(index, I64);
        if limit.saturating_add(shift) <= count && shift != 0 {
            index = self.builder.ins().iadd_imm_u(index, i64::from(shift));
        } else if limit > count {
            index = self
                .builder
                .ins()
                .band_imm_u(index, (1 << count.min(16).ilog2()) - 1);
        }
        if self.taste.traps && self.one_in(2) {
            let length = if self.one_in(2) {
                self.leaf(I64)
            } else {
                self.number(I64, count.min(12).into())
            };
            let is_inside = self
                .builder
                .ins()
                .icmp(IntCC::UnsignedLessThan, index, length);
            self.check(is_inside);
        }
        index
    }

    /// The flags, address and offset of an access of `size` bytes.
    fn place(&mut self, size: u32, is_written: bool) -> (MemFlagsData, Value, i32) {
        if self.taste.traps && self.one_in(16) {
            // Perhaps just below the page.
            let distance = self.leaf(I64);
            let distance = self.builder.ins().band_imm_u(distance, 0x13);
            let distance = self.builder.ins().ishl_imm_u(distance, 4);
            self.relocate();
            let flags =
                MemFlagsData::new().with_trap_code(Some(TrapCode::unwrap_user(self.rng.u8(3..6))));
            return (flags, self.builder.ins().iadd(self.base, distance), -16);
        }
        let object =
            std::iter::repeat_with(|| self.object(is_written)).find(|object| object.size >= size);
        let Object {
            mut address,
            size: extent,
            mut flags,
        } = object.expect("some object is large enough");
        let mut offset = 0;
        match self.rng.u8(..12) {
            kind if kind < if self.indices.is_empty() { 2 } else { 9 } => {
                let index = self.index(extent / size);
                let distance = match self.one_in(2) {
                    true => self.builder.ins().imul_imm_u(index, i64::from(size)),
                    false => self
                        .builder
                        .ins()
                        .ishl_imm_u(index, i64::from(size.ilog2())),
                };
                address = self.builder.ins().iadd(address, distance);
            }
            kind => {
                offset = self.rng.u32(..=extent.min(REACH) - size) * u32::from(kind % 2);
                offset -= if kind == 9 { 0 } else { offset % size };
                if flags.readonly() && self.one_in(2) {
                    flags.set_notrap();
                    version::set_flag(&mut flags, "can_move");
                }
            }
        }
        if offset % size == 0 && self.one_in(2) {
            version::set_flag(&mut flags, "aligned");
        }
        if !self.taste.traps || self.one_in(2) {
            flags.set_notrap();
        }
        if offset != 0 && self.one_in(2) {
            address = self
                .builder
                .ins()
                .iadd_imm_u(address, i64::from(std::mem::take(&mut offset)));
        }
        (flags, address, offset as i32)
    }

    /// The opcodes that load and store fewer bytes than `ty` has, now and then.
    fn narrow(&mut self, ty: Type) -> Option<(u32, [Opcode; 3])> {
        use Opcode::{
            Istore8, Istore16, Istore32, Sload8, Sload16, Sload32, Uload8, Uload16, Uload32,
        };
        let narrow = self.pick(&[
            (1, [Uload8, Sload8, Istore8]),
            (2, [Uload16, Sload16, Istore16]),
            (4, [Uload32, Sload32, Istore32]),
        ]);
        (self.one_in(4) && matches!(ty, I16 | I32 | I64) && narrow.0 < ty.bytes()).then_some(narrow)
    }

    pub(super) fn load(&mut self, ty: Type) -> Value {
        let (size, opcode) = self
            .narrow(ty)
            .map_or((ty.bytes(), Opcode::Load), |(size, opcodes)| {
                (size, opcodes[self.room as usize % 2])
            });
        let (flags, address, offset) = self.place(size, false);
        let flags = self.builder.func.dfg.mem_flags.insert_unchecked(flags);
        let (inst, dfg) = self
            .builder
            .ins()
            .Load(opcode, ty, flags, offset.into(), address);
        dfg.first_result(inst)
    }

    /// Two accesses, most likely of one place, with whatever may come between them.
    pub(super) fn revisit(&mut self) {
        let (seed, ty) = (self.rng.u64(..), self.some_type());
        for visit in 0..2 {
            let is_store = self.one_in(3);
            self.visit_place(seed, ty, is_store);
            match self.rng.u8(..3) {
                _ if visit == 1 => {}
                0 => self.store(),
                _ => self.statements(0),
            }
        }
    }

    /// Loads from or stores to the place that `seed` picks.
    pub(super) fn visit_place(&mut self, seed: u64, ty: Type, is_store: bool) {
        if is_store {
            let value = self.leaf(ty);
            self.replay(seed, |this| this.store_value(value));
        } else {
            let loaded = self.replay(seed, |this| this.load(ty));
            self.assign(loaded);
        }
    }

    pub(super) fn store(&mut self) {
        let ty = self.some_type();
        let value = self.value(ty);
        self.store_value(value);
    }

    fn store_value(&mut self, value: Value) {
        let ty = self.type_of(value);
        let (size, opcode) = self
            .narrow(ty)
            .map_or((ty.bytes(), Opcode::Store), |(size, opcodes)| {
                (size, opcodes[2])
            });
        let (flags, address, offset) = self.place(size, true);
        let flags = self.builder.func.dfg.mem_flags.insert_unchecked(flags);
        self.builder
            .ins()
            .Store(opcode, ty, flags, offset.into(), value, address);
    }

    pub(super) fn atomic(&mut self) {
        let (Object { address, flags, .. }, value) = (self.object(true), self.leaf(I32));
        let old = match self.rng.u8(..3) {
            0 => {
                self.builder.ins().fence();
                return;
            }
            1 => self.builder.ins().atomic_load(I32, flags, address),
            _ => self
                .builder
                .ins()
                .atomic_rmw(I32, flags, AtomicRmwOp::Add, address, value),
        };
        self.assign(old);
    }

    pub(super) fn copy_or_fill(&mut self) {
        let (to, from) = (self.object(true), self.object(false));
        let most = to.size.min(from.size).min(160);
        let length = if self.one_in(2) {
            most.min(8 * self.rng.u32(1..5))
        } else {
            self.rng.u32(..=most)
        };
        let [destination, source] = [to, from].map(|object| {
            let offset = if self.one_in(2) {
                0
            } else {
                self.rng.u32(..=(object.size - length).min(REACH))
            };
            if offset == 0 {
                object.address
            } else {
                self.builder
                    .ins()
                    .iadd_imm_u(object.address, i64::from(offset))
            }
        });
        let slot = |object: Object| {
            self.builder
                .func
                .dfg
                .value_def(object.address)
                .inst()
                .and_then(|inst| self.builder.func.dfg.insts[inst].stack_slot())
        };
        let are_apart = slot(to)
            .zip(slot(from))
            .is_some_and(|(to, from)| to != from);
        match self.rng.u8(..4) {
            0 => {
                let byte = self.leaf(I8);
                let byte = self.resize(byte, I32);
                self.bulk(LibCall::Memset, destination, byte, length);
            }
            _ => self.bulk(
                if are_apart {
                    LibCall::Memcpy
                } else {
                    LibCall::Memmove
                },
                destination,
                source,
                length,
            ),
        }
    }

    /// A structure is copied into a slot, which is then read or copied on. Either may change
    /// meanwhile.
    pub(super) fn copy_through_temporary(&mut self) {
        let size = self.pick(&[16, 24, 32, 64, 160]);
        let source = self.roomy_object(size);
        let temporary = self.new_slot(size);
        self.bulk(LibCall::Memcpy, temporary.address, source.address, size);
        for _ in 0..self.rng.u8(1..4) {
            let ty = self.some_integer_type();
            let offset = self.rng.u32(..=size - ty.bytes()) as i32;
            match self.rng.u8(..8) {
                0 => {
                    let changed = self.pick(&[source, temporary]);
                    let value = self.leaf(ty);
                    self.builder.ins().store(
                        changed.flags.with_notrap(),
                        value,
                        changed.address,
                        offset,
                    );
                }
                1 | 2 => {
                    let destination = self.roomy_object(size);
                    self.bulk(
                        LibCall::Memcpy,
                        destination.address,
                        temporary.address,
                        size,
                    );
                }
                3 | 4 => {
                    let distance = self.small(I64, 7);
                    let address = self.builder.ins().iadd(temporary.address, distance);
                    let element =
                        self.builder
                            .ins()
                            .load(ty, temporary.flags.with_notrap(), address, 0);
                    self.publish(element);
                }
                _ => {
                    let field = self.builder.ins().load(
                        ty,
                        temporary.flags.with_notrap(),
                        temporary.address,
                        offset,
                    );
                    self.publish(field);
                }
            }
        }
    }

    pub(super) fn bulk(&mut self, libcall: LibCall, to: Value, from: Value, length: u32) {
        let length = self.number(I64, length.into());
        let results: &[_] = if self.one_in(2) { &[I64] } else { &[] };
        self.call_outside(ExternalName::LibCall(libcall), &[to, from, length], results);
    }
}
