//! Jump tables that several `br_table`s share. CLIF text cannot say that, so a comment stands for
//! it.

use std::collections::{HashMap, HashSet};

use cranelift_codegen::ir::{Function, Inst, InstructionData, JumpTable};
use cranelift_reader::Details;

use crate::clif;

/// After a function, it means that its equal tables are one.
pub const SHARED_TABLES: &str = "shared tables";

fn tables(func: &Function) -> impl Iterator<Item = (Inst, JumpTable)> {
    clif::insts(func).filter_map(|inst| match func.dfg.insts[inst] {
        InstructionData::BranchTable { table, .. } => Some((inst, table)),
        _ => None,
    })
}

pub fn has_shared_tables(func: &Function) -> bool {
    let mut seen = HashSet::new();
    tables(func).any(|(_, table)| !seen.insert(table))
}

/// Makes the `br_table`s whose tables read the same use one of them.
pub fn share_equal_tables(func: &mut Function) {
    let tables: Vec<_> = tables(func).collect();
    if tables.len() < 2 {
        return;
    }
    func.dfg.resolve_all_aliases();
    let mut first_with_text = HashMap::new();
    for (inst, own) in tables {
        let text = func.dfg.jump_tables[own]
            .display(&func.dfg.value_lists)
            .to_string();
        if let InstructionData::BranchTable { table, .. } = &mut func.dfg.insts[inst] {
            *table = *first_with_text.entry(text).or_insert(own);
        }
    }
}

/// Gives each `br_table` a table of its own, so that its edges can be edited.
pub fn separate_tables(func: &mut Function) {
    for (inst, shared) in tables(func).collect::<Vec<_>>() {
        let dfg = &mut func.stencil.dfg;
        let mut own = dfg.jump_tables[shared].clone();
        for edge in own.all_branches_mut() {
            *edge = edge.deep_clone(&mut dfg.value_lists);
        }
        let own = dfg.jump_tables.push(own);
        if let InstructionData::BranchTable { table, .. } = &mut dfg.insts[inst] {
            *table = own;
        }
    }
}

pub(super) fn share_where_asked(functions: &mut [(Function, Details)]) {
    for (func, details) in functions {
        if details
            .comments
            .iter()
            .any(|comment| comment.text.trim_start_matches(';').trim() == SHARED_TABLES)
        {
            share_equal_tables(func);
        }
    }
}
