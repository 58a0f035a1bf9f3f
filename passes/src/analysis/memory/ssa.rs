//! Memory in SSA form, as Cytron and others treat arrays: each write is a new version of all that
//! it may touch.
//!
//! Memory is several variables. Each private slot is one, and so is each alias region. The rest,
//! and any access without a region, is `Shared`, which overlaps every region.
//!
//! Each variable may need a φ in every block. So if there are more slots than the budget of work
//! can pay for, several share a variable. That is sound, since a write of one is then a version of
//! the others that merely does not touch them.

use std::ops::RangeInclusive;

use cranelift_codegen::entity::{EntityRef, SecondaryMap};
use cranelift_codegen::ir::{AliasRegion, Block, Function, Inst, Opcode, StackSlot};

use super::{Anchor, Location, Object, Pointers};
use crate::analysis::control::{ControlFlow, Loop};
use crate::analysis::cost::Work;
use crate::analysis::sparse::{Definition, Reaching, Variable};
use crate::clif;
use crate::clif::access::BulkWrite;
use crate::clif::effects::Effects;
use crate::multimap::Multimap;
use crate::program::Scope;

/// Each write without a region is a version of every region, so further ones count as `Shared`.
const MAX_REGIONS: usize = 8;
/// The variables for slots, whatever the budget.
const SLOT_VARIABLES: RangeInclusive<u64> = 16..=1024;
/// How many writes one search looks past.
const MAX_STEPS: usize = 40;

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
    written_slots: Vec<StackSlot>,
    most_for_slots: usize,
}

impl Variables {
    const UNWRITTEN: usize = 1 + MAX_REGIONS;

    fn new(cfg: &ControlFlow, work: &Work) -> Self {
        // Placing one variable's φs, and renaming it, each take up to a step for each block.
        let affordable = work.left() / (4 * cfg.order().len() as u64);
        Self {
            of_slots: SecondaryMap::with_default(Variable::new(Self::UNWRITTEN)),
            written_slots: Vec::new(),
            most_for_slots: affordable.clamp(*SLOT_VARIABLES.start(), *SLOT_VARIABLES.end())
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

    fn of_written(&mut self, partition: Partition) -> Variable {
        if let Partition::Slot(slot) = partition
            && self.of_slots[slot].index() == Self::UNWRITTEN
        {
            let turn = self.written_slots.len() % self.most_for_slots;
            self.of_slots[slot] = Variable::new(Self::UNWRITTEN + 1 + turn);
            self.written_slots.push(slot);
        }
        self.of(partition)
    }

    fn partitions(&self, variable: Variable) -> Vec<Partition> {
        match variable.index() {
            0 => vec![Partition::Shared],
            index @ ..=MAX_REGIONS => vec![Partition::Region(AliasRegion::new(index - 1))],
            index => {
                let turn = index - Self::UNWRITTEN - 1;
                let sharing = self.written_slots[turn..]
                    .iter()
                    .step_by(self.most_for_slots);
                sharing.map(|&slot| Partition::Slot(slot)).collect()
            }
        }
    }
}

pub struct MemorySsa<'a> {
    func: &'a Function,
    cfg: &'a ControlFlow,
    scope: &'a Scope<'a>,
    pub pointers: Pointers,
    variables: Variables,
    reaching: Reaching<'a, Inst>,
    /// In the order of `ControlFlow::nested_order`, where a loop's instructions are consecutive.
    positions: SecondaryMap<Inst, u32>,
    writes: Multimap<Variable, Inst>,
}

impl<'a> MemorySsa<'a> {
    pub fn new(func: &'a Function, cfg: &'a ControlFlow, scope: &'a Scope<'a>) -> Self {
        let pointers = Pointers::to_slots(func, cfg, scope);
        let (mut positions, mut position) = (SecondaryMap::with_capacity(func.dfg.num_insts()), 0);
        let mut variables = Variables::new(cfg, &scope.work);
        let (mut writes, mut last_writes) = (Vec::new(), Vec::new());
        for &block in cfg.nested_order() {
            for inst in func.layout.block_insts(block) {
                (positions[inst], position) = (position, position + 1);
                for_each_written(func, scope, &pointers, inst, |partition| {
                    let variable = variables.of_written(partition);
                    writes.push((variable, inst));
                    last_writes
                        .pop_if(|&mut (other, (written, _))| (other, written) == (block, variable));
                    last_writes.push((block, (variable, inst)));
                });
            }
        }
        let assignments: Vec<_> = last_writes
            .iter()
            .map(|&(block, (variable, _))| (variable, block))
            .collect();
        let mut reaching = Reaching::new(cfg, &assignments, &scope.work);
        let last_writes = Multimap::new(&last_writes);
        for &block in cfg.dominators().preorder() {
            reaching.enter(block);
            last_writes[block]
                .iter()
                .for_each(|&(variable, inst)| reaching.assign(variable, inst));
        }
        Self {
            func,
            cfg,
            scope,
            pointers,
            variables,
            reaching,
            positions,
            writes: Multimap::new(&writes),
        }
    }

    pub fn at_end(&self, partition: Partition, block: Block) -> State {
        self.reaching.at_end(self.variables.of(partition), block)
    }

    pub fn before(&self, partition: Partition, inst: Inst) -> State {
        let (block, writes) = (
            clif::block_of(self.func, inst),
            &self.writes[self.variables.of(partition)],
        );
        match writes
            [..writes.partition_point(|&write| self.positions[write] < self.positions[inst])]
            .last()
        {
            Some(&write) if clif::block_of(self.func, write) == block => State::Assigned(write),
            _ => self.reaching.at_start(self.variables.of(partition), block),
        }
    }

    /// The partitions that have a φ at `block`.
    pub fn merged_at(&self, block: Block) -> impl Iterator<Item = Partition> {
        let variables = self.reaching.merged_at(block).iter();
        let mut partitions: Vec<_> = variables
            .flat_map(|&variable| self.variables.partitions(variable))
            .collect();
        partitions.sort();
        partitions.into_iter()
    }

    /// The partitions that `inst` makes new versions of.
    pub fn written_by(&self, inst: Inst) -> Vec<Partition> {
        let mut partitions = Vec::new();
        for_each_written(self.func, self.scope, &self.pointers, inst, |partition| {
            partitions.push(partition)
        });
        partitions.dedup();
        partitions
    }

    /// Where `state` comes into being.
    pub fn block_of(&self, state: State) -> Block {
        match state {
            State::Initial => self.cfg.entry(),
            State::Merge(block) => block,
            State::Assigned(inst) => clif::block_of(self.func, inst),
        }
    }

    /// What the write `inst` is confined to, if that is known.
    pub fn written(&self, inst: Inst) -> Option<Location> {
        let store = self
            .scope
            .access(self.func, inst)
            .map(|access| Location::of_access(self.func, &self.pointers, &access));
        store.or_else(|| {
            Some(Location::of_bulk(self.func, &self.pointers, &BulkWrite::of(self.func, inst)?).0)
        })
    }

    /// The outermost loop that holds `state` and not `block`.
    pub fn loop_left(&self, state: State, block: Block) -> Option<Loop> {
        self.cfg.loops().left(self.block_of(state), block)
    }

    /// The earliest state that is sure to hold at `location` what `state` does. `location` is as it
    /// is in `block`, and `are_same` compares anchors as they are there.
    ///
    /// The search never follows a back edge. It passes a whole loop, if nothing in it can touch
    /// `location`.
    pub fn source(
        &self,
        mut state: State,
        location: &Location,
        block: Block,
        are_same: impl Fn(Anchor, Anchor) -> bool,
    ) -> State {
        let (partition, nest, mut steps) = (Partition::of(location), self.cfg.loops(), MAX_STEPS);
        while let Some(left) = steps.checked_sub(1) {
            steps = left;
            let earlier = match (self.loop_left(state, block), state) {
                (Some(lp), _) => self.before_loop(lp, location, &mut steps),
                (None, State::Merge(join)) if self.cfg.is_header(join) => nest
                    .innermost(join)
                    .and_then(|lp| self.before_loop(lp, location, &mut steps)),
                (None, State::Assigned(write)) => self
                    .written(write)
                    .filter(|written| written.no_alias(location, &are_same))
                    .map(|_| self.before(partition, write)),
                _ => None,
            };
            let Some(earlier) = earlier else { break };
            state = earlier;
        }
        self.scope.work.charge(MAX_STEPS - steps);
        state
    }

    fn before_loop(&self, lp: Loop, location: &Location, steps: &mut usize) -> Option<State> {
        let (partition, nest) = (Partition::of(location), self.cfg.loops());
        let (blocks, writes) = (nest.blocks(lp), &self.writes[self.variables.of(partition)]);
        let bounds = [
            clif::first_inst(self.func, blocks[0]),
            clif::terminator(self.func, blocks[blocks.len() - 1]),
        ];
        let start =
            writes.partition_point(|&write| self.positions[write] < self.positions[bounds[0]]);
        let inside = &writes[start
            ..writes.partition_point(|&write| self.positions[write] <= self.positions[bounds[1]])];
        *steps = steps
            .checked_sub(inside.len())
            .filter(|_| nest.is_reducible(lp))?;

        let are_same = |this, that| {
            this == that
                && !matches!(this, Anchor::Value(value) if nest.contains(lp, clif::defining_block(self.func, value)))
        };
        let is_harmless = |&write: &Inst| {
            self.written(write)
                .is_some_and(|written| written.no_alias(location, are_same))
        };
        let forward = self.cfg.forward_edges(blocks[0]);
        *steps = steps.checked_sub(forward.len() - 1)?;
        let mut entries = forward.iter().map(|edge| self.at_end(partition, edge.from));
        entries
            .next()
            .filter(|&first| entries.all(|other| other == first) && inside.iter().all(is_harmless))
    }
}

fn for_each_written(
    func: &Function,
    scope: &Scope,
    pointers: &Pointers,
    inst: Inst,
    mut visit: impl FnMut(Partition),
) {
    let opcode = func.dfg.insts[inst].opcode();
    let regions = || {
        func.dfg
            .alias_regions
            .iter()
            .take(MAX_REGIONS)
            .map(|(region, _)| Partition::Region(region))
    };
    let writes_shared = if opcode.is_call() {
        let (summary, args) = (scope.summary(func, inst), func.dfg.inst_args(inst));
        let written = args
            .iter()
            .enumerate()
            .filter(|&(position, _)| summary.param(position).written);
        written
            .filter_map(|(_, &arg)| pointers.private_slot(arg))
            .for_each(|slot| visit(Partition::Slot(slot)));
        summary
            .effects_of_call(args, |arg| pointers.private_slot(arg).is_some())
            .intersects(Effects::WRITES)
    } else if opcode == Opcode::Iconst || !scope.effects(func, inst).intersects(Effects::WRITES) {
        false
    } else {
        match scope
            .access(func, inst)
            .map(|store| Partition::of(&Location::of_access(func, pointers, &store)))
        {
            Some(slot @ Partition::Slot(_)) => return visit(slot),
            Some(region @ Partition::Region(_)) => {
                return [region, Partition::Shared].into_iter().for_each(visit);
            }
            _ => true,
        }
    };
    if writes_shared {
        regions().chain([Partition::Shared]).for_each(visit);
    }
}
