//! Edge splitting: keeps Cranelift from reporting a trap at the branch that leads to it.
//!
//! ```text
//! @10 brif v0, block1, block2          @10 brif v0, block3, block2
//! block1:                        =>    block3 cold:
//! @20 trap user1                           jump block1
//! ```
//!
//! Cranelift makes one instruction of a `brif` and a block that only traps, and gives it the
//! branch's source location. The passes can bring the two together, so a block that only jumps is
//! put between them. Where the input had the same pair, the location was lost there too, and the
//! edge stays.

use cranelift_codegen::ir::Function;

use crate::clif::{self, edges, location};
use crate::transform::Editor;

pub fn run(editor: &mut Editor) {
    for (edge, shadowing) in location::shadowed_traps(editor.func()) {
        let was_in_input = editor.scope.program.shadowed_traps.contains(&shadowing);
        if was_in_input {
            continue;
        }
        let branch = clif::terminator(editor.func(), edge.from);
        let message = |_: &Function| "the trap keeps its own source location".to_owned();
        if editor.permit(branch, "edges split", message) {
            let func = editor.func_mut();
            let block = edges::split(func, edge);
            func.layout.set_cold(block);
        }
    }
}
