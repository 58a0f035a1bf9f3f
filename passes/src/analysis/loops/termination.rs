//! Does a loop end?
//!
//! Most loops that do have a [`Counter`](super::Counter) that must fail its test, which is cheap to
//! see. For the others the prover is built, once, and looks for a trip count or for a distance that
//! shrinks in every iteration, as in `while lo < hi { lo += 1; hi -= 1 }`.

use super::counter;
use crate::analysis::Analyses;
use crate::analysis::control::Loop;
use crate::analysis::gated::Focus;
use crate::analysis::symbolic::Prover;

pub struct Termination<'a> {
    analyses: Analyses<'a>,
    /// The loops that may be asked about and that their counters do not settle, in ascending order.
    doubtful: Vec<Loop>,
    prover: Option<Box<Prover<'a>>>,
}

impl<'a> Termination<'a> {
    /// Prepares for questions about `loops`.
    pub fn new(analyses: Analyses<'a>, loops: impl IntoIterator<Item = Loop>) -> Self {
        let is_doubtful = |&lp: &Loop| !counter::ends_loop(analyses.func, analyses.cfg, lp);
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
            debug_assert!(counter::ends_loop(func, cfg, lp), "an unexpected loop");
            return true;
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
        prover.ends(lp)
    }
}
