//! One function on its way through the passes, with the analyses that still hold for it.

use std::rc::Rc;

use cranelift_codegen::ir::{Function, Inst};

use super::Journal;
use crate::analysis::control::ControlFlow;
use crate::analysis::program::Scope;
use crate::clif::normalize;
use crate::clif::target::Target;

pub struct Editor<'a> {
    pub func: Function,
    pub scope: Scope<'a>,
    pub target: Target,
    pub journal: &'a mut Journal,
    /// The passes that have run since the function last changed, and the count of rewrites then.
    up_to_date: (Vec<&'static str>, u64),
    flow: Option<Rc<ControlFlow>>,
}

impl<'a> Editor<'a> {
    pub fn new(func: Function, scope: Scope<'a>, target: Target, journal: &'a mut Journal) -> Self {
        Self { func, scope, target, journal, up_to_date: (Vec::new(), 0), flow: None }
    }

    /// Whether another pass has changed the function since `pass` last saw it.
    pub fn is_news_to(&self, pass: &str) -> bool {
        !self.up_to_date.0.contains(&pass)
    }

    pub fn note_run(&mut self, pass: &'static str) {
        let (passes, rewrites) = &mut self.up_to_date;
        if std::mem::replace(rewrites, self.journal.rewrites) != self.journal.rewrites {
            passes.clear();
        }
        passes.push(pass);
    }

    /// The control flow as of the last `settle`. It must be asked for before the pass edits any edge.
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

    /// Restores the form that passes expect. The pipeline calls this after each that changed something.
    pub fn settle(&mut self) {
        self.settle_flow();
        normalize::resolve_replacements(&mut self.func);
    }
}
