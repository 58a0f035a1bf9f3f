//! Scalars and arrays that a loop only accumulates into. Floats never count, since their sums keep
//! their order.

use cranelift_codegen::ir::{Opcode, Value, ValueDef};
use rustc_hash::FxHashSet;

use super::{Instance, Model};
use crate::analysis::control::Loop;
use crate::clif;
use crate::presburger::{Result, Var};

/// The operation that a chain of `opcode`s comes to, in any order.
fn accumulator(opcode: Opcode) -> Option<Opcode> {
    use Opcode::*;
    matches!(
        opcode,
        Iadd | Isub | Imul | Band | Bor | Bxor | Smin | Smax | Umin | Umax
    )
    .then_some(if opcode == Isub { Iadd } else { opcode })
}

impl Model<'_> {
    /// Whether the loop does nothing with `param` but add to it, or the like, and pass it round.
    pub(super) fn is_reduction(&self, lp: Loop, param: Value) -> bool {
        let (func, cfg, insts) = (self.func(), self.cfg(), self.insts(lp));
        // The web is all the values that hold the total so far.
        let (mut web, mut opcodes) = (FxHashSet::from_iter([param]), FxHashSet::default());
        for &inst in &insts {
            let (calls, pool) = (clif::edges::destinations(func, inst), &func.dfg.value_lists);
            for call in calls
                .iter()
                .filter(|call| cfg.loops().contains(lp, call.block(pool)))
            {
                let passed = call.args(pool).zip(func.dfg.block_params(call.block(pool)));
                let joined: Vec<_> = passed
                    .filter(|(arg, _)| arg.as_value().is_some_and(|arg| web.contains(&arg)))
                    .map(|(_, &param)| param)
                    .collect();
                web.extend(joined);
            }
            let opcode = func.dfg.insts[inst].opcode();
            let members: Vec<_> = func
                .dfg
                .inst_args(inst)
                .iter()
                .map(|arg| web.contains(arg))
                .collect();
            match (accumulator(opcode), &members[..]) {
                (_, members) if !members.contains(&true) => continue,
                (Some(kind), [true, false]) => _ = opcodes.insert(kind),
                (Some(kind), [false, true]) if opcode != Opcode::Isub => _ = opcodes.insert(kind),
                (None, [false, true, true]) if opcode == Opcode::Select => {}
                _ => return false,
            }
            web.insert(func.dfg.first_result(inst));
        }
        let header = cfg.loops().header(lp);
        let is_closed = |&member: &Value| match func.dfg.value_def(member) {
            ValueDef::Param(block, position) => {
                let mut edges = cfg
                    .incoming(block)
                    .iter()
                    .filter(|edge| cfg.loops().contains(lp, edge.from));
                (block != header || member == param)
                    && edges.all(|edge| {
                        edge.value(func, position)
                            .is_some_and(|arg| web.contains(&arg))
                    })
            }
            _ => true,
        };
        opcodes.len() == 1 && web.iter().all(is_closed)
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
            Some((accumulator(opcode)?, load.access.ty)).filter(|_| {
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
