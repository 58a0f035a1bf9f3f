//! The world outside the functions under test: one page of memory, and stand-ins for the functions
//! that they call but do not define. Given one seed and the same calls, it always behaves the same.
//!
//! A signal may leave any of this code for good, so none of it allocates during a call.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::LazyLock;

use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::{AbiParam, Endianness, Signature, Type, types};
use rustc_hash::FxHasher;

use crate::clif;

/// Where the page is asked for. Its place is fixed so that arguments can be written down and
/// replayed.
pub const MEMORY: u64 = 0x1000_0000_0000;
/// Enough for any 32-bit index.
const GUARD: usize = 1 << 33;
/// An unknown function may change the bytes below this.
pub const VOLATILE_BYTES: usize = 256;

pub const MOST_TOUCHED: usize = 256;

/// `(pointer, length)`: reads those bytes, or `MOST_TOUCHED` of them, and overwrites them.
pub const TOUCH: &str = "%__gatelift_touch";
/// `(value) -> value`
pub const HIDE: &str = "%__gatelift_hide";
/// `(tag, payload)`: throws, unless the tag is 0.
pub const THROW: &str = "%__gatelift_throw";

thread_local! {
    static TRACE: Cell<Trace> = const { Cell::new(Trace { calls: 0, hash: 0 }) };
    static ENDIANNESS: Cell<Endianness> = const { Cell::new(Endianness::Little) };
}

/// The outside calls so far: their callees and arguments, and the memory that they saw.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Trace {
    pub calls: u64,
    hash: u64,
}

static PAGE: LazyLock<Range<usize>> = LazyLock::new(|| {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_NORESERVE;
    // SAFETY: without `MAP_FIXED` this only adds a mapping, and then opens one page within it.
    unsafe {
        let size = libc::sysconf(libc::_SC_PAGESIZE) as usize;
        let start = libc::mmap(
            (MEMORY as usize - GUARD) as *mut _,
            2 * GUARD,
            libc::PROT_NONE,
            flags,
            -1,
            0,
        );
        let page = start.wrapping_byte_add(GUARD);
        assert!(
            page as u64 == MEMORY
                && libc::mprotect(page, size, libc::PROT_READ | libc::PROT_WRITE) == 0,
            "cannot map scratch memory"
        );
        page as usize..page as usize + size
    }
});

/// The way to the page for the one interpreter that is running.
#[derive(Default)]
pub struct Page;

impl Page {
    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the page is mapped for good. One thread of a process uses the world, for one
        // thing at a time.
        unsafe { std::slice::from_raw_parts_mut(PAGE.start as *mut u8, PAGE.len()) }
    }
}

pub fn with_memory<T>(work: impl FnOnce(&mut [u8]) -> T) -> T {
    work(Page.bytes())
}

/// The byte order of the machine that the world is part of.
pub fn endianness() -> Endianness {
    ENDIANNESS.get()
}

/// Does `work` in the world of a machine with this byte order.
pub fn with_endianness<T>(endianness: Endianness, work: impl FnOnce() -> T) -> T {
    let outer = ENDIANNESS.replace(endianness);
    let result = work();
    ENDIANNESS.set(outer);
    result
}

/// Fills memory with small numbers, noise and pointers into itself, and forgets all calls.
pub fn reset(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let pointer_share = rng.u8(..4);
    let encode = if endianness() == Endianness::Big {
        u64::to_be_bytes
    } else {
        u64::to_le_bytes
    };
    with_memory(|memory| {
        for word in memory.chunks_exact_mut(8) {
            word.copy_from_slice(&encode(plausible(&mut rng, pointer_share)));
        }
    });
    TRACE.set(Trace {
        calls: 0,
        hash: seed,
    });
}

/// The arguments alone decide the world, so writing them down is enough to replay a call.
pub fn reset_for(arguments: &[DataValue]) {
    let cells: Vec<_> = arguments.iter().map(to_cell).collect();
    reset(hash(cells));
}

pub fn is_in_page(address: u64) -> bool {
    PAGE.contains(&(address as usize))
}

/// Whether nothing is ever mapped at any of these bytes, so that an access is sure to fault and
/// changes nothing.
pub fn is_guarded(address: u64, size: usize) -> bool {
    let below = PAGE.start - GUARD..PAGE.start;
    let above = PAGE.end..PAGE.start + GUARD;
    let start = address as usize;
    [0..PAGE.len(), below, above]
        .iter()
        .any(|guard| guard.contains(&start) && start + size <= guard.end)
}

/// An unwinder looks a handler's tag up in its context, so the context of the handler that catches
/// can be seen. All private addresses count as the same context, since optimisation may change
/// them.
pub fn note_context(context: u64, is_private: bool) {
    let context = if is_private { 1 } else { context };
    let trace = TRACE.get();
    // A context may be a narrow value in a wide place.
    TRACE.set(Trace {
        hash: hash((trace.hash, context as u32)),
        ..trace
    });
}

pub fn trace() -> Trace {
    TRACE.get()
}

/// `pointer_share` is in thirds.
fn plausible(rng: &mut fastrand::Rng, pointer_share: u8) -> u64 {
    match rng.u8(..3) {
        third if third < pointer_share => MEMORY + 16 * rng.u64(..128),
        _ if rng.bool() => rng.u64(..20),
        _ => rng.u64(..),
    }
}

/// Where a data symbol lies.
pub fn symbol(name: &str) -> usize {
    PAGE.start + 64 * (hash(name) % 32) as usize
}

pub fn hash(value: impl Hash) -> u64 {
    let mut hasher = FxHasher::default();
    value.hash(&mut hasher);
    hasher.finish()
}

/// A function that is called but not defined.
pub struct UnknownFunction {
    pub name: String,
    pub signature: Signature,
}

pub struct Exception {
    pub tag: u32,
    pub payload: [u64; 2],
}

impl UnknownFunction {
    /// The address and length of the bytes that a call of `name` on these arguments touches.
    pub fn touched_by(name: &str, cells: &[u128]) -> Option<(u64, usize)> {
        let [address, length, ..] = cells else {
            return None;
        };
        (name == TOUCH).then(|| {
            (
                bits(address, types::I64) as u64,
                bits(length, types::I64).min(MOST_TOUCHED as u128) as usize,
            )
        })
    }

    /// Takes its arguments from `cells`, and leaves its results there. `touched` is a copy of those
    /// bytes. `is_private` tells the addresses of frames and code, which optimisation may change.
    pub fn call(
        &self,
        cells: &mut [u128],
        touched: &mut [u8],
        is_private: impl Fn(usize) -> bool,
    ) -> Option<Exception> {
        let argument = |position: usize| {
            self.signature
                .params
                .get(position)
                .map_or(0, |param| bits(&cells[position], param.value_type) as u64)
        };
        let (first, second) = (argument(0), argument(1));
        if self.name == HIDE {
            return None;
        }
        let mut hasher = FxHasher::default();
        (TRACE.get().hash, &self.name).hash(&mut hasher);
        for (param, cell) in self.signature.params.iter().zip(&*cells) {
            let bits = bits(cell, param.value_type);
            hasher.write_u128(
                if param.value_type == types::I64 && is_private(bits as usize) {
                    1
                } else {
                    bits
                },
            );
        }
        with_memory(|memory| hasher.write(memory));
        hasher.write(touched);
        TRACE.set(Trace {
            calls: TRACE.get().calls + 1,
            hash: hasher.finish(),
        });

        let mut rng = fastrand::Rng::with_seed(hasher.finish());
        rng.fill(touched);
        with_memory(|memory| memory[rng.usize(..VOLATILE_BYTES)] ^= rng.u8(1..));
        for (result, cell) in self.signature.returns.iter().zip(cells) {
            let value = plausible(&mut rng, u8::from(result.value_type == types::I64));
            *cell = u128::from(value) * if rng.bool() { 1 } else { 1 << 64 | 1 };
        }
        (self.name == THROW && first as u32 != 0).then_some(Exception {
            tag: first as u32,
            payload: [second, !second],
        })
    }
}

/// The bits of the value of type `ty` that starts a cell.
fn bits(cell: &u128, ty: Type) -> u128 {
    clif::to_bits(&from_cell(cell, ty))
}

pub fn from_cell(cell: &u128, ty: Type) -> DataValue {
    DataValue::read_from_slice_ne(&cell.to_ne_bytes(), ty)
}

pub fn to_cell(value: &DataValue) -> u128 {
    let mut bytes = [0; 16];
    value.write_to_slice_ne(&mut bytes);
    u128::from_ne_bytes(bytes)
}

/// The cells of a call: its arguments, and room for its results.
pub fn to_cells(arguments: &[DataValue], signature: &Signature) -> Vec<u128> {
    let mut cells: Vec<_> = arguments.iter().map(to_cell).collect();
    cells.resize(cells.len().max(signature.returns.len()), 0);
    cells
}

pub fn from_cells(cells: &[u128], params: &[AbiParam]) -> Vec<DataValue> {
    params
        .iter()
        .zip(cells)
        .map(|(param, cell)| from_cell(cell, param.value_type))
        .collect()
}

/// Whether a function can be called, or stood in for, through cells.
pub fn fits_cells(signature: &Signature) -> bool {
    signature
        .params
        .iter()
        .chain(&signature.returns)
        .all(|param| fits_cell(param.value_type))
}

/// Whether `from_cell` and `to_cell` handle this type.
fn fits_cell(ty: Type) -> bool {
    ty.is_int() || ty.is_float() || (ty.is_vector() && matches!(ty.bytes(), 2 | 4 | 8 | 16))
}
