//! Partial unrolling: runs most iterations of a small counted loop several at a time, with one test
//! for them all.
//!
//! ```text
//!                               length = (n - 1) & -4
//!                               for i in 0..length by 4:
//! for i in 0..n:          =>        body(i); body(i + 1); body(i + 2); body(i + 3)
//!     body(i)                   for i in length..n:
//!                                   body(i)
//! ```
//!
//! The trip count says how often the back edge is taken. A new main loop does as many of those
//! iterations as make whole rounds, without the test that they are known to pass, and the original
//! does the rest. If the count has a proviso that fails, then the test always passes.
//!
//! Only loops of one block are unrolled, and not those with calls or vectors.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{BlockArg, Function, InstBuilder, Value};

use super::chain_copies;
use crate::analysis::Analyses;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::symbolic::Prover;
use crate::clif;
use crate::clif::edges::{self, Args, Edge};
use crate::transform::Editor;
use crate::transform::edit::main_loop::{End, MainLoop, Request};
use crate::transform::edit::ssa::Repair;

/// The greatest size of the main loop. Beyond this the test is too small a part to matter.
const MAX_UNROLLED_SIZE: u32 = 64;
/// The most copies of the body in the main loop.
const MAX_FACTOR: u32 = 4;

struct Plan {
    /// The number of copies of the body, which is a power of two.
    factor: u32,
    main_loop: MainLoop,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let analyses = editor.analyses();
    let mut candidates = NaturalLoop::innermost(analyses.func, &cfg, MAX_UNROLLED_SIZE / 2);
    candidates.retain(|lp| is_promising(analyses, lp));
    let plans = analyses.plan_loops(&candidates, plan);

    let mut repair = Repair::default();
    for (mut lp, plan) in plans {
        let test = clif::terminator(editor.func(), lp.header);
        if repair.afford(editor, test, lp.blocks, plan.factor)
            && editor.afford(test, plan.main_loop.growth())
            && editor.permit(test, "loops partly unrolled", |_| {
                format!("runs {} iterations for each test", plan.factor)
            })
        {
            apply(editor.func_mut(), &mut repair, &mut lp, plan);
        }
    }
    repair.finish(editor);
}

fn is_promising(analyses: Analyses, lp: &NaturalLoop) -> bool {
    let func = analyses.func;
    if lp.blocks.len() != 1 || lp.makes_calls(func) || lp.is_in_crowded_loop(analyses) {
        return false;
    }
    !lp.values(func)
        .any(|value| func.dfg.value_type(value).is_vector())
}

fn plan(prover: &mut Prover, lp: &NaturalLoop) -> Option<Plan> {
    let exit = prover.counted_exits(lp.id).pop()?;
    let copies_that_fit = MAX_UNROLLED_SIZE / lp.size(prover.func);
    let factor = MAX_FACTOR.min(1 << copies_that_fit.ilog2());
    let request = Request {
        count: exit.count,
        multiple: factor,
        has_branches: false,
        min_length: factor,
        trip_count_guards: Vec::new(),
        conditions: Vec::new(),
        exit: None,
    };
    let main_loop = MainLoop::plan(prover, lp, request)?;
    Some(Plan { factor, main_loop })
}

fn apply(func: &mut Function, repair: &mut Repair, lp: &mut NaturalLoop, plan: Plan) {
    // Make the body: copies that run one after another, without their tests.
    let latch = lp.latches()[0];
    let copies = chain_copies(func, repair, lp, plan.factor);
    for copy in &copies {
        copy.edge(latch).make_unconditional(func);
    }
    let first = copies[0].blocks[&lp.header];
    let last = copies[copies.len() - 1].blocks[&lp.header];
    let next_args: Args = Edge::new(last, 0).args(func).collect();
    let counter = func.dfg.append_block_param(first, I64);

    let setup = plan.main_loop.begin(func, lp);
    let after = edges::new_block_after(func, last);
    let old_jump = clif::terminator(func, last);
    func.layout.remove_inst(old_jump);

    // Close it into a loop, which counts the iterations that it has done.
    let mut at = FuncCursor::new(func).at_bottom(setup.block);
    let zero = at.ins().iconst(I64, 0);
    at.ins()
        .jump(first, &with_counter(&setup.initial_args, zero));
    at.goto_bottom(last);
    let next_count = at.ins().iadd_imm_u(counter, i64::from(plan.factor));
    let goes_on = at.ins().icmp(IntCC::NotEqual, next_count, setup.length);
    let back_args = with_counter(&next_args, next_count);
    at.ins().brif(goes_on, first, &back_args, after, &[]);

    at.goto_bottom(after);
    let next_arg = |position: usize| next_args[position];
    plan.main_loop
        .resume(&mut at, lp, &setup, End::Complete, next_arg);
}

fn with_counter(args: &[BlockArg], counter: Value) -> Args {
    let mut args = Args::from_slice(args);
    args.push(counter.into());
    args
}
