//! Dead-store elimination: removes stores, copies and fills whose bytes nothing can see.
//!
//! ```text
//!     store.i32 notrap v1, v0+4
//!     v3 = load.i8 notrap v0+8    →       v3 = load.i8 notrap v0+8
//!     store.i64 notrap v2, v0             store.i64 notrap v2, v0
//! ```
//!
//! A private slot is seen only by the reads that liveness finds. Other memory is also seen by any
//! call that may read it and by any trap, so there a write is dead only if a later one covers it on
//! every path. Between the two there may be no back edge, no read of those bytes, no access that
//! may trap, and no other instruction with effects, except stores, copies and fills. A store that
//! may trap is left alone.

use cranelift_codegen::ir::{Block, Function, Inst};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::analysis::Analyses;
use crate::analysis::memory::{Location, Object, Overlap, SlotLiveness, is_same_value};
use crate::clif::access::BulkWrite;
use crate::clif::effects::Effects;
use crate::transform::Editor;

/// How many later writes are kept in mind.
const MAX_WRITES: usize = 16;

type Locations = SmallVec<[Location; 4]>;

pub fn run(editor: &mut Editor) {
    let analyses = editor.analyses();
    let mut dead = Vec::new();
    find_unread_slot_writes(analyses, &mut dead);
    find_overwritten(analyses, &mut dead);

    for write in dead {
        let message = |_: &Function| "nothing reads what this writes".to_owned();
        if editor.permit(write, "writes removed", message) {
            remove_write(editor, write);
        }
    }
}

fn remove_write(editor: &mut Editor, write: Inst) {
    match BulkWrite::of(editor.func(), write) {
        // A copy or fill may return its destination.
        Some(bulk) => editor.replace_inst(write, &[bulk.to]),
        None => editor.replace_inst(write, &[]),
    }
}

/// Finds the writes to private slots that leave no live byte.
fn find_unread_slot_writes(analyses: Analyses, dead: &mut Vec<Inst>) {
    let Analyses {
        func, cfg, scope, ..
    } = analyses;
    let pointers = analyses.pointers();
    if !pointers.has_slot_pointers() {
        return;
    }
    let liveness = SlotLiveness::new(func, cfg, scope, pointers);
    for slot in func.sized_stack_slots.keys() {
        let events = liveness.events(slot);
        let has_candidate = events
            .iter()
            .any(|event| event.may_write != 0 && only_writes(analyses, event.inst));
        if !has_candidate {
            continue;
        }
        // There is no solution once the budget of work is spent.
        let Some(solution) = liveness.live(slot) else {
            return;
        };
        for in_block in events.chunk_by(|a, b| a.block == b.block) {
            // Liveness flows backward, so its `before` is the bottom of the block.
            let mut live = solution.before(in_block[0].block);
            for event in in_block.iter().rev() {
                let is_unread = event.may_write != 0 && event.may_write & live == 0;
                if is_unread && only_writes(analyses, event.inst) {
                    dead.push(event.inst);
                }
                live = event.live_before(live);
            }
        }
    }
}

/// Whether `write` is a copy, a fill, or a store that cannot trap.
fn only_writes(analyses: Analyses, write: Inst) -> bool {
    let func = analyses.func;
    match analyses.access(write) {
        Some(store) => {
            store.flags.notrap() || analyses.pointers().place_in_slot(func, &store).is_some()
        }
        None => BulkWrite::of(func, write).is_some(),
    }
}

/// Finds the writes that later ones cover.
fn find_overwritten(analyses: Analyses, dead: &mut Vec<Inst>) {
    let cfg = analyses.cfg;
    // In postorder, only the target of a back edge is still without its entry.
    let mut at_start = FxHashMap::<Block, Locations>::default();
    for &block in cfg.order().iter().rev() {
        let mut later = LaterWrites {
            analyses,
            locations: common_locations(cfg.successors(block), &at_start),
        };
        visit_block(&mut later, block, dead);
        if !later.locations.is_empty() {
            at_start.insert(block, later.locations);
        }
    }
}

/// Returns what each of `blocks` overwrites.
fn common_locations(blocks: &[Block], at_start: &FxHashMap<Block, Locations>) -> Locations {
    let Some(first) = blocks.first().and_then(|block| at_start.get(block)) else {
        return Locations::new();
    };
    let mut common = first.clone();
    for block in &blocks[1..] {
        let locations = at_start.get(block);
        common.retain(|location| locations.is_some_and(|all| all.contains(location)));
    }
    common
}

fn visit_block(later: &mut LaterWrites, block: Block, dead: &mut Vec<Inst>) {
    let analyses = later.analyses;
    let func = analyses.func;
    for inst in func.layout.block_insts(block).rev() {
        if let Some(access) = analyses.access(inst) {
            if !access.flags.notrap() {
                // A trap would show memory as it is here.
                later.locations.clear();
            } else if access.stored.is_some() {
                later.visit_write(inst, analyses.location(&access), dead);
            } else if !later.locations.is_empty() {
                later.visit_read(&analyses.location(&access));
            }
        } else if let Some(bulk) = BulkWrite::of(func, inst) {
            let locations = analyses.bulk_locations(&bulk);
            later.visit_write(inst, locations.written, dead);
            // A dead copy stays if fuel runs out, so what it reads still counts.
            if let Some(read) = &locations.read {
                later.visit_read(read);
            }
        } else if !later.locations.is_empty() && analyses.effects(inst) != Effects::NONE {
            later.locations.clear();
        }
    }
}

/// The state of a backward walk over a block.
struct LaterWrites<'a> {
    analyses: Analyses<'a>,
    /// What every path from here overwrites before anything can see it.
    locations: Locations,
}

impl LaterWrites<'_> {
    fn visit_write(&mut self, write: Inst, written: Location, dead: &mut Vec<Inst>) {
        // Liveness has dealt with private slots.
        if matches!(written.object, Object::Private(_)) {
            return;
        }
        let is_covered = self.locations.iter().any(|later| {
            let offset = self.analyses.offset_within(later, &written, is_same_value);
            offset.is_some()
        });
        if is_covered {
            dead.push(write);
        }
        if !self.locations.contains(&written) {
            if self.locations.len() == MAX_WRITES {
                self.locations.remove(0);
            }
            self.locations.push(written);
        }
    }

    fn visit_read(&mut self, read: &Location) {
        self.locations
            .retain(|later| self.analyses.overlap(read, later) == Overlap::No);
    }
}
