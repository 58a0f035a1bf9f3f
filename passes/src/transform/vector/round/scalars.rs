//! Lanes that are computed one by one: invariants, addresses, recurrences, and operations that
//! vectors lack.

use cranelift_codegen::ir::types::I8;
use cranelift_codegen::ir::{Opcode, Type};
use smallvec::SmallVec;

use super::builder::{Builder, StateKey};
use super::{Lane, OpId, OpKind};
use crate::transform::vector::kernel::{self, Expr, Kind};

/// An expression of this many instructions is quicker to extract from a vector than to compute for
/// each lane.
const MIN_EXTRACTED_COST: u32 = 3;

impl Builder<'_> {
    /// Makes the first states those of the kernel's carried values.
    pub fn add_carried_states(&mut self) {
        for carried in &self.kernel.carried {
            let first = self.invariant(carried.first);
            let (index, _) = self.add_state(first);
            let state = &mut self.round.states[index];
            state.is_live_out = carried.is_live_out;
            state.is_rare = !self.kernel.updates.is_empty() && self.exprs.is_serial(carried.next);
            self.open_states.push((index, carried.next));
        }
    }

    /// Computes what is serial in the order of the iterations, which keeps the recursion shallow.
    pub fn run_recurrences(&mut self) {
        for iteration in 0..self.round.width {
            for carried in &self.kernel.carried {
                let expr = carried.next;
                if self.exprs.is_serial(expr) {
                    self.scalar(Lane { iteration, expr });
                }
            }
        }
    }

    /// Gives each state that has none its next value.
    pub fn close_states(&mut self) {
        while let Some((index, next)) = self.open_states.pop() {
            let mut next = self.scalar(self.last_lane(next));
            if self.type_of(self.round.states[index].op).is_vector() {
                next = self.splat(next);
            }
            self.round.states[index].next = next;
        }
    }

    /// Plans rows for the costly operands of what must be computed lane by lane. `scalar` then
    /// extracts them.
    pub fn vectorise_operands_of_scalars(&mut self) {
        for expr in self.live.clone() {
            let is_address = matches!(self.exprs[expr].kind, Kind::Gather(_));
            if !self.has_vector_form(expr) && !is_address {
                for &operand in &self.exprs[expr].operands {
                    self.vectorise_if_costly(operand);
                }
            }
        }
    }

    pub fn vectorise_if_costly(&mut self, expr: Expr) {
        if self.round.width == 1 || !self.has_vector_form(expr) {
            return;
        }
        let parts = self.exprs.reachable(&[expr]);
        let cost: u32 = parts.iter().map(|&part| self.exprs.scalar_cost(part)).sum();
        if cost >= MIN_EXTRACTED_COST {
            self.row(&self.lanes_of(expr));
        }
    }

    pub fn invariant(&mut self, expr: Expr) -> OpId {
        self.scalar(Lane { iteration: 0, expr })
    }

    pub fn scalar(&mut self, mut lane: Lane) -> OpId {
        if self.exprs.is_invariant(lane.expr) {
            lane.iteration = 0;
        }
        if let Some(&op) = self.scalars.get(&lane) {
            return op;
        }
        let op = match self.extracted(lane) {
            Some(op) => op,
            None => self.computed(lane),
        };
        self.scalars.insert(lane, op);
        op
    }

    /// Takes `lane` from a vector, if only vectors can compute it, or one has.
    fn extracted(&mut self, lane: Lane) -> Option<OpId> {
        let node = &self.exprs[lane.expr];
        let needs_vector = match node.kind {
            Kind::Op(opcode) => kernel::is_for_vectors_only(opcode),
            Kind::Load(_) if node.is_unmasked_load() => return None,
            Kind::Load(_) => true,
            Kind::Compare(_) | Kind::FloatCompare(_) | Kind::Select => false,
            _ => return None,
        };
        let lanes = self.lanes_of(lane.expr);
        let is_computed = self.rows.contains_key(&lanes)
            && self.has_vector_form(lane.expr)
            && !self.exprs.is_invariant(lane.expr);
        if !needs_vector && !is_computed {
            return None;
        }
        let row = self.row(&lanes);
        let per_vector = self.simd.lanes(node.ty);
        let position = lane.iteration as usize;
        Some(self.extract(row[position / per_vector], position % per_vector))
    }

    fn computed(&mut self, lane: Lane) -> OpId {
        let node = &self.exprs[lane.expr];
        let ty = node.ty;
        let before = |expr| Lane {
            iteration: lane.iteration - 1,
            expr,
        };
        match node.kind {
            Kind::Constant(constant) => self.constant(ty, constant.bits()),
            Kind::Invariant(value) | Kind::Scalar(value) => {
                self.op(OpKind::Value(value), ty, &[], Some(0))
            }
            Kind::Counter(step) => self.scalar_counter(lane, step),
            Kind::Load(_) => {
                let place = self.place_of(lane);
                self.op(OpKind::Load(Opcode::Load, place), ty, &[], Some(1))
            }
            Kind::InitialLoad(place) => self.op(OpKind::InitialLoad(place), ty, &[], Some(1)),
            Kind::Carried(index) if lane.iteration != 0 => {
                self.scalar(before(self.kernel.carried[index].next))
            }
            Kind::Carried(index) | Kind::Held(index) => self.round.states[index].op,
            Kind::Previous if lane.iteration != 0 => self.scalar(before(node.operands[1])),
            Kind::Previous => {
                let first = self.invariant(node.operands[0]);
                let (index, state) = self.add_state(first);
                self.open_states.push((index, node.operands[1]));
                state
            }
            _ => self.operation(lane),
        }
    }

    fn operation(&mut self, lane: Lane) -> OpId {
        let node = &self.exprs[lane.expr];
        let ty = node.ty;
        let mut operands = SmallVec::<[OpId; 3]>::new();
        for (position, &operand) in node.operands.iter().enumerate() {
            operands.push(if node.kind == Kind::Select && position == 0 {
                self.condition(lane.with(operand))
            } else {
                self.scalar(lane.with(operand))
            });
        }
        match node.kind {
            Kind::Gather(flags) => self.op(OpKind::Gather(flags), ty, &operands, Some(1)),
            Kind::Compare(cond) => self.mask_of(OpKind::Compare(cond), &operands, ty),
            Kind::FloatCompare(cond) => self.mask_of(OpKind::FloatCompare(cond), &operands, ty),
            Kind::Op(opcode) => {
                let cost = match self.exprs.is_invariant(lane.expr) {
                    true => kernel::scalar_cost(opcode),
                    false => self.exprs.scalar_cost(lane.expr),
                };
                self.op(OpKind::Inst(opcode), ty, &operands, Some(cost))
            }
            _ => self.inst(Opcode::Select, ty, &operands),
        }
    }

    fn mask_of(&mut self, comparison: OpKind, operands: &[OpId], ty: Type) -> OpId {
        let flag = self.op(comparison, I8, operands, Some(1));
        self.op(OpKind::Inst(Opcode::Bmask), ty, &[flag], Some(2))
    }

    /// Returns a scalar that is not zero just if the mask in `lane` is set.
    pub fn condition(&mut self, lane: Lane) -> OpId {
        let mask = self.scalar(lane.with(self.exprs.unresized(lane.expr)));
        let node = self.node(mask);
        match node.kind {
            OpKind::Inst(Opcode::Bmask) => node.operands[0],
            _ => mask,
        }
    }

    fn scalar_counter(&mut self, lane: Lane, step: i64) -> OpId {
        let node = &self.exprs[lane.expr];
        let key = StateKey::Scalar(lane.expr);
        if !self.states.contains_key(&key) {
            let start = self.invariant(node.operands[0]);
            let (index, state) = self.add_state(start);
            self.round.states[index].next = self.advanced(state, step, self.round.width);
            self.states.insert(key, state);
        }
        self.advanced(self.states[&key], step, lane.iteration)
    }

    fn advanced(&mut self, counter: OpId, step: i64, iterations: u32) -> OpId {
        if iterations == 0 {
            return counter;
        }
        let distance = i128::from(step) * i128::from(iterations);
        let distance = self.number(self.type_of(counter), distance);
        self.binary(Opcode::Iadd, counter, distance)
    }
}
