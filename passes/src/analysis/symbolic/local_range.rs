//! The ranges that instructions and attributes show by themselves. Unlike the prover's, they need
//! no gated form.
//!
//! ```text
//! v1 = uload8.i32 v0         0 to 255
//! v2 = ushr v1, 4            0 to 15
//! ```
//!
//! They take nothing from branches, so they hold on mispredicted paths too.

use cranelift_codegen::ir::{
    Block, Function, Inst, InstructionData, Opcode, Type, Value, ValueDef,
};

use super::Range;
use super::Sign::{Signed, Unsigned};
use crate::analysis::Analyses;
use crate::analysis::control::ControlFlow;
use crate::clif;
use crate::clif::access::{self, Access};
use crate::clif::constant::Constant;
use crate::program::{Scope, ValueAttributes};

/// How many definitions deep a range looks.
const MAX_DEPTH: u32 = 4;
/// A parameter of a block with more edges than this is not looked through.
const MAX_EDGES: usize = 4;

impl Range {
    /// The values that `attributes` allow an integer of type `ty`.
    pub(super) fn declared(ty: Type, attributes: Option<&ValueAttributes>) -> Self {
        let mut range = Self::full(ty);
        let Some(attributes) = attributes else {
            return range;
        };
        if let Some(declared) = &attributes.range {
            let sign = if *declared.start() < 0 {
                Signed
            } else {
                Unsigned
            };
            range = range.within(sign, ((*declared.start()).into(), (*declared.end()).into()));
        }
        if attributes.is_nonnull {
            range = range.at_least(Unsigned, 1);
        }
        range
    }
}

#[derive(Clone, Copy)]
pub struct LocalRanges<'a> {
    pub func: &'a Function,
    pub cfg: &'a ControlFlow,
    pub scope: &'a Scope<'a>,
}

impl Analyses<'_> {
    /// `value` must be an integer of up to 64 bits.
    pub fn local_range(&self, value: Value) -> Range {
        let Self {
            func, cfg, scope, ..
        } = *self;
        LocalRanges { func, cfg, scope }.of(value)
    }
}

impl LocalRanges<'_> {
    /// `value` must be an integer of up to 64 bits.
    pub fn of(&self, value: Value) -> Range {
        self.of_value(value, MAX_DEPTH)
    }

    fn of_value(&self, value: Value, depth_left: u32) -> Range {
        let ty = self.func.dfg.value_type(value);
        let range = match self.func.dfg.value_def(value) {
            ValueDef::Result(inst, 0) => self.of_result(inst, ty, depth_left),
            ValueDef::Param(block, position) => self.of_parameter(block, position, ty, depth_left),
            _ => None,
        };
        range.unwrap_or_else(|| Range::declared(ty, self.scope.value_attributes(self.func, value)))
    }

    /// Returns the union of a parameter's arguments. `None` as soon as it can be anything.
    fn of_parameter(
        &self,
        block: Block,
        position: usize,
        ty: Type,
        depth_left: u32,
    ) -> Option<Range> {
        let depth_left = depth_left.checked_sub(1)?;
        let edges = self.cfg.incoming(block);
        if edges.len() > MAX_EDGES {
            return None;
        }
        let mut union: Option<Range> = None;
        for edge in edges {
            let argument = self.of_value(edge.value(self.func, position)?, depth_left);
            let range = union.map_or(argument, |union| union.union(argument));
            if range == Range::full(ty) {
                return None;
            }
            union = Some(range);
        }
        union
    }

    fn of_result(&self, inst: Inst, ty: Type, depth_left: u32) -> Option<Range> {
        let operand = |value| Some(self.of_value(value, depth_left.checked_sub(1)?));
        match self.func.dfg.insts[inst] {
            InstructionData::UnaryImm { imm, .. } => {
                Some(Range::of(Constant::new(ty, imm.bits() as u128)))
            }
            InstructionData::IntCompare { .. } | InstructionData::FloatCompare { .. } => {
                Some(Range::full(ty).with_bits(1))
            }
            // A load that extends with zeros.
            InstructionData::Load { opcode, .. }
                if opcode != Opcode::Load && !access::sign_extends(opcode) =>
            {
                let loaded = Range::full(Access::of(self.func, inst)?.ty);
                Some(Range::full(ty).with_bits(loaded.bits))
            }
            InstructionData::Unary { opcode, arg } if self.is_integer(arg) => {
                let x = operand(arg)?;
                Some(Range::of_operation(opcode, 0, ty, x, x))
            }
            InstructionData::Binary {
                opcode,
                args: [x, y],
            } if self.is_integer(x) && self.is_integer(y) => {
                Some(Range::of_operation(opcode, 0, ty, operand(x)?, operand(y)?))
            }
            InstructionData::Ternary {
                opcode: Opcode::Select,
                args: [_, yes, no],
            } => Some(operand(yes)?.union(operand(no)?)),
            _ => None,
        }
    }

    fn is_integer(&self, value: Value) -> bool {
        clif::is_word(self.func.dfg.value_type(value))
    }
}
