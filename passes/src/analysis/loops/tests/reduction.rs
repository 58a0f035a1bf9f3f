//! Holds reductions to what their loops compute when the iterations run in other orders.

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I8;
use cranelift_codegen::ir::{AbiParam, Function, InstBuilder, InstructionData, Opcode, Value};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext, Variable};
use fastrand::Rng;

use super::{End, run};
use crate::analysis::gated::{Focus, Gated};
use crate::analysis::loops::Reduction;
use crate::clif;
use crate::clif::constant::Constant;
use crate::clif::fold::{self, Folded};
use crate::testing::{self, assert_enough};

const LOOPS: u64 = 4000;
const ITERATIONS: i64 = 8;
/// Each operation, with the operand that leaves the other as it is.
const OPERATIONS: [(Opcode, i64); 10] = [
    (Opcode::Iadd, 0),
    (Opcode::Isub, 0),
    (Opcode::Imul, 1),
    (Opcode::Band, -1),
    (Opcode::Bor, 0),
    (Opcode::Bxor, 0),
    (Opcode::Smin, 127),
    (Opcode::Smax, -128),
    (Opcode::Umin, -1),
    (Opcode::Umax, 0),
];

fn neutral(opcode: Opcode) -> i64 {
    let operation = OPERATIONS.into_iter().find(|&(other, _)| other == opcode);
    operation.unwrap().1
}

struct Generator<'a> {
    builder: FunctionBuilder<'a>,
    rng: &'a mut Rng,
    /// The operation of most steps.
    opcode: Opcode,
    total: Variable,
    /// The total as it was an iteration earlier.
    previous: Variable,
}

impl Generator<'_> {
    /// Mostly a function of `element`, and now and then one of the total.
    fn operand(&mut self, element: Value) -> Value {
        let source = match self.rng.u8(..12) {
            0 => self.builder.use_var(self.total),
            1 => self.builder.use_var(self.previous),
            _ => element,
        };
        let rotated = self.builder.ins().rotl_imm_u(source, self.rng.i64(1..8));
        self.builder.ins().bxor_imm_u(rotated, self.rng.i64(1..128))
    }

    fn test(&mut self, x: Value, y: Value) -> Value {
        let cond = *self.rng.choice(IntCC::all()).unwrap();
        self.builder.ins().icmp(cond, x, y)
    }

    fn step(&mut self, total: Value, operand: Value) -> Value {
        let opcode = if self.rng.u8(..8) == 0 {
            self.rng.choice(OPERATIONS).unwrap().0
        } else {
            self.opcode
        };
        let mut operands = [total, operand];
        self.rng.shuffle(&mut operands);
        let (inst, dfg) = self
            .builder
            .ins()
            .Binary(opcode, I8, operands[0], operands[1]);
        dfg.first_result(inst)
    }

    fn statement(&mut self, element: Value, depth: u32) {
        let total = self.builder.use_var(self.total);
        let operand = self.operand(element);
        match self.rng.u8(..if depth < 2 { 8 } else { 5 }) {
            0..3 => {
                let next = self.step(total, operand);
                self.builder.def_var(self.total, next);
            }
            3 => {
                let is_kept = self.test(total, operand);
                let next = self.builder.ins().select(is_kept, total, operand);
                self.builder.def_var(self.total, next);
            }
            4 => {
                let stepped = self.step(total, element);
                let is_taken = self.test(operand, element);
                let next = self.builder.ins().select(is_taken, stepped, total);
                self.builder.def_var(self.total, next);
            }
            5 | 6 => self.conditional(element, operand, depth),
            _ => self.inner_loop(element, operand, depth),
        }
    }

    fn conditional(&mut self, element: Value, operand: Value, depth: u32) {
        let then = self.builder.create_block();
        let join = self.builder.create_block();
        let chosen = self.builder.append_block_param(join, I8);
        let is_taken = self.test(operand, element);
        self.builder
            .ins()
            .brif(is_taken, then, &[], join, &[element.into()]);
        self.builder.switch_to_block(then);
        self.statement(element, depth + 1);
        let other = self.operand(element);
        self.builder.ins().jump(join, &[other.into()]);
        self.builder.switch_to_block(join);
        if self.rng.bool() {
            self.statement(chosen, depth + 1);
        }
    }

    /// Counts down from the low bits of `operand`.
    fn inner_loop(&mut self, element: Value, operand: Value, depth: u32) {
        let header = self.builder.create_block();
        let exit = self.builder.create_block();
        let counter = self.builder.append_block_param(header, I8);
        let start = self.builder.ins().band_imm_u(operand, 3);
        self.builder.ins().jump(header, &[start.into()]);
        self.builder.switch_to_block(header);
        let inner_element = self.builder.ins().iadd(element, counter);
        self.statement(inner_element, depth + 1);
        let next = self.builder.ins().iadd_imm_s(counter, -1);
        self.builder
            .ins()
            .brif(counter, header, &[next.into()], exit, &[]);
        self.builder.switch_to_block(exit);
    }
}

/// Returns a function and its total's parameter. The function takes the first total, a seed for the
/// elements, and a key that permutes them.
fn random_loop(rng: &mut Rng) -> (Function, Value) {
    let mut func = Function::new();
    func.signature.params = vec![AbiParam::new(I8); 3];
    func.signature.returns = vec![AbiParam::new(I8)];
    let mut context = FunctionBuilderContext::new();
    let mut builder = FunctionBuilder::new(&mut func, &mut context);
    let [entry, header, exit] = [(); 3].map(|()| builder.create_block());
    builder.append_block_params_for_function_params(entry);
    let [start, seed, key] = builder.block_params(entry).try_into().unwrap();
    let [counter, param, lagging] = [(); 3].map(|()| builder.append_block_param(header, I8));
    builder.switch_to_block(entry);
    let zero = builder.ins().iconst(I8, 0);
    builder
        .ins()
        .jump(header, &[zero.into(), start.into(), zero.into()]);

    builder.switch_to_block(header);
    let total = builder.declare_var(I8);
    builder.def_var(total, param);
    let previous = builder.declare_var(I8);
    builder.def_var(previous, lagging);
    let index = builder.ins().bxor(counter, key);
    let shifted = builder.ins().iadd(index, seed);
    let element = builder.ins().imul_imm_u(shifted, 77);
    let mut generator = Generator {
        builder,
        opcode: rng.choice(OPERATIONS).unwrap().0,
        rng,
        total,
        previous,
    };
    for _ in 0..generator.rng.u8(1..3) {
        generator.statement(element, 0);
    }

    let mut builder = generator.builder;
    let result = builder.use_var(total);
    let next = builder.ins().iadd_imm_s(counter, 1);
    let stays = builder
        .ins()
        .icmp_imm_u(IntCC::UnsignedLessThan, next, ITERATIONS);
    let arguments = [next.into(), result.into(), param.into()];
    builder.ins().brif(stays, header, &arguments, exit, &[]);
    builder.switch_to_block(exit);
    builder.ins().return_(&[result]);
    testing::finish(builder);
    (func, param)
}

fn result_of(func: &Function, start: i64, seed: i64, key: i64) -> Constant {
    let mut result = None;
    let end = run(func, &[start, seed, key], 10_000, |inst, values| {
        if func.dfg.insts[inst].opcode().is_return() {
            result = Some(values[func.dfg.inst_args(inst)[0]]);
        }
    });
    assert!(end == End::Returned);
    result.unwrap()
}

/// The result must be that of one run from the neutral value, combined with the first total.
fn check(func: &Function, param: Value, opcode: Opcode, rng: &mut Rng) {
    let operation = InstructionData::Binary {
        opcode,
        args: [param; 2],
    };
    for _ in 0..3 {
        let seed = rng.i64(0..256);
        let partial = result_of(func, neutral(opcode), seed, 0);
        for key in [0, rng.i64(1..ITERATIONS), ITERATIONS - 1] {
            let start = rng.i64(0..256);
            let operands = [Constant::new(I8, start as u128), partial];
            let Some(Folded::One(expected)) = fold::fold(&operation, I8, &operands) else {
                panic!("{opcode} does not fold");
            };
            assert_eq!(
                result_of(func, start, seed, key),
                expected,
                "{opcode} in {func}"
            );
        }
    }
}

#[test]
fn the_iterations_of_a_reduction_may_run_in_any_order() {
    let mut confirmed = 0;
    let mut nested = 0;
    for seed in 0..LOOPS {
        let mut rng = testing::scrambled_rng(seed);
        let (func, param) = random_loop(&mut rng);
        testing::with_analyses(func, |analyses| {
            let func = analyses.func;
            // An opaque value stands for a load, or for a φ that got no gate.
            let has_opaque_values = rng.bool();
            let mut wanted = EntitySet::new();
            for &block in analyses.cfg.order() {
                let values = clif::values_of(func, block);
                wanted.extend(values.filter(|_| !has_opaque_values || rng.u8(..8) != 0));
            }
            let mut gated = Gated::of_values(analyses, Focus::All, &wanted);
            if let Some(reduction) = Reduction::of(&mut gated, param) {
                let identity = Constant::new(I8, neutral(reduction.opcode) as u128);
                assert_eq!(Reduction::identity(reduction.opcode, I8), identity);
                check(func, param, reduction.opcode, &mut rng);
                confirmed += 1;
                nested += usize::from(analyses.cfg.loops().all().count() > 1);
            }
        });
    }
    assert_enough("reductions", confirmed, 500);
    assert_enough("reductions with an inner loop", nested, 30);
}
