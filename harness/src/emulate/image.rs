//! Compiled functions laid end to end, with all that is needed to place them and to explain their
//! stops.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, bail, ensure};
use cranelift_codegen::binemit::Reloc;
use cranelift_codegen::ir::{Endianness, SourceLoc, TrapCode};
use cranelift_codegen::{CompiledCode, ExceptionContextLoc};

use super::machine::encode_word;
use crate::version::{self, ExceptionHandler};

/// All offsets are from the start of the image.
pub struct Image {
    /// No two images of a process share this.
    pub identity: u64,
    pub endianness: Endianness,
    code: Vec<u8>,
    /// Where each routine starts, by its number.
    starts: Vec<u64>,
    relocations: Vec<Relocation>,
    traps: HashMap<u64, TrapCode>,
    locations: Vec<(Range<u64>, SourceLoc)>,
    /// By the offset that their call returns to, in the order in which they are tried.
    handlers: HashMap<u64, Vec<Handler>>,
}

#[derive(Clone, Copy)]
pub struct Handler {
    /// `None` catches everything.
    tag: Option<u32>,
    pub offset: u64,
    /// From the stack pointer up to the frame pointer.
    pub frame_size: u64,
    /// Where the context of its tag is, above the stack pointer.
    pub context_offset: Option<u32>,
}

/// What a relocation refers to.
#[derive(Clone, Copy)]
pub enum Symbol {
    Routine(usize),
    Absolute(u64),
    /// A label within the routine that has the relocation.
    Label,
}

struct Relocation {
    offset: usize,
    kind: Reloc,
    symbol: Symbol,
    addend: i64,
}

impl Image {
    /// Enough for any constant pool.
    pub const ALIGNMENT: u64 = 64;

    pub fn new(endianness: Endianness) -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        Self {
            identity: COUNT.fetch_add(1, Ordering::Relaxed),
            endianness,
            code: Vec::new(),
            starts: Vec::new(),
            relocations: Vec::new(),
            traps: HashMap::new(),
            locations: Vec::new(),
            handlers: HashMap::new(),
        }
    }

    /// Returns the number of a new routine, which must be defined before the image is placed.
    pub fn declare(&mut self) -> usize {
        self.starts.push(0);
        self.starts.len() - 1
    }

    /// `symbols` has one for each of the code's relocations.
    pub fn define(&mut self, routine: usize, compiled: &CompiledCode, symbols: Vec<Symbol>) {
        let start = (self.code.len() as u64).next_multiple_of(Self::ALIGNMENT);
        self.starts[routine] = start;
        self.code.resize(start as usize, 0);
        self.code.extend(compiled.code_buffer());

        for (reloc, symbol) in compiled.buffer.relocs().iter().zip(symbols) {
            let offset = start as usize + reloc.offset as usize;
            self.relocations.push(Relocation {
                offset,
                kind: reloc.kind,
                symbol,
                addend: reloc.addend,
            });
        }
        for trap in compiled.buffer.traps() {
            self.traps.insert(start + u64::from(trap.offset), trap.code);
        }
        for range in compiled.buffer.get_srclocs_sorted() {
            self.locations.push((
                start + u64::from(range.start)..start + u64::from(range.end),
                version::source_location(range.loc),
            ));
        }
        for site in compiled.buffer.call_sites() {
            let Some(frame_size) = site.frame_offset else {
                continue;
            };
            let mut context_offset = None;
            for handler in site.exception_handlers {
                let (tag, offset) = match *handler {
                    ExceptionHandler::Tag(tag, offset) => (Some(tag.as_u32()), offset),
                    ExceptionHandler::Default(offset) => (None, offset),
                    ExceptionHandler::Context(place) => {
                        // Registers are not restored, so only a context on the stack can be found.
                        context_offset = match place {
                            ExceptionContextLoc::SPOffset(offset) => Some(offset),
                            ExceptionContextLoc::GPR(_) => None,
                        };
                        continue;
                    }
                };
                let handler = Handler {
                    tag,
                    offset: start + u64::from(version::code_offset(offset)),
                    frame_size: frame_size.into(),
                    context_offset: context_offset.filter(|_| tag.is_some()),
                };
                self.handlers
                    .entry(start + u64::from(site.ret_addr))
                    .or_default()
                    .push(handler);
            }
        }
    }

    pub fn size(&self) -> usize {
        self.code.len()
    }

    pub fn start_of(&self, routine: usize) -> u64 {
        self.starts[routine]
    }

    pub fn is_start(&self, offset: u64) -> bool {
        self.starts.contains(&offset)
    }

    pub fn trap_at(&self, offset: u64) -> Option<TrapCode> {
        self.traps.get(&offset).copied()
    }

    pub fn location_at(&self, offset: u64) -> SourceLoc {
        let found = self
            .locations
            .iter()
            .find(|(range, _)| range.contains(&offset));
        found.map_or(SourceLoc::default(), |&(_, location)| location)
    }

    /// Who catches `tag` when it is thrown out of the call that returns to `offset`.
    pub fn handler_for(&self, offset: u64, tag: u32) -> Option<Handler> {
        let handlers = self.handlers.get(&offset)?;
        handlers
            .iter()
            .copied()
            .find(|handler| handler.tag.is_none_or(|caught| caught == tag))
    }

    /// The code as it must be at the address `base`.
    pub fn relocated(&self, base: u64) -> Result<Vec<u8>> {
        let mut code = self.code.clone();
        let mut previous_distance = 0;
        for relocation in &self.relocations {
            let place = base + relocation.offset as u64;
            let target = match relocation.symbol {
                Symbol::Routine(routine) => base + self.starts[routine],
                Symbol::Absolute(address) => address,
                // RISC-V finishes an address by pointing at the `auipc` that began it.
                Symbol::Label => place.wrapping_add(previous_distance),
            };
            let target = target.wrapping_add_signed(relocation.addend);
            self.patch(
                &mut code[relocation.offset..],
                relocation.kind,
                place,
                target,
            )?;
            previous_distance = target.wrapping_sub(place);
        }
        Ok(code)
    }

    /// Makes the code at the address `place` refer to `target`.
    fn patch(&self, code: &mut [u8], kind: Reloc, place: u64, target: u64) -> Result<()> {
        if kind == Reloc::Abs8 {
            code[..8].copy_from_slice(&encode_word(target, self.endianness));
            return Ok(());
        }
        let distance =
            i32::try_from(target.wrapping_sub(place) as i64).context("a symbol is too far away")?;
        // RISC-V adds the low part with its sign, which the high part makes up for.
        let riscv_high = distance.wrapping_add(0x800) as u32 & 0xffff_f000;
        let riscv_low = (distance as u32) << 20;
        match kind {
            Reloc::Arm64Call => {
                ensure!(
                    distance.unsigned_abs() < 1 << 27,
                    "a callee is too far away"
                );
                add_to_word(code, (distance >> 2) as u32 & 0x03ff_ffff);
            }
            Reloc::Aarch64AdrPrelPgHi21 => {
                let pages = (target >> 12).wrapping_sub(place >> 12) as u32;
                add_to_word(code, (pages & 3) << 29 | (pages >> 2 & 0x7_ffff) << 5);
            }
            Reloc::Aarch64AddAbsLo12Nc => add_to_word(code, (target as u32 & 0xfff) << 10),
            Reloc::RiscvCallPlt => {
                add_to_word(code, riscv_high);
                add_to_word(&mut code[4..], riscv_low);
            }
            Reloc::RiscvPCRelHi20 => add_to_word(code, riscv_high),
            Reloc::RiscvPCRelLo12I => add_to_word(code, riscv_low),
            Reloc::S390xPCRel32Dbl | Reloc::S390xPLTRel32Dbl => {
                code[..4].copy_from_slice(&(distance >> 1).to_be_bytes());
            }
            Reloc::PulleyPcRel => add_to_word(code, distance as u32),
            // There is no such host function, so the call crashes if it is made.
            Reloc::PulleyCallIndirectHost => {}
            other => bail!("the relocation {other} cannot be linked here"),
        }
        Ok(())
    }
}

/// The word is little-endian.
fn add_to_word(code: &mut [u8], amount: u32) {
    let word = code
        .first_chunk_mut()
        .expect("a relocation lies within its code");
    *word = u32::from_le_bytes(*word).wrapping_add(amount).to_le_bytes();
}
