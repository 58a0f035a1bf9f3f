//! The value graph: hash-consed terms, so that congruent ones are one node.
//!
//! ```text
//! n0 = opaque v0           level 0
//! n1 = μ(n0), step 1       level 1: it varies with a loop at depth 1
//! n2 = n1 * n0             level 1, the highest of its operands
//! n4 = η(n3, n1)           level 0 again
//! ```
//!
//! A node is a function of the iteration numbers of the loops around the place where it is seen, as
//! deep as its level. It is total: what a program did not compute may be taken to be anything.

use std::hash::{Hash, Hasher};

use cranelift_codegen::entity::{PrimaryMap, entity_impl};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, Inst, InstructionData, Type, Value, types};
use hashbrown::HashTable;
use rustc_hash::FxHasher;
use smallvec::SmallVec;

use crate::analysis::memory::{Partition, State};
use crate::clif::constant::Constant;

/// A node is always greater than its operands.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node(u32);
entity_impl!(Node, "n");

pub type Operands = SmallVec<[Node; 4]>;

/// Like `Operands::from_slice`, without its call of `memcpy`.
pub fn copy_operands(nodes: &[Node]) -> Operands {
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
    /// The result at this position of an instruction. The instruction's own operands are dummies.
    Operation(InstructionData, u8),
    /// `[arguments, the versions of memory that it reads]`: the result at this position of a call
    /// that changes nothing. The instruction is the first call of the same callee.
    Call(Inst, u8),
    /// `[x, y]`: the predicate of a `Gamma`. The condition is `Equal`, or a signed or unsigned
    /// `LessThan`.
    Test(IntCC),
    /// `[test, if it holds, if not]`
    Gamma,
    /// `[selector, an arm for each edge]` of a `br_table`. A form that is not normalised has these
    /// for `brif`s too.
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
    /// `[memory]`, changed in some way that is not known.
    HiddenUpdate,
}

/// How a μ changes. This stands in for the back edge, so that the graph itself has no cycle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Recurrence {
    /// Each iteration adds this constant.
    Step(Constant),
    /// It takes what the back edges pass to this parameter of a header.
    Param(Value),
    /// It takes the version of memory on the back edges of this header.
    Memory(Partition, Block),
}

#[derive(PartialEq, Eq)]
pub struct Term {
    pub kind: Kind,
    pub ty: Type,
    pub operands: Operands,
}

impl Term {
    pub(super) fn new(kind: Kind, ty: Type, operands: &[Node]) -> Self {
        Self {
            kind,
            ty,
            operands: copy_operands(operands),
        }
    }

    #[inline(always)]
    fn matches(&self, kind: Kind, ty: Type, operands: &[Node]) -> bool {
        self.ty == ty && self.operands.iter().eq(operands) && self.kind == kind
    }
}

/// The derived `clone` would copy the operands one by one.
impl Clone for Term {
    fn clone(&self) -> Self {
        Self::new(self.kind, self.ty, &self.operands)
    }
}

struct Entry {
    term: Term,
    /// See [`Graph::level`].
    level: u32,
    /// See [`Graph::leaves`].
    leaves: u32,
}

#[derive(Default)]
pub struct Graph {
    entries: PrimaryMap<Node, Entry>,
    /// The interned nodes, each with its hash.
    index: HashTable<(Node, u32)>,
    /// Terms that are not in normal form, with the nodes that they were rewritten to.
    rewrites: HashTable<(Term, Node)>,
    /// The constants 0 and 1, once they have been made.
    flags: [Option<Node>; 2],
    /// ⊤, once it has been made.
    never: Option<Node>,
}

impl Graph {
    /// Makes room for this many opaque nodes, and this many others.
    pub fn with_capacity(opaque: usize, interned: usize) -> Self {
        Self {
            entries: PrimaryMap::with_capacity(opaque + interned),
            index: HashTable::with_capacity(interned),
            ..Self::default()
        }
    }

    /// The number of nodes.
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Returns the node for exactly this term, which is not normalised.
    // Each caller has one kind of term, so inlining leaves it a short hash and comparison.
    #[inline(always)]
    pub fn intern(&mut self, kind: Kind, ty: Type, operands: &[Node]) -> Node {
        let hash = hash_term(kind, ty, operands);
        match self.find(hash, kind, ty, operands) {
            Some(node) => node,
            None => self.insert(hash, kind, ty, operands),
        }
    }

    fn insert(&mut self, hash: u32, kind: Kind, ty: Type, operands: &[Node]) -> Node {
        let level = match kind {
            Kind::Mu(depth, _) => depth,
            Kind::Eta(depth) => depth - 1,
            _ => {
                let levels = operands.iter().map(|&operand| self.level(operand));
                levels.max().unwrap_or(0)
            }
        };
        let leaves = match (kind, operands) {
            (Kind::Gamma, &[_, yes, no]) => self.leaves(yes).saturating_add(self.leaves(no)),
            _ => 1,
        };
        let node = self.entries.push(Entry {
            term: Term::new(kind, ty, operands),
            level,
            leaves,
        });
        self.index
            .insert_unique(widen_hash(hash), (node, hash), |&(_, hash)| {
                widen_hash(hash)
            });
        node
    }

    #[inline(always)]
    fn find(&self, hash: u32, kind: Kind, ty: Type, operands: &[Node]) -> Option<Node> {
        let is_match = |&(node, node_hash): &(Node, u32)| {
            node_hash == hash && self[node].matches(kind, ty, operands)
        };
        let &(node, _) = self.index.find(widen_hash(hash), is_match)?;
        Some(node)
    }

    /// Returns the node that `term` has been rewritten to, or else interned as.
    pub(super) fn lookup(&self, term: &Term) -> Option<Node> {
        let Term { kind, ty, operands } = term;
        let hash = hash_term(*kind, *ty, operands);
        let is_match = |(other, _): &(Term, Node)| other.matches(*kind, *ty, operands);
        match self.rewrites.find(widen_hash(hash), is_match) {
            Some(&(_, node)) => Some(node),
            None => self.find(hash, *kind, *ty, operands),
        }
    }

    pub(super) fn record_rewrite(&mut self, term: Term, node: Node) {
        let hash_of =
            |(term, _): &(Term, Node)| widen_hash(hash_term(term.kind, term.ty, &term.operands));
        let entry = (term, node);
        self.rewrites.insert_unique(hash_of(&entry), entry, hash_of);
    }

    /// Returns a node without operands that varies with the loops down to `level`.
    pub(super) fn leaf(&mut self, kind: Kind, ty: Type, level: u32) -> Node {
        let node = self.intern(kind, ty, &[]);
        self.entries[node].level = level;
        node
    }

    /// Makes a leaf for a value that has no node yet. Nothing looks it up, so it is not indexed.
    pub(super) fn opaque(&mut self, value: Value, ty: Type, level: u32) -> Node {
        self.entries.push(Entry {
            term: Term::new(Kind::Opaque(value), ty, &[]),
            level,
            leaves: 1,
        })
    }

    pub fn constant(&mut self, constant: Constant) -> Node {
        self.intern(Kind::Constant(constant), constant.ty(), &[])
    }

    /// Returns 1 or 0, as an `i8`.
    pub fn flag(&mut self, is_set: bool) -> Node {
        if let Some(flag) = self.flags[usize::from(is_set)] {
            return flag;
        }
        let flag = self.constant(Constant::flag(is_set));
        self.flags[usize::from(is_set)] = Some(flag);
        flag
    }

    /// Returns ⊤.
    pub fn never(&mut self) -> Node {
        if let Some(never) = self.never {
            return never;
        }
        let never = self.intern(Kind::Never, UNTYPED, &[]);
        self.never = Some(never);
        never
    }

    /// Copies the operands of `node`, so that the graph can grow while they are in use.
    pub fn operands(&self, node: Node) -> Operands {
        copy_operands(&self[node].operands)
    }

    pub fn as_constant(&self, node: Node) -> Option<Constant> {
        match self[node].kind {
            Kind::Constant(constant) => Some(constant),
            _ => None,
        }
    }

    /// Returns the test and the arms of a `Gamma`.
    pub fn as_gamma(&self, node: Node) -> Option<[Node; 3]> {
        let term = &self[node];
        match term.kind {
            Kind::Gamma => term.operands[..].try_into().ok(),
            _ => None,
        }
    }

    /// The depth of the innermost loop that `node` may vary with.
    pub fn level(&self, node: Node) -> u32 {
        self.entries[node].level
    }

    /// The number of paths through the `Gamma`s at the top of `node`.
    pub fn leaves(&self, node: Node) -> u32 {
        self.entries[node].leaves
    }
}

impl std::ops::Index<Node> for Graph {
    type Output = Term;

    fn index(&self, node: Node) -> &Term {
        &self.entries[node].term
    }
}

/// Terms that differ only in an instruction's immediates may collide.
#[inline(always)]
fn hash_term(kind: Kind, ty: Type, operands: &[Node]) -> u32 {
    let mut hasher = FxHasher::default();
    match kind {
        Kind::Operation(data, _) if !operands.is_empty() => hasher.write_u32(data.opcode() as u32),
        Kind::Constant(constant) => {
            let bits = constant.bits();
            hasher.write_u64(bits as u64 ^ (bits >> 64) as u64);
        }
        Kind::Gamma => {}
        _ => kind.hash(&mut hasher),
    }
    ty.hash(&mut hasher);
    for operand in operands {
        hasher.write_u32(operand.0);
    }
    hasher.finish() as u32
}

/// Repeats `hash` in the top bits, from which the table takes its tags.
fn widen_hash(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}
