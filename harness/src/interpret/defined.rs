//! Decides whether a call of an arbitrary program has exactly one right result, and reaches it
//! soon.
//!
//! The interpreter already notices most broken flags. This adds what it takes to be sure before any
//! native code runs: no uninitialised byte is read, the address of a slot or a function decides
//! nothing and is not given away, and an access that traps here would also trap natively.
//!
//! Such an address is told by its value, since the interpreter keeps slots and code far from
//! everything else. An allocation counts as a slot, since it may become one.

use std::collections::HashMap;
use std::ops::Range;

use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Function, Inst, LibCall, Opcode};

use super::machine::{self, Limits};
use super::memory::{self, Memory};
use super::stop::{Stop, broken};
use super::watcher::{Access, Watcher};
use crate::clif;
use crate::native::world;
use crate::outcome::Outcome;
use crate::version;

/// Natively this takes some microseconds.
const MOST_STEPS: u64 = 30_000;
/// Of all the frames that are live at once. The native stack has room for far more.
const MOST_STACK_BYTES: usize = 1 << 18;
/// How far from its slot a pointer may stray.
const FARTHEST_OFFSET: i64 = 1 << 16;

/// `functions` must have been staged. With `are_regions_common`, a region's `user_id` must mean the
/// same in every function.
pub fn is_defined(
    functions: &[Function],
    entry: usize,
    arguments: &[DataValue],
    are_regions_common: bool,
) -> bool {
    world::reset_for(&functions[entry], arguments);
    let page = vec![
        Byte {
            content: Content::Plain,
            ..Byte::default()
        };
        world::with_memory(|page| page.len())
    ];
    let mut checker = Checker {
        page,
        annex: HashMap::new(),
        slots: Vec::new(),
        frames: Vec::new(),
        clock: 0,
        are_regions_common,
    };
    let limits = Limits {
        layout: 0,
        most_steps: MOST_STEPS,
    };
    match machine::watch(functions, entry, arguments, limits, &mut checker) {
        Ok(Outcome::Returned(results)) => !results.iter().any(is_private),
        Ok(Outcome::Trapped(..) | Outcome::Threw { .. } | Outcome::Halted) => true,
        Ok(Outcome::RanOutOfTime | Outcome::RanOutOfStack | Outcome::Crashed(_)) | Err(_) => false,
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Content {
    #[default]
    Uninitialised,
    Plain,
    /// The byte at this position of an address that was stored at this time.
    Address(u8, u32),
}

#[derive(Clone, Copy, Default)]
struct Byte {
    content: Content,
    written_at: u32,
    region: Option<u32>,
}

struct Slot {
    /// Empty once its function has returned.
    bytes: Vec<Byte>,
    alignment: usize,
}

struct Frame {
    slots: Range<usize>,
    entered_at: u32,
    /// Of this frame's slots and those of its callers.
    stack_bytes: usize,
}

struct Checker {
    page: Vec<Byte>,
    /// By the address of their object.
    annex: HashMap<u64, Vec<Byte>>,
    slots: Vec<Slot>,
    frames: Vec<Frame>,
    /// Advances at each call and each write.
    clock: u32,
    are_regions_common: bool,
}

fn is_private(value: &DataValue) -> bool {
    matches!(*value, DataValue::I64(address) if may_move(address as u64))
}

fn may_move(address: u64) -> bool {
    machine::is_private(address) || world::HEAP.contains(&address)
}

/// A number for the slot that `value` points into or near, or the allocation that it points into.
fn slot_of(value: &DataValue) -> Option<u64> {
    let DataValue::I64(address) = *value else {
        return None;
    };
    if let Some(object) = world::heap().object_at(address as u64) {
        return Some(object.start);
    }
    let (slot, offset) = Memory::nearest_slot(address as u64)?;
    (offset.abs() <= FARTHEST_OFFSET).then_some(slot as u64)
}

fn require(holds: bool, cause: &str) -> Result<(), Stop> {
    if holds { Ok(()) } else { Err(broken(cause)) }
}

fn are_plain(bytes: &[Byte]) -> bool {
    bytes.iter().all(|byte| byte.content == Content::Plain)
}

fn are_one_address(bytes: &[Byte]) -> bool {
    let Some(&Byte {
        content: Content::Address(_, stored_at),
        ..
    }) = bytes.first()
    else {
        return false;
    };
    bytes.len() == 8
        && bytes
            .iter()
            .zip(0..)
            .all(|(byte, position)| byte.content == Content::Address(position, stored_at))
}

impl Checker {
    fn bytes(&mut self, address: u64, length: usize) -> Option<&mut [Byte]> {
        let (bytes, offset) = match Memory::nearest_slot(address) {
            Some((slot, offset)) => (&mut self.slots.get_mut(slot)?.bytes, offset as usize),
            None if world::ANNEX.contains(&address) => {
                let extent = world::extent(address)?;
                let object = world::heap().object_at(address);
                let content = match object.is_none_or(|object| object.is_initialised) {
                    true => Content::Plain,
                    false => Content::Uninitialised,
                };
                let first = Byte {
                    content,
                    ..Byte::default()
                };
                let new = || vec![first; (extent.end - extent.start) as usize];
                let bytes = self.annex.entry(extent.start).or_insert_with(new);
                (bytes, (address - extent.start) as usize)
            }
            None => (&mut self.page, address.wrapping_sub(world::MEMORY) as usize),
        };
        bytes.get_mut(offset..)?.get_mut(..length)
    }

    fn existing_bytes(&mut self, address: u64, length: usize) -> Result<&mut [Byte], Stop> {
        self.bytes(address, length)
            .ok_or_else(|| broken("it passes a bad pointer"))
    }

    /// `content` is given each byte's position.
    fn write(
        &mut self,
        address: u64,
        length: usize,
        content: impl Fn(usize) -> Content,
    ) -> Result<(), Stop> {
        self.clock += 1;
        let now = self.clock;
        let is_visible = !Memory::is_on_stack(address);
        for (position, byte) in self.existing_bytes(address, length)?.iter_mut().enumerate() {
            byte.content = content(position);
            byte.written_at = now;
            require(
                !is_visible || byte.content == Content::Plain,
                "it writes out what is unspecified",
            )?;
        }
        Ok(())
    }
}

impl Watcher for Checker {
    fn enter(&mut self, func: &Function, first_slot: usize) -> Result<(), Stop> {
        let own_bytes: usize = func
            .sized_stack_slots
            .values()
            .map(|slot| slot.size as usize)
            .sum();
        let stack_bytes = self.frames.last().map_or(0, |frame| frame.stack_bytes) + own_bytes;
        require(stack_bytes <= MOST_STACK_BYTES, "its frames are too large")?;
        // Beyond this a dangling pointer could lead to a new slot.
        require(
            first_slot < memory::FRESH_SLOTS,
            "it has had too many slots",
        )?;
        for slot in func.sized_stack_slots.values() {
            let alignment = 1 << slot.align_shift.clamp(3, 6);
            self.slots.push(Slot {
                bytes: vec![Byte::default(); slot.size as usize],
                alignment,
            });
        }
        self.clock += 1;
        self.frames.push(Frame {
            slots: first_slot..self.slots.len(),
            entered_at: self.clock,
            stack_bytes,
        });
        Ok(())
    }

    fn leave(&mut self) {
        let Some(frame) = self.frames.pop() else {
            return;
        };
        for slot in &mut self.slots[frame.slots] {
            slot.bytes = Vec::new();
        }
    }

    fn compute(
        &mut self,
        func: &Function,
        inst: Inst,
        operands: &[DataValue],
        results: &[DataValue],
    ) -> Result<(), Stop> {
        if !operands.iter().chain(results).any(is_private) {
            return Ok(());
        }
        let data = func.dfg.insts[inst];
        let are_in_one_slot = |x, y| slot_of(x).is_some() && slot_of(x) == slot_of(y);
        let is_harmless = match (data.opcode(), operands) {
            // These pass an address on, or see only that it is not zero.
            (Opcode::Select | Opcode::SelectSpectreGuard | Opcode::Return, _) => true,
            (Opcode::Brif | Opcode::Trapz | Opcode::Trapnz, _) => true,
            (Opcode::Icmp, [DataValue::I64(0), _] | [_, DataValue::I64(0)]) => {
                matches!(data.cond_code(), Some(IntCC::Equal | IntCC::NotEqual))
            }
            (Opcode::Iadd | Opcode::Isub, [pointer, offset]) if !is_private(offset) => {
                are_in_one_slot(pointer, &results[0])
            }
            (Opcode::Iadd, [offset, pointer]) if !is_private(offset) => {
                are_in_one_slot(pointer, &results[0])
            }
            (Opcode::Icmp | Opcode::Isub, [x, y]) => are_in_one_slot(x, y),
            _ => false,
        };
        require(is_harmless, "it computes with an address")
    }

    fn access(&mut self, func: &Function, access: &Access) -> Result<(), Stop> {
        let &Access {
            flags,
            address,
            size,
            ..
        } = access;
        let is_aligned = Memory::nearest_slot(address)
            .and_then(|(slot, _)| self.slots.get(slot))
            .is_none_or(|slot| slot.alignment >= size);
        require(is_aligned || !flags.aligned(), "an `aligned` access is not")?;

        let entered_at = self.frames.last().map_or(0, |frame| frame.entered_at);
        let region = flags
            .alias_region()
            .map(|region| func.dfg.alias_regions[region].user_id);
        let region = region.filter(|_| self.are_regions_common);
        let Some(bytes) = self.bytes(address, size) else {
            return require(
                world::is_guarded(address, size),
                "an access may hit anything",
            );
        };
        if access.reads {
            // An atomic that writes computes with what it reads.
            let is_whole_address = access.written.is_none() && are_one_address(bytes);
            require(
                are_plain(bytes) || is_whole_address,
                "it reads what is unspecified",
            )?;
        }
        // `Memory` sees to it that nothing changes after the load.
        let may_have_changed = version::READONLY_STARTS_AT_LOAD && !flags.can_move();
        for byte in bytes {
            let is_settled = byte.written_at < entered_at || may_have_changed;
            let is_constant = access.written.is_none() && is_settled;
            require(
                is_constant || !flags.readonly(),
                "`readonly` memory changes",
            )?;
            byte.region = byte.region.or(region);
            require(
                region.is_none() || byte.region == region,
                "two alias regions overlap",
            )?;
        }
        match access.written {
            Some(value) if is_private(value) => {
                require(size == 8 && !access.reads, "it writes part of an address")?;
                let now = self.clock;
                self.write(address, size, |position| {
                    Content::Address(position as u8, now)
                })
            }
            Some(_) => self.write(address, size, |_| Content::Plain),
            None => Ok(()),
        }
    }

    fn libcall(&mut self, libcall: LibCall, to: u64, from: u64, length: usize) -> Result<(), Stop> {
        match libcall {
            LibCall::Memset => {
                require(!may_move(from), "it writes part of an address")?;
                self.write(to, length, |_| Content::Plain)
            }
            LibCall::Memcpy | LibCall::Memmove => {
                let source = self.existing_bytes(from, length)?.to_vec();
                self.write(to, length, |position| source[position].content)
            }
            // C specifies only the sign of what `Memcmp` returns, but both versions call the same
            // one.
            _ => {
                require(
                    are_plain(self.existing_bytes(to, length)?),
                    "it reads what is unspecified",
                )?;
                require(
                    are_plain(self.existing_bytes(from, length)?),
                    "it reads what is unspecified",
                )
            }
        }
    }

    fn call_outside(&mut self, name: &str, arguments: &[DataValue]) -> Result<(), Stop> {
        // The stand-ins overlook an address that points into a frame, unless they throw it or use
        // it as a length.
        for (position, argument) in arguments
            .iter()
            .enumerate()
            .filter(|(_, argument)| is_private(argument))
        {
            let address = clif::to_bits(argument) as u64;
            let is_inside = !Memory::is_on_stack(address) || self.bytes(address, 0).is_some();
            let is_used = name == world::THROW || (name == world::TOUCH && position != 0);
            require(is_inside && !is_used, "it gives an address away")?;
        }
        self.write(world::MEMORY, world::VOLATILE_BYTES, |_| Content::Plain)
    }

    fn touch(&mut self, address: u64, length: usize, writes: bool) -> Result<(), Stop> {
        if writes {
            return self.write(address, length, |_| Content::Plain);
        }
        require(
            are_plain(self.existing_bytes(address, length)?),
            "it reads what is unspecified",
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `body` has the page's address in `v0`, and that of a slot in `v1`. It returns `v9`.
    fn is_defined_with(body: &str) -> bool {
        let text = format!(
            "function %f(i64) -> i64 {{
                ss0 = explicit_slot 16
                ss1 = explicit_slot 16
                fn0 = %dangling() -> i64
                fn1 = %Memcpy(i64, i64, i64)
            block0(v0: i64):
                v1 = stack_addr.i64 ss0
                v2 = iconst.i64 8
                {}
                return v9
            }}
            function %dangling() -> i64 {{
                ss0 = explicit_slot 8
            block0:
                v0 = stack_addr.i64 ss0
                v1 = iconst.i64 0
                store v1, v0
                return v0
            }}",
            body.replace("; ", "\n")
        );
        let functions = cranelift_reader::parse_functions(&text).unwrap();
        is_defined(
            &functions,
            0,
            &[DataValue::I64(world::MEMORY as i64)],
            false,
        )
    }

    /// One test has all the cases, because there is one world.
    #[test]
    fn only_calls_with_one_right_result_are_defined() {
        for body in [
            "store v2, v1; v9 = load.i64 v1",
            "v3 = iadd v1, v2; v9 = isub v3, v1",
            "store v1, v1; store v2, v1+8; v3 = load.i64 v1; v9 = load.i64 v3+8",
            "v3 = stack_addr.i64 ss1; call fn1(v3, v1, v2); v9 = iconst.i64 0",
            "v9 = load.i64 readonly v0",
            "v9 = load.i64 v0-8",
        ] {
            assert!(is_defined_with(body), "{body}");
        }
        for body in [
            "v9 = load.i64 v1",
            "istore32 v2, v1; v9 = load.i64 v1",
            "call fn1(v0, v1, v2); v9 = iconst.i64 0",
            "v9 = band v1, v2",
            "v9 = iadd v1, v2",
            "v3 = stack_addr.i64 ss1; v9 = isub v3, v1",
            "store v1, v0; v9 = iconst.i64 0",
            "store v1, v1; v9 = uload8.i64 v1",
            "store v2, v1+16; v9 = iconst.i64 0",
            "v3 = call fn0(); v9 = load.i64 v3",
            "store v2, v0; v9 = load.i64 readonly can_move v0",
            "v9 = load.i64 notrap v0-8",
            "v9 = load.i64 v0-4",
            "v3 = iconst.i64 0x5555_0000_0000; v9 = load.i64 v3",
            "jump block1; block1:; jump block1; block2(v9: i64):",
        ] {
            assert!(!is_defined_with(body), "{body}");
        }
        assert_eq!(
            is_defined_with("store v2, v0; v9 = load.i64 readonly v0"),
            version::READONLY_STARTS_AT_LOAD
        );
    }
}
