//! Cuts a function at its calls into stretches, and finds the stretches that define and use each
//! value.

use std::ops::RangeInclusive;

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function, Inst, Value};

use crate::analysis::control::ControlFlow;
use crate::clif::{self, calls, placement};
use crate::multimap::Multimap;

/// Stretches are numbered in reverse postorder. Each ends with a call or a terminator.
pub type Stretch = usize;

/// The first use of a value in a stretch other than its own.
#[derive(Clone, Copy)]
pub struct Use {
    pub stretch: Stretch,
    pub block: Block,
    pub inst: Inst,
}

pub struct Stretches {
    /// The last instruction of each.
    pub ends: Vec<Inst>,
    /// In the order of their stretches.
    pub uses: Multimap<Value, Use>,
    /// The values that have any, each with the stretch that defines it.
    pub travellers: Vec<(Value, Stretch)>,
    of_block: SecondaryMap<Block, [u32; 2]>,
}

impl Stretches {
    pub fn new(func: &Function, cfg: &ControlFlow) -> Self {
        let (mut ends, mut uses, mut travellers) = (Vec::new(), Vec::new(), Vec::new());
        let mut of_block = SecondaryMap::with_capacity(cfg.size());
        // The stretch that defines each value, and the last one seen to use it.
        let mut seen = SecondaryMap::<Value, [u32; 2]>::with_capacity(func.dfg.num_values());
        for &block in cfg.order() {
            let first = ends.len() as u32;
            func.dfg
                .block_params(block)
                .iter()
                .for_each(|&param| seen[param] = [first; 2]);
            for inst in func.layout.block_insts(block) {
                let stretch = ends.len();
                clif::for_each_operand(&func.dfg, inst, |value| {
                    let [home, latest] = seen[value];
                    if latest != stretch as u32 && needs_register(func, value) {
                        travellers.extend((latest == home).then_some((value, home as Stretch)));
                        uses.push((
                            value,
                            Use {
                                stretch,
                                block,
                                inst,
                            },
                        ));
                        seen[value][1] = stretch as u32;
                    }
                });
                if calls::returns_here(func, inst) || func.dfg.insts[inst].opcode().is_terminator()
                {
                    ends.push(inst);
                }
                func.dfg
                    .inst_results(inst)
                    .iter()
                    .for_each(|&result| seen[result] = [ends.len() as u32; 2]);
            }
            of_block[block] = [first, ends.len() as u32 - 1];
        }
        Self {
            ends,
            uses: Multimap::new(&uses),
            travellers,
            of_block,
        }
    }

    pub fn of(&self, block: Block) -> RangeInclusive<Stretch> {
        let [first, last] = self.of_block[block];
        first as Stretch..=last as Stretch
    }

    pub fn calls_in(&self, block: Block) -> u32 {
        let [first, last] = self.of_block[block];
        last - first
    }
}

/// Whether `value` takes an integer register, and cannot be made afresh from nothing.
fn needs_register(func: &Function, value: Value) -> bool {
    !placement::is_leaf(func, value)
        && func.dfg.value_type(value).is_int()
        && func.dfg.value_type(value).bits() <= 64
}
