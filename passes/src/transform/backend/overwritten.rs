//! Finds the stores that Cranelift would drop although they may trap, for `volatile-accesses` to
//! keep.
//!
//! ```text
//! @0010  store v1, v0        dropped, so that a trap is reported at @0020
//! @0020  store v2, v0
//! ```
//!
//! Cranelift asks only that the two have the same trap code, and that nothing observes memory in
//! between. The passes may have removed the load or the call that did. Before 0.138 even a loop
//! that never ends may lie between them, and the trap is then lost.

use cranelift_codegen::ir::{Block, Inst};
use smallvec::SmallVec;

use crate::analysis::Analyses;
use crate::analysis::memory::Overlap;
use crate::clif;
use crate::clif::access::Access;
use crate::clif::effects::Effects;

/// The most blocks that are searched after one store. If that settles nothing, the store is kept.
const MAX_BLOCKS: usize = 32;

pub fn trapping_stores(analyses: Analyses) -> Vec<Inst> {
    let is_at_risk = |&inst: &Inst| {
        trapping_store(analyses, inst).is_some_and(|store| is_overwritten(analyses, inst, &store))
    };
    clif::insts(analyses.func).filter(is_at_risk).collect()
}

fn trapping_store(analyses: Analyses, inst: Inst) -> Option<Access> {
    let access = analyses.access(inst)?;
    (access.stored.is_some() && !access.flags.notrap()).then_some(access)
}

/// Whether, on some path, the next thing with an effect after `store` overwrites it.
fn is_overwritten(analyses: Analyses, inst: Inst, store: &Access) -> bool {
    let Analyses { func, cfg, .. } = analyses;
    let mut seen = SmallVec::<[Block; 8]>::new();
    let mut pending = SmallVec::<[Inst; 8]>::from_iter(func.layout.next_inst(inst));
    while let Some(start) = pending.pop() {
        if let Some(next) = next_effect(analyses, start) {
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

/// The first instruction from `start` to the end of its block that Cranelift takes to see memory. A
/// load that cannot trap may be in another region, and so does not count.
fn next_effect(analyses: Analyses, start: Inst) -> Option<Inst> {
    let func = analyses.func;
    clif::insts_from(func, start).find(|&inst| Effects::of(func, inst).is_observable())
}

/// Whether `later` writes the bytes of `store`, and would not trap just as `inst` does.
fn overwrites(analyses: Analyses, later: Inst, inst: Inst, store: &Access) -> bool {
    let func = analyses.func;
    let Some(other) = trapping_store(analyses, later).filter(|_| later != inst) else {
        return false;
    };
    let is_same_trap = func.srcloc(later) == func.srcloc(inst)
        && clif::block_of(func, later) == clif::block_of(func, inst);
    if is_same_trap || other.ty != store.ty || other.offset != store.offset {
        return false;
    }
    other.address == store.address
        || analyses.overlap(&analyses.location(store), &analyses.location(&other)) == Overlap::At(0)
}
