//! Widening: turns what a loop stores and accumulates into a [`Kernel`].
//!
//! It reads the gated form, where a branch that only chooses a value is a γ, and so becomes a mask.
//! That is all the if-conversion that the vectoriser needs.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{F32, F64, I32};
use cranelift_codegen::ir::{InstructionData, MemFlagsData, Opcode, Type, Value};
use rustc_hash::FxHashMap;

use super::UNKNOWN_RECURRENCE;
use super::kernel::{Array, Kernel, Reduction, Step, StepId, StepKind};
use crate::analysis::gated::{Kind, Node};
use crate::analysis::loops::{self, LoopAccess, NaturalLoop, Reason, UnitStrideLoop};
use crate::analysis::symbolic::{Prover, Sign};
use crate::clif;
use crate::clif::access;
use crate::clif::target::Simd;
use crate::transform::edit::expand::{Expander, Expansion};

const UNSUPPORTED: Reason = "an operation has no fast vector form on the target";
/// The most nodes that are widened for one loop. This also bounds the recursion.
const MAX_VISITS: usize = 160;

struct Builder<'a, 'b, 'c> {
    prover: &'a mut Prover<'b>,
    lp: &'a NaturalLoop<'c>,
    simd: Simd,
    steps: Vec<Step>,
    /// The step that computes each node so far.
    widened: FxHashMap<Node, StepId>,
    visits: usize,
}

/// Lanes that are all ones where a test holds, and otherwise zero.
struct Mask {
    step: StepId,
    /// Whether they are all ones where the test fails instead.
    is_negated: bool,
}

pub fn build_kernel(
    prover: &mut Prover,
    lp: &NaturalLoop,
    shape: &UnitStrideLoop,
) -> Result<Kernel, Reason> {
    let analyses = prover.analyses;
    let mut builder = Builder {
        prover,
        lp,
        simd: analyses.target().simd,
        steps: Vec::new(),
        widened: FxHashMap::default(),
        visits: 0,
    };
    for access in &shape.accesses {
        builder.add_access(access)?;
    }
    let mut reductions = Vec::new();
    for (position, &param) in analyses.func.dfg.block_params(lp.header).iter().enumerate() {
        if !analyses.func.dfg.value_type(param).is_int() {
            return Err(UNKNOWN_RECURRENCE);
        }
        let node = builder.prover.node(param);
        let is_counter = builder.prover.linear(node, lp.depth).is_some();
        if !is_counter {
            reductions.push(builder.add_reduction(position, param)?);
        }
    }
    if shape.accesses.is_empty() && reductions.is_empty() {
        return Err("it does nothing");
    }
    Ok(Kernel {
        steps: builder.steps,
        reductions,
    })
}

impl Builder<'_, '_, '_> {
    fn add_access(&mut self, loop_access: &LoopAccess) -> Result<(), Reason> {
        let func = self.prover.func;
        let LoopAccess { inst, access, .. } = *loop_access;
        let array = self.array_of(loop_access)?;
        if access.stored.is_some() {
            let stored = self.prover.stored(inst).ok_or(UNSUPPORTED)?;
            let stored = self.widen(stored)?;
            self.push(StepKind::Store(array, stored), access.ty)?;
            return Ok(());
        }

        // An extending load becomes a plain load and an extension.
        let loaded = self.push(StepKind::Load(array), access.ty)?;
        let result = func.dfg.first_result(inst);
        let sign = if access::sign_extends(func.dfg.insts[inst].opcode()) {
            Sign::Signed
        } else {
            Sign::Unsigned
        };
        let extended = self.resize(loaded, func.dfg.value_type(result), sign)?;
        self.widened.insert(self.prover.node(result), extended);
        Ok(())
    }

    fn array_of(&mut self, loop_access: &LoopAccess) -> Result<Array, Reason> {
        // A small constant goes in the offset, so that neighbouring accesses share a base.
        let start = loop_access.address.start;
        let (base, addend) = self.prover.without_constant(start);
        let (base, offset) = match i16::try_from(addend) {
            Ok(offset) => (base, offset.into()),
            Err(_) => (start, 0),
        };
        // The scalar access's other flags, such as `aligned`, need not hold for a vector.
        let region = loop_access.access.flags.alias_region();
        let flags = MemFlagsData::new().with_notrap().with_alias_region(region);
        Ok(Array {
            base: self.expand(base)?,
            offset,
            flags,
        })
    }

    fn add_reduction(&mut self, position: usize, param: Value) -> Result<Reduction, Reason> {
        let reduction = loops::Reduction::of(self.prover, param).ok_or(UNKNOWN_RECURRENCE)?;
        let operand = reduction.operand.ok_or(UNKNOWN_RECURRENCE)?;
        let ty = self.type_of(self.prover.node(param));
        self.require_support(reduction.opcode, ty)?;
        Ok(Reduction {
            position,
            opcode: reduction.opcode,
            identity: reduction.identity,
            operand: self.widen(operand)?,
        })
    }

    /// Returns the step whose lanes hold `node`, one for each iteration.
    fn widen(&mut self, node: Node) -> Result<StepId, Reason> {
        if let Some(&step) = self.widened.get(&node) {
            return Ok(step);
        }
        self.visits += 1;
        if self.visits > MAX_VISITS {
            return Err("it is too large");
        }
        let step = self.widen_new(node)?;
        self.widened.insert(node, step);
        Ok(step)
    }

    fn widen_new(&mut self, node: Node) -> Result<StepId, Reason> {
        let term = self.prover.graph[node].clone();
        let binary = self.prover.graph.as_binary(node);
        let linear = self.prover.linear(node, self.lp.depth);

        if self.is_invariant(node) {
            let scalar = self.expand(node)?;
            return self.push(StepKind::Splat(scalar), term.ty);
        }
        if let Some(linear) = linear
            && let Some(stride) = self.prover.graph.as_constant(linear.step)
        {
            let start = self.expand(linear.start)?;
            let stride = stride.signed();
            return self.push(StepKind::Counter { start, stride }, term.ty);
        }
        // A γ may be a minimum or maximum. If the target lacks that, it becomes a mask below.
        if let Some((opcode, [lhs, rhs])) = binary
            && self.simd.supports(opcode, term.ty)
        {
            return self.widen_binary(opcode, lhs, rhs, term.ty);
        }
        match (term.kind, &term.operands[..]) {
            (Kind::Gamma, &[test, if_true, if_false]) => {
                self.widen_gamma(test, if_true, if_false, term.ty)
            }
            (Kind::Operation(data, 0), &[operand]) => {
                self.widen_unary(data.opcode(), operand, term.ty)
            }
            (Kind::Mu(..), _) => Err(UNKNOWN_RECURRENCE),
            _ => Err(UNSUPPORTED),
        }
    }

    fn widen_unary(&mut self, opcode: Opcode, operand: Node, ty: Type) -> Result<StepId, Reason> {
        if matches!(opcode, Opcode::Uextend | Opcode::Sextend | Opcode::Ireduce) {
            let sign = if opcode == Opcode::Sextend {
                Sign::Signed
            } else {
                Sign::Unsigned
            };
            let operand = self.widen(operand)?;
            return self.resize(operand, ty, sign);
        }
        let is_i32_to_f32 =
            opcode == Opcode::FcvtFromSint && self.type_of(operand) == I32 && ty == F32;
        if !is_i32_to_f32 {
            self.require_support(opcode, ty)?;
        }
        let operand = self.widen(operand)?;
        self.push(StepKind::Unary(opcode, operand), ty)
    }

    fn widen_binary(
        &mut self,
        opcode: Opcode,
        lhs: Node,
        rhs: Node,
        ty: Type,
    ) -> Result<StepId, Reason> {
        let kind = if matches!(opcode, Opcode::Ishl | Opcode::Ushr | Opcode::Sshr) {
            // A vector is shifted by one scalar amount.
            if !self.is_invariant(rhs) || self.type_of(rhs).bits() > 64 {
                return Err(UNSUPPORTED);
            }
            StepKind::Shift(opcode, self.widen(lhs)?, self.expand(rhs)?)
        } else {
            StepKind::Binary(opcode, self.widen(lhs)?, self.widen(rhs)?)
        };
        self.push(kind, ty)
    }

    /// Computes both arms, which cannot trap, and lets a mask choose between them.
    fn widen_gamma(
        &mut self,
        test: Node,
        mut if_true: Node,
        mut if_false: Node,
        ty: Type,
    ) -> Result<StepId, Reason> {
        let mask = self.mask(test, ty)?;
        if mask.is_negated {
            std::mem::swap(&mut if_true, &mut if_false);
        }
        let kind = StepKind::Select {
            mask: mask.step,
            if_true: self.widen(if_true)?,
            if_false: self.widen(if_false)?,
        };
        self.push(kind, ty)
    }

    /// Returns a mask for `test` whose lanes are as wide as `ty`.
    fn mask(&mut self, test: Node, ty: Type) -> Result<Mask, Reason> {
        let term = &self.prover.graph[test];
        let (Kind::Test(cond), &[lhs, rhs]) = (term.kind, &term.operands[..]) else {
            return Err(UNSUPPORTED);
        };
        if self.is_invariant(test) {
            // Choose between scalar masks before the loop, and splat the result.
            let ones = self.prover.number(ty.as_int(), -1);
            let zeros = self.prover.number(ty.as_int(), 0);
            let scalar = self.prover.graph.gamma(test, ones, zeros);
            let step = self.widen(scalar)?;
            return Ok(Mask {
                step,
                is_negated: false,
            });
        }
        let mut mask = self.compare(cond, lhs, rhs)?;
        // Extending the sign keeps each lane all ones or all zeros.
        mask.step = self.resize(mask.step, ty, Sign::Signed)?;
        Ok(mask)
    }

    /// Returns a mask whose lanes are as wide as the values that are compared.
    fn compare(&mut self, cond: IntCC, lhs: Node, rhs: Node) -> Result<Mask, Reason> {
        let graph = &self.prover.graph;
        let tests_zero =
            cond == IntCC::Equal && graph.as_constant(rhs).is_some_and(|rhs| rhs.bits() == 0);
        // The gated form tests floats as `fcmp(a, b) == 0`, which is the negation of the `fcmp`.
        if tests_zero
            && let Kind::Operation(InstructionData::FloatCompare { cond, .. }, 0) = graph[lhs].kind
            && let [a, b] = graph[lhs].operands[..]
            && Simd::compares_floats(cond)
        {
            let kind = StepKind::FloatCompare(cond, self.widen(a)?, self.widen(b)?);
            let step = self.push(kind, self.type_of(a).as_int())?;
            return Ok(Mask {
                step,
                is_negated: true,
            });
        }

        let ty = self.type_of(lhs);
        self.require_support(Opcode::Icmp, ty)?;
        let kind = StepKind::Compare(cond, self.widen(lhs)?, self.widen(rhs)?);
        let step = self.push(kind, ty.as_int())?;
        Ok(Mask {
            step,
            is_negated: false,
        })
    }

    /// Doubles or halves the lanes of `step` until they are as wide as `ty`.
    fn resize(&mut self, mut step: StepId, ty: Type, sign: Sign) -> Result<StepId, Reason> {
        loop {
            let lane_type = self.steps[step].lane_type;
            if lane_type.bytes() == ty.bytes() {
                return Ok(step);
            }
            self.require_support(Opcode::Uextend, lane_type)?;
            step = if lane_type.bytes() < ty.bytes() {
                let wider = lane_type.double_width().ok_or(UNSUPPORTED)?;
                self.push(StepKind::Widen(sign, step), wider)?
            } else {
                let narrower = lane_type.half_width().ok_or(UNSUPPORTED)?;
                self.push(StepKind::Narrow(step), narrower)?
            };
        }
    }

    fn push(&mut self, kind: StepKind, lane_type: Type) -> Result<StepId, Reason> {
        let fits_in_lane = clif::is_word(lane_type) || matches!(lane_type, F32 | F64);
        if !fits_in_lane {
            return Err(UNSUPPORTED);
        }
        self.steps.push(Step { kind, lane_type });
        Ok(self.steps.len() - 1)
    }

    fn expand(&mut self, node: Node) -> Result<Expansion, Reason> {
        Expander::new(self.prover, self.lp)
            .expand(node)
            .ok_or("an invariant cannot be computed before it")
    }

    fn require_support(&self, opcode: Opcode, lane_type: Type) -> Result<(), Reason> {
        if self.simd.supports(opcode, lane_type) {
            Ok(())
        } else {
            Err(UNSUPPORTED)
        }
    }

    fn is_invariant(&self, node: Node) -> bool {
        self.prover.graph.level(node) < self.lp.depth
    }

    fn type_of(&self, node: Node) -> Type {
        self.prover.graph[node].ty
    }
}
