//! Takes functions through one stage of passes, callees first.
//!
//! The functions are put in postorder. Each starts as soon as the earlier ones that it refers to
//! have finished. A reference to a later one closes a cycle, and is not waited for.
//!
//! ```text
//! main ─→ a ⇄ b ─→ leaf     `leaf` and `c` start at once.
//!   └───→ c                 `b` waits for `leaf`, `a` for `b`, and `main` for `a` and `c`.
//! ```
//!
//! The output does not depend on the threads, because nothing that a function can see does:
//!
//! - The call graph stands still during the stage, with its counts of users and the last stage's
//!   summaries. Outcomes and logs are merged into it afterwards, in postorder.
//! - A function sees an outcome only through its `Awaited` set, whatever else has finished.

use std::cmp::Reverse;

use cranelift_codegen::ir::Function;
use rustc_hash::FxHashMap;

use super::schedule::Phase;
use super::{Pipeline, function, run_logged};
use crate::error::Error;
use crate::parallel::Task;
use crate::program::{Awaited, CallGraph, FuncId, Outcome, Scope};
use crate::transform::{Editor, RewriteLog};

/// A function that has left the call graph to go through the passes.
struct Job {
    id: FuncId,
    body: Function,
    awaited: Awaited,
}

impl Pipeline<'_> {
    /// Runs `passes` on each of `ids` that is not opaque.
    pub(super) fn run_bottom_up(
        &self,
        program: &mut CallGraph,
        ids: &[FuncId],
        passes: &[Phase],
        log: &mut RewriteLog,
    ) -> Result<(), Error> {
        let order = callees_first(program, ids);
        let tasks = check_out(program, &order);
        let result = run_logged(tasks, log, |job, log| {
            self.run_job(program, job, passes, ids.len(), log)
        });
        // Even after an error no outcome may stay published, since a module goes on using the
        // graph.
        for id in order {
            program.commit_outcome(id);
        }
        result?;
        Ok(())
    }

    /// Runs `passes` on one of `function_count` functions, and publishes the outcome.
    fn run_job(
        &self,
        program: &CallGraph,
        job: Job,
        passes: &[Phase],
        function_count: usize,
        log: &mut RewriteLog,
    ) -> Result<(), Error> {
        let scope = Scope::new(program, job.id).awaiting(job.awaited);
        let mut editor = Editor::new(job.body, scope, log);
        let is_changed = self.run_passes(&mut editor, passes, function_count)?;

        let is_stale = is_changed || program.members[job.id].info.is_none();
        let needs_measuring = is_stale && program.may_have_calls();
        let measurements = needs_measuring.then(|| function::measure(&mut editor, function_count));
        let outcome = Outcome {
            awaited: editor.scope.awaited(),
            budget: editor.budget,
            body: editor.into_function(),
            is_changed,
            measurements,
        };
        program.publish_outcome(job.id, outcome);
        Ok(())
    }
}

/// Returns the functions of `ids` that are not opaque, in postorder.
fn callees_first(program: &CallGraph, ids: &[FuncId]) -> Vec<FuncId> {
    let mut roots = ids.to_vec();
    roots.retain(|&id| !program.members[id].is_opaque);
    // A cycle is cut at the function where the search enters it. The largest loses least by that,
    // since it is the least likely to be inlined.
    roots.sort_by_cached_key(|&id| Reverse(program.body(id).dfg.num_insts()));
    program.postorder_among(&roots)
}

/// Takes the bodies out of `program`, and makes each wait for the earlier ones that it refers to.
fn check_out(program: &mut CallGraph, order: &[FuncId]) -> Vec<Task<Job>> {
    let mut earlier = FxHashMap::<FuncId, usize>::default();
    let mut tasks = Vec::with_capacity(order.len());
    for (position, &id) in order.iter().enumerate() {
        let mut awaited = Awaited::default();
        let mut prerequisites = Vec::new();
        // A function whose address is taken counts too, since a call of it may become direct.
        for reference in &program.members[id].references {
            if let Some(&prerequisite) = earlier.get(&reference.to) {
                let users = program.members[reference.to].users;
                if awaited.insert(reference.to, users).is_none() {
                    prerequisites.push(prerequisite);
                }
            }
        }
        earlier.insert(id, position);

        let body = program.take_body(id);
        tasks.push(Task {
            weight: body.dfg.num_insts(),
            item: Job { id, body, awaited },
            prerequisites,
        });
    }
    tasks
}
