//! Holds one call of a defined function, or of a body, to its attributes.

use std::collections::HashMap;
use std::ops::Range;

use cranelift_codegen::data_value::DataValue;
use gatelift::{Memory, Returns};

use super::Breach;
use super::origins::Origins;
use crate::attributes::{FunctionAttributes, ValueAttributes};
use crate::clif;
use crate::interpret::memory;
use crate::native::world::{self, BODY_MARK, Page};

pub struct Contract<'a> {
    /// Tells this call from all others of the run.
    pub number: usize,
    pub name: String,
    pub attributes: &'a FunctionAttributes,
    pub arguments: Vec<DataValue>,
    /// How many calls were in progress when it began. A tail call inherits it.
    pub depth: usize,
    pub first_slot: usize,
    pub heap_top: u64,
    pub started_at: u64,
    /// Whether it has changed memory that is not its own, or called an unknown function.
    pub has_effects: bool,
    /// How each byte has been reached, if a parameter is `noalias`.
    pub reached: HashMap<u64, Reach>,
}

pub struct Reach {
    /// The `noalias` parameter that the first access was based on.
    through: Option<usize>,
    /// One of two ways, once there has been a second.
    shared: Option<usize>,
    is_written: bool,
}

/// A use of memory.
pub struct Use {
    pub bytes: Range<u64>,
    pub writes: bool,
    pub region: Option<u32>,
    /// Those of the address.
    pub origins: Origins,
}

impl Contract<'_> {
    /// The name as the user knows it.
    pub fn title(&self) -> &str {
        self.name.split(BODY_MARK).next().unwrap_or_default()
    }

    fn explain(&self, key: &str, why: &str) -> String {
        format!("the attribute `{key}` of {} is false: {why}", self.title())
    }

    pub fn broken(&self, key: &str, why: &str) -> Breach {
        Breach::Certain(self.explain(key, why))
    }

    /// Whether `address` is in memory that the call itself has made.
    fn owns(&self, address: u64) -> bool {
        match memory::Memory::nearest_slot(address) {
            Some((slot, _)) => slot >= self.first_slot,
            None => (self.heap_top..world::HEAP.end).contains(&address),
        }
    }

    fn positions<'o>(&self, origins: &'o Origins) -> impl Iterator<Item = usize> + use<'o> {
        let own = origins.range((self.number, 0)..(self.number + 1, 0));
        own.map(|&(_, position)| position)
    }

    pub fn check_arguments(&self) -> Result<(), Breach> {
        for (&position, parameter) in &self.attributes.parameters {
            if let Some(argument) = self.arguments.get(position)
                && let Some(key) = broken_key(parameter, argument)
            {
                let why = format!("its parameter {position} gets {argument}");
                return Err(Breach::OnTheseArguments(self.explain(key, &why)));
            }
        }
        Ok(())
    }

    pub fn check_return(&self, results: &[DataValue], origins: &[Origins]) -> Result<(), Breach> {
        if self.attributes.returns == Returns::Never {
            return Err(self.broken("returns", "it returns"));
        }
        for (position, result) in results.iter().enumerate() {
            let declared = self.attributes.results.get(&position);
            let why = format!("its result {position} is {result}");
            if let Some(key) = declared.and_then(|declared| broken_key(declared, result)) {
                return Err(self.broken(key, &why));
            }
            let is_noalias = declared.is_some_and(|declared| declared.is_noalias);
            let origins = origins.get(position).cloned().unwrap_or_default();
            if is_noalias && self.positions(&origins).next().is_some() {
                return Err(self.broken("noalias", "it returns one of its arguments"));
            }
            self.check_escape(&origins, "it returns")?;
        }
        Ok(())
    }

    /// `how` is what the call does in place of returning.
    pub fn check_exit(&self, how: &str) -> Result<(), Breach> {
        match self.attributes.returns {
            Returns::Always => Err(self.broken("returns", how)),
            _ => Ok(()),
        }
    }

    pub fn check_throw(&self) -> Result<(), Breach> {
        if self.attributes.is_nothrow {
            return Err(self.broken("nothrow", "it throws"));
        }
        self.check_exit("it throws")
    }

    /// A value with these origins gets out, in the way that `how` says.
    pub fn check_escape(&self, origins: &Origins, how: &str) -> Result<(), Breach> {
        let mut positions = self.positions(origins);
        match positions.find(|position| self.attributes.noescape.contains(position)) {
            Some(position) => {
                Err(self.broken("noescape", &format!("{how} its parameter {position}")))
            }
            None => Ok(()),
        }
    }

    pub fn check_store_of(&self, origins: &Origins, address: u64) -> Result<(), Breach> {
        match self.owns(address) {
            true => Ok(()),
            false => self.check_escape(origins, "it stores"),
        }
    }

    pub fn check_use(&mut self, used: &Use) -> Result<(), Breach> {
        let address = used.bytes.start;
        if self.owns(address) || (world::is_constant(address) && !used.writes) {
            return Ok(());
        }
        self.has_effects |= used.writes;
        let pointers = self.attributes.pointers.as_ref();
        let is_pointer = |position| pointers.is_none_or(|it| it.contains(&position));
        let is_argument = self.positions(&used.origins).any(is_pointer);
        let is_allowed = match &self.attributes.memory {
            Memory::None => false,
            Memory::ReadsArguments => is_argument && !used.writes,
            Memory::Arguments => is_argument,
            Memory::Reads => !used.writes,
            Memory::Regions { reads, writes } => {
                let readable = reads.iter().filter(|_| !used.writes);
                let mut allowed = writes.iter().chain(readable);
                allowed.any(|&id| used.region.is_none_or(|region| region == id))
            }
            _ => true,
        };
        if !is_allowed && !self.attributes.manages_memory() {
            let verb = if used.writes { "writes" } else { "reads" };
            let why = match memory::Memory::is_on_stack(address) {
                true => format!("it {verb} a caller's slot"),
                false => format!("it {verb} {address:#x}"),
            };
            return Err(self.broken("memory", &why));
        }
        self.check_constant_parameters(used)?;
        self.check_noalias(used)
    }

    fn check_constant_parameters(&self, used: &Use) -> Result<(), Breach> {
        for (&position, parameter) in &self.attributes.parameters {
            if let Some(bytes) = parameter.bytes.as_ref().filter(|_| used.writes)
                && let Some(argument) = self.arguments.get(position)
            {
                let start = clif::to_bits(argument) as u64;
                let end = start.saturating_add(bytes.len() as u64);
                if used.bytes.start < end && start < used.bytes.end {
                    let why = format!("those of its parameter {position} are written");
                    return Err(self.broken("bytes", &why));
                }
            }
        }
        Ok(())
    }

    pub fn check_noalias(&mut self, used: &Use) -> Result<(), Breach> {
        let parameters = &self.attributes.parameters;
        if !parameters.values().any(|parameter| parameter.is_noalias) {
            return Ok(());
        }
        let is_noalias =
            |position: &usize| parameters.get(position).is_some_and(|it| it.is_noalias);
        let through = self.positions(&used.origins).find(is_noalias);
        for address in used.bytes.clone() {
            let reach = self.reached.entry(address).or_insert(Reach {
                through,
                shared: None,
                is_written: false,
            });
            reach.is_written |= used.writes;
            if reach.through != through {
                reach.shared = reach.through.or(through);
            }
            if let Some(position) = reach.shared.filter(|_| reach.is_written) {
                let why = format!(
                    "memory that changes is reached both through its parameter {position} and in \
                     another way"
                );
                // The page is where generated pointers meet by chance.
                return Err(match world::is_in_page(address) {
                    true => Breach::OnTheseArguments(self.explain("noalias", &why)),
                    false => self.broken("noalias", &why),
                });
            }
        }
        Ok(())
    }

    /// It calls the import `name`, whose own accesses through its arguments are checked apart.
    pub fn check_call(&mut self, name: &str, callee: &FunctionAttributes) -> Result<(), Breach> {
        let sees_counts =
            callee.memory == Memory::Any && !callee.releases_nothing && !callee.manages_memory();
        if self.attributes.releases_nothing && sees_counts {
            return Err(self.broken(
                "releases-nothing",
                &format!("it calls {name}, which may release"),
            ));
        }
        if callee.manages_memory() {
            return Ok(());
        }
        self.has_effects |= callee.memory == Memory::Any;
        let is_allowed = match (&self.attributes.memory, &callee.memory) {
            (Memory::Any, _) => true,
            (_, Memory::None | Memory::ReadsArguments | Memory::Arguments) => true,
            (Memory::Reads, Memory::Reads) => true,
            (Memory::Reads, Memory::Regions { writes, .. }) => writes.is_empty(),
            (
                Memory::Regions { reads, writes },
                Memory::Regions {
                    reads: read,
                    writes: written,
                },
            ) => {
                written.iter().all(|id| writes.contains(id))
                    && read
                        .iter()
                        .all(|id| reads.contains(id) || writes.contains(id))
            }
            (_, Memory::Regions { reads, writes }) => reads.is_empty() && writes.is_empty(),
            _ => false,
        };
        match is_allowed || self.attributes.manages_memory() {
            true => Ok(()),
            false => Err(self.broken("memory", &format!("it calls {name}, which may do more"))),
        }
    }
}

/// The key of an attribute that `value` does not have.
fn broken_key(declared: &ValueAttributes, value: &DataValue) -> Option<&'static str> {
    let bits = clif::to_bits(value);
    if declared.is_nonnull && value.ty().is_int() && bits == 0 {
        return Some("nonnull");
    }
    if !declared.admits(bits, value.ty()) {
        return Some("range");
    }
    // The bytes of a slot are out of reach here.
    let address = world::with_host(|host| host.locate(bits as u64));
    if declared.extent() == 0 || memory::Memory::is_on_stack(address) {
        return None;
    }
    match (
        Page.find(address, declared.extent() as usize),
        &declared.bytes,
    ) {
        (Some(found), Some(bytes)) if !found.starts_with(bytes) => Some("bytes"),
        (Some(_), _) => None,
        (None, Some(_)) => Some("bytes"),
        (None, None) => Some("readable"),
    }
}
