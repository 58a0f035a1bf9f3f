//! Memory as a value. A load is an `Access` of the last version of memory that may have changed its
//! bytes, or simply the value that was stored there.

use cranelift_codegen::ir::Value;
use cranelift_codegen::ir::{Block, Inst, Opcode, Type};

use super::{Gated, Kind, Node, Recurrence, UNTYPED};
use crate::analysis::control::Loop;
use crate::analysis::memory::{Location, Partition, State};
use crate::clif;
use crate::clif::access::{self, Access};
use crate::clif::edges::Edge;

/// How many merges of memory one load is distributed over, and of how many edges each.
const MAX_MERGES: u32 = 3;
const MAX_EDGES: usize = 4;

/// What a load asks for.
#[derive(Clone, Copy)]
pub struct Query {
    location: Location,
    address: Node,
    ty: Type,
    block: Block,
}

impl Gated<'_> {
    /// For a load or store in the target's own byte order.
    pub fn query(&mut self, inst: Inst) -> Option<Query> {
        let (access, block) = (self.plain_access(inst)?, clif::block_of(self.func, inst));
        let base = self.seen_at(access.address, block);
        let mut location = self.analyses.location(&access);
        // Loads of one version and address share a node, so one's own flags may not decide what it
        // reads.
        location.region = location
            .region
            .filter(|_| matches!(Partition::of(&location), Partition::Region(_)));
        Some(Query {
            location,
            address: self.graph.plus(base, access.offset.into()),
            ty: access.ty,
            block,
        })
    }

    pub fn plain_access(&self, inst: Inst) -> Option<Access> {
        let is_native = |access: &Access| {
            access
                .flags
                .explicit_endianness()
                .is_none_or(|order| Some(order) == self.analyses.target.byte_order)
        };
        self.analyses.access(inst).filter(|access| {
            is_native(access) && !access::widens_lanes(self.func.dfg.insts[inst].opcode())
        })
    }

    pub(super) fn load(&mut self, inst: Inst) -> Option<Node> {
        let query = self.query(inst)?;
        let contents = self.contents_before(inst, &query);
        Some(self.extended(inst, contents))
    }

    fn extended(&mut self, load: Inst, contents: Node) -> Node {
        let opcode = if access::sign_extends(self.func.dfg.insts[load].opcode()) {
            Opcode::Sextend
        } else {
            Opcode::Uextend
        };
        self.graph.unary(
            opcode,
            self.func.dfg.value_type(self.func.dfg.first_result(load)),
            contents,
        )
    }

    pub fn contents_before(&mut self, inst: Inst, query: &Query) -> Node {
        self.read(self.state_before(inst, query), query, &mut { MAX_MERGES })
    }

    fn state_before(&self, inst: Inst, query: &Query) -> State {
        let is_readonly = self
            .analyses
            .access(inst)
            .is_some_and(|access| access.flags.readonly() && access.stored.is_none());
        if is_readonly {
            State::Initial
        } else {
            self.memory().before(Partition::of(&query.location), inst)
        }
    }

    /// What the store `inst` leaves in memory.
    pub fn stored(&mut self, inst: Inst) -> Option<Node> {
        let access = self.plain_access(inst)?;
        let value = self.seen_at(access.stored?, clif::block_of(self.func, inst));
        Some(self.graph.unary(Opcode::Ireduce, access.ty, value))
    }

    /// The join that decides what `load` reads, and what it would read after each of that block's
    /// edges.
    pub fn load_by_edges(&mut self, load: Inst) -> Option<(Block, Vec<Node>)> {
        // Most loads read what one write left, and that has been found already.
        let term = &self.graph[self.node(self.func.dfg.first_result(load))];
        if term.kind == Kind::Access
            && matches!(
                self.graph[term.operands[0]].kind,
                Kind::Memory(_, State::Initial | State::Assigned(_))
            )
        {
            return None;
        }
        let query = self.query(load)?;
        let join = self.divisible(self.source(self.state_before(load, &query), &query), &query)?;
        let edges = self.cfg.incoming(join);
        let along = |&edge| {
            let contents = self.read_after(edge, &query, &mut { MAX_MERGES });
            self.extended(load, contents)
        };
        Some((join, edges.iter().map(along).collect()))
    }

    /// Whether `x` and `y` are equal as seen from `block`.
    fn are_equal(&self, x: Value, y: Value, block: Block) -> bool {
        let nest = self.cfg.loops();
        // Twin loops share nodes, so a value that has left its loop may only look the same.
        let is_current = |value| {
            nest.innermost(clif::defining_block(self.func, value))
                .is_none_or(|lp| nest.contains(lp, block))
        };
        x == y || (self.tables.nodes[x] == self.tables.nodes[y] && is_current(x) && is_current(y))
    }

    fn source(&self, state: State, query: &Query) -> State {
        let are_equal = |x, y| self.are_equal(x, y, query.block);
        self.memory()
            .source(state, &query.location, query.block, are_equal)
    }

    /// The block of a forward merge where the query's address means what it does at the load.
    fn divisible(&self, state: State, query: &Query) -> Option<Block> {
        let State::Merge(join) = state else {
            return None;
        };
        let is_plain = !self.cfg.is_header(join)
            && !self.is_in_opaque_loop(join)
            && self.cfg.incoming(join).len() <= MAX_EDGES;
        let is_current = self.memory().loop_left(state, query.block).is_none()
            && self.graph.level(query.address) <= self.cfg.loops().depth(join);
        (is_plain && is_current).then_some(join)
    }

    fn read_after(&mut self, edge: Edge, query: &Query, merges: &mut u32) -> Node {
        self.read(
            self.memory()
                .at_end(Partition::of(&query.location), edge.from),
            query,
            merges,
        )
    }

    fn read(&mut self, state: State, query: &Query, merges: &mut u32) -> Node {
        let state = self.source(state, query);
        if let (State::Assigned(write), None) = (state, self.memory().loop_left(state, query.block))
            && self
                .plain_access(write)
                .is_some_and(|store| store.ty == query.ty)
            && self.memory().written(write).is_some_and(|written| {
                let are_equal = |x, y| self.are_equal(x, y, query.block);
                self.analyses
                    .offset_within(written, &query.location, are_equal)
                    .is_some()
            })
            && let Some(stored) = self.stored(write)
        {
            return stored;
        }
        let memory = self.version(
            Partition::of(&query.location),
            state,
            self.cfg.loops().innermost(query.block),
        );
        let Some(join) = self.divisible(state, query) else {
            return self
                .graph
                .intern(Kind::Access, query.ty, &[memory, query.address]);
        };
        // Whatever the budget makes of the first load through this merge, later ones must get the
        // same.
        let term = super::graph::Term {
            kind: Kind::Access,
            ty: query.ty,
            operands: [memory, query.address].as_slice().into(),
        };
        if let Some(node) = self.graph.recall(&term) {
            return node;
        }
        let merged = merges.checked_sub(1).and_then(|left| {
            *merges = left;
            self.merge(join, false, |this, edge, _| {
                Some(this.read_after(edge, query, merges))
            })
        });
        merged
            .into_iter()
            .for_each(|node| self.graph.remember(term.clone(), node));
        merged.unwrap_or_else(|| self.graph.intern(term.kind, term.ty, &term.operands))
    }

    /// A version of memory as it is seen from `place`.
    pub fn version(&mut self, partition: Partition, state: State, place: Option<Loop>) -> Node {
        let block = self.memory().block_of(state);
        let node = self.graph.leaf(
            Kind::Memory(partition, state),
            UNTYPED,
            self.cfg.loops().depth(block),
        );
        self.carry_out(node, block, place)
    }

    pub(super) fn merge_states(
        &mut self,
        partition: Partition,
        block: Block,
        is_back: bool,
    ) -> Option<Node> {
        self.merge(block, is_back, |this, edge, place| {
            Some(this.version(partition, this.memory().at_end(partition, edge.from), place))
        })
    }

    /// How a version of memory follows from earlier ones: an `Update`, a `HiddenUpdate`, a γ or a
    /// μ. Numbering never needs this, so it is built only when asked for.
    pub fn explain(&mut self, partition: Partition, state: State) -> Option<Node> {
        match state {
            State::Initial => None,
            State::Merge(block) if !self.cfg.is_header(block) => {
                self.merge_states(partition, block, false)
            }
            State::Merge(header) => {
                let (initial, depth) = (
                    self.merge_states(partition, header, false)?,
                    self.cfg.loops().depth(header),
                );
                Some(self.graph.intern(
                    Kind::Mu(depth, Recurrence::Memory(partition, header)),
                    UNTYPED,
                    &[initial],
                ))
            }
            State::Assigned(write) => {
                let place = self.cfg.loops().innermost(self.memory().block_of(state));
                let old = self.version(partition, self.memory().before(partition, write), place);
                Some(match self.query(write).zip(self.stored(write)) {
                    Some((query, value)) => {
                        self.graph
                            .intern(Kind::Update, UNTYPED, &[old, query.address, value])
                    }
                    None => self.graph.intern(Kind::HiddenUpdate, UNTYPED, &[old]),
                })
            }
        }
    }

    /// A load as the paper writes it: an `Access` of the version just before it.
    pub fn explain_load(&mut self, load: Inst) -> Option<Node> {
        let query = self
            .query(load)
            .filter(|_| self.func.dfg.has_results(load))?;
        let partition = Partition::of(&query.location);
        let memory = self.version(
            partition,
            self.memory().before(partition, load),
            self.cfg.loops().innermost(query.block),
        );
        let contents = self
            .graph
            .intern(Kind::Access, query.ty, &[memory, query.address]);
        Some(self.extended(load, contents))
    }
}
