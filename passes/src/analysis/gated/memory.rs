//! Memory as a value. A load is an `Access` of the last version of memory that may have changed its
//! bytes, or simply the value that was stored there.
//!
//! ```text
//! if c { store x, p }
//! y = load p                y = γ(c, x, Access(initial memory, p))
//! ```

use cranelift_codegen::ir::{Block, Inst, Opcode, Type, Value};

use super::graph::Term;
use super::{EdgeKind, Gated, Kind, Node, Recurrence, UNTYPED};
use crate::analysis::control::Loop;
use crate::analysis::memory::{Location, Partition, State};
use crate::clif;
use crate::clif::access::{self, Access};
use crate::clif::edges::Edge;

/// How many merges of memory one load is distributed over.
const MAX_MERGES: u32 = 3;
/// How many edges each of those merges may have.
const MAX_EDGES: usize = 4;

/// The bytes that an access in `block` touches.
#[derive(Clone, Copy)]
pub struct Query {
    location: Location,
    address: Node,
    ty: Type,
    block: Block,
}

impl Query {
    fn partition(&self) -> Partition {
        Partition::of(&self.location)
    }
}

impl Gated<'_> {
    /// Returns the load or store that `inst` is, if it is in the target's own byte order and does
    /// not widen lanes.
    pub fn plain_access(&self, inst: Inst) -> Option<Access> {
        let access = self.analyses.access(inst)?;
        let is_native = access.is_in_native_order(self.analyses.target());
        let widens_lanes = access::widens_lanes(self.func.dfg.insts[inst].opcode());
        (is_native && !widens_lanes).then_some(access)
    }

    /// Returns what `inst` touches, if it is a plain access.
    pub fn query(&mut self, inst: Inst) -> Option<Query> {
        let access = self.plain_access(inst)?;
        let block = clif::block_of(self.func, inst);
        let base = self.seen_at(access.address, block);
        let mut location = self.analyses.location(&access);
        // Loads of one version and address share a node, so a load's own flags may not decide what
        // it reads.
        if !matches!(Partition::of(&location), Partition::Region(_)) {
            location.region = None;
        }
        Some(Query {
            location,
            address: self.graph.plus(base, access.offset.into()),
            ty: access.ty,
            block,
        })
    }

    /// Returns the node of the result of a load.
    pub(super) fn load(&mut self, inst: Inst) -> Option<Node> {
        let query = self.query(inst)?;
        let contents = self.contents_before(inst, &query);
        Some(self.extend_as(inst, contents))
    }

    /// Extends `contents` to the type of the result of `load`, as that load does.
    fn extend_as(&mut self, load: Inst, contents: Node) -> Node {
        let dfg = &self.func.dfg;
        let opcode = if access::sign_extends(dfg.insts[load].opcode()) {
            Opcode::Sextend
        } else {
            Opcode::Uextend
        };
        let ty = dfg.value_type(dfg.first_result(load));
        self.graph.unary(opcode, ty, contents)
    }

    /// Returns what the bytes of `query` hold just before `inst`.
    pub fn contents_before(&mut self, inst: Inst, query: &Query) -> Node {
        let mut merges_left = MAX_MERGES;
        self.read(self.state_before(inst, query), query, &mut merges_left)
    }

    fn state_before(&self, inst: Inst, query: &Query) -> State {
        let is_invariant_load =
            |access: Access| clif::version::is_invariant(access.flags) && access.stored.is_none();
        if self.analyses.access(inst).is_some_and(is_invariant_load) {
            return State::Initial;
        }
        self.memory().before(query.partition(), inst)
    }

    /// Returns what the store `inst` leaves in memory.
    pub fn stored(&mut self, inst: Inst) -> Option<Node> {
        let access = self.plain_access(inst)?;
        let value = self.seen_at(access.stored?, clif::block_of(self.func, inst));
        Some(self.graph.unary(Opcode::Ireduce, access.ty, value))
    }

    /// Returns the join that decides what `load` reads, and what it would read after each of that
    /// block's edges.
    pub fn load_by_edges(&mut self, load: Inst) -> Option<(Block, Vec<Node>)> {
        // Most loads read what one write left, and numbering has found that already.
        let term = &self.graph[self.node(self.func.dfg.first_result(load))];
        if term.kind == Kind::Access
            && let Kind::Memory(_, state) = self.graph[term.operands[0]].kind
            && matches!(state, State::Initial | State::Assigned(_))
        {
            return None;
        }
        let query = self.query(load)?;
        let clobber = self.clobber(self.state_before(load, &query), &query);
        let join = self.splittable_join(clobber, &query)?;
        let mut loaded = Vec::new();
        for &edge in self.cfg.incoming(join) {
            let mut merges_left = MAX_MERGES;
            let contents = self.read_after(edge, &query, &mut merges_left);
            loaded.push(self.extend_as(load, contents));
        }
        Some((join, loaded))
    }

    /// Whether `x` and `y` are equal as seen from `block`.
    fn are_equal(&self, x: Value, y: Value, block: Block) -> bool {
        let nest = self.cfg.loops();
        // Twin loops share nodes, so a value that has left its loop may only look the same.
        let is_current = |value| {
            let defining_loop = nest.innermost(clif::defining_block(self.func, value));
            defining_loop.is_none_or(|lp| nest.contains(lp, block))
        };
        x == y || (self.tables.nodes[x] == self.tables.nodes[y] && is_current(x) && is_current(y))
    }

    /// Walks back from `state` to the last version that may have changed the bytes of `query`.
    fn clobber(&self, state: State, query: &Query) -> State {
        let are_equal = |x, y| self.are_equal(x, y, query.block);
        self.memory()
            .source(state, &query.location, query.block, are_equal)
    }

    /// Returns the block of `state`, if that is a small forward merge where the query's address
    /// means what it does at the load.
    fn splittable_join(&self, state: State, query: &Query) -> Option<Block> {
        let State::Merge(join) = state else {
            return None;
        };
        let is_small_join = !self.cfg.is_header(join)
            && !self.is_in_opaque_loop(join)
            && self.cfg.incoming(join).len() <= MAX_EDGES;
        let is_current = self.memory().loop_left(state, query.block).is_none()
            && self.graph.level(query.address) <= self.cfg.loops().depth(join);
        (is_small_join && is_current).then_some(join)
    }

    fn read_after(&mut self, edge: Edge, query: &Query, merges_left: &mut u32) -> Node {
        let state = self.memory().at_end(query.partition(), edge.from);
        self.read(state, query, merges_left)
    }

    /// Returns what the bytes of `query` hold in the version `state`.
    fn read(&mut self, state: State, query: &Query, merges_left: &mut u32) -> Node {
        let state = self.clobber(state, query);
        if let Some(stored) = self.forward_store(state, query) {
            return stored;
        }
        let place = self.cfg.loops().innermost(query.block);
        let memory = self.version(query.partition(), state, place);
        let operands = [memory, query.address];

        if let Some(join) = self.splittable_join(state, query) {
            // Whatever the budget makes of the first load through this merge, later ones must get
            // the same node.
            let term = Term::new(Kind::Access, query.ty, &operands);
            if let Some(node) = self.graph.lookup(&term) {
                return node;
            }
            if let Some(merged) = self.read_through(join, query, merges_left) {
                self.graph.record_rewrite(term, merged);
                return merged;
            }
        }
        self.graph.intern(Kind::Access, query.ty, &operands)
    }

    /// Returns the γ of what `query` reads after each edge into `join`.
    fn read_through(&mut self, join: Block, query: &Query, merges_left: &mut u32) -> Option<Node> {
        *merges_left = merges_left.checked_sub(1)?;
        self.merge(join, EdgeKind::Forward, |gated, edge, _| {
            Some(gated.read_after(edge, query, merges_left))
        })
    }

    /// Returns the stored value, if `state` comes from a store of just the bytes of `query`.
    fn forward_store(&mut self, state: State, query: &Query) -> Option<Node> {
        let State::Assigned(store) = state else {
            return None;
        };
        let is_in_other_loop = self.memory().loop_left(state, query.block).is_some();
        if is_in_other_loop || self.plain_access(store)?.ty != query.ty {
            return None;
        }
        // The two have the same size, so one lies within the other only if they coincide.
        let memory = self.memory();
        let written = memory.written(store)?;
        let are_equal = |x, y| self.are_equal(x, y, query.block);
        self.analyses
            .offset_within(written, &query.location, are_equal)?;
        self.stored(store)
    }

    /// Returns a version of memory as it is seen from `place`.
    pub fn version(&mut self, partition: Partition, state: State, place: Option<Loop>) -> Node {
        let block = self.memory().block_of(state);
        let depth = self.cfg.loops().depth(block);
        let kind = Kind::Memory(partition, state);
        let node = self.graph.leaf(kind, UNTYPED, depth);
        self.leave_loops(node, block, place)
    }

    /// Merges the versions of memory on the edges of this kind into `block`.
    pub(super) fn merge_states(
        &mut self,
        partition: Partition,
        block: Block,
        kind: EdgeKind,
    ) -> Option<Node> {
        self.merge(block, kind, |gated, edge, place| {
            let state = gated.memory().at_end(partition, edge.from);
            Some(gated.version(partition, state, place))
        })
    }

    /// Returns how a version of memory follows from earlier ones: an `Update`, a `HiddenUpdate`, a
    /// γ or a μ. Numbering never needs this, so it is built only when asked for.
    pub fn explain(&mut self, partition: Partition, state: State) -> Option<Node> {
        match state {
            State::Initial => None,
            State::Merge(block) => {
                let merged = self.merge_states(partition, block, EdgeKind::Forward)?;
                if !self.cfg.is_header(block) {
                    return Some(merged);
                }
                let depth = self.cfg.loops().depth(block);
                let mu = Kind::Mu(depth, Recurrence::Memory(partition, block));
                Some(self.graph.intern(mu, UNTYPED, &[merged]))
            }
            State::Assigned(write) => {
                let place = self.cfg.loops().innermost(self.memory().block_of(state));
                let old = self.version(partition, self.memory().before(partition, write), place);
                Some(self.update(old, write))
            }
        }
    }

    /// Returns the memory `old` as `write` leaves it.
    fn update(&mut self, old: Node, write: Inst) -> Node {
        if let Some(query) = self.query(write)
            && let Some(value) = self.stored(write)
        {
            let operands = [old, query.address, value];
            return self.graph.intern(Kind::Update, UNTYPED, &operands);
        }
        self.graph.intern(Kind::HiddenUpdate, UNTYPED, &[old])
    }

    /// Returns a load as Havlak writes it: an `Access` of the version just before it.
    pub fn explain_load(&mut self, load: Inst) -> Option<Node> {
        let query = self.query(load)?;
        if !self.func.dfg.has_results(load) {
            return None;
        }
        let state = self.memory().before(query.partition(), load);
        let place = self.cfg.loops().innermost(query.block);
        let memory = self.version(query.partition(), state, place);
        let operands = [memory, query.address];
        let contents = self.graph.intern(Kind::Access, query.ty, &operands);
        Some(self.extend_as(load, contents))
    }
}
