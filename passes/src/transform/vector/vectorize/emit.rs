//! Writes the vector loops.
//!
//! ```text
//! the bases of arrays, and the invariants
//! for each batch:                               only if an accumulator could overflow
//!     while several rounds are left: do them    only if the round is small
//!     while one is left: do it
//!     add the lanes of each accumulator to its total
//! go on to the original, after as many iterations as are done
//! ```
//!
//! A round that would take an early exit goes straight to the adding up.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Block, Function, InstBuilder, Value};

use super::addressing::Addresses;
use super::plan::Plan;
use super::recurrences::Resume;
use crate::analysis::loops::NaturalLoop;
use crate::clif::constant;
use crate::clif::edges::Args;
use crate::clif::emit::{as_args, enter_with_params, new_blocks};
use crate::transform::edit::main_loop::{self, End, Setup};
use crate::transform::vector::round::{Emitter, Position};

/// A batch is no longer than this, so that its size fits an immediate.
const MAX_BATCH_ROUNDS: u64 = 1 << 24;

/// What one round hands to the next.
#[derive(Clone)]
struct Progress {
    /// The number of iterations that are done. Within a loop it is the counter for that number.
    done: Value,
    states: Vec<Value>,
    /// The accumulators within a batch, and the totals between batches.
    partials: Vec<Value>,
}

struct LoopEmitter<'a> {
    plan: &'a Plan,
    rounds: Emitter<'a>,
    addresses: Addresses,
}

pub fn vector_loop(func: &mut Function, lp: &mut NaturalLoop, plan: &Plan) {
    for &inst in &plan.invariants {
        lp.hoist_inst(func, inst);
    }
    let setup = plan.main_loop.begin(func, lp);
    let at = &mut FuncCursor::new(func).at_bottom(setup.block);
    let addresses = plan.addressing.emit(at);
    let none = at.ins().iconst(I64, 0);
    let counter = addresses.counter(at, none);
    let first_addresses = addresses.at(at, counter);
    let rounds = Emitter::new(&plan.round, at, &first_addresses);
    let start = Progress {
        done: none,
        states: rounds.initial_states(),
        partials: initial_totals(at, plan, &setup),
    };
    let mut emitter = LoopEmitter {
        plan,
        rounds,
        addresses,
    };
    let last = match plan.round.max_rounds {
        Some(max_rounds) => emitter.batches(at, start, setup.length, max_rounds),
        None => emitter.batch(at, start, setup.length),
    };

    let mut args = setup.initial_args.clone();
    for (position, arg) in args.iter_mut().enumerate() {
        if let Some(&resume) = plan.resumes.get(&position) {
            let initial = initial_value(&setup, position);
            *arg = emitter.resumed(at, resume, initial, &last).into();
        }
    }
    let arg = |position: usize| args[position];
    let end = if plan.round.has_exit() {
        End::After(last.done)
    } else {
        End::Complete
    };
    plan.main_loop.resume(at, lp, &setup, end, arg);
}

fn initial_value(setup: &Setup, position: usize) -> Value {
    let arg = setup.initial_args[position];
    arg.as_value().expect("the entry is a plain edge")
}

fn initial_totals(at: &mut FuncCursor, plan: &Plan, setup: &Setup) -> Vec<Value> {
    let zeros = plan.totals.iter().map(|total| constant::zero(at, total.ty));
    let mut totals: Vec<Value> = zeros.collect();
    for (&position, &resume) in &plan.resumes {
        if let Resume::Total(total) = resume {
            totals[total] = initial_value(setup, position);
        }
    }
    totals
}

impl LoopEmitter<'_> {
    /// Does `length` iterations in batches of at most `max_rounds` rounds.
    fn batches(
        &mut self,
        at: &mut FuncCursor,
        start: Progress,
        length: Value,
        max_rounds: u64,
    ) -> Progress {
        let [each_batch, after] = new_blocks(at);
        at.ins().jump(each_batch, &start.args());
        let before = start.enter(at, each_batch);

        // A power of two, so that the copies of the round divide it.
        let rounds = 1 << max_rounds.min(MAX_BATCH_ROUNDS).ilog2();
        let size = i64::from(self.plan.round.width) * rounds;
        let limit = at.ins().iadd_imm_u(before.done, size);
        let limit = at.ins().umin(limit, length);
        let end = self.batch(at, before, limit);

        let mut goes_on = at.ins().icmp(IntCC::NotEqual, limit, length);
        if self.plan.round.has_exit() {
            let is_complete = at.ins().icmp(IntCC::Equal, end.done, limit);
            goes_on = at.ins().band(goes_on, is_complete);
        }
        at.ins().brif(goes_on, each_batch, &end.args(), after, &[]);
        at.goto_bottom(after);
        end
    }

    /// Goes on until `limit` iterations are done, and adds what they accumulate to the totals.
    fn batch(&mut self, at: &mut FuncCursor, before: Progress, limit: Value) -> Progress {
        let Plan { round, copies, .. } = self.plan;
        let [leave] = new_blocks(at);
        let empty = round
            .accumulators
            .iter()
            .map(|accumulator| accumulator.empty(at));
        let mut progress = Progress {
            partials: empty.collect(),
            ..before.clone()
        };
        if *copies > 1 {
            let trip = i64::from(self.plan.iterations_per_trip());
            let unrolled_limit = at.ins().band_imm_s(limit, -trip);
            progress = self.repeat(at, progress, unrolled_limit, *copies, leave);
        }
        progress = self.repeat(at, progress, limit, 1, leave);
        at.ins().jump(leave, &progress.args());

        let after = progress.enter(at, leave);
        let mut totals = before.partials;
        for (accumulator, &vector) in round.accumulators.iter().zip(&after.partials) {
            let total = &mut totals[accumulator.total];
            let opcode = self.plan.totals[accumulator.total].opcode;
            *total = accumulator.add_to(at, *total, opcode, vector);
        }
        Progress {
            partials: totals,
            ..after
        }
    }

    /// Writes a loop of `copies` rounds, which runs until `limit` iterations are done.
    fn repeat(
        &mut self,
        at: &mut FuncCursor,
        start: Progress,
        limit: Value,
        copies: u32,
        leave: Block,
    ) -> Progress {
        let [body, after] = new_blocks(at);
        let first = Progress {
            done: self.addresses.counter(at, start.done),
            ..start.clone()
        };
        let last_counter = self.addresses.counter(at, limit);
        // Where there are two loops, either may get no iterations.
        let is_only_loop = self.plan.copies == 1;
        if is_only_loop {
            at.ins().jump(body, &first.args());
        } else {
            let has_work = at.ins().icmp(IntCC::NotEqual, start.done, limit);
            at.ins().brif(
                has_work,
                body,
                &first.args(),
                after,
                &start.args_without_counter(),
            );
        }

        let before = first.enter(at, body);
        let next = self.trip(at, before, copies, leave);
        let goes_on = at.ins().icmp(IntCC::NotEqual, next.done, last_counter);
        at.ins().brif(
            goes_on,
            body,
            &next.args(),
            after,
            &next.args_without_counter(),
        );
        Progress {
            done: limit,
            states: enter_with_params(at, after, &next.states),
            partials: enter_with_params(at, after, &next.partials),
        }
    }

    fn trip(
        &mut self,
        at: &mut FuncCursor,
        mut progress: Progress,
        copies: u32,
        leave: Block,
    ) -> Progress {
        let round = &self.plan.round;
        let first = progress.done;
        let addresses = self.addresses.at(at, first);

        // Parts are combined with each other first, so that one operation waits for the last trip.
        let mut parts = vec![Vec::new(); round.accumulators.len()];
        for copy in 0..copies {
            let position = Position {
                addresses: &addresses,
                ahead: copy * round.width,
            };
            if let Some(exits) = self.rounds.begin(at, position, &progress.states) {
                self.accumulate(at, &mut progress, &mut parts);
                let [stays] = new_blocks(at);
                // `leave` takes a number of iterations. In a loop with exits, that is the counter.
                at.ins().brif(exits, leave, &progress.args(), stays, &[]);
                at.goto_bottom(stays);
            }
            progress.states = self.rounds.finish(at, position);
            progress.done = self
                .addresses
                .advance(at, first, position.ahead + round.width);
            for (index, parts) in parts.iter_mut().enumerate() {
                parts.extend(self.rounds.parts(index));
            }
        }
        self.accumulate(at, &mut progress, &mut parts);
        progress
    }

    fn accumulate(&self, at: &mut FuncCursor, progress: &mut Progress, parts: &mut [Vec<Value>]) {
        for (index, accumulator) in self.plan.round.accumulators.iter().enumerate() {
            let parts = std::mem::take(&mut parts[index]);
            progress.partials[index] = accumulator.add_parts(at, progress.partials[index], parts);
        }
    }

    /// The value with which the original goes on, for a parameter that began as `initial`.
    fn resumed(
        &self,
        at: &mut FuncCursor,
        resume: Resume,
        initial: Value,
        end: &Progress,
    ) -> Value {
        let carried = |index| end.states[self.rounds.state_of_carried(index)];
        match resume {
            Resume::Carried(index) => carried(index),
            Resume::Total(index) => end.partials[index],
            Resume::LastMatch { total, start, step } => {
                let found = end.partials[total];
                let mut value = carried(start);
                if step != 0 {
                    let ty = at.func.dfg.value_type(value);
                    let step = constant::Constant::new(ty, step as u128).materialize(at);
                    let iteration = at.ins().iadd_imm_s(found, -1);
                    value = main_loop::counter_after(at, value, step, iteration);
                }
                at.ins().select(found, value, initial)
            }
        }
    }
}

impl Progress {
    fn args(&self) -> Args {
        as_args(&[&[self.done], &self.states[..], &self.partials[..]].concat())
    }

    fn args_without_counter(&self) -> Args {
        as_args(&[&self.states[..], &self.partials[..]].concat())
    }

    /// Moves the cursor to `block`, and returns parameters of that for what `args` passes.
    fn enter(&self, at: &mut FuncCursor, block: Block) -> Self {
        Self {
            done: enter_with_params(at, block, &[self.done])[0],
            states: enter_with_params(at, block, &self.states),
            partials: enter_with_params(at, block, &self.partials),
        }
    }
}
