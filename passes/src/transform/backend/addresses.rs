//! Respells addresses as `base + index × scale + offset`, which one instruction can access.
//!
//! Constants move into the offset, even from under a scale, and all that does not vary with the
//! loop is summed into the base, which Cranelift then computes before the loop. Sums and products
//! wrap alike in any order.

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Function, Inst, InstBuilder, Opcode, Value};
use smallvec::SmallVec;

use crate::clif;
use crate::clif::access::{self, Access};
use crate::clif::constant::Constant;
use crate::transform::Editor;
use crate::transform::edit::loops::invariant;

const MAX_STEPS: u32 = 8;

/// `Σ fixed + Σ varying + offset`, where each term has a scale.
#[derive(Clone, Default)]
struct Sum {
    fixed: SmallVec<[(Value, i64); 3]>,
    varying: SmallVec<[(Value, i64); 2]>,
    offset: i64,
    /// Whether it shows a constant or a scale that Cranelift would not have found.
    is_better: bool,
}

pub fn run(editor: &mut Editor) {
    // To look into what a comparison has needed by now would only keep more values alive.
    let (cfg, mut compared) = (
        editor.cfg(),
        EntitySet::with_capacity(editor.func.dfg.num_values()),
    );
    for &block in cfg.order() {
        let mut next = editor
            .func
            .layout
            .first_inst(block)
            .filter(|_| !editor.func.layout.is_cold(block));
        while let Some(inst) = next {
            let (func, lp) = (&editor.func, cfg.loops().innermost(block));
            next = func.layout.next_inst(inst);
            if func.dfg.insts[inst].opcode() == Opcode::Icmp {
                func.dfg
                    .inst_args(inst)
                    .iter()
                    .for_each(|&operand| _ = compared.insert(operand));
            }
            let Some(access) =
                Access::of(func, inst).filter(|access| func.dfg.value_type(access.address) == I64)
            else {
                continue;
            };
            let is_fixed = |value| {
                lp.is_some_and(|lp| {
                    invariant::is_invariant(func, &cfg, editor.target, lp, value, |_| false)
                })
            };
            if let Some(sum) = split(func, &access, is_fixed, |value| compared.contains(value))
                && editor.permit(inst, "addresses respelled", |_| {
                    format!("{} fits an address mode", access.address)
                })
            {
                respell(&mut editor.func, inst, sum);
            }
        }
    }
}

/// `None` unless that is better than the way it is spelled.
fn split(
    func: &Function,
    access: &Access,
    is_fixed: impl Fn(Value) -> bool,
    is_whole: impl Fn(Value) -> bool,
) -> Option<Sum> {
    let mut sum = Sum {
        offset: access.offset.into(),
        ..Sum::default()
    };
    let (mut pending, mut steps) = (SmallVec::<[_; 2]>::from_elem((access.address, 1i64), 1), 0);
    while let Some((value, scale)) = pending.pop() {
        let has_base = !sum.fixed.is_empty() || sum.varying.len() + pending.len() != 0;
        let may_fix = sum.varying.len() + pending.len() == 0;
        let definition =
            clif::definition(func, value).filter(|_| steps < MAX_STEPS && !is_whole(value));
        let (opcode, x, y) = match definition {
            Some((
                opcode @ (Opcode::Iadd | Opcode::Isub | Opcode::Imul | Opcode::Ishl),
                &[x, y],
            )) => (opcode, x, y),
            _ => (Opcode::Nop, value, value),
        };
        let constant = Constant::of(func, y)
            .filter(|_| opcode != Opcode::Nop)
            .map(|y| y.signed() as i64);
        let factor = constant.map(|y| {
            scale.wrapping_mul(if opcode == Opcode::Ishl {
                1 << (y & 63)
            } else {
                y
            })
        });
        let may_scale = has_base && sum.varying.iter().all(|&(_, scale)| scale == 1);
        match (opcode, factor) {
            (Opcode::Iadd | Opcode::Isub, Some(addend)) => {
                sum.offset = if opcode == Opcode::Iadd {
                    sum.offset.checked_add(addend)?
                } else {
                    sum.offset.checked_sub(addend)?
                };
                sum.is_better |= has_base || is_fixed(value);
                pending.push((x, scale));
            }
            (Opcode::Imul | Opcode::Ishl, Some(factor))
                if may_scale && access::is_scale(factor) =>
            {
                // Cranelift would make this an addition.
                sum.is_better |= opcode == Opcode::Imul && constant == Some(2);
                pending.push((x, factor));
            }
            (Opcode::Iadd, _)
                if may_fix
                    && let Some((fixed, rest)) = [(x, y), (y, x)]
                        .into_iter()
                        .find(|&(side, other)| is_fixed(side) && !is_fixed(other)) =>
            {
                sum.fixed.push((fixed, scale));
                pending.push((rest, scale));
            }
            (Opcode::Iadd, _) if !has_base && !is_fixed(value) => pending.extend([(y, 1), (x, 1)]),
            _ => sum.varying.push((value, scale)),
        }
        steps += 1;
    }
    ((sum.is_better || sum.fixed.len() > 1) && access::as_offset(sum.offset.into()).is_some())
        .then_some(sum)
}

fn respell(func: &mut Function, inst: Inst, mut sum: Sum) {
    sum.varying.sort_by_key(|&(_, scale)| scale);
    let (mut at, mut terms) = (
        clif::before(func, inst),
        sum.fixed.into_iter().chain(sum.varying),
    );
    let (first, scale) = terms.next().expect("there is a base");
    let first = if scale == 1 {
        first
    } else {
        at.ins().imul_imm_s(first, scale)
    };
    let address = terms.fold(first, |base, (index, scale)| {
        access::indexed(&mut at, base, index, scale)
    });
    access::set_address(func, inst, address, sum.offset as i32);
}
