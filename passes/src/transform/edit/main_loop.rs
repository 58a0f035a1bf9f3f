//! Splits a counted loop into a main loop and a remainder loop.
//!
//! A pass supplies the main loop: vector code, unrolled code or a call, which does the first
//! iterations. The original stays as the remainder loop. This file writes what joins the two:
//!
//! ```text
//! if too few iterations, or a guard fails: goto header(initial arguments)    `begin`
//! the first `length` iterations                                              the pass
//! if none is left: goto exit                                                 `resume`
//! goto header(arguments after `length` iterations)
//! ```
//!
//! If a guard fails the original does all the iterations, so it needs no copy.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Block, BlockArg, Function, InstBuilder, Opcode, Value};

use super::expand::{Expander, Expansion};
use crate::analysis::Analyses;
use crate::analysis::cost::Growth;
use crate::analysis::gated::{Gated, Node};
use crate::analysis::loops::{NaturalLoop, UnitStrideLoop};
use crate::analysis::symbolic::{Effort, Point, Prover, Sign, TripCount, limits};
use crate::clif::constant::Constant;
use crate::clif::edges::{self, Args, Edge};
use crate::clif::{self, bytes};

/// What a pass asks of its main loop.
pub struct Request {
    pub count: TripCount,
    /// The number of iterations that the main loop does must be a multiple of this power of two.
    pub multiple: u32,
    /// Whether the main loop will have several blocks.
    pub has_branches: bool,
    /// The fewest iterations for which the main loop is entered.
    pub min_length: u32,
    /// The flags that must be set for the main loop to be entered. The first kind fails for short
    /// loops, and the second seldom.
    pub trip_count_guards: Vec<Node>,
    pub conditions: Vec<Node>,
    /// The counted exit, if it is at the loop's bottom and the main loop may do the iteration that
    /// takes it. Otherwise the remainder loop is left at least that one.
    pub exit: Option<Edge>,
}

/// The planned code around a main loop.
pub struct MainLoop {
    guards: Vec<Expansion>,
    /// How many of those, at the front, test the length.
    trip_count_guards: usize,
    /// The number of iterations that the main loop does.
    length: Expansion,
    /// The step of each of the header's parameters that is a counter.
    steps: Vec<Option<Expansion>>,
    bypass: Option<Bypass>,
}

/// The way past the remainder loop.
struct Bypass {
    exit: Edge,
    /// The number of iterations in all.
    total: Expansion,
    /// Whether the main loop's length is known to be that.
    is_whole: bool,
}

/// Where a pass writes its main loop.
pub struct Setup {
    /// The block that is reached if all guards hold. It has no terminator yet.
    pub block: Block,
    /// The number of iterations to do, as an `i64`.
    pub length: Value,
    /// The arguments that the original loop was entered with.
    pub initial_args: Args,
}

/// How far a main loop gets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    /// It does all of `Setup::length`.
    Complete,
    /// It may stop early, and has done this many iterations.
    After(Value),
}

impl Request {
    /// Asks for iterations of a unit-stride loop, under the conditions that it has collected.
    pub fn for_unit_stride(shape: UnitStrideLoop, min_length: u32) -> Self {
        Self {
            count: shape.exit.count,
            multiple: 1,
            has_branches: false,
            min_length,
            trip_count_guards: Vec::new(),
            conditions: shape.iterations.conditions,
            exit: Some(shape.exit.stays.opposite()),
        }
    }
}

impl MainLoop {
    /// Plans the main loop that `request` asks for. Returns `None` if the loop is known to be too
    /// short, or something cannot be computed before it.
    pub fn plan(prover: &mut Prover, lp: &NaturalLoop, request: Request) -> Option<Self> {
        let func = prover.func;
        let exit = request.exit;
        let exit = exit.filter(|&exit| can_bypass(prover.analyses, lp, exit));
        let entry = Point::start_of(lp.header);
        let last = request.count.iteration;
        let ty = prover.graph[last].ty;
        let (_, max_last) = prover.at(entry).range(last)?.get(Sign::Unsigned);
        let (_, type_max) = limits(ty.bits(), Sign::Unsigned);
        let gated: &mut Gated = prover;

        // The iteration that exits is available only if the remainder loop can be bypassed.
        let may_finish = exit.is_some();
        let mut available = gated.graph.plus(last, may_finish.into());
        // If adding it wraps the count to zero, the test of the length fails and the original runs.
        let min_length = i128::from(request.min_length);
        if min_length > max_last + i128::from(may_finish) || min_length > type_max {
            return None;
        }
        let min_length = gated.number(ty, min_length);
        let at_least = IntCC::UnsignedGreaterThanOrEqual;
        let is_long_enough = gated.graph.compare(at_least, available, min_length);
        available = gated.graph.resize(available, I64);
        let length = round_down(gated, available, request.multiple, request.has_branches);
        let mut steps = Vec::new();
        for &param in func.dfg.block_params(lp.header) {
            let linear = gated.linear(gated.node(param), lp.depth);
            let is_word = clif::is_word(func.dfg.value_type(param));
            steps.push(linear.filter(|_| is_word).map(|linear| linear.step));
        }

        // If the proviso fails the loop never exits, and so neither may the bypass.
        let mut conditions = request.conditions;
        if may_finish && let Some(proviso) = request.count.proviso {
            conditions.push(proviso);
        }
        if prover.at(entry).truth(is_long_enough, Effort::Moderate) == Some(false) {
            return None;
        }

        let mut expander = Expander::new(prover, lp);
        // The length is tested first, so that a short loop pays for nothing else.
        let mut guards = expander.guards(request.trip_count_guards)?;
        guards.extend(expander.guards(vec![is_long_enough])?);
        let trip_count_guards = guards.len();
        guards.extend(expander.guards(conditions)?);
        let mut bypass = None;
        if let Some(exit) = exit {
            let total = expander.expand(available)?;
            let is_whole = length == available;
            bypass = Some(Bypass {
                exit,
                total,
                is_whole,
            });
        }
        let length = expander.expand(length)?;
        let steps = steps
            .into_iter()
            .map(|step| expander.expand(step?))
            .collect();
        Some(Self {
            guards,
            trip_count_guards,
            length,
            steps,
            bypass,
        })
    }

    /// Adds a guard that is no node of the gated form. It is tested last.
    pub fn add_guard(&mut self, guard: Expansion) {
        self.guards.push(guard);
    }

    /// What `begin` and `resume` add to the function.
    pub fn growth(&self) -> Growth {
        let expansions = self.guards.iter().chain([&self.length]);
        let branches = self.guards.len() + 1;
        let counters = self.steps.iter().flatten().count();
        let tests: usize = expansions.map(Expansion::instructions).sum();
        Growth::instructions(tests + branches + 2 * counters)
            + Growth::arguments(branches.min(3) * self.steps.len())
    }

    /// Whether `resume` can compute the header's parameter at `position` by itself.
    pub fn has_closed_form(&self, position: usize) -> bool {
        self.steps[position].is_some()
    }

    /// Replaces the jump into the loop by the guards.
    pub fn begin(&self, func: &mut Function, lp: &mut NaturalLoop) -> Setup {
        let jump = lp.preheader(func);
        let initial_args: Args = lp.entry.args(func).collect();
        func.layout.remove_inst(jump);

        let mut block = lp.entry.from;
        let mut failure = (lp.header, initial_args.clone());
        for (index, guard) in self.guards.iter().enumerate() {
            // The rest seldom fail, and share one way out.
            if index == self.trip_count_guards {
                let failed = edges::new_block_after(func, block);
                func.layout.set_cold(failed);
                edges::append_jump(func, failed, lp.header, &initial_args);
                failure = (failed, Args::new());
            }
            let next = edges::new_block_after(func, block);
            let mut at = FuncCursor::new(func).at_bottom(block);
            let holds = guard.emit(&mut at);
            at.ins().brif(holds, next, &[], failure.0, &failure.1);
            block = next;
        }
        let length = self
            .length
            .emit(&mut FuncCursor::new(func).at_bottom(block));
        Setup {
            block,
            length,
            initial_args,
        }
    }

    /// Ends the cursor's block by going on to the remainder loop, once the main loop has run.
    /// `other_arg` gives the argument for each parameter that has no closed form, by its position.
    pub fn resume(
        &self,
        at: &mut FuncCursor,
        lp: &NaturalLoop,
        setup: &Setup,
        end: End,
        mut other_arg: impl FnMut(usize) -> BlockArg,
    ) {
        let done = match end {
            End::Complete => setup.length,
            End::After(done) => done,
        };
        let mut args = Args::new();
        for (position, step) in self.steps.iter().enumerate() {
            let arg = match (step, setup.initial_args[position].as_value()) {
                (Some(step), Some(start)) => {
                    let step = step.emit(at);
                    counter_after(at, start, step, done).into()
                }
                _ => other_arg(position),
            };
            args.push(arg);
        }
        let Some(bypass) = &self.bypass else {
            at.ins().jump(lp.header, &args);
            return;
        };

        let exit_block = bypass.exit.target(at.func);
        let mut exit_args = Args::new();
        for arg in bypass.exit.args(at.func) {
            let position = position_on_back_edge(at.func, bypass.exit, arg);
            exit_args.push(position.map_or(arg, |position| args[position]));
        }
        if bypass.is_whole && end == End::Complete {
            at.ins().jump(exit_block, &exit_args);
            return;
        }
        let total = bypass.total.emit(at);
        let is_done = at.ins().icmp(IntCC::Equal, done, total);
        at.ins()
            .brif(is_done, exit_block, &exit_args, lp.header, &args);
    }
}

/// Cranelift computes `count & -multiple` again in each block that uses it. That spares a register,
/// but in a loop with branches it would be done on every trip.
fn round_down(gated: &mut Gated, count: Node, multiple: u32, has_branches: bool) -> Node {
    if !has_branches {
        let mask = gated.number(I64, -i128::from(multiple));
        return gated.graph.binary(Opcode::Band, count, mask);
    }
    let low_bits = gated.number(I64, i128::from(multiple) - 1);
    let remainder = gated.graph.binary(Opcode::Band, count, low_bits);
    gated.graph.binary(Opcode::Isub, count, remainder)
}

/// Whether all that is used after `exit` is known once the header's next arguments are.
fn can_bypass(analyses: Analyses, lp: &NaturalLoop, exit: Edge) -> bool {
    let func = analyses.func;
    // The edge into another loop may be split for a preheader, which takes over its arguments.
    let keeps_its_args = !lp.cfg.is_header(lp.cfg.target(exit));
    let is_known = |arg: BlockArg| {
        let is_invariant = arg.as_value().is_some_and(|arg| !lp.defines(func, arg));
        is_invariant || (keeps_its_args && position_on_back_edge(func, exit, arg).is_some())
    };
    let live_out = analyses.live_out_values();
    exit.args(func).all(is_known) && !lp.values(func).any(|value| live_out.contains(value))
}

/// Returns where the back edge that leaves the same block as `exit` passes `arg`, if it does.
fn position_on_back_edge(func: &Function, exit: Edge, arg: BlockArg) -> Option<usize> {
    exit.opposite().args(func).position(|other| other == arg)
}

/// Emits `start + iterations × step`.
pub fn counter_after(at: &mut FuncCursor, start: Value, step: Value, iterations: Value) -> Value {
    let ty = at.func.dfg.value_type(start);
    let iterations = bytes::resize(at, iterations, ty);
    let distance = match Constant::of(at.func, step).map(Constant::bits) {
        Some(1) => iterations,
        _ => at.ins().imul(iterations, step),
    };
    match Constant::of(at.func, start).map(Constant::bits) {
        Some(0) => distance,
        _ => at.ins().iadd(start, distance),
    }
}
