//! Respells addresses as `base + index × scale + offset`, which one instruction can access.
//!
//! Constants move into the offset, even from under a scale, and all that does not vary with the
//! loop is summed into the base, which Cranelift then computes before the loop. Sums and products
//! wrap alike in any order.

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::InstructionData;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Function, Inst, InstBuilder, Opcode, Value};
use smallvec::SmallVec;

use crate::analysis::Analyses;
use crate::clif;
use crate::clif::access::Address;
use crate::clif::access::{self};
use crate::clif::constant::Constant;
use crate::transform::Editor;

const MAX_STEPS: u32 = 8;

/// `Σ fixed + Σ varying + offset`, where each term has a scale.
#[derive(Clone, Default)]
struct AddressMode {
    fixed: SmallVec<[(Value, i64); 3]>,
    varying: SmallVec<[(Value, i64); 2]>,
    offset: i64,
    /// Whether it shows a constant or a scale that Cranelift would not have found.
    is_better: bool,
}

pub fn run(editor: &mut Editor) {
    let analyses = editor.analyses();
    let Analyses { func, cfg, .. } = analyses;
    // To look into what a comparison has needed by now would only keep more values alive.
    let mut compared = EntitySet::new();
    let mut plans = Vec::new();
    for &block in cfg
        .order()
        .iter()
        .filter(|&&block| !func.layout.is_cold(block))
    {
        let lp = cfg.loops().innermost(block);
        let is_fixed = |value| lp.is_some_and(|lp| analyses.is_invariant(lp, value));
        for inst in func.layout.block_insts(block) {
            if let InstructionData::IntCompare { args, .. } = func.dfg.insts[inst] {
                compared.extend(args);
            } else if let Some(address) = Address::of(func, inst)
                && func.dfg.value_type(address.base) == I64
                && let Some(mode) = split(func, address, is_fixed, |value| compared.contains(value))
            {
                plans.push((inst, address.base, mode));
            }
        }
    }
    for (inst, base, mode) in plans {
        if editor.permit(inst, "addresses respelled", |_| {
            format!("{base} fits an address mode")
        }) {
            respell(editor.func_mut(), inst, mode);
        }
    }
}

/// `None` unless that is better than the way it is spelled.
fn split(
    func: &Function,
    address: Address,
    is_fixed: impl Fn(Value) -> bool,
    is_whole: impl Fn(Value) -> bool,
) -> Option<AddressMode> {
    let mut mode = AddressMode {
        offset: address.offset.into(),
        ..AddressMode::default()
    };
    let (mut pending, mut steps) = (SmallVec::<[_; 2]>::from_elem((address.base, 1i64), 1), 0);
    while let Some((value, scale)) = pending.pop() {
        let has_base = !mode.fixed.is_empty() || mode.varying.len() + pending.len() != 0;
        let may_fix = mode.varying.len() + pending.len() == 0;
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
        let may_scale = has_base && mode.varying.iter().all(|&(_, scale)| scale == 1);
        match (opcode, factor) {
            (Opcode::Iadd | Opcode::Isub, Some(addend)) => {
                mode.offset = if opcode == Opcode::Iadd {
                    mode.offset.checked_add(addend)?
                } else {
                    mode.offset.checked_sub(addend)?
                };
                mode.is_better |= has_base || is_fixed(value);
                pending.push((x, scale));
            }
            (Opcode::Imul | Opcode::Ishl, Some(factor))
                if may_scale && access::is_scale(factor) =>
            {
                // Cranelift would make this an addition.
                mode.is_better |= opcode == Opcode::Imul && constant == Some(2);
                pending.push((x, factor));
            }
            (Opcode::Iadd, _)
                if may_fix
                    && let Some((fixed, rest)) = [(x, y), (y, x)]
                        .into_iter()
                        .find(|&(side, other)| is_fixed(side) && !is_fixed(other)) =>
            {
                mode.fixed.push((fixed, scale));
                pending.push((rest, scale));
            }
            (Opcode::Iadd, _) if !has_base && !is_fixed(value) => pending.extend([(y, 1), (x, 1)]),
            _ => mode.varying.push((value, scale)),
        }
        steps += 1;
    }
    ((mode.is_better || mode.fixed.len() > 1) && access::as_offset(mode.offset.into()).is_some())
        .then_some(mode)
}

fn respell(func: &mut Function, inst: Inst, mut mode: AddressMode) {
    mode.varying.sort_by_key(|&(_, scale)| scale);
    let (mut at, mut terms) = (
        clif::before(func, inst),
        mode.fixed.into_iter().chain(mode.varying),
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
    access::set_address(func, inst, address, mode.offset as i32);
}
