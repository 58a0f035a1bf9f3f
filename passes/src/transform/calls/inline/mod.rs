//! Replaces calls by the bodies of their callees.
//!
//! Callees have been through the passes already, so their sizes are those of simplified code.
//! `clif::splice` argues that a splice is sound, and `cost` decides where one pays.
//!
//! Growth is bounded whatever the call graph: a function that calls itself is never inlined, one
//! run inlines only the calls that were there when it began, and each draws on the caller's budget
//! of growth.

mod account;
mod cost;

use cranelift_codegen::ir::{Function, Inst};

use self::account::Account;
#[cfg(feature = "module")]
pub use self::cost::is_ever_worthwhile;
pub use self::cost::spare_allowance;
use self::cost::{Site, Verdict};
use crate::clif::splice::Splicer;
use crate::clif::{self, calls};
use crate::transform::{Changes, Editor};

pub fn run(editor: &mut Editor) {
    let scope = editor.scope.clone();
    let callee_of = |inst| Some((inst, scope.callee(editor.func(), inst)?));
    let calls: Vec<_> = clif::insts(editor.func()).filter_map(callee_of).collect();
    if calls.is_empty() {
        return;
    }
    let cfg = editor.cfg();
    let mut is_recursive = false;
    let mut worthwhile = Vec::new();
    for (position, (call, id)) in calls.into_iter().enumerate() {
        let Some(site) = Site::new(editor.func(), &cfg, &scope, call, id) else {
            let callee = &scope.program.members[id];
            is_recursive |= scope.info(id).is_none() && !callee.is_opaque;
            miss(
                editor,
                call,
                "it is recursive, too large, or must stay as it is",
            );
            continue;
        };
        match site.weigh(editor.func(), &scope) {
            Verdict { growth, allowance } if growth > allowance => {
                miss(
                    editor,
                    call,
                    format_args!(
                        "it would add {growth} instructions, and {allowance} are allowed here"
                    ),
                );
            }
            verdict => worthwhile.push((position, site, verdict)),
        }
    }
    if worthwhile.is_empty() {
        return;
    }

    // The best bargains get the room first.
    worthwhile.sort_by_key(|(_, _, verdict)| verdict.growth - verdict.allowance);
    let mut account = Account::new(editor.func(), &cfg, is_recursive);
    let mut accepted = Vec::new();
    for (position, site, verdict) in worthwhile {
        match admit(editor, &mut account, &site, verdict) {
            Ok(()) => accepted.push((position, site)),
            Err(reason) => miss(editor, site.call, reason),
        }
    }

    // From the end, so that splitting a block moves each instruction once.
    accepted.sort_by_key(|&(position, _)| std::cmp::Reverse(position));
    let mut splicer = Splicer::new(scope.program.has_program_wide_regions);
    for (
        _,
        Site {
            call,
            id,
            body,
            info,
            ..
        },
    ) in accepted
    {
        // Each splice adds to the caller's table of memory flags, so this is asked again.
        if let Some(obstacle) = Splicer::obstacle(editor.func(), call, body, info.traits) {
            miss(editor, call, obstacle);
        } else if editor.permit(call, "calls inlined", |func| {
            format!("inlined {}", callee_name(func, call))
        }) {
            splicer.splice(editor.func_mut(), call, body);
            editor.scope.inherit_callees(id);
            editor.changes |= Changes::CALLS | Changes::SLOTS;
        }
    }
}

/// Pays for inlining `site`, or says why the call must stay.
fn admit(
    editor: &mut Editor,
    account: &mut Account,
    site: &Site,
    verdict: Verdict,
) -> Result<(), &'static str> {
    let is_shrinking = verdict.growth <= 0 && !site.is_only_call;
    if !account.has_space(site, is_shrinking) {
        return Err("the caller's code or frame is too large");
    }
    if let Some(obstacle) = Splicer::obstacle(editor.func(), site.call, site.body, site.info.traits)
    {
        return Err(obstacle);
    }
    // Only its alias region marks an access as volatile, and an inlined access may lose that.
    if site.info.has_volatile_accesses {
        return Err("it accesses a volatile region");
    }
    if !account.pay(editor, site) {
        return Err("the caller has grown as much as its budget allows");
    }
    Ok(())
}

fn miss(editor: &mut Editor, call: Inst, reason: impl std::fmt::Display) {
    editor.miss(call, |func| {
        format!("{} is not inlined: {reason}", callee_name(func, call))
    });
}

fn callee_name(func: &Function, call: Inst) -> String {
    calls::direct_callee(func, call)
        .map(|callee| calls::display_name(func, callee))
        .unwrap_or_default()
}
