//! Asks provers that are built as the passes build them: on a partial form, in which some values
//! are opaque, and with a focus that leaves some tests out. The questions are the passes' too, in
//! the middle of blocks and along edges.

use cranelift_codegen::entity::EntitySet;

use super::*;
use crate::analysis::gated::Focus;
use crate::clif::edges;

const FUNCTIONS: u64 = 450;
const QUESTIONS_PER_INSTRUCTION: usize = 2;
/// A loop of `i8`s that ends has a value, or a distance between two, that is different in each
/// iteration.
const MAX_ITERATIONS: usize = 512;
const LONG_RUN: usize = 4000;

/// What the prover says is so just before an instruction.
#[derive(Clone, Copy, Debug)]
enum Claim {
    Compares(IntCC, Value, Value, bool),
    IsSet(Value, bool),
    IsWithin(Value, Range),
    /// Like `IsSet`, but only if the block was entered from this predecessor.
    IsSetAfter(Block, Value, bool),
}

impl Claim {
    fn holds(self, values: &Values, previous: Option<Block>) -> bool {
        match self {
            Self::Compares(cond, x, y, truth) => fold::compare(cond, values[x], values[y]) == truth,
            Self::IsSet(value, truth) => (values[value].bits() != 0) == truth,
            Self::IsWithin(value, range) => range.union(Range::of(values[value])) == range,
            Self::IsSetAfter(from, value, truth) => {
                previous != Some(from) || (values[value].bits() != 0) == truth
            }
        }
    }
}

fn partial_form<'a>(analyses: Analyses<'a>, rng: &mut Rng) -> Gated<'a> {
    let Analyses { func, cfg, .. } = analyses;
    let places: Vec<_> = cfg
        .order()
        .iter()
        .copied()
        .filter(|_| rng.u8(..4) == 0)
        .collect();
    let values = cfg
        .order()
        .iter()
        .flat_map(|&block| clif::values_of(func, block));
    match rng.u8(..3) {
        // As `correlate` does.
        0 => Gated::of_conditions(analyses, Focus::All, std::iter::empty()),
        // As `narrow` and `adce` do.
        1 => {
            let others = values.filter(|_| rng.u8(..4) == 0);
            Gated::of_conditions(analyses, Focus::around(cfg, places), others)
        }
        // As the loop passes do.
        _ => {
            let mut wanted = EntitySet::new();
            wanted.extend(values.filter(|_| rng.u8(..8) != 0));
            Gated::of_values(analyses, Focus::around(cfg, places), &wanted)
        }
    }
}

/// Asks about the instructions of `block`, in order.
fn ask_in(
    prover: &mut Prover,
    block: Block,
    rng: &mut Rng,
    claims: &mut SecondaryMap<Inst, Vec<Claim>>,
) {
    let func = prover.func;
    let dominators = prover.cfg.dominators();
    let above = std::iter::successors(dominators.parent(block), |&block| dominators.parent(block));
    let mut available: Vec<_> = above
        .flat_map(|block| clif::values_of(func, block))
        .collect();
    available.extend(func.dfg.block_params(block));
    for (inst, position) in func.layout.block_insts(block).zip(0..) {
        available.retain(|&value| func.dfg.value_type(value) == I8);
        prover.at(Point { block, position });
        let effort = rng
            .choice([Effort::Cheap, Effort::Moderate, Effort::Full, Effort::Full])
            .unwrap();
        if let Some(tested) = clif::condition::tested(func, inst) {
            let condition = prover.seen_at(tested, block);
            if let Some(truth) = prover.truth(condition, effort) {
                claims[inst].push(Claim::IsSet(tested, truth));
            }
        }
        for _ in 0..QUESTIONS_PER_INSTRUCTION {
            let cond = *rng.choice(IntCC::all()).unwrap();
            let [x, y] = [(); 2].map(|()| *rng.choice(&available).unwrap());
            let [left, right] = [x, y].map(|value| prover.seen_at(value, block));
            if let Some(truth) = prover.compare(cond, left, right, effort) {
                claims[inst].push(Claim::Compares(cond, x, y, truth));
            }
            if let Some(range) = prover.range(left) {
                claims[inst].push(Claim::IsWithin(x, range));
            }
        }
        available.extend(func.dfg.inst_results(inst));
    }
}

/// Asks about the branches that the edges of `block` lead to, as jump threading does.
fn ask_along_edges(prover: &mut Prover, block: Block, claims: &mut SecondaryMap<Inst, Vec<Claim>>) {
    let func = prover.func;
    for edge in edges::leaving(func, block) {
        let target = edge.target(func);
        let branch = clif::terminator(func, target);
        if !prover.cfg.is_header(target)
            && let Some(selector) = prover.selector_after(edge)
            && let Some(truth) = prover.along(edge).truth(selector, Effort::Cheap)
        {
            claims[branch].push(Claim::IsSetAfter(
                block,
                edges::selector(func, branch).unwrap(),
                truth,
            ));
        }
    }
}

#[test]
fn every_answer_holds_on_every_input() {
    let mut decided_tests = 0;
    let mut decided_edges = 0;
    let mut finite_loops = 0;
    for seed in 0..FUNCTIONS {
        let mut rng = testing::scrambled_rng(seed);
        testing::with_analyses(random_function(&mut rng, I8, true), |analyses| {
            let Analyses { func, cfg, .. } = analyses;
            let mut prover = Prover::new(partial_form(analyses, &mut rng));

            let mut claims = SecondaryMap::new();
            for &block in cfg.dominators().preorder() {
                ask_in(&mut prover, block, &mut rng, &mut claims);
                ask_along_edges(&mut prover, block, &mut claims);
            }
            let mut is_finite = EntitySet::new();
            for lp in cfg.loops().all() {
                if prover.ends(lp) {
                    is_finite.insert(cfg.loops().header(lp));
                }
            }
            for claim in claims.values().flatten() {
                match claim {
                    Claim::IsSet(..) => decided_tests += 1,
                    Claim::IsSetAfter(..) => decided_edges += 1,
                    _ => {}
                }
            }
            finite_loops += is_finite.iter().count();

            for input in 0..256 {
                let mut previous = None;
                let mut iterations = SecondaryMap::<Block, usize>::new();
                // A few runs are long enough to show that a loop does not end.
                let max_blocks = if input % 16 == seed % 16 {
                    LONG_RUN
                } else {
                    MAX_BLOCKS_RUN / 8
                };
                execute(func, input.into(), max_blocks, |inst, values| {
                    for claim in &claims[inst] {
                        let place = func.dfg.display_inst(inst);
                        assert!(
                            claim.holds(values, previous),
                            "seed {seed}: {claim:?} at {place} on {input} of {func}"
                        );
                    }
                    if func.dfg.insts[inst].opcode().is_terminator() {
                        let block = clif::block_of(func, inst);
                        let goes_round = previous.is_some_and(|from| cfg.retreats(from, block));
                        previous = Some(block);
                        iterations[block] = if goes_round { iterations[block] + 1 } else { 0 };
                        let is_overdue =
                            is_finite.contains(block) && iterations[block] > MAX_ITERATIONS;
                        assert!(
                            !is_overdue,
                            "seed {seed}: {block} does not end on {input} of {func}"
                        );
                    }
                });
            }
        });
    }
    let counts = [decided_tests, decided_edges, finite_loops];
    assert!(counts.iter().all(|&count| count > 100), "{counts:?}");
}
