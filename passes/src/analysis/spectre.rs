//! Finds the values that the conditions of Spectre guards are computed from.
//!
//! ```text
//! v3 = icmp uge v1, v2                  ; found
//! brif v3, block9, block1
//! block1:
//! v5 = select_spectre_guard v3, v0, v4
//! ```
//!
//! In `block1` the prover knows that `v3` is zero. But the guard is there for the case where the
//! branch was mispredicted, so `v3` must stay data. The editor refuses to replace these values in a
//! pass that has learned from branches.

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{Function, Opcode, Value};

use super::control::ControlFlow;
use crate::clif::{self, effects};

pub fn guard_conditions(func: &Function, cfg: &ControlFlow) -> EntitySet<Value> {
    let conditions = clif::insts(func)
        .filter(|&inst| func.dfg.insts[inst].opcode() == Opcode::SelectSpectreGuard)
        .map(|guard| func.dfg.inst_args(guard)[0])
        .collect();

    // From a guard back to its comparisons every value counts, block parameters and loads too.
    let mut flags = EntitySet::new();
    cfg.slice(func, conditions, |value| {
        let is_transparent = clif::definition(func, value)
            .is_none_or(|(opcode, _)| effects::is_pure(opcode) && opcode != Opcode::Icmp);
        flags.insert(value) && is_transparent
    });

    // Behind the comparisons only pure operations count. A load or a parameter that is replaced
    // there is replaced in the guarded address as well.
    let mut found = EntitySet::new();
    cfg.slice(func, flags.iter().collect(), |value| {
        let is_pure =
            clif::definition(func, value).is_some_and(|(opcode, _)| effects::is_pure(opcode));
        if !is_pure && !flags.contains(value) {
            return false;
        }
        found.insert(value) && is_pure
    });
    found
}

/// Returns `conditions`, and the loads and parameters that they are computed from. A pass that
/// replaces single uses must leave these too, or a guard might not check what its address uses.
pub fn with_inputs(func: &Function, conditions: &EntitySet<Value>) -> EntitySet<Value> {
    let mut found = conditions.clone();
    for value in conditions.iter() {
        if let Some((_, operands)) = clif::definition(func, value) {
            found.extend(operands.iter().copied());
        }
    }
    found
}
