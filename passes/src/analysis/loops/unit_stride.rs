//! Unit-stride loops: those that do nothing but go through arrays, element by element.

use cranelift_codegen::ir::types::I64;

use super::{LoopAccess, NaturalLoop};
use crate::analysis::Analyses;
use crate::analysis::symbolic::{CountedExit, Iterations, Prover};
use crate::clif;
use crate::clif::effects::Effects;

/// Why a loop is left alone.
pub type Reason = &'static str;

/// A loop with one exit, which is counted and at its bottom. Nothing in it can trap.
pub struct UnitStrideLoop {
    pub exit: CountedExit,
    /// Holds the conditions for the addresses to be right.
    pub iterations: Iterations,
    /// The loads and stores, in the order in which they run. Each moves up by its own size in each
    /// iteration.
    pub accesses: Vec<LoopAccess>,
}

impl UnitStrideLoop {
    /// Checks what can be seen without the prover.
    pub fn check_shape(analyses: Analyses, lp: &NaturalLoop) -> Result<(), Reason> {
        let func = analyses.func;
        let (Some(exit), Some(latch)) = (lp.only_exit(), lp.only_latch()) else {
            return Err("it has more than one exit or back edge");
        };
        for inst in lp.insts(func) {
            let Some(access) = analyses.access(inst) else {
                let is_call = func.dfg.insts[inst].opcode().is_call();
                if is_call || analyses.effects(inst) != Effects::NONE {
                    return Err("it has a call, a check or an atomic");
                }
                continue;
            };
            if !access.flags.notrap() {
                return Err("an access may trap");
            }
            if !lp.always_runs(clif::block_of(func, inst)) {
                return Err("an access is conditional");
            }
            if func.dfg.value_type(access.address) != I64 {
                return Err("its pointers are narrow");
            }
        }
        if exit.from != latch.from {
            return Err("its test is not at its bottom");
        }
        Ok(())
    }

    /// Describes `lp`, which must have passed `check_shape`.
    pub fn of(prover: &mut Prover, lp: &NaturalLoop) -> Result<Self, Reason> {
        let exit = prover
            .counted_exits(lp.id)
            .pop()
            .ok_or("it has no trip count")?;
        let mut iterations = Iterations::reaching(prover, exit, lp.header);
        let mut accesses = Vec::new();
        for inst in lp.insts(prover.func) {
            if prover.analyses.access(inst).is_none() {
                continue;
            }
            let access = prover
                .plain_access(inst)
                .ok_or("an access is not in the target's byte order")?;
            let access = LoopAccess::guarded(prover, lp, &mut iterations, inst, access)
                .ok_or("an address is not linear")?;
            if access.step(prover) != Some(access.size().into()) {
                return Err("an access does not step from element to element");
            }
            accesses.push(access);
        }
        Ok(Self {
            exit,
            iterations,
            accesses,
        })
    }
}
