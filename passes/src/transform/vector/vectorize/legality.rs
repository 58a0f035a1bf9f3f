//! Whether the iterations of a loop may run in rounds, and which tests before it that takes.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Block, Inst, Opcode};

use super::accesses::Accesses;
use super::hazards::Hazards;
use super::obstacle::Obstacle;
use crate::analysis::Analyses;
use crate::analysis::gated::Node;
use crate::analysis::loops::{NaturalLoop, Reason, counter};
use crate::analysis::memory::{Extent, Length, LengthField};
use crate::analysis::symbolic::{CountedExit, Iterations, Point, Prover, Sign, Span};
use crate::clif;
use crate::clif::access::Access;
use crate::clif::simd::Simd;
use crate::transform::vector::kernel::Exprs;

const NO_TRIP_COUNT: Reason = "has no trip count";
const MAY_TRAP: Reason = "may trap";
pub const NOT_READABLE: Reason = "may not be reached, and its bytes are not known to be readable";

/// A loop that may run in rounds, if its guards hold.
pub struct LegalLoop {
    /// The blocks, each after those that lead to it.
    pub blocks: Vec<Block>,
    /// The exit at the loop's bottom. Any other way out is an early exit.
    pub exit: CountedExit,
    /// The flags that must be set for the count of `exit` to be right.
    pub trip_count_guards: Vec<Node>,
    pub max_trips: i128,
    /// Holds the guards, other than those that depend on the width.
    pub iterations: Iterations,
    pub accesses: Accesses,
    pub hazards: Hazards,
    /// Each length that is kept in memory, with the least that it must be.
    pub required_lengths: Vec<(LengthField, Node)>,
}

/// Checks what can be seen without the prover.
pub fn check_shape(analyses: Analyses, lp: &NaturalLoop) -> Result<(), Obstacle> {
    let func = analyses.func;
    // A call is the commonest obstacle, and the one that an embedder can most easily remove.
    let is_call = |&inst: &Inst| func.dfg.insts[inst].opcode().is_call();
    if let Some(call) = lp.insts(func).find(is_call) {
        return Err(Obstacle::at(call, "has a call"));
    }
    if lp.only_latch().is_none() {
        return Err(Obstacle::of_loop("has more than one back edge"));
    }
    let params = func.dfg.block_params(lp.header);
    if !params
        .iter()
        .any(|&param| counter::step(func, lp.cfg, param).is_some())
    {
        return Err(Obstacle::of_loop(NO_TRIP_COUNT));
    }
    let mut all_params = lp
        .blocks
        .iter()
        .flat_map(|&block| func.dfg.block_params(block));
    if let Some(&param) = all_params.find(|&&param| !Simd::has_lanes_of(func.dfg.value_type(param)))
    {
        return Err(Obstacle::of_param(param, "does not fit a lane"));
    }

    let has_early_exits = has_early_exits(analyses, lp);
    for inst in lp.insts(func) {
        let is_control = matches!(
            func.dfg.insts[inst].opcode(),
            Opcode::Jump | Opcode::Brif | Opcode::Trapz | Opcode::Trapnz | Opcode::Nop
        );
        let args = func.dfg.inst_args(inst);
        let fits_lanes = args
            .iter()
            .all(|&arg| Simd::has_lanes_of(func.dfg.value_type(arg)));
        let checked = match analyses.access(inst) {
            Some(access) => check_access(analyses, inst, &access, has_early_exits),
            None if is_control && fits_lanes => Ok(()),
            None if Exprs::can_lift(analyses, inst) => Ok(()),
            None if func.dfg.insts[inst].opcode().can_trap() => Err(MAY_TRAP),
            None => Err("has no vector form"),
        };
        checked.map_err(|reason| Obstacle::at(inst, reason))?;
    }
    Ok(())
}

fn check_access(
    analyses: Analyses,
    inst: Inst,
    access: &Access,
    has_early_exits: bool,
) -> Result<(), Reason> {
    let dfg = &analyses.func.dfg;
    let value = access.stored.unwrap_or_else(|| dfg.first_result(inst));
    if !Simd::has_lanes_of(dfg.value_type(value)) {
        return Err("does not fit a lane");
    }
    if dfg.value_type(access.address) != I64 {
        return Err("has a narrow address");
    }
    let is_load = access.stored.is_none();
    let has_extent = || extent_for(analyses, access).is_some();
    if !access.flags.notrap() && !has_extent() {
        return Err(MAY_TRAP);
    }
    if is_load && has_early_exits && !has_extent() {
        return Err(NOT_READABLE);
    }
    Ok(())
}

/// Returns an extent within which `access` cannot trap.
pub fn extent_for(analyses: Analyses, access: &Access) -> Option<Extent> {
    let extent = analyses.underlying_extent(access.address)?;
    (extent.is_writable || access.stored.is_none()).then_some(extent)
}

pub fn has_early_exits(analyses: Analyses, lp: &NaturalLoop) -> bool {
    let func = analyses.func;
    let is_check = |inst| {
        matches!(
            func.dfg.insts[inst].opcode(),
            Opcode::Trapz | Opcode::Trapnz
        )
    };
    lp.only_exit().is_none() || lp.insts(func).any(is_check)
}

impl LegalLoop {
    /// `lp` must have passed `check_shape`.
    pub fn of(prover: &mut Prover, lp: &NaturalLoop) -> Result<Self, Obstacle> {
        let exits = prover.counted_exits(lp.id);
        let is_at_bottom = |exit: &&CountedExit| Some(exit.stays) == lp.only_latch();
        let mut exit = match exits.iter().find(is_at_bottom) {
            Some(&exit) => exit,
            None if exits.is_empty() => return Err(Obstacle::of_loop(NO_TRIP_COUNT)),
            None => return Err(Obstacle::of_loop("has its test away from its bottom")),
        };
        let range = prover
            .at(Point::start_of(lp.header))
            .range(exit.count.iteration);
        let max_trips = range.map_or(i128::MAX, |range| range.get(Sign::Unsigned).1 + 1);
        let mut blocks = lp.blocks.to_vec();
        blocks.sort_unstable_by_key(|&block| lp.cfg.rank(block));

        let trip_count_guards = exit.count.assume_not_zero(prover);
        let mut iterations = Iterations::reaching(prover, exit, lp.header);
        let accesses = Accesses::of(prover, lp, &blocks, &mut iterations)?;
        let hazards = Hazards::of(prover, lp, &accesses, &mut iterations)?;
        let mut legal = Self {
            blocks,
            exit,
            trip_count_guards,
            max_trips,
            iterations,
            accesses,
            hazards,
            required_lengths: Vec::new(),
        };
        for (inst, span, extent) in legal.accesses.to_confine(prover, &mut legal.iterations) {
            let confined = legal.confine(prover, lp, span, extent);
            confined.ok_or(Obstacle::at(
                inst,
                "has an extent that is not known before the loop",
            ))?;
        }
        Ok(legal)
    }

    /// Requires that `span` lies within `extent`.
    fn confine(
        &mut self,
        prover: &mut Prover,
        lp: &NaturalLoop,
        span: Span,
        extent: Extent,
    ) -> Option<()> {
        let entry = clif::terminator(prover.func, lp.entry.from);
        let pointer = if lp.defines(prover.func, extent.pointer) {
            prover.node(extent.pointer)
        } else {
            prover.seen_at(extent.pointer, lp.header)
        };
        let distance = match prover.without_summand(span.start, pointer) {
            Some(distance) => distance,
            None => prover.graph.binary(Opcode::Isub, span.start, pointer),
        };
        let start = prover.graph.plus(distance, extent.offset.into());
        let end = prover.graph.binary(Opcode::Iadd, start, span.length);
        let at_most = IntCC::UnsignedLessThanOrEqual;
        self.iterations.require(prover, at_most, start, end);

        let length = match extent.length {
            Length::Fixed(length) => {
                let length = prover.number(I64, length.into());
                self.iterations.require(prover, at_most, end, length);
                return Some(());
            }
            Length::InMemory(length) => length,
        };
        if !prover.analyses.is_available(length.address, entry) {
            return None;
        }
        // All the spans in one extent share a test.
        match self
            .required_lengths
            .iter_mut()
            .find(|(other, _)| *other == length)
        {
            Some((_, least)) => *least = prover.graph.binary(Opcode::Umax, *least, end),
            None => self.required_lengths.push((length, end)),
        }
        Some(())
    }
}
