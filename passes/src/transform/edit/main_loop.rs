//! Lets other code do the first iterations of a counted loop, and the loop itself the rest.
//!
//! If a guard fails, or there are too few iterations, the loop does them all. So it needs no copy.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Block, BlockArg, Function, InstBuilder, Opcode, Value};

use super::expand::{Expander, Expansion};
use crate::analysis::Analyses;
use crate::analysis::cost::Growth;
use crate::analysis::gated::Node;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::loops::UnitStrideLoop;
use crate::analysis::symbolic::{Effort, Point, Prover, TripCount};
use crate::clif::edges::{self, Args, Edge};

pub struct MainLoop {
    guards: Vec<Expansion>,
    /// How many iterations it is.
    length: Expansion,
    /// What each parameter is after them, if it is a counter.
    after: Vec<Option<Expansion>>,
    /// The loop's exit, and the flag that says that there is nothing left for the loop to do.
    shortcut: Option<(Edge, Expansion)>,
}

pub struct Request {
    pub count: TripCount,
    /// It is a multiple of this power of two, and at least `least` long.
    pub multiple: u32,
    pub least: u32,
    pub conditions: Vec<Node>,
    /// The loop's one exit, if nothing that the loop computes is used after it. Otherwise the loop
    /// is left at least its last iteration.
    pub exit: Option<Edge>,
}

impl Request {
    /// Asks for iterations of a unit-stride loop, under the conditions that it has collected.
    pub fn for_unit_stride(
        analyses: Analyses,
        lp: &NaturalLoop,
        shape: UnitStrideLoop,
        multiple: u32,
        least: u32,
    ) -> Self {
        let func = analyses.func;
        let exit = Edge {
            index: 1 - shape.exit.stays.index,
            ..shape.exit.stays
        };
        let is_used_later = |value| {
            analyses.live_out_values().contains(value)
                || exit.args(func).any(|arg| arg.as_value() == Some(value))
        };
        let has_live_outs = lp.values(func).any(is_used_later);
        Self {
            count: shape.exit.count,
            multiple,
            least,
            conditions: shape.iterations.conditions,
            exit: (!has_live_outs).then_some(exit),
        }
    }
}

impl MainLoop {
    /// `None` if the loop is known to be too short, or something cannot be computed before it.
    pub fn plan(
        prover: &mut Prover,
        lp: &NaturalLoop,
        Request {
            count,
            multiple,
            least,
            mut conditions,
            exit,
        }: Request,
    ) -> Option<Self> {
        let (params, gated) = (prover.func.dfg.block_params(lp.header), &mut **prover);
        let trips = Some(count.iteration).filter(|&trips| gated.graph[trips].ty.bits() <= 64)?;
        let (trips, mask, least) = (
            gated.graph.resize(trips, I64),
            gated.number(I64, -i128::from(multiple)),
            gated.number(I64, least.into()),
        );
        let available = gated.graph.plus(trips, exit.is_some().into());
        let length = gated.graph.binary(Opcode::Band, available, mask);
        let closed = |&param| {
            gated
                .linear(gated.node(param), lp.depth)
                .and_then(|_| gated.at_iteration(gated.node(param), lp.depth, length))
        };
        let after: Vec<_> = params.iter().map(closed).collect();
        let (is_done, is_enough) = (
            gated.graph.compare(IntCC::Equal, length, available),
            gated
                .graph
                .compare(IntCC::UnsignedGreaterThanOrEqual, available, least),
        );
        conditions.extend(count.proviso.filter(|_| exit.is_some()));
        if prover
            .at(Point::start_of(lp.header))
            .truth(is_enough, Effort::Some)
            == Some(false)
        {
            return None;
        }
        let mut expander = Expander::new(prover, lp);
        // A short loop should pay for one test only.
        let guards = expander
            .guards(vec![is_enough])?
            .into_iter()
            .chain(expander.guards(conditions)?)
            .collect();
        let shortcut = exit
            .map(|exit| Some((exit, expander.expand(is_done)?)))
            .map_or(Some(None), |shortcut| shortcut.map(Some))?;
        Some(Self {
            guards,
            length: expander.expand(length)?,
            after: after
                .into_iter()
                .map(|node| expander.expand(node?))
                .collect(),
            shortcut,
        })
    }

    /// What `begin` and `resume` add to the function.
    pub fn growth(&self) -> Growth {
        let expansions = self
            .guards
            .iter()
            .chain([&self.length])
            .chain(self.after.iter().flatten());
        let branches = self.guards.len() + 1;
        let instructions = expansions.map(Expansion::instructions).sum::<usize>() + branches;
        Growth::instructions(instructions) + Growth::arguments(branches * self.after.len())
    }

    pub fn has_closed_form(&self, position: usize) -> bool {
        self.after[position].is_some()
    }

    /// Returns a block without a terminator that the guards lead to, the length, and the loop's
    /// initial arguments.
    pub fn begin(&self, func: &mut Function, lp: &mut NaturalLoop) -> (Block, Value, Args) {
        let jump = lp.preheader(func);
        let (mut block, initial): (_, Args) = (lp.entry.from, lp.entry.args(func).collect());
        func.layout.remove_inst(jump);
        for guard in &self.guards {
            let next = edges::new_block_after(func, block);
            let mut at = FuncCursor::new(func).at_bottom(std::mem::replace(&mut block, next));
            let holds = guard.emit(&mut at);
            at.ins().brif(holds, next, &[], lp.header, &initial);
        }
        (
            block,
            self.length
                .emit(&mut FuncCursor::new(func).at_bottom(block)),
            initial,
        )
    }

    /// Ends the block of `at`. `otherwise` gives the parameters that are not counters.
    pub fn resume(
        &self,
        at: &mut FuncCursor,
        lp: &NaturalLoop,
        mut otherwise: impl FnMut(&mut FuncCursor, usize) -> BlockArg,
    ) {
        let argument = |(position, closed): (usize, &Option<Expansion>)| match closed {
            Some(closed) => closed.emit(at).into(),
            None => otherwise(at, position),
        };
        let after: Args = self.after.iter().enumerate().map(argument).collect();
        let Some((exit, is_done)) = &self.shortcut else {
            at.ins().jump(lp.header, &after);
            return;
        };
        let (is_done, target, args) = (
            is_done.emit(at),
            exit.target(at.func),
            exit.args(at.func).collect::<Args>(),
        );
        at.ins().brif(is_done, target, &args, lp.header, &after);
    }
}
