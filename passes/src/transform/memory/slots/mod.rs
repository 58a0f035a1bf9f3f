//! Scalar replacement: splits stack slots into fields, and promotes the fields to SSA values.
//!
//! ```text
//!     store v0, ss0                       brif v2, block1, block2(v0)
//!     brif v2, block1, block2         block1:
//! block1:                                 jump block2(v1)
//!     store v1, ss0               →   block2(v3):
//!     jump block2                         return v3
//! block2:
//!     v3 = load.i32 ss0
//!     return v3
//! ```
//!
//! A slot qualifies if no pointer to it escapes and every access lies at a constant place within
//! it. Then nothing else can see the slot and no access can fault, so it is a set of variables, for
//! which Cytron and others' construction gives the value that each load would have read. An
//! uninitialised field may hold anything, and holds zero.
//!
//! Accesses need not agree with the fields or with each other: one that covers part of a field, or
//! several, takes values apart and puts them together. The choice of fields affects only speed.
//!
//! `survey` finds the slots that qualify, and `fields` cuts them. A value can cost Cranelift far
//! more than a slot does, so `choice` leaves some slots of a large function in memory. `promote`
//! rewrites the accesses of the rest.

mod choice;
mod fields;
mod promote;
mod survey;

use self::fields::Fields;
use self::survey::Survey;
use crate::transform::edit::ssa;
use crate::transform::{Changes, Editor};

pub fn run(editor: &mut Editor) {
    if editor.func().sized_stack_slots.is_empty() {
        return;
    }
    let cfg = editor.cfg();
    let pointers = editor.analyses().pointers().clone();
    if !pointers.has_slot_pointers() {
        return;
    }
    let survey = Survey::new(editor, &pointers);
    let mut fields = Fields::new(editor.func());
    let max_fields = ssa::room_for_variables(editor.func());
    for (slot, _) in survey.candidates() {
        fields.add(slot, &survey.slots[slot], max_fields);
    }
    if fields.types.is_empty() {
        return;
    }

    // From here on, only the slots that will be promoted have fields.
    let mut chosen = choice::choose(editor, &cfg, &survey, &fields);
    let mut merges = Vec::new();
    let mut promotes_any = false;
    for (slot, first_use) in survey.candidates() {
        if let Some(slot_merges) = chosen[slot].take()
            && editor.permit(first_use, "slots promoted", |_| format!("promoted {slot}"))
        {
            merges.extend(slot_merges);
            promotes_any = true;
        } else {
            fields.remove(slot);
        }
    }
    if !promotes_any {
        return;
    }

    expand_bulk_writes(editor, &survey, &fields);
    promote::promote(editor, &cfg, &pointers, &fields, merges);
    // The address of one slot may have been kept in another.
    editor.changes.set(Changes::SLOTS, survey.has_escapes);
}

/// Turns the copies and fills of promoted slots into loads and stores that fit their fields.
fn expand_bulk_writes(editor: &mut Editor, survey: &Survey, fields: &Fields) {
    for bulk in &survey.bulk_writes {
        let mut places = [bulk.to, bulk.from].into_iter().flatten();
        if let Some(place) = places.find(|place| fields.has(place.slot)) {
            let windows = fields.windows(place.slot, place.offset..place.offset + bulk.length);
            editor.expand_bulk_write(bulk.inst, &bulk.write, &windows);
        }
    }
}
