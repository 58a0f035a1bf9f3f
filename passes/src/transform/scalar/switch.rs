//! Chooses between a `br_table` and a chain of comparisons.
//!
//! Cranelift spends about eight instructions and an indirect jump on a table, however small, and
//! two on a comparison. Either way each value of the selector takes the edge that it took before,
//! with the same arguments. The blocks of a chain compute nothing but pure values, which move to
//! its head.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{
    Block, Function, InstBuilder, InstructionData, JumpTableData, Value, types,
};

use crate::analysis::control::ControlFlow;
use crate::analysis::cost::Growth;
use crate::clif::constant::Constant;
use crate::clif::edges::{self, Args, Edge};
use crate::clif::{self, bytes, condition};
use crate::transform::Editor;

const MAX_COMPARISONS: usize = 3;
const FEWEST_CASES: usize = 8;
/// A table may have this many entries for each case.
const SPARSEST: i128 = 4;
const LONGEST_LINK: usize = 6;

pub fn run(editor: &mut Editor) {
    let (cfg, mut chained) = (editor.cfg(), EntitySet::new());
    for &block in cfg.order() {
        match editor.func().dfg.insts[clif::terminator(editor.func(), block)] {
            InstructionData::BranchTable { arg, .. } => table_to_chain(editor, block, arg),
            InstructionData::Brif { .. } if !chained.contains(block) => {
                chain_to_table(editor, &cfg, block, &mut chained)
            }
            _ => {}
        }
    }
}

fn destination(func: &Function, edge: Edge) -> (Block, Args) {
    (edge.target(func), edge.args(func).collect())
}

fn table_to_chain(editor: &mut Editor, block: Block, selector: Value) {
    let (func, branch) = (editor.func(), clif::terminator(editor.func(), block));
    let entries: Vec<_> = edges::leaving(func, block)
        .skip(1)
        .map(|edge| destination(func, edge))
        .zip(0..)
        .collect();
    let default = destination(func, Edge::new(block, 0));
    let mut runs: Vec<_> = entries
        .chunk_by(|a, b| a.0 == b.0)
        .filter(|run| run[0].0 != default)
        .collect();
    runs.sort_by_key(|run| func.layout.is_cold(run[0].0.0));
    let comparisons = runs
        .iter()
        .filter(|run| !func.layout.is_cold(run[0].0.0))
        .count();
    let is_short = comparisons <= MAX_COMPARISONS && runs.len() < FEWEST_CASES;
    if !is_short
        || !editor.permit(branch, "tables made comparisons", |_| {
            format!("needs only {} comparisons", runs.len())
        })
    {
        return;
    }
    let (is_cold, mut at) = (
        editor.func().layout.is_cold(block),
        FuncCursor::new(editor.func_mut()).at_inst(branch),
    );
    for run in runs {
        let (((target, args), first), next) = (&run[0], at.func.dfg.make_block());
        let matches = if run.len() == 1 {
            at.ins().icmp_imm_u(IntCC::Equal, selector, *first)
        } else {
            let offset = at.ins().iadd_imm_s(selector, -first);
            at.ins()
                .icmp_imm_u(IntCC::UnsignedLessThan, offset, run.len() as i64)
        };
        at.ins().brif(matches, *target, args, next, &[]);
        at.insert_block(next);
        if is_cold {
            at.func.layout.set_cold(next);
        }
    }
    at.func.replace(branch).jump(default.0, &default.1);
}

/// The value that `block` ends by comparing, the constant, and the edges for equal and for unequal.
fn comparison(func: &Function, block: Block) -> Option<(Value, i128, Edge, Edge)> {
    let InstructionData::Brif { arg, .. } = func.dfg.insts[clif::terminator(func, block)] else {
        return None;
    };
    let (cond @ (IntCC::Equal | IntCC::NotEqual), x, y) = condition::comparison(func, arg) else {
        return None;
    };
    let constant = y
        .map_or(Some(0), |y| Some(Constant::of(func, y)?.signed()))
        .filter(|_| func.dfg.value_type(x).bits() <= 64)?;
    let equal = usize::from(cond == IntCC::NotEqual);
    Some((
        x,
        constant,
        Edge::new(block, equal),
        Edge::new(block, 1 - equal),
    ))
}

fn chain_to_table(
    editor: &mut Editor,
    cfg: &ControlFlow,
    head: Block,
    chained: &mut EntitySet<Block>,
) {
    let func = editor.func();
    let Some((selector, first, on_equal, mut onward)) = comparison(func, head) else {
        return;
    };
    let is_link = |block| {
        let mut body = func.layout.block_insts(block).rev().skip(1);
        let is_pure = body
            .by_ref()
            .take(LONGEST_LINK)
            .all(|inst| editor.target.can_speculate_inst(func, inst))
            && body.next().is_none();
        is_pure
            && cfg.is_reachable(block)
            && cfg.incoming(block).len() == 1
            && func.dfg.num_block_params(block) == 0
    };
    let mut cases = vec![(first, on_equal)];
    while let link = onward.target(func)
        && is_link(link)
        && let Some((x, constant, on_equal, next)) = comparison(func, link)
        && x == selector
    {
        chained.insert(link);
        cases.push((constant, on_equal));
        onward = next;
    }
    let (least, most) = cases
        .iter()
        .fold((first, first), |(least, most), &(case, _)| {
            (least.min(case), most.max(case))
        });
    let (branch, is_dense) = (
        clif::terminator(func, head),
        most - least < SPARSEST * cases.len() as i128,
    );
    // Each gap in the table repeats the default edge.
    let gaps = usize::try_from(most - least)
        .unwrap_or(0)
        .saturating_sub(cases.len());
    let default_arguments = onward.args(func).len();
    if cases.len() < FEWEST_CASES
        || !is_dense
        || !editor.afford(branch, Growth::arguments(gaps * default_arguments))
        || !editor.permit(branch, "comparisons made tables", |_| {
            format!("has {} cases", cases.len())
        })
    {
        return;
    }

    let func = editor.func_mut();
    let mut table = vec![onward; (most - least) as usize + 2];
    cases
        .iter()
        .rev()
        .for_each(|&(case, edge)| table[(case - least) as usize + 1] = edge);
    let destinations: Vec<_> = table
        .into_iter()
        .map(|edge| destination(func, edge))
        .collect();
    for &(_, Edge { from: link, .. }) in &cases[1..] {
        while let Some(inst) = func
            .layout
            .first_inst(link)
            .filter(|&inst| inst != clif::terminator(func, link))
        {
            func.layout.remove_inst(inst);
            func.layout.insert_inst(inst, branch);
        }
    }
    let calls: Vec<_> = destinations
        .iter()
        .map(|(target, args)| func.dfg.block_call(*target, args))
        .collect();
    let (table, ty) = (
        func.create_jump_table(JumpTableData::new(calls[0], &calls[1..])),
        func.dfg.value_type(selector),
    );
    let mut at = clif::before(func, branch);
    let [least, entries] = [least, calls.len() as i128]
        .map(|number| Constant::new(ty, number as u128).materialize(&mut at));
    let mut index = at.ins().isub(selector, least);
    if ty == types::I64 {
        index = at.ins().umin(index, entries);
    }
    let index = bytes::resize(&mut at, index, types::I32);
    func.replace(branch).br_table(index, table);
}
