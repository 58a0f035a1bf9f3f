//! A map from nodes to ranges, with nested scopes.
//!
//! A proof opens a scope for each case and each edge that it looks at. A range that holds in one
//! need not hold in another, so a scope starts empty:
//!
//! ```text
//! insert(n, a)   enter_scope   get(n) = None   insert(n, b)   exit_scope   get(n) = a
//! ```
//!
//! All scopes share one stack of entries, so entering or clearing one allocates nothing.

use cranelift_codegen::entity::EntityRef;

use super::Range;
use crate::analysis::gated::Node;

/// How many nodes the table has room for at first.
const MIN_NODES: usize = 128;

#[derive(Default)]
pub struct RangeTable {
    /// For each node, one more than the index of its latest entry, or 0 if it has none.
    positions: Vec<u32>,
    entries: Vec<Entry>,
    /// How many entries belong to outer scopes.
    scope_start: usize,
}

struct Entry {
    node: Node,
    /// The node's range. `None` once it has been removed.
    range: Option<Range>,
    /// The node's position before this entry was made.
    shadowed: u32,
}

/// The scope to go back to.
#[must_use]
pub struct OuterScope(usize);

impl RangeTable {
    pub fn get(&self, node: Node) -> Option<Range> {
        self.entries[self.index_of(node)?].range
    }

    pub fn insert(&mut self, node: Node, range: Range) {
        if let Some(index) = self.index_of(node) {
            self.entries[index].range = Some(range);
            return;
        }
        if node.index() >= self.positions.len() {
            self.positions.resize(MIN_NODES.max(2 * node.index()), 0);
        }
        self.entries.push(Entry {
            node,
            range: Some(range),
            shadowed: self.positions[node.index()],
        });
        self.positions[node.index()] = self.entries.len() as u32;
    }

    pub fn remove(&mut self, node: Node) {
        if let Some(index) = self.index_of(node) {
            self.entries[index].range = None;
        }
    }

    /// Empties the current scope.
    pub fn clear(&mut self) {
        for entry in &self.entries[self.scope_start..] {
            self.positions[entry.node.index()] = entry.shadowed;
        }
        self.entries.truncate(self.scope_start);
    }

    pub fn enter_scope(&mut self) -> OuterScope {
        let outer = OuterScope(self.scope_start);
        self.scope_start = self.entries.len();
        outer
    }

    pub fn exit_scope(&mut self, outer: OuterScope) {
        self.clear();
        self.scope_start = outer.0;
    }

    /// Finds the entry of `node` in the current scope. There is one at most.
    fn index_of(&self, node: Node) -> Option<usize> {
        let position = *self.positions.get(node.index())? as usize;
        (position > self.scope_start).then(|| position - 1)
    }
}
