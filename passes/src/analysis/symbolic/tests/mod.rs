//! Asks the prover about random `i8` functions, and checks every answer on all their inputs.
//!
//! The prover here has the whole numbered form, as `inspect` gives it. `as_passes_do` asks those
//! that the passes build.

mod as_passes_do;
mod iterations;
mod z3;

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::ir::types::I8;
use cranelift_codegen::ir::{
    AbiParam, Function, Inst, InstBuilder, InstructionData, Opcode, TrapCode, Type, Value,
};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext, Variable};
use fastrand::Rng;

use super::*;
use crate::analysis::gated::Form;
use crate::clif::constant::Constant;
use crate::clif::{self, fold};
use crate::testing::{self, Values};

/// Long enough for a counter to wrap.
const MAX_BLOCKS_RUN: usize = 900;
const QUESTIONS_PER_BLOCK: usize = 12;
const BINARY: [Opcode; 16] = {
    use Opcode::*;
    [
        Iadd, Iadd, Isub, Isub, Imul, Band, Bor, Ushr, Sshr, Ishl, Udiv, Urem, Sdiv, Srem, Umin,
        Smax,
    ]
};

struct Generator<'a> {
    builder: FunctionBuilder<'a>,
    rng: &'a mut Rng,
    ty: Type,
    variables: [Variable; 4],
    /// Whether to use `trapz`, `trapnz` and `select`, which the encoding for z3 lacks.
    has_checks: bool,
}

impl Generator<'_> {
    fn operand(&mut self) -> Value {
        match self.rng.u8(..4) {
            0 => {
                let max = i64::MAX >> (64 - self.ty.bits());
                let numbers = [0, 0, 1, 1, 2, 3, 7, 10, 100, max - 1, max, !max, -2, -1];
                let number = self.rng.choice(numbers).unwrap();
                self.builder.ins().iconst(self.ty, number)
            }
            _ => self.builder.use_var(self.variables[self.rng.usize(..4)]),
        }
    }

    fn test(&mut self, x: Value, yes: Block, no: Block) {
        let cond = *self.rng.choice(IntCC::all()).unwrap();
        let y = self.operand();
        let holds = self.builder.ins().icmp(cond, x, y);
        self.builder.ins().brif(holds, yes, &[], no, &[]);
    }

    /// Returns the new value of the variable that holds `old`.
    fn check_or_select(&mut self, old: Value, x: Value, y: Value) -> Value {
        let cond = *self.rng.choice(IntCC::all()).unwrap();
        let holds = self.builder.ins().icmp(cond, x, y);
        match self.rng.u8(..3) {
            0 => self.builder.ins().trapz(holds, TrapCode::unwrap_user(1)),
            1 => self.builder.ins().trapnz(holds, TrapCode::unwrap_user(1)),
            _ => return self.builder.ins().select(holds, x, old),
        };
        old
    }

    fn statements(&mut self, depth: u32) {
        for _ in 0..self.rng.usize(1..4) {
            let variable = self.variables[self.rng.usize(1..4)];
            let kind = self.rng.u8(..if depth < 2 { 12 } else { 7 });
            let x = self.operand();
            let y = self.operand();
            let [first, second, third] = [(); 3].map(|()| self.builder.create_block());
            let old = self.builder.use_var(variable);
            let new = match kind {
                0..3 if self.has_checks && self.rng.bool() => self.check_or_select(old, x, y),
                0 => x,
                1 | 2 => self.builder.ins().iadd(old, y),
                3..6 => {
                    let opcode = self.rng.choice(BINARY).unwrap();
                    let (inst, dfg) = self.builder.ins().Binary(opcode, self.ty, x, y);
                    dfg.first_result(inst)
                }
                6 => {
                    let wide = self.ty.double_width().unwrap();
                    let x = self.builder.ins().sextend(wide, x);
                    let y = self.builder.ins().uextend(wide, y);
                    let sum = self.builder.ins().iadd(x, y);
                    self.builder.ins().ireduce(self.ty, sum)
                }
                7..10 => {
                    self.test(x, first, second);
                    self.builder.switch_to_block(first);
                    if kind == 7 {
                        self.statements(depth + 1);
                        self.builder.ins().jump(second, &[]);
                    } else {
                        self.builder.ins().return_(&[]);
                    }
                    self.builder.switch_to_block(second);
                    continue;
                }
                _ => {
                    self.builder.ins().jump(first, &[]);
                    self.builder.switch_to_block(first);
                    let counter = self.builder.use_var(variable);
                    self.test(counter, second, third);
                    self.builder.switch_to_block(second);
                    self.statements(depth + 1);
                    let step = self.rng.choice([1, 1, 1, -1, -1, 2, -3]).unwrap();
                    let next = self.builder.ins().iadd_imm_s(counter, step);
                    self.builder.def_var(variable, next);
                    self.builder.ins().jump(first, &[]);
                    self.builder.switch_to_block(third);
                    continue;
                }
            };
            self.builder.def_var(variable, new);
        }
    }
}

/// A function of `i8`s has one parameter, so that it can be run on every input.
fn random_function(rng: &mut Rng, ty: Type, has_checks: bool) -> Function {
    let mut func = Function::new();
    let mut context = FunctionBuilderContext::new();
    func.signature.params = vec![AbiParam::new(ty); if ty == I8 { 1 } else { 2 }];
    let mut builder = FunctionBuilder::new(&mut func, &mut context);
    let entry = builder.create_block();
    let variables = [(); 4].map(|()| builder.declare_var(ty));
    builder.append_block_params_for_function_params(entry);
    builder.switch_to_block(entry);
    // The prover sees no relation between these, and there is hardly any.
    let input = builder.block_params(entry)[0];
    let scrambled = builder.ins().imul_imm_u(input, 37);
    let second = builder
        .block_params(entry)
        .get(1)
        .copied()
        .unwrap_or_else(|| builder.ins().bitrev(scrambled));
    let starts = [
        input,
        second,
        builder.ins().iconst(ty, 0),
        builder.ins().iconst(ty, rng.i64(-2..9)),
    ];
    for (variable, start) in variables.into_iter().zip(starts) {
        builder.def_var(variable, start);
    }
    let mut generator = Generator {
        builder,
        rng,
        ty,
        variables,
        has_checks,
    };
    generator.statements(0);
    generator.statements(0);
    generator.builder.ins().return_(&[]);
    testing::finish(generator.builder);
    func
}

/// Calls `observe` before each instruction that runs.
fn execute(
    func: &Function,
    input: u128,
    max_blocks: usize,
    mut observe: impl FnMut(Inst, &Values),
) {
    let mut values = testing::entry_values(func, [input]);
    let mut block = clif::entry(func);
    for _ in 0..max_blocks {
        let branch = clif::terminator(func, block);
        for inst in func
            .layout
            .block_insts(block)
            .filter(|&inst| inst != branch)
        {
            observe(inst, &values);
            if let InstructionData::CondTrap { opcode, arg, .. } = func.dfg.insts[inst] {
                if (values[arg].bits() == 0) == (opcode == Opcode::Trapz) {
                    return;
                }
                continue;
            }
            let Some(value) = testing::compute(func, inst, &values) else {
                return;
            };
            values[func.dfg.first_result(inst)] = value;
        }
        observe(branch, &values);
        let Some(edge) = testing::chosen_edge(func, block, &values) else {
            return;
        };
        block = testing::follow(func, edge, &mut values);
    }
}

/// The prover's answer that `x cond y` is `truth`.
#[derive(Clone, Copy)]
struct Comparison {
    cond: IntCC,
    x: Value,
    y: Value,
    truth: bool,
}

/// What the prover says at the end of each block.
struct Answers {
    claims: SecondaryMap<Block, Vec<Comparison>>,
    ranges: SecondaryMap<Block, Vec<(Value, Range)>>,
}

/// Returns how many questions it asked, and how many were answered.
fn with_answers(seed: u64, ty: Type, check: impl FnOnce(&Function, &Answers)) -> (usize, usize) {
    let mut rng = testing::scrambled_rng(seed);
    testing::with_analyses(random_function(&mut rng, ty, false), |analyses| {
        let answers = ask_in_each_block(analyses, ty, &mut rng);
        check(analyses.func, &answers);
        let asked = analyses.cfg.order().len() * QUESTIONS_PER_BLOCK;
        let answered = answers.claims.values().map(Vec::len).sum();
        (asked, answered)
    })
}

/// Asks random questions about the values of type `ty`.
fn ask_in_each_block(analyses: Analyses, ty: Type, rng: &mut Rng) -> Answers {
    let Analyses { func, cfg, .. } = analyses;
    let mut prover = Prover::new(Gated::new(analyses, Form::Numbered));
    let mut claims = SecondaryMap::<Block, Vec<_>>::new();
    let mut ranges = SecondaryMap::<Block, Vec<_>>::new();
    for &block in cfg.order() {
        let dominators =
            std::iter::successors(Some(block), |&block| cfg.dominators().parent(block));
        let defined = |block| {
            func.layout
                .block_insts(block)
                .flat_map(|inst| func.dfg.inst_results(inst))
                .chain(func.dfg.block_params(block))
        };
        let values: Vec<_> = dominators
            .flat_map(defined)
            .copied()
            .filter(|&value| func.dfg.value_type(value) == ty)
            .collect();
        let varying: Vec<_> = values
            .iter()
            .copied()
            .filter(|&value| Constant::of(func, value).is_none())
            .collect();
        for _ in 0..QUESTIONS_PER_BLOCK {
            let cond = *rng.choice(IntCC::all()).unwrap();
            let x = *rng.choice(&varying).unwrap();
            let y = *rng.choice(&values).unwrap();
            let [lhs, rhs] = [x, y].map(|value| prover.seen_at(value, block));
            prover.at(Point::end_of(block));
            if let Some(truth) = prover.compare(cond, lhs, rhs, Effort::Full) {
                claims[block].push(Comparison { cond, x, y, truth });
            }
            if let Some(range) = prover.range(lhs) {
                ranges[block].push((x, range));
            }
        }
    }
    Answers { claims, ranges }
}

fn check_on_every_input(seed: u64, func: &Function, Answers { claims, ranges }: &Answers) {
    for input in 0..256 {
        execute(func, input, MAX_BLOCKS_RUN, |inst, values| {
            if !func.dfg.insts[inst].opcode().is_terminator() {
                return;
            }
            let block = clif::block_of(func, inst);
            for &Comparison { cond, x, y, truth } in &claims[block] {
                assert_eq!(
                    fold::compare(cond, values[x], values[y]),
                    truth,
                    "seed {seed}: {x} {cond} {y} in {block} on {input} of {func}"
                );
            }
            for &(x, range) in &ranges[block] {
                assert_eq!(
                    range.union(Range::of(values[x])),
                    range,
                    "seed {seed}: {x} in {block} on {input} of {func}"
                );
            }
        });
    }
}

fn ask(min_questions: usize) {
    let mut asked = 0;
    let mut answered = 0;
    let mut seed = 0;
    while asked < min_questions {
        let (questions, answers) = with_answers(seed, I8, |func, answers| {
            check_on_every_input(seed, func, answers)
        });
        asked += questions;
        answered += answers;
        seed += 1;
    }
    println!(
        "{asked} questions about {seed} functions, {} unknown",
        asked - answered
    );
    assert!(answered > asked / 4);
}

#[test]
fn every_answer_holds_on_every_input() {
    ask(60_000);
}

#[test]
#[ignore = "takes minutes"]
fn a_million_answers_hold_on_every_input() {
    ask(1_000_000);
}
