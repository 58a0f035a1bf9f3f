//! Decides what becomes of each value that an iteration hands to the next.
//!
//! | Its next value | Becomes |
//! |---|---|
//! | `sum + a[i]`, in integers | A total for each lane |
//! | `a[i] == k ? i : at` | The greatest iteration that matches, which is a total too |
//! | `a[i]` | The lane before |
//! | `a[i] < best ? a[i] : best`, or any other occasional update | One test for the round, and scalar code only if a lane would update |
//! | Anything else, such as a sum of floats | Scalar code, in order |

use cranelift_codegen::ir::Opcode;
use cranelift_codegen::ir::types::I32;
use rustc_hash::FxHashMap;

use super::body::{Body, Origin};
use crate::analysis::loops::{NaturalLoop, Reduction};
use crate::analysis::symbolic::{Iterations, Prover};
use crate::transform::vector::kernel::{Carried, Expr, Exprs, Kernel, Kind, Total};

/// How the value of one of the header's parameters is found once the rounds are over.
#[derive(Clone, Copy)]
pub enum Resume {
    /// It is the carried value with this index.
    Carried(usize),
    /// It is the total with this index.
    Total(usize),
    /// The total is the number, from 1, of the last iteration that matched, or else 0. The result is
    /// `start + (total - 1) × step`, or the initial value if nothing matched. With a step of 0 the
    /// total is only a flag. `start` is the index of a carried value.
    LastMatch {
        total: usize,
        start: usize,
        step: i64,
    },
}

/// Returns how to resume each of the header's parameters that is no counter, by its position.
pub fn resolve(
    prover: &mut Prover,
    lp: &NaturalLoop,
    iterations: &mut Iterations,
    body: &mut Body,
) -> FxHashMap<usize, Resume> {
    let kernel = &mut body.kernel;
    let mut resumes = FxHashMap::default();
    for (index, &origin) in body.origins.iter().enumerate() {
        let Origin::Param(position) = origin else {
            continue;
        };
        if !kernel.carried[index].is_live_out {
            continue;
        }
        let param = prover.func.dfg.block_params(lp.header)[position];
        let resume = if is_used_by_others(kernel, index) {
            None
        } else if let Some(reduction) = Reduction::of(prover, param) {
            Some(make_total(kernel, index, reduction.opcode))
        } else {
            make_last_match(kernel, index)
        };
        if matches!(resume, Some(Resume::LastMatch { step, .. }) if step != 0) {
            // Iterations are numbered from 1, in 32 bits.
            iterations.require_last_at_most(prover, i128::from(u32::MAX) - 1);
        }
        resumes.insert(position, resume.unwrap_or(Resume::Carried(index)));
    }
    for index in 0..kernel.carried.len() {
        make_previous(kernel, index);
    }
    kernel.updates = update_masks(kernel).unwrap_or_default();
    resumes
}

fn param(kernel: &mut Kernel, index: usize) -> Expr {
    let ty = kernel.exprs[kernel.carried[index].first].ty;
    kernel.exprs.intern(Kind::Carried(index), ty, &[])
}

fn is_used_by_others(kernel: &Kernel, index: usize) -> bool {
    let mut users = kernel.effects();
    let others = kernel
        .carried
        .iter()
        .enumerate()
        .filter(|&(other, _)| other != index);
    users.extend(others.map(|(_, carried)| carried.next));
    kernel.exprs.carried_in_all(&users) & 1 << index != 0
}

/// With the identity in place of the total so far, what remains is this iteration's term.
fn make_total(kernel: &mut Kernel, index: usize, opcode: Opcode) -> Resume {
    let param = param(kernel, index);
    let identity = Reduction::identity(opcode, kernel.exprs[param].ty);
    let identity = kernel.exprs.constant(identity);
    let replacements = &mut FxHashMap::from_iter([(param, identity)]);
    let term = kernel
        .exprs
        .substitute_carried(kernel.carried[index].next, replacements);
    Resume::Total(replace_by_total(kernel, index, opcode, term))
}

fn replace_by_total(kernel: &mut Kernel, index: usize, opcode: Opcode, term: Expr) -> usize {
    let carried = &mut kernel.carried[index];
    carried.next = carried.first;
    carried.is_live_out = false;
    kernel.totals.push(Total::of(&kernel.exprs, opcode, term));
    kernel.totals.len() - 1
}

fn make_last_match(kernel: &mut Kernel, index: usize) -> Option<Resume> {
    let param = param(kernel, index);
    let exprs = &mut kernel.exprs;
    let next = &exprs[kernel.carried[index].next];
    let (mask, value) = match (next.kind, &next.operands[..]) {
        (Kind::Select, &[mask, value, old]) if old == param => (mask, value),
        (Kind::Select, &[mask, old, value]) if old == param => (exprs.not(mask), value),
        _ => return None,
    };
    if exprs.is_serial(mask) {
        return None;
    }
    let (start, step, opcode, term) = match exprs[value].kind {
        _ if exprs.is_invariant(value) => (value, 0, Opcode::Bor, exprs.unresized(mask)),
        // Narrower data would have to be widened. It is quicker to test for updates.
        Kind::Counter(step) if reads_only_wide_data(exprs, mask) => {
            let one = exprs.number(I32, 1);
            let number = exprs.counter(one, 1);
            let never = exprs.number(I32, 0);
            let term = exprs.select(mask, number, never);
            (exprs[value].operands[0], step, Opcode::Umax, term)
        }
        _ => return None,
    };
    let total = replace_by_total(kernel, index, opcode, term);
    kernel.carried[index] = Carried {
        first: start,
        next: start,
        is_live_out: true,
    };
    Some(Resume::LastMatch {
        total,
        start: index,
        step,
    })
}

fn reads_only_wide_data(exprs: &Exprs, expr: Expr) -> bool {
    let is_narrow_load = |&part: &Expr| {
        matches!(exprs[part].kind, Kind::Load(_)) && exprs[part].ty.bits() < I32.bits()
    };
    !exprs.reachable(&[expr]).iter().any(is_narrow_load)
}

/// Replaces a `Carried` that its own next value does not depend on.
fn make_previous(kernel: &mut Kernel, index: usize) {
    let Carried { first, next, .. } = kernel.carried[index];
    if kernel.exprs.carried_in(next) & 1 << index != 0 {
        return;
    }
    let param = param(kernel, index);
    let previous = kernel
        .exprs
        .intern(Kind::Previous, kernel.exprs[param].ty, &[first, next]);
    let replacements = &mut FxHashMap::from_iter([(param, previous)]);
    kernel.map_roots(|exprs, root| exprs.substitute_carried(root, replacements));
}

/// Returns the conditions for updates, with each carried value held as it was when the round began.
/// If none holds in any lane then, by induction, nothing changes.
fn update_masks(kernel: &mut Kernel) -> Option<Vec<Expr>> {
    if kernel.exprs.carried_in_all(&kernel.effects()) != 0 {
        return None;
    }
    let mut masks = Vec::new();
    let mut held = FxHashMap::default();
    for index in 0..kernel.carried.len() {
        let next = kernel.carried[index].next;
        if kernel.exprs.is_serial(next) {
            let param = param(kernel, index);
            let ty = kernel.exprs[param].ty;
            held.insert(param, kernel.exprs.intern(Kind::Held(index), ty, &[]));
            masks.push(update_condition(&mut kernel.exprs, next, param)?);
        }
    }
    // An address that supposes a wrong value may not be readable.
    let exprs = &mut kernel.exprs;
    let is_guess =
        |&part: &Expr| matches!(exprs[part].kind, Kind::Gather(_)) && exprs.is_serial(part);
    if exprs.reachable(&masks).iter().any(is_guess) {
        return None;
    }
    masks.sort_unstable();
    masks.dedup();
    Some(
        masks
            .iter()
            .map(|&mask| exprs.substitute_carried(mask, &mut held))
            .collect(),
    )
}

/// Returns a mask that is set whenever `next` may differ from `param`, if that is likely to be rare.
fn update_condition(exprs: &mut Exprs, next: Expr, param: Expr) -> Option<Expr> {
    if next == param {
        return Some(exprs.truth_value(false));
    }
    let node = exprs[next].clone();
    let uses_param = |expr| exprs.carried_in(expr) & exprs.carried_in(param) != 0;
    let (mask, old) = match (node.kind, &node.operands[..]) {
        (Kind::Select, &[mask, new, old]) if !uses_param(new) => (mask, old),
        (Kind::Select, &[mask, old, new]) if !uses_param(new) => (exprs.not(mask), old),
        (Kind::Select, &[mask, yes, no]) if yes == param || no == param => {
            let yes = update_condition(exprs, yes, param)?;
            let no = update_condition(exprs, no, param)?;
            return Some(exprs.select_mask(mask, yes, no));
        }
        (Kind::Op(opcode), &[x, y]) if uses_param(x) != uses_param(y) => {
            let (old, new) = if uses_param(x) { (x, y) } else { (y, x) };
            (exprs.improves(opcode, new, param)?, old)
        }
        _ => return None,
    };
    let earlier = update_condition(exprs, old, param)?;
    Some(exprs.on_masks(Opcode::Bor, mask, earlier))
}
