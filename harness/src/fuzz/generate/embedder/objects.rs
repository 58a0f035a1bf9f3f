//! Allocations that may or may not escape, and retains that may or may not cancel.

use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{InstBuilder, LibCall, MemFlagsData, Value};

use super::{Family, named};
use crate::fuzz::generate::Generator;
use crate::fuzz::generate::memory::REACH;

/// The offset in the page at which an allocation is given away. Little else reads it.
const GIVEN_AWAY: i32 = 752;

#[derive(Clone, Copy)]
struct Allocated<'a> {
    pointer: Value,
    /// This many bytes have been initialised.
    size: u32,
    family: &'a Family,
}

impl<'a> Generator<'a> {
    fn some_family(&mut self) -> &'a Family {
        &self.embedder().families[usize::from(self.one_in(4))]
    }

    fn allocate(&mut self, family: &'a Family) -> Allocated<'a> {
        let allocation = &family.allocation;
        let size = match allocation.times[..] {
            [] => allocation.bytes as u32,
            _ => self.pick(&[8, 12, 16, 32, 32, 32, 48, 256, 260]),
        };
        let mut factors = [size / allocation.bytes as u32; 2];
        if allocation.times.len() == 2 {
            factors[self.rng.usize(..2)] = 1;
        }
        let mut arguments = factors.map(|factor| self.number(I64, factor.into()));
        if self.one_in(10) {
            let more = self.small(I64, 3);
            arguments[0] = self.builder.ins().iadd(arguments[0], more);
        }
        let pointer = self.call_symbol(&family.allocate, &arguments, &[I64])[0];

        if !allocation.is_zeroed && size > REACH {
            let byte = self.leaf(I32);
            self.bulk(LibCall::Memset, pointer, byte, size);
        } else if !allocation.is_zeroed {
            for offset in (0..size as i32).step_by(4) {
                let value = self.leaf(I32);
                self.builder
                    .ins()
                    .store(MemFlagsData::new(), value, pointer, offset);
            }
        }
        Allocated {
            pointer,
            size,
            family,
        }
    }

    fn free(&mut self, object: Allocated) {
        self.call_symbol(&object.family.free, &[object.pointer], &[]);
    }

    /// Loads or stores some of the first `size` bytes.
    fn use_field(&mut self, pointer: Value, size: u32, writes: bool) {
        let ty = self.some_integer_type();
        let last = size - ty.bytes();
        let offset = self.pick(&[0, 0, last.min(8), last]) as i32;
        let flags = self.pick(&[MemFlagsData::new(), MemFlagsData::new().with_notrap()]);
        if writes {
            let value = self.leaf(ty);
            self.builder.ins().store(flags, value, pointer, offset);
        } else {
            let value = self.builder.ins().load(ty, flags, pointer, offset);
            self.publish(value);
        }
    }

    fn use_object(&mut self, object: Allocated<'a>) {
        let Allocated {
            pointer,
            size,
            family,
        } = object;
        match self.rng.u8(..20) {
            0 => {
                _ = self.builder.ins().store(
                    MemFlagsData::trusted(),
                    pointer,
                    self.base,
                    GIVEN_AWAY,
                )
            }
            1 => _ = self.call_symbol(&named("keep"), &[pointer], &[]),
            2 => {
                let hidden = self.hide(pointer);
                self.use_field(hidden, size, true);
            }
            3 if size >= REACH => {
                let condition = self.condition();
                let other = self.pointer(false);
                let either = self.builder.ins().select(condition, pointer, other);
                self.use_field(either, REACH, true);
            }
            4 => {
                self.call_symbol(&family.retain, &[pointer], &[]);
                self.use_field(pointer, size, false);
                self.call_symbol(&family.release, &[pointer], &[]);
            }
            5..8 if size >= REACH => {
                let call = self.prepare_helper_call(Some(pointer));
                self.make(&call);
            }
            8 => self.call_unknown(),
            9..12 => self.statements(0),
            kind => self.use_field(pointer, size, kind % 2 == 0),
        }
    }

    pub(super) fn use_allocation(&mut self) {
        let family = self.some_family();
        let object = self.allocate(family);
        for _ in 0..self.rng.u8(1..4) {
            self.use_object(object);
        }
        self.use_field(object.pointer, object.size, false);
        match self.rng.u8(..10) {
            // It is never freed, so any statement may use it.
            0 | 1 if object.size >= REACH => {
                let variable = self.pick(&self.pointers.clone());
                self.builder.def_var(variable, object.pointer);
            }
            2 => _ = self.call_symbol(&family.release, &[object.pointer], &[]),
            3 => {
                let other = self.allocate(family);
                let condition = self.condition();
                let pointer = self
                    .builder
                    .ins()
                    .select(condition, object.pointer, other.pointer);
                self.free(Allocated { pointer, ..object });
            }
            kind => self.perhaps(kind == 4, |this| this.free(object)),
        }
    }

    /// Each trip makes an allocation, and may still use that of the trip before.
    pub(super) fn allocate_in_loop(&mut self) {
        let family = self.some_family();
        let count = self.count_over_indices(7);
        if self.one_in(2) {
            return self.repeat(count, |this, _| this.use_allocation());
        }
        let first = self.allocate(family);
        let previous = self.new_variable(first.pointer);
        self.repeat(count, |this, _| {
            let object = this.allocate(family);
            let pointer = this.builder.use_var(previous);
            this.use_field(pointer, 8, false);
            this.free(Allocated { pointer, ..first });
            this.builder.def_var(previous, object.pointer);
        });
    }

    /// One of a few objects of the caller's, so that two are often the same.
    fn counted_object(&mut self) -> Value {
        let which = self.small(I64, 1);
        let offset = self.builder.ins().ishl_imm_u(which, 4);
        self.builder.ins().iadd(self.base, offset)
    }

    pub(super) fn count_references(&mut self) {
        let family = self.some_family();
        let object = self.counted_object();
        self.call_symbol(&family.retain, &[object], &[]);
        for _ in 0..self.rng.u8(..3) {
            let is_conditional = self.one_in(3);
            self.perhaps(is_conditional, |this| this.while_retained(object));
        }
        let family = if self.one_in(8) {
            self.some_family()
        } else {
            family
        };
        let is_conditional = self.one_in(6);
        self.perhaps(is_conditional, |this| {
            this.call_symbol(&family.release, &[object], &[]);
        });
    }

    fn while_retained(&mut self, object: Value) {
        match self.rng.u8(..12) {
            0 => self.call_unknown(),
            1 => self.atomic(),
            2 | 3 => self.call_helper(),
            4 => {
                let family = self.some_family();
                let other = self.counted_object();
                let change = self.pick(&[&family.retain, &family.release, &family.release]);
                self.call_symbol(change, &[other], &[]);
            }
            5 => self.count_references(),
            6 => self.try_helper(),
            7 | 8 => self.statements(1),
            kind => self.use_field(object, REACH, kind == 9),
        }
    }

    /// Reads through a result that is declared readable, and writes if it is also `noalias`.
    pub(super) fn use_fetched_pointer(&mut self) {
        let embedder = self.embedder();
        let declared = &embedder.attributes.functions[&embedder.fetch].results[&0];
        let x = self.leaf(I32);
        let pointers = [(); 2].map(|()| self.call_symbol(&embedder.fetch, &[x], &[I64])[0]);
        let count = self.count_over_indices(3);
        self.repeat(count, |this, _| {
            for _ in 0..this.rng.u8(1..4) {
                let pointer = this.pick(&pointers);
                let writes = declared.is_noalias && this.one_in(2);
                match this.rng.u8(..4) {
                    0 => this.when(pointer, |this| this.use_field(pointer, REACH, writes)),
                    1 => this.store(),
                    _ => this.use_field(pointer, REACH, writes),
                }
            }
        });
    }
}
