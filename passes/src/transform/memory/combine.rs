//! Makes one load of several whose values are put side by side with shifts, as a portable reader of
//! words does.
//!
//! The loads cannot trap and nothing writes between them, so all their bytes may be read where the
//! last one is.

use cranelift_codegen::ir::{
    Endianness, Function, Inst, InstBuilder, InstructionData, Opcode, Type, Value,
};
use smallvec::SmallVec;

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

pub fn run(editor: &mut Editor) {
    if editor.target.byte_order != Some(Endianness::Little) {
        return;
    }
    let (func, spent) = (&editor.func, editor.log.rewrites);
    let words: Vec<_> = clif::insts(func)
        .filter(|&inst| joins(func.dfg.insts[inst].opcode()))
        .collect();
    let mut absorbed = cranelift_codegen::entity::EntitySet::new();
    // A whole word comes after its parts.
    for word in words.into_iter().rev() {
        let Some(parts) = parts(&editor.func, &editor.scope, word)
            .filter(|parts| !absorbed.contains(parts[0].load))
        else {
            continue;
        };
        let size: u32 = parts.iter().map(|part| part.access.ty.bytes()).sum();
        let (Some(ty), Some((lowest, is_swapped)), Some(last)) = (
            Type::int_with_byte_size(size as u16),
            layout(&editor.func, &parts, size),
            last_load(&editor.func, &editor.scope, &parts),
        ) else {
            continue;
        };
        if size <= editor.target.widest_unaligned_access
            && editor.permit(word, "loads combined", |_| {
                format!("{} loads become one", parts.len())
            })
        {
            parts.iter().for_each(|part| _ = absorbed.insert(part.load));
            let (func, flags) = (
                &mut editor.func,
                access::libcall_flags().with_alias_region(lowest.flags.alias_region()),
            );
            let (wide, mut at) = (func.dfg.ctrl_typevar(word), clif::before(func, last));
            let loaded = at.ins().load(ty, flags, lowest.address, lowest.offset);
            let loaded = if is_swapped {
                at.ins().bswap(loaded)
            } else {
                loaded
            };
            let value = bytes::resize(&mut at, loaded, wide);
            clif::replace_inst(func, word, &[value]);
        }
    }
    if editor.log.rewrites != spent {
        editor.resolve_aliases();
    }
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
fn layout(func: &Function, parts: &[Part], size: u32) -> Option<(Access, bool)> {
    let (first, last) = (parts[0].access, parts[parts.len() - 1].access);
    let lies_at = |direction: i64| {
        parts.iter().all(|part| {
            part.access.flags.alias_region() == first.flags.alias_region()
                && first.distance_to(func, &part.access)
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
