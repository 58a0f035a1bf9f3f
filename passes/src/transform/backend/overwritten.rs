//! Finds the stores that Cranelift would wrongly drop as overwritten, for `volatile-accesses` to
//! keep. One kind may trap.
//!
//! ```text
//! @0010  store v1, v0        dropped, so that a trap is reported at @0020
//! @0020  store v2, v0
//! ```
//!
//! Cranelift asks only that the two have the same trap code, and that nothing observes memory in
//! between. The passes may have removed the load or the call that did. Before 0.138 even a loop
//! that never ends may lie between them, and the trap is then lost.
//!
//! The other kind starts a loop's header. Cranelift does not see that it runs again, with another
//! address, before the store after the loop overwrites its last bytes.

use cranelift_codegen::ir::{Block, Inst};
use smallvec::SmallVec;

use crate::analysis::Analyses;
use crate::analysis::memory::Overlap;
use crate::clif;
use crate::clif::access::Access;
use crate::clif::effects::Effects;

/// The most blocks that are searched after one store. If that settles nothing, the store is kept.
const MAX_BLOCKS: usize = 32;

pub fn stores_at_risk(analyses: Analyses) -> Vec<Inst> {
    let is_at_risk = |&inst: &Inst| {
        store_of(analyses, inst).is_some_and(|store| {
            let must_stay = !store.flags.notrap() || starts_join_in_loop(analyses, inst);
            must_stay && is_overwritten(analyses, inst, &store)
        })
    };
    clif::insts(analyses.func).filter(is_at_risk).collect()
}

fn store_of(analyses: Analyses, inst: Inst) -> Option<Access> {
    analyses
        .access(inst)
        .filter(|access| access.stored.is_some())
}

/// Whether `inst` is the first effect of a join within a loop.
fn starts_join_in_loop(analyses: Analyses, inst: Inst) -> bool {
    let Analyses { func, cfg, .. } = analyses;
    let mut earlier = std::iter::successors(func.layout.prev_inst(inst), |&next| {
        func.layout.prev_inst(next)
    });
    let block = clif::block_of(func, inst);
    cfg.incoming(block).len() > 1
        && cfg.loops().depth(block) != 0
        && earlier.all(|other| !Effects::of(func, other).is_observable())
}

/// Whether, on some path, the next thing with an effect after `store` overwrites it.
fn is_overwritten(analyses: Analyses, inst: Inst, store: &Access) -> bool {
    let Analyses { func, cfg, .. } = analyses;
    let mut seen = SmallVec::<[Block; 8]>::new();
    let mut pending = SmallVec::<[Inst; 8]>::from_iter(func.layout.next_inst(inst));
    while let Some(start) = pending.pop() {
        if let Some(next) = next_effect(analyses, start, store) {
            if overwrites(analyses, next, inst, store) {
                return true;
            }
            continue;
        }
        for &block in cfg.successors(clif::block_of(func, start)) {
            if !seen.contains(&block) {
                seen.push(block);
                pending.push(clif::first_inst(func, block));
            }
            if seen.len() > MAX_BLOCKS {
                return true;
            }
        }
    }
    false
}

/// The first instruction from `start` to the end of its block that Cranelift takes to see `store`. A
/// load that cannot trap may be in another region, and so does not count. Nor does a store to
/// another region, if `store` cannot trap.
fn next_effect(analyses: Analyses, start: Inst, store: &Access) -> Option<Inst> {
    let func = analyses.func;
    let is_apart = |other: Access| {
        store.flags.notrap() && other.flags.alias_region() != store.flags.alias_region()
    };
    let mut insts = std::iter::successors(Some(start), |&inst| func.layout.next_inst(inst));
    insts.find(|&inst| {
        Effects::of(func, inst).is_observable() && !store_of(analyses, inst).is_some_and(is_apart)
    })
}

/// Whether `later` writes the bytes of `store`, and cannot simply take the place of `inst`.
fn overwrites(analyses: Analyses, later: Inst, inst: Inst, store: &Access) -> bool {
    let func = analyses.func;
    let Some(other) = store_of(analyses, later).filter(|_| later != inst) else {
        return false;
    };
    let is_same_trap = store.flags.notrap() || func.srcloc(later) == func.srcloc(inst);
    let takes_its_place = is_same_trap && clif::block_of(func, later) == clif::block_of(func, inst);
    let is_alike = other.flags.notrap() == store.flags.notrap()
        && other.ty == store.ty
        && other.offset == store.offset;
    if takes_its_place || !is_alike {
        return false;
    }
    other.address == store.address
        || analyses.overlap(&analyses.location(store), &analyses.location(&other)) == Overlap::At(0)
}
