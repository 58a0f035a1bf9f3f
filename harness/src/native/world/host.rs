//! The part of the world that a program's attributes decide: what its imports may do, and where its
//! constant data lies.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use cranelift_codegen::ir::{Endianness, Function};
use cranelift_codegen::isa::TargetIsa;
use gatelift::Memory;
use rustc_hash::FxHashMap;

use super::annex::CONSTANTS;
use super::{MOST_REGIONS, arguments};
use crate::attributes::{Attributes, FunctionAttributes, Symbol, Uses};

/// A pointer that the world makes up is followed by this many bytes of the page.
pub const ROOM_IN_PAGE: u64 = 2048;
/// Ends the name of an import, in the name of a copy of its body.
pub const BODY_MARK: char = '!';
const ALIGNMENT: u64 = 64;
/// A call of an undeclared address below this is a call through a null pointer.
const LOWEST_CODE: u64 = 4096;

#[derive(Default)]
pub struct Host {
    pub is_big_endian: bool,
    /// By `bare_name`.
    functions: FxHashMap<String, FunctionAttributes>,
    /// The ids of the alias regions that functions name.
    pub(super) regions: Vec<u32>,
    /// What the annex holds from the start of `CONSTANTS`.
    pub(super) constants: Vec<u8>,
    /// Where each constant object lies.
    pub data: BTreeMap<Symbol, Range<u64>>,
    /// The functions that the program knows by an address which is not that of their code. Those in
    /// constant data get one, since it must be the same before and after.
    pub callees: BTreeMap<Symbol, u64>,
    /// The address of as many bytes as any result promises.
    pub(super) zeros: u64,
}

/// A symbol's spelling, without any `%`.
pub fn bare_name(spelling: &str) -> &str {
    spelling.strip_prefix('%').unwrap_or(spelling)
}

impl Host {
    /// The host of `functions` and of all that they may be optimised to.
    pub fn new(
        attributes: &Attributes,
        functions: &[Function],
        isa: &dyn TargetIsa,
    ) -> Result<Self> {
        let mut host = Self {
            is_big_endian: isa.endianness() == Endianness::Big,
            ..Self::default()
        };
        let uses = Uses::of(functions.iter(), attributes);
        host.add_functions(attributes)?;
        for symbol in uses.functions.keys() {
            if let Symbol::Address(address @ LOWEST_CODE..) = *symbol {
                host.callees.insert(symbol.clone(), address);
            }
        }
        host.add_data(attributes, &uses)?;
        Ok(host)
    }

    fn add_functions(&mut self, attributes: &Attributes) -> Result<()> {
        let mut regions = BTreeSet::new();
        let mut most_readable = 0;
        for (symbol, function) in &attributes.functions {
            arguments::check_room(function).with_context(|| format!("cannot simulate {symbol}"))?;
            let name = bare_name(&symbol.to_string()).to_owned();
            self.functions.insert(name, function.clone());
            if let Symbol::Address(address) = *symbol {
                self.callees.insert(symbol.clone(), address);
            }
            if let Memory::Regions { reads, writes } = &function.memory {
                regions.extend(reads.iter().chain(writes));
            }
            for result in function.results.values() {
                most_readable = most_readable.max(result.readable);
            }
        }
        ensure!(
            regions.len() <= MOST_REGIONS,
            "cannot simulate more than {MOST_REGIONS} alias regions"
        );
        self.regions = regions.into_iter().collect();
        if most_readable > ROOM_IN_PAGE {
            self.zeros = self.reserve(most_readable, 0)?.start;
        }
        Ok(())
    }

    fn add_data(&mut self, attributes: &Attributes, uses: &Uses) -> Result<()> {
        for (symbol, data) in &attributes.data {
            let misalignment = match symbol {
                Symbol::Address(address) => address % ALIGNMENT,
                Symbol::Name(_) => 0,
            };
            let place = self.reserve(data.extent(), misalignment)?;
            self.write(place.start, &data.bytes);
            self.data.insert(symbol.clone(), place);
        }
        for (symbol, data) in &attributes.data {
            for (offset, (target, addend)) in &data.pointers {
                let address = self.address_for(target, uses)?.wrapping_add_signed(*addend);
                let bytes = match self.is_big_endian {
                    true => address.to_be_bytes(),
                    false => address.to_le_bytes(),
                };
                self.write(self.data[symbol].start + offset, &bytes);
            }
        }
        Ok(())
    }

    /// The address that constant data holds for `target`.
    fn address_for(&mut self, target: &Symbol, uses: &Uses) -> Result<u64> {
        let is_variable = uses.globals.contains(target) && !uses.functions.contains_key(target);
        let address = match target {
            _ if let Some(address) = self.address_of(target) => return Ok(address),
            Symbol::Name(name) if is_variable => return Ok(super::symbol(name) as u64),
            // Nothing says whether it is code or data, so it can be both called and read.
            Symbol::Name(_) => self.reserve(ALIGNMENT, 0)?.start,
            Symbol::Address(address) => *address,
        };
        self.callees.insert(target.clone(), address);
        Ok(address)
    }

    fn reserve(&mut self, size: u64, misalignment: u64) -> Result<Range<u64>> {
        let room = CONSTANTS.end - CONSTANTS.start;
        // A gap keeps the end of one object from being the start of the next.
        let start = (self.constants.len() as u64 + 1).next_multiple_of(ALIGNMENT) + misalignment;
        let end = start.saturating_add(size);
        ensure!(
            end <= room,
            "cannot simulate more than {} MiB of constant data",
            room >> 20
        );
        self.constants.resize(end as usize, 0);
        Ok(CONSTANTS.start + start..CONSTANTS.start + end)
    }

    fn write(&mut self, address: u64, bytes: &[u8]) {
        let offset = (address - CONSTANTS.start) as usize;
        self.constants[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    /// Whether the program is told nothing, and calls no constant address.
    pub fn is_empty(&self) -> bool {
        self.functions.is_empty() && self.data.is_empty() && self.callees.is_empty()
    }

    /// The attributes of the function with this spelling, or of the import whose body it is.
    pub fn function(&self, spelling: &str) -> Option<&FunctionAttributes> {
        let name = bare_name(spelling).split(BODY_MARK).next()?;
        self.functions.get(name)
    }

    pub fn functions(&self) -> impl Iterator<Item = (&str, &FunctionAttributes)> {
        let functions = self.functions.iter();
        functions.map(|(name, function)| (&**name, function))
    }

    /// The address that the program sees for a name, unless the linker chooses it.
    pub fn address_of(&self, symbol: &Symbol) -> Option<u64> {
        match symbol {
            Symbol::Name(_) if let Some(place) = self.data.get(symbol) => Some(place.start),
            _ => self.callees.get(symbol).copied(),
        }
    }

    /// The address of each constant range of the host's memory, and where its bytes really lie.
    pub fn ranges(&self) -> impl Iterator<Item = (u64, &Range<u64>)> {
        self.data.iter().filter_map(|(symbol, place)| match symbol {
            Symbol::Address(start) => Some((*start, place)),
            Symbol::Name(_) => None,
        })
    }

    /// Where the byte that the program knows by `address` really lies.
    pub fn locate(&self, address: u64) -> u64 {
        let inside = self.ranges().filter_map(|(start, place)| {
            let offset = address.wrapping_sub(start);
            (offset < place.end - place.start).then(|| place.start + offset)
        });
        inside.last().unwrap_or(address)
    }

    pub(super) fn constants_range(&self) -> Range<u64> {
        CONSTANTS.start..CONSTANTS.start + self.constants.len() as u64
    }
}
