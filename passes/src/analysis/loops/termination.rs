//! Does a loop end?
//!
//! Most loops that do have a [`Counter`](super::Counter) that must fail its test, which is cheap to
//! see. For the others the prover is built, once, and looks for a trip count or for a distance that
//! shrinks in every iteration, as in `while lo < hi { lo += 1; hi -= 1 }`.

use cranelift_codegen::ir::Value;

use super::counter;
use super::natural::slice_within;
use crate::analysis::Analyses;
use crate::analysis::control::Loop;
use crate::analysis::gated::Focus;
use crate::analysis::symbolic::Prover;
use crate::clif;

pub struct Termination<'a> {
    analyses: Analyses<'a>,
    /// The loops that may be asked about and that their counters do not settle, in ascending order.
    doubtful: Vec<Loop>,
    prover: Option<Box<Prover<'a>>>,
}

impl<'a> Termination<'a> {
    /// Prepares for questions about `loops`.
    pub fn new(analyses: Analyses<'a>, loops: impl IntoIterator<Item = Loop>) -> Self {
        let is_doubtful = |&lp: &Loop| !counter::ends_loop(analyses, lp);
        let mut doubtful: Vec<_> = loops.into_iter().filter(is_doubtful).collect();
        doubtful.sort_unstable();
        Self {
            analyses,
            doubtful,
            prover: None,
        }
    }

    /// Whether the counters alone show that all the loops end.
    pub fn are_all_counted(&self) -> bool {
        self.doubtful.is_empty()
    }

    /// Whether the header of `lp` runs finitely often each time that the loop is entered. Its inner
    /// loops need their own proofs. `lp` must be one of the loops that this was prepared for.
    pub fn ends(&mut self, lp: Loop) -> bool {
        let Analyses { func, cfg, .. } = self.analyses;
        if self.doubtful.binary_search(&lp).is_err() {
            debug_assert!(counter::ends_loop(self.analyses, lp), "an unexpected loop");
            return true;
        }
        let params = progressing_params(self.analyses, lp);
        if params.is_empty() {
            return false;
        }
        let prover = self.prover.get_or_insert_with(|| {
            let headers = self.doubtful.iter().map(|&lp| cfg.loops().header(lp));
            let params = headers
                .clone()
                .flat_map(|header| func.dfg.block_params(header))
                .copied();
            let focus = Focus::around(cfg, headers);
            Box::new(Prover::for_conditions(self.analyses, focus, params))
        });
        prover.terminates_by(lp, &params)
    }
}

/// Returns the header's parameters that could bring `lp` to an end. Each is computed from its own
/// last value, and is tested, with no load or call between in either case.
///
/// This spares the prover the loops that follow a list or scan a string.
fn progressing_params(analyses: Analyses, lp: Loop) -> Vec<Value> {
    let Analyses {
        func, cfg, scope, ..
    } = analyses;
    let nest = cfg.loops();
    let header = nest.header(lp);
    // A slice stops at the header's parameters, and so stays within one iteration.
    let looks_through = |value| match clif::definition(func, value) {
        Some((opcode, _)) => !opcode.can_load() && !opcode.is_call(),
        None => clif::defining_block(func, value) != header,
    };
    let slice = |roots| slice_within(func, cfg, lp, roots, &scope.work, looks_through);

    if !scope.work.try_spend(nest.blocks(lp).len()) {
        return Vec::new();
    }
    let insts = nest
        .blocks(lp)
        .iter()
        .flat_map(|&block| func.layout.block_insts(block));
    let conditions = insts.filter_map(|inst| clif::condition::tested(func, inst));
    let tested = slice(conditions.collect());
    let mut params = Vec::new();
    for (position, &param) in func.dfg.block_params(header).iter().enumerate() {
        let next_values = || {
            cfg.latches(lp)
                .iter()
                .filter_map(|latch| latch.value(func, position))
                .collect()
        };
        if tested.contains(&param) && slice(next_values()).contains(&param) {
            params.push(param);
        }
    }
    params
}
