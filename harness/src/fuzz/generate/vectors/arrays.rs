//! Where the arrays of a loop lie, and how it goes through them.

use cranelift_codegen::ir::types::{I8, I32, I64};
use cranelift_codegen::ir::{
    AliasRegion, AliasRegionData, Function, InstBuilder, LibCall, MemFlagsData, Type, Value,
};
use cranelift_frontend::Variable;
use fastrand::Rng;

use super::{Generator, Sweep};
use crate::attributes::{Attributes, LengthField, Symbol, ValueAttributes};

const PAGE_SIZE: u32 = 4096;
/// The alias regions of a memory's base, of its length, and of its contents.
const REGION_IDS: [u32; 3] = [7001, 7002, 7003];
/// The elements of an array that is looked up by data.
const TABLE_LENGTH: u32 = 16;

#[derive(Clone, Copy)]
pub enum Memory {
    /// Pointers into the page, whose accesses never trap.
    Plain,
    /// Offsets of 32 bits from a base, as in WebAssembly. An access may go past the page, and trap.
    Linear { base: Value, region: AliasRegion },
}

#[derive(Clone, Copy)]
pub struct Array {
    pub ty: Type,
    /// An address, or an offset into linear memory.
    start: Value,
    pub walk: Walk,
    /// How many elements beyond an iteration's own it may access.
    pub reach: u32,
    /// Stands for `start` and moves with the loop, if that does not use subscripts.
    pointer: Option<Variable>,
    /// The size of its slot, if it has one.
    slot_size: Option<u32>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Walk {
    /// By this many elements at a time.
    Forwards(u32),
    Backwards(u32),
    /// By a number of elements that is usually 1.
    ByValue(Value),
    /// Only the iterations before this one may access it.
    Until(Value),
    /// At subscripts that are data.
    Table,
    InPlace,
}

/// Declares what is true of the memory of `entry`, which has a vector shape.
pub fn declare_extents(rng: &mut Rng, entry: &Function) -> Attributes {
    let mut attributes = Attributes::default();
    let length = LengthField {
        offset: 8,
        region: REGION_IDS[1],
    };
    attributes.lengths.insert(REGION_IDS[0], length);
    if rng.bool() {
        let base = ValueAttributes {
            readable: PAGE_SIZE.into(),
            ..ValueAttributes::default()
        };
        let function = attributes.functions.entry(Symbol::defined_by(entry));
        function.or_default().parameters.insert(0, base);
    }
    attributes
}

impl Generator<'_> {
    pub(super) fn some_memory(&mut self) -> Memory {
        if !self.one_in(4) {
            return Memory::Plain;
        }
        let [of_base, of_length, region] = REGION_IDS.map(|user_id| {
            let description = "linear memory".into();
            let regions = &mut self.builder.func.dfg.alias_regions;
            regions.insert(AliasRegionData {
                user_id,
                description,
            })
        });
        let flags = |region| MemFlagsData::trusted().with_alias_region(Some(region));
        let descriptor = self.new_slot(16).address;
        let length = self.pick(&[PAGE_SIZE, PAGE_SIZE, PAGE_SIZE, 3000]);
        let length = self.number(I64, length.into());
        self.builder
            .ins()
            .store(flags(of_base), self.base, descriptor, 0);
        self.builder
            .ins()
            .store(flags(of_length), length, descriptor, 8);
        let descriptor = self.hide(descriptor);
        let base = self.builder.ins().load(I64, flags(of_base), descriptor, 0);
        Memory::Linear { base, region }
    }

    /// An array for a loop through `length` elements, which is at most `max_length`.
    pub(super) fn some_array(
        &mut self,
        memory: Memory,
        ty: Type,
        length: Value,
        max_length: u32,
        others: &[Array],
    ) -> Array {
        let max_stride = (PAGE_SIZE / ty.bytes() - 8) / max_length;
        let mut walk = self.some_walk(length, max_stride, others.is_empty());
        if let Some(other) = others.last().filter(|_| self.one_in(2))
            && matches!(other.walk, Walk::Forwards(stride) | Walk::Backwards(stride) if stride <= max_stride)
        {
            walk = other.walk;
        }
        let reach = match walk {
            Walk::Forwards(stride @ 2..) | Walk::Backwards(stride @ 2..) => self.rng.u32(..stride),
            Walk::Forwards(_) | Walk::Backwards(_) => self.pick(&[0, 0, 0, 0, 1, 1, 2, 4]),
            _ => 0,
        };
        let mut array = Array {
            ty,
            start: self.base,
            walk,
            reach,
            pointer: None,
            slot_size: None,
        };
        let max_size = (max_length * max_stride.min(5) + TABLE_LENGTH) * ty.bytes();
        if matches!(memory, Memory::Plain) && max_size <= 1024 && self.one_in(6) {
            array.start = self.new_slot(max_size).address;
            array.slot_size = Some(max_size);
            self.bulk(LibCall::Memcpy, array.start, self.base, max_size);
            return array;
        }
        let size = self.size_of(array, length);
        let offset = self.some_offset(memory, size, others);
        array.start = match memory {
            Memory::Plain => self.builder.ins().iadd(self.base, offset),
            Memory::Linear { .. } => self.resize(offset, I32),
        };
        array
    }

    fn some_walk(&mut self, length: Value, max_stride: u32, is_first: bool) -> Walk {
        let stride = self.pick(&[2, 2, 3, 4, 4, 5]).min(max_stride);
        match self.rng.u8(..if is_first { 17 } else { 23 }) {
            0..9 => Walk::Forwards(1),
            9..11 => Walk::Backwards(1),
            11..14 => Walk::Forwards(stride),
            14 => Walk::Backwards(stride),
            15 | 16 if max_stride >= 2 => {
                let noise = self.noise(self.type_of(length));
                let noise = self.builder.ins().urem_imm_u(noise, 5);
                let is_two = self.builder.ins().ushr_imm_u(noise, 2);
                Walk::ByValue(self.builder.ins().iadd_imm_u(is_two, 1))
            }
            17 | 18 | 21 | 22 => {
                let noise = self.noise(self.type_of(length));
                let limit = self.builder.ins().iadd_imm_u(length, 1);
                Walk::Until(self.builder.ins().urem(noise, limit))
            }
            19 => Walk::Table,
            20 => Walk::InPlace,
            _ => Walk::Forwards(1),
        }
    }

    /// The bytes from the first that the loop may access to the last.
    fn size_of(&mut self, array: Array, length: Value) -> Value {
        let ty = self.type_of(length);
        let (count, stride) = match array.walk {
            Walk::Forwards(stride) | Walk::Backwards(stride) => {
                (length, self.number(ty, stride.into()))
            }
            Walk::ByValue(stride) => (length, stride),
            Walk::Until(limit) => (limit, self.number(ty, 1)),
            Walk::Table => (self.number(ty, TABLE_LENGTH.into()), self.number(ty, 1)),
            Walk::InPlace => (self.number(ty, 1), self.number(ty, 1)),
        };
        let last = self.builder.ins().iadd_imm_s(count, -1);
        let last = self.builder.ins().imul(last, stride);
        let elements = self
            .builder
            .ins()
            .iadd_imm_u(last, i64::from(array.reach) + 1);
        let zero = self.number(ty, 0);
        let elements = self.builder.ins().smax(elements, zero);
        let elements = self.resize(elements, I64);
        self.builder
            .ins()
            .imul_imm_u(elements, i64::from(array.ty.bytes()))
    }

    /// Where in the page an array of `size` bytes starts.
    fn some_offset(&mut self, memory: Memory, size: Value, others: &[Array]) -> Value {
        let page_size = self.number(I64, PAGE_SIZE.into());
        let last = self.builder.ins().isub(page_size, size);
        let noise = self.noise(I64);
        let other = others.last().filter(|other| other.slot_size.is_none());
        let offset = match (self.rng.u8(..8), other) {
            (0, _) => self.number(I64, 0),
            (1 | 2, _) => last,
            // It overlaps the array before it, or nearly does.
            (3 | 4, Some(other)) => {
                let start = match memory {
                    Memory::Plain => self.builder.ins().isub(other.start, self.base),
                    Memory::Linear { .. } => self.resize(other.start, I64),
                };
                let (spread, unit) = self.pick(&[(1, 1), (9, 4), (11, 8), (41, 1), (41, 2)]);
                let distance = self.builder.ins().urem_imm_u(noise, spread);
                let distance = self.builder.ins().iadd_imm_s(distance, -spread / 2);
                let distance = self.builder.ins().imul_imm_u(distance, unit);
                self.builder.ins().iadd(start, distance)
            }
            _ => self
                .builder
                .ins()
                .band_imm_u(noise, i64::from(PAGE_SIZE) - 8),
        };
        let offset = self.builder.ins().umin(offset, last);
        if matches!(memory, Memory::Plain) || !self.one_in(3) {
            return offset;
        }
        // It may leave the page, by either end.
        let error = self.builder.ins().urem_imm_u(noise, 7);
        let error = self.builder.ins().iadd_imm_s(error, -3);
        let unit = self.pick(&[1, 4, 32]);
        let error = self.builder.ins().imul_imm_u(error, unit);
        self.builder.ins().iadd(offset, error)
    }

    /// Has some of the arrays that are gone through forwards accessed by pointers.
    pub(super) fn give_pointers(&mut self, sweep: &mut Sweep) {
        for array in &mut sweep.arrays {
            if matches!(array.walk, Walk::Forwards(_)) && self.one_in(4) {
                array.pointer = Some(self.new_variable(array.start));
            }
        }
    }

    pub(super) fn advance_pointers(&mut self, sweep: &Sweep, iterations: u32) {
        for array in &sweep.arrays {
            if let (Some(pointer), Walk::Forwards(stride)) = (array.pointer, array.walk) {
                let here = self.builder.use_var(pointer);
                let distance = iterations * stride * array.ty.bytes();
                let next = self.builder.ins().iadd_imm_u(here, i64::from(distance));
                self.builder.def_var(pointer, next);
            }
        }
    }

    /// The flags and the address for the element `extra` places after the current one.
    pub(super) fn element_at(
        &mut self,
        sweep: &Sweep,
        array: Array,
        extra: u32,
    ) -> (MemFlagsData, Value) {
        let start = array
            .pointer
            .map_or(array.start, |pointer| self.builder.use_var(pointer));
        let index = match array.walk {
            Walk::Forwards(stride) if array.pointer.is_some() => {
                self.number(I64, (sweep.copy * stride).into())
            }
            Walk::Forwards(stride) => self
                .builder
                .ins()
                .imul_imm_u(sweep.index, i64::from(stride)),
            Walk::Backwards(stride) => {
                let last = self.builder.ins().iadd_imm_s(sweep.length, -1);
                let index = self.builder.ins().isub(last, sweep.index);
                self.builder.ins().imul_imm_u(index, i64::from(stride))
            }
            Walk::ByValue(stride) => self.builder.ins().imul(sweep.index, stride),
            Walk::Until(_) => sweep.index,
            Walk::Table => {
                let key = self.load_lane(sweep, sweep.arrays[0]);
                let key = self.cast(key, I8, false);
                let key = self.builder.ins().uextend(I32, key);
                self.builder
                    .ins()
                    .band_imm_u(key, i64::from(TABLE_LENGTH) - 1)
            }
            Walk::InPlace => self.number(I64, 0),
        };
        let index = self.builder.ins().iadd_imm_u(index, i64::from(extra));
        let size = i64::from(array.ty.bytes());
        self.relocate();
        match sweep.memory {
            Memory::Plain => {
                let index = self.cast(index, I64, true);
                let distance = self.builder.ins().imul_imm_u(index, size);
                let address = self.builder.ins().iadd(start, distance);
                (MemFlagsData::new().with_notrap(), address)
            }
            Memory::Linear { base, region } => {
                let index = self.resize(index, I32);
                let distance = self.builder.ins().imul_imm_u(index, size);
                let offset = self.builder.ins().iadd(start, distance);
                let offset = self.builder.ins().uextend(I64, offset);
                let address = self.builder.ins().iadd(base, offset);
                (MemFlagsData::new().with_alias_region(Some(region)), address)
            }
        }
    }

    /// Copies the slot of `array`, if it has one, to where it can be seen.
    pub(super) fn reveal_slot(&mut self, array: Array) {
        if let Some(size) = array.slot_size {
            let place = self.rng.i64(0..3) * 1024;
            let to = self.builder.ins().iadd_imm_u(self.base, place);
            self.bulk(LibCall::Memcpy, to, array.start, size);
        }
    }
}
