//! Exit-test rewriting: makes a loop's latch test its counter's next value, in a form that
//! Cranelift will not undo.
//!
//! ```text
//! next = i + 1
//! brif (icmp ne next, 8), header(next), exit    =>    brif (icmp slt next, 8), header(next), exit
//!
//! next = i - 1
//! brif (icmp eq next, 0), exit, header(next)    =>    brif next, header(next), exit
//! ```
//!
//! Cranelift turns `i + 1 != 8` into `i != 7`. Then both values are live at the branch, and the
//! back edge needs a move and a jump. It does not rewrite an ordering, or a bare value that is used
//! as a condition.
//!
//! Adding the same constant to both sides keeps an equality, even if the sums wrap. The ordering
//! says the same as the equality if the counter starts from a constant, is tested in every
//! iteration, and meets the bound before it wraps.

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{Function, Inst, InstBuilder, InstructionData, Value, ValueDef};

use crate::analysis::control::ControlFlow;
use crate::analysis::loops::{Counter, counter};
use crate::clif::constant::{Constant, strip_constant_addends};
use crate::clif::edges::Edge;
use crate::clif::{self, condition};
use crate::transform::Editor;

/// A test that passes just when the back edge is taken.
struct LatchTest {
    /// The counter's next value, which the back edge passes.
    next: Value,
    /// How `next` is compared, and with what. `None` tests that it is not zero.
    comparison: Option<(IntCC, Constant)>,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    // Turning a branch renumbers its edges, so all are read first. A branch with two back edges is
    // rewritten once at most, since only one of them can be the edge that `!=` takes.
    let mut rewrites = Vec::new();
    for &block in cfg.order() {
        if cfg.is_header(block)
            && let &[_, back_edge] = cfg.incoming(block)
            && let Some(test) = better_test(editor.func(), &cfg, back_edge)
        {
            rewrites.push((back_edge, test));
        }
    }

    for (back_edge, test) in rewrites {
        let branch = clif::terminator(editor.func(), back_edge.from);
        let message = |_: &Function| format!("tests {}, which the back edge passes", test.next);
        if editor.permit(branch, "tests respelled", message) {
            replace_test(editor.func_mut(), branch, back_edge, &test);
        }
    }
}

/// Returns a test to replace the one that decides `back_edge`, if that has the form
/// `counter + addend != bound`.
fn better_test(func: &Function, cfg: &ControlFlow, back_edge: Edge) -> Option<LatchTest> {
    let branch = clif::terminator(func, back_edge.from);
    let InstructionData::Brif { arg: condition, .. } = func.dfg.insts[branch] else {
        return None;
    };
    let (cond, lhs, rhs) = condition::comparison(func, condition);
    let continues_if = match back_edge.index {
        0 => cond,
        _ => cond.complement(),
    };
    let ty = func.dfg.value_type(lhs);
    let (counter, addend) = strip_constant_addends(func, lhs);
    let ValueDef::Param(header, position) = func.dfg.value_def(counter) else {
        return None;
    };
    if continues_if != IntCC::NotEqual || header != cfg.target(back_edge) || ty.bits() > 64 {
        return None;
    }

    // Restate the test as `next != end`.
    let step = counter::step(func, cfg, counter)?;
    let next = back_edge.value(func, position)?;
    let bound = match rhs {
        Some(rhs) => Constant::of(func, rhs)?.bits(),
        None => 0,
    };
    let end = Constant::new(ty, bound.wrapping_sub(addend).wrapping_add(step.bits()));
    if end.bits() == 0 {
        let comparison = None;
        return (condition != next).then_some(LatchTest { next, comparison });
    }

    // An ordering will do if the counter gets to `end` without wrapping, and the loop stops there.
    let loops = cfg.loops();
    let lp = loops.innermost(header)?;
    if !loops.is_reducible(lp) {
        return None;
    }
    let reaches_end = Counter::of(func, cfg, lp, counter)?.reaches_without_wrapping(end);
    if !reaches_end || loops.contains(lp, cfg.target(back_edge.opposite())) {
        return None;
    }
    let ordering = if step.signed() > 0 {
        IntCC::SignedLessThan
    } else {
        IntCC::SignedGreaterThan
    };
    let comparison = Some((ordering, end));
    Some(LatchTest { next, comparison })
}

/// Makes `test` the condition of `branch`, and `back_edge` the edge that is taken if it passes.
fn replace_test(func: &mut Function, branch: Inst, back_edge: Edge, test: &LatchTest) {
    let condition = match test.comparison {
        Some((cond, end)) => {
            let mut at = clif::before(func, branch);
            let end = end.materialize(&mut at);
            at.ins().icmp(cond, test.next, end)
        }
        None => test.next,
    };
    if let InstructionData::Brif { arg, blocks, .. } = &mut func.dfg.insts[branch] {
        *arg = condition;
        if back_edge.index != 0 {
            blocks.swap(0, 1);
        }
    }
}
