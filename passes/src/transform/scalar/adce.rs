//! Aggressive dead-code elimination: Cytron and others' Fig. 17.
//!
//! Everything is dead until something observable needs it, either as an operand or as the branch
//! that decides whether it runs. Nothing live lies between a dead branch and its immediate
//! post-dominator, so the branch becomes a jump there.
//!
//! The paper would also delete a loop that never ends. Here a loop's back edges are observable
//! unless it is proved to end. A write is not observable if it goes to a slot that nothing reads.

use cranelift_codegen::ir::InstructionData;
use cranelift_codegen::ir::{Block, Function, Inst, Opcode, Value, ValueDef};

use crate::analysis::Analyses;
use crate::analysis::control::{ControlFlow, Controllers};
use crate::analysis::loops::Termination;
use crate::analysis::memory::{Base, Pointers};
use crate::clif::edges::Edge;
use crate::clif::effects;
use crate::clif::effects::Effects;
use crate::clif::{self, calls, edges};
use crate::program::Scope;
use crate::tables::DenseSet;
use crate::transform::Editor;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let live = Marker::mark(editor.analyses());
    let func = editor.func();
    let is_dead =
        |&inst: &Inst| !live.insts.contains(inst) && func.dfg.insts[inst].opcode() != Opcode::Jump;
    let dead: Vec<_> = clif::insts(func).filter(is_dead).collect();
    let params = cfg.order()[1..]
        .iter()
        .flat_map(|&block| func.dfg.block_params(block));
    let dead_params = params
        .filter(|&&param| !live.values.contains(param))
        .count();
    // Dead code may use dead code, so none of it can go alone.
    if (dead.is_empty() && dead_params == 0) || !editor.log.spend() {
        return;
    }

    editor.log.count("parameters removed", dead_params as u64);
    editor.log.count("instructions removed", dead.len() as u64);
    for &block in cfg.order()[1..].iter().filter(|_| dead_params != 0) {
        edges::retain_params(
            editor.func_mut(),
            block,
            cfg.incoming(block).iter().copied(),
            |param| live.values.contains(param),
        );
    }
    for inst in dead {
        let func = editor.func();
        let (block, opcode) = (clif::block_of(func, inst), func.dfg.insts[inst].opcode());
        if opcode.is_branch() {
            // A live parameter there would have made the edges into it live, and with them this
            // branch.
            let join = cfg
                .post_dominators()
                .parent(block)
                .expect("every block reaches the exit");
            editor.record(inst, "branches removed", |_| {
                format!("nothing before {join} depends on this branch")
            });
            edges::append_jump(editor.func_mut(), block, join, &[]);
        } else if let Some(callee) = calls::direct_callee(func, inst) {
            editor.record(inst, "calls removed", |func| {
                format!("{} has no effect", calls::display_name(func, callee))
            });
        }
        editor.func_mut().layout.remove_inst(inst);
    }
}

struct Live {
    insts: DenseSet<Inst>,
    values: DenseSet<Value>,
    /// The blocks that hold something live.
    blocks: DenseSet<Block>,
}

struct Marker<'a> {
    func: &'a Function,
    cfg: &'a ControlFlow,
    live: Live,
    controllers: Controllers<'a>,
    pending_values: Vec<Value>,
    pending_blocks: Vec<Block>,
}

impl<'a> Marker<'a> {
    fn mark(analyses: Analyses<'a>) -> Live {
        let Analyses {
            func, cfg, scope, ..
        } = analyses;
        let live = Live {
            insts: DenseSet::new(func.dfg.num_insts()),
            values: DenseSet::new(func.dfg.num_values()),
            blocks: DenseSet::new(cfg.size()),
        };
        let mut this = Self {
            func,
            cfg,
            live,
            controllers: Controllers::new(cfg),
            pending_values: Vec::with_capacity(func.dfg.num_values()),
            pending_blocks: Vec::with_capacity(cfg.order().len()),
        };
        let pointers = analyses.pointers();
        clif::insts(func)
            .filter(|&inst| is_observable(func, scope, pointers, inst))
            .for_each(|inst| this.mark_inst(inst));
        cfg.exiting_blocks()
            .iter()
            .for_each(|&block| this.mark_terminator(block));
        this.propagate();

        // A loop that may not end is observable. Marking one can make others live, which spares
        // them a proof.
        let headers = cfg.order().iter().filter(|&&block| cfg.is_header(block));
        let idle: Vec<_> = headers
            .filter(|&&header| !this.is_loop_live(header))
            .filter_map(|&header| cfg.loops().innermost(header))
            .collect();
        let mut termination = Termination::new(analyses, idle.iter().copied());
        for lp in idle {
            if !this.is_loop_live(cfg.loops().header(lp)) && !termination.ends(lp) {
                for latch in cfg.latches(lp) {
                    this.mark_terminator(latch.from);
                }
                this.propagate();
            }
        }
        this.live
    }

    fn is_loop_live(&self, header: Block) -> bool {
        let is_live = |latch: &Edge| {
            self.live
                .insts
                .contains(clif::terminator(self.func, latch.from))
        };
        self.cfg.retreating_edges(header).iter().all(is_live)
    }

    fn mark_terminator(&mut self, block: Block) {
        self.mark_inst(clif::terminator(self.func, block));
    }

    fn mark_inst(&mut self, inst: Inst) {
        if self.live.insts.insert(inst) {
            let func = self.func;
            match func.dfg.insts[inst] {
                InstructionData::UnaryImm { .. } | InstructionData::Jump { .. } => {}
                InstructionData::Unary { arg, .. }
                | InstructionData::Load { arg, .. }
                | InstructionData::Brif { arg, .. } => self.mark_value(arg),
                InstructionData::Binary { args: [x, y], .. }
                | InstructionData::IntCompare { args: [x, y], .. }
                | InstructionData::Store { args: [x, y], .. } => {
                    self.mark_value(x);
                    self.mark_value(y);
                }
                _ => {
                    for operand in func
                        .dfg
                        .inst_args(inst)
                        .iter()
                        .copied()
                        .chain(edges::contexts(func, inst))
                    {
                        self.mark_value(operand);
                    }
                }
            }
            let block = clif::block_of(self.func, inst);
            if self.live.blocks.insert(block) {
                self.pending_blocks.push(block);
            }
        }
    }

    fn mark_value(&mut self, value: Value) {
        if self.live.values.insert(value) {
            self.pending_values.push(value);
        }
    }

    fn propagate(&mut self) {
        loop {
            if let Some(value) = self.pending_values.pop() {
                match self.func.dfg.value_def(value) {
                    ValueDef::Param(block, position) => self.mark_arguments(block, position),
                    def => self.mark_inst(def.unwrap_inst()),
                }
            } else if let Some(block) = self.pending_blocks.pop() {
                let mut found = smallvec::SmallVec::<[Block; 8]>::new();
                self.controllers
                    .take(block, |controller| found.push(controller));
                found
                    .into_iter()
                    .for_each(|controller| self.mark_terminator(controller));
            } else {
                return;
            }
        }
    }

    /// A parameter's value depends on which edge is taken, as well as on what the edge passes.
    fn mark_arguments(&mut self, block: Block, position: usize) {
        for edge in self.cfg.incoming(block) {
            edge.value(self.func, position)
                .into_iter()
                .for_each(|argument| self.mark_value(argument));
            self.mark_terminator(edge.from);
        }
    }
}

fn is_observable(func: &Function, scope: &Scope, pointers: &Pointers, inst: Inst) -> bool {
    let is_never_read = |address| {
        pointers
            .private_slot(address)
            .is_some_and(|slot| !pointers.usage(Base::Slot(slot)).read)
    };
    match func.dfg.insts[inst].opcode() {
        Opcode::Jump | Opcode::Brif | Opcode::BrTable => false,
        opcode if effects::is_pure(opcode) => false,
        opcode if opcode.is_terminator() => true,
        Opcode::Call => scope
            .summary(func, inst)
            .effects_of_call(func.dfg.inst_args(inst), is_never_read)
            .is_observable(),
        _ => {
            let mut effects = scope.effects(func, inst);
            if let Some(access) = effects
                .is_observable()
                .then(|| scope.access(func, inst))
                .flatten()
            {
                if is_never_read(access.address) {
                    effects = effects.without(Effects::WRITES);
                }
                if pointers.place_in_slot(func, &access).is_some() {
                    effects = effects.without(Effects::TRAPS);
                }
            }
            effects.is_observable()
        }
    }
}
