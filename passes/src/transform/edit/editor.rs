//! One function on its way through the passes, with the analyses that still hold for it.

use std::rc::Rc;

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Function, Inst, Value};

use super::RewriteLog;
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::{Budget, Growth};
use crate::clif::target::Target;
use crate::clif::{self, normalize};
use crate::program::Scope;

/// A live range of up to this many blocks is not worth counting.
const SHORT_LIVE_RANGE: usize = 64;

bitflags::bitflags! {
    /// The kinds of opportunity that one pass can leave for another.
    #[derive(Clone, Copy, Debug)]
    pub struct Changes: u8 {
        /// An operand may have become constant.
        const CONSTANTS = 1;
        /// A slot may have lost what kept it in memory.
        const SLOTS = 2;
        /// There are calls that the inliner has not weighed as they now are.
        const CALLS = 4;
        const DEAD_CODE = 8;
        /// Blocks, edges or parameters have come or gone.
        const EDGES = 16;
    }
}

pub struct Editor<'a> {
    pub func: Function,
    pub scope: Scope<'a>,
    pub target: Target,
    pub log: &'a mut RewriteLog,
    /// What the running pass has brought about, beyond what the pass table says that it always
    /// does.
    pub changes: Changes,
    pub budget: Budget,
    /// How much the function may still grow. It is measured when a pass first asks.
    room: Option<i64>,
    /// How many blocks of each value's live range the running pass has paid for.
    paid_blocks: SecondaryMap<Value, usize>,
    cfg: Option<Rc<ControlFlow>>,
}

impl<'a> Editor<'a> {
    pub fn new(func: Function, scope: Scope<'a>, target: Target, log: &'a mut RewriteLog) -> Self {
        Self {
            func,
            budget: scope.budget(),
            scope,
            target,
            log,
            changes: Changes::empty(),
            room: None,
            paid_blocks: SecondaryMap::new(),
            cfg: None,
        }
    }

    /// Readies the budgets for a pass that may take `steps`.
    pub fn begin_pass(&mut self, steps: u64) {
        self.scope.work.reset(steps);
        self.room = None;
        self.paid_blocks.clear();
    }

    /// The control flow as of the last `settle_cfg`. It must be asked for before the pass edits any
    /// edge.
    pub fn cfg(&mut self) -> Rc<ControlFlow> {
        self.cfg
            .get_or_insert_with(|| Rc::new(ControlFlow::new(&self.func)))
            .clone()
    }

    /// See `RewriteLog::permit`.
    #[must_use]
    pub fn permit(
        &mut self,
        inst: Inst,
        what: &'static str,
        message: impl FnOnce(&Function) -> String,
    ) -> bool {
        self.log.permit(&self.func, inst, what, message)
    }

    /// What is left of the budget of growth.
    pub fn room(&mut self) -> i64 {
        *self
            .room
            .get_or_insert_with(|| self.budget.room(&self.func))
    }

    /// Draws `growth` from the budget, whether or not there is room.
    pub fn grow(&mut self, growth: Growth) {
        self.room = Some(self.room() - growth.total());
        self.budget.add_compile_cost(growth.compile_cost);
    }

    /// Takes over the budget of a function that is inlined at its only call.
    pub fn absorb_budget(&mut self, callee: &Budget) {
        self.budget.absorb(callee);
        self.room = self.room.map(|room| room + callee.size_limit());
    }

    /// Draws `growth` for a rewrite at `inst`, or else leaves a remark there. A rewrite that adds
    /// more than a few instructions asks this before it asks for a `permit`.
    #[must_use]
    pub fn afford(&mut self, inst: Inst, growth: Growth) -> bool {
        let fits = growth.total() <= self.room().max(0);
        if fits {
            self.grow(growth);
        } else {
            self.miss(inst, |_| {
                "the function has grown as much as its budget allows".to_owned()
            });
        }
        fits
    }

    /// The same, for keeping `value` live until `inst`. The pass must not have edited any edge.
    #[must_use]
    pub fn afford_live_range(&mut self, value: Value, inst: Inst) -> bool {
        let cfg = self.cfg();
        if cfg.order().len() <= SHORT_LIVE_RANGE {
            return true;
        }
        let blocks = cfg.blocks_between(
            clif::defining_block(&self.func, value),
            clif::block_of(&self.func, inst),
        );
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

    pub fn miss(&mut self, inst: Inst, message: impl FnOnce(&Function) -> String) {
        self.log.miss(&self.func, inst, message);
    }

    /// Removes the blocks that edits have cut off. The graph is compared rather than declared
    /// changed, so no pass can leave a stale one behind.
    pub fn settle_cfg(&mut self) {
        if !self
            .cfg
            .as_ref()
            .is_some_and(|cfg| cfg.describes(&self.func))
        {
            normalize::remove_unreachable_blocks(&mut self.func);
            self.cfg = None;
        }
    }

    /// A pass that has made aliases calls this before it returns.
    pub fn resolve_aliases(&mut self) {
        self.settle_cfg();
        normalize::rewrite_aliased_operands(&mut self.func);
    }
}
