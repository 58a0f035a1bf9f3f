//! Runs a generated function, and records the bytes that each of its instructions touches.
//!
//! The analyses know neither what memory holds nor which way a branch goes, so the machine leaves
//! both to chance. A loaded pointer is any that has been exposed, and unknown code touches all that
//! has. A run stops short of an access that would break an assumption of the promise.

use std::collections::{BTreeSet, HashMap};

use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{
    AliasRegion, Block, ExternalName, Function, Inst, InstructionData, LibCall, Opcode, StackSlot,
    Value,
};
use fastrand::Rng;

use crate::clif::access::Access;
use crate::clif::constant::Constant;
use crate::clif::{self, calls, edges};
use crate::testing::{self, Values};

/// The blocks that one call may run. It is more than any generated function has, so a run that
/// takes this many has looped.
const MAX_BLOCKS_RUN: usize = 40;
const MAX_CALL_DEPTH: usize = 3;
/// How many objects exist before any frame does. The first is the symbol's, and is exposed
/// from the start.
pub const OUTSIDE_OBJECTS: usize = 3;
const OUTSIDE_SIZE: u32 = 32;

pub type Bytes = BTreeSet<u64>;

/// Returns where `object` starts. Objects lie 4 GiB apart.
fn address_of(object: usize) -> u64 {
    (object as u64 + 1) << 32
}

pub fn object_at(address: u64) -> Option<usize> {
    ((address >> 32) as usize).checked_sub(1)
}

/// Returns the address of a slot of the function that the run starts in.
pub fn slot_address(slot: StackSlot) -> u64 {
    address_of(OUTSIDE_OBJECTS + slot.index())
}

/// One execution of an instruction. A call includes all that its callee does.
pub struct Step {
    pub inst: Inst,
    pub block: Block,
    /// The values just before the instruction runs.
    values: Values,
    pub reads: Bytes,
    pub writes: Bytes,
}

impl Step {
    pub fn value(&self, value: Value) -> u64 {
        self.values[value].bits() as u64
    }

    pub fn touched(&self) -> Bytes {
        &self.reads | &self.writes
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Returned(u64),
    Trapped,
    Looped,
    /// The next step would have left its object, or broken the claim of its alias region.
    Abandoned,
}

pub struct Run {
    pub arguments: [u64; 3],
    pub steps: Vec<Step>,
    pub end: End,
    /// The objects whose addresses have been stored, or given to unknown code.
    pub exposed: BTreeSet<usize>,
}

/// With `has_noalias`, the first argument points to an object that nothing else does.
pub fn run(functions: &[&Function], func: &Function, has_noalias: bool, rng: &mut Rng) -> Run {
    let last = OUTSIDE_OBJECTS - 1;
    let objects = if has_noalias {
        [last, rng.usize(..last)]
    } else {
        [rng.usize(..=last), rng.usize(..=last)]
    };
    let [first, second] = objects.map(|object| address_of(object) + rng.u64(..4));
    let arguments = [first, second, rng.u64(..8)];
    let mut machine = Machine {
        functions,
        rng,
        sizes: vec![OUTSIDE_SIZE; OUTSIDE_OBJECTS],
        exposed: BTreeSet::from([0]),
        depth: 0,
    };
    let mut steps = Vec::new();
    let end = machine.call(func, &arguments, &mut steps);
    Run {
        arguments,
        steps,
        end,
        exposed: machine.exposed,
    }
}

struct Machine<'a> {
    functions: &'a [&'a Function],
    rng: &'a mut Rng,
    /// The size of each object. A slot's becomes 0 when its function returns.
    sizes: Vec<u32>,
    exposed: BTreeSet<usize>,
    depth: usize,
}

struct Frame<'a> {
    func: &'a Function,
    first_object: usize,
    /// The region that each byte has been accessed in.
    regions: HashMap<u64, AliasRegion>,
}

impl Machine<'_> {
    fn call(&mut self, func: &Function, arguments: &[u64], steps: &mut Vec<Step>) -> End {
        if self.depth == MAX_CALL_DEPTH {
            return End::Abandoned;
        }
        let first_object = self.sizes.len();
        self.sizes
            .extend(func.sized_stack_slots.values().map(|slot| slot.size));
        self.depth += 1;
        let frame = Frame {
            func,
            first_object,
            regions: HashMap::new(),
        };
        let end = self.run_body(frame, arguments, steps);
        self.depth -= 1;
        self.sizes[first_object..].fill(0);
        end
    }

    fn run_body(&mut self, mut frame: Frame, arguments: &[u64], steps: &mut Vec<Step>) -> End {
        let func = frame.func;
        let mut values = testing::entry_values(func, arguments.iter().map(|&bits| bits.into()));
        let mut block = clif::entry(func);
        for _ in 0..MAX_BLOCKS_RUN {
            for inst in func.layout.block_insts(block) {
                let mut step = Step {
                    inst,
                    block,
                    values: values.clone(),
                    reads: Bytes::new(),
                    writes: Bytes::new(),
                };
                let outcome = self.execute(&mut frame, &mut step);
                steps.push(step);
                let bits = match outcome {
                    Ok(bits) => bits,
                    Err(end) => return end,
                };
                if let &[result] = func.dfg.inst_results(inst) {
                    values[result] = Constant::new(func.dfg.value_type(result), bits.into());
                }
            }
            let edges: Vec<_> = edges::leaving(func, block).collect();
            block = testing::follow(func, self.rng.choice(edges).unwrap(), &mut values);
        }
        End::Looped
    }

    /// Returns the instruction's result, or 0 if it has none.
    fn execute(&mut self, frame: &mut Frame, step: &mut Step) -> Result<u64, End> {
        let func = frame.func;
        let data = func.dfg.insts[step.inst];
        let args: Vec<_> = func
            .dfg
            .inst_args(step.inst)
            .iter()
            .map(|&arg| step.value(arg))
            .collect();
        if let Some(access) = Access::of(func, step.inst) {
            return self.access(frame, access, step);
        }
        if let InstructionData::StackAddr {
            stack_slot, offset, ..
        } = data
        {
            let start = address_of(frame.first_object + stack_slot.index());
            return Ok(start + i64::from(offset) as u64);
        }
        match data.opcode() {
            Opcode::SymbolValue => Ok(address_of(0)),
            Opcode::Select => Ok(args[self.rng.usize(1..3)]),
            Opcode::Call => self.execute_call(func, &args, step),
            Opcode::Return => Err(End::Returned(args[0])),
            Opcode::Trapnz if args[0] != 0 => Err(End::Trapped),
            _ => {
                if !func.dfg.has_results(step.inst) {
                    return Ok(0);
                }
                let result = testing::compute(func, step.inst, &step.values).unwrap();
                Ok(result.bits() as u64)
            }
        }
    }

    fn access(&mut self, frame: &mut Frame, access: Access, step: &mut Step) -> Result<u64, End> {
        let start = step.value(access.address) + access.offset as u64;
        let bytes = self.bytes(start, access.ty.bytes().into())?;
        if let Some(region) = access.flags.alias_region() {
            for &byte in &bytes {
                let first_region = *frame.regions.entry(byte).or_insert(region);
                if first_region != region {
                    return Err(End::Abandoned);
                }
            }
        }
        match access.stored {
            Some(stored) => {
                self.expose(step.value(stored));
                step.writes = bytes;
            }
            None => step.reads = bytes,
        }
        Ok(if access.ty == I64 {
            self.exposed_pointer()
        } else {
            0
        })
    }

    fn execute_call(&mut self, func: &Function, args: &[u64], step: &mut Step) -> Result<u64, End> {
        let name = &func.dfg.ext_funcs[calls::direct_callee(func, step.inst).unwrap()].name;
        if let ExternalName::LibCall(libcall) = *name {
            let written = self.bytes(args[0], args[2])?;
            if libcall == LibCall::Memmove {
                step.reads = self.bytes(args[1], args[2])?;
            }
            step.writes = written;
            return Ok(0);
        }
        let name = calls::defined_name(func, name).unwrap();
        let Some(callee) = self.functions.iter().find(|callee| callee.name == name) else {
            return Ok(self.execute_import(&name.to_string(), args, step));
        };
        let mut inner_steps = Vec::new();
        let end = self.call(callee, args, &mut inner_steps);
        for inner in inner_steps {
            // What the callee reads back of its own writes says nothing of what came before the
            // call.
            step.reads.extend(&inner.reads - &step.writes);
            step.writes.extend(inner.writes);
        }
        if let End::Returned(result) = end {
            Ok(result)
        } else {
            Err(end)
        }
    }

    /// Does all that `generator::attributes` allows.
    fn execute_import(&mut self, name: &str, args: &[u64], step: &mut Step) -> u64 {
        let pointed_to = |count: usize| args[..count].iter().filter_map(|&arg| object_at(arg));
        match name {
            "%peek" => step.reads = self.bytes_of(pointed_to(2)),
            "%poke" => {
                step.reads = self.bytes_of(pointed_to(1));
                step.writes = step.reads.clone();
                self.expose(args[0]);
            }
            "%look" => step.reads = self.bytes_of(pointed_to(2).chain(self.exposed.clone())),
            "%fresh" => {
                self.sizes.push(OUTSIDE_SIZE);
                return address_of(self.sizes.len() - 1);
            }
            _ => return self.execute_unknown_call(args, step),
        }
        0
    }

    fn bytes_of(&self, objects: impl Iterator<Item = usize>) -> Bytes {
        let mut bytes = Bytes::new();
        for object in objects {
            let size = self.sizes.get(object).copied().unwrap_or(0);
            bytes.extend(address_of(object)..address_of(object) + u64::from(size));
        }
        bytes
    }

    /// Unknown code reads and writes every object that is exposed.
    fn execute_unknown_call(&mut self, args: &[u64], step: &mut Step) -> u64 {
        for &arg in args {
            self.expose(arg);
        }
        step.reads = self.bytes_of(self.exposed.iter().copied());
        step.writes = step.reads.clone();
        self.exposed_pointer()
    }

    fn expose(&mut self, address: u64) {
        if let Some(object) = object_at(address) {
            self.exposed.insert(object);
        }
    }

    /// Returns the `length` bytes from `start`, which must lie within one object.
    fn bytes(&self, start: u64, length: u64) -> Result<Bytes, End> {
        let object = object_at(start)
            .filter(|&object| object < self.sizes.len())
            .ok_or(End::Abandoned)?;
        let end = address_of(object) + u64::from(self.sizes[object]);
        if start + length <= end {
            Ok((start..start + length).collect())
        } else {
            Err(End::Abandoned)
        }
    }

    fn exposed_pointer(&mut self) -> u64 {
        let object = *self.rng.choice(&self.exposed).unwrap();
        address_of(object) + self.rng.u64(..4)
    }
}
