//! Thinned gated single assignment, after Havlak, and value numbering on it.
//!
//! A block parameter says which value came, but not why. Here it becomes a γ of the branches that
//! decided it, or at a loop's header a μ, and a value that leaves a loop passes through an η:
//!
//! ```text
//! x = if a < b { a } else { b }        x = γ(a < b, a, b)
//! i = 0                                i = μ(0, i + 1)
//! while i != n { i += 1 }
//! y = i                                y = η(i = n, i)
//! ```
//!
//! These gates are functions of their operands alone, so values in different parts of a function
//! can be compared. The function is not changed: preheaders, postbodies and postexits are implied.
//!
//! Whenever a value is computed, it equals its node at the current iterations of the loops around
//! it. So two values are equal if they have one node *as seen from one place*, which is Havlak's
//! rule of levels. Twin loops, which count alike, share nodes. The ηs that [`Gated::seen_at`] adds
//! keep their values apart.
//!
//! | File | Job |
//! |---|---|
//! | `graph`, `normal`, `gamma` | The nodes, and their normal form |
//! | `build` | Gives each value a node |
//! | `gate`, `merges` | The γs and μs of block parameters |
//! | `exits` | The ηs and exit conditions of loops |
//! | `memory` | Loads and versions of memory |
//! | `calls` | Calls that change nothing |
//! | `twins` | Congruent μs |

mod build;
mod calls;
mod exits;
mod focus;
mod format;
mod gamma;
mod gate;
mod graph;
mod memory;
mod merges;
mod normal;
#[cfg(test)]
mod tests;
mod twins;

use std::rc::Rc;

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Function, Inst, Value};
use cranelift_codegen::packed_option::PackedOption;
use rustc_hash::FxHashMap;

pub use self::focus::Focus;
pub use self::gate::Gate;
pub use self::graph::{Graph, Kind, Node, Operands, Recurrence, UNTYPED};
pub use self::merges::EdgeKind;
use super::control::{ControlFlow, Loop};
use super::memory::MemorySsa;
use crate::analysis::Analyses;
use crate::analysis::cost::Work;
use crate::{clif, tables};

/// Loops that are nested deeper than this are opaque.
const MAX_LOOP_DEPTH: u32 = 16;
/// How many loops' exit conditions and exit values may wait for each other. This bounds the
/// recursion along a row of loops.
const MAX_LOOP_QUERIES: u32 = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// Normalised, for comparing values.
    Numbered,
    /// Normalised, but only for some values. Loads and all other values are opaque.
    Partial,
    /// As in the paper: the gates' operands are the function's own values.
    Thinned,
    /// Like `Thinned`, with a γ also for each branch that only decides whether a merge is reached.
    Unthinned,
}

impl Form {
    fn is_normalised(self) -> bool {
        matches!(self, Self::Numbered | Self::Partial)
    }
}

/// The gated form of a function, which grows as it is asked about.
pub struct Gated<'a> {
    pub analyses: Analyses<'a>,
    pub func: &'a Function,
    pub cfg: &'a ControlFlow,
    pub graph: Graph,
    tables: Tables,
}

/// A gated form apart from its function, as the cache keeps it.
pub struct SavedGated {
    graph: Graph,
    tables: Tables,
}

/// How the function's values, merges and loops map to nodes.
struct Tables {
    form: Form,
    focus: Focus,
    /// The opaque values that are supposed not to vary with their innermost loop.
    supposed_invariant: Vec<Value>,
    nodes: SecondaryMap<Value, PackedOption<Node>>,
    /// The loops that are irreducible or too deep, and the loops within them.
    is_opaque_loop: SecondaryMap<Loop, bool>,
    /// The gate that picks among a block's forward edges, or its back edges, if there is one.
    gates: FxHashMap<(Block, EdgeKind), Option<Rc<Gate>>>,
    exit_conditions: SecondaryMap<Loop, PackedOption<Node>>,
    /// What a node is once it has left a loop.
    etas: FxHashMap<(Loop, Node), Node>,
    /// The closed form of each η that has been asked for one.
    exit_values: FxHashMap<Node, Option<Node>>,
    /// How many queries about loops are in progress.
    loop_queries: u32,
    /// The header parameters that are known to need no recurrence of their own.
    twins: FxHashMap<Value, twins::Twin>,
    /// The first call of each callee that has a node.
    first_calls: FxHashMap<calls::CalleeKey, Inst>,
}

impl Tables {
    fn new(analyses: Analyses, form: Form, focus: Focus) -> Self {
        let nest = analyses.cfg.loops();
        let mut is_opaque_loop = SecondaryMap::new();
        // Outer loops come first.
        for lp in nest.all().rev() {
            is_opaque_loop[lp] = nest.parent(lp).is_some_and(|parent| is_opaque_loop[parent])
                || !nest.is_reducible(lp)
                || nest.depth(nest.header(lp)) > MAX_LOOP_DEPTH;
        }
        Self {
            form,
            focus,
            supposed_invariant: Vec::new(),
            nodes: tables::filled(analyses.func.dfg.num_values()),
            is_opaque_loop,
            gates: FxHashMap::default(),
            exit_conditions: SecondaryMap::new(),
            etas: FxHashMap::default(),
            exit_values: FxHashMap::default(),
            loop_queries: 0,
            twins: FxHashMap::default(),
            first_calls: FxHashMap::default(),
        }
    }
}

impl<'a> Gated<'a> {
    /// The function must be as it was when the form was saved.
    pub fn resume(analyses: Analyses<'a>, saved: SavedGated) -> Self {
        // Gates learn from branches.
        analyses.protect_spectre_conditions();
        Self {
            analyses,
            func: analyses.func,
            cfg: analyses.cfg,
            graph: saved.graph,
            tables: saved.tables,
        }
    }

    pub fn save(self) -> SavedGated {
        SavedGated {
            graph: self.graph,
            tables: self.tables,
        }
    }

    /// The blocks that questions will be about.
    pub fn focus(&self) -> &Focus {
        &self.tables.focus
    }

    pub fn work(&self) -> &'a Work {
        &self.analyses.scope.work
    }

    pub fn memory(&self) -> MemorySsa<'a> {
        self.analyses.memory_ssa()
    }

    /// The node of `value`, as seen from its definition.
    pub fn node(&self, value: Value) -> Node {
        self.tables.nodes[value].expect("definitions are numbered before their uses")
    }

    /// Maps each node to the first value that has it.
    pub fn names(&self) -> FxHashMap<Node, Value> {
        let mut values = Vec::new();
        for &block in self.cfg.order() {
            values.extend(clif::values_of(self.func, block));
        }
        // Earlier values overwrite later ones.
        values
            .into_iter()
            .rev()
            .map(|value| (self.node(value), value))
            .collect()
    }

    /// The closed forms of ηs that have been worked out so far.
    pub(super) fn exit_values(&mut self) -> &mut FxHashMap<Node, Option<Node>> {
        &mut self.tables.exit_values
    }

    /// Runs a query about one loop that may lead to a query about another. Returns `None` if too
    /// many are in progress.
    pub(super) fn run_loop_query<T>(
        &mut self,
        query: impl FnOnce(&mut Self) -> Option<T>,
    ) -> Option<T> {
        if self.tables.loop_queries == MAX_LOOP_QUERIES {
            return None;
        }
        self.tables.loop_queries += 1;
        let answer = query(self);
        self.tables.loop_queries -= 1;
        answer
    }

    fn is_in_opaque_loop(&self, block: Block) -> bool {
        let innermost = self.cfg.loops().innermost(block);
        innermost.is_some_and(|lp| self.tables.is_opaque_loop[lp])
    }
}
