//! Tidies control flow: drops parameters that only ever receive one value, skips blocks that only
//! jump, turns branches whose edges agree into jumps, and merges a block into its only predecessor.
//!
//! None of these changes which instructions run, or in what order.

use cranelift_codegen::ir::{Block, BlockArg, Function, Opcode, Value, ValueDef};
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
const FEW_ARGUMENTS: usize = 2;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    remove_redundant_params(editor, &cfg);
    let rewrites = editor.log.rewrites;
    // In postorder an empty block's own edge has been shortened by the time that it is skipped.
    for &block in cfg.order().iter().rev() {
        skip_empty_successors(editor, &cfg, block);
        fold_agreeing_edges(editor, block);
    }
    if editor.log.rewrites != rewrites {
        normalize::remove_unreachable_blocks(editor.func_mut());
    }
    merge_blocks(editor, cfg.order());
}

/// A parameter that receives only `v` and itself is `v`, which therefore dominates it.
fn remove_redundant_params(editor: &mut Editor, cfg: &ControlFlow) {
    let params = cfg.order()[1..]
        .iter()
        .rev()
        .flat_map(|&block| editor.func().dfg.block_params(block));
    let mut pending: Vec<_> = params.copied().collect();
    let mut replacements = Links::new();
    // For a value, the parameters that it kept from being redundant.
    let mut waiting = FxHashMap::<Value, SmallVec<[Value; 2]>>::default();
    let mut redundant = Vec::new();
    while let Some(param) = pending.pop() {
        let func = editor.func();
        let (ValueDef::Param(block, position), false) =
            (func.dfg.value_def(param), replacements.is_linked(param))
        else {
            continue;
        };
        let arguments = cfg
            .incoming(block)
            .iter()
            .map(|edge| Some(replacements.find(edge.value(func, position)?)));
        let mut arguments = arguments.filter(|&argument| argument != Some(param));
        let Some(Some(value)) = arguments.next() else {
            continue;
        };
        if let Some(other) = arguments.find(|&argument| argument != Some(value)) {
            let is_param = |&value: &Value| func.dfg.value_def(value).inst().is_none();
            other
                .into_iter()
                .chain([value])
                .filter(is_param)
                .for_each(|value| waiting.entry(value).or_default().push(param));
        } else if editor.permit(clif::first_inst(func, block), "parameters removed", |_| {
            format!("{param} is always {value}")
        }) {
            replacements.link(param, value);
            redundant.push((block, param));
            pending.extend(waiting.remove(&param).unwrap_or_default());
        }
    }
    redundant.sort_unstable();
    for group in redundant.chunk_by(|a, b| a.0 == b.0) {
        let incoming = cfg.incoming(group[0].0).iter().copied();
        edges::retain_params(editor.func_mut(), group[0].0, incoming, |param| {
            !replacements.is_linked(param)
        });
    }
    for &(_, param) in &redundant {
        editor
            .func_mut()
            .dfg
            .change_to_alias(param, replacements.find(param));
    }
}

fn skip_empty_successors(editor: &mut Editor, cfg: &ControlFlow, block: Block) {
    let branch = clif::terminator(editor.func(), block);
    let opcode = editor.func().dfg.insts[branch].opcode();
    for edge in edges::leaving(editor.func(), block).filter(|_| !opcode.is_call()) {
        let (func, empty) = (editor.func(), cfg.target(edge));
        if !can_be_skipped(func, cfg, empty) {
            continue;
        }
        let onward = Edge::new(empty, 0);
        let target = onward.target(func);
        let loses_hint =
            opcode != Opcode::Jump && func.layout.is_cold(empty) && !func.layout.is_cold(target);
        // Cranelift gives each entry of a table that passes arguments a block of its own. It does
        // the same for each branch, which costs a second jump where several guards lead to one cold
        // block.
        let is_shared_cold_way =
            opcode == Opcode::Brif && func.layout.is_cold(empty) && cfg.incoming(empty).len() > 1;
        let multiplies_moves =
            (opcode == Opcode::BrTable || is_shared_cold_way) && onward.args(func).len() != 0;
        if loses_hint || multiplies_moves {
            continue;
        }
        // Many edges that share one block's arguments would each need their own.
        let added = onward
            .args(func)
            .len()
            .saturating_sub(edge.args(func).len());
        let is_paid = added <= FEW_ARGUMENTS || editor.afford(branch, Growth::arguments(added));
        if !is_paid || !editor.permit(branch, "empty blocks skipped", |_| format!("skips {empty}"))
        {
            continue;
        }
        let func = editor.func_mut();
        let passed: Args = edge.args(func).collect();
        let substitute = |arg: BlockArg| match arg.as_value().map(|value| func.dfg.value_def(value))
        {
            Some(ValueDef::Param(owner, position)) if owner == empty => passed[position],
            _ => arg,
        };
        let args: Args = onward.args(func).map(substitute).collect();
        edge.redirect(func, target, &args);
    }
}

/// Whether `block` only jumps, and its parameters are not used elsewhere. They are not if it
/// dominates nothing, as when another forward edge leads to its successor.
fn can_be_skipped(func: &Function, cfg: &ControlFlow, block: Block) -> bool {
    let &[next] = cfg.successors(block) else {
        return false;
    };
    let is_bypassed = || {
        cfg.forward_edges(next)
            .iter()
            .any(|edge| edge.from != block)
    };
    func.dfg.insts[clif::first_inst(func, block)].opcode() == Opcode::Jump
        && !cfg.is_header(block)
        && (func.dfg.num_block_params(block) == 0 || is_bypassed())
}

fn fold_agreeing_edges(editor: &mut Editor, block: Block) {
    let (func, first) = (editor.func(), Edge::new(block, 0));
    let branch = clif::terminator(func, block);
    let agrees = |edge: Edge| {
        edge.target(func) == first.target(func) && edge.args(func).eq(first.args(func))
    };
    if edges::selector(func, branch).is_some()
        && edges::leaving(func, block).skip(1).all(agrees)
        && editor.permit(branch, "branches folded", |func| {
            format!("every edge goes to {}", first.target(func))
        })
    {
        first.make_unconditional(editor.func_mut());
        editor.changes |= Changes::DEAD_CODE;
    }
}

/// In reverse postorder the head of a chain comes first, so each instruction moves once.
fn merge_blocks(editor: &mut Editor, order: &[Block]) {
    let mut entries = tables::filled::<Block, u32>(editor.func().dfg.num_blocks());
    let func = editor.func();
    func.layout
        .blocks()
        .flat_map(|block| edges::targets(func, block))
        .for_each(|target| entries[target] += 1);
    for &block in order {
        while let Some(jump) = editor.func().layout.last_inst(block)
            && editor.func().dfg.insts[jump].opcode() == Opcode::Jump
            && let edge = Edge::new(block, 0)
            && let next = edge.target(editor.func())
            && entries[next] == 1
            && editor.permit(jump, "blocks merged", |_| format!("takes in {next}"))
        {
            let func = editor.func_mut();
            let params = func.dfg.detach_block_params(next);
            for position in 0..params.len(&func.dfg.value_lists) {
                let (param, value) = params
                    .get(position, &func.dfg.value_lists)
                    .zip(edge.value(func, position))
                    .expect("a jump passes values");
                func.dfg.change_to_alias(param, value);
            }
            func.layout.remove_inst(jump);
            while let Some(inst) = func.layout.first_inst(next) {
                func.layout.remove_inst(inst);
                func.layout.append_inst(inst, block);
            }
            if func.layout.is_cold(next) && block != clif::entry(func) {
                func.layout.set_cold(block);
            }
            func.layout.remove_block(next);
        }
    }
}
