//! Ranges of memory, and whether two can overlap.

use cranelift_codegen::ir::{
    AliasRegion, Function, GlobalValue, InstructionData, Opcode, StackSlot, Value, ValueDef,
};

use super::{Base, Pointers};
use crate::clif::access::{Access, BulkWrite, Source};
use crate::clif::{self, constant};

/// Offsets beyond this could wrap a 32-bit address.
const FARTHEST: i64 = 1 << 29;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    pub anchor: Anchor,
    offset: i64,
    /// `None` if it is not a constant.
    pub size: Option<u32>,
    pub object: Object,
    pub region: Option<AliasRegion>,
}

/// What an address is a constant distance from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Anchor {
    Slot(StackSlot),
    Symbol(GlobalValue),
    Value(Value),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Object {
    /// A slot that only known pointers reach.
    Private(StackSlot),
    Escaped(StackSlot),
    /// Something that was there before this function's frame was.
    Older,
    Unknown,
}

impl Location {
    pub fn new(
        func: &Function,
        pointers: &Pointers,
        address: Value,
        offset: i32,
        size: Option<u32>,
    ) -> Self {
        let (root, distance) = constant::without_addends(func, address);
        let distance =
            constant::Constant::new(func.dfg.value_type(address), distance).signed() as i64;
        let (root, distance) = if distance.unsigned_abs() < FARTHEST as u64 {
            (root, distance)
        } else {
            (address, 0)
        };
        let (mut anchor, mut start, mut object) = (Anchor::Value(root), distance, Object::Unknown);
        match func.dfg.value_def(root) {
            _ if let Some(super::Pointer {
                base: base @ Base::Slot(slot),
                offset,
            }) = pointers.get(address) =>
            {
                object = if pointers.usage(base).escapes {
                    Object::Escaped(slot)
                } else {
                    Object::Private(slot)
                };
                (anchor, start) = offset.map_or((anchor, start), |offset| {
                    (Anchor::Slot(slot), offset.into())
                });
            }
            ValueDef::Param(block, _) if block == clif::entry(func) => object = Object::Older,
            ValueDef::Result(inst, _)
                if let InstructionData::UnaryGlobalValue {
                    opcode: Opcode::SymbolValue,
                    global_value,
                } = func.dfg.insts[inst] =>
            {
                (anchor, object) = (Anchor::Symbol(global_value), Object::Older);
            }
            _ => {}
        }
        let offset = start + i64::from(offset);
        Self {
            anchor,
            offset,
            size: size.filter(|&size| offset.abs().max(size.into()) < FARTHEST),
            object,
            region: None,
        }
    }

    pub fn of_access(func: &Function, pointers: &Pointers, access: &Access) -> Self {
        Self {
            region: access.flags.alias_region(),
            ..Self::new(
                func,
                pointers,
                access.address,
                access.offset,
                Some(access.ty.bytes()),
            )
        }
    }

    /// What it writes, and what it reads.
    pub fn of_bulk(func: &Function, pointers: &Pointers, bulk: &BulkWrite) -> (Self, Option<Self>) {
        let at = |address| Self::new(func, pointers, address, 0, bulk.constant_length(func));
        (
            at(bulk.to),
            if let Source::Memory(from) = bulk.source {
                Some(at(from))
            } else {
                None
            },
        )
    }

    /// `size` of its bytes, from `start`.
    pub fn part(self, start: u32, size: Option<u32>) -> Self {
        Self {
            offset: self.offset + i64::from(start),
            size,
            ..self
        }
    }

    /// How far into `self` `inner` starts, if it lies wholly within it. `are_same` tells which
    /// anchors are.
    pub fn covers(&self, inner: &Self, are_same: impl Fn(Anchor, Anchor) -> bool) -> Option<u32> {
        let start = u32::try_from(inner.offset - self.offset).ok()?;
        (start.checked_add(inner.size?)? <= self.size? && are_same(self.anchor, inner.anchor))
            .then_some(start)
    }

    pub fn no_alias(&self, other: &Self, are_same: impl Fn(Anchor, Anchor) -> bool) -> bool {
        use Object::{Escaped, Older, Private};
        let ends_before = |first: &Self, second: &Self| {
            first
                .size
                .zip(second.size)
                .is_some_and(|(size, _)| first.offset + i64::from(size) <= second.offset)
        };
        match (self.object, other.object) {
            (Private(this) | Escaped(this), Private(that) | Escaped(that)) if this != that => true,
            (Private(_), Older | Object::Unknown)
            | (Older | Object::Unknown, Private(_))
            | (Escaped(_), Older)
            | (Older, Escaped(_)) => true,
            _ if self
                .region
                .zip(other.region)
                .is_some_and(|(this, that)| this != that) =>
            {
                true
            }
            _ => {
                (ends_before(self, other) || ends_before(other, self))
                    && are_same(self.anchor, other.anchor)
            }
        }
    }
}
