//! Runs random loops of bit operations, and checks each known bit against the values that occur.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{AbiParam, Function, InstBuilder, TrapCode, Type};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext, Variable};
use fastrand::Rng;

use super::*;
use crate::analysis::constants::Established;
use crate::testing::{self, Values};

const FUNCTIONS: u64 = 600;
const RUNS_PER_FUNCTION: usize = 12;
const MAX_EDGES_PER_RUN: usize = 40;
const VARIABLES: usize = 3;

/// A number of the kind that tags, masks and shifts are made of.
fn some_bits(rng: &mut Rng) -> i64 {
    match rng.u8(..6) {
        0 => rng.i64(..),
        1 => 1 << rng.u32(..64),
        2 => -1 << rng.u32(..64),
        _ => rng.i64(-2..9),
    }
}

struct Generator<'a> {
    builder: FunctionBuilder<'a>,
    rng: &'a mut Rng,
    ty: Type,
    variables: Vec<Variable>,
}

impl Generator<'_> {
    fn constant(&mut self) -> Value {
        let bits = some_bits(self.rng) as u64 & all_bits(self.ty);
        self.builder.ins().iconst(self.ty, bits as i64)
    }

    fn expression(&mut self, depth: u32) -> Value {
        use Opcode::*;
        if depth == 0 {
            let variable = *self.rng.choice(&self.variables).unwrap();
            return self.builder.use_var(variable);
        }
        let x = self.expression(depth - 1);
        let y = if self.rng.u8(..3) == 0 {
            self.expression(0)
        } else {
            self.constant()
        };
        match self.rng.u8(..14) {
            0 => self.builder.ins().bnot(x),
            1 => self.builder.ins().ineg(x),
            2 => {
                let condition = self.condition();
                self.builder.ins().select(condition, x, y)
            }
            3 if self.ty != I8 => {
                let byte = self.builder.ins().ireduce(I8, x);
                let opcode = self.rng.choice([Uextend, Sextend]).unwrap();
                let (inst, dfg) = self.builder.ins().Unary(opcode, self.ty, byte);
                dfg.first_result(inst)
            }
            _ => {
                let opcodes = [Band, Band, Bor, Bxor, Iadd, Isub, Imul, Ishl, Ushr, Sshr];
                let opcode = self.rng.choice(opcodes).unwrap();
                let (inst, dfg) = self.builder.ins().Binary(opcode, self.ty, x, y);
                dfg.first_result(inst)
            }
        }
    }

    fn condition(&mut self) -> Value {
        let depth = self.rng.u32(..3);
        let x = self.expression(depth);
        let cond = match self.rng.u8(..4) {
            0 => return x,
            1 => *self.rng.choice(IntCC::all()).unwrap(),
            _ => self.rng.choice([IntCC::Equal, IntCC::NotEqual]).unwrap(),
        };
        let y = self.constant();
        self.builder.ins().icmp(cond, x, y)
    }

    fn fill(&mut self, block: Block, targets: &[Block]) {
        self.builder.switch_to_block(block);
        for _ in 0..self.rng.u8(..3) {
            let variable = *self.rng.choice(&self.variables).unwrap();
            let depth = self.rng.u32(1..3);
            let value = self.expression(depth);
            self.builder.def_var(variable, value);
        }
        if self.rng.u8(..8) == 0 {
            let condition = self.condition();
            self.builder
                .ins()
                .trapz(condition, TrapCode::unwrap_user(1));
        }
        let condition = self.condition();
        let [yes, no] = [(); 2].map(|()| *self.rng.choice(targets).unwrap());
        self.builder.ins().brif(condition, yes, &[], no, &[]);
    }
}

/// A few blocks that branch to each other at random, and never return.
fn random_function(rng: &mut Rng) -> Function {
    let ty = rng.choice([I8, I8, I16, I32, I64]).unwrap();
    let mut func = Function::new();
    func.signature.params = vec![AbiParam::new(ty); VARIABLES];
    let mut context = FunctionBuilderContext::new();
    let mut builder = FunctionBuilder::new(&mut func, &mut context);
    let blocks = [(); 6].map(|()| builder.create_block());
    builder.append_block_params_for_function_params(blocks[0]);
    builder.switch_to_block(blocks[0]);
    let mut variables = Vec::new();
    for param in builder.block_params(blocks[0]).to_vec() {
        let variable = builder.declare_var(ty);
        builder.def_var(variable, param);
        variables.push(variable);
    }
    let mut generator = Generator {
        builder,
        rng,
        ty,
        variables,
    };
    for block in blocks {
        generator.fill(block, &blocks[1..]);
    }
    testing::finish(generator.builder);
    func
}

/// Calls `see` with each edge that a run takes, and the values just before it.
fn run(func: &Function, rng: &mut Rng, mut see: impl FnMut(Edge, &Values)) {
    let arguments = [(); VARIABLES].map(|()| some_bits(rng) as u128);
    let mut values = testing::entry_values(func, arguments);
    let mut block = clif::entry(func);
    for _ in 0..MAX_EDGES_PER_RUN {
        for inst in func.layout.block_insts(block) {
            if let InstructionData::CondTrap { arg, .. } = func.dfg.insts[inst]
                && values[arg].bits() == 0
            {
                return;
            }
            testing::compute_all(func, [inst], &mut values);
        }
        let edge = testing::chosen_edge(func, block, &values).unwrap();
        see(edge, &values);
        block = testing::follow(func, edge, &mut values);
    }
}

fn for_random_functions(mut test: impl FnMut(u64, Analyses, &mut Rng)) {
    for seed in 0..FUNCTIONS {
        let mut rng = testing::scrambled_rng(seed);
        let func = random_function(&mut rng);
        testing::with_analyses(func, |analyses| test(seed, analyses, &mut rng));
    }
}

/// The computed values whose definitions dominate the end of `block`.
fn available_at_end(analyses: Analyses, block: Block) -> Vec<Value> {
    let Analyses { func, cfg, .. } = analyses;
    let dominators = std::iter::successors(Some(block), |&block| cfg.dominators().parent(block));
    let values = dominators.flat_map(|block| clif::values_of(func, block));
    values
        .filter(|&value| Constant::of(func, value).is_none())
        .collect()
}

#[test]
fn a_value_has_its_known_bits_along_every_edge() {
    let mut confirmed = 0;
    for_random_functions(|seed, analyses, rng| {
        let Analyses { func, cfg, .. } = analyses;
        let roots = cfg
            .order()
            .iter()
            .flat_map(|&block| clif::values_of(func, block));
        let bits = Bits::solve(analyses, roots);
        for _ in 0..RUNS_PER_FUNCTION {
            run(func, rng, |edge, values| {
                for value in available_at_end(analyses, edge.from) {
                    let known = bits.along(value, edge);
                    let actual = KnownBits::of(values[value]);
                    assert!(
                        actual.implies(known),
                        "seed {seed}: {value} is not {known:x?} in {func}"
                    );
                    let is_param = func.dfg.value_def(value).inst().is_none();
                    confirmed += usize::from(is_param && known.mask() != 0);
                }
            });
        }
    });
    testing::assert_enough("parameters with known bits", confirmed, 20_000);
}

#[test]
fn what_a_test_implies_is_so() {
    let mut confirmed = 0;
    for_random_functions(|seed, Analyses { func, .. }, rng| {
        for _ in 0..RUNS_PER_FUNCTION {
            run(func, rng, |edge, values| {
                let condition = func.dfg.inst_args(clif::terminator(func, edge.from))[0];
                for (value, known) in implied_by(func, condition, edge.index == 0) {
                    let actual = KnownBits::of(values[value]);
                    assert!(
                        actual.implies(known),
                        "seed {seed}: {value} is not {known:x?} in {func}"
                    );
                    confirmed += 1;
                }
            });
        }
    });
    testing::assert_enough("implied facts", confirmed, 20_000);
}

#[test]
fn a_constant_that_a_branch_establishes_is_the_value() {
    let mut confirmed = 0;
    for_random_functions(|seed, analyses, rng| {
        let Analyses { func, cfg, .. } = analyses;
        let established = Established::new(func, cfg);
        for _ in 0..RUNS_PER_FUNCTION {
            run(func, rng, |edge, values| {
                for value in available_at_end(analyses, edge.from) {
                    if let Some(constant) = established.along(value, edge) {
                        assert!(values[value] == constant, "seed {seed}: {value} in {func}");
                        confirmed += 1;
                    }
                }
            });
        }
    });
    testing::assert_enough("established constants", confirmed, 20_000);
}
