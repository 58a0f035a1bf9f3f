//! Describes the bytes that an access touches: what object they are in, and where they start.

use cranelift_codegen::ir::{
    AliasRegion, GlobalValue, InstructionData, Opcode, StackSlot, Value, ValueDef,
};

use super::{Base, Pointer};
use crate::analysis::Analyses;
use crate::clif::access::{Access, BulkWrite, Source};
use crate::clif::constant::{self, Constant};

/// Offsets and sizes beyond this could wrap a 32-bit address.
pub(super) const MAX_OFFSET: i64 = 1 << 29;

/// `size` bytes at `anchor + offset`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    pub anchor: Anchor,
    pub(super) offset: i64,
    /// The size in bytes. `None` if it is not a constant.
    pub size: Option<u32>,
    pub object: Object,
    pub region: Option<AliasRegion>,
}

/// What an address is a constant distance from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Anchor {
    Slot(StackSlot),
    Symbol(GlobalValue),
    Value(Value),
}

/// The piece of memory that a location lies in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Object {
    /// A slot that only known pointers reach.
    Private(StackSlot),
    Escaped(StackSlot),
    /// What this `noalias` value points to, if only known pointers reach it.
    Exclusive(Value),
    /// The same, once the value has escaped or been compared with another pointer. A pointer of
    /// unknown origin may then be based on it.
    NoAlias(Value),
    /// Something that was there before this function's frame was.
    Older,
    Unknown,
}

impl Object {
    /// Whether every access to it goes through a pointer that is known to lead there.
    pub fn is_exclusive(self) -> bool {
        matches!(self, Self::Private(_) | Self::Exclusive(_))
    }

    /// Whether the two may be one object.
    pub fn may_be(self, other: Self) -> bool {
        if self == other {
            return true;
        }
        let is_either_unknown = self == Self::Unknown || other == Self::Unknown;
        is_either_unknown && !self.is_exclusive() && !other.is_exclusive()
    }
}

/// What a copy or a fill touches.
pub struct BulkLocations {
    pub written: Location,
    /// The source of a copy. `None` for a fill.
    pub read: Option<Location>,
}

impl Location {
    /// If it is `noalias`, the same bytes as they would be seen without that.
    pub fn surroundings(self) -> Option<Self> {
        let is_noalias = matches!(self.object, Object::Exclusive(_) | Object::NoAlias(_));
        is_noalias.then_some(Self {
            object: Object::Unknown,
            ..self
        })
    }

    /// `size` of its bytes, from `start`.
    pub fn part(self, start: u32, size: Option<u32>) -> Self {
        Self {
            offset: self.offset + i64::from(start),
            size,
            ..self
        }
    }
}

impl Analyses<'_> {
    pub fn location(&self, access: &Access) -> Location {
        Location {
            region: access.flags.alias_region(),
            ..self.location_at(access.address, access.offset, Some(access.ty.bytes()))
        }
    }

    pub fn bulk_locations(&self, bulk: &BulkWrite) -> BulkLocations {
        let length = bulk.constant_length(self.func);
        BulkLocations {
            written: self.location_at(bulk.to, 0, length),
            read: match bulk.source {
                Source::Memory(from) => Some(self.location_at(from, 0, length)),
                Source::Byte(_) => None,
            },
        }
    }

    pub fn location_at(&self, address: Value, offset: i32, size: Option<u32>) -> Location {
        let (root, distance) = self.split_constant(address);
        let mut anchor = Anchor::Value(root);
        let mut start = distance;
        let mut object = Object::Unknown;

        let pointers = self.pointers();
        let pointer = pointers.get(address);
        if let Some(Pointer {
            base: base @ Base::Slot(slot),
            offset,
        }) = pointer
        {
            object = if pointers.usage(base).escapes {
                Object::Escaped(slot)
            } else {
                Object::Private(slot)
            };
            if let Some(offset) = offset {
                anchor = Anchor::Slot(slot);
                start = offset.into();
            }
        } else if let Some(Pointer {
            base: base @ Base::NoAlias(value),
            offset,
        }) = pointer
        {
            // A pointer that has been stepped until it equals another is based on that one.
            let usage = pointers.usage(base);
            if !usage.escapes && !usage.compared {
                object = Object::Exclusive(value);
            } else if offset.is_some() {
                object = Object::NoAlias(value);
            }
        } else {
            match self.func.dfg.value_def(root) {
                ValueDef::Param(block, _)
                    if block == self.cfg.entry() && !self.scope.is_noalias(self.func, root) =>
                {
                    object = Object::Older
                }
                ValueDef::Result(inst, _)
                    if let InstructionData::UnaryGlobalValue {
                        opcode: Opcode::SymbolValue,
                        global_value,
                    } = self.func.dfg.insts[inst] =>
                {
                    anchor = Anchor::Symbol(global_value);
                    object = Object::Older;
                }
                _ => {}
            }
        }

        let offset = start + i64::from(offset);
        let size = size.filter(|&size| offset.abs().max(size.into()) < MAX_OFFSET);
        Location {
            anchor,
            offset,
            size,
            object,
            region: None,
        }
    }

    /// Returns a value and a small constant whose sum is `address`.
    fn split_constant(&self, address: Value) -> (Value, i64) {
        let (root, addend) = constant::strip_constant_addends(self.func, address);
        if root == address {
            return (address, 0);
        }
        let distance = Constant::new(self.func.dfg.value_type(address), addend).signed() as i64;
        if distance.unsigned_abs() < MAX_OFFSET as u64 {
            (root, distance)
        } else {
            (address, 0)
        }
    }
}
