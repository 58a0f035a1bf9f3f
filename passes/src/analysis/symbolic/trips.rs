//! When a loop's tests end it. A count is a node, and needs no path condition.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Block, InstructionData, Opcode};

use super::AddRec;
use crate::analysis::control::Loop;
use crate::analysis::gated::{Gated, Kind, Node};
use crate::clif;
use crate::clif::constant::Constant;
use crate::clif::edges::{self, Edge};

/// The first iteration in which a condition holds, as an unsigned number.
#[derive(Clone, Copy)]
pub struct TripCount {
    pub iteration: Node,
    /// If there is one, the count holds only when this flag is set. Otherwise the condition never
    /// does.
    pub proviso: Option<Node>,
    /// If the condition is an equality.
    pub distance: Option<Distance>,
}

/// The condition holds just when the iteration times `step` wraps to `total`.
#[derive(Clone, Copy)]
pub struct Distance {
    pub step: i128,
    pub total: Node,
}

/// A test that every iteration makes, and that ends the loop at a known time.
#[derive(Clone, Copy)]
pub struct CountedExit {
    /// The edge that stays in the loop.
    pub stays: Edge,
    pub count: TripCount,
}

/// A counter that moves from `start` towards `bound`.
#[derive(Clone, Copy)]
struct Chase {
    start: Node,
    step: i128,
    bound: Node,
    /// `start` and `bound` if the counter rises, and the other way round if it falls.
    low: Node,
    high: Node,
    /// `high - low`
    gap: Node,
}

impl Gated<'_> {
    pub fn counted_exits(&mut self, lp: Loop) -> Vec<CountedExit> {
        let (func, cfg, nest) = (self.func, self.cfg, self.cfg.loops());
        let header = nest.header(lp);
        if !self.work().spend(nest.blocks(lp).len()) {
            return Vec::new();
        }
        let is_always_run =
            |&block: &Block| nest.innermost(block) == Some(lp) && cfg.dominates_latches(lp, block);
        let exit = |block| {
            let InstructionData::Brif { arg, .. } = func.dfg.insts[clif::terminator(func, block)]
            else {
                return None;
            };
            let mut inward =
                edges::leaving(func, block).filter(|&edge| nest.contains(lp, cfg.target(edge)));
            let (Some(stays), None) = (inward.next(), inward.next()) else {
                return None;
            };
            let [yes, no] =
                [stays.index != 0, stays.index == 0].map(|is_set| self.graph.flag(is_set));
            let condition = self.seen_at(arg, block);
            let leaves = self.graph.select(condition, yes, no);
            Some(CountedExit {
                stays,
                count: self.trip_count(leaves, nest.depth(header))?,
            })
        };
        nest.blocks(lp)
            .iter()
            .copied()
            .filter(is_always_run)
            .filter_map(exit)
            .collect()
    }

    /// When `condition` first becomes non-zero in the loop at `depth`, if it compares a counter
    /// with an invariant.
    pub fn trip_count(&mut self, condition: Node, depth: u32) -> Option<TripCount> {
        let flag = self.graph.truth(condition);
        let [test, yes, no] = self.graph.as_gamma(flag)?;
        let (Kind::Test(cond), &[x, y]) = (self.graph[test].kind, &self.graph[test].operands[..])
        else {
            return None;
        };
        let ends_when = self
            .graph
            .as_constant(no)
            .and(self.graph.as_constant(yes))?
            .bits()
            != 0;
        let (counter, bound) = if self.graph.level(y) < depth {
            (x, y)
        } else {
            (y, x)
        };
        let AddRec { start, step } = self
            .linear(counter, depth)
            .filter(|_| self.graph.level(bound) < depth && self.graph[x].ty.bits() <= 64)?;
        let step = self.graph.as_constant(step)?.signed();
        let (low, high) = if step > 0 {
            (start, bound)
        } else {
            (bound, start)
        };
        let chase = Chase {
            start,
            step,
            bound,
            low,
            high,
            gap: self.graph.binary(Opcode::Isub, high, low),
        };
        if cond == IntCC::Equal {
            return if ends_when {
                self.count_until_equal(chase)
            } else {
                None
            };
        }
        let is_strict = !ends_when;
        let must_rise = (counter == x) == is_strict;
        if step == 0 || must_rise != (step > 0) {
            return None;
        }
        self.count_while_below(chase, cond, is_strict)
    }

    fn count_until_equal(
        &mut self,
        Chase {
            start,
            step,
            bound,
            gap,
            ..
        }: Chase,
    ) -> Option<TripCount> {
        let (ty, stride) = (self.graph[start].ty, step.unsigned_abs());
        let shift = stride
            .checked_ilog2()
            .filter(|_| stride.is_power_of_two())?;
        let [amount, fraction, zero] =
            [shift.into(), step.abs() - 1, 0].map(|number| self.number(ty, number));
        let excess = self.graph.binary(Opcode::Band, gap, fraction);
        let total = self.graph.binary(Opcode::Isub, bound, start);
        let proviso = (shift != 0).then(|| self.graph.compare(IntCC::Equal, excess, zero));
        let iteration = self.graph.binary(Opcode::Ushr, gap, amount);
        Some(TripCount {
            iteration,
            proviso,
            distance: Some(Distance { step, total }),
        })
    }

    /// The loop goes on while `low < high`, or while `low <= high`, as the counter closes the gap.
    fn count_while_below(
        &mut self,
        chase: Chase,
        cond: IntCC,
        is_strict: bool,
    ) -> Option<TripCount> {
        let Chase {
            start,
            step,
            bound,
            low,
            high,
            gap,
        } = chase;
        let ty = self.graph[start].ty;
        // The last value that the counter can have before it wraps.
        let least = if cond == IntCC::SignedLessThan {
            1 << (ty.bits() - 1)
        } else {
            0
        };
        let extreme: i128 = least - i128::from(step > 0);
        let room_beyond = |bound: Constant| {
            Constant::new(
                ty,
                extreme
                    .wrapping_sub(bound.signed())
                    .wrapping_mul(step.signum()) as u128,
            )
            .bits()
        };
        let overshoot = step.abs() - i128::from(is_strict);
        let (iteration, proviso) = match (step.abs(), self.graph.as_constant(bound)) {
            (1, _) if is_strict => (gap, None),
            (1, _) => {
                let extreme = self.number(ty, extreme);
                (
                    self.graph.plus(gap, 1),
                    Some(self.graph.compare(IntCC::NotEqual, bound, extreme)),
                )
            }
            // A longer step could leap over the bound and wrap, and then end some other time.
            (stride, Some(bound)) if room_beyond(bound) >= overshoot as u128 => {
                let (gap, stride) = (
                    self.graph.plus(gap, -i128::from(is_strict)),
                    self.number(ty, stride),
                );
                let (whole, zero) = (
                    self.graph.binary(Opcode::Udiv, gap, stride),
                    self.number(ty, 0),
                );
                let (count, is_short) = (
                    self.graph.plus(whole, 1),
                    self.graph.compare(cond, low, high),
                );
                (
                    if is_strict {
                        self.graph.select(is_short, count, zero)
                    } else {
                        count
                    },
                    None,
                )
            }
            _ => return None,
        };
        let (is_past, zero) = (self.graph.compare(cond, high, low), self.number(ty, 0));
        Some(TripCount {
            iteration: self.graph.select(is_past, zero, iteration),
            proviso,
            distance: None,
        })
    }
}
