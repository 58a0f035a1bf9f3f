//! Loop unrolling, full and partial. Both kinds chain copies of a whole loop in front of it, and
//! leave the original to finish.

pub mod full;
pub mod partial;

use cranelift_codegen::ir::Function;

use crate::analysis::loops::NaturalLoop;
use crate::clif::duplicate::Duplicate;
use crate::transform::edit::ssa::Repair;

/// Makes `count` copies of the loop, and returns them in the order in which they run. The back
/// edges of each lead to the next, and those of the last to the original.
fn chain_copies(
    func: &mut Function,
    repair: &mut Repair,
    lp: &NaturalLoop,
    count: u32,
) -> Vec<Duplicate> {
    let mut copies = Vec::with_capacity(count as usize);
    for _ in 0..count {
        copies.push(repair.duplicate(func, lp.blocks));
    }
    // Each copy is placed just after the original, so the newest comes first in the layout.
    copies.reverse();

    for (index, copy) in copies.iter().enumerate() {
        let next_header = match copies.get(index + 1) {
            Some(next) => next.blocks[&lp.header],
            None => lp.header,
        };
        for &latch in lp.latches() {
            copy.edge(latch).retarget(func, next_header);
        }
    }
    copies
}
