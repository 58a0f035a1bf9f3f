//! Legalisation: keeps Cranelift from merging accesses that must stay apart.
//!
//! ```text
//! v1 = load v0           v1 = load v0
//! v2 = load v0     =>    v3 = iadd v0, 1
//!                        v2 = load v3-1
//! ```
//!
//! Cranelift drops an access that has the same address value and offset as an earlier one, unless a
//! store or a call lies between. The passes may have removed that store, and a loop that polls a
//! flag would then never read it again. So each access of a volatile region gets an address of its
//! own. One with the `volatile` flag needs none.
//!
//! Each access still reaches the same bytes. Cranelift folds the sum back into the address mode,
//! but only after it has looked for redundant accesses. An access that may trap, or that must keep
//! its offset, gets an opaque copy of its base instead of a sum.
//!
//! Some versions also merge two atomic stores, or two accesses of different byte orders, or drop a
//! store that may trap when another overwrites it. Those get copies of their bases too.
//!
//! Cranelift 0.135 names the state of memory at a join by the join's first instruction. If that is
//! a store in a loop, it misses that the store runs again, and may drop it as overwritten by one
//! after the loop. A `nop` in front of the store takes over the name.

use cranelift_codegen::ir::types;
use cranelift_codegen::ir::{Function, Inst, InstBuilder, Opcode};
use rustc_hash::FxHashSet;

use super::overwritten;
use crate::clif::access::{self, Access};
use crate::clif::{self, confusable, placement};
use crate::transform::Editor;

pub fn run(editor: &mut Editor) {
    // This goes first, since it asks the analyses.
    if editor.target().drops_trapping_stores {
        let stores = overwritten::trapping_stores(editor.analyses());
        copy_bases(editor, &stores);
    }
    if editor.target().drops_stores_at_joins {
        cover_stores_at_joins(editor);
    }
    if editor.scope.has_volatile_regions() {
        separate_volatile_accesses(editor);
    }
    if editor.target().merges_atomic_stores && editor.may_contain(&[Opcode::AtomicStore]) {
        let stores = confusable::repeated_atomic_stores(editor.func());
        copy_bases(editor, &stores);
    }
    if editor.target().confuses_byte_orders {
        let accesses = confusable::of_other_byte_order(editor.func(), editor.target());
        copy_bases(editor, &accesses);
    }
}

fn permit(editor: &mut Editor, access: Inst) -> bool {
    let message = |_: &Function| "gets an address of its own".to_owned();
    editor.permit(access, "accesses kept apart", message)
}

fn copy_bases(editor: &mut Editor, accesses: &[Inst]) {
    for &access in accesses {
        if permit(editor, access) {
            copy_base(editor.func_mut(), access);
        }
    }
}

/// Gives a load or a store, atomic or not, an opaque copy of its base, which is its last operand.
fn copy_base(func: &mut Function, access: Inst) {
    let position = func.dfg.inst_args(access).len() - 1;
    let base = func.dfg.inst_args(access)[position];
    let copy = placement::copy(func, base, access);
    func.dfg.inst_args_mut(access)[position] = copy;
}

fn cover_stores_at_joins(editor: &mut Editor) {
    let cfg = editor.cfg();
    for &block in cfg.order() {
        let first = clif::first_inst(editor.func(), block);
        let message = |_: &Function| "no longer starts its block".to_owned();
        if Access::of(editor.func(), first).is_some_and(|access| access.stored.is_some())
            && cfg.incoming(block).len() > 1
            && cfg.loops().innermost(block).is_some()
            && editor.permit(first, "accesses kept apart", message)
        {
            clif::before(editor.func_mut(), first).ins().nop();
        }
    }
}

fn separate_volatile_accesses(editor: &mut Editor) {
    let accesses = volatile_accesses(editor);
    let all_offsets: FxHashSet<i32> = accesses.iter().map(|(_, access)| access.offset).collect();
    let mut unused_offsets = (i32::MIN..0)
        .rev()
        .filter(|offset| !all_offsets.contains(offset));

    // Accesses with different offsets are never merged, so the first with each offset can stay.
    let mut seen_offsets = FxHashSet::default();
    for (inst, volatile) in accesses {
        let is_first_with_offset = seen_offsets.insert(volatile.offset);
        if is_first_with_offset || !permit(editor, inst) {
            continue;
        }
        // `wide-stores` has left these without an offset, and they must stay so.
        let drops_offset = editor.target().drops_wide_store_offsets
            && volatile.stored.is_some()
            && volatile.ty == types::I128;
        let func = editor.func_mut();
        if volatile.flags.notrap() && !drops_offset {
            let new_offset = unused_offsets
                .next()
                .expect("a function has fewer accesses than there are offsets");
            let distance = i64::from(volatile.offset) - i64::from(new_offset);
            let mut at = clif::before(func, inst);
            let base = at.ins().iadd_imm_s(volatile.address, distance);
            access::set_address(func, inst, base, new_offset);
        } else {
            // Pulley traps on a null base, so the base must keep its value.
            copy_base(func, inst);
        }
    }
}

fn volatile_accesses(editor: &Editor) -> Vec<(Inst, Access)> {
    let func = editor.func();
    let mut accesses = Vec::new();
    for inst in clif::insts(func) {
        if let Some(access) = Access::of(func, inst)
            && editor.scope.is_in_volatile_region(func, inst)
            && !clif::version::has_volatile_flag(access.flags)
        {
            accesses.push((inst, access));
        }
    }
    accesses
}
