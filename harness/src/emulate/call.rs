//! Makes one call on an emulated machine: passes its arguments, plays the unknown functions that it
//! calls, unwinds its exceptions, and says how it ended.

use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::{Result, ensure};
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::{AbiParam, Endianness, TrapCode};

use super::machine::{Machine, Resume, Stop, decode_word};
use super::{CRANELIFT_THROW, Emulated};
use crate::native::workers::signal_name;
use crate::native::world::{self, Caller, Exception, Exit};
use crate::outcome::Outcome;

const CELL: usize = size_of::<u128>();
/// What s390x lets a callee use of its caller's frame.
const REGISTER_SAVE_AREA: u64 = 160;
/// Added to every limit, since qemu translates code as it first runs it.
const WARM_UP: Duration = Duration::from_millis(10);

/// What a call finds on the stack.
#[derive(Clone, Copy, PartialEq)]
pub enum Stack {
    AsLeft,
    /// Its frames lie at other addresses, on other leftovers.
    Disturbed,
}

impl Stack {
    /// How far a disturbed stack is moved, so that each slot has another address.
    pub const SHIFT: usize = 4800;
    /// It is first filled with this byte, to this depth.
    pub const LEFTOVER: u8 = 0xa5;
    pub const LEFTOVER_DEPTH: usize = 1 << 16;
}

/// The program gave us an address at which it has no memory.
#[derive(Debug)]
struct BadAddress;

impl std::fmt::Display for BadAddress {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&signal_name(libc::SIGSEGV))
    }
}

pub(super) struct Call<'a> {
    program: &'a Emulated,
    machine: &'a mut dyn Machine,
    /// The address of the program's image.
    base: u64,
}

impl<'a> Call<'a> {
    pub fn new(program: &'a Emulated, machine: &'a mut dyn Machine) -> Result<Self> {
        let base = machine.load(&program.image)?;
        Ok(Self {
            program,
            machine,
            base,
        })
    }

    pub fn make(
        mut self,
        position: usize,
        arguments: &[DataValue],
        limit: Option<Duration>,
        stack: Stack,
    ) -> Result<Outcome> {
        let (trampoline, signature) = &self.program.entries[&position];
        let mut top = self.machine.stack().end;
        if stack == Stack::Disturbed {
            let leftovers = vec![Stack::LEFTOVER; Stack::LEFTOVER_DEPTH];
            self.write(top - leftovers.len() as u64, &leftovers)?;
            top -= Stack::SHIFT as u64;
        }
        let cells = world::to_cells(arguments, signature);
        let cells_address = top - (CELL * cells.len()) as u64;
        self.write_cells(cells_address, &cells, &signature.params)?;

        let start = Resume::Call {
            pc: self.base + self.program.image.start_of(*trampoline),
            sp: cells_address - REGISTER_SAVE_AREA,
            arguments: [
                self.base + self.program.image.start_of(position),
                cells_address,
            ],
        };
        match self.run(start, limit.map(|limit| limit + WARM_UP)) {
            Ok(Some(outcome)) => Ok(outcome),
            Ok(None) => {
                let cells = self.read_cells(cells_address, &signature.returns)?;
                Ok(Outcome::Returned(world::from_cells(
                    &cells,
                    &signature.returns,
                )))
            }
            Err(error) if error.is::<BadAddress>() => Ok(Outcome::Crashed(error.to_string())),
            Err(error) => Err(error),
        }
    }

    /// How the call ends, or `None` if it returns.
    fn run(&mut self, mut resume: Resume, limit: Option<Duration>) -> Result<Option<Outcome>> {
        let started = self.machine.clock()?;
        let outcome = loop {
            match self.machine.run(resume, limit)? {
                Stop::Returned => return Ok(None),
                Stop::OutOfTime => break Outcome::RanOutOfTime,
                Stop::OutOfStack => break Outcome::RanOutOfStack,
                Stop::Trap { pc, code } => break self.trap(pc, code),
                Stop::Fault { pc: None, cause } => break Outcome::Crashed(cause),
                Stop::Fault {
                    pc: Some(pc),
                    cause,
                } => match self.program.image.trap_at(pc.wrapping_sub(self.base)) {
                    Some(code) => break self.trap(pc, code),
                    None => break Outcome::Crashed(cause),
                },
                Stop::Asked {
                    callee,
                    cells,
                    frame,
                } => match self.answer(callee, cells, frame)? {
                    ControlFlow::Continue(next) => resume = next,
                    ControlFlow::Break(outcome) => break outcome,
                },
            }
            // A loop that calls outside never runs for long at a stretch.
            if let Some(limit) = limit
                && self.machine.clock()? - started > limit
            {
                break Outcome::RanOutOfTime;
            }
        };
        Ok(Some(outcome))
    }

    fn trap(&self, pc: u64, code: TrapCode) -> Outcome {
        Outcome::Trapped(
            code,
            self.program.image.location_at(pc.wrapping_sub(self.base)),
        )
    }

    /// Does what the unknown function of this number does.
    fn answer(
        &mut self,
        callee: u64,
        address: u64,
        frame: u64,
    ) -> Result<ControlFlow<Outcome, Resume>> {
        let program = self.program;
        let Some(unknown) = program.unknown_functions.get(callee as usize) else {
            return Ok(ControlFlow::Break(Outcome::Crashed(
                "a wild jump".to_owned(),
            )));
        };
        let signature = &unknown.signature;
        let mut cells = self.read_cells(address, &signature.params)?;
        if unknown.name == CRANELIFT_THROW
            && let [_, frame, _, tag, first, second] = cells[..]
        {
            return self.throw(
                frame as u64,
                Exception {
                    tag: tag as u32,
                    payload: [first as u64, second as u64],
                },
            );
        }

        cells.resize(cells.len().max(signature.returns.len()), 0);
        match unknown.call(&mut cells, self) {
            Ok(()) => {}
            Err(Exit::Throw(exception)) => return self.throw(frame, exception),
            Err(exit) => return Ok(ControlFlow::Break(exit.into())),
        }
        self.write_cells(address, &cells, &signature.returns)?;
        Ok(ControlFlow::Continue(Resume::Return))
    }

    /// Finds the first handler for the exception among the callers of `frame`.
    fn throw(&self, mut frame: u64, exception: Exception) -> Result<ControlFlow<Outcome, Resume>> {
        let Exception { tag, payload } = exception;
        let image = &self.program.image;
        // Each frame starts with the address of the next. s390x saves registers in order, and r14
        // is its link.
        let return_address_offset = if self.program.isa.name() == "s390x" {
            14 * 8
        } else {
            8
        };
        loop {
            // AArch64 may keep a signature in the upper bits.
            let return_address =
                self.read_word(frame.wrapping_add(return_address_offset))? & ((1 << 48) - 1);
            let offset = return_address.wrapping_sub(self.base);
            if offset > image.size() as u64 {
                return Ok(ControlFlow::Break(Outcome::Threw { tag, payload }));
            }
            let caller = self.read_word(frame)?;
            ensure!(caller > frame, BadAddress);
            frame = caller;
            if let Some(handler) = image.handler_for(offset, tag) {
                let pc = self.base + handler.offset;
                let sp = frame - handler.frame_size;
                if let Some(offset) = handler.context_offset {
                    let context = self.read_word(sp + u64::from(offset))?;
                    world::note_context(context, self.is_private(context));
                }
                return Ok(ControlFlow::Continue(Resume::Handler {
                    pc,
                    sp,
                    fp: frame,
                    payload,
                }));
            }
        }
    }

    fn read_cells(&self, address: u64, params: &[AbiParam]) -> Result<Vec<u128>> {
        let mut cells = vec![[0; CELL]; params.len()];
        self.read(address, cells.as_flattened_mut())?;
        let decode = |(mut cell, param): ([u8; CELL], &AbiParam)| {
            self.swap_byte_order(&mut cell, param);
            u128::from_le_bytes(cell)
        };
        Ok(cells.into_iter().zip(params).map(decode).collect())
    }

    fn write_cells(&mut self, address: u64, cells: &[u128], params: &[AbiParam]) -> Result<()> {
        let mut bytes = Vec::new();
        for (cell, param) in cells.iter().zip(params) {
            let mut cell = cell.to_le_bytes();
            self.swap_byte_order(&mut cell, param);
            bytes.extend(cell);
        }
        self.write(address, &bytes)
    }

    /// Converts a cell between little-endian and the machine's order. Vectors always cross as
    /// little-endian.
    fn swap_byte_order(&self, cell: &mut [u8; CELL], param: &AbiParam) {
        if self.program.image.endianness == Endianness::Big && !param.value_type.is_vector() {
            cell[..param.value_type.bytes() as usize].reverse();
        }
    }

    fn read_word(&self, address: u64) -> Result<u64> {
        let mut word = [0; 8];
        self.read(address, &mut word)?;
        Ok(decode_word(word, self.program.image.endianness))
    }

    fn read(&self, address: u64, bytes: &mut [u8]) -> Result<()> {
        if self.lies_on_stack(address, bytes.len()) {
            return self.machine.read_stack(address, bytes);
        }
        with_page_bytes(address, bytes.len(), |page| bytes.copy_from_slice(page))
    }

    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        if self.lies_on_stack(address, bytes.len()) {
            return self.machine.write_stack(address, bytes);
        }
        with_page_bytes(address, bytes.len(), |page| page.copy_from_slice(bytes))
    }

    fn lies_on_stack(&self, address: u64, length: usize) -> bool {
        let stack = self.machine.stack();
        stack.contains(&address) && length as u64 <= stack.end - address
    }
}

impl Caller for Call<'_> {
    fn is_on_stack(&self, address: u64) -> bool {
        self.machine.stack().contains(&address)
    }

    fn is_code(&self, address: u64) -> bool {
        self.program.image.is_start(address.wrapping_sub(self.base))
    }

    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Option<()> {
        Call::read(self, address, bytes).ok()
    }

    fn write(&mut self, address: u64, bytes: &[u8]) -> Option<()> {
        Call::write(self, address, bytes).ok()
    }
}

fn with_page_bytes(address: u64, length: usize, work: impl FnOnce(&mut [u8])) -> Result<()> {
    if length == 0 {
        return Ok(());
    }
    if world::ANNEX.contains(&address) {
        let end = address + length as u64;
        ensure!(end <= world::ANNEX.end, BadAddress);
        world::with_annex(address..end, work);
        return Ok(());
    }
    let offset = address.wrapping_sub(world::MEMORY) as usize;
    world::with_memory(|page| {
        ensure!(
            offset < page.len() && length <= page.len() - offset,
            BadAddress
        );
        work(&mut page[offset..][..length]);
        Ok(())
    })
}
