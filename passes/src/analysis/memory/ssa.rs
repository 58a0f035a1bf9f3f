//! Memory in SSA form, as Cytron and others treat arrays: each write is a new version of all that
//! it may touch.
//!
//! Memory is several variables. Each private slot is one, and so is each alias region. The rest,
//! and any access without a region, is `Shared`, which overlaps every region.
//!
//! ```text
//! store v1, ss0         a new version of ss0
//! store v1, v0          a new version of `Shared`, and of each region
//! v2 = load ss0         reads the version that the first store made
//! ```
//!
//! Each variable may need a φ in every block. So if there are more slots than the budget of work
//! can pay for, several share a variable. That is sound, since a write of one is then a version of
//! the others that merely does not touch them.

use std::ops::RangeInclusive;

use cranelift_codegen::entity::{EntityRef, SecondaryMap};
use cranelift_codegen::ir::{AliasRegion, Block, Inst, Opcode, StackSlot, Value};
use rustc_hash::{FxBuildHasher, FxHashMap};
use smallvec::SmallVec;

use super::{Footprint, Location, Object, Overlap, Touch};
use crate::analysis::Analyses;
use crate::analysis::control::{ControlFlow, Loop};
use crate::analysis::cost::Work;
use crate::analysis::sparse::{Definition, Reaching, Variable};
use crate::clif::access::BulkWrite;
use crate::clif::effects::{self, Effects};
use crate::clif::{self, calls};
use crate::multimap::Multimap;
use crate::program::Scope;
use crate::tables;

/// How many alias regions get variables of their own. Each write without a region is a version of
/// every region, so further ones count as `Shared`.
const MAX_REGIONS: usize = 8;
/// The bounds on the number of variables for slots, whatever the budget.
const SLOT_VARIABLES: RangeInclusive<u64> = 16..=1024;
/// How many writes one search looks past.
const MAX_STEPS: usize = 40;
/// A guess at how many instructions there are to each write, which only sizes tables.
const INSTS_PER_WRITE: usize = 8;

/// A version of a variable: that on entry, a φ, or what an instruction leaves.
pub type State = Definition<Inst>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Partition {
    Shared,
    Region(AliasRegion),
    Slot(StackSlot),
}

impl Partition {
    pub fn of(location: &Location) -> Self {
        match (location.object, location.region) {
            (Object::Private(slot), _) => Self::Slot(slot),
            (_, Some(region)) if region.index() < MAX_REGIONS => Self::Region(region),
            _ => Self::Shared,
        }
    }
}

/// Numbers the variables: shared memory, the regions, all the slots that nothing writes, and then
/// the other slots.
struct Variables {
    of_slots: SecondaryMap<StackSlot, Variable>,
    /// In the order of their first writes. They take the variables for slots in turn.
    written_slots: Vec<StackSlot>,
    max_slot_variables: usize,
}

impl Variables {
    /// The variable of the slots that nothing writes.
    const UNWRITTEN: usize = 1 + MAX_REGIONS;

    fn new(cfg: &ControlFlow, work: &Work) -> Self {
        // Placing one variable's φs, and renaming it, each take up to a step for each block.
        let affordable = work.left() / (4 * cfg.order().len() as u64);
        Self {
            of_slots: SecondaryMap::with_default(Variable::new(Self::UNWRITTEN)),
            written_slots: Vec::new(),
            max_slot_variables: affordable.clamp(*SLOT_VARIABLES.start(), *SLOT_VARIABLES.end())
                as usize,
        }
    }

    fn of(&self, partition: Partition) -> Variable {
        match partition {
            Partition::Shared => Variable::new(0),
            Partition::Region(region) => Variable::new(1 + region.index()),
            Partition::Slot(slot) => self.of_slots[slot],
        }
    }

    /// Returns the variable of a partition that is written. A slot gets one at its first write.
    fn of_written(&mut self, partition: Partition) -> Variable {
        if let Partition::Slot(slot) = partition
            && self.of_slots[slot].index() == Self::UNWRITTEN
        {
            let turn = self.written_slots.len() % self.max_slot_variables;
            self.of_slots[slot] = Variable::new(Self::UNWRITTEN + 1 + turn);
            self.written_slots.push(slot);
        }
        self.of(partition)
    }

    /// Returns the partitions that share `variable`.
    fn partitions(&self, variable: Variable) -> Vec<Partition> {
        match variable.index() {
            0 => vec![Partition::Shared],
            index @ ..=MAX_REGIONS => vec![Partition::Region(AliasRegion::new(index - 1))],
            index => {
                let turn = index - Self::UNWRITTEN - 1;
                let sharing = self.written_slots[turn..]
                    .iter()
                    .step_by(self.max_slot_variables);
                sharing.map(|&slot| Partition::Slot(slot)).collect()
            }
        }
    }
}

/// The versions of each variable. This is what the cache keeps, and [`MemorySsa`] reads it.
pub struct MemoryVersions {
    variables: Variables,
    reaching: Reaching<Inst>,
    /// Each instruction's position in `ControlFlow::nested_order`, where a loop's are consecutive.
    positions: SecondaryMap<Inst, u32>,
    /// The instructions that write each variable, in that order.
    writes: Multimap<Variable, Inst>,
    /// What each store, copy and fill is confined to.
    locations: FxHashMap<Inst, Location>,
}

/// A block's last write of a variable. Only that one reaches other blocks.
#[derive(Clone, Copy)]
struct LastWrite {
    variable: Variable,
    inst: Inst,
}

impl MemoryVersions {
    pub fn new(analyses: Analyses) -> Self {
        let Analyses {
            func, cfg, scope, ..
        } = analyses;
        let mut variables = Variables::new(cfg, &scope.work);
        let mut positions = tables::filled(func.dfg.num_insts());
        let expected_writes = func.dfg.num_insts() / INSTS_PER_WRITE;
        let mut locations = FxHashMap::with_capacity_and_hasher(expected_writes, FxBuildHasher);
        let mut writes = Vec::with_capacity(expected_writes);
        let mut last_writes = Vec::with_capacity(expected_writes);
        let mut position = 0;
        for &block in cfg.nested_order() {
            for inst in func.layout.block_insts(block) {
                positions[inst] = position;
                position += 1;
                if !may_write(func.dfg.insts[inst].opcode(), scope) {
                    continue;
                }
                let location = written_location(analyses, inst);
                if let Some(location) = location {
                    locations.insert(inst, location);
                }
                for_each_written(analyses, inst, location.as_ref(), |partition| {
                    let variable = variables.of_written(partition);
                    writes.push((variable, inst));
                    push_last_write(&mut last_writes, block, LastWrite { variable, inst });
                });
            }
        }

        Self {
            variables,
            reaching: rename(cfg, &last_writes, &scope.work),
            positions,
            writes: Multimap::new(&writes),
            locations,
        }
    }
}

/// Appends `write`, in place of the entry before it if it supersedes that.
fn push_last_write(last_writes: &mut Vec<(Block, LastWrite)>, block: Block, write: LastWrite) {
    if let Some((previous_block, previous)) = last_writes.last_mut()
        && *previous_block == block
        && previous.variable == write.variable
    {
        *previous = write;
    } else {
        last_writes.push((block, write));
    }
}

/// Places the φs, and finds the version of each variable that reaches each block.
fn rename(cfg: &ControlFlow, last_writes: &[(Block, LastWrite)], work: &Work) -> Reaching<Inst> {
    let assignments: Vec<_> = last_writes
        .iter()
        .map(|&(block, write)| (write.variable, block))
        .collect();
    let mut reaching = Reaching::new(cfg, &assignments, work);
    let last_writes = Multimap::new(last_writes);
    let dominators = cfg.dominators();
    for &block in dominators.preorder() {
        reaching.enter(dominators, block);
        for write in &last_writes[block] {
            reaching.assign(write.variable, write.inst);
        }
    }
    reaching
}

/// Answers which version of memory a place in the function sees.
#[derive(Clone, Copy)]
pub struct MemorySsa<'a> {
    analyses: Analyses<'a>,
    versions: &'a MemoryVersions,
}

impl<'a> MemorySsa<'a> {
    pub fn new(analyses: Analyses<'a>, versions: &'a MemoryVersions) -> Self {
        Self { analyses, versions }
    }

    /// Whether both found the same writes in the same places. The rest follows from those.
    pub fn has_same_writes(&self, other: &MemorySsa) -> bool {
        self.versions.positions == other.versions.positions
            && self.versions.locations == other.versions.locations
    }

    /// The version of `partition` at the end of `block`.
    pub fn at_end(&self, partition: Partition, block: Block) -> State {
        let dominators = self.analyses.cfg.dominators();
        let variable = self.versions.variables.of(partition);
        self.versions.reaching.at_end(dominators, variable, block)
    }

    /// The version of `partition` just before `inst`.
    pub fn before(&self, partition: Partition, inst: Inst) -> State {
        let Analyses { func, cfg, .. } = self.analyses;
        let block = clif::block_of(func, inst);
        let variable = self.versions.variables.of(partition);
        let earlier_writes = self.writes_before(variable, self.versions.positions[inst]);
        match earlier_writes.last() {
            Some(&write) if clif::block_of(func, write) == block => State::Assigned(write),
            _ => self
                .versions
                .reaching
                .at_start(cfg.dominators(), variable, block),
        }
    }

    fn writes_before(&self, variable: Variable, position: u32) -> &'a [Inst] {
        let writes = &self.versions.writes[variable];
        let count = writes.partition_point(|&write| self.versions.positions[write] < position);
        &writes[..count]
    }

    /// Returns the writes of `variable` within `lp`, whose instructions have consecutive positions.
    fn writes_in_loop(&self, variable: Variable, lp: Loop) -> &'a [Inst] {
        let Analyses { func, cfg, .. } = self.analyses;
        let positions = &self.versions.positions;
        let blocks = cfg.loops().blocks(lp);
        let first = clif::first_inst(func, blocks[0]);
        let last = clif::terminator(func, blocks[blocks.len() - 1]);
        let start = self.writes_before(variable, positions[first]).len();
        &self.writes_before(variable, positions[last] + 1)[start..]
    }

    /// The partitions that have a φ at `block`.
    pub fn merged_at(&self, block: Block) -> impl Iterator<Item = Partition> {
        let variables = self.versions.reaching.merged_at(block).iter();
        let mut partitions: Vec<_> = variables
            .flat_map(|&variable| self.versions.variables.partitions(variable))
            .collect();
        partitions.sort();
        partitions.into_iter()
    }

    /// The partitions that `inst` makes new versions of.
    pub fn written_by(&self, inst: Inst) -> Vec<Partition> {
        let mut partitions = Vec::new();
        for_each_written(self.analyses, inst, self.written(inst), |partition| {
            partitions.push(partition)
        });
        partitions.dedup();
        partitions
    }

    /// Where `state` comes into being.
    pub fn block_of(&self, state: State) -> Block {
        match state {
            State::Initial => self.analyses.cfg.entry(),
            State::Merge(block) => block,
            State::Assigned(inst) => clif::block_of(self.analyses.func, inst),
        }
    }

    /// What the write `inst` is confined to, if that is known.
    pub fn written(&self, inst: Inst) -> Option<&'a Location> {
        self.versions.locations.get(&inst)
    }

    /// The outermost loop that holds `state` and not `block`.
    pub fn loop_left(&self, state: State, block: Block) -> Option<Loop> {
        self.analyses.cfg.loops().left(self.block_of(state), block)
    }

    /// The earliest state that is sure to hold at `location` what `state` does. `location` is as it
    /// is in `block`, and `are_equal` compares values as they are there.
    ///
    /// The search never follows a back edge. It passes a whole loop, if nothing in it can touch
    /// `location`.
    pub fn source(
        &self,
        state: State,
        location: &Location,
        block: Block,
        are_equal: impl Fn(Value, Value) -> bool,
    ) -> State {
        let Analyses { func, cfg, .. } = self.analyses;
        let misses = |write, lp: Option<Loop>| {
            let Some(written) = self.written(write) else {
                let footprint = self.written_by_call(write);
                return footprint.is_some_and(|writes| !self.analyses.may_touch(&writes, location));
            };
            let overlap = match lp {
                None => self.analyses.overlap_given(written, location, &are_equal),
                // A value of the loop may differ between the write and the read.
                Some(lp) => self.analyses.overlap_given(written, location, |a, b| {
                    a == b && !cfg.loops().contains(lp, clif::defining_block(func, a))
                }),
            };
            overlap == Overlap::No
        };
        self.search(state, Partition::of(location), block, misses)
    }

    /// For each partition that `call` may read, the earliest state that is sure to hold what it
    /// reads there.
    pub fn sources_of_call(&self, call: Inst) -> SmallVec<[(Partition, State); 2]> {
        let reads = self.analyses.footprint(call, Touch::Read);
        let mut partitions = SmallVec::<[Partition; 2]>::new();
        // A write of any region is a version of `Shared` too.
        if reads.leaves_frame() {
            partitions.push(Partition::Shared);
        }
        for object in reads.objects() {
            if let Object::Private(slot) = *object {
                partitions.push(Partition::Slot(slot));
            }
        }

        let misses = |write, _| match self.written(write) {
            Some(written) => !self.analyses.may_touch(&reads, written),
            None => self
                .written_by_call(write)
                .is_some_and(|writes| !reads.may_overlap(&writes)),
        };
        let block = clif::block_of(self.analyses.func, call);
        let source =
            |partition| self.search(self.before(partition, call), partition, block, misses);
        partitions
            .into_iter()
            .map(|partition| (partition, source(partition)))
            .collect()
    }

    /// What `write` may change, if it is a call.
    fn written_by_call(&self, write: Inst) -> Option<Footprint<'a>> {
        let is_call = self.analyses.func.dfg.insts[write].opcode().is_call();
        is_call.then(|| self.analyses.footprint(write, Touch::Write))
    }

    /// Walks back from `state` past the writes that `misses` accepts. That is also told the loop
    /// that is being passed as a whole, if one is.
    fn search(
        &self,
        mut state: State,
        partition: Partition,
        block: Block,
        misses: impl Fn(Inst, Option<Loop>) -> bool,
    ) -> State {
        let cfg = self.analyses.cfg;
        let mut steps_left = MAX_STEPS;
        while steps_left > 0 {
            steps_left -= 1;
            let earlier = match (self.loop_left(state, block), state) {
                (Some(lp), _) => self.before_loop(lp, partition, &misses, &mut steps_left),
                (None, State::Merge(join)) if let Some(lp) = cfg.loop_headed_by(join) => {
                    self.before_loop(lp, partition, &misses, &mut steps_left)
                }
                (None, State::Assigned(write)) if misses(write, None) => {
                    Some(self.before(partition, write))
                }
                _ => None,
            };
            let Some(earlier) = earlier else { break };
            state = earlier;
        }
        self.analyses
            .scope
            .work
            .record_spent(MAX_STEPS - steps_left);
        state
    }

    /// Returns the state in which `lp` is always entered, if `misses` accepts all its writes.
    fn before_loop(
        &self,
        lp: Loop,
        partition: Partition,
        misses: impl Fn(Inst, Option<Loop>) -> bool,
        steps_left: &mut usize,
    ) -> Option<State> {
        let cfg = self.analyses.cfg;
        let nest = cfg.loops();
        if !nest.is_reducible(lp) {
            return None;
        }
        let writes = self.writes_in_loop(self.versions.variables.of(partition), lp);
        *steps_left = steps_left.checked_sub(writes.len())?;

        let (first_entry, other_entries) = cfg.forward_edges(nest.header(lp)).split_first()?;
        *steps_left = steps_left.checked_sub(other_entries.len())?;
        let state = self.at_end(partition, first_entry.from);
        if other_entries
            .iter()
            .any(|edge| self.at_end(partition, edge.from) != state)
        {
            return None;
        }
        let is_untouched = writes.iter().all(|&write| misses(write, Some(lp)));
        is_untouched.then_some(state)
    }
}

/// A quick test that spares most instructions a look at their effects.
fn may_write(opcode: Opcode, scope: &Scope) -> bool {
    // A volatile load counts as a write, so that nothing moves across it.
    !effects::is_pure(opcode) && (opcode != Opcode::Load || scope.may_have_volatile_accesses())
}

/// Returns what `inst` writes, if it is a store, a copy or a fill.
fn written_location(analyses: Analyses, inst: Inst) -> Option<Location> {
    if let Some(access) = analyses.access(inst) {
        return access.stored.map(|_| analyses.location(&access));
    }
    let bulk = BulkWrite::of(analyses.func, inst)?;
    Some(analyses.bulk_locations(&bulk).written)
}

/// Visits each partition that `inst` may write. `location` is its `written_location`.
fn for_each_written(
    analyses: Analyses,
    inst: Inst,
    location: Option<&Location>,
    mut visit: impl FnMut(Partition),
) {
    let func = analyses.func;
    if func.dfg.insts[inst].opcode().is_call() {
        // A callee can reach a private slot only through its arguments.
        let pointers = analyses.pointers();
        let summary = analyses.scope.summary(func, inst);
        for (position, &arg) in calls::arguments(func, inst).iter().enumerate() {
            if let Some(slot) = pointers.private_slot(arg)
                && summary.param(position).written
            {
                visit(Partition::Slot(slot));
            }
        }
        let is_private = |arg| pointers.private_slot(arg).is_some();
        let other_effects = analyses.scope.effects_of_call(func, inst, is_private);
        if !other_effects.intersects(Effects::WRITES) {
            return;
        }
    } else {
        match location.map(Partition::of) {
            Some(slot @ Partition::Slot(_)) => return visit(slot),
            Some(region @ Partition::Region(_)) => {
                visit(region);
                return visit(Partition::Shared);
            }
            None if !analyses.effects(inst).intersects(Effects::WRITES) => return,
            Some(Partition::Shared) | None => {}
        }
    }

    // A write of shared memory may be in any region.
    for (region, _) in func.dfg.alias_regions.iter().take(MAX_REGIONS) {
        visit(Partition::Region(region));
    }
    visit(Partition::Shared);
}
