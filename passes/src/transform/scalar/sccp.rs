//! Sparse conditional constant propagation: applies what `analysis::constants` finds.
//!
//! ```text
//!     jump block1(1)                      jump block1
//! block1(v1):                         block1:
//!     v2 = imul v1, v1            →       v2 = iconst 1
//!     trapz v2, user1                     brif v0, block1, block2
//!     brif v0, block1(v2), block2
//! ```
//!
//! A value that is always the same becomes that constant, a branch that always goes one way becomes
//! a jump, and a call through a known address becomes direct. A load of memory that is declared
//! constant gives what is there. A check that cannot fire is removed. One that must fire becomes a
//! `trap` in the same place, so its code, its source location and the effects before it stay as
//! they were.
//!
//! The solver learns nothing from the conditions of branches, so a Spectre guard is folded only
//! when its condition is constant on every path, mispredicted ones included.

use std::cell::OnceCell;

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::{
    Block, FuncRef, Function, Inst, InstructionData, Opcode, TrapCode, Value,
};
use smallvec::SmallVec;

use crate::analysis::constants::{Constants, Known, Place};
use crate::analysis::control::ControlFlow;
use crate::clif::calls::{self, Declaration};
use crate::clif::edges::{self, Edge};
use crate::clif::{self, access};
use crate::program::Symbol;
use crate::tables::DenseSet;
use crate::transform::{Changes, Editor};

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let constants = Constants::solve(editor.func(), &cfg, &editor.scope, &[]);
    let mut folder = Folder {
        editor,
        constants: &constants,
        used_values: OnceCell::new(),
    };
    // Parameters first, while the edges are still those that `cfg` lists.
    for &block in cfg.order() {
        if constants.reaches_block(block) {
            folder.replace_params(&cfg, block);
        }
    }
    for &inst in constants.candidates() {
        match constants.certain_trap(folder.editor.func(), inst) {
            Some(code) => folder.end_with_trap(inst, code),
            None => folder.fold(inst),
        }
    }
}

struct Folder<'a, 'b> {
    editor: &'a mut Editor<'b>,
    constants: &'a Constants,
    /// Found only if some call has a constant result.
    used_values: OnceCell<DenseSet<Value>>,
}

impl Folder<'_, '_> {
    /// Returns the constant to replace `value` by, unless it is written as one already.
    fn replacement(&self, value: Value) -> Option<Known> {
        let func = self.editor.func();
        let known = self.constants.get(value)?;
        (known.can_materialize(func) && Known::of(func, value).is_none()).then_some(known)
    }

    fn truth(&self, condition: Value) -> Option<bool> {
        let known = self.constants.get(condition)?;
        known.truth(self.editor.func(), &self.editor.scope)
    }

    fn permit_constant(&mut self, inst: Inst, value: Value, known: Known) -> bool {
        let message = |_: &Function| format!("{value} is always {known}");
        self.editor.permit(inst, "values made constant", message)
    }

    fn replace_params(&mut self, cfg: &ControlFlow, block: Block) {
        let mut candidates = SmallVec::<[(Value, Known); 4]>::new();
        for &param in self.editor.func().dfg.block_params(block) {
            if let Some(known) = self.replacement(param) {
                candidates.push((param, known));
            }
        }
        let first = clif::first_inst(self.editor.func(), block);
        let mut replaced = SmallVec::<[(Value, Known); 4]>::new();
        for (param, known) in candidates {
            if self.permit_constant(first, param, known) {
                replaced.push((param, known));
            }
        }
        if replaced.is_empty() {
            return;
        }

        replaced.sort_unstable_by_key(|&(param, _)| param);
        let position_of = |value| replaced.binary_search_by_key(&value, |&(param, _)| param);
        let func = self.editor.func_mut();
        let incoming = cfg.incoming(block).iter().copied();
        edges::retain_params(func, block, incoming, |param| position_of(param).is_err());
        for (param, known) in replaced {
            let func = self.editor.func_mut();
            let ty = func.dfg.value_type(param);
            let constant = known.materialize(&mut clif::before(func, first), ty);
            self.editor.replace_value(param, constant);
        }
    }

    /// Simplifies an instruction that is not certain to trap.
    fn fold(&mut self, inst: Inst) {
        match self.editor.func().dfg.insts[inst] {
            InstructionData::Brif { arg, .. } | InstructionData::BranchTable { arg, .. } => {
                self.fold_branch(inst, arg)
            }
            InstructionData::CondTrap { arg, code, .. } => self.remove_check(inst, arg, code),
            InstructionData::Ternary {
                opcode: Opcode::Select | Opcode::SelectSpectreGuard,
                args: [condition, if_true, if_false],
            } => match self.truth(condition) {
                Some(true) => self.fold_select(inst, if_true),
                Some(false) => self.fold_select(inst, if_false),
                None => self.replace_by_constants(inst),
            },
            data if data.opcode().is_call() => {
                self.devirtualize(inst);
                self.replace_call_results(inst);
            }
            InstructionData::Load { .. } => self.fold_load(inst),
            _ => self.replace_by_constants(inst),
        }
    }

    /// Replaces a load of constant memory. One that gives a symbol's address stays while that is
    /// used, but can no longer trap.
    fn fold_load(&mut self, load: Inst) {
        let func = self.editor.func();
        let Some(known) = self.constants.get(func.dfg.first_result(load)) else {
            return;
        };
        let message = |_: &Function| format!("always reads {known}");
        if let Known::Constant(constant) = known {
            if self.editor.permit(load, "loads folded", message) {
                let value = constant.materialize(&mut clif::before(self.editor.func_mut(), load));
                self.editor.replace_inst(load, &[value]);
            }
        } else if access::can_mark_notrap(func, load)
            && self.editor.permit(load, "loads folded", message)
        {
            access::mark_notrap(self.editor.func_mut(), load);
        }
    }

    fn fold_branch(&mut self, branch: Inst, selector: Value) {
        let func = self.editor.func();
        let Some(known) = self.constants.get(selector) else {
            return;
        };
        let Some(index) = known.taken_edge(func, &self.editor.scope, branch) else {
            return;
        };
        let edge = Edge::new(clif::block_of(func, branch), index);
        let message = |func: &Function| format!("always goes to {}", edge.target(func));
        if self.editor.permit(branch, "branches folded", message) {
            edge.make_unconditional(self.editor.func_mut());
            self.editor.changes |= Changes::EDGES;
        }
    }

    fn remove_check(&mut self, check: Inst, condition: Value, code: TrapCode) {
        // The check is not certain to trap, so a known condition is one that passes.
        if self.truth(condition).is_none() {
            return;
        }
        let message = |_: &Function| format!("never traps with {code}");
        if self.editor.permit(check, "checks removed", message) {
            self.editor.func_mut().layout.remove_inst(check);
        }
    }

    fn fold_select(&mut self, select: Inst, chosen: Value) {
        let message = |_: &Function| format!("always selects {chosen}");
        if self.editor.permit(select, "selects folded", message) {
            self.editor.replace_inst(select, &[chosen]);
        }
    }

    /// Removes `inst` if all its results are known. Then it was evaluated, and so does not trap.
    fn replace_by_constants(&mut self, inst: Inst) {
        let mut results = SmallVec::<[(Value, Known); 2]>::new();
        for &result in self.editor.func().dfg.inst_results(inst) {
            let Some(known) = self.replacement(result) else {
                return;
            };
            results.push((result, known));
        }
        let Some(&(first, first_known)) = results.first() else {
            return;
        };
        if !self.permit_constant(inst, first, first_known) {
            return;
        }

        let func = self.editor.func_mut();
        let mut constants = SmallVec::<[Value; 2]>::new();
        for (result, known) in results {
            let ty = func.dfg.value_type(result);
            constants.push(known.materialize(&mut clif::before(func, inst), ty));
        }
        self.editor.replace_inst(inst, &constants);
    }

    fn replace_call_results(&mut self, call: Inst) {
        let results = SmallVec::<[Value; 2]>::from_slice(self.editor.func().dfg.inst_results(call));
        for result in results {
            if let Some(known) = self.replacement(result)
                && self.is_used(result)
                && self.permit_constant(call, result, known)
            {
                // The call stays for its effects, with a new result that nothing uses.
                let func = self.editor.func_mut();
                let ty = func.dfg.value_type(result);
                func.dfg.replace_result(result, ty);
                let constant = known.materialize(&mut FuncCursor::new(func).after_inst(call), ty);
                self.editor.replace_value(result, constant);
            }
        }
    }

    fn is_used(&self, value: Value) -> bool {
        let find = || clif::used_values(self.editor.func());
        self.used_values.get_or_init(find).contains(value)
    }

    /// Makes an indirect call of a known function direct.
    fn devirtualize(&mut self, call: Inst) {
        let func = self.editor.func();
        let Some(address) = calls::indirect_callee(func, call) else {
            return;
        };
        // This run may have made the address a constant, and attributes may speak of that.
        if self.editor.scope.has_function_attributes() && Known::of(func, address).is_some() {
            self.editor.changes |= Changes::CALLS;
        }
        match self.constants.get(address) {
            Some(Known::Function(callee)) => self.call_declared(call, callee),
            Some(Known::StoredAt(place)) => self.call_stored(call, place),
            _ => {}
        }
    }

    fn call_declared(&mut self, call: Inst, callee: FuncRef) {
        let func = self.editor.func();
        let declaration = &func.dfg.ext_funcs[callee];
        // On Pulley a direct call that is not `colocated` leaves the interpreter, which the
        // indirect call did not.
        let can_call_directly = calls::signature(func, call)
            == Some(calls::declared_signature(func, callee))
            && !declaration.patchable
            && (declaration.colocated || !self.editor.target().far_calls_reach_host);
        if can_call_directly && self.permit_direct_call(call, Symbol::of(func, &declaration.name)) {
            self.redirect(call, callee);
        }
    }

    /// Calls the function whose address constant memory holds at `place`.
    fn call_stored(&mut self, call: Inst, place: Place) {
        if let Some(target) = place.stored_symbol(&self.editor.scope)
            && let Some(name) = target.to_name()
            && let Some(signature) = calls::signature(self.editor.func(), call).cloned()
            && !self.editor.target().far_calls_reach_host
            && self.permit_direct_call(call, Some(target.clone()))
        {
            let callee = Declaration::far(name, signature).declare(self.editor.func_mut());
            self.redirect(call, callee);
        }
    }

    fn permit_direct_call(&mut self, call: Inst, callee: Option<Symbol>) -> bool {
        let program = self.editor.scope.program;
        self.editor
            .permit(call, "calls made direct", |_| match callee {
                Some(callee) => format!("always calls {}", program.display_name(&callee)),
                None => "always calls one function".to_owned(),
            })
    }

    fn redirect(&mut self, call: Inst, callee: FuncRef) {
        let arguments = calls::arguments(self.editor.func(), call).to_vec();
        calls::redirect(self.editor.func_mut(), call, callee, &arguments);
        self.editor.changes |= Changes::CALLS;
    }

    /// Replaces `inst` and the rest of its block by a `trap`.
    fn end_with_trap(&mut self, inst: Inst, code: TrapCode) {
        let message = |_: &Function| format!("always traps with {code}");
        if !self.editor.permit(inst, "certain traps", message) {
            return;
        }
        edges::trap_instead(self.editor.func_mut(), inst, code);
        self.editor.changes |= Changes::EDGES;
    }
}
