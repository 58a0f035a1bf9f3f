//! Removes stores, copies and fills whose bytes nothing can see.
//!
//! A private slot is seen only by the reads that liveness finds. Other memory is also seen by any
//! call that may read it and by any trap, so there a write is dead only if a later one in its block
//! covers it, and neither of those comes between.

use cranelift_codegen::ir::{Block, Function, Inst};
use smallvec::SmallVec;

use crate::analysis::memory::{Location, Object, Pointers, SlotLiveness};
use crate::clif;
use crate::clif::access::{Access, BulkWrite};
use crate::clif::effects::Effects;
use crate::program::Scope;
use crate::transform::Editor;

/// How many later writes are kept in mind.
const MAX_WRITES: usize = 16;

pub fn run(editor: &mut Editor) {
    let (cfg, Editor { func, scope, .. }) = (editor.cfg(), &*editor);
    let (pointers, mut dead) = (Pointers::to_slots(func, &cfg, scope), Vec::new());
    if !func.sized_stack_slots.is_empty() {
        let liveness = SlotLiveness::new(func, &cfg, scope, &pointers);
        let is_removable = |inst| {
            BulkWrite::of(func, inst).is_some()
                || Access::of(func, inst).is_some_and(|store| {
                    store.flags.notrap() || pointers.place_in_slot(func, &store).is_some()
                })
        };
        for slot in func.sized_stack_slots.keys().filter(|&slot| {
            liveness
                .events(slot)
                .iter()
                .any(|event| event.may_write != 0 && is_removable(event.inst))
        }) {
            let Some(solution) = liveness.live(slot) else {
                break;
            };
            for events in liveness.events(slot).chunk_by(|a, b| a.block == b.block) {
                events
                    .iter()
                    .rfold(solution.before(events[0].block), |live, event| {
                        dead.extend(
                            (event.may_write != 0
                                && event.may_write & live == 0
                                && is_removable(event.inst))
                            .then_some(event.inst),
                        );
                        event.live_before(live)
                    });
            }
        }
    }
    cfg.order()
        .iter()
        .for_each(|&block| find_overwritten(func, scope, &pointers, block, &mut dead));

    let mut has_aliases = false;
    for inst in dead {
        if editor.permit(inst, "writes removed", |_| {
            "nothing reads what this writes".to_owned()
        }) {
            let destination = BulkWrite::of(&editor.func, inst)
                .map(|bulk| bulk.to)
                .filter(|_| editor.func.dfg.has_results(inst));
            has_aliases |= destination.is_some();
            clif::replace_inst(&mut editor.func, inst, destination.as_slice());
        }
    }
    if has_aliases {
        editor.resolve_aliases();
    }
}

fn find_overwritten(
    func: &Function,
    scope: &Scope,
    pointers: &Pointers,
    block: Block,
    dead: &mut Vec<Inst>,
) {
    let (mut later, are_same) = (SmallVec::<[Location; 4]>::new(), |this, that| this == that);
    for inst in func.layout.block_insts(block).rev() {
        let (written, read, effects) = if let Some(access) = scope.access(func, inst) {
            let location = (access.stored.is_some() || !later.is_empty())
                .then(|| Location::of_access(func, pointers, &access));
            let (written, read) = if access.stored.is_some() {
                (location, None)
            } else {
                (None, location)
            };
            (
                written,
                read,
                Effects::of(func, inst).without(Effects::READS | Effects::WRITES),
            )
        } else if let Some(bulk) = BulkWrite::of(func, inst) {
            let (to, from) = Location::of_bulk(func, pointers, &bulk);
            (Some(to), from, Effects::NONE)
        } else {
            (
                None,
                None,
                if later.is_empty() {
                    Effects::NONE
                } else {
                    scope.effects(func, inst)
                },
            )
        };
        if effects != Effects::NONE {
            later.clear();
            continue;
        }
        let written = written.filter(|written| !matches!(written.object, Object::Private(_)));
        if written.is_some_and(|written| {
            later
                .iter()
                .any(|cover| cover.covers(&written, are_same).is_some())
        }) {
            dead.push(inst);
        }
        // A dead write stays if fuel runs out, so what it reads still counts.
        later.extend(written.filter(|_| later.len() < MAX_WRITES));
        later.retain(|cover| read.is_none_or(|read| read.no_alias(cover, are_same)));
    }
}
