//! Removes stores, copies and fills whose bytes nothing can see.
//!
//! A private slot is seen only by the reads that liveness finds. Other memory is also seen by any
//! call that may read it and by any trap, so there a write is dead only if a later one in its block
//! covers it, and neither of those comes between.

use cranelift_codegen::ir::{Block, Inst};
use smallvec::SmallVec;

use crate::analysis::Analyses;
use crate::analysis::memory::Overlap;
use crate::analysis::memory::{Location, Object, SlotLiveness};
use crate::clif;
use crate::clif::access::BulkWrite;
use crate::clif::effects::Effects;
use crate::transform::Editor;

/// How many later writes are kept in mind.
const MAX_WRITES: usize = 16;

pub fn run(editor: &mut Editor) {
    let analyses = editor.analyses();
    let Analyses {
        func, cfg, scope, ..
    } = analyses;
    let (pointers, mut dead) = (analyses.pointers(), Vec::new());
    if pointers.has_any() {
        let liveness = SlotLiveness::new(func, cfg, scope, pointers);
        let is_removable = |inst| {
            BulkWrite::of(func, inst).is_some()
                || analyses.access(inst).is_some_and(|store| {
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
        .for_each(|&block| find_overwritten(analyses, block, &mut dead));

    for inst in dead {
        if editor.permit(inst, "writes removed", |_| {
            "nothing reads what this writes".to_owned()
        }) {
            let destination = BulkWrite::of(editor.func(), inst)
                .map(|bulk| bulk.to)
                .filter(|_| editor.func().dfg.has_results(inst));
            clif::replace_inst(editor.func_mut(), inst, destination.as_slice());
        }
    }
}

fn find_overwritten(analyses: Analyses, block: Block, dead: &mut Vec<Inst>) {
    let Analyses { func, scope, .. } = analyses;
    let mut later = SmallVec::<[Location; 4]>::new();
    for inst in func.layout.block_insts(block).rev() {
        let (written, read, effects) = if let Some(access) = scope.access(func, inst) {
            let location =
                (access.stored.is_some() || !later.is_empty()).then(|| analyses.location(&access));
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
            let locations = analyses.bulk_locations(&bulk);
            (Some(locations.written), locations.read, Effects::NONE)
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
            later.iter().any(|cover| {
                analyses
                    .offset_within(cover, &written, |x, y| x == y)
                    .is_some()
            })
        }) {
            dead.push(inst);
        }
        // A dead write stays if fuel runs out, so what it reads still counts.
        later.extend(written.filter(|_| later.len() < MAX_WRITES));
        later.retain(|cover| read.is_none_or(|read| analyses.overlap(&read, cover) == Overlap::No));
    }
}
