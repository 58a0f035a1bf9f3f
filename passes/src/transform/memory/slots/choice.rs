//! Chooses the slots that the function's budget of growth can pay for.
//!
//! A slot costs Cranelift only where it is accessed. A value costs it in every block that the value
//! is live into, and on every edge into a join that needs a φ. With many variables and many blocks
//! that is quadratic, as in a coroutine that can resume anywhere, or in a chain of landing pads.

use std::cmp::Reverse;

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function, StackSlot};

use super::fields::{Field, Fields};
use super::survey::Survey;
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::{Growth, growth};
use crate::analysis::sparse::{Occurrences, Pruner, Variable};
use crate::transform::Editor;
use crate::{clif, tables};

/// About how many instructions it takes to join, split off or copy one more field of an access.
const INSTRUCTIONS_PER_FIELD: i64 = 3;

/// The φs that some fields need.
pub type Merges = Vec<(Block, Variable)>;

/// Pays for the slots to promote, and returns the φs of each. The other slots map to `None`.
pub fn choose(
    editor: &mut Editor,
    cfg: &ControlFlow,
    survey: &Survey,
    fields: &Fields,
) -> SecondaryMap<StackSlot, Option<Merges>> {
    let (occurrences, savings) = find_occurrences(editor.func(), survey, fields);
    let mut pruner = Pruner::new(cfg, &occurrences);
    let mut chosen = tables::filled(editor.func().sized_stack_slots.len());

    // First the slots that pay for themselves. The search for each stops at what it saves, so this
    // is linear.
    let mut costly = Vec::new();
    for (slot, first_use) in survey.candidates().filter(|&(slot, _)| fields.has(slot)) {
        match price(&mut pruner, fields.of(slot), savings[slot], 0) {
            Some((growth, merges)) => {
                editor.grow(growth);
                chosen[slot] = Some(merges);
            }
            None => costly.push((slot, first_use)),
        }
    }
    editor.scope.work.record_spent(pruner.take_steps());

    // Then those of the rest that save the most, until one does not fit.
    costly.sort_by_key(|&(slot, _)| Reverse(savings[slot]));
    for &(slot, _) in &costly {
        let room = editor.room();
        if let Some((growth, merges)) = price(&mut pruner, fields.of(slot), savings[slot], room) {
            editor.grow(growth);
            chosen[slot] = Some(merges);
        }
        let has_work_left = editor.scope.work.try_spend(pruner.take_steps());
        if !has_work_left || chosen[slot].is_none() {
            break;
        }
    }

    for (slot, first_use) in costly {
        if chosen[slot].is_none() {
            editor.miss(first_use, |_| {
                format!("{slot} stays in memory: the function's budgets ran out")
            });
        }
    }
    chosen
}

/// Returns where each field is read and assigned, and the code that promoting each slot saves.
fn find_occurrences(
    func: &Function,
    survey: &Survey,
    fields: &Fields,
) -> (Occurrences, SecondaryMap<StackSlot, i64>) {
    let mut occurrences = Occurrences::default();
    let mut savings = tables::filled::<StackSlot, i64>(func.sized_stack_slots.len());
    for touch in &survey.touches {
        let block = clif::block_of(func, touch.inst);
        let overlapping = fields.overlapping(touch.slot, &touch.range);
        for field in overlapping {
            let is_covered =
                touch.range.start <= field.range.start && field.range.end <= touch.range.end;
            // A write to part of a field keeps the rest of it.
            if !(touch.is_write && is_covered) {
                occurrences.read(field.variable, block);
            }
            if touch.is_write {
                occurrences.assign(field.variable, block);
            }
        }
        // The access goes, but each field after the first adds code.
        let added = INSTRUCTIONS_PER_FIELD * (overlapping.len() as i64 - 1);
        savings[touch.slot] += (1 - added) * growth::INSTRUCTION;
    }
    (occurrences, savings)
}

/// Returns what promoting a slot's `fields` would add to the function, unless that exceeds `room`.
fn price(
    pruner: &mut Pruner,
    fields: &[Field],
    saving: i64,
    room: i64,
) -> Option<(Growth, Merges)> {
    let mut growth = Growth::of_code(-saving);
    let mut merges = Merges::new();
    for &Field { variable, .. } in fields {
        let max_edges = usize::try_from(room - growth.total()).ok()?;
        let range = pruner.live_range(variable, max_edges)?;
        growth += Growth::live_blocks(range.blocks) + Growth::arguments(range.arguments);
        merges.extend(range.merges.into_iter().map(|block| (block, variable)));
    }
    (growth.total() <= room).then_some((growth, merges))
}
