//! Takes a program through a schedule of passes.
//!
//! `prepare` copies the input, `run` goes through the stages, and `finish` makes the functions that
//! are handed back. A stage is one pass on the whole program, or a list of passes on each function.

mod bottom_up;
mod function;
mod pass;
mod schedule;
mod table;

use std::time::Instant;

use cranelift_codegen::ir::{Function, UserFuncName};
use cranelift_codegen::isa::TargetIsa;
use cranelift_codegen::print_errors::pretty_verifier_error;
use cranelift_codegen::settings::OptLevel;
use rustc_hash::FxHashSet;

pub use self::pass::Pass;
use self::pass::Run;
pub use self::schedule::{Level, Schedule};
use self::schedule::{Phase, Stage, When};
use crate::clif::normalize;
use crate::clif::target::Target;
use crate::error::Error;
use crate::parallel::{self, Task};
use crate::program::{CallGraph, FuncId, PreparedFunction, Scope};
use crate::transform::calls::inline;
use crate::transform::{Editor, RewriteLog};

const UNOPTIMISED_BACK_END: &str = "Cranelift's `opt_level` is `none`, where most of gatelift's \
    gain is lost; set it to `speed`";

/// The settings of one run of the passes.
pub struct Pipeline<'a> {
    pub schedule: &'a Schedule,
    pub skipped: &'a [&'static Pass],
    /// The functions of which a snapshot is kept after each change.
    pub traced: &'a FxHashSet<UserFuncName>,
    pub isa: &'a dyn TargetIsa,
    pub target: Target,
    /// Whether Cranelift's verifier runs after each change.
    pub verifies_each: bool,
}

impl Pipeline<'_> {
    /// Returns the passes' own copy of each of `functions`.
    pub fn prepare(
        &self,
        functions: Vec<&Function>,
        log: &mut RewriteLog,
    ) -> Vec<PreparedFunction> {
        let all_prepared = parallel::map_heaviest_first(
            functions,
            |func| func.dfg.num_insts(),
            |func| PreparedFunction::new(func.clone(), self.target).gathered(),
        );
        for prepared in &all_prepared {
            if prepared.is_renumbered && self.traced.contains(&prepared.body.name) {
                log.begin("renumber");
                log.take_snapshot(&prepared.body);
            }
        }
        all_prepared
    }

    /// Takes the whole of `program` through every stage.
    pub fn run(&self, program: &mut CallGraph, log: &mut RewriteLog) -> Result<(), Error> {
        for stage in &self.schedule.stages {
            match stage {
                Stage::Program(pass) => self.run_program_pass(program, pass, log)?,
                Stage::Functions(phases) => self.run_function_stage(program, phases, log)?,
            }
        }
        Ok(())
    }

    /// Optimises functions that have just joined a program whose members are all visible. Passes on
    /// the whole program would find nothing to do there.
    pub fn run_on(
        &self,
        program: &mut CallGraph,
        ids: &[FuncId],
        log: &mut RewriteLog,
    ) -> Result<(), Error> {
        for stage in &self.schedule.stages {
            if let Stage::Functions(phases) = stage {
                self.run_bottom_up(program, ids, phases, log)?;
            }
        }
        Ok(())
    }

    /// Works out what callers want to know of each of `ids`, if no stage has.
    pub fn measure(
        &self,
        program: &mut CallGraph,
        ids: &[FuncId],
        log: &mut RewriteLog,
    ) -> Result<(), Error> {
        self.run_bottom_up(program, ids, &[], log)
    }

    /// Warns of what in the embedder's settings, or in its attributes for `ids`, would lose gains.
    pub fn warn(&self, program: &CallGraph, ids: &[FuncId], log: &mut RewriteLog) {
        if self.isa.flags().opt_level() == OptLevel::None && !self.schedule.is_empty() {
            log.warn(UNOPTIMISED_BACK_END.to_owned());
        }
        for misfit in ids.iter().flat_map(|&id| program.misfits(id)) {
            log.warn(misfit);
        }
    }

    /// Readies bodies for Cranelift. `None` means that the function may stay as its owner wrote it.
    pub fn finish(
        &self,
        program: &CallGraph,
        bodies: Vec<(FuncId, Function)>,
        log: &mut RewriteLog,
    ) -> Result<Vec<Option<Function>>, Error> {
        let function_count = bodies.len();
        let mut tasks = Vec::with_capacity(function_count);
        for (id, body) in bodies {
            let weight = body.dfg.num_insts();
            tasks.push(Task::independent((id, body), weight));
        }
        run_logged(tasks, log, |(id, body), log| {
            self.finish_function(program, id, body, function_count, log)
        })
    }

    fn finish_function(
        &self,
        program: &CallGraph,
        id: FuncId,
        body: Function,
        function_count: usize,
        log: &mut RewriteLog,
    ) -> Result<Option<Function>, Error> {
        let member = &program.members[id];
        if member.is_opaque {
            return Ok(None);
        }
        let mut editor = Editor::new(body, Scope::new(program, id), log);
        let is_changed = self.run_passes(&mut editor, &self.schedule.finish, function_count)?;
        // Even an unused declaration must not outlive the function that it names.
        if is_changed || member.is_changed || editor.scope.declares_private_function(editor.func())
        {
            return self.hand_over(editor).map(Some);
        }
        Ok(None)
    }

    fn run_function_stage(
        &self,
        program: &mut CallGraph,
        phases: &[Phase],
        log: &mut RewriteLog,
    ) -> Result<(), Error> {
        let ids: Vec<_> = program.bodies().map(|(id, _)| id).collect();

        // The first such stage records the program's size, so that later ones know how far it has
        // shrunk.
        if program.original_size == 0 {
            let sizes = ids.iter().map(|&id| program.members[id].original_size);
            program.original_size = sizes.map(u64::from).sum();
        }
        program.spare_allowance = inline::spare_allowance(program);

        // A pass that is sure to run again will repeat the misses that still hold.
        let is_sure_to_run = |name| {
            phases
                .iter()
                .flat_map(|phase| &phase.steps)
                .any(|step| step.when == When::Always && step.pass.name() == name)
        };
        log.forget_misses(|miss| is_sure_to_run(miss.pass));

        self.run_bottom_up(program, &ids, phases, log)
    }

    fn run_program_pass(
        &self,
        program: &mut CallGraph,
        pass: &'static Pass,
        log: &mut RewriteLog,
    ) -> Result<(), Error> {
        let Run::Program(run) = pass.run else {
            return Ok(());
        };
        if self.skips(pass) {
            return Ok(());
        }
        log.begin(pass.name());
        let rewrites_before = log.rewrites;
        let start = log.is_timed().then(Instant::now);
        run(program, log);
        log.end(start);
        if log.rewrites == rewrites_before {
            return Ok(());
        }

        for (id, body) in program.bodies() {
            if program.members[id].is_changed_since_stage {
                self.after_change(pass, body, log)?;
            }
        }
        Ok(())
    }

    fn skips(&self, pass: &Pass) -> bool {
        self.skipped
            .iter()
            .any(|&skipped| std::ptr::eq(skipped, pass))
    }

    /// Traces and verifies `func`, as far as that was asked for, after `pass` has changed it.
    fn after_change(
        &self,
        pass: &Pass,
        func: &Function,
        log: &mut RewriteLog,
    ) -> Result<(), Error> {
        if self.traced.contains(&func.name) {
            log.take_snapshot(func);
        }
        if self.verifies_each
            && let Some(listing) = self.verification_failure(func)
        {
            return Err(Error::BrokenPass {
                pass: pass.name(),
                function: func.name.clone(),
                listing,
            });
        }
        Ok(())
    }

    /// Returns a listing of `func` that shows what is wrong with it, if anything is.
    fn verification_failure(&self, func: &Function) -> Option<String> {
        if let Err(errors) = cranelift_codegen::verify_function(func, self.isa) {
            return Some(pretty_verifier_error(func, None, errors));
        }
        // Cranelift accepts an alias as an operand, but the next pass would not.
        let inst = normalize::aliased_inst(func)?;
        Some(format!("{inst} still uses an alias\n{func}"))
    }
}

/// Does `work` on each task with a log of its own, and merges the logs in the order of the tasks.
/// The error, if any, is the first in that order.
fn run_logged<T: Send, U: Send>(
    tasks: Vec<Task<T>>,
    log: &mut RewriteLog,
    work: impl Fn(T, &mut RewriteLog) -> Result<U, Error> + Sync,
) -> Result<Vec<U>, Error> {
    let mut results = Vec::with_capacity(tasks.len());
    if log.fuel.is_some() {
        // Each task gets the fuel that the one before has left, so they take turns.
        for task in tasks {
            let mut fork = log.fork();
            let result = work(task.item, &mut fork);
            log.absorb(fork);
            results.push(result?);
        }
        return Ok(results);
    }

    let finished = parallel::run_tasks(tasks, |item| {
        let mut fork = log.fork();
        let result = work(item, &mut fork);
        (result, fork)
    });
    for (result, fork) in finished {
        log.absorb(fork);
        results.push(result?);
    }
    Ok(results)
}
