//! The value graph: hash-consed terms, so that congruent ones are one node.
//!
//! A node is a function of the iteration numbers of the loops around the place where it is seen, as
//! deep as its level. It is total: what a program did not compute may be taken to be anything.

use std::hash::{BuildHasher, BuildHasherDefault, Hash, Hasher};

use cranelift_codegen::entity::{PrimaryMap, entity_impl};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, InstructionData, Type, Value, types};
use hashbrown::HashTable;
use rustc_hash::FxHasher;
use smallvec::SmallVec;

use crate::analysis::memory::{Partition, State};
use crate::clif::constant::Constant;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node(u32);
entity_impl!(Node, "n");

pub type Operands = SmallVec<[Node; 4]>;

/// Like `Operands::from_slice`, without its call of `memcpy`.
pub fn operands_from(nodes: &[Node]) -> Operands {
    match *nodes {
        [] => Operands::new(),
        [x] => Operands::from_buf_and_len([x; 4], 1),
        [x, y] => Operands::from_buf_and_len([x, y, y, y], 2),
        [x, y, z] => Operands::from_buf_and_len([x, y, z, z], 3),
        _ => Operands::from_slice(nodes),
    }
}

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
    /// `[x, y]`: the predicate of a `Gamma`. The condition is `Equal`, or a signed or unsigned
    /// `LessThan`.
    Test(IntCC),
    /// `[test, if it holds, if not]`
    Gamma,
    /// `[selector, an arm for each edge]` of a `br_table`, or in a form that is not numbered, a
    /// `brif`.
    Branch {
        is_table: bool,
    },
    /// `[initial value]`, and then what the recurrence gives, in the loop at this depth.
    Mu(u32, Recurrence),
    /// `[exit condition, value]`: the value in the first iteration of the loop at this depth that
    /// exits.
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

#[derive(PartialEq, Eq)]
pub struct Term {
    pub kind: Kind,
    pub ty: Type,
    pub operands: Operands,
}

/// `SmallVec` clones element by element.
impl Clone for Term {
    fn clone(&self) -> Self {
        Self {
            operands: operands_from(&self.operands),
            ..*self
        }
    }
}

struct Entry {
    term: Term,
    level: u32,
    leaves: u32,
}

#[derive(Default)]
pub struct Graph {
    entries: PrimaryMap<Node, Entry>,
    /// Each with its hash.
    index: HashTable<(Node, u32)>,
    /// Terms that are not normal, with the nodes that they come to.
    rewritten: HashTable<(Term, Node)>,
    flags: [Option<Node>; 2],
}

/// Terms that differ only in an instruction's immediates may collide.
fn hash(kind: Kind, ty: Type, operands: &[Node]) -> u32 {
    let mut hasher = FxHasher::default();
    match kind {
        Kind::Operation(data, _) if !operands.is_empty() => hasher.write_u32(data.opcode() as u32),
        Kind::Constant(constant) => {
            hasher.write_u64(constant.bits() as u64 ^ (constant.bits() >> 64) as u64)
        }
        Kind::Gamma => {}
        _ => kind.hash(&mut hasher),
    }
    ty.hash(&mut hasher);
    operands
        .iter()
        .for_each(|operand| hasher.write_u32(operand.0));
    hasher.finish() as u32
}

/// The table takes its tags from the top bits.
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Term {
    fn is(&self, kind: Kind, ty: Type, operands: &[Node]) -> bool {
        self.ty == ty && self.operands.iter().eq(operands) && self.kind == kind
    }
}

impl Graph {
    pub fn with_capacity(values: usize, interned: usize) -> Self {
        Self {
            entries: PrimaryMap::with_capacity(values + interned),
            index: HashTable::with_capacity(interned),
            ..Self::default()
        }
    }

    /// The number of nodes.
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// The node for exactly this term.
    pub fn intern(&mut self, kind: Kind, ty: Type, operands: &[Node]) -> Node {
        let hash = hash(kind, ty, operands);
        self.find(hash, kind, ty, operands).unwrap_or_else(|| {
            let level = match kind {
                Kind::Mu(depth, _) => depth,
                Kind::Eta(depth) => depth - 1,
                _ => operands
                    .iter()
                    .map(|&operand| self.level(operand))
                    .max()
                    .unwrap_or(0),
            };
            let leaves = if matches!(kind, Kind::Gamma) {
                self.leaves(operands[1])
                    .saturating_add(self.leaves(operands[2]))
            } else {
                1
            };
            let node = self.entries.push(Entry {
                term: Term {
                    kind,
                    ty,
                    operands: operands_from(operands),
                },
                level,
                leaves,
            });
            self.index
                .insert_unique(spread(hash), (node, hash), |&(_, hash)| spread(hash));
            node
        })
    }

    fn find(&self, hash: u32, kind: Kind, ty: Type, operands: &[Node]) -> Option<Node> {
        let is_it =
            |&(node, other): &(Node, u32)| other == hash && self[node].is(kind, ty, operands);
        self.index.find(spread(hash), is_it).map(|&(node, _)| node)
    }

    /// What this term has come to before, whether or not it was normal.
    pub(super) fn recall(&self, Term { kind, ty, operands }: &Term) -> Option<Node> {
        let hash = hash(*kind, *ty, operands);
        let rewritten = self
            .rewritten
            .find(spread(hash), |(term, _)| term.is(*kind, *ty, operands));
        rewritten
            .map(|&(_, node)| node)
            .or_else(|| self.find(hash, *kind, *ty, operands))
    }

    pub(super) fn remember(&mut self, term: Term, node: Node) {
        let hash_of = |(term, _): &(Term, Node)| spread(hash(term.kind, term.ty, &term.operands));
        let entry = (term, node);
        self.rewritten
            .insert_unique(hash_of(&entry), entry, hash_of);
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
            term: Term {
                kind: Kind::Opaque(value),
                ty,
                operands: Operands::new(),
            },
            level,
            leaves: 1,
        })
    }

    pub fn constant(&mut self, constant: Constant) -> Node {
        self.intern(Kind::Constant(constant), constant.ty(), &[])
    }

    pub fn flag(&mut self, is_set: bool) -> Node {
        self.flags[usize::from(is_set)].unwrap_or_else(|| {
            let flag = self.constant(Constant::flag(is_set));
            *self.flags[usize::from(is_set)].insert(flag)
        })
    }

    pub fn never(&mut self) -> Node {
        self.intern(Kind::Never, UNTYPED, &[])
    }

    pub fn as_constant(&self, node: Node) -> Option<Constant> {
        if let Kind::Constant(constant) = self[node].kind {
            Some(constant)
        } else {
            None
        }
    }

    /// The test and arms of a `Gamma`.
    pub fn as_gamma(&self, node: Node) -> Option<[Node; 3]> {
        let term = &self[node];
        if matches!(term.kind, Kind::Gamma) {
            term.operands[..].try_into().ok()
        } else {
            None
        }
    }

    /// The depth of the innermost loop that it may vary with.
    pub fn level(&self, node: Node) -> u32 {
        self.entries[node].level
    }

    /// The number of paths through its `Gamma`s.
    pub fn leaves(&self, node: Node) -> u32 {
        self.entries[node].leaves
    }

    /// A hash of the top of `node` that does not tell μs apart by their recurrences, nor operands
    /// by their order.
    pub(super) fn shape(&self, node: Node, depth: u32) -> u64 {
        let Term { kind, ty, operands } = &self[node];
        let kind = if let Kind::Mu(level, _) = *kind {
            Kind::Eta(!level)
        } else {
            *kind
        };
        let below = operands
            .iter()
            .take(4)
            .filter(|_| depth != 0)
            .map(|&operand| self.shape(operand, depth - 1));
        BuildHasherDefault::<FxHasher>::default().hash_one((
            kind,
            ty,
            below.fold(0, u64::wrapping_add),
        ))
    }
}

impl std::ops::Index<Node> for Graph {
    type Output = Term;

    fn index(&self, node: Node) -> &Term {
        &self.entries[node].term
    }
}
