//! The interpreter's memory: the world's page, and slots that lie far apart. It notices when an
//! access breaks what its flags promise.

use std::collections::HashMap;

use anyhow::anyhow;
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::{
    AtomicRmwOp, Endianness, Function, Inst, InstructionData, LibCall, MemFlagsData, Opcode,
    StackSlot, types,
};

use super::stop::{Stop, broken};
use super::watcher::{Access, Watcher};
use crate::clif;
use crate::native::world;
use crate::outcome::Outcome;

const STACK: u64 = 0x3000_0000_0000;
const SLOT_SPACING: u64 = 1 << 26;
/// Until there have been this many slots, none lies where an earlier one did.
pub const FRESH_SLOTS: usize = 1 << 16;

const WRITES_CONSTANT: &str = "it writes memory that is declared constant";

pub struct Memory {
    layout: u8,
    slots: Vec<Vec<u8>>,
    frames: Vec<Frame>,
    page: world::Page,
}

/// What one running function has been promised, by byte.
#[derive(Default)]
struct Frame {
    first_slot: usize,
    slot_count: usize,
    readonly: HashMap<u64, u8>,
    regions: HashMap<u64, u32>,
}

impl Memory {
    pub fn new(layout: u8) -> Self {
        Self {
            layout,
            slots: vec![Vec::new(); layout.into()],
            frames: Vec::new(),
            page: world::Page,
        }
    }

    pub fn is_on_stack(address: u64) -> bool {
        address.wrapping_sub(STACK - SLOT_SPACING) < 1 << 44
    }

    /// Under layout 0, the number of the slot that `address` is nearest to, and its offset from
    /// there.
    pub fn nearest_slot(address: u64) -> Option<(usize, i64)> {
        let slot = address.wrapping_sub(STACK - SLOT_SPACING / 2) / SLOT_SPACING;
        let offset = address
            .wrapping_sub(STACK)
            .wrapping_sub(slot * SLOT_SPACING);
        Self::is_on_stack(address).then_some((slot as usize, offset as i64))
    }

    /// The number of the next slot.
    pub fn next_slot(&self) -> usize {
        self.slots.len()
    }

    pub fn enter(&mut self, func: &Function) {
        let first_slot = self.slots.len();
        self.frames.push(Frame {
            first_slot,
            slot_count: func.sized_stack_slots.len(),
            ..Frame::default()
        });
        self.slots.extend(
            func.sized_stack_slots
                .values()
                .map(|slot| vec![self.layout; (slot.size as usize).min(SLOT_SPACING as usize / 2)]),
        );
    }

    pub fn leave(&mut self) {
        let Some(frame) = self.frames.pop() else {
            return;
        };
        self.slots[frame.first_slot..][..frame.slot_count].fill(Vec::new());
        self.slots.truncate(frame.first_slot.max(FRESH_SLOTS));
    }

    pub fn slot(&self, slot: StackSlot) -> u64 {
        let first = self.frames.last().map_or(0, |frame| frame.first_slot);
        STACK
            + (first as u64 + u64::from(slot.as_u32())) * SLOT_SPACING
            + 64 * u64::from(self.layout)
    }

    fn find(&mut self, address: u64, length: usize) -> Option<&mut [u8]> {
        if !Self::is_on_stack(address) {
            return self.page.find(address, length);
        }
        let distance = address.wrapping_sub(STACK + 64 * u64::from(self.layout));
        let slot = self.slots.get_mut((distance / SLOT_SPACING) as usize)?;
        let offset = (distance % SLOT_SPACING) as usize;
        slot.get_mut(offset..)?.get_mut(..length)
    }

    /// Bytes that must be there.
    pub fn bytes(&mut self, address: u64, length: usize) -> Result<&mut [u8], Stop> {
        if length == 0 {
            Ok(&mut [])
        } else {
            self.find(address, length)
                .ok_or_else(|| broken("it passes a bad pointer"))
        }
    }

    /// Checks that no byte has changed which a running function has read as `readonly`.
    pub fn check_readonly(&mut self) -> Result<(), Stop> {
        let promised: Vec<_> = self
            .frames
            .iter()
            .flat_map(|frame| &frame.readonly)
            .map(|(&address, &byte)| (address, byte))
            .collect();
        let holds = promised
            .into_iter()
            .all(|(address, byte)| self.find(address, 1).is_none_or(|bytes| bytes[0] == byte));
        if holds {
            Ok(())
        } else {
            Err(broken("`readonly` memory changes"))
        }
    }

    pub fn libcall(
        &mut self,
        libcall: LibCall,
        cells: &mut [u128],
        watcher: &mut dyn Watcher,
    ) -> Result<(), Stop> {
        let &mut [first, second, length, ..] = cells else {
            return Err(anyhow!("cannot interpret {libcall}").into());
        };
        let [to, from, length] = [first, second, length]
            .map(|cell| clif::to_bits(&world::from_cell(&cell, types::I64)) as u64);
        match libcall {
            LibCall::Memcpy if to != from && to.abs_diff(from) < length => {
                return Err(broken("`Memcpy` overlaps"));
            }
            LibCall::Memcpy | LibCall::Memmove => {
                let bytes = self.bytes(from, length as usize)?.to_vec();
                self.bytes(to, length as usize)?.copy_from_slice(&bytes);
            }
            LibCall::Memset => self.bytes(to, length as usize)?.fill(from as u8),
            LibCall::Memcmp => {
                let left = self.bytes(to, length as usize)?.to_vec();
                let difference = left
                    .iter()
                    .zip(self.bytes(from, length as usize)?)
                    .map(|(&a, &mut b)| i32::from(a) - i32::from(b))
                    .find(|&d| d != 0);
                cells[0] = world::to_cell(&DataValue::I32(difference.unwrap_or(0)));
            }
            _ => return Err(anyhow!("cannot interpret {libcall}").into()),
        }
        watcher.libcall(libcall, to, from, length as usize)?;
        if libcall != LibCall::Memcmp && length != 0 && world::is_constant(to) {
            return Err(broken(WRITES_CONSTANT));
        }
        self.check_readonly()
    }

    /// Executes a load, a store or an atomic.
    pub fn access(
        &mut self,
        func: &Function,
        inst: Inst,
        arguments: &[DataValue],
        watcher: &mut dyn Watcher,
    ) -> Result<Vec<DataValue>, Stop> {
        let (data, result) = (
            func.dfg.insts[inst],
            func.dfg
                .inst_results(inst)
                .first()
                .map(|&result| func.dfg.value_type(result)),
        );
        let (opcode, unsupported) = (data.opcode(), || {
            Stop::from(anyhow!("cannot interpret {}", data.opcode()))
        });
        let flags = func.dfg.mem_flags[data.memflags().ok_or_else(unsupported)?];
        let address = (clif::to_bits(&arguments[usize::from(result.is_none())]) as u64)
            .wrapping_add_signed(data.load_store_offset().unwrap_or(0).into());
        let size = match opcode {
            Opcode::Uload8 | Opcode::Sload8 | Opcode::Istore8 => 1,
            Opcode::Uload16 | Opcode::Sload16 | Opcode::Istore16 => 2,
            Opcode::Uload32 | Opcode::Sload32 | Opcode::Istore32 => 4,
            _ if matches!(data, InstructionData::Load { .. }) && opcode != Opcode::Load => {
                return Err(unsupported());
            }
            _ => result.unwrap_or(arguments[0].ty()).bytes() as usize,
        };
        // Each lane of a vector has its own bytes reversed, and the lanes stay in order.
        // The interpreter's values do not know their lanes, so the type comes from the function.
        let accessed = result.unwrap_or_else(|| func.dfg.value_type(func.dfg.inst_args(inst)[0]));
        let lane_size = size / accessed.lane_count() as usize;
        let is_big_endian = flags.endianness(world::endianness()) == Endianness::Big;
        let swap_byte_order = |bytes: &mut [u8]| {
            if is_big_endian {
                bytes.chunks_mut(lane_size).for_each(<[u8]>::reverse);
            }
        };
        let written = match data {
            InstructionData::AtomicCas { .. } | InstructionData::AtomicRmw { .. } => {
                arguments.last()
            }
            _ => arguments.first().filter(|_| result.is_none()),
        };
        watcher.access(
            func,
            &Access {
                flags,
                address,
                size,
                reads: result.is_some(),
                written,
            },
        )?;
        if written.is_some() && world::is_constant(address) {
            return Err(broken(WRITES_CONSTANT));
        }
        let Some(bytes) = self.find(address, size) else {
            // Natively nothing guards the objects there.
            if world::ANNEX.contains(&address) {
                return Err(broken("it uses memory that is freed or out of bounds"));
            }
            let code = flags.trap_code().filter(|_| !Self::is_on_stack(address));
            return Err(code.map_or(
                broken("an access that cannot trap is out of bounds"),
                |code| Stop::Outcome(Outcome::Trapped(code, func.srcloc(inst))),
            ));
        };

        let mut old = [0; 16];
        old[..size].copy_from_slice(bytes);
        swap_byte_order(&mut old[..size]);
        let old = u128::from_le_bytes(old);
        let operand = |position: usize| clif::to_bits(&arguments[position]);
        let new = match data {
            InstructionData::AtomicCas { .. } if old == operand(1) => operand(2),
            InstructionData::AtomicRmw {
                op: AtomicRmwOp::Add,
                ..
            } => old.wrapping_add(operand(1)),
            InstructionData::AtomicRmw {
                op: AtomicRmwOp::Xchg,
                ..
            } => operand(1),
            InstructionData::AtomicRmw { .. } => return Err(unsupported()),
            _ if result.is_none() => operand(0),
            _ => old,
        };
        let stored = &mut new.to_le_bytes()[..size];
        swap_byte_order(stored);
        bytes.copy_from_slice(stored);
        self.check_flags(func, flags, address, stored)?;
        if new != old {
            self.check_readonly()?;
        }
        let spare = if matches!(opcode, Opcode::Sload8 | Opcode::Sload16 | Opcode::Sload32) {
            128 - 8 * size
        } else {
            0
        };
        Ok(result
            .map(|ty| clif::from_bits(((old << spare) as i128 >> spare) as u128, ty))
            .into_iter()
            .collect())
    }

    fn check_flags(
        &mut self,
        func: &Function,
        flags: MemFlagsData,
        address: u64,
        bytes: &[u8],
    ) -> Result<(), Stop> {
        if flags.aligned() && !address.is_multiple_of(bytes.len() as u64) {
            return Err(broken("an `aligned` access is not"));
        }
        let Some(frame) = self.frames.last_mut() else {
            return Ok(());
        };
        for (address, &byte) in (address..).zip(bytes) {
            if flags.readonly() {
                frame.readonly.insert(address, byte);
            }
            let region = flags
                .alias_region()
                .map(|region| func.dfg.alias_regions[region].user_id);
            if region
                .is_some_and(|region| *frame.regions.entry(address).or_insert(region) != region)
            {
                return Err(broken("two alias regions overlap"));
            }
        }
        Ok(())
    }
}
