//! The opcodes that a function has ever held, so that a search for a rare one can be skipped.

use std::cell::Cell;

use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Function, Inst, Opcode};

/// Each query reads only the instructions made since the last one.
///
/// An opcode that is written over an old instruction's would be missed. So this is only for opcodes
/// that no pass introduces in that way, which the assertion in `contains_any` checks in tests.
pub struct OpcodeSet {
    is_present: [Cell<bool>; 256],
    insts_read: Cell<usize>,
}

impl Default for OpcodeSet {
    fn default() -> Self {
        Self {
            is_present: [const { Cell::new(false) }; 256],
            insts_read: Cell::new(0),
        }
    }
}

impl OpcodeSet {
    /// Returns false only if `func` has none of `opcodes`.
    pub fn contains_any(&self, func: &Function, opcodes: &[Opcode]) -> bool {
        let opcode_of = |inst: Inst| func.dfg.insts[inst].opcode();
        let inst_count = func.dfg.num_insts();
        for index in self.insts_read.replace(inst_count)..inst_count {
            self.entry(opcode_of(Inst::new(index))).set(true);
        }
        let is_present = opcodes.iter().any(|&opcode| self.entry(opcode).get());
        debug_assert!(
            is_present || !crate::clif::insts(func).any(|inst| opcodes.contains(&opcode_of(inst)))
        );
        is_present
    }

    /// Should there ever be more than 256 opcodes, some share an entry, which is still safe.
    fn entry(&self, opcode: Opcode) -> &Cell<bool> {
        &self.is_present[opcode as usize % 256]
    }
}
