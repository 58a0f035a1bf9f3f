//! An embedder for a random program: its helpers and constant tables, with attributes that are
//! true.
//!
//! A simulated import keeps to whatever is declared of it. Code is written to fit its attributes,
//! and every call of a helper keeps to the one `Convention` that its parameters' attributes rely
//! on.

mod calls;
mod code;
mod constants;
mod declare;
mod objects;

use cranelift_codegen::ir::types::{I8, I32, I64};
use cranelift_codegen::ir::{AbiParam, ExternalName, Function, Signature, Type};
use cranelift_codegen::isa::CallConv;
use fastrand::Rng;
use gatelift::Inline;

use self::declare::Declarer;
use super::control::Statement;
use super::memory::REACH;
use super::{FIXED_PARAMS, Regions};
use crate::attributes::{Allocation, Attributes, FunctionAttributes, Symbol, ValueAttributes};
use crate::native::world;

/// The statements that use the embedder. The first few nest no others.
pub(super) const SHAPES: &[Statement] = &[
    |this| this.call_helper(),
    |this| this.read_constants(),
    |this| this.read_near_an_edge(),
    |this| this.perhaps_fail(),
    |this| this.repeat_helper_call(),
    |this| this.repeat_helper_call(),
    |this| this.helper_call_in_loop(),
    |this| this.helper_call_in_loop(),
    |this| this.helper_call_in_loop(),
    |this| this.helper_call_in_loop(),
    |this| this.try_helper(),
    |this| this.use_allocation(),
    |this| this.use_allocation(),
    |this| this.allocate_in_loop(),
    |this| this.count_references(),
    |this| this.count_references(),
    |this| this.use_fetched_pointer(),
];
pub(super) const FLAT_SHAPES: usize = 4;

const TABLE_SIZE: u64 = 64;
/// Where the first table points into the second.
const LINK_OFFSET: u64 = 48;
const PAGE_SIZE: u64 = 4096;

pub struct Embedder {
    attributes: Attributes,
    /// The helpers that are functions of the program.
    definitions: Vec<Function>,
    convention: Convention,
    /// The first writes nothing.
    helpers: Vec<Symbol>,
    /// `(x)`: never returns.
    fail: Symbol,
    /// `(x) -> pointer`
    fetch: Symbol,
    /// `(pointer) -> x`: reads the first table.
    peek: Symbol,
    families: [Family; 2],
    tables: [Symbol; 2],
    /// The address of each helper.
    vtable: Symbol,
}

/// How every helper is called: `(pointers…, x) -> x`.
#[derive(Clone)]
struct Convention {
    signature: Signature,
    pointer_count: usize,
    ty: Type,
    /// Whether the bytes behind two pointers never overlap.
    are_apart: bool,
    /// All that `x` can have of its bits.
    mask: Option<i64>,
}

/// An allocator and a kind of reference count.
#[derive(Clone)]
struct Family {
    allocate: Symbol,
    allocation: Allocation,
    free: Symbol,
    retain: Symbol,
    release: Symbol,
}

fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

fn named(name: &str) -> Symbol {
    Symbol::Name(format!("%{name}"))
}

impl Convention {
    fn choose(rng: &mut Rng, c_convention: CallConv) -> Self {
        let pointer_count = pick(rng, &[0, 1, 1, 2, 2]);
        let ty = pick(rng, &[I8, I32, I64, I64]);
        let mut signature = Signature::new(pick(rng, &[CallConv::Tail, c_convention]));
        signature.params = vec![AbiParam::new(I64); pointer_count];
        signature.params.push(AbiParam::new(ty));
        signature.returns.push(AbiParam::new(ty));
        Self {
            signature,
            pointer_count,
            ty,
            are_apart: rng.bool(),
            mask: pick(rng, &[None, None, Some(7), Some(127)]),
        }
    }
}

impl Embedder {
    pub fn new(rng: &mut Rng, regions: Regions, c_convention: CallConv) -> Self {
        let convention = Convention::choose(rng, c_convention);
        let mut declarer = Declarer::new(convention.clone(), regions);
        let mut helpers = vec![declarer.add_reader(rng)];
        for _ in 0..rng.u8(1..3) {
            let memory = declarer.some_memory(rng);
            helpers.push(declarer.add_helper(rng, memory));
        }
        let tables = declarer.add_tables(rng);
        Self {
            fail: declarer.add_fail(rng),
            fetch: declarer.add_fetch(rng),
            families: ["", "other"].map(|family| declarer.add_family(rng, family)),
            peek: declarer.add_peek(rng, &tables[0], c_convention),
            vtable: declarer.add_vtable(rng, &helpers),
            attributes: declarer.attributes,
            definitions: declarer.definitions,
            convention,
            helpers,
            tables,
        }
    }

    /// Adds the helpers that `functions` use to them, and returns the attributes of all.
    pub fn finish(self, rng: &mut Rng, functions: &mut Vec<Function>) -> Attributes {
        let mut attributes = self.attributes;
        for (position, func) in functions.iter().enumerate() {
            if rng.u8(..4) != 0 {
                let function = describe_generated(rng, func, position == 0);
                attributes
                    .functions
                    .insert(Symbol::defined_by(func), function);
            }
        }
        attributes.retain_used(functions);
        let is_used =
            |func: &Function| attributes.functions.contains_key(&Symbol::defined_by(func));
        functions.extend(self.definitions.into_iter().filter(is_used));
        attributes
    }
}

/// Attributes that are true of anything.
fn hints(rng: &mut Rng) -> FunctionAttributes {
    let choices = [
        Inline::Auto,
        Inline::Auto,
        Inline::Always,
        Inline::Hint,
        Inline::Never,
    ];
    FunctionAttributes {
        is_cold: rng.u8(..8) == 0,
        inline: pick(rng, &choices),
        ..FunctionAttributes::default()
    }
}

/// A range that ends near the constants that programs compare with, and has a power of two of
/// values.
fn some_range(rng: &mut Rng) -> ValueAttributes {
    let least = pick(rng, &[0, 0, 0, 1, -1, -4, -128]);
    let count = pick(rng, &[1, 2, 4, 8, 8, 64, 128]);
    ValueAttributes {
        is_nonnull: least > 0 && rng.bool(),
        range: Some(least..=least + count - 1),
        ..ValueAttributes::default()
    }
}

/// What holds for the parameters of any generated function. The entry's arguments are made to fit.
fn describe_generated(rng: &mut Rng, func: &Function, is_entry: bool) -> FunctionAttributes {
    let mut callees = func.dfg.ext_funcs.values();
    let is_own = |name: &ExternalName| Symbol::named_in(func, name) == Symbol::defined_by(func);
    let chooses_arguments = is_entry && !callees.any(|callee| is_own(&callee.name));

    let base = ValueAttributes {
        is_nonnull: true,
        readable: pick(rng, &[16, 1024, PAGE_SIZE, PAGE_SIZE]),
        range: (rng.u8(..8) == 0).then_some(world::MEMORY as i64..=world::MEMORY as i64),
        ..ValueAttributes::default()
    };
    let pointer = ValueAttributes {
        is_noalias: chooses_arguments && rng.bool(),
        readable: REACH.into(),
        ..ValueAttributes::default()
    };
    let depth = ValueAttributes {
        range: Some(0..=3),
        ..ValueAttributes::default()
    };
    let mut function = hints(rng);
    function
        .parameters
        .extend((0..).zip([base, pointer, depth]));
    let params = func.signature.params.iter().enumerate();
    for (position, param) in params.skip(FIXED_PARAMS) {
        if chooses_arguments && param.value_type.is_int() && rng.bool() {
            function.parameters.insert(position, some_range(rng));
        }
    }
    function.parameters.retain(|_, _| rng.u8(..4) != 0);
    function
}
