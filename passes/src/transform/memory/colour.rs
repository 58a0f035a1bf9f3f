//! Lets slots whose lifetimes do not overlap share their space: Cytron and others' allocation by
//! colouring.
//!
//! A slot is in use from when something touches it until nothing will read it again. Only private
//! slots qualify, and not if their addresses are compared with others. This runs last, because a
//! shared slot is harder to analyse.

use std::ops::RangeInclusive;

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{InstructionData, StackSlot};

use crate::analysis::control::ControlFlow;
use crate::analysis::memory::{Base, SlotLiveness};
use crate::clif;
use crate::transform::Editor;

/// How many shared slots are tried for each slot.
const MAX_COLOURS: usize = 32;

/// The ranks of blocks and the positions in them where a slot is in use, in order.
type Lifetime = Vec<RangeInclusive<(usize, u32)>>;

pub fn run(editor: &mut Editor) {
    // Cranelift would take two slots' alias regions for a proof that their accesses cannot overlap.
    if editor.func().sized_stack_slots.len() < 2 || editor.func().dfg.alias_regions.len() != 0 {
        return;
    }
    let (cfg, func) = (editor.cfg(), editor.func());
    let pointers = editor.analyses().pointers().clone();
    if !pointers.has_any() {
        return;
    }
    let liveness = SlotLiveness::new(func, &cfg, &editor.scope, &pointers);
    let mut slots: Vec<_> = func
        .sized_stack_slots
        .keys()
        .filter(|&slot| {
            !liveness.events(slot).is_empty() && !pointers.usage(Base::Slot(slot)).compared
        })
        .collect();
    slots.sort_by_key(|&slot| std::cmp::Reverse(func.sized_stack_slots[slot].size));

    let (mut colours, mut hosts) = (
        Vec::<(StackSlot, Lifetime)>::new(),
        SecondaryMap::<StackSlot, Option<StackSlot>>::new(),
    );
    for &slot in slots.iter().filter(|_| slots.len() > 1) {
        let Some(lifetime) = lifetime(&cfg, &liveness, slot) else {
            break;
        };
        editor
            .scope
            .work
            .charge(cfg.order().len() + colours.len().min(MAX_COLOURS) * lifetime.len());
        let Some((host, taken)) = colours
            .iter_mut()
            .take(MAX_COLOURS)
            .find(|(_, taken)| !overlap(taken, &lifetime))
        else {
            colours.push((slot, lifetime));
            continue;
        };
        if !editor.scope.work.spend(taken.len()) {
            break;
        }
        if editor.permit(liveness.events(slot)[0].inst, "slots shared", |_| {
            format!("{slot} shares the space of {host}")
        }) {
            taken.extend(lifetime);
            taken.sort_by_key(|range| *range.start());
            hosts[slot] = Some(*host);
            let slots = &mut editor.func_mut().sized_stack_slots;
            slots[*host].align_shift = slots[*host].align_shift.max(slots[slot].align_shift);
        }
    }
    if hosts.values().all(Option::is_none) {
        return;
    }
    for inst in clif::insts(editor.func()).collect::<Vec<_>>() {
        if let InstructionData::StackAddr { stack_slot, .. } =
            &mut editor.func_mut().dfg.insts[inst]
        {
            *stack_slot = hosts[*stack_slot].unwrap_or(*stack_slot);
        }
    }
}

fn lifetime(cfg: &ControlFlow, liveness: &SlotLiveness, slot: StackSlot) -> Option<Lifetime> {
    let (live, touched) = (liveness.live(slot)?, liveness.touched(slot)?);
    let in_block = |(rank, &block)| {
        let events = liveness.events_in(slot, block);
        let start = if live.after(block) != 0 && touched.before(block) != 0 {
            0
        } else {
            events.first()?.position
        };
        let end = if live.before(block) != 0 && touched.after(block) != 0 {
            u32::MAX
        } else {
            events.last()?.position
        };
        Some((rank, start)..=(rank, end))
    };
    Some(
        cfg.order()
            .iter()
            .enumerate()
            .filter_map(in_block)
            .collect(),
    )
}

fn overlap(these: &Lifetime, those: &Lifetime) -> bool {
    those.iter().any(|that| {
        these
            .get(these.partition_point(|this| this.end() < that.start()))
            .is_some_and(|this| this.start() <= that.end())
    })
}
