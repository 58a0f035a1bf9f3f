//! Aggressive dead-code elimination: Cytron and others' Fig. 17.
//!
//! ```text
//!     brif v0, block1, block2(v0)         jump block2
//! block1:                             block2:
//!     v2 = imul v1, v1            →       return v1
//!     jump block2(v2)
//! block2(v3):
//!     return v1
//! ```
//!
//! Everything is dead until something observable needs it, either as an operand or as the branch
//! that decides whether it runs. Nothing live lies between a dead branch and its immediate
//! post-dominator, so the branch becomes a jump there.
//!
//! Cytron and others' algorithm would also delete a loop that never ends. Here a loop's back edges
//! are observable unless it is proved to end. A write is not observable if it goes to a slot that
//! nothing reads.

use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, Opcode, Value, ValueDef};
use cranelift_codegen::packed_option::PackedOption;

use crate::analysis::Analyses;
use crate::analysis::control::{ControlFlow, Controllers};
use crate::analysis::loops::Termination;
use crate::analysis::memory::{Base, Pointers};
use crate::clif::effects::{self, Effects};
use crate::clif::{self, calls, edges};
use crate::program::Scope;
use crate::tables::{self, DenseSet};
use crate::transform::Editor;

struct DeadCode {
    /// In layout order. Jumps are never listed.
    insts: Vec<Inst>,
    param_count: usize,
    live_values: DenseSet<Value>,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let dead = find_dead_code(editor.analyses());
    if dead.insts.is_empty() && dead.param_count == 0 {
        return;
    }
    // Dead code may use dead code, so all of it goes in one rewrite.
    if !editor.log.spend() {
        return;
    }
    let param_count = dead.param_count as u64;
    let inst_count = dead.insts.len() as u64;
    editor.log.count("parameters removed", param_count);
    editor.log.count("instructions removed", inst_count);

    if param_count != 0 {
        let is_live = |param| dead.live_values.contains(param);
        for &block in &cfg.order()[1..] {
            let incoming = cfg.incoming(block).iter().copied();
            edges::retain_params(editor.func_mut(), block, incoming, is_live);
        }
    }
    for inst in dead.insts {
        remove_inst(editor, &cfg, inst);
    }
}

fn remove_inst(editor: &mut Editor, cfg: &ControlFlow, inst: Inst) {
    let func = editor.func();
    if func.dfg.insts[inst].opcode().is_branch() {
        let block = clif::block_of(func, inst);
        let join = cfg.post_dominators().parent(block);
        let join = join.expect("every block reaches the exit");
        editor.record(inst, "branches removed", |_| {
            format!("nothing before {join} depends on this branch")
        });
        // The join has no parameters left. A live one would have made the edges into the join live,
        // and with them this branch.
        edges::append_jump(editor.func_mut(), block, join, &[]);
    } else if calls::is_plain_call(func, inst) {
        let program = editor.scope.program;
        editor.record(inst, "calls removed", |func| {
            format!("{} has no effect", program.callee_name(func, inst))
        });
    }
    editor.func_mut().layout.remove_inst(inst);
}

fn find_dead_code(analyses: Analyses) -> DeadCode {
    let Analyses {
        func, cfg, scope, ..
    } = analyses;
    let mut marker = Marker::new(func, cfg);
    let pointers = analyses.pointers();

    // Mark the roots, and list all else that may turn out to be dead.
    let mut insts = Vec::with_capacity(func.dfg.num_insts());
    for block in func.layout.blocks() {
        for inst in func.layout.block_insts(block) {
            if func.dfg.insts[inst].opcode() == Opcode::Jump {
                continue;
            }
            if is_observable(func, scope, pointers, inst) {
                marker.mark_inst(inst);
            } else {
                insts.push(inst);
            }
        }
    }
    // In most functions every branch is plainly needed, and then control dependence need not be
    // computed.
    if !marker.mark_plainly_needed_branches() {
        for &block in cfg.exiting_blocks() {
            marker.mark_terminator(block);
        }
        let mut controllers = Controllers::new(cfg);
        marker.propagate(&mut controllers);
        marker.mark_endless_loops(analyses, &mut controllers);
    }

    insts.retain(|&inst| !marker.live_insts.contains(inst));
    // The entry's parameters are the function's, and stay.
    let param_count = cfg.order()[1..]
        .iter()
        .flat_map(|&block| func.dfg.block_params(block))
        .filter(|&&param| !marker.live_values.contains(param))
        .count();
    DeadCode {
        insts,
        param_count,
        live_values: marker.live_values,
    }
}

/// Whether `inst` must run even if nothing uses its results.
fn is_observable(func: &Function, scope: &Scope, pointers: &Pointers, inst: Inst) -> bool {
    match func.dfg.insts[inst].opcode() {
        Opcode::Jump | Opcode::Brif | Opcode::BrTable => false,
        opcode if effects::is_pure(opcode) => false,
        opcode if opcode.is_terminator() => true,
        Opcode::Call | Opcode::CallIndirect => {
            let is_unseen = |argument| is_never_read(pointers, argument);
            scope.effects_of_call(func, inst, is_unseen).is_observable()
        }
        _ => {
            let mut effects = scope.effects(func, inst);
            if effects.is_observable()
                && let Some(access) = scope.access(func, inst)
            {
                if is_never_read(pointers, access.address) {
                    effects = effects.without(Effects::WRITES);
                }
                // An access that lies within a slot cannot fault.
                if pointers.place_in_slot(func, &access).is_some() {
                    effects = effects.without(Effects::TRAPS);
                }
            }
            effects.is_observable()
        }
    }
}

/// Whether `address` points into a private slot that nothing reads.
fn is_never_read(pointers: &Pointers, address: Value) -> bool {
    let slot = pointers.private_slot(address);
    slot.is_some_and(|slot| !pointers.usage(Base::Slot(slot)).read)
}

struct Marker<'a> {
    func: &'a Function,
    cfg: &'a ControlFlow,

    live_insts: DenseSet<Inst>,
    live_values: DenseSet<Value>,
    /// The blocks that hold something live.
    live_blocks: DenseSet<Block>,

    /// Live values whose definitions are yet to be marked.
    pending_values: Vec<Value>,
    /// Live blocks whose controlling branches are yet to be marked.
    pending_blocks: Vec<Block>,
}

impl<'a> Marker<'a> {
    fn new(func: &'a Function, cfg: &'a ControlFlow) -> Self {
        Self {
            func,
            cfg,
            live_insts: DenseSet::new(func.dfg.num_insts()),
            live_values: DenseSet::new(func.dfg.num_values()),
            live_blocks: DenseSet::new(cfg.size()),
            pending_values: Vec::with_capacity(func.dfg.num_values()),
            pending_blocks: Vec::with_capacity(cfg.order().len()),
        }
    }

    /// Marks each branch from which two ways lead, through dead blocks only, to different live
    /// blocks. Such a branch decides which live block runs. Returns whether every branch is then
    /// marked.
    fn mark_plainly_needed_branches(&mut self) -> bool {
        let cfg = self.cfg;
        self.propagate_values();
        // The first live block that each block leads to, where that is known.
        let mut next_live = tables::filled::<Block, PackedOption<Block>>(cfg.size());
        for &block in cfg.order().iter().rev() {
            let reached = |&next: &Block| {
                if self.live_blocks.contains(next) {
                    Some(next)
                } else {
                    next_live[next].expand()
                }
            };
            let successors = cfg.successors(block);
            let branch = clif::terminator(self.func, block);
            if self.func.dfg.insts[branch].opcode() == Opcode::Jump {
                next_live[block] = reached(&successors[0]).into();
            } else if !self.live_insts.contains(branch) {
                let mut targets = successors.iter().filter_map(reached);
                let first = targets.next();
                if targets.all(|other| Some(other) == first) {
                    return false;
                }
                self.mark_inst(branch);
                self.propagate_values();
            }
        }
        true
    }

    /// Marks the back edges of each loop that is not proved to end.
    fn mark_endless_loops(&mut self, analyses: Analyses, controllers: &mut Controllers) {
        let cfg = self.cfg;
        let dead_loops: Vec<_> = cfg
            .order()
            .iter()
            .filter(|&&block| cfg.is_header(block) && !self.is_loop_live(block))
            .filter_map(|&header| cfg.loops().innermost(header))
            .collect();
        let mut termination = Termination::new(analyses, dead_loops.iter().copied());
        for lp in dead_loops {
            // Marking one loop can make others live, which spares them a proof.
            if self.is_loop_live(cfg.loops().header(lp)) || termination.ends(lp) {
                continue;
            }
            for latch in cfg.latches(lp) {
                self.mark_terminator(latch.from);
            }
            self.propagate(controllers);
        }
    }

    fn is_loop_live(&self, header: Block) -> bool {
        self.cfg.retreating_edges(header).iter().all(|latch| {
            let branch = clif::terminator(self.func, latch.from);
            self.live_insts.contains(branch)
        })
    }

    fn mark_terminator(&mut self, block: Block) {
        self.mark_inst(clif::terminator(self.func, block));
    }

    fn mark_inst(&mut self, inst: Inst) {
        if !self.live_insts.insert(inst) {
            return;
        }
        self.mark_operands(inst);
        let block = clif::block_of(self.func, inst);
        if self.live_blocks.insert(block) {
            self.pending_blocks.push(block);
        }
    }

    /// This leaves out the arguments of edges, which are live only if their parameters are.
    fn mark_operands(&mut self, inst: Inst) {
        let func = self.func;
        // The commonest formats are matched here, because `inst_args` is not inlined.
        match func.dfg.insts[inst] {
            InstructionData::UnaryImm { .. } | InstructionData::Jump { .. } => {}
            InstructionData::Unary { arg, .. }
            | InstructionData::Load { arg, .. }
            | InstructionData::Brif { arg, .. } => self.mark_value(arg),
            InstructionData::Binary { args: [a, b], .. }
            | InstructionData::IntCompare { args: [a, b], .. }
            | InstructionData::Store { args: [a, b], .. } => {
                self.mark_value(a);
                self.mark_value(b);
            }
            _ => {
                for &operand in func.dfg.inst_args(inst) {
                    self.mark_value(operand);
                }
                for context in edges::contexts(func, inst) {
                    self.mark_value(context);
                }
            }
        }
    }

    fn mark_value(&mut self, value: Value) {
        if self.live_values.insert(value) {
            self.pending_values.push(value);
        }
    }

    /// Marks all that the marked code depends on.
    fn propagate(&mut self, controllers: &mut Controllers) {
        self.propagate_values();
        while let Some(block) = self.pending_blocks.pop() {
            controllers.take(block, |controller| self.mark_terminator(controller));
            self.propagate_values();
        }
    }

    /// Marks the definitions of the marked values.
    fn propagate_values(&mut self) {
        while let Some(value) = self.pending_values.pop() {
            match self.func.dfg.value_def(value) {
                ValueDef::Param(block, position) => self.mark_arguments(block, position),
                def => self.mark_inst(def.unwrap_inst()),
            }
        }
    }

    /// A parameter's value depends on which edge is taken, as well as on what the edge passes.
    fn mark_arguments(&mut self, block: Block, position: usize) {
        for edge in self.cfg.incoming(block) {
            if let Some(argument) = edge.value(self.func, position) {
                self.mark_value(argument);
            }
            self.mark_terminator(edge.from);
        }
    }
}
