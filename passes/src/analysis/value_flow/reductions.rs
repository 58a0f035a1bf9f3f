//! Reductions: scalars and arrays that a loop only accumulates into.
//!
//! ```text
//! for i in 0..n {
//!     sum += a[i]          a scalar reduction, unless the loop has another use for sum
//!     count[a[i]] += 1     an array reduction
//! }
//! ```
//!
//! Such updates commute, so they do not order the iterations. Floats never count, since their sums
//! keep their order.

use cranelift_codegen::ir::{Function, Inst, Opcode, Type, Value};
use rustc_hash::FxHashSet;

use super::{Instance, Model};
use crate::analysis::control::Loop;
use crate::analysis::loops::Reduction;
use crate::clif;
use crate::presburger::{Affine, Result};

/// What an update such as `a[x] += y` does. Updates of one kind commute.
#[derive(Clone, Copy, PartialEq, Eq)]
struct UpdateKind {
    operation: Opcode,
    ty: Type,
}

fn is_min_or_max(opcode: Opcode) -> bool {
    matches!(
        opcode,
        Opcode::Smin | Opcode::Smax | Opcode::Umin | Opcode::Umax
    )
}

/// Whether an instruction with this opcode can be part of a reduction by `operation`.
fn is_reduction_step(opcode: Opcode, operation: Opcode) -> bool {
    match opcode {
        Opcode::Select => true,
        Opcode::Icmp => is_min_or_max(operation),
        _ => Reduction::operation(opcode) == Some(operation),
    }
}

fn uses_any(func: &Function, inst: Inst, values: &FxHashSet<Value>) -> bool {
    func.dfg
        .inst_args(inst)
        .iter()
        .any(|arg| values.contains(arg))
}

fn is_used_once(func: &Function, insts: &[Inst], value: Value) -> bool {
    let operands = insts.iter().flat_map(|&inst| func.dfg.inst_values(inst));
    operands.filter(|&operand| operand == value).count() == 1
}

impl Model<'_> {
    /// Whether `param` is a reduction whose total so far has no other use in the loop.
    pub(super) fn is_scalar_reduction(&mut self, lp: Loop, param: Value) -> bool {
        let Some(reduction) = Reduction::of(&mut self.prover, param) else {
            return false;
        };
        let func = self.func();
        let insts = self.loop_insts(lp);
        let dependents = self.computed_from(lp, &insts, param);

        // No other parameter may carry the total into the next iteration.
        let params = func.dfg.block_params(self.header(lp));
        if params
            .iter()
            .any(|&other| other != param && dependents.contains(&other))
        {
            return false;
        }

        // Only the reduction's own steps may read it. So it decides no branch and reaches no
        // memory.
        for &inst in &insts {
            let opcode = func.dfg.insts[inst].opcode();
            if !is_reduction_step(opcode, reduction.opcode) && uses_any(func, inst, &dependents) {
                return false;
            }
        }

        // What is computed from the total and does not go back into it could be used after the
        // loop.
        let mut fed_back = FxHashSet::default();
        self.cfg().slice(func, vec![param], |value| {
            dependents.contains(&value) && fed_back.insert(value)
        });
        fed_back.len() == dependents.len()
    }

    /// Returns `param`, and the values of the loop that are computed from it.
    fn computed_from(&self, lp: Loop, insts: &[Inst], param: Value) -> FxHashSet<Value> {
        let func = self.func();
        let pool = &func.dfg.value_lists;
        let mut found = FxHashSet::from_iter([param]);
        loop {
            let old_count = found.len();
            for &inst in insts {
                if uses_any(func, inst, &found) {
                    found.extend(func.dfg.inst_results(inst));
                }
                for call in clif::edges::destinations(func, inst) {
                    let target = call.block(pool);
                    if !self.cfg().loops().contains(lp, target) {
                        continue;
                    }
                    for (arg, &param) in call.args(pool).zip(func.dfg.block_params(target)) {
                        if arg.as_value().is_some_and(|arg| found.contains(&arg)) {
                            found.insert(param);
                        }
                    }
                }
            }
            // A back edge may have reached a parameter that was passed already.
            if found.len() == old_count {
                return found;
            }
        }
    }

    /// Whether `accesses`, which are all those of one array in `lp`, are a reduction.
    pub(super) fn is_array_reduction(&mut self, lp: Loop, accesses: &[usize]) -> Result<bool> {
        let depth = self.depth(self.header(lp));
        Ok(self.are_updates_of_one_kind(lp, accesses)
            && self.are_mutually_aligned(accesses, depth)?)
    }

    /// Whether `accesses` pair up into the loads and stores of updates, all of one kind.
    fn are_updates_of_one_kind(&self, lp: Loop, accesses: &[usize]) -> bool {
        let insts = self.loop_insts(lp);
        let mut kinds = accesses.chunks(2).map(|pair| match *pair {
            [load, store] => self.update_kind(&insts, load, store),
            _ => None,
        });
        let Some(Some(first)) = kinds.next() else {
            return false;
        };
        kinds.all(|kind| kind == Some(first))
    }

    /// Matches `old = load p; new = old ∘ y; store new, p`, where `old` and `new` have no other use
    /// in `insts`.
    fn update_kind(&self, insts: &[Inst], load: usize, store: usize) -> Option<UpdateKind> {
        let func = self.func();
        let read = self.element(load).ok()?;
        let written = self.element(store).ok()?;
        let ty = read.access.ty;
        let is_same_element = read.address == written.address
            && read.access.offset == written.access.offset
            && written.access.ty == ty;
        if !is_same_element {
            return None;
        }

        let old = *func.dfg.inst_results(self.references[load].inst).first()?;
        let new = written.access.stored?;
        let (opcode, operands) = clif::definition(func, new)?;
        let accumulates = match opcode {
            Opcode::Isub => operands.first() == Some(&old),
            _ => operands.contains(&old),
        };
        // A comparison sees the high bits that a narrowing store drops.
        let compares_dropped_bits = is_min_or_max(opcode) && func.dfg.value_type(new) != ty;
        if !accumulates || compares_dropped_bits {
            return None;
        }
        if !is_used_once(func, insts, old) || !is_used_once(func, insts, new) {
            return None;
        }
        let operation = Reduction::operation(opcode)?;
        Some(UpdateKind { operation, ty })
    }

    /// Whether `accesses`, which have one size, lie whole elements apart throughout the loop at
    /// `depth`. Updates that overlap only in part do not commute.
    fn are_mutually_aligned(&mut self, accesses: &[usize], depth: u32) -> Result<bool> {
        let mut first_address = None;
        for &reference in accesses {
            let element = self.element(reference)?;
            let block = self.references[reference].block;
            let size = element.size();
            // The size is a power of two, so wrapping keeps the remainder.
            for (_, address) in self.value(element.address, block).iter() {
                let address = address.clone().offset(element.access.offset.into())?;
                let first = first_address.get_or_insert_with(|| address.clone());
                let is_aligned_with_first = address.minus(first)?.divided(size).is_some();
                if !is_aligned_with_first || !self.moves_by_multiples(&address, size, depth) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Whether `address` changes only by multiples of `size` within the loop at `depth`.
    fn moves_by_multiples(&self, address: &Affine, size: i128, depth: u32) -> bool {
        let outer = depth - 1;
        let varies =
            |var| Instance::Current.owns_below(var, outer) || self.varies_below(var, outer);
        address
            .terms()
            .iter()
            .all(|&(var, factor)| factor % size == 0 || !varies(var))
    }
}
