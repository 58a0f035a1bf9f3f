//! Applies what sparse conditional constant propagation finds.
//!
//! A value that is always the same becomes that constant, a branch that always goes one way becomes
//! a jump, and a call through a known address becomes direct. A check that cannot fire is removed.
//! One that must fire becomes a `trap` in the same place, so its code, its source location and the
//! effects before it stay as they were.
//!
//! The solver learns nothing from the conditions of branches, so a Spectre guard is folded only
//! when its condition is constant on every path, mispredicted ones included.

use std::cell::OnceCell;

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{
    Block, Function, Inst, InstBuilder, InstructionData, Opcode, TrapCode, Value,
};
use smallvec::SmallVec;

use crate::analysis::constants::{Constants, Known};
use crate::analysis::control::ControlFlow;
use crate::clif::edges::{self, Edge};
use crate::clif::{self, before, calls};
use crate::transform::{Changes, Editor};

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let constants = Constants::solve(editor.func(), &cfg, &editor.scope, &[]);
    let func = editor.func();
    let is_reached =
        |&block: &Block| func.dfg.num_block_params(block) != 0 && constants.reaches_block(block);
    let blocks: Vec<_> = cfg.order().iter().copied().filter(is_reached).collect();
    let mut pass = Pass {
        editor,
        constants: &constants,
        used: OnceCell::new(),
    };
    // Parameters first, while the edges are still those that `flow` lists.
    blocks
        .iter()
        .for_each(|&block| pass.replace_params(&cfg, block));
    for &inst in constants.candidates() {
        match constants.certain_trap(pass.editor.func(), inst) {
            Some(code) => pass.end_with_trap(inst, code),
            None => pass.simplify(inst),
        }
    }
}

struct Pass<'a, 'b> {
    editor: &'a mut Editor<'b>,
    constants: &'a Constants,
    used: OnceCell<EntitySet<Value>>,
}

impl Pass<'_, '_> {
    /// What `value` can be replaced by. `stack_addr` cannot spell the address just past a slot.
    fn replacement(&self, value: Value) -> Option<Known> {
        let func = self.editor.func();
        let is_past_end = |known| matches!(known, Known::Slot(slot, offset) if offset == func.sized_stack_slots[slot].size);
        self.constants
            .get(value)
            .filter(|&known| !is_past_end(known) && Known::of(func, value).is_none())
    }

    fn truth(&self, condition: Value) -> Option<bool> {
        self.constants
            .get(condition)?
            .truth(self.editor.func(), &self.editor.scope)
    }

    fn permit_constant(&mut self, inst: Inst, value: Value, known: Known) -> bool {
        self.editor.permit(inst, "values made constant", |_| {
            format!("{value} is always {known}")
        })
    }

    fn replace_params(&mut self, cfg: &ControlFlow, block: Block) {
        let first = clif::first_inst(self.editor.func(), block);
        let params = self.editor.func().dfg.block_params(block).iter();
        let mut known: SmallVec<[_; 4]> = params
            .filter_map(|&param| Some((param, self.replacement(param)?)))
            .collect();
        known.retain(|&mut (param, known)| self.permit_constant(first, param, known));
        known.sort_unstable_by_key(|&(param, _)| param);
        if known.is_empty() {
            return;
        }
        let func = self.editor.func_mut();
        let stays = |param| {
            known
                .binary_search_by_key(&param, |&(param, _)| param)
                .is_err()
        };
        edges::retain_params(func, block, cfg.incoming(block).iter().copied(), stays);
        for (param, known) in known {
            let ty = func.dfg.value_type(param);
            let constant = known.materialize(&mut before(func, first), ty);
            func.dfg.change_to_alias(param, constant);
        }
    }

    fn simplify(&mut self, inst: Inst) {
        match self.editor.func().dfg.insts[inst] {
            InstructionData::Brif { arg, .. } | InstructionData::BranchTable { arg, .. } => {
                let func = self.editor.func();
                let scope = &self.editor.scope;
                if let Some(index) = self
                    .constants
                    .get(arg)
                    .and_then(|known| known.taken_edge(func, scope, inst))
                {
                    let edge = Edge::new(clif::block_of(func, inst), index);
                    if self.editor.permit(inst, "branches folded", |func| {
                        format!("always goes to {}", edge.target(func))
                    }) {
                        edge.make_unconditional(self.editor.func_mut());
                        self.editor.changes |= Changes::EDGES;
                    }
                }
            }
            InstructionData::CondTrap { arg, code, .. } => {
                if self.truth(arg).is_some()
                    && self.editor.permit(inst, "checks removed", |_| {
                        format!("never traps with {code}")
                    })
                {
                    self.editor.func_mut().layout.remove_inst(inst);
                }
            }
            InstructionData::Ternary {
                opcode: Opcode::Select | Opcode::SelectSpectreGuard,
                args: [condition, x, y],
            } if let Some(truth) = self.truth(condition) => {
                let chosen = if truth { x } else { y };
                if self.editor.permit(inst, "selects folded", |_| {
                    format!("always selects {chosen}")
                }) {
                    clif::replace_inst(self.editor.func_mut(), inst, &[chosen]);
                }
            }
            data if data.opcode().is_call() => {
                self.devirtualize(inst);
                self.replace_call_results(inst);
            }
            _ => self.fold(inst),
        }
    }

    /// An instruction whose results are known was evaluated, and so does not trap.
    fn fold(&mut self, inst: Inst) {
        let results = self.editor.func().dfg.inst_results(inst);
        let known: Option<SmallVec<[_; 2]>> = results
            .iter()
            .map(|&result| Some((result, self.replacement(result)?)))
            .collect();
        if let Some(known @ [(first, first_known), ..]) = known.as_deref()
            && self.permit_constant(inst, *first, *first_known)
        {
            let mut at = before(self.editor.func_mut(), inst);
            let materialize = |&(result, known): &(Value, Known)| {
                let ty = at.func.dfg.value_type(result);
                known.materialize(&mut at, ty)
            };
            let constants: SmallVec<[_; 2]> = known.iter().map(materialize).collect();
            clif::replace_inst(self.editor.func_mut(), inst, &constants);
        }
    }

    fn replace_call_results(&mut self, inst: Inst) {
        for result in SmallVec::<[Value; 2]>::from_slice(self.editor.func().dfg.inst_results(inst))
        {
            if let Some(known) = self.replacement(result)
                && self
                    .used
                    .get_or_init(|| clif::used_values(self.editor.func()))
                    .contains(result)
                && self.permit_constant(inst, result, known)
            {
                let func = self.editor.func_mut();
                let ty = func.dfg.value_type(result);
                func.dfg.replace_result(result, ty);
                let constant = known.materialize(&mut FuncCursor::new(func).after_inst(inst), ty);
                func.dfg.change_to_alias(result, constant);
            }
        }
    }

    fn devirtualize(&mut self, inst: Inst) {
        let func = self.editor.func();
        if let Some(Known::Function(callee)) =
            calls::indirect_callee(func, inst).and_then(|address| self.constants.get(address))
            && calls::signature(func, inst) == Some(calls::declared_signature(func, callee))
            && !func.dfg.ext_funcs[callee].patchable
            && (func.dfg.ext_funcs[callee].colocated || !self.editor.target.far_calls_reach_host)
            && self.editor.permit(inst, "calls made direct", |func| {
                format!("always calls {}", calls::display_name(func, callee))
            })
        {
            let args = self.editor.func().dfg.inst_args(inst)[1..].to_vec();
            calls::redirect(self.editor.func_mut(), inst, callee, &args);
            self.editor.changes |= Changes::CALLS;
        }
    }

    fn end_with_trap(&mut self, inst: Inst, code: TrapCode) {
        if self.editor.permit(inst, "certain traps", |_: &Function| {
            format!("always traps with {code}")
        }) {
            self.editor.changes |= Changes::EDGES;
            let func = self.editor.func_mut();
            let trap = before(func, inst).ins().trap(code);
            while let Some(unreached) = func.layout.next_inst(trap) {
                func.layout.remove_inst(unreached);
            }
        }
    }
}
