//! Replaces calls by the bodies of their callees.
//!
//! Callees have been through the passes already, so their sizes are those of simplified code.
//! `clif::splice` argues that a splice is sound, and `cost` decides where one pays.
//!
//! Growth is bounded whatever the call graph: a function that calls itself is never inlined, one run
//! inlines only the calls that were there when it began, and each draws on the caller's budget of growth.

mod account;
mod cost;

use cranelift_codegen::ir::{Function, Inst};

use self::account::Account;
#[cfg(feature = "module")]
pub use self::cost::is_ever_worthwhile;
pub use self::cost::spare_allowance;
use self::cost::{Site, Verdict};
use super::{Editor, News};
use crate::analysis::size::Size;
use crate::clif::splice::Splicer;
use crate::clif::{self, calls};

/// Beyond this size Cranelift's register allocator gets slow, and its code worse.
const LARGEST_CALLER: u32 = 10_000;
const LARGEST_FRAME: u64 = 4096;
/// Recursion multiplies a frame by its depth.
const LARGEST_RECURSIVE_FRAME: u64 = 256;

pub fn run(editor: &mut Editor) {
    let scope = editor.scope.clone();
    let callee_of = |inst| Some((inst, scope.callee(&editor.func, inst)?));
    let calls: Vec<_> = clif::insts(&editor.func).filter_map(callee_of).collect();
    if calls.is_empty() {
        return;
    }
    let flow = editor.flow();
    let mut is_recursive = false;
    let mut worthwhile = Vec::new();
    for (position, (call, id)) in calls.into_iter().enumerate() {
        let Some(site) = Site::new(&editor.func, &flow, &scope, call, id) else {
            let callee = &scope.program.members[id];
            is_recursive |= callee.digest.is_none() && !callee.is_opaque;
            miss(editor, call, "it is recursive, too large, or must stay as it is");
            continue;
        };
        match site.weigh(&editor.func, &scope) {
            Verdict { growth, allowance } if growth > allowance => {
                miss(
                    editor,
                    call,
                    format_args!("it would add {growth} instructions, and {allowance} are allowed here"),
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
    let mut size = Size::of(&editor.func);
    let largest_frame = if is_recursive { LARGEST_RECURSIVE_FRAME } else { LARGEST_FRAME };
    let mut account = Account::new(&editor.func, &flow);
    worthwhile.retain(|(_, site, verdict)| {
        let (code, frame) = (size.code + site.digest.size.code, size.frame + site.digest.size.frame);
        let is_shrinking = verdict.growth <= 0 && !site.is_only_call;
        let fits =
            (code <= LARGEST_CALLER || is_shrinking) && (frame <= largest_frame || frame == size.frame);
        if !fits {
            miss(editor, site.call, "the caller's code or frame is too large");
            return false;
        }
        if let Some(obstacle) = Splicer::obstacle(&editor.func, site.call, site.body, site.digest.traits) {
            miss(editor, site.call, obstacle);
            return false;
        }
        if site.digest.has_volatile_accesses {
            // Cranelift knows nothing of volatility. Only the call keeps it from merging one poll with the next.
            miss(editor, site.call, "it accesses a volatile region");
            return false;
        }
        if !account.pay(editor, site) {
            miss(editor, site.call, "the caller has grown as much as its budget allows");
            return false;
        }
        size = Size { code, frame, ..size };
        true
    });

    // From the end, so that splitting a block moves each instruction once.
    worthwhile.sort_by_key(|&(position, ..)| std::cmp::Reverse(position));
    let mut splicer = Splicer::new(scope.program.has_program_wide_regions);
    for (_, Site { call, body, digest, .. }, _) in worthwhile {
        // Each splice adds to the caller's table of memory flags, so this is asked again.
        if let Some(obstacle) = Splicer::obstacle(&editor.func, call, body, digest.traits) {
            miss(editor, call, obstacle);
        } else if editor.permit(call, "calls inlined", |func| format!("inlined {}", callee_name(func, call)))
        {
            splicer.splice(&mut editor.func, call, body);
            editor.news |= News::CALLS | News::SLOTS;
        }
    }
}

fn miss(editor: &mut Editor, call: Inst, reason: impl std::fmt::Display) {
    editor.miss(call, |func| format!("{} is not inlined: {reason}", callee_name(func, call)));
}

fn callee_name(func: &Function, call: Inst) -> String {
    calls::direct_callee(func, call).map(|callee| calls::display_name(func, callee)).unwrap_or_default()
}
