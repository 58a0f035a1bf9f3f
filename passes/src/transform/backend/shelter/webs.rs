//! Joins parameters and their arguments into webs, as Cranelift's allocator does, and chooses the
//! webs that keep a callee-saved register.
//!
//! No two values of a web are live at once. So they can share a register or a slot, and then an
//! edge between them needs no move.

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::Value;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Context;
use super::liveness::Intervals;
use crate::clif;
use crate::links::Links;

// What a callee-saved register costs, in moves for each run of the function.
/// The prologue saves it already.
const SHARED_REGISTER_COST: f32 = 0.5;
/// The prologue must save one more.
const NEW_REGISTER_COST: f32 = 3.0;

#[derive(Default)]
pub struct Webs {
    /// The web of each parameter and argument. A web is named by one of its values.
    names: SecondaryMap<Value, Option<Value>>,
    members: FxHashMap<Value, Vec<Value>>,
    preserved: FxHashSet<Value>,
}

impl Webs {
    /// Returns `None` if the work runs out.
    pub(super) fn new(context: &Context, callee_saved: u8) -> Option<Self> {
        let mut webs = Self::default();
        webs.coalesce(context)?;
        webs.choose_preserved(context, callee_saved)?;
        Some(webs)
    }

    pub fn of(&self, value: Value) -> Value {
        self.names[value].unwrap_or(value)
    }

    pub fn members<'a>(&'a self, web: &'a Value) -> &'a [Value] {
        self.members
            .get(web)
            .map_or(std::slice::from_ref(web), Vec::as_slice)
    }

    /// Whether `value` may stay in its register across a call.
    pub fn is_preserved(&self, value: Value) -> bool {
        self.preserved.contains(&self.of(value))
    }

    pub(super) fn intervals(&self, context: &Context, web: Value) -> Intervals {
        let mut intervals = Intervals::default();
        for &member in self.members(&web) {
            intervals.add(context.liveness.spans[member].iter().copied());
        }
        intervals
    }

    /// The number of positions at which `web` is live.
    pub(super) fn length(&self, context: &Context, web: Value) -> u32 {
        let members = self.members(&web).iter();
        let spans = members.flat_map(|&member| &context.liveness.spans[member]);
        spans.map(|span| span.end - span.start).sum()
    }

    /// Joins across the most frequent edges first.
    fn coalesce(&mut self, context: &Context) -> Option<()> {
        let Context {
            func,
            cfg,
            liveness,
            ..
        } = context;
        let mut copies = Vec::new();
        for &block in cfg.order() {
            for &edge in cfg.incoming(block) {
                let arguments = edge.args(func).filter_map(|arg| arg.as_value());
                for (argument, &param) in arguments.zip(func.dfg.block_params(block)) {
                    if liveness.is_tracked(argument) {
                        copies.push((context.frequencies.of_edge(edge), argument, param));
                    }
                }
            }
        }
        copies.sort_by(|a, b| b.0.total_cmp(&a.0));

        let mut links = Links::new();
        let mut intervals = FxHashMap::<Value, Intervals>::default();
        for &(_, argument, param) in &copies {
            let mut pair = [links.find(argument), links.find(param)];
            if pair[0] == pair[1] {
                continue;
            }
            for web in pair {
                intervals
                    .entry(web)
                    .or_insert_with(|| self.intervals(context, web));
            }
            pair.sort_by_key(|web| intervals[web].len());
            let [smaller, larger] = pair;
            if !context.work.try_spend(intervals[&smaller].len()) {
                return None;
            }
            if !intervals[&smaller].overlaps(&intervals[&larger]) {
                let absorbed = intervals.remove(&smaller)?;
                intervals.get_mut(&larger)?.add(absorbed.spans());
                links.link(smaller, larger);
            }
        }

        for value in copies
            .iter()
            .flat_map(|&(_, argument, param)| [argument, param])
        {
            if self.names[value].is_none() {
                let web = links.find(value);
                self.names[value] = Some(web);
                self.members.entry(web).or_default().push(value);
            }
        }
        Some(())
    }

    /// Gives the callee-saved registers to the webs that would cost most to keep in slots.
    fn choose_preserved(&mut self, context: &Context, callee_saved: u8) -> Option<()> {
        let mut candidates = Vec::new();
        for &block in context.cfg.order() {
            for value in clif::values_of(context.func, block) {
                if context.liveness.is_tracked(value) && self.of(value) == value {
                    let saving = self.cost_in_slot(context, value)?;
                    if saving > SHARED_REGISTER_COST {
                        candidates.push((saving, value));
                    }
                }
            }
        }
        candidates.sort_by(|a, b| b.0.total_cmp(&a.0));

        let mut registers = Vec::<Intervals>::new();
        for (saving, web) in candidates {
            let intervals = self.intervals(context, web);
            if let Some(free) = registers
                .iter_mut()
                .find(|taken| !taken.overlaps(&intervals))
            {
                free.add(intervals.spans());
            } else if registers.len() < callee_saved.into() && saving > NEW_REGISTER_COST {
                registers.push(intervals);
            } else {
                continue;
            }
            self.preserved.insert(web);
        }
        Some(())
    }

    /// The moves that calls would cost `web`. There is at most one store for each call or
    /// definition, and one load for each call or use.
    fn cost_in_slot(&self, context: &Context, web: Value) -> Option<f32> {
        let Context {
            func,
            liveness,
            frequencies,
            ..
        } = context;
        let mut calls = 0.0;
        for &member in self.members(&web) {
            for &span in &liveness.spans[member] {
                let crossed = liveness.calls_within(span);
                if !context.work.try_spend(crossed.len()) {
                    return None;
                }
                calls += crossed
                    .iter()
                    .map(|&(_, block)| frequencies[block])
                    .sum::<f32>();
            }
        }
        if calls == 0.0 {
            return Some(0.0);
        }
        let mut definitions = 0.0;
        let mut uses = 0.0;
        for &member in self.members(&web) {
            let home = clif::defining_block(func, member);
            if func.dfg.value_def(member).inst().is_some() || home == context.cfg.entry() {
                definitions += frequencies[home];
            }
            uses += liveness.reads[member]
                .iter()
                .map(|&(_, block)| frequencies[block])
                .sum::<f32>();
        }
        Some(calls.min(definitions) + calls.min(uses))
    }
}
