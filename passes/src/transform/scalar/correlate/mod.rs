//! Correlated branches: removes the branches, checks, selects and comparisons that the prover
//! decides, and threads the edges that decide the branch ahead of them.
//!
//! ```text
//!     if i < n {                          if i < n {
//!         trapz (i <= n)          →           ...
//!         ...                             }
//!     }
//! ```
//!
//! A test of a tag may also be decided by the bits that a loop preserves. `constants` replaces the
//! values that a branch has shown to be constants.
//!
//! Conditions are compared in gated form, so a test of a tag is a test of whatever set the tag,
//! however far back. Each decision is proved for every path to its instruction or edge, so the same
//! paths run as before. A check that is sure to fail is left alone.

mod constants;

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Block, Function, Inst, InstBuilder, Opcode, Value, types};
use rustc_hash::FxHashSet;

use crate::analysis::Analyses;
use crate::analysis::bits::{self, Bits};
use crate::analysis::control::ControlFlow;
use crate::analysis::gated::{Focus, Node};
use crate::analysis::symbolic::{Effort, Point, Prover};
use crate::clif::edges::{self, Edge};
use crate::clif::{self, condition};
use crate::transform::Editor;
use crate::transform::scalar::thread::{self, Route};

/// In a function with more blocks than this, only checks get the prover's full effort.
const MAX_BLOCKS_SEARCHED_FULLY: usize = 48;

enum Decision {
    /// The branch takes the edge at this position.
    Branch(usize),
    /// The check never traps.
    Check,
    /// The `select` gives the operand at this position.
    Select(usize),
    /// The comparison has this result.
    Comparison(bool),
}

#[derive(Default)]
struct Plan {
    decisions: Vec<(Inst, Decision)>,
    undecided_checks: Vec<Inst>,
    /// For an edge into a join, the edge by which the join is then sure to be left.
    threads: Vec<(Edge, Edge)>,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let plan = plan(editor.analyses());
    let known_operands = constants::find_known_operands(editor.analyses());

    for &block in cfg.order() {
        constants::pass_known_flags(editor, &cfg, block);
    }
    for operand in known_operands {
        operand.replace(editor);
    }
    for check in plan.undecided_checks {
        editor.miss(check, |func| {
            let condition = condition::describe(func, func.dfg.inst_args(check)[0]);
            format!("the check stays: {condition} is not decided")
        });
    }
    let threads = plan.threads.into_iter();
    let routes = threads.map(|(edge, onward)| (edge, Route::to(onward)));
    thread::thread_edges(editor, routes.collect(), "edges threaded");
    for (inst, decision) in plan.decisions {
        apply(editor, inst, decision);
    }
}

fn plan(analyses: Analyses) -> Plan {
    let Analyses { func, cfg, .. } = analyses;
    let flags = flags_used_as_data(func);
    let mut prover = Prover::for_conditions(analyses, Focus::All, flags.iter());
    let mut plan = Plan::default();
    let mut bit_tests = Vec::new();
    for &block in cfg.dominators().preorder() {
        for (inst, position) in func.layout.block_insts(block).zip(0..) {
            let Some(condition) = condition_to_decide(func, &flags, inst) else {
                continue;
            };
            if let Some(decision) = decide(&mut prover, Point { block, position }, inst, condition)
            {
                plan.decisions.push((inst, decision));
            } else if bits::is_bit_test(func, condition) {
                bit_tests.push((inst, condition));
            } else if is_check(func, inst) {
                plan.undecided_checks.push(inst);
            }
        }
        for edge in edges::leaving(func, block) {
            if let Some(onward) = decide_onward_edge(&mut prover, edge) {
                plan.threads.push((edge, onward));
            }
        }
    }

    decide_by_bits(analyses, &bit_tests, &mut plan);

    // A branch that is decided outright needs no copies.
    if !plan.threads.is_empty() {
        let decided: FxHashSet<_> = plan.decisions.iter().map(|&(inst, _)| inst).collect();
        plan.threads
            .retain(|(_, onward)| !decided.contains(&clif::terminator(func, onward.from)));
    }
    plan
}

/// Adds to `plan` what known bits show of `tests`, each an instruction and its condition.
fn decide_by_bits(analyses: Analyses, tests: &[(Inst, Value)], plan: &mut Plan) {
    let func = analyses.func;
    let bits = Bits::solve(analyses, tests.iter().map(|&(_, condition)| condition));
    for &(inst, condition) in tests {
        let decision = match (func.dfg.insts[inst].opcode(), bits.truth(condition)) {
            (Opcode::Brif, Some(truth)) => Some(Decision::Branch(usize::from(!truth))),
            (Opcode::Select, Some(truth)) => Some(Decision::Select(if truth { 1 } else { 2 })),
            (Opcode::Icmp, Some(truth)) => Some(Decision::Comparison(truth)),
            (Opcode::Trapz, Some(true)) | (Opcode::Trapnz, Some(false)) => Some(Decision::Check),
            _ => None,
        };
        match decision {
            Some(decision) => plan.decisions.push((inst, decision)),
            None if is_check(func, inst) => plan.undecided_checks.push(inst),
            None => {}
        }
    }
}

/// Returns the results of comparisons that do more than decide a branch, a check or a `select`.
fn flags_used_as_data(func: &Function) -> EntitySet<Value> {
    let mut flags = EntitySet::new();
    for block in func.layout.blocks() {
        for inst in func.layout.block_insts(block) {
            let tested = condition::tested(func, inst);
            clif::for_each_operand(&func.dfg, inst, |operand| {
                if tested != Some(operand) && is_comparison(func, operand) {
                    flags.insert(operand);
                }
            });
        }
    }
    flags
}

/// Whether `value` is the result of a scalar `icmp`.
fn is_comparison(func: &Function, value: Value) -> bool {
    if func.dfg.value_type(value) != types::I8 {
        return false;
    }
    let definition = func.dfg.value_def(value).inst();
    definition.is_some_and(|inst| func.dfg.insts[inst].opcode() == Opcode::Icmp)
}

/// Returns the value that `inst` tests, or its result if that is one of `flags`.
fn condition_to_decide(func: &Function, flags: &EntitySet<Value>, inst: Inst) -> Option<Value> {
    if func.dfg.insts[inst].opcode() != Opcode::Icmp {
        return condition::tested(func, inst);
    }
    let result = func.dfg.first_result(inst);
    flags.contains(result).then_some(result)
}

/// Whether `inst` can only go on or fail: it is a conditional trap, or a branch to a cold block.
fn is_check(func: &Function, inst: Inst) -> bool {
    match func.dfg.insts[inst].opcode() {
        Opcode::Trapz | Opcode::Trapnz => true,
        Opcode::Brif => {
            let block = clif::block_of(func, inst);
            !func.layout.is_cold(block)
                && edges::targets(func, block).any(|target| func.layout.is_cold(target))
        }
        _ => false,
    }
}

fn decide(prover: &mut Prover, point: Point, inst: Inst, condition: Value) -> Option<Decision> {
    let func = prover.func;
    let condition = prover.seen_at(condition, point.block);
    let effort = effort_for(func, prover.cfg, point.block, inst);
    let prover = prover.at(point);
    match func.dfg.insts[inst].opcode() {
        // A check is seldom sure to fail, so only a proof that it passes is searched for.
        Opcode::Brif
            if effort == Effort::Full
                && let Some(passing) = passing_edge(func, inst) =>
        {
            if prover.proves(condition, passing == 0, effort) {
                return Some(Decision::Branch(passing));
            }
            taken_edge(prover, inst, condition, Effort::Cheap).map(Decision::Branch)
        }
        Opcode::Brif | Opcode::BrTable => {
            taken_edge(prover, inst, condition, effort).map(Decision::Branch)
        }
        Opcode::Select => {
            let is_true = prover.truth(condition, effort)?;
            Some(Decision::Select(if is_true { 1 } else { 2 }))
        }
        Opcode::Icmp => prover.truth(condition, effort).map(Decision::Comparison),
        check => {
            let passes = prover.proves(condition, check == Opcode::Trapz, effort);
            passes.then_some(Decision::Check)
        }
    }
}

/// Most branches can go either way, and a search that fails is the dearest kind. So full effort is
/// kept for the likeliest gains.
fn effort_for(func: &Function, cfg: &ControlFlow, block: Block, inst: Inst) -> Effort {
    if func.layout.is_cold(block) {
        return Effort::Cheap;
    }
    let is_small = cfg.order().len() <= MAX_BLOCKS_SEARCHED_FULLY;
    if is_check(func, inst) || (is_small && !is_exiting_latch(func, cfg, block, inst)) {
        Effort::Full
    } else {
        Effort::Cheap
    }
}

/// Whether `inst` is a branch that either repeats a loop or leaves it.
fn is_exiting_latch(func: &Function, cfg: &ControlFlow, block: Block, inst: Inst) -> bool {
    let exit = match *cfg.successors(block) {
        [first, second] if cfg.retreats(block, first) => second,
        [first, second] if cfg.retreats(block, second) => first,
        _ => return false,
    };
    cfg.loops().depth(exit) < cfg.loops().depth(block) && inst == clif::terminator(func, block)
}

/// If `edge` could be threaded, returns the edge by which its target is sure to be left.
fn decide_onward_edge(prover: &mut Prover, edge: Edge) -> Option<Edge> {
    let join = prover.cfg.target(edge);
    if !thread::is_candidate(prover.func, prover.cfg, join) {
        return None;
    }
    let branch = clif::terminator(prover.func, join);
    let selector = prover.selector_after(edge)?;
    let index = taken_edge(prover.along(edge), branch, selector, Effort::Cheap)?;
    Some(Edge::new(join, index))
}

/// Returns the position of the edge that `branch` is sure to take.
fn taken_edge(prover: &mut Prover, branch: Inst, selector: Node, effort: Effort) -> Option<usize> {
    let bits = match prover.func.dfg.insts[branch].opcode() {
        Opcode::Brif => prover.truth(selector, effort)?.into(),
        _ => prover.range(selector)?.as_constant()?.into(),
    };
    Some(edges::taken(prover.func, branch, bits))
}

fn apply(editor: &mut Editor, inst: Inst, decision: Decision) {
    // Threading may have taken every edge away from the block, which is then gone.
    let Some(block) = editor.func().layout.inst_block(inst) else {
        return;
    };
    match decision {
        Decision::Branch(index) => {
            let edge = Edge::new(block, index);
            let message = |func: &Function| format!("always goes to {}", edge.target(func));
            if editor.permit(inst, "branches folded", message) {
                edge.make_unconditional(editor.func_mut());
            }
        }
        Decision::Check => {
            if editor.permit(inst, "checks removed", |_| "never traps".to_owned()) {
                editor.func_mut().layout.remove_inst(inst);
            }
        }
        Decision::Select(position) => {
            // The operand is read only here, since threading may have renamed it.
            let chosen = editor.func().dfg.inst_args(inst)[position];
            let message = |_: &Function| format!("always selects {chosen}");
            if editor.permit(inst, "selects folded", message) {
                editor.replace_inst(inst, &[chosen]);
            }
        }
        Decision::Comparison(truth) => {
            if editor.permit(inst, "comparisons folded", |_| format!("is always {truth}")) {
                let func = editor.func_mut();
                func.replace(inst).iconst(types::I8, i64::from(truth));
            }
        }
    }
}

/// Returns the position of the one edge of `brif` that does not lead to a cold block, if the other
/// does.
fn passing_edge(func: &Function, brif: Inst) -> Option<usize> {
    let block = clif::block_of(func, brif);
    let is_cold = |index| func.layout.is_cold(Edge::new(block, index).target(func));
    match (is_cold(0), is_cold(1)) {
        (false, true) => Some(0),
        (true, false) => Some(1),
        _ => None,
    }
}
