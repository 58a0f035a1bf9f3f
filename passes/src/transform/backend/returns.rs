//! Shapes a function's returns for Cranelift, in two ways that change nothing that is computed.
//!
//! A `return` gets its own copy of a value that a nest of loops carries.
//!
//! ```text
//! for … { for … { sum += … } }        for … { for … { sum += … } }
//! return sum                     =>   return copy(sum)
//! ```
//!
//! Cranelift's register allocator joins a parameter with its arguments, and then needs all of them
//! in the register that the result goes in. If another variable got there first it cuts the whole
//! into one piece for each use, with moves between them in every iteration. With a copy the loops
//! may use any register, for two instructions in each call.
//!
//! A cold loop that ends in a return gets its own copy of that. Such a loop is where a guard sends
//! the short runs, and the jumps back to the hot code would cost as much as their iterations.

use cranelift_codegen::ir::{Function, Opcode, Value, ValueDef};

use crate::analysis::control::ControlFlow;
use crate::analysis::cost::{Growth, growth};
use crate::clif::duplicate::Duplicate;
use crate::clif::edges::{self, Args};
use crate::clif::{self, placement};
use crate::transform::Editor;

/// A single loop is too often short to repay the copy.
const MIN_DEPTH: u32 = 2;
/// How many values are searched for the loops that carry a result.
const MAX_VALUES: usize = 16;

/// The longest block that is copied for a cold loop.
const MAX_INSTRUCTIONS: usize = 4;

pub fn run(editor: &mut Editor) {
    copy_results(editor);
    editor.settle();
    copy_for_cold_loops(editor);
}

fn copy_for_cold_loops(editor: &mut Editor) {
    let func = editor.func();
    let is_short_return = |block| {
        !func.layout.is_cold(block)
            && func.dfg.insts[clif::terminator(func, block)].opcode() == Opcode::Return
            && func
                .layout
                .block_insts(block)
                .nth(MAX_INSTRUCTIONS)
                .is_none()
    };
    let mut exits = Vec::new();
    for block in func
        .layout
        .blocks()
        .filter(|&block| func.layout.is_cold(block))
    {
        if func.dfg.insts[clif::terminator(func, block)].opcode() == Opcode::Brif {
            exits.extend(
                edges::leaving(func, block).filter(|edge| is_short_return(edge.target(func))),
            );
        }
    }
    if exits.is_empty() {
        return;
    }

    let cfg = editor.cfg();
    for exit in exits {
        let end = cfg.target(exit);
        let branch = clif::terminator(editor.func(), exit.from);
        let ends_iteration = cfg
            .successors(exit.from)
            .iter()
            .any(|&next| cfg.retreats(exit.from, next));
        let growth = Growth::of_code(growth::size_of_blocks(editor.func(), &[end]));
        if ends_iteration
            && cfg.incoming(end).len() > 1
            && editor.afford(branch, growth)
            && editor.permit(branch, "returns copied", |_| {
                format!("gets its own copy of {end}")
            })
        {
            // The block has no successor, so nothing else uses its values.
            let func = editor.func_mut();
            let copy = Duplicate::of(func, &[end]).blocks[&end];
            func.layout.set_cold(copy);
            exit.redirect(func, copy, &exit.args(func).collect::<Args>());
        }
    }
}

fn copy_results(editor: &mut Editor) {
    let func = editor.func();
    let ends = func
        .layout
        .blocks()
        .map(|block| clif::terminator(func, block));
    let returns: Vec<_> = ends
        .filter(|&inst| func.dfg.insts[inst].opcode() == Opcode::Return)
        .collect();
    for inst in returns {
        for position in 0..editor.func().dfg.inst_args(inst).len() {
            let result = editor.func().dfg.inst_args(inst)[position];
            if !placement::can_copy(editor.func(), result) {
                continue;
            }
            let cfg = editor.cfg();
            if is_carried(editor.func(), &cfg, result)
                && editor.permit(inst, "results copied", |_| {
                    format!("returns a copy of {result}")
                })
            {
                let copy = placement::copy(editor.func_mut(), result, inst);
                editor.func_mut().dfg.inst_args_mut(inst)[position] = copy;
            }
        }
    }
}

/// Whether `result` is likely to share its register with a parameter of an inner loop.
fn is_carried(func: &Function, cfg: &ControlFlow, result: Value) -> bool {
    let mut web = smallvec::SmallVec::<[Value; 8]>::from_elem(result, 1);
    let mut done = 0;
    while let Some(&value) = web.get(done) {
        done += 1;
        let mut add = |source| {
            if web.len() < MAX_VALUES && !web.contains(&source) {
                web.push(source);
            }
        };
        match func.dfg.value_def(value) {
            ValueDef::Param(block, _)
                if cfg.is_header(block) && cfg.loops().depth(block) >= MIN_DEPTH =>
            {
                return true;
            }
            ValueDef::Param(block, position) => {
                let edges = cfg.incoming(block).iter().take(MAX_VALUES);
                edges
                    .filter_map(|edge| edge.value(func, position))
                    .for_each(add);
            }
            // In a loop, an operation tends to overwrite the parameter that it updates.
            ValueDef::Result(inst, _) if cfg.loops().depth(clif::block_of(func, inst)) != 0 => {
                let opcode = func.dfg.insts[inst].opcode();
                if !opcode.can_load() && !opcode.is_call() {
                    func.dfg
                        .inst_args(inst)
                        .first()
                        .copied()
                        .into_iter()
                        .for_each(&mut add);
                }
            }
            _ => {}
        }
    }
    false
}
