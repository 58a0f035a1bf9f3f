//! The memory that only programs with attributes use: the objects of `noalias` arguments, the heap,
//! and constant data.

use std::ops::Range;
use std::sync::LazyLock;

/// No edge value, added to a pointer into the page, leads here.
const START: u64 = 0x1a7e_5c00_0000;

pub const ANNEX: Range<u64> = START..CONSTANTS.end;
pub const ARGUMENTS: Range<u64> = START..START + (16 << 20);
pub const HEAP: Range<u64> = ARGUMENTS.end..ARGUMENTS.end + (16 << 20);
pub const CONSTANTS: Range<u64> = HEAP.end..HEAP.end + (96 << 20);

static MAPPING: LazyLock<()> = LazyLock::new(|| {
    let size = (ANNEX.end - ANNEX.start) as usize;
    let protection = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_NORESERVE;
    // SAFETY: without `MAP_FIXED` this only adds a mapping.
    let start = unsafe { libc::mmap(START as *mut _, size, protection, flags, -1, 0) };
    assert!(start as u64 == START, "cannot map scratch memory");
});

/// # Safety
///
/// Nothing else may use these bytes while the slice lives.
pub(super) unsafe fn bytes<'a>(range: Range<u64>) -> &'a mut [u8] {
    assert!(ANNEX.start <= range.start && range.start <= range.end && range.end <= ANNEX.end);
    LazyLock::force(&MAPPING);
    let length = (range.end - range.start) as usize;
    // SAFETY: the annex is mapped for good, and the caller has promised the rest.
    unsafe { std::slice::from_raw_parts_mut(range.start as *mut u8, length) }
}

pub fn with_annex<T>(range: Range<u64>, work: impl FnOnce(&mut [u8]) -> T) -> T {
    // SAFETY: one thread of a process uses the world, for one thing at a time.
    work(unsafe { bytes(range) })
}
