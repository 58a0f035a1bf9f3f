//! What the embedder knows and CLIF cannot say.
//!
//! Most passes never see these tables. They ask their `Scope`, which finds the entry for a call or
//! a value and combines it with what has been inferred. Constant propagation reads the constant
//! memory, and `dead-args` renumbers the entry of a function that it narrows.

mod body;
mod data;
mod function;
mod region;
mod symbol;

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use cranelift_codegen::entity::{PrimaryMap, entity_impl};
use cranelift_codegen::ir::Signature;
use rustc_hash::FxHashMap;

pub use self::body::Body;
pub use self::data::{Contents, DataAttributes};
pub use self::function::{
    Allocation, FunctionAttributes, Inline, Memory, Returns, ValueAttributes,
};
pub use self::region::RegionAttributes;
pub use self::symbol::Symbol;
use crate::analysis::memory::Summary;
use crate::clif::calls;

/// Facts about functions and memory, which the optimiser takes on trust. What is not declared stays
/// unknown.
///
/// ```
/// use gatelift::{Attributes, Memory, Optimizer, Returns, Symbol};
/// # use cranelift_codegen::settings;
/// # let isa = cranelift_native::builder()?.finish(settings::Flags::new(settings::builder()))?;
///
/// let mut attributes = Attributes::new();
/// attributes.function("length").memory(Memory::ReadsArguments).returns(Returns::Always);
/// attributes.function("length").result(0).range(0..=i32::MAX.into());
/// attributes.data(Symbol::Address(0x1000)).bytes(64u64.to_ne_bytes());
///
/// let mut func = cranelift_reader::parse_functions(
///     "function %twice(i64) -> i32 {
///         fn0 = %length(i64) -> i32
///     block0(v0: i64):
///         v1 = call fn0(v0)
///         v2 = call fn0(v0)
///         v3 = iadd v1, v2
///         return v3
///     }",
/// )?
/// .remove(0);
/// Optimizer::new().attributes(attributes).optimize_function(&mut func, &*isa)?;
/// assert_eq!(func.to_string().matches("call fn").count(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Attributes {
    ids: FxHashMap<Symbol, SymbolId>,
    entries: PrimaryMap<SymbolId, Entry>,
    /// The entries that have been forgotten, whose places new ones take.
    vacant: Vec<SymbolId>,
    /// Where each constant range of the host's memory starts.
    range_starts: BTreeSet<u64>,
    /// By their `user_id`s.
    regions: FxHashMap<u32, RegionAttributes>,
    has_functions: bool,
    has_data: bool,
}

/// A symbol that has attributes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SymbolId(u32);
entity_impl!(SymbolId, "symbol");

/// The parts are shared, so that a module can cheaply take a copy of the table to add to.
#[derive(Clone, Debug, Default)]
struct Entry {
    function: Option<Arc<FunctionEntry>>,
    data: Option<Arc<DataAttributes>>,
    /// Whether a module made it, and not the embedder.
    is_learned: bool,
}

/// A function's attributes, with the summaries that follow from them.
#[derive(Clone, Debug, Default)]
pub struct FunctionEntry {
    pub attributes: FunctionAttributes,
    least_arity: OnceLock<(usize, usize)>,
    summary: OnceLock<Summary>,
    summary_with_body: OnceLock<Summary>,
}

impl Attributes {
    /// No facts.
    pub fn new() -> Self {
        Self::default()
    }

    /// The attributes of a function, which may be an import or one that is being optimised.
    pub fn function(&mut self, symbol: impl Into<Symbol>) -> &mut FunctionAttributes {
        self.has_functions = true;
        let id = self.intern(symbol.into());
        self.function_mut(id)
    }

    /// The contents of memory that is never written: a data object, or a range that starts at an
    /// address.
    pub fn data(&mut self, symbol: impl Into<Symbol>) -> &mut DataAttributes {
        self.has_data = true;
        let symbol = symbol.into();
        let id = self.intern(symbol.clone());
        if let Symbol::Address(start) = symbol {
            self.range_starts.insert(start);
        }
        Arc::make_mut(self.entries[id].data.get_or_insert_default())
    }

    /// The attributes of the alias region that has this `user_id`, in every function.
    pub fn region(&mut self, user_id: u32) -> &mut RegionAttributes {
        self.regions.entry(user_id).or_default()
    }

    fn intern(&mut self, symbol: Symbol) -> SymbolId {
        let add = || self.entries.push(Entry::default());
        let new_id = || self.vacant.pop().unwrap_or_else(add);
        let id = *self.ids.entry(symbol).or_insert_with(new_id);
        self.entries[id].is_learned = false;
        id
    }
}

impl Attributes {
    #[cfg(feature = "module")]
    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.regions.is_empty()
    }

    pub(crate) fn has_functions(&self) -> bool {
        self.has_functions
    }

    pub(crate) fn has_regions(&self) -> bool {
        !self.regions.is_empty()
    }

    pub(crate) fn has_data(&self) -> bool {
        self.has_data
    }

    pub(crate) fn id(&self, symbol: &Symbol) -> Option<SymbolId> {
        self.ids.get(symbol).copied()
    }

    pub(crate) fn declared(&self, id: SymbolId) -> Option<&FunctionEntry> {
        self.entries[id].function.as_deref()
    }

    pub(crate) fn function_mut(&mut self, id: SymbolId) -> &mut FunctionAttributes {
        let declared = Arc::make_mut(self.entries[id].function.get_or_insert_default());
        declared.least_arity.take();
        declared.summary.take();
        declared.summary_with_body.take();
        &mut declared.attributes
    }

    pub(crate) fn constant(&self, id: SymbolId) -> Option<&DataAttributes> {
        self.entries[id].data.as_deref()
    }

    /// Returns the distance from a pointer in `region` to its length, and the length's own region.
    pub(crate) fn length_beside(&self, region: u32) -> Option<(i32, u32)> {
        self.regions.get(&region)?.length
    }

    /// Each region that `length_beside` has an answer for, in order.
    #[cfg(feature = "module")]
    pub(crate) fn regions_with_lengths(&self) -> Vec<(u32, (i32, u32))> {
        let regions = self.regions.iter();
        let mut lengths: Vec<_> = regions
            .filter_map(|(&id, region)| Some((id, region.length?)))
            .collect();
        lengths.sort_unstable();
        lengths
    }

    /// Adds contents that a module has seen for itself, and may forget again.
    #[cfg(feature = "module")]
    pub(crate) fn learn_data(&mut self, symbol: Symbol, contents: DataAttributes) {
        *self.data(symbol.clone()) = contents;
        self.entries[self.ids[&symbol]].is_learned = true;
    }

    /// Drops what `learn_data` added, unless the embedder has since spoken of the same symbol.
    #[cfg(feature = "module")]
    pub(crate) fn forget_data(&mut self, symbol: &Symbol) {
        if let Some(id) = self.id(symbol).filter(|&id| self.entries[id].is_learned) {
            self.entries[id] = Entry::default();
            self.ids.remove(symbol);
            self.vacant.push(id);
        }
    }

    /// Returns the start of the last range of the host's memory that starts at or before `address`.
    pub(crate) fn range_before(&self, address: u64) -> Option<u64> {
        self.range_starts.range(..=address).next_back().copied()
    }

    /// The symbols that constant data and bodies refer to. Optimised code may come to name them.
    pub(crate) fn referenced_symbols(&self) -> Vec<Symbol> {
        let mut symbols = Vec::new();
        for entry in self.entries.values() {
            if let Some(data) = &entry.data {
                symbols.extend(data.pointers.values().map(|(target, _)| target.clone()));
            }
            if let Some(declared) = &entry.function
                && let Some(body) = &declared.attributes.body
            {
                let func = body.optimized();
                let names = calls::declared_names(func);
                symbols.extend(names.filter_map(|name| Symbol::of(func, name)));
            }
        }
        symbols
    }
}

impl FunctionEntry {
    /// Whether a function with `signature` has every position that the attributes name. If not they
    /// describe some other function, and are ignored.
    pub fn fits(&self, signature: &Signature) -> bool {
        let &(params, results) = self
            .least_arity
            .get_or_init(|| self.attributes.least_arity());
        params <= signature.params.len() && results <= signature.returns.len()
    }

    /// What a call may do, by the attributes alone.
    pub fn summary(&self) -> &Summary {
        self.summary
            .get_or_init(|| Summary::unknown().given(&self.attributes))
    }

    /// What a call may do, if `body`, which is its own, fits that call.
    pub fn summary_with(&self, body: &Body) -> &Summary {
        self.summary_with_body
            .get_or_init(|| body.info().summary.given(&self.attributes))
    }
}
