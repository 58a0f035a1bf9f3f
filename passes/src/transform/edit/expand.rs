//! Turns nodes of the gated form back into instructions, in front of a loop that they do not vary
//! with.

use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::ir::Function;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{
    InstBuilder, InstBuilderBase, InstructionData, Opcode, Type, Value, types,
};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::analysis::control::Loop;
use crate::analysis::gated::{Gated, Kind, Node};
use crate::analysis::loops::NaturalLoop;
use crate::analysis::symbolic::Sign;
use crate::analysis::symbolic::{Effort, Point, Prover};
use crate::analysis::value_flow::Formula;
use crate::clif;
use crate::clif::constant::Constant;

const MAX_STEPS: usize = 96;
/// Guards of up to this many instructions cost little more than a test of the trip count would.
const CHEAP_GUARDS: usize = 8;
/// Any loop of more trips gets its guards, since later passes gain from them too.
const LONGEST_SHORT_LOOP: usize = 3;

/// How to compute a node. It outlives the form that it was read from, so the function can then be
/// changed. Nothing in it can trap.
#[derive(Default)]
pub struct Expansion(Vec<(Step, SmallVec<[usize; 3]>)>);

/// Its operands are earlier steps.
enum Step {
    Value(Value),
    Constant(Constant),
    Operation(InstructionData, u8, Type),
    Compare(IntCC),
    Select,
}

pub struct Expander<'a, 'b> {
    prover: &'a mut Prover<'b>,
    place: Point,
    /// What the loop takes from outside.
    inputs: FxHashMap<Node, Value>,
}

impl<'a, 'b> Expander<'a, 'b> {
    pub fn new(prover: &'a mut Prover<'b>, lp: &NaturalLoop) -> Self {
        let (func, cfg, mut inputs) = (prover.func, prover.cfg, FxHashMap::default());
        let mut add = |value| {
            if !cfg
                .loops()
                .contains(lp.id, clif::defining_block(func, value))
            {
                inputs.insert(prover.seen_at(value, lp.header), value);
            }
        };
        lp.entry
            .args(func)
            .filter_map(|arg| arg.as_value())
            .for_each(&mut add);
        lp.insts(func)
            .for_each(|inst| clif::for_each_operand(&func.dfg, inst, &mut add));
        Self {
            prover,
            place: Point::start_of(lp.header),
            inputs,
        }
    }

    pub fn expand(&mut self, node: Node) -> Option<Expansion> {
        let mut expansion = Expansion::default();
        self.add(node, &mut expansion, &mut FxHashMap::default(), &mut {
            MAX_STEPS
        })
        .map(|_| expansion)
    }

    /// For those of `conditions` that are not known to hold. `None` if one is known not to.
    pub fn guards(&mut self, mut conditions: Vec<Node>) -> Option<Vec<Expansion>> {
        conditions.sort_unstable();
        conditions.dedup();
        let guard = |condition| match self.prover.at(self.place).truth(condition, Effort::Some) {
            Some(holds) => (!holds).then_some(None),
            None => Some(self.expand(condition)),
        };
        conditions.into_iter().filter_map(guard).collect()
    }

    /// Puts a test of the trip count in front of `guards`, if a short loop would not repay them.
    /// With them, each iteration saves about `saving` instructions.
    pub fn skip_if_short(&mut self, lp: Loop, guards: &mut Vec<Expansion>, saving: usize) {
        // Each guard also has its branch.
        let cost: usize = guards.iter().map(|guard| guard.instructions() + 1).sum();
        let least_trips = (cost / saving.max(1)).min(LONGEST_SHORT_LOOP + 1);
        if cost <= CHEAP_GUARDS || least_trips < 2 {
            return;
        }
        let gated: &mut Gated = self.prover;
        let Some(exit) = gated.counted_exits(lp).into_iter().next() else {
            return;
        };
        let last = exit.count.iteration;
        let least_last = gated.number(gated.graph[last].ty, least_trips as i128 - 1);
        let is_long = gated
            .graph
            .compare(IntCC::UnsignedGreaterThanOrEqual, last, least_last);
        guards.splice(0..0, self.guards(vec![is_long]).unwrap_or_default());
    }

    fn add(
        &mut self,
        node: Node,
        expansion: &mut Expansion,
        done: &mut FxHashMap<Node, usize>,
        steps: &mut usize,
    ) -> Option<usize> {
        if let Some(&position) = done.get(&node) {
            return Some(position);
        }
        *steps = steps.checked_sub(1)?;
        let term = self.prover.graph[node].clone();
        let existing = self
            .inputs
            .get(&node)
            .copied()
            .or_else(|| named_value(&mut *self.prover, node, self.place));
        let constant = |position: usize| {
            self.prover
                .graph
                .as_constant(term.operands[position])
                .map(Constant::bits)
        };
        let (step, operands) = match (term.kind, existing) {
            (Kind::Constant(constant), _) => (Step::Constant(constant), &[][..]),
            (_, Some(value)) => (Step::Value(value), &[][..]),
            // What is known here came from branches, which a guard is there to doubt.
            (Kind::Operation(data, position), _) if data.opcode() != Opcode::SelectSpectreGuard => {
                let gated = &*self.prover;
                let types = term
                    .operands
                    .iter()
                    .map(|&operand| gated.graph[operand].ty)
                    .chain([term.ty]);
                let is_safe = gated.analyses.target.can_speculate(data.opcode(), types)
                    || (data.opcode() == Opcode::Udiv && constant(1)? != 0);
                (
                    is_safe.then_some(Step::Operation(data, position, term.ty))?,
                    &term.operands[..],
                )
            }
            (Kind::Test(cond), _) => (Step::Compare(cond), &term.operands[..]),
            (Kind::Gamma, _)
                if self
                    .prover
                    .analyses
                    .target
                    .can_speculate(Opcode::Select, [term.ty].into_iter()) =>
            {
                let (test, arms) = (term.operands[0], (constant(1), constant(2)));
                match (
                    self.prover.graph[test].clone(),
                    self.prover.at(self.place).known_truth(test),
                ) {
                    (_, Some(truth)) => {
                        return self.add(
                            term.operands[2 - usize::from(truth)],
                            expansion,
                            done,
                            steps,
                        );
                    }
                    (test, _)
                        if let (Kind::Test(cond), Some(holds), types::I8) =
                            (test.kind, polarity(arms), term.ty) =>
                    {
                        let cond = if holds {
                            cond
                        } else {
                            cranelift_codegen::ir::condcodes::CondCode::complement(cond)
                        };
                        return self.push(
                            node,
                            Step::Compare(cond),
                            &test.operands,
                            expansion,
                            done,
                            steps,
                        );
                    }
                    _ => (Step::Select, &term.operands[..]),
                }
            }
            _ => return None,
        };
        self.push(node, step, operands, expansion, done, steps)
    }

    fn push(
        &mut self,
        node: Node,
        step: Step,
        operands: &[Node],
        expansion: &mut Expansion,
        done: &mut FxHashMap<Node, usize>,
        steps: &mut usize,
    ) -> Option<usize> {
        let operands = operands
            .iter()
            .map(|&operand| self.add(operand, expansion, done, steps))
            .collect::<Option<_>>()?;
        expansion.0.push((step, operands));
        done.insert(node, expansion.0.len() - 1);
        Some(expansion.0.len() - 1)
    }
}

/// Whether arms of 1 and 0 come in that order.
fn polarity(arms: (Option<u128>, Option<u128>)) -> Option<bool> {
    matches!(arms, (Some(1), Some(0)) | (Some(0), Some(1))).then_some(arms.0 == Some(1))
}

/// The value that `node` names, perhaps as it left some loops, if it is at hand before `place`.
fn named_value(gated: &mut Gated, node: Node, place: Point) -> Option<Value> {
    let inner = |&node: &Node| {
        matches!(gated.graph[node].kind, Kind::Eta(_)).then(|| gated.graph[node].operands[1])
    };
    let Kind::Opaque(value) = gated.graph[std::iter::successors(Some(node), inner).last()?].kind
    else {
        return None;
    };
    let home = clif::defining_block(gated.func, value);
    (home != place.block
        && gated.cfg.dominators().dominates(home, place.block)
        && gated.seen_at(value, place.block) == node)
        .then_some(value)
}

impl Expansion {
    /// Computes `formula` in the type `ty`.
    pub fn of_formula(func: &Function, formula: &Formula, ty: Type) -> Self {
        let mut expansion = Self::default();
        let number = |number: i128| Step::Constant(Constant::new(ty, number as u128));
        let mut sum = (formula.constant() != 0 || formula.terms().is_empty())
            .then(|| expansion.push(number(formula.constant()), &[]));
        for &((value, sign), factor) in formula.terms() {
            let mut term = expansion.push(Step::Value(value), &[]);
            let value_type = func.dfg.value_type(value);
            if value_type != ty {
                let opcode = match sign {
                    _ if value_type.bits() > ty.bits() => Opcode::Ireduce,
                    Sign::Signed => Opcode::Sextend,
                    Sign::Unsigned => Opcode::Uextend,
                };
                let data = InstructionData::Unary { opcode, arg: value };
                term = expansion.push(Step::Operation(data, 0, ty), &[term]);
            }
            let binary = |opcode| {
                Step::Operation(
                    InstructionData::Binary {
                        opcode,
                        args: [value; 2],
                    },
                    0,
                    ty,
                )
            };
            if factor != 1 {
                let factor = expansion.push(number(factor), &[]);
                term = expansion.push(binary(Opcode::Imul), &[term, factor]);
            }
            sum = Some(match sum {
                Some(sum) => expansion.push(binary(Opcode::Iadd), &[term, sum]),
                None => term,
            });
        }
        expansion
    }

    /// Returns the position of the new step.
    fn push(&mut self, step: Step, operands: &[usize]) -> usize {
        self.0.push((step, SmallVec::from_slice(operands)));
        self.0.len() - 1
    }

    /// How many instructions following it takes.
    pub fn instructions(&self) -> usize {
        self.0
            .iter()
            .filter(|(_, operands)| !operands.is_empty())
            .count()
    }

    pub fn emit(&self, at: &mut FuncCursor) -> Value {
        let mut values = Vec::<Value>::new();
        for (step, operands) in &self.0 {
            let operands: SmallVec<[_; 3]> =
                operands.iter().map(|&position| values[position]).collect();
            values.push(match *step {
                Step::Value(value) => value,
                Step::Constant(constant) => constant.materialize(at),
                Step::Compare(cond) => at.ins().icmp(cond, operands[0], operands[1]),
                Step::Select => at.ins().select(operands[0], operands[1], operands[2]),
                Step::Operation(mut data, position, ty) => {
                    data.arguments_mut(&mut at.func.dfg.value_lists)
                        .copy_from_slice(&operands);
                    let typed = data
                        .typevar_operand(&at.func.dfg.value_lists)
                        .filter(|_| data.opcode().constraints().use_typevar_operand());
                    let ty = typed.map_or(ty, |operand| at.func.dfg.value_type(operand));
                    let (inst, dfg) = at.ins().build(data, ty);
                    dfg.inst_results(inst)[usize::from(position)]
                }
            });
        }
        values[values.len() - 1]
    }
}
