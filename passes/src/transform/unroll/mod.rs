//! Unrolling. Both kinds chain copies of a whole loop in front of it, and leave the original to finish.

pub mod full;
pub mod partial;

use cranelift_codegen::ir::{Block, Function};

use super::loops::Candidate;
use super::ssa::Repair;
use crate::analysis::control::ControlFlow;
use crate::clif::edges::{Args, Edge};

/// Makes `count` copies of the loop, each of whose back edges lead to the next. Returns the first header, and the back
/// edges of each. Those of the last still lead to its own header.
fn chain(
    func: &mut Function,
    flow: &ControlFlow,
    repair: &mut Repair,
    this: &Candidate,
    count: u32,
) -> (Block, Vec<Vec<Edge>>) {
    let (mut first, mut latches) = (None, Vec::<Vec<Edge>>::new());
    for _ in 0..count {
        let copy = repair.duplicate(func, this.blocks);
        let header = copy.blocks[&this.header];
        latches.last().into_iter().flatten().for_each(|&edge| retarget(func, edge, header));
        latches
            .push(this.latches(flow).map(|latch| Edge { from: copy.blocks[&latch.from], ..latch }).collect());
        first = first.or(Some(header));
    }
    (first.expect("there is a copy"), latches)
}

fn retarget(func: &mut Function, edge: Edge, target: Block) {
    edge.redirect(func, target, &edge.args(func).collect::<Args>());
}
