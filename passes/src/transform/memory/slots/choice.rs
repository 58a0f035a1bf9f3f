//! Chooses the slots that the function's budget of growth can pay for.
//!
//! A slot costs Cranelift only where it is accessed. A value costs it in every block that the value
//! is live into, and on every edge into a join that needs a φ. With many variables and many blocks
//! that is quadratic, as in a coroutine that can resume anywhere, or in a chain of landing pads.

use std::cmp::Reverse;

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, StackSlot};

use super::fields::Fields;
use super::survey::Survey;
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::{Growth, growth};
use crate::analysis::sparse::{Occurrences, Pruner, Variable};
use crate::clif;
use crate::transform::Editor;

/// The φs that a slot's fields need.
pub type Merges = Vec<(Block, Variable)>;

/// The slots to promote.
pub fn choose(
    editor: &mut Editor,
    cfg: &ControlFlow,
    survey: &Survey,
    fields: &Fields,
) -> SecondaryMap<StackSlot, Option<Merges>> {
    let (occurrences, savings) = find_occurrences(editor, survey, fields);
    let mut pruner = Pruner::new(cfg, &occurrences);
    let mut chosen = SecondaryMap::new();

    // First the slots that pay for themselves. The search for each stops at what it saves, so this
    // is linear.
    let mut costly = Vec::new();
    for (slot, first_use) in survey.candidates().filter(|&(slot, _)| fields.has(slot)) {
        match price(&mut pruner, fields, slot, savings[slot], 0) {
            Some((growth, merges)) => {
                editor.grow(growth);
                chosen[slot] = Some(merges);
            }
            None => costly.push((slot, first_use)),
        }
    }
    editor.scope.work.charge(pruner.take_steps());

    // Then those of the rest that save the most, until one does not fit.
    costly.sort_by_key(|&(slot, _)| Reverse(savings[slot]));
    let mut is_full = false;
    for (slot, first_use) in costly {
        if !is_full {
            let room = editor.room();
            if let Some((growth, merges)) = price(&mut pruner, fields, slot, savings[slot], room) {
                editor.grow(growth);
                chosen[slot] = Some(merges);
            }
            is_full = !editor.scope.work.spend(pruner.take_steps()) || chosen[slot].is_none();
        }
        if chosen[slot].is_none() {
            editor.miss(first_use, |_| {
                format!("{slot} stays in memory: the function's budgets ran out")
            });
        }
    }
    chosen
}

/// Where each field is read and assigned, and the code that promoting each slot saves.
fn find_occurrences(
    editor: &Editor,
    survey: &Survey,
    fields: &Fields,
) -> (Occurrences, SecondaryMap<StackSlot, i64>) {
    let mut occurrences = Occurrences::default();
    let mut savings = SecondaryMap::<StackSlot, i64>::new();
    for touch in &survey.touches {
        let block = clif::block_of(editor.func(), touch.inst);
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
        // The access goes, and each field after the first takes about three instructions to join,
        // split off or copy.
        let further_fields = overlapping.len() as i64 - 1;
        savings[touch.slot] += (1 - 3 * further_fields) * growth::INSTRUCTION;
    }
    (occurrences, savings)
}

/// What promoting `slot` would add to the function, unless that is more than `room`.
fn price(
    pruner: &mut Pruner,
    fields: &Fields,
    slot: StackSlot,
    saving: i64,
    room: i64,
) -> Option<(Growth, Merges)> {
    let mut growth = Growth::of_code(-saving);
    let mut merges = Vec::new();
    for field in fields.of(slot) {
        let most_edges = usize::try_from(room - growth.total()).ok()?;
        let range = pruner.live_range(field.variable, most_edges)?;
        growth += Growth::live_blocks(range.blocks) + Growth::arguments(range.arguments);
        merges.extend(
            range
                .merges
                .into_iter()
                .map(|block| (block, field.variable)),
        );
    }
    (growth.total() <= room).then_some((growth, merges))
}
