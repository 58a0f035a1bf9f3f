//! If-conversion: turns a branch with cheap arms into `select`s.
//!
//! ```text
//!     brif v1, block1, block2(v0)         v2 = ineg v0
//! block1:                         →       v3 = select v1, v2, v0
//!     v2 = ineg v0                        jump block2(v3)
//!     jump block2(v2)
//! ```
//!
//! The arms hold only instructions that are harmless on any operands, so running both changes
//! nothing. Floats and vectors are left, since Cranelift selects among those with a branch.
//!
//! The branch of `if a[i] > a[best] { best = i }` also stays. As a `select` it would make each
//! iteration's load wait for the comparison of the one before, while the branch is soon predictable
//! and lets the loads overlap. Its update is marked cold.

use cranelift_codegen::ir::{
    Block, Function, Inst, InstBuilder, InstructionData, Opcode, Value, ValueDef,
};
use smallvec::{SmallVec, smallvec};

use crate::analysis::control::ControlFlow;
use crate::analysis::cost::size;
use crate::clif;
use crate::clif::edges::{self, Args, Edge};
use crate::clif::target::Target;
use crate::transform::Editor;

/// The most that the instructions of both arms and the selects may cost together.
const MAX_SPECULATED_COST: usize = 2;
/// The most instructions in an arm, including those that cost nothing.
const MAX_ARM_LENGTH: usize = 6;
/// How many instructions are searched for a dependence of one value on another.
const MAX_SOURCES: usize = 24;

/// A `brif` whose two sides meet again at once.
struct Diamond {
    head: Block,
    condition: Value,
    if_true: Arm,
    if_false: Arm,
    join: Block,
    /// What the two sides pass to each parameter of `join`.
    choices: SmallVec<[Choice; 8]>,
}

/// One side of a branch. It has a block of its own unless `entry` and `exit` are the same edge.
struct Arm {
    entry: Edge,
    insts: SmallVec<[Inst; 4]>,
    exit: Edge,
}

#[derive(Clone, Copy)]
struct Choice {
    if_true: Value,
    if_false: Value,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    for &block in cfg.order().iter().rev() {
        let func = editor.func();
        let Some(diamond) = Diamond::headed_by(func, &cfg, editor.target(), block) else {
            continue;
        };
        if !diamond.is_cheap(func) {
            continue;
        }
        match diamond.load_chaining_arm(func, &cfg) {
            Some(arm) => mark_update_cold(editor, arm),
            None => convert(editor, &diamond),
        }
    }
}

impl Arm {
    fn of(func: &Function, cfg: &ControlFlow, target: Target, entry: Edge) -> Self {
        let block = entry.target(func);
        match speculable_body(func, cfg, target, block) {
            Some(insts) => Self {
                entry,
                insts,
                exit: Edge::new(block, 0),
            },
            None => Self {
                entry,
                insts: SmallVec::new(),
                exit: entry,
            },
        }
    }
}

/// Returns what `block` computes before it jumps, if all that may move to its only predecessor.
fn speculable_body(
    func: &Function,
    cfg: &ControlFlow,
    target: Target,
    block: Block,
) -> Option<SmallVec<[Inst; 4]>> {
    if cfg.incoming(block).len() != 1
        || func.dfg.num_block_params(block) != 0
        || func.layout.is_cold(block)
    {
        return None;
    }
    let jump = clif::terminator(func, block);
    if func.dfg.insts[jump].opcode() != Opcode::Jump {
        return None;
    }
    let mut body = SmallVec::new();
    for inst in func.layout.block_insts(block) {
        if inst == jump {
            break;
        }
        if body.len() == MAX_ARM_LENGTH || !target.can_speculate_inst(func, inst) {
            return None;
        }
        body.push(inst);
    }
    Some(body)
}

impl Diamond {
    fn headed_by(func: &Function, cfg: &ControlFlow, target: Target, head: Block) -> Option<Self> {
        let branch = clif::terminator(func, head);
        let InstructionData::Brif { arg: condition, .. } = func.dfg.insts[branch] else {
            return None;
        };
        let if_true = Arm::of(func, cfg, target, Edge::new(head, 0));
        let if_false = Arm::of(func, cfg, target, Edge::new(head, 1));
        let join = if_true.exit.target(func);
        if join != if_false.exit.target(func) {
            return None;
        }
        let mut choices = SmallVec::new();
        for (a, b) in if_true.exit.args(func).zip(if_false.exit.args(func)) {
            choices.push(Choice {
                if_true: a.as_value()?,
                if_false: b.as_value()?,
            });
        }
        Some(Self {
            head,
            condition,
            if_true,
            if_false,
            join,
            choices,
        })
    }

    fn speculated_insts(&self) -> impl Iterator<Item = Inst> {
        let both_arms = self.if_true.insts.iter().chain(&self.if_false.insts);
        both_arms.copied()
    }

    fn is_cheap(&self, func: &Function) -> bool {
        let mut cost = 0;
        for inst in self.speculated_insts() {
            cost += size::cost_of_speculating(func, inst) as usize;
        }
        for choice in &self.choices {
            if choice.if_true != choice.if_false {
                let ty = func.dfg.value_type(choice.if_true);
                if !clif::is_word(ty) {
                    return false;
                }
                cost += 1;
            }
        }
        cost <= MAX_SPECULATED_COST
    }

    /// Returns the arm that updates a variable through which a `select` would chain loads.
    fn load_chaining_arm(&self, func: &Function, cfg: &ControlFlow) -> Option<&Arm> {
        for choice in &self.choices {
            if self.chains_loads(func, cfg, choice.if_false, choice.if_true) {
                return Some(&self.if_true);
            }
            if self.chains_loads(func, cfg, choice.if_true, choice.if_false) {
                return Some(&self.if_false);
            }
        }
        None
    }

    /// Whether a loop around the branch carries `old`, the condition loads through `old`, and `new`
    /// does not depend on `old`.
    fn chains_loads(&self, func: &Function, cfg: &ControlFlow, old: Value, new: Value) -> bool {
        let ValueDef::Param(header, _) = func.dfg.value_def(old) else {
            return false;
        };
        let lp = cfg.loop_headed_by(header);
        if !lp.is_some_and(|lp| cfg.loops().contains(lp, self.head)) {
            return false;
        }
        let depends_on_old = |value| sources(func, value).contains(&old);
        // In a binary search both arms depend on what the loop carries, and no branch could be
        // predicted.
        if depends_on_old(new) {
            return false;
        }
        let is_load =
            |value| clif::definition(func, value).is_some_and(|(opcode, _)| opcode.can_load());
        sources(func, self.condition)
            .into_iter()
            .any(|source| is_load(source) && depends_on_old(source))
    }
}

/// Returns `value` and the nearest values that it is computed from, breadth first.
fn sources(func: &Function, value: Value) -> SmallVec<[Value; MAX_SOURCES]> {
    let mut sources: SmallVec<_> = smallvec![value];
    for next in 0..MAX_SOURCES {
        let Some(&source) = sources.get(next) else {
            break;
        };
        if let Some((opcode, operands)) = clif::definition(func, source)
            && !opcode.is_call()
        {
            sources.extend_from_slice(operands);
        }
    }
    sources
}

fn convert(editor: &mut Editor, diamond: &Diamond) {
    let branch = clif::terminator(editor.func(), diamond.head);
    let message = |_: &Function| format!("selects the arguments of {}", diamond.join);
    if !editor.permit(branch, "branches made selects", message) {
        return;
    }

    let func = editor.func_mut();
    for inst in diamond.speculated_insts() {
        func.layout.remove_inst(inst);
        func.layout.insert_inst(inst, branch);
    }
    let mut at = clif::before(func, branch);
    let mut args = Args::new();
    for &Choice { if_true, if_false } in &diamond.choices {
        let value = if if_true == if_false {
            if_true
        } else {
            at.ins().select(diamond.condition, if_true, if_false)
        };
        args.push(value.into());
    }
    func.layout.remove_inst(branch);
    edges::append_jump(func, diamond.head, diamond.join, &args);
}

/// The greatest of n random numbers changes only about ln n times, so the other way should fall
/// through.
fn mark_update_cold(editor: &mut Editor, arm: &Arm) {
    let head = arm.entry.from;
    if editor.func().layout.is_cold(head) {
        return;
    }
    let branch = clif::terminator(editor.func(), head);
    let message = |_: &Function| {
        "the branch stays: with a select, each iteration's load would wait for the last".to_owned()
    };
    if editor.permit(branch, "updates marked cold", message) {
        let func = editor.func_mut();
        let block = if arm.entry == arm.exit {
            edges::split(func, arm.entry)
        } else {
            arm.exit.from
        };
        func.layout.set_cold(block);
    }
}
