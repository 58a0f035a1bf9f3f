//! Counters: header parameters that each iteration steps by the same constant. They are read from
//! the instructions, without the gated form.
//!
//! ```text
//! block1(v1):
//!     v2 = iadd v1, 1
//!     v3 = icmp ult v2, v0
//!     brif v3, block1(v2), block2         v1 and v2 are counters, and the loop ends
//! ```
//!
//! A loop ends if every iteration steps a counter by the same constant and tests it against an
//! invariant bound, and the counter is sure to reach a value that fails the test. Counters wrap, so
//! `i <= n` proves nothing when `n` may be the largest integer, nor `i != n` when `i` steps by two.

use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{Block, Function, InstructionData, Value, ValueDef};

use crate::analysis::Analyses;
use crate::analysis::control::{ControlFlow, Loop};
use crate::clif;
use crate::clif::constant::{Constant, mask, strip_constant_addends};

/// Whether a counter is sure to end `lp`. This is the first method of `Termination`.
pub fn ends_loop(analyses: Analyses, lp: Loop) -> bool {
    let cfg = analyses.cfg;
    let nest = cfg.loops();
    if !nest.is_reducible(lp) {
        return false;
    }
    // Climb the dominators of one latch. Inner loops are skipped whole, since climbing through them
    // would be quadratic in a deep nest.
    let mut next = cfg.latches(lp).first().map(|latch| latch.from);
    while let Some(block) = next.filter(|&block| nest.contains(lp, block)) {
        if test_must_fail(analyses, lp, block) && cfg.dominates_latches(lp, block) {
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
fn test_must_fail(analyses: Analyses, lp: Loop, block: Block) -> bool {
    let Analyses { func, cfg, .. } = analyses;
    let InstructionData::Brif { arg, .. } = func.dfg.insts[clif::terminator(func, block)] else {
        return false;
    };
    let &[if_true, if_false] = cfg.successors(block) else {
        return false;
    };
    let is_inside = |block| cfg.loops().contains(lp, block);
    let stays_if_true = is_inside(if_true);
    if stays_if_true == is_inside(if_false) {
        return false;
    }

    // The loop goes on while `lhs stays rhs`.
    let (cond, lhs, rhs) = clif::condition::comparison(func, arg);
    let stays = if stays_if_true {
        cond
    } else {
        cond.complement()
    };
    let Some(rhs) = rhs else {
        let zero = Constant::new(func.dfg.value_type(lhs), 0);
        return Counter::of(func, cfg, lp, lhs)
            .is_some_and(|counter| counter.must_fail(stays, Some(zero)));
    };
    comparison_must_fail(analyses, lp, stays, lhs, rhs)
        || comparison_must_fail(analyses, lp, stays.swap_args(), rhs, lhs)
}

/// Whether `tested` is a counter, `bound` is invariant, and `tested stays bound` is sure to fail.
fn comparison_must_fail(
    analyses: Analyses,
    lp: Loop,
    stays: IntCC,
    tested: Value,
    bound: Value,
) -> bool {
    let Analyses { func, cfg, .. } = analyses;
    let Some(counter) = Counter::of(func, cfg, lp, tested) else {
        return false;
    };
    analyses.is_invariant(lp, bound) && counter.must_fail(stays, Constant::of(func, bound))
}

/// A value that changes by `step` from each iteration to the next.
#[derive(Clone, Copy, Debug)]
pub struct Counter {
    /// Its first value, if that is a constant.
    pub start: Option<Constant>,
    pub step: Constant,
}

impl Counter {
    /// Describes `value`, if it is a constant away from a parameter that counts in `lp`.
    pub fn of(func: &Function, cfg: &ControlFlow, lp: Loop, value: Value) -> Option<Self> {
        let ty = func.dfg.value_type(value);
        let (param, offset) = strip_constant_addends(func, value);
        let header = cfg.loops().header(lp);
        let ValueDef::Param(block, position) = func.dfg.value_def(param) else {
            return None;
        };
        if block != header {
            return None;
        }
        let step = step(func, cfg, param)?;
        let entries = cfg.forward_edges(header).iter();
        let start =
            common_constant(entries.map(|edge| Constant::of(func, edge.value(func, position)?)));
        Some(Self {
            start: start.map(|start| Constant::new(ty, start.bits().wrapping_add(offset))),
            step,
        })
    }

    /// Whether some later iteration has the value `last`, before the counter overflows as a
    /// signed number.
    pub fn reaches_without_wrapping(self, last: Constant) -> bool {
        let Some(start) = self.start else {
            return false;
        };
        let distance = last.signed() - start.signed();
        distance % self.step.signed() == 0 && distance / self.step.signed() > 0
    }

    /// Whether `counter stays bound` is false at some time. An unknown bound is `None`.
    fn must_fail(self, stays: IntCC, bound: Option<Constant>) -> bool {
        if self.step.bits() == 0 {
            return false;
        }
        let ty = self.step.ty();
        // The counter takes every value that agrees with its start in the bits below the step's
        // lowest.
        let fixed_bits = mask(self.step.bits().trailing_zeros());
        let start = self.start.map(Constant::bits);

        // Flipping the sign bit turns the unsigned extremes into the signed ones.
        let is_unsigned = stays == stays.unsigned();
        let sign_bit = if is_unsigned { 0 } else { 1 << (ty.bits() - 1) };
        let extreme = |bits: u128| Constant::new(ty, sign_bit ^ bits);

        // An unknown start or bound is taken to be the one that best keeps the loop going.
        match stays.unsigned() {
            IntCC::Equal => true,
            IntCC::NotEqual => match (start, bound) {
                (Some(start), Some(bound)) => (start ^ bound.bits()) & fixed_bits == 0,
                _ => fixed_bits == 0,
            },
            IntCC::UnsignedLessThan | IntCC::UnsignedLessThanOrEqual => {
                let highest = extreme(start.unwrap_or(0) | !fixed_bits);
                !clif::fold::compare(stays, highest, bound.unwrap_or(extreme(u128::MAX)))
            }
            _ => {
                let lowest = extreme(start.unwrap_or(u128::MAX) & fixed_bits);
                !clif::fold::compare(stays, lowest, bound.unwrap_or(extreme(0)))
            }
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
        let (base, step) = strip_constant_addends(func, latch.value(func, position)?);
        (base == param).then(|| Constant::new(ty, step))
    });
    common_constant(steps).filter(|step| step.bits() != 0)
}

/// Returns the constant that all of `constants` are, if there is one.
fn common_constant(mut constants: impl Iterator<Item = Option<Constant>>) -> Option<Constant> {
    let first = constants.next().flatten()?;
    constants.all(|other| other == Some(first)).then_some(first)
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
