//! Runs most iterations of a small counted loop several at a time, with one test for them all.
//!
//! The trip count says how often the back edge is taken. A new loop does as many of those
//! iterations as make whole rounds, without the test that they are known to pass, and the original
//! does the rest. If the count has a proviso that fails, then the test always passes.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{BlockArg, InstBuilder};

use crate::clif;
use crate::clif::edges::{self, Args, Edge};
use crate::transform::Editor;
use crate::transform::edit::loops::main_loop::{MainLoop, Request};
use crate::transform::edit::loops::{self, Candidate};
use crate::transform::edit::ssa::Repair;

/// The most that a round may come to. Beyond this the test is too small a part to matter.
const LARGEST_ROUND: u32 = 64;
const MAX_COPIES: u32 = 4;
const MAX_OUTER_BLOCKS: usize = 32;

pub fn run(editor: &mut Editor) {
    let (cfg, scope, func) = (editor.cfg(), editor.scope.clone(), &editor.func);
    let mut candidates = Candidate::innermost(func, &cfg, LARGEST_ROUND / 2);
    // One of many things that an outer loop does tends to be short, and registers there are scarce.
    let is_main_work = |this: &Candidate| {
        cfg.loops()
            .parent(this.lp)
            .is_none_or(|outer| cfg.loops().blocks(outer).len() <= MAX_OUTER_BLOCKS)
    };
    candidates
        .retain(|this| this.blocks.len() == 1 && !this.makes_calls(func) && is_main_work(this));
    candidates.retain(|this| {
        !clif::values_of(func, this.header).any(|value| func.dfg.value_type(value).is_vector())
    });
    if candidates.is_empty() {
        return;
    }
    let mut prover = loops::prover(func, &cfg, &scope, editor.target, &candidates);
    let plan = |this: &Candidate| {
        let (count, copies) = (
            prover.gated.counted_exits(this.lp).pop()?.count,
            MAX_COPIES.min(1 << (LARGEST_ROUND / this.size(func)).ilog2()),
        );
        let request = Request {
            count,
            multiple: copies,
            least: copies,
            conditions: Vec::new(),
            exit: None,
        };
        Some((copies, MainLoop::plan(&mut prover, this, request)?))
    };
    let plans: Vec<_> = candidates.iter().map(plan).collect();
    drop(prover);

    let mut repair = Repair::default();
    for (mut this, (copies, main_loop)) in candidates
        .into_iter()
        .zip(plans)
        .filter_map(|(this, plan)| Some((this, plan?)))
    {
        let test = clif::terminator(&editor.func, this.header);
        if !repair.afford(editor, test, this.blocks, copies)
            || !editor.afford(test, main_loop.growth())
            || !editor.permit(test, "loops partly unrolled", |_| {
                format!("runs {copies} iterations for each test")
            })
        {
            continue;
        }
        let func = &mut editor.func;
        let latch = this.latches(&cfg).next().expect("a loop has a back edge");
        let blocks: Vec<_> = super::chain(func, &cfg, &mut repair, &this, copies)
            .iter()
            .map(|copy| copy.blocks[&this.header])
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
            main_loop.begin(func, &mut this),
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
        main_loop.resume(&mut at.at_bottom(rest), &this, |_, position| next[position]);
    }
    repair.finish(editor);
}
