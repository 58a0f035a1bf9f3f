//! Lets a simulated function reach the interpreter's memory.

use super::machine;
use super::memory::Memory;
use super::stop::Stop;
use super::watcher::Watcher;
use crate::native::world::Caller;

pub struct Interpreted<'a> {
    pub memory: &'a mut Memory,
    pub watcher: &'a mut dyn Watcher,
    /// Why an access has failed.
    pub stop: Option<Stop>,
}

impl Interpreted<'_> {
    fn bytes(&mut self, address: u64, length: usize, writes: bool) -> Option<&mut [u8]> {
        let watched = self.watcher.touch(address, length, writes);
        match watched.and_then(|()| self.memory.bytes(address, length)) {
            Ok(bytes) => Some(bytes),
            Err(stop) => {
                self.stop = Some(stop);
                None
            }
        }
    }
}

impl Caller for Interpreted<'_> {
    fn is_on_stack(&self, address: u64) -> bool {
        Memory::is_on_stack(address)
    }

    fn is_code(&self, address: u64) -> bool {
        machine::is_code(address)
    }

    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Option<()> {
        bytes.copy_from_slice(self.bytes(address, bytes.len(), false)?);
        Some(())
    }

    fn write(&mut self, address: u64, bytes: &[u8]) -> Option<()> {
        self.bytes(address, bytes.len(), true)?
            .copy_from_slice(bytes);
        Some(())
    }
}
