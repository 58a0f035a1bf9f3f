//! Removes the branches, checks and selects that earlier branches and checks have decided, and threads the
//! edges that decide the branch ahead of them.
//!
//! Conditions are compared in gated form, so a test of a tag is a test of whatever set the tag, however far
//! back. What a branch says is used only to choose among edges and arms. No value is replaced on the strength
//! of it, and so no Spectre guard is weakened.

use cranelift_codegen::ir::{Block, Inst, InstructionData, Opcode};
use rustc_hash::FxHashMap;

use super::{Editor, gvn, thread};
use crate::analysis::gated::{Assumptions, Form, Gated, Node};
use crate::clif::edges::{self, Edge};
use crate::clif::{self};

enum Decision {
    Branch(usize),
    Check,
    /// The position of the operand that is selected.
    Select(usize),
}

pub fn run(editor: &mut Editor) {
    let (flow, scope) = (editor.flow(), editor.scope.clone());
    let (func, mut assumptions) = (&editor.func, Assumptions::default());
    let (mut gated, guarded) =
        (Gated::new(func, &flow, &scope, editor.target, Form::Conditions), gvn::guard_conditions(func));
    let (mut decisions, mut threads) = (Vec::new(), FxHashMap::default());
    for &block in flow.dominators().preorder() {
        assumptions.enter(&mut gated, block);
        for inst in func.layout.block_insts(block) {
            let is_guarded =
                |_: &_| func.dfg.inst_results(inst).iter().any(|&result| guarded.contains(result));
            decisions.extend(
                decide(&mut gated, &mut assumptions, block, inst)
                    .filter(|decision| !is_guarded(decision))
                    .map(|decision| (inst, decision)),
            );
        }
        for edge in
            edges::leaving(func, block).filter(|&edge| thread::is_candidate(func, &flow, flow.target(edge)))
        {
            let onward = assumptions.along(&mut gated, edge, |assumptions, gated| {
                let selector = gated.selector_after(edge)?;
                taken_edge(gated, assumptions, clif::terminator(func, flow.target(edge)), selector, block)
            });
            threads.extend(onward.map(|index| (edge, Edge::new(flow.target(edge), index))));
        }
    }
    drop(gated);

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

fn decide(gated: &mut Gated, assumptions: &mut Assumptions, block: Block, inst: Inst) -> Option<Decision> {
    match gated.func.dfg.insts[inst] {
        InstructionData::Brif { arg, .. } | InstructionData::BranchTable { arg, .. } => {
            let selector = gated.seen_at(arg, block);
            taken_edge(gated, assumptions, inst, selector, block).map(Decision::Branch)
        }
        InstructionData::CondTrap { opcode, arg, .. } => {
            let (condition, passes) = (gated.seen_at(arg, block), opcode == Opcode::Trapz);
            let is_redundant = assumptions.truth(gated, condition, block) == Some(passes);
            assumptions.assume(gated, condition, passes, block);
            is_redundant.then_some(Decision::Check)
        }
        InstructionData::Ternary { opcode: Opcode::Select, args: [condition, ..] } => {
            let condition = gated.seen_at(condition, block);
            assumptions.truth(gated, condition, block).map(|truth| Decision::Select(2 - usize::from(truth)))
        }
        _ => None,
    }
}

fn taken_edge(
    gated: &mut Gated,
    assumptions: &Assumptions,
    branch: Inst,
    selector: Node,
    block: Block,
) -> Option<usize> {
    let bits = match gated.func.dfg.insts[branch].opcode() {
        Opcode::Brif => assumptions.truth(gated, selector, block)?.into(),
        _ => assumptions.value(gated, selector, block)?.bits(),
    };
    Some(edges::taken(gated.func, branch, bits))
}
