//! Switch lowering: turns small tables into comparisons, and long chains of those into tables.
//!
//! ```text
//!     br_table v0, block9, [block1, block2, block2]
//!
//! →   if v0 == 0 goto block1
//!     if v0 - 1 <u 2 goto block2
//!     goto block9
//! ```
//!
//! Cranelift spends about eight instructions and an indirect jump on a table, however small, and
//! two on a comparison. Either way each value of the selector takes the edge that it took before,
//! with the same arguments. The blocks of a chain compute nothing but pure values, which move to
//! its head.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{
    Block, Function, Inst, InstBuilder, InstructionData, JumpTable, JumpTableData, Value, types,
};
use smallvec::{SmallVec, smallvec};

use crate::analysis::control::ControlFlow;
use crate::analysis::cost::Growth;
use crate::clif::constant::Constant;
use crate::clif::edges::{self, Args, Edge};
use crate::clif::target::Target;
use crate::clif::{self, bytes, condition};
use crate::tables::DenseSet;
use crate::transform::Editor;

/// The most comparisons that replace a table, not counting those that lead to cold blocks.
const MAX_COMPARISONS: usize = 3;
/// The fewest cases that are worth a table.
const MIN_TABLE_CASES: usize = 8;
/// A new table may have this many entries for each case.
const MAX_ENTRIES_PER_CASE: i128 = 4;
/// The most instructions in one block of a chain, besides its branch.
const MAX_LINK_LENGTH: usize = 6;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    // The blocks that continue a chain, and so do not start one.
    let mut links = DenseSet::new(cfg.size());
    for &block in cfg.order() {
        let func = editor.func();
        match func.dfg.insts[clif::terminator(func, block)] {
            InstructionData::BranchTable { arg, .. } => table_to_chain(editor, block, arg),
            InstructionData::Brif { .. } if !links.contains(block) => {
                if let Some(chain) = Chain::starting_at(func, &cfg, editor.target(), block) {
                    links.extend(chain.links());
                    chain_to_table(editor, block, &chain);
                }
            }
            _ => {}
        }
    }
}

#[derive(PartialEq)]
struct Destination {
    block: Block,
    args: Args,
}

impl Destination {
    fn of(func: &Function, edge: Edge) -> Self {
        Self {
            block: edge.target(func),
            args: edge.args(func).collect(),
        }
    }
}

/// Consecutive entries of a table that have one destination.
struct Run {
    destination: Destination,
    first: i64,
    length: i64,
}

/// Divides the entries of the table that ends `block` into runs.
fn runs_of_table(func: &Function, block: Block) -> Vec<Run> {
    let mut runs = Vec::<Run>::new();
    // The first edge is the default.
    for (edge, index) in edges::leaving(func, block).skip(1).zip(0..) {
        let destination = Destination::of(func, edge);
        match runs.last_mut() {
            Some(run) if run.destination == destination => run.length += 1,
            _ => runs.push(Run {
                destination,
                first: index,
                length: 1,
            }),
        }
    }
    runs
}

fn table_to_chain(editor: &mut Editor, block: Block, selector: Value) {
    let func = editor.func();
    let default = Destination::of(func, Edge::new(block, 0));
    let mut runs = runs_of_table(func, block);
    runs.retain(|run| run.destination != default);

    let is_cold = |run: &Run| func.layout.is_cold(run.destination.block);
    let hot_runs = runs.iter().filter(|run| !is_cold(run)).count();
    if hot_runs > MAX_COMPARISONS || runs.len() >= MIN_TABLE_CASES {
        return;
    }
    // Cold cases are tested last.
    runs.sort_by_key(is_cold);

    let branch = clif::terminator(func, block);
    let message = |_: &Function| format!("needs only {} comparisons", runs.len());
    if editor.permit(branch, "tables made comparisons", message) {
        let func = editor.func_mut();
        for run in &runs {
            branch_on_run(func, branch, selector, run);
        }
        func.replace(branch).jump(default.block, &default.args);
    }
}

/// Tests for `run` in front of `branch`, which moves to a new block for the other cases.
fn branch_on_run(func: &mut Function, branch: Inst, selector: Value, run: &Run) {
    let is_cold = func.layout.is_cold(clif::block_of(func, branch));
    let next = func.dfg.make_block();
    let mut at = FuncCursor::new(func).at_inst(branch);
    let is_in_run = if run.length == 1 {
        at.ins().icmp_imm_u(IntCC::Equal, selector, run.first)
    } else {
        let offset = at.ins().iadd_imm_s(selector, -run.first);
        at.ins()
            .icmp_imm_u(IntCC::UnsignedLessThan, offset, run.length)
    };
    let Destination { block, args } = &run.destination;
    at.ins().brif(is_in_run, *block, args, next, &[]);
    at.insert_block(next);
    if is_cold {
        func.layout.set_cold(next);
    }
}

/// A branch on whether `selector` equals `constant`.
#[derive(Clone, Copy)]
struct Case {
    selector: Value,
    constant: i128,
    if_equal: Edge,
    if_unequal: Edge,
}

impl Case {
    fn ending(func: &Function, block: Block) -> Option<Self> {
        let InstructionData::Brif { arg, .. } = func.dfg.insts[clif::terminator(func, block)]
        else {
            return None;
        };
        let (cond, selector, rhs) = condition::comparison(func, arg);
        let equal_index = match cond {
            IntCC::Equal => 0,
            IntCC::NotEqual => 1,
            _ => return None,
        };
        if func.dfg.value_type(selector).bits() > 64 {
            return None;
        }
        let constant = match rhs {
            Some(rhs) => Constant::of(func, rhs)?.signed(),
            None => 0,
        };
        Some(Self {
            selector,
            constant,
            if_equal: Edge::new(block, equal_index),
            if_unequal: Edge::new(block, 1 - equal_index),
        })
    }
}

/// Tests of one selector, each made when the one before has failed.
struct Chain {
    cases: SmallVec<[Case; 2]>,
    /// The edge that is taken when they all fail.
    default: Edge,
    min: i128,
    max: i128,
}

impl Chain {
    fn starting_at(
        func: &Function,
        cfg: &ControlFlow,
        target: Target,
        head: Block,
    ) -> Option<Self> {
        let first = Case::ending(func, head)?;
        let mut chain = Self {
            cases: smallvec![first],
            default: first.if_unequal,
            min: first.constant,
            max: first.constant,
        };
        while let next = chain.default.target(func)
            && can_be_link(func, cfg, target, next)
            && let Some(case) = Case::ending(func, next)
            && case.selector == first.selector
        {
            chain.cases.push(case);
            chain.default = case.if_unequal;
            chain.min = chain.min.min(case.constant);
            chain.max = chain.max.max(case.constant);
        }
        Some(chain)
    }

    /// Returns the blocks after the head.
    fn links(&self) -> impl Iterator<Item = Block> {
        self.cases[1..].iter().map(|case| case.if_equal.from)
    }
}

/// Whether all that `block` computes may move up into its only predecessor.
fn can_be_link(func: &Function, cfg: &ControlFlow, target: Target, block: Block) -> bool {
    if !cfg.is_reachable(block)
        || cfg.incoming(block).len() != 1
        || func.dfg.num_block_params(block) != 0
    {
        return false;
    }
    let body = func.layout.block_insts(block).rev().skip(1);
    body.enumerate()
        .all(|(count, inst)| count < MAX_LINK_LENGTH && target.can_speculate_inst(func, inst))
}

fn chain_to_table(editor: &mut Editor, head: Block, chain: &Chain) {
    let case_count = chain.cases.len();
    let span = chain.max - chain.min;
    if case_count < MIN_TABLE_CASES || span >= MAX_ENTRIES_PER_CASE * case_count as i128 {
        return;
    }
    // Each gap in the table repeats the default edge.
    let gaps = (span as usize).saturating_sub(case_count);
    let growth = Growth::arguments(gaps * chain.default.args(editor.func()).len());
    let branch = clif::terminator(editor.func(), head);
    let message = |_: &Function| format!("has {case_count} cases");
    if !editor.afford(branch, growth) || !editor.permit(branch, "comparisons made tables", message)
    {
        return;
    }

    let func = editor.func_mut();
    for link in chain.links() {
        hoist_body(func, link, branch);
    }
    let table = create_table(func, chain);

    let selector = chain.cases[0].selector;
    let ty = func.dfg.value_type(selector);
    let mut at = clif::before(func, branch);
    let min = Constant::new(ty, chain.min as u128).materialize(&mut at);
    let out_of_range = Constant::new(ty, span as u128 + 2).materialize(&mut at);
    let mut index = at.ins().isub(selector, min);
    // `br_table` takes 32 bits, and a larger index must not be truncated into the table.
    if ty == types::I64 {
        index = at.ins().umin(index, out_of_range);
    }
    let index = bytes::resize(&mut at, index, types::I32);
    func.replace(branch).br_table(index, table);
}

/// Moves all of `block` but its terminator in front of `branch`.
fn hoist_body(func: &mut Function, block: Block, branch: Inst) {
    let end = clif::terminator(func, block);
    while let inst = clif::first_inst(func, block)
        && inst != end
    {
        func.layout.remove_inst(inst);
        func.layout.insert_inst(inst, branch);
    }
}

/// Makes a table with an entry for each number from `chain.min` to `chain.max`.
fn create_table(func: &mut Function, chain: &Chain) -> JumpTable {
    let mut entries = vec![chain.default; (chain.max - chain.min) as usize + 1];
    // Where a constant is tested twice, the first test wins.
    for case in chain.cases.iter().rev() {
        entries[(case.constant - chain.min) as usize] = case.if_equal;
    }
    let mut calls = Vec::with_capacity(entries.len() + 1);
    for edge in std::iter::once(chain.default).chain(entries) {
        let Destination { block, args } = Destination::of(func, edge);
        calls.push(func.dfg.block_call(block, &args));
    }
    func.create_jump_table(JumpTableData::new(calls[0], &calls[1..]))
}
