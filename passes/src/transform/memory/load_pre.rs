//! Partial redundancy elimination for loads: a load at a join, whose value some edges already have,
//! moves to the edges that lack it.
//!
//! ```text
//! loop:                                   pc = load frame
//!     pc = load frame                 loop(pc):
//!     if c: store pc + 1, frame   →       if c: store pc + 1, frame; next = pc + 1
//!     else: call f                        else: call f; next = load frame
//! ```
//!
//! At a loop's header this keeps an interpreter's state in values from one dispatch to the next.
//!
//! Every path loads no more than it did. A new load is sure to be followed by the place of the old
//! one, and nothing between the two can stop the function or change the bytes. So it reads the
//! same, and traps, if it does, with the same memory.

use cranelift_codegen::ir::{Block, Function, Inst, Opcode, Value, ValueDef};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::analysis::Analyses;
use crate::analysis::cost::Growth;
use crate::analysis::memory::{Location, Overlap, Partition, State, is_same_value};
use crate::clif::access::Access;
use crate::clif::edges::{self, Edge};
use crate::clif::effects::Effects;
use crate::clif::{self, duplicate};
use crate::transform::Editor;

/// How many instructions of a block a load may move past.
const MAX_DISTANCE: usize = 16;
/// How many joins in a row a load may move past.
const MAX_JOINS: u32 = 2;
/// How many accesses of one address are tried.
const MAX_CANDIDATES: usize = 512;
/// A join that carries this many values has no register for another.
const MAX_PARAMS: usize = 6;

struct Plan {
    load: Inst,
    merge: Merge,
    tally: Tally,
}

/// What each edge into `block` brings.
struct Merge {
    block: Block,
    sources: Vec<(Edge, Source)>,
}

enum Source {
    Value(Value),
    /// A new load, from this base.
    Load(Value),
    /// A new parameter of the block that the edge leaves.
    Merge(Merge),
}

pub fn run(editor: &mut Editor) {
    let plans = Planner::new(editor.analyses()).plan_all();
    let mut split_edges = FxHashMap::default();
    for Plan { load, merge, tally } in plans {
        let growth =
            Growth::arguments(tally.known + tally.loads) + Growth::instructions(tally.loads);
        let message = |_: &Function| {
            let known = tally.known;
            format!(
                "{known} of the edges into {} know what this reads",
                merge.block
            )
        };
        if editor.afford(load, growth) && editor.permit(load, "loads moved to edges", message) {
            let param = merge.build(editor.func_mut(), load, &mut split_edges);
            editor.replace_inst(load, &[param]);
        }
    }
}

struct Planner<'a> {
    analyses: Analyses<'a>,
    /// The loads and stores that neither extend nor truncate, by their base and offset.
    accesses: FxHashMap<(Value, i32), SmallVec<[Inst; 2]>>,
}

impl<'a> Planner<'a> {
    fn new(analyses: Analyses<'a>) -> Self {
        let mut accesses = FxHashMap::<_, SmallVec<_>>::default();
        for inst in clif::insts(analyses.func) {
            if let Some(access) = whole_access(analyses, inst) {
                let key = (access.address, access.offset);
                accesses.entry(key).or_default().push(inst);
            }
        }
        Self { analyses, accesses }
    }

    fn plan_all(&self) -> Vec<Plan> {
        let Analyses { func, cfg, .. } = self.analyses;
        let mut plans = Vec::new();
        for &block in cfg.order() {
            if cfg.incoming(block).len() < 2 || func.layout.is_cold(block) {
                continue;
            }
            let mut params = func.dfg.num_block_params(block);
            for inst in func.layout.block_insts(block).take(MAX_DISTANCE) {
                if params < MAX_PARAMS
                    && let Some(load) = whole_access(self.analyses, inst)
                    && load.stored.is_none()
                    && let Some(merge) = self.merge_at(inst, &load, MAX_JOINS)
                    && let tally = merge.tally(self.analyses)
                    && tally.is_profitable()
                {
                    plans.push(Plan {
                        load: inst,
                        merge,
                        tally,
                    });
                    params += 1;
                }
            }
        }
        plans
    }

    /// Plans a parameter for what `load` would read just before `place`, which is in a join.
    fn merge_at(&self, place: Inst, load: &Access, joins_left: u32) -> Option<Merge> {
        let Analyses {
            func, cfg, scope, ..
        } = self.analyses;
        let block = clif::block_of(func, place);
        let joins_left = joins_left.checked_sub(1)?;
        // This is φ-translation: a parameter of the join becomes each edge's argument. An address
        // that is computed in the join is not available on its edges.
        let address_param = match func.dfg.value_def(load.address) {
            ValueDef::Param(owner, position) if owner == block => Some(position),
            _ if clif::defining_block(func, load.address) == block => return None,
            _ => None,
        };
        if !scope.work.try_spend(cfg.incoming(block).len()) || !self.can_move_to_top(place, load) {
            return None;
        }

        let mut sources = Vec::new();
        for &edge in cfg.incoming(block) {
            let address = match address_param {
                Some(position) => edge.value(func, position)?,
                None => load.address,
            };
            let source = self.source_on(edge, &Access { address, ..*load }, joins_left)?;
            sources.push((edge, source));
        }
        let is_new_load = |(_, source): &_| matches!(source, Source::Load(_));
        (!sources.iter().all(is_new_load)).then_some(Merge { block, sources })
    }

    fn source_on(&self, edge: Edge, load: &Access, joins_left: u32) -> Option<Source> {
        let Analyses { func, cfg, .. } = self.analyses;
        let end = clif::terminator(func, edge.from);
        let opcode = func.dfg.insts[end].opcode();
        // The edges of a `try_call` cannot be split, and come after its effects.
        if opcode.is_call() {
            return None;
        }
        if let Some(value) = self.available_before(end, load) {
            return Some(Source::Value(value));
        }
        if opcode == Opcode::Jump
            && cfg.incoming(edge.from).len() > 1
            && let Some(merge) = self.merge_at(end, load, joins_left)
        {
            return Some(Source::Merge(merge));
        }
        Some(Source::Load(load.address))
    }

    /// Whether `load` does the same at the top of the block of `place` as it does there.
    fn can_move_to_top(&self, place: Inst, load: &Access) -> bool {
        let analyses = self.analyses;
        let is_harmless = |inst| match analyses.access(inst) {
            Some(store) if store.stored.is_some() => {
                let overlap =
                    analyses.overlap(&analyses.location(&store), &analyses.location(load));
                store.flags.notrap() && load.flags.notrap() && overlap == Overlap::No
            }
            _ => analyses.effects(inst).without(Effects::READS) == Effects::NONE,
        };
        let mut earlier = clif::insts_before(analyses.func, place);
        earlier.by_ref().take(MAX_DISTANCE).all(is_harmless) && earlier.next().is_none()
    }

    /// Returns a value that `load` would give just before `place`.
    fn available_before(&self, place: Inst, load: &Access) -> Option<Value> {
        let analyses = self.analyses;
        let candidates = self.accesses.get(&(load.address, load.offset))?;
        let location = analyses.location(load);
        let mut wanted = None;
        for &inst in candidates.iter().rev().take(MAX_CANDIDATES) {
            if !analyses.scope.work.try_spend(1) {
                return None;
            }
            let access = analyses.access(inst)?;
            let is_alike = access.ty == load.ty
                && access.flags.alias_region() == load.flags.alias_region()
                && access.flags.explicit_endianness() == load.flags.explicit_endianness();
            if !is_alike || !analyses.dominates(inst, place) {
                continue;
            }
            let wanted = *wanted.get_or_insert_with(|| self.version_before(place, &location));
            match access.stored {
                Some(value) if wanted == State::Assigned(inst) => return Some(value),
                None if wanted == self.version_before(inst, &location) => {
                    return Some(analyses.func.dfg.first_result(inst));
                }
                _ => {}
            }
        }
        None
    }

    /// The version of memory that decides what `location` holds before `inst`.
    fn version_before(&self, inst: Inst, location: &Location) -> State {
        let memory = self.analyses.memory_ssa();
        let version = memory.before(Partition::of(location), inst);
        let block = clif::block_of(self.analyses.func, inst);
        memory.source(version, location, block, is_same_value)
    }
}

fn whole_access(analyses: Analyses, inst: Inst) -> Option<Access> {
    let opcode = analyses.func.dfg.insts[inst].opcode();
    if !matches!(opcode, Opcode::Load | Opcode::Store) {
        return None;
    }
    analyses.access(inst)
}

#[derive(Default)]
struct Tally {
    /// The edges that have the value, and those that must load it.
    known: usize,
    loads: usize,
    /// How often the load is saved.
    saved: f32,
    /// How often a new load is in a block of its own, which may cost a jump.
    jumps: f32,
}

impl Tally {
    fn is_profitable(&self) -> bool {
        self.loads <= self.known && self.saved >= self.jumps
    }
}

impl Merge {
    fn tally(&self, analyses: Analyses) -> Tally {
        let mut tally = Tally::default();
        self.add_to(&mut tally, analyses);
        tally
    }

    fn add_to(&self, tally: &mut Tally, analyses: Analyses) {
        for (edge, source) in &self.sources {
            let ways = analyses.cfg.successors(edge.from).len();
            let frequency = analyses.frequencies().of_edge(*edge);
            match source {
                Source::Value(_) => {
                    tally.known += 1;
                    tally.saved += frequency;
                }
                Source::Load(_) => {
                    tally.loads += 1;
                    tally.jumps += if ways > 1 { frequency } else { 0.0 };
                }
                Source::Merge(earlier) => earlier.add_to(tally, analyses),
            }
        }
    }

    /// Adds the parameter that stands for `load`, and returns it. `split_edges` has the edge that
    /// now enters the join, for each one that has been split.
    fn build(
        &self,
        func: &mut Function,
        load: Inst,
        split_edges: &mut FxHashMap<Edge, Edge>,
    ) -> Value {
        let ty = func.dfg.value_type(func.dfg.first_result(load));
        let mut arguments = Vec::new();
        for (edge, source) in &self.sources {
            arguments.push(match source {
                Source::Value(value) => *value,
                Source::Merge(earlier) => earlier.build(func, load, split_edges),
                Source::Load(base) => {
                    let mut block = edge.from;
                    if !clif::ends_with(func, block, Opcode::Jump) {
                        let split = || Edge::new(edges::split(func, *edge), 0);
                        block = split_edges.entry(*edge).or_insert_with(split).from;
                    }
                    copy_load(func, load, *base, block)
                }
            });
        }
        for ((edge, _), argument) in self.sources.iter().zip(arguments) {
            split_edges
                .get(edge)
                .unwrap_or(edge)
                .append_arg(func, argument);
        }
        func.dfg.append_block_param(self.block, ty)
    }
}

/// Puts a copy of `load`, from `base`, at the end of `block`.
fn copy_load(func: &mut Function, load: Inst, base: Value, block: Block) -> Value {
    let copy = duplicate::copy_inst(func, load);
    func.dfg.inst_args_mut(copy)[0] = base;
    let end = clif::terminator(func, block);
    func.layout.insert_inst(copy, end);
    func.dfg.first_result(copy)
}
