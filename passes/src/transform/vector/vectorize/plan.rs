//! Chooses the cheapest round that is legal, and decides whether it pays.

use cranelift_codegen::ir::{Inst, Type};
use rustc_hash::FxHashMap;

use super::addressing::Addressing;
use super::body::Body;
use super::diagnosis;
use super::features::{self, Features};
use super::legality::{LegalLoop, NOT_READABLE};
use super::obstacle::Obstacle;
use super::recurrences::{self, Resume};
use crate::analysis::cost::Growth;
use crate::analysis::loops::{NaturalLoop, Reason};
use crate::analysis::symbolic::Prover;
use crate::clif::simd::Simd;
use crate::transform::edit::expand::{Expander, Expansion};
use crate::transform::edit::main_loop::{MainLoop, Request};
use crate::transform::vector::is_profitable;
use crate::transform::vector::kernel::{Expr, Kernel, Kind, Total};
use crate::transform::vector::round::{Packing, Round};

/// The cost of the largest round that is emitted.
const MAX_ROUND_COST: u32 = 240;
/// The most copies of the round in one trip of the vector loop.
const MAX_COPIES: u32 = 4;
/// The greatest cost that copies may bring a trip to.
const MAX_UNROLLED_COST: u32 = 32;
/// The instructions that count and test a loop.
const LOOP_OVERHEAD: u32 = 2;
/// The instructions that lead into the vector loop, and out of it again.
const ENTRY_COST: u32 = 8;
/// The instructions that combine the lanes of an accumulator.
const ACCUMULATOR_COST: u32 = 6;
/// The instructions that could run while a load waits for the two stores that it straddles.
const STALL_COST: u32 = 48;
/// The most other blocks of a loop that holds a search.
const MAX_BLOCKS_AROUND_SEARCH: usize = 6;
/// The work that it costs to plan one expression of a kernel, for one width.
const WORK_PER_EXPR: usize = 8;

const TOO_SHORT: Reason = "is too short";

pub struct Plan {
    pub round: Round,
    /// How many rounds one trip of the vector loop does. If several, a second loop does single ones.
    pub copies: u32,
    pub main_loop: MainLoop,
    pub addressing: Addressing,
    pub totals: Vec<Total>,
    pub resumes: FxHashMap<usize, Resume>,
    /// What must move out of the loop first.
    pub invariants: Vec<Inst>,
    pub features: Features,
}

impl Plan {
    pub fn of(prover: &mut Prover, lp: &NaturalLoop) -> Result<Self, Obstacle> {
        let mut legal = LegalLoop::of(prover, lp)?;
        check_likely_long(prover, lp, &legal)?;
        let mut body = Body::of(prover, lp, &legal)?;
        let scalar_cost = body.kernel.scalar_cost();
        let resumes = recurrences::resolve(prover, lp, &mut legal.iterations, &mut body);
        check_masked_loads(&legal, &body.kernel)?;
        let likely_obstacle = diagnosis::likely_obstacle(prover, lp, &legal, &body);
        body.kernel.narrow();

        let round = cheapest_round(prover, &legal, &body.kernel, scalar_cost)
            .map_err(|obstacle| obstacle.unwrap_or(likely_obstacle))?;
        let main_loop = plan_main_loop(prover, lp, &mut legal, &round, scalar_cost)?;

        let unavailable = Obstacle::of_loop("has an invariant that cannot be computed before it");
        let mut expander = Expander::new(prover, lp);
        // An early exit must say how many iterations are done.
        let addressing = Addressing::of(&mut expander, &legal.accesses, round.has_exit());
        let addressing = addressing.ok_or(unavailable)?;
        let mut positions = 0..prover.func.dfg.num_block_params(lp.header);
        if !positions
            .all(|position| resumes.contains_key(&position) || main_loop.has_closed_form(position))
        {
            return Err(unavailable);
        }
        Ok(Self {
            copies: copies(&round, legal.max_trips),
            features: features::of(&legal, &body.kernel, &round, &resumes),
            round,
            main_loop,
            addressing,
            totals: body.kernel.totals,
            resumes,
            invariants: body.invariants,
        })
    }

    pub fn iterations_per_trip(&self) -> u32 {
        self.round.width * self.copies
    }

    pub fn growth(&self) -> Growth {
        let rounds = self.copies as usize + usize::from(self.copies > 1);
        let size = rounds * self.round.size() + fixed_cost(&self.round) as usize;
        Growth::instructions(size) + self.main_loop.growth()
    }
}

/// The guards of a loop that an outer loop repeats cost that loop registers, and time on each entry.
fn check_likely_long(prover: &Prover, lp: &NaturalLoop, legal: &LegalLoop) -> Result<(), Obstacle> {
    // A search's trip count depends on its data, not on its bound. One that is often repeated tends
    // to stop within a round.
    let is_search = lp.hot_exits(prover.func).count() > 1;
    let is_repeated = lp.blocks_of_outer_loop() > lp.blocks.len() + MAX_BLOCKS_AROUND_SEARCH;
    if (is_search && is_repeated) || lp.is_likely_short(prover, legal.exit.count) {
        let reason = "is one of many things that an outer loop does, so it is likely to be short";
        return Err(Obstacle::of_loop(reason));
    }
    Ok(())
}

/// A mask is made for a whole round at once, so it cannot wait for a recurrence.
fn check_masked_loads(legal: &LegalLoop, kernel: &Kernel) -> Result<(), Obstacle> {
    let mut roots = kernel.effects();
    roots.extend(kernel.carried.iter().map(|carried| carried.next));
    for expr in kernel.exprs.reachable(&roots) {
        if let Kind::Load(place) = kernel.exprs[expr].kind
            && kernel.exprs.is_serial(expr)
            && let Some(cell) = legal.accesses.cells.iter().find(|cell| cell.place == place)
        {
            let load = cell.last_load.map_or(cell.access.inst, |(_, load)| load);
            return Err(Obstacle::at(load, NOT_READABLE));
        }
    }
    Ok(())
}

/// On failure, returns the obstacle to wider rounds if there was one.
fn cheapest_round(
    prover: &Prover,
    legal: &LegalLoop,
    kernel: &Kernel,
    scalar_cost: u32,
) -> Result<Round, Option<Obstacle>> {
    let simd = prover.analyses.target().simd;
    let live = kernel.live_exprs();
    let mut best: Option<Round> = None;
    let mut obstacle = None;
    for (width, packing) in candidates(simd, kernel, &live) {
        let is_too_short =
            (i128::from(width) > legal.max_trips).then(|| Obstacle::of_loop(TOO_SHORT));
        if let Some(against) = legal.hazards.against(width).or(is_too_short) {
            obstacle = obstacle.or(Some(against));
            continue;
        }
        if !prover.work().try_spend(WORK_PER_EXPR * live.len()) {
            break;
        }
        let Some(round) = Round::plan(kernel, simd, width, packing) else {
            continue;
        };
        let pays = is_profitable(round.cost, scalar_cost * width) && round.cost <= MAX_ROUND_COST;
        if pays && best.as_ref().is_none_or(|best| is_better(&round, best)) {
            best = Some(round);
        }
    }
    best.ok_or(obstacle)
}

/// The widths and packings that are worth a try, narrowest first.
fn candidates(simd: Simd, kernel: &Kernel, live: &[Expr]) -> Vec<(u32, Packing)> {
    // An invariant takes vectors only if it is itself stored or added up.
    let varying = live
        .iter()
        .copied()
        .filter(|&expr| !kernel.exprs.is_invariant(expr));
    let types = varying
        .chain(kernel.effects())
        .map(|expr| kernel.exprs[expr].ty);
    let lanes = types.map(|ty: Type| simd.lanes(ty) as u32);
    let max_width = lanes.max().unwrap_or(0);

    let same_array = |array| {
        kernel
            .stores
            .iter()
            .filter(move |store| store.place.array == array)
    };
    let has_groups = (0..kernel.arrays.len()).any(|array| same_array(array).count() > 1)
        || kernel.totals.iter().any(|total| total.terms.len() > 1)
        || kernel.exits.len() > 1
        || kernel.updates.len() > 1;
    let mut candidates = Vec::new();
    for width in (0..)
        .map(|log| 1 << log)
        .take_while(|&width| width <= max_width)
    {
        if has_groups {
            candidates.push((width, Packing::Packed));
        }
        if width > 1 {
            candidates.push((width, Packing::Separate));
        }
    }
    candidates
}

/// A wider round leaves more to the remainder loop, and takes more registers. So it must be a
/// sixteenth cheaper.
fn is_better(round: &Round, best: &Round) -> bool {
    let margin = if round.width > best.width { 15 } else { 16 };
    16 * round.cost * best.width < margin * best.cost * round.width
}

fn copies(round: &Round, max_trips: i128) -> u32 {
    if round.has_masked_accesses() {
        return 1;
    }
    let that_fit = MAX_UNROLLED_COST / (round.size() as u32).max(1);
    let that_run = (max_trips / i128::from(2 * round.width)).min(MAX_COPIES.into()) as u32;
    1 << that_fit.min(that_run).max(1).ilog2()
}

/// What the vector loop costs, besides its guards, however few rounds it does.
fn fixed_cost(round: &Round) -> u32 {
    ENTRY_COST + round.setup_cost + ACCUMULATOR_COST * round.accumulators.len() as u32
}

/// Guards share much of what they compute, so only half of that is counted.
fn guard_cost(guard: &Expansion) -> u32 {
    2 + guard.instructions() as u32 / 2
}

/// How many rounds it takes to repay `entry_cost`.
fn break_even_rounds(round: &Round, scalar_cost: u32, entry_cost: u32) -> u32 {
    let as_scalars = (scalar_cost + LOOP_OVERHEAD) * round.width;
    let saving = as_scalars - (round.cost + LOOP_OVERHEAD);
    entry_cost.div_ceil(saving.max(1))
}

fn plan_main_loop(
    prover: &mut Prover,
    lp: &NaturalLoop,
    legal: &mut LegalLoop,
    round: &Round,
    scalar_cost: u32,
) -> Result<MainLoop, Obstacle> {
    let LegalLoop {
        hazards,
        accesses,
        iterations,
        ..
    } = legal;
    hazards.require_distances(prover, accesses, iterations, round.width);
    let conditions = iterations.conditions.clone();

    let untestable =
        Obstacle::of_loop("has arrays that overlap, or that no test can show to be safe");
    let mut expander = Expander::new(prover, lp);
    let guards = expander.guards(conditions.clone()).ok_or(untestable)?;
    let mut bounds_guards = Vec::new();
    for &(length, least) in &legal.required_lengths {
        bounds_guards.push(expander.expand(least).ok_or(untestable)?.at_most(length));
    }

    let guards_cost: u32 = guards.iter().chain(&bounds_guards).map(guard_cost).sum();
    let mut entry_cost = guards_cost + fixed_cost(round);
    if hazards.stalls_if_repeated(round.width) {
        entry_cost += STALL_COST;
    }
    let min_rounds = break_even_rounds(round, scalar_cost, entry_cost);
    if i128::from(min_rounds * round.width) > legal.max_trips {
        return Err(Obstacle::of_loop(TOO_SHORT));
    }
    let request = Request {
        count: legal.exit.count,
        multiple: round.width,
        has_branches: round.has_branches(),
        min_length: min_rounds * round.width,
        trip_count_guards: legal.trip_count_guards.clone(),
        conditions,
        exit: (!round.reads_ahead).then(|| legal.exit.stays.opposite()),
    };
    let mut main_loop = MainLoop::plan(prover, lp, request).ok_or(Obstacle::of_loop(TOO_SHORT))?;
    for guard in bounds_guards {
        main_loop.add_guard(guard);
    }
    Ok(main_loop)
}
