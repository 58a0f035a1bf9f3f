//! Takes a program through a schedule of passes.
//!
//! Functions go in waves, callees first. Those of one wave see only the results of earlier waves, so
//! they can run on any number of threads, and the output is always the same.

mod schedule;
mod table;

use std::time::Instant;

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Function, UserFuncName};
use cranelift_codegen::isa::TargetIsa;
use cranelift_codegen::print_errors::pretty_verifier_error;
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

pub use self::schedule::{Level, Schedule};
use self::schedule::{Stage, Step};
pub use self::table::Pass;
use self::table::Run;
use crate::analysis::program::{Digest, FuncId, Program, Scope};
use crate::analysis::size::Size;
use crate::clif::target::Target;
use crate::clif::{copy, location, normalize};
use crate::error::Error;
use crate::transform::{Editor, Journal, News, inline};

pub struct Pipeline<'a> {
    pub schedule: &'a Schedule,
    pub skipped: &'a [&'static Pass],
    pub traced: &'a FxHashSet<UserFuncName>,
    pub isa: &'a dyn TargetIsa,
    pub target: Target,
    pub verifies_each: bool,
}

impl Pipeline<'_> {
    pub fn run(&self, program: &mut Program, journal: &mut Journal) -> Result<(), Error> {
        for stage in &self.schedule.stages {
            let all = program.bodies().map(|(id, _)| id).collect::<Vec<_>>();
            match stage {
                Stage::Program(pass) => self.run_program_pass(program, pass, journal)?,
                Stage::Functions(passes) => {
                    if program.original_size == 0 {
                        program.original_size =
                            program.bodies().map(|(_, body)| u64::from(Size::of(body).code)).sum();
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
        map(bodies, journal, |(id, body), journal| {
            if program.members[id].is_opaque {
                return Ok(None);
            }
            let mut editor = Editor::new(body, Scope::new(program, id), self.target, journal);
            let is_changed =
                self.run_passes(&mut editor, &self.schedule.finish)? || program.members[id].is_changed;
            // Even an unused declaration must not outlive the function that it names.
            Ok((is_changed || editor.scope.declares_private_function(&editor.func)).then(|| {
                normalize::split_wide_selects(&mut editor.func);
                if !self.target.rotates_narrow_integers {
                    normalize::hide_narrow_rotations(&mut editor.func);
                }
                location::reveal_traps(&mut editor.func, |shadowing| {
                    program.shadowed_traps.contains(&shadowing)
                });
                copy::compacted(&editor.func)
            }))
        })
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
        for wave in waves(program, ids) {
            let bodies: Vec<_> = wave
                .iter()
                .map(|&id| (id, program.members[id].digest.take(), program.check_out(id)))
                .collect();
            let results = map(bodies, journal, |(id, digest, body), journal| {
                let mut editor = Editor::new(body, Scope::new(program, id), self.target, journal);
                if !self.run_passes(&mut editor, passes)?
                    && let Some(digest) = digest
                {
                    return Ok((digest, program.members[id].references.clone(), false, editor.func));
                }
                let flow = editor.flow();
                let Editor { func, scope, journal, .. } = editor;
                Ok((Digest::of(&func, &flow, &scope), scope.references(&func), journal.rewrites != 0, func))
            })?;
            for (id, (digest, references, is_changed, body)) in wave.into_iter().zip(results) {
                let member = &mut program.members[id];
                (member.body, member.digest) = (Some(body), Some(digest));
                member.is_changed |= is_changed;
                program.set_references(id, references);
            }
        }
        Ok(())
    }

    /// Returns whether anything changed.
    fn run_passes(&self, editor: &mut Editor, passes: &[Step]) -> Result<bool, Error> {
        let at_start = editor.journal.rewrites;
        let mut unseen = SmallVec::<[_; 32]>::from_elem(News::all(), Pass::all().len());
        let mut before_sequels = at_start;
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
            run(editor);
            if editor.journal.rewrites != rewrites {
                editor.settle_flow();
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

/// Groups `ids` so that each comes after those that it refers to, except where a cycle prevents it.
fn waves(program: &Program, ids: &[FuncId]) -> Vec<Vec<FuncId>> {
    let is_editable = |&id: &FuncId| !program.members[id].is_opaque;
    if let [_] = ids {
        return vec![ids.iter().copied().filter(is_editable).collect()];
    }
    let mut is_wanted = SecondaryMap::<FuncId, bool>::new();
    ids.iter().for_each(|&id| is_wanted[id] = is_editable(&id));
    let (mut waves, mut next_wave) = (Vec::<Vec<_>>::new(), SecondaryMap::<FuncId, usize>::new());
    // Starting from the visible functions, a cycle is cut where it returns to its entrance.
    let roots = ids.iter().filter(|&&id| program.members[id].is_visible).chain(ids);
    for id in program.postorder(roots.copied()).into_iter().filter(|&id| is_wanted[id]) {
        let wave =
            program.members[id].references.iter().map(|reference| next_wave[reference.to]).max().unwrap_or(0);
        waves.resize(waves.len().max(wave + 1), Vec::new());
        waves[wave].push(id);
        next_wave[id] = wave + 1;
    }
    waves
}

/// Does `work` on each item with a journal of its own: in parallel, unless they share a supply of fuel.
fn map<T: Send, U: Send>(
    items: Vec<T>,
    journal: &mut Journal,
    work: impl Fn(T, &mut Journal) -> Result<U, Error> + Sync,
) -> Result<Vec<U>, Error> {
    let work_apart = |item, mut fork| (work(item, &mut fork), fork);
    let absorb = |journal: &mut Journal, (result, fork)| {
        journal.absorb(fork);
        result
    };
    #[cfg(feature = "parallel")]
    if items.len() > 1 && journal.fuel.is_none() {
        use rayon::prelude::*;
        let results: Vec<_> =
            items.into_par_iter().with_max_len(1).map(|item| work_apart(item, journal.fork())).collect();
        return results.into_iter().map(|result| absorb(journal, result)).collect();
    }
    let work_in_turn = |item| {
        let result = work_apart(item, journal.fork());
        absorb(journal, result)
    };
    items.into_iter().map(work_in_turn).collect()
}
