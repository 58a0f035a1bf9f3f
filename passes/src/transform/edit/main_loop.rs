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
use crate::analysis::symbolic::{Effort, Point, Prover, TripCount};
use crate::clif::edges::{self, Args, Edge};

/// What a pass asks of its main loop.
pub struct Request {
    pub count: TripCount,
    /// The number of iterations that the main loop does must be a multiple of this power of two.
    pub multiple: u32,
    /// The fewest iterations for which the main loop is entered.
    pub min_length: u32,
    /// The flags that must be set for the main loop to be entered.
    pub conditions: Vec<Node>,
    /// The loop's one exit, if nothing that the loop computes is used after it. Otherwise the
    /// remainder loop is left at least the last iteration.
    pub exit: Option<Edge>,
}

/// The planned code around a main loop.
pub struct MainLoop {
    guards: Vec<Expansion>,
    /// The number of iterations that the main loop does.
    length: Expansion,
    /// The value of each of the header's parameters after those iterations, if it is a counter.
    closed_forms: Vec<Option<Expansion>>,
    bypass: Option<Bypass>,
}

/// The way past the remainder loop.
struct Bypass {
    exit: Edge,
    /// The flag that says that the main loop has done every iteration.
    is_done: Expansion,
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

impl Request {
    /// Asks for iterations of a unit-stride loop, under the conditions that it has collected.
    pub fn for_unit_stride(
        analyses: Analyses,
        lp: &NaturalLoop,
        shape: UnitStrideLoop,
        multiple: u32,
        min_length: u32,
    ) -> Self {
        let func = analyses.func;
        let exit = shape.exit.stays.opposite();
        let is_used_later = |value| {
            analyses.live_out_values().contains(value)
                || exit.args(func).any(|arg| arg.as_value() == Some(value))
        };
        let has_live_outs = lp.values(func).any(is_used_later);
        Self {
            count: shape.exit.count,
            multiple,
            min_length,
            conditions: shape.iterations.conditions,
            exit: if has_live_outs { None } else { Some(exit) },
        }
    }
}

impl MainLoop {
    /// Plans the main loop that `request` asks for. Returns `None` if the loop is known to be too
    /// short, or something cannot be computed before it.
    pub fn plan(prover: &mut Prover, lp: &NaturalLoop, request: Request) -> Option<Self> {
        let func = prover.func;
        let gated: &mut Gated = prover;
        if gated.graph[request.count.iteration].ty.bits() > 64 {
            return None;
        }
        let back_edges = gated.graph.resize(request.count.iteration, I64);
        let mask = gated.number(I64, -i128::from(request.multiple));
        let min_length = gated.number(I64, request.min_length.into());

        // The iteration that exits is available only if the remainder loop can be bypassed. If
        // adding it wraps the count to zero, the test of the length fails and the original runs.
        let may_finish = request.exit.is_some();
        let available = gated.graph.plus(back_edges, may_finish.into());
        let length = gated.graph.binary(Opcode::Band, available, mask);
        let mut closed_forms = Vec::new();
        for &param in func.dfg.block_params(lp.header) {
            closed_forms.push(counter_after(gated, lp, param, length));
        }
        let is_done = gated.graph.compare(IntCC::Equal, length, available);
        let is_long_enough =
            gated
                .graph
                .compare(IntCC::UnsignedGreaterThanOrEqual, available, min_length);

        // If the proviso fails the loop never exits, and so neither may the bypass.
        let mut conditions = request.conditions;
        if may_finish && let Some(proviso) = request.count.proviso {
            conditions.push(proviso);
        }
        let entry = Point::start_of(lp.header);
        if prover.at(entry).truth(is_long_enough, Effort::Moderate) == Some(false) {
            return None;
        }

        let mut expander = Expander::new(prover, lp);
        // The length is tested first, so that a short loop pays for one test only.
        let mut guards = expander.guards(vec![is_long_enough])?;
        guards.extend(expander.guards(conditions)?);
        let mut bypass = None;
        if let Some(exit) = request.exit {
            let is_done = expander.expand(is_done)?;
            bypass = Some(Bypass { exit, is_done });
        }
        let length = expander.expand(length)?;
        let closed_forms = closed_forms
            .into_iter()
            .map(|node| expander.expand(node?))
            .collect();
        Some(Self {
            guards,
            length,
            closed_forms,
            bypass,
        })
    }

    /// What `begin` and `resume` add to the function.
    pub fn growth(&self) -> Growth {
        let expansions = self
            .guards
            .iter()
            .chain([&self.length])
            .chain(self.closed_forms.iter().flatten());
        let branches = self.guards.len() + 1;
        let instructions = expansions.map(Expansion::instructions).sum::<usize>() + branches;
        Growth::instructions(instructions) + Growth::arguments(branches * self.closed_forms.len())
    }

    /// Whether `resume` can compute the header's parameter at `position` by itself.
    pub fn has_closed_form(&self, position: usize) -> bool {
        self.closed_forms[position].is_some()
    }

    /// Replaces the jump into the loop by the guards.
    pub fn begin(&self, func: &mut Function, lp: &mut NaturalLoop) -> Setup {
        let jump = lp.preheader(func);
        let initial_args: Args = lp.entry.args(func).collect();
        func.layout.remove_inst(jump);

        let mut block = lp.entry.from;
        for guard in &self.guards {
            let next = edges::new_block_after(func, block);
            let mut at = FuncCursor::new(func).at_bottom(block);
            let holds = guard.emit(&mut at);
            at.ins().brif(holds, next, &[], lp.header, &initial_args);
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

    /// Ends the cursor's block by going on to the remainder loop. `other_arg` gives the argument
    /// for each parameter that has no closed form, by its position.
    pub fn resume(
        &self,
        at: &mut FuncCursor,
        lp: &NaturalLoop,
        mut other_arg: impl FnMut(&mut FuncCursor, usize) -> BlockArg,
    ) {
        let mut args = Args::new();
        for (position, closed_form) in self.closed_forms.iter().enumerate() {
            let arg = match closed_form {
                Some(closed_form) => closed_form.emit(at).into(),
                None => other_arg(at, position),
            };
            args.push(arg);
        }
        let Some(Bypass { exit, is_done }) = &self.bypass else {
            at.ins().jump(lp.header, &args);
            return;
        };
        let is_done = is_done.emit(at);
        let exit_block = exit.target(at.func);
        let exit_args: Args = exit.args(at.func).collect();
        at.ins()
            .brif(is_done, exit_block, &exit_args, lp.header, &args);
    }
}

/// Returns the value of the header's `param` after `length` iterations, if it is a linear counter.
fn counter_after(gated: &mut Gated, lp: &NaturalLoop, param: Value, length: Node) -> Option<Node> {
    let node = gated.node(param);
    gated.linear(node, lp.depth)?;
    gated.at_iteration(node, lp.depth, length)
}
