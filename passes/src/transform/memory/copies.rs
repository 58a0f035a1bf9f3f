//! Memcpy expansion: expands short copies and fills of constant length into loads and stores.
//! Cranelift keeps them as calls.
//!
//! ```text
//!                                         v2 = load.i64 notrap v1
//!     call %Memcpy(v0, v1, 12)    →       v3 = load.i32 notrap v1+8
//!                                         store notrap v2, v0
//!                                         store notrap v3, v0+8
//! ```
//!
//! C lets these libcalls assume valid pointers, so the accesses cannot trap. Each byte gets the
//! value that the call would have given it, and no other byte is touched. This pass runs in the
//! final stage, because other passes understand one call better than several accesses.

use cranelift_codegen::ir::{ExternalName, Function, Inst, Type, types};

use crate::analysis::cost::{Growth, growth};
use crate::clif;
use crate::clif::access::BulkWrite;
use crate::transform::Editor;

/// A call costs about as much as this many loads and stores, and spills registers besides.
const MAX_WINDOWS: usize = 8;
/// The most windows that replace a call in a cold block.
const MAX_WINDOWS_IF_COLD: usize = 2;

pub fn run(editor: &mut Editor) {
    let func = editor.func();
    let mut callees = func.dfg.ext_funcs.values();
    if !callees.any(|callee| matches!(callee.name, ExternalName::LibCall(_))) {
        return;
    }
    let writes: Vec<_> = clif::insts(func)
        .filter_map(|inst| Some((inst, BulkWrite::of(func, inst)?)))
        .collect();
    for (call, write) in writes {
        expand(editor, call, write);
    }
}

fn expand(editor: &mut Editor, call: Inst, write: BulkWrite) {
    let func = editor.func();
    let Some(length) = write.constant_length(func) else {
        return;
    };
    let max_windows = if func.layout.is_cold(clif::block_of(func, call)) {
        MAX_WINDOWS_IF_COLD
    } else {
        MAX_WINDOWS
    };
    let widest = editor.target().widest_unaligned_access;
    let Some(windows) = windows(length, widest, max_windows) else {
        return;
    };

    // Each window may be a load and a store, which are about twice as long as most instructions.
    let added = Growth::instructions(4 * windows.len());
    let growth = added + Growth::of_code(-growth::size_of_inst(func, call));
    let message = |_: &Function| format!("writes {length} bytes in place");
    if editor.afford(call, growth) && editor.permit(call, "calls expanded", message) {
        editor.expand_bulk_write(call, &write, &windows);
    }
}

/// Returns the offsets and types of accesses that cover `length` bytes, if `max_count` are enough.
/// They do not overlap: a load that straddles two recent stores has to wait for both.
fn windows(length: u32, widest: u32, max_count: usize) -> Option<Vec<(u32, Type)>> {
    let mut windows = Vec::new();
    let mut offset = 0;
    while offset < length {
        if windows.len() == max_count {
            return None;
        }
        let size = 1 << (length - offset).min(widest).ilog2();
        let ty = match size {
            16 => types::I8X16,
            _ => Type::int_with_byte_size(size as u16)?,
        };
        windows.push((offset, ty));
        offset += size;
    }
    Some(windows)
}
