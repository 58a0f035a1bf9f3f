//! Slow-path splitting: makes the hot paths of a loop an inner loop, which a rare call leaves and
//! then enters again from the top.
//!
//! ```text
//! loop:                                 outer:
//!     if shape(p) == S: fast                loop:
//!     else: call miss           =>              if shape(p) != S: break
//!     rest                                      fast; rest
//!                                           call miss; a cold copy of rest
//! ```
//!
//! The call may change anything, so while it is in the loop nothing is invariant. The inner loop
//! has no such call, and what the other passes put in front of it runs again after each slow path.
//!
//! A slow path gets its own copy of the rest of the iteration, and its back edges lead to a new
//! header that only jumps to the old one. Every path runs the same instructions as before.
//!
//! A block is rare if it is marked cold, or if it makes a call and the other arm of its branch
//! stays in the loop and makes none. A loop is split only if its hot paths would then have
//! something to lose.

use cranelift_codegen::ir::{Block, Function, Inst};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::analysis::Analyses;
use crate::analysis::bits;
use crate::analysis::cost::{frequency, size};
use crate::analysis::loops::NaturalLoop;
use crate::clif::edges;
use crate::clif::effects::Effects;
use crate::clif::{self, condition};
use crate::transform::Editor;
use crate::transform::edit::ssa::Repair;

/// The size of the largest loop that is examined.
const MAX_LOOP_SIZE: u32 = 400;
/// The size of the hot paths, beyond which the other loop passes would leave them alone.
const MAX_HOT_SIZE: u32 = 120;

struct Plan {
    /// The blocks that only slow paths reach.
    slow: Vec<Block>,
    /// The hot blocks that a slow path can go on to, before the next iteration.
    rejoined: Vec<Block>,
}

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let mut plans = Vec::new();
    for lp in NaturalLoop::innermost(editor.func(), &cfg, MAX_LOOP_SIZE) {
        if let Some(plan) = plan(editor.analyses(), &lp) {
            plans.push((lp, plan));
        }
    }

    let mut repair = Repair::default();
    for (lp, plan) in plans {
        let first = clif::first_inst(editor.func(), plan.slow[0]);
        let message = |_: &Function| format!("leaves the hot paths of the loop at {}", lp.header);
        if (plan.rejoined.is_empty() || repair.afford(editor, first, &plan.rejoined, 1))
            && editor.permit(first, "loops split", message)
        {
            apply(editor.func_mut(), &mut repair, &lp, plan);
        }
    }
    repair.finish(editor);
}

fn plan(analyses: Analyses, lp: &NaturalLoop) -> Option<Plan> {
    let Analyses { func, cfg, .. } = analyses;
    let is_barrier = |inst| is_barrier(analyses, inst);
    if !lp.insts(func).any(is_barrier) {
        return None;
    }

    // In this order, each block's predecessors are classified before it is.
    let mut hot = vec![lp.header];
    let mut slow = Vec::new();
    let mut rejoined = Vec::new();
    let mut off_hot_path = FxHashSet::default();
    let mut after_slow_path = FxHashSet::default();
    for &block in &lp.blocks[1..] {
        let mut predecessors = cfg.predecessors(block);
        if is_rare(analyses, block) || predecessors.all(|from| off_hot_path.contains(&from)) {
            slow.push(block);
            off_hot_path.insert(block);
            after_slow_path.insert(block);
            continue;
        }
        hot.push(block);
        let mut predecessors = cfg.predecessors(block);
        if predecessors.any(|from| after_slow_path.contains(&from)) {
            rejoined.push(block);
            after_slow_path.insert(block);
        }
    }

    let hot_insts = || hot.iter().flat_map(|&block| func.layout.block_insts(block));
    let mut latches = lp.latches().iter();
    let is_worthwhile = latches.any(|latch| !off_hot_path.contains(&latch.from))
        && !hot_insts().any(is_barrier)
        && size::of_blocks(func, &hot) <= MAX_HOT_SIZE
        && hot_insts().any(|inst| could_be_hoisted(analyses, lp, inst, &off_hot_path));
    is_worthwhile.then_some(Plan { slow, rejoined })
}

/// Whether `inst` is a call that keeps the loop passes from working.
fn is_barrier(analyses: Analyses, inst: Inst) -> bool {
    analyses.func.dfg.insts[inst].opcode().is_call()
        && analyses
            .effects(inst)
            .intersects(Effects::WRITES | Effects::ORDERED)
}

fn is_rare(analyses: Analyses, block: Block) -> bool {
    let Analyses { func, cfg, .. } = analyses;
    if func.layout.is_cold(block) {
        return true;
    }
    let &[edge] = cfg.incoming(block) else {
        return false;
    };
    // A call is no sign of rarity if either arm is unusual already, as a loop exit is.
    let mut arms = cfg.successors(edge.from).iter();
    frequency::calling_arm(func, cfg, edge.from) == Some(block)
        && arms.all(|&arm| {
            frequency::EdgeKind::of(func, cfg, edge.from, arm) == frequency::EdgeKind::Usual
        })
}

/// Whether the hot `inst` could leave a loop that had no `slow` blocks: it accesses a fixed
/// address, or it chooses a slow path by a tag or by something invariant.
fn could_be_hoisted(
    analyses: Analyses,
    lp: &NaturalLoop,
    inst: Inst,
    slow: &FxHashSet<Block>,
) -> bool {
    let func = analyses.func;
    if let Some(access) = analyses.access(inst) {
        return analyses.is_invariant(lp.id, access.address);
    }
    let Some(selector) = edges::selector(func, inst) else {
        return false;
    };
    let mut targets = edges::targets(func, clif::block_of(func, inst));
    let (tested, _) = condition::simplest(func, selector);
    targets.any(|target| slow.contains(&target))
        && (bits::is_bit_test(func, tested) || analyses.is_invariant(lp.id, tested))
}

fn apply(func: &mut Function, repair: &mut Repair, lp: &NaturalLoop, plan: Plan) {
    let outer_header = edges::new_way_into(func, lp.header);
    lp.entry.retarget(func, outer_header);

    let mut blocks = plan.slow;
    let mut slow_targets = FxHashMap::from_iter([(lp.header, outer_header)]);
    // A slow path may enter at any of these, so each is a region of its own.
    for block in plan.rejoined {
        let copy = repair.duplicate(func, &[block]).blocks[&block];
        slow_targets.insert(block, copy);
        blocks.push(copy);
    }
    for block in blocks {
        func.layout.set_cold(block);
        for edge in edges::leaving(func, block) {
            if let Some(&target) = slow_targets.get(&edge.target(func)) {
                edge.retarget(func, target);
            }
        }
    }
}
