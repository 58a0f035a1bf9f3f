//! Removes the branches, checks and selects that the prover decides, and threads the edges that decide the
//! branch ahead of them.
//!
//! Conditions are compared in gated form, so a test of a tag is a test of whatever set the tag, however far
//! back. What a branch says is used only to choose among edges and arms, and never in a Spectre guard's condition.

use cranelift_codegen::ir::{Block, Inst, InstructionData, Opcode};
use rustc_hash::FxHashMap;

use super::{Editor, gvn, thread};
use crate::analysis::gated::{Gated, Node};
use crate::analysis::symbolic::{Effort, Point, Prover};
use crate::clif::edges::{self, Edge};
use crate::clif::{self};

enum Decision {
    Branch(usize),
    Check,
    /// The position of the operand that is selected.
    Select(usize),
}

pub fn run(editor: &mut Editor) {
    let (flow, scope, func) = (editor.flow(), editor.scope.clone(), &editor.func);
    let mut prover =
        Prover::new(Gated::of_conditions(func, &flow, &scope, editor.target, std::iter::empty()));
    let guarded = gvn::guard_conditions(func, &flow);
    let (mut decisions, mut threads) = (Vec::new(), FxHashMap::default());
    for &block in flow.dominators().preorder() {
        for (inst, position) in func.layout.block_insts(block).zip(0..) {
            let is_guarded =
                |_: &_| func.dfg.inst_results(inst).iter().any(|&result| guarded.contains(result));
            let decision =
                decide(&mut prover, Point { block, position }, inst).filter(|decision| !is_guarded(decision));
            decisions.extend(decision.map(|decision| (inst, decision)));
        }
        for edge in
            edges::leaving(func, block).filter(|&edge| thread::is_candidate(func, &flow, flow.target(edge)))
        {
            let branch = clif::terminator(func, flow.target(edge));
            let onward = prover
                .gated
                .selector_after(edge)
                .and_then(|selector| taken_edge(prover.along(edge), branch, selector, Effort::Glance));
            threads.extend(onward.map(|index| (edge, Edge::new(flow.target(edge), index))));
        }
    }
    drop(prover);

    // A branch that is decided outright needs no copies.
    let decided: rustc_hash::FxHashSet<_> = decisions.iter().map(|&(inst, _)| inst).collect();
    threads.retain(|_, onward| !decided.contains(&clif::terminator(func, onward.from)));
    if !threads.is_empty() {
        thread::thread_edges(editor, |_, edge| threads.get(&edge).copied());
    }
    let mut has_aliases = false;
    for (inst, decision) in decisions {
        let Some(block) = editor.func.layout.inst_block(inst) else { continue };
        match decision {
            Decision::Branch(index) => {
                let edge = Edge::new(block, index);
                if editor
                    .permit(inst, "branches folded", |func| format!("always goes to {}", edge.target(func)))
                {
                    edge.make_unconditional(&mut editor.func);
                }
            }
            Decision::Check if editor.permit(inst, "checks removed", |_| "never traps".to_owned()) => {
                editor.func.layout.remove_inst(inst)
            }
            Decision::Select(position) => {
                let chosen = editor.func.dfg.inst_args(inst)[position];
                if editor.permit(inst, "selects folded", |_| format!("always selects {chosen}")) {
                    clif::replace_inst(&mut editor.func, inst, &[chosen]);
                    has_aliases = true;
                }
            }
            Decision::Check => {}
        }
    }
    if has_aliases {
        editor.resolve_aliases();
    }
}

fn decide(prover: &mut Prover, point: Point, inst: Inst) -> Option<Decision> {
    let (func, block) = (prover.gated.func, point.block);
    match func.dfg.insts[inst] {
        InstructionData::Brif { arg, .. } | InstructionData::BranchTable { arg, .. } => {
            let selector = prover.gated.seen_at(arg, block);
            let effort = effort(prover, block);
            taken_edge(prover.at(point), inst, selector, effort).map(Decision::Branch)
        }
        InstructionData::CondTrap { opcode, arg, .. } => {
            let condition = prover.gated.seen_at(arg, block);
            (prover.at(point).truth(condition, Effort::Full)? == (opcode == Opcode::Trapz))
                .then_some(Decision::Check)
        }
        InstructionData::Ternary { opcode: Opcode::Select, args: [condition, ..] } => {
            let condition = prover.gated.seen_at(condition, block);
            prover
                .at(point)
                .truth(condition, Effort::Some)
                .map(|truth| Decision::Select(2 - usize::from(truth)))
        }
        _ => None,
    }
}

/// Most branches can go either way, and a search that fails is the dearest kind.
fn effort(prover: &Prover, block: Block) -> Effort {
    let (func, flow) = (prover.gated.func, prover.gated.flow);
    if func.layout.is_cold(block) {
        Effort::Glance
    } else {
        let _ = flow;
        Effort::Full
    }
}

fn taken_edge(prover: &mut Prover, branch: Inst, selector: Node, effort: Effort) -> Option<usize> {
    let bits = match prover.gated.func.dfg.insts[branch].opcode() {
        Opcode::Brif => prover.truth(selector, effort)?.into(),
        _ => prover.range(selector)?.only()?.into(),
    };
    Some(edges::taken(prover.gated.func, branch, bits))
}
