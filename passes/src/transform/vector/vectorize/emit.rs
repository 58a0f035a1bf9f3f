//! Writes the vector loop. Each step becomes as many vectors as a round of its type fills.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8X16, I64};
use cranelift_codegen::ir::{
    Block, BlockArg, Endianness, Function, InstBuilder, MemFlagsData, Opcode, Type, Value,
};
use smallvec::SmallVec;

use super::lanes::{Kernel, Place, Reduction, Step};
use crate::analysis::loops::NaturalLoop;
use crate::clif::access;
use crate::clif::constant::{self, Constant};
use crate::clif::edges::{self, Args};
use crate::transform::edit::main_loop::MainLoop;

type Vectors = SmallVec<[Value; 8]>;

struct Emitter<'a> {
    func: &'a mut Function,
    /// Before the loop, and in it.
    setup: Block,
    body: Block,
    width: u32,
    /// The arguments for `body`: the first, and those of its back edge.
    initial: Args,
    next: Args,
    iteration: Value,
    results: Vec<Vectors>,
}

fn vector(lane: Type) -> Type {
    lane.by(16 / lane.bytes())
        .expect("every lane type has a 128-bit vector")
}

fn binary(at: &mut FuncCursor, opcode: Opcode, x: Value, y: Value) -> Value {
    let ty = at.func.dfg.value_type(x);
    let (inst, dfg) = at.ins().Binary(opcode, ty, x, y);
    dfg.first_result(inst)
}

fn cast(at: &mut FuncCursor, value: Value, ty: Type) -> Value {
    if at.func.dfg.value_type(value) == ty {
        value
    } else {
        at.ins().bitcast(
            ty,
            MemFlagsData::new().with_endianness(Endianness::Little),
            value,
        )
    }
}

pub fn emit(
    func: &mut Function,
    lp: &mut NaturalLoop,
    kernel: &Kernel,
    width: u32,
    main_loop: &MainLoop,
) {
    let (setup, length, scalars) = main_loop.begin(func, lp);
    let [done, body] = [(); 2].map(|()| edges::new_block_after(func, setup));
    let mut emitter = Emitter {
        func,
        setup,
        body,
        width,
        initial: Args::new(),
        next: Args::new(),
        iteration: length,
        results: Vec::new(),
    };
    let zero = emitter.before().ins().iconst(I64, 0);
    let [iteration, after] = emitter.recurrence(zero, |at, iteration| {
        at.ins().iadd_imm_u(iteration, i64::from(width))
    });
    emitter.iteration = iteration;
    for (step, ty) in &kernel.steps {
        let vectors = emitter.step(step, *ty);
        emitter.results.push(vectors);
    }
    let start = |reduction: &Reduction| {
        scalars[reduction.position]
            .as_value()
            .expect("the entry is a plain edge")
    };
    let totals: Vec<_> = kernel
        .reductions
        .iter()
        .map(|reduction| emitter.accumulate(reduction, start(reduction)))
        .collect();

    let Emitter {
        func,
        initial,
        next,
        ..
    } = emitter;
    edges::append_jump(func, setup, body, &initial);
    let mut at = FuncCursor::new(func).at_bottom(body);
    let goes_on = at.ins().icmp(IntCC::NotEqual, after, length);
    at.ins().brif(goes_on, body, &next, done, &[]);
    main_loop.resume(&mut at.at_bottom(done), lp, |at, position| {
        let (reduction, &total) = kernel
            .reductions
            .iter()
            .zip(&totals)
            .find(|(reduction, _)| reduction.position == position)
            .expect("the rest are counters");
        let lanes = 0..at.func.dfg.value_type(total).lane_count() as u8;
        BlockArg::Value(lanes.fold(start(reduction), |so_far, lane| {
            let lane = at.ins().extractlane(total, lane);
            binary(at, reduction.opcode, so_far, lane)
        }))
    });
}

impl Emitter<'_> {
    fn before(&mut self) -> FuncCursor<'_> {
        FuncCursor::new(self.func).at_bottom(self.setup)
    }

    fn within(&mut self) -> FuncCursor<'_> {
        FuncCursor::new(self.func).at_bottom(self.body)
    }

    /// A new parameter of the loop, and its next value.
    fn recurrence(
        &mut self,
        start: Value,
        advance: impl FnOnce(&mut FuncCursor, Value) -> Value,
    ) -> [Value; 2] {
        let ty = self.func.dfg.value_type(start);
        let param = self.func.dfg.append_block_param(self.body, ty);
        let next = advance(&mut self.within(), param);
        self.initial.push(start.into());
        self.next.push(next.into());
        [param, next]
    }

    fn address(&mut self, place: &Place, lane: Type) -> Value {
        let (start, iteration) = (place.start.emit(&mut self.before()), self.iteration);
        access::indexed(&mut self.within(), start, iteration, lane.bytes().into())
    }

    /// `first`, `first + step` and so on.
    fn ramp(at: &mut FuncCursor, lane: Type, first: i128, step: i128) -> Value {
        let bytes = |index| {
            Constant::new(lane, (first + index * step) as u128)
                .bits()
                .to_le_bytes()
                .into_iter()
                .take(lane.bytes() as usize)
        };
        let handle = constant::intern(
            at.func,
            (0..i128::from(16 / lane.bytes())).flat_map(bytes).collect(),
        );
        at.ins().vconst(vector(lane), handle)
    }

    fn each<const N: usize>(
        &mut self,
        operands: [usize; N],
        mut make: impl FnMut(&mut FuncCursor, [Value; N]) -> Value,
    ) -> Vectors {
        let operands = operands.map(|operand| self.results[operand].clone());
        (0..operands[0].len())
            .map(|part| {
                make(
                    &mut self.within(),
                    operands.each_ref().map(|vectors| vectors[part]),
                )
            })
            .collect()
    }

    fn step(&mut self, step: &Step, lane: Type) -> Vectors {
        let (ty, width) = (vector(lane), i128::from(self.width));
        let parts = 0..(self.width * lane.bytes() / 16) as i32;
        match *step {
            Step::Splat(ref scalar) => {
                let scalar = scalar.emit(&mut self.before());
                Vectors::from_elem(self.before().ins().splat(ty, scalar), parts.len())
            }
            Step::Counter(ref start, step) => {
                let mut at = self.before();
                let start = start.emit(&mut at);
                let (start, ramp) = (
                    at.ins().splat(ty, start),
                    Self::ramp(&mut at, lane, 0, step),
                );
                let plus = |at: &mut FuncCursor, vector, iterations| {
                    let distance = Self::ramp(at, lane, iterations * step, 0);
                    if iterations == 0 {
                        vector
                    } else {
                        at.ins().iadd(vector, distance)
                    }
                };
                let start = at.ins().iadd(start, ramp);
                let [first, _] = self.recurrence(start, |at, first| plus(at, first, width));
                parts
                    .map(|part| {
                        plus(
                            &mut self.within(),
                            first,
                            i128::from(part) * i128::from(ty.lane_count()),
                        )
                    })
                    .collect()
            }
            Step::Load(ref place) => {
                let address = self.address(place, lane);
                parts
                    .map(|part| {
                        self.within()
                            .ins()
                            .load(ty, place.flags, address, place.offset + 16 * part)
                    })
                    .collect()
            }
            Step::Store(ref place, value) => {
                let (address, vectors) = (self.address(place, lane), self.results[value].clone());
                vectors.iter().zip(parts).for_each(|(&vector, part)| {
                    _ = self.within().ins().store(
                        place.flags,
                        vector,
                        address,
                        place.offset + 16 * part,
                    )
                });
                vectors
            }
            Step::Unary(opcode, x) => self.each([x], |at, [x]| {
                let (inst, dfg) = at.ins().Unary(opcode, ty, x);
                dfg.first_result(inst)
            }),
            Step::Binary(opcode, x, y) => self.each([x, y], |at, [x, y]| binary(at, opcode, x, y)),
            Step::Shift(opcode, x, ref amount) => {
                let amount = amount.emit(&mut self.before());
                self.each([x], |at, [x]| binary(at, opcode, x, amount))
            }
            Step::Compare(cond, x, y) => self.each([x, y], |at, [x, y]| at.ins().icmp(cond, x, y)),
            Step::FloatCompare(cond, x, y) => {
                self.each([x, y], |at, [x, y]| at.ins().fcmp(cond, x, y))
            }
            Step::Select(mask, yes, no) => self.each([mask, yes, no], |at, [mask, yes, no]| {
                let mask = cast(at, mask, ty);
                at.ins().bitselect(mask, yes, no)
            }),
            Step::Widen(is_signed, x) => {
                let (narrow, mut at) = (self.results[x].clone(), self.within());
                let halves = |x| {
                    if is_signed {
                        [at.ins().swiden_low(x), at.ins().swiden_high(x)]
                    } else {
                        [at.ins().uwiden_low(x), at.ins().uwiden_high(x)]
                    }
                };
                narrow.into_iter().flat_map(halves).collect()
            }
            Step::Narrow(x) => {
                let (wide, size, mut at) =
                    (self.results[x].clone(), lane.bytes() as u8, self.within());
                let low_halves = at
                    .func
                    .dfg
                    .immediates
                    .push((0..32).filter(|byte| byte / size % 2 == 0).collect());
                let pack = |pair: &[Value]| {
                    let [low, high] = [pair[0], pair[1]].map(|vector| cast(&mut at, vector, I8X16));
                    let packed = at.ins().shuffle(low, high, low_halves);
                    cast(&mut at, packed, ty)
                };
                wide.chunks(2).map(pack).collect()
            }
        }
    }

    /// Returns the lanes' totals so far. They start from what changes nothing.
    fn accumulate(
        &mut self,
        &Reduction {
            opcode, operand, ..
        }: &Reduction,
        start: Value,
    ) -> Value {
        let mut vectors = self.results[operand].clone();
        let (ty, mut at) = (self.func.dfg.value_type(vectors[0]), self.before());
        let neutral = if matches!(opcode, Opcode::Iadd | Opcode::Bxor) {
            constant::zero(&mut at, ty)
        } else {
            at.ins().splat(ty, start)
        };
        while vectors.len() > 1 {
            vectors = vectors
                .chunks(2)
                .map(|pair| binary(&mut self.within(), opcode, pair[0], pair[1]))
                .collect();
        }
        self.recurrence(neutral, |at, total| binary(at, opcode, total, vectors[0]))[1]
    }
}
