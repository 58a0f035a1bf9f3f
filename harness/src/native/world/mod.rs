//! The world outside the functions under test: one page of memory, and stand-ins for the functions
//! that they call but do not define. Given one seed and the same calls, it always behaves the same.
//! A program with attributes also has a `Host`, a heap and reference counts.
//!
//! A signal may leave any of this code for good, so none of it allocates during a call.

mod aftermath;
mod annex;
mod arguments;
mod counts;
mod heap;
mod host;
mod outside;

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::LazyLock;

use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::{AbiParam, Endianness, Function, Signature, Type};
use fastrand::Rng;
use rustc_hash::FxHasher;

pub use self::aftermath::Aftermath;
pub use self::annex::{ANNEX, HEAP, with_annex};
pub use self::arguments::{conform, place_arguments};
use self::counts::Counts;
use self::heap::{Heap, Sight};
pub use self::host::{BODY_MARK, Host, bare_name};
pub use self::outside::{Caller, Exception, Exit, UnknownFunction};
use crate::clif;

/// Where the page is asked for. Its place is fixed so that arguments can be written down and
/// replayed.
pub const MEMORY: u64 = 0x1000_0000_0000;
/// Enough for any 32-bit index.
const GUARD: usize = 1 << 33;
/// An unknown function may change the bytes below this.
pub const VOLATILE_BYTES: usize = 256;

/// The alias regions that simulated functions take to be the second and third KiB of the page.
pub const REGION_IDS: [u32; 2] = [9001, 9002];
const MOST_REGIONS: usize = 1 << 12;
/// Stands for any address that optimisation may change.
const PRIVATE: u64 = 1;

/// `(pointer, length)`: reads those bytes, or 256 of them, and overwrites them.
pub const TOUCH: &str = "%__gatelift_touch";
/// `(value) -> value`
pub const HIDE: &str = "%__gatelift_hide";
/// `(tag, payload)`: throws, unless the tag is 0.
pub const THROW: &str = "%__gatelift_throw";
/// `()`: takes note of the reference counts.
pub const COUNTS: &str = "%__gatelift_counts";

thread_local! {
    static STATE: &'static State = Box::leak(Box::new(State::new()));
    static HOST: Cell<*const Host> = const { Cell::new(std::ptr::null()) };
    static NO_HOST: Host = Host::default();
}

/// All that changes during a call, apart from memory. It is in cells, since a signal would leave a
/// borrow open.
struct State {
    seed: Cell<u64>,
    trace: Cell<Trace>,
    /// Stands for the memory that only outside functions know of.
    hidden: Cell<u64>,
    /// The same for each of the host's alias regions.
    regions: Box<[Cell<u64>]>,
    heap: Heap,
    counts: Counts,
}

fn state() -> &'static State {
    STATE.with(|state| *state)
}

impl State {
    fn new() -> Self {
        Self {
            seed: Cell::default(),
            trace: Cell::default(),
            hidden: Cell::default(),
            regions: vec![Cell::new(0); MOST_REGIONS].into(),
            heap: Heap::new(),
            counts: Counts::new(),
        }
    }

    /// Adds to the trace an event that is no call. 0 is no event.
    fn note(&self, event: u64) {
        if event != 0 {
            self.trace.update(|trace| Trace {
                hash: hash((trace.hash, event)),
                ..trace
            });
        }
    }

    /// Adds to the trace a call that may do anything, and has seen `seen`.
    fn note_call(&self, seen: u64) {
        self.hidden.set(seen);
        self.trace.update(|trace| Trace {
            calls: trace.calls + 1,
            hash: seen,
        });
    }

    fn region(&self, host: &Host, id: u32) -> &Cell<u64> {
        let position = host.regions.binary_search(&id).unwrap_or_default();
        &self.regions[position]
    }

    fn hash_regions(&self, hasher: &mut FxHasher) {
        let count = with_host(|host| host.regions.len());
        for region in &self.regions[..count] {
            hasher.write_u64(region.get());
        }
    }

    /// Hashes all the memory that the outside can reach.
    fn hash_memory(&self, sight: Sight, hasher: &mut FxHasher) {
        with_memory(|page| self.heap.hash_bytes(page, sight, hasher));
        self.heap.hash_escaped(sight, hasher);
        self.hash_regions(hasher);
    }
}

pub fn heap() -> &'static Heap {
    &state().heap
}

impl Host {
    /// Does `work` in a world that has this host.
    pub fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Restore(*const Host);
        impl Drop for Restore {
            fn drop(&mut self) {
                HOST.set(self.0);
            }
        }
        let _outer = Restore(HOST.replace(self));
        work()
    }
}

pub fn with_host<T>(work: impl FnOnce(&Host) -> T) -> T {
    // SAFETY: `Host::run` takes the pointer back before its borrow ends.
    match unsafe { HOST.get().as_ref() } {
        Some(host) => work(host),
        None => NO_HOST.with(work),
    }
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

    /// These bytes, if they lie in the page, in constant data, or in an object that is live.
    pub fn find(&mut self, address: u64, length: usize) -> Option<&mut [u8]> {
        let end = address.checked_add(length as u64)?;
        if !ANNEX.contains(&address) {
            let offset = address.wrapping_sub(MEMORY) as usize;
            return self.bytes().get_mut(offset..)?.get_mut(..length);
        }
        let extent = extent(address)?;
        // SAFETY: as above.
        (end <= extent.end).then(|| unsafe { annex::bytes(address..end) })
    }
}

pub fn with_memory<T>(work: impl FnOnce(&mut [u8]) -> T) -> T {
    work(Page.bytes())
}

/// The constant data or the live object that `address`, which is in the annex, points into.
pub fn extent(address: u64) -> Option<Range<u64>> {
    let constants = with_host(Host::constants_range);
    if constants.contains(&address) {
        return Some(constants);
    }
    let object = heap().object_at(address)?;
    (!object.is_freed).then(|| object.range())
}

pub fn is_constant(address: u64) -> bool {
    annex::CONSTANTS.contains(&address)
        || heap().object_at(address).is_some_and(|it| it.is_constant)
}

/// The parts of the annex that hold anything.
pub fn annex_in_use() -> Vec<Range<u64>> {
    let arguments = heap().objects().take_while(|object| object.is_argument());
    let mut ranges: Vec<_> = arguments.map(|object| object.range()).collect();
    ranges.push(HEAP.start..heap().top());
    ranges.push(with_host(Host::constants_range));
    ranges.retain(|range| !range.is_empty());
    ranges
}

/// The byte order of the machine that the world is part of.
pub fn endianness() -> Endianness {
    match with_host(|host| host.is_big_endian) {
        true => Endianness::Big,
        false => Endianness::Little,
    }
}

fn decode_word(bytes: [u8; 8]) -> u64 {
    match endianness() {
        Endianness::Big => u64::from_be_bytes(bytes),
        Endianness::Little => u64::from_le_bytes(bytes),
    }
}

fn encode_word(word: u64) -> [u8; 8] {
    match endianness() {
        Endianness::Big => word.to_be_bytes(),
        Endianness::Little => word.to_le_bytes(),
    }
}

/// Fills `memory` with small numbers, noise and pointers into the page.
fn fill_plausibly(memory: &mut [u8], rng: &mut Rng) {
    let pointer_share = rng.u8(..4);
    let (words, rest) = memory.as_chunks_mut();
    for word in words {
        *word = encode_word(plausible(rng, pointer_share));
    }
    rest.fill(0);
}

/// Fills memory afresh, and forgets all calls, allocations and counts.
pub fn reset(seed: u64) {
    with_memory(|memory| fill_plausibly(memory, &mut Rng::with_seed(seed)));
    let state = state();
    state.seed.set(seed);
    state.hidden.set(seed);
    state.trace.set(Trace {
        calls: 0,
        hash: seed,
    });
    state.heap.clear();
    state.counts.clear();
    with_host(|host| {
        for region in &state.regions[..host.regions.len()] {
            region.set(0);
        }
        // This also maps the annex, which cannot be done during a call.
        with_annex(host.constants_range(), |bytes| {
            bytes.copy_from_slice(&host.constants)
        });
    });
}

/// The arguments alone decide the world, so writing them down is enough to replay a call.
pub fn reset_for(func: &Function, arguments: &[DataValue]) {
    let cells: Vec<_> = arguments.iter().map(to_cell).collect();
    reset(hash(cells));
    place_arguments(func, arguments);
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
    let is_private = is_private || HEAP.contains(&context);
    let context = if is_private { PRIVATE } else { context };
    // A context may be a narrow value in a wide place.
    state().trace.update(|trace| Trace {
        hash: hash((trace.hash, context as u32)),
        ..trace
    });
}

pub fn trace() -> Trace {
    state().trace.get()
}

/// `pointer_share` is in thirds.
fn plausible(rng: &mut Rng, pointer_share: u8) -> u64 {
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

/// Hashes the page, but not the addresses of allocations in it. Those move when another one
/// vanishes.
pub fn hash_page() -> u64 {
    let mut hasher = FxHasher::default();
    with_memory(|page| heap().hash_bytes(page, Sight::Passing, &mut hasher));
    hasher.finish()
}

pub fn hash(value: impl Hash) -> u64 {
    let mut hasher = FxHasher::default();
    value.hash(&mut hasher);
    hasher.finish()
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
