//! Inlining: replaces calls by the bodies of their callees.
//!
//! ```text
//!     v1 = call %square(v0)               jump block1(v0)
//!     return v1                   →   block1(v2):
//!                                         v3 = imul v2, v2
//!                                         jump block2(v3)
//!                                     block2(v1):
//!                                         return v1
//! ```
//!
//! Callees have been through the passes already, so their sizes are those of simplified code. So
//! have the bodies that the embedder gives for imports.
//! `clif::splice` argues that a splice is sound, and `cost` decides where one pays.
//!
//! Growth is bounded whatever the call graph: a function that calls itself is never inlined, one
//! run inlines only the calls that were there when it began, and each draws on the caller's budget
//! of growth.

mod account;
mod cost;
pub mod partial;
mod spare;

use std::cmp::Reverse;

use cranelift_codegen::ir::{Function, Inst};

use self::account::Account;
#[cfg(feature = "module")]
pub use self::cost::is_ever_worthwhile;
use self::cost::{Site, Verdict};
pub use self::spare::spare_allowance;
use crate::analysis::control::ControlFlow;
use crate::clif;
use crate::clif::splice::Splicer;
use crate::program::{FuncId, Scope};
use crate::transform::{Changes, Editor};

/// A call that is worth inlining.
struct Candidate<'a> {
    /// The call's place among the caller's calls, in layout order.
    position: usize,
    site: Site<'a>,
    verdict: Verdict,
}

pub fn run(editor: &mut Editor) {
    let scope = editor.scope.clone();
    let calls = known_calls(editor.func(), &scope);
    if calls.is_empty() {
        return;
    }
    let cfg = editor.cfg();
    let mut candidates = worthwhile_calls(editor, &cfg, &scope, &calls);
    if candidates.is_empty() {
        return;
    }

    // The calls that are furthest within their allowance get the room first.
    candidates.sort_by_key(|candidate| candidate.verdict.growth - candidate.verdict.allowance);
    let mut callees = calls
        .iter()
        .filter_map(|&call| scope.callee(editor.func(), call));
    let is_recursive = callees.any(|callee| closes_cycle(&scope, callee));
    let mut account = Account::new(editor.func(), &cfg, is_recursive);
    let mut accepted = Vec::new();
    for candidate in candidates {
        match admit(editor, &mut account, &candidate) {
            Ok(()) => accepted.push(candidate),
            Err(reason) => miss(editor, candidate.site.call, reason),
        }
    }

    // Splice from the end, so that splitting a block moves each instruction once.
    accepted.sort_by_key(|candidate| Reverse(candidate.position));
    let mut splicer = Splicer::new(scope.program.has_program_wide_regions);
    for candidate in accepted {
        inline_call(editor, &mut splicer, &candidate.site);
    }
}

/// Returns each call of a function of the program, or of an import that has a body.
fn known_calls(caller: &Function, scope: &Scope) -> Vec<Inst> {
    let is_known = |&inst: &Inst| {
        caller.dfg.insts[inst].opcode().is_call()
            && (scope.callee(caller, inst).is_some() || scope.import_body(caller, inst).is_some())
    };
    clif::insts(caller).filter(is_known).collect()
}

/// Returns the calls whose growth is within their allowance, and leaves a remark at the others.
fn worthwhile_calls<'a>(
    editor: &mut Editor,
    cfg: &ControlFlow,
    scope: &Scope<'a>,
    calls: &[Inst],
) -> Vec<Candidate<'a>> {
    let mut candidates = Vec::new();
    for (position, &call) in calls.iter().enumerate() {
        let site = match Site::new(editor.func(), cfg, scope, call) {
            Ok(site) => site,
            Err(reason) => {
                miss(editor, call, reason);
                continue;
            }
        };
        let verdict = site.weigh(editor.func(), scope);
        let Verdict { growth, allowance } = verdict;
        if growth > allowance {
            let reason = format_args!(
                "it would add {growth} instructions, and {allowance} are allowed here"
            );
            miss(editor, call, reason);
            continue;
        }
        candidates.push(Candidate {
            position,
            site,
            verdict,
        });
    }
    candidates
}

/// Whether a call of `callee` seems to close a cycle. Callees go first, so nothing is known of one
/// only if it is opaque or a cycle has been cut at it.
fn closes_cycle(scope: &Scope, callee: FuncId) -> bool {
    scope.info(callee).is_none() && !scope.program.members[callee].is_opaque
}

/// Pays for inlining `candidate`, or says why the call must stay.
fn admit(
    editor: &mut Editor,
    account: &mut Account,
    candidate: &Candidate,
) -> Result<(), &'static str> {
    let site = &candidate.site;
    if !account.has_space(site, candidate.verdict) {
        return Err("the caller's code or frame is too large");
    }
    if let Some(obstacle) = obstacle(editor.func(), site) {
        return Err(obstacle);
    }
    // Only its alias region marks an access as volatile, and an inlined access may lose that.
    if site.info.has_volatile_accesses {
        return Err("it accesses a volatile region");
    }
    account.pay(editor, site)
}

fn inline_call(editor: &mut Editor, splicer: &mut Splicer, site: &Site) {
    // Each splice adds to the caller's table of memory flags, so this is asked again.
    if let Some(obstacle) = obstacle(editor.func(), site) {
        miss(editor, site.call, obstacle);
        return;
    }
    let program = editor.scope.program;
    let message = |func: &Function| format!("inlined {}", program.callee_name(func, site.call));
    if editor.permit(site.call, "calls inlined", message) {
        let caller = editor.scope.own_name();
        let (func, log) = editor.func_and_log();
        log.note_inlining(caller, func, site.call);
        splicer.splice(editor.func_mut(), site.call, site.body);
        if let Some(callee) = site.callee {
            editor.scope.inherit_callees(callee);
        }
        editor.changes |= Changes::CALLS | Changes::SLOTS;
    }
}

/// Returns why the callee cannot be spliced into `caller`, if it cannot.
fn obstacle(caller: &Function, site: &Site) -> Option<&'static str> {
    Splicer::obstacle(caller, site.call, site.body, site.info.constraints)
}

fn miss(editor: &mut Editor, call: Inst, reason: impl std::fmt::Display) {
    let program = editor.scope.program;
    editor.miss(call, |func| {
        format!(
            "{} is not inlined: {reason}",
            program.callee_name(func, call)
        )
    });
}
