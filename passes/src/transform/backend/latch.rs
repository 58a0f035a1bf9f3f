//! Makes a loop's last test ask about its counter's next value, in a way that Cranelift will not
//! undo.
//!
//! Cranelift turns `i + 1 != 8` into `i != 7`. Then both values are live at the branch, and the
//! back edge needs a move and a jump. It leaves a bare value as a condition alone, and an ordering.
//! The ordering says the same as the equality if the counter starts from a constant, is tested in
//! every iteration, and meets the bound before it wraps.

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{Block, Function, InstBuilder, InstructionData, Value, ValueDef};

use crate::analysis::control::ControlFlow;
use crate::analysis::loops::Counter;
use crate::analysis::loops::counter;
use crate::clif::constant::{Constant, without_addends};
use crate::clif::edges::Edge;
use crate::clif::{self, condition};
use crate::transform::Editor;

pub fn run(editor: &mut Editor) {
    let (cfg, func) = (editor.cfg(), editor.func());
    let plan = |&header: &Block| {
        let &[_, latch] = cfg.incoming(header) else {
            return None;
        };
        let InstructionData::Brif { arg, .. } = func.dfg.insts[clif::terminator(func, latch.from)]
        else {
            return None;
        };
        Some((latch, test(func, &cfg, latch, arg)?))
    };
    // Turning a branch renumbers its edges, so all are read first. A condition counts for one loop
    // at most.
    let plans: Vec<_> = cfg
        .order()
        .iter()
        .filter(|&&block| cfg.is_header(block))
        .filter_map(plan)
        .collect();
    for (latch, (next, bound)) in plans {
        let branch = clif::terminator(editor.func(), latch.from);
        let InstructionData::Brif { opcode, blocks, .. } = editor.func().dfg.insts[branch] else {
            continue;
        };
        if editor.permit(branch, "tests respelled", |_| {
            format!("tests {next}, which the back edge passes")
        }) {
            let mut at = clif::before(editor.func_mut(), branch);
            let arg = bound.map_or(next, |(cond, bound)| {
                let bound = bound.materialize(&mut at);
                at.ins().icmp(cond, next, bound)
            });
            let blocks = [latch.index, 1 - latch.index].map(|index| blocks[index as usize]);
            editor.func_mut().dfg.insts[branch] = InstructionData::Brif {
                opcode,
                arg,
                blocks,
            };
        }
    }
}

/// The counter's next value, and the comparison that holds just when `latch` is taken. With none,
/// it is not zero.
fn test(
    func: &Function,
    cfg: &ControlFlow,

    latch: Edge,
    condition: Value,
) -> Option<(Value, Option<(IntCC, Constant)>)> {
    let (cond, x, y) = condition::comparison(func, condition);
    let (stays, (counter, lead), ty) = (
        if latch.index == 0 {
            cond
        } else {
            cond.complement()
        },
        without_addends(func, x),
        func.dfg.value_type(x),
    );
    let ValueDef::Param(header, position) = func.dfg.value_def(counter) else {
        return None;
    };
    if stays != IntCC::NotEqual || header != cfg.target(latch) || ty.bits() > 64 {
        return None;
    }
    let (step, next) = (
        counter::step(func, cfg, counter)?,
        latch.value(func, position)?,
    );
    let bound = y.map_or(Some(0), |y| Some(Constant::of(func, y)?.bits()))?;
    let last = Constant::new(ty, bound.wrapping_sub(lead).wrapping_add(step.bits()));
    if last.bits() == 0 {
        return (condition != next).then_some((next, None));
    }
    let lp = cfg
        .loops()
        .innermost(header)
        .filter(|&lp| cfg.loops().is_reducible(lp))?;
    let is_met = Counter::of(func, cfg, lp, counter)?.reaches_without_wrapping(last);
    let leaves = !cfg.loops().contains(
        lp,
        cfg.target(Edge {
            index: 1 - latch.index,
            ..latch
        }),
    );
    let cond = if step.signed() > 0 {
        IntCC::SignedLessThan
    } else {
        IntCC::SignedGreaterThan
    };
    (is_met && leaves).then_some((next, Some((cond, last))))
}
