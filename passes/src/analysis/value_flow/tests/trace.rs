//! Runs a function the slow and obvious way, and records every block and access with its
//! iterations.

use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Block, Function, Inst, InstructionData};
use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::generator::SLOT_SIZE;
use crate::analysis::control::ControlFlow;
use crate::clif;
use crate::clif::access::Access;
use crate::clif::constant::Constant;
use crate::clif::edges::Edge;
use crate::testing::{self, Values};

/// Bounds the blocks that one run executes.
const MAX_VISITS: usize = 500;
/// The middles of two buffers as large as slots, and of two slots. No subscript leads from one to
/// another by chance.
pub const BUFFERS: [i128; 2] = [0x1234_5678_9000, 0x2b1d_93c7_5000];
const SLOTS: [i128; 2] = [0x47e3_0a6f_1000, 0x7c59_e2b4_d000];

/// One execution of a block.
pub struct Visit {
    pub block: Block,
    /// How many iterations of each loop around it went before, from the outermost.
    pub counts: Vec<i128>,
    /// The values at the end of the block.
    pub values: Values,
    /// The edge by which it left, unless it returned.
    pub edge: Option<Edge>,
}

/// One execution of a load or a store.
pub struct Event {
    pub inst: Inst,
    pub visit: usize,
    pub is_write: bool,
    pub bytes: std::ops::Range<i128>,
    /// For each byte, the event that last wrote it.
    pub writers: Vec<Option<usize>>,
}

impl Event {
    pub fn conflicts_with(&self, other: &Self) -> bool {
        (self.is_write || other.is_write)
            && self.bytes.start < other.bytes.end
            && other.bytes.start < self.bytes.end
    }
}

#[derive(Default)]
pub struct Trace {
    pub visits: Vec<Visit>,
    pub events: Vec<Event>,
    /// Each byte that has been written, with the event that last wrote it.
    memory: FxHashMap<i128, (u8, usize)>,
}

impl Trace {
    /// Runs `func` on `arguments`, and returns its trace. Returns `None` if the run is long, or
    /// strays from its arrays.
    pub fn of(func: &Function, cfg: &ControlFlow, arguments: [i128; 4]) -> Option<Self> {
        let mut trace = Self::default();
        let mut block = clif::entry(func);
        let mut counts = Vec::new();
        let mut values = testing::entry_values(func, arguments.map(|bits| bits as u128));

        while trace.visits.len() < MAX_VISITS {
            trace.run_block(func, block, &mut values)?;
            let edge = testing::chosen_edge(func, block, &values);
            trace.visits.push(Visit {
                block,
                counts: counts.clone(),
                values: values.clone(),
                edge,
            });
            let Some(edge) = edge else { return Some(trace) };
            block = testing::follow(func, edge, &mut values);

            // The edge may leave loops, and then go round one or enter one.
            let depth = cfg.loops().depth(block) as usize;
            counts.truncate(depth);
            if cfg.retreats(edge.from, block) {
                counts[depth - 1] += 1;
            } else if cfg.is_header(block) {
                counts.truncate(depth - 1);
                counts.push(0);
            }
        }
        None
    }

    /// Runs all of `block` but its terminator.
    fn run_block(&mut self, func: &Function, block: Block, values: &mut Values) -> Option<()> {
        // Elements have the type of the sizes, which are the last two parameters.
        let element_size = func.signature.params[2].value_type.bytes().into();
        let terminator = clif::terminator(func, block);
        for inst in func.layout.block_insts(block) {
            if inst == terminator {
                break;
            }
            let bits = match Access::of(func, inst) {
                Some(access) => self.access(inst, &access, values, element_size)?,
                None => compute(func, inst, values),
            };
            for &result in func.dfg.inst_results(inst) {
                values[result] = Constant::new(func.dfg.value_type(result), bits);
            }
        }
        Some(())
    }

    /// Carries out a load or a store, and returns what its bytes held before.
    fn access(
        &mut self,
        inst: Inst,
        access: &Access,
        values: &Values,
        element_size: i128,
    ) -> Option<u128> {
        let start = values[access.address].signed() + i128::from(access.offset);
        let is_near = |middle: &i128| (start - middle).abs() < i128::from(SLOT_SIZE / 2 - 8);
        if !BUFFERS.iter().chain(&SLOTS).any(is_near) {
            return None;
        }

        let bytes = start..start + i128::from(access.ty.bytes());
        let mut writers = Vec::new();
        let mut old = 0;
        for (address, shift) in bytes.clone().zip((0..).step_by(8)) {
            let (byte, writer) = match self.memory.get(&address) {
                Some(&(byte, writer)) => (byte, Some(writer)),
                None => (initial_byte(address, element_size), None),
            };
            old |= u128::from(byte) << shift;
            writers.push(writer);
            if let Some(stored) = access.stored {
                let new_byte = (values[stored].bits() >> shift) as u8;
                self.memory.insert(address, (new_byte, self.events.len()));
            }
        }
        self.events.push(Event {
            inst,
            visit: self.visits.len(),
            is_write: access.stored.is_some(),
            bytes,
            writers,
        });
        Some(old)
    }
}

/// Elements start small, so that they will do for subscripts and bounds.
fn initial_byte(address: i128, element_size: i128) -> u8 {
    if address % element_size == 0 {
        Rng::with_seed(address as u64).u8(..4)
    } else {
        0
    }
}

fn compute(func: &Function, inst: Inst, values: &Values) -> u128 {
    if let InstructionData::StackAddr {
        stack_slot, offset, ..
    } = func.dfg.insts[inst]
    {
        let start = SLOTS[stack_slot.index()] - i128::from(SLOT_SIZE / 2);
        return Constant::new(I64, (start + i128::from(i32::from(offset))) as u128).bits();
    }
    let value = testing::compute(func, inst, values);
    value
        .unwrap_or_else(|| panic!("{} has no value", func.dfg.display_inst(inst)))
        .bits()
}
