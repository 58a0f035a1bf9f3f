//! Loop versioning: tests once, before a loop, that none of its checks can fail, and then runs it
//! without them.
//!
//! ```text
//! for i in 0..n:                if n - 1 < length:
//!     trapz i < length    =>        for i in 0..n: load a[i]
//!     load a[i]                 else: a cold copy of the original
//! ```
//!
//! If a test fails, the copy runs with all the checks, so traps stay exact.
//!
//! A check is a `trapz`, a `trapnz`, or a branch out of the loop to a cold block or on a null
//! pointer. It qualifies if it does not vary with the loop, or if it compares two linear functions
//! of the iteration, and a counted exit bounds the iterations. Other checks stay in both loops.

use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, Opcode, Value};

use crate::analysis::gated::Node;
use crate::analysis::loops::{NaturalLoop, Reason};
use crate::analysis::symbolic::{CountedExit, Iterations, Point, Prover};
use crate::clif::access::Address;
use crate::clif::edges::Edge;
use crate::clif::{self, condition};
use crate::transform::Editor;
use crate::transform::edit::expand::{Expander, Expansion};
use crate::transform::edit::ssa::Repair;

/// The size of the largest loop that is copied.
const MAX_LOOP_SIZE: u32 = 120;
/// The most checks of one loop that are examined.
const MAX_CHECKS: usize = 16;
/// The instructions that a check costs: a comparison and a branch.
const CHECK_COST: usize = 2;

struct Check {
    inst: Inst,
    block: Block,
    condition: Value,
    /// The truth of the condition when the check passes.
    passes_if: bool,
}

/// Checks that cannot fail if all the guards hold.
struct Plan {
    checks: Vec<Check>,
    guards: Vec<Expansion>,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let mut candidates = Vec::new();
    for lp in NaturalLoop::innermost(editor.func(), &cfg, MAX_LOOP_SIZE) {
        let checks = find_checks(editor.func(), &lp);
        if !checks.is_empty() {
            candidates.push((lp, checks));
        }
    }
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
    for (inst, reason) in missed {
        editor.miss(inst, |_| format!("the check stays: {reason}"));
    }

    let mut repair = Repair::default();
    for (mut lp, Plan { checks, guards }) in plans {
        let tests = guards.len();
        if lp.afford_version(editor, &mut repair, &guards)
            && editor.permit(checks[0].inst, "loops versioned", |_| {
                format!(
                    "{tests} tests before the loop stand in for {} in it",
                    checks.len()
                )
            })
        {
            let func = editor.func_mut();
            lp.version(func, &mut repair, &guards);
            for check in checks {
                check.remove(func);
            }
        }
    }
    repair.finish(editor);
}

fn find_checks(func: &Function, lp: &NaturalLoop) -> Vec<Check> {
    lp.hot_insts(func)
        .filter_map(|inst| Check::of(func, lp, inst))
        .take(MAX_CHECKS)
        .collect()
}

impl Check {
    fn of(func: &Function, lp: &NaturalLoop, inst: Inst) -> Option<Self> {
        let block = clif::block_of(func, inst);
        let (condition, passes_if) = match func.dfg.insts[inst] {
            InstructionData::CondTrap { opcode, arg, .. } => (arg, opcode == Opcode::Trapz),
            InstructionData::Brif { arg, .. } => {
                // The first edge is taken if the condition is true.
                let passing_edge = 1 - failing_edge(func, lp, block, arg)?;
                (arg, passing_edge == 0)
            }
            _ => return None,
        };
        Some(Self {
            inst,
            block,
            condition,
            passes_if,
        })
    }

    fn remove(self, func: &mut Function) {
        if func.dfg.insts[self.inst].opcode() == Opcode::Brif {
            let passing_edge = if self.passes_if { 0 } else { 1 };
            Edge::new(self.block, passing_edge).make_unconditional(func);
        } else {
            func.layout.remove_inst(self.inst);
        }
    }
}

/// Returns the index of the edge by which the `brif` that ends `block` fails, if it is a check.
fn failing_edge(
    func: &Function,
    lp: &NaturalLoop,
    block: Block,
    condition: Value,
) -> Option<usize> {
    let successors = lp.cfg.successors(block);
    let is_cold_exit = |&target: &Block| !lp.contains(target) && func.layout.is_cold(target);
    if let Some(index) = successors.iter().position(is_cold_exit) {
        return Some(index);
    }
    null_edge(func, lp, condition).filter(|&index| !lp.contains(successors[index]))
}

/// Returns the index of the edge that a branch on `condition` takes if a pointer is null. The
/// pointer must be a sum, and the loop must access memory through it.
fn null_edge(func: &Function, lp: &NaturalLoop, condition: Value) -> Option<usize> {
    let (pointer, is_negated) = condition::simplest(func, condition);
    // Accept only `base + offset`, which may be linear in the iteration. A null test of a loaded
    // pointer is a list's normal exit, and no check.
    let is_sum = clif::definition(func, pointer).is_some_and(|(opcode, _)| opcode == Opcode::Iadd);
    let follows = |inst| Address::of(func, inst).is_some_and(|address| address.base == pointer);
    if !is_sum || !lp.hot_insts(func).any(follows) {
        return None;
    }
    Some(if is_negated { 0 } else { 1 })
}

/// Plans guards for as many of `checks` as it can, and adds the others to `missed`.
fn plan(
    prover: &mut Prover,
    lp: &NaturalLoop,
    checks: Vec<Check>,
    missed: &mut Vec<(Inst, Reason)>,
) -> Option<Plan> {
    // The exit that bounds the iterations must stay in the loop, so it cannot be one of the checks.
    let exits = prover.counted_exits(lp.id);
    let exit = exits.into_iter().find(|exit| {
        let branch = clif::terminator(prover.func, exit.stays.from);
        checks.iter().all(|check| check.inst != branch)
    });

    let mut removable = Vec::new();
    let mut all_conditions = Vec::new();
    for check in checks {
        match testable_conditions(prover, lp, &check, exit) {
            Ok(conditions) => {
                all_conditions.extend(conditions);
                removable.push(check);
            }
            Err(reason) => missed.push((check.inst, reason)),
        }
    }
    if removable.is_empty() {
        return None;
    }

    // Checks often share conditions, so the guards are made for all of them at once.
    let mut expander = Expander::new(prover, lp);
    let mut guards = expander.guards(all_conditions)?;
    expander.add_trip_count_guard(lp.id, &mut guards, CHECK_COST * removable.len());
    Some(Plan {
        checks: removable,
        guards,
    })
}

/// Like `passing_conditions`, but fails unless guards can be made of them.
fn testable_conditions(
    prover: &mut Prover,
    lp: &NaturalLoop,
    check: &Check,
    exit: Option<CountedExit>,
) -> Result<Vec<Node>, Reason> {
    let conditions = passing_conditions(prover, lp, check, exit)?;
    match Expander::new(prover, lp).guards(conditions.clone()) {
        Some(_) => Ok(conditions),
        None => Err("no test before the loop can show that it passes"),
    }
}

/// Returns flags that do not vary with the loop, and are all set only if `check` always passes.
fn passing_conditions(
    prover: &mut Prover,
    lp: &NaturalLoop,
    check: &Check,
    exit: Option<CountedExit>,
) -> Result<Vec<Node>, Reason> {
    let condition = prover.seen_at(check.condition, check.block);
    let if_true = prover.graph.flag(check.passes_if);
    let if_false = prover.graph.flag(!check.passes_if);
    let passes = prover.graph.select(condition, if_true, if_false);
    let is_invariant = prover.graph.level(passes) < lp.depth;
    if is_invariant {
        return Ok(vec![passes]);
    }

    let exit = exit.ok_or("the loop has no trip count")?;
    let mut iterations = Iterations::reaching(prover, exit, check.block);
    // Only what holds before any check is made may be used to show that they pass.
    iterations
        .require_always(prover.at(Point::start_of(lp.header)), passes)
        .ok_or("it does not compare linear functions of the iteration")?;
    Ok(iterations.conditions)
}
