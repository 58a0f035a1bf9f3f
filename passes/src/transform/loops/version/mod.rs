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
//! of the iteration, and a counted exit bounds the iterations. So does a check of a masked index, a
//! tree of such comparisons, and a check of a tag that the loop preserves. Other checks stay in
//! both loops.

mod conditions;
mod tags;

use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, Opcode, Value};

use self::conditions::{Conditions, Planner};
use crate::analysis::loops::{NaturalLoop, Reason};
use crate::analysis::symbolic::Prover;
use crate::clif::access::Address;
use crate::clif::edges::Edge;
use crate::clif::{self, condition};
use crate::transform::Editor;
use crate::transform::edit::expand::{Expander, Expansion};
use crate::transform::edit::ssa::Repair;

/// The size of the largest loop that is copied, less the checks that it loses.
const MAX_REMAINING_SIZE: usize = 120;
/// The size of the largest loop that is examined.
const MAX_LOOP_SIZE: u32 = 240;
/// The most checks of one loop that are examined.
const MAX_CHECKS: usize = 16;
/// The instructions that each comparison of a check costs, with its branch or its `band`.
const CHECK_COST: usize = 2;

#[derive(Clone, Copy)]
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

    let (mut removable, mut conditions) = tags::plan(prover, lp, &checks);
    let size = lp.size(prover.func) as usize;
    let expander = &mut Expander::new(prover, lp);
    if conditions.clone().into_guards(expander).is_none() {
        removable.clear();
        conditions = Conditions::default();
    }
    for check in checks {
        if removable.iter().any(|other| other.inst == check.inst) {
            continue;
        }
        let block = check.block;
        let mut planner = Planner {
            expander,
            lp,
            exit,
            block,
        };
        match planner.always(check.condition, check.passes_if) {
            Ok(own) => {
                conditions.add(own);
                removable.push(check);
            }
            Err(reason) => missed.push((check.inst, reason)),
        }
    }
    let saving = CHECK_COST * conditions.comparisons;
    if removable.is_empty() || size > MAX_REMAINING_SIZE + saving {
        return None;
    }

    // Checks often share conditions, so the guards are made for all of them at once.
    let mut guards = conditions.into_guards(expander)?;
    expander.add_trip_count_guard(lp.id, &mut guards, saving);
    Some(Plan {
        checks: removable,
        guards,
    })
}
