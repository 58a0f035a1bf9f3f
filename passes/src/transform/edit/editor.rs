//! One function on its way through the passes.
//!
//! A pass reads the function and asks its [`Analyses`], asks for a `permit` for each rewrite, and
//! then makes it through `func_mut`. The editor looks after what every pass would otherwise have to
//! remember:
//!
//! - **Aliases and dead blocks.** `replace_value` and `replace_inst` leave aliases behind, and a
//!   pass may leave unreachable blocks. `settle` clears both away.
//! - **Cached analyses.** `settle` drops those that an edit may have outdated.
//! - **Spectre guards.** Once a pass has used the gated form, and so learned from branches, it gets
//!   no permit to replace a value that a guard's condition is computed from.
//! - **Fuel and budgets.** See `permit` and `afford`.
//!
//! The tools that it edits with look after the rest. `Analyses::access` does not show a volatile
//! access as a load or store. An instruction made with `clif::before` takes the source location of
//! the one that it stands before. Copies of a value, and the φs that join them, take its labels.

use std::rc::Rc;

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function, Inst, Opcode, Type, Value};
use smallvec::SmallVec;

use super::{RemarkKind, RewriteLog};
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::{Budget, Growth, Walk};
use crate::analysis::{Analyses, Cache};
use crate::clif::access::{self, BulkWrite};
use crate::clif::target::Target;
use crate::clif::{self, labels, normalize};
use crate::program::Scope;

/// A live range of up to this many blocks is not worth counting.
const SHORT_LIVE_RANGE: usize = 64;

bitflags::bitflags! {
    /// The kinds of opportunity that one pass can leave for another.
    #[derive(Clone, Copy, Debug, Default)]
    pub struct Changes: u8 {
        /// An operand may have become constant.
        const CONSTANTS = 1;
        /// A slot may have lost what kept it in memory.
        const SLOTS = 2;
        /// There are calls that the inliner has not weighed as they now are.
        const CALLS = 4;
        /// An instruction or a parameter may have lost its last use.
        const DEAD_CODE = 8;
        /// Blocks, edges or parameters have come or gone.
        const EDGES = 16;
    }
}

pub struct Editor<'a> {
    func: Function,
    cache: Cache,
    /// Whether the function has been lent for editing since the last `settle`.
    is_edited: bool,
    /// Whether some operand may be an alias.
    has_aliases: bool,

    pub scope: Scope<'a>,
    pub log: &'a mut RewriteLog,
    /// What the running pass has changed, beyond what the pass table says that it always does.
    pub changes: Changes,

    pub budget: Budget,
    /// The code that the running pass has paid for since the function's size was measured.
    added_code: i64,
    /// How many blocks of each value's live range the running pass has paid for.
    paid_blocks: SecondaryMap<Value, usize>,
}

/// Reading the function.
impl<'a> Editor<'a> {
    /// `func` must have no unreachable block, and no alias among its operands.
    pub fn new(func: Function, scope: Scope<'a>, log: &'a mut RewriteLog) -> Self {
        log.function_name = scope.program.module_name(scope.own_name(), &func);
        Self {
            func,
            has_aliases: false,
            cache: Cache::default(),
            is_edited: false,
            budget: scope.budget(),
            scope,
            log,
            changes: Changes::empty(),
            added_code: 0,
            paid_blocks: SecondaryMap::new(),
        }
    }

    pub fn func(&self) -> &Function {
        &self.func
    }

    pub fn target(&self) -> Target {
        self.scope.program.target
    }

    pub fn func_and_log(&mut self) -> (&Function, &mut RewriteLog) {
        (&self.func, self.log)
    }

    pub fn into_function(self) -> Function {
        self.func
    }

    /// A pass that has edited the function must `settle` it before it asks again.
    pub fn analyses(&self) -> Analyses<'_> {
        debug_assert!(!self.is_edited, "the analyses are out of date");
        Analyses::new(&self.func, &self.scope, &self.cache)
    }

    /// The control-flow graph as of the last `settle`. A pass may keep it while it edits, but must
    /// first ask for it before it does.
    pub fn cfg(&self) -> Rc<ControlFlow> {
        debug_assert!(
            !self.is_edited || self.cache.has_cfg(),
            "edges may have been edited"
        );
        self.cache.cfg(&self.func).clone()
    }

    /// Returns false only if the function has none of `opcodes`, without a walk over it.
    pub fn may_contain(&self, opcodes: &[Opcode]) -> bool {
        self.cache.may_contain(&self.func, opcodes)
    }

    pub fn walk(&self) -> Walk {
        self.cache.walk(&self.func)
    }
}

/// Changing it.
impl Editor<'_> {
    /// Readies the budgets for a pass that may take `steps`.
    pub fn begin_pass(&mut self, steps: u64) {
        self.scope.work.reset(steps);
        self.cache.begin_pass();
        self.added_code = 0;
        self.paid_blocks.clear();
    }

    /// Whether the running pass may replace `value`. It is asked for every permit, so only a pass
    /// that would plan differently need ask.
    pub fn may_replace(&self, value: Value) -> bool {
        !self.cache.is_protected(value)
    }

    /// Asks to rewrite `inst`, which the caller must then do. `what` names the statistic that
    /// counts the rewrite, and `message` gives its remark.
    #[must_use]
    pub fn permit(
        &mut self,
        inst: Inst,
        what: &'static str,
        message: impl FnOnce(&Function) -> String,
    ) -> bool {
        let results = self.func.dfg.inst_results(inst);
        results.iter().all(|&result| self.may_replace(result))
            && self.log.permit(&self.func, inst, what, message)
    }

    /// Asks to replace the block parameter `param`.
    #[must_use]
    pub fn permit_param(
        &mut self,
        param: Value,
        what: &'static str,
        message: impl FnOnce(&Function) -> String,
    ) -> bool {
        let block = clif::defining_block(&self.func, param);
        self.may_replace(param) && self.permit_block(block, what, message)
    }

    /// Asks for a rewrite of `block`, or of the loop that it heads, that replaces none of its
    /// values.
    #[must_use]
    pub fn permit_block(
        &mut self,
        block: Block,
        what: &'static str,
        message: impl FnOnce(&Function) -> String,
    ) -> bool {
        let first = clif::first_inst(&self.func, block);
        self.log.permit(&self.func, first, what, message)
    }

    /// Counts and remarks on one part of a rewrite that was permitted as a whole.
    pub fn record(
        &mut self,
        inst: Inst,
        what: &'static str,
        message: impl FnOnce(&Function) -> String,
    ) {
        self.log.record(&self.func, inst, what, message);
    }

    /// Remarks on a rewrite that could not be made at `inst`.
    pub fn miss(&mut self, inst: Inst, message: impl FnOnce(&Function) -> String) {
        self.log.miss(&self.func, inst, message);
    }

    /// Remarks on something that was missed in the function as a whole.
    pub fn miss_in_function(&mut self, message: impl FnOnce(&Function) -> String) {
        self.log
            .remark(&self.func, None, RemarkKind::Missed, message);
    }

    /// Lends the function, for a rewrite that has been permitted.
    pub fn func_mut(&mut self) -> &mut Function {
        self.is_edited = true;
        &mut self.func
    }

    /// Makes the uses of `old` name `new`. `old` must no longer be a result or a parameter.
    #[expect(clippy::disallowed_methods, reason = "`settle` removes the alias")]
    pub fn replace_value(&mut self, old: Value, new: Value) {
        self.func_mut().dfg.change_to_alias(old, new);
        self.has_aliases = true;
    }

    /// Removes `inst`, and replaces its results by `values`.
    pub fn replace_inst(&mut self, inst: Inst, values: &[Value]) {
        let results = SmallVec::<[Value; 2]>::from_slice(self.func.dfg.inst_results(inst));
        self.func_mut().dfg.clear_results(inst);
        for (&result, &value) in results.iter().zip(values) {
            self.replace_value(result, value);
        }
        self.func.layout.remove_inst(inst);
    }

    /// Replaces `load` by what it would give if it read `contents`, which has the type that it had
    /// in memory.
    pub fn replace_load(&mut self, load: Inst, contents: Value) {
        let value = access::extend_as(self.func_mut(), load, contents);
        self.replace_inst(load, &[value]);
    }

    /// Replaces `call`, which performs `write`, by the accesses of `BulkWrite::emit_accesses`.
    pub fn expand_bulk_write(&mut self, call: Inst, write: &BulkWrite, windows: &[(u32, Type)]) {
        write.emit_accesses(self.func_mut(), call, windows);
        // A copy or a fill returns its destination.
        self.replace_inst(call, &[write.to]);
    }

    /// Calls `visit` on each instruction, once its operands name no alias. That spares `settle` a
    /// walk.
    ///
    /// `blocks` must list every block after its dominators. `visit` may add instructions in front
    /// of the one that it is given, and may replace that one, but no other.
    pub fn sweep(&mut self, blocks: &[Block], mut visit: impl FnMut(&mut Self, Block, Inst)) {
        for &block in blocks {
            let mut next = self.func.layout.first_inst(block);
            while let Some(inst) = next {
                next = self.func.layout.next_inst(inst);
                if self.has_aliases {
                    normalize::rewrite_aliases_of(&mut self.func.dfg, inst);
                }
                visit(self, block, inst);
            }
        }
        if std::mem::take(&mut self.has_aliases) {
            labels::follow_aliases(&mut self.func);
        }
    }

    /// Restores the form that analyses expect: no unreachable block, no alias among the operands,
    /// and no outdated result in the cache. This happens after every pass.
    pub fn settle(&mut self) {
        if !std::mem::take(&mut self.is_edited) {
            return;
        }
        let has_new_edges = self.cache.invalidate(&self.func);
        if has_new_edges {
            // The next pass will want the new graph anyway.
            let cfg = self.cache.cfg(&self.func);
            normalize::retain_blocks(&mut self.func, |block| cfg.is_reachable(block));
        }
        if std::mem::take(&mut self.has_aliases) {
            normalize::rewrite_aliased_operands(&mut self.func);
        }
        self.added_code = 0;
    }
}

/// Paying for growth.
impl Editor<'_> {
    /// What is left of the budget of growth.
    pub fn room(&mut self) -> i64 {
        let size = self.cache.code_size(&self.func) + self.added_code;
        self.budget.note_size(size, self.walk());
        self.budget.room(size)
    }

    /// Whether `amount` fits in the budget of growth. This seldom needs to measure the function.
    pub fn has_room_for(&mut self, amount: i64) -> bool {
        amount <= 0
            || amount <= self.budget.room(self.budget.estimated_size(self.walk()))
            || amount <= self.room()
    }

    /// Draws `growth` from the budget, whether or not there is room.
    pub fn grow(&mut self, growth: Growth) {
        self.added_code += growth.code;
        self.budget.add(growth);
    }

    /// Takes over the budget of a function that is inlined at its only call.
    pub fn absorb_budget(&mut self, callee: &Budget) {
        self.budget.absorb(callee);
    }

    /// Draws `growth` for a rewrite at `inst`, or else leaves a remark there. A rewrite that adds
    /// more than a few instructions asks this before it asks for a `permit`.
    #[must_use]
    pub fn afford(&mut self, inst: Inst, growth: Growth) -> bool {
        let fits = self.has_room_for(growth.total());
        if fits {
            self.grow(growth);
        } else {
            self.miss(inst, |_| {
                "the function has grown as much as its budget allows".to_owned()
            });
        }
        fits
    }

    /// Like `afford`, for keeping `value` live until `inst`. The pass must not have edited any
    /// edge.
    #[must_use]
    pub fn afford_live_range(&mut self, value: Value, inst: Inst) -> bool {
        let cfg = self.cfg();
        if cfg.order().len() <= SHORT_LIVE_RANGE {
            return true;
        }
        let start = clif::defining_block(&self.func, value);
        let end = clif::block_of(&self.func, inst);
        let blocks = cfg.blocks_between(start, end);
        let paid = self.paid_blocks[value];
        if blocks <= paid.max(SHORT_LIVE_RANGE) {
            return true;
        }
        let fits = self.afford(inst, Growth::live_blocks(blocks - paid));
        if fits {
            self.paid_blocks[value] = blocks;
        }
        fits
    }
}
