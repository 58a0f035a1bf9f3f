//! Replaces operations by cheaper ones that agree with them on the operands that they can have.
//!
//! An overflow flag that is never set becomes zero. A signed division of what is not negative
//! becomes unsigned, and a wide division of narrow numbers a narrow one. A division that cannot
//! trap stays one, so a zero divisor traps as before. Nothing is changed in a Spectre guard's
//! condition, where branches prove nothing.

use cranelift_codegen::ir::types::{I8, I32, I64};
use cranelift_codegen::ir::{Function, Inst, InstBuilder, InstructionData, Opcode, Value};

use crate::analysis::gated::Focus;
use crate::analysis::symbolic::{self, Effort, Point, Prover, Sign};
use crate::clif::constant::Constant;
use crate::clif::{self};
use crate::transform::Editor;

/// The operations that may have a cheaper form.
const OPCODES: &[Opcode] = &[
    Opcode::Sdiv,
    Opcode::Srem,
    Opcode::Udiv,
    Opcode::Urem,
    Opcode::Umin,
    Opcode::Umax,
    Opcode::Smin,
    Opcode::Smax,
    Opcode::UaddOverflow,
    Opcode::UaddOverflowTrap,
    Opcode::UsubOverflow,
    Opcode::UmulOverflow,
    Opcode::SaddOverflow,
    Opcode::SsubOverflow,
    Opcode::SmulOverflow,
];

enum Cheaper {
    /// The operation without its flag or trap.
    Plain(Opcode),
    Division {
        opcode: Opcode,
        is_narrow: bool,
    },
    Operand(Value),
}

pub fn run(editor: &mut Editor) {
    if !editor.may_contain(OPCODES) {
        return;
    }
    let cfg = editor.cfg();
    let func = editor.func();
    let is_hot = |&inst: &Inst| !func.layout.is_cold(clif::block_of(func, inst));
    let candidates: Vec<_> = clif::insts(func)
        .filter(|&inst| operands(func, inst).is_some())
        .filter(is_hot)
        .collect();
    if candidates.is_empty() {
        return;
    }
    let asked = candidates
        .iter()
        .flat_map(|&inst| func.dfg.inst_args(inst))
        .copied();
    let focus = Focus::around(
        &cfg,
        candidates.iter().map(|&inst| clif::block_of(func, inst)),
    );
    let mut prover = Prover::for_conditions(editor.analyses(), focus, asked);
    let mut found = Vec::new();
    for &block in cfg
        .order()
        .iter()
        .filter(|&&block| !func.layout.is_cold(block))
    {
        for (inst, position) in func.layout.block_insts(block).zip(0..) {
            let Some(operands) = operands(func, inst) else {
                continue;
            };
            found.push((
                inst,
                operands,
                cheaper(
                    prover.at(Point { block, position }),
                    block,
                    func.dfg.insts[inst].opcode(),
                    operands,
                ),
            ));
        }
    }
    drop(prover);

    for (inst, operands, cheaper) in found {
        let (what, message) = match cheaper {
            Some(Cheaper::Plain(_)) => ("overflow checks removed", "never overflows"),
            Some(Cheaper::Division { .. }) => (
                "divisions narrowed",
                "its operands are small enough for a cheaper division",
            ),
            Some(Cheaper::Operand(_)) => ("operations removed", "always gives one of its operands"),
            None if overflow(editor.func().dfg.insts[inst].opcode()).is_some() => {
                editor.miss(inst, |_| {
                    "the check stays: the operation is not proved to fit".to_owned()
                });
                continue;
            }
            None => continue,
        };
        if let Some(cheaper) = cheaper.filter(|_| editor.permit(inst, what, |_| message.to_owned()))
        {
            rewrite(editor.func_mut(), inst, operands, cheaper);
        }
    }
}

fn overflow(opcode: Opcode) -> Option<(Opcode, Sign)> {
    symbolic::arithmetic(opcode).filter(|&(plain, _)| plain != opcode)
}

/// Those of an instruction that might have a cheaper form.
fn operands(func: &Function, inst: Inst) -> Option<[Value; 2]> {
    use Opcode::*;
    let (InstructionData::Binary { opcode, args }
    | InstructionData::IntAddTrap { opcode, args, .. }) = func.dfg.insts[inst]
    else {
        return None;
    };
    let ty = func.dfg.value_type(args[0]);
    let is_wide = ty == I64 && Constant::of(func, args[1]).is_none();
    let is_candidate = matches!(opcode, Sdiv | Srem | Umin | Umax | Smin | Smax)
        || (matches!(opcode, Udiv | Urem) && is_wide)
        || overflow(opcode).is_some();
    (is_candidate && ty.is_int() && ty.bits() <= 64).then_some(args)
}

fn cheaper(
    prover: &mut Prover,
    block: cranelift_codegen::ir::Block,
    opcode: Opcode,
    operands: [Value; 2],
) -> Option<Cheaper> {
    use Opcode::*;
    let [x, y] = operands.map(|operand| prover.seen_at(operand, block));
    if let Some((plain, sign)) = overflow(opcode) {
        return prover
            .fits(plain, sign, x, y)
            .then_some(Cheaper::Plain(plain));
    }
    let sign = if matches!(opcode, Sdiv | Srem | Smin | Smax) {
        Sign::Signed
    } else {
        Sign::Unsigned
    };
    if matches!(opcode, Umin | Umax | Smin | Smax) {
        let is_ordered = prover.compare(sign.at_most(), x, y, Effort::Some)?;
        return Some(Cheaper::Operand(
            operands[usize::from(is_ordered != matches!(opcode, Umin | Smin))],
        ));
    }
    let (ty, is_variable) = (prover.graph[x].ty, prover.graph.as_constant(y).is_none());
    let mut are_at_most = |most: i128| {
        let most = prover.number(ty, most);
        [y, x].into_iter().all(|operand| {
            prover.compare(Sign::Unsigned.at_most(), operand, most, Effort::Full) == Some(true)
        })
    };
    let is_narrow = ty == I64 && is_variable && are_at_most(u32::MAX.into());
    let opcode = if matches!(opcode, Sdiv | Udiv) {
        Udiv
    } else {
        Urem
    };
    (is_narrow || (sign == Sign::Signed && are_at_most((1 << (ty.bits() - 1)) - 1)))
        .then_some(Cheaper::Division { opcode, is_narrow })
}

fn rewrite(func: &mut Function, inst: Inst, [x, y]: [Value; 2], cheaper: Cheaper) {
    let ty = func.dfg.value_type(x);
    let mut at = clif::before(func, inst);
    let results = match cheaper {
        Cheaper::Operand(value) => [value; 2],
        Cheaper::Plain(opcode) => {
            let (plain, dfg) = at.ins().Binary(opcode, ty, x, y);
            [dfg.first_result(plain), at.ins().iconst(I8, 0)]
        }
        Cheaper::Division { opcode, is_narrow } => {
            let narrow = if is_narrow { I32 } else { ty };
            let [x, y] = [x, y].map(|operand| clif::bytes::resize(&mut at, operand, narrow));
            let (division, dfg) = at.ins().Binary(opcode, narrow, x, y);
            let result = dfg.first_result(division);

            [clif::bytes::resize(&mut at, result, ty); 2]
        }
    };
    clif::replace_inst(func, inst, &results);
}
