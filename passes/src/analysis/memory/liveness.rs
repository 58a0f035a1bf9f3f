//! Which bytes of a private slot may still be read, and when the slot is in use at all.
//!
//! A slot is cut into 64 granules, so one of up to 64 bytes is tracked exactly. Each slot is solved
//! on a sparse evaluation graph of its own.

use std::rc::Rc;

use cranelift_codegen::ir::{Block, Function, Inst, StackSlot, Value};

use super::{Base, Pointers, Usage};
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::Work;
use crate::analysis::sparse::Evaluation;
use crate::clif::access::{BulkWrite, Source};
use crate::clif::{self, calls};
use crate::multimap::Multimap;
use crate::program::Scope;

/// What one instruction does to the granules of one slot.
#[derive(Clone, Copy)]
pub struct Event {
    pub inst: Inst,
    pub block: Block,
    /// The instruction's place in `Pointers::users`.
    pub position: u32,
    /// The granules that it may read.
    reads: u64,
    /// The granules that it may write any part of.
    pub may_write: u64,
    /// The granules that it is sure to write the whole of.
    overwrites: u64,
}

impl Event {
    pub fn live_before(&self, live_after: u64) -> u64 {
        live_after & !self.overwrites | self.reads
    }
}

pub struct SlotLiveness<'a> {
    cfg: &'a ControlFlow,
    events: Multimap<StackSlot, Event>,
    work: Rc<Work>,
}

impl<'a> SlotLiveness<'a> {
    pub fn new(func: &Function, cfg: &'a ControlFlow, scope: &Scope, pointers: &Pointers) -> Self {
        let mut collector = EventCollector {
            func,
            scope,
            pointers,
            position: 0,
            events: Vec::new(),
        };
        for &inst in pointers.users() {
            collector.visit(inst);
            collector.position += 1;
        }
        let events = collector.events;
        debug_assert!(
            events
                .iter()
                .all(|&(slot, _)| !pointers.usage(Base::Slot(slot)).escapes)
        );
        Self {
            cfg,
            events: Multimap::new(&events),
            work: scope.work.clone(),
        }
    }

    /// The events of `slot`, in the order of their positions. An instruction's reads come before
    /// its writes. A slot that escapes has no events.
    pub fn events(&self, slot: StackSlot) -> &[Event] {
        &self.events[slot]
    }

    /// Solves for the live granules of `slot`. The problem is a backward one, so `before` gives
    /// those that are live at the end of a block. `None` once the budget is spent.
    pub fn live(&self, slot: StackSlot) -> Option<Evaluation<'a>> {
        let (graph, dominators) = self.cfg.backward();
        let active = self.active_blocks(slot);
        let transfer = |block, live| {
            let events = self.events_in(slot, block).iter();
            events.rfold(live, |live, event| event.live_before(live))
        };
        Evaluation::solve(graph, dominators, &active, transfer, &self.work)
    }

    /// Solves for a fact that is non-zero wherever something may have been done to the slot.
    pub fn touched(&self, slot: StackSlot) -> Option<Evaluation<'a>> {
        let (graph, dominators) = self.cfg.forward();
        let active = self.active_blocks(slot);
        Evaluation::solve(graph, dominators, &active, |_, _| 1, &self.work)
    }

    pub fn events_in(&self, slot: StackSlot, block: Block) -> &[Event] {
        let events = self.events(slot);
        let rank = self.cfg.rank(block);
        let start = events.partition_point(|event| self.cfg.rank(event.block) < rank);
        let count = events[start..].partition_point(|event| event.block == block);
        &events[start..start + count]
    }

    fn active_blocks(&self, slot: StackSlot) -> Vec<Block> {
        self.events(slot)
            .chunk_by(|a, b| a.block == b.block)
            .map(|events| events[0].block)
            .collect()
    }
}

/// Walks the instructions, and records what they do to private slots.
struct EventCollector<'a> {
    func: &'a Function,
    scope: &'a Scope<'a>,
    pointers: &'a Pointers,
    /// The `Event::position` of the current instruction.
    position: u32,
    events: Vec<(StackSlot, Event)>,
}

impl EventCollector<'_> {
    fn visit(&mut self, inst: Inst) {
        let func = self.func;
        if let Some(access) = self.scope.access(func, inst) {
            let usage = if access.stored.is_some() {
                Usage::WRITTEN
            } else {
                Usage::READ
            };
            self.record(
                inst,
                access.address,
                Some((access.offset, access.ty.bytes())),
                usage,
            );
        } else if let Some(bulk) = BulkWrite::of(func, inst) {
            let range = bulk.constant_length(func).map(|length| (0, length));
            if let Source::Memory(from) = bulk.source {
                self.record(inst, from, range, Usage::READ);
            }
            self.record(inst, bulk.to, range, Usage::WRITTEN);
        } else if func.dfg.insts[inst].opcode().is_call() {
            for (position, &arg) in calls::arguments(func, inst).iter().enumerate() {
                if self.pointers.private_slot(arg).is_some() {
                    let usage = self.scope.summary(func, inst).param(position);
                    self.record(inst, arg, None, usage);
                }
            }
        }
    }

    /// Records a use of `address`, if that points into a private slot. `range` is the offset and
    /// size of the bytes used, if they are known.
    fn record(&mut self, inst: Inst, address: Value, range: Option<(i32, u32)>, usage: Usage) {
        let Some(slot) = self.pointers.private_slot(address) else {
            return;
        };
        let granules = if let Some((offset, size)) = range
            && let Some((_, start)) = self
                .pointers
                .range_in_slot(self.func, address, offset, size)
        {
            Granules::of_range(self.func.sized_stack_slots[slot].size, start, size)
        } else {
            Granules::UNKNOWN
        };
        let event = Event {
            inst,
            block: clif::block_of(self.func, inst),
            position: self.position,
            reads: if usage.read { granules.touched } else { 0 },
            may_write: if usage.written { granules.touched } else { 0 },
            overwrites: if usage.written { granules.covered } else { 0 },
        };
        self.events.push((slot, event));
    }
}

/// The granules that a range of bytes overlaps at all, and those that it covers whole.
struct Granules {
    touched: u64,
    covered: u64,
}

impl Granules {
    const UNKNOWN: Self = Self {
        touched: u64::MAX,
        covered: 0,
    };

    fn of_range(slot_size: u32, start: u32, size: u32) -> Self {
        let granule_size = slot_size.div_ceil(u64::BITS).max(1);
        let end = start + size;
        let below = |count: u32| !u64::MAX.unbounded_shl(count);
        // The last granule may be short, and those after it are empty.
        let below_end = if end == slot_size {
            u64::MAX
        } else {
            below(end / granule_size)
        };
        Self {
            touched: below(end.div_ceil(granule_size)) & !below(start / granule_size),
            covered: below_end & !below(start.div_ceil(granule_size)),
        }
    }
}
