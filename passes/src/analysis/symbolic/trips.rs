//! Trip counts: in which iteration a test ends its loop. A count is a node, and needs no path
//! condition.
//!
//! ```text
//! for (i = a; i < n; i += 1)         γ(n < a, 0, n - a)
//! for (i = a; i <= n; i += 1)        γ(n < a, 0, n - a + 1), provided that n is not the maximum
//! for (i = a; i < n; i += 2)         γ(a < n, (n - a + 1) / 2, 0), provided that i can reach n
//! for (i = a; i != n; i += 4)        (n - a) >> 2, provided that (n - a) & 3 = 0
//! ```

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{Block, InstructionData, Opcode, Type};

use super::AddRec;
use super::paths::Fact;
use crate::analysis::control::Loop;
use crate::analysis::gated::{Gated, Kind, Node};
use crate::clif;
use crate::clif::constant::Constant;
use crate::clif::edges::{self, Edge};

/// The first iteration in which a condition holds, as an unsigned number.
#[derive(Clone, Copy)]
pub struct TripCount {
    pub iteration: Node,
    /// A flag that must be set for the count to be right. If it is clear, the condition never
    /// holds.
    pub proviso: Option<Node>,
    /// How far the counter moves, if the condition is an equality.
    pub distance: Option<Distance>,
}

impl TripCount {
    /// Simplifies the count for the case that it is not zero. Returns the flags that must be set for
    /// it to be right now, one for each way in which it could be zero.
    pub fn assume_not_zero(&mut self, gated: &mut Gated) -> Vec<Node> {
        let graph = &mut gated.graph;
        let mut flags = Vec::new();
        while let Some([test, yes, no]) = graph.as_gamma(self.iteration) {
            let is_zero = |arm| graph.as_constant(arm).is_some_and(|arm| arm.bits() == 0);
            let (count, holds) = match (is_zero(yes), is_zero(no)) {
                (true, _) => (no, false),
                (_, true) => (yes, true),
                _ => break,
            };
            let [if_true, if_false] = [holds, !holds].map(|is_set| graph.flag(is_set));
            flags.push(graph.gamma(test, if_true, if_false));
            self.iteration = count;
        }
        flags
    }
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
struct Counter {
    ty: Type,
    start: Node,
    step: i128,
    bound: Node,
    /// `start` if the counter rises, and `bound` if it falls.
    low: Node,
    /// `bound` if the counter rises, and `start` if it falls.
    high: Node,
    /// `high - low`
    gap: Node,
}

/// Whether a loop goes on while `low < high`, or while `low <= high`.
#[derive(Clone, Copy, PartialEq)]
enum Bound {
    Exclusive,
    Inclusive,
}

impl Gated<'_> {
    pub fn counted_exits(&mut self, lp: Loop) -> Vec<CountedExit> {
        let nest = self.cfg.loops();
        let mut exits = Vec::new();
        if !self.work().try_spend(nest.blocks(lp).len()) {
            return exits;
        }
        for &block in nest.blocks(lp) {
            let runs_once_per_iteration =
                nest.innermost(block) == Some(lp) && self.cfg.dominates_latches(lp, block);
            if runs_once_per_iteration && let Some(exit) = self.counted_exit(lp, block) {
                exits.push(exit);
            }
        }
        exits
    }

    fn counted_exit(&mut self, lp: Loop, block: Block) -> Option<CountedExit> {
        let func = self.func;
        let cfg = self.cfg;
        let InstructionData::Brif { arg, .. } = func.dfg.insts[clif::terminator(func, block)]
        else {
            return None;
        };
        let is_inside = |&edge: &Edge| cfg.loops().contains(lp, cfg.target(edge));
        let mut inner_edges = edges::leaving(func, block).filter(is_inside);
        let stays = inner_edges.next()?;
        if inner_edges.next().is_some() {
            return None;
        }
        let exits_if_true = self.graph.flag(stays.index != 0);
        let exits_if_false = self.graph.flag(stays.index == 0);
        let condition = self.seen_at(arg, block);
        let exits = self.graph.select(condition, exits_if_true, exits_if_false);
        let count = self.trip_count(exits, cfg.loops().depth(block))?;
        Some(CountedExit { stays, count })
    }

    /// Returns when `condition` first becomes non-zero in the loop at `depth`, if it compares a
    /// counter with an invariant.
    pub(super) fn trip_count(&mut self, condition: Node, depth: u32) -> Option<TripCount> {
        let flag = self.graph.truth(condition);
        let exit = Fact::of_flag(&self.graph, flag)?;
        let test = &self.graph[exit.condition];
        let (Kind::Test(cond), &[x, y]) = (test.kind, &test.operands[..]) else {
            return None;
        };
        let (varying, bound) = if self.graph.level(y) < depth {
            (x, y)
        } else {
            (y, x)
        };
        let counter = self.counter(varying, bound, depth)?;
        if cond == IntCC::Equal {
            return if exit.truth {
                self.count_until_equal(counter)
            } else {
                None
            };
        }

        // The loop goes on while `y <= x`, or while `x < y`. The counter must close that gap.
        let (lesser, kind) = if exit.truth {
            (y, Bound::Inclusive)
        } else {
            (x, Bound::Exclusive)
        };
        let closes_gap = if varying == lesser {
            counter.step > 0
        } else {
            counter.step < 0
        };
        if !closes_gap {
            return None;
        }
        self.count_while_below(counter, cond, kind)
    }

    /// Describes `varying`, if it has a constant step in the loop at `depth` and `bound` has none.
    fn counter(&mut self, varying: Node, bound: Node, depth: u32) -> Option<Counter> {
        let AddRec { start, step } = self.linear(varying, depth)?;
        let ty = self.graph[start].ty;
        if self.graph.level(bound) >= depth || ty.bits() > 64 {
            return None;
        }
        let step = self.graph.as_constant(step)?.signed();
        let (low, high) = if step > 0 {
            (start, bound)
        } else {
            (bound, start)
        };
        let gap = self.graph.binary(Opcode::Isub, high, low);
        Some(Counter {
            ty,
            start,
            step,
            bound,
            low,
            high,
            gap,
        })
    }

    fn count_until_equal(&mut self, counter: Counter) -> Option<TripCount> {
        let Counter { ty, step, gap, .. } = counter;
        // Any other step could miss the bound, wrap, and meet it on a later round.
        if !step.unsigned_abs().is_power_of_two() {
            return None;
        }
        let shift = self.number(ty, step.trailing_zeros().into());
        let low_bits = self.number(ty, step.abs() - 1);
        let zero = self.number(ty, 0);
        let remainder = self.graph.binary(Opcode::Band, gap, low_bits);
        let total = self
            .graph
            .binary(Opcode::Isub, counter.bound, counter.start);
        // The counter meets the bound only if the step divides the gap.
        let proviso = (step.abs() != 1).then(|| self.graph.compare(IntCC::Equal, remainder, zero));
        Some(TripCount {
            iteration: self.graph.binary(Opcode::Ushr, gap, shift),
            proviso,
            distance: Some(Distance { step, total }),
        })
    }

    /// Counts the iterations while `low` is below `high`. `less` is the signed or unsigned `<`.
    fn count_while_below(
        &mut self,
        counter: Counter,
        less: IntCC,
        kind: Bound,
    ) -> Option<TripCount> {
        let mut proviso = None;
        let count = match (counter.step.abs(), kind) {
            (1, Bound::Exclusive) => counter.gap,
            (1, Bound::Inclusive) => {
                // No counter gets past the last value of its type.
                let last_value = self.number(counter.ty, counter.last_before_wrap(less));
                let count = self.graph.plus(counter.gap, 1);
                proviso = Some(
                    self.graph
                        .compare(IntCC::NotEqual, counter.bound, last_value),
                );
                count
            }
            _ => {
                if !self.has_room_past_bound(counter, less, kind) {
                    proviso = Some(self.gets_past_bound(counter, less, kind)?);
                }
                self.count_long_steps(counter, less, kind)
            }
        };
        let starts_past_bound = self.graph.compare(less, counter.high, counter.low);
        let zero = self.number(counter.ty, 0);
        Some(TripCount {
            iteration: self.graph.select(starts_past_bound, zero, count),
            proviso,
            distance: None,
        })
    }

    /// Whether the bound is so far from where the counter wraps that no step can leap over both.
    fn has_room_past_bound(&self, counter: Counter, less: IntCC, kind: Bound) -> bool {
        let Counter { ty, step, .. } = counter;
        let Some(bound) = self.graph.as_constant(counter.bound) else {
            return false;
        };
        let to_wrap = counter.last_before_wrap(less).wrapping_sub(bound.signed());
        let room = Constant::new(ty, to_wrap.wrapping_mul(step.signum()) as u128).bits();
        let max_overshoot = step.abs() - i128::from(kind == Bound::Exclusive);
        room >= max_overshoot as u128
    }

    /// Returns a flag for whether the counter's last value before it wraps ends the loop.
    ///
    /// If the step is a power of two, the counter then comes round to the same values. With any
    /// other step the loop could end on a later round.
    fn gets_past_bound(&mut self, counter: Counter, less: IntCC, kind: Bound) -> Option<Node> {
        let Counter { ty, step, .. } = counter;
        if !step.unsigned_abs().is_power_of_two() {
            return None;
        }
        let mask = step.abs() - 1;
        let low_bits = self.number(ty, mask);
        let residue = self.graph.binary(Opcode::Band, counter.start, low_bits);
        let last = self
            .graph
            .plus(residue, counter.last_before_wrap(less) & !mask);
        let (low, high) = if step > 0 {
            (last, counter.bound)
        } else {
            (counter.bound, last)
        };
        Some(match kind {
            Bound::Exclusive => self.graph.compare(less.complement(), low, high),
            Bound::Inclusive => self.graph.compare(less, high, low),
        })
    }

    /// Counts the iterations of a counter whose step is longer than 1, if `low <= high` at first.
    fn count_long_steps(&mut self, counter: Counter, less: IntCC, kind: Bound) -> Node {
        let Counter { ty, step, .. } = counter;
        let excluded = i128::from(kind == Bound::Exclusive);
        let inclusive_gap = self.graph.plus(counter.gap, -excluded);
        let stride = self.number(ty, step.abs());
        let whole_steps = self.graph.binary(Opcode::Udiv, inclusive_gap, stride);
        let zero = self.number(ty, 0);
        let count = self.graph.plus(whole_steps, 1);
        let has_gap = self.graph.compare(less, counter.low, counter.high);
        match kind {
            Bound::Exclusive => self.graph.select(has_gap, count, zero),
            Bound::Inclusive => count,
        }
    }
}

impl Counter {
    /// The last value that the counter can have before it wraps in the order `less`, modulo the
    /// size of its type.
    fn last_before_wrap(&self, less: IntCC) -> i128 {
        let least = match less {
            IntCC::SignedLessThan => 1 << (self.ty.bits() - 1),
            _ => 0,
        };
        if self.step > 0 { least - 1 } else { least }
    }
}
