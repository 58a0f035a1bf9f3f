//! Takes a program through a schedule of passes.

mod bottom_up;
mod function;
mod pass;
mod schedule;
mod table;

use std::time::Instant;

use cranelift_codegen::ir::{Function, UserFuncName};
use cranelift_codegen::isa::TargetIsa;
use cranelift_codegen::print_errors::pretty_verifier_error;
use rustc_hash::FxHashSet;

pub use self::pass::Pass;
use self::pass::Run;
use self::schedule::Stage;
pub use self::schedule::{Level, Schedule};
use crate::analysis::cost::size::Size;
use crate::clif::normalize;
use crate::clif::target::Target;
use crate::error::Error;
use crate::parallel::{self, Task};
use crate::program::{CallGraph, FuncId, PreparedFunction, Scope};
use crate::transform::{Editor, RewriteLog, calls::inline};

pub struct Pipeline<'a> {
    pub schedule: &'a Schedule,
    pub skipped: &'a [&'static Pass],
    pub traced: &'a FxHashSet<UserFuncName>,
    pub isa: &'a dyn TargetIsa,
    pub target: Target,
    pub verifies_each: bool,
}

impl Pipeline<'_> {
    /// The passes' own copy of each of `functions`.
    pub fn admit(&self, functions: Vec<&Function>, log: &mut RewriteLog) -> Vec<PreparedFunction> {
        let prepare = |func: &Function| PreparedFunction::new(func.clone(), self.target).gathered();
        let all_prepared =
            parallel::map_heaviest_first(functions, |func| func.dfg.num_insts(), prepare);
        for prepared in all_prepared
            .iter()
            .filter(|it| it.is_renumbered && self.traced.contains(&it.body.name))
        {
            log.begin("renumber");
            log.take_snapshot(&prepared.body);
        }
        all_prepared
    }

    pub fn run(&self, program: &mut CallGraph, log: &mut RewriteLog) -> Result<(), Error> {
        for stage in &self.schedule.stages {
            let all = program.bodies().map(|(id, _)| id).collect::<Vec<_>>();
            match stage {
                Stage::Program(pass) => self.run_program_pass(program, pass, log)?,
                Stage::Functions(passes) => {
                    if program.original_size == 0 {
                        let size = |(_, body)| u64::from(Size::of(body).code);
                        program.original_size =
                            parallel::map(program.bodies().collect(), size).iter().sum();
                    }
                    log.forget_misses(|miss| {
                        passes
                            .iter()
                            .any(|step| !step.is_clean_up && step.pass.name() == miss.pass)
                    });
                    program.spare_allowance = inline::spare_allowance(program);
                    self.run_bottom_up(program, &all, passes, log)?
                }
            }
        }
        Ok(())
    }

    /// Optimises functions that have just joined a program whose members are all visible.
    #[cfg(feature = "module")]
    pub fn run_on(
        &self,
        program: &mut CallGraph,
        ids: &[FuncId],
        log: &mut RewriteLog,
    ) -> Result<(), Error> {
        self.schedule
            .stages
            .iter()
            .try_for_each(|stage| match stage {
                Stage::Functions(passes) => self.run_bottom_up(program, ids, passes, log),
                Stage::Program(_) => Ok(()),
            })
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
            if program.members[id].is_opaque {
                return Ok(None);
            }
            let mut editor = Editor::new(body, Scope::new(program, id), self.target, log);
            let is_changed = self.run_passes(&mut editor, &self.schedule.finish, function_count)?
                || program.members[id].is_changed;
            // Even an unused declaration must not outlive the function that it names.
            let is_replaced = is_changed || editor.scope.declares_private_function(editor.func());
            is_replaced.then(|| self.hand_over(editor)).transpose()
        })
    }

    fn run_program_pass(
        &self,
        program: &mut CallGraph,
        pass: &'static Pass,
        log: &mut RewriteLog,
    ) -> Result<(), Error> {
        if let Run::Program(run) = pass.run
            && !self.skips(pass)
        {
            log.begin(pass.name());
            let (rewrites, start) = (log.rewrites, log.is_timed().then(Instant::now));
            run(program, log);
            log.end(start);
            // A pass that changes a function drops its digest.
            let is_changed =
                |id| program.members[id].is_changed && program.members[id].info.is_none();
            for (_, body) in program.bodies().filter(|&(id, _)| is_changed(id)) {
                if log.rewrites != rewrites {
                    self.after_change(pass, body, log)?;
                }
            }
        }
        Ok(())
    }

    fn skips(&self, pass: &Pass) -> bool {
        self.skipped
            .iter()
            .any(|&skipped| std::ptr::eq(skipped, pass))
    }

    fn after_change(
        &self,
        pass: &Pass,
        func: &Function,
        log: &mut RewriteLog,
    ) -> Result<(), Error> {
        if self.traced.contains(&func.name) {
            log.take_snapshot(func);
        }
        let listing = match self
            .verifies_each
            .then(|| cranelift_codegen::verify_function(func, self.isa))
        {
            Some(Err(errors)) => pretty_verifier_error(func, None, errors),
            Some(Ok(())) if let Some(inst) = normalize::aliased_inst(func) => {
                format!("{inst} still uses an alias\n{func}")
            }
            _ => return Ok(()),
        };
        Err(Error::BrokenPass {
            pass: pass.name(),
            function: func.name.clone(),
            listing,
        })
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
