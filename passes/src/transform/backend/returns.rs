//! Return shaping: two rewrites that make copies, and so change nothing that is computed.
//!
//! **Live-range splitting.** A `return` gets its own copy of a value that a nest of loops carries.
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
//! **Tail duplication.** A cold loop that exits to a short returning block gets its own copy of it.
//!
//! ```text
//! block1 cold: brif v1, block1, block2          block1 cold: brif v1, block1, block3
//! block2:      return v2                  =>    block3 cold: return v2
//! ```
//!
//! Such a loop is where a guard sends the short runs, and the jumps back to the hot code would cost
//! as much as their iterations.

use cranelift_codegen::ir::{Block, Function, Opcode, Value, ValueDef};
use smallvec::{SmallVec, smallvec};

use crate::analysis::control::ControlFlow;
use crate::analysis::cost::{Growth, growth};
use crate::clif::duplicate::Duplicate;
use crate::clif::edges::{self, Edge};
use crate::clif::{self, placement};
use crate::transform::Editor;

/// The shallowest nest whose result is copied. A single loop is too often short to repay the copy.
const MIN_LOOP_DEPTH: u32 = 2;
/// The most values that are searched for the loops that carry a result.
const MAX_VALUES: usize = 16;
/// The most instructions in a block that is copied for a cold loop.
const MAX_INSTRUCTIONS: usize = 4;

pub fn run(editor: &mut Editor) {
    copy_results(editor);
    editor.settle();
    copy_returns_for_cold_loops(editor);
}

fn copy_results(editor: &mut Editor) {
    let func = editor.func();
    let returns: Vec<_> = func
        .layout
        .blocks()
        .map(|block| clif::terminator(func, block))
        .filter(|&inst| func.dfg.insts[inst].opcode() == Opcode::Return)
        .collect();
    for inst in returns {
        for position in 0..editor.func().dfg.inst_args(inst).len() {
            let result = editor.func().dfg.inst_args(inst)[position];
            let message = |_: &Function| format!("returns a copy of {result}");
            if placement::can_copy(editor.func(), result)
                && is_carried_by_nest(editor.func(), &editor.cfg(), result)
                && editor.permit(inst, "results copied", message)
            {
                let func = editor.func_mut();
                let copy = placement::copy(func, result, inst);
                func.dfg.inst_args_mut(inst)[position] = copy;
            }
        }
    }
}

/// Whether `result` is likely to share its register with a parameter of an inner loop.
fn is_carried_by_nest(func: &Function, cfg: &ControlFlow, result: Value) -> bool {
    // A breadth-first search of the values that the allocator may coalesce with `result`.
    let mut coalesced: SmallVec<[Value; 8]> = smallvec![result];
    let mut visited = 0;
    while let Some(&value) = coalesced.get(visited) {
        visited += 1;
        let mut enqueue = |source| {
            if coalesced.len() < MAX_VALUES && !coalesced.contains(&source) {
                coalesced.push(source);
            }
        };
        match func.dfg.value_def(value) {
            ValueDef::Param(block, position) => {
                if cfg.is_header(block) && cfg.loops().depth(block) >= MIN_LOOP_DEPTH {
                    return true;
                }
                for edge in cfg.incoming(block).iter().take(MAX_VALUES) {
                    if let Some(argument) = edge.value(func, position) {
                        enqueue(argument);
                    }
                }
            }
            // In a loop, an operation tends to overwrite the parameter that it updates.
            ValueDef::Result(inst, _) if cfg.loops().depth(clif::block_of(func, inst)) != 0 => {
                let opcode = func.dfg.insts[inst].opcode();
                if !opcode.can_load()
                    && !opcode.is_call()
                    && let Some(&operand) = func.dfg.inst_args(inst).first()
                {
                    enqueue(operand);
                }
            }
            _ => {}
        }
    }
    false
}

fn copy_returns_for_cold_loops(editor: &mut Editor) {
    let exits = cold_edges_to_short_returns(editor.func());
    if exits.is_empty() {
        return;
    }
    let cfg = editor.cfg();
    for exit in exits {
        let target = cfg.target(exit);
        if !cfg.is_latch(exit.from) || cfg.incoming(target).len() <= 1 {
            continue;
        }
        let branch = clif::terminator(editor.func(), exit.from);
        let growth = Growth::of_code(growth::size_of_blocks(editor.func(), &[target]));
        let message = |_: &Function| format!("gets its own copy of {target}");
        if editor.afford(branch, growth) && editor.permit(branch, "returns copied", message) {
            // The block has no successor, so nothing else uses its values.
            let func = editor.func_mut();
            let copy = Duplicate::of(func, &[target]).blocks[&target];
            func.layout.set_cold(copy);
            exit.retarget(func, copy);
        }
    }
}

fn cold_edges_to_short_returns(func: &Function) -> Vec<Edge> {
    let mut found = Vec::new();
    for block in func.layout.blocks() {
        if func.layout.is_cold(block) && clif::ends_with(func, block, Opcode::Brif) {
            let leaving = edges::leaving(func, block);
            found.extend(leaving.filter(|edge| is_short_hot_return(func, edge.target(func))));
        }
    }
    found
}

fn is_short_hot_return(func: &Function, block: Block) -> bool {
    let mut insts = func.layout.block_insts(block);
    !func.layout.is_cold(block)
        && clif::ends_with(func, block, Opcode::Return)
        && insts.nth(MAX_INSTRUCTIONS).is_none()
}
