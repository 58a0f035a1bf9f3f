//! Views of the gated form, and of the value numbers that come from it.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{AliasRegion, Block, Function, Inst, Opcode, StackSlot, Value};
use cranelift_codegen::isa::TargetIsa;
use rustc_hash::{FxHashMap, FxHashSet};

use super::with_gated;
use crate::Attributes;
use crate::analysis::gated::{Form, Gated, Kind, Node, Recurrence};
use crate::analysis::memory::{Partition, State};
use crate::clif;

/// Havlak's gated single assignment: each block parameter as a γ or a μ, each value that leaves a
/// loop as an η, and memory as a value.
///
/// ```
/// use cranelift_codegen::ir::Value;
/// use gatelift::inspect::{GatedForm, TermKind, Thinning};
/// # use cranelift_codegen::settings;
/// # let isa = cranelift_native::builder()?.finish(settings::Flags::new(settings::builder()))?;
///
/// let func = cranelift_reader::parse_functions(
///     "function %pick(i8, i32, i32) -> i32 {
///     block0(v0: i8, v1: i32, v2: i32):
///         brif v0, block1(v1), block1(v2)
///     block1(v3: i32):
///         return v3
///     }",
/// )?
/// .remove(0);
///
/// let form = GatedForm::new(&func, &*isa, Thinning::Thinned).expect("it has a body");
/// let gate = &form[form.definitions()[0].term];
/// assert_eq!(gate.kind, TermKind::Gamma);
/// assert_eq!(form[gate.operands[0]].kind, TermKind::Value(Value::from_u32(0)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GatedForm {
    terms: Vec<Term>,
    definitions: Vec<Definition>,
}

/// Whether a γ is kept for a branch that decides only whether the merge is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Thinning {
    /// Such a γ is left out, as in Havlak's form.
    Thinned,
    /// Such a γ is kept, with ⊤ for the edges that lead elsewhere, as in the original gated form.
    Unthinned,
}

/// Indexes a [`GatedForm`]. Equal terms have one id, except that each [`TermKind::Unknown`] may
/// have its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TermId(usize);

impl TermId {
    /// Ids are numbered from 0, without gaps.
    pub fn index(self) -> usize {
        self.0
    }
}

/// A node of a [`GatedForm`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Term {
    /// What it is, and so what its operands mean.
    pub kind: TermKind,
    /// Its operands. Values and versions of memory are leaves, so there is no cycle.
    pub operands: Vec<TermId>,
}

/// What a [`Term`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TermKind {
    /// A value of the function.
    Value(Value),
    /// An integer.
    Constant(i128),
    /// ⊤: the arm of an edge that does not lead to the merge.
    Never,
    /// What has no gate, because of an irreducible region, an exception or its size.
    Unknown,
    /// `[condition, if it is non-zero, if it is zero]`
    Gamma,
    /// `[index, default, arm 0, arm 1, …]`: the γ of a `br_table`.
    Switch,
    /// `[initial, next]`, in the loop with this header, which lies this many loops deep.
    Mu(Block, u32),
    /// `[exit condition, value]`: the value in the iteration that leaves a loop this deep.
    Eta(u32),
    /// A version of a slot that does not escape, of an alias region, or of all other memory.
    /// Version 0 is that on entry.
    #[non_exhaustive]
    Memory {
        /// The slot, if it is one.
        slot: Option<StackSlot>,
        /// The region, if it is one.
        region: Option<AliasRegion>,
        /// The number of the version. Each part of memory counts its own.
        version: u32,
    },
    /// `[memory, address]`
    Access,
    /// `[memory, address, value]`
    Update,
    /// `[memory]`, after a call, an atomic or a copy.
    HiddenUpdate,
    /// An offset added to an address, or the extension or reduction of an access.
    Operation(Opcode),
}

/// Says what a value or a version of memory is, in one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Definition {
    /// Where it is defined or, for an η, first used after its loop.
    pub block: Block,
    /// A [`TermKind::Value`] or a [`TermKind::Memory`].
    pub subject: TermId,
    /// What the subject equals.
    pub term: TermId,
}

impl GatedForm {
    /// Builds the gated form of `func`. Returns `None` if `func` has no body, or is one that the
    /// passes leave alone.
    pub fn new(func: &Function, isa: &dyn TargetIsa, thinning: Thinning) -> Option<Self> {
        Self::with_attributes(func, isa, &Attributes::new(), thinning)
    }

    /// Like [`new`](Self::new), for a function that has these attributes, as do its callees.
    pub fn with_attributes(
        func: &Function,
        isa: &dyn TargetIsa,
        attributes: &Attributes,
        thinning: Thinning,
    ) -> Option<Self> {
        let form = match thinning {
            Thinning::Thinned => Form::Thinned,
            Thinning::Unthinned => Form::Unthinned,
        };
        with_gated(func, isa, attributes, form, |gated| {
            Copier::new(gated).copy_function()
        })
    }

    /// Every definition, in an order that follows forward edges.
    pub fn definitions(&self) -> &[Definition] {
        &self.definitions
    }

    /// Every term, in the order of their ids. Each comes after its operands.
    pub fn terms(&self) -> &[Term] {
        &self.terms
    }
}

impl std::ops::Index<TermId> for GatedForm {
    type Output = Term;

    fn index(&self, id: TermId) -> &Term {
        &self.terms[id.0]
    }
}

/// Value numbering on the normalised gated form.
///
/// Two values with one number are equal whenever both are computed in the same iteration of each of
/// the loops around them, down to the number's level. So the counters of twin loops share a number.
///
/// ```
/// use cranelift_codegen::ir::Value;
/// use gatelift::inspect::ValueNumbers;
/// # use cranelift_codegen::settings;
/// # let isa = cranelift_native::builder()?.finish(settings::Flags::new(settings::builder()))?;
///
/// let func = cranelift_reader::parse_functions(
///     "function %twice(i8, i32, i32) -> i32 {
///     block0(v0: i8, v1: i32, v2: i32):
///         v3 = select v0, v1, v2
///         brif v0, block1(v1), block1(v2)
///     block1(v4: i32):
///         return v4
///     }",
/// )?
/// .remove(0);
///
/// let numbers = ValueNumbers::new(&func, &*isa).expect("it has a body");
/// let [arm, selected, merged] = [1, 3, 4].map(|value| numbers.number(Value::from_u32(value)));
/// assert_eq!(selected, merged);
/// assert_ne!(selected, arm);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct ValueNumbers(SecondaryMap<Value, Option<Numbered>>);

#[derive(Clone, Copy, Debug)]
struct Numbered {
    number: u32,
    level: u32,
}

impl ValueNumbers {
    /// Numbers the values of `func`. Returns `None` where [`GatedForm::new`] does.
    pub fn new(func: &Function, isa: &dyn TargetIsa) -> Option<Self> {
        Self::with_attributes(func, isa, &Attributes::new())
    }

    /// Like [`new`](Self::new), for a function that has these attributes, as do its callees.
    pub fn with_attributes(
        func: &Function,
        isa: &dyn TargetIsa,
        attributes: &Attributes,
    ) -> Option<Self> {
        with_gated(func, isa, attributes, Form::Numbered, |gated| {
            Self::of(&gated)
        })
    }

    fn of(gated: &Gated) -> Self {
        let func = gated.func;
        let blocks = func.layout.blocks();
        let mut numbers = SecondaryMap::new();
        for value in blocks.flat_map(|block| clif::values_of(func, block)) {
            let node = gated.node(value);
            numbers[value] = Some(Numbered {
                number: node.as_u32(),
                level: gated.graph.level(node),
            });
        }
        Self(numbers)
    }

    /// The number of `value`. `None` for an alias, or a value that is never computed.
    pub fn number(&self, value: Value) -> Option<u32> {
        Some(self.0[value]?.number)
    }

    /// The depth of the innermost loop that `value` may vary with, or 0.
    pub fn level(&self, value: Value) -> Option<u32> {
        Some(self.0[value]?.level)
    }
}

/// Turns the nodes of the private graph into terms.
struct Copier<'a> {
    gated: Gated<'a>,
    form: GatedForm,
    ids: FxHashMap<Node, TermId>,
    /// The latest version number that each part of memory has been given.
    versions: FxHashMap<Partition, u32>,
    /// The ηs that have a definition already.
    etas: FxHashSet<Node>,
}

impl<'a> Copier<'a> {
    fn new(gated: Gated<'a>) -> Self {
        Self {
            gated,
            form: GatedForm {
                terms: Vec::new(),
                definitions: Vec::new(),
            },
            ids: FxHashMap::default(),
            versions: FxHashMap::default(),
            etas: FxHashSet::default(),
        }
    }

    fn copy_function(mut self) -> GatedForm {
        for &block in self.gated.cfg.nested_order() {
            self.copy_block(block);
        }
        self.form
    }

    fn copy_block(&mut self, block: Block) {
        let func = self.gated.func;
        let memory = self.gated.memory();
        if block != clif::entry(func) {
            for &param in func.dfg.block_params(block) {
                let gate = self.gated.gate_of(param);
                self.define(block, self.gated.node(param), gate);
            }
        }
        for partition in memory.merged_at(block) {
            self.define_memory(partition, State::Merge(block));
        }

        for inst in func.layout.block_insts(block) {
            self.define_etas(block, inst);
            if let Some(access) = self.gated.explain_load(inst) {
                let result = self.gated.node(func.dfg.first_result(inst));
                self.define(block, result, Some(access));
            }
            for partition in memory.written_by(inst) {
                self.define_memory(partition, State::Assigned(inst));
            }
        }
    }

    /// Defines an η for each operand that `inst` is the first to use after its loop.
    fn define_etas(&mut self, block: Block, inst: Inst) {
        for &operand in self.gated.func.dfg.inst_args(inst) {
            let inside = self.gated.node(operand);
            let outside = self.gated.seen_at(operand, block);
            if inside != outside && self.etas.insert(outside) {
                self.define(block, inside, Some(outside));
            }
        }
    }

    fn define_memory(&mut self, partition: Partition, state: State) {
        let block = self.gated.memory().block_of(state);
        let lp = self.gated.cfg.loops().innermost(block);
        let version = self.gated.version(partition, state, lp);
        let explanation = self.gated.explain(partition, state);
        self.define(block, version, explanation);
    }

    fn define(&mut self, block: Block, subject: Node, term: Option<Node>) {
        let subject = self.copy(subject);
        let term = self.copy_or_unknown(term);
        self.form.definitions.push(Definition {
            block,
            subject,
            term,
        });
    }

    fn copy_or_unknown(&mut self, node: Option<Node>) -> TermId {
        match node {
            Some(node) => self.copy(node),
            None => self.push(TermKind::Unknown, Vec::new()),
        }
    }

    /// Copies `node`, after its operands. The limits on gates and on loops bound the recursion.
    fn copy(&mut self, node: Node) -> TermId {
        if let Some(&id) = self.ids.get(&node) {
            return id;
        }
        let term = self.gated.graph[node].clone();
        let mut operands = Vec::new();
        for &operand in &term.operands {
            operands.push(self.copy(operand));
        }
        // A private μ has only its initial value as an operand. A public one has the next too.
        if let Kind::Mu(..) = term.kind {
            let next = self.gated.next(node);
            operands.push(self.copy_or_unknown(next));
        }
        let kind = self.copy_kind(term.kind);
        let id = self.push(kind, operands);
        self.ids.insert(node, id);
        id
    }

    fn copy_kind(&mut self, kind: Kind) -> TermKind {
        match kind {
            Kind::Opaque(value) => TermKind::Value(value),
            Kind::Constant(constant) => TermKind::Constant(constant.signed()),
            Kind::Never => TermKind::Never,
            Kind::Branch { is_table: true } => TermKind::Switch,
            Kind::Branch { is_table: false } => TermKind::Gamma,
            Kind::Mu(level, recurrence) => {
                let header = match recurrence {
                    Recurrence::Param(param) => clif::defining_block(self.gated.func, param),
                    Recurrence::Memory(_, header) => header,
                    Recurrence::Step(_) => unreachable!("only numbering forgets a counter's loop"),
                };
                TermKind::Mu(header, level)
            }
            Kind::Eta(level) => TermKind::Eta(level),
            Kind::Memory(partition, state) => self.number_memory_version(partition, state),
            Kind::Access => TermKind::Access,
            Kind::Update => TermKind::Update,
            Kind::HiddenUpdate => TermKind::HiddenUpdate,
            Kind::Operation(data, _) => TermKind::Operation(data.opcode()),
            Kind::Exits(_) | Kind::Test(_) | Kind::Gamma | Kind::Call(..) => TermKind::Unknown,
        }
    }

    /// Gives a version of memory the next number of its partition, or 0 if it is that on entry.
    fn number_memory_version(&mut self, partition: Partition, state: State) -> TermKind {
        let version = if state == State::Initial {
            0
        } else {
            let latest = self.versions.entry(partition).or_default();
            *latest += 1;
            *latest
        };
        let (slot, region) = match partition {
            Partition::Slot(slot) => (Some(slot), None),
            Partition::Region(region) => (None, Some(region)),
            _ => (None, None),
        };
        TermKind::Memory {
            slot,
            region,
            version,
        }
    }

    fn push(&mut self, kind: TermKind, operands: Vec<TermId>) -> TermId {
        self.form.terms.push(Term { kind, operands });
        TermId(self.form.terms.len() - 1)
    }
}
