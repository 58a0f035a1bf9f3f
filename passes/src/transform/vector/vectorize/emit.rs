//! Writes the vector loop for a [`Kernel`](super::Kernel). Each step becomes as many vectors as a
//! round of its lanes fills.
//!
//! ```text
//! setup:               splats, the bases of arrays, and the first value of each recurrence
//! body(i, totals):     one round; goto body(i + width, new totals) unless that makes `length`
//! done:                combine the lanes of each total; go on to the remainder loop
//! ```

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8X16, I64};
use cranelift_codegen::ir::{
    Block, Endianness, Function, InstBuilder, MemFlagsData, Opcode, Type, Value,
};
use smallvec::SmallVec;

use super::Plan;
use super::kernel::{Array, Reduction, Step, StepId, StepKind, VECTOR_BYTES};
use crate::analysis::loops::NaturalLoop;
use crate::analysis::symbolic::Sign;
use crate::clif::access;
use crate::clif::constant::{self, Constant};
use crate::clif::edges::{self, Args};
use crate::transform::edit::expand::Expansion;

/// The vectors that hold one step's lanes for a round, earliest iterations first.
type Vectors = SmallVec<[Value; 8]>;

struct Emitter<'a> {
    func: &'a mut Function,
    setup: Block,
    body: Block,
    /// The iterations in a round.
    width: u32,
    /// The parameter of `body` that counts the iterations before this round.
    iteration: Value,
    /// The value of `iteration` in the next round.
    next_iteration: Value,
    /// The arguments that `setup` passes to `body`.
    initial_args: Args,
    /// The arguments of the back edge.
    next_args: Args,
    /// The vectors of each step so far.
    results: Vec<Vectors>,
}

pub fn vector_loop(func: &mut Function, lp: &mut NaturalLoop, plan: &Plan) {
    let Plan {
        kernel,
        width,
        main_loop,
    } = plan;
    let setup = main_loop.begin(func, lp);
    let done = edges::new_block_after(func, setup.block);
    let body = edges::new_block_after(func, setup.block);

    let mut emitter = Emitter::new(func, setup.block, body, *width);
    for step in &kernel.steps {
        let vectors = emitter.step(step);
        emitter.results.push(vectors);
    }
    let mut totals = Vec::new();
    for reduction in &kernel.reductions {
        totals.push(emitter.accumulate(reduction));
    }
    emitter.close_loop(setup.length, done);

    let mut at = FuncCursor::new(func).at_bottom(done);
    main_loop.resume(&mut at, lp, |at, position| {
        let index = kernel
            .reduction_at(position)
            .expect("the rest are counters");
        let start = setup.initial_args[position]
            .as_value()
            .expect("the entry is a plain edge");
        reduce_lanes(at, kernel.reductions[index].opcode, start, totals[index]).into()
    });
}

/// The loop itself.
impl<'a> Emitter<'a> {
    /// Gives `body` its first parameter, which counts iterations from zero, `width` at a time.
    fn new(func: &'a mut Function, setup: Block, body: Block, width: u32) -> Self {
        let zero = FuncCursor::new(func).at_bottom(setup).ins().iconst(I64, 0);
        let iteration = func.dfg.append_block_param(body, I64);
        let mut at = FuncCursor::new(func).at_bottom(body);
        let next_iteration = at.ins().iadd_imm_u(iteration, i64::from(width));
        Self {
            func,
            setup,
            body,
            width,
            iteration,
            next_iteration,
            initial_args: Args::from_elem(zero.into(), 1),
            next_args: Args::from_elem(next_iteration.into(), 1),
            results: Vec::new(),
        }
    }

    /// Adds a parameter to the loop. The caller must add its next value to `next_args`.
    fn add_param(&mut self, initial: Value) -> Value {
        self.initial_args.push(initial.into());
        let ty = self.func.dfg.value_type(initial);
        self.func.dfg.append_block_param(self.body, ty)
    }

    /// Ends both blocks. The loop leaves for `done` once it has done `length` iterations.
    fn close_loop(self, length: Value, done: Block) {
        edges::append_jump(self.func, self.setup, self.body, &self.initial_args);
        let mut at = FuncCursor::new(self.func).at_bottom(self.body);
        let goes_on = at.ins().icmp(IntCC::NotEqual, self.next_iteration, length);
        at.ins()
            .brif(goes_on, self.body, &self.next_args, done, &[]);
    }

    fn in_setup(&mut self) -> FuncCursor<'_> {
        FuncCursor::new(self.func).at_bottom(self.setup)
    }

    fn in_body(&mut self) -> FuncCursor<'_> {
        FuncCursor::new(self.func).at_bottom(self.body)
    }
}

/// The steps of a round.
impl Emitter<'_> {
    fn step(&mut self, step: &Step) -> Vectors {
        let lane_type = step.lane_type;
        let ty = vector_type(lane_type);
        match step.kind {
            StepKind::Splat(ref scalar) => self.splat(scalar, lane_type),
            StepKind::Counter { ref start, stride } => self.counter(start, stride, lane_type),
            StepKind::Load(ref array) => self.load(array, lane_type),
            StepKind::Store(ref array, stored) => self.store(array, stored, lane_type),
            StepKind::Unary(opcode, a) => self.lanewise([a], |at, [a]| unary(at, opcode, ty, a)),
            StepKind::Binary(opcode, a, b) => {
                self.lanewise([a, b], |at, [a, b]| binary(at, opcode, a, b))
            }
            StepKind::Shift(opcode, a, ref amount) => {
                let amount = amount.emit(&mut self.in_setup());
                self.lanewise([a], |at, [a]| binary(at, opcode, a, amount))
            }
            StepKind::Compare(cond, a, b) => {
                self.lanewise([a, b], |at, [a, b]| at.ins().icmp(cond, a, b))
            }
            StepKind::FloatCompare(cond, a, b) => {
                self.lanewise([a, b], |at, [a, b]| at.ins().fcmp(cond, a, b))
            }
            StepKind::Select {
                mask,
                if_true,
                if_false,
            } => self.lanewise([mask, if_true, if_false], |at, [mask, a, b]| {
                let mask = bitcast(at, mask, ty);
                at.ins().bitselect(mask, a, b)
            }),
            StepKind::Widen(sign, narrow) => self.widen(narrow, sign),
            StepKind::Narrow(wide) => self.narrow(wide, lane_type),
        }
    }

    /// The number of vectors that a round of `lane_type` fills.
    fn vector_count(&self, lane_type: Type) -> u32 {
        self.width * lane_type.bytes() / VECTOR_BYTES
    }

    /// Calls `emit` on the first vector of each operand, then on the second of each, and so on.
    fn lanewise<const N: usize>(
        &mut self,
        operands: [StepId; N],
        mut emit: impl FnMut(&mut FuncCursor, [Value; N]) -> Value,
    ) -> Vectors {
        let mut vectors = Vectors::new();
        for index in 0..self.results[operands[0]].len() {
            let args = operands.map(|operand| self.results[operand][index]);
            vectors.push(emit(&mut self.in_body(), args));
        }
        vectors
    }

    fn splat(&mut self, scalar: &Expansion, lane_type: Type) -> Vectors {
        let mut at = self.in_setup();
        let scalar = scalar.emit(&mut at);
        let vector = at.ins().splat(vector_type(lane_type), scalar);
        Vectors::from_elem(vector, self.vector_count(lane_type) as usize)
    }

    /// Makes a parameter of a counter's first vector. Its others are constants away from that.
    fn counter(&mut self, start: &Expansion, stride: i128, lane_type: Type) -> Vectors {
        let ty = vector_type(lane_type);
        let mut at = self.in_setup();
        let start = start.emit(&mut at);
        let starts = at.ins().splat(ty, start);
        let offsets = progression(&mut at, lane_type, 0, stride);
        let initial = at.ins().iadd(starts, offsets);

        let first = self.add_param(initial);
        let next = self.advanced(first, stride, self.width);
        self.next_args.push(next.into());

        let mut vectors = Vectors::new();
        for index in 0..self.vector_count(lane_type) {
            vectors.push(self.advanced(first, stride, index * ty.lane_count()));
        }
        vectors
    }

    /// Returns what the vector `counter` holds so many `iterations` later.
    fn advanced(&mut self, counter: Value, stride: i128, iterations: u32) -> Value {
        let lane_type = self.func.dfg.value_type(counter).lane_type();
        let mut at = self.in_body();
        let distance = progression(&mut at, lane_type, i128::from(iterations) * stride, 0);
        if iterations == 0 {
            counter
        } else {
            at.ins().iadd(counter, distance)
        }
    }

    fn load(&mut self, array: &Array, lane_type: Type) -> Vectors {
        let ty = vector_type(lane_type);
        let address = self.address(array, lane_type);
        let mut vectors = Vectors::new();
        for index in 0..self.vector_count(lane_type) {
            let offset = vector_offset(array, index);
            vectors.push(self.in_body().ins().load(ty, array.flags, address, offset));
        }
        vectors
    }

    fn store(&mut self, array: &Array, stored: StepId, lane_type: Type) -> Vectors {
        let address = self.address(array, lane_type);
        let vectors = self.results[stored].clone();
        for (&vector, index) in vectors.iter().zip(0..self.vector_count(lane_type)) {
            let offset = vector_offset(array, index);
            self.in_body()
                .ins()
                .store(array.flags, vector, address, offset);
        }
        vectors
    }

    /// Returns the address of the round's first element, without the array's offset.
    fn address(&mut self, array: &Array, lane_type: Type) -> Value {
        let base = array.base.emit(&mut self.in_setup());
        let iteration = self.iteration;
        access::indexed(
            &mut self.in_body(),
            base,
            iteration,
            lane_type.bytes().into(),
        )
    }

    /// Makes two vectors of each one.
    fn widen(&mut self, narrow: StepId, sign: Sign) -> Vectors {
        let narrow = self.results[narrow].clone();
        let mut at = self.in_body();
        let mut vectors = Vectors::new();
        for vector in narrow {
            let halves = match sign {
                Sign::Signed => [at.ins().swiden_low(vector), at.ins().swiden_high(vector)],
                Sign::Unsigned => [at.ins().uwiden_low(vector), at.ins().uwiden_high(vector)],
            };
            vectors.extend(halves);
        }
        vectors
    }

    /// Makes one vector of each two. CLIF's narrowing instructions saturate, so a shuffle picks the
    /// low half of each lane instead.
    fn narrow(&mut self, wide: StepId, lane_type: Type) -> Vectors {
        let lane_bytes = lane_type.bytes() as u8;
        let is_in_low_half = |byte: &u8| (byte / lane_bytes).is_multiple_of(2);
        let low_bytes = (0..2 * VECTOR_BYTES as u8).filter(is_in_low_half).collect();
        let low_bytes = self.func.dfg.immediates.push(low_bytes);

        let wide = self.results[wide].clone();
        let mut at = self.in_body();
        let mut vectors = Vectors::new();
        for pair in wide.chunks(2) {
            let first = bitcast(&mut at, pair[0], I8X16);
            let second = bitcast(&mut at, pair[1], I8X16);
            let packed = at.ins().shuffle(first, second, low_bytes);
            vectors.push(bitcast(&mut at, packed, vector_type(lane_type)));
        }
        vectors
    }

    /// Keeps a total for each lane, and returns those totals after the round.
    fn accumulate(&mut self, reduction: &Reduction) -> Value {
        let opcode = reduction.opcode;
        let mut vectors = self.results[reduction.operand].clone();
        let ty = self.func.dfg.value_type(vectors[0]);

        // The scalar's own start is combined with the lanes' totals after the loop.
        let mut at = self.in_setup();
        let neutral = if reduction.identity.bits() == 0 {
            constant::zero(&mut at, ty)
        } else {
            let identity = reduction.identity.materialize(&mut at);
            at.ins().splat(ty, identity)
        };

        // Combine the round's vectors as a tree, so that one operation waits for the last round.
        while vectors.len() > 1 {
            let mut combined = Vectors::new();
            for pair in vectors.chunks(2) {
                combined.push(binary(&mut self.in_body(), opcode, pair[0], pair[1]));
            }
            vectors = combined;
        }
        let totals = self.add_param(neutral);
        let next = binary(&mut self.in_body(), opcode, totals, vectors[0]);
        self.next_args.push(next.into());
        next
    }
}

fn vector_type(lane_type: Type) -> Type {
    lane_type
        .by(VECTOR_BYTES / lane_type.bytes())
        .expect("every lane type has a 128-bit vector")
}

/// The offset for the access of a round's vector at `index`.
fn vector_offset(array: &Array, index: u32) -> i32 {
    array.offset + (index * VECTOR_BYTES) as i32
}

/// Emits the constant vector `[first, first + stride, first + 2 × stride, …]`.
fn progression(at: &mut FuncCursor, lane_type: Type, first: i128, stride: i128) -> Value {
    let ty = vector_type(lane_type);
    let mut bytes = Vec::with_capacity(VECTOR_BYTES as usize);
    for lane in 0..i128::from(ty.lane_count()) {
        let number = Constant::new(lane_type, (first + lane * stride) as u128);
        bytes.extend_from_slice(&number.bits().to_le_bytes()[..lane_type.bytes() as usize]);
    }
    let handle = constant::intern(at.func, bytes.into());
    at.ins().vconst(ty, handle)
}

/// Combines `start` with each lane of `vector`.
fn reduce_lanes(at: &mut FuncCursor, opcode: Opcode, start: Value, vector: Value) -> Value {
    let mut result = start;
    for index in 0..at.func.dfg.value_type(vector).lane_count() as u8 {
        let lane = at.ins().extractlane(vector, index);
        result = binary(at, opcode, result, lane);
    }
    result
}

fn unary(at: &mut FuncCursor, opcode: Opcode, ty: Type, operand: Value) -> Value {
    let (inst, dfg) = at.ins().Unary(opcode, ty, operand);
    dfg.first_result(inst)
}

fn binary(at: &mut FuncCursor, opcode: Opcode, lhs: Value, rhs: Value) -> Value {
    let ty = at.func.dfg.value_type(lhs);
    let (inst, dfg) = at.ins().Binary(opcode, ty, lhs, rhs);
    dfg.first_result(inst)
}

/// Reinterprets the vector `value` as `ty`, unless it has that type already.
fn bitcast(at: &mut FuncCursor, value: Value, ty: Type) -> Value {
    if at.func.dfg.value_type(value) == ty {
        return value;
    }
    let flags = MemFlagsData::new().with_endianness(Endianness::Little);
    at.ins().bitcast(ty, flags, value)
}
