//! Edits that the loop passes share: preheaders, new counters, hoisting, peeling and versioning.

use cranelift_codegen::ir::{Function, Inst, InstBuilder, Opcode, Value};

use super::Editor;
use super::expand::Expansion;
use super::ssa::Repair;
use crate::analysis::cost::Growth;
use crate::analysis::loops::NaturalLoop;
use crate::clif;
use crate::clif::duplicate::Duplicate;
use crate::clif::edges::{self, Args, Edge};

impl NaturalLoop<'_> {
    /// Gives the entry edge a block of its own, and returns the jump that ends it.
    pub fn preheader(&mut self, func: &mut Function) -> Inst {
        if !clif::ends_with(func, self.entry.from, Opcode::Jump) {
            self.entry = Edge::new(edges::split(func, self.entry), 0);
        }
        clif::terminator(func, self.entry.from)
    }

    /// Runs the first iteration in a copy of the loop, whose back edges then enter the loop itself.
    pub fn peel(&mut self, func: &mut Function, repair: &mut Repair) -> Duplicate {
        let copy = repair.duplicate(func, self.blocks);
        self.entry.retarget(func, copy.blocks[&self.header]);
        let way_in = edges::new_way_into(func, self.header);
        for &latch in self.latches() {
            copy.edge(latch).retarget(func, way_in);
        }
        self.entry = Edge::new(way_in, 0);
        copy
    }

    /// Adds a parameter that goes from `start` by `step`. The loop must have one back edge.
    pub fn add_counter(&self, func: &mut Function, start: Value, step: Value) -> Value {
        let latch = self.only_latch().expect("the loop has one back edge");
        let ty = func.dfg.value_type(start);
        let param = func.dfg.append_block_param(self.header, ty);
        let bottom = clif::terminator(func, latch.from);
        let next = clif::before(func, bottom).ins().iadd(param, step);
        self.entry.append_arg(func, start);
        latch.append_arg(func, next);
        param
    }

    /// Moves the instructions that compute the invariant `value` into the preheader.
    pub fn hoist_value(&mut self, func: &mut Function, value: Value) {
        if let Some(inst) = func.dfg.value_def(value).inst()
            && self.contains(clif::block_of(func, inst))
        {
            self.hoist_inst(func, inst);
        }
    }

    /// Moves `inst` into the preheader, after its operands. `is_invariant` has bounded their depth.
    pub fn hoist_inst(&mut self, func: &mut Function, inst: Inst) {
        for position in 0..func.dfg.inst_args(inst).len() {
            let operand = func.dfg.inst_args(inst)[position];
            self.hoist_value(func, operand);
        }
        let jump = self.preheader(func);
        func.layout.remove_inst(inst);
        func.layout.insert_inst(inst, jump);
    }

    /// Whether the budget of growth allows `version`. If so it is paid for.
    #[must_use]
    pub fn afford_version(
        &self,
        editor: &mut Editor,
        repair: &mut Repair,
        guards: &[Expansion],
    ) -> bool {
        if guards.is_empty() {
            return true;
        }
        let first = clif::first_inst(editor.func(), self.header);
        let tests = Growth::instructions(guards.iter().map(Expansion::instructions).sum());
        repair.afford(editor, first, self.blocks, 1) && editor.afford(first, tests)
    }

    /// Loop versioning: the loop is entered only if all of `guards` are non-zero. Otherwise a cold
    /// copy of it is.
    pub fn version(&mut self, func: &mut Function, repair: &mut Repair, guards: &[Expansion]) {
        if guards.is_empty() {
            return;
        }
        let slow = repair.duplicate(func, self.blocks);
        for &block in slow.blocks.values() {
            func.layout.set_cold(block);
        }

        // All the guards share one way in, which can then fall through to the copy.
        let args: Args = self.entry.args(func).collect();
        let slow_entry = edges::new_block_after(func, self.blocks[self.blocks.len() - 1]);
        func.layout.set_cold(slow_entry);
        edges::append_jump(func, slow_entry, slow.blocks[&self.header], &args);
        // Each guard turns the preheader's jump into a branch, so the next one gets a new
        // preheader.
        for guard in guards {
            let jump = self.preheader(func);
            let holds = guard.emit(&mut clif::before(func, jump));
            func.replace(jump)
                .brif(holds, self.header, &args, slow_entry, &[]);
        }
    }

    /// Enters `copy` instead of the loop if `condition` is zero.
    pub fn divert(&mut self, func: &mut Function, copy: &Duplicate, condition: Value) {
        let jump = self.preheader(func);
        let args: Args = self.entry.args(func).collect();
        func.replace(jump).brif(
            condition,
            self.header,
            &args,
            copy.blocks[&self.header],
            &args,
        );
    }
}
