//! Takes one function through a list of passes.

use std::time::Instant;

use cranelift_codegen::ir::Function;
use smallvec::SmallVec;

use super::schedule::Step;
use super::table::Run;
use super::{Pass, Pipeline};
use crate::analysis::cost::Walk;
use crate::clif::{self, copy, location, normalize, volatile};
use crate::error::Error;
use crate::transform::{Changes, Editor, RemarkKind};

impl Pipeline<'_> {
    /// On one of `function_count` functions. Returns whether anything changed.
    pub(super) fn run_passes(
        &self,
        editor: &mut Editor,
        passes: &[Step],
        function_count: usize,
    ) -> Result<bool, Error> {
        let at_start = editor.log.rewrites;
        let mut unseen = SmallVec::<[_; 32]>::from_elem(Changes::all(), Pass::all().len());
        let mut before_sequels = at_start;
        let mut walk = Walk::of(&editor.func);
        for &Step { pass, is_sequel } in passes {
            if !is_sequel {
                before_sequels = editor.log.rewrites;
            }
            if self.skips(pass) || (is_sequel && before_sequels == editor.log.rewrites) {
                continue;
            }
            let Run::Function { run, wants, brings } = pass.run else {
                continue;
            };
            let has_work = |index: usize| {
                std::mem::replace(&mut unseen[index], Changes::empty()).intersects(wants)
            };
            if !self.schedule.is_literal && !pass.index().is_some_and(has_work) {
                continue;
            }
            editor.log.begin(pass.name());
            let (rewrites, start) = (
                editor.log.rewrites,
                editor.log.is_timed().then(Instant::now),
            );
            run_within_budget(editor, run, walk, function_count);
            if editor.log.rewrites != rewrites {
                editor.settle_cfg();
                walk = Walk::of(&editor.func);
                let changes = brings | std::mem::replace(&mut editor.changes, Changes::empty());
                unseen.iter_mut().for_each(|unseen| *unseen |= changes);
                self.after_change(pass, &editor.func, editor.log)?;
            }
            editor.log.end(start);
        }
        Ok(editor.log.rewrites != at_start)
    }

    /// Works round what Cranelift would get wrong in a changed function, and compacts it.
    pub(super) fn hand_over(&self, editor: Editor) -> Function {
        let Editor {
            mut func,
            scope,
            budget,
            ..
        } = editor;
        if !scope.program.volatile_regions.is_empty() {
            let accesses: Vec<_> = clif::insts(&func)
                .filter(|&inst| scope.is_volatile(&func, inst))
                .collect();
            volatile::keep_apart(&mut func, &accesses);
        }
        normalize::split_wide_selects(&mut func);
        if !self.target.rotates_narrow_integers {
            normalize::hide_narrow_rotations(&mut func);
        }
        if self.target.drops_wide_store_offsets {
            normalize::add_wide_store_offsets(&mut func);
        }
        location::reveal_traps(&mut func, |shadowing| {
            scope.program.shadowed_traps.contains(&shadowing)
        });
        copy::compacted(&func, budget.allows_regions(&func))
    }
}

/// Runs a pass on its share of the function's budget of work, and charges what it takes.
fn run_within_budget(editor: &mut Editor, run: fn(&mut Editor), walk: Walk, function_count: usize) {
    let remark = |editor: &mut Editor, message: &str| {
        editor
            .log
            .remark(&editor.func, None, RemarkKind::Missed, |_| {
                message.to_owned()
            });
    };
    let Some(share) = editor.budget.share_of_work(walk, function_count) else {
        return remark(editor, "not run: the function's budget of work is spent");
    };
    editor.begin_pass(share);
    run(editor);
    if editor.scope.work.has_run_out() {
        remark(
            editor,
            "stopped early: its share of the function's budget of work is spent",
        );
    }
    let steps = walk.steps + editor.scope.work.spent();
    editor.budget.steps_spent += steps;
    editor.log.steps += steps;
}
