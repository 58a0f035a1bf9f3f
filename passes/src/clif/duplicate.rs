//! Copies blocks within one function.
//!
//! `clone_inst` shares jump and exception tables, which need one owner each, and leaves out stack
//! maps, debug tags, source locations and value labels.

use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, JumpTableData, Value};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{edges, labels, location};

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
        let mut this = Self::default();
        let mut previous = region[region.len() - 1];
        let mut copies = Vec::new();
        for &block in region {
            let copy = func.dfg.make_block();
            func.layout
                .insert_block_after(copy, std::mem::replace(&mut previous, copy));
            if func.layout.is_cold(block) {
                func.layout.set_cold(copy);
            }
            this.blocks.insert(block, copy);
            for param in SmallVec::<[Value; 8]>::from_slice(func.dfg.block_params(block)) {
                let ty = func.dfg.value_type(param);
                this.values
                    .insert(param, func.dfg.append_block_param(copy, ty));
            }
            let mut next = func.layout.first_inst(block);
            while let Some(inst) = next {
                let new = copy_inst(func, inst);
                func.layout.append_inst(new, copy);
                let [old_results, new_results] =
                    [inst, new].map(|inst| func.dfg.inst_results(inst).iter().copied());
                this.values.extend(old_results.zip(new_results));
                copies.push(new);
                next = func.layout.next_inst(inst);
            }
        }
        for (&original, &copy) in &this.values {
            labels::copy(func, original, copy);
        }
        for inst in copies {
            func.dfg.map_inst_values(inst, |value| this.value(value));
        }
        for edge in region
            .iter()
            .flat_map(|block| edges::leaving(func, this.blocks[block]))
            .collect::<Vec<_>>()
        {
            if let Some(&target) = this.blocks.get(&edge.target(func)) {
                edge.redirect(func, target, &edge.args(func).collect::<edges::Args>());
            }
        }
        this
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
            let calls = dfg.jump_tables[*table]
                .all_branches()
                .iter()
                .map(|call| call.deep_clone(&mut dfg.value_lists));
            let calls: Vec<_> = calls.collect();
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
