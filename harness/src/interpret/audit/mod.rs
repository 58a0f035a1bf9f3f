//! Looks for a false attribute in one run of a program. Simulated functions keep to theirs, so this
//! is about defined functions, bodies and constant data.

mod contract;
mod origins;

use std::collections::HashMap;

use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::{Block, Function, Inst, LibCall};
use gatelift::Memory;

use self::contract::{Contract, Use};
use self::origins::{Origins, Tracker};
use super::machine::{self, Limits};
use super::stop::{Stop, broken};
use super::watcher::{Access, Watcher};
use crate::attributes::FunctionAttributes;
use crate::clif;
use crate::native::world::{self, Host};
use crate::outcome::Outcome;

const MOST_STEPS: u64 = 200_000;

/// Why a difference is not the fault of the passes.
pub enum Breach {
    /// An attribute is false.
    Certain(String),
    /// An attribute is false, unless no real caller would pass the arguments of this run.
    OnTheseArguments(String),
    /// The attributes allow a rewrite whose effects the simulation cannot tell from a fault.
    Opaque(String),
}

/// `functions` must have been staged, and the world reset. With `is_endless`, the call has not
/// ended natively.
pub fn audit(
    functions: &[Function],
    entry: usize,
    arguments: &[DataValue],
    is_endless: bool,
) -> Option<Breach> {
    world::with_host(|host| {
        let mut auditor = Auditor {
            host,
            tracker: Tracker::default(),
            contracts: Vec::new(),
            contract_count: 0,
            operands: Vec::new(),
            steps: 0,
            breach: None,
            opacity: None,
        };
        let limits = Limits {
            layout: 0,
            most_steps: MOST_STEPS,
        };
        let outcome = machine::watch(functions, entry, arguments, limits, &mut auditor);
        if let Ok(outcome) = outcome {
            _ = auditor.finish(&outcome, is_endless);
        }
        auditor.breach.or(auditor.opacity.map(Breach::Opaque))
    })
}

struct Auditor<'a> {
    host: &'a Host,
    tracker: Tracker,
    /// Those of the calls in progress, outermost first.
    contracts: Vec<Contract<'a>>,
    contract_count: usize,
    /// Those of the outside call in progress.
    operands: Vec<(u64, Origins)>,
    steps: u64,
    breach: Option<Breach>,
    opacity: Option<String>,
}

impl<'a> Auditor<'a> {
    /// Ends the run at a breach.
    fn enforce(&mut self, verdict: Result<(), Breach>) -> Result<(), Stop> {
        verdict.map_err(|breach| {
            self.breach = Some(breach);
            broken("an attribute is false")
        })
    }

    fn check_each(
        &mut self,
        check: impl FnMut(&mut Contract<'a>) -> Result<(), Breach>,
    ) -> Result<(), Stop> {
        let verdict = self.contracts.iter_mut().rev().try_for_each(check);
        let is_opaque = |it: &&Contract| it.has_effects && it.attributes.manages_memory();
        if let Some(contract) = self.contracts.iter().find(is_opaque) {
            self.opacity = Some(format!(
                "the calls of {} may be removed, and its code has effects that show",
                contract.title()
            ));
        }
        self.enforce(verdict)
    }

    fn check_use(&mut self, used: Use) -> Result<(), Stop> {
        let mut data = self.host.data.iter();
        if used.writes
            && let Some((symbol, _)) = data.find(|(_, place)| place.contains(&used.bytes.start))
        {
            let message = format!("the attributes of {symbol} are false: its data is written");
            return self.enforce(Err(Breach::Certain(message)));
        }
        self.check_each(|contract| contract.check_use(&used))
    }

    fn use_through(
        &mut self,
        origins: Origins,
        address: u64,
        length: usize,
        writes: bool,
    ) -> Result<(), Stop> {
        if length == 0 {
            return Ok(());
        }
        self.check_use(Use {
            bytes: address..address.saturating_add(length as u64),
            writes,
            region: None,
            origins,
        })
    }

    /// Removes and returns the contracts of the calls at `depth` or deeper.
    fn end_contracts(&mut self, depth: usize) -> Vec<Contract<'a>> {
        let first = self.contracts.partition_point(|it| it.depth < depth);
        self.contracts.split_off(first)
    }

    fn finish(&mut self, outcome: &Outcome, is_endless: bool) -> Result<(), Stop> {
        match outcome {
            Outcome::Threw { .. } => self.check_each(|contract| contract.check_throw()),
            Outcome::Trapped(..) | Outcome::Halted => {
                self.check_each(|contract| contract.check_exit(&format!("it ends in `{outcome}`")))
            }
            Outcome::RanOutOfTime if is_endless => {
                self.check_each(|contract| match contract.started_at < MOST_STEPS / 2 {
                    true => contract.check_exit("it does not end"),
                    false => Ok(()),
                })
            }
            _ => Ok(()),
        }
    }

    /// An unknown function reads all the page, and may change the start of it.
    fn use_page(&mut self, memory: &Memory) -> Result<(), Stop> {
        let page_size = world::with_memory(|page| page.len());
        let (read, written) = match memory {
            Memory::Any => (page_size, world::VOLATILE_BYTES),
            Memory::Reads => (page_size, 0),
            _ => return Ok(()),
        };
        for (length, writes) in [(read, false), (written, true)] {
            let used = Use {
                bytes: world::MEMORY..world::MEMORY + length as u64,
                writes,
                region: None,
                origins: Origins::new(),
            };
            self.check_each(|contract| contract.check_noalias(&used))?;
        }
        Ok(())
    }
}

impl Watcher for Auditor<'_> {
    fn enter(&mut self, _: &Function, _: usize) -> Result<(), Stop> {
        self.tracker.enter();
        Ok(())
    }

    fn begin(
        &mut self,
        func: &Function,
        arguments: &[DataValue],
        depth: usize,
        first_slot: usize,
    ) -> Result<(), Stop> {
        let name = func.name.to_string();
        let Some(attributes) = self.host.function(&name) else {
            return Ok(());
        };
        let number = self.contract_count;
        self.contract_count += 1;
        self.tracker
            .operands
            .resize(arguments.len(), Origins::new());
        for (position, origins) in self.tracker.operands.iter_mut().enumerate() {
            origins.insert((number, position));
        }
        let contract = Contract {
            number,
            name,
            attributes,
            arguments: arguments.to_vec(),
            depth,
            first_slot,
            heap_top: world::heap().top(),
            started_at: self.steps,
            has_effects: false,
            reached: HashMap::new(),
        };
        let verdict = contract.check_arguments();
        self.contracts.push(contract);
        self.enforce(verdict)
    }

    fn leave(&mut self) {
        self.tracker.leave();
    }

    fn step(&mut self, func: &Function, inst: Inst, operands: &[DataValue]) {
        self.steps += 1;
        self.tracker.step(func, inst, operands);
    }

    fn arrive(&mut self, func: &Function, block: Block) {
        self.tracker.arrive(func, block);
    }

    fn resume(&mut self, func: &Function, call: Inst) {
        self.tracker.resume(func, call);
    }

    fn end(&mut self, depth: usize, results: Option<&[DataValue]>) -> Result<(), Stop> {
        for contract in self.end_contracts(depth).iter().rev() {
            self.enforce(match results {
                Some(results) => contract.check_return(results, &self.tracker.operands),
                None => contract.check_throw(),
            })?;
        }
        Ok(())
    }

    fn access(&mut self, func: &Function, access: &Access) -> Result<(), Stop> {
        let address = access.address;
        let region = access.flags.alias_region();
        self.check_use(Use {
            bytes: address..address.saturating_add(access.size as u64),
            writes: access.written.is_some(),
            region: region.map(|region| func.dfg.alias_regions[region].user_id),
            origins: self.tracker.operand(usize::from(!access.reads)),
        })?;
        if access.reads {
            if access.size == 8 {
                self.tracker.load(func, address);
            }
            return Ok(());
        }
        let stored = match access.size {
            8 => self.tracker.operand(0),
            _ => Origins::new(),
        };
        self.check_each(|contract| contract.check_store_of(&stored, address))?;
        self.tracker.store(address, stored);
        Ok(())
    }

    fn libcall(&mut self, libcall: LibCall, to: u64, from: u64, length: usize) -> Result<(), Stop> {
        self.use_through(
            self.tracker.operand(0),
            to,
            length,
            libcall != LibCall::Memcmp,
        )?;
        if libcall != LibCall::Memset {
            self.use_through(self.tracker.operand(1), from, length, false)?;
        }
        if matches!(libcall, LibCall::Memcpy | LibCall::Memmove) {
            self.tracker.copy(to, from, length);
        }
        Ok(())
    }

    fn call_outside(&mut self, name: &str, arguments: &[DataValue]) -> Result<(), Stop> {
        if name == world::HIDE || name == world::COUNTS {
            return Ok(());
        }
        // Its results are based on nothing.
        let origins = std::mem::take(&mut self.tracker.operands);
        let addresses = arguments.iter().map(|it| clif::to_bits(it) as u64);
        self.operands = addresses.zip(origins.clone()).collect();

        let undeclared = FunctionAttributes::default();
        let callee = self.host.function(name).unwrap_or(&undeclared);
        self.check_each(|contract| contract.check_call(name, callee))?;
        if let Some(freed) = callee.frees.and_then(|position| origins.get(position)) {
            self.check_each(|contract| contract.check_escape(freed, "it frees"))?;
        }
        match callee.manages_memory() {
            true => Ok(()),
            false => self.use_page(&callee.memory),
        }
    }

    fn touch(&mut self, address: u64, length: usize, writes: bool) -> Result<(), Stop> {
        match self
            .operands
            .iter()
            .find(|(pointer, _)| *pointer == address)
        {
            Some((_, origins)) => self.use_through(origins.clone(), address, length, writes),
            None => Ok(()),
        }
    }
}
