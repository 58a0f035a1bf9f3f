//! The order in which functions go through the passes.
//!
//! They go in waves, callees first. Those of one wave see only the results of earlier waves, so
//! they can run on any number of threads, and the output is always the same.

use cranelift_codegen::entity::SecondaryMap;

use crate::analysis::cost::size::Size;
use crate::program::{CallGraph, FuncId};

/// A function of this size is not inlined and has little to tell its callers, so they do not wait
/// for it.
const HUGE: u32 = 1000;

/// Groups `ids` so that each comes after those that it refers to, except where a cycle prevents it.
/// The huge ones come last, all together, since each would hold up a wave.
pub fn of(program: &CallGraph, ids: &[FuncId]) -> Vec<Vec<FuncId>> {
    let is_editable = |&id: &FuncId| !program.members[id].is_opaque;
    if let [_] = ids {
        return vec![ids.iter().copied().filter(is_editable).collect()];
    }
    let mut is_wanted = SecondaryMap::<FuncId, bool>::new();
    ids.iter().for_each(|&id| is_wanted[id] = is_editable(&id));
    let (mut waves, mut next_wave) = (Vec::<Vec<_>>::new(), SecondaryMap::<FuncId, usize>::new());
    let mut huge = Vec::new();
    // Starting from the visible functions, a cycle is cut where it returns to its entrance.
    let roots = ids
        .iter()
        .filter(|&&id| program.members[id].is_visible)
        .chain(ids);
    for id in program
        .postorder(roots.copied())
        .into_iter()
        .filter(|&id| is_wanted[id])
    {
        if is_huge(program, id) {
            huge.push(id);
            continue;
        }
        let wave = program.members[id]
            .references
            .iter()
            .map(|reference| next_wave[reference.to])
            .max()
            .unwrap_or(0);
        waves.resize(waves.len().max(wave + 1), Vec::new());
        waves[wave].push(id);
        next_wave[id] = wave + 1;
    }
    waves.push(huge);
    waves
}

fn is_huge(program: &CallGraph, id: FuncId) -> bool {
    let body = program.body(id);
    body.dfg.num_insts() > HUGE as usize && Size::of(body).code > HUGE
}
