//! Asks about the loops of functions whose blocks branch to each other at random.

use std::collections::{HashMap, HashSet};

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8, I16};
use cranelift_codegen::ir::{
    AbiParam, Block, Function, Inst, InstBuilder, Opcode, TrapCode, Value,
};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext, Variable};
use fastrand::Rng;

use super::{End, run};
use crate::analysis::loops::{Certainty, NaturalLoop};
use crate::analysis::symbolic::{Effort, Point, Prover, Range};
use crate::analysis::{Analyses, Cache};
use crate::clif::edges::{self, Edge};
use crate::clif::{self, effects};
use crate::testing::{self, Values, assert_enough};

const FUNCTIONS: u64 = 1500;
const MAX_BLOCKS: usize = 9;
const RUNS_PER_FUNCTION: usize = 8;
const MAX_BLOCKS_RUN: usize = 60;

fn statement(builder: &mut FunctionBuilder, variables: &[Variable], rng: &mut Rng) {
    use Opcode::*;
    let x = builder.use_var(*rng.choice(variables).unwrap());
    let y = if rng.bool() {
        builder.use_var(*rng.choice(variables).unwrap())
    } else {
        builder
            .ins()
            .iconst(I8, rng.choice([1, 1, 2, 3, 7, 100, -1]).unwrap())
    };
    let result = match rng.u8(..16) {
        0 => {
            builder.ins().fence();
            return;
        }
        1 => {
            builder.ins().trapz(x, TrapCode::unwrap_user(1));
            return;
        }
        2 => builder.ins().select(x, y, x),
        3 => builder.ins().icmp(IntCC::SignedLessThan, x, y),
        4 => {
            let x = builder.ins().sextend(I16, x);
            let y = builder.ins().uextend(I16, y);
            let sum = builder.ins().iadd(x, y);
            builder.ins().ireduce(I8, sum)
        }
        _ => {
            let opcodes = [
                Iadd, Iadd, Iadd, Isub, Imul, Band, Band, Bor, Ushr, Sshr, Ishl, Umin, Smax,
            ];
            let (inst, dfg) = builder.ins().Binary(rng.choice(opcodes).unwrap(), I8, x, y);
            dfg.first_result(inst)
        }
    };
    // The first variable never changes.
    builder.def_var(*rng.choice(&variables[1..]).unwrap(), result);
}

fn random_function(rng: &mut Rng) -> Function {
    let mut func = Function::new();
    func.signature.params = vec![AbiParam::new(I8); 4];
    let mut context = FunctionBuilderContext::new();
    let mut builder = FunctionBuilder::new(&mut func, &mut context);
    let count = rng.usize(3..=MAX_BLOCKS);
    let blocks: Vec<_> = (0..count).map(|_| builder.create_block()).collect();
    builder.append_block_params_for_function_params(blocks[0]);
    builder.switch_to_block(blocks[0]);
    let mut variables = Vec::new();
    for param in builder.block_params(blocks[0]).to_vec() {
        let variable = builder.declare_var(I8);
        builder.def_var(variable, param);
        variables.push(variable);
    }

    // Each block leads to the next, so that all are reachable.
    for &next in &blocks[1..] {
        for _ in 0..rng.u8(..4) {
            statement(&mut builder, &variables, rng);
        }
        if rng.u8(..4) == 0 {
            builder.ins().jump(next, &[]);
        } else {
            let [x, y] = [(); 2].map(|()| builder.use_var(*rng.choice(&variables).unwrap()));
            let holds = builder.ins().icmp(*rng.choice(IntCC::all()).unwrap(), x, y);
            let mut targets = [next, *rng.choice(&blocks[1..]).unwrap()];
            rng.shuffle(&mut targets);
            builder.ins().brif(holds, targets[0], &[], targets[1], &[]);
        }
        builder.switch_to_block(next);
    }
    builder.ins().return_(&[]);
    testing::finish(builder);
    func
}

/// `check` returns how many claims it has confirmed. There must be `least` in all.
fn for_random_functions(what: &str, least: usize, check: impl Fn(Analyses, &mut Rng) -> usize) {
    let mut confirmed = 0;
    for seed in 0..FUNCTIONS {
        let mut rng = testing::scrambled_rng(seed);
        let func = random_function(&mut rng);
        confirmed += testing::with_analyses(func, |analyses| check(analyses, &mut rng));
    }
    assert_enough(what, confirmed, least);
}

fn natural_loops<'a>(analyses: Analyses<'a>) -> Vec<NaturalLoop<'a>> {
    let ids = analyses.cfg.loops().all();
    ids.filter_map(|id| NaturalLoop::new(analyses.func, analyses.cfg, id))
        .collect()
}

fn run_at_random(func: &Function, rng: &mut Rng, observe: impl FnMut(Inst, &Values)) -> End {
    let arguments = [(); 4].map(|()| rng.choice([0, 0, 128]).unwrap() + rng.i64(-3..9));
    run(func, &arguments, MAX_BLOCKS_RUN, observe)
}

/// Whether a path leads from `from` to `to` without entering `avoided`.
fn reaches(func: &Function, from: Block, to: Block, avoided: Block) -> bool {
    let mut seen = HashSet::from([avoided]);
    let mut pending = vec![from];
    while let Some(block) = pending.pop() {
        if seen.insert(block) {
            if block == to {
                return true;
            }
            pending.extend(edges::targets(func, block));
        }
    }
    false
}

#[test]
fn a_natural_loop_has_the_blocks_and_edges_of_its_definition() {
    for_random_functions("loops", 500, |analyses, _| {
        let func = analyses.func;
        let blocks = || func.layout.blocks();
        let edges_where = |holds: &dyn Fn(Block, Block) -> bool| -> Vec<Edge> {
            let all = blocks().flat_map(|block| edges::leaving(func, block));
            all.filter(|edge| holds(edge.from, edge.target(func)))
                .collect()
        };
        let are_same =
            |a: &[Edge], b: &[Edge]| a.len() == b.len() && a.iter().all(|edge| b.contains(edge));
        let dominates = |a, b| !reaches(func, clif::entry(func), b, a);
        let loops = natural_loops(analyses);
        for lp in &loops {
            let latches = edges_where(&|from, to| to == lp.header && dominates(to, from));
            assert!(are_same(&latches, lp.latches()), "{} of {func}", lp.header);

            let reaches_latch = |block| {
                latches
                    .iter()
                    .any(|latch| reaches(func, block, latch.from, lp.header))
            };
            let is_inside = |block| block == lp.header || reaches_latch(block);
            for block in blocks() {
                assert_eq!(lp.contains(block), is_inside(block), "{block} of {func}");
                assert_eq!(
                    lp.blocks.contains(&block),
                    is_inside(block),
                    "{block} of {func}"
                );
            }
            for &block in lp.blocks {
                let is_unavoidable = latches.iter().all(|latch| dominates(block, latch.from));
                assert_eq!(lp.always_runs(block), is_unavoidable, "{block} of {func}");
            }

            let exits = edges_where(&|from, to| is_inside(from) && !is_inside(to));
            assert!(
                are_same(&exits, &lp.exits().collect::<Vec<_>>()),
                "{} of {func}",
                lp.header
            );
            let entries = edges_where(&|from, to| !is_inside(from) && is_inside(to));
            assert!(are_same(&entries, &[lp.entry]), "{} of {func}", lp.header);
        }
        loops.len()
    });
}

#[test]
fn a_value_is_live_out_just_if_it_is_used_outside_its_loop() {
    for_random_functions("live-out values", 500, |analyses, _| {
        let func = analyses.func;
        let nest = analyses.cfg.loops();
        let mut expected = Vec::new();
        for inst in clif::insts(func) {
            for value in func.dfg.inst_values(inst) {
                if let Some(home) = nest.innermost(clif::defining_block(func, value))
                    && !nest.blocks(home).contains(&clif::block_of(func, inst))
                {
                    expected.push(value);
                }
            }
        }
        expected.sort();
        expected.dedup();
        let found: Vec<Value> = analyses.live_out_values().iter().collect();
        assert_eq!(found, expected, "{func}");
        found.len()
    });
}

#[test]
fn an_invariant_is_the_same_in_every_iteration() {
    for_random_functions("repeated invariants", 1000, |analyses, rng| {
        let func = analyses.func;
        let mut confirmed = 0;
        for lp in natural_loops(analyses) {
            for _ in 0..RUNS_PER_FUNCTION {
                let mut first_values = HashMap::new();
                run_at_random(func, rng, |inst, values| {
                    if !lp.contains(clif::block_of(func, inst)) {
                        first_values.clear();
                        return;
                    }
                    for value in func.dfg.inst_values(inst) {
                        if analyses.is_invariant(lp.id, value)
                            && let Some(earlier) = first_values.insert(value, values[value])
                        {
                            assert_eq!(earlier, values[value], "{value} of {func}");
                            // Constants, and values from outside, say little.
                            let is_computed = clif::definition(func, value)
                                .is_some_and(|(_, operands)| !operands.is_empty());
                            confirmed += usize::from(is_computed && lp.defines(func, value));
                        }
                    }
                });
            }
        }
        confirmed
    });
}

/// Checks the claims against `visit`, which is what ran from one entry of the loop on.
fn check_certainty(
    func: &Function,
    lp: &NaturalLoop,
    claims: &[(Inst, Certainty)],
    visit: &[Inst],
) {
    let start = visit[0];
    let is_in_first_iteration =
        |&&inst: &&Inst| inst != start && lp.contains(clif::block_of(func, inst));
    let length = 1 + visit[1..].iter().take_while(is_in_first_iteration).count();
    for &(inst, certainty) in claims {
        let place = func.dfg.display_inst(inst);
        let Some(position) = visit[..length].iter().position(|&other| other == inst) else {
            panic!("`{place}` did not run in {func}");
        };
        let is_silent = |&earlier: &Inst| {
            let opcode = func.dfg.insts[earlier].opcode();
            effects::is_pure(opcode) || opcode.is_branch()
        };
        if certainty == Certainty::First {
            assert!(
                visit[..position].iter().all(is_silent),
                "`{place}` is not first in {func}"
            );
        }
    }
}

#[test]
fn a_certain_instruction_runs_in_the_first_iteration() {
    for_random_functions("certain instructions", 5000, |analyses, rng| {
        let func = analyses.func;
        let mut confirmed = 0;
        for _ in 0..RUNS_PER_FUNCTION {
            let mut trace = Vec::new();
            let end = run_at_random(func, rng, |inst, _| trace.push(inst));
            for lp in natural_loops(analyses) {
                let claims = analyses.certain_insts(&lp);
                for now in 1..trace.len() {
                    let is_entry = trace[now] == clif::first_inst(func, lp.header)
                        && !lp.contains(clif::block_of(func, trace[now - 1]));
                    // A run that was stopped must have had time for an iteration.
                    let had_time =
                        end != End::TooLong || trace.len() - now > clif::insts(func).count();
                    if is_entry && had_time {
                        check_certainty(func, &lp, &claims, &trace[now..]);
                        confirmed += claims.len();
                    }
                }
            }
        }
        confirmed
    });
}

#[test]
fn a_value_is_in_the_range_that_its_instructions_show() {
    for_random_functions("values of narrow ranges", 10_000, |analyses, rng| {
        let func = analyses.func;
        let mut confirmed = 0;
        for _ in 0..RUNS_PER_FUNCTION / 2 {
            run_at_random(func, rng, |inst, values| {
                for &value in func.dfg.inst_args(inst) {
                    let range = analyses.local_range(value);
                    assert_eq!(
                        range.union(Range::of(values[value])),
                        range,
                        "{value} of {func}"
                    );
                    let is_narrow = range != Range::full(func.dfg.value_type(value));
                    confirmed += usize::from(is_narrow && range.as_constant().is_none());
                }
            });
        }
        confirmed
    });
}

/// Whether each loop ends, and how the operands of each of its instructions compare.
fn answers(prover: &mut Prover, loops: &[NaturalLoop], cond: IntCC) -> Vec<Option<bool>> {
    let func = prover.func;
    let mut answers = Vec::new();
    for lp in loops {
        answers.push(Some(prover.ends(lp.id)));
        for inst in lp.insts(func) {
            if let &[x, y] = func.dfg.inst_args(inst) {
                let block = clif::block_of(func, inst);
                let [x, y] = [x, y].map(|value| prover.seen_at(value, block));
                let prover = prover.at(Point::end_of(block));
                answers.push(prover.compare(cond, x, y, Effort::Full));
            }
        }
    }
    answers
}

#[test]
fn a_resumed_loop_prover_answers_as_a_fresh_one_does() {
    for_random_functions("answers", 1000, |analyses, rng| {
        let Analyses { func, scope, .. } = analyses;
        let loops = natural_loops(analyses);
        let [earlier, later] = [(); 2].map(|()| *rng.choice(IntCC::all()).unwrap());
        analyses.with_loop_prover(&loops, |prover| answers(prover, &loops, earlier));
        let spent = scope.work.spent();
        let resumed = analyses.with_loop_prover(&loops, |prover| {
            assert_eq!(scope.work.spent(), spent, "the prover was built again");
            answers(prover, &loops, later)
        });

        let cache = Cache::default();
        let fresh = Analyses::new(func, scope, &cache)
            .with_loop_prover(&loops, |prover| answers(prover, &loops, later));
        assert_eq!(resumed, fresh, "{later} after {earlier} in {func}");
        resumed.iter().flatten().count()
    });
}
