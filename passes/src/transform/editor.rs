//! One function on its way through the passes, with the analyses that still hold for it.

use std::rc::Rc;

use cranelift_codegen::ir::{Function, Inst};

use super::Journal;
use crate::analysis::control::ControlFlow;
use crate::analysis::program::Scope;
use crate::clif::normalize;
use crate::clif::target::Target;

bitflags::bitflags! {
    /// The kinds of opportunity that one pass can leave for another.
    #[derive(Clone, Copy, Debug)]
    pub struct News: u8 {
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
    pub journal: &'a mut Journal,
    /// What the running pass has brought about, beyond what the pass table says that it always does.
    pub news: News,
    flow: Option<Rc<ControlFlow>>,
}

impl<'a> Editor<'a> {
    pub fn new(func: Function, scope: Scope<'a>, target: Target, journal: &'a mut Journal) -> Self {
        Self { func, scope, target, journal, news: News::empty(), flow: None }
    }

    /// The control flow as of the last `settle_flow`. It must be asked for before the pass edits any edge.
    pub fn flow(&mut self) -> Rc<ControlFlow> {
        self.flow.get_or_insert_with(|| Rc::new(ControlFlow::new(&self.func))).clone()
    }

    /// See `Journal::permit`.
    #[must_use]
    pub fn permit(
        &mut self,
        inst: Inst,
        what: &'static str,
        message: impl FnOnce(&Function) -> String,
    ) -> bool {
        self.journal.permit(&self.func, inst, what, message)
    }

    pub fn miss(&mut self, inst: Inst, message: impl FnOnce(&Function) -> String) {
        self.journal.miss(&self.func, inst, message);
    }

    /// Removes the blocks that edits have cut off. The graph is compared rather than declared changed,
    /// so no pass can leave a stale one behind.
    pub fn settle_flow(&mut self) {
        if !self.flow.as_ref().is_some_and(|flow| flow.describes(&self.func)) {
            normalize::remove_unreachable_blocks(&mut self.func);
            self.flow = None;
        }
    }

    /// A pass that has made aliases calls this before it returns.
    pub fn resolve_aliases(&mut self) {
        self.settle_flow();
        normalize::rewrite_aliased_operands(&mut self.func);
    }
}
