//! Runs an eBPF program.

use anyhow::{Context, Result};
use elf::ElfBytes;
use elf::endian::LittleEndian;
use rbpf::EbpfVmRaw;

use crate::counted;

/// Runs the code of an object file on the bytes of another file.
pub fn run(file: &str, packet: &str) -> Result<u64> {
    let object = std::fs::read(file).with_context(|| format!("cannot read {file}"))?;
    let object = ElfBytes::<LittleEndian>::minimal_parse(&object)?;
    let section = object.section_header_by_name(".text")?;
    let section = section.with_context(|| format!("{file} has no code"))?;
    let (code, _compression) = object.section_data(&section)?;

    let mut packet = std::fs::read(packet).with_context(|| format!("cannot read {packet}"))?;
    let vm = counted::compile(|| -> Result<_> {
        let mut vm = EbpfVmRaw::new(Some(code))?;
        vm.cranelift_compile()?;
        Ok(vm)
    })?;
    let packet = &mut packet[..];
    Ok(counted::run(|| vm.execute_program_cranelift(packet))?)
}
