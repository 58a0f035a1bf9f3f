//! Load combining: makes one load of several whose values are put side by side with shifts, as a
//! portable reader of words does.
//!
//! ```text
//!     v1 = uload8.i32 notrap v0
//!     v2 = uload8.i32 notrap v0+1     →   v5 = load.i16 notrap v0
//!     v3 = ishl v2, 8                     v4 = uextend.i32 v5
//!     v4 = bor v1, v3
//! ```
//!
//! Single bytes that are joined in the other order become a load and a `bswap`.
//!
//! The loads cannot trap and nothing writes between them, so all their bytes may be read where the
//! last one is. Only little-endian targets are handled.

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{
    Endianness, Function, Inst, InstBuilder, InstructionData, Opcode, Type, Value,
};
use smallvec::{SmallVec, smallvec};

use crate::analysis::Analyses;
use crate::clif::access::{self, Access};
use crate::clif::constant::Constant;
use crate::clif::effects::Effects;
use crate::clif::{self, bytes};
use crate::transform::Editor;

/// Bounds the instructions that are traced back from one word.
const MAX_STEPS: usize = 32;
/// Bounds the search for writes from the first load to the last.
const MAX_INSTRUCTIONS_BETWEEN: usize = 96;

/// A load that supplies some bytes of a word.
#[derive(Clone, Copy)]
struct Part {
    load: Inst,
    access: Access,
    /// The position of its lowest byte in the word.
    position: u32,
}

type Parts = SmallVec<[Part; 8]>;

/// A value that supplies some bytes of a word, and has yet to be traced to its loads.
#[derive(Clone, Copy)]
struct Term {
    value: Value,
    /// The position of its lowest byte in the word.
    position: u32,
    /// The position from which its bytes are cut off.
    end: u32,
}

/// One load that can stand in for the parts of a word.
struct Plan {
    word: Inst,
    part_count: usize,
    ty: Type,
    /// The part with the lowest address.
    lowest: Access,
    /// The order of the word's bytes in memory.
    byte_order: Endianness,
    /// The part that runs last.
    last_load: Inst,
}

pub fn run(editor: &mut Editor) {
    if editor.target().byte_order != Some(Endianness::Little) {
        return;
    }
    for plan in find_plans(editor.analyses()) {
        let message = |_: &Function| format!("{} loads become one", plan.part_count);
        if editor.permit(plan.word, "loads combined", message) {
            apply(editor, plan);
        }
    }
}

fn find_plans(analyses: Analyses) -> Vec<Plan> {
    let func = analyses.func;
    let mut combined_loads = EntitySet::new();
    let mut plans = Vec::new();
    // Go backward, to meet a whole word before its halves.
    let mut next_block = func.layout.last_block();
    while let Some(block) = next_block {
        next_block = func.layout.prev_block(block);
        for word in func.layout.block_insts(block).rev() {
            if is_join(func.dfg.insts[word].opcode())
                && let Some(parts) = find_parts(analyses, word)
                && !combined_loads.contains(parts[0].load)
                && let Some(plan) = plan(analyses, word, &parts)
            {
                combined_loads.extend(parts.iter().map(|part| part.load));
                plans.push(plan);
            }
        }
    }
    plans
}

/// Whether `opcode` puts together operands whose bytes do not overlap. These all do so alike.
fn is_join(opcode: Opcode) -> bool {
    matches!(opcode, Opcode::Bor | Opcode::Bxor | Opcode::Iadd)
}

/// Returns the loads that `word` is made of, lowest first, if it is made of nothing else and they
/// leave no gap.
fn find_parts(analyses: Analyses, word: Inst) -> Option<Parts> {
    let value = analyses.func.dfg.first_result(word);
    let ty = analyses.func.dfg.value_type(value);
    if !clif::is_word(ty) {
        return None;
    }
    let mut parts = trace_to_loads(analyses, value)?;
    parts.sort_unstable_by_key(|part| part.position);
    let mut end = 0;
    for part in &parts {
        if part.position != end {
            return None;
        }
        end += part.access.ty.bytes();
    }
    Some(parts)
}

/// Follows `word` back through joins, extensions and shifts by whole bytes.
fn trace_to_loads(analyses: Analyses, word: Value) -> Option<Parts> {
    let func = analyses.func;
    let mut pending: SmallVec<[Term; 8]> = smallvec![Term {
        value: word,
        position: 0,
        end: u32::MAX,
    }];
    let mut parts = Parts::new();
    for _ in 0..MAX_STEPS {
        let Some(mut term) = pending.pop() else {
            return Some(parts);
        };
        let inst = func.dfg.value_def(term.value).inst()?;
        let width = func.dfg.value_type(term.value).bytes();
        term.end = term.end.min(term.position + width);
        match func.dfg.insts[inst] {
            InstructionData::Binary {
                opcode,
                args: [lhs, rhs],
            } if is_join(opcode) => {
                pending.push(Term { value: lhs, ..term });
                pending.push(Term { value: rhs, ..term });
            }
            InstructionData::Unary {
                opcode: Opcode::Uextend,
                arg,
            } => pending.push(Term { value: arg, ..term }),
            InstructionData::Binary {
                opcode: Opcode::Ishl,
                args: [value, amount],
            } => {
                let shift = Constant::of(func, amount)?.bits() as u32 % (8 * width);
                if !shift.is_multiple_of(8) {
                    return None;
                }
                term.position += shift / 8;
                pending.push(Term { value, ..term });
            }
            InstructionData::Load { opcode, .. } if !access::sign_extends(opcode) => {
                parts.push(as_part(analyses, inst, term)?);
            }
            _ => return None,
        }
    }
    None
}

/// The load must be little-endian and unable to trap, and none of its bytes may be shifted out.
fn as_part(analyses: Analyses, load: Inst, term: Term) -> Option<Part> {
    let access = analyses.access(load)?;
    let is_usable = access.flags.notrap()
        && access.flags.explicit_endianness() != Some(Endianness::Big)
        && term.position + access.ty.bytes() <= term.end;
    is_usable.then_some(Part {
        load,
        access,
        position: term.position,
    })
}

fn plan(analyses: Analyses, word: Inst, parts: &[Part]) -> Option<Plan> {
    let size: u32 = parts.iter().map(|part| part.access.ty.bytes()).sum();
    if size > analyses.target().widest_unaligned_access {
        return None;
    }
    let ty = Type::int_with_byte_size(size as u16)?;

    // `bswap` would also reverse the bytes within a wider part.
    let are_single_bytes = size as usize == parts.len();
    let (byte_order, lowest) = if are_adjacent(analyses, parts, Endianness::Little) {
        (Endianness::Little, parts[0])
    } else if are_single_bytes && are_adjacent(analyses, parts, Endianness::Big) {
        (Endianness::Big, parts[parts.len() - 1])
    } else {
        return None;
    };
    Some(Plan {
        word,
        part_count: parts.len(),
        ty,
        lowest: lowest.access,
        byte_order,
        last_load: last_load(analyses, parts)?,
    })
}

/// Whether `parts` lie in one alias region, and side by side as those of a word in `byte_order` do.
fn are_adjacent(analyses: Analyses, parts: &[Part], byte_order: Endianness) -> bool {
    let direction = match byte_order {
        Endianness::Little => 1,
        Endianness::Big => -1,
    };
    let first = parts[0].access;
    let start = analyses.location(&first);
    parts.iter().all(|part| {
        let expected = direction * i64::from(part.position);
        part.access.flags.alias_region() == first.flags.alias_region()
            && analyses.distance(&start, &analyses.location(&part.access)) == Some(expected)
    })
}

/// Returns the load that runs last, if they are all in one block with no write between them.
fn last_load(analyses: Analyses, parts: &[Part]) -> Option<Inst> {
    let func = analyses.func;
    let loads = || parts.iter().map(|part| part.load);
    let block = clif::block_of(func, parts[0].load);
    if loads().any(|load| clif::block_of(func, load) != block) {
        return None;
    }
    let first = loads().min_by(|&a, &b| func.layout.pp_cmp(a, b))?;
    let last = loads().max_by(|&a, &b| func.layout.pp_cmp(a, b))?;

    let mut inst = first;
    for _ in 0..MAX_INSTRUCTIONS_BETWEEN {
        if inst == last {
            return Some(last);
        }
        if analyses.effects(inst).intersects(Effects::WRITES) {
            return None;
        }
        inst = func.layout.next_inst(inst)?;
    }
    None
}

fn apply(editor: &mut Editor, plan: Plan) {
    let func = editor.func_mut();
    let lowest = plan.lowest;
    let flags = access::libcall_flags().with_alias_region(lowest.flags.alias_region());
    let word_type = func.dfg.ctrl_typevar(plan.word);
    let mut at = clif::before(func, plan.last_load);
    let mut loaded = at.ins().load(plan.ty, flags, lowest.address, lowest.offset);
    if plan.byte_order == Endianness::Big {
        loaded = at.ins().bswap(loaded);
    }
    let value = bytes::resize(&mut at, loaded, word_type);
    editor.replace_inst(plan.word, &[value]);
}
