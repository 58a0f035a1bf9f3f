//! Control-flow simplification: merges blocks, skips empty ones and drops redundant parameters.
//!
//! ```text
//!     brif v0, block1, block2(v1)
//! block1:
//!     jump block2(v1)             →       return v1
//! block2(v2):
//!     return v2
//! ```
//!
//! There are four steps: drop the parameters that only ever receive one value, skip the blocks that
//! only jump, turn branches whose edges agree into jumps, and merge each block into its only
//! predecessor. None of them changes which instructions run, or in what order.

use cranelift_codegen::ir::{Block, Function, Inst, Opcode, Value, ValueDef};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::analysis::control::ControlFlow;
use crate::analysis::cost::Growth;
use crate::clif::edges::{self, Args, Edge};
use crate::clif::{self, normalize};
use crate::links::Links;
use crate::tables;
use crate::transform::{Changes, Editor};

/// An edge may gain this many arguments without the budget of growth being asked.
const MAX_FREE_ARGUMENTS: usize = 2;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    remove_redundant_params(editor, &cfg);

    let earlier_rewrites = editor.log.rewrites;
    // In postorder an empty block's own edge has been shortened by the time that it is skipped.
    for &block in cfg.order().iter().rev() {
        skip_empty_successors(editor, &cfg, block);
        fold_agreeing_edges(editor, block);
    }
    // The edges of skipped blocks would keep their targets from being merged.
    if editor.log.rewrites != earlier_rewrites {
        normalize::remove_unreachable_blocks(editor.func_mut());
    }
    merge_blocks(editor, cfg.order());
}

/// What a parameter receives, other than itself.
enum Arguments {
    Only(Value),
    /// The first two that differ. The second is `None` if it is a `try_call`'s result or exception.
    Differing(Value, Option<Value>),
    /// Nothing that could replace it.
    Unknown,
}

/// A parameter that receives only `v` and itself is `v`, which therefore dominates it.
fn remove_redundant_params(editor: &mut Editor, cfg: &ControlFlow) {
    let mut pending = Vec::with_capacity(cfg.order().len());
    for &block in cfg.order()[1..].iter().rev() {
        pending.extend_from_slice(editor.func().dfg.block_params(block));
    }
    let mut replacements = Links::new();
    // For each parameter, those to look at again if it is replaced.
    let mut waiting = FxHashMap::<Value, SmallVec<[Value; 2]>>::default();
    let mut redundant = Vec::new();

    while let Some(param) = pending.pop() {
        if replacements.is_linked(param) {
            continue;
        }
        let func = editor.func();
        let ValueDef::Param(block, position) = func.dfg.value_def(param) else {
            continue;
        };
        let incoming = cfg.incoming(block);
        match compare_arguments(func, &mut replacements, incoming, param, position) {
            Arguments::Only(value) => {
                let message = |_: &Function| format!("{param} is always {value}");
                if editor.permit_param(param, "parameters removed", message) {
                    replacements.link(param, value);
                    redundant.push((block, param));
                    pending.extend(waiting.remove(&param).unwrap_or_default());
                }
            }
            Arguments::Differing(first, second) => {
                // The two may yet become one, if either is a parameter.
                for argument in [second, Some(first)].into_iter().flatten() {
                    if func.dfg.value_def(argument).inst().is_none() {
                        waiting.entry(argument).or_default().push(param);
                    }
                }
            }
            Arguments::Unknown => {}
        }
    }
    if redundant.is_empty() {
        return;
    }

    let func = editor.func_mut();
    redundant.sort_unstable();
    for group in redundant.chunk_by(|a, b| a.0 == b.0) {
        let (block, _) = group[0];
        let incoming = cfg.incoming(block).iter().copied();
        let stays = |param| !replacements.is_linked(param);
        edges::retain_params(func, block, incoming, stays);
    }
    for (_, param) in redundant {
        editor.replace_value(param, replacements.find(param));
    }
}

/// Compares what the `incoming` edges pass to `param`, which is at `position` in its block.
fn compare_arguments(
    func: &Function,
    replacements: &mut Links<Value>,
    incoming: &[Edge],
    param: Value,
    position: usize,
) -> Arguments {
    let mut arguments = incoming
        .iter()
        .map(|edge| Some(replacements.find(edge.value(func, position)?)))
        .filter(|&argument| argument != Some(param));
    let Some(Some(first)) = arguments.next() else {
        return Arguments::Unknown;
    };
    match arguments.find(|&argument| argument != Some(first)) {
        Some(second) => Arguments::Differing(first, second),
        None => Arguments::Only(first),
    }
}

fn skip_empty_successors(editor: &mut Editor, cfg: &ControlFlow, block: Block) {
    let branch = clif::terminator(editor.func(), block);
    let opcode = editor.func().dfg.insts[branch].opcode();
    if opcode.is_call() {
        return;
    }
    for edge in edges::leaving(editor.func(), block) {
        let func = editor.func();
        let empty = cfg.target(edge);
        if !can_be_skipped(func, cfg, empty) || !is_worth_skipping(func, cfg, opcode, empty) {
            continue;
        }
        // Many edges that share one block's arguments would each need their own.
        let onward_count = Edge::new(empty, 0).args(func).len();
        let added = onward_count.saturating_sub(edge.args(func).len());
        if added > MAX_FREE_ARGUMENTS && !editor.afford(branch, Growth::arguments(added)) {
            continue;
        }
        if editor.permit(branch, "empty blocks skipped", |_| format!("skips {empty}")) {
            skip(editor.func_mut(), edge, empty);
        }
    }
}

/// Whether `block` only jumps, and its parameters are not used elsewhere.
fn can_be_skipped(func: &Function, cfg: &ControlFlow, block: Block) -> bool {
    let &[next] = cfg.successors(block) else {
        return false;
    };
    if func.dfg.insts[clif::first_inst(func, block)].opcode() != Opcode::Jump
        || cfg.is_header(block)
    {
        return false;
    }
    // If another forward edge leads to its successor, the block dominates nothing that could use
    // its parameters.
    let entries = cfg.forward_edges(next);
    func.dfg.num_block_params(block) == 0 || entries.iter().any(|edge| edge.from != block)
}

/// Whether a terminator with this `opcode` is better off without the block `empty`.
fn is_worth_skipping(func: &Function, cfg: &ControlFlow, opcode: Opcode, empty: Block) -> bool {
    let onward = Edge::new(empty, 0);
    let is_cold = func.layout.is_cold(empty);
    let loses_hint = opcode != Opcode::Jump && is_cold && !func.layout.is_cold(onward.target(func));

    // Cranelift gives each entry of a table that passes arguments a block of its own. It does the
    // same for each branch, which costs a second jump where several guards lead to one cold block.
    let is_shared_cold_path = opcode == Opcode::Brif && is_cold && cfg.incoming(empty).len() > 1;
    let multiplies_moves =
        (opcode == Opcode::BrTable || is_shared_cold_path) && onward.args(func).len() != 0;

    !loses_hint && !multiplies_moves
}

/// Sends `edge`, which leads to `empty`, to where that block jumps.
fn skip(func: &mut Function, edge: Edge, empty: Block) {
    let onward = Edge::new(empty, 0);
    let passed: Args = edge.args(func).collect();
    let mut args: Args = onward.args(func).collect();
    // The skipped block's parameters become what the edge passed to them.
    for arg in &mut args {
        if let Some(value) = arg.as_value()
            && let ValueDef::Param(owner, position) = func.dfg.value_def(value)
            && owner == empty
        {
            *arg = passed[position];
        }
    }
    edge.redirect(func, onward.target(func), &args);
}

fn fold_agreeing_edges(editor: &mut Editor, block: Block) {
    let func = editor.func();
    let branch = clif::terminator(func, block);
    if edges::selector(func, branch).is_none() || !edges_agree(func, branch) {
        return;
    }
    let first = Edge::new(block, 0);
    let message = |func: &Function| format!("every edge goes to {}", first.target(func));
    if editor.permit(branch, "branches folded", message) {
        first.make_unconditional(editor.func_mut());
        editor.changes |= Changes::DEAD_CODE;
    }
}

/// Whether all the edges of `branch` have the same target and arguments.
fn edges_agree(func: &Function, branch: Inst) -> bool {
    let pool = &func.dfg.value_lists;
    let calls = edges::destinations(func, branch);
    let first = calls[0];
    calls[1..]
        .iter()
        .all(|call| call.block(pool) == first.block(pool) && call.args(pool).eq(first.args(pool)))
}

fn merge_blocks(editor: &mut Editor, reverse_postorder: &[Block]) {
    let func = editor.func();
    let mut edge_counts = tables::filled::<Block, u32>(func.dfg.num_blocks());
    for block in func.layout.blocks() {
        for target in edges::targets(func, block) {
            edge_counts[target] += 1;
        }
    }
    // The head of a chain comes first, so each instruction moves once.
    for &block in reverse_postorder {
        // A block that has been removed has no last instruction.
        while let Some(jump) = editor.func().layout.last_inst(block)
            && editor.func().dfg.insts[jump].opcode() == Opcode::Jump
            && let next = Edge::new(block, 0).target(editor.func())
            && edge_counts[next] == 1
            && editor.permit(jump, "blocks merged", |_| format!("takes in {next}"))
        {
            merge(editor, block, next);
        }
    }
}

/// Replaces the jump that ends `block` by the instructions of its target, `next`.
fn merge(editor: &mut Editor, block: Block, next: Block) {
    let func = editor.func_mut();
    let edge = Edge::new(block, 0);
    let params = SmallVec::<[Value; 8]>::from_slice(func.dfg.block_params(next));
    func.dfg.detach_block_params(next);
    for (position, param) in params.into_iter().enumerate() {
        let argument = edge.value(editor.func(), position);
        editor.replace_value(param, argument.expect("a jump passes values"));
    }

    let func = editor.func_mut();
    let jump = clif::terminator(func, block);
    func.layout.remove_inst(jump);
    while let Some(inst) = func.layout.first_inst(next) {
        func.layout.remove_inst(inst);
        func.layout.append_inst(inst, block);
    }
    // The two ran equally often, but the entry may not be cold.
    if func.layout.is_cold(next) && block != clif::entry(func) {
        func.layout.set_cold(block);
    }
    func.layout.remove_block(next);
}
