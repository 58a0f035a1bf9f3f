//! Random loop nests, in functions of two pointers and two sizes.
//!
//! ```text
//! for i in 0..n { for j in i..4 { if j != 2 { p[n·i + j] += q[j - 1] } } }
//! ```

use std::cmp::Ordering;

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
/// Bounds how deeply loops nest.
const MAX_NEST_DEPTH: usize = 3;

struct Generator<'a> {
    builder: FunctionBuilder<'a>,
    rng: Rng,
    /// The type of sizes, counters and elements.
    ty: Type,
    sizes: [Value; 2],
    arrays: Vec<Value>,
    counters: Vec<Value>,
    /// The wrap-around, periodic and linear variables of the enclosing loops.
    derived_variables: Vec<Value>,
    /// The pointers that the enclosing loops advance.
    cursors: Vec<Value>,
    exits: Vec<Block>,
    total: Variable,
    /// Earlier subscripts. Using them again makes accesses meet far more often than chance would.
    subscripts: Vec<Value>,
    /// A feature that defeats exactness is chosen one time in this many.
    rarity: u32,
    statements_left: u32,
}

/// The memory that one access touches.
struct Place {
    address: Value,
    offset: i32,
    ty: Type,
}

/// `for (i = first; i cond limit; i += step)`
struct LoopRange {
    first: Value,
    step: i64,
    cond: IntCC,
    limit: Value,
}

/// What a loop carries besides its counter.
#[derive(Clone, Copy)]
enum Recurrence {
    /// `x = i`
    WrapAround,
    /// `swap(x, y)`
    Swap,
    /// `x = m - x`
    FlipFlop,
    /// `x += 2`
    ConstantStep,
    /// `x += n`
    SymbolicStep,
    /// `p += stride`
    Cursor,
    None,
}

pub fn random_function(seed: u64) -> Function {
    let mut rng = testing::scrambled_rng(seed);
    let ty = rng.choice([I64, I64, I64, I32, I32, I8]).unwrap();
    let mut func = Function::new();
    func.signature
        .params
        .extend([I64, I64, ty, ty].map(AbiParam::new));
    func.signature.returns.push(AbiParam::new(ty));

    let mut context = FunctionBuilderContext::new();
    let mut builder = FunctionBuilder::new(&mut func, &mut context);
    let entry = builder.create_block();
    let total = builder.declare_var(ty);
    builder.append_block_params_for_function_params(entry);
    builder.switch_to_block(entry);
    let [p, q, n, m] = builder.block_params(entry).try_into().unwrap();
    builder.def_var(total, m);

    let mut arrays = vec![p, q];
    for _ in 0..rng.u8(..3) {
        let data = StackSlotData::new(StackSlotKind::ExplicitSlot, SLOT_SIZE, 3);
        let slot = builder.create_sized_stack_slot(data);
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
        derived_variables: Vec::new(),
        cursors: Vec::new(),
        exits: Vec::new(),
        total,
        subscripts: Vec::new(),
        rarity: rng.choice([4, 10, 40]).unwrap(),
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
        self.rng.u32(..self.rarity) == 0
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
        let old_ty = self.builder.func.dfg.value_type(value);
        match old_ty.bits().cmp(&ty.bits()) {
            Ordering::Equal => value,
            Ordering::Greater => self.builder.ins().ireduce(ty, value),
            Ordering::Less if self.rarely() => self.builder.ins().uextend(ty, value),
            Ordering::Less => self.builder.ins().sextend(ty, value),
        }
    }

    fn array(&mut self) -> Value {
        *self.rng.choice(&self.arrays).unwrap()
    }

    fn counter(&mut self) -> Value {
        match self.counters.last() {
            None => self.number(0..3),
            Some(&innermost) if self.rng.bool() => innermost,
            Some(_) => *self.rng.choice(&self.counters).unwrap(),
        }
    }

    fn affine(&mut self) -> Value {
        let counter = self.counter();
        let other = self.counter();
        let size = self.pick(self.sizes);
        let opcode = self.pick([Opcode::Iadd, Opcode::Isub]);
        let offset = self.pick([0, 0, 0, 1, -1, 2]);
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
        if let Some(&old) = self.rng.choice(&self.subscripts)
            && self.rng.u8(..3) == 0
        {
            return old;
        }
        let subscript = self.new_subscript();
        self.subscripts.push(subscript);
        subscript
    }

    fn new_subscript(&mut self) -> Value {
        use Opcode::*;
        let affine = self.affine();
        let choice = self.rng.u8(..12);
        if self.rarely() {
            return self.load_at(affine);
        }
        match choice {
            0 | 1 if !self.derived_variables.is_empty() => {
                *self.rng.choice(&self.derived_variables).unwrap()
            }
            2 | 3 if self.counters.len() > 1 => {
                let row = self.counter();
                let start = self.binary(Imul, row, self.sizes[0]);
                self.binary(Iadd, start, affine)
            }
            4 => {
                let (opcode, number) =
                    self.pick([(Band, 1), (Band, 3), (Urem, 3), (Smin, 2), (Umax, 1)]);
                self.with_number(opcode, affine, number)
            }
            _ => affine,
        }
    }

    fn place(&mut self, subscript: Value) -> Place {
        let mut array = self.array();
        if self.rarely() && self.rarely() {
            let condition = self.condition();
            let other = self.array();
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
        let mut place = Place {
            address,
            offset: 0,
            ty: self.ty,
        };
        if self.rarely() {
            // This may overlap its neighbours in part.
            place.offset = self.pick([0, 0, 1, 4, -4, 8]);
            place.ty = self.pick([I8, I16, I32, I64]);
        }
        place
    }

    fn load_at(&mut self, subscript: Value) -> Value {
        let Place {
            address,
            offset,
            ty,
        } = self.place(subscript);
        let flags = MemFlagsData::new().with_notrap();
        let value = self.builder.ins().load(ty, flags, address, offset);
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
        let choice = self.rng.u8(..10);
        if self.statements_left == 0 {
            return self.assignment();
        }
        match choice {
            0..7 if self.counters.is_empty() => self.nest(),
            0..3 if self.counters.len() < MAX_NEST_DEPTH => self.nest(),
            3 => self.branch(),
            _ => {
                if !self.exits.is_empty() && self.rarely() && self.rng.bool() {
                    self.early_exit();
                } else {
                    self.assignment();
                }
            }
        }
    }

    fn early_exit(&mut self) {
        let condition = self.condition();
        let next = self.builder.create_block();
        let exit = *self.rng.choice(&self.exits).unwrap();
        self.builder.ins().brif(condition, exit, &[], next, &[]);
        self.builder.switch_to_block(next);
    }

    /// Generates `total += a[x]`, `a[x] += y` or `a[x] = y`.
    fn assignment(&mut self) {
        use Opcode::*;
        self.statements_left = self.statements_left.saturating_sub(1);
        let choice = self.rng.u8(..8);
        let opcode = self.pick([Iadd, Iadd, Iadd, Isub, Bxor, Smax]);
        if choice == 0 {
            let old = self.builder.use_var(self.total);
            let value = self.load();
            let new = self.binary(opcode, old, value);
            return self.builder.def_var(self.total, new);
        }

        let value = self.operand();
        let subscript = self.subscript();
        let Place {
            address,
            offset,
            ty,
        } = self.place(subscript);
        let flags = MemFlagsData::new().with_notrap();
        let mut value = self.resized(value, ty);
        if choice < 3 {
            let old = self.builder.ins().load(ty, flags, address, offset);
            value = self.binary(opcode, old, value);
        }
        self.builder.ins().store(flags, value, address, offset);
    }

    fn branch(&mut self) {
        let condition = self.condition();
        let then_block = self.builder.create_block();
        let else_block = self.builder.create_block();
        let join = self.builder.create_block();
        let has_else = !self.rng.bool();
        self.builder
            .ins()
            .brif(condition, then_block, &[], else_block, &[]);

        self.builder.switch_to_block(then_block);
        self.scoped(Self::statement);
        self.builder.ins().jump(join, &[]);

        self.builder.switch_to_block(else_block);
        if has_else {
            self.scoped(Self::statement);
        }
        self.builder.ins().jump(join, &[]);
        self.builder.switch_to_block(join);
    }

    fn variable(&mut self, start: Value) -> Variable {
        let ty = self.builder.func.dfg.value_type(start);
        let variable = self.builder.declare_var(ty);
        self.builder.def_var(variable, start);
        variable
    }

    fn upper_bound(&mut self) -> Value {
        let choice = self.rng.u8(..8);
        if self.rarely() && self.rng.bool() {
            return self.load();
        }
        match choice {
            0 | 1 => self.number(2..5),
            2 if !self.counters.is_empty() => self.affine(),
            _ => self.sizes[0],
        }
    }

    fn range(&mut self) -> LoopRange {
        use IntCC::*;
        let low = if self.rng.u8(..4) == 0 {
            self.affine()
        } else {
            self.number(0..2)
        };
        let high = self.upper_bound();
        let up = |step, cond| LoopRange {
            first: low,
            step,
            cond,
            limit: high,
        };
        let down = |step, cond| LoopRange {
            first: high,
            step,
            cond,
            limit: low,
        };
        match self.rng.u8(..12) {
            0 => down(-1, SignedGreaterThanOrEqual),
            1 => down(self.pick([-1, -2]), SignedGreaterThan),
            2 => up(self.pick([2, 3]), SignedLessThan),
            3 | 4 => up(
                1,
                self.pick([SignedLessThanOrEqual, UnsignedLessThan, NotEqual]),
            ),
            _ => up(1, SignedLessThan),
        }
    }

    fn recurrence(&mut self) -> Recurrence {
        match self.rng.u8(..12) {
            0 => Recurrence::WrapAround,
            1 => Recurrence::Swap,
            2 => Recurrence::FlipFlop,
            3 => Recurrence::ConstantStep,
            4 => Recurrence::SymbolicStep,
            5 => Recurrence::Cursor,
            _ => Recurrence::None,
        }
    }

    /// Goes to `next` if `counter` is in `range`, and otherwise to `exit`.
    fn test_range(&mut self, range: &LoopRange, counter: Value, next: Block, exit: Block) {
        let is_in_range = self.builder.ins().icmp(range.cond, counter, range.limit);
        self.builder.ins().brif(is_in_range, next, &[], exit, &[]);
    }

    fn nest(&mut self) {
        let range = self.range();
        let is_top_tested = self.rng.u8(..3) != 0;
        let header = self.builder.create_block();
        let body = self.builder.create_block();
        let exit = self.builder.create_block();

        // Every loop has a counter, two integers and a pointer, which its recurrence may use.
        let x_start = self.number(-1..3);
        let y_start = self.affine();
        let cursor_start = self.array();
        let counter_var = self.variable(range.first);
        let x_var = self.variable(x_start);
        let y_var = self.variable(y_start);
        let cursor_var = self.variable(cursor_start);
        if !is_top_tested && self.rng.bool() {
            self.test_range(&range, range.first, header, exit);
        } else {
            self.builder.ins().jump(header, &[]);
        }

        self.builder.switch_to_block(header);
        let counter = self.builder.use_var(counter_var);
        let x = self.builder.use_var(x_var);
        let y = self.builder.use_var(y_var);
        let cursor = self.builder.use_var(cursor_var);
        if is_top_tested {
            self.test_range(&range, counter, body, exit);
            self.builder.switch_to_block(body);
        }

        let recurrence = self.recurrence();
        let outer_variables = self.derived_variables.len();
        let outer_cursors = self.cursors.len();
        match recurrence {
            Recurrence::None => {}
            Recurrence::Cursor => self.cursors.push(cursor),
            _ => self.derived_variables.push(x),
        }
        self.counters.push(counter);
        self.exits.push(exit);
        self.scoped(Self::statements);
        self.counters.pop();
        self.exits.pop();
        self.derived_variables.truncate(outer_variables);
        self.cursors.truncate(outer_cursors);

        let next = self.with_number(Opcode::Iadd, counter, range.step);
        let [n, m] = self.sizes;
        let updates = match recurrence {
            Recurrence::WrapAround => vec![(x_var, counter)],
            Recurrence::Swap => vec![(x_var, y), (y_var, x)],
            Recurrence::FlipFlop => vec![(x_var, self.binary(Opcode::Isub, m, x))],
            Recurrence::ConstantStep => vec![(x_var, self.with_number(Opcode::Iadd, x, 2))],
            Recurrence::SymbolicStep => vec![(x_var, self.binary(Opcode::Iadd, x, n))],
            Recurrence::Cursor => {
                let stride = self.pick([1, 2, -2]) * i64::from(self.ty.bytes()) / 2;
                vec![(cursor_var, self.with_number(Opcode::Iadd, cursor, stride))]
            }
            Recurrence::None => Vec::new(),
        };
        for (variable, value) in updates {
            self.builder.def_var(variable, value);
        }
        self.builder.def_var(counter_var, next);
        if is_top_tested {
            self.builder.ins().jump(header, &[]);
        } else {
            self.test_range(&range, next, header, exit);
        }

        self.builder.switch_to_block(exit);
        if self.rarely() {
            let last_counter = self.builder.use_var(counter_var);
            self.subscripts.push(last_counter);
        }
    }
}
