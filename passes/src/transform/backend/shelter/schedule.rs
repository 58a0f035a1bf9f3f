//! Puts each pure instruction where Cranelift will compute it, so that live ranges can be read from
//! the function.
//!
//! Cranelift computes a pure value just before its first use, once for each dominator subtree that
//! needs it, or else in front of the loops that it does not vary with. It also repeats the cheapest
//! operations in each block, and folds comparisons and address arithmetic into their users. In
//! those cases it is the operands that stay live.
//!
//! A pure instruction gives the same wherever its operands are available, so any placement is
//! sound. A wrong prediction only costs speed.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, Value};
use cranelift_codegen::packed_option::PackedOption;
use smallvec::SmallVec;

use super::folding;
use crate::analysis::Analyses;
use crate::analysis::control::ControlFlow;
use crate::clif::{self, duplicate, effects, labels, placement};
use crate::tables::{self, DenseSet};

/// A value leaves a loop only if this share of the iterations needs it.
const MIN_HOISTED_SHARE: f32 = 0.25;

/// Returns a copy of the function with its instructions in place. `None` if the work runs out.
pub fn scheduled(analyses: Analyses) -> Option<Function> {
    let mut func = analyses.func.clone();
    let mut scheduler = Scheduler {
        analyses,
        copies: tables::filled(func.dfg.num_values()),
        hoisted: Vec::new(),
        func: &mut func,
    };
    scheduler.lift_pure_insts();
    for &block in analyses.cfg.dominators().preorder() {
        scheduler.place_operands_in(block)?;
    }
    let hoisted = scheduler.hoisted;

    for &block in analyses.cfg.order() {
        folding::repeat_folded_insts(&mut func, block);
    }
    remove_unused(&mut func, analyses.cfg);
    for inst in hoisted {
        // Cranelift does not always hoist by itself.
        if let Some(next) = func
            .layout
            .inst_block(inst)
            .and(func.layout.next_inst(inst))
        {
            let value = func.dfg.first_result(inst);
            if clif::is_word(func.dfg.value_type(value)) {
                placement::anchor(&mut func, value, next);
            }
        }
    }
    Some(func)
}

/// Whether Cranelift ignores where `inst` stands.
fn floats(func: &Function, inst: Inst) -> bool {
    let data = &func.dfg.insts[inst];
    effects::is_pure(data.opcode())
        && func.dfg.inst_results(inst).len() == 1
        && !matches!(data, InstructionData::NullAry { .. })
}

struct Scheduler<'a> {
    /// These describe the function as it was.
    analyses: Analyses<'a>,
    func: &'a mut Function,
    /// The latest placed copy of each value. In preorder, no earlier one is of any more use.
    copies: SecondaryMap<Value, PackedOption<Value>>,
    hoisted: Vec<Inst>,
}

impl Scheduler<'_> {
    /// Takes the floating instructions out of the layout. Those without operands go to the entry.
    fn lift_pure_insts(&mut self) {
        let func = &mut *self.func;
        let mut leaves = Vec::new();
        for inst in clif::insts(self.analyses.func) {
            if floats(func, inst) {
                func.layout.remove_inst(inst);
                if func.dfg.inst_args(inst).is_empty() {
                    leaves.push(inst);
                }
            }
        }
        let first = clif::first_inst(func, clif::entry(func));
        for leaf in leaves {
            func.layout.insert_inst(leaf, first);
        }
    }

    fn place_operands_in(&mut self, block: Block) -> Option<()> {
        let mut next = self.func.layout.first_inst(block);
        while let Some(user) = next {
            next = self.func.layout.next_inst(user);
            let mut operands = SmallVec::<[Value; 8]>::new();
            clif::for_each_operand(&self.func.dfg, user, |operand| operands.push(operand));
            let mut is_changed = false;
            for operand in &mut operands {
                let placed = self.place(*operand, user, block)?;
                is_changed |= placed != *operand;
                *operand = placed;
            }
            if is_changed {
                self.func
                    .dfg
                    .overwrite_inst_values(user, operands.into_iter());
            }
        }
        Some(())
    }

    /// Returns a copy of `root` that is available at `user`, and places one if need be.
    fn place(&mut self, root: Value, user: Inst, block: Block) -> Option<Value> {
        let mut pending = SmallVec::<[Value; 8]>::from_elem(root, 1);
        while let Some(&value) = pending.last() {
            if self.available(value, block).is_some() {
                pending.pop();
                continue;
            }
            let inst = self.analyses.func.dfg.value_def(value).unwrap_inst();
            let mut operands = self.analyses.func.dfg.inst_args(inst).iter();
            match operands.find(|&&operand| self.available(operand, block).is_none()) {
                Some(&operand) => pending.push(operand),
                None if self.analyses.scope.work.try_spend(1) => self.place_inst(inst, user, block),
                None => return None,
            }
        }
        self.available(root, block)
    }

    fn available(&self, value: Value, block: Block) -> Option<Value> {
        let original = self.analyses.func;
        let is_lifted = |inst| floats(original, inst) && !original.dfg.inst_args(inst).is_empty();
        if !original.dfg.value_def(value).inst().is_some_and(is_lifted) {
            return Some(value);
        }
        let copy = self.copies[value].expand()?;
        let home = clif::defining_block(self.func, copy);
        self.analyses
            .cfg
            .dominators()
            .dominates(home, block)
            .then_some(copy)
    }

    /// Places `inst`, whose operands are available, for `user`.
    fn place_inst(&mut self, inst: Inst, user: Inst, block: Block) {
        let original = self.analyses.func;
        let value = original.dfg.first_result(inst);
        let available = |&operand| {
            self.available(operand, block)
                .expect("the operands are placed")
        };
        let operands: SmallVec<[Value; 3]> =
            original.dfg.inst_args(inst).iter().map(available).collect();

        let mut copy = inst;
        if self.copies[value].is_some() {
            copy = duplicate::copy_inst(self.func, inst);
        }
        self.func.dfg.inst_args_mut(copy).copy_from_slice(&operands);
        let result = self.func.dfg.first_result(copy);
        if result != value {
            labels::copy(self.func, value, result);
        }
        self.copies[value] = result.into();

        let place = match self.hoisting_block(&operands, block) {
            Some(before_loop) => {
                self.hoisted.push(copy);
                clif::terminator(self.func, before_loop)
            }
            None => user,
        };
        self.func.layout.insert_inst(copy, place);
    }

    /// Returns the block before the outermost loop that an operation in `block` should leave.
    fn hoisting_block(&self, operands: &[Value], block: Block) -> Option<Block> {
        let cfg = self.analyses.cfg;
        let frequencies = self.analyses.frequencies();
        let nest = cfg.loops();
        let mut place = block;
        for lp in nest.around(block) {
            let header = nest.header(lp);
            let before_loop = cfg.dominators().parent(header)?;
            let is_available = |&operand: &Value| {
                let home = clif::defining_block(self.func, operand);
                cfg.dominators().dominates(home, before_loop)
            };
            if !nest.is_reducible(lp)
                || frequencies[place] < MIN_HOISTED_SHARE * frequencies[header]
                || !operands.iter().all(is_available)
            {
                break;
            }
            place = before_loop;
        }
        (place != block).then_some(place)
    }
}

/// Removes the floating instructions that have lost all their uses.
fn remove_unused(func: &mut Function, cfg: &ControlFlow) {
    let mut used = DenseSet::new(func.dfg.num_values());
    for &block in cfg.order().iter().rev() {
        let mut next = func.layout.last_inst(block);
        while let Some(inst) = next {
            next = func.layout.prev_inst(inst);
            if floats(func, inst) && !used.contains(func.dfg.first_result(inst)) {
                func.layout.remove_inst(inst);
                continue;
            }
            clif::for_each_operand(&func.dfg, inst, |operand| {
                used.insert(operand);
            });
        }
    }
}
