//! Unrolling. Both kinds chain copies of a whole loop in front of it, and leave the original to
//! finish.

pub mod full;
pub mod partial;

use cranelift_codegen::ir::{Block, Function};

use crate::analysis::loops::NaturalLoop;
use crate::clif::duplicate::Duplicate;
use crate::clif::edges::{Args, Edge};
use crate::transform::edit::ssa::Repair;

/// Makes `count` copies of the loop. The back edges of each lead to the next, and those of the last
/// to the original.
fn chain(func: &mut Function, repair: &mut Repair, lp: &NaturalLoop, count: u32) -> Vec<Duplicate> {
    let mut copies: Vec<_> = (0..count)
        .map(|_| repair.duplicate(func, lp.blocks))
        .collect();
    copies.reverse();
    let targets = copies
        .iter()
        .skip(1)
        .map(|next| next.blocks[&lp.header])
        .chain([lp.header]);
    for (copy, target) in copies.iter().zip(targets) {
        lp.latches().iter().copied().for_each(|latch| {
            retarget(
                func,
                Edge {
                    from: copy.blocks[&latch.from],
                    ..latch
                },
                target,
            )
        });
    }
    copies
}

fn retarget(func: &mut Function, edge: Edge, target: Block) {
    edge.redirect(func, target, &edge.args(func).collect::<Args>());
}
