//! Holds dependences, and the tests that rule them out, to every pair of iterations.

use cranelift_codegen::ir::Opcode;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Function, Inst};
use fastrand::Rng;

use super::{End, run};
use crate::analysis::Analyses;
use crate::analysis::gated::{Gated, Node};
use crate::analysis::loops::dependence::distances;
use crate::analysis::loops::{Dependence, LoopAccess, NaturalLoop};
use crate::analysis::symbolic::{Iterations, Prover};
use crate::clif::constant::Constant;
use crate::testing::{self, Values, assert_enough, evaluate};

const LOOPS: u64 = 2500;
const RUNS_PER_LOOP: usize = 16;
const MAX_ITERATIONS: i64 = 12;
/// How many iterations `require_distance` is to let run together.
const WIDTH: usize = 4;

/// Whether two ranges share a byte, if the second starts `distance` after the first.
fn share_a_byte(distance: i128, first_size: u32, second_size: u32) -> bool {
    (0..second_size).any(|byte| (0..first_size.into()).contains(&(distance + i128::from(byte))))
}

#[test]
fn the_distances_are_just_those_at_which_bytes_are_shared() {
    let mut meetings = 0;
    for bytes in -24..=24 {
        for step in (-9..=9).filter(|&step| step != 0) {
            for (first, second) in [(1, 1), (1, 8), (4, 4), (4, 2), (8, 8), (16, 4)] {
                let solved: Vec<_> = distances(bytes, step, first, second).collect();
                let meets = |k: &i128| share_a_byte(bytes + k * step, first, second);
                let enumerated: Vec<_> = (-48..=48).filter(meets).collect();
                assert_eq!(
                    solved, enumerated,
                    "{bytes} + {step}k for {first} and {second}"
                );
                meetings += solved.len();
            }
        }
    }
    assert_enough("meetings", meetings, 5000);
}

/// A store to an element near `v6`. Its values are numbered from `10 × number`.
fn random_store(number: u32, counter_type: &str, size: i64, rng: &mut Rng) -> String {
    let v = format!("v{number}");
    let size = if rng.u8(..5) == 0 {
        1 << rng.u8(..4)
    } else {
        size
    };
    let scale = size * rng.choice([1, 1, 1, 1, 1, 1, 2, 2, -1, 0]).unwrap();
    let addend = rng.i64(-2..4);
    let mask = if rng.u8(..8) == 0 { 3 } else { -1 };
    let masking = if mask == -1 {
        format!("{v}3 -> {v}1")
    } else {
        format!("{v}3 = band {v}1, {v}2")
    };
    let extension = match counter_type {
        "i64" => format!("{v}4 -> {v}3"),
        _ if rng.u8(..4) == 0 => format!("{v}4 = uextend.i64 {v}3"),
        _ => format!("{v}4 = sextend.i64 {v}3"),
    };
    let base = rng.choice(["v0", "v0", "v1"]).unwrap();
    let offset = rng.choice([0, 0, 0, 1, size, -size, 4 * size]).unwrap();
    format!(
        "{v}0 = iconst.{counter_type} {addend}
        {v}1 = iadd v6, {v}0
        {v}2 = iconst.{counter_type} {mask}
        {masking}
        {extension}
        {v}5 = iconst.i64 {scale}
        {v}6 = imul {v}4, {v}5
        {v}7 = iadd {base}, {v}6
        {v}8 = iconst.i{} 0
        store notrap {v}8, {v}7{offset:+}",
        8 * size
    )
}

/// A loop with two stores. It takes two pointers, and the start and the end of its counter.
fn random_loop(rng: &mut Rng) -> Function {
    let ty = rng.choice(["i8", "i32", "i64", "i64"]).unwrap();
    let size = 1 << rng.u8(..4);
    let first = random_store(1, ty, size, rng);
    let second = random_store(2, ty, size, rng);
    let cond = rng.choice(["ne", "slt", "ult"]).unwrap();
    testing::parse(&format!(
        "function %f(i64, i64, {ty}, {ty}) {{
        block0(v0: i64, v1: i64, v2: {ty}, v3: {ty}):
            v4 = iconst.{ty} 1
            jump block1(v2)
        block1(v6: {ty}):
            {first}
            {second}
            v7 = iadd v6, v4
            v8 = icmp {cond} v7, v3
            brif v8, block1(v7), block2
        block2:
            return
        }}"
    ))
}

/// The addresses that the two stores had in each iteration of one run.
struct Trace {
    addresses: [Vec<u128>; 2],
    sizes: [u32; 2],
    /// The values when the run ended.
    values: Values,
}

impl Trace {
    fn random(analyses: Analyses, stores: [Inst; 2], rng: &mut Rng) -> Self {
        let pointer = rng.choice([0, 4096, i64::MAX - 100]).unwrap();
        let start = rng.choice([0, 0, 0, 20, 128, 1 << 31]).unwrap() + rng.i64(-8..3);
        let end = start + rng.i64(1..=MAX_ITERATIONS);
        let arguments = [pointer, pointer + rng.i64(-64..64), start, end];
        let accesses = stores.map(|store| analyses.access(store).unwrap());
        let mut trace = Self {
            addresses: [Vec::new(), Vec::new()],
            sizes: accesses.map(|access| access.ty.bytes()),
            values: Values::with_default(Constant::flag(false)),
        };
        let end = run(analyses.func, &arguments, 100, |inst, values| {
            if let Some(which) = stores.iter().position(|&store| store == inst) {
                let base = values[accesses[which].address].bits();
                trace.addresses[which].push(base.wrapping_add(accesses[which].offset as u128));
            } else if analyses.func.dfg.insts[inst].opcode().is_return() {
                trace.values = values.clone();
            }
        });
        assert!(end == End::Returned);
        trace
    }

    /// How far the second store of iteration `j` is after the first of iteration `i`.
    fn distance(&self, i: usize, j: usize) -> i128 {
        Constant::new(I64, self.addresses[1][j].wrapping_sub(self.addresses[0][i])).signed()
    }

    fn meets(&self, i: usize, j: usize) -> bool {
        share_a_byte(self.distance(i, j), self.sizes[0], self.sizes[1])
    }

    fn pairs(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        let count = self.addresses[0].len();
        (0..count).flat_map(move |i| (0..count).map(move |j| (i, j)))
    }

    fn is_independent(&self) -> bool {
        !self.pairs().any(|(i, j)| self.meets(i, j))
    }
}

fn for_random_loops(mut check: impl FnMut(Analyses, &NaturalLoop, [Inst; 2], &mut Rng)) {
    for seed in 0..LOOPS {
        let mut rng = testing::scrambled_rng(seed);
        testing::with_analyses(random_loop(&mut rng), |analyses| {
            let lp = NaturalLoop::innermost(analyses.func, analyses.cfg, u32::MAX)[0];
            let is_store = |&inst: &Inst| analyses.access(inst).is_some();
            let stores: Vec<_> = lp.insts(analyses.func).filter(is_store).collect();
            check(analyses, &lp, [stores[0], stores[1]], &mut rng);
        });
    }
}

/// What a pass knows of the two stores, provided that the conditions of `iterations` hold.
struct Subject {
    accesses: [LoopAccess; 2],
    dependence: Dependence,
    iterations: Iterations,
}

impl Subject {
    fn of(prover: &mut Prover, lp: &NaturalLoop, stores: [Inst; 2]) -> Option<Self> {
        let exit = prover.counted_exits(lp.id).pop()?;
        let mut iterations = Iterations::reaching(prover, exit, lp.header);
        let [first, second] = stores.map(|store| {
            let access = prover.analyses.access(store)?;
            LoopAccess::guarded(prover, lp, &mut iterations, store, access)
        });
        let accesses = [first?, second?];
        Some(Self {
            dependence: Dependence::of(prover, lp, &accesses[0], &accesses[1]),
            accesses,
            iterations,
        })
    }

    /// Random runs that meet the conditions.
    fn admitted_runs(&self, gated: &Gated, rng: &mut Rng) -> Vec<Trace> {
        let stores = self.accesses.map(|access| access.inst);
        let mut traces = Vec::new();
        for _ in 0..RUNS_PER_LOOP {
            let trace = Trace::random(gated.analyses, stores, rng);
            let is_set = |&condition: &Node| evaluate(gated, condition, &trace.values).bits() != 0;
            if self.iterations.conditions.iter().all(is_set) {
                traces.push(trace);
            }
        }
        traces
    }
}

fn for_random_subjects(mut check: impl FnMut(&mut Prover, Subject, &mut Rng)) {
    for_random_loops(|analyses, lp, stores, rng| {
        analyses.with_loop_prover([lp], |prover| {
            if let Some(subject) = Subject::of(prover, lp, stores) {
                check(prover, subject, rng);
            }
        });
    });
}

#[test]
fn accesses_that_may_not_depend_never_meet() {
    let mut confirmed = 0;
    for_random_loops(|analyses, lp, stores, rng| {
        let [a, b] = stores.map(|store| analyses.location(&analyses.access(store).unwrap()));
        if analyses.may_depend(lp, &a, &b) {
            return;
        }
        for _ in 0..RUNS_PER_LOOP {
            let trace = Trace::random(analyses, stores, rng);
            assert!(trace.is_independent(), "{}", analyses.func);
        }
        confirmed += 1;
    });
    assert_enough("independent pairs", confirmed, 20);
}

#[test]
fn a_dependence_says_which_iterations_meet() {
    let mut constant = 0;
    let mut invariant = 0;
    for_random_subjects(|prover, subject, rng| {
        let func = prover.func;
        for trace in subject.admitted_runs(prover, rng) {
            let keeps_distance = |bytes| trace.pairs().all(|(i, _)| trace.distance(i, i) == bytes);
            match &subject.dependence {
                Dependence::None => assert!(trace.is_independent(), "{func}"),
                Dependence::Constant { bytes, distances } => {
                    assert!(keeps_distance(*bytes), "{func}");
                    for (i, j) in trace.pairs() {
                        let is_claimed = distances.contains(&(j as i128 - i as i128));
                        assert_eq!(is_claimed, trace.meets(i, j), "{i} and {j} of {func}");
                    }
                    constant += 1;
                }
                Dependence::Invariant => {
                    let bytes = distance_between(prover, &subject.accesses);
                    let bytes = evaluate(prover, bytes, &trace.values).signed();
                    assert!(keeps_distance(bytes), "{func}");
                    invariant += 1;
                }
                Dependence::Unknown => {}
            }
        }
    });
    assert_enough("runs at a constant distance", constant, 1000);
    assert_enough("runs at an invariant distance", invariant, 1000);
}

#[test]
fn accesses_that_are_required_to_be_disjoint_never_meet() {
    let mut confirmed = 0;
    for_random_subjects(|prover, mut subject, rng| {
        let [first, second] = subject.accesses;
        subject
            .iterations
            .require_disjoint(prover, &first, &[second]);
        for trace in subject.admitted_runs(prover, rng) {
            assert!(trace.is_independent(), "{}", prover.func);
            confirmed += 1;
        }
    });
    assert_enough("disjoint runs", confirmed, 1000);
}

#[test]
fn a_required_distance_lets_iterations_run_together() {
    let mut confirmed = 0;
    for_random_subjects(|prover, mut subject, rng| {
        let Dependence::Invariant = subject.dependence else {
            return;
        };
        let bytes = distance_between(prover, &subject.accesses);
        let is_unit_stride =
            |access: &LoopAccess| access.step(prover) == Some(access.size().into());
        if !subject.accesses.iter().all(is_unit_stride) {
            return;
        }
        let window = prover.number(I64, WIDTH as i128 * i128::from(subject.accesses[0].size()));
        subject.iterations.require_distance(prover, bytes, window);
        for trace in subject.admitted_runs(prover, rng) {
            // Run together, the first store of `i` would overtake the second of `j`.
            let mut reordered = trace.pairs().filter(|&(i, j)| j < i && i < j + WIDTH);
            assert!(
                !reordered.any(|(i, j)| trace.meets(i, j)),
                "{}",
                prover.func
            );
            confirmed += usize::from(!trace.is_independent());
        }
    });
    assert_enough("runs with a harmless dependence", confirmed, 100);
}

fn distance_between(prover: &mut Prover, [first, second]: &[LoopAccess; 2]) -> Node {
    let starts = [second.address.start, first.address.start];
    prover.graph.binary(Opcode::Isub, starts[0], starts[1])
}
