//! The expander: turns nodes of the gated form back into instructions, in front of a loop that they
//! do not vary with. It does the job of LLVM's `SCEVExpander`.
//!
//! It works in two stages. While a pass plans, an [`Expander`] turns a node into an [`Expansion`],
//! or finds that it cannot. Once the rewrite is permitted, the pass emits the expansion.
//!
//! ```text
//! node       v0 + 4 × (v1 - 1)
//! emitted    v7 = iadd v1, -1
//!            v8 = imul v7, 4
//!            v9 = iadd v0, v8
//! ```

use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{
    Function, InstBuilder, InstBuilderBase, InstructionData, MemFlagsData, Opcode, Type, Value,
    types,
};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::analysis::control::Loop;
use crate::analysis::gated::{Gated, Kind, Node};
use crate::analysis::loops::NaturalLoop;
use crate::analysis::memory::LengthField;
use crate::analysis::symbolic::{Effort, Point, Prover, Sign};
use crate::analysis::value_flow::Formula;
use crate::clif::constant::Constant;
use crate::clif::{self, access};

/// The most nodes that are visited for one expansion.
const MAX_VISITS: usize = 96;
/// Guards of up to this many instructions cost little more than a test of the trip count would.
const MAX_CHEAP_GUARD_COST: usize = 8;
/// A loop of more trips than this always gets its guards, since later passes gain from them too.
const MAX_SHORT_LOOP_TRIPS: usize = 3;

/// Straight-line code that computes a node, and cannot trap. It outlives the gated form that it was
/// read from, so a pass can keep it while it edits the function.
#[derive(Clone, Default)]
pub struct Expansion {
    /// The last step gives the result.
    steps: Vec<Step>,
}

#[derive(Clone)]
struct Step {
    kind: StepKind,
    /// The positions of earlier steps.
    operands: SmallVec<[usize; 3]>,
}

#[derive(Clone)]
enum StepKind {
    /// A value that the function already has.
    Value(Value),
    Constant(Constant),
    /// One result of an instruction. The operands in `data` are placeholders.
    Operation {
        data: InstructionData,
        result: u8,
        ty: Type,
    },
    Compare(IntCC),
    Select,
    /// A load of the length of an extent, from the operand.
    Length(LengthField),
}

/// Plans expansions for the preheader of one loop.
pub struct Expander<'a, 'b> {
    prover: &'a mut Prover<'b>,
    /// The start of the loop's header.
    point: Point,
    /// The values that the loop takes from outside, which need not be computed again.
    inputs: FxHashMap<Node, Value>,
}

/// An expansion under construction.
struct Draft {
    expansion: Expansion,
    /// The step that computes each node so far.
    positions: FxHashMap<Node, usize>,
    visits_left: usize,
}

impl<'a, 'b> Expander<'a, 'b> {
    pub fn new(prover: &'a mut Prover<'b>, lp: &NaturalLoop) -> Self {
        let func = prover.func;
        let mut inputs = FxHashMap::default();
        let mut note_use = |value| {
            if !lp.defines(func, value) {
                inputs.insert(prover.seen_at(value, lp.header), value);
            }
        };
        for value in lp.entry.args(func).filter_map(|arg| arg.as_value()) {
            note_use(value);
        }
        for inst in lp.insts(func) {
            clif::for_each_operand(&func.dfg, inst, &mut note_use);
        }
        Self {
            prover,
            point: Point::start_of(lp.header),
            inputs,
        }
    }

    pub fn prover(&mut self) -> &mut Prover<'b> {
        self.prover
    }

    /// Lets expansions use `values` of the loop, which the pass will make available before it.
    pub fn add_inputs(&mut self, values: &[Value]) {
        for &value in values {
            self.inputs.insert(self.prover.node(value), value);
        }
    }

    /// Plans the instructions that compute `node`. Returns `None` if `node` is too large, or cannot
    /// safely be computed before the loop.
    pub fn expand(&mut self, node: Node) -> Option<Expansion> {
        let mut draft = Draft {
            expansion: Expansion::default(),
            positions: FxHashMap::default(),
            visits_left: MAX_VISITS,
        };
        self.add_node(&mut draft, node)?;
        Some(draft.expansion)
    }

    /// Returns a guard for each of `conditions` that is not known to hold. Returns `None` if one is
    /// known to fail, or cannot be expanded.
    pub fn guards(&mut self, mut conditions: Vec<Node>) -> Option<Vec<Expansion>> {
        conditions.sort_unstable();
        conditions.dedup();
        let mut guards = Vec::new();
        for condition in conditions {
            match self
                .prover
                .at(self.point)
                .truth(condition, Effort::Moderate)
            {
                Some(true) => {}
                Some(false) => return None,
                None => guards.push(self.expand(condition)?),
            }
        }
        Some(guards)
    }

    /// Puts a test of the trip count in front of `guards`, if a short loop would not repay them.
    /// With them, each iteration saves about `saving` instructions.
    pub fn add_trip_count_guard(&mut self, lp: Loop, guards: &mut Vec<Expansion>, saving: usize) {
        // Each guard also has its branch.
        let cost: usize = guards.iter().map(|guard| guard.instructions() + 1).sum();
        // The number of trips after which the savings have repaid the guards.
        let min_trips = (cost / saving.max(1)).min(MAX_SHORT_LOOP_TRIPS + 1);
        if cost <= MAX_CHEAP_GUARD_COST || min_trips < 2 {
            return;
        }
        let gated: &mut Gated = self.prover;
        let Some(exit) = gated.counted_exits(lp).into_iter().next() else {
            return;
        };
        // Iterations are numbered from zero.
        let last = exit.count.iteration;
        let min_last = gated.number(gated.graph[last].ty, min_trips as i128 - 1);
        let is_long = gated
            .graph
            .compare(IntCC::UnsignedGreaterThanOrEqual, last, min_last);
        if let Some(length_guard) = self.guards(vec![is_long]) {
            guards.splice(0..0, length_guard);
        }
    }

    /// Adds the steps that compute `node`, and returns the position of the one that gives it.
    fn add_node(&mut self, draft: &mut Draft, node: Node) -> Option<usize> {
        if let Some(&position) = draft.positions.get(&node) {
            return Some(position);
        }
        draft.visits_left = draft.visits_left.checked_sub(1)?;

        let term = self.prover.graph[node].clone();
        let existing = match self.inputs.get(&node) {
            Some(&input) => Some(input),
            None => available_value(self.prover, node, self.point),
        };
        if let Kind::Constant(constant) = term.kind {
            return self.add_step(draft, node, StepKind::Constant(constant), &[]);
        }
        if let Some(value) = existing {
            return self.add_step(draft, node, StepKind::Value(value), &[]);
        }
        match term.kind {
            Kind::Operation(data, result) if self.can_speculate(node, data.opcode()) => {
                let ty = term.ty;
                let kind = StepKind::Operation { data, result, ty };
                self.add_step(draft, node, kind, &term.operands)
            }
            Kind::Test(cond) => self.add_step(draft, node, StepKind::Compare(cond), &term.operands),
            Kind::Gamma => self.add_gamma(draft, node, &term.operands),
            _ => None,
        }
    }

    /// Adds a γ as one of its arms, as a comparison, or else as a `select`.
    fn add_gamma(&mut self, draft: &mut Draft, gamma: Node, operands: &[Node]) -> Option<usize> {
        let &[test, if_true, if_false] = operands else {
            unreachable!("a γ has a test and two arms");
        };
        let ty = self.prover.graph[gamma].ty;
        let target = self.prover.analyses.target();
        if !target.can_speculate(Opcode::Select, [ty].into_iter()) {
            return None;
        }
        if let Some(holds) = self.prover.at(self.point).decide_test(test) {
            let arm = if holds { if_true } else { if_false };
            return self.add_node(draft, arm);
        }

        // A choice between the bytes 1 and 0 is what `icmp` gives anyway.
        let test = self.prover.graph[test].clone();
        if let Kind::Test(cond) = test.kind
            && ty == types::I8
        {
            let flag_cond = match (self.constant_bits(if_true), self.constant_bits(if_false)) {
                (Some(1), Some(0)) => Some(cond),
                (Some(0), Some(1)) => Some(cond.complement()),
                _ => None,
            };
            if let Some(cond) = flag_cond {
                return self.add_step(draft, gamma, StepKind::Compare(cond), &test.operands);
            }
        }
        self.add_step(draft, gamma, StepKind::Select, operands)
    }

    /// Adds `operands`, and then the step that computes `node` from them.
    fn add_step(
        &mut self,
        draft: &mut Draft,
        node: Node,
        kind: StepKind,
        operands: &[Node],
    ) -> Option<usize> {
        let mut positions = SmallVec::<[usize; 3]>::new();
        for &operand in operands {
            positions.push(self.add_node(draft, operand)?);
        }
        let position = draft.expansion.push(kind, &positions);
        draft.positions.insert(node, position);
        Some(position)
    }

    /// Whether the operation `node` may run where the original did not run it.
    fn can_speculate(&self, node: Node, opcode: Opcode) -> bool {
        // The expander simplifies by what branches have shown. A Spectre guard must hold even when
        // those are mispredicted, so it is never rebuilt.
        if opcode == Opcode::SelectSpectreGuard {
            return false;
        }
        let graph = &self.prover.graph;
        let term = &graph[node];
        let operand_types = term.operands.iter().map(|&operand| graph[operand].ty);
        let target = self.prover.analyses.target();
        if target.can_speculate(opcode, operand_types.chain([term.ty])) {
            return true;
        }
        // An unsigned division traps only on a zero divisor.
        opcode == Opcode::Udiv
            && self
                .constant_bits(term.operands[1])
                .is_some_and(|divisor| divisor != 0)
    }

    fn constant_bits(&self, node: Node) -> Option<u128> {
        self.prover.graph.as_constant(node).map(Constant::bits)
    }
}

/// Returns the value that `node` names, perhaps as it left some loops, if it is defined before the
/// block of `point`.
fn available_value(gated: &mut Gated, node: Node, point: Point) -> Option<Value> {
    let mut inner = node;
    while let Kind::Eta(_) = gated.graph[inner].kind {
        inner = gated.graph[inner].operands[1];
    }
    let Kind::Opaque(value) = gated.graph[inner].kind else {
        return None;
    };
    let home = clif::defining_block(gated.func, value);
    let is_defined = home != point.block && gated.cfg.dominators().dominates(home, point.block);
    // If nothing uses a loop's values afterwards, the same pass may have planned a `MainLoop` that
    // bypasses it. The value would then no longer dominate `point`.
    let stays_defined = inner == node || gated.analyses.live_out_values().contains(value);
    (is_defined && stays_defined && gated.seen_at(value, point.block) == node).then_some(value)
}

impl Expansion {
    /// Computes `formula` in the type `ty`.
    pub fn of_formula(func: &Function, formula: &Formula, ty: Type) -> Self {
        let mut expansion = Self::default();
        let mut sum = None;
        if formula.constant() != 0 || formula.terms().is_empty() {
            sum = Some(expansion.push_number(ty, formula.constant()));
        }
        for &((value, sign), factor) in formula.terms() {
            let binary = |opcode| StepKind::binary(opcode, value, ty);
            let mut term = expansion.push_resized(func, value, sign, ty);
            if factor != 1 {
                let factor = expansion.push_number(ty, factor);
                term = expansion.push(binary(Opcode::Imul), &[term, factor]);
            }
            sum = Some(match sum {
                Some(sum) => expansion.push(binary(Opcode::Iadd), &[term, sum]),
                None => term,
            });
        }
        expansion
    }

    /// Returns a guard that holds if all of `first` do, or all of `second`. `None` if it always
    /// would.
    pub fn either(first: Vec<Self>, second: Vec<Self>) -> Option<Self> {
        let all = |guards: Vec<Self>| guards.into_iter().reduce(|x, y| x.joined(Opcode::Band, y));
        Some(all(first)?.joined(Opcode::Bor, all(second)?))
    }

    /// Returns a guard that holds if the unsigned result is at most `length`, whose address must be
    /// available.
    pub fn at_most(mut self, length: LengthField) -> Self {
        let result = self.steps.len() - 1;
        let address = self.push(StepKind::Value(length.address), &[]);
        let length = self.push(StepKind::Length(length), &[address]);
        let at_most = StepKind::Compare(IntCC::UnsignedLessThanOrEqual);
        self.push(at_most, &[result, length]);
        self
    }

    /// Applies `opcode` to two flags.
    fn joined(mut self, opcode: Opcode, other: Self) -> Self {
        let start = self.steps.len();
        for mut step in other.steps {
            for operand in &mut step.operands {
                *operand += start;
            }
            self.steps.push(step);
        }
        let kind = StepKind::binary(opcode, Value::from_u32(0), types::I8);
        self.push(kind, &[start - 1, self.steps.len() - 1]);
        self
    }

    /// Returns the position of the new step.
    fn push(&mut self, kind: StepKind, operands: &[usize]) -> usize {
        let operands = SmallVec::from_slice(operands);
        self.steps.push(Step { kind, operands });
        self.steps.len() - 1
    }

    fn push_number(&mut self, ty: Type, number: i128) -> usize {
        self.push(StepKind::Constant(Constant::new(ty, number as u128)), &[])
    }

    /// Adds `value`, truncated or extended to `ty`.
    fn push_resized(&mut self, func: &Function, value: Value, sign: Sign, ty: Type) -> usize {
        let position = self.push(StepKind::Value(value), &[]);
        let value_type = func.dfg.value_type(value);
        if value_type == ty {
            return position;
        }
        let opcode = if value_type.bits() > ty.bits() {
            Opcode::Ireduce
        } else if sign == Sign::Signed {
            Opcode::Sextend
        } else {
            Opcode::Uextend
        };
        self.push(StepKind::unary(opcode, value, ty), &[position])
    }

    /// The number of instructions that `emit` adds, not counting constants.
    pub fn instructions(&self) -> usize {
        self.steps
            .iter()
            .filter(|step| !step.operands.is_empty())
            .count()
    }

    /// Inserts the instructions at the cursor, and returns the result.
    pub fn emit(&self, at: &mut FuncCursor) -> Value {
        let mut values = Vec::<Value>::new();
        for step in &self.steps {
            let operands: SmallVec<[Value; 3]> = step
                .operands
                .iter()
                .map(|&position| values[position])
                .collect();
            values.push(step.kind.emit(at, &operands));
        }
        values[values.len() - 1]
    }
}

impl StepKind {
    fn unary(opcode: Opcode, placeholder: Value, ty: Type) -> Self {
        let data = InstructionData::Unary {
            opcode,
            arg: placeholder,
        };
        Self::Operation {
            data,
            result: 0,
            ty,
        }
    }

    fn binary(opcode: Opcode, placeholder: Value, ty: Type) -> Self {
        let data = InstructionData::Binary {
            opcode,
            args: [placeholder; 2],
        };
        Self::Operation {
            data,
            result: 0,
            ty,
        }
    }

    fn emit(&self, at: &mut FuncCursor, operands: &[Value]) -> Value {
        match *self {
            Self::Value(value) => value,
            Self::Constant(constant) => constant.materialize(at),
            Self::Compare(cond) => at.ins().icmp(cond, operands[0], operands[1]),
            Self::Select => at.ins().select(operands[0], operands[1], operands[2]),
            Self::Length(length) => {
                let region = access::region_with_id(at.func, length.region);
                let flags = MemFlagsData::new().with_notrap();
                let flags = flags.with_alias_region(Some(region));
                let ty = at.func.dfg.value_type(operands[0]);
                at.ins().load(ty, flags, operands[0], length.offset)
            }
            Self::Operation {
                mut data,
                result,
                ty,
            } => {
                let dfg = &mut at.func.dfg;
                data.arguments_mut(&mut dfg.value_lists)
                    .copy_from_slice(operands);
                // Some opcodes take their controlling type from an operand, not from the result.
                let is_typed_by_operand = data.opcode().constraints().use_typevar_operand();
                let controlling_type = match data.typevar_operand(&dfg.value_lists) {
                    Some(operand) if is_typed_by_operand => dfg.value_type(operand),
                    _ => ty,
                };
                let (inst, dfg) = at.ins().build(data, controlling_type);
                dfg.inst_results(inst)[usize::from(result)]
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing;

    /// Whether `v3`, which the first of two inner loops loads, can be named before the second.
    fn is_loaded_value_available(use_after_loop: &str) -> bool {
        let func = testing::parse(&format!(
            "function %f(i64, i8) {{
            block0(v0: i64, v1: i8):
                jump block1
            block1:
                jump block2
            block2:
                v3 = load.i8 v0
                store v1, v0
                brif v3, block3(v3), block2
            block3(v4: i8):
                store {use_after_loop}, v0
                jump block4
            block4:
                brif v1, block4, block1
            }}"
        ));
        testing::with_analyses(func, |analyses| {
            let loops: Vec<Loop> = analyses.cfg.loops().all().collect();
            let mut gated = Gated::of_loops(analyses, &loops);
            let second = analyses.func.layout.last_block().unwrap();
            let loaded = Value::with_number(3).unwrap();
            let node = gated.seen_at(loaded, second);
            available_value(&mut gated, node, Point::start_of(second)) == Some(loaded)
        })
    }

    #[test]
    fn a_value_gets_no_first_use_after_its_loop() {
        assert!(is_loaded_value_available("v3"));
        assert!(!is_loaded_value_available("v4"));
    }
}
