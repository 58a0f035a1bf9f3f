//! What a vector loop has had to deal with, for remarks and statistics.

use rustc_hash::FxHashMap;

use super::legality::LegalLoop;
use super::plan::Feature;
use super::recurrences::Resume;
use crate::transform::vector::kernel::{self, Kernel, Kind, Store};
use crate::transform::vector::round::{Packing, Round};

pub fn of(
    legal: &LegalLoop,
    kernel: &Kernel,
    round: &Round,
    resumes: &FxHashMap<usize, Resume>,
) -> Vec<Feature> {
    let accesses = &legal.accesses;
    let live = kernel.live_exprs();
    let has = |accepts: fn(Kind) -> bool| live.iter().any(|&expr| accepts(kernel.exprs[expr].kind));
    let is_masked_load = |&expr| {
        let node: &kernel::Node = &kernel.exprs[expr];
        matches!(node.kind, Kind::Load(_)) && !node.operands.is_empty()
    };
    let is_interleaved = |cell: &super::accesses::Cell| {
        kernel.arrays[cell.place.array].step.unsigned_abs() > cell.access.size().into()
    };
    let is_serial = has(|kind| matches!(kind, Kind::Param(_)));
    let is_last_match = |resume: &Resume| matches!(resume, Resume::LastMatch { .. });
    let has_mask = |store: &Store| store.mask.is_some();
    let is_idiom = |kind| matches!(kind, Kind::Op(opcode) if kernel::is_for_vectors_only(opcode));

    #[rustfmt::skip]
    let features = [
        (kernel.arrays.iter().any(|array| array.step < 0),
            "vector loops that run backwards", "an array is gone through backwards"),
        (accesses.cells.iter().any(is_interleaved) && round.packing == Packing::Separate,
            "vector loops with groups", "interleaved elements get vectors of their own"),
        (round.packing == Packing::Packed,
            "vector loops packed", "like operations on neighbouring elements share vectors"),
        (round.reads_ahead,
            "vector loops over gaps", "the gaps between elements are read too"),
        (accesses.assumes_unit_stride,
            "vector loops for a stride of 1", "vectors are used only if the stride is 1"),
        (!accesses.indirect.is_empty(),
            "vector loops with indirect accesses", "an access is made lane by lane"),
        (kernel.stores.iter().any(has_mask),
            "vector loops with masked stores", "a store is made for all lanes, for none, or one by one"),
        (live.iter().any(is_masked_load),
            "vector loops with masked loads", "a load is made for all lanes, for none, or one by one"),
        (has(is_idiom),
            "vector loops that saturate or average", "narrow lanes saturate or average"),
        (has(|kind| kind == Kind::Previous),
            "vector loops with previous values", "a value comes from the lane before"),
        (round.max_rounds.is_some(),
            "vector loops in batches", "a sum is kept in narrow lanes, in batches"),
        (resumes.values().any(is_last_match),
            "vector loops for a last match", "each lane keeps its last match"),
        (is_serial && !kernel.updates.is_empty(),
            "vector loops with rare updates", "lanes run in order only if one makes an update"),
        (is_serial && kernel.updates.is_empty(),
            "vector loops with a serial part", "a recurrence runs lane by lane, in order"),
        (!kernel.exits.is_empty(),
            "vector loops with early exits", "the original takes over just before an early exit"),
        (!legal.lengths.is_empty(),
            "vector loops within a length", "a test of the memory's length shows that nothing traps"),
    ];
    let present = features.into_iter().filter(|&(is_present, ..)| is_present);
    present
        .map(|(_, statistic, remark)| (statistic, remark))
        .collect()
}
