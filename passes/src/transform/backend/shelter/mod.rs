//! Spilling: decides which integers wait in slots, and when, so that Cranelift's allocator is left
//! with no more values than it has registers.
//!
//! ```text
//!     brif v0, block1, block2              brif v0, block1, block2(v1)
//! block1 cold:                         block1 cold:
//!                                          store v1, ss0
//!     call fn0()                 =>        call fn0()
//!                                          v2 = load ss0
//!     jump block2                          jump block2(v2)
//! block2:                              block2(v3):
//!     return v1                            return v3
//! ```
//!
//! Once a value has met a few calls or crowded places, that allocator stores it at every assignment
//! and reloads it at every use. So an interpreter's program counter lives on the stack. Here only
//! the paths through the call, or the crowded place, pay.
//!
//! The slots are new, and nothing else can see them. Two values share one only if they are never
//! live at once, and a value is reloaded only where every path has stored it.
//!
//! | File | Job |
//! |---|---|
//! | `schedule`, `folding` | Put pure instructions where Cranelift will |
//! | `liveness`, `webs` | Live ranges, who shares a place, and who keeps a callee-saved register |
//! | `worth`, `plan` | What is in registers at each point |
//! | `slots` | Who shares a slot, and when it is written |
//! | `ties` | Copies that keep Cranelift from joining what should stay apart |
//! | `rewrite` | The new instructions |

mod folding;
mod liveness;
mod plan;
mod rewrite;
mod schedule;
mod slots;
mod ties;
mod webs;
mod worth;

use cranelift_codegen::ir::{Function, Opcode};

use self::liveness::Liveness;
use self::plan::{Planner, Site};
use self::rewrite::Rewrite;
use self::webs::Webs;
use crate::analysis::Analyses;
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::frequency::Frequencies;
use crate::analysis::cost::{Growth, Work, growth};
use crate::clif;
use crate::clif::target::Target;
use crate::transform::Editor;
use crate::transform::edit::ssa::Repair;

/// What the steps of the pass all read.
struct Context<'a> {
    /// The function with its pure instructions in place.
    func: &'a Function,
    cfg: &'a ControlFlow,
    work: &'a Work,
    frequencies: &'a Frequencies,
    liveness: Liveness,
    target: Target,
}

impl Context<'_> {
    fn frequency_at(&self, site: Site) -> f32 {
        match site {
            Site::Before(inst) => self.frequencies[clif::block_of(self.func, inst)],
            Site::On(edge) => self.frequencies.of_edge(edge),
        }
    }
}

pub fn run(editor: &mut Editor) {
    let Some(callee_saved) = editor.target().callee_saved_registers else {
        return;
    };
    // Adding accesses without an alias region would cost the function the regions that it has. And
    // nothing can be moved on the edge of a `try_call`.
    let func = editor.func();
    let has_handlers = |inst| func.dfg.insts[inst].exception_table().is_some();
    if func.dfg.alias_regions.len() != 0
        || (editor.may_contain(&[Opcode::TryCall, Opcode::TryCallIndirect])
            && clif::insts(func).any(has_handlers))
    {
        return;
    }
    let Some((scheduled, rewrite)) = plan(editor.analyses(), callee_saved) else {
        return;
    };

    let entry = clif::entry(editor.func());
    let first = clif::first_inst(editor.func(), entry);
    let copied_code = growth::code_size(&scheduled) - growth::code_size(editor.func());
    let growth = Growth::of_code(copied_code) + Growth::instructions(rewrite.move_count());
    let mut repair = Repair::default();
    let message = |_: &Function| {
        let moves = rewrite.move_count();
        let slots = rewrite.slot_count();
        let noun = if slots == 1 { "slot" } else { "slots" };
        format!("values wait in {slots} {noun}, with {moves} stores, loads and copies")
    };
    if repair.has_room_for(editor.func(), rewrite.move_count())
        && editor.afford(first, growth)
        && editor.permit_block(entry, "values sheltered", message)
    {
        *editor.func_mut() = scheduled;
        rewrite.apply(editor, repair);
    }
}

/// Returns the function as Cranelift will order it, and the moves to add, if it needs any.
fn plan(analyses: Analyses, callee_saved: u8) -> Option<(Function, Rewrite)> {
    let Analyses { cfg, scope, .. } = analyses;
    let func = schedule::scheduled(analyses)?;
    let context = Context {
        func: &func,
        cfg,
        work: &scope.work,
        frequencies: analyses.frequencies(),
        liveness: Liveness::new(&func, cfg, &scope.work)?,
        target: scope.program.target,
    };
    let webs = Webs::new(&context, callee_saved)?;
    let plan = Planner::plan(&context, &webs)?;
    let rewrite = Rewrite::new(&context, &webs, plan)?;
    Some((func, rewrite))
}
