//! Jump threading: where an edge's arguments decide the branch that ends its target, the edge gets
//! a copy of the target that jumps straight on.
//!
//! This is what removes the tag of an `Option` once the function that made it is inlined. The copy
//! runs the same instructions as the block. Loop headers are never copied, so no loop gains a
//! second entry.

use cranelift_codegen::ir::{Block, Function, Value};
use rustc_hash::FxHashMap;

use crate::analysis::constants::{Known, Outcome, evaluate};
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::size;
use crate::clif;
use crate::clif::edges::{self, Args, Edge};
use crate::program::Scope;
use crate::transform::Editor;
use crate::transform::edit::ssa::Repair;

/// The most code that is copied to save one branch.
const LARGEST_COPY: u32 = 8;
/// Instructions that cost no code still cost time to evaluate.
const MAX_INSTRUCTIONS: usize = 48;

pub fn run(editor: &mut Editor) {
    thread_edges(editor, |editor, edge| {
        decided_edge(
            editor.func(),
            &editor.scope,
            edge,
            edge.target(editor.func()),
        )
    });
}

/// `decide` gives the edge by which a candidate block is sure to be left, when it is entered by
/// this one.
pub fn thread_edges(editor: &mut Editor, decide: impl Fn(&Editor, Edge) -> Option<Edge>) {
    let cfg = editor.cfg();
    let mut repair = Repair::default();
    // In postorder a copy inherits the edges that have already been threaded onward.
    for &block in cfg.order().iter().rev() {
        if !is_candidate(editor.func(), &cfg, block) {
            continue;
        }
        let mut copies = FxHashMap::default();
        for &edge in cfg.incoming(block) {
            let Some(onward) = decide(editor, edge) else {
                continue;
            };
            let message =
                |func: &Function| format!("passes through {block} to {}", onward.target(func));
            let branch = clif::terminator(editor.func(), edge.from);
            let is_affordable =
                copies.contains_key(&onward) || repair.afford(editor, branch, &[block], 1);
            if is_affordable && editor.permit(branch, "edges threaded", message) {
                let func = editor.func_mut();
                let copy = *copies.entry(onward).or_insert_with(|| {
                    let duplicate = repair.duplicate(func, &[block]);
                    Edge {
                        from: duplicate.blocks[&block],
                        ..onward
                    }
                    .make_unconditional(func);
                    duplicate.blocks[&block]
                });
                edge.redirect(func, copy, &edge.args(func).collect::<Args>());
            }
        }
    }
    repair.finish(editor);
}

/// Whether `block` is a join that does little but branch.
pub fn is_candidate(func: &Function, cfg: &ControlFlow, block: Block) -> bool {
    let branch = clif::terminator(func, block);
    let body = || {
        func.layout
            .block_insts(block)
            .take_while(move |&inst| inst != branch)
    };
    cfg.incoming(block).len() > 1
        && !cfg.is_header(block)
        && edges::selector(func, branch).is_some()
        && body().nth(MAX_INSTRUCTIONS).is_none()
        && body().map(|inst| size::weight(func, inst)).sum::<u32>() <= LARGEST_COPY
}

/// The edge by which `block` is sure to be left when it is entered by `edge`.
fn decided_edge(func: &Function, scope: &Scope, edge: Edge, block: Block) -> Option<Edge> {
    let arguments = edge.args(func).zip(func.dfg.block_params(block));
    let mut values: FxHashMap<Value, Known> = arguments
        .filter_map(|(arg, &param)| Some((param, Known::of(func, arg.as_value()?)?)))
        .collect();
    if values.is_empty() {
        return None;
    }
    let branch = clif::terminator(func, block);
    for inst in func
        .layout
        .block_insts(block)
        .filter(|&inst| inst != branch && !func.dfg.insts[inst].opcode().is_call())
    {
        let known = |value| {
            values
                .get(&value)
                .copied()
                .or_else(|| Known::of(func, value))
        };
        if let Outcome::Results(results) = evaluate(func, scope, inst, known) {
            values.extend(
                func.dfg
                    .inst_results(inst)
                    .iter()
                    .zip(results)
                    .filter_map(|(&result, known)| Some((result, known?))),
            );
        }
    }
    let selector = values.get(&edges::selector(func, branch)?)?;
    Some(Edge::new(block, selector.taken_edge(func, scope, branch)?))
}
