//! The checks of tags that pass in every iteration if they pass in the first.
//!
//! ```text
//!                                      if i & 1:
//! loop:                                    loop: i += 2
//!     if i & 1 == 0: slow path   =>    else: a cold copy of the original
//!     i += 2
//! ```
//!
//! Each check says which bits it wants of the loop's parameters and invariants. The loop is then
//! solved supposing that they start so. The guards test that, and the checks that are decided go.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Opcode, Value};

use super::Check;
use super::conditions::Conditions;
use crate::analysis::Analyses;
use crate::analysis::bits::{self, Bits, KnownBits};
use crate::analysis::gated::Gated;
use crate::analysis::loops::NaturalLoop;
use crate::clif::constant::Constant;

/// Returns the checks that always pass given some bits on entry, and the tests of those bits.
pub fn plan(gated: &mut Gated, lp: &NaturalLoop, checks: &[Check]) -> (Vec<Check>, Conditions) {
    let analyses = gated.analyses;
    let mut checks = checks.to_vec();
    checks.retain(|check| bits::is_bit_test(analyses.func, check.condition));
    // Dropping an unproved check drops its assumptions, which other proofs may have used.
    loop {
        let assumed = wanted_on_entry(analyses, lp, &checks);
        let conditions = checks.iter().map(|check| check.condition);
        let bits = Bits::solve_in_loop(analyses, lp, &assumed, conditions);
        let count = checks.len();
        checks.retain(|check| bits.truth(check.condition) == Some(check.passes_if));
        if checks.len() == count {
            return (checks, conditions_for(gated, lp, &assumed, count));
        }
    }
}

/// Returns the bits that `checks` want of values from outside the loop.
fn wanted_on_entry(
    analyses: Analyses,
    lp: &NaturalLoop,
    checks: &[Check],
) -> Vec<(Value, KnownBits)> {
    let func = analyses.func;
    let params = func.dfg.block_params(lp.header);
    let mut wanted = Vec::<(Value, KnownBits)>::new();
    for check in checks {
        for (value, known) in bits::implied_by(func, check.condition, check.passes_if) {
            let input = match params.iter().position(|&param| param == value) {
                Some(position) => lp.entry.value(func, position),
                None => (!lp.defines(func, value)).then_some(value),
            };
            // A constant has the bits that it has.
            let Some(input) = input.filter(|&input| Constant::of(func, input).is_none()) else {
                continue;
            };
            match wanted.iter_mut().find(|(other, _)| *other == input) {
                Some((_, all)) => *all = all.both(known),
                None => wanted.push((input, known)),
            }
        }
    }
    // No value could pass a guard that wants a bit both ways.
    wanted.retain(|(_, known)| known.zeros & known.ones == 0);
    wanted
}

fn conditions_for(
    gated: &mut Gated,
    lp: &NaturalLoop,
    assumed: &[(Value, KnownBits)],
    comparisons: usize,
) -> Conditions {
    let mut flags = Vec::new();
    for &(value, known) in assumed {
        let node = gated.seen_at(value, lp.header);
        let ty = gated.graph[node].ty;
        let mask = gated.number(ty, known.mask().into());
        let ones = gated.number(ty, known.ones.into());
        let tag = gated.graph.binary(Opcode::Band, node, mask);
        flags.push(gated.graph.compare(IntCC::Equal, tag, ones));
    }
    Conditions::new(flags, comparisons)
}
