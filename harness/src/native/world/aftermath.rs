//! What a call has left in the world, in a form that does not depend on where allocations lie.

use std::hash::Hasher;

use cranelift_codegen::data_value::DataValue;
use rustc_hash::FxHasher;

use super::heap::Sight;
use super::{PRIVATE, Trace, annex, decode_word, encode_word, state, with_host, with_memory};
use crate::outcome::Outcome;

#[derive(Default, PartialEq)]
pub struct Aftermath {
    pub page: Vec<u8>,
    pub trace: Trace,
    /// A hash of the other memory that the caller can reach.
    pub objects: u64,
    /// A hash of the reference counts, unless the call has trapped.
    pub counts: u64,
    pub live_allocations: usize,
}

impl Aftermath {
    /// Gives the allocations in `outcome` their names, or makes it a crash.
    pub fn of(outcome: &mut Outcome) -> Self {
        let state = state();
        let mut aftermath = Self {
            page: with_memory(|page| page.to_vec()),
            trace: state.trace.get(),
            ..Self::default()
        };
        if with_host(|host| host.is_empty()) {
            return aftermath;
        }

        let heap = &state.heap;
        if let Outcome::Returned(results) = outcome {
            for result in results {
                if let DataValue::I64(word) = result {
                    *word = heap.show(*word as u64, Sight::Escapes) as i64;
                }
            }
        }
        for word in aftermath.page.as_chunks_mut().0 {
            *word = encode_word(heap.show(decode_word(*word), Sight::Escapes));
        }
        for argument in heap.objects().filter(|object| object.is_argument()) {
            heap.show(argument.start, Sight::Escapes);
        }
        let mut hasher = FxHasher::default();
        heap.hash_escaped(Sight::Escapes, &mut hasher);
        state.hash_regions(&mut hasher);
        aftermath.objects = hasher.finish();

        if matches!(outcome, Outcome::Returned(_) | Outcome::Threw { .. }) {
            // Here the address of a slot can no longer be told from other numbers.
            let show = |object| match annex::ANNEX.contains(&object) || super::is_in_page(object) {
                true => heap.show(object, Sight::Passing),
                false => PRIVATE,
            };
            aftermath.counts = state.counts.digest(show);
        }
        let live = heap.objects().filter(|object| !object.is_freed);
        aftermath.live_allocations = live.count();
        if !heap.is_poison_intact() {
            *outcome = Outcome::Crashed("it writes to memory that it has freed".to_owned());
        }
        aftermath
    }
}
