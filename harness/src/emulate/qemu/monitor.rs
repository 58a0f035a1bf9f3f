//! Starts qemu on the monitor, and exchanges registers with it.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use anyhow::{Context, Result, anyhow, ensure};

use super::elf::{self, MONITOR, RECORD};
use super::guests::Guest;
use crate::emulate::machine::{decode_word, encode_word};
use crate::native::helper::Helper;

/// The entry by which the monitor was reached.
pub const RETURNED: u64 = 0;
pub const ASKED: u64 = 1;

/// Where the guest finds the `structure` of the last record.
pub const STRUCTURE: u64 = RECORD + 11 * 8;
const WORDS: usize = 17;

/// What goes through the pipes, as words in this order. The monitors rely on its layout.
#[derive(Clone, Copy, Default)]
pub struct Record {
    /// From the guest, the entry that was reached. To the guest, the address to continue at.
    pub place: u64,
    pub arguments: [u64; 6],
    pub sp: u64,
    pub fp: u64,
    pub return_address: u64,
    pub system_call: u64,
    /// For a system call that takes a pointer.
    pub structure: [u64; 6],
}

pub struct Monitor {
    pub guest: &'static Guest,
    pub process: Helper,
}

impl Monitor {
    /// Starts the best processor that this version of qemu has.
    pub fn start(guest: &'static Guest) -> Result<Self> {
        let program = guest.program();
        let folders = std::env::var_os("PATH").unwrap_or_default();
        // Debian's `qemu-user-static` adds a suffix.
        let names = [program.clone(), format!("{program}-static")];
        let path = std::env::split_paths(&folders)
            .flat_map(|folder| names.clone().map(|name| folder.join(name)))
            .find(|path| path.is_file())
            .with_context(|| format!("{program} is not on PATH (install qemu-user)"))?;

        let mut file = tempfile::NamedTempFile::new().context("cannot create a temporary file")?;
        file.write_all(&elf::executable(guest))?;
        file.as_file()
            .set_permissions(PermissionsExt::from_mode(0o700))?;
        let executable = file.into_temp_path();

        let mut failure = anyhow!("there is no processor to try");
        for processor in guest.processors {
            let mut command = Command::new(&path);
            // qemu reads options from the environment too.
            command
                .args(["-cpu", processor])
                .arg(&executable)
                .env_clear();
            let process =
                Helper::start(command).with_context(|| format!("cannot start {program}"))?;
            let mut monitor = Self { guest, process };
            match monitor.receive() {
                Ok(_) => return Ok(monitor),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    pub fn send(&mut self, record: &Record) -> Result<()> {
        let registers = [
            record.sp,
            record.fp,
            record.return_address,
            record.system_call,
        ];
        let words = [
            &[record.place][..],
            &record.arguments,
            &registers,
            &record.structure,
        ]
        .concat();
        let bytes: Vec<_> = words
            .iter()
            .flat_map(|&word| encode_word(word, self.guest.endianness))
            .collect();
        self.process
            .channel
            .write_all(&bytes)
            .map_err(|_| self.explain_end())
    }

    pub fn receive(&mut self) -> Result<Record> {
        let mut bytes = [[0; 8]; WORDS];
        self.process
            .channel
            .read_exact(bytes.as_flattened_mut())
            .map_err(|_| self.explain_end())?;
        let words = bytes.map(|word| decode_word(word, self.guest.endianness));
        Ok(Record {
            place: words[0],
            arguments: std::array::from_fn(|index| words[1 + index]),
            sp: words[7],
            fp: words[8],
            return_address: words[9],
            ..Record::default()
        })
    }

    fn explain_end(&mut self) -> anyhow::Error {
        anyhow!(
            "{} ended: {}",
            self.guest.program(),
            self.process.last_words()
        )
    }

    /// Has the guest make a system call, which must succeed.
    pub fn system_call(
        &mut self,
        number: u64,
        arguments: [u64; 6],
        structure: [u64; 6],
    ) -> Result<()> {
        self.send(&Record {
            place: MONITOR,
            arguments,
            system_call: number,
            structure,
            ..Record::default()
        })?;
        let result = self.receive()?.arguments[0] as i64;
        ensure!(
            result >= 0,
            "system call {number} fails under {} with error {}",
            self.guest.program(),
            -result
        );
        Ok(())
    }
}
