//! Ways to make a case smaller. They need not keep its meaning, only its fault.

use std::collections::HashSet;

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, Opcode, Value};
use cranelift_codegen::verify_function;

use crate::clif::{self, constant};
use crate::differential::Case;
use crate::text;

#[derive(Clone, Copy)]
pub enum Edit {
    DropPass(usize),
    DropFunction(usize),
    DropOtherTargets,
    /// Those of the function at this position among the functions that have any.
    DropAttributes(usize),
    DropData(usize),
    Body(usize, BodyEdit),
}

#[derive(Clone, Copy)]
pub enum BodyEdit {
    /// Returns zeros from just before the instruction.
    ReturnAt(Inst),
    TakeEdge(Inst, usize),
    /// Its results become this number.
    Replace(Inst, u8),
    /// Its result becomes the operand at this position.
    Bypass(Inst, usize),
    /// The parameter becomes what the first edge passes, or else zero.
    DropParam(Block, Value, bool),
    MergeSuccessor(Block),
}

impl Edit {
    /// Bold edits first. Later ones may not apply once earlier ones have been made.
    pub fn all(case: &Case) -> Vec<Self> {
        let passes = (0..case.options.passes.as_ref().map_or(0, Vec::len))
            .rev()
            .map(Self::DropPass);
        let mut edits: Vec<_> = passes.chain([Self::DropOtherTargets]).collect();
        edits.extend(
            (0..case.attributes.functions.len())
                .rev()
                .map(Self::DropAttributes),
        );
        edits.extend((0..case.attributes.data.len()).rev().map(Self::DropData));
        for (position, func) in case.functions.iter().enumerate().rev() {
            edits.push(Self::DropFunction(position));
            let mut body = Vec::new();
            for block in func.layout.blocks() {
                body.extend(func.layout.first_inst(block).map(BodyEdit::ReturnAt));
                body.extend(func.layout.last_inst(block).into_iter().flat_map(|inst| {
                    (0..destinations(func, inst).len())
                        .map(move |index| BodyEdit::TakeEdge(inst, index))
                }));
            }
            for block in func.layout.blocks().collect::<Vec<_>>().into_iter().rev() {
                for inst in func.layout.block_insts(block).rev() {
                    body.extend([BodyEdit::Replace(inst, 0), BodyEdit::Replace(inst, 1)]);
                    body.extend(
                        (0..func.dfg.inst_args(inst).len())
                            .map(|operand| BodyEdit::Bypass(inst, operand)),
                    );
                }
                body.extend(func.dfg.block_params(block).iter().flat_map(|&param| {
                    [true, false].map(|keeps| BodyEdit::DropParam(block, param, keeps))
                }));
                body.push(BodyEdit::MergeSuccessor(block));
            }
            edits.extend(body.into_iter().map(|edit| Self::Body(position, edit)));
        }
        edits
    }

    pub fn apply(self, case: &Case) -> Option<Case> {
        let mut case = case.clone();
        match self {
            Self::DropPass(index) => {
                _ = case
                    .options
                    .passes
                    .as_mut()
                    .filter(|passes| passes.len() > index.max(1))?
                    .remove(index)
            }
            Self::DropOtherTargets => _ = case.targets.drain(1..).next()?,
            Self::DropAttributes(position) => {
                let symbol = case.attributes.functions.keys().nth(position)?.clone();
                case.attributes.functions.remove(&symbol);
            }
            Self::DropData(position) => {
                let symbol = case.attributes.data.keys().nth(position)?.clone();
                case.attributes.data.remove(&symbol);
            }
            // Calls of it become calls of an outside function.
            Self::DropFunction(position) => {
                (position < case.functions.len()
                    && case.calls.iter().all(|&(entry, _)| entry != position))
                .then_some(())?;
                case.functions.remove(position);
                case.visibilities.remove(position);
                case.calls
                    .iter_mut()
                    .for_each(|(entry, _)| *entry -= usize::from(*entry > position));
            }
            Self::Body(position, edit) => {
                let func = case.functions.get_mut(position)?;
                let size = size(func);
                let had_shared_tables = text::has_shared_tables(func);
                if had_shared_tables {
                    text::separate_tables(func);
                }
                edit.apply(func)?;
                sweep(func);
                if had_shared_tables {
                    text::share_equal_tables(func);
                }
                (self::size(func) < size && verify_function(func, &*case.targets[0]).is_ok())
                    .then_some(())?;
            }
        }
        Some(case)
    }
}

impl BodyEdit {
    fn apply(self, func: &mut Function) -> Option<()> {
        let is_present = |func: &Function, inst: Inst| {
            (func.dfg.inst_is_valid(inst) && func.layout.inst_block(inst).is_some()).then_some(())
        };
        match self {
            Self::ReturnAt(inst) => {
                is_present(func, inst)?;
                let end = clif::return_zeros(&mut FuncCursor::new(func).at_inst(inst));
                while let Some(rest) = func.layout.next_inst(end) {
                    func.layout.remove_inst(rest);
                }
            }
            Self::TakeEdge(inst, index) => {
                is_present(func, inst)?;
                func.dfg.insts[inst] = InstructionData::Jump {
                    opcode: Opcode::Jump,
                    destination: *destinations(func, inst).get(index)?,
                };
            }
            Self::Replace(inst, number) => {
                is_present(func, inst)
                    .filter(|()| !func.dfg.insts[inst].opcode().is_terminator())?;
                let types: Vec<_> = func
                    .dfg
                    .inst_result_types(inst, func.dfg.ctrl_typevar(inst))
                    .collect();
                let mut at = FuncCursor::new(func).at_inst(inst);
                let values: Vec<_> = types
                    .into_iter()
                    .map(|ty| constant(&mut at, ty, number.into()))
                    .collect();
                replace(func, inst, &values);
            }
            Self::Bypass(inst, operand) => {
                is_present(func, inst)?;
                let (&[result], operand) = (
                    func.dfg.inst_results(inst),
                    *func.dfg.inst_args(inst).get(operand)?,
                ) else {
                    return None;
                };
                (func.dfg.value_type(result) == func.dfg.value_type(operand))
                    .then(|| replace(func, inst, &[operand]))?;
            }
            Self::DropParam(block, param, keeps_first) => {
                (func.dfg.block_is_valid(block)
                    && func.layout.is_block_inserted(block)
                    && func.layout.entry_block() != Some(block))
                .then_some(())?;
                let position = func
                    .dfg
                    .block_params(block)
                    .iter()
                    .position(|&other| other == param)?;
                let first = remove_arguments(func, block, position).filter(|&first| first != param);
                let ty = func.dfg.value_type(param);
                let value = if keeps_first {
                    first?
                } else {
                    constant(
                        &mut FuncCursor::new(func).at_first_insertion_point(block),
                        ty,
                        0,
                    )
                };
                func.dfg.remove_block_param(param);
                func.dfg.change_to_alias(param, value);
            }
            Self::MergeSuccessor(block) => {
                let jump = func
                    .layout
                    .last_inst(block)
                    .filter(|&inst| func.dfg.insts[inst].opcode() == Opcode::Jump)?;
                let next = func
                    .block_successors(block)
                    .next()
                    .filter(|&next| next != block && func.dfg.num_block_params(next) == 0)?;
                (func
                    .layout
                    .blocks()
                    .flat_map(|block| func.block_successors(block))
                    .filter(|&target| target == next)
                    .count()
                    == 1)
                    .then_some(())?;
                func.layout.remove_inst(jump);
                while let Some(inst) = func.layout.first_inst(next) {
                    func.layout.remove_inst(inst);
                    func.layout.append_inst(inst, block);
                }
                func.layout.remove_block(next);
            }
        }
        Some(())
    }
}

fn destinations(func: &Function, inst: Inst) -> &[cranelift_codegen::ir::BlockCall] {
    func.dfg.insts[inst].branch_destination(&func.dfg.jump_tables, &func.dfg.exception_tables)
}

fn replace(func: &mut Function, inst: Inst, values: &[Value]) {
    let results = func.dfg.inst_results(inst).to_vec();
    func.dfg.clear_results(inst);
    results
        .into_iter()
        .zip(values)
        .for_each(|(result, &value)| func.dfg.change_to_alias(result, value));
    func.layout.remove_inst(inst);
}

/// Returns the first of them.
fn remove_arguments(func: &mut Function, block: Block, position: usize) -> Option<Value> {
    let mut first = None;
    for inst in clif::insts(func).collect::<Vec<_>>() {
        let dfg = &mut func.stencil.dfg;
        for edge in
            dfg.insts[inst].branch_destination_mut(&mut dfg.jump_tables, &mut dfg.exception_tables)
        {
            if edge.block(&dfg.value_lists) == block {
                first = first.or(edge
                    .args(&dfg.value_lists)
                    .nth(position)
                    .and_then(|argument| argument.as_value()));
                edge.remove(position, &mut dfg.value_lists);
            }
        }
    }
    first.map(|first| func.dfg.resolve_aliases(first))
}

/// Constants count for less than what they replace, so that every edit that is kept makes progress.
fn size(func: &Function) -> usize {
    let weight = |inst: Inst| match func.dfg.insts[inst].opcode() {
        Opcode::Iconst
        | Opcode::F32const
        | Opcode::F64const
        | Opcode::Vconst
        | Opcode::Iconcat
        | Opcode::Return => 1,
        _ => 8 + destinations(func, inst).len(),
    };
    clif::insts(func).map(weight).sum::<usize>()
        + func
            .layout
            .blocks()
            .map(|block| 8 * func.dfg.num_block_params(block))
            .sum::<usize>()
}

/// Removes unreachable blocks, aliases, and the constants and addresses that nothing uses.
fn sweep(func: &mut Function) {
    let (mut reached, mut pending) = (HashSet::new(), Vec::from_iter(func.layout.entry_block()));
    while let Some(block) = pending.pop() {
        pending.extend(
            func.block_successors(block)
                .filter(|&next| reached.insert(next)),
        );
    }
    for block in func
        .layout
        .blocks()
        .skip(1)
        .filter(|block| !reached.contains(block))
        .collect::<Vec<_>>()
    {
        func.layout.remove_block_and_insts(block);
    }
    func.dfg.resolve_all_aliases();
    // A 128-bit constant is a pair of others, which can go only after it.
    remove_unused(func, |func, inst| {
        func.dfg.insts[inst].opcode() == Opcode::Iconcat
    });
    remove_unused(func, |func, inst| {
        func.dfg.inst_args(inst).is_empty() && !func.dfg.insts[inst].opcode().is_call()
    });
}

fn remove_unused(func: &mut Function, is_removable: impl Fn(&Function, Inst) -> bool) {
    let used: HashSet<_> = clif::insts(func)
        .flat_map(|inst| func.dfg.inst_values(inst))
        .collect();
    for inst in clif::insts(func).collect::<Vec<_>>() {
        let is_unused = matches!(func.dfg.inst_results(inst), [result] if !used.contains(result));
        if is_unused && is_removable(func, inst) {
            func.layout.remove_inst(inst);
        }
    }
}

pub fn without_unused_declarations(case: &Case) -> Case {
    let tidy =
        |func: &Function| text::without_unused_declarations(func).unwrap_or_else(|| func.clone());
    let functions: Vec<_> = case.functions.iter().map(tidy).collect();
    let mut attributes = case.attributes.clone();
    attributes.retain_used(&functions);
    Case {
        functions,
        attributes,
        ..case.clone()
    }
}
