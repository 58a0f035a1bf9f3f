//! Runs random loops, and checks that what `Iterations` says of them holds whenever its conditions
//! do.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{AbiParam, Function, InstBuilder, Type, Value};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext};
use fastrand::Rng;

use super::super::*;
use crate::analysis::gated::Focus;
use crate::clif;
use crate::clif::constant::Constant;
use crate::testing::{self, Values, evaluate};

const LOOPS: u64 = 1500;
const RUNS_PER_LOOP: usize = 30;
/// Enough for an `i8` to wrap. Of a longer loop, only this many iterations are checked.
const MAX_ITERATIONS: usize = 300;
const PARAMETERS: usize = 4;

/// One loop, whose `body` computes a comparison and two addresses from its counters.
struct Sample {
    func: Function,
    header: Block,
    body: Block,
    check: Value,
    addresses: [Value; 2],
}

struct Generator<'a> {
    builder: FunctionBuilder<'a>,
    rng: &'a mut Rng,
    params: Vec<Value>,
}

/// Returns a number near zero, or near where a type wraps.
fn boundary_number(rng: &mut Rng) -> i64 {
    rng.choice([0, 0, 0, 0, 10, 40, 128, 256, 1 << 15, 1 << 31])
        .unwrap()
        + rng.i64(-4..8)
}

impl Generator<'_> {
    fn resized(&mut self, value: Value, ty: Type) -> Value {
        let width = self.builder.func.dfg.value_type(value).bits();
        match width.cmp(&ty.bits()) {
            Ordering::Equal => value,
            Ordering::Greater => self.builder.ins().ireduce(ty, value),
            Ordering::Less if self.rng.bool() => self.builder.ins().sextend(ty, value),
            Ordering::Less => self.builder.ins().uextend(ty, value),
        }
    }

    fn invariant(&mut self, ty: Type) -> Value {
        if self.rng.u8(..3) == 0 {
            return self.builder.ins().iconst(ty, boundary_number(self.rng));
        }
        let param = *self.rng.choice(&self.params).unwrap();
        self.resized(param, ty)
    }

    fn step(&mut self, ty: Type) -> Value {
        let step = self
            .rng
            .choice([1, 1, 1, 1, -1, -1, 2, -2, 3, 16, 0, -128])
            .unwrap();
        self.builder.ins().iconst(ty, step)
    }

    /// A function of a counter that is linear until something wraps.
    fn linear(&mut self, counters: [Value; 2], ty: Type) -> Value {
        let mut value = self.rng.choice(counters).unwrap();
        if self.rng.bool() {
            value = self.builder.ins().iadd_imm_s(value, self.rng.i64(-3..4));
        }
        value = self.resized(value, ty);
        let factor = if self.rng.u8(..3) == 0 {
            self.invariant(ty)
        } else {
            self.step(ty)
        };
        let base = self.invariant(ty);
        value = match self.rng.u8(..4) {
            0 => self.builder.ins().imul(value, factor),
            1 => self.builder.ins().ishl_imm_u(value, self.rng.i64(1..4)),
            _ => value,
        };
        match self.rng.u8(..4) {
            0 => self.builder.ins().isub(base, value),
            1 => value,
            _ => self.builder.ins().iadd(base, value),
        }
    }

    fn compare(&mut self, x: Value, y: Value) -> Value {
        let cond = *self.rng.choice(IntCC::all()).unwrap();
        if self.rng.bool() {
            self.builder.ins().icmp(cond, x, y)
        } else {
            self.builder.ins().icmp(cond, y, x)
        }
    }

    /// Ends the block with a random comparison.
    fn branch(&mut self, x: Value, y: Value, stay: Block, leave: Block) {
        let condition = self.compare(x, y);
        let [yes, no] = if self.rng.bool() {
            [stay, leave]
        } else {
            [leave, stay]
        };
        self.builder.ins().brif(condition, yes, &[], no, &[]);
    }
}

fn random_loop(rng: &mut Rng) -> Sample {
    let mut func = Function::new();
    func.signature.params = vec![AbiParam::new(I64); PARAMETERS];
    let mut context = FunctionBuilderContext::new();
    let mut builder = FunctionBuilder::new(&mut func, &mut context);
    let [entry, preheader, header, body, latch, exit] = [(); 6].map(|()| builder.create_block());
    builder.append_block_params_for_function_params(entry);
    builder.switch_to_block(entry);
    let params = builder.block_params(entry).to_vec();
    let types = [(); 2].map(|()| rng.choice([I8, I8, I16, I32]).unwrap());
    let wide = rng.choice([I8, I16, I16, I32, I64]).unwrap();
    let is_tested_first = rng.bool();
    let mut generator = Generator {
        builder,
        rng,
        params,
    };

    let starts = types.map(|ty| generator.invariant(ty));
    let bound = generator.invariant(types[0]);
    let first_step = generator.step(types[0]);
    let second_step = if generator.rng.u8(..4) == 0 {
        generator.invariant(types[1])
    } else {
        generator.step(types[1])
    };
    // A test before the loop may let the prover do without a condition.
    if generator.rng.bool() {
        generator.branch(starts[0], bound, preheader, exit);
    } else {
        generator.builder.ins().jump(preheader, &[]);
    }
    generator.builder.switch_to_block(preheader);
    generator
        .builder
        .ins()
        .jump(header, &starts.map(Into::into));

    let counters = types.map(|ty| generator.builder.append_block_param(header, ty));
    generator.builder.switch_to_block(header);
    if is_tested_first {
        generator.branch(counters[0], bound, body, exit);
    } else {
        generator.builder.ins().jump(body, &[]);
    }

    generator.builder.switch_to_block(body);
    let addresses = [(); 2].map(|()| generator.linear(counters, wide));
    let limit = if generator.rng.u8(..3) == 0 {
        addresses[1]
    } else {
        generator.invariant(wide)
    };
    let check = generator.compare(addresses[0], limit);
    let first_next = generator.builder.ins().iadd(counters[0], first_step);
    let second_next = generator.builder.ins().iadd(counters[1], second_step);
    if is_tested_first {
        generator.builder.ins().jump(latch, &[]);
    } else {
        generator.branch(first_next, bound, latch, exit);
    }
    generator.builder.switch_to_block(latch);
    generator
        .builder
        .ins()
        .jump(header, &[first_next.into(), second_next.into()]);
    generator.builder.switch_to_block(exit);
    generator.builder.ins().return_(&[]);
    testing::finish(generator.builder);
    Sample {
        func,
        header,
        body,
        check,
        addresses,
    }
}

/// A run that has entered the loop.
struct Run {
    /// The values at the first iteration's header.
    on_entry: Values,
    /// The values at the end of the body, in each iteration that gets there.
    iterations: Vec<Values>,
}

fn run(sample: &Sample, rng: &mut Rng) -> Option<Run> {
    let func = &sample.func;
    let arguments = [(); PARAMETERS].map(|()| boundary_number(rng) as u128);
    let mut values = testing::entry_values(func, arguments);
    let mut block = clif::entry(func);
    let mut on_entry = None;
    let mut iterations = Vec::new();
    while iterations.len() < MAX_ITERATIONS {
        if block == sample.header {
            on_entry.get_or_insert_with(|| values.clone());
        }
        testing::compute_all(func, func.layout.block_insts(block), &mut values);
        if block == sample.body {
            iterations.push(values.clone());
        }
        let Some(edge) = testing::chosen_edge(func, block, &values) else {
            break;
        };
        block = testing::follow(func, edge, &mut values);
    }
    Some(Run {
        on_entry: on_entry?,
        iterations,
    })
}

/// What is to be true of each run that meets the conditions.
type Claim = Box<dyn Fn(&Gated, &Sample, &Run) -> bool>;

/// `claim` asks its question as a pass would. At least `min_runs` runs must meet the conditions,
/// and as many must not.
fn for_random_loops(
    min_runs: usize,
    claim: impl Fn(&mut Prover, &mut Iterations, &Sample, &mut Rng) -> Option<Claim>,
) {
    let mut admitted = 0;
    let mut refused = 0;
    for seed in 0..LOOPS {
        let mut rng = testing::scrambled_rng(seed);
        let sample = random_loop(&mut rng);
        testing::with_analyses(sample.func.clone(), |analyses| {
            let Analyses { func, cfg, .. } = analyses;
            let lp = cfg.loops().innermost(sample.header).unwrap();

            // The loop passes look into only some of what comes before the loop.
            let mut wanted = EntitySet::new();
            for &block in cfg.order() {
                let is_inside = cfg.loops().contains(lp, block);
                wanted
                    .extend(clif::values_of(func, block).filter(|_| is_inside || rng.u8(..8) != 0));
            }
            let focus = Focus::around(cfg, [sample.header]);
            let mut prover = Prover::new(Gated::of_values(analyses, focus, &wanted));
            let Some(exit) = prover.counted_exits(lp).pop() else {
                return;
            };
            let place = rng.choice([sample.header, sample.body]).unwrap();
            let mut iterations = Iterations::reaching(&mut prover, exit, place);
            prover.at(Point::start_of(sample.header));
            let Some(holds) = claim(&mut prover, &mut iterations, &sample, &mut rng) else {
                return;
            };

            for run in (0..RUNS_PER_LOOP).filter_map(|_| run(&sample, &mut rng)) {
                let is_set =
                    |&condition: &Node| evaluate(&prover, condition, &run.on_entry).bits() != 0;
                if !iterations.conditions.iter().all(is_set) {
                    refused += 1;
                    continue;
                }
                let arguments: Vec<_> = func
                    .dfg
                    .block_params(cfg.entry())
                    .iter()
                    .map(|&param| run.on_entry[param])
                    .collect();
                let last = evaluate(&prover, iterations.last, &run.on_entry).bits();
                assert!(
                    run.iterations.len() as u128 <= last + 1,
                    "seed {seed}: too long on {arguments:?} in {func}"
                );
                assert!(
                    holds(&prover, &sample, &run),
                    "seed {seed}: false on {arguments:?} in {func}"
                );
                admitted += usize::from(run.iterations.len() > 1);
            }
        });
    }
    assert!(
        admitted >= min_runs && refused >= min_runs,
        "{admitted} runs met the conditions, and {refused} did not"
    );
}

#[test]
fn a_check_passes_in_every_iteration() {
    for_random_loops(300, |prover, iterations, sample, rng| {
        let passes = rng.bool();
        let condition = prover.seen_at(sample.check, sample.body);
        let [yes, no] = [passes, !passes].map(|is_set| prover.graph.flag(is_set));
        let flag = prover.graph.select(condition, yes, no);
        iterations.require_always(prover, flag)?;
        Some(Box::new(move |_, sample, run| {
            run.iterations
                .iter()
                .all(|values| (values[sample.check].bits() != 0) == passes)
        }))
    });
}

fn linear_addresses(
    prover: &mut Prover,
    iterations: &mut Iterations,
    sample: &Sample,
) -> Option<[AddRec; 2]> {
    let [first, second] = sample
        .addresses
        .map(|address| prover.seen_at(address, sample.body));
    Some([
        iterations.linear(prover, first)?,
        iterations.linear(prover, second)?,
    ])
}

#[test]
fn a_linear_value_takes_equal_steps() {
    for_random_loops(1000, |prover, iterations, sample, _| {
        let lines = linear_addresses(prover, iterations, sample)?;
        Some(Box::new(move |gated, sample, run| {
            lines.iter().zip(sample.addresses).all(|(line, address)| {
                let start = evaluate(gated, line.start, &run.on_entry).bits();
                let step = evaluate(gated, line.step, &run.on_entry).bits();
                let ty = sample.func.dfg.value_type(address);
                run.iterations
                    .iter()
                    .zip(0..)
                    .all(|(values, k)| values[address] == Constant::new(ty, start + k * step))
            })
        }))
    });
}

#[test]
fn spans_that_are_kept_apart_share_no_byte() {
    for_random_loops(200, |prover, iterations, sample, rng| {
        let sizes = [(); 2].map(|()| rng.choice([1, 2, 8]).unwrap());
        let lines = linear_addresses(prover, iterations, sample)?;
        let [first, second] = [0, 1].map(|side| iterations.span(prover, lines[side], sizes[side]));
        iterations.require_no_overlap(prover, first, second);
        Some(Box::new(move |_, sample, run| {
            let [first_bytes, second_bytes] = [0, 1].map(|side| {
                let address = sample.addresses[side];
                let ty = sample.func.dfg.value_type(address);
                let mut bytes = BTreeSet::new();
                for values in &run.iterations {
                    let start = values[address].bits();
                    bytes.extend(
                        (start..start + u128::from(sizes[side]))
                            .map(|byte| Constant::new(ty, byte).bits()),
                    );
                }
                bytes
            });
            first_bytes.is_disjoint(&second_bytes)
        }))
    });
}

#[test]
fn a_check_passes_over_the_whole_range_of_its_term() {
    let mut admitted = 0;
    let mut refused = 0;
    for seed in 0..200 {
        let mut rng = testing::scrambled_rng(seed);
        let cond = rng.choice(IntCC::all()).unwrap();
        let mask = rng.choice([1, 6, 15, 63]).unwrap();
        let operands = rng
            .choice(["v6, v1", "v1, v6", "v6, v7", "v5, v1"])
            .unwrap();
        let func = testing::parse(&format!(
            "function %f(i8, i8, i8) {{
             block0(v0: i8, v1: i8, v2: i8):
                 v4 = iconst.i8 {mask}
                 jump block1(v2)
             block1(v3: i8):
                 v5 = band v3, v4
                 v6 = iadd v0, v5
                 v7 = iadd v1, v5
                 v8 = icmp {cond} {operands}
                 v9 = imul v3, v6
                 brif v8, block1(v9), block2
             block2:
                 return
             }}"
        ));
        let [counter, check] = [3, 8].map(Value::from_u32);
        let header = Block::from_u32(1);
        testing::with_analyses(func, |analyses| {
            let Analyses { func, cfg, .. } = analyses;
            let wanted = cfg
                .order()
                .iter()
                .flat_map(|&block| clif::values_of(func, block));
            let mut values = EntitySet::new();
            values.extend(wanted);
            let focus = Focus::around(cfg, [header]);
            let mut prover = Prover::new(Gated::of_values(analyses, focus, &values));
            prover.at(Point::start_of(header));
            let flag = prover.seen_at(check, header);
            let Some(conditions) = Iterations::conditions_over_range(&mut prover, flag, 1) else {
                return;
            };

            for _ in 0..RUNS_PER_LOOP {
                let arguments = [(); 3].map(|()| boundary_number(&mut rng) as u128);
                let mut values = testing::entry_values(func, arguments);
                values[Value::from_u32(4)] = Constant::new(I8, mask);
                if conditions
                    .iter()
                    .any(|&condition| evaluate(&prover, condition, &values).bits() == 0)
                {
                    refused += 1;
                    continue;
                }
                admitted += 1;
                for term in 0..=mask {
                    values[counter] = Constant::new(I8, term);
                    testing::compute_all(func, func.layout.block_insts(header), &mut values);
                    assert!(
                        values[check].bits() != 0,
                        "seed {seed}: {term} on {arguments:?} in {func}"
                    );
                }
            }
        });
    }
    testing::assert_enough("admitted runs", admitted, 300);
    testing::assert_enough("refused runs", refused, 300);
}
