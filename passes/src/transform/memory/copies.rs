//! Expands short copies and fills of constant length into loads and stores. Cranelift keeps them as
//! calls.
//!
//! C lets these libcalls assume valid pointers, so the accesses cannot trap. Each byte gets the
//! value that the call would have given it, and no other byte is touched. This runs last: other
//! passes understand one call better than several accesses.

use cranelift_codegen::ir::{ExternalName, Type, types};

use crate::analysis::cost::{Growth, growth};
use crate::clif;
use crate::clif::access::BulkWrite;
use crate::transform::Editor;

/// A call costs about as much as this many loads and stores, and spills registers besides.
const MAX_WINDOWS: usize = 8;
const MAX_WINDOWS_IF_COLD: usize = 2;

pub fn run(editor: &mut Editor) {
    let func = editor.func();
    let declares_libcall = func
        .dfg
        .ext_funcs
        .values()
        .any(|callee| matches!(callee.name, ExternalName::LibCall(_)));
    if !declares_libcall {
        return;
    }
    let writes: Vec<_> = clif::insts(func)
        .filter_map(|inst| Some((inst, BulkWrite::of(func, inst)?)))
        .collect();
    for (inst, write) in writes {
        let Some(length) = write.constant_length(editor.func()) else {
            continue;
        };
        let is_cold = editor
            .func()
            .layout
            .is_cold(clif::block_of(editor.func(), inst));
        let most = if is_cold {
            MAX_WINDOWS_IF_COLD
        } else {
            MAX_WINDOWS
        };
        let windows: Vec<_> = windows(length, editor.target.widest_unaligned_access)
            .take(most + 1)
            .collect();
        // Each window may be a load and a store, which are about twice as long as most
        // instructions.
        let growth = Growth::instructions(4 * windows.len())
            + Growth::of_code(-growth::size_of_inst(editor.func(), inst));
        if windows.len() <= most
            && editor.afford(inst, growth)
            && editor.permit(inst, "calls expanded", |_| {
                format!("writes {length} bytes in place")
            })
        {
            write.expand(editor.func_mut(), inst, &windows);
        }
    }
}

/// Windows do not overlap: a load that straddles two recent stores has to wait for both.
fn windows(length: u32, widest: u32) -> impl Iterator<Item = (u32, Type)> {
    let mut offset = 0;
    std::iter::from_fn(move || {
        let size = 1 << (length - offset).min(widest).checked_ilog2()?;
        let ty = if size == 16 {
            types::I8X16
        } else {
            Type::int_with_byte_size(size as u16)?
        };
        offset += size;
        Some((offset - size, ty))
    })
}
