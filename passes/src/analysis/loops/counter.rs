//! Counters: header parameters that each iteration steps by the same constant. They are read from
//! the instructions, without the gated form.
//!
//! A loop ends if every iteration steps a counter by the same constant and tests it against an
//! invariant bound, and the counter is sure to reach a value that fails the test. Counters wrap, so
//! `i <= n` proves nothing when `n` may be the largest integer, nor `i != n` when `i` steps by two.

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{Block, Function, InstructionData, Value, ValueDef};

use crate::analysis::control::{ControlFlow, Loop};
use crate::clif;
use crate::clif::constant::{Constant, mask, without_addends};

/// Whether a counter is sure to end `lp`. This is the first method of `Termination`.
pub fn ends_loop(func: &Function, cfg: &ControlFlow, lp: Loop) -> bool {
    let nest = cfg.loops();
    if !nest.is_reducible(lp) {
        return false;
    }
    // Climb the dominators of one latch. Inner loops are skipped whole, since climbing through them
    // would be quadratic in a deep nest.
    let mut next = cfg.latches(lp).first().map(|latch| latch.from);
    while let Some(block) = next.filter(|&block| nest.contains(lp, block)) {
        if test_must_fail(func, cfg, lp, block) && cfg.dominates_latches(lp, block) {
            return true;
        }
        let inner = nest.left(block, nest.header(lp));
        next = cfg
            .dominators()
            .parent(inner.map_or(block, |inner| nest.header(inner)));
    }
    false
}

/// Whether `block` ends in a test that leaves the loop sooner or later, if every iteration makes
/// it.
fn test_must_fail(func: &Function, cfg: &ControlFlow, this: Loop, block: Block) -> bool {
    let is_inside = |block| cfg.loops().contains(this, block);
    let (&[yes, no], InstructionData::Brif { arg, .. }) = (
        cfg.successors(block),
        func.dfg.insts[clif::terminator(func, block)],
    ) else {
        return false;
    };
    let (holds, x, y) = clif::condition::comparison(func, arg);
    let stays = match (is_inside(yes), is_inside(no)) {
        (true, false) => holds,
        (false, true) => holds.complement(),
        _ => return false,
    };
    let zero = Constant::new(func.dfg.value_type(x), 0);
    let bound = |value: Option<Value>| match value {
        None => Some(Some(zero)),
        Some(value) => Constant::of(func, value)
            .map(Some)
            .or((!is_inside(clif::defining_block(func, value))).then_some(None)),
    };
    [(stays, Some(x), y), (stays.swap_args(), y, Some(x))]
        .into_iter()
        .any(|(stays, tested, other)| {
            let counter = tested.and_then(|tested| Counter::of(func, cfg, this, tested));
            counter
                .zip(bound(other))
                .is_some_and(|(counter, bound)| counter.must_fail(stays, bound))
        })
}

/// A value that changes by `step` from each iteration to the next.
#[derive(Clone, Copy, Debug)]
pub struct Counter {
    /// Its first value, if that is a constant.
    pub start: Option<Constant>,
    pub step: Constant,
}

impl Counter {
    /// The counter that `value` is. That may be a constant away from a parameter of `lp`.
    pub fn of(func: &Function, cfg: &ControlFlow, this: Loop, value: Value) -> Option<Self> {
        let ty = func.dfg.value_type(value);
        let (param, lead) = without_addends(func, value);
        let header = cfg.loops().header(this);
        let ValueDef::Param(block, position) = func.dfg.value_def(param) else {
            return None;
        };
        let step = step(func, cfg, param).filter(|_| block == header)?;
        let entries = cfg.forward_edges(header).iter();
        let start = common(entries.map(|edge| Constant::of(func, edge.value(func, position)?)));
        Some(Self {
            start: start.map(|start| Constant::new(ty, start.bits().wrapping_add(lead))),
            step,
        })
    }

    /// Whether some later iteration has the value `last`, before the counter has wrapped with its
    /// sign.
    pub fn reaches_without_wrapping(self, last: Constant) -> bool {
        let Some(start) = self.start else {
            return false;
        };
        let distance = last.signed() - start.signed();
        distance % self.step.signed() == 0 && distance / self.step.signed() > 0
    }

    /// Whether `counter stays bound` is false at some time. An unknown bound is `None`.
    fn must_fail(self, stays: IntCC, bound: Option<Constant>) -> bool {
        let (ty, bits) = (self.step.ty(), self.step.ty().bits());
        if self.step.bits() == 0 {
            return false;
        }
        // The counter takes every value that agrees with its start in the bits below the step's
        // lowest.
        let fixed = mask(self.step.bits().trailing_zeros());
        let sign = if stays == stays.unsigned() {
            0
        } else {
            1 << (bits - 1)
        };
        let lowest = Constant::new(
            ty,
            sign ^ self.start.map_or(fixed, |start| start.bits() & fixed),
        );
        let highest = Constant::new(
            ty,
            sign ^ (!fixed | self.start.map_or(0, |start| start.bits())),
        );
        let fails = |counter, worst_bound| {
            !clif::fold::compare(
                stays,
                counter,
                bound.unwrap_or(Constant::new(ty, sign ^ worst_bound)),
            )
        };
        match stays.unsigned() {
            IntCC::Equal => true,
            IntCC::NotEqual => {
                fixed == 0
                    || self
                        .start
                        .zip(bound)
                        .is_some_and(|(x, y)| (x.bits() ^ y.bits()) & fixed == 0)
            }
            IntCC::UnsignedLessThan | IntCC::UnsignedLessThanOrEqual => fails(highest, u128::MAX),
            _ => fails(lowest, 0),
        }
    }
}

/// The constant that every back edge adds to `param`, which is a parameter of a loop's header.
pub fn step(func: &Function, cfg: &ControlFlow, param: Value) -> Option<Constant> {
    let ValueDef::Param(header, position) = func.dfg.value_def(param) else {
        return None;
    };
    let ty = func.dfg.value_type(param);
    if !ty.is_int() {
        return None;
    }
    let steps = cfg.retreating_edges(header).iter().map(|latch| {
        let (base, step) = without_addends(func, latch.value(func, position)?);
        (base == param).then(|| Constant::new(ty, step))
    });
    common(steps).filter(|step| step.bits() != 0)
}

fn common(mut all: impl Iterator<Item = Option<Constant>>) -> Option<Constant> {
    let first = all.next()??;
    all.all(|other| other == Some(first)).then_some(first)
}

#[cfg(test)]
mod tests {
    use cranelift_codegen::ir::types::I8;

    use super::*;

    #[test]
    fn a_counter_said_to_fail_its_test_does_when_run() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut proofs = 0;
        for _ in 0..100_000 {
            let edges = [
                0,
                1,
                2,
                4,
                126,
                127,
                128,
                129,
                252,
                254,
                255,
                rng.u128(..256),
            ];
            let [start, step, bound] =
                [(); 3].map(|()| Constant::new(I8, rng.choice(edges).unwrap()));
            let stays = *rng.choice(IntCC::all()).unwrap();
            let counter = Counter {
                start: rng.bool().then_some(start),
                step,
            };
            if counter.must_fail(stays, rng.bool().then_some(bound)) {
                let mut values =
                    (0..256).map(|trips| Constant::new(I8, start.bits() + trips * step.bits()));
                assert!(
                    values.any(|value| !clif::fold::compare(stays, value, bound)),
                    "{start} {step} {stays} {bound}"
                );
                proofs += 1;
            }
        }
        assert!(proofs > 30_000);
    }
}
