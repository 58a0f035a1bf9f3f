//! Makes one load of several whose values are put side by side with shifts, as a portable reader of
//! words does.
//!
//! The loads cannot trap and nothing writes between them, so all their bytes may be read where the
//! last one is.

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::{
    Endianness, Function, Inst, InstBuilder, InstructionData, Opcode, Type, Value,
};
use smallvec::SmallVec;

use crate::analysis::Analyses;
use crate::clif::access::{self, Access};
use crate::clif::constant::Constant;
use crate::clif::effects::Effects;
use crate::clif::{self, bytes};
use crate::program::Scope;
use crate::transform::Editor;

const MAX_STEPS: usize = 32;
const MAX_INSTRUCTIONS_BETWEEN: usize = 96;

/// A load, and the position of its lowest byte in the word.
#[derive(Clone, Copy)]
struct Part {
    load: Inst,
    access: Access,
    position: u32,
}

/// One load that can stand in for the parts of a word.
struct Plan {
    word: Inst,
    part_count: usize,
    ty: Type,
    /// The part with the lowest address.
    lowest: Access,
    is_swapped: bool,
    /// The part that runs last.
    last_load: Inst,
}

pub fn run(editor: &mut Editor) {
    if editor.target.byte_order != Some(Endianness::Little) {
        return;
    }
    let analyses = editor.analyses();
    let func = analyses.func;
    let words: Vec<_> = clif::insts(func)
        .filter(|&inst| joins(func.dfg.insts[inst].opcode()))
        .collect();
    let mut absorbed = EntitySet::new();
    let mut plans = Vec::new();
    // A whole word comes after its parts.
    for word in words.into_iter().rev() {
        if let Some(parts) = parts(func, analyses.scope, word)
            && !absorbed.contains(parts[0].load)
            && let Some(plan) = plan(analyses, word, &parts)
        {
            absorbed.extend(parts.iter().map(|part| part.load));
            plans.push(plan);
        }
    }
    for plan in plans {
        if editor.permit(plan.word, "loads combined", |_| {
            format!("{} loads become one", plan.part_count)
        }) {
            combine(editor.func_mut(), plan);
        }
    }
}

fn plan(analyses: Analyses, word: Inst, parts: &[Part]) -> Option<Plan> {
    let size: u32 = parts.iter().map(|part| part.access.ty.bytes()).sum();
    if size > analyses.target.widest_unaligned_access {
        return None;
    }
    let ty = Type::int_with_byte_size(size as u16)?;
    let (lowest, is_swapped) = layout(analyses, parts, size)?;
    let last_load = last_load(analyses.func, analyses.scope, parts)?;
    Some(Plan {
        word,
        part_count: parts.len(),
        ty,
        lowest,
        is_swapped,
        last_load,
    })
}

fn combine(func: &mut Function, plan: Plan) {
    let flags = access::libcall_flags().with_alias_region(plan.lowest.flags.alias_region());
    let word_type = func.dfg.ctrl_typevar(plan.word);
    let mut at = clif::before(func, plan.last_load);
    let mut loaded = at
        .ins()
        .load(plan.ty, flags, plan.lowest.address, plan.lowest.offset);
    if plan.is_swapped {
        loaded = at.ins().bswap(loaded);
    }
    let value = bytes::resize(&mut at, loaded, word_type);
    clif::replace_inst(func, plan.word, &[value]);
}

/// On bytes that do not overlap, these are all the same.
fn joins(opcode: Opcode) -> bool {
    matches!(opcode, Opcode::Bor | Opcode::Bxor | Opcode::Iadd)
}

/// In the order of their positions, if they make up all of `word`.
fn parts(func: &Function, scope: &Scope, word: Inst) -> Option<SmallVec<[Part; 8]>> {
    let ty = Some(func.dfg.ctrl_typevar(word)).filter(|ty| ty.is_int() && ty.bits() <= 64)?;
    // Each with the position of its lowest byte, and the position from which its bytes are cut off.
    let mut pending = SmallVec::<[(Value, u32, u32); 8]>::from_elem(
        (func.dfg.first_result(word), 0, ty.bytes()),
        1,
    );
    let mut parts = SmallVec::<[Part; 8]>::new();
    for _ in 0..MAX_STEPS {
        let Some((value, position, end)) = pending.pop() else {
            parts.sort_unstable_by_key(|part| part.position);
            let mut ends = parts.iter().scan(0, |end, part| {
                Some(std::mem::replace(end, *end + part.access.ty.bytes()) == part.position)
            });
            return ends.all(|is_adjacent| is_adjacent).then_some(parts);
        };
        let (inst, width) = (
            func.dfg.value_def(value).inst()?,
            func.dfg.value_type(value).bytes(),
        );
        let end = end.min(position + width);
        match func.dfg.insts[inst] {
            InstructionData::Binary { opcode, args } if joins(opcode) => {
                pending.extend(args.map(|arg| (arg, position, end)))
            }
            InstructionData::Unary {
                opcode: Opcode::Uextend,
                arg,
            } => pending.push((arg, position, end)),
            InstructionData::Binary {
                opcode: Opcode::Ishl,
                args: [x, amount],
            } => {
                let bits = Some(Constant::of(func, amount)?.bits() as u32 % (8 * width))
                    .filter(|bits| bits % 8 == 0)?;
                pending.push((x, position + bits / 8, end));
            }
            InstructionData::Load { opcode, .. } if !access::sign_extends(opcode) => {
                let is_plain = |access: &Access| {
                    access.flags.notrap()
                        && access.flags.explicit_endianness() != Some(Endianness::Big)
                };
                let access = scope
                    .access(func, inst)
                    .filter(|access| is_plain(access) && position + access.ty.bytes() <= end)?;
                parts.push(Part {
                    load: inst,
                    access,
                    position,
                });
            }
            _ => return None,
        }
    }
    None
}

/// The access of the lowest address, and whether single bytes come in the other order.
fn layout(analyses: Analyses, parts: &[Part], size: u32) -> Option<(Access, bool)> {
    let (first, last) = (parts[0].access, parts[parts.len() - 1].access);
    let lies_at = |direction: i64| {
        parts.iter().all(|part| {
            part.access.flags.alias_region() == first.flags.alias_region()
                && analyses.distance(&analyses.location(&first), &analyses.location(&part.access))
                    == Some(direction * i64::from(part.position))
        })
    };
    if lies_at(1) {
        Some((first, false))
    } else {
        (size as usize == parts.len() && lies_at(-1)).then_some((last, true))
    }
}

/// If they are all in one block, with no write between them.
fn last_load(func: &Function, scope: &Scope, parts: &[Part]) -> Option<Inst> {
    let block = clif::block_of(func, parts[0].load);
    parts
        .iter()
        .all(|part| clif::block_of(func, part.load) == block)
        .then_some(())?;
    let loads = || parts.iter().map(|part| part.load);
    let (first, last) = (
        loads().min_by(|&x, &y| func.layout.pp_cmp(x, y))?,
        loads().max_by(|&x, &y| func.layout.pp_cmp(x, y))?,
    );
    let mut between = std::iter::successors(Some(first), |&inst| func.layout.next_inst(inst))
        .take(MAX_INSTRUCTIONS_BETWEEN);
    between
        .find(|&inst| inst == last || scope.effects(func, inst).intersects(Effects::WRITES))
        .filter(|&inst| inst == last)
}
