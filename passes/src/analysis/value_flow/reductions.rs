//! Scalars and arrays that a loop only accumulates into. Floats never count, since their sums keep
//! their order.

use cranelift_codegen::ir::Inst;
use cranelift_codegen::ir::{Opcode, Value};
use rustc_hash::FxHashSet;

use super::{Instance, Model};
use crate::analysis::control::Loop;
use crate::analysis::loops::Reduction;
use crate::clif;
use crate::presburger::{Result, Var};

impl Model<'_> {
    /// Whether `param` is a reduction whose total so far has no other use in the loop.
    pub(super) fn is_private_reduction(&mut self, lp: Loop, param: Value) -> bool {
        let Some(reduction) = Reduction::of(&mut self.prover, param) else {
            return false;
        };
        let func = self.func();
        let insts = self.insts(lp);
        let dependents = self.computed_from(lp, &insts, param);

        // Only the reduction's own steps may read them. So none decides a branch or reaches memory.
        let is_step = |opcode| match opcode {
            Opcode::Select => true,
            Opcode::Icmp => matches!(
                reduction.opcode,
                Opcode::Smin | Opcode::Smax | Opcode::Umin | Opcode::Umax
            ),
            _ => Reduction::operation(opcode) == Some(reduction.opcode),
        };
        let misuses_total = |&inst: &Inst| {
            !is_step(func.dfg.insts[inst].opcode())
                && func
                    .dfg
                    .inst_args(inst)
                    .iter()
                    .any(|arg| dependents.contains(arg))
        };
        let params = func.dfg.block_params(self.cfg().loops().header(lp));
        let is_carried_twice = params
            .iter()
            .any(|&other| other != param && dependents.contains(&other));
        if is_carried_twice || insts.iter().any(misuses_total) {
            return false;
        }

        // What is computed from the total and does not go back into it could be used after the
        // loop.
        let mut returning = FxHashSet::default();
        self.cfg().slice(func, vec![param], |value| {
            dependents.contains(&value) && returning.insert(value)
        });
        returning.len() == dependents.len()
    }

    /// Returns `param`, and the values of the loop that are computed from it.
    fn computed_from(&self, lp: Loop, insts: &[Inst], param: Value) -> FxHashSet<Value> {
        let func = self.func();
        let pool = &func.dfg.value_lists;
        let mut found = FxHashSet::from_iter([param]);
        loop {
            let old_count = found.len();
            for &inst in insts {
                if func
                    .dfg
                    .inst_args(inst)
                    .iter()
                    .any(|arg| found.contains(arg))
                {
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

    /// Whether each of `uses` is half of an `a[x] += y`, or the like.
    pub(super) fn only_accumulates(&self, lp: Loop, uses: &[usize]) -> bool {
        let (func, insts) = (self.func(), self.insts(lp));
        let is_used_once = |value| {
            insts
                .iter()
                .flat_map(|&inst| func.dfg.inst_values(inst))
                .filter(|&other| other == value)
                .count()
                == 1
        };
        let update = |pair: &[usize]| {
            let (load, store) = (
                self.element(pair[0]).ok()?,
                self.element(*pair.get(1)?).ok()?,
            );
            let (new, old) = (
                store.access.stored?,
                *func
                    .dfg
                    .inst_results(self.references[pair[0]].inst)
                    .first()?,
            );
            let (opcode, operands) = clif::definition(func, new)?;
            let is_same = (load.address, load.access.offset, load.access.ty)
                == (store.address, store.access.offset, store.access.ty);
            let is_updated = operands.first() == Some(&old)
                || (opcode != Opcode::Isub && operands.contains(&old));
            // A comparison sees the high bits that a narrowing store drops.
            let is_truncated = func.dfg.value_type(new) != store.access.ty
                && matches!(
                    opcode,
                    Opcode::Smin | Opcode::Smax | Opcode::Umin | Opcode::Umax
                );
            Some((Reduction::operation(opcode)?, load.access.ty)).filter(|_| {
                is_same && is_updated && !is_truncated && is_used_once(old) && is_used_once(new)
            })
        };
        let mut updates = uses.chunks(2).map(update);
        updates
            .next()
            .flatten()
            .is_some_and(|first| updates.all(|other| other == Some(first)))
    }

    /// Whether `uses`, which have one size, lie whole elements apart throughout the loop at
    /// `depth`. Updates that overlap only in part do not commute.
    pub(super) fn are_in_step(&mut self, uses: &[usize], depth: u32) -> Result<bool> {
        let mut first = None;
        for &index in uses {
            let (element, block) = (self.element(index)?, self.references[index].block);
            let size = element.size();
            // The size is a power of two, so wrapping keeps the remainder.
            for (_, address) in self.value(element.address, block).iter() {
                let address = address.clone().offset(element.access.offset.into())?;
                let distance = address.minus(first.get_or_insert_with(|| address.clone()))?;
                let varies = |var: Var| {
                    (Instance::This.owns(var) && var >= Instance::This.var(depth))
                        || self.varies_below(var, depth - 1)
                };
                if distance.divided(size).is_none()
                    || address
                        .terms()
                        .iter()
                        .any(|&(var, factor)| factor % size != 0 && varies(var))
                {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}
