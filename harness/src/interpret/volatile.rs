//! Compares the volatile accesses of two versions of a program, which native code does not show.
//!
//! Both must make the same ones in the same order, each with the same memory and after the same
//! outside calls.
//!
//! An optimised function may have lost all its alias regions, so its accesses are told by their
//! addresses. Only those bytes of the page are compared that the original uses in no other way than
//! as volatile. A load of another size is there taken for an ordinary one that has been speculated.

use std::collections::HashSet;
use std::fmt;

use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::{Function, LibCall};

use super::machine::{self, Limits};
use super::memory::Memory;
use super::stop::Stop;
use super::watcher::{Access, Watcher};
use crate::clif;
use crate::native::world::{self, Trace};
use crate::outcome::Outcome;
use crate::version;

/// Of a run that is longer, only the start is compared.
const MOST_STEPS: u64 = 20_000;
const MOST_EVENTS: usize = 64;
/// No pass makes code this many times slower.
const SLOWDOWN: u64 = 20;

#[derive(PartialEq)]
struct Event {
    address: u64,
    size: usize,
    written: Option<u128>,
    has_volatile_flag: bool,
    outside_calls: Trace,
    memory_hash: u64,
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.written {
            Some(bits) => write!(
                f,
                "a {}-byte store of {bits:#x} to {:#x}",
                self.size, self.address
            ),
            None => write!(f, "a {}-byte load from {:#x}", self.size, self.address),
        }?;
        if self.has_volatile_flag {
            f.write_str(" marked `volatile`")?;
        }
        Ok(())
    }
}

/// The volatile accesses of one call of the original.
pub struct VolatileAccesses<'a> {
    regions: &'a [u32],
    events: Vec<Event>,
    /// The bytes that `events` use.
    watched: HashSet<u64>,
    /// Whether the call ended.
    is_complete: bool,
}

impl<'a> VolatileAccesses<'a> {
    /// `None` if the interpreter cannot run the call. The world must have been reset.
    pub fn record(
        regions: &'a [u32],
        functions: &[Function],
        entry: usize,
        arguments: &[DataValue],
    ) -> Option<Self> {
        let mut log = Log::new(regions, None, MOST_EVENTS);
        let is_complete = log.run(functions, entry, arguments, MOST_STEPS)?;
        let Log {
            mut events,
            ordinary,
            ..
        } = log;
        // An access that is left out takes all its bytes with it, and so perhaps other accesses.
        let mut unwatched = ordinary;
        while let Some(position) = events
            .iter()
            .position(|event| bytes(event).any(|byte| unwatched.contains(&byte)))
        {
            unwatched.extend(bytes(&events.remove(position)));
        }
        let watched = events.iter().flat_map(bytes).collect();
        Some(Self {
            regions,
            events,
            watched,
            is_complete,
        })
    }

    /// Whether `access` is a load that is unlike every volatile access.
    fn may_be_speculated(&self, access: &Access) -> bool {
        let is_like = |event: &Event| (event.address, event.size) == (access.address, access.size);
        access.written.is_none() && !self.events.iter().any(is_like)
    }

    /// How the same call of the optimised `functions` differs. The world must have been reset.
    pub fn difference(
        &self,
        functions: &[Function],
        entry: usize,
        arguments: &[DataValue],
    ) -> Option<String> {
        if self.events.is_empty() {
            return None;
        }
        let wanted = self.events.len() + usize::from(self.is_complete);
        let mut log = Log::new(self.regions, Some(self), wanted);
        log.run(functions, entry, arguments, SLOWDOWN * MOST_STEPS)?;

        let position =
            (0..wanted).find(|&position| self.events.get(position) != log.events.get(position))?;
        let describe = |event: Option<&Event>| event.map_or("nothing".to_owned(), Event::to_string);
        let old = describe(self.events.get(position));
        let new = describe(log.events.get(position));
        let new = if old == new {
            "it at another moment"
        } else {
            &new
        };
        Some(format!(
            "made {old} as volatile access {}, and now makes {new}",
            position + 1
        ))
    }
}

fn bytes(event: &Event) -> impl Iterator<Item = u64> + use<> {
    (event.address..=u64::MAX).take(event.size)
}

struct Log<'a> {
    regions: &'a [u32],
    /// `None` while the original runs.
    original: Option<&'a VolatileAccesses<'a>>,
    /// The run is ended once there are this many.
    most_events: usize,
    events: Vec<Event>,
    /// The bytes that have been used in some other way than as volatile.
    ordinary: HashSet<u64>,
}

impl<'a> Log<'a> {
    fn new(
        regions: &'a [u32],
        original: Option<&'a VolatileAccesses<'a>>,
        most_events: usize,
    ) -> Self {
        Self {
            regions,
            original,
            most_events,
            events: Vec::new(),
            ordinary: HashSet::new(),
        }
    }

    /// Returns whether the call ended.
    fn run(
        &mut self,
        functions: &[Function],
        entry: usize,
        arguments: &[DataValue],
        most_steps: u64,
    ) -> Option<bool> {
        match machine::watch(
            functions,
            entry,
            arguments,
            Limits {
                layout: 0,
                most_steps,
            },
            self,
        )
        .ok()?
        {
            Outcome::Crashed(_) | Outcome::RanOutOfStack => None,
            outcome => Some(outcome != Outcome::RanOutOfTime),
        }
    }

    fn note_ordinary(&mut self, address: u64, length: usize) {
        if self.original.is_none() && !Memory::is_on_stack(address) {
            self.ordinary.extend((address..=u64::MAX).take(length));
        }
    }
}

fn has_regions(func: &Function) -> bool {
    clif::insts(func)
        .filter_map(|inst| func.dfg.insts[inst].memflags_data(&func.dfg))
        .any(|flags| flags.alias_region().is_some())
}

/// What an outside function accesses is not watched, since no pass sees it.
impl Watcher for Log<'_> {
    fn access(&mut self, func: &Function, access: &Access) -> Result<(), Stop> {
        let &Access { address, size, .. } = access;
        let region = access
            .flags
            .alias_region()
            .map(|region| func.dfg.alias_regions[region].user_id);
        let has_volatile_flag = version::has_volatile_flag(access.flags);
        let is_volatile =
            has_volatile_flag || region.is_some_and(|region| self.regions.contains(&region));
        let is_event = match self.original {
            None => is_volatile && !Memory::is_on_stack(address),
            Some(original) => {
                let may_be_volatile = || !has_regions(func) && !original.may_be_speculated(access);
                original.watched.contains(&address) && (is_volatile || may_be_volatile())
            }
        };
        if !is_event {
            self.note_ordinary(address, size);
            return Ok(());
        }
        let written = access
            .written
            .map(|value| clif::to_bits(value) & (u128::MAX >> (128 - 8 * size)));
        let memory_hash = world::hash_page();
        self.events.push(Event {
            address,
            size,
            written,
            has_volatile_flag,
            outside_calls: world::trace(),
            memory_hash,
        });
        if self.events.len() == self.most_events {
            Err(Stop::Outcome(Outcome::RanOutOfTime))
        } else {
            Ok(())
        }
    }

    fn libcall(&mut self, libcall: LibCall, to: u64, from: u64, length: usize) -> Result<(), Stop> {
        self.note_ordinary(to, length);
        if libcall != LibCall::Memset {
            self.note_ordinary(from, length);
        }
        Ok(())
    }
}
