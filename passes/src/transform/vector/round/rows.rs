//! Finds the vectors for a row of lanes.

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{Opcode, Type};

use super::builder::{Builder, StateKey};
use super::permute::Source;
use super::{Lane, OpId, OpKind, Packing, Vectors};
use crate::transform::vector::kernel::{self, Expr, Kind};

/// What two expressions must share for one instruction to compute both.
#[derive(PartialEq)]
enum Shape {
    Invariant,
    Load {
        array: usize,
        is_masked: bool,
    },
    Counter {
        base: Option<Expr>,
        step: i64,
    },
    Shift {
        opcode: Opcode,
        amount: Expr,
    },
    /// With the type of its first operand.
    Other(Kind, Option<Type>),
}

impl Builder<'_> {
    /// The lanes must be of one type.
    pub fn row(&mut self, lanes: &[Lane]) -> Vectors {
        if let Some(vectors) = self.rows.get(lanes) {
            return vectors.clone();
        }
        // Operands that change places at each level would make exponentially many rows.
        if self.rows.len() > self.live.len() * self.round.width as usize {
            self.is_impossible = true;
            let zeros = self.number(self.simd.vector_of(self.lane_type(lanes)), 0);
            return Vectors::from_elem(zeros, self.vector_count(lanes));
        }
        let vectors = self.new_row(lanes);
        self.rows.insert(lanes.to_vec(), vectors.clone());
        vectors
    }

    fn new_row(&mut self, lanes: &[Lane]) -> Vectors {
        let exprs = self.exprs;
        let first = lanes[0].expr;
        let is_scalar = |lane: &Lane| exprs.is_invariant(lane.expr) || exprs.is_serial(lane.expr);
        if lanes.iter().all(is_scalar) {
            return self.lane_by_lane(lanes);
        }
        if lanes.iter().any(|&lane| self.is_previous(lane)) {
            return self.with_previous(lanes);
        }
        let shape = self.shape(first);
        let may_pack = self.round.packing == Packing::Packed && !lanes.iter().any(is_scalar);
        let is_alike =
            |lane: &Lane| lane.expr == first || (may_pack && self.shape(lane.expr) == shape);
        if !lanes.iter().all(is_alike) {
            return self.interleaved(lanes);
        }
        match exprs[first].kind {
            Kind::Load(_) => self.load(lanes),
            Kind::Counter(step) => self.counters(lanes, step),
            Kind::Held(index) => self.held(lanes, index),
            _ if self.has_vector_form(first) => self.lanewise(lanes),
            _ => self.lane_by_lane(lanes),
        }
    }

    fn shape(&self, expr: Expr) -> Shape {
        let node = &self.exprs[expr];
        match (node.kind, &node.operands[..]) {
            _ if self.exprs.is_invariant(expr) => Shape::Invariant,
            (Kind::Load(place), _) => Shape::Load {
                array: place.array,
                is_masked: node.is_masked_load(),
            },
            (Kind::Counter(step), &[start]) => {
                let (base, _) = self.exprs.as_offset(start);
                Shape::Counter { base, step }
            }
            (Kind::Op(opcode), &[_, amount]) if kernel::is_shift(opcode) => {
                Shape::Shift { opcode, amount }
            }
            (kind, operands) => Shape::Other(kind, operands.first().map(|&x| self.exprs[x].ty)),
        }
    }

    pub fn has_vector_form(&self, expr: Expr) -> bool {
        self.exprs.has_vector_form(expr, self.simd)
    }

    /// Applies one operation to the rows of its operands.
    fn lanewise(&mut self, lanes: &[Lane]) -> Vectors {
        let node = &self.exprs[lanes[0].expr];
        let ty = self.simd.vector_of(node.ty);
        let operand_lanes = self.operand_lanes(lanes);
        if let (Kind::Op(opcode), [operand]) = (node.kind, &operand_lanes[..])
            && let Some(converted) = self.convert(opcode, operand, node.ty)
        {
            return converted;
        }

        let mut rows = Vec::new();
        for (position, operand) in operand_lanes.iter().enumerate() {
            let is_amount =
                position == 1 && matches!(node.kind, Kind::Op(op) if kernel::is_shift(op));
            rows.push(if is_amount {
                let amount = self.scalar(operand[0]);
                Vectors::from_elem(amount, self.vector_count(lanes))
            } else {
                self.row(operand)
            });
        }
        let mut vectors = Vectors::new();
        for index in 0..rows[0].len() {
            let operands: Vectors = rows.iter().map(|row| row[index]).collect();
            vectors.push(match node.kind {
                Kind::Compare(cond) => self.compare(cond, &operands),
                Kind::Op(Opcode::Bnot)
                    if let Some(opposite) = self.cheaper_opposite(operands[0]) =>
                {
                    opposite
                }
                Kind::Op(Opcode::Umulhi) => self.multiply_high(operands[0], operands[1]),
                Kind::FloatCompare(cond) => {
                    self.op(OpKind::FloatCompare(cond), ty, &operands, Some(1))
                }
                Kind::Op(opcode) => self.inst(opcode, ty, &operands),
                _ => self.blend(operands[0], operands[1], operands[2]),
            });
        }
        vectors
    }

    /// Returns the lanes of each operand. Those of an operation that commutes change places where
    /// that makes them more like the first lane's.
    fn operand_lanes(&self, lanes: &[Lane]) -> Vec<Vec<Lane>> {
        let model = &self.exprs[lanes[0].expr];
        let commutes = matches!(model.kind, Kind::Op(op) if kernel::is_commutative(op));
        let mut rows = vec![Vec::with_capacity(lanes.len()); model.operands.len()];
        for &lane in lanes {
            let mut operands = self.exprs[lane.expr].operands.clone();
            if commutes && lane.expr != lanes[0].expr {
                let is_like = |own: usize, other: usize| {
                    u8::from(self.shape(operands[own]) == self.shape(model.operands[other]))
                };
                if is_like(0, 1) + is_like(1, 0) > is_like(0, 0) + is_like(1, 1) {
                    operands.swap(0, 1);
                }
            }
            for (row, &operand) in rows.iter_mut().zip(&operands) {
                row.push(lane.with(operand));
            }
        }
        rows
    }

    fn compare(&mut self, cond: IntCC, operands: &[OpId]) -> OpId {
        let ty = self.type_of(operands[0]);
        let cost = self.simd.comparison_cost(cond, ty.lane_type());
        self.op(OpKind::Compare(cond), ty, operands, cost)
    }

    /// Returns the complement of `mask`, if that is a comparison and its opposite costs less.
    fn cheaper_opposite(&mut self, mask: OpId) -> Option<OpId> {
        let node = self.node(mask).clone();
        let OpKind::Compare(cond) = node.kind else {
            return None;
        };
        let cost = |cond| self.simd.comparison_cost(cond, node.ty.lane_type());
        let is_cheaper = cost(cond.complement())? < cost(cond)?;
        is_cheaper.then(|| self.compare(cond.complement(), &node.operands))
    }

    fn blend(&mut self, mask: OpId, yes: OpId, no: OpId) -> OpId {
        if let Some(opposite) = self.cheaper_opposite(mask) {
            return self.blend(opposite, no, yes);
        }
        let lane_type = self.type_of(yes).lane_type();
        let mask_type = self.type_of(mask);
        let of_integers = matches!(self.node(mask).kind, OpKind::Compare(_));
        let of_floats = matches!(self.node(mask).kind, OpKind::FloatCompare(_));
        // x86-64 sees through the cast of a mask only if that compares floats.
        let domain = if of_floats {
            lane_type
        } else {
            mask_type.lane_type()
        };
        let blended = if self.is_zero(no) {
            let yes = self.cast(yes, mask_type.lane_type());
            self.binary(Opcode::Band, mask, yes)
        } else if self.is_zero(yes) {
            let opposite = self.op(OpKind::Inst(Opcode::Bnot), mask_type, &[mask], Some(0));
            let no = self.cast(no, mask_type.lane_type());
            self.binary(Opcode::Band, no, opposite)
        } else {
            let operands = [mask, yes, no].map(|operand| self.cast(operand, domain));
            let cost = self.simd.select_cost(of_integers || of_floats);
            let ty = self.simd.vector_of(domain);
            self.op(OpKind::Inst(Opcode::Bitselect), ty, &operands, Some(cost))
        };
        self.cast(blended, lane_type)
    }

    /// Computes each expression for all iterations, and shuffles the results together.
    fn interleaved(&mut self, lanes: &[Lane]) -> Vectors {
        if self.round.width == 1 {
            return self.lane_by_lane(lanes);
        }
        let lane_type = self.lane_type(lanes);
        let mut sources = Vec::new();
        for lane in lanes {
            let row = self.row(&self.lanes_of(lane.expr));
            sources.push(self.source_in(&row, lane.iteration as usize, lane_type));
        }
        self.arrange(&sources, lane_type)
    }

    /// Computes each lane as a scalar, and inserts it.
    pub fn lane_by_lane(&mut self, lanes: &[Lane]) -> Vectors {
        let lane_type = self.lane_type(lanes);
        let mut vectors = Vectors::new();
        for chunk in lanes.chunks(self.simd.lanes(lane_type)) {
            let scalars: Vec<OpId> = chunk.iter().map(|&lane| self.scalar(lane)).collect();
            vectors.push(self.vector_of_scalars(&scalars));
        }
        vectors
    }

    pub fn vector_of_scalars(&mut self, scalars: &[OpId]) -> OpId {
        let as_number = |&scalar: &OpId| match self.node(scalar).kind {
            OpKind::Constant(bits) => Some(bits as i128),
            _ => None,
        };
        if let Some(numbers) = scalars.iter().map(as_number).collect::<Option<Vec<_>>>() {
            let ty = self.simd.vector_of(self.type_of(scalars[0]));
            let repeated = numbers.repeat(ty.lane_count() as usize);
            return self.numbers(ty, &repeated[..ty.lane_count() as usize]);
        }
        if let Some(vector) = self.rearranged_extracts(scalars) {
            return vector;
        }
        let mut vector = self.splat(scalars[0]);
        for (lane, &scalar) in scalars.iter().enumerate() {
            if scalar != scalars[0] {
                vector = self.insert(vector, scalar, lane);
            }
        }
        vector
    }

    /// Shuffles the vectors that all of `scalars` have been extracted from, if they have.
    fn rearranged_extracts(&mut self, scalars: &[OpId]) -> Option<OpId> {
        let lane_type = self.type_of(scalars[0]);
        let mut sources = Vec::new();
        for &scalar in scalars {
            let node = self.node(scalar);
            let OpKind::Extract(lane) = node.kind else {
                return None;
            };
            sources.push(self.source_in(&node.operands, lane.into(), lane_type));
        }
        Some(self.arrange(&sources, lane_type)[0])
    }

    fn is_previous(&self, lane: Lane) -> bool {
        self.exprs[lane.expr].kind == Kind::Previous && !self.exprs.is_serial(lane.expr)
    }

    /// Takes each `Previous` from the lane of the iteration before. For the round's first iteration
    /// that is in a vector that the last round has left.
    fn with_previous(&mut self, lanes: &[Lane]) -> Vectors {
        let lane_type = self.lane_type(lanes);
        let width = self.round.width;
        let earlier = |&lane: &Lane| {
            if !self.is_previous(lane) {
                return lane;
            }
            Lane {
                iteration: (lane.iteration + width - 1) % width,
                expr: self.exprs[lane.expr].operands[1],
            }
        };
        let wanted: Vec<Lane> = lanes.iter().map(earlier).collect();
        let mut computed = wanted.clone();
        computed.sort_unstable();
        computed.dedup();
        if lanes[0].iteration > lanes[lanes.len() - 1].iteration {
            computed.reverse();
        }
        let row = self.row(&computed);

        let mut sources = Vec::new();
        for (&lane, wanted) in lanes.iter().zip(wanted) {
            let position = computed.iter().position(|&other| other == wanted);
            let position = position.expect("every wanted lane is computed");
            let mut source = self.source_in(&row, position, lane_type);
            if lane.iteration == 0 && self.is_previous(lane) {
                source.vector = self.a_round_earlier(source.vector, lane.expr);
            }
            sources.push(source);
        }
        self.arrange(&sources, lane_type)
    }

    fn a_round_earlier(&mut self, vector: OpId, previous: Expr) -> OpId {
        let key = StateKey::Earlier(vector, previous);
        if let Some(&state) = self.states.get(&key) {
            return state;
        }
        let first = self.invariant(self.exprs[previous].operands[0]);
        let initial = self.splat(first);
        let (index, state) = self.add_state(initial);
        self.round.states[index].next = vector;
        self.states.insert(key, state);
        state
    }

    /// One vector of the counters is a state. The others are constants away from it.
    fn counters(&mut self, lanes: &[Lane], step: i64) -> Vectors {
        let lane_type = self.lane_type(lanes);
        let ty = self.simd.vector_of(lane_type);
        let split = |lane: &Lane| self.exprs.as_offset(self.exprs[lane.expr].operands[0]);
        let (base, _) = split(&lanes[0]);
        let offset = |lane: &Lane| split(lane).1 + i128::from(lane.iteration) * i128::from(step);
        let offsets: Vec<i128> = lanes.iter().map(offset).collect();

        let mut vectors = Vectors::new();
        for chunk in offsets.chunks(ty.lane_count() as usize) {
            let state = self.counter_state(base, step, ty, chunk);
            let held = self.counter_offsets[&state].iter().chain(&[0; 16]);
            let distances: Vec<i128> = chunk.iter().zip(held).map(|(x, y)| x - y).collect();
            let distances = self.numbers(ty, &distances);
            vectors.push(if self.is_zero(distances) {
                state
            } else {
                self.binary(Opcode::Iadd, state, distances)
            });
        }
        vectors
    }

    /// Returns the state for some counters. A new one starts at `offsets` from their base.
    fn counter_state(&mut self, base: Option<Expr>, step: i64, ty: Type, offsets: &[i128]) -> OpId {
        let key = StateKey::Counter(base, step, ty);
        if let Some(&state) = self.states.get(&key) {
            return state;
        }
        let mut initial = self.numbers(ty, offsets);
        if let Some(base) = base {
            let base = self.invariant(base);
            let bases = self.splat(base);
            initial = self.binary(Opcode::Iadd, bases, initial);
        }
        let (index, state) = self.add_state(initial);
        let stride = self.number(ty, i128::from(step) * i128::from(self.round.width));
        self.round.states[index].next = self.binary(Opcode::Iadd, state, stride);
        self.states.insert(key, state);
        self.counter_offsets.insert(state, offsets.to_vec());
        state
    }

    /// A carried value in every lane. That is a state too, so that most rounds need not splat it.
    fn held(&mut self, lanes: &[Lane], carried: usize) -> Vectors {
        let key = StateKey::Splat(lanes[0].expr);
        if !self.states.contains_key(&key) {
            let initial = self.splat(self.round.states[carried].initial);
            let (index, state) = self.add_state(initial);
            self.round.states[index].is_rare = true;
            self.open_states
                .push((index, self.kernel.carried[carried].next));
            self.states.insert(key, state);
        }
        Vectors::from_elem(self.states[&key], self.vector_count(lanes))
    }

    pub fn lane_type(&self, lanes: &[Lane]) -> Type {
        self.exprs[lanes[0].expr].ty
    }

    pub fn vector_count(&self, lanes: &[Lane]) -> usize {
        lanes.len().div_ceil(self.simd.lanes(self.lane_type(lanes)))
    }

    /// Where the lane at `position` of a row is.
    pub fn source_in(&self, row: &[OpId], position: usize, lane_type: Type) -> Source {
        let lanes = self.simd.lanes(lane_type);
        Source {
            vector: row[position / lanes],
            byte: (position % lanes) as u32 * lane_type.bytes(),
        }
    }
}

#[cfg(test)]
mod tests {
    use cranelift_codegen::ir::MemFlagsData;
    use cranelift_codegen::ir::types::I8;
    use fastrand::Rng;

    use super::*;
    use crate::clif::simd::Simd;
    use crate::transform::vector::kernel::{Array, Kernel, Place};

    #[test]
    fn operands_that_change_places_make_no_more_rows_than_there_are_lanes() {
        let mut rng = Rng::with_seed(0);
        let mut kernel = Kernel::default();
        let flags = MemFlagsData::trusted();
        kernel.arrays.push(Array { step: 0, flags });
        let load = |offset| Kind::Load(Place { array: 0, offset });
        let mut level: Vec<Expr> = (0..16)
            .map(|offset| kernel.exprs.intern(load(offset), I8, &[]))
            .collect();
        for _ in 0..14 {
            rng.shuffle(&mut level);
            let difference = |lane: usize| [level[lane], level[(lane + 1) % 16]];
            level = (0..16)
                .map(|lane| {
                    kernel
                        .exprs
                        .intern(Kind::Op(Opcode::Isub), I8, &difference(lane))
                })
                .collect();
        }
        kernel.exits = level.clone();

        let mut builder = Builder::new(&kernel, Simd::Neon, 1, Packing::Packed);
        let lanes = level.iter().map(|&expr| Lane { iteration: 0, expr });
        builder.row(&lanes.collect::<Vec<_>>());
        assert!(builder.is_impossible);
        assert!(builder.rows.len() < 2 * builder.live.len());
    }
}
