//! Turns a γ with cheap arms into a `select`, which removes its branch.
//!
//! The arms hold only instructions that are harmless on any operands, so running both changes
//! nothing. Floats and vectors are left, since Cranelift selects among those with a branch.
//!
//! It also keeps the branch of `if a[i] > a[best] { best = i }`. As a `select` it would make each
//! iteration's load wait for the comparison of the one before, while the branch is soon predictable
//! and lets the loads overlap. Its update is marked cold.

use cranelift_codegen::ir::{
    Block, BlockArg, Function, Inst, InstBuilder, InstructionData, Opcode, Value, ValueDef,
};
use smallvec::SmallVec;

use crate::analysis::control::ControlFlow;
use crate::analysis::cost::size;
use crate::clif;
use crate::clif::edges::{self, Args, Edge};
use crate::clif::target::Target;
use crate::transform::Editor;

/// The instructions of both arms, and the selects.
const MAX_SPECULATED_COST: usize = 2;
const LONGEST_ARM: usize = 6;

/// How many instructions are searched for a dependence of one value on another.
const MAX_SOURCES: usize = 24;

/// One side of a branch: what it computes, and the edge by which it goes on.
struct Arm {
    insts: SmallVec<[Inst; 4]>,
    onward: Edge,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    for &block in cfg.order().iter().rev() {
        let (func, branch) = (editor.func(), clif::terminator(editor.func(), block));
        let InstructionData::Brif { arg: condition, .. } = func.dfg.insts[branch] else {
            continue;
        };
        let [yes, no] =
            [0, 1].map(|index| Arm::of(func, &cfg, editor.target, Edge::new(block, index)));
        let join = yes.onward.target(func);
        if join != no.onward.target(func) {
            continue;
        }
        let pairs: SmallVec<[_; 8]> = yes
            .onward
            .args(func)
            .zip(no.onward.args(func))
            .filter_map(|(x, y)| x.as_value().zip(y.as_value()))
            .collect();
        let differing = || {
            pairs
                .iter()
                .filter(|(x, y)| x != y)
                .map(|&(x, _)| func.dfg.value_type(x))
        };
        let work = yes
            .insts
            .iter()
            .chain(&no.insts)
            .map(|&inst| size::of_speculating(func, inst) as usize)
            .sum::<usize>()
            + differing().count();
        if work > MAX_SPECULATED_COST || !differing().all(|ty| ty.is_int() && ty.bits() <= 64) {
            continue;
        }
        if let Some(index) = updating_arm(func, &cfg, block, condition, &pairs) {
            mark_update_cold(editor, Edge::new(block, index), [&yes, &no][index]);
            continue;
        }
        if editor.permit(branch, "branches made selects", |_| {
            format!("selects the arguments of {join}")
        }) {
            let func = editor.func_mut();
            for &inst in yes.insts.iter().chain(&no.insts) {
                func.layout.remove_inst(inst);
                func.layout.insert_inst(inst, branch);
            }
            let mut at = clif::before(func, branch);
            let args: Args = pairs
                .iter()
                .map(|&(x, y)| {
                    BlockArg::from(if x == y {
                        x
                    } else {
                        at.ins().select(condition, x, y)
                    })
                })
                .collect();
            func.layout.remove_inst(branch);
            edges::append_jump(func, block, join, &args);
        }
    }
}

/// The edge of `block` that passes a new value for one that a `select` would chain loads through.
/// `pairs` are the arguments of its two edges.
fn updating_arm(
    func: &Function,
    cfg: &ControlFlow,
    block: Block,
    condition: Value,
    pairs: &[(Value, Value)],
) -> Option<usize> {
    for &(first, second) in pairs {
        if chains_loads(func, cfg, block, condition, second, first) {
            return Some(0);
        }
        if chains_loads(func, cfg, block, condition, first, second) {
            return Some(1);
        }
    }
    None
}

/// The greatest of n random numbers changes only about ln n times, so the other way should fall
/// through.
fn mark_update_cold(editor: &mut Editor, edge: Edge, arm: &Arm) {
    let branch = clif::terminator(editor.func(), edge.from);
    let message = |_: &_| {
        "the branch stays: with a select, each iteration's load would wait for the last".to_owned()
    };
    if !editor.func().layout.is_cold(edge.from)
        && editor.permit(branch, "updates marked cold", message)
    {
        let has_block = arm.onward != edge;
        let block = if has_block {
            arm.onward.from
        } else {
            edges::split(editor.func_mut(), edge)
        };
        editor.func_mut().layout.set_cold(block);
    }
}

/// Whether the loop around `block` carries `kept`, `condition` loads through it, and `other` does
/// not depend on it.
///
/// In a binary search both arms depend on what the loop carries, and no branch could be predicted.
fn chains_loads(
    func: &Function,
    cfg: &ControlFlow,
    block: Block,
    condition: Value,
    kept: Value,
    other: Value,
) -> bool {
    let ValueDef::Param(home, _) = func.dfg.value_def(kept) else {
        return false;
    };
    let is_carried = cfg.is_header(home)
        && cfg
            .loops()
            .innermost(home)
            .is_some_and(|lp| cfg.loops().contains(lp, block));
    let is_load =
        |value| clif::definition(func, value).is_some_and(|(opcode, _)| opcode.can_load());
    let depends_on_kept = |value| sources(func, value).contains(&kept);
    is_carried
        && !depends_on_kept(other)
        && sources(func, condition)
            .into_iter()
            .any(|source| is_load(source) && depends_on_kept(source))
}

/// `value`, and the nearest values that it is computed from.
fn sources(func: &Function, value: Value) -> SmallVec<[Value; MAX_SOURCES]> {
    let mut sources = SmallVec::from_elem(value, 1);
    let mut done = 0;
    while let Some(&source) = sources.get(done).filter(|_| done < MAX_SOURCES) {
        done += 1;
        match clif::definition(func, source) {
            Some((opcode, operands)) if !opcode.is_call() => sources.extend_from_slice(operands),
            _ => {}
        }
    }
    sources
}

impl Arm {
    fn of(func: &Function, cfg: &ControlFlow, target: Target, edge: Edge) -> Self {
        let block: Block = edge.target(func);
        let is_pure = |&inst: &Inst| target.can_speculate_inst(func, inst);
        let insts: SmallVec<_> = func
            .layout
            .block_insts(block)
            .take(LONGEST_ARM)
            .take_while(is_pure)
            .collect();
        let is_arm = cfg.incoming(block).len() == 1
            && func.dfg.num_block_params(block) == 0
            && !func.layout.is_cold(block)
            && func
                .layout
                .block_insts(block)
                .nth(insts.len())
                .is_some_and(|next| func.dfg.insts[next].opcode() == Opcode::Jump);
        if is_arm {
            Self {
                insts,
                onward: Edge::new(block, 0),
            }
        } else {
            Self {
                insts: SmallVec::new(),
                onward: edge,
            }
        }
    }
}
