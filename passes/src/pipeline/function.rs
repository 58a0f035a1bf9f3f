//! Takes one function through a list of passes.

use std::time::Instant;

use cranelift_codegen::ir::Function;
use smallvec::SmallVec;

use super::pass::Run;
use super::schedule::{Phase, Step, When};
use super::{Pass, Pipeline};
use crate::clif::{calls, copy};
use crate::error::Error;
use crate::program::{FunctionInfo, Measurements};
use crate::transform::{Changes, Editor};

/// What bounds the work of a pass.
enum Limit {
    /// Its share of the budget of one function, among this many.
    Budget {
        function_count: usize,
    },
    None,
}

/// How far one of `function_count` functions has come in a stage.
struct Progress {
    /// For each pass, the changes that have been made since it last ran.
    unseen: SmallVec<[Changes; 96]>,
    /// Whether it had slow paths when that was first asked.
    has_slow_paths: Option<bool>,
    function_count: usize,
}

impl Pipeline<'_> {
    /// Runs `phases` on one of `function_count` functions. Returns whether anything changed.
    pub(super) fn run_passes(
        &self,
        editor: &mut Editor,
        phases: &[Phase],
        function_count: usize,
    ) -> Result<bool, Error> {
        let mut progress = Progress {
            unseen: SmallVec::from_elem(Changes::all(), Pass::all().len()),
            has_slow_paths: None,
            function_count,
        };
        let mut is_changed = false;
        for phase in phases {
            for _ in 0..phase.max_rounds {
                if !self.run_steps(editor, &phase.steps, &mut progress)? {
                    break;
                }
                is_changed = true;
            }
        }
        Ok(is_changed)
    }

    /// Runs those of `steps` that are due. Returns whether anything changed.
    fn run_steps(
        &self,
        editor: &mut Editor,
        steps: &[Step],
        progress: &mut Progress,
    ) -> Result<bool, Error> {
        let function_count = progress.function_count;
        let mut is_changed = false;
        let mut needs_clean_up = false;
        for &Step { pass, when } in steps {
            let is_due = match when {
                When::Always => true,
                When::AfterChange => needs_clean_up,
                When::AfterProgramPass => editor.scope.was_changed_by_program_pass(),
                When::WithSlowPaths => *progress
                    .has_slow_paths
                    .get_or_insert_with(|| has_slow_path(editor)),
            };
            if when != When::AfterChange {
                needs_clean_up = false;
            }
            if !is_due || !self.is_useful(pass, editor) || self.skips(pass) {
                continue;
            }
            if !self.schedule.is_literal
                && let Some(index) = pass.index()
                && !std::mem::take(&mut progress.unseen[index]).intersects(pass.wants)
            {
                continue;
            }

            if self.run_pass(editor, pass, Limit::Budget { function_count })? {
                is_changed = true;
                needs_clean_up = true;
                let changes = pass.brings | std::mem::take(&mut editor.changes);
                for unseen in &mut progress.unseen {
                    *unseen |= changes;
                }
            }
        }
        Ok(is_changed)
    }

    /// A level leaves out the passes that the target does not need. A list of passes leaves out none.
    fn is_useful(&self, pass: &Pass, editor: &Editor) -> bool {
        self.schedule.is_literal || (pass.is_useful_for)(editor.target())
    }

    /// Runs the required passes on a function that will replace its original, and compacts it.
    pub(super) fn hand_over(&self, mut editor: Editor) -> Result<Function, Error> {
        // Stopping short here would miscompile, so these passes have no limit, and count towards
        // none.
        let fuel = editor.log.fuel.take();
        let rewrites = editor.log.rewrites;
        for pass in Pass::all().iter().filter(|pass| pass.is_required()) {
            if self.is_useful(pass, &editor) {
                self.run_pass(&mut editor, pass, Limit::None)?;
            }
        }
        editor.log.fuel = fuel;
        editor.log.rewrites = rewrites;

        let keeps_regions = editor.budget.allows_regions(editor.func());
        Ok(copy::compacted(editor.func(), keeps_regions))
    }

    /// Runs `pass`, and then tidies and checks the function. Returns whether anything changed.
    fn run_pass(
        &self,
        editor: &mut Editor,
        pass: &'static Pass,
        limit: Limit,
    ) -> Result<bool, Error> {
        let Run::Function(run) = pass.run else {
            return Ok(false);
        };
        editor.log.begin(pass.name());
        let start = editor.log.is_timed().then(Instant::now);
        let rewrites = editor.log.rewrites;
        match limit {
            Limit::Budget { function_count } => run_within_budget(editor, run, function_count),
            Limit::None => {
                editor.begin_pass(u64::MAX);
                run(editor);
            }
        }
        editor.settle();

        let is_changed = editor.log.rewrites != rewrites;
        if is_changed {
            let (func, log) = editor.func_and_log();
            self.after_change(pass, func, log)?;
        }
        if self.verifies_each
            && let Some(result) = editor.analyses().stale_result()
        {
            return Err(Error::BrokenPass {
                pass: pass.name(),
                function: editor.func().name.clone(),
                listing: format!("the cached {result} is out of date\n{}", editor.func()),
            });
        }
        editor.log.end(start);
        Ok(is_changed)
    }
}

/// Whether a hot loop has a cold block that makes a call.
fn has_slow_path(editor: &Editor) -> bool {
    let func = editor.func();
    let cfg = editor.cfg();
    let is_in_hot_loop = |block| {
        let innermost = cfg.loops().innermost(block);
        innermost.is_some_and(|lp| !func.layout.is_cold(cfg.loops().header(lp)))
    };
    cfg.order().iter().any(|&block| {
        func.layout.is_cold(block) && is_in_hot_loop(block) && calls::count_in(func, block) != 0
    })
}

/// Works out what callers want to know about the function, on one pass's share of its budget.
pub(super) fn measure(editor: &mut Editor, function_count: usize) -> Measurements {
    let share = editor.budget.share_of_work(editor.walk(), function_count);
    editor.begin_pass(share.unwrap_or(0));
    let references = editor.scope.references(editor.func());
    let info = FunctionInfo::of(editor.analyses(), &references);
    Measurements { info, references }
}

/// Runs a pass on its share of the function's budget of work, and charges what it takes.
fn run_within_budget(editor: &mut Editor, run: fn(&mut Editor), function_count: usize) {
    let walk = editor.walk();
    let Some(share) = editor.budget.share_of_work(walk, function_count) else {
        editor.miss_in_function(|_| "not run: the function's budget of work is spent".to_owned());
        return;
    };
    editor.begin_pass(share);
    run(editor);
    if editor.scope.work.has_run_out() {
        editor.miss_in_function(|_| {
            "stopped early: its share of the function's budget of work is spent".to_owned()
        });
    }
    let steps = walk.steps + editor.scope.work.spent();
    editor.budget.steps_spent += steps;
    editor.log.steps += steps;
}
