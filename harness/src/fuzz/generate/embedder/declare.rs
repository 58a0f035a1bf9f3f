//! Makes up an embedder's functions and data, and declares their attributes.

use cranelift_codegen::ir::Function;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::isa::CallConv;
use fastrand::Rng;
use gatelift::{Memory, Returns};

use super::{Convention, Family, LINK_OFFSET, TABLE_SIZE, code, hints, named, pick, some_range};
use crate::attributes::{
    Allocation, Attributes, Data, FunctionAttributes, Symbol, ValueAttributes,
};
use crate::fuzz::generate::Regions;
use crate::fuzz::generate::memory::REACH;
use crate::native::world::REGION_IDS;

/// The functions and the data that are known by address start here.
const HOST_ADDRESSES: u64 = 0x7f12_3400_0000;
/// Every table has at least this many bytes before its zeros.
const LEAST_BYTES: usize = 12;

pub(super) struct Declarer {
    pub attributes: Attributes,
    pub definitions: Vec<Function>,
    convention: Convention,
    regions: Regions,
    symbol_count: u64,
}

impl Declarer {
    pub fn new(convention: Convention, regions: Regions) -> Self {
        Self {
            attributes: Attributes::default(),
            definitions: Vec::new(),
            convention,
            regions,
            symbol_count: 0,
        }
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

    pub fn some_memory(&self, rng: &mut Rng) -> Memory {
        let usable = &REGION_IDS[..if self.regions.has_volatile { 1 } else { 2 }];
        let mut some_regions = || usable.iter().copied().filter(|_| rng.bool()).collect();
        let in_regions = Memory::Regions {
            reads: some_regions(),
            writes: some_regions(),
        };
        if self.regions.are_favoured() && rng.bool() {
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

    /// A helper that writes nothing.
    pub fn add_reader(&mut self, rng: &mut Rng) -> Symbol {
        let memory = match self.some_memory(rng) {
            Memory::Arguments | Memory::Any => Memory::ReadsArguments,
            Memory::Regions { reads, .. } => Memory::Regions {
                reads,
                writes: Vec::new(),
            },
            memory => memory,
        };
        self.add_helper(rng, memory)
    }

    pub fn add_helper(&mut self, rng: &mut Rng, memory: Memory) -> Symbol {
        let Convention {
            pointer_count, ty, ..
        } = self.convention;
        let mut function = FunctionAttributes {
            memory,
            returns: pick(rng, &[Returns::Always, Returns::Always, Returns::Maybe]),
            noescape: (0..pointer_count).filter(|_| rng.u8(..4) != 0).collect(),
            is_nothrow: rng.u8(..3) == 0,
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

    pub fn add_fail(&mut self, rng: &mut Rng) -> Symbol {
        let function = FunctionAttributes {
            memory: pick(rng, &[Memory::Any, Memory::None, Memory::Reads]),
            returns: Returns::Never,
            ..hints(rng)
        };
        self.add_import(rng, "fail", function)
    }

    pub fn add_fetch(&mut self, rng: &mut Rng) -> Symbol {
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

    pub fn add_family(&mut self, rng: &mut Rng, family: &str) -> Family {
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

    /// The first points into the second.
    pub fn add_tables(&mut self, rng: &mut Rng) -> [Symbol; 2] {
        let symbols = [(); 2].map(|()| self.new_symbol(rng, "table"));
        let [mut first, second] = [(); 2].map(|()| {
            let mut bytes = vec![0; pick(rng, &[LEAST_BYTES, 24, TABLE_SIZE as usize])];
            bytes.fill_with(|| if rng.bool() { rng.u8(..4) } else { rng.u8(..) });
            Data {
                bytes,
                size: TABLE_SIZE,
                ..Data::default()
            }
        });
        let link = (symbols[1].clone(), pick(rng, &[0, 8, 16]));
        first.pointers.insert(LINK_OFFSET, link);
        self.attributes
            .data
            .extend(symbols.clone().into_iter().zip([first, second]));
        symbols
    }

    /// A function that is told what its argument, which must be `table`, points to.
    pub fn add_peek(&mut self, rng: &mut Rng, table: &Symbol, call_conv: CallConv) -> Symbol {
        let parameter = ValueAttributes {
            bytes: Some(self.attributes.data[table].bytes[..LEAST_BYTES].to_vec()),
            ..ValueAttributes::default()
        };
        let function = FunctionAttributes {
            parameters: [(0, parameter)].into(),
            ..hints(rng)
        };
        let func = code::peek(rng, call_conv);
        let symbol = Symbol::defined_by(&func);
        self.attributes.functions.insert(symbol.clone(), function);
        self.definitions.push(func);
        symbol
    }

    pub fn add_vtable(&mut self, rng: &mut Rng, helpers: &[Symbol]) -> Symbol {
        let entries = helpers.iter().map(|helper| (helper.clone(), 0));
        let vtable = Data {
            pointers: (0..).step_by(8).zip(entries).collect(),
            ..Data::default()
        };
        let symbol = self.new_symbol(rng, "vtable");
        self.attributes.data.insert(symbol.clone(), vtable);
        symbol
    }
}
