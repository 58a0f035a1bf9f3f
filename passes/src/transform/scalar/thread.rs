//! Jump threading: sends an edge straight past a branch that its arguments decide.
//!
//! ```text
//!     jump block1(1)                      jump block4(1)
//! block1(v1):                         block4(v3):
//!     v2 = iadd v0, v1            →       v4 = iadd v0, v3
//!     brif v1, block2, block3             jump block2
//! ```
//!
//! This is what removes the tag of an `Option` once the function that made it is inlined. The edge
//! gets a copy of its target, which runs the same instructions and then jumps where the branch
//! would have gone. Only small blocks are copied. Loop headers never are, so no loop gains a second
//! entry.

use cranelift_codegen::ir::{Block, Function, Value};
use rustc_hash::FxHashMap;

use crate::analysis::constants::{Known, Outcome, evaluate};
use crate::analysis::control::ControlFlow;
use crate::analysis::cost::size;
use crate::clif;
use crate::clif::edges::{self, Edge};
use crate::program::Scope;
use crate::transform::Editor;
use crate::transform::edit::ssa::Repair;

/// The most code that is copied to save one branch.
const MAX_COPY_SIZE: u32 = 8;
/// The most instructions in a copied block. Those that cost no code still cost time to evaluate.
const MAX_INSTRUCTIONS: usize = 48;

pub fn run(editor: &mut Editor) {
    thread_edges(editor, |editor, edge| {
        decided_edge(editor.func(), &editor.scope, edge)
    });
}

/// Threads the edges into each candidate block. Given such an edge, `decide` returns the edge by
/// which the block is then sure to be left.
pub fn thread_edges(editor: &mut Editor, decide: impl Fn(&Editor, Edge) -> Option<Edge>) {
    let cfg = editor.cfg();
    let mut repair = Repair::default();
    // In postorder a copy inherits the edges that have already been threaded onward.
    for &block in cfg.order().iter().rev() {
        if !is_candidate(editor.func(), &cfg, block) {
            continue;
        }
        // Edges that go on the same way share a copy.
        let mut copies = FxHashMap::default();
        for &edge in cfg.incoming(block) {
            let Some(onward) = decide(editor, edge) else {
                continue;
            };
            let branch = clif::terminator(editor.func(), edge.from);
            let existing_copy = copies.get(&onward).copied();
            if existing_copy.is_none() && !repair.afford(editor, branch, &[block], 1) {
                continue;
            }
            let message =
                |func: &Function| format!("passes through {block} to {}", onward.target(func));
            if !editor.permit(branch, "edges threaded", message) {
                continue;
            }

            let func = editor.func_mut();
            let copy = match existing_copy {
                Some(copy) => copy,
                None => copy_with_jump(func, &mut repair, onward),
            };
            copies.insert(onward, copy);
            edge.retarget(func, copy);
        }
    }
    repair.finish(editor);
}

/// Returns a copy of the source of `onward` that always takes that edge.
fn copy_with_jump(func: &mut Function, repair: &mut Repair, onward: Edge) -> Block {
    let copy = repair.duplicate(func, &[onward.from]).blocks[&onward.from];
    Edge::new(copy, onward.index as usize).make_unconditional(func);
    copy
}

/// Whether `block` is a join that does little but branch.
pub fn is_candidate(func: &Function, cfg: &ControlFlow, block: Block) -> bool {
    if cfg.incoming(block).len() <= 1 || cfg.is_header(block) {
        return false;
    }
    let branch = clif::terminator(func, block);
    if edges::selector(func, branch).is_none() {
        return false;
    }
    let mut copy_size = 0;
    for (position, inst) in func.layout.block_insts(block).enumerate() {
        if inst == branch {
            break;
        }
        copy_size += size::weight(func, inst);
        if position >= MAX_INSTRUCTIONS || copy_size > MAX_COPY_SIZE {
            return false;
        }
    }
    true
}

/// Returns the edge by which the target of `edge` is sure to be left when `edge` enters it.
fn decided_edge(func: &Function, scope: &Scope, edge: Edge) -> Option<Edge> {
    let block = edge.target(func);
    let mut constants = FxHashMap::<Value, Known>::default();
    for (arg, &param) in edge.args(func).zip(func.dfg.block_params(block)) {
        if let Some(known) = arg.as_value().and_then(|value| Known::of(func, value)) {
            constants.insert(param, known);
        }
    }
    if constants.is_empty() {
        return None;
    }

    // Evaluate the block on those constants.
    let branch = clif::terminator(func, block);
    for inst in func.layout.block_insts(block) {
        if inst == branch || func.dfg.insts[inst].opcode().is_call() {
            continue;
        }
        let look_up = |value| match constants.get(&value) {
            Some(&known) => Some(known),
            None => Known::of(func, value),
        };
        let Outcome::Results(results) = evaluate(func, scope, inst, look_up) else {
            continue;
        };
        for (&result, known) in func.dfg.inst_results(inst).iter().zip(results) {
            if let Some(known) = known {
                constants.insert(result, known);
            }
        }
    }
    let selector = constants.get(&edges::selector(func, branch)?)?;
    Some(Edge::new(block, selector.taken_edge(func, scope, branch)?))
}
