//! Random loop nests, in functions of two pointers and two sizes.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{
    AbiParam, Block, Function, InstBuilder, MemFlagsData, Opcode, StackSlotData, StackSlotKind,
    Type, Value,
};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext, Variable};
use fastrand::Rng;

use crate::testing;

/// An array starts in the middle of its slot, so that subscripts can be negative.
pub const SLOT_SIZE: u32 = 4096;
const DEEPEST_NEST: usize = 3;

struct Generator<'a> {
    builder: FunctionBuilder<'a>,
    rng: Rng,
    /// Of sizes, counters and elements.
    ty: Type,
    sizes: [Value; 2],
    arrays: Vec<Value>,
    counters: Vec<Value>,
    /// The wrap-around, periodic and linear variables and the pointers that the enclosing loops
    /// keep.
    followers: Vec<Value>,
    cursors: Vec<Value>,
    exits: Vec<Block>,
    total: Variable,
    /// Used again, these make accesses meet far more often than chance would.
    subscripts: Vec<Value>,
    /// How rare the features are that defeat exactness.
    tameness: u32,
    statements_left: u32,
}

pub fn random_function(seed: u64) -> Function {
    let mut rng = testing::scrambled_rng(seed);
    let ty = rng.choice([I64, I64, I64, I32, I32, I8]).unwrap();
    let (mut func, mut context) = (Function::new(), FunctionBuilderContext::new());
    func.signature
        .params
        .extend([I64, I64, ty, ty].map(AbiParam::new));
    func.signature.returns.push(AbiParam::new(ty));
    let mut builder = FunctionBuilder::new(&mut func, &mut context);
    let (entry, total) = (builder.create_block(), builder.declare_var(ty));
    builder.append_block_params_for_function_params(entry);
    builder.switch_to_block(entry);
    let [p, q, n, m] = builder.block_params(entry).try_into().unwrap();
    builder.def_var(total, m);
    let mut arrays = vec![p, q];
    for _ in 0..rng.u8(..3) {
        let slot = builder.create_sized_stack_slot(StackSlotData::new(
            StackSlotKind::ExplicitSlot,
            SLOT_SIZE,
            3,
        ));
        arrays.push(builder.ins().stack_addr(I64, slot, SLOT_SIZE as i32 / 2));
    }
    rng.shuffle(&mut arrays);
    arrays.truncate(rng.usize(1..4));
    let mut generator = Generator {
        builder,
        ty,
        sizes: [n, m],
        arrays,
        counters: Vec::new(),
        followers: Vec::new(),
        cursors: Vec::new(),
        exits: Vec::new(),
        total,
        subscripts: Vec::new(),
        tameness: rng.choice([4, 10, 40]).unwrap(),
        statements_left: rng.u32(1..5),
        rng,
    };
    generator.nest();
    while generator.statements_left != 0 {
        generator.statement();
    }
    let Generator { mut builder, .. } = generator;
    let total = builder.use_var(total);
    builder.ins().return_(&[total]);
    testing::finish(builder);
    func
}

impl Generator<'_> {
    fn rarely(&mut self) -> bool {
        self.rng.u32(..self.tameness) == 0
    }

    fn pick<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.rng.usize(..N)]
    }

    fn number(&mut self, choices: std::ops::Range<i64>) -> Value {
        let number = self.rng.i64(choices);
        self.builder.ins().iconst(self.ty, number)
    }

    fn binary(&mut self, opcode: Opcode, x: Value, y: Value) -> Value {
        let ty = self.builder.func.dfg.value_type(x);
        let (inst, dfg) = self.builder.ins().Binary(opcode, ty, x, y);
        dfg.first_result(inst)
    }

    fn with_number(&mut self, opcode: Opcode, x: Value, number: i64) -> Value {
        let ty = self.builder.func.dfg.value_type(x);
        let number = self.builder.ins().iconst(ty, number);
        self.binary(opcode, x, number)
    }

    fn resized(&mut self, value: Value, ty: Type) -> Value {
        match self
            .builder
            .func
            .dfg
            .value_type(value)
            .bits()
            .cmp(&ty.bits())
        {
            std::cmp::Ordering::Equal => value,
            std::cmp::Ordering::Greater => self.builder.ins().ireduce(ty, value),
            std::cmp::Ordering::Less if self.rarely() => self.builder.ins().uextend(ty, value),
            std::cmp::Ordering::Less => self.builder.ins().sextend(ty, value),
        }
    }

    fn counter(&mut self) -> Value {
        match self.counters.last() {
            None => self.number(0..3),
            Some(&innermost) if self.rng.bool() => innermost,
            Some(_) => *self.rng.choice(&self.counters).unwrap(),
        }
    }

    fn affine(&mut self) -> Value {
        let (counter, other, size) = (self.counter(), self.counter(), self.pick(self.sizes));
        let (opcode, offset) = (
            self.pick([Opcode::Iadd, Opcode::Isub]),
            self.pick([0, 0, 0, 1, -1, 2]),
        );
        let sum = match self.rng.u8(..12) {
            0 => self.number(0..3),
            1 => self.binary(opcode, counter, other),
            2 => self.binary(opcode, size, counter),
            3 => {
                // The last factor makes the narrowest type wrap.
                let factor = self.pick([2, 2, 3, -1, if self.ty == I8 { 64 } else { 4 }]);
                self.with_number(Opcode::Imul, counter, factor)
            }
            _ => counter,
        };
        if offset == 0 {
            sum
        } else {
            self.with_number(Opcode::Iadd, sum, offset)
        }
    }

    fn subscript(&mut self) -> Value {
        if let Some(&old) = self
            .rng
            .choice(&self.subscripts)
            .filter(|_| self.rng.u8(..3) == 0)
        {
            return old;
        }
        let affine = self.affine();
        let subscript = match self.rng.u8(..12) {
            _ if self.rarely() => self.load_at(affine),
            0 | 1 if !self.followers.is_empty() => *self.rng.choice(&self.followers).unwrap(),
            2 | 3 if self.counters.len() > 1 => {
                let row = self.counter();
                let start = self.binary(Opcode::Imul, row, self.sizes[0]);
                self.binary(Opcode::Iadd, start, affine)
            }
            4 => {
                use Opcode::*;
                let (opcode, number) =
                    self.pick([(Band, 1), (Band, 3), (Urem, 3), (Smin, 2), (Umax, 1)]);
                self.with_number(opcode, affine, number)
            }
            _ => affine,
        };
        self.subscripts.push(subscript);
        subscript
    }

    /// The address, the offset and the type of an access.
    fn place(&mut self, subscript: Value) -> (Value, i32, Type) {
        let mut array = *self.rng.choice(&self.arrays).unwrap();
        if self.rarely() && self.rarely() {
            let (condition, other) = (self.condition(), *self.rng.choice(&self.arrays).unwrap());
            array = self.builder.ins().select(condition, array, other);
        }
        let address = match self.rng.choice(&self.cursors) {
            Some(&cursor) if self.rng.bool() => cursor,
            _ => {
                let index = self.resized(subscript, I64);
                let distance = self.with_number(Opcode::Imul, index, self.ty.bytes().into());
                self.binary(Opcode::Iadd, array, distance)
            }
        };
        match self.rarely() {
            true => (
                address,
                self.pick([0, 0, 1, 4, -4, 8]),
                self.pick([I8, I16, I32, I64]),
            ),
            false => (address, 0, self.ty),
        }
    }

    fn load_at(&mut self, subscript: Value) -> Value {
        let (address, offset, ty) = self.place(subscript);
        let value = self
            .builder
            .ins()
            .load(ty, MemFlagsData::new().with_notrap(), address, offset);
        self.resized(value, self.ty)
    }

    fn load(&mut self) -> Value {
        let subscript = self.subscript();
        self.load_at(subscript)
    }

    fn operand(&mut self) -> Value {
        if self.rng.bool() {
            self.load()
        } else {
            self.affine()
        }
    }

    fn condition(&mut self) -> Value {
        let x = if self.rarely() {
            self.load()
        } else {
            self.subscript()
        };
        let y = if self.rng.bool() {
            self.affine()
        } else {
            self.number(0..3)
        };
        let cond = *self.rng.choice(IntCC::all()).unwrap();
        self.builder.ins().icmp(cond, x, y)
    }

    /// Generates code that may not run, whose values are of no use afterwards.
    fn scoped(&mut self, generate: impl FnOnce(&mut Self)) {
        let known = self.subscripts.len();
        generate(self);
        self.subscripts.truncate(known);
    }

    fn statements(&mut self) {
        self.statement();
        while self.statements_left != 0 && self.rng.u8(..3) != 0 {
            self.statement();
        }
    }

    fn statement(&mut self) {
        match self.rng.u8(..10) {
            _ if self.statements_left == 0 => self.assignment(),
            0..7 if self.counters.is_empty() => self.nest(),
            0..3 if self.counters.len() < DEEPEST_NEST => self.nest(),
            3 => self.branch(),
            _ if !self.exits.is_empty() && self.rarely() && self.rng.bool() => {
                let (condition, next) = (self.condition(), self.builder.create_block());
                let exit = *self.rng.choice(&self.exits).unwrap();
                self.builder.ins().brif(condition, exit, &[], next, &[]);
                self.builder.switch_to_block(next);
            }
            _ => self.assignment(),
        }
    }

    fn assignment(&mut self) {
        use Opcode::*;
        self.statements_left = self.statements_left.saturating_sub(1);
        let (kind, opcode) = (
            self.rng.u8(..8),
            self.pick([Iadd, Iadd, Iadd, Isub, Bxor, Smax]),
        );
        if kind == 0 {
            let (old, value) = (self.builder.use_var(self.total), self.load());
            let new = self.binary(opcode, old, value);
            return self.builder.def_var(self.total, new);
        }
        let (value, subscript, flags) = (
            self.operand(),
            self.subscript(),
            MemFlagsData::new().with_notrap(),
        );
        let (address, offset, ty) = self.place(subscript);
        let mut value = self.resized(value, ty);
        if kind < 3 {
            let old = self.builder.ins().load(ty, flags, address, offset);
            value = self.binary(opcode, old, value);
        }
        self.builder.ins().store(flags, value, address, offset);
    }

    fn branch(&mut self) {
        let (condition, [yes, no, join]) = (
            self.condition(),
            [(); 3].map(|()| self.builder.create_block()),
        );
        self.builder.ins().brif(condition, yes, &[], no, &[]);
        for (arm, is_empty) in [(yes, false), (no, self.rng.bool())] {
            self.builder.switch_to_block(arm);
            if !is_empty {
                self.scoped(Self::statement);
            }
            self.builder.ins().jump(join, &[]);
        }
        self.builder.switch_to_block(join);
    }

    fn variable(&mut self, start: Value) -> Variable {
        let variable = self
            .builder
            .declare_var(self.builder.func.dfg.value_type(start));
        self.builder.def_var(variable, start);
        variable
    }

    /// The first value, the step, and the comparison with a limit that keeps a loop going.
    fn range(&mut self) -> (Value, i64, IntCC, Value) {
        use IntCC::*;
        let low = if self.rng.u8(..4) == 0 {
            self.affine()
        } else {
            self.number(0..2)
        };
        let high = match self.rng.u8(..8) {
            _ if self.rarely() && self.rng.bool() => self.load(),
            0 | 1 => self.number(2..5),
            2 if !self.counters.is_empty() => self.affine(),
            _ => self.sizes[0],
        };
        match self.rng.u8(..12) {
            0 => (high, -1, SignedGreaterThanOrEqual, low),
            1 => (high, self.pick([-1, -2]), SignedGreaterThan, low),
            2 => (low, self.pick([2, 3]), SignedLessThan, high),
            3 | 4 => (
                low,
                1,
                self.pick([SignedLessThanOrEqual, UnsignedLessThan, NotEqual]),
                high,
            ),
            _ => (low, 1, SignedLessThan, high),
        }
    }

    fn nest(&mut self) {
        let ((first, step, cond, limit), is_top_tested) = (self.range(), self.rng.u8(..3) != 0);
        let [header, body, exit] = [(); 3].map(|()| self.builder.create_block());
        let starts = [
            first,
            self.number(-1..3),
            self.affine(),
            *self.rng.choice(&self.arrays).unwrap(),
        ];
        let variables = starts.map(|start| self.variable(start));
        if !is_top_tested && self.rng.bool() {
            let enters = self.builder.ins().icmp(cond, first, limit);
            self.builder.ins().brif(enters, header, &[], exit, &[]);
        } else {
            self.builder.ins().jump(header, &[]);
        }
        self.builder.switch_to_block(header);
        let [counter, follower, partner, cursor] =
            variables.map(|variable| self.builder.use_var(variable));
        if is_top_tested {
            let goes_on = self.builder.ins().icmp(cond, counter, limit);
            self.builder.ins().brif(goes_on, body, &[], exit, &[]);
            self.builder.switch_to_block(body);
        }

        let (kind, outer) = (
            self.rng.u8(..12),
            (self.followers.len(), self.cursors.len()),
        );
        self.followers.extend((kind < 5).then_some(follower));
        self.cursors.extend((kind == 5).then_some(cursor));
        self.counters.push(counter);
        self.exits.push(exit);
        self.scoped(Self::statements);
        let next = self.with_number(Opcode::Iadd, counter, step);
        let updates = match kind {
            0 => vec![(1, counter)],
            1 => vec![(1, partner), (2, follower)],
            2 => vec![(1, self.binary(Opcode::Isub, self.sizes[1], follower))],
            3 => vec![(1, self.with_number(Opcode::Iadd, follower, 2))],
            4 => vec![(1, self.binary(Opcode::Iadd, follower, self.sizes[0]))],
            5 => {
                let stride = self.pick([1, 2, -2]) * i64::from(self.ty.bytes()) / 2;
                vec![(3, self.with_number(Opcode::Iadd, cursor, stride))]
            }
            _ => Vec::new(),
        };
        for (position, value) in updates.into_iter().chain([(0, next)]) {
            self.builder.def_var(variables[position], value);
        }
        if is_top_tested {
            self.builder.ins().jump(header, &[]);
        } else {
            let goes_on = self.builder.ins().icmp(cond, next, limit);
            self.builder.ins().brif(goes_on, header, &[], exit, &[]);
        }
        self.counters.pop();
        self.exits.pop();
        self.followers.truncate(outer.0);
        self.cursors.truncate(outer.1);
        self.builder.switch_to_block(exit);
        if self.rarely() {
            self.subscripts.push(self.builder.use_var(variables[0]));
        }
    }
}
