//! Tail duplication: gives a cold path its own copy of the test that it rejoins, where that tests
//! memory which the path has just touched.
//!
//! ```text
//! block1 cold:                            block1 cold:
//!     call %throw(v0)                         call %throw(v0)
//!     store v9, v0                            store v9, v0
//!     jump block2                 →           v2 = load.i64 v0
//! block2:                                     brif v2, block3, block4
//!     v1 = load.i64 v0                    block2:
//!     brif v1, block3, block4                 v1 = load.i64 v0
//!                                             brif v1, block3, block4
//! ```
//!
//! This is how a helper's slow path sets a flag, which its caller then polls. Once the copy's test
//! is decided, the slow path leaves the caller's loop, and its call no longer hinders the loop
//! passes. The copy runs the same instructions as the block did, so nothing else changes.

use cranelift_codegen::ir::{Block, Function};

use super::thread;
use crate::clif::access::Access;
use crate::clif::{self, edges};
use crate::program::Scope;
use crate::transform::Editor;
use crate::transform::edit::ssa::Repair;

/// How many instructions back from its end a cold block is searched.
const MAX_DISTANCE: usize = 8;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let mut repair = Repair::default();
    // In postorder a copy inherits the edges that have already been redirected.
    for &join in cfg.order().iter().rev() {
        let func = editor.func();
        let incoming = cfg.incoming(join).iter().copied();
        let mut slow_edges: Vec<_> = incoming
            .filter(|edge| func.layout.is_cold(edge.from))
            .collect();
        if slow_edges.is_empty() || func.layout.is_cold(join) {
            continue;
        }
        let Some(load) = tested_load(func, &editor.scope, join) else {
            continue;
        };
        if !thread::is_candidate(func, &cfg, join) {
            continue;
        }
        slow_edges.retain(|edge| ends_with_access_like(func, &editor.scope, edge.from, &load));

        for edge in slow_edges {
            let branch = clif::terminator(editor.func(), edge.from);
            let message = |_: &Function| format!("gets its own copy of {join}");
            if repair.afford(editor, branch, &[join], 1)
                && editor.permit(branch, "tests copied", message)
            {
                let func = editor.func_mut();
                let copy = repair.duplicate(func, &[join]).blocks[&join];
                func.layout.set_cold(copy);
                edge.retarget(func, copy);
            }
        }
    }
    repair.finish(editor);
}

/// Returns the load in `block` whose result its branch tests, directly or by one operation.
fn tested_load(func: &Function, scope: &Scope, block: Block) -> Option<Access> {
    let selector = edges::selector(func, clif::terminator(func, block))?;
    let (_, operands) = clif::definition(func, selector)?;
    let mut candidates = std::iter::once(&selector).chain(operands);
    candidates.find_map(|&value| {
        let inst = func.dfg.value_def(value).inst()?;
        scope
            .access(func, inst)
            .filter(|_| clif::block_of(func, inst) == block)
    })
}

/// Whether `block` seems to touch what `load` reads, after its last call. Addresses are not
/// compared, since each block may compute its own.
fn ends_with_access_like(func: &Function, scope: &Scope, block: Block, load: &Access) -> bool {
    let last_insts = func.layout.block_insts(block).rev().take(MAX_DISTANCE);
    last_insts
        .take_while(|&inst| !func.dfg.insts[inst].opcode().is_call())
        .filter_map(|inst| scope.access(func, inst))
        .any(|access| access.ty == load.ty && access.offset == load.offset)
}
