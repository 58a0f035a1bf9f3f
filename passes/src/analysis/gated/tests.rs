//! Evaluates the gated form of random functions directly, and compares it with their execution.

use std::collections::HashMap;

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8, I32, I64};
use cranelift_codegen::ir::{
    AbiParam, Inst, InstBuilder, InstructionData, JumpTableData, MemFlagsData, StackSlot,
    StackSlotData, StackSlotKind, Type,
};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext, Variable};
use fastrand::Rng;

use super::*;
use crate::analysis::control::tests::random_flows;
use crate::analysis::memory::State;
use crate::clif::access::Access;
use crate::clif::constant::Constant;
use crate::clif::edges::{self, Edge};
use crate::clif::fold::{self, Folded};
use crate::testing;

const MAX_BLOCKS_RUN: u32 = 30;

/// Builds a function of four `i8` variables and a slot of four bytes, on the graph `shape`.
fn random_function(shape: &ControlFlow, rng: &mut Rng) -> Function {
    let mut func = Function::new();
    func.signature.params = vec![AbiParam::new(I8); 2];
    let mut context = FunctionBuilderContext::new();
    let mut b = FunctionBuilder::new(&mut func, &mut context);
    let slot = b.create_sized_stack_slot(StackSlotData::new(StackSlotKind::ExplicitSlot, 4, 0));
    let variables = [(); 4].map(|()| b.declare_var(I8));
    for _ in 0..shape.size() {
        b.create_block();
    }
    b.append_block_params_for_function_params(shape.entry());
    for &block in shape.order() {
        b.switch_to_block(block);
        if block == shape.entry() {
            for (variable, position) in variables.into_iter().zip([0, 0, 1, 1]) {
                b.def_var(variable, b.block_params(block)[position]);
            }
        }
        for _ in 0..rng.usize(..3) {
            random_statement(&mut b, variables, slot, rng);
        }
        let tested = b.use_var(variables[rng.usize(..4)]);
        random_branch(&mut b, tested, shape.successors(block), rng);
    }
    testing::finish(b);
    func
}

/// There are few kinds of statement, and most are made to a pair of variables at once, so that
/// congruences abound.
fn random_statement(
    b: &mut FunctionBuilder,
    variables: [Variable; 4],
    slot: StackSlot,
    rng: &mut Rng,
) {
    let kind = rng.u8(..9);
    let first = 2 * rng.usize(..2);
    let other = variables[rng.usize(..4)];
    let number = rng.i64(-1..3);
    let y = b.use_var(other);
    let cond = *rng.choice(IntCC::all()).unwrap();
    let count = if rng.u8(..4) == 0 { 1 } else { 2 };
    let flags = MemFlagsData::trusted();
    for &variable in &variables[first..first + count] {
        let x = b.use_var(variable);
        let base = b.ins().stack_addr(I64, slot, 0);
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

fn random_branch(b: &mut FunctionBuilder, tested: Value, targets: &[Block], rng: &mut Rng) {
    match *targets {
        [] => b.ins().return_(&[]),
        [next] => b.ins().jump(next, &[]),
        [yes, no] => {
            let cond = *rng.choice(IntCC::all()).unwrap();
            let condition = b.ins().icmp_imm_s(cond, tested, rng.i64(-1..4));
            b.ins().brif(condition, yes, &[], no, &[])
        }
        _ => {
            let call = |&target: &Block| b.func.dfg.block_call(target, &[]);
            let calls: Vec<_> = targets.iter().map(call).collect();
            let table = b.create_jump_table(JumpTableData::new(calls[0], &calls[1..]));
            let index = b.ins().uextend(I32, tested);
            b.ins().br_table(index, table)
        }
    };
}

/// The iteration of each enclosing loop, from the outermost. An opaque loop stays at 0.
type Iterations = Vec<u32>;

/// What an execution has seen so far, which gives the leaves of the graph their meanings.
#[derive(Default)]
struct History {
    values: HashMap<(Value, Iterations), u128>,
    memory_at_start: HashMap<(Block, Iterations), u128>,
    last_iteration: HashMap<(Block, Iterations), u32>,
}

/// What has not been computed may be anything, so it reads as 0.
impl History {
    fn value(&self, value: Value, at: &[u32]) -> u128 {
        let key = (value, at.to_vec());
        self.values.get(&key).copied().unwrap_or(0)
    }

    fn memory(&self, block: Block, at: &[u32]) -> u128 {
        let key = (block, at.to_vec());
        self.memory_at_start.get(&key).copied().unwrap_or(0)
    }
}

struct Evaluator<'a, 'b> {
    gated: &'a mut Gated<'b>,
    history: &'a History,
    known: HashMap<(Node, Iterations), u128>,
}

fn operate(data: &InstructionData, ty: Type, operands: &[Constant]) -> u128 {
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
        let result = self.evaluate_term(node, at);
        self.known.insert((node, at.to_vec()), result);
        result
    }

    fn constants(&mut self, nodes: &[Node], at: &[u32]) -> Vec<Constant> {
        let mut constants = Vec::new();
        for &node in nodes {
            // Memory has four bytes.
            let ty = match self.gated.graph[node].ty {
                UNTYPED => I32,
                ty => ty,
            };
            constants.push(Constant::new(ty, self.evaluate(node, at)));
        }
        constants
    }

    fn bits(&mut self, node: Node, at: &[u32]) -> u128 {
        self.constants(&[node], at)[0].bits()
    }

    fn evaluate_term(&mut self, node: Node, at: &[u32]) -> u128 {
        let graph::Term { kind, ty, operands } = self.gated.graph[node].clone();
        let (&iteration, outer) = at.split_last().unwrap_or((&0, at));
        match kind {
            Kind::Never => u128::MAX,
            Kind::Constant(constant) => constant.bits(),
            Kind::Opaque(value) => self.history.value(value, at),
            Kind::Operation(data, _) => operate(&data, ty, &self.constants(&operands, at)),
            Kind::Test(cond) => {
                let sides = self.constants(&operands, at);
                fold::compare(cond, sides[0], sides[1]).into()
            }
            Kind::Gamma | Kind::Branch { is_table: false } => {
                let is_set = self.bits(operands[0], at) != 0;
                self.evaluate(operands[if is_set { 1 } else { 2 }], at)
            }
            Kind::Branch { is_table: true } => {
                let index = self.bits(operands[0], at) as usize;
                self.evaluate(*operands[2..].get(index).unwrap_or(&operands[1]), at)
            }
            Kind::Mu(..) if iteration == 0 => self.evaluate(operands[0], at),
            Kind::Mu(_, recurrence) => match (self.gated.next(node), recurrence) {
                (Some(next), _) => self.evaluate(next, &[outer, &[iteration - 1]].concat()),
                // The back edges lie beyond an opaque loop.
                (None, Recurrence::Param(param)) => self.history.value(param, at),
                (None, Recurrence::Memory(_, header)) => self.history.memory(header, at),
                (None, Recurrence::Step(_)) => unreachable!("a step needs no gate"),
            },
            Kind::Eta(_) => self.evaluate_eta(operands[0], operands[1], at),
            Kind::Exits(header) => {
                let last = self.history.last_iteration.get(&(header, outer.to_vec()));
                last.is_none_or(|&last| last == iteration).into()
            }
            Kind::Memory(partition, state) => match (self.gated.explain(partition, state), state) {
                (Some(explanation), _) => self.evaluate(explanation, at),
                (None, State::Merge(block)) => self.history.memory(block, at),
                (None, _) => 0,
            },
            Kind::Access => {
                let memory = self.bits(operands[0], at);
                let address = self.bits(operands[1], at);
                memory >> (8 * (address % 4)) & 0xff
            }
            Kind::Update => {
                let memory = self.bits(operands[0], at);
                let address = self.bits(operands[1], at);
                with_byte(memory, address, self.bits(operands[2], at))
            }
            Kind::HiddenUpdate | Kind::Call(..) => unreachable!("there are no calls"),
        }
    }

    fn evaluate_eta(&mut self, exits: Node, value: Node, at: &[u32]) -> u128 {
        let last = (0..MAX_BLOCKS_RUN)
            .find(|&iteration| self.evaluate(exits, &[at, &[iteration]].concat()) != 0);
        let mut inside = [at, &[last.unwrap_or(0)]].concat();
        // The η of an opaque loop leaves the loops within it too.
        if let Kind::Exits(header) = self.gated.graph[exits].kind
            && self.gated.is_in_opaque_loop(header)
        {
            let level = self.gated.graph.level(value) as usize;
            inside.resize(inside.len().max(level), 0);
        }
        self.evaluate(value, &inside)
    }

    /// Asserts that the term of `value` comes to `bits`. Returns false if it has no term to check.
    fn check(&mut self, value: Value, bits: u128, at: &[u32]) -> bool {
        let func = self.gated.func;
        let term = if self.gated.tables.form.is_normalised() {
            Some(self.gated.node(value))
        } else if let Some(inst) = func.dfg.value_def(value).inst() {
            self.gated.explain_load(inst)
        } else {
            self.gated.gate_of(value)
        };
        let Some(term) = term else {
            return false;
        };
        if self.gated.graph[term].kind == Kind::Opaque(value) {
            return false;
        }
        assert_eq!(self.evaluate(term, at), bits, "{value} at {at:?} in {func}");
        true
    }
}

/// Executes `inst`, and returns its result unless it is a store.
fn execute(
    func: &Function,
    inst: Inst,
    values: &HashMap<Value, u128>,
    memory: &mut u128,
) -> Option<u128> {
    let Some(access) = Access::of(func, inst) else {
        let constant = |&arg: &Value| Constant::new(func.dfg.value_type(arg), values[&arg]);
        let operands: Vec<_> = func.dfg.inst_args(inst).iter().map(constant).collect();
        let ty = func.dfg.value_type(func.dfg.first_result(inst));
        return Some(operate(&func.dfg.insts[inst], ty, &operands));
    };
    let address = values[&access.address];
    if let Some(stored) = access.stored {
        *memory = with_byte(*memory, address, values[&stored]);
        return None;
    }
    Some(*memory >> (8 * address) & 0xff)
}

/// Runs the function, and after each block compares its values with their terms. Returns how many
/// of those were not simply looked up.
fn run_and_compare(gated: &mut Gated, mut arguments: Vec<u128>) -> usize {
    let func = gated.func;
    let cfg = gated.cfg;
    let nest = gated.cfg.loops();
    let mut history = History::default();
    let mut values = HashMap::new();
    let mut counts = HashMap::<Loop, u32>::new();
    let mut block = cfg.entry();
    let mut memory = 0;
    let mut compared = 0;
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
        let branch = clif::terminator(func, block);
        for inst in func
            .layout
            .block_insts(block)
            .filter(|&inst| inst != branch)
        {
            if let Some(bits) = execute(func, inst, &values, &mut memory) {
                let result = func.dfg.first_result(inst);
                values.insert(result, bits);
                defined.push((result, bits));
            }
        }
        for &(value, bits) in &defined {
            history.values.insert((value, at.clone()), bits);
        }

        let mut evaluator = Evaluator {
            gated,
            history: &history,
            known: HashMap::new(),
        };
        for (value, bits) in defined {
            if evaluator.check(value, bits, &at) {
                compared += 1;
            }
        }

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
        if let Some(lp) = nest.innermost(next)
            && cfg.retreats(block, next)
            && !gated.tables.is_opaque_loop[lp]
        {
            *counts.entry(lp).or_default() += 1;
        }
        block = next;
    }
    compared
}

#[test]
fn every_term_evaluates_to_what_execution_computes() {
    let mut rng = Rng::with_seed(1);
    let mut compared = 0;
    let mut twins = 0;
    for shape in random_flows() {
        let func = random_function(&shape, &mut rng);
        for form in [
            Form::Numbered,
            Form::Partial,
            Form::Thinned,
            Form::Unthinned,
        ] {
            testing::with_analyses(func.clone(), |analyses| {
                let mut gated = Gated::new(analyses, form);
                twins += gated.tables.twins.len();
                for _ in 0..3 {
                    compared += run_and_compare(&mut gated, vec![rng.u128(..5), rng.u128(..256)]);
                }
            });
        }
    }
    assert!(compared > 100_000 && twins > 100, "{compared} {twins}");
}
