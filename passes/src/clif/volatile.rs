//! Keeps Cranelift from merging volatile accesses, which it cannot tell from others.
//!
//! It drops an access that has the same address value and offset as an earlier one, unless a store
//! or a call lies between. The passes may have removed that store, and a loop that polls a flag
//! would then never read it again. So no two volatile accesses are spelled alike:
//!
//! ```text
//! v1 = load v0           v1 = load v0
//! v2 = load v0     =>    v3 = iadd v0, 1
//!                        v2 = load v3-1
//! ```
//!
//! Cranelift folds the sum back into the address mode only after it has looked for redundant
//! accesses.

use cranelift_codegen::ir::{Function, Inst, InstBuilder};
use rustc_hash::FxHashSet;

use super::access::{self, Access};
use super::{before, placement};

pub fn keep_apart(func: &mut Function, accesses: &[Inst]) {
    let accesses: Vec<_> = accesses
        .iter()
        .filter_map(|&inst| Some((inst, Access::of(func, inst)?)))
        .collect();
    let all_offsets: FxHashSet<i32> = accesses.iter().map(|(_, access)| access.offset).collect();
    let mut unused_offsets = (i32::MIN..0)
        .rev()
        .filter(|offset| !all_offsets.contains(offset));
    let mut seen_offsets = FxHashSet::default();
    for (
        inst,
        Access {
            address,
            offset,
            flags,
            ..
        },
    ) in accesses
    {
        if seen_offsets.insert(offset) {
            continue;
        }
        if flags.notrap() {
            let new_offset = unused_offsets
                .next()
                .expect("a function has fewer accesses than there are offsets");
            let distance = i64::from(offset) - i64::from(new_offset);
            let base = before(func, inst).ins().iadd_imm_s(address, distance);
            access::set_address(func, inst, base, new_offset);
        } else {
            // Pulley traps on a null base, so the base must keep its value.
            let base = placement::copy(func, address, inst);
            access::set_address(func, inst, base, offset);
        }
    }
}
