//! Sparse conditional constant propagation, after Wegman and Zadeck.
//!
//! The solver is optimistic: a block is dead until an edge that can be taken leads to it, and a
//! parameter is constant until such an edge passes it something else. So it finds constants that
//! hold only because of the branches that they themselves decide.

mod evaluate;

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use cranelift_codegen::entity::{EntitySet, SecondaryMap};
use cranelift_codegen::ir::{
    Block, BlockArg, Function, Inst, InstructionData, Opcode, TrapCode, Value,
};
use rustc_hash::FxHashMap;

pub use self::evaluate::{Known, Outcome, evaluate};
use super::control::ControlFlow;
use crate::clif::{self, edges};
use crate::program::Scope;

#[derive(Clone, Copy, Default, PartialEq)]
enum Cell {
    #[default]
    Unreached,
    Known(Known),
    Varies,
}

/// What must be looked at again if a known value turns out to vary.
#[derive(Clone, Copy)]
enum Dependant {
    Inst(Inst),
    Param(Value),
}

/// What is known about an instruction's first operand or its results.
enum Visit {
    Nothing,
    Something,
    Trap(TrapCode),
}

pub struct Constants {
    cells: SecondaryMap<Value, Cell>,
    reached: EntitySet<Inst>,
    /// The instructions that are sure to trap.
    traps: FxHashMap<Inst, TrapCode>,
    candidates: Vec<Inst>,
}

impl Constants {
    /// `arguments` is what is known of the function's first parameters.
    pub fn solve(
        func: &Function,
        cfg: &ControlFlow,
        scope: &Scope,
        arguments: &[Option<Known>],
    ) -> Self {
        let result = Self {
            cells: SecondaryMap::with_capacity(func.dfg.num_values()),
            reached: EntitySet::with_capacity(func.dfg.num_insts()),
            traps: FxHashMap::default(),
            candidates: Vec::new(),
        };
        let mut solver = Solver {
            func,
            cfg,
            scope,
            result,
            queued: EntitySet::with_capacity(cfg.size()),
            blocks: BinaryHeap::from([Reverse(0)]),
            lowered: Vec::new(),
            last_dependant: SecondaryMap::new(),
            dependants: Vec::new(),
        };
        for (position, &param) in func.dfg.block_params(cfg.entry()).iter().enumerate() {
            solver.meet(param, arguments.get(position).copied().flatten());
        }
        solver.run();
        solver.result
    }

    pub fn get(&self, value: Value) -> Option<Known> {
        if let Cell::Known(known) = self.cells[value] {
            Some(known)
        } else {
            None
        }
    }

    pub fn reaches(&self, inst: Inst) -> bool {
        self.reached.contains(inst)
    }

    pub fn certain_trap(&self, inst: Inst) -> Option<TrapCode> {
        self.traps.get(&inst).copied()
    }

    /// The instructions that something was known about when they were first reached, other than
    /// those that spell a constant. Those of one block are in order.
    pub fn candidates(&self) -> &[Inst] {
        &self.candidates
    }
}

struct Solver<'a> {
    func: &'a Function,
    cfg: &'a ControlFlow,
    scope: &'a Scope<'a>,
    result: Constants,
    queued: EntitySet<Block>,
    /// Ranks. In reverse postorder most values are final when first seen, and need no dependants.
    blocks: BinaryHeap<Reverse<usize>>,
    /// The values that were known and now vary, whose dependants are still to be told.
    lowered: Vec<Value>,
    /// Linked lists in `dependants`, by position plus one.
    last_dependant: SecondaryMap<Value, u32>,
    dependants: Vec<(Dependant, u32)>,
}

impl Solver<'_> {
    fn run(&mut self) {
        while let Some(Reverse(rank)) = self.blocks.pop() {
            self.advance(clif::first_inst(self.func, self.cfg.order()[rank]));
            while let Some(value) = self.lowered.pop() {
                let mut link = self.last_dependant[value];
                while let Some(position) = link.checked_sub(1) {
                    let dependant;
                    (dependant, link) = self.dependants[position as usize];
                    match dependant {
                        Dependant::Inst(inst) => self.advance(inst),
                        Dependant::Param(param) => self.meet(param, None),
                    }
                }
            }
        }
    }

    /// Visits `inst`, and what follows it if that was not reached before.
    fn advance(&mut self, inst: Inst) {
        if !self.result.traps.is_empty() {
            self.result.traps.remove(&inst);
        }
        let (mut next, mut is_new) = (Some(inst), self.result.reached.insert(inst));
        while let Some(inst) = next {
            match self.visit(inst) {
                Visit::Nothing => {}
                Visit::Something => self.result.candidates.extend(is_new.then_some(inst)),
                Visit::Trap(code) => {
                    self.result.candidates.extend(is_new.then_some(inst));
                    self.result.traps.insert(inst, code);
                    return;
                }
            }
            (next, is_new) = (
                self.func
                    .layout
                    .next_inst(inst)
                    .filter(|&next| self.result.reached.insert(next)),
                true,
            );
        }
    }

    fn visit(&mut self, inst: Inst) -> Visit {
        let func = self.func;
        if let InstructionData::Store { .. } = func.dfg.insts[inst] {
            return Visit::Nothing;
        }
        let (opcode, operands, results) = (
            func.dfg.insts[inst].opcode(),
            func.dfg.inst_args(inst),
            func.dfg.inst_results(inst),
        );
        let is_known = |&operand: &Value| self.result.get(operand).is_some();
        let mut is_decided = operands.first().is_some_and(is_known);
        if opcode.is_branch() {
            self.visit_branch(clif::block_of(func, inst), inst);
        } else if opcode.is_call() {
            let summary = self.scope.summary(func, inst);
            for (position, &result) in results.iter().enumerate() {
                is_decided |= summary.result(position).is_some();
                self.meet(result, summary.result(position).map(Known::Constant));
            }
        } else if let ([], &[result]) = (operands, results) {
            self.meet(result, Known::of(func, result));
        } else if !may_be_known(opcode, operands, is_known) {
            results.iter().for_each(|&result| self.meet(result, None));
        } else {
            let outcome = evaluate(func, self.scope, inst, |value| self.result.get(value));
            if outcome != Outcome::UNKNOWN {
                is_decided = true;
                operands
                    .iter()
                    .for_each(|&operand| self.watch(operand, Dependant::Inst(inst)));
            }
            match outcome {
                Outcome::Trap(code) => return Visit::Trap(code),
                Outcome::Results(known) => results
                    .iter()
                    .zip(known)
                    .for_each(|(&result, known)| self.meet(result, known)),
            }
        }
        if is_decided {
            Visit::Something
        } else {
            Visit::Nothing
        }
    }

    fn visit_branch(&mut self, block: Block, inst: Inst) {
        let func = self.func;
        let selector = edges::selector(func, inst);
        let taken = selector.and_then(|selector| {
            self.result
                .get(selector)?
                .taken_edge(func, self.scope, inst)
        });
        if let Some(selector) = selector {
            self.watch(selector, Dependant::Inst(inst));
        }
        for edge in edges::leaving(func, block)
            .filter(|edge| taken.is_none_or(|taken| taken == edge.index as usize))
        {
            let target = self.cfg.target(edge);
            for (arg, &param) in edge.args(func).zip(func.dfg.block_params(target)) {
                let known = match arg {
                    BlockArg::Value(value) => {
                        self.watch(value, Dependant::Param(param));
                        self.result.get(value)
                    }
                    BlockArg::TryCallRet(position) => self
                        .scope
                        .summary(func, inst)
                        .result(position as usize)
                        .map(Known::Constant),
                    BlockArg::TryCallExn(_) => None,
                };
                self.meet(param, known);
            }
            if self.queued.insert(target) {
                self.blocks.push(Reverse(self.cfg.rank(target)));
            }
        }
    }

    fn watch(&mut self, value: Value, dependant: Dependant) {
        if self.result.get(value).is_some() {
            self.dependants
                .push((dependant, self.last_dependant[value]));
            self.last_dependant[value] = self.dependants.len() as u32;
        }
    }

    fn meet(&mut self, value: Value, known: Option<Known>) {
        let new = known.map_or(Cell::Varies, Cell::Known);
        match self.result.cells[value] {
            Cell::Unreached => self.result.cells[value] = new,
            old @ Cell::Known(_) if old != new => {
                self.result.cells[value] = Cell::Varies;
                self.lowered.push(value);
            }
            _ => {}
        }
    }
}

/// Most operations with one constant operand can be seen at once to vary.
fn may_be_known(opcode: Opcode, operands: &[Value], is_known: impl Fn(&Value) -> bool) -> bool {
    match (opcode, operands) {
        (Opcode::Load, _) => false,
        (Opcode::Iadd | Opcode::Ishl | Opcode::Ushr | Opcode::Sshr, _) => {
            operands.iter().all(is_known)
        }
        (_, [x, y]) if x == y => true,
        _ => operands.iter().any(is_known),
    }
}
