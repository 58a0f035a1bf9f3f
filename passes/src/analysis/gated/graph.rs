//! The value graph: hash-consed terms, so that congruent ones are one node.
//!
//! A node is a function of the iteration numbers of the loops around the place where it is seen, as deep as
//! its level. It is total: what a program did not compute may be taken to be anything.

use std::hash::{BuildHasher, BuildHasherDefault};

use cranelift_codegen::entity::{PrimaryMap, entity_impl};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, InstructionData, Type, Value, types};
use rustc_hash::{FxHashMap, FxHasher};
use smallvec::SmallVec;

use crate::analysis::memory::{Partition, State};
use crate::clif::constant::Constant;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node(u32);
entity_impl!(Node, "n");

pub type Operands = SmallVec<[Node; 4]>;

/// The type of memory, and of ⊤.
pub const UNTYPED: Type = types::INVALID;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// ⊤, which is never chosen.
    Never,
    Constant(Constant),
    /// A value that is known only by its name.
    Opaque(Value),
    /// A result of an instruction, whose own operands are blanked.
    Operation(InstructionData, u8),
    /// `[x, y]`: the predicate of a `Gamma`. The condition is `Equal`, or a signed or unsigned `LessThan`.
    Test(IntCC),
    /// `[test, if it holds, if not]`
    Gamma,
    /// `[selector, an arm for each edge]` of a `br_table`, or in a form that is not numbered, a `brif`.
    Branch {
        is_table: bool,
    },
    /// `[initial value]`, and then what the recurrence gives, in the loop at this depth.
    Mu(u32, Recurrence),
    /// `[exit condition, value]`: the value in the first iteration of the loop at this depth that exits.
    Eta(u32),
    /// The exit condition of the loop with this header, when it has no gate.
    Exits(Block),
    /// A version of memory. `Gated::explain` says how it came about.
    Memory(Partition, State),
    /// `[memory, address]`
    Access,
    /// `[memory, address, value]`
    Update,
    /// `[memory]`, changed in some way that is not spelled out.
    HiddenUpdate,
}

/// How a μ goes on. This stands in for the back edge, so that the graph itself has no cycle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Recurrence {
    Step(Constant),
    /// As this parameter of a header does.
    Param(Value),
    Memory(Partition, Block),
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Term {
    pub kind: Kind,
    pub ty: Type,
    pub operands: Operands,
}

struct Entry {
    term: Term,
    level: u32,
    leaves: u32,
}

#[derive(Default)]
pub struct Graph {
    entries: PrimaryMap<Node, Entry>,
    /// Also holds terms that are not normal, with the nodes that they come to.
    pub(super) index: FxHashMap<Term, Node>,
}

impl Graph {
    pub fn with_capacity(nodes: usize) -> Self {
        Self {
            entries: PrimaryMap::with_capacity(nodes),
            index: FxHashMap::with_capacity_and_hasher(nodes, Default::default()),
        }
    }

    /// The node for exactly this term.
    pub fn intern(&mut self, kind: Kind, ty: Type, operands: &[Node]) -> Node {
        let (term, next) =
            (Term { kind, ty, operands: Operands::from_slice(operands) }, self.entries.next_key());
        let node = *self.index.entry(term.clone()).or_insert(next);
        if node == next {
            let level = match kind {
                Kind::Mu(depth, _) => depth,
                Kind::Eta(depth) => depth - 1,
                _ => operands.iter().map(|&operand| self.level(operand)).max().unwrap_or(0),
            };
            let leaves = if kind == Kind::Gamma {
                self.leaves(operands[1]).saturating_add(self.leaves(operands[2]))
            } else {
                1
            };
            self.entries.push(Entry { term, level, leaves });
        }
        node
    }

    /// A node without operands that varies with the loops down to `level`.
    pub fn leaf(&mut self, kind: Kind, ty: Type, level: u32) -> Node {
        let node = self.intern(kind, ty, &[]);
        self.entries[node].level = level;
        node
    }

    /// The same, for a value that has no node yet. It needs no place in the index.
    pub fn fresh(&mut self, value: Value, ty: Type, level: u32) -> Node {
        self.entries.push(Entry {
            term: Term { kind: Kind::Opaque(value), ty, operands: Operands::new() },
            level,
            leaves: 1,
        })
    }

    pub fn constant(&mut self, constant: Constant) -> Node {
        self.intern(Kind::Constant(constant), constant.ty(), &[])
    }

    pub fn flag(&mut self, is_set: bool) -> Node {
        self.constant(Constant::flag(is_set))
    }

    pub fn never(&mut self) -> Node {
        self.intern(Kind::Never, UNTYPED, &[])
    }

    pub fn as_constant(&self, node: Node) -> Option<Constant> {
        if let Kind::Constant(constant) = self[node].kind { Some(constant) } else { None }
    }

    /// The test and arms of a `Gamma`.
    pub fn as_gamma(&self, node: Node) -> Option<[Node; 3]> {
        self[node].operands[..].try_into().ok().filter(|_| self[node].kind == Kind::Gamma)
    }

    /// The depth of the innermost loop that it may vary with.
    pub fn level(&self, node: Node) -> u32 {
        self.entries[node].level
    }

    /// The number of paths through its `Gamma`s.
    pub fn leaves(&self, node: Node) -> u32 {
        self.entries[node].leaves
    }

    /// A hash of the top of `node` that does not tell μs apart by their recurrences, nor operands by their order.
    pub(super) fn shape(&self, node: Node, depth: u32) -> u64 {
        let Term { kind, ty, operands } = &self[node];
        let kind = if let Kind::Mu(level, _) = *kind { Kind::Eta(!level) } else { *kind };
        let below =
            operands.iter().take(4).filter(|_| depth != 0).map(|&operand| self.shape(operand, depth - 1));
        BuildHasherDefault::<FxHasher>::default().hash_one((kind, ty, below.fold(0, u64::wrapping_add)))
    }
}

impl std::ops::Index<Node> for Graph {
    type Output = Term;

    fn index(&self, node: Node) -> &Term {
        &self.entries[node].term
    }
}
