//! What the embedder can say about a function, its parameters and its results.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use super::{Body, DataAttributes};

/// The memory that a function may touch, apart from its own frame.
///
/// With anything but `Any`, the function has no other effect: it does no I/O and does not
/// synchronise with other threads. What it does depends only on its arguments and on that memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Memory {
    /// It touches none.
    None,
    /// It reads only the objects that its arguments point into, and writes nothing. It does not
    /// follow the pointers that it finds there.
    ReadsArguments,
    /// It reads and writes only the objects that its arguments point into.
    Arguments,
    /// It may read anything, and writes nothing.
    Reads,
    /// It touches only the alias regions with these `user_id`s. In every function, an access of
    /// that memory must have that id or no region.
    Regions {
        /// The regions that it may read.
        reads: Vec<u32>,
        /// The regions that it may write, and read.
        writes: Vec<u32>,
    },
    /// It may do anything.
    #[default]
    Any,
}

/// Whether a call comes back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Returns {
    /// It never traps, throws or runs for ever.
    Always,
    /// It traps, throws, exits or runs for ever.
    Never,
    /// It may do either.
    #[default]
    Maybe,
}

/// What the inliner should do with the calls of a function whose body it has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Inline {
    /// Inlines it whatever its size, as far as the caller's budgets allow.
    Always,
    /// Allows it more growth than other callees.
    Hint,
    /// Inlines it where that pays.
    #[default]
    Auto,
    /// Leaves every call.
    Never,
}

/// The memory that an allocator returns. See [`FunctionAttributes::allocates`].
///
/// ```
/// use gatelift::Allocation;
///
/// let pair = Allocation::new(16);
/// let malloc = Allocation::new(1).times_argument(0);
/// let calloc = Allocation::new(1).times_argument(0).times_argument(1).zeroed();
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Allocation {
    pub(crate) bytes: u64,
    pub(crate) times: Vec<usize>,
    pub(crate) align: u64,
    pub(crate) is_zeroed: bool,
}

impl Allocation {
    /// This many uninitialised bytes, aligned to 16.
    pub fn new(bytes: u64) -> Self {
        Self {
            bytes,
            times: Vec::new(),
            align: 16,
            is_zeroed: false,
        }
    }

    /// Multiplies the size by the argument at `position`.
    pub fn times_argument(mut self, position: usize) -> Self {
        self.times.push(position);
        self
    }

    /// The alignment that the code relies on, in bytes.
    pub fn align(self, align: u64) -> Self {
        Self { align, ..self }
    }

    /// The bytes start as zeros.
    pub fn zeroed(self) -> Self {
        Self {
            is_zeroed: true,
            ..self
        }
    }
}

/// What is known of one parameter or result.
#[derive(Clone, Debug, Default)]
pub struct ValueAttributes {
    pub(crate) is_noalias: bool,
    pub(crate) range: Option<RangeInclusive<i64>>,
    pub(crate) is_nonnull: bool,
    pub(crate) readable: u64,
    pub(crate) constant: Option<DataAttributes>,
}

impl ValueAttributes {
    /// For a parameter, as with C's `restrict`: while the function runs, memory that is reached
    /// through it and changed is reached in no other way. For a result: it points to memory that no
    /// other pointer does.
    pub fn noalias(&mut self) -> &mut Self {
        self.is_noalias = true;
        self
    }

    /// It is an integer in `range`. It is read with a sign if the range starts below zero.
    pub fn range(&mut self, range: RangeInclusive<i64>) -> &mut Self {
        self.range = Some(range);
        self
    }

    /// It is not zero.
    pub fn nonnull(&mut self) -> &mut Self {
        self.is_nonnull = true;
        self
    }

    /// It points to this many bytes that can be read without a trap. A parameter's stay readable
    /// until the function ends. A result's must never be freed while any optimised function that
    /// could have the pointer is running.
    pub fn readable(&mut self, bytes: u64) -> &mut Self {
        self.readable = bytes;
        self
    }

    /// It is a parameter that points to these bytes, which do not change while the function runs.
    /// This says nothing of a result.
    pub fn bytes(&mut self, bytes: impl Into<Vec<u8>>) -> &mut Self {
        self.constant.get_or_insert_default().bytes(bytes);
        self
    }
}

/// What is known of one function. Positions count from 0, and leave out the address of an indirect
/// call.
#[derive(Clone, Debug, Default)]
pub struct FunctionAttributes {
    pub(crate) memory: Memory,
    pub(crate) pointers: Option<BTreeSet<usize>>,
    pub(crate) returns: Returns,
    pub(crate) is_nothrow: bool,
    pub(crate) noescape: BTreeSet<usize>,
    pub(crate) is_cold: bool,
    pub(crate) inline: Inline,
    pub(crate) allocates: Option<Allocation>,
    pub(crate) frees: Option<usize>,
    pub(crate) retains: Option<usize>,
    pub(crate) releases: Option<usize>,
    pub(crate) releases_nothing: bool,
    pub(crate) family: String,
    pub(crate) parameters: BTreeMap<usize, ValueAttributes>,
    pub(crate) results: BTreeMap<usize, ValueAttributes>,
    pub(crate) body: Option<Body>,
}

impl FunctionAttributes {
    /// The memory that it may touch.
    pub fn memory(&mut self, memory: Memory) -> &mut Self {
        self.memory = memory;
        self
    }

    /// The only arguments that it uses as pointers. By default any that is wide enough may be one.
    pub fn pointers(&mut self, positions: impl IntoIterator<Item = usize>) -> &mut Self {
        self.pointers = Some(positions.into_iter().collect());
        self
    }

    /// Whether it comes back.
    pub fn returns(&mut self, returns: Returns) -> &mut Self {
        self.returns = returns;
        self
    }

    /// It never throws, though it may trap, abort or run for ever.
    pub fn nothrow(&mut self) -> &mut Self {
        self.is_nothrow = true;
        self
    }

    /// It does not keep, return, throw or free the pointer that it gets at `position`, or rely on
    /// that being on the heap, as it would by reading a header in front of it.
    pub fn noescape(&mut self, position: usize) -> &mut Self {
        self.noescape.insert(position);
        self
    }

    /// Short for `parameter(position).noalias()`.
    pub fn noalias(&mut self, position: usize) -> &mut Self {
        self.parameter(position).noalias();
        self
    }

    /// The paths that call it rarely run. This is only a hint.
    pub fn cold(&mut self) -> &mut Self {
        self.is_cold = true;
        self
    }

    /// Whether to inline it.
    pub fn inline(&mut self, inline: Inline) -> &mut Self {
        self.inline = inline;
        self
    }

    /// Its one result points to new memory, which it has left uninitialised or zeroed. If it fills
    /// that in, declare only that the result is `noalias`.
    ///
    /// If the memory never escapes, a stack slot may stand in for it. The call is then deleted,
    /// with any other effect or failure that it could have had.
    pub fn allocates(&mut self, allocation: Allocation) -> &mut Self {
        self.allocates = Some(allocation);
        self.result(0).noalias();
        self
    }

    /// It frees the allocation that it gets at `position`, and does nothing else.
    pub fn frees(&mut self, position: usize) -> &mut Self {
        self.frees = Some(position);
        self
    }

    /// It adds one to the reference count of the live object at `position`, and does nothing else.
    ///
    /// No plain load or store may access such a count, other than in the functions that retain and
    /// release. Nor may an import whose `memory` says that it writes nothing. After a trap, counts
    /// may differ from those of the original code.
    pub fn retains(&mut self, position: usize) -> &mut Self {
        self.retains = Some(position);
        self
    }

    /// It takes one from the reference count of the object at `position`, and does nothing else
    /// unless that was the last.
    pub fn releases(&mut self, position: usize) -> &mut Self {
        self.releases = Some(position);
        self
    }

    /// It never depends on a reference count, or lets a reference be dropped that its caller relies
    /// on. This is implied if it writes no memory. It is false of a function that takes over a
    /// reference, as a list's `push` does.
    pub fn releases_nothing(&mut self) -> &mut Self {
        self.releases_nothing = true;
        self
    }

    /// Pairs it only with functions of this family, where there are several allocators or counts.
    pub fn family(&mut self, name: impl Into<String>) -> &mut Self {
        self.family = name.into();
        self
    }

    /// It does just what `body` does, so that a call of it may be inlined.
    pub fn body(&mut self, body: Body) -> &mut Self {
        self.body = Some(body);
        self
    }

    /// What its body may assume of the parameter at `position`.
    pub fn parameter(&mut self, position: usize) -> &mut ValueAttributes {
        self.parameters.entry(position).or_default()
    }

    /// What its callers may assume of the result at `position`.
    pub fn result(&mut self, position: usize) -> &mut ValueAttributes {
        self.results.entry(position).or_default()
    }
}

impl FunctionAttributes {
    /// The positions of the arguments that it frees, retains or releases.
    pub(crate) fn managed_arguments(&self) -> impl Iterator<Item = usize> {
        [self.frees, self.retains, self.releases]
            .into_iter()
            .flatten()
    }

    /// Whether it allocates, frees, retains or releases. Its calls must then stay recognisable.
    pub(crate) fn manages_memory(&self) -> bool {
        self.allocates.is_some() || self.managed_arguments().next().is_some()
    }

    /// Whether each of its calls must stay a call.
    pub(crate) fn forbids_inlining(&self) -> bool {
        self.inline == Inline::Never || self.manages_memory()
    }

    pub(crate) fn has_noalias_result(&self) -> bool {
        self.results.values().any(|result| result.is_noalias)
    }

    /// The greatest position of a parameter that any attribute names.
    fn last_parameter(&self) -> Option<usize> {
        let sizes = self.allocates.iter().flat_map(|new| &new.times);
        let pointers = self.pointers.iter().flatten();
        let listed = sizes.chain(pointers).chain(&self.noescape);
        let described = self.parameters.keys();
        let positions = listed.chain(described).copied();
        positions.chain(self.managed_arguments()).max()
    }

    /// How many parameters and results a function must have, for the attributes to be about it.
    pub(crate) fn least_arity(&self) -> (usize, usize) {
        let count = |last: Option<usize>| last.map_or(0, |last| last.saturating_add(1));
        let last_result = self.results.keys().next_back().copied();
        (count(self.last_parameter()), count(last_result))
    }

    /// Renumbers the attributes for a function that keeps only some parameters and results.
    pub(crate) fn narrow(&mut self, kept_params: &[bool], kept_results: &[bool]) {
        let renumber = |kept: &[bool], position: usize| {
            let is_kept = *kept.get(position)?;
            is_kept.then(|| kept[..position].iter().filter(|&&is_kept| is_kept).count())
        };
        let renumber_set = |positions: &BTreeSet<usize>| {
            let renumbered = positions.iter().map(|&old| renumber(kept_params, old));
            renumbered.flatten().collect()
        };
        let renumber_map = |values: &BTreeMap<usize, ValueAttributes>, kept: &[bool]| {
            let entries = values.iter();
            entries
                .filter_map(|(&old, value)| Some((renumber(kept, old)?, value.clone())))
                .collect()
        };
        self.noescape = renumber_set(&self.noescape);
        self.pointers = self.pointers.as_ref().map(renumber_set);
        self.parameters = renumber_map(&self.parameters, kept_params);
        self.results = renumber_map(&self.results, kept_results);
        self.body = None;

        // A dropped pointer may now be a constant in the body, so that "only through its arguments"
        // no longer holds.
        if kept_params.contains(&false) {
            match self.memory {
                Memory::ReadsArguments => self.memory = Memory::Reads,
                Memory::Arguments => self.memory = Memory::Any,
                _ => {}
            }
        }
    }
}
