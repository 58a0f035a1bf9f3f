//! An embedder for a random program: its helpers and constant tables, with attributes that are true.
//!
//! A simulated import keeps to whatever is declared of it. Code is written to fit its attributes,
//! and every call of a helper keeps to the one `Convention` that its parameters' attributes rely on.

mod calls;
mod code;
mod constants;
mod objects;

use cranelift_codegen::ir::types::{I8, I32, I64};
use cranelift_codegen::ir::{AbiParam, ExternalName, Function, Signature, Type};
use cranelift_codegen::isa::CallConv;
use fastrand::Rng;
use gatelift::{Inline, Memory, Returns};

use super::control::Statement;
use super::memory::REACH;
use super::{FIXED_PARAMS, Regions};
use crate::attributes::{
    Allocation, Attributes, Data, FunctionAttributes, Symbol, ValueAttributes,
};
use crate::native::world::{self, REGION_IDS};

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
    |this| this.try_helper(),
    |this| this.use_allocation(),
    |this| this.use_allocation(),
    |this| this.allocate_in_loop(),
    |this| this.count_references(),
    |this| this.count_references(),
    |this| this.use_fetched_pointer(),
];
pub(super) const FLAT_SHAPES: usize = 4;

/// The functions and the data that are known by address start here.
const HOST_ADDRESSES: u64 = 0x7f12_3400_0000;
const TABLE_SIZE: u64 = 64;
/// Where the first table points into the second.
const LINK_OFFSET: u64 = 48;
const PAGE_SIZE: u64 = 4096;

pub struct Embedder {
    attributes: Attributes,
    /// The helpers that are functions of the program.
    definitions: Vec<Function>,
    convention: Convention,
    /// The regions that helpers may name.
    regions: Vec<u32>,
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
    symbol_count: u64,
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
        let blank = Family {
            allocate: named(""),
            allocation: Allocation::default(),
            free: named(""),
            retain: named(""),
            release: named(""),
        };
        let usable_regions = if regions.has_volatile { 1 } else { 2 };
        let mut this = Self {
            attributes: Attributes::default(),
            definitions: Vec::new(),
            convention: Convention::choose(rng, c_convention),
            regions: REGION_IDS[..usable_regions].to_vec(),
            helpers: Vec::new(),
            fail: named(""),
            fetch: named(""),
            peek: named("peek"),
            families: [blank.clone(), blank],
            tables: [named(""), named("")],
            vtable: named(""),
            symbol_count: 0,
        };
        this.helpers = (0..rng.usize(1..4))
            .map(|_| this.add_helper(rng, regions))
            .collect();
        this.fail = this.add_fail(rng);
        this.fetch = this.add_fetch(rng);
        this.families = ["", "other"].map(|family| this.add_family(rng, family));
        this.add_tables(rng, c_convention);
        this
    }

    /// A new name, or now and then an address.
    fn new_symbol(&mut self, rng: &mut Rng, stem: &str) -> Symbol {
        self.symbol_count += 1;
        match rng.u8(..8) {
            0 => Symbol::Address(HOST_ADDRESSES + 0x1008 * self.symbol_count),
            1 => Symbol::Name(format!("u1:{}", self.symbol_count)),
            _ => named(&format!("{stem}{}", self.symbol_count)),
        }
    }

    fn add_import(&mut self, rng: &mut Rng, stem: &str, function: FunctionAttributes) -> Symbol {
        let symbol = self.new_symbol(rng, stem);
        self.attributes.functions.insert(symbol.clone(), function);
        symbol
    }

    fn some_memory(&self, rng: &mut Rng, regions: Regions) -> Memory {
        let mut some_regions = || {
            self.regions
                .iter()
                .copied()
                .filter(|_| rng.bool())
                .collect()
        };
        let in_regions = Memory::Regions {
            reads: some_regions(),
            writes: some_regions(),
        };
        if regions.are_favoured() && rng.bool() {
            return in_regions;
        }
        let choices = [
            Memory::None,
            Memory::ReadsArguments,
            Memory::ReadsArguments,
            Memory::Arguments,
            Memory::Arguments,
            Memory::Reads,
            Memory::Any,
            in_regions,
        ];
        pick(rng, &choices)
    }

    fn add_helper(&mut self, rng: &mut Rng, regions: Regions) -> Symbol {
        let Convention {
            pointer_count, ty, ..
        } = self.convention;
        let mut function = FunctionAttributes {
            memory: self.some_memory(rng, regions),
            returns: pick(rng, &[Returns::Always, Returns::Always, Returns::Maybe]),
            noescape: (0..pointer_count).filter(|_| rng.u8(..4) != 0).collect(),
            releases_nothing: rng.u8(..3) == 0,
            ..hints(rng)
        };
        // A simulated function would write through a number that looks like a pointer.
        if rng.bool() || (ty == I64 && function.memory == Memory::Arguments) {
            function.pointers = Some((0..pointer_count).collect());
        }
        for position in 0..pointer_count {
            let parameter = function.parameters.entry(position).or_default();
            parameter.readable = pick(rng, &[0, 8, 16, REACH.into()]);
            parameter.is_nonnull = rng.bool();
        }
        if rng.u8(..3) == 0 {
            function.results.insert(0, some_range(rng));
        }

        match rng.u8(..4) {
            0 => {
                self.describe_arguments(&mut function);
                let name = format!("defined{}", self.definitions.len());
                let func = code::helper(rng, &name, &self.convention, &function, false);
                self.definitions.push(func);
                self.attributes.functions.insert(named(&name), function);
                named(&name)
            }
            1 => {
                self.describe_arguments(&mut function);
                let symbol = self.new_symbol(rng, "inlinable");
                let name = format!("inlinable{}", self.symbol_count);
                let has_slow_path = rng.bool();
                let body = code::helper(rng, &name, &self.convention, &function, has_slow_path);
                if rng.u8(..3) == 0 {
                    function = hints(rng);
                }
                function.body = Some(body);
                self.attributes.functions.insert(symbol.clone(), function);
                symbol
            }
            _ => self.add_import(rng, "helper", function),
        }
    }

    /// Declares what the convention lets a helper's code assume.
    fn describe_arguments(&self, function: &mut FunctionAttributes) {
        let convention = &self.convention;
        if convention.are_apart && function.memory == Memory::Arguments {
            for parameter in function.parameters.values_mut() {
                parameter.is_noalias = true;
            }
        }
        let x = function
            .parameters
            .entry(convention.pointer_count)
            .or_default();
        x.range = convention.mask.map(|mask| 0..=mask);
    }

    fn add_fail(&mut self, rng: &mut Rng) -> Symbol {
        let function = FunctionAttributes {
            memory: pick(rng, &[Memory::Any, Memory::None, Memory::Reads]),
            returns: Returns::Never,
            ..hints(rng)
        };
        self.add_import(rng, "fail", function)
    }

    fn add_fetch(&mut self, rng: &mut Rng) -> Symbol {
        let result = ValueAttributes {
            is_noalias: rng.bool(),
            is_nonnull: rng.bool(),
            readable: pick(rng, &[8, 16, REACH.into()]),
            ..ValueAttributes::default()
        };
        let function = FunctionAttributes {
            memory: pick(rng, &[Memory::Any, Memory::None, Memory::Reads]),
            returns: pick(rng, &[Returns::Always, Returns::Maybe]),
            results: [(0, result)].into(),
            ..FunctionAttributes::default()
        };
        self.add_import(rng, "fetch", function)
    }

    fn add_family(&mut self, rng: &mut Rng, family: &str) -> Family {
        let allocation = Allocation {
            bytes: pick(rng, &[1, 1, 4, 32]),
            times: Vec::new(),
            align: pick(rng, &[16, 16, 16, 16, 32]),
            is_zeroed: rng.u8(..3) == 0,
        };
        let times = match allocation.bytes {
            32 => Vec::new(),
            _ => pick(rng, &[vec![0], vec![1], vec![0, 1]]),
        };
        let allocation = Allocation {
            times,
            ..allocation
        };

        let mut role = |stem, memory: &[Memory], assign: &dyn Fn(&mut FunctionAttributes)| {
            let mut function = FunctionAttributes {
                memory: pick(rng, memory),
                returns: pick(rng, &[Returns::Always, Returns::Maybe]),
                family: family.to_owned(),
                ..FunctionAttributes::default()
            };
            assign(&mut function);
            self.add_import(rng, stem, function)
        };
        let little = [Memory::Any, Memory::Arguments];
        Family {
            allocate: role("allocate", &[Memory::Any, Memory::None], &|it| {
                it.allocates = Some(allocation.clone())
            }),
            free: role("free", &little, &|it| it.frees = Some(0)),
            retain: role("retain", &little, &|it| it.retains = Some(0)),
            release: role("release", &[Memory::Any], &|it| it.releases = Some(0)),
            allocation,
        }
    }

    fn add_tables(&mut self, rng: &mut Rng, c_convention: CallConv) {
        self.tables = ["table", "table"].map(|stem| self.new_symbol(rng, stem));
        self.vtable = self.new_symbol(rng, "vtable");
        let [mut first, second] = [(); 2].map(|()| {
            let mut bytes = vec![0; pick(rng, &[12, 24, TABLE_SIZE as usize])];
            bytes.fill_with(|| if rng.bool() { rng.u8(..4) } else { rng.u8(..) });
            Data {
                bytes,
                size: TABLE_SIZE,
                ..Data::default()
            }
        });
        let link = (self.tables[1].clone(), pick(rng, &[0, 8, 16]));
        first.pointers.insert(LINK_OFFSET, link);

        let parameter = ValueAttributes {
            bytes: Some(first.bytes[..12].to_vec()),
            ..ValueAttributes::default()
        };
        let peek = FunctionAttributes {
            parameters: [(0, parameter)].into(),
            ..hints(rng)
        };
        self.attributes.functions.insert(self.peek.clone(), peek);
        self.definitions.push(code::peek(rng, c_convention));

        let entries = self.helpers.iter().map(|helper| (helper.clone(), 0));
        let vtable = Data {
            pointers: (0..).step_by(8).zip(entries).collect(),
            ..Data::default()
        };
        let data = &mut self.attributes.data;
        data.extend(self.tables.clone().into_iter().zip([first, second]));
        data.insert(self.vtable.clone(), vtable);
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

/// A range that ends near the constants that programs compare with, and has a power of two of values.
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
