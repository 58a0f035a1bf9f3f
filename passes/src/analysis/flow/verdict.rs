//! Whether the iterations of a loop could run in any order, after Tu and Padua's section 6.
//!
//! A dependence that the loop carries does not count if its array can be private, because each read is covered by a
//! write in the same iteration, or if the array only accumulates. Nor does a scalar that has a closed form or
//! accumulates. Floats never do, since their sums keep their order.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Inst, Opcode, Value, ValueDef};
use rustc_hash::FxHashSet;

use super::arrays::Level;
use super::{Instance, Meaning, Model};
use crate::analysis::control::Loop;
use crate::analysis::gated::{Kind, Node};
use crate::analysis::symbolic::{Effort, Point, Sign};
use crate::clif;
use crate::clif::effects::Effects;
use crate::presburger::{Affine, Constraint, Result, Set, Unknown, Var};

pub enum Verdict {
    Parallel {
        private: Vec<Node>,
        reduced_arrays: Vec<Node>,
        reduced_values: Vec<Value>,
        apart: Vec<(Node, Node)>,
    },
    /// From one reference to another.
    Carries(usize, usize),
    CarriesValue(Value),
    /// It does something that is not a plain load or store.
    Acts(Inst),
    OpenEnded,
    Unknown,
}

/// The operation that a chain of `opcode`s comes to, in any order.
fn accumulator(opcode: Opcode) -> Option<Opcode> {
    use Opcode::*;
    matches!(opcode, Iadd | Isub | Imul | Band | Bor | Bxor | Smin | Smax | Umin | Umax)
        .then_some(if opcode == Isub { Iadd } else { opcode })
}

impl Model<'_> {
    pub fn verdict(&mut self, cycle: Loop) -> Verdict {
        self.with_own_assumptions(|this| this.judge(cycle).unwrap_or(Verdict::Unknown))
    }

    fn insts(&self, cycle: Loop) -> Vec<Inst> {
        self.flow()
            .loops()
            .blocks(cycle)
            .iter()
            .flat_map(|&block| self.func().layout.block_insts(block))
            .collect()
    }

    fn judge(&mut self, cycle: Loop) -> Result<Verdict> {
        let (func, nest, scope) = (self.func(), self.flow().loops(), self.prover.gated.scope);
        let (header, depth) = (nest.header(cycle), self.depth(nest.header(cycle)));
        let effects = |inst: Inst| {
            if func.dfg.insts[inst].opcode().is_call() {
                scope.summary(func, inst).effects_of_call(&[], |_| false)
            } else {
                scope.effects(func, inst)
            }
        };
        let acts = |&inst: &Inst| {
            self.prover.gated.plain_access(inst).is_none()
                && (effects(inst).intersects(Effects::READS | Effects::WRITES)
                    || self.reference_of(inst).is_some())
        };
        if let Some(inst) = self.insts(cycle).into_iter().find(acts) {
            return Ok(Verdict::Acts(inst));
        }
        let (mut private, mut reduced_arrays, mut reduced_values) = (Vec::new(), Vec::new(), Vec::new());
        for &param in func.dfg.block_params(header) {
            let node = self.prover.gated.node(param);
            let pieces = self.value(node, header);
            let is_affine = !pieces
                .iter()
                .flat_map(|(when, value)| when.vars().chain(value.vars()))
                .any(|var| self.varies_below(var, depth - 1));
            match is_affine || self.prover.gated.at_iteration(node, depth, node).is_some() {
                true => {}
                false if self.is_reduction(cycle, param) => reduced_values.push(param),
                false => return Ok(Verdict::CarriesValue(param)),
            }
        }
        if self.is_open_ended(cycle)? {
            return Ok(Verdict::OpenEnded);
        }

        let inside: Vec<_> = (0..self.references.len())
            .filter(|&index| nest.contains(cycle, self.references[index].block))
            .collect();
        for (&from, &to) in inside.iter().flat_map(|to| inside.iter().map(move |from| (from, to))) {
            let arrays = [self.element(from)?.array, self.element(to)?.array];
            let is_settled = arrays[0] == arrays[1]
                && (private.contains(&arrays[0]) || reduced_arrays.contains(&arrays[0]));
            if !(self.references[from].is_write || self.references[to].is_write)
                || !self.may_meet(from, to)
                || is_settled
            {
                continue;
            }
            let domain = self.domain(self.references[to].block)?;
            if self
                .conflicts(from, to, Level { shared: depth - 1, is_carried: true }, &domain)?
                .iter()
                .all(Set::is_empty)
            {
                continue;
            }
            let uses: Vec<_> = inside
                .iter()
                .copied()
                .filter(|&index| self.element(index).is_ok_and(|element| element.array == arrays[0]))
                .collect();
            let is_whole = arrays[0] == arrays[1] && self.prover.gated.graph.level(arrays[0]) < depth;
            if is_whole
                && uses.iter().try_fold(true, |all, &index| {
                    Ok(all && (self.references[index].is_write || self.is_covered(index, depth)?))
                })?
            {
                private.push(arrays[0]);
            } else if is_whole && self.only_accumulates(cycle, &uses) && self.are_in_step(&uses, depth)? {
                reduced_arrays.push(arrays[0]);
            } else {
                return Ok(Verdict::Carries(from, to));
            }
        }
        let inherited = self.apart_for_values.iter().filter(|pair| !self.apart.contains(pair));
        let apart = self.apart.iter().chain(inherited).copied().collect();
        Ok(Verdict::Parallel { private, reduced_arrays, reduced_values, apart })
    }

    /// Whether all that `load` reads is sure to have been written in the same iteration of the loop at `depth`.
    fn is_covered(&mut self, load: usize, depth: u32) -> Result<bool> {
        let domain = self.domain(self.references[load].block)?;
        let bounds = self.subscript_bounds(load)?;
        let mut open = self.solver.intersection(&domain, &bounds)?;
        for (level, writes) in self.writers(load).into_iter().filter(|(level, _)| level.shared >= depth) {
            for write in writes {
                let [same, ..] = self.conflicts(write, load, level, &open)?;
                let covered = self.readers(&same)?;
                open = self.solver.difference(&open, &covered)?;
            }
        }
        Ok(open.is_empty())
    }

    /// What the prover can say of a subscript that is not affine: its range, and the symbols that it is below.
    fn subscript_bounds(&mut self, load: usize) -> Result<Set> {
        let (element, block, offsets) =
            (self.element(load)?, self.references[load].block, self.offsets(load)?);
        let is_affine =
            !offsets.iter().flat_map(|(_, offset)| offset.vars()).any(|var| self.varies_below(var, 0));
        let Some((index, scale, constant)) =
            self.index(element.address, element.array).filter(|_| !is_affine)
        else {
            return Ok(Set::everything());
        };
        let offset =
            |index: Affine| index.scaled(scale)?.offset(constant + i128::from(element.access.offset));
        let (least, most) =
            self.prover.at(Point::end_of(block)).range(index).ok_or(Unknown)?.get(Sign::Signed);
        let mut highs = vec![offset(Affine::number(most)?)?];
        if scale.saturating_mul(least.abs().max(most))
            >= 1 << (self.prover.gated.graph[element.address].ty.bits() - 3)
        {
            highs.clear();
        }
        let one = self.prover.gated.number(self.prover.gated.graph[index].ty, 1);
        let least =
            if self.prover.compare(IntCC::SignedGreaterThanOrEqual, index, one, Effort::Full) == Some(true) {
                least.max(1)
            } else {
                least
            };
        for (meaning, var) in self
            .symbol_index
            .iter()
            .filter(|((_, cycle), _)| cycle.is_none())
            .map(|((meaning, _), &var)| (meaning.clone(), var))
            .collect::<Vec<_>>()
        {
            let Meaning::Value(node, Sign::Signed) = meaning else { continue };
            let is_comparable =
                self.prover.gated.graph[node].ty == self.prover.gated.graph[index].ty && !highs.is_empty();
            let mut orders = [(IntCC::SignedLessThan, -1), (IntCC::SignedLessThanOrEqual, 0)].into_iter();
            if let Some((_, gap)) = orders.find(|&(cond, _)| {
                is_comparable && self.prover.compare(cond, index, node, Effort::Full) == Some(true)
            }) {
                highs.push(offset(Affine::from(var).offset(gap)?)?);
            }
        }
        let (low, mut bounds) = (offset(Affine::number(least)?)?, Set::default());
        for (when, offset) in offsets.into_iter().filter(|_| !highs.is_empty()) {
            let is_element =
                Constraint::new(offset.minus(&low)?, crate::presburger::Relation::MultipleOf(scale));
            let constraints = highs
                .iter()
                .map(|high| Constraint::below(&offset, 0, high))
                .chain([Constraint::below(&low, 0, &offset), Ok(is_element)]);
            bounds.0.extend(when.and(constraints.collect::<Result<Vec<_>>>()?));
        }
        Ok(if highs.is_empty() { Set::everything() } else { bounds })
    }

    /// `address` as `array + scale × index + constant`, where the index is read with its sign.
    fn index(&mut self, address: Node, array: Node) -> Option<(Node, i128, i128)> {
        let (address, constant) = self.prover.gated.without_constant(address);
        let graph = &self.prover.gated.graph;
        let parts = |node: Node| {
            if let Kind::Operation(data, 0) = graph[node].kind {
                Some((data.opcode(), &graph[node].operands[..]))
            } else {
                None
            }
        };
        let (Opcode::Iadd, &[x, y]) = parts(address)? else { return None };
        let scaled = [(x, y), (y, x)].into_iter().find(|&(base, _)| base == array)?.1;
        let (wide, scale) = match parts(scaled) {
            Some((Opcode::Imul, &[index, factor]))
                if let Some(factor @ 1..=4096) = graph.as_constant(factor).map(|factor| factor.signed()) =>
            {
                (index, factor)
            }
            Some((Opcode::Ishl, &[index, amount]))
                if let Some(amount @ 0..=12) = graph.as_constant(amount).map(|amount| amount.signed()) =>
            {
                (index, 1 << amount)
            }
            _ => (scaled, 1),
        };
        Some((
            if let Some((Opcode::Sextend, &[narrow])) = parts(wide) { narrow } else { wide },
            scale,
            constant,
        ))
    }

    /// Whether the loop does nothing with `param` but add to it, or the like, and pass it round.
    fn is_reduction(&self, cycle: Loop, param: Value) -> bool {
        let (func, flow, insts) = (self.func(), self.flow(), self.insts(cycle));
        let (mut web, mut opcodes) = (FxHashSet::from_iter([param]), FxHashSet::default());
        for &inst in &insts {
            for call in clif::edges::destinations(func, inst)
                .iter()
                .filter(|call| flow.loops().contains(cycle, call.block(&func.dfg.value_lists)))
            {
                let passed = call
                    .args(&func.dfg.value_lists)
                    .zip(func.dfg.block_params(call.block(&func.dfg.value_lists)));
                let joined: Vec<_> = passed
                    .filter(|(arg, _)| arg.as_value().is_some_and(|arg| web.contains(&arg)))
                    .map(|(_, &param)| param)
                    .collect();
                web.extend(joined);
            }
            let (opcode, members): (_, Vec<_>) = (
                func.dfg.insts[inst].opcode(),
                func.dfg.inst_args(inst).iter().map(|arg| web.contains(arg)).collect(),
            );
            match (accumulator(opcode), &members[..]) {
                (_, members) if !members.contains(&true) => continue,
                (Some(kind), [true, false]) => _ = opcodes.insert(kind),
                (Some(kind), [false, true]) if opcode != Opcode::Isub => _ = opcodes.insert(kind),
                (None, [false, true, true]) if opcode == Opcode::Select => {}
                _ => return false,
            }
            web.insert(func.dfg.first_result(inst));
        }
        let header = flow.loops().header(cycle);
        let is_closed = |&member: &Value| match func.dfg.value_def(member) {
            ValueDef::Param(block, position) => {
                let mut edges =
                    flow.incoming(block).iter().filter(|edge| flow.loops().contains(cycle, edge.from));
                (block != header || member == param)
                    && edges.all(|edge| edge.value(func, position).is_some_and(|arg| web.contains(&arg)))
            }
            _ => true,
        };
        opcodes.len() == 1 && web.iter().all(is_closed)
    }

    /// Whether `uses`, which have one size, lie whole elements apart throughout the loop at `depth`. Updates that
    /// overlap only in part do not commute.
    fn are_in_step(&mut self, uses: &[usize], depth: u32) -> Result<bool> {
        let mut first = None;
        for &index in uses {
            let (element, block) = (self.element(index)?, self.references[index].block);
            let size = i128::from(element.access.ty.bytes());
            // The size is a power of two, so wrapping keeps the remainder.
            for (_, address) in self.value(element.address, block).iter() {
                let address = address.clone().offset(element.access.offset.into())?;
                let distance = address.minus(first.get_or_insert_with(|| address.clone()))?;
                let varies = |var: Var| {
                    (Instance::This.owns(var) && var >= Instance::This.var(depth))
                        || self.varies_below(var, depth - 1)
                };
                if distance.divided(size).is_none()
                    || address.terms().iter().any(|&(var, factor)| factor % size != 0 && varies(var))
                {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Whether each of `uses` is half of an `a[x] += y`, or the like.
    fn only_accumulates(&self, cycle: Loop, uses: &[usize]) -> bool {
        let (func, insts) = (self.func(), self.insts(cycle));
        let is_used_once = |value| {
            insts.iter().flat_map(|&inst| func.dfg.inst_values(inst)).filter(|&other| other == value).count()
                == 1
        };
        let update = |pair: &[usize]| {
            let (load, store) = (self.element(pair[0]).ok()?, self.element(*pair.get(1)?).ok()?);
            let (new, old) =
                (store.access.stored?, *func.dfg.inst_results(self.references[pair[0]].inst).first()?);
            let (opcode, operands) = clif::definition(func, new)?;
            let is_same = (load.address, load.access.offset, load.access.ty)
                == (store.address, store.access.offset, store.access.ty);
            let is_updated =
                operands.first() == Some(&old) || (opcode != Opcode::Isub && operands.contains(&old));
            // A comparison sees the high bits that a narrowing store drops.
            let is_truncated = func.dfg.value_type(new) != store.access.ty
                && matches!(opcode, Opcode::Smin | Opcode::Smax | Opcode::Umin | Opcode::Umax);
            Some((accumulator(opcode)?, load.access.ty))
                .filter(|_| is_same && is_updated && !is_truncated && is_used_once(old) && is_used_once(new))
        };
        let mut updates = uses.chunks(2).map(update);
        updates.next().flatten().is_some_and(|first| updates.all(|other| other == Some(first)))
    }
}
