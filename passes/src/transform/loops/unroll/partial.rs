//! Runs most iterations of a small counted loop several at a time, with one test for them all.
//!
//! The trip count says how often the back edge is taken. A new loop does as many of those
//! iterations as make whole rounds, without the test that they are known to pass, and the original
//! does the rest. If the count has a proviso that fails, then the test always passes.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{BlockArg, InstBuilder};

use crate::analysis::loops::NaturalLoop;
use crate::analysis::symbolic::Prover;
use crate::clif;
use crate::clif::edges::{self, Args, Edge};
use crate::transform::Editor;
use crate::transform::edit::main_loop::MainLoop;
use crate::transform::edit::main_loop::Request;
use crate::transform::edit::ssa::Repair;

/// The most that a round may come to. Beyond this the test is too small a part to matter.
const LARGEST_ROUND: u32 = 64;
const MAX_COPIES: u32 = 4;
const MAX_OUTER_BLOCKS: usize = 32;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let func = editor.func();
    let mut candidates = NaturalLoop::innermost(func, &cfg, LARGEST_ROUND / 2);
    // One of many things that an outer loop does tends to be short, and registers there are scarce.
    let is_main_work = |lp: &NaturalLoop| {
        cfg.loops()
            .parent(lp.id)
            .is_none_or(|outer| cfg.loops().blocks(outer).len() <= MAX_OUTER_BLOCKS)
    };
    candidates.retain(|lp| lp.blocks.len() == 1 && !lp.makes_calls(func) && is_main_work(lp));
    candidates.retain(|lp| {
        !clif::values_of(func, lp.header).any(|value| func.dfg.value_type(value).is_vector())
    });
    if candidates.is_empty() {
        return;
    }
    let plan = |prover: &mut Prover, lp: &NaturalLoop| {
        let (count, copies) = (
            prover.counted_exits(lp.id).pop()?.count,
            MAX_COPIES.min(1 << (LARGEST_ROUND / lp.size(func)).ilog2()),
        );
        let request = Request {
            count,
            multiple: copies,
            least: copies,
            conditions: Vec::new(),
            exit: None,
        };
        Some((copies, MainLoop::plan(prover, lp, request)?))
    };
    let plans: Vec<_> = editor.analyses().with_loop_prover(&candidates, |prover| {
        candidates.iter().map(|lp| plan(prover, lp)).collect()
    });

    let mut repair = Repair::default();
    for (mut lp, (copies, main_loop)) in candidates
        .into_iter()
        .zip(plans)
        .filter_map(|(lp, plan)| Some((lp, plan?)))
    {
        let test = clif::terminator(editor.func(), lp.header);
        if !repair.afford(editor, test, lp.blocks, copies)
            || !editor.afford(test, main_loop.growth())
            || !editor.permit(test, "loops partly unrolled", |_| {
                format!("runs {copies} iterations for each test")
            })
        {
            continue;
        }
        let func = editor.func_mut();
        let latch = lp.latches()[0];
        let blocks: Vec<_> = super::chain(func, &mut repair, &lp, copies)
            .iter()
            .map(|copy| copy.blocks[&lp.header])
            .collect();
        blocks
            .iter()
            .for_each(|&from| Edge { from, ..latch }.make_unconditional(func));
        let (first, last) = (blocks[0], blocks[blocks.len() - 1]);
        let (next, counter): (Args, _) = (
            Edge::new(last, 0).args(func).collect(),
            func.dfg.append_block_param(first, I64),
        );
        let ((setup, length, initial), rest) = (
            main_loop.begin(func, &mut lp),
            edges::new_block_after(func, last),
        );
        let with = |args: &Args, count| {
            args.iter()
                .copied()
                .chain([BlockArg::Value(count)])
                .collect::<Args>()
        };

        let bottom = clif::terminator(func, last);
        func.layout.remove_inst(bottom);
        let mut at = FuncCursor::new(func).at_bottom(setup);
        let zero = at.ins().iconst(I64, 0);
        at.ins().jump(first, &with(&initial, zero));
        at.goto_bottom(last);
        let done = at.ins().iadd_imm_u(counter, i64::from(copies));
        let goes_on = at.ins().icmp(IntCC::NotEqual, done, length);
        at.ins().brif(goes_on, first, &with(&next, done), rest, &[]);
        main_loop.resume(&mut at.at_bottom(rest), &lp, |_, position| next[position]);
    }
    repair.finish(editor);
}
