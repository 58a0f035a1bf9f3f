//! Takes a program through a schedule of passes.

mod function;
mod pass;
mod schedule;
mod table;
mod waves;

use std::time::Instant;

use cranelift_codegen::ir::{Function, UserFuncName};
use cranelift_codegen::isa::TargetIsa;
use cranelift_codegen::print_errors::pretty_verifier_error;
use rustc_hash::FxHashSet;

pub use self::pass::Pass;
use self::pass::Run;
pub use self::schedule::{Level, Schedule};
use self::schedule::{Stage, Step};
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::Budget;
use crate::analysis::cost::size::Size;
use crate::clif::target::Target;
use crate::clif::{copy, normalize};
use crate::error::Error;
use crate::parallel;
use crate::program::{CallGraph, FuncId, FunctionInfo, PreparedFunction, Reference, Scope};
use crate::transform::{Editor, RewriteLog, calls::inline};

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
    info: FunctionInfo,
    references: Vec<Reference>,
    budget: Budget,
    is_changed: bool,
}

impl Outcome {
    fn measure(mut editor: Editor, is_changed: bool, function_count: usize) -> Self {
        let info = function::summarise(&mut editor, function_count);
        let references = editor.scope.references(editor.func());
        Self {
            info,
            references,
            budget: editor.budget,
            body: editor.into_function(),
            is_changed,
        }
    }
}

impl Pipeline<'_> {
    /// The passes' own copy of each of `functions`.
    pub fn admit(&self, functions: Vec<&Function>, log: &mut RewriteLog) -> Vec<PreparedFunction> {
        let ready = |func: &Function| {
            let mut prepared = PreparedFunction::new(func.clone(), self.target);
            if !prepared.is_opaque
                && let Some(gathered) = gathered(&prepared.body)
            {
                (prepared.body, prepared.is_changed) = (gathered, true);
            }
            prepared
        };
        let all_prepared = parallel::map(functions, |func| func.dfg.num_insts(), ready);
        for prepared in all_prepared
            .iter()
            .filter(|it| it.is_changed && self.traced.contains(&it.body.name))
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
                            parallel::map(program.bodies().collect(), |_| 0, size)
                                .iter()
                                .sum();
                    }
                    log.forget_misses(|miss| {
                        passes
                            .iter()
                            .any(|step| !step.is_clean_up && step.pass.name() == miss.pass)
                    });
                    program.spare_allowance = inline::spare_allowance(program);
                    self.run_waves(program, &all, passes, log)?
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
                Stage::Functions(passes) => self.run_waves(program, ids, passes, log),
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
        map(bodies, log, |id, body, log| {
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

    fn run_waves(
        &self,
        program: &mut CallGraph,
        ids: &[FuncId],
        passes: &[Step],
        log: &mut RewriteLog,
    ) -> Result<(), Error> {
        for wave in waves::of(program, ids) {
            let bodies: Vec<_> = wave
                .iter()
                .map(|&id| ((id, program.members[id].info.take()), program.check_out(id)))
                .collect();
            let results = map(bodies, log, |(id, info), body, log| {
                let mut editor = Editor::new(body, Scope::new(program, id), self.target, log);
                let is_changed = self.run_passes(&mut editor, passes, ids.len())?;
                Ok(match info {
                    Some(info) if !is_changed => {
                        let references = program.members[id].references.clone();
                        Outcome {
                            info,
                            references,
                            budget: editor.budget,
                            body: editor.into_function(),
                            is_changed,
                        }
                    }
                    _ => Outcome::measure(editor, is_changed, ids.len()),
                })
            })?;
            for (id, outcome) in wave.into_iter().zip(results) {
                let member = &mut program.members[id];
                member.body = Some(outcome.body);
                member.info = Some(outcome.info);
                member.budget = outcome.budget;
                member.is_changed |= outcome.is_changed;
                program.set_references(id, outcome.references);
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

/// `func` renumbered in the order in which the passes walk it, if they would otherwise miss the
/// cache at most blocks, as in a generated state machine.
fn gathered(func: &Function) -> Option<Function> {
    const FITS_THE_CACHE: usize = 1000;
    const NEAR: u32 = 16;
    let cfg = (func.dfg.num_blocks() > FITS_THE_CACHE).then(|| ControlFlow::new(func))?;
    let leaps = cfg
        .order()
        .windows(2)
        .filter(|pair| pair[0].as_u32().abs_diff(pair[1].as_u32()) > NEAR);
    (leaps.count() > FITS_THE_CACHE.max(cfg.order().len()) / 2)
        .then(|| copy::reordered(func, cfg.order()))
}

/// Does `work` on each function with a journal of its own: in parallel, unless they share a supply
/// of fuel.
fn map<T: Send, U: Send>(
    items: Vec<(T, Function)>,
    log: &mut RewriteLog,
    work: impl Fn(T, Function, &mut RewriteLog) -> Result<U, Error> + Sync,
) -> Result<Vec<U>, Error> {
    let work_apart = |(item, body), mut fork| (work(item, body, &mut fork), fork);
    let absorb = |log: &mut RewriteLog, (result, fork)| {
        log.absorb(fork);
        result
    };
    if items.len() > 1 && log.fuel.is_none() {
        let results = parallel::map(
            items,
            |(_, body)| body.dfg.num_insts(),
            |item| work_apart(item, log.fork()),
        );
        return results
            .into_iter()
            .map(|result| absorb(log, result))
            .collect();
    }
    let work_in_turn = |item| {
        let result = work_apart(item, log.fork());
        absorb(log, result)
    };
    items.into_iter().map(work_in_turn).collect()
}
