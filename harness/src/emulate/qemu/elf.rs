//! Wraps the monitor in the smallest executable that Linux loads: one segment, and no sections.

use cranelift_codegen::ir::Endianness;
use object::elf::{self, FileHeader64, Ident, ProgramHeader64};
use object::{U16, U32, U64, bytes_of};

use super::guests::Guest;

/// The largest page of any guest.
pub const PAGE: u64 = 0x1_0000;
const SEGMENT: u64 = 0x3a5c_0000_0000;
const HEADERS: u64 = 0x100;

pub const MONITOR: u64 = SEGMENT + HEADERS;
/// It has a page of its own, since qemu forgets the code on any page that is written.
pub const RECORD: u64 = MONITOR + PAGE;

pub fn executable(guest: &Guest) -> Vec<u8> {
    let code = guest.assemble(guest.monitor);
    let (endian, data) = match guest.endianness {
        Endianness::Little => (object::Endianness::Little, elf::ELFDATA2LSB),
        Endianness::Big => (object::Endianness::Big, elf::ELFDATA2MSB),
    };
    let header_size = size_of::<FileHeader64<object::Endianness>>();
    let segment_header_size = size_of::<ProgramHeader64<object::Endianness>>();
    let header = FileHeader64 {
        e_ident: Ident {
            magic: elf::ELFMAG,
            class: elf::ELFCLASS64,
            data,
            version: elf::EV_CURRENT,
            os_abi: elf::ELFOSABI_NONE,
            abi_version: 0,
            padding: [0; 7],
        },
        e_type: U16::new(endian, elf::ET_EXEC),
        e_machine: U16::new(endian, guest.elf_machine),
        e_version: U32::new(endian, elf::EV_CURRENT.into()),
        e_entry: U64::new(endian, MONITOR + guest.returned),
        e_phoff: U64::new(endian, header_size as u64),
        e_shoff: U64::new(endian, 0),
        e_flags: U32::new(endian, 0),
        e_ehsize: U16::new(endian, header_size as u16),
        e_phentsize: U16::new(endian, segment_header_size as u16),
        e_phnum: U16::new(endian, 1),
        e_shentsize: U16::new(endian, 0),
        e_shnum: U16::new(endian, 0),
        e_shstrndx: U16::new(endian, 0),
    };
    let segment = ProgramHeader64 {
        p_type: U32::new(endian, elf::PT_LOAD),
        p_flags: U32::new(endian, elf::PF_R | elf::PF_W | elf::PF_X),
        p_offset: U64::new(endian, 0),
        p_vaddr: U64::new(endian, SEGMENT),
        p_paddr: U64::new(endian, SEGMENT),
        p_filesz: U64::new(endian, HEADERS + code.len() as u64),
        p_memsz: U64::new(endian, 2 * PAGE),
        p_align: U64::new(endian, PAGE),
    };

    let mut file = [bytes_of(&header), bytes_of(&segment)].concat();
    file.resize(HEADERS as usize, 0);
    file.extend(code);
    file
}
