//! Moves the loads, checks and divisions that do not vary with a loop in front of it. Cranelift
//! moves only what is pure.
//!
//! A load must see no write of the loop. `notrap` holds only where a load really runs, so it must
//! be sure to, unless it reads a slot. Whatever can trap must also be the first thing in the loop
//! that can be observed.

use cranelift_codegen::ir::{Function, Inst};
use rustc_hash::FxHashSet;

use crate::analysis::cost::Growth;
use crate::analysis::memory::{Location, MemorySsa, Partition, Pointers};
use crate::clif;
use crate::clif::access::Access;
use crate::clif::effects::Effects;
use crate::program::Scope;
use crate::transform::Editor;
use crate::transform::edit::loops::Candidate;
use crate::transform::edit::loops::invariant::{self, Certainty};

pub fn run(editor: &mut Editor) {
    let (cfg, scope, func) = (editor.cfg(), editor.scope.clone(), &editor.func);
    let (nest, memory) = (
        cfg.loops(),
        std::cell::LazyCell::new(|| MemorySsa::new(func, &cfg, &scope)),
    );
    let (mut moved, mut plans) = (FxHashSet::default(), Vec::new());
    // A value that lives across calls would only be reloaded from the stack instead.
    let candidates = nest
        .preorder()
        .filter_map(|lp| Candidate::new(func, &cfg, lp));
    for this in candidates.filter(|this| this.depth <= MAX_LOOP_DEPTH && !this.makes_calls(func)) {
        let mut insts = Vec::new();
        invariant::walk(func, &cfg, &scope, &this, |inst, certainty| {
            let is_invariant = |&operand| {
                invariant::is_invariant(func, &cfg, editor.target, this.lp, operand, |inst| {
                    moved.contains(&inst)
                })
            };
            let is_unchanged = |location: Location| {
                let source = memory.source(
                    memory.before(Partition::of(&location), inst),
                    &location,
                    clif::block_of(func, inst),
                    |this, that| this == that,
                );
                !nest.contains(this.lp, memory.block_of(source))
            };
            let is_movable = !moved.contains(&inst)
                && is_check_or_load(func, &scope, inst)
                && func.dfg.inst_args(inst).iter().all(is_invariant)
                && scope
                    .access(func, inst)
                    .map_or(certainty == Certainty::First, |load| {
                        let needed = if load.flags.notrap() {
                            Certainty::Reached
                        } else {
                            Certainty::First
                        };
                        (certainty >= needed || is_safe_anywhere(func, &memory.pointers, &load))
                            && (load.flags.readonly()
                                || is_unchanged(Location::of_access(func, &memory.pointers, &load)))
                    });
            if is_movable {
                moved.insert(inst);
                insts.push(inst);
            }
            moved.contains(&inst)
        });
        plans.push((this, insts));
    }
    drop(memory);

    for (mut this, insts) in plans {
        for inst in insts {
            let what = if editor.func.dfg.insts[inst].opcode().can_load() {
                "loads hoisted"
            } else {
                "checks hoisted"
            };
            // Later instructions may need this one, so a refusal ends the pass.
            let live_range =
                Growth::live_blocks(this.blocks.len() * editor.func.dfg.inst_results(inst).len());
            if !editor.afford(inst, live_range)
                || !editor.permit(inst, what, |_| {
                    format!("does not vary with the loop at {}", this.header)
                })
            {
                return;
            }
            let jump = this.preheader(&mut editor.func);
            invariant::lift_inst(&mut editor.func, &cfg, this.lp, inst, jump);
        }
    }
}

/// Each loop is walked with all those within it.
const MAX_LOOP_DEPTH: u32 = 8;

/// Flags are true only where a load really runs, so it must have none that could be false
/// elsewhere.
fn is_safe_anywhere(func: &Function, pointers: &Pointers, load: &Access) -> bool {
    let is_aligned = |slot, start: u32| {
        load.ty.bytes() <= 1 << func.sized_stack_slots[slot].align_shift
            && start.is_multiple_of(load.ty.bytes())
    };
    !load.flags.readonly()
        && pointers
            .place_in_slot(func, load)
            .is_some_and(|(slot, start)| !load.flags.aligned() || is_aligned(slot, start))
}

fn is_check_or_load(func: &Function, scope: &Scope, inst: Inst) -> bool {
    let opcode = func.dfg.insts[inst].opcode();
    match scope.access(func, inst) {
        Some(access) => access.stored.is_none(),
        None => {
            opcode.can_trap()
                && !opcode.is_terminator()
                && !opcode.can_load()
                && !opcode.can_store()
                && scope.effects(func, inst) == Effects::TRAPS
        }
    }
}
