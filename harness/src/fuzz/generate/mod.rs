//! Random programs, aimed at what the passes do.
//!
//! Each is fully defined: its flags tell the truth, its slots are initialised, and no address of a
//! slot reaches a result. It ends within a small budget of steps, or it never does.
//!
//! A piece of code is a function of the seed that it was generated from. Using a seed again gives
//! the correlated branches, repeated expressions and twin loops that chance would not.

mod calls;
mod control;
mod converging;
mod dynamic;
mod embedder;
mod expressions;
mod kernels;
mod loops;
mod machines;
mod memory;
mod neighbours;
mod nests;
mod ranges;
mod recursive;
mod regions;
mod sweeps;
mod vectors;
mod wide;
mod words;

use cranelift_codegen::Context;
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::types::{F32, F64, I8, I8X16, I16, I32, I32X4, I64, I64X2, I128};
use cranelift_codegen::ir::{
    AbiParam, AliasRegion, Block, Function, Signature, SourceLoc, StackSlot, Type, UserFuncName,
    Value,
};
use cranelift_codegen::isa::{CallConv, TargetIsa};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext, Variable};
use fastrand::Rng;

use self::embedder::Embedder;
pub use self::regions::Regions;
use crate::attributes::{Attributes, Symbol};
use crate::clif;
use crate::differential::edge_value;
use crate::native::world;
use crate::text;

/// Roughly how many statements one call of the program may execute.
const WORK: u32 = 3000;

/// Every function first takes the address of the world's memory, a pointer, and how much deeper it
/// may recurse.
const FIXED_PARAMS: usize = 3;

/// What callers know of a function.
struct Callee {
    name: String,
    signature: Signature,
    work: u32,
}

/// What one program goes in for. Each leaves much out, so that the rest is denser.
struct Taste {
    types: Vec<Type>,
    /// For each kind of statement.
    weights: Vec<u32>,
    traps: bool,
    regions: Regions,
    /// A program has attributes only if it has this.
    embedder: Option<Embedder>,
    /// Whether any access may touch any of the page, so that no area of it has flags.
    spans_page: bool,
}

struct Generator<'a> {
    rng: Rng,
    builder: FunctionBuilder<'a>,
    taste: &'a Taste,
    callees: &'a [Callee],
    name: &'a str,
    /// The address of the world's memory.
    base: Value,
    depth: Value,
    variables: Vec<(Variable, Type)>,
    /// Each leads to `memory::REACH` bytes.
    pointers: Vec<Variable>,
    slots: Vec<(StackSlot, u32)>,
    regions: Option<[AliasRegion; 2]>,
    /// Values that are known to be below a number, such as the counters of the enclosing loops.
    indices: Vec<(Value, u32)>,
    /// Where `continue` and `break` go, for each enclosing loop.
    exits: Vec<[Block; 2]>,
    expression_seeds: Vec<u64>,
    statement_seeds: Vec<u64>,
    /// How many more statements to generate.
    room: u32,
    nesting: u32,
    /// How often the current statement may run in one call.
    trips: u32,
    work: u32,
    may_recurse: bool,
    location: u32,
}

/// The first function is the entry. A specialised program is small, and built round one rare shape.
pub fn program(
    rng: &mut Rng,
    isa: &dyn TargetIsa,
    regions: Regions,
    is_specialised: bool,
    needs_attributes: bool,
) -> (Vec<Function>, Attributes) {
    let mut types = vec![rng.choice([I32, I64, I64, I8]).unwrap_or(I64)];
    types.extend([I8, I16, I32, I64].into_iter().filter(|_| rng.u8(..3) == 0));
    types.extend(
        [I128, F32, F64, I32X4, I64X2, I8X16]
            .into_iter()
            .filter(|_| rng.u8(..10) == 0),
    );
    let weights = control::STATEMENTS
        .iter()
        .map(|&(weight, _)| weight * [0, 1, 1, 3][rng.usize(..4)])
        .collect();
    let has_embedder = rng.u8(..5) < 2 || needs_attributes;
    let taste = Taste {
        embedder: has_embedder.then(|| Embedder::new(rng, regions, isa.default_call_conv())),
        types,
        weights,
        traps: rng.bool(),
        regions,
        spans_page: false,
    };
    let shapes = match has_embedder && rng.u8(..3) != 0 {
        true => embedder::SHAPES,
        false => control::SPECIALITIES,
    };
    let speciality = rng.choice(shapes).copied().filter(|_| is_specialised);

    let (mut callees, mut functions, mut context) = (
        Vec::<Callee>::new(),
        Vec::new(),
        FunctionBuilderContext::new(),
    );
    let (conventions, location) = (
        [
            CallConv::Tail,
            CallConv::Tail,
            CallConv::Fast,
            isa.default_call_conv(),
        ],
        rng.u32(..4) * 0x1000,
    );
    // The costly analyses give up on large functions, so a speciality has little around it.
    let sizes: &[u32] = if speciality.is_some() {
        &[1, 1, 1, 1, 2]
    } else {
        &[1, 1, 1, 2, 2, 3, 4]
    };
    for number in (0..sizes[rng.usize(..sizes.len())]).rev() {
        let mut signature = Signature::new(conventions[rng.usize(..conventions.len())]);
        let mut some_types = |counts: std::ops::Range<usize>| {
            (0..rng.usize(counts))
                .map(|_| AbiParam::new(taste.types[rng.usize(..taste.types.len())]))
                .collect::<Vec<_>>()
        };
        signature.params = [I64, I64, I8]
            .map(AbiParam::new)
            .into_iter()
            .chain(some_types(1..4))
            .collect();
        signature.returns = some_types(usize::from(number == 0)..3);
        if let Some(last) = callees
            .last()
            .filter(|last| !last.signature.returns.is_empty() && rng.bool())
        {
            signature = last.signature.clone();
        }
        let name = format!("f{number}");
        let mut func =
            Function::with_name_signature(UserFuncName::testcase(&name), signature.clone());
        func.params.ensure_base_srcloc(SourceLoc::new(0));
        let speciality = match number {
            0 => speciality,
            _ if rng.u8(..5) == 0 => Some(control::LOOP_OVER_PARAMETERS),
            _ => None,
        };
        let room = match number {
            0 if speciality.is_some() => rng.u32(..3),
            0 => [3, 5, 8, 12, 24][rng.usize(..5)],
            _ => rng.u32(..7),
        };
        let builder = FunctionBuilder::new(&mut func, &mut context);
        let generator = Generator::new(rng.fork(), builder, &taste, &callees, &name, room);
        let work = if number != 0 && rng.u8(..8) == 0 {
            generator.converging_body(isa)
        } else if speciality.is_none() && rng.u8(..12) == 0 {
            generator.recursive_body(isa)
        } else {
            generator.body(speciality, location + 0x100 * number, isa)
        };
        callees.push(Callee {
            name,
            signature,
            work,
        });
        if rng.bool() {
            share_tables(&mut func, isa);
        }
        functions.insert(0, func);
    }
    let attributes = match taste.embedder {
        Some(embedder) => embedder.finish(rng, &mut functions),
        None => Attributes::default(),
    };
    (functions, attributes)
}

/// One function, which is a loop over arrays or a piece of one.
pub fn vector_program(
    rng: &mut Rng,
    isa: &dyn TargetIsa,
    regions: Regions,
) -> (Vec<Function>, Attributes) {
    let taste = Taste {
        types: vec![I64, I32],
        weights: vec![1; control::STATEMENTS.len()],
        traps: false,
        regions,
        embedder: None,
        spans_page: true,
    };
    let mut signature = Signature::new(isa.default_call_conv());
    signature.params = [I64, I64, I8, I64, I32].map(AbiParam::new).to_vec();
    let mut func = Function::with_name_signature(UserFuncName::testcase("f0"), signature);
    func.params.ensure_base_srcloc(SourceLoc::new(0));

    let mut context = FunctionBuilderContext::new();
    let builder = FunctionBuilder::new(&mut func, &mut context);
    let generator = Generator::new(rng.fork(), builder, &taste, &[], "f0", 0);
    generator.body(Some(|this| this.vector_shape()), 0, isa);
    let attributes = vectors::declare_extents(rng, &func);
    (vec![func], attributes)
}

fn share_tables(func: &mut Function, isa: &dyn TargetIsa) {
    if func.dfg.jump_tables.len() < 2 {
        return;
    }
    // Cranelift panics if it has to remove an argument from a shared table, so it does that first.
    let mut context = Context::for_function(std::mem::replace(func, Function::new()));
    context.flowgraph();
    let cleaned = context
        .eliminate_unreachable_code(isa)
        .and_then(|()| context.remove_constant_phis(isa));
    cleaned.expect("a generated function is valid");
    *func = context.func;
    text::share_equal_tables(func);
}

/// Arguments for the entry.
pub fn arguments(rng: &mut Rng, entry: &Function, attributes: &Attributes) -> Vec<DataValue> {
    let pointer = world::MEMORY + 16 * rng.u64(..5).saturating_sub(2);
    let fixed = [
        DataValue::I64(world::MEMORY as i64),
        DataValue::I64(pointer as i64),
        DataValue::I8(rng.i8(0..4)),
    ];
    let argument =
        |param: &AbiParam| clif::from_bits(some_bits(rng, param.value_type), param.value_type);
    let mut arguments = fixed.to_vec();
    arguments.extend(entry.signature.params[FIXED_PARAMS..].iter().map(argument));
    if let Some(function) = attributes.functions.get(&Symbol::defined_by(entry)) {
        world::conform(function, &mut arguments, rng);
    }
    arguments
}

fn some_bits(rng: &mut Rng, ty: Type) -> u128 {
    match rng.u8(..8) {
        0..4 if ty.is_int() => rng.u128(..9),
        0..7 if !ty.is_vector() => edge_value(rng, ty),
        _ => rng.u128(..),
    }
}

impl<'a> Generator<'a> {
    fn new(
        rng: Rng,
        mut builder: FunctionBuilder<'a>,
        taste: &'a Taste,
        callees: &'a [Callee],
        name: &'a str,
        room: u32,
    ) -> Self {
        let entry = builder.create_block();
        builder.append_block_params_for_function_params(entry);
        builder.switch_to_block(entry);
        builder.ensure_inserted_block();
        let params = builder.block_params(entry).to_vec();
        let mut this = Self {
            rng,
            builder,
            taste,
            callees,
            name,
            base: params[0],
            depth: params[2],
            variables: Vec::new(),
            pointers: Vec::new(),
            slots: Vec::new(),
            regions: None,
            indices: Vec::new(),
            exits: Vec::new(),
            expression_seeds: Vec::new(),
            statement_seeds: Vec::new(),
            room,
            nesting: 0,
            trips: 1,
            work: 1,
            may_recurse: true,
            location: 0,
        };
        params[FIXED_PARAMS..]
            .iter()
            .for_each(|&param| this.declare(param));
        for _ in 0..this.rng.usize(1..4) {
            let ty = this.some_type();
            let value = this.literal(ty);
            this.declare(value);
        }
        this.declare_memory(params[1]);
        this
    }

    /// Returns how much work a call may be.
    fn body(
        mut self,
        speciality: Option<control::Statement>,
        first_location: u32,
        isa: &dyn TargetIsa,
    ) -> u32 {
        self.location = first_location;
        if let Some(speciality) = speciality {
            if self.room != 0 && self.one_in(2) {
                self.statement();
            }
            speciality(&mut self);
        }
        while self.room != 0 {
            self.statement();
        }
        self.leave();
        self.builder.seal_all_blocks();
        self.builder.finalize(isa.frontend_config());
        if self.may_recurse {
            self.work
        } else {
            self.work * 4
        }
    }

    fn declare(&mut self, value: Value) {
        let ty = self.type_of(value);
        let variable = self.new_variable(value);
        self.variables.push((variable, ty));
    }

    fn new_variable(&mut self, value: Value) -> Variable {
        let variable = self.builder.declare_var(self.type_of(value));
        self.builder.def_var(variable, value);
        variable
    }

    fn type_of(&self, value: Value) -> Type {
        self.builder.func.dfg.value_type(value)
    }

    fn one_in(&mut self, odds: u32) -> bool {
        self.rng.u32(..odds) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn some_type(&mut self) -> Type {
        self.pick(&self.taste.types)
    }

    /// A type that a counter or an index can have.
    fn some_integer_type(&mut self) -> Type {
        Some(self.some_type())
            .filter(|ty| ty.is_int() && ty.bits() <= 64)
            .unwrap_or(self.taste.types[0])
    }

    fn number(&mut self, ty: Type, number: i128) -> Value {
        clif::constant(&mut self.builder.cursor(), ty, number as u128)
    }

    fn literal(&mut self, ty: Type) -> Value {
        let bits = some_bits(&mut self.rng, ty);
        self.number(ty, bits as i128)
    }

    /// Gives what follows a source location of its own, so that a trap can be told from the others.
    fn relocate(&mut self) {
        self.location += 1;
        self.builder.set_srcloc(SourceLoc::new(self.location));
    }

    fn replay<T>(&mut self, seed: u64, generate: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.rng, Rng::with_seed(seed));
        let result = generate(self);
        self.rng = outer;
        result
    }
}
