//! What it is worth to have a value in a register: the chance that it is read before a call takes
//! the register anyway, less a little for each instruction until then.
//!
//! This is Belady's distance to the next use, weighted by the frequency model.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::{Block, Value};

use super::Context;
use super::liveness::{Position, Span, before_edge};
use super::webs::Webs;
use crate::clif::edges;
use crate::tables;

/// What is left of a value's worth for each instruction before its use.
const DECAY: f32 = 0.97;
/// How often worth is carried round the loops.
const SWEEPS: usize = 3;

pub(super) struct Worth<'a> {
    context: &'a Context<'a>,
    webs: &'a Webs,
    /// The worth of each value of `Liveness::at_start`.
    at_start: SecondaryMap<Block, Vec<f32>>,
    /// The worth of each value at the end of the block in hand.
    at_end: SecondaryMap<Value, f32>,
    /// The values that have an entry in that.
    live_out: Vec<Value>,
}

impl<'a> Worth<'a> {
    /// Returns `None` if the work runs out.
    pub fn new(context: &'a Context<'a>, webs: &'a Webs) -> Option<Self> {
        let mut worth = Self {
            context,
            webs,
            at_start: tables::filled(context.cfg.size()),
            at_end: tables::filled(context.func.dfg.num_values()),
            live_out: Vec::new(),
        };
        let has_loops = context.cfg.loops().all().next().is_some();
        for _ in 0..if has_loops { SWEEPS } else { 1 } {
            for &block in context.cfg.order().iter().rev() {
                worth.enter(block);
                let values = &context.liveness.at_start[block];
                let start = context.liveness.blocks[block].start;
                let all = values.iter().map(|&value| worth.at(value, block, start));
                worth.at_start[block] = all.collect();
                if !context.work.try_spend(values.len()) {
                    return None;
                }
            }
        }
        Some(worth)
    }

    /// The values that are live at the start of `block`, with their worth.
    pub fn at_start(&self, block: Block) -> impl Iterator<Item = (Value, f32)> + '_ {
        let values = self.context.liveness.at_start[block].iter().copied();
        values.zip(self.at_start[block].iter().copied())
    }

    /// Makes `block` the one that `at` is asked about.
    pub fn enter(&mut self, block: Block) {
        let Context {
            func,
            cfg,
            liveness,
            ..
        } = self.context;
        for value in self.live_out.drain(..) {
            self.at_end[value] = 0.0;
        }
        for edge in edges::leaving(func, block) {
            let target = cfg.target(edge);
            let probability = self.context.frequencies.probability_of(edge);
            for (&value, worth) in liveness.at_start[target].iter().zip(&self.at_start[target]) {
                let value = before_edge(func, edge, target, value);
                self.at_end[value] += probability * worth;
                self.live_out.push(value);
            }
        }
    }

    /// The worth of `value` from `position` on.
    pub fn at(&self, value: Value, block: Block, position: Position) -> f32 {
        let liveness = &self.context.liveness;
        let reads = &liveness.reads[value];
        let next_read = reads.get(reads.partition_point(|&(read, _)| read < position));
        let (end, worth) = match next_read {
            Some(&(read, home)) if home == block => (read, 1.0),
            _ => (liveness.blocks[block].end, self.at_end[value].min(1.0)),
        };
        let until_then = Span {
            start: position,
            end,
        };
        if !liveness.calls_within(until_then).is_empty() && !self.webs.is_preserved(value) {
            return 0.0;
        }
        worth * DECAY.powi((end - position) as i32 / 2)
    }
}
