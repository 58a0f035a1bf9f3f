//! A machine that qemu-user emulates.
//!
//! Its code, its stacks and its copy of the world's page lie in a file that both processes share.
//! Starting qemu costs more than running a program, so one process for each architecture serves all
//! the calls.

mod elf;
mod guests;
mod monitor;

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use cranelift_codegen::isa::TargetIsa;

use self::elf::{MONITOR, PAGE};
pub use self::guests::Guest;
use self::monitor::{ASKED, Monitor, RETURNED, Record, STRUCTURE};
use super::image::Image;
use super::machine::{Machine, Resume, Stop, decode_word};
use crate::native::helper::SHARED_FILE;
use crate::native::workers::signal_name;
use crate::native::world;

/// A part of the shared file, and where the guest sees it. Nothing is mapped near any of them.
struct Area {
    address: u64,
    size: u64,
    offset: u64,
}

const WORLD: Area = Area {
    address: world::MEMORY,
    size: PAGE,
    offset: 0,
};
const SIGNAL_STACK: Area = Area {
    address: 0x3a5d_0000_0000,
    size: 2 * PAGE,
    offset: PAGE,
};
const STACK: Area = Area {
    address: 0x3a5e_0000_0000,
    size: 8 << 20,
    offset: 8 << 20,
};
const CODE: Area = Area {
    address: 0x3a5f_0000_0000,
    size: 128 << 20,
    offset: 16 << 20,
};
const ANNEX: Area = Area {
    address: world::ANNEX.start,
    size: world::ANNEX.end - world::ANNEX.start,
    offset: CODE.offset + CODE.size,
};

impl Area {
    fn range(&self) -> Range<u64> {
        self.address..self.address + self.size
    }

    fn offset_of(&self, address: u64) -> u64 {
        self.offset + (address - self.address)
    }
}

// Linux's numbers, which are the same for all the guests.
const SIGILL: u64 = 4;
const SIGTRAP: u64 = 5;
const SIGBUS: u64 = 7;
const SIGFPE: u64 = 8;
const SIGSEGV: u64 = 11;
const SIGVTALRM: u64 = 26;
const SA_SIGINFO: u64 = 4;
const SA_ONSTACK: u64 = 0x0800_0000;
const SA_NODEFER: u64 = 0x4000_0000;
const PROT_READ: u64 = 1;
const PROT_WRITE: u64 = 2;
const PROT_EXEC: u64 = 4;
const MAP_SHARED: u64 = 1;
const MAP_FIXED: u64 = 0x10;
const ADDRESS_IN_SIGINFO: u64 = 16;

/// A fault this far below the stack is its overflow.
const STACK_REACH: u64 = 1 << 28;
/// How often to look at the clock of a guest that has not answered.
const TICK: Duration = Duration::from_millis(2);

thread_local! {
    static IDLE: RefCell<HashMap<&'static str, Qemu>> = RefCell::default();
}

pub struct Qemu {
    monitor: Monitor,
    /// As they were at the last stop.
    registers: Record,
    /// The address of each image, by its identity.
    loaded: HashMap<u64, u64>,
    /// qemu does not see us write code, so no address is ever used for a second piece.
    free_code: u64,
}

/// Where a stub calls to stop the machine.
pub fn ask_address(guest: &Guest) -> u64 {
    MONITOR + guest.asked
}

/// Lends `work` an emulator with room for this much more code. After an error the next gets a new
/// one.
pub fn with<T>(
    guest: &'static Guest,
    room: usize,
    work: impl FnOnce(&mut Qemu) -> Result<T>,
) -> Result<T> {
    let idle = IDLE.with_borrow_mut(|idle| idle.remove(guest.name));
    let mut qemu = match idle {
        Some(qemu) if qemu.monitor.process.is_ours() && qemu.has_room(room) => qemu,
        _ => Qemu::start(guest)?,
    };
    let result = work(&mut qemu)?;
    IDLE.with_borrow_mut(|idle| idle.insert(guest.name, qemu));
    Ok(result)
}

/// Fails unless qemu is installed, and has each of the target's features.
pub fn check_support(guest: &'static Guest, isa: &dyn TargetIsa) -> Result<()> {
    let lacking = with(guest, 0, |qemu| {
        for flag in isa
            .isa_flags()
            .iter()
            .filter(|flag| flag.as_bool() == Some(true))
        {
            if !qemu.has_feature(flag.name)? {
                return Ok(Some(flag.name));
            }
        }
        Ok(None)
    })?;
    match lacking {
        Some(flag) => bail!("{} lacks {flag}", guest.program()),
        None => Ok(()),
    }
}

impl Qemu {
    fn start(guest: &'static Guest) -> Result<Self> {
        let monitor = Monitor::start(guest)?;
        monitor.process.shared.set_len(ANNEX.offset + ANNEX.size)?;
        let mut qemu = Self {
            monitor,
            registers: Record::default(),
            loaded: HashMap::new(),
            free_code: CODE.address,
        };

        let page_size = world::with_memory(|page| page.len() as u64);
        qemu.map(
            &Area {
                size: page_size,
                ..WORLD
            },
            PROT_READ | PROT_WRITE,
        )?;
        qemu.map(&ANNEX, PROT_READ | PROT_WRITE)?;
        qemu.map(&SIGNAL_STACK, PROT_READ | PROT_WRITE)?;
        qemu.map(&STACK, PROT_READ | PROT_WRITE)?;
        qemu.map(&CODE, PROT_READ | PROT_EXEC)?;

        let stack = [SIGNAL_STACK.address, 0, SIGNAL_STACK.size, 0, 0, 0];
        qemu.monitor
            .system_call(guest.sigaltstack, [STRUCTURE, 0, 0, 0, 0, 0], stack)?;
        // The handler does not return to unblock its signal, hence `SA_NODEFER`.
        let action = [
            MONITOR + guest.signalled,
            SA_SIGINFO | SA_ONSTACK | SA_NODEFER,
            0,
            0,
            0,
            0,
        ];
        for signal in [SIGILL, SIGTRAP, SIGBUS, SIGFPE, SIGSEGV, SIGVTALRM] {
            let mask_size = 8;
            qemu.monitor.system_call(
                guest.sigaction,
                [signal, STRUCTURE, 0, mask_size, 0, 0],
                action,
            )?;
        }
        Ok(qemu)
    }

    fn map(&mut self, area: &Area, protection: u64) -> Result<()> {
        let guest = self.monitor.guest;
        let arguments = [
            area.address,
            area.size,
            protection,
            MAP_SHARED | MAP_FIXED,
            SHARED_FILE as u64,
            area.offset,
        ];
        // On s390x this call takes its arguments in memory.
        let registers = if guest.is_s390x() {
            [STRUCTURE, 0, 0, 0, 0, 0]
        } else {
            arguments
        };
        self.monitor.system_call(guest.mmap, registers, arguments)
    }

    fn has_room(&self, size: usize) -> bool {
        self.free_code + size as u64 <= CODE.range().end
    }

    fn add_code(&mut self, code: &[u8]) -> Result<u64> {
        ensure!(
            self.has_room(code.len()),
            "{} bytes of code are too many to emulate",
            code.len()
        );
        let address = self.free_code;
        self.monitor
            .process
            .shared
            .write_all_at(code, CODE.offset_of(address))?;
        self.free_code = (address + code.len() as u64).next_multiple_of(Image::ALIGNMENT);
        Ok(address)
    }

    fn has_feature(&mut self, flag: &str) -> Result<bool> {
        // RISC-V's vectors have the least length.
        if let Some(bits) = flag.strip_prefix("has_zvl") {
            return Ok(matches!(bits, "32b" | "64b" | "128b"));
        }
        let guest = self.monitor.guest;
        let Some((_, instructions)) = guest.probes.iter().find(|(name, _)| *name == flag) else {
            return Ok(true);
        };
        let code = guest.assemble(&[instructions, &[guest.return_instruction][..]].concat());
        let pc = self.add_code(&code)?;
        let call = Resume::Call {
            pc,
            sp: STACK.range().end - PAGE,
            arguments: [0; 2],
        };
        Ok(matches!(self.run(call, None)?, Stop::Returned))
    }

    fn registers_for(&self, resume: Resume) -> Record {
        let guest = self.monitor.guest;
        match resume {
            Resume::Call {
                pc,
                sp,
                arguments: [first, second],
            } => Record {
                place: pc,
                arguments: [first, second, 0, 0, 0, 0],
                sp,
                return_address: MONITOR + guest.returned,
                ..Record::default()
            },
            Resume::Return => Record {
                place: self.registers.return_address,
                ..self.registers
            },
            Resume::Handler {
                pc,
                sp,
                fp,
                payload,
            } => {
                let mut registers = Record {
                    place: pc,
                    sp,
                    fp,
                    ..self.registers
                };
                registers.arguments[guest.first_payload..][..2].copy_from_slice(&payload);
                registers
            }
        }
    }

    /// Waits for the guest to report. Returns false if it uses this much processor time first.
    fn reports_within(&mut self, limit: Duration) -> Result<bool> {
        if self.monitor.process.has_output_within(TICK) {
            return Ok(true);
        }
        let deadline = self.clock()? + limit;
        while !self.monitor.process.has_output_within(TICK) {
            if self.clock()? >= deadline {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn interrupt(&mut self) -> Result<()> {
        self.monitor.process.interrupt();
        // The guest may stop for another reason just before the signal arrives.
        loop {
            let record = self.monitor.receive()?;
            if !matches!(record.place, RETURNED | ASKED) && record.arguments[0] == SIGVTALRM {
                return Ok(());
            }
        }
    }

    fn explain_signal(&self) -> Result<Stop> {
        let guest = self.monitor.guest;
        let [number, info, context, ..] = self.registers.arguments;
        let read = |address: u64| {
            ensure!(
                SIGNAL_STACK.range().contains(&address),
                "the guest's signal stack is not in use"
            );
            let mut word = [0; 8];
            self.monitor
                .process
                .shared
                .read_exact_at(&mut word, SIGNAL_STACK.offset_of(address))?;
            Ok(decode_word(word, guest.endianness))
        };
        let address = read(info + ADDRESS_IN_SIGINFO)?;
        if matches!(number, SIGSEGV | SIGBUS) && STACK.address.wrapping_sub(address) <= STACK_REACH
        {
            return Ok(Stop::OutOfStack);
        }
        // s390x raises these after their instruction, so Cranelift records its last byte.
        let is_late = guest.is_s390x() && matches!(number, SIGILL | SIGFPE);
        let pc = read(context + guest.pc_in_context)? - u64::from(is_late);
        Ok(Stop::Fault {
            pc: Some(pc),
            cause: signal_name(number as i32),
        })
    }
}

impl Machine for Qemu {
    fn load(&mut self, image: &Image) -> Result<u64> {
        if let Some(&address) = self.loaded.get(&image.identity) {
            return Ok(address);
        }
        let address = self.add_code(&image.relocated(self.free_code)?)?;
        self.loaded.insert(image.identity, address);
        Ok(address)
    }

    fn stack(&self) -> Range<u64> {
        STACK.range()
    }

    fn read_stack(&self, address: u64, bytes: &mut [u8]) -> Result<()> {
        Ok(self
            .monitor
            .process
            .shared
            .read_exact_at(bytes, STACK.offset_of(address))?)
    }

    fn write_stack(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        Ok(self
            .monitor
            .process
            .shared
            .write_all_at(bytes, STACK.offset_of(address))?)
    }

    fn clock(&self) -> Result<Duration> {
        self.monitor
            .process
            .processor_time()
            .context("cannot read the emulator's clock")
    }

    fn run(&mut self, resume: Resume, limit: Option<Duration>) -> Result<Stop> {
        world::with_memory(|page| self.monitor.process.shared.write_all_at(page, WORLD.offset))?;
        let annex = world::annex_in_use();
        for range in annex.clone() {
            let offset = ANNEX.offset_of(range.start);
            world::with_annex(range, |bytes| {
                self.monitor.process.shared.write_all_at(bytes, offset)
            })?;
        }
        self.monitor.send(&self.registers_for(resume))?;
        if let Some(limit) = limit
            && !self.reports_within(limit)?
        {
            self.interrupt()?;
            return Ok(Stop::OutOfTime);
        }
        self.registers = self.monitor.receive()?;
        world::with_memory(|page| {
            self.monitor
                .process
                .shared
                .read_exact_at(page, WORLD.offset)
        })?;
        for range in annex {
            let offset = ANNEX.offset_of(range.start);
            world::with_annex(range, |bytes| {
                self.monitor.process.shared.read_exact_at(bytes, offset)
            })?;
        }

        let [callee, cells, frame, ..] = self.registers.arguments;
        match self.registers.place {
            RETURNED => Ok(Stop::Returned),
            ASKED => Ok(Stop::Asked {
                callee,
                cells,
                frame,
            }),
            _ => self.explain_signal(),
        }
    }
}
