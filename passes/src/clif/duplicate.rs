//! Copies blocks within one function.
//!
//! `clone_inst` shares jump and exception tables, which need one owner each, and leaves out stack
//! maps, debug tags, source locations and value labels.

use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, JumpTableData, Value};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::edges::{self, Edge};
use super::{labels, location};

/// What each block and value of a region became in its copy.
#[derive(Default)]
pub struct Duplicate {
    pub blocks: FxHashMap<Block, Block>,
    pub values: FxHashMap<Value, Value>,
}

impl Duplicate {
    /// Copies `region`, placing the copies after its last block. Edges and operands within it lead
    /// to the copies. Nothing leads into them yet, and uses outside still name the originals.
    pub fn of(func: &mut Function, region: &[Block]) -> Self {
        let mut duplicate = Self::default();
        let first_copy = func.dfg.num_insts();
        let mut previous = region[region.len() - 1];
        for &block in region {
            previous = duplicate.copy_block(func, block, previous);
        }
        for (&original, &copy) in &duplicate.values {
            labels::copy(func, original, copy);
        }

        // Every value and block has its copy by now, so the copies can be made to name each other.
        for inst in (first_copy..func.dfg.num_insts()).map(Inst::new) {
            func.dfg
                .map_inst_values(inst, |value| duplicate.value(value));
        }
        for block in region {
            duplicate.redirect_edges(func, duplicate.blocks[block]);
        }
        duplicate
    }

    /// Returns a copy of `block`, placed after `previous`. It has the original's operands and
    /// edges.
    fn copy_block(&mut self, func: &mut Function, block: Block, previous: Block) -> Block {
        let copy = edges::new_block_after(func, previous);
        if func.layout.is_cold(block) {
            func.layout.set_cold(copy);
        }
        self.blocks.insert(block, copy);

        for param in SmallVec::<[Value; 8]>::from_slice(func.dfg.block_params(block)) {
            let ty = func.dfg.value_type(param);
            let new_param = func.dfg.append_block_param(copy, ty);
            self.values.insert(param, new_param);
        }
        let mut next = func.layout.first_inst(block);
        while let Some(inst) = next {
            let new_inst = copy_inst(func, inst);
            func.layout.append_inst(new_inst, copy);
            let results = func.dfg.inst_results(inst).iter().copied();
            let new_results = func.dfg.inst_results(new_inst).iter().copied();
            self.values.extend(results.zip(new_results));
            next = func.layout.next_inst(inst);
        }
        copy
    }

    /// Makes the edges of `copy` that lead into the region lead to the copies of their targets.
    fn redirect_edges(&self, func: &mut Function, copy: Block) {
        for edge in edges::leaving(func, copy) {
            if let Some(&target) = self.blocks.get(&edge.target(func)) {
                edge.retarget(func, target);
            }
        }
    }

    /// The edge of the copy that corresponds to the original's `edge`.
    pub fn edge(&self, edge: Edge) -> Edge {
        Edge {
            from: self.blocks[&edge.from],
            ..edge
        }
    }

    /// What the copy uses where the original uses `value`.
    pub fn value(&self, value: Value) -> Value {
        self.values.get(&value).copied().unwrap_or(value)
    }
}

/// A copy of `inst` with the same operands, not yet in the layout.
pub fn copy_inst(func: &mut Function, inst: Inst) -> Inst {
    let copy = func.dfg.clone_inst(inst);
    let dfg = &mut func.stencil.dfg;
    match &mut dfg.insts[copy] {
        InstructionData::BranchTable { table, .. } => {
            let mut calls = dfg.jump_tables[*table].all_branches().to_vec();
            for call in &mut calls {
                *call = call.deep_clone(&mut dfg.value_lists);
            }
            *table = dfg
                .jump_tables
                .push(JumpTableData::new(calls[0], &calls[1..]));
        }
        InstructionData::TryCall { exception, .. }
        | InstructionData::TryCallIndirect { exception, .. } => {
            let table = dfg.exception_tables[*exception].deep_clone(&mut dfg.value_lists);
            *exception = dfg.exception_tables.push(table);
        }
        _ => {}
    }
    if let Some(entries) = dfg.user_stack_map_entries(inst).map(<[_]>::to_vec) {
        dfg.append_user_stack_map_entries(copy, entries);
    }
    if func.debug_tags.has(inst) {
        func.debug_tags.clone_tags(inst, copy);
    }
    location::set(func, copy, func.srcloc(inst));
    copy
}
