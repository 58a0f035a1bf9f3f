//! Runs most iterations of a small counted loop several at a time, with one test for them all.
//!
//! The trip count says how often the back edge is taken. A new loop does as many of those iterations as make whole
//! rounds, without the test that they are known to pass, and the original does the rest. If the count has a proviso
//! that fails, then the test always passes.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{BlockArg, InstBuilder, Opcode};

use crate::analysis::symbolic::{Effort, Point};
use crate::clif::edges::{Args, Edge};
use crate::clif::{self};
use crate::transform::Editor;
use crate::transform::loops::expand::{Expander, Recipe};
use crate::transform::loops::{self, Candidate};
use crate::transform::ssa::Repair;

/// The most that a round may come to. Beyond this the test is too small a part to matter.
const LARGEST_ROUND: u32 = 64;
const MOST_COPIES: u32 = 4;
const MOST_OUTER_BLOCKS: usize = 32;

struct Plan {
    copies: u32,
    /// The number of iterations in whole rounds.
    limit: Recipe,
    /// What each parameter is after them, if that has a closed form.
    after: Vec<Option<Recipe>>,
}

pub fn run(editor: &mut Editor) {
    let (flow, scope, func) = (editor.flow(), editor.scope.clone(), &editor.func);
    let mut candidates = Candidate::innermost(func, &flow, LARGEST_ROUND / 2);
    // One of many things that an outer loop does tends to be short, and registers there are scarce.
    let is_main_work = |this: &Candidate| {
        flow.loops()
            .parent(this.cycle)
            .is_none_or(|outer| flow.loops().blocks(outer).len() <= MOST_OUTER_BLOCKS)
    };
    candidates.retain(|this| this.blocks.len() == 1 && !this.makes_calls(func) && is_main_work(this));
    if candidates.is_empty() {
        return;
    }
    let mut prover = loops::prover(func, &flow, &scope, editor.target, &candidates);
    let plan = |this: &Candidate| {
        let (gated, copies) =
            (&mut prover.gated, MOST_COPIES.min(1 << (LARGEST_ROUND / this.size(func)).ilog2()));
        let count = gated.counted_exits(this.cycle).pop()?.count.iteration;
        let count = Some(count).filter(|&count| gated.graph[count].ty.bits() <= 64)?;
        let (count, mask) = (gated.graph.resize(count, I64), gated.number(I64, -i128::from(copies)));
        let limit = gated.graph.binary(Opcode::Band, count, mask);
        let closed = |&param| {
            gated
                .linear(gated.node(param), this.depth)
                .and_then(|_| gated.at_iteration(gated.node(param), this.depth, limit))
        };
        let after: Vec<_> = func.dfg.block_params(this.header).iter().map(closed).collect();
        // A loop that is known to be short has no whole round to speak of.
        let few = gated.number(I64, (4 * copies).into());
        let is_short = prover.at(Point::start_of(this.header)).compare(
            IntCC::UnsignedLessThan,
            count,
            few,
            Effort::Some,
        ) == Some(true);
        let mut expander = Expander::new(&mut prover, this);
        let limit = expander.recipe(limit).filter(|_| !is_short)?;
        Some(Plan { copies, limit, after: after.into_iter().map(|node| expander.recipe(node?)).collect() })
    };
    let plans: Vec<_> = candidates.iter().map(plan).collect();
    drop(prover);

    let mut repair = Repair::default();
    for (mut this, Plan { copies, limit, after }) in
        candidates.into_iter().zip(plans).filter_map(|(this, plan)| Some((this, plan?)))
    {
        let test = clif::terminator(&editor.func, this.header);
        if !repair.has_room(&editor.func, this.blocks)
            || !editor
                .permit(test, "loops partly unrolled", |_| format!("runs {copies} iterations for each test"))
        {
            continue;
        }
        let func = &mut editor.func;
        let latch = this.latches(&flow).next().expect("a loop has a back edge");
        let blocks: Vec<_> = super::chain(func, &flow, &mut repair, &this, copies)
            .iter()
            .map(|copy| copy.blocks[&this.header])
            .collect();
        blocks.iter().for_each(|&from| Edge { from, ..latch }.make_unconditional(func));
        let (first, last) = (blocks[0], blocks[blocks.len() - 1]);
        let (jump, bottom) = (this.preheader(func), clif::terminator(func, last));
        let (counter, initial) =
            (func.dfg.append_block_param(first, I64), this.entry.args(func).collect::<Args>());
        let next: Args = Edge::new(last, 0).args(func).collect();
        let with =
            |args: &Args, count| args.iter().copied().chain([BlockArg::Value(count)]).collect::<Args>();

        let mut at = clif::before(func, jump);
        let (limit, zero) = (limit.follow(&mut at), at.ins().iconst(I64, 0));
        let after: Args = after
            .iter()
            .zip(&next)
            .map(|(closed, &next)| closed.as_ref().map_or(next, |closed| closed.follow(&mut at).into()))
            .collect();
        func.replace(jump).brif(limit, first, &with(&initial, zero), this.header, &initial);
        let mut at = clif::before(func, bottom);
        let done = at.ins().iadd_imm_u(counter, i64::from(copies));
        let goes_on = at.ins().icmp(IntCC::NotEqual, done, limit);
        func.replace(bottom).brif(goes_on, first, &with(&next, done), this.header, &after);
    }
    repair.finish(editor);
}
