//! Removes the branches, checks, selects and comparisons that the prover decides, and threads the
//! edges that decide the branch ahead of them. A flag that is passed along an edge of its own test
//! becomes the constant that it is there.
//!
//! Conditions are compared in gated form, so a test of a tag is a test of whatever set the tag,
//! however far back. What a branch says is used only to choose among edges and arms, and never in a
//! Spectre guard's condition.

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{
    Block, Function, Inst, InstBuilder, InstructionData, Opcode, Value, types,
};
use rustc_hash::FxHashMap;

use crate::analysis::control::ControlFlow;
use crate::analysis::gated::{Focus, Node};
use crate::analysis::symbolic::{Effort, Point, Prover};
use crate::clif::constant::Constant;
use crate::clif::edges::{self, Args, Edge};
use crate::clif::{self, condition};
use crate::transform::Editor;
use crate::transform::scalar::thread;

const MAX_BLOCKS_SEARCHED_FULLY: usize = 48;
/// How many of a join's edges are looked at to see whether it is given constants.
const MAX_EDGES: usize = 8;

enum Decision {
    Branch(usize),
    Check,
    /// The position of the operand that is selected.
    Select(usize),
    Comparison(bool),
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let func = editor.func();
    let flags = flags_used_as_data(func);
    let mut prover = Prover::for_conditions(editor.analyses(), Focus::All, flags.iter());
    let (mut decisions, mut undecided, mut threads) =
        (Vec::new(), Vec::new(), FxHashMap::default());
    for &block in cfg.dominators().preorder() {
        for (inst, position) in func.layout.block_insts(block).zip(0..) {
            let results = func.dfg.inst_results(inst);
            let is_flag = results
                .first()
                .is_some_and(|&result| flags.contains(result));
            if is_flag || condition::tested(func, inst).is_some() {
                match decide(&mut prover, Point { block, position }, inst) {
                    Some(decision) => decisions.push((inst, decision)),
                    None => undecided.extend(is_check(func, inst).then_some(inst)),
                }
            }
        }
        for edge in edges::leaving(func, block)
            .filter(|&edge| thread::is_candidate(func, &cfg, cfg.target(edge)))
        {
            let branch = clif::terminator(func, cfg.target(edge));
            let onward = prover.selector_after(edge).and_then(|selector| {
                taken_edge(prover.along(edge), branch, selector, Effort::Glance)
            });
            threads.extend(onward.map(|index| (edge, Edge::new(cfg.target(edge), index))));
        }
    }
    drop(prover);
    for &block in cfg.order() {
        pass_known_flags(editor, &cfg, block);
    }
    for inst in undecided {
        editor.miss(inst, |func| {
            format!(
                "the check stays: {} is not decided",
                condition::describe(func, func.dfg.inst_args(inst)[0])
            )
        });
    }

    // A branch that is decided outright needs no copies.
    let decided: rustc_hash::FxHashSet<_> = decisions.iter().map(|&(inst, _)| inst).collect();
    threads.retain(|_, onward| !decided.contains(&clif::terminator(editor.func(), onward.from)));
    if !threads.is_empty() {
        thread::thread_edges(editor, |_, edge| threads.get(&edge).copied());
    }
    for (inst, decision) in decisions {
        let Some(block) = editor.func().layout.inst_block(inst) else {
            continue;
        };
        match decision {
            Decision::Branch(index) => {
                let edge = Edge::new(block, index);
                if editor.permit(inst, "branches folded", |func| {
                    format!("always goes to {}", edge.target(func))
                }) {
                    edge.make_unconditional(editor.func_mut());
                }
            }
            Decision::Check
                if editor.permit(inst, "checks removed", |_| "never traps".to_owned()) =>
            {
                editor.func_mut().layout.remove_inst(inst)
            }
            Decision::Select(position) => {
                let chosen = editor.func().dfg.inst_args(inst)[position];
                if editor.permit(inst, "selects folded", |_| {
                    format!("always selects {chosen}")
                }) {
                    clif::replace_inst(editor.func_mut(), inst, &[chosen]);
                }
            }
            Decision::Comparison(truth)
                if editor.permit(inst, "comparisons folded", |_| format!("is always {truth}")) =>
            {
                editor
                    .func_mut()
                    .replace(inst)
                    .iconst(types::I8, i64::from(truth));
            }
            Decision::Check | Decision::Comparison(_) => {}
        }
    }
}

/// Where `block` passes on the flag that it has just tested, and other edges pass constants, it
/// passes one too.
fn pass_known_flags(editor: &mut Editor, cfg: &ControlFlow, block: Block) {
    let branch = clif::terminator(editor.func(), block);
    let InstructionData::Brif { arg, .. } = editor.func().dfg.insts[branch] else {
        return;
    };
    let (tested, is_negated) = condition::simplest(editor.func(), arg);
    for edge in edges::leaving(editor.func(), block) {
        let (func, target, is_set) = (
            editor.func(),
            cfg.target(edge),
            (edge.index == 0) != is_negated,
        );
        let mut args: Args = edge.args(func).collect();
        let Some(position) = args.iter().position(|&arg| arg == tested.into()) else {
            continue;
        };
        let passes_constant = |other: &Edge| {
            *other == edge
                || other
                    .value(func, position)
                    .is_some_and(|value| Constant::of(func, value).is_some())
        };
        if (!is_set || condition::is_flag(func, tested))
            && editor.may_replace(func.dfg.block_params(target)[position])
            && cfg
                .incoming(target)
                .iter()
                .take(MAX_EDGES)
                .all(passes_constant)
            && editor.permit(branch, "arguments made constant", |_| {
                format!("{tested} is {} on the way to {target}", u8::from(is_set))
            })
        {
            let known = Constant::new(editor.func().dfg.value_type(tested), is_set.into());
            args[position] = known
                .materialize(&mut clif::before(editor.func_mut(), branch))
                .into();
            edge.redirect(editor.func_mut(), target, &args);
        }
    }
}

/// Whether `inst` can only go on or fail.
fn is_check(func: &Function, inst: Inst) -> bool {
    let mut targets = edges::destinations(func, inst)
        .iter()
        .map(|call| call.block(&func.dfg.value_lists));
    match func.dfg.insts[inst].opcode() {
        Opcode::Brif => {
            !func.layout.is_cold(clif::block_of(func, inst))
                && targets.any(|target| func.layout.is_cold(target))
        }
        opcode => matches!(opcode, Opcode::Trapz | Opcode::Trapnz),
    }
}

/// The results of comparisons that do more than decide a branch, a check or a `select`.
fn flags_used_as_data(func: &Function) -> EntitySet<Value> {
    let mut flags = EntitySet::new();
    for inst in clif::insts(func) {
        let tested = condition::tested(func, inst);
        clif::for_each_operand(&func.dfg, inst, |value| {
            if tested != Some(value)
                && func.dfg.value_type(value) == types::I8
                && clif::definition(func, value).is_some_and(|(opcode, _)| opcode == Opcode::Icmp)
            {
                flags.insert(value);
            }
        });
    }
    flags
}

fn decide(prover: &mut Prover, point: Point, inst: Inst) -> Option<Decision> {
    let (func, cfg, block) = (prover.func, prover.cfg, point.block);
    let tested = condition::tested(func, inst).unwrap_or_else(|| func.dfg.first_result(inst));
    let condition = prover.seen_at(tested, block);
    // Most branches can go either way, and a search that fails is the dearest kind.
    let ends_loop = || match cfg.successors(block) {
        &([back, out] | [out, back]) if cfg.retreats(block, back) => {
            cfg.loops().depth(out) < cfg.loops().depth(block)
                && inst == clif::terminator(func, block)
        }
        _ => false,
    };
    let is_promising =
        is_check(func, inst) || (cfg.order().len() <= MAX_BLOCKS_SEARCHED_FULLY && !ends_loop());
    let effort = if is_promising && !func.layout.is_cold(block) {
        Effort::Full
    } else {
        Effort::Glance
    };
    let prover = prover.at(point);
    match func.dfg.insts[inst].opcode() {
        Opcode::Brif | Opcode::BrTable => {
            taken_edge(prover, inst, condition, effort).map(Decision::Branch)
        }
        Opcode::Select => prover
            .truth(condition, effort)
            .map(|truth| Decision::Select(2 - usize::from(truth))),
        Opcode::Icmp => prover.truth(condition, effort).map(Decision::Comparison),
        opcode => (prover.truth(condition, effort)? == (opcode == Opcode::Trapz))
            .then_some(Decision::Check),
    }
}

fn taken_edge(prover: &mut Prover, branch: Inst, selector: Node, effort: Effort) -> Option<usize> {
    let bits = match prover.func.dfg.insts[branch].opcode() {
        Opcode::Brif => prover.truth(selector, effort)?.into(),
        _ => prover.range(selector)?.only()?.into(),
    };
    Some(edges::taken(prover.func, branch, bits))
}
