//! Range-based narrowing: replaces operations by cheaper ones that agree with them on the operands
//! that they can have.
//!
//! ```text
//!     v2 = uextend.i64 v0                 v5 = ireduce.i32 v2
//!     v3 = uextend.i64 v1         →       v6 = ireduce.i32 v3
//!     v4 = udiv v2, v3                    v7 = udiv v5, v6
//!                                         v4 = uextend.i64 v7
//! ```
//!
//! The rewrites apply to integers of up to 64 bits:
//!
//! - An operation that cannot overflow becomes the plain one. Its flag becomes zero, or its trap
//!   goes.
//! - A signed division or remainder becomes unsigned if neither operand is negative.
//! - A 64-bit division or remainder is done in 32 bits if both operands fit in a `u32`, unless the
//!   divisor is a constant.
//! - A minimum or maximum of operands whose order is known becomes one of them.
//!
//! The prover shows each bound at the instruction itself. A division stays a division, so a zero
//! divisor traps as before. The overflow trap of `sdiv` needs negative operands, so none is lost.
//! Cold blocks are left alone.

use cranelift_codegen::ir::types::{I8, I32, I64};
use cranelift_codegen::ir::{Block, Function, Inst, InstBuilder, InstructionData, Opcode, Value};

use crate::analysis::Analyses;
use crate::analysis::gated::{Focus, Node};
use crate::analysis::symbolic::{self, Effort, Point, Prover, Sign};
use crate::clif::constant::Constant;
use crate::clif::{self, bytes};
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

/// An operation that is worth asking the prover about.
#[derive(Clone, Copy)]
struct Candidate {
    inst: Inst,
    opcode: Opcode,
    lhs: Value,
    rhs: Value,
}

enum Cheaper {
    /// The operation without its flag or trap.
    Plain(Opcode),
    /// An unsigned division or remainder, in 32 bits if `is_narrow`.
    Division { opcode: Opcode, is_narrow: bool },
    /// The operand that a minimum or maximum always gives.
    Operand(Value),
}

pub fn run(editor: &mut Editor) {
    if !editor.may_contain(OPCODES) {
        return;
    }
    for (candidate, cheaper) in plan(editor.analyses()) {
        let Some(cheaper) = cheaper else {
            if checked_arithmetic(candidate.opcode).is_some() {
                editor.miss(candidate.inst, |_| {
                    "the check stays: the operation is not proved to fit".to_owned()
                });
            }
            continue;
        };
        let (what, message) = match cheaper {
            Cheaper::Plain(_) => ("overflow checks removed", "never overflows"),
            Cheaper::Division { .. } => (
                "divisions narrowed",
                "its operands are small enough for a cheaper division",
            ),
            Cheaper::Operand(_) => ("operations removed", "always gives one of its operands"),
        };
        if editor.permit(candidate.inst, what, |_| message.to_owned()) {
            apply(editor, candidate, cheaper);
        }
    }
}

/// Returns each candidate, with its cheaper form if it has one.
fn plan(analyses: Analyses) -> Vec<(Candidate, Option<Cheaper>)> {
    let Analyses { func, cfg, .. } = analyses;
    let mut found = find_candidates(func);
    if found.is_empty() {
        return Vec::new();
    }
    let focus = Focus::around(cfg, found.iter().map(|(point, _)| point.block));
    let operands = found
        .iter()
        .flat_map(|(_, candidate)| [candidate.lhs, candidate.rhs]);
    let mut prover = Prover::for_conditions(analyses, focus, operands);

    // Ask in reverse postorder. The sort is stable, so each block's candidates stay in order.
    found.sort_by_key(|(point, _)| cfg.rank(point.block));
    let mut plans = Vec::with_capacity(found.len());
    for (point, candidate) in found {
        let cheaper = find_cheaper(prover.at(point), point.block, candidate);
        plans.push((candidate, cheaper));
    }
    plans
}

fn find_candidates(func: &Function) -> Vec<(Point, Candidate)> {
    let mut found = Vec::new();
    for block in func.layout.blocks() {
        if func.layout.is_cold(block) {
            continue;
        }
        for (inst, position) in func.layout.block_insts(block).zip(0..) {
            if let Some(candidate) = Candidate::of(func, inst) {
                found.push((Point { block, position }, candidate));
            }
        }
    }
    found
}

impl Candidate {
    fn of(func: &Function, inst: Inst) -> Option<Self> {
        use Opcode::*;
        let (InstructionData::Binary { opcode, args }
        | InstructionData::IntAddTrap { opcode, args, .. }) = func.dfg.insts[inst]
        else {
            return None;
        };
        let [lhs, rhs] = args;
        let ty = func.dfg.value_type(lhs);
        let may_be_cheaper = match opcode {
            Sdiv | Srem | Umin | Umax | Smin | Smax => true,
            // These can only be narrowed, and a constant divisor becomes a multiplication anyway.
            Udiv | Urem => ty == I64 && Constant::of(func, rhs).is_none(),
            _ => checked_arithmetic(opcode).is_some(),
        };
        (may_be_cheaper && clif::is_word(ty)).then_some(Self {
            inst,
            opcode,
            lhs,
            rhs,
        })
    }
}

/// If `opcode` checks for overflow, returns the plain operation and the kind of overflow.
fn checked_arithmetic(opcode: Opcode) -> Option<(Opcode, Sign)> {
    symbolic::arithmetic(opcode).filter(|&(plain, _)| plain != opcode)
}

fn find_cheaper(prover: &mut Prover, block: Block, candidate: Candidate) -> Option<Cheaper> {
    use Opcode::*;
    let opcode = candidate.opcode;
    let lhs = prover.seen_at(candidate.lhs, block);
    let rhs = prover.seen_at(candidate.rhs, block);
    if let Some((plain, sign)) = checked_arithmetic(opcode) {
        let fits = prover.fits(plain, sign, lhs, rhs);
        return fits.then_some(Cheaper::Plain(plain));
    }

    let sign = match opcode {
        Sdiv | Srem | Smin | Smax => Sign::Signed,
        _ => Sign::Unsigned,
    };
    match opcode {
        Sdiv | Udiv => cheaper_division(prover, Udiv, sign, lhs, rhs),
        Srem | Urem => cheaper_division(prover, Urem, sign, lhs, rhs),
        _ => {
            let is_lhs_least = prover.compare(sign.at_most(), lhs, rhs, Effort::Moderate)?;
            let wants_least = matches!(opcode, Umin | Smin);
            if is_lhs_least == wants_least {
                Some(Cheaper::Operand(candidate.lhs))
            } else {
                Some(Cheaper::Operand(candidate.rhs))
            }
        }
    }
}

/// `opcode` is the unsigned form of a division or remainder that has this `sign`.
fn cheaper_division(
    prover: &mut Prover,
    opcode: Opcode,
    sign: Sign,
    dividend: Node,
    divisor: Node,
) -> Option<Cheaper> {
    let ty = prover.graph[dividend].ty;
    let is_narrow = ty == I64
        && prover.graph.as_constant(divisor).is_none()
        && are_at_most(prover, dividend, divisor, u32::MAX.into());
    // Signed and unsigned division agree on numbers that are not negative. An `i64` that fits in a
    // `u32` is such a number, so `is_narrow` needs no second proof.
    let signed_max = (1 << (ty.bits() - 1)) - 1;
    let is_cheaper =
        is_narrow || (sign == Sign::Signed && are_at_most(prover, dividend, divisor, signed_max));
    is_cheaper.then_some(Cheaper::Division { opcode, is_narrow })
}

/// Whether both operands, as unsigned numbers, are proved to be at most `max`.
fn are_at_most(prover: &mut Prover, dividend: Node, divisor: Node, max: i128) -> bool {
    let ty = prover.graph[dividend].ty;
    let max = prover.number(ty, max);
    let at_most = Sign::Unsigned.at_most();
    prover.proves_comparison(at_most, divisor, max, Effort::Full)
        && prover.proves_comparison(at_most, dividend, max, Effort::Full)
}

fn apply(editor: &mut Editor, candidate: Candidate, cheaper: Cheaper) {
    let func = editor.func_mut();
    let Candidate { inst, lhs, rhs, .. } = candidate;
    let ty = func.dfg.value_type(lhs);
    let mut at = clif::before(func, inst);
    match cheaper {
        Cheaper::Operand(value) => editor.replace_inst(inst, &[value]),
        Cheaper::Plain(opcode) => {
            let (plain, dfg) = at.ins().Binary(opcode, ty, lhs, rhs);
            let result = dfg.first_result(plain);
            // `uadd_overflow_trap` has no flag, and leaves this unused.
            let flag = at.ins().iconst(I8, 0);
            editor.replace_inst(inst, &[result, flag]);
        }
        Cheaper::Division { opcode, is_narrow } => {
            let new_type = if is_narrow { I32 } else { ty };
            let lhs = bytes::resize(&mut at, lhs, new_type);
            let rhs = bytes::resize(&mut at, rhs, new_type);
            let (division, dfg) = at.ins().Binary(opcode, new_type, lhs, rhs);
            let result = dfg.first_result(division);
            let result = bytes::resize(&mut at, result, ty);
            editor.replace_inst(inst, &[result]);
        }
    }
}
