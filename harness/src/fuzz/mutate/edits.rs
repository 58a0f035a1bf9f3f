//! Small changes to one function. Most leave it valid, and the verifier finds the rest.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{
    BlockArg, Function, Inst, InstBuilder, InstructionData, Opcode, TrapCode, Value,
};
use fastrand::Rng;

use super::site::{self, Site, is_narrow_int};
use crate::clif;
use crate::differential::edge_value;

/// Returns `None` if it finds nothing to change.
type Edit = fn(&mut Rng, &mut Function) -> Option<()>;

/// With their weights.
const EDITS: &[(usize, Edit)] = &[
    (6, change_constant),
    (4, change_opcode),
    (3, change_condition),
    (4, replace_operand),
    (4, disturb_operand),
    (2, swap_operands),
    (2, change_access),
    (1, remove_effect),
    (2, repeat_effect),
    (2, move_effect),
    (1, add_check),
    (2, make_conditional),
    (1, redirect_edge),
];

/// Opcodes that can stand for each other.
const FAMILIES: &[&[Opcode]] = {
    use Opcode::*;
    &[
        &[Iadd, Isub, Imul, Band, Bor, Bxor],
        &[Umin, Umax, Smin, Smax],
        &[Udiv, Urem, Sdiv, Srem],
        &[Ishl, Ushr, Sshr, Rotl, Rotr],
        &[
            UaddOverflow,
            SaddOverflow,
            UsubOverflow,
            SsubOverflow,
            UmulOverflow,
            SmulOverflow,
        ],
        &[Umulhi, Smulhi],
        &[Uextend, Sextend],
        &[Ineg, Bnot, Iabs, Popcnt, Clz, Ctz],
        &[Fadd, Fsub, Fmul, Fdiv, Fmin, Fmax],
        &[Uload8, Sload8, Uload16, Sload16],
        &[Uload32, Sload32],
        &[Istore8, Istore16],
        &[Trapz, Trapnz],
    ]
};

/// Makes one edit, unless several in a row find nothing to change.
pub fn edit(rng: &mut Rng, func: &mut Function) {
    let tickets: Vec<_> = EDITS
        .iter()
        .flat_map(|&(weight, edit)| std::iter::repeat_n(edit, weight))
        .collect();
    for _ in 0..4 {
        if tickets[rng.usize(..tickets.len())](rng, func).is_some() {
            return;
        }
    }
}

fn opcode(func: &Function, inst: Inst) -> Opcode {
    func.dfg.insts[inst].opcode()
}

fn has_operands(func: &Function, inst: Inst) -> bool {
    func.dfg.inst_values(inst).next().is_some()
}

/// A store, a check, or a call whose results nothing needs.
fn is_effect(func: &Function, inst: Inst) -> bool {
    !func.dfg.has_results(inst) && !opcode(func, inst).is_terminator()
}

fn change_constant(rng: &mut Rng, func: &mut Function) -> Option<()> {
    let constant = |inst| match func.dfg.insts[inst] {
        InstructionData::UnaryImm { imm, .. } => Some((inst, imm.bits())),
        _ => None,
    };
    let constants: Vec<_> = clif::insts(func).filter_map(constant).collect();
    let &(inst, old) = rng.choice(&constants)?;
    let ty = func.dfg.ctrl_typevar(inst);
    let new = match rng.u8(..8) {
        0 | 1 => old.wrapping_add(if rng.bool() { 1 } else { -1 }),
        2 => old.wrapping_add(rng.i64(-40..40)),
        3 => old.wrapping_neg(),
        // The same low bits, which a narrower type or the other sign cannot tell apart.
        4 => old ^ (1 << rng.choice([7, 8, 15, 16, 31, 32, 63])?.min(ty.bits() - 1)),
        5 => rng.choice(&constants)?.1,
        6 => edge_value(rng, ty) as i64,
        _ => rng.i64(0..5),
    };
    func.replace(inst).iconst(ty, new);
    Some(())
}

fn change_opcode(rng: &mut Rng, func: &mut Function) -> Option<()> {
    let family = |opcode| FAMILIES.iter().find(|family| family.contains(&opcode));
    let mut site = Site::choose(rng, func, |func, inst| family(opcode(func, inst)).is_some())?;
    let old = opcode(site.func, site.inst);
    let others: Vec<_> = family(old)?
        .iter()
        .copied()
        .filter(|&other| other != old)
        .collect();
    let new = site.pick(&others);
    match &mut site.func.dfg.insts[site.inst] {
        InstructionData::Unary { opcode, .. }
        | InstructionData::Binary { opcode, .. }
        | InstructionData::Load { opcode, .. }
        | InstructionData::Store { opcode, .. }
        | InstructionData::CondTrap { opcode, .. } => *opcode = new,
        _ => return None,
    }
    Some(())
}

fn change_condition(rng: &mut Rng, func: &mut Function) -> Option<()> {
    use FloatCC::{Equal, GreaterThanOrEqual, LessThan, NotEqual, UnorderedOrLessThan};
    let is_comparison =
        |func: &Function, inst| matches!(opcode(func, inst), Opcode::Icmp | Opcode::Fcmp);
    let mut site = Site::choose(rng, func, is_comparison)?;
    let int_cond = site.pick(IntCC::all());
    let float_cond = site.pick(&[
        Equal,
        NotEqual,
        LessThan,
        GreaterThanOrEqual,
        UnorderedOrLessThan,
    ]);
    match &mut site.func.dfg.insts[site.inst] {
        InstructionData::IntCompare { cond, .. } => *cond = int_cond,
        InstructionData::FloatCompare { cond, .. } => *cond = float_cond,
        _ => return None,
    }
    Some(())
}

fn replace_operand(rng: &mut Rng, func: &mut Function) -> Option<()> {
    Site::choose(rng, func, has_operands)?.change_operand(|site, old| {
        let ty = site.type_of(old);
        Some(if site.rng.u8(..5) == 0 {
            site.some_constant(ty)
        } else {
            site.some_value(ty)
        })
    })
}

/// Passes an integer through one more operation, which often leaves it as it was.
fn disturb_operand(rng: &mut Rng, func: &mut Function) -> Option<()> {
    Site::choose(rng, func, has_operands)?.change_operand(|site, old| {
        let ty = Some(site.type_of(old)).filter(|&ty| is_narrow_int(ty))?;
        let other = if site.rng.bool() {
            site.some_constant(ty)
        } else {
            site.some_value(ty)
        };
        Some(match site.rng.u8(..5) {
            0 | 1 => {
                let detour = site.pick(&[I8, I16, I32, I64]);
                let resized = site.resize(old, detour);
                site.resize(resized, ty)
            }
            2 => {
                let condition = site.some_value(I8);
                site.cursor().ins().select(condition, old, other)
            }
            _ => {
                use Opcode::{Band, Bxor, Iadd, Imul, Isub, Smax, Umin};
                let opcode = site.pick(&[Iadd, Iadd, Isub, Imul, Band, Bxor, Umin, Smax]);
                let mut cursor = site.cursor();
                let (inst, dfg) = cursor.ins().Binary(opcode, ty, old, other);
                dfg.first_result(inst)
            }
        })
    })
}

/// Or the edges of a `brif`.
fn swap_operands(rng: &mut Rng, func: &mut Function) -> Option<()> {
    let is_fit = |func: &Function, inst| match func.dfg.inst_args(inst) {
        &[.., x, y] => func.dfg.value_type(x) == func.dfg.value_type(y),
        _ => opcode(func, inst) == Opcode::Brif,
    };
    let Site { func, inst, .. } = Site::choose(rng, func, is_fit)?;
    if let InstructionData::Brif { blocks, .. } = &mut func.dfg.insts[inst] {
        blocks.swap(0, 1);
    } else if let [.., x, y] = func.dfg.inst_args_mut(inst) {
        std::mem::swap(x, y);
    }
    Some(())
}

/// Moves a load or a store by a few bytes, or changes whether it may trap.
fn change_access(rng: &mut Rng, func: &mut Function) -> Option<()> {
    let is_access = |func: &Function, inst| {
        matches!(
            func.dfg.insts[inst],
            InstructionData::Load { .. } | InstructionData::Store { .. }
        )
    };
    let mut site = Site::choose(rng, func, is_access)?;
    let distance = site.pick(&[-8, -4, -1, 1, 2, 4, 8]);
    let Site {
        rng, func, inst, ..
    } = site;
    if rng.u8(..3) == 0 {
        let flags = func.dfg.insts[inst].memflags_data(&func.dfg)?;
        let trap_code = flags.notrap().then_some(TrapCode::HEAP_OUT_OF_BOUNDS);
        super::set_flags(func, inst, flags.with_trap_code(trap_code));
    } else if let InstructionData::Load { offset, .. } | InstructionData::Store { offset, .. } =
        &mut func.dfg.insts[inst]
    {
        *offset = offset.try_add_i64(distance)?;
    }
    Some(())
}

fn remove_effect(rng: &mut Rng, func: &mut Function) -> Option<()> {
    let Site { func, inst, .. } = Site::choose(rng, func, is_effect)?;
    func.layout.remove_inst(inst);
    Some(())
}

/// Any instruction that runs only after `inst` has, and so can use its operands.
fn later_inst(rng: &mut Rng, func: &Function, inst: Inst) -> Option<Inst> {
    let dominators = site::dominators(func);
    let is_later = |&other: &Inst| other != inst && dominators.dominates(inst, other, &func.layout);
    let later: Vec<_> = clif::insts(func).filter(is_later).collect();
    rng.choice(later)
}

fn repeat_effect(rng: &mut Rng, func: &mut Function) -> Option<()> {
    let Site {
        rng, func, inst, ..
    } = Site::choose(rng, func, is_effect)?;
    let place = later_inst(rng, func, inst)?;
    let copy = func.dfg.clone_inst(inst);
    func.layout.insert_inst(copy, place);
    if rng.bool() {
        Site::choose(rng, func, |_, inst| inst == copy)?.change_operand(|site, old| {
            let ty = site.type_of(old);
            Some(site.some_value(ty))
        });
    }
    Some(())
}

fn move_effect(rng: &mut Rng, func: &mut Function) -> Option<()> {
    let Site {
        rng, func, inst, ..
    } = Site::choose(rng, func, is_effect)?;
    let place = later_inst(rng, func, inst)?;
    func.layout.remove_inst(inst);
    func.layout.insert_inst(inst, place);
    Some(())
}

fn some_condition(site: &mut Site) -> Value {
    let ty = site.pick(&[I8, I32, I64, I64]);
    let left = site.some_value(ty);
    let right = if site.rng.bool() {
        site.some_constant(ty)
    } else {
        site.some_value(ty)
    };
    let cond = site.pick(IntCC::all());
    site.cursor().ins().icmp(cond, left, right)
}

fn add_check(rng: &mut Rng, func: &mut Function) -> Option<()> {
    let mut site = Site::choose(rng, func, |_, _| true)?;
    let condition = some_condition(&mut site);
    let code = TrapCode::unwrap_user(site.rng.u8(10..20));
    site.cursor().ins().trapz(condition, code);
    Some(())
}

/// Puts an effect in a block of its own, which a new branch may skip.
fn make_conditional(rng: &mut Rng, func: &mut Function) -> Option<()> {
    let mut site = Site::choose(rng, func, is_effect)?;
    let condition = some_condition(&mut site);
    let Site { func, inst, .. } = site;
    let before = func.layout.inst_block(inst)?;
    let next = func.layout.next_inst(inst)?;
    let [then, join] = [(); 2].map(|()| func.dfg.make_block());
    func.layout.split_block(then, inst);
    func.layout.split_block(join, next);
    let mut cursor = FuncCursor::new(func).at_bottom(before);
    cursor.ins().brif(condition, then, &[], join, &[]);
    cursor.goto_bottom(then);
    cursor.ins().jump(join, &[]);
    Some(())
}

/// Sends an edge to another block, which may make a new exit, a second latch or an irreducible
/// loop.
fn redirect_edge(rng: &mut Rng, func: &mut Function) -> Option<()> {
    let mut site = Site::choose(rng, func, |func, inst| opcode(func, inst) == Opcode::Brif)?;
    let dominators = site::dominators(site.func);
    let home = site.func.layout.inst_block(site.inst)?;
    // The new edge must not get round any block that dominates its target.
    let is_fit = |&block: &_| {
        dominators
            .idom(block)
            .is_some_and(|above| dominators.block_dominates(above, home))
    };
    let targets: Vec<_> = site.func.layout.blocks().filter(is_fit).collect();
    let target = site.rng.choice(targets)?;
    let types: Vec<_> = site.func.dfg.block_param_types(target).collect();
    let arguments: Vec<_> = types
        .into_iter()
        .map(|ty| BlockArg::from(site.some_value(ty)))
        .collect();
    let edge = site.func.dfg.block_call(target, &arguments);
    if let InstructionData::Brif { blocks, .. } = &mut site.func.dfg.insts[site.inst] {
        blocks[site.rng.usize(..2)] = edge;
    }
    Some(())
}
