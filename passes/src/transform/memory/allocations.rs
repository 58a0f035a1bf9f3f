//! Heap-to-stack conversion: replaces an allocation that never escapes by a slot.
//!
//! ```text
//!     v1 = call %malloc(16)               v1 = stack_addr ss0
//!     store v0, v1                →       store v0, v1
//!     call %free(v1)
//! ```
//!
//! The pointer does not escape, so all its uses are known and none outlives the frame. Freeing it
//! is no escape: `Pointers` counts that as a write, and each such call is removed. What is computed
//! from it lies below the allocation in the dominator tree, so nothing is live when a loop comes
//! round to that again, and one slot serves every iteration.

use std::ops::Range;

use cranelift_codegen::ir::{
    Function, Inst, InstBuilder, MemFlagsData, StackSlotData, StackSlotKind, Value, types,
};
use rustc_hash::FxHashMap;

use crate::analysis::Analyses;
use crate::analysis::advice::Escapes;
use crate::analysis::cost::Growth;
use crate::analysis::cost::size::Size;
use crate::analysis::memory::Base;
use crate::clif::constant::Constant;
use crate::clif::target::Target;
use crate::clif::{self, calls};
use crate::program::{Allocation, FunctionAttributes};
use crate::transform::Editor;

/// The largest allocation that becomes a slot, in bytes.
const MAX_SIZE: u64 = 256;
/// The largest frame that new slots may bring a function to. Recursion multiplies it.
const MAX_FRAME: u64 = 1024;

/// A call of an allocator.
struct Candidate<'a> {
    call: Inst,
    pointer: Value,
    attributes: &'a FunctionAttributes,
    allocation: &'a Allocation,
    frees: Vec<Inst>,
    /// The offsets that loads and stores are known to reach.
    accessed: Range<i64>,
    obstacle: Option<&'static str>,
}

pub fn run(editor: &mut Editor) {
    if !editor.scope.has_function_attributes() {
        return;
    }
    let mut candidates = find_candidates(editor);
    if candidates.is_empty() {
        return;
    }
    find_uses(editor.analyses(), &mut candidates);

    for (candidate, size) in choose(editor, candidates) {
        let is_zeroed = candidate.allocation.is_zeroed;
        let stores = if is_zeroed { size / 8 } else { 0 };
        let message = |_: &Function| format!("its {size} bytes never escape, and become a slot");
        if editor.afford(candidate.call, Growth::instructions(stores as usize))
            && editor.permit(candidate.call, "allocations made slots", message)
        {
            replace_by_slot(editor, &candidate, size);
        }
    }
}

/// Returns the calls that do nothing but allocate.
fn find_candidates<'a>(editor: &Editor<'a>) -> Vec<Candidate<'a>> {
    let func = editor.func();
    let mut candidates = Vec::new();
    for call in clif::insts(func).filter(|&inst| calls::is_plain_call(func, inst)) {
        if let Some(attributes) = editor.scope.attributes(func, call)
            && let Some(allocation) = &attributes.allocates
            && let &[pointer] = func.dfg.inst_results(call)
            && func.dfg.value_type(pointer) == editor.target().pointer_type
            && attributes.managed_arguments().next().is_none()
        {
            candidates.push(Candidate {
                call,
                pointer,
                attributes,
                allocation,
                frees: Vec::new(),
                accessed: 0..0,
                obstacle: None,
            });
        }
    }
    candidates
}

/// Returns the candidates that can become slots, with their sizes, and remarks on the others.
fn choose<'a>(editor: &mut Editor, candidates: Vec<Candidate<'a>>) -> Vec<(Candidate<'a>, u32)> {
    let scope = editor.scope.clone();
    let pointers = editor.analyses().pointers().clone();
    let escapes = Escapes::new(&pointers);
    let mut frame = Size::of(editor.func()).frame;
    let mut chosen = Vec::new();
    for candidate in candidates {
        let base = Base::NoAlias(candidate.pointer);
        if pointers.usage(base).escapes {
            editor.miss(candidate.call, |func| {
                let cause = escapes.cause(func, &scope, base);
                format!("the allocation stays: it escapes{cause}")
            });
            continue;
        }
        match candidate.slot_size(editor.func(), editor.target(), frame) {
            Ok(size) => {
                frame += u64::from(size);
                chosen.push((candidate, size));
            }
            Err(reason) => editor.miss(candidate.call, |_| {
                format!("the allocation stays: {reason}")
            }),
        }
    }
    chosen
}

/// Gives each candidate its accesses and the calls that free it, or an obstacle.
fn find_uses(analyses: Analyses, candidates: &mut [Candidate]) {
    let Analyses { func, scope, .. } = analyses;
    let pointers = analyses.pointers();
    let mut by_base: FxHashMap<_, _> = candidates
        .iter_mut()
        .map(|candidate| (Base::NoAlias(candidate.pointer), candidate))
        .collect();

    for access in pointers
        .users()
        .iter()
        .filter_map(|&inst| analyses.access(inst))
    {
        if let Some(pointer) = pointers.get(access.address)
            && let Some(offset) = pointer.offset
            && let Some(candidate) = by_base.get_mut(&pointer.base)
        {
            let start = i64::from(offset) + i64::from(access.offset);
            let end = start + i64::from(access.ty.bytes());
            candidate.accessed =
                candidate.accessed.start.min(start)..candidate.accessed.end.max(end);
        }
    }

    let is_call = |&&inst: &&Inst| func.dfg.insts[inst].opcode().is_call();
    for &call in pointers.users().iter().filter(is_call) {
        for (position, &argument) in calls::arguments(func, call).iter().enumerate() {
            let Some(pointer) = pointers.get(argument) else {
                continue;
            };
            let Some(candidate) = by_base.get_mut(&pointer.base) else {
                continue;
            };
            match scope.attributes(func, call) {
                Some(attributes) if attributes.frees == Some(position) => {
                    let only_frees = calls::is_plain_call(func, call)
                        && !func.dfg.has_results(call)
                        && attributes.managed_arguments().count() == 1;
                    let is_match = pointer.offset == Some(0)
                        && attributes.family == candidate.attributes.family;
                    if only_frees && is_match {
                        candidate.frees.push(call);
                    } else {
                        candidate.obstacle = Some("a call that frees it cannot be removed");
                    }
                }
                _ if func.dfg.insts[call].opcode().is_return() => {
                    candidate.obstacle = Some("a tail call uses it after the frame has gone");
                }
                _ => {}
            }
        }
    }
}

impl Candidate<'_> {
    /// Returns the size of the slot that can stand for it in a frame of `frame` bytes, or why none
    /// can.
    fn slot_size(&self, func: &Function, target: Target, frame: u64) -> Result<u32, &'static str> {
        if let Some(obstacle) = self.obstacle {
            return Err(obstacle);
        }
        let mut size = u128::from(self.allocation.bytes);
        for &position in &self.allocation.times {
            let argument = calls::arguments(func, self.call).get(position);
            let factor = argument.and_then(|&argument| Constant::of(func, argument));
            size = size.saturating_mul(factor.ok_or("its size is not a constant")?.bits());
        }
        let align = self.allocation.align;
        if size == 0 {
            Err("it is empty")
        } else if size > MAX_SIZE.into() {
            Err("it is too large for a slot")
        } else if self.accessed.start < 0 || self.accessed.end > size as i64 {
            Err("it is accessed outside its bounds, as a header would be")
        } else if frame + size as u64 > MAX_FRAME {
            Err("the frame is too large")
        } else if align > target.stack_alignment.into() || !align.is_power_of_two() {
            Err("a slot cannot have its alignment")
        } else {
            Ok(size as u32)
        }
    }
}

fn replace_by_slot(editor: &mut Editor, candidate: &Candidate, size: u32) {
    let pointer_type = editor.target().pointer_type;
    let func = editor.func_mut();
    let align_shift = candidate.allocation.align.ilog2() as u8;
    let data = StackSlotData::new(StackSlotKind::ExplicitSlot, size, align_shift);
    let slot = func.create_sized_stack_slot(data);

    let mut at = clif::before(func, candidate.call);
    let address = at.ins().stack_addr(pointer_type, slot, 0);
    let mut offset = 0;
    while candidate.allocation.is_zeroed && offset < size {
        let widths = [types::I64, types::I32, types::I16];
        let fitting = widths.into_iter().find(|ty| ty.bytes() <= size - offset);
        let ty = fitting.unwrap_or(types::I8);
        let zero = at.ins().iconst(ty, 0);
        let flags = MemFlagsData::new().with_notrap();
        at.ins().store(flags, zero, address, offset as i32);
        offset += ty.bytes();
    }

    for &free in &candidate.frees {
        func.layout.remove_inst(free);
    }
    editor.replace_inst(candidate.call, &[address]);
}
