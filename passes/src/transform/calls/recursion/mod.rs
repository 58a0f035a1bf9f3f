//! Recursion elimination: turns a function's tail calls of itself into a loop, and inlines its
//! other calls of itself once.
//!
//! ```text
//! f(n):                                 f(n): sum = 0
//!     if n < 2: return n        →           while n >= 2:
//!     return f(n - 1) + f(n - 2)                sum += f(n - 1); n -= 2
//!                                           return sum + n
//! ```
//!
//! `tail_calls` makes the loop. Inlining is a splice like any other, of the body as it was before
//! any splice. Stack depth is not observable, but a function with a stack limit must still reach
//! it, so there only a `return_call` becomes a jump.

mod tail_calls;

use cranelift_codegen::ir::{Function, Inst};

use crate::analysis::cost::Growth;
use crate::analysis::cost::size::Size;
use crate::clif::splice::{InliningConstraints, Splicer};
use crate::clif::{self, calls, copy};
use crate::program::FunctionAttributes;
use crate::transform::{Changes, Editor};

/// The most code that the copies of a function may add to it.
const MAX_INLINED_CODE: u32 = 120;

pub fn run(editor: &mut Editor) {
    if self_calls(editor).is_empty() || !may_unfold(editor) {
        return;
    }
    tail_calls::run(editor);
    editor.settle();
    inline_once(editor);
}

fn self_calls(editor: &Editor) -> Vec<Inst> {
    let func = editor.func();
    let is_self_call = |&inst: &Inst| editor.scope.is_self_call(func, inst);
    clif::insts(func).filter(is_self_call).collect()
}

/// Whether several calls of the function may share one frame.
fn may_unfold(editor: &Editor) -> bool {
    let attributes = editor.scope.own_attributes();
    let is_kept_whole = attributes.is_some_and(FunctionAttributes::forbids_inlining);
    !is_kept_whole && !InliningConstraints::of(editor.func()).needs_own_frame()
}

fn inline_once(editor: &mut Editor) {
    let mut sites = self_calls(editor);
    let func = editor.func();
    sites.retain(|&call| {
        calls::is_plain_call(func, call) && !func.layout.is_cold(clif::block_of(func, call))
    });
    let size = Size::of(func);
    let is_volatile = |inst| editor.scope.is_in_volatile_region(func, inst);
    // Slots would be multiplied by the depth of the recursion.
    if sites.is_empty()
        || size.code as usize * sites.len() > MAX_INLINED_CODE as usize
        || size.frame != 0
        || clif::insts(func).any(is_volatile)
    {
        return;
    }

    let body = copy::dense(func);
    let constraints = InliningConstraints::of(&body);
    let mut splicer = Splicer::new(editor.scope.program.has_program_wide_regions);
    for call in sites {
        let message = |_: &Function| "the function is inlined into itself, once".to_owned();
        if Splicer::obstacle(editor.func(), call, &body, constraints).is_none()
            && editor.afford(call, Growth::of_code(size.copy_cost))
            && editor.permit(call, "calls inlined", message)
        {
            splicer.splice(editor.func_mut(), call, &body);
            editor.changes |= Changes::CALLS;
        }
    }
}
