//! Sparse conditional constant propagation, after Wegman and Zadeck.
//!
//! The solver is optimistic: a block is dead until an edge that can be taken leads to it, and a
//! parameter is constant until such an edge passes it something else. So it finds constants that
//! hold only because of the branches that they themselves decide:
//!
//! ```text
//! block1(v1):                  ; v1 is 1: it starts as that, so block2 never runs
//!     brif v1, block3, block2
//! block2:
//!     jump block1(v9)
//! ```

mod established;
mod evaluate;
mod memory;

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use cranelift_codegen::entity::SecondaryMap;
use cranelift_codegen::entity::packed_option::PackedOption;
use cranelift_codegen::entity::{PrimaryMap, entity_impl};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{
    Block, BlockArg, Function, Inst, InstructionData, Opcode, TrapCode, Value,
};
use rustc_hash::FxHashMap;

pub use self::established::Established;
pub use self::evaluate::{Known, Outcome, evaluate};
pub use self::memory::Place;
use super::control::ControlFlow;
use crate::clif::constant::Constant;
use crate::clif::{self, edges};
use crate::program::Scope;
use crate::tables::{self, DenseSet};

#[derive(Clone, Copy, PartialEq, Eq)]
struct CellId(u32);
entity_impl!(CellId);

/// A value that has been known at some time.
struct Cell {
    known: Known,
    /// The head of the list of what must be looked at again if the value turns out to vary.
    first_user: PackedOption<UserId>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct UserId(u32);
entity_impl!(UserId);

#[derive(Clone, Copy)]
enum User {
    Inst(Inst),
    Param(Value),
}

/// An instruction that is sure to trap. The rest of its block is not reached.
#[derive(Clone, Copy)]
struct CertainTrap {
    inst: Inst,
    code: TrapCode,
}

pub struct Constants {
    /// Most values vary, and have no cell. Nor do those that are never reached.
    cell_of: SecondaryMap<Value, PackedOption<CellId>>,
    cells: PrimaryMap<CellId, Cell>,
    reached: DenseSet<Block>,
    traps: FxHashMap<Block, CertainTrap>,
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
            cell_of: tables::filled(func.dfg.num_values()),
            cells: PrimaryMap::with_capacity(func.dfg.num_values() / 4),
            reached: DenseSet::new(cfg.size()),
            traps: FxHashMap::default(),
            candidates: Vec::new(),
        };
        let mut solver = Solver {
            func,
            cfg,
            scope,
            has_constant_memory: scope.has_constant_memory(),
            result,
            blocks: BinaryHeap::from([Reverse(0)]),
            lowered: Vec::new(),
            users: PrimaryMap::with_capacity(func.dfg.num_values() / 4),
        };
        solver.result.reached.insert(cfg.entry());
        for (position, &param) in func.dfg.block_params(cfg.entry()).iter().enumerate() {
            let passed = arguments.get(position).copied().flatten();
            let declared = || Place::of_parameter(scope, position).map(Known::Data);
            solver.update(param, passed.or_else(declared), Visit::First);
        }
        solver.run();
        solver.result
    }

    pub fn get(&self, value: Value) -> Option<Known> {
        Some(self.cells[self.cell_of[value].expand()?].known)
    }

    fn is_known(&self, value: Value) -> bool {
        self.cell_of[value].is_some()
    }

    pub fn reaches_block(&self, block: Block) -> bool {
        self.reached.contains(block)
    }

    pub fn reaches(&self, func: &Function, inst: Inst) -> bool {
        let block = clif::block_of(func, inst);
        let is_after = |trap: &CertainTrap| func.layout.pp_cmp(inst, trap.inst).is_gt();
        self.reaches_block(block) && !self.traps.get(&block).is_some_and(is_after)
    }

    pub fn certain_trap(&self, func: &Function, inst: Inst) -> Option<TrapCode> {
        let trap = self.traps.get(&func.layout.inst_block(inst)?)?;
        (trap.inst == inst).then_some(trap.code)
    }

    /// The instructions that something was known about when they were first reached, other than
    /// those that are constants already. Those of one block are in order.
    pub fn candidates(&self) -> &[Inst] {
        &self.candidates
    }
}

/// The first visit gives a value what is known of it. A later one can only take that away.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Visit {
    First,
    Again,
}

/// What a visit finds out about an instruction's first operand or its results.
enum Finding {
    Nothing,
    Something,
    Trap(TrapCode),
}

struct Solver<'a> {
    func: &'a Function,
    cfg: &'a ControlFlow,
    scope: &'a Scope<'a>,
    has_constant_memory: bool,
    result: Constants,
    /// The ranks of the blocks to visit. In reverse postorder most values are final when first
    /// seen.
    blocks: BinaryHeap<Reverse<usize>>,
    /// The cells of values that have turned out to vary, whose users are still to be told.
    lowered: Vec<CellId>,
    /// Each with the next in its list.
    users: PrimaryMap<UserId, (User, PackedOption<UserId>)>,
}

impl Solver<'_> {
    fn run(&mut self) {
        while let Some(Reverse(rank)) = self.blocks.pop() {
            let block = self.cfg.order()[rank];
            self.visit_from(block, self.func.layout.first_inst(block));
            while let Some(cell) = self.lowered.pop() {
                let mut link = self.result.cells[cell].first_user;
                while let Some(id) = link.expand() {
                    let (user, next) = self.users[id];
                    match user {
                        User::Inst(inst) => self.revisit(inst),
                        User::Param(param) => self.update(param, None, Visit::Again),
                    }
                    link = next;
                }
            }
        }
    }

    /// Visits the instructions of `block` from `next` for the first time, up to one that must trap.
    fn visit_from(&mut self, block: Block, mut next: Option<Inst>) {
        while let Some(inst) = next {
            next = self.func.layout.next_inst(inst);
            if self.is_sure_to_vary(inst) {
                continue;
            }
            match self.visit(block, inst, Visit::First) {
                Finding::Nothing => {}
                Finding::Something => self.result.candidates.push(inst),
                Finding::Trap(code) => {
                    self.result.candidates.push(inst);
                    self.result.traps.insert(block, CertainTrap { inst, code });
                    return;
                }
            }
        }
    }

    fn revisit(&mut self, inst: Inst) {
        let block = clif::block_of(self.func, inst);
        let finding = self.visit(block, inst, Visit::Again);
        if !matches!(finding, Finding::Trap(_))
            && self.result.certain_trap(self.func, inst).is_some()
        {
            // It may not trap after all, so what follows it is reached.
            self.result.traps.remove(&block);
            self.visit_from(block, self.func.layout.next_inst(inst));
        }
    }

    /// A quick test that most instructions pass.
    fn is_sure_to_vary(&self, inst: Inst) -> bool {
        let is_known = |value| self.result.is_known(value);
        match self.func.dfg.insts[inst] {
            InstructionData::Load { arg, .. } => !self.has_constant_memory || !is_known(arg),
            InstructionData::Store { .. } => true,
            InstructionData::Unary { arg, .. } => !is_known(arg),
            InstructionData::Binary {
                opcode: Opcode::Iadd | Opcode::Ishl | Opcode::Ushr | Opcode::Sshr,
                args: [x, y],
            } => !is_known(x) || !is_known(y),
            InstructionData::Binary { args: [x, y], .. } => x != y && !is_known(x) && !is_known(y),
            InstructionData::IntCompare {
                args: [x, y], cond, ..
            } => {
                // One known side can decide an ordering, but an equality takes two.
                let is_equality = matches!(cond, IntCC::Equal | IntCC::NotEqual);
                let is_open = if is_equality {
                    !is_known(x) || !is_known(y)
                } else {
                    !is_known(x) && !is_known(y)
                };
                x != y && is_open
            }
            _ => false,
        }
    }

    fn visit(&mut self, block: Block, inst: Inst, visit: Visit) -> Finding {
        let func = self.func;
        let data = &func.dfg.insts[inst];
        if let InstructionData::UnaryImm { imm, .. } = *data {
            let result = func.dfg.first_result(inst);
            let constant = Constant::new(func.dfg.value_type(result), imm.bits() as u128);
            self.update(result, Some(Known::Constant(constant)), visit);
            return Finding::Nothing;
        }

        let operands = func.dfg.inst_args(inst);
        let mut is_decided = operands
            .first()
            .is_some_and(|&operand| self.result.is_known(operand));
        if data.opcode().is_branch() {
            self.visit_branch(block, inst);
        } else if data.opcode().is_call() {
            for (position, &result) in func.dfg.inst_results(inst).iter().enumerate() {
                let constant = self.scope.summary(func, inst).result(position);
                is_decided |= constant.is_some();
                self.update(result, constant.map(Known::Constant), visit);
            }
        } else if let ([], &[result]) = (operands, func.dfg.inst_results(inst)) {
            let in_constant_memory = || Place::of(func, self.scope, inst).map(Known::Data);
            self.update(
                result,
                Known::of(func, result).or_else(in_constant_memory),
                visit,
            );
        } else {
            let outcome = evaluate(func, self.scope, inst, |value| self.result.get(value));
            if outcome != Outcome::UNKNOWN {
                is_decided = true;
                for &operand in operands {
                    self.watch(operand, User::Inst(inst));
                }
            }
            match outcome {
                Outcome::Trap(code) => return Finding::Trap(code),
                Outcome::Results(all_known) => {
                    for (&result, known) in func.dfg.inst_results(inst).iter().zip(all_known) {
                        self.update(result, known, visit);
                    }
                }
            }
        }
        if is_decided {
            Finding::Something
        } else {
            Finding::Nothing
        }
    }

    /// Follows the edges that can be taken, and passes their arguments.
    fn visit_branch(&mut self, block: Block, inst: Inst) {
        let func = self.func;
        let mut taken = None;
        if let Some(selector) = edges::selector(func, inst)
            && let Some(known) = self.result.get(selector)
        {
            taken = known.taken_edge(func, self.scope, inst);
            self.watch(selector, User::Inst(inst));
        }
        let calls = edges::destinations(func, inst);
        for (index, (call, &target)) in calls.iter().zip(self.cfg.successors(block)).enumerate() {
            if taken.is_some_and(|taken| taken != index) {
                continue;
            }
            let mut visit = Visit::Again;
            if self.result.reached.insert(target) {
                self.blocks.push(Reverse(self.cfg.rank(target)));
                visit = Visit::First;
            }
            for (&param, arg) in func
                .dfg
                .block_params(target)
                .iter()
                .zip(call.args(&func.dfg.value_lists))
            {
                if visit == Visit::First || self.result.is_known(param) {
                    let known = self.passed(inst, arg, param);
                    self.update(param, known, visit);
                }
            }
        }
    }

    /// What is known of the argument that the branch `inst` passes to `param`.
    fn passed(&mut self, inst: Inst, arg: BlockArg, param: Value) -> Option<Known> {
        match arg {
            BlockArg::Value(value) => {
                self.watch(value, User::Param(param));
                self.result.get(value)
            }
            BlockArg::TryCallRet(position) => self
                .scope
                .summary(self.func, inst)
                .result(position as usize)
                .map(Known::Constant),
            BlockArg::TryCallExn(_) => None,
        }
    }

    /// Has `user` looked at again if `value` turns out to vary.
    fn watch(&mut self, value: Value, user: User) {
        if let Some(cell) = self.result.cell_of[value].expand() {
            let first_user = &mut self.result.cells[cell].first_user;
            *first_user = self.users.push((user, *first_user)).into();
        }
    }

    fn update(&mut self, value: Value, known: Option<Known>, visit: Visit) {
        match (visit, known) {
            (Visit::First, None) => {}
            (Visit::First, Some(known)) => {
                let cell = self.result.cells.push(Cell {
                    known,
                    first_user: None.into(),
                });
                self.result.cell_of[value] = cell.into();
            }
            (Visit::Again, _) => {
                if let Some(cell) = self.result.cell_of[value].expand()
                    && known != Some(self.result.cells[cell].known)
                {
                    self.result.cell_of[value] = None.into();
                    self.lowered.push(cell);
                }
            }
        }
    }
}
