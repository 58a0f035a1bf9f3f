//! Takes a program through a schedule of passes.

mod schedule;
mod table;
mod waves;

use std::time::Instant;

use cranelift_codegen::ir::{Function, UserFuncName};
use cranelift_codegen::isa::TargetIsa;
use cranelift_codegen::print_errors::pretty_verifier_error;
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

pub use self::schedule::{Level, Schedule};
use self::schedule::{Stage, Step};
pub use self::table::Pass;
use self::table::Run;
use crate::analysis::budget::{Budget, Walk};
use crate::analysis::control::ControlFlow;
use crate::analysis::program::{Digest, FuncId, Newcomer, Program, Reference, Scope};
use crate::analysis::size::Size;
use crate::clif::target::Target;
use crate::clif::{self, copy, location, normalize, volatile};
use crate::error::Error;
use crate::parallel;
use crate::transform::{Editor, Journal, News, RemarkKind, inline};

pub struct Pipeline<'a> {
    pub schedule: &'a Schedule,
    pub skipped: &'a [&'static Pass],
    pub traced: &'a FxHashSet<UserFuncName>,
    pub isa: &'a dyn TargetIsa,
    pub target: Target,
    pub verifies_each: bool,
}

/// One function after a stage of passes.
struct Outcome {
    body: Function,
    digest: Digest,
    references: Vec<Reference>,
    budget: Budget,
    is_changed: bool,
}

impl Outcome {
    fn measure(mut editor: Editor, is_changed: bool) -> Self {
        let flow = editor.flow();
        let digest = Digest::of(&editor.func, &flow, &editor.scope);
        let references = editor.scope.references(&editor.func);
        Self { body: editor.func, digest, references, budget: editor.budget, is_changed }
    }
}

impl Pipeline<'_> {
    /// The passes' own copy of each of `functions`.
    pub fn admit(&self, functions: Vec<&Function>, journal: &mut Journal) -> Vec<Newcomer> {
        let ready = |func: &Function| {
            let mut newcomer = Newcomer::new(func.clone(), self.target);
            if !newcomer.is_opaque
                && let Some(gathered) = gathered(&newcomer.body)
            {
                (newcomer.body, newcomer.is_changed) = (gathered, true);
            }
            newcomer
        };
        let newcomers = parallel::map(functions, |func| func.dfg.num_insts(), ready);
        for newcomer in newcomers.iter().filter(|it| it.is_changed && self.traced.contains(&it.body.name)) {
            journal.begin("renumber");
            journal.take_snapshot(&newcomer.body);
        }
        newcomers
    }

    pub fn run(&self, program: &mut Program, journal: &mut Journal) -> Result<(), Error> {
        for stage in &self.schedule.stages {
            let all = program.bodies().map(|(id, _)| id).collect::<Vec<_>>();
            match stage {
                Stage::Program(pass) => self.run_program_pass(program, pass, journal)?,
                Stage::Functions(passes) => {
                    if program.original_size == 0 {
                        let size = |(_, body)| u64::from(Size::of(body).code);
                        program.original_size =
                            parallel::map(program.bodies().collect(), |_| 0, size).iter().sum();
                    }
                    journal.forget_misses(|miss| {
                        passes.iter().any(|step| !step.is_sequel && step.pass.name() == miss.pass)
                    });
                    program.spare_allowance = inline::spare_allowance(program);
                    self.run_waves(program, &all, passes, journal)?
                }
            }
        }
        Ok(())
    }

    /// Optimises functions that have just joined a program whose members are all visible.
    #[cfg(feature = "module")]
    pub fn run_on(&self, program: &mut Program, ids: &[FuncId], journal: &mut Journal) -> Result<(), Error> {
        self.schedule.stages.iter().try_for_each(|stage| match stage {
            Stage::Functions(passes) => self.run_waves(program, ids, passes, journal),
            Stage::Program(_) => Ok(()),
        })
    }

    /// Readies bodies for Cranelift. `None` means that the function may stay as its owner wrote it.
    pub fn finish(
        &self,
        program: &Program,
        bodies: Vec<(FuncId, Function)>,
        journal: &mut Journal,
    ) -> Result<Vec<Option<Function>>, Error> {
        let function_count = bodies.len();
        map(bodies, journal, |id, body, journal| {
            if program.members[id].is_opaque {
                return Ok(None);
            }
            let mut editor = Editor::new(body, Scope::new(program, id), self.target, journal);
            let is_changed = self.run_passes(&mut editor, &self.schedule.finish, function_count)?
                || program.members[id].is_changed;
            // Even an unused declaration must not outlive the function that it names.
            let is_replaced = is_changed || editor.scope.declares_private_function(&editor.func);
            Ok(is_replaced.then(|| self.hand_over(editor)))
        })
    }

    /// Works round what Cranelift would get wrong in a changed function, and compacts it.
    fn hand_over(&self, editor: Editor) -> Function {
        let Editor { mut func, scope, budget, .. } = editor;
        if !scope.program.volatile_regions.is_empty() {
            let accesses: Vec<_> =
                clif::insts(&func).filter(|&inst| scope.is_volatile(&func, inst)).collect();
            volatile::keep_apart(&mut func, &accesses);
        }
        normalize::split_wide_selects(&mut func);
        if !self.target.rotates_narrow_integers {
            normalize::hide_narrow_rotations(&mut func);
        }
        if self.target.drops_wide_store_offsets {
            normalize::add_wide_store_offsets(&mut func);
        }
        location::reveal_traps(&mut func, |shadowing| scope.program.shadowed_traps.contains(&shadowing));
        copy::compacted(&func, budget.allows_regions(&func))
    }

    fn run_program_pass(
        &self,
        program: &mut Program,
        pass: &'static Pass,
        journal: &mut Journal,
    ) -> Result<(), Error> {
        if let Run::Program(run) = pass.run
            && !self.skips(pass)
        {
            journal.begin(pass.name());
            let (rewrites, start) = (journal.rewrites, journal.is_timed().then(Instant::now));
            run(program, journal);
            journal.end(start);
            // A pass that changes a function drops its digest.
            let is_changed = |id| program.members[id].is_changed && program.members[id].digest.is_none();
            for (_, body) in program.bodies().filter(|&(id, _)| is_changed(id)) {
                if journal.rewrites != rewrites {
                    self.after_change(pass, body, journal)?;
                }
            }
        }
        Ok(())
    }

    fn run_waves(
        &self,
        program: &mut Program,
        ids: &[FuncId],
        passes: &[Step],
        journal: &mut Journal,
    ) -> Result<(), Error> {
        for wave in waves::of(program, ids) {
            let bodies: Vec<_> = wave
                .iter()
                .map(|&id| ((id, program.members[id].digest.take()), program.check_out(id)))
                .collect();
            let results = map(bodies, journal, |(id, digest), body, journal| {
                let mut editor = Editor::new(body, Scope::new(program, id), self.target, journal);
                let is_changed = self.run_passes(&mut editor, passes, ids.len())?;
                Ok(match digest {
                    Some(digest) if !is_changed => {
                        let references = program.members[id].references.clone();
                        Outcome { body: editor.func, digest, references, budget: editor.budget, is_changed }
                    }
                    _ => Outcome::measure(editor, is_changed),
                })
            })?;
            for (id, outcome) in wave.into_iter().zip(results) {
                let member = &mut program.members[id];
                member.body = Some(outcome.body);
                member.digest = Some(outcome.digest);
                member.budget = outcome.budget;
                member.is_changed |= outcome.is_changed;
                program.set_references(id, outcome.references);
            }
        }
        Ok(())
    }

    /// On one of `function_count` functions. Returns whether anything changed.
    fn run_passes(&self, editor: &mut Editor, passes: &[Step], function_count: usize) -> Result<bool, Error> {
        let at_start = editor.journal.rewrites;
        let mut unseen = SmallVec::<[_; 32]>::from_elem(News::all(), Pass::all().len());
        let mut before_sequels = at_start;
        let mut walk = Walk::of(&editor.func);
        for &Step { pass, is_sequel } in passes {
            if !is_sequel {
                before_sequels = editor.journal.rewrites;
            }
            if self.skips(pass) || (is_sequel && before_sequels == editor.journal.rewrites) {
                continue;
            }
            let Run::Function { run, wants, brings } = pass.run else { continue };
            let has_work =
                |index: usize| std::mem::replace(&mut unseen[index], News::empty()).intersects(wants);
            if !self.schedule.is_literal && !pass.index().is_some_and(has_work) {
                continue;
            }
            editor.journal.begin(pass.name());
            let (rewrites, start) = (editor.journal.rewrites, editor.journal.is_timed().then(Instant::now));
            run_within_budget(editor, run, walk, function_count);
            if editor.journal.rewrites != rewrites {
                editor.settle_flow();
                walk = Walk::of(&editor.func);
                let news = brings | std::mem::replace(&mut editor.news, News::empty());
                unseen.iter_mut().for_each(|unseen| *unseen |= news);
                self.after_change(pass, &editor.func, editor.journal)?;
            }
            editor.journal.end(start);
        }
        Ok(editor.journal.rewrites != at_start)
    }

    fn skips(&self, pass: &Pass) -> bool {
        self.skipped.iter().any(|&skipped| std::ptr::eq(skipped, pass))
    }

    fn after_change(&self, pass: &Pass, func: &Function, journal: &mut Journal) -> Result<(), Error> {
        if self.traced.contains(&func.name) {
            journal.take_snapshot(func);
        }
        let listing = match self.verifies_each.then(|| cranelift_codegen::verify_function(func, self.isa)) {
            Some(Err(errors)) => pretty_verifier_error(func, None, errors),
            Some(Ok(())) if let Some(inst) = normalize::aliased_inst(func) => {
                format!("{inst} still uses an alias\n{func}")
            }
            _ => return Ok(()),
        };
        Err(Error::BrokenPass { pass: pass.name(), function: func.name.clone(), listing })
    }
}

/// Runs a pass on its share of the function's budget of work, and charges what it takes.
fn run_within_budget(editor: &mut Editor, run: fn(&mut Editor), walk: Walk, function_count: usize) {
    let remark = |editor: &mut Editor, message: &str| {
        editor.journal.remark(&editor.func, None, RemarkKind::Missed, |_| message.to_owned());
    };
    let Some(share) = editor.budget.share_of_work(walk, function_count) else {
        return remark(editor, "not run: the function's budget of work is spent");
    };
    editor.begin_pass(share);
    run(editor);
    if editor.scope.work.has_run_out() {
        remark(editor, "stopped early: its share of the function's budget of work is spent");
    }
    let steps = walk.steps + editor.scope.work.spent();
    editor.budget.steps_spent += steps;
    editor.journal.steps += steps;
}

/// `func` renumbered in the order in which the passes walk it, if they would otherwise miss the cache at most blocks, as in a
/// generated state machine.
fn gathered(func: &Function) -> Option<Function> {
    const FITS_THE_CACHE: usize = 1000;
    const NEAR: u32 = 16;
    let flow = (func.dfg.num_blocks() > FITS_THE_CACHE).then(|| ControlFlow::new(func))?;
    let leaps = flow.order().windows(2).filter(|pair| pair[0].as_u32().abs_diff(pair[1].as_u32()) > NEAR);
    (leaps.count() > FITS_THE_CACHE.max(flow.order().len()) / 2).then(|| copy::reordered(func, flow.order()))
}

/// Does `work` on each function with a journal of its own: in parallel, unless they share a supply of fuel.
fn map<T: Send, U: Send>(
    items: Vec<(T, Function)>,
    journal: &mut Journal,
    work: impl Fn(T, Function, &mut Journal) -> Result<U, Error> + Sync,
) -> Result<Vec<U>, Error> {
    let work_apart = |(item, body), mut fork| (work(item, body, &mut fork), fork);
    let absorb = |journal: &mut Journal, (result, fork)| {
        journal.absorb(fork);
        result
    };
    if items.len() > 1 && journal.fuel.is_none() {
        let results =
            parallel::map(items, |(_, body)| body.dfg.num_insts(), |item| work_apart(item, journal.fork()));
        return results.into_iter().map(|result| absorb(journal, result)).collect();
    }
    let work_in_turn = |item| {
        let result = work_apart(item, journal.fork());
        absorb(journal, result)
    };
    items.into_iter().map(work_in_turn).collect()
}
