//! Extents: ranges of bytes that are known to be accessible, whether or not the program goes on to
//! access them.
//!
//! An address is followed back through additions and counters, to the pointer that it is an offset
//! from. That has an extent if it is a slot's address, that of constant data, declared `readable`,
//! or loaded from a region whose pointers have their lengths beside them. Whether an access stays
//! within the extent is for a test before its loop to show.

use cranelift_codegen::ir::{Inst, InstructionData, Opcode, Value, ValueDef};

use crate::analysis::Analyses;
use crate::analysis::loops::counter;
use crate::clif::{self, access};

/// How many values are visited on the way back from one address.
const MAX_VISITS: usize = 24;
/// How many values, and how many edges into one join, a pointer may come by.
const MAX_JOIN_SOURCES: usize = 24;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    pub pointer: Value,
    /// How far into the extent `pointer` points.
    pub offset: i64,
    pub length: Length,
    pub is_writable: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Length {
    Fixed(u64),
    InMemory(LengthField),
}

/// A length that can be loaded, as wide as a pointer, from `address + offset`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LengthField {
    pub address: Value,
    pub offset: i32,
    /// The `user_id` of its alias region.
    pub region: u32,
}

impl Analyses<'_> {
    /// Returns the extent of a pointer that `address` is an offset from.
    pub fn underlying_extent(&self, address: Value) -> Option<Extent> {
        let mut pending = vec![address];
        for _ in 0..MAX_VISITS {
            let value = pending.pop()?;
            if let Some(extent) = self.extent_of_base(value) {
                return Some(extent);
            }
            match clif::definition(self.func, value) {
                // A base tends to come first.
                Some((Opcode::Iadd, &[x, y])) => pending.extend([y, x]),
                Some((Opcode::Isub, &[x, _])) => pending.push(x),
                Some(_) => {}
                None => pending.extend(self.start_of_counter(value)),
            }
        }
        None
    }

    fn start_of_counter(&self, param: Value) -> Option<Value> {
        let ValueDef::Param(header, position) = self.func.dfg.value_def(param) else {
            return None;
        };
        counter::step(self.func, self.cfg, param)?;
        match self.cfg.forward_edges(header) {
            [entry] => entry.value(self.func, position),
            _ => None,
        }
    }

    fn extent_of_base(&self, pointer: Value) -> Option<Extent> {
        let Self { func, scope, .. } = *self;
        let extent = |offset, length, is_writable| Extent {
            pointer,
            offset,
            length,
            is_writable,
        };
        if let Some(attributes) = scope.value_attributes(func, pointer)
            && attributes.readable != 0
        {
            return Some(extent(0, Length::Fixed(attributes.readable), false));
        }
        if let Some(length) = self.length_beside(pointer) {
            return Some(extent(0, Length::InMemory(length), true));
        }
        let inst = func.dfg.value_def(pointer).inst()?;
        if let Some((object, offset)) = scope.constant_object(func, inst) {
            let size = scope.program.attributes.constant(object)?.known_size();
            return Some(extent(offset, Length::Fixed(size), false));
        }
        let InstructionData::StackAddr {
            stack_slot, offset, ..
        } = func.dfg.insts[inst]
        else {
            return None;
        };
        let size = func.sized_stack_slots[stack_slot].size;
        Some(extent(offset.into(), Length::Fixed(size.into()), true))
    }

    /// Returns where the length of `pointer` is kept, if on every path it was loaded from one field.
    fn length_beside(&self, pointer: Value) -> Option<LengthField> {
        if !self.scope.program.attributes.has_regions() {
            return None;
        }
        let mut sources = vec![pointer];
        let mut length = None;
        let mut visited = 0;
        while let Some(&value) = sources.get(visited) {
            visited += 1;
            if visited > MAX_JOIN_SOURCES {
                return None;
            }
            match self.func.dfg.value_def(value) {
                ValueDef::Param(block, position) if block != clif::entry(self.func) => {
                    let edges = self.cfg.incoming(block);
                    if edges.len() > MAX_JOIN_SOURCES {
                        return None;
                    }
                    for edge in edges {
                        let argument = edge.value(self.func, position)?;
                        if !sources.contains(&argument) {
                            sources.push(argument);
                        }
                    }
                }
                definition => {
                    let own = self.length_beside_load(definition.inst()?)?;
                    if *length.get_or_insert(own) != own {
                        return None;
                    }
                }
            }
        }
        length
    }

    fn length_beside_load(&self, inst: Inst) -> Option<LengthField> {
        let Self { func, scope, .. } = *self;
        let load = self.access(inst)?;
        let region = func.dfg.alias_regions[load.flags.alias_region()?].user_id;
        let (distance, region) = scope.program.attributes.length_beside(region)?;
        let is_pointer = load.ty == self.target().pointer_type;
        if !is_pointer || scope.program.volatile_regions.contains(&region) {
            return None;
        }
        Some(LengthField {
            address: load.address,
            offset: access::as_offset(i128::from(load.offset) + i128::from(distance))?,
            region,
        })
    }
}
