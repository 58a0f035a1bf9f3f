//! Makes the operations of a round, shares equal ones, and gives each its cost.

use cranelift_codegen::ir::{Opcode, Type};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{Lane, Node, Op, OpId, OpKind, Packing, Round, State, Vectors};
use crate::clif::constant::Constant;
use crate::clif::simd::Simd;
use crate::transform::vector::kernel::{self, Expr, Exprs, Kernel};

pub struct Builder<'a> {
    pub kernel: &'a Kernel,
    pub exprs: &'a Exprs,
    /// The expressions that are in use, operands first.
    pub live: Vec<Expr>,
    pub simd: Simd,
    pub round: Round,
    /// Whether something has turned out not to work at this width.
    pub is_impossible: bool,
    pub rows: FxHashMap<Vec<Lane>, Vectors>,
    pub scalars: FxHashMap<Lane, OpId>,
    pub states: FxHashMap<StateKey, OpId>,
    /// The scalar states that have no next value yet, each with the expression that gives it.
    pub open_states: Vec<(usize, Expr)>,
    /// The lanes of each vector counter, less its base.
    pub counter_offsets: FxHashMap<OpId, Vec<i128>>,
    index: FxHashMap<Node, OpId>,
}

/// What a state is kept for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum StateKey {
    /// An expression in the round's first iteration.
    Scalar(Expr),
    /// A vector of the counters with this base, step and type.
    Counter(Option<Expr>, i64, Type),
    /// This vector as it was a round earlier, for the sake of a `Previous`.
    Earlier(OpId, Expr),
    /// A `Held` in every lane.
    Splat(Expr),
}

impl<'a> Builder<'a> {
    pub fn new(kernel: &'a Kernel, simd: Simd, width: u32, packing: Packing) -> Self {
        let mut builder = Self {
            kernel,
            exprs: &kernel.exprs,
            live: kernel.live_exprs(),
            simd,
            round: Round {
                width,
                packing,
                arrays: kernel.arrays.clone(),
                ..Round::default()
            },
            is_impossible: false,
            rows: FxHashMap::default(),
            scalars: FxHashMap::default(),
            states: FxHashMap::default(),
            open_states: Vec::new(),
            counter_offsets: FxHashMap::default(),
            index: FxHashMap::default(),
        };
        builder.add_carried_states();
        builder
    }

    pub fn op(&mut self, kind: OpKind, ty: Type, operands: &[OpId], cost: Option<u32>) -> OpId {
        let node = Node {
            kind,
            ty,
            operands: SmallVec::from_slice(operands),
        };
        if let Some(&op) = self.index.get(&node) {
            return op;
        }
        let ops = &mut self.round.ops;
        let is_invariant = match kind {
            OpKind::State(_) | OpKind::Load(..) | OpKind::Gather(_) | OpKind::MaskedLoad(_) => {
                false
            }
            _ => operands.iter().all(|&operand| ops[operand].is_invariant),
        };
        let op = ops.push(Op {
            node: node.clone(),
            cost,
            is_invariant,
        });
        self.index.insert(node, op);
        op
    }

    pub fn node(&self, op: OpId) -> &Node {
        &self.round.ops[op].node
    }

    pub fn type_of(&self, op: OpId) -> Type {
        self.node(op).ty
    }

    /// Applies `opcode` to scalars or to vectors, at its usual cost.
    pub fn inst(&mut self, opcode: Opcode, ty: Type, operands: &[OpId]) -> OpId {
        let cost = if ty.is_vector() {
            self.simd.cost(opcode, ty.lane_type())
        } else {
            Some(kernel::scalar_cost(opcode))
        };
        self.op(OpKind::Inst(opcode), ty, operands, cost)
    }

    pub fn binary(&mut self, opcode: Opcode, x: OpId, y: OpId) -> OpId {
        self.inst(opcode, self.type_of(x), &[x, y])
    }

    pub fn constant(&mut self, ty: Type, bits: u128) -> OpId {
        let cost = u32::from(!ty.is_int());
        self.op(OpKind::Constant(bits), ty, &[], Some(cost))
    }

    pub fn number(&mut self, ty: Type, number: i128) -> OpId {
        let lanes = vec![number; ty.lane_count() as usize];
        self.numbers(ty, &lanes)
    }

    /// The constant whose first lanes hold `numbers`.
    pub fn numbers(&mut self, ty: Type, numbers: &[i128]) -> OpId {
        let lane_type = ty.lane_type();
        let mut bits = 0;
        for (lane, &number) in (0..).zip(numbers) {
            bits |= Constant::new(lane_type, number as u128).bits() << (lane * lane_type.bits());
        }
        self.constant(ty, bits)
    }

    pub fn is_zero(&self, op: OpId) -> bool {
        self.node(op).kind == OpKind::Constant(0)
    }

    /// Reinterprets a vector as one with lanes of `lane_type`.
    pub fn cast(&mut self, vector: OpId, lane_type: Type) -> OpId {
        let ty = self.simd.vector_of(lane_type);
        let vector = self.uncast(vector);
        if self.type_of(vector) == ty {
            return vector;
        }
        self.op(OpKind::Inst(Opcode::Bitcast), ty, &[vector], Some(0))
    }

    pub fn uncast(&self, vector: OpId) -> OpId {
        let node = self.node(vector);
        match node.kind {
            OpKind::Inst(Opcode::Bitcast) => node.operands[0],
            _ => vector,
        }
    }

    pub fn splat(&mut self, scalar: OpId) -> OpId {
        let lane_type = self.type_of(scalar);
        let ty = self.simd.vector_of(lane_type);
        if let OpKind::Constant(bits) = self.node(scalar).kind {
            return self.number(ty, bits as i128);
        }
        let cost = self.move_cost(scalar);
        self.op(OpKind::Inst(Opcode::Splat), ty, &[scalar], Some(cost))
    }

    pub fn insert(&mut self, vector: OpId, scalar: OpId, lane: usize) -> OpId {
        let cost = self.move_cost(scalar);
        let ty = self.type_of(vector);
        self.op(
            OpKind::Insert(lane as u8),
            ty,
            &[vector, scalar],
            Some(cost),
        )
    }

    pub fn extract(&mut self, vector: OpId, lane: usize) -> OpId {
        let ty = self.type_of(vector).lane_type();
        let cost = u32::from(ty.is_int()) + u32::from(lane != 0);
        self.op(OpKind::Extract(lane as u8), ty, &[vector], Some(cost))
    }

    /// The cost of moving `scalar` into a vector. An integer has to cross between register files.
    fn move_cost(&self, scalar: OpId) -> u32 {
        let node = self.node(scalar);
        let is_loaded = matches!(node.kind, OpKind::Load(..) | OpKind::Gather(_));
        1 + u32::from(node.ty.is_int() && !is_loaded)
    }

    /// Adds a state that stays at `initial` until the caller gives it a next value. Returns its
    /// index and its operation.
    pub fn add_state(&mut self, initial: OpId) -> (usize, OpId) {
        let index = self.round.states.len();
        let op = self.op(OpKind::State(index), self.type_of(initial), &[], Some(0));
        self.round.states.push(State {
            op,
            initial,
            next: op,
            is_rare: false,
            is_live_out: false,
        });
        (index, op)
    }

    /// The lanes of `expr`, in the order of the iterations.
    pub fn lanes_of(&self, expr: Expr) -> Vec<Lane> {
        let lane = |iteration| Lane { iteration, expr };
        (0..self.round.width).map(lane).collect()
    }

    /// The lane of `expr` in the round's last iteration.
    pub fn last_lane(&self, expr: Expr) -> Lane {
        let iteration = self.round.width - 1;
        Lane { iteration, expr }
    }
}
