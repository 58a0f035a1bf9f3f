//! What a call needs of an emulator: a stack, and a processor that runs until it has something to
//! report.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use cranelift_codegen::ir::{Endianness, TrapCode};

use super::image::Image;

/// Each machine sees the world's page at its usual address.
pub trait Machine {
    /// Returns the address of the image.
    fn load(&mut self, image: &Image) -> Result<u64>;

    fn stack(&self) -> Range<u64>;

    /// The bytes must lie within the stack.
    fn read_stack(&self, address: u64, bytes: &mut [u8]) -> Result<()>;

    /// The bytes must lie within the stack.
    fn write_stack(&mut self, address: u64, bytes: &[u8]) -> Result<()>;

    /// The processor time used so far.
    fn clock(&self) -> Result<Duration>;

    /// Runs for at most about `limit` of processor time.
    fn run(&mut self, resume: Resume, limit: Option<Duration>) -> Result<Stop>;
}

/// Where a machine continues.
#[derive(Clone, Copy)]
pub enum Resume {
    /// In a new call. Whatever ran before is forgotten.
    Call {
        pc: u64,
        sp: u64,
        arguments: [u64; 2],
    },
    /// In the stub that asked.
    Return,
    /// In the handler of an exception.
    Handler {
        pc: u64,
        sp: u64,
        fp: u64,
        payload: [u64; 2],
    },
}

/// Why a machine stopped.
pub enum Stop {
    Returned,
    /// The stub of an unknown function was called. These are its number, its cells and its frame.
    Asked {
        callee: u64,
        cells: u64,
        frame: u64,
    },
    /// A trap, if Cranelift recorded one at `pc`, and otherwise a crash.
    Fault {
        pc: Option<u64>,
        cause: String,
    },
    /// A trap that the machine itself names.
    Trap {
        pc: u64,
        code: TrapCode,
    },
    OutOfTime,
    OutOfStack,
}

pub fn encode_word(word: u64, endianness: Endianness) -> [u8; 8] {
    match endianness {
        Endianness::Little => word.to_le_bytes(),
        Endianness::Big => word.to_be_bytes(),
    }
}

pub fn decode_word(bytes: [u8; 8], endianness: Endianness) -> u64 {
    match endianness {
        Endianness::Little => u64::from_le_bytes(bytes),
        Endianness::Big => u64::from_be_bytes(bytes),
    }
}
