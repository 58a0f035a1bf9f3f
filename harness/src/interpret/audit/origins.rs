//! Follows which parameters each value is based on, as C's `restrict` means it.

use std::collections::{BTreeSet, HashMap};

use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::{Block, BlockArg, Function, Inst, Opcode, Value};

use crate::clif;

/// The number of a call of a function with attributes, and the position of a parameter.
pub type Origins = BTreeSet<(usize, usize)>;

#[derive(Default)]
pub struct Tracker {
    frames: Vec<HashMap<Value, Origins>>,
    /// Those of the words in memory, by address.
    stored: HashMap<u64, Origins>,
    /// The instruction that is running.
    current: Option<Inst>,
    /// Those of its operands, without the address of an indirect call. They are what a callee or a
    /// caller receives.
    pub operands: Vec<Origins>,
    /// Whether its first operand is not zero.
    condition: bool,
}

impl Tracker {
    pub fn enter(&mut self) {
        self.frames.push(HashMap::new());
    }

    pub fn leave(&mut self) {
        self.frames.pop();
    }

    fn of(&self, func: &Function, value: Value) -> Origins {
        let value = func.dfg.resolve_aliases(value);
        let known = self.frames.last().and_then(|frame| frame.get(&value));
        known.cloned().unwrap_or_default()
    }

    fn set(&mut self, values: &[Value], origins: impl IntoIterator<Item = Origins>) {
        let mut origins = origins.into_iter();
        if let Some(frame) = self.frames.last_mut() {
            for &value in values {
                frame.insert(value, origins.next().unwrap_or_default());
            }
        }
    }

    pub fn operand(&self, position: usize) -> Origins {
        self.operands.get(position).cloned().unwrap_or_default()
    }

    pub fn step(&mut self, func: &Function, inst: Inst, operands: &[DataValue]) {
        let skipped = usize::from(clif::indirect_call(func, inst).is_some());
        let values = &func.dfg.inst_args(inst)[skipped..];
        self.operands = values.iter().map(|&value| self.of(func, value)).collect();
        self.current = Some(inst);
        self.condition = operands.first().is_some_and(|it| clif::to_bits(it) != 0);

        let result = match func.dfg.insts[inst].opcode() {
            Opcode::Iadd | Opcode::Band | Opcode::Bor | Opcode::Bxor | Opcode::Bitcast => {
                &self.operand(0) | &self.operand(1)
            }
            Opcode::Isub => &self.operand(0) - &self.operand(1),
            Opcode::Select | Opcode::SelectSpectreGuard => {
                self.operand(if self.condition { 1 } else { 2 })
            }
            _ => Origins::new(),
        };
        self.set(func.dfg.inst_results(inst), [result]);
    }

    /// `call` has returned or thrown.
    pub fn resume(&mut self, func: &Function, call: Inst) {
        self.current = Some(call);
        self.set(func.dfg.inst_results(call), self.operands.clone());
    }

    pub fn arrive(&mut self, func: &Function, block: Block) {
        let dfg = &func.dfg;
        let params = dfg.block_params(block);
        let Some(branch) = self
            .current
            .filter(|_| func.layout.entry_block() != Some(block))
        else {
            return self.set(params, self.operands.clone());
        };
        let data = &dfg.insts[branch];
        let edges = data.branch_destination(&dfg.jump_tables, &dfg.exception_tables);
        let edge = match data.opcode() {
            Opcode::Brif => edges.get(usize::from(!self.condition)),
            _ => edges.iter().find(|it| it.block(&dfg.value_lists) == block),
        };
        let mut origins = Vec::new();
        for argument in edge.into_iter().flat_map(|it| it.args(&dfg.value_lists)) {
            origins.push(match argument {
                BlockArg::Value(value) => self.of(func, value),
                BlockArg::TryCallRet(position) => self.operand(position as usize),
                BlockArg::TryCallExn(_) => Origins::new(),
            });
        }
        self.set(params, origins);
    }

    pub fn load(&mut self, func: &Function, address: u64) {
        if let Some(load) = self.current {
            let origins = self.stored.get(&address).cloned();
            self.set(func.dfg.inst_results(load), origins);
        }
    }

    pub fn store(&mut self, address: u64, origins: Origins) {
        self.stored.insert(address, origins);
    }

    pub fn copy(&mut self, to: u64, from: u64, length: usize) {
        let words = (0..length as u64).step_by(8);
        let copied: Vec<_> = words
            .clone()
            .map(|it| self.stored.get(&(from + it)).cloned())
            .collect();
        for (offset, origins) in words.zip(copied) {
            self.store(to + offset, origins.unwrap_or_default());
        }
    }
}
