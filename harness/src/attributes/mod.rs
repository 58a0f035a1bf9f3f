//! What an attributes file says, as plain data. The library's own tables cannot be read back, and
//! the simulated world must not depend on what the passes make of them.

mod claims;
mod embedded;
mod library;
mod narrow;
mod read;
mod symbol;
mod toml;
mod uses;
mod value;
mod write;

use std::collections::{BTreeMap, BTreeSet};

use cranelift_codegen::ir::Function;
use gatelift::{Inline, Memory, Returns};

pub use self::claims::stands_for;
pub use self::embedded::is_attribute_line;
pub use self::read::Reader;
pub use self::symbol::Symbol;
pub use self::uses::Uses;
pub use self::value::ValueAttributes;

#[derive(Clone, Default)]
pub struct Attributes {
    pub program_wide_regions: bool,
    pub volatile_regions: BTreeSet<u32>,
    /// Where the lengths are for the pointers in each alias region.
    pub lengths: BTreeMap<u32, LengthField>,
    pub functions: BTreeMap<Symbol, FunctionAttributes>,
    pub data: BTreeMap<Symbol, Data>,
}

/// The fields mean what the methods of `gatelift::FunctionAttributes` say.
#[derive(Clone, Default)]
pub struct FunctionAttributes {
    pub memory: Memory,
    pub pointers: Option<BTreeSet<usize>>,
    pub returns: Returns,
    pub is_nothrow: bool,
    pub noescape: BTreeSet<usize>,
    pub is_cold: bool,
    pub inline: Inline,
    pub allocates: Option<Allocation>,
    pub frees: Option<usize>,
    pub retains: Option<usize>,
    pub releases: Option<usize>,
    pub releases_nothing: bool,
    pub family: String,
    pub parameters: BTreeMap<usize, ValueAttributes>,
    pub results: BTreeMap<usize, ValueAttributes>,
    pub body: Option<Function>,
}

#[derive(Clone)]
pub struct Allocation {
    pub bytes: u64,
    /// The positions of the arguments that multiply `bytes`.
    pub times: Vec<usize>,
    pub align: u64,
    pub is_zeroed: bool,
}

/// The arguments of `gatelift::RegionAttributes::length_at`.
#[derive(Clone, Copy)]
pub struct LengthField {
    pub offset: i32,
    pub region: u32,
}

/// Memory that is never written.
#[derive(Clone, Default)]
pub struct Data {
    pub bytes: Vec<u8>,
    /// Zeros follow the bytes up to this size.
    pub size: u64,
    /// The symbol and the addend at each offset.
    pub pointers: BTreeMap<u64, (Symbol, i64)>,
}

impl Attributes {
    pub fn is_empty(&self) -> bool {
        self.functions.is_empty()
            && self.data.is_empty()
            && !self.program_wide_regions
            && self.lengths.is_empty()
            && self.volatile_regions.is_empty()
    }

    pub fn bodies(&self) -> impl Iterator<Item = &Function> {
        let functions = self.functions.values();
        functions.filter_map(|function| function.body.as_ref())
    }
}

impl FunctionAttributes {
    /// Whether it allocates, frees, retains or releases.
    pub fn manages_memory(&self) -> bool {
        self.allocates.is_some() || self.frees.or(self.retains).or(self.releases).is_some()
    }
}

impl Default for Allocation {
    fn default() -> Self {
        Self {
            bytes: 1,
            times: Vec::new(),
            align: 16,
            is_zeroed: false,
        }
    }
}

impl Data {
    /// Its whole size, if a pointer has 8 bytes.
    pub fn extent(&self) -> u64 {
        let last_pointer = self.pointers.keys().next_back();
        let end_of_pointers = last_pointer.map_or(0, |offset| offset.saturating_add(8));
        self.size.max(self.bytes.len() as u64).max(end_of_pointers)
    }
}
