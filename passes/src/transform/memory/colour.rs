//! Stack colouring: lets slots whose lifetimes do not overlap share their space. This is Cytron and
//! others' allocation by colouring.
//!
//! ```text
//!     write ss0; read ss0         →       write ss1; read ss1
//!     write ss1; read ss1                 write ss1; read ss1
//! ```
//!
//! A slot is in use from when something touches it until nothing will read it again. Outside that
//! time its contents do not matter. Only private slots qualify: a slot that escapes has no events
//! in `SlotLiveness`, which is what excludes it. A slot whose address is compared with others is
//! left alone too. This pass runs in the final stage, because a shared slot is harder to analyse.

use std::cmp::Reverse;
use std::ops::RangeInclusive;

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function, InstructionData, StackSlot};

use crate::analysis::control::ControlFlow;
use crate::analysis::memory::{Base, Pointers, SlotLiveness};
use crate::analysis::sparse::Evaluation;
use crate::clif;
use crate::transform::Editor;

/// How many shared slots are tried for each slot.
const MAX_COLOURS: usize = 32;

/// A place in the function, ordered by the reverse postorder of its block.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Point {
    rank: usize,
    position: u32,
}

/// The intervals in which a slot is in use, in order.
type Lifetime = Vec<RangeInclusive<Point>>;

/// A slot that others may move into.
struct Colour {
    slot: StackSlot,
    /// The intervals in which `slot`, or any slot that has moved into it, is in use.
    lifetime: Lifetime,
}

/// For each slot that has moved, the slot whose space it shares.
type Moves = SecondaryMap<StackSlot, Option<StackSlot>>;

pub fn run(editor: &mut Editor) {
    let func = editor.func();
    // Cranelift would take two slots' alias regions for a proof that their accesses cannot overlap.
    if func.sized_stack_slots.len() < 2 || func.dfg.alias_regions.len() != 0 {
        return;
    }
    let cfg = editor.cfg();
    let pointers = editor.analyses().pointers();
    if !pointers.has_slot_pointers() {
        return;
    }
    let liveness = SlotLiveness::new(func, &cfg, &editor.scope, pointers);
    let slots = candidates(func, pointers, &liveness);
    if slots.len() < 2 {
        return;
    }
    let moves = assign_colours(editor, &cfg, &liveness, &slots);
    if moves.values().any(Option::is_some) {
        redirect_addresses(editor.func_mut(), &moves);
    }
}

/// Returns the slots that may share space. The largest come first, so each fits in any before it.
fn candidates(func: &Function, pointers: &Pointers, liveness: &SlotLiveness) -> Vec<StackSlot> {
    let mut slots: Vec<_> = func
        .sized_stack_slots
        .keys()
        // A slot that escapes has no events, so this excludes it along with the unused ones.
        .filter(|&slot| !liveness.events(slot).is_empty())
        .filter(|&slot| !pointers.usage(Base::Slot(slot)).compared)
        .collect();
    slots.sort_by_key(|&slot| Reverse(func.sized_stack_slots[slot].size));
    slots
}

/// Gives each slot the first colour that is free throughout its lifetime, until the work runs out.
fn assign_colours(
    editor: &mut Editor,
    cfg: &ControlFlow,
    liveness: &SlotLiveness,
    slots: &[StackSlot],
) -> Moves {
    let mut colours = Vec::<Colour>::new();
    let mut moves = Moves::new();
    for &slot in slots {
        let Some(lifetime) = lifetime(cfg, liveness, slot) else {
            break;
        };
        let tried = colours.len().min(MAX_COLOURS);
        let steps = cfg.order().len() + tried * lifetime.len();
        editor.scope.work.record_spent(steps);
        let is_free = |colour: &&mut Colour| !overlap(&colour.lifetime, &lifetime);
        let Some(colour) = colours[..tried].iter_mut().find(is_free) else {
            colours.push(Colour { slot, lifetime });
            continue;
        };
        // Merging the lifetimes sorts the colour's intervals again, so pay a step for each of them.
        if !editor.scope.work.try_spend(colour.lifetime.len()) {
            break;
        }

        let shared = colour.slot;
        let first_use = liveness.events(slot)[0].inst;
        let message = |_: &Function| format!("{slot} shares the space of {shared}");
        if editor.permit(first_use, "slots shared", message) {
            colour.lifetime.extend(lifetime);
            colour.lifetime.sort_by_key(|interval| *interval.start());
            moves[slot] = Some(shared);
            let data = &mut editor.func_mut().sized_stack_slots;
            data[shared].align_shift = data[shared].align_shift.max(data[slot].align_shift);
        }
    }
    moves
}

/// Returns the intervals in which `slot` is in use, at most one for each block. Returns `None` once
/// the budget of work is spent.
fn lifetime(cfg: &ControlFlow, liveness: &SlotLiveness, slot: StackSlot) -> Option<Lifetime> {
    let live = liveness.live(slot)?;
    let touched = liveness.touched(slot)?;
    let mut lifetime = Lifetime::new();
    for (rank, &block) in cfg.order().iter().enumerate() {
        if let Some((start, end)) = use_in_block(liveness, &live, &touched, slot, block) {
            let point = |position| Point { rank, position };
            lifetime.push(point(start)..=point(end));
        }
    }
    Some(lifetime)
}

/// Returns the first and last positions in `block` at which `slot` is in use.
fn use_in_block(
    liveness: &SlotLiveness,
    live: &Evaluation,
    touched: &Evaluation,
    slot: StackSlot,
    block: Block,
) -> Option<(u32, u32)> {
    // `live` is a mask of the slot's granules that may yet be read. It is solved backwards, so its
    // `after` is the top of the block.
    let is_live_at_top = live.after(block) != 0;
    let is_live_at_bottom = live.before(block) != 0;
    let is_touched_at_top = touched.before(block) != 0;
    let is_touched_at_bottom = touched.after(block) != 0;
    let is_in_use_at_top = is_live_at_top && is_touched_at_top;
    let is_in_use_at_bottom = is_live_at_bottom && is_touched_at_bottom;
    let events = liveness.events_in(slot, block);
    let start = if is_in_use_at_top {
        0
    } else {
        events.first()?.position
    };
    let end = if is_in_use_at_bottom {
        u32::MAX
    } else {
        events.last()?.position
    };
    Some((start, end))
}

fn overlap(a: &Lifetime, b: &Lifetime) -> bool {
    b.iter().any(|interval| {
        let next = a.partition_point(|other| other.end() < interval.start());
        next < a.len() && a[next].start() <= interval.end()
    })
}

fn redirect_addresses(func: &mut Function, moves: &Moves) {
    let insts: Vec<_> = clif::insts(func).collect();
    for inst in insts {
        if let InstructionData::StackAddr { stack_slot, .. } = &mut func.dfg.insts[inst]
            && let Some(shared) = moves[*stack_slot]
        {
            *stack_slot = shared;
        }
    }
}
