//! Turns instructions into expressions.

use cranelift_codegen::ir::types::I8;
use cranelift_codegen::ir::{Function, Inst, InstructionData, Opcode, Value};

use super::expr::{Expr, Exprs, Kind};
use crate::analysis::Analyses;
use crate::analysis::symbolic::Sign;
use crate::clif::access;
use crate::clif::constant::Constant;
use crate::clif::effects::Effects;
use crate::clif::simd::Simd;

impl Exprs {
    /// Whether `inst` computes one result that fits a lane, and may run in any iteration.
    pub fn can_lift(analyses: Analyses, inst: Inst) -> bool {
        use InstructionData::*;
        use Opcode::*;
        let dfg = &analyses.func.dfg;
        let values = dfg.inst_args(inst).iter().chain(dfg.inst_results(inst));
        let mut types = values.map(|&value| dfg.value_type(value));
        if dfg.inst_results(inst).len() != 1 || !types.all(Simd::has_lanes_of) {
            return false;
        }
        match dfg.insts[inst] {
            // What a Spectre guard chooses must not become a mask.
            data if data.opcode() == SelectSpectreGuard => false,
            Binary {
                opcode: Udiv | Urem | Sdiv | Srem,
                ..
            } => analyses.effects(inst) == Effects::NONE,
            NullAry { .. } => false,
            _ => analyses.target().can_speculate_inst(analyses.func, inst),
        }
    }

    /// Returns the result of `inst`, which `can_lift` accepts and which has operands.
    pub fn lift(&mut self, func: &Function, inst: Inst, operands: &[Expr]) -> Expr {
        let ty = func.dfg.value_type(func.dfg.first_result(inst));
        let data = func.dfg.insts[inst];
        match (data, operands) {
            (InstructionData::IntCompare { cond, .. }, &[x, y]) => {
                let mask = self.compare(cond, x, y);
                self.flag(mask, I8)
            }
            (InstructionData::FloatCompare { cond, .. }, &[x, y]) => {
                let mask = self.compare_floats(cond, x, y);
                self.flag(mask, I8)
            }
            (_, &[x]) if data.opcode() == Opcode::Bmask => {
                let mask = self.truth(x);
                self.resize(mask, ty, Sign::Signed)
            }
            (_, &[condition, yes, no]) if data.opcode() == Opcode::Select => {
                let mask = self.truth(condition);
                self.select(mask, yes, no)
            }
            (_, &[x]) => self.unary(data.opcode(), ty, x),
            (_, &[x, y]) => self.binary(data.opcode(), x, y),
            _ => self.intern(Kind::Op(data.opcode()), ty, operands),
        }
    }

    /// Returns `value` as a constant if it is one, and else as the leaf that `kind` makes of it.
    pub fn leaf(&mut self, analyses: Analyses, value: Value, kind: fn(Value) -> Kind) -> Expr {
        if let Some(constant) = Constant::of(analyses.func, value) {
            return self.constant(constant);
        }
        let ty = analyses.func.dfg.value_type(value);
        let leaf = self.intern(kind(value), ty, &[]);
        if ty.is_int() {
            self.refine(leaf, analyses.local_range(value));
        }
        leaf
    }

    /// Returns the result of `load`, if it reads `contents`.
    pub fn extend_as(&mut self, func: &Function, load: Inst, contents: Expr) -> Expr {
        let sign = if access::sign_extends(func.dfg.insts[load].opcode()) {
            Sign::Signed
        } else {
            Sign::Unsigned
        };
        let ty = func.dfg.value_type(func.dfg.first_result(load));
        self.resize(contents, ty, sign)
    }
}
