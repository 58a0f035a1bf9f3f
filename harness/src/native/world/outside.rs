//! Stand-ins for the functions that a program calls but does not define.
//!
//! Each does as much as its attributes allow. What it does is a hash of all that it may see, so it
//! does the same whenever the passes are entitled to think so. Only a function that may do anything
//! leaves a mark in the trace, since a call of another may be merged, moved or removed.

use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::LazyLock;

use cranelift_codegen::ir::{Signature, types};
use cranelift_codegen::isa::CallConv;
use fastrand::Rng;
use gatelift::{Memory, Returns};
use rustc_hash::FxHasher;

use super::annex::{HEAP, with_annex};
use super::counts::Counter;
use super::heap::{Object, Sight};
use super::host::{Host, ROOM_IN_PAGE};
use super::{
    COUNTS, HIDE, MEMORY, PRIVATE, Page, REGION_IDS, State, THROW, TOUCH, VOLATILE_BYTES, bits,
    decode_word, fill_plausibly, hash, plausible, state, with_host, with_memory,
};
use crate::attributes::{Allocation, FunctionAttributes, ValueAttributes};
use crate::outcome::Outcome;

/// The most bytes that are read or written through one argument.
const MOST_TOUCHED: usize = 256;
/// The size of a `noalias` result, unless more is declared readable.
const FRESH_SIZE: u64 = 256;
/// One call in this many does not come back, if its callee has few effects but need not return.
const EXIT_ODDS: u32 = 16;
const REGION_SIZE: u64 = 1024;

const FULL: Exit = Exit::Crash("the simulated heap is full");

static UNDECLARED: LazyLock<FunctionAttributes> = LazyLock::new(FunctionAttributes::default);

pub struct UnknownFunction {
    pub name: String,
    pub signature: Signature,
}

pub struct Exception {
    pub tag: u32,
    pub payload: [u64; 2],
}

/// How a call ends that does not return.
pub enum Exit {
    Throw(Exception),
    /// It ends the program.
    Halt,
    /// The program has misused it, or cannot be simulated any further.
    Crash(&'static str),
}

impl From<Exit> for Outcome {
    fn from(exit: Exit) -> Self {
        match exit {
            Exit::Throw(Exception { tag, payload }) => Self::Threw { tag, payload },
            Exit::Halt => Self::Halted,
            Exit::Crash(cause) => Self::Crashed(cause.to_owned()),
        }
    }
}

/// The machine that makes a call.
pub trait Caller {
    fn is_on_stack(&self, address: u64) -> bool;
    fn is_code(&self, address: u64) -> bool;
    /// `None` if there is no such memory.
    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Option<()>;
    fn write(&mut self, address: u64, bytes: &[u8]) -> Option<()>;

    /// Whether this is the address of a frame or of a function, which optimisation may change.
    fn is_private(&self, address: u64) -> bool {
        self.is_on_stack(address) || self.is_code(address)
    }
}

impl UnknownFunction {
    /// Takes its arguments from `cells`, and leaves its results there.
    pub fn call(&self, cells: &mut [u128], caller: &mut dyn Caller) -> Result<(), Exit> {
        with_host(|host| {
            let mut call = Call {
                callee: self,
                attributes: host.function(&self.name).unwrap_or(&UNDECLARED),
                host,
                state: state(),
                cells,
                caller,
            };
            match &*self.name {
                // It may stand for an allocator, and must then do as one does.
                HIDE if call.attributes.allocates.is_none() => Ok(()),
                COUNTS => {
                    call.state.note(call.counts());
                    Ok(())
                }
                _ => call.run(),
            }
        })
    }
}

struct Call<'a> {
    callee: &'a UnknownFunction,
    attributes: &'a FunctionAttributes,
    host: &'a Host,
    state: &'a State,
    cells: &'a mut [u128],
    caller: &'a mut dyn Caller,
}

/// The bytes that a call uses through one of its arguments.
struct Touch {
    address: u64,
    length: usize,
    writes: bool,
}

impl Call<'_> {
    fn run(&mut self) -> Result<(), Exit> {
        let attributes = self.attributes;
        let released = attributes.releases.map(|position| self.argument(position));
        let is_last_release = self.manage_memory()?;
        if attributes.manages_memory() && !is_last_release && attributes.returns != Returns::Never {
            return self.give_results(&mut Rng::with_seed(hash(&self.callee.name)));
        }

        let seen = self.look()?;
        let mut rng = Rng::with_seed(seen);
        self.change_memory(seen, &mut rng)?;
        if let Some(object) = released.filter(|object| HEAP.contains(object)) {
            self.state.heap.free(object);
        }
        match self.exit(seen) {
            Some(exit) => Err(exit),
            None => self.give_results(&mut rng),
        }
    }

    fn argument(&self, position: usize) -> u64 {
        let param = self.callee.signature.params.get(position);
        param.map_or(0, |param| {
            bits(&self.cells[position], param.value_type) as u64
        })
    }

    /// What stands for `word`, which may be an address that optimisation changes.
    fn show(&self, word: u64, sight: Sight) -> u64 {
        if self.caller.is_private(word) {
            PRIVATE
        } else {
            self.state.heap.show(word, sight)
        }
    }

    fn counts(&self) -> u64 {
        let show = |object| self.show(object, Sight::Passing);
        self.state.counts.digest(show)
    }

    /// Frees, retains and releases. Returns whether it releases the last reference.
    fn manage_memory(&self) -> Result<bool, Exit> {
        if let Some(position) = self.attributes.frees {
            self.free(self.argument(position))?;
        }
        if let Some(position) = self.attributes.retains {
            let counter = self.counter(position)?;
            self.state.counts.add(counter, 1).ok_or(FULL)?;
        }
        let Some(position) = self.attributes.releases else {
            return Ok(false);
        };
        let counter = self.counter(position)?;
        let is_last = self.first_count(counter.object) + self.state.counts.change(counter) == 1;
        // The count then stays at one, as that of the next object to be put there.
        if !is_last {
            self.state.counts.add(counter, -1).ok_or(FULL)?;
        }
        Ok(is_last)
    }

    fn free(&self, address: u64) -> Result<(), Exit> {
        if self.caller.is_private(address) {
            return Err(Exit::Crash("it frees a slot"));
        }
        let heap = &self.state.heap;
        let family = hash(&self.attributes.family);
        match heap.object_at(address).filter(|it| !it.is_argument()) {
            Some(object) if object.is_freed => return Err(Exit::Crash("it frees memory twice")),
            Some(object) if object.start != address => {
                return Err(Exit::Crash("it frees the middle of an allocation"));
            }
            Some(object) if object.family.is_some_and(|own| own != family) => {
                return Err(Exit::Crash("it frees an allocation of another family"));
            }
            Some(_) => heap.free(address),
            // The caller allocated it, and so would notice.
            None => self.state.note(hash((family, address)) | 1),
        }
        Ok(())
    }

    fn counter(&self, position: usize) -> Result<Counter, Exit> {
        let object = self.argument(position);
        if self
            .state
            .heap
            .object_at(object)
            .is_some_and(|it| it.is_freed)
        {
            return Err(Exit::Crash("it counts a reference to freed memory"));
        }
        let family = hash(&self.attributes.family);
        Ok(Counter { object, family })
    }

    fn first_count(&self, object: u64) -> i64 {
        if HEAP.contains(&object) || self.caller.is_private(object) {
            1
        } else {
            Rng::with_seed(hash((self.state.seed.get(), object))).i64(1..4)
        }
    }

    /// Returns a hash of all that the call may see.
    fn look(&mut self) -> Result<u64, Exit> {
        let may_do_anything = self.attributes.memory == Memory::Any;
        let mut hasher = FxHasher::default();
        let past = match self.attributes.memory {
            Memory::Any => self.state.trace.get().hash,
            Memory::Reads => self.state.hidden.get(),
            _ => self.state.seed.get(),
        };
        (past, &self.callee.name).hash(&mut hasher);
        for (position, param) in self.callee.signature.params.iter().enumerate() {
            let may_keep = may_do_anything && !self.attributes.noescape.contains(&position);
            let sight = if may_keep {
                Sight::Escapes
            } else {
                Sight::Passing
            };
            hasher.write_u128(match param.value_type {
                types::I64 => self.show(self.argument(position), sight).into(),
                ty => bits(&self.cells[position], ty),
            });
        }

        match &self.attributes.memory {
            Memory::Any if self.host.is_empty() => with_memory(|memory| hasher.write(memory)),
            Memory::Any => {
                self.state.hash_memory(Sight::Escapes, &mut hasher);
                if !self.attributes.releases_nothing {
                    hasher.write_u64(self.counts());
                }
            }
            Memory::Reads => self.state.hash_memory(Sight::Passing, &mut hasher),
            Memory::Regions { reads, writes } => {
                for &id in reads.iter().chain(writes) {
                    self.look_at_region(id, &mut hasher);
                }
            }
            _ => {}
        }
        self.look_through_arguments(&mut hasher)?;

        let seen = hasher.finish();
        if may_do_anything {
            self.state.note_call(seen);
        }
        Ok(seen)
    }

    fn look_at_region(&self, id: u32, hasher: &mut FxHasher) {
        hasher.write_u64(self.state.hidden.get());
        hasher.write_u64(self.state.region(self.host, id).get());
        if let Some(range) = region_in_page(id)
            && let Some(bytes) = Page.find(range.start, REGION_SIZE as usize)
        {
            self.state.heap.hash_bytes(bytes, Sight::Passing, hasher);
        }
    }

    fn look_through_arguments(&mut self, hasher: &mut FxHasher) -> Result<(), Exit> {
        let mut buffer = [0; MOST_TOUCHED];
        if self.host.is_empty() {
            // Filetests hold the results that follow from this hash.
            let bytes = match self.touch(0) {
                Some(touch) => self.read(&touch, &mut buffer)?,
                None => &[],
            };
            hasher.write(bytes);
            return Ok(());
        }
        for position in 0..self.callee.signature.params.len() {
            if let Some(touch) = self.touch(position) {
                let (words, rest) = self.read(&touch, &mut buffer)?.as_chunks();
                for &word in words {
                    hasher.write_u64(self.show(decode_word(word), Sight::Passing));
                }
                hasher.write(rest);
            }
        }
        Ok(())
    }

    fn read<'b>(&mut self, touch: &Touch, buffer: &'b mut [u8]) -> Result<&'b [u8], Exit> {
        let bytes = &mut buffer[..touch.length];
        self.caller.read(touch.address, bytes).ok_or(BAD_POINTER)?;
        Ok(bytes)
    }

    /// The bytes that it uses through the argument at `position`.
    fn touch(&self, position: usize) -> Option<Touch> {
        let address = self.argument(position);
        if self.callee.name == TOUCH {
            let length = self.argument(1).min(MOST_TOUCHED as u64) as usize;
            return (position == 0 && length != 0).then_some(Touch {
                address,
                length,
                writes: true,
            });
        }

        let attributes = self.attributes;
        let parameter = attributes.parameters.get(&position);
        let readable = parameter.map_or(0, |parameter| parameter.readable);
        let writes = match attributes.memory {
            Memory::ReadsArguments | Memory::Reads => false,
            Memory::Arguments => true,
            Memory::Any if readable != 0 || attributes.noescape.contains(&position) => true,
            _ => return None,
        };
        let pointers = attributes.pointers.as_ref();
        if self.callee.signature.params[position].value_type != types::I64
            || pointers.is_some_and(|pointers| !pointers.contains(&position))
        {
            return None;
        }

        // An allocation may become a slot, and the size of a slot is not known here.
        let is_on_stack = self.caller.is_on_stack(address);
        let length = match readable {
            0 if is_on_stack || HEAP.contains(&address) => 1,
            0 => 8,
            _ => readable.min(MOST_TOUCHED as u64) as usize,
        };
        let exists = is_on_stack || HEAP.contains(&address) || Page.find(address, length).is_some();
        let is_constant =
            super::is_constant(address) || parameter.is_some_and(|it| it.bytes.is_some());
        exists.then_some(Touch {
            address,
            length,
            writes: writes && !is_constant,
        })
    }

    fn change_memory(&mut self, seen: u64, rng: &mut Rng) -> Result<(), Exit> {
        let mut buffer = [0; MOST_TOUCHED];
        for position in 0..self.callee.signature.params.len() {
            if let Some(touch) = self.touch(position).filter(|touch| touch.writes) {
                let bytes = &mut buffer[..touch.length];
                rng.fill(bytes);
                self.caller.write(touch.address, bytes).ok_or(BAD_POINTER)?;
            }
        }

        match &self.attributes.memory {
            Memory::Any => {
                with_memory(|memory| memory[rng.usize(..VOLATILE_BYTES)] ^= rng.u8(1..));
                self.change_escaped_object(seen);
            }
            Memory::Regions { writes, .. } => {
                for &id in writes {
                    self.state.region(self.host, id).set(seen);
                    if let Some(range) = region_in_page(id) {
                        let word = rng.u64(..).to_le_bytes();
                        let address = range.start + 8 * rng.u64(..2);
                        self.caller.write(address, &word).ok_or(BAD_POINTER)?;
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn change_escaped_object(&self, seen: u64) {
        let heap = &self.state.heap;
        let name = (seen >> 32) as usize % heap.escaped_count().max(1);
        let is_writable = |object: &Object| !object.is_freed && !object.is_constant;
        if let Some(object) = heap.escaped_object(name).filter(is_writable) {
            with_annex(object.range(), |bytes| {
                // A changed pointer would lead to different places before and after.
                let holds_address =
                    |&word| self.show(decode_word(word), Sight::Passing) != decode_word(word);
                if !bytes.first_chunk().is_some_and(holds_address)
                    && let Some(first) = bytes.first_mut()
                {
                    *first ^= seen as u8 | 1;
                }
            });
        }
    }

    /// How the call ends, unless it returns.
    fn exit(&self, seen: u64) -> Option<Exit> {
        if self.callee.name == THROW {
            let tag = self.argument(0) as u32;
            let payload = [self.argument(1), !self.argument(1)];
            return (tag != 0).then_some(Exit::Throw(Exception { tag, payload }));
        }
        let mut rng = Rng::with_seed(!seen);
        let exits = match self.attributes.returns {
            Returns::Never => true,
            // The trace already shows a call that is lost or out of place.
            Returns::Maybe => self.attributes.memory != Memory::Any && rng.u32(..EXIT_ODDS) == 0,
            _ => false,
        };
        if !exits {
            return None;
        }
        // Under any other convention the unwinder would have to restore registers.
        let may_throw =
            self.callee.signature.call_conv == CallConv::Tail && !self.attributes.is_nothrow;
        if may_throw && rng.bool() {
            let tag = rng.u32(1..4);
            let payload = [rng.u32(..).into(), rng.u32(..).into()];
            return Some(Exit::Throw(Exception { tag, payload }));
        }
        self.state.note(seen | 1);
        Some(Exit::Halt)
    }

    fn give_results(&mut self, rng: &mut Rng) -> Result<(), Exit> {
        // The first result overwrites the first argument, and the others need no argument.
        for (position, result) in self.callee.signature.returns.iter().enumerate() {
            let ty = result.value_type;
            let value = plausible(rng, u8::from(ty == types::I64));
            let noise = u128::from(value) * if rng.bool() { 1 } else { 1 << 64 | 1 };
            let declared = self.attributes.results.get(&position);
            let allocation = self.attributes.allocates.as_ref();
            self.cells[position] = match (declared, allocation) {
                (_, Some(allocation)) if position == 0 && ty == types::I64 => {
                    self.allocate(allocation)?.into()
                }
                (Some(declared), _) if ty == types::I64 && declared.is_pointer() => {
                    self.pointer(declared, rng)?.into()
                }
                (Some(declared), _) => declared.conform(bits(&noise, ty), ty, rng),
                (None, _) => noise,
            };
        }
        Ok(())
    }

    fn allocate(&self, allocation: &Allocation) -> Result<u64, Exit> {
        let factors = allocation
            .times
            .iter()
            .map(|&position| self.argument(position));
        let object = Object {
            size: factors.fold(allocation.bytes, u64::saturating_mul),
            is_initialised: allocation.is_zeroed,
            family: Some(hash(&self.attributes.family)),
            ..Object::default()
        };
        self.state
            .heap
            .allocate(object, allocation.align)
            .ok_or(FULL)
    }

    fn pointer(&self, result: &ValueAttributes, rng: &mut Rng) -> Result<u64, Exit> {
        if !result.is_noalias {
            return Ok(match result.readable {
                ..=ROOM_IN_PAGE => MEMORY + 16 * rng.u64(..128),
                _ => self.host.zeros,
            });
        }
        let object = Object {
            size: result.readable.max(FRESH_SIZE),
            is_initialised: true,
            ..Object::default()
        };
        let start = self.state.heap.allocate(object, 16).ok_or(FULL)?;
        with_annex(start..start + object.size, |bytes| {
            fill_plausibly(bytes, rng)
        });
        Ok(start)
    }
}

const BAD_POINTER: Exit = Exit::Crash("it passes a bad pointer");

/// Attributes do not say where a region lies, so only those of `REGION_IDS` have a place.
fn region_in_page(id: u32) -> Option<Range<u64>> {
    let position = REGION_IDS.iter().position(|&known| known == id)?;
    let start = MEMORY + REGION_SIZE * (1 + position as u64);
    Some(start..start + REGION_SIZE)
}
