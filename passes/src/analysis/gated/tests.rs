//! Evaluates the gated form of random functions directly, and compares it with their execution.

use std::collections::HashMap;

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8, I32, I64};
use cranelift_codegen::ir::{
    AbiParam, InstBuilder, JumpTableData, MemFlagsData, StackSlotData, StackSlotKind,
};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext};

use super::*;
use crate::analysis::Cache;
use crate::analysis::control::tests::random_flows;
use crate::analysis::memory::State;
use crate::clif::access::Access;
use crate::clif::fold::{self, Folded};
use crate::clif::target::Target;
use crate::program::Scope;
use crate::program::{CallGraph, PreparedFunction};
use crate::testing::{self, LITTLE_ENDIAN};

const MAX_BLOCKS_RUN: u32 = 30;

/// Four `i8` variables and a slot of four bytes, on the graph `shape`. There are few kinds of
/// statement, and most are made to a pair of variables at once, so that congruences abound.
fn random_function(shape: &ControlFlow, rng: &mut fastrand::Rng) -> Function {
    let (mut func, mut context) = (Function::new(), FunctionBuilderContext::new());
    func.signature.params = vec![AbiParam::new(I8); 2];
    let mut b = FunctionBuilder::new(&mut func, &mut context);
    let slot = b.create_sized_stack_slot(StackSlotData::new(StackSlotKind::ExplicitSlot, 4, 0));
    let variables = [(); 4].map(|()| b.declare_var(I8));
    (0..shape.size()).for_each(|_| _ = b.create_block());
    b.append_block_params_for_function_params(shape.entry());
    for &block in shape.order() {
        b.switch_to_block(block);
        if block == shape.entry() {
            variables
                .iter()
                .zip([0, 0, 1, 1])
                .for_each(|(&variable, position)| {
                    b.def_var(variable, b.block_params(block)[position])
                });
        }
        for _ in 0..rng.usize(..3) {
            let (kind, first, other, number) = (
                rng.u8(..9),
                2 * rng.usize(..2),
                variables[rng.usize(..4)],
                rng.i64(-1..3),
            );
            let (y, cond) = (b.use_var(other), *rng.choice(IntCC::all()).unwrap());
            for &variable in &variables[first..first + 1 + usize::from(rng.u8(..4) != 0)] {
                let (x, base, flags) = (
                    b.use_var(variable),
                    b.ins().stack_addr(I64, slot, 0),
                    MemFlagsData::trusted(),
                );
                let index = b.ins().uextend(I64, y);
                let index = if number < 0 {
                    b.ins().band_imm_u(index, 3)
                } else {
                    b.ins().iconst(I64, number)
                };
                let address = b.ins().iadd(base, index);
                let new = match kind {
                    0 | 1 => b.ins().iadd_imm_s(x, number),
                    2 => b.ins().imul(y, x),
                    3 => b.ins().iconst(I8, number),
                    4 => b.ins().icmp(cond, x, y),
                    5 => b.ins().select(y, x, y),
                    6 | 7 => b.ins().load(I8, flags, address, 0),
                    _ => {
                        b.ins().store(flags, x, address, 0);
                        x
                    }
                };
                b.def_var(variable, new);
            }
        }
        let x = b.use_var(variables[rng.usize(..4)]);
        match *shape.successors(block) {
            [] => b.ins().return_(&[]),
            [next] => b.ins().jump(next, &[]),
            [yes, no] => {
                let condition =
                    b.ins()
                        .icmp_imm_s(*rng.choice(IntCC::all()).unwrap(), x, rng.i64(-1..4));
                b.ins().brif(condition, yes, &[], no, &[])
            }
            ref targets => {
                let edges: Vec<_> = targets
                    .iter()
                    .map(|&target| b.func.dfg.block_call(target, &[]))
                    .collect();
                let (table, index) = (
                    b.create_jump_table(JumpTableData::new(edges[0], &edges[1..])),
                    b.ins().uextend(I32, x),
                );
                b.ins().br_table(index, table)
            }
        };
    }
    testing::finish(b);
    func
}

/// The iteration of each enclosing loop, from the outermost. A tangled loop stays at 0.
type Iterations = Vec<u32>;

/// What an execution has seen so far, which gives the leaves of the graph their meanings.
#[derive(Default)]
struct History {
    values: HashMap<(Value, Iterations), u128>,
    memory_at_start: HashMap<(Block, Iterations), u128>,
    last_iteration: HashMap<(Block, Iterations), u32>,
}

struct Evaluator<'a, 'b> {
    gated: &'a mut Gated<'b>,
    history: &'a History,
    known: HashMap<(Node, Iterations), u128>,
}

fn operate(data: &InstructionData, ty: cranelift_codegen::ir::Type, operands: &[Constant]) -> u128 {
    match (data, fold::fold(data, ty, operands)) {
        (InstructionData::StackAddr { .. }, _) => 0,
        (InstructionData::UnaryImm { imm, .. }, _) => imm.bits() as u64 as u128,
        (_, Some(Folded::One(result))) => result.bits(),
        other => unreachable!("{other:?}"),
    }
}

fn with_byte(memory: u128, address: u128, byte: u128) -> u128 {
    memory & !(0xff << (8 * (address % 4))) | byte << (8 * (address % 4))
}

impl Evaluator<'_, '_> {
    fn evaluate(&mut self, node: Node, at: &[u32]) -> u128 {
        let at = &at[..self.gated.graph.level(node) as usize];
        if let Some(&known) = self.known.get(&(node, at.to_vec())) {
            return known;
        }
        let graph::Term { kind, ty, operands } = self.gated.graph[node].clone();
        let (outer, last) = at
            .split_last()
            .map_or((at, 0), |(&last, outer)| (outer, last));
        let mut constants = |count| -> Vec<_> {
            let constant = |&operand| (self.evaluate(operand, at), self.gated.graph[operand].ty);
            operands[..count]
                .iter()
                .map(constant)
                .map(|(bits, ty)| Constant::new(if ty == UNTYPED { I32 } else { ty }, bits))
                .collect()
        };
        let result = match kind {
            Kind::Never => u128::MAX,
            Kind::Constant(constant) => constant.bits(),
            Kind::Opaque(value) => self
                .history
                .values
                .get(&(value, at.to_vec()))
                .copied()
                .unwrap_or(0),
            Kind::Operation(data, _) => operate(&data, ty, &constants(operands.len())),
            Kind::Test(cond) => constants(2)
                .chunks(2)
                .all(|pair| fold::compare(cond, pair[0], pair[1]))
                .into(),
            Kind::Gamma | Kind::Branch { is_table: false } => {
                let arm = operands[1 + usize::from(constants(1)[0].bits() == 0)];
                self.evaluate(arm, at)
            }
            Kind::Branch { .. } => {
                let arm = *operands[2..]
                    .get(constants(1)[0].bits() as usize)
                    .unwrap_or(&operands[1]);
                self.evaluate(arm, at)
            }
            Kind::Mu(..) if last == 0 => self.evaluate(operands[0], at),
            Kind::Mu(_, recurrence) => match (self.gated.next(node), recurrence) {
                (Some(next), _) => self.evaluate(next, &[outer, &[last - 1]].concat()),
                // The back edges lie beyond a tangle.
                (None, Recurrence::Param(param)) => self
                    .history
                    .values
                    .get(&(param, at.to_vec()))
                    .copied()
                    .unwrap_or(0),
                (None, Recurrence::Memory(_, header)) => self
                    .history
                    .memory_at_start
                    .get(&(header, at.to_vec()))
                    .copied()
                    .unwrap_or(0),
                (None, Recurrence::Step(_)) => unreachable!("a step needs no gate"),
            },
            Kind::Eta(_) => {
                let exit = (0..MAX_BLOCKS_RUN).find(|&iteration| {
                    self.evaluate(operands[0], &[at, &[iteration]].concat()) != 0
                });
                let mut inside = [at, &[exit.unwrap_or(0)]].concat();
                // The η of a tangled loop leaves the loops within it too.
                if let Kind::Exits(header) = self.gated.graph[operands[0]].kind
                    && self.gated.is_in_opaque_loop(header)
                {
                    inside.resize(
                        inside
                            .len()
                            .max(self.gated.graph.level(operands[1]) as usize),
                        0,
                    );
                }
                self.evaluate(operands[1], &inside)
            }
            Kind::Exits(header) => self
                .history
                .last_iteration
                .get(&(header, outer.to_vec()))
                .is_none_or(|&known| known == last)
                .into(),
            Kind::Memory(partition, state) => match (self.gated.explain(partition, state), state) {
                (Some(explanation), _) => self.evaluate(explanation, at),
                (None, State::Merge(block)) => self
                    .history
                    .memory_at_start
                    .get(&(block, at.to_vec()))
                    .copied()
                    .unwrap_or(0),
                (None, _) => 0,
            },
            Kind::Access => constants(2)
                .chunks(2)
                .map(|pair| pair[0].bits() >> (8 * (pair[1].bits() % 4)) & 0xff)
                .sum(),
            Kind::Update => constants(3)
                .chunks(3)
                .map(|all| with_byte(all[0].bits(), all[1].bits(), all[2].bits()))
                .sum(),
            Kind::HiddenUpdate => unreachable!("there are no calls"),
        };
        self.known.insert((node, at.to_vec()), result);
        result
    }
}

/// Runs the function, and after each block compares its values with their terms. Returns how many
/// of those were not simply looked up.
fn run_and_compare(gated: &mut Gated, mut arguments: Vec<u128>) -> usize {
    let (func, cfg, nest) = (gated.func, gated.cfg, gated.cfg.loops());
    let (mut history, mut values, mut counts) = (
        History::default(),
        HashMap::new(),
        HashMap::<Loop, u32>::new(),
    );
    let (mut block, mut memory, mut compared) = (cfg.entry(), 0, 0);
    for _ in 0..MAX_BLOCKS_RUN {
        let mut at: Iterations = nest
            .around(block)
            .map(|lp| counts.get(&lp).copied().unwrap_or(0))
            .collect();
        at.reverse();
        if let Some((&last, outer)) = at.split_last()
            && cfg.is_header(block)
        {
            history.last_iteration.insert((block, outer.to_vec()), last);
        }
        history.memory_at_start.insert((block, at.clone()), memory);
        let mut defined: Vec<_> = func
            .dfg
            .block_params(block)
            .iter()
            .copied()
            .zip(arguments)
            .collect();
        values.extend(defined.iter().copied());
        for inst in func
            .layout
            .block_insts(block)
            .filter(|&inst| !func.dfg.insts[inst].opcode().is_terminator())
        {
            let result = match Access::of(func, inst, &[]) {
                Some(Access {
                    address,
                    stored: Some(value),
                    ..
                }) => {
                    memory = with_byte(memory, values[&address], values[&value]);
                    continue;
                }
                Some(load) => memory >> (8 * values[&load.address]) & 0xff,
                None => {
                    let constant =
                        |&arg: &Value| Constant::new(func.dfg.value_type(arg), values[&arg]);
                    let operands: Vec<_> = func.dfg.inst_args(inst).iter().map(constant).collect();
                    let ty = func.dfg.value_type(func.dfg.first_result(inst));
                    operate(&func.dfg.insts[inst], ty, &operands)
                }
            };
            values.insert(func.dfg.first_result(inst), result);
            defined.push((func.dfg.first_result(inst), result));
        }
        history.values.extend(
            defined
                .iter()
                .map(|&(value, bits)| ((value, at.clone()), bits)),
        );

        let mut evaluator = Evaluator {
            gated,
            history: &history,
            known: HashMap::new(),
        };
        for (value, bits) in defined {
            let gated = &mut *evaluator.gated;
            let term = match func.dfg.value_def(value).inst() {
                _ if gated.tables.form.is_normalised() => Some(gated.node(value)),
                Some(inst) => gated.explain_load(inst),
                None => gated.gate_of(value),
            };
            if let Some(term) = term.filter(|&term| gated.graph[term].kind != Kind::Opaque(value)) {
                assert_eq!(
                    evaluator.evaluate(term, &at),
                    bits,
                    "{value} at {at:?} in {func}"
                );
                compared += 1;
            }
        }

        let branch = clif::terminator(func, block);
        let index = edges::selector(func, branch)
            .map_or(0, |selector| edges::taken(func, branch, values[&selector]));
        let Some(&next) = cfg.successors(block).get(index) else {
            break;
        };
        arguments = Edge::new(block, index)
            .args(func)
            .map(|arg| values[&arg.as_value().unwrap()])
            .collect();
        counts.retain(|&lp, _| nest.contains(lp, next));
        if let Some(lp) = nest
            .innermost(next)
            .filter(|&lp| cfg.retreats(block, next) && !gated.tables.is_opaque_loop[lp])
        {
            *counts.entry(lp).or_default() += 1;
        }
        block = next;
    }
    compared
}

#[test]
fn every_term_evaluates_to_what_execution_computes() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut compared, mut twins) = (0, 0);
    for shape in random_flows() {
        let mut program = CallGraph::default();
        let id = program.add(
            None,
            PreparedFunction::new(random_function(&shape, &mut rng), Target::UNKNOWN),
            true,
        );
        let (func, scope) = (program.body(id), Scope::new(&program, id));
        for form in [
            Form::Numbered,
            Form::Partial,
            Form::Thinned,
            Form::Unthinned,
        ] {
            let cache = Cache::default();
            let analyses = Analyses::new(func, &scope, LITTLE_ENDIAN, &cache);
            let mut gated = Gated::new(analyses, form);
            twins += gated.tables.twins.len();
            compared += (0..3)
                .map(|_| run_and_compare(&mut gated, vec![rng.u128(..5), rng.u128(..256)]))
                .sum::<usize>();
        }
    }
    assert!(compared > 100_000 && twins > 100, "{compared} {twins}");
}
