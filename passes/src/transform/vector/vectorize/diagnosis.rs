//! Finds the access or value that is most likely to be why vectors would not pay.

use super::body::{Body, Origin};
use super::legality::{LegalLoop, NOT_READABLE};
use super::obstacle::Obstacle;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::symbolic::Prover;
use crate::transform::vector::kernel::{Kind, Node};

/// The kernel of `body` must not have been narrowed yet.
pub fn likely_obstacle(
    prover: &Prover,
    lp: &NaturalLoop,
    legal: &LegalLoop,
    body: &Body,
) -> Obstacle {
    let func = prover.func;
    let kernel = &body.kernel;
    let live = kernel.live_exprs();
    let serial = kernel.exprs.carried_in_all(&live);
    if serial != 0 {
        let reason = "depends on its own last value";
        return match body.origins[serial.trailing_zeros() as usize] {
            Origin::Param(position) => {
                Obstacle::of_param(func.dfg.block_params(lp.header)[position], reason)
            }
            Origin::Cell(cell) => Obstacle::at(legal.accesses.cells[cell].access.inst, reason),
        };
    }
    if let Some(indirect) = legal.accesses.indirect.first() {
        return Obstacle::at(indirect.inst, "has no constant step");
    }
    let simd = prover.analyses.target().simd;
    let is_slow = |expr| {
        let node: &Node = &kernel.exprs[expr];
        let is_dear = |opcode| simd.cost(opcode, node.ty) > Some(simd.lanes(node.ty) as u32);
        !kernel.exprs.has_vector_form(expr, simd)
            || matches!(node.kind, Kind::Op(opcode) if is_dear(opcode))
    };
    for inst in lp.insts(func) {
        let expr = func
            .dfg
            .inst_results(inst)
            .first()
            .and_then(|result| body.values.get(result));
        if let Some(&expr) = expr
            && live.binary_search(&expr).is_ok()
            && !kernel.exprs.is_invariant(expr)
            && is_slow(expr)
        {
            return Obstacle::at(inst, "has no fast vector form on the target");
        }
    }
    for cell in &legal.accesses.cells {
        let step = legal.accesses.arrays[cell.place.array].movement.step;
        if let Some((_, load)) = cell.last_load.filter(|_| !cell.is_readable) {
            return Obstacle::at(load, NOT_READABLE);
        }
        if let Some((_, store)) = cell.first_store.filter(|_| !cell.is_always_stored) {
            return Obstacle::at(store, "is conditional");
        }
        if step != 0 && step.unsigned_abs() != cell.access.size().into() {
            return Obstacle::at(cell.access.inst, "does not step from element to element");
        }
    }
    Obstacle::of_loop("would be no faster with vectors")
}
