//! The invariant loads that `hoist` cannot move, whose first results serve all later iterations.
//!
//! ```text
//! for i in 0..n:                       len = load h+8; trapz 0 < len; p = load h; store p[0]
//!     len = load h+8                   if p[0..n] overlaps h[0..16]: a cold copy for 1..n
//!     trapz i < len            =>      else for i in 1..n:
//!     p = load h                           trapz i < len
//!     store p[i]                           store p[i]
//! ```
//!
//! A load behind a check cannot move in front of the loop, but every iteration that goes round has
//! made it. It gives the same again unless a store overlaps it.
//!
//! Where a store may, the guards suppose that the loads are invariant, work out where the stores
//! then go, and require that they miss. That is sound by induction: the loads are as supposed until
//! the first store that hits one, so up to that store all go where they were expected to.

use cranelift_codegen::ir::{Function, Inst, Value};

use crate::analysis::Analyses;
use crate::analysis::gated::Gated;
use crate::analysis::loops::{LoopAccess, NaturalLoop};
use crate::analysis::symbolic::{Iterations, Prover};
use crate::clif::access::Access;
use crate::clif::{self, condition};
use crate::transform::edit::expand::{Expander, Expansion};

/// The most pairs of a load and a store that are tested for overlap before one loop.
const MAX_OVERLAP_TESTS: usize = 8;
/// The most loads that leave one loop. Each then takes a register.
const MAX_LOADS: usize = 8;
/// A load that no test depends on is worth a copy of a loop of this size.
const SIZE_PER_LOAD: u32 = 10;

#[derive(Default)]
pub struct InvariantLoads {
    pub insts: Vec<Inst>,
    /// The tests that no store overlaps them.
    pub guards: Vec<Expansion>,
}

struct Candidate {
    inst: Inst,
    access: Access,
    /// The stores that may overlap it.
    conflicts: Vec<(Inst, Access)>,
}

impl InvariantLoads {
    pub fn of(analyses: Analyses, lp: &NaturalLoop) -> Self {
        let Some(stores) = analyses.plain_stores(lp) else {
            return Self::default();
        };
        let candidates = find_candidates(analyses, lp, &stores, MAX_OVERLAP_TESTS);
        Self::of_candidates(analyses, lp, &candidates)
            .or_else(|| {
                // Failing that, take only the loads that need no test for overlap.
                Self::of_candidates(analyses, lp, &find_candidates(analyses, lp, &stores, 0))
            })
            .unwrap_or_default()
    }

    fn of_candidates(
        analyses: Analyses,
        lp: &NaturalLoop,
        candidates: &[Candidate],
    ) -> Option<Self> {
        let insts: Vec<_> = candidates.iter().map(|load| load.inst).collect();
        if !repays_copy(analyses, lp, &insts) {
            return None;
        }
        let mut guards = Vec::new();
        if candidates.iter().any(|load| !load.conflicts.is_empty()) {
            guards = overlap_tests(analyses, lp, candidates)?;
        }
        Some(Self { insts, guards })
    }
}

/// Returns the loads of every iteration whose addresses are invariant if the earlier ones are.
fn find_candidates(
    analyses: Analyses,
    lp: &NaturalLoop,
    stores: &[(Inst, Access)],
    mut tests_left: usize,
) -> Vec<Candidate> {
    let func = analyses.func;
    let mut candidates = Vec::<Candidate>::new();
    for inst in lp.hot_insts(func) {
        let Some(access) = analyses.access(inst).filter(|load| load.stored.is_none()) else {
            continue;
        };
        let is_candidate = |inst| candidates.iter().any(|load| load.inst == inst);
        if candidates.len() == MAX_LOADS
            || !lp.always_runs(clif::block_of(func, inst))
            || !analyses.is_invariant_once_hoisted(lp.id, access.address, is_candidate)
        {
            continue;
        }

        let location = analyses.location(&access);
        let conflicts = analyses.conflicts(lp, &access, stores);
        // A store from the same base is a known distance away, so its test could only fail. And a
        // Spectre guard may not rely on a test that can be mispredicted.
        let has_same_base = |(_, store): &_| analyses.location(store).anchor == location.anchor;
        let result = func.dfg.first_result(inst);
        let can_test = conflicts.len() <= tests_left
            && !conflicts.iter().any(has_same_base)
            && !analyses.spectre_conditions().contains(result);
        if conflicts.is_empty() || can_test {
            tests_left -= conflicts.len();
            candidates.push(Candidate {
                inst,
                access,
                conflicts,
            });
        }
    }
    candidates
}

/// Whether the loop is small for the `loads` that it would lose, or tests one of them. Such a test
/// may then leave the loop too.
fn repays_copy(analyses: Analyses, lp: &NaturalLoop, loads: &[Inst]) -> bool {
    let func = analyses.func;
    if loads.is_empty() {
        return false;
    }
    if lp.size(func) <= SIZE_PER_LOAD * loads.len() as u32 {
        return true;
    }
    let is_loaded = |value| {
        let is_candidate = |inst| loads.contains(&inst);
        !analyses.is_invariant(lp.id, value)
            && analyses.is_invariant_once_hoisted(lp.id, value, is_candidate)
    };
    let mut tested = lp
        .hot_insts(func)
        .filter_map(|inst| condition::tested(func, inst));
    tested.any(|tested| {
        let (_, lhs, rhs) = condition::comparison(func, tested);
        is_loaded(lhs) || rhs.is_some_and(is_loaded)
    })
}

fn overlap_tests(
    analyses: Analyses,
    lp: &NaturalLoop,
    loads: &[Candidate],
) -> Option<Vec<Expansion>> {
    let func = analyses.func;
    // The supposition holds for this loop alone, so it gets a gated form of its own.
    let work = &analyses.scope.work;
    if work.is_half_spent() || !work.try_spend(func.dfg.num_values()) {
        return None;
    }
    let values = results(func, loads);
    let prover = &mut Prover::new(Gated::of_loops_supposing(
        analyses,
        &[lp.id],
        values.clone(),
    ));
    let exit = prover.counted_exits(lp.id).into_iter().next()?;
    let mut iterations = Iterations::reaching(prover, exit, lp.header);
    for load in loads.iter().filter(|load| !load.conflicts.is_empty()) {
        let mut loop_access =
            |inst, access| LoopAccess::guarded(prover, lp, &mut iterations, inst, access);
        let cell = loop_access(load.inst, load.access)?;
        let mut stores = Vec::new();
        for &(inst, store) in &load.conflicts {
            stores.push(loop_access(inst, store)?);
        }
        iterations.require_disjoint(prover, &cell, &stores);
    }

    let mut expander = Expander::new(prover, lp);
    expander.add_inputs(&values);
    let mut guards = expander.guards(iterations.conditions)?;
    expander.add_trip_count_guard(lp.id, &mut guards, loads.len());
    Some(guards)
}

fn results(func: &Function, loads: &[Candidate]) -> Vec<Value> {
    let results = loads.iter().map(|load| func.dfg.first_result(load.inst));
    results.collect()
}
