//! Cuts a small function out of a large one: some blocks that are entered at one place, most often
//! round a loop.
//!
//! What the blocks use from outside becomes a parameter. Each way out passes what it would have
//! passed on to an outside function, and returns.

use std::collections::{HashMap, HashSet, VecDeque};

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::dominator_tree::DominatorTree;
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{
    AbiParam, Block, BlockArg, ExtFuncData, ExternalName, Function, InstBuilder, LibCall,
    Signature, UserFuncName, Value, ValueDef,
};
use cranelift_codegen::isa::CallConv;
use fastrand::Rng;
use target_lexicon::Triple;

use super::site;
use crate::clif;

const MOST_PARAMS: usize = 16;
/// Of the values that leave by one exit.
const MOST_SHOWN: usize = 6;

/// It has about `size` instructions at most.
pub fn carve(rng: &mut Rng, whole: &Function, size: usize) -> Option<Function> {
    let mut func = whole.clone();
    func.name = UserFuncName::testcase("piece");
    func.dfg.resolve_all_aliases();
    let dominators = site::dominators(&func);
    let start = choose_start(rng, &func, &dominators)?;
    let blocks = grow(&func, &dominators, start, size);
    let exits = exits(&func, &dominators, &blocks);

    let entry = func.dfg.make_block();
    let inputs = inputs(&func, &blocks);
    for block in func
        .layout
        .blocks()
        .filter(|block| !blocks.contains(block))
        .collect::<Vec<_>>()
    {
        func.layout.remove_block_and_insts(block);
    }
    let first = func.layout.entry_block()?;
    func.layout.insert_block(entry, first);
    supply(&mut func, entry, &inputs);
    initialise_slots(&mut func, entry);
    let types: Vec<_> = func.dfg.block_param_types(start).collect();
    let arguments: Vec<_> = types
        .into_iter()
        .map(|ty| BlockArg::from(func.dfg.append_block_param(entry, ty)))
        .collect();
    FuncCursor::new(&mut func)
        .at_bottom(entry)
        .ins()
        .jump(start, &arguments);
    func.signature.params = func
        .dfg
        .block_param_types(entry)
        .map(AbiParam::new)
        .collect();

    for (exit, shown) in exits {
        func.layout.append_block(exit);
        let mut cursor = FuncCursor::new(&mut func).at_bottom(exit);
        call_outside(
            &mut cursor,
            ExternalName::testcase(format!("leave_to_{exit}")),
            &shown,
        );
        clif::return_zeros(&mut cursor);
    }
    (func.signature.params.len() <= MOST_PARAMS).then_some(func)
}

/// Mostly the block before a loop, where its counters get their first values.
fn choose_start(rng: &mut Rng, func: &Function, dominators: &DominatorTree) -> Option<Block> {
    let blocks = dominators.cfg_postorder();
    let mut headers = Vec::new();
    for &block in blocks {
        headers.extend(
            func.block_successors(block)
                .filter(|&next| dominators.block_dominates(next, block)),
        );
    }
    match rng.choice(headers).filter(|_| rng.u8(..4) != 0) {
        Some(header) if rng.u8(..4) == 0 => Some(header),
        Some(header) => dominators.idom(header),
        None => rng.choice(blocks).copied(),
    }
}

/// The nearest blocks that are reached only through `start`.
fn grow(func: &Function, dominators: &DominatorTree, start: Block, size: usize) -> HashSet<Block> {
    let mut blocks = HashSet::new();
    let mut pending = VecDeque::from([start]);
    let mut taken = 0;
    while let Some(block) = pending.pop_front().filter(|_| taken < size) {
        if dominators.block_dominates(start, block) && blocks.insert(block) {
            taken += func.layout.block_insts(block).count();
            pending.extend(func.block_successors(block));
        }
    }
    blocks
}

fn defining_block(func: &Function, value: Value) -> Option<Block> {
    match func.dfg.value_def(value) {
        ValueDef::Result(inst, _) => func.layout.inst_block(inst),
        ValueDef::Param(block, _) => Some(block),
        ValueDef::Union(..) => None,
    }
}

/// The values that are used on one side and defined on the other, in the order of their first uses.
fn crossing(func: &Function, is_user: impl Fn(Block) -> bool) -> Vec<Value> {
    let mut seen = HashSet::new();
    let mut values = Vec::new();
    for block in func.layout.blocks().filter(|&block| is_user(block)) {
        for value in func
            .layout
            .block_insts(block)
            .flat_map(|inst| func.dfg.inst_values(inst))
        {
            if !defining_block(func, value).is_some_and(&is_user) && seen.insert(value) {
                values.push(value);
            }
        }
    }
    values
}

fn inputs(func: &Function, blocks: &HashSet<Block>) -> Vec<Value> {
    crossing(func, |block| blocks.contains(&block))
}

/// Each block that an edge leaves `blocks` for, with the values that matter there.
fn exits(
    func: &Function,
    dominators: &DominatorTree,
    blocks: &HashSet<Block>,
) -> Vec<(Block, Vec<Value>)> {
    let mut exits: Vec<_> = blocks
        .iter()
        .flat_map(|&block| func.block_successors(block))
        .collect();
    exits.retain(|exit| !blocks.contains(exit));
    exits.sort_unstable();
    exits.dedup();
    let outputs = crossing(func, |block| !blocks.contains(&block));
    let shown = |exit: Block| {
        let is_defined = |&value: &Value| {
            defining_block(func, value).is_some_and(|home| dominators.block_dominates(home, exit))
        };
        let passed = func.dfg.block_params(exit).iter().copied();
        passed
            .chain(outputs.iter().copied().filter(is_defined))
            .take(MOST_SHOWN)
            .collect()
    };
    exits.into_iter().map(|exit| (exit, shown(exit))).collect()
}

/// Defines each of `inputs` in `entry`: a constant or an address as it was, and the rest as
/// parameters.
fn supply(func: &mut Function, entry: Block, inputs: &[Value]) {
    let mut replacements = HashMap::new();
    for &input in inputs {
        let is_leaf = |&inst: &_| {
            func.dfg.inst_args(inst).is_empty() && !func.dfg.insts[inst].opcode().is_call()
        };
        let replacement = match func.dfg.value_def(input).inst().filter(is_leaf) {
            Some(leaf) => {
                let copy = func.dfg.clone_inst(leaf);
                func.layout.append_inst(copy, entry);
                func.dfg.first_result(copy)
            }
            None => {
                let ty = func.dfg.value_type(input);
                func.dfg.append_block_param(entry, ty)
            }
        };
        replacements.insert(input, replacement);
    }
    for inst in clif::insts(func).collect::<Vec<_>>() {
        func.dfg.map_inst_values(inst, |value| {
            replacements.get(&value).copied().unwrap_or(value)
        });
    }
}

/// The stores that filled the slots have been cut away.
fn initialise_slots(func: &mut Function, entry: Block) {
    let mut slots: Vec<_> = clif::insts(func)
        .filter_map(|inst| func.dfg.insts[inst].stack_slot())
        .collect();
    slots.sort_unstable();
    slots.dedup();
    let mut cursor = FuncCursor::new(func).at_bottom(entry);
    for slot in slots {
        let size = cursor.func.sized_stack_slots[slot].size;
        let address = cursor.ins().stack_addr(I64, slot, 0);
        let byte = cursor.ins().iconst(I32, 0);
        let length = cursor.ins().iconst(I64, i64::from(size));
        call_outside(
            &mut cursor,
            ExternalName::LibCall(LibCall::Memset),
            &[address, byte, length],
        );
    }
}

fn call_outside(cursor: &mut FuncCursor, name: ExternalName, arguments: &[Value]) {
    let mut signature = Signature::new(CallConv::triple_default(&Triple::host()));
    signature.params = arguments
        .iter()
        .map(|&value| AbiParam::new(cursor.func.dfg.value_type(value)))
        .collect();
    let signature = cursor.func.import_signature(signature);
    let callee = cursor.func.import_function(ExtFuncData {
        name,
        signature,
        colocated: false,
        patchable: false,
    });
    cursor.ins().call(callee, arguments);
}
