//! Loop versioning: tests once, before a loop, that none of its checks can fail, and then runs it
//! without them. Otherwise a copy runs that has them all, so traps stay exact.
//!
//! A check is a `trapz`, a `trapnz`, or a branch out of the loop to a cold block or on a null
//! pointer. It qualifies if it does not vary with the loop, or if it compares two linear functions
//! of the iteration, and a counted exit bounds those.

use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, Opcode, Value};

use crate::analysis::control::ControlFlow;
use crate::analysis::gated::Node;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::loops::Reason;
use crate::analysis::symbolic::{CountedExit, Iterations, Point, Prover};
use crate::clif::access::Address;
use crate::clif::edges::Edge;
use crate::clif::{self, condition};
use crate::transform::Editor;
use crate::transform::edit::expand::Expander;
use crate::transform::edit::expand::Expansion;
use crate::transform::edit::ssa::Repair;

const MAX_LOOP_SIZE: u32 = 120;
const MAX_CHECKS: usize = 16;

struct Check {
    inst: Inst,
    block: Block,
    condition: Value,
    /// What the condition is when the check passes.
    passes: bool,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let func = editor.func();
    let with_checks =
        |lp| Some((lp, checks(func, &cfg, &lp))).filter(|(_, checks)| !checks.is_empty());
    let candidates: Vec<_> = NaturalLoop::innermost(func, &cfg, MAX_LOOP_SIZE)
        .into_iter()
        .filter_map(with_checks)
        .collect();
    if candidates.is_empty() {
        return;
    }
    let mut missed = Vec::new();
    let mut plans = Vec::new();
    let loops: Vec<_> = candidates.iter().map(|&(lp, _)| lp).collect();
    editor.analyses().with_loop_prover(&loops, |prover| {
        for (lp, checks) in candidates {
            if let Some(plan) = plan(prover, &lp, checks, &mut missed) {
                plans.push((lp, plan));
            }
        }
    });
    missed
        .into_iter()
        .for_each(|(inst, reason)| editor.miss(inst, |_| format!("the check stays: {reason}")));

    let mut repair = Repair::default();
    for (mut lp, (checks, guards)) in plans {
        let message = |_: &_| {
            format!(
                "{} tests before the loop stand in for {} in it",
                guards.len(),
                checks.len()
            )
        };
        if lp.afford_version(editor, &mut repair, &guards)
            && editor.permit(checks[0].inst, "loops versioned", message)
        {
            let func = editor.func_mut();
            lp.version(func, &mut repair, &guards);
            for Check {
                inst,
                block,
                passes,
                ..
            } in checks
            {
                match func.dfg.insts[inst].opcode() {
                    Opcode::Brif => Edge::new(block, usize::from(!passes)).make_unconditional(func),
                    _ => func.layout.remove_inst(inst),
                }
            }
        }
    }
    repair.finish(editor);
}

fn checks(func: &Function, cfg: &ControlFlow, lp: &NaturalLoop) -> Vec<Check> {
    let is_outside = |block| !cfg.loops().contains(lp.id, block);
    let is_failure = |&block: &Block| is_outside(block) && func.layout.is_cold(block);
    let check = |inst| {
        let block = clif::block_of(func, inst);
        let (condition, passes) = match func.dfg.insts[inst] {
            InstructionData::CondTrap { opcode, arg, .. } => (arg, opcode == Opcode::Trapz),
            InstructionData::Brif { arg, .. } => {
                let successors = cfg.successors(block);
                let if_null =
                    || null_edge(func, lp, arg).filter(|&index| is_outside(successors[index]));
                (
                    arg,
                    successors.iter().position(is_failure).or_else(if_null)? == 1,
                )
            }
            _ => return None,
        };
        Some(Check {
            inst,
            block,
            condition,
            passes,
        })
    };
    lp.hot_insts(func)
        .filter_map(check)
        .take(MAX_CHECKS)
        .collect()
}

/// The edge that a branch on `condition` takes if a pointer is null, if the loop computes that one
/// and follows it.
fn null_edge(func: &Function, lp: &NaturalLoop, condition: Value) -> Option<usize> {
    let (pointer, is_negated) = condition::simplest(func, condition);
    let is_sum = clif::definition(func, pointer).is_some_and(|(opcode, _)| opcode == Opcode::Iadd);
    let follows = |inst| Address::of(func, inst).is_some_and(|address| address.base == pointer);
    (is_sum && lp.hot_insts(func).any(follows)).then_some(usize::from(!is_negated))
}

fn plan(
    prover: &mut Prover,
    lp: &NaturalLoop,
    mut checks: Vec<Check>,
    missed: &mut Vec<(Inst, Reason)>,
) -> Option<(Vec<Check>, Vec<Expansion>)> {
    // The exit that bounds the iterations must stay in the loop without checks.
    let func = prover.func;
    let is_check = |exit: &CountedExit| {
        checks
            .iter()
            .any(|check| check.inst == clif::terminator(func, exit.stays.from))
    };
    let exits = prover.counted_exits(lp.id);
    let (exit, mut all) = (exits.into_iter().find(|exit| !is_check(exit)), Vec::new());
    checks.retain(|check| {
        let conditions = conditions(prover, lp, check, exit).and_then(|conditions| {
            let guards = Expander::new(prover, lp).guards(conditions.clone());
            guards
                .and(Some(conditions))
                .ok_or("no test before the loop can show that it passes")
        });
        conditions
            .map(|conditions| all.extend(conditions))
            .map_err(|reason| missed.push((check.inst, reason)))
            .is_ok()
    });
    if checks.is_empty() {
        return None;
    }
    let mut expander = Expander::new(prover, lp);
    let mut guards = expander.guards(all)?;
    // A check is a comparison and a branch.
    expander.skip_if_short(lp.id, &mut guards, 2 * checks.len());
    Some((checks, guards))
}

/// Flags that do not vary with the loop, and are all set only if `check` always passes.
fn conditions(
    prover: &mut Prover,
    lp: &NaturalLoop,
    check: &Check,
    exit: Option<CountedExit>,
) -> Result<Vec<Node>, Reason> {
    let gated = &mut *prover;
    let (condition, [yes, no]) = (
        gated.seen_at(check.condition, check.block),
        [check.passes, !check.passes].map(|is_set| gated.graph.flag(is_set)),
    );
    let passes = gated.graph.select(condition, yes, no);
    if gated.graph.level(passes) < lp.depth {
        return Ok(vec![passes]);
    }
    let mut iterations = Iterations::reaching(
        gated,
        exit.ok_or("the loop has no trip count")?,
        check.block,
    );
    // Only what holds before any check is made may be used to show that they pass.
    iterations
        .always(prover.at(Point::start_of(lp.header)), passes)
        .ok_or("it does not compare linear functions of the iteration")?;
    Ok(iterations.conditions)
}
