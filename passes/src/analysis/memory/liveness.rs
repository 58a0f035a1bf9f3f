//! Which bytes of a private slot may still be read, and when the slot is in use at all.
//!
//! A slot is cut into 64 granules, so one of up to 64 bytes is tracked exactly. Each slot is solved
//! on a sparse evaluation graph of its own.

use std::rc::Rc;

use cranelift_codegen::ir::{Block, Function, Inst, StackSlot, Value};

use super::{Base, Pointers};
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::Work;
use crate::analysis::sparse::Evaluation;
use crate::clif::access::{BulkWrite, Source};
use crate::multimap::Multimap;
use crate::program::Scope;

/// What one instruction does to the granules of one slot.
#[derive(Clone, Copy)]
pub struct Event {
    pub inst: Inst,
    pub block: Block,
    /// The instruction's place in `ControlFlow::order`.
    pub position: u32,
    reads: u64,
    pub may_write: u64,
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
        let insts = cfg.order().iter().flat_map(|&block| {
            func.layout
                .block_insts(block)
                .map(move |inst| (block, inst))
        });
        let mut events = Vec::new();
        for ((block, inst), position) in insts.zip(0..) {
            let mut note =
                |address: Value, range: Option<(i32, u32)>, is_read: bool, is_written: bool| {
                    let Some(slot) = pointers.private_slot(address) else {
                        return;
                    };
                    let place = range.and_then(|(offset, size)| {
                        Some((pointers.range_in_slot(func, address, offset, size)?.1, size))
                    });
                    let (touched, covered) = place.map_or((u64::MAX, 0), |(start, size)| {
                        granules(func.sized_stack_slots[slot].size, start, size)
                    });
                    let [reads, may_write, overwrites] = [
                        (is_read, touched),
                        (is_written, touched),
                        (is_written, covered),
                    ]
                    .map(|(does, mask)| if does { mask } else { 0 });
                    events.push((
                        slot,
                        Event {
                            inst,
                            block,
                            position,
                            reads,
                            may_write,
                            overwrites,
                        },
                    ));
                };
            if let Some(access) = scope.access(func, inst) {
                note(
                    access.address,
                    Some((access.offset, access.ty.bytes())),
                    access.stored.is_none(),
                    access.stored.is_some(),
                );
            } else if let Some(bulk) = BulkWrite::of(func, inst) {
                let range = bulk.constant_length(func).map(|length| (0, length));
                if let Source::Memory(from) = bulk.source {
                    note(from, range, true, false);
                }
                note(bulk.to, range, false, true);
            } else if func.dfg.insts[inst].opcode().is_call() {
                for (position, &arg) in func.dfg.inst_args(inst).iter().enumerate() {
                    let usage = scope.summary(func, inst).param(position);
                    note(arg, None, usage.read, usage.written);
                }
            }
        }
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

    /// In the order of their positions. An instruction's reads come before its writes.
    pub fn events(&self, slot: StackSlot) -> &[Event] {
        &self.events[slot]
    }

    /// `before` is the granules that are live at the end of a block. `None` once the budget is
    /// spent.
    pub fn live(&self, slot: StackSlot) -> Option<Evaluation> {
        let (graph, dominators) = self.cfg.backward();
        let transfer = |block, live| {
            self.events_in(slot, block)
                .iter()
                .rfold(live, |live, event| event.live_before(live))
        };
        Evaluation::solve(
            graph,
            dominators,
            &self.active_blocks(slot),
            transfer,
            &self.work,
        )
    }

    /// Non-zero wherever something may have been done to the slot.
    pub fn touched(&self, slot: StackSlot) -> Option<Evaluation> {
        let (graph, dominators) = self.cfg.forward();
        Evaluation::solve(
            graph,
            dominators,
            &self.active_blocks(slot),
            |_, _| 1,
            &self.work,
        )
    }

    pub fn events_in(&self, slot: StackSlot, block: Block) -> &[Event] {
        let events = self.events(slot);
        let events = &events
            [events.partition_point(|event| self.cfg.rank(event.block) < self.cfg.rank(block))..];
        &events[..events.partition_point(|event| event.block == block)]
    }

    fn active_blocks(&self, slot: StackSlot) -> Vec<Block> {
        self.events(slot)
            .chunk_by(|a, b| a.block == b.block)
            .map(|events| events[0].block)
            .collect()
    }
}

/// The granules that a range touches, and those that it covers.
fn granules(slot_size: u32, start: u32, size: u32) -> (u64, u64) {
    let (granule, end) = (slot_size.div_ceil(64).max(1), start + size);
    let below = |count: u32| !u64::MAX.unbounded_shl(count);
    let covered_end = if end == slot_size {
        u64::MAX
    } else {
        below(end / granule)
    };
    (
        below(end.div_ceil(granule)) & !below(start / granule),
        covered_end & !below(start.div_ceil(granule)),
    )
}
