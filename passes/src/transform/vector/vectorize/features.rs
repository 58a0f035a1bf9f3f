//! What a vector loop has had to deal with, for remarks and statistics.

use cranelift_codegen::ir::Inst;
use rustc_hash::FxHashMap;

use super::accesses::Cell;
use super::legality::LegalLoop;
use super::recurrences::Resume;
use crate::transform::Editor;
use crate::transform::vector::kernel::{self, Expr, Kernel, Kind, Store};
use crate::transform::vector::round::{Packing, Round};

/// Each is a statistic, and the remark that goes with it.
#[derive(Default)]
pub struct Features(Vec<(&'static str, &'static str)>);

pub fn of(
    legal: &LegalLoop,
    kernel: &Kernel,
    round: &Round,
    resumes: &FxHashMap<usize, Resume>,
) -> Features {
    let accesses = &legal.accesses;
    let live = kernel.live_exprs();
    let has = |accepts: fn(Kind) -> bool| live.iter().any(|&expr| accepts(kernel.exprs[expr].kind));
    let is_masked_load = |&expr: &Expr| kernel.exprs[expr].is_masked_load();
    let is_interleaved = |cell: &Cell| {
        kernel.arrays[cell.place.array].step.unsigned_abs() > cell.access.size().into()
    };
    let is_serial = has(|kind| matches!(kind, Kind::Carried(_)));
    let is_last_match = |resume: &Resume| matches!(resume, Resume::LastMatch { .. });
    let has_mask = |store: &Store| store.mask.is_some();
    let is_idiom = |kind| matches!(kind, Kind::Op(opcode) if kernel::is_for_vectors_only(opcode));

    let mut features = Features::default();
    if kernel.arrays.iter().any(|array| array.step < 0) {
        features.record(
            "vector loops that run backwards",
            "an array is gone through backwards",
        );
    }
    if accesses.cells.iter().any(is_interleaved) && round.packing == Packing::Separate {
        features.record(
            "vector loops with groups",
            "interleaved elements get vectors of their own",
        );
    }
    if round.packing == Packing::Packed {
        features.record(
            "vector loops packed",
            "like operations on neighbouring elements share vectors",
        );
    }
    if round.reads_ahead {
        features.record(
            "vector loops over gaps",
            "the gaps between elements are read too",
        );
    }
    if accesses.assumes_unit_stride {
        features.record(
            "vector loops for a stride of 1",
            "vectors are used only if the stride is 1",
        );
    }
    if !accesses.indirect.is_empty() {
        features.record(
            "vector loops with indirect accesses",
            "an access is made lane by lane",
        );
    }
    if kernel.stores.iter().any(has_mask) {
        features.record(
            "vector loops with masked stores",
            "a store is made for all lanes, for none, or one by one",
        );
    }
    if live.iter().any(is_masked_load) {
        features.record(
            "vector loops with masked loads",
            "a load is made for all lanes, for none, or one by one",
        );
    }
    if has(is_idiom) {
        features.record(
            "vector loops that saturate or average",
            "narrow lanes saturate or average",
        );
    }
    if has(|kind| kind == Kind::Previous) {
        features.record(
            "vector loops with previous values",
            "a value comes from the lane before",
        );
    }
    if round.max_rounds.is_some() {
        features.record(
            "vector loops in batches",
            "a sum is kept in narrow lanes, in batches",
        );
    }
    if resumes.values().any(is_last_match) {
        features.record(
            "vector loops for a last match",
            "each lane keeps its last match",
        );
    }
    if is_serial && !kernel.updates.is_empty() {
        features.record(
            "vector loops with rare updates",
            "lanes run in order only if one makes an update",
        );
    }
    if is_serial && kernel.updates.is_empty() {
        features.record(
            "vector loops with a serial part",
            "a recurrence runs lane by lane, in order",
        );
    }
    if !kernel.exits.is_empty() {
        features.record(
            "vector loops with early exits",
            "the original takes over just before an early exit",
        );
    }
    if !legal.required_lengths.is_empty() {
        features.record(
            "vector loops within a length",
            "a test of the memory's length shows that nothing traps",
        );
    }
    features
}

impl Features {
    fn record(&mut self, statistic: &'static str, remark: &'static str) {
        self.0.push((statistic, remark));
    }

    pub fn report(&self, editor: &mut Editor, inst: Inst) {
        for &(statistic, remark) in &self.0 {
            Editor::record(editor, inst, statistic, |_| remark.to_owned());
        }
    }
}
