//! Turns what a loop stores and accumulates into steps on lanes. It reads the gated form, where a
//! branch that only chooses a value is a γ, and so becomes a mask.

use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use cranelift_codegen::ir::types::{F32, F64, I32};
use cranelift_codegen::ir::{InstructionData, MemFlagsData, Opcode, Type};
use rustc_hash::FxHashMap;

use crate::analysis::gated::{Kind, Node};
use crate::analysis::loops;
use crate::analysis::loops::LoopAccess;
use crate::analysis::loops::NaturalLoop;
use crate::analysis::loops::Reason;
use crate::analysis::loops::UnitStrideLoop;
use crate::analysis::symbolic::Prover;
use crate::clif::access::{self};
use crate::clif::target::Simd;
use crate::transform::edit::expand::Expander;
use crate::transform::edit::expand::Expansion;

pub const CARRIES: Reason = "it carries a value that is neither a counter nor an integer reduction";
const UNSUPPORTED: Reason = "an operation has no fast vector form on the target";
const MAX_STEPS: usize = 160;

/// Its numbers are the positions of earlier steps.
pub enum Step {
    Splat(Expansion),
    /// Its first value, and its step.
    Counter(Expansion, i128),
    Load(Place),
    Store(Place, usize),
    Unary(Opcode, usize),
    Binary(Opcode, usize, usize),
    Shift(Opcode, usize, Expansion),
    Compare(IntCC, usize, usize),
    FloatCompare(FloatCC, usize, usize),
    /// A mask as wide as the two others.
    Select(usize, usize, usize),
    /// To twice the width, with or without a sign.
    Widen(bool, usize),
    /// To half of it.
    Narrow(usize),
}

pub struct Place {
    pub start: Expansion,
    pub offset: i32,
    pub flags: MemFlagsData,
}

/// The header's parameter at `position` is combined with a step in each iteration.
pub struct Reduction {
    pub position: usize,
    pub opcode: Opcode,
    pub operand: usize,
}

pub struct Kernel {
    /// Each with the type of its lanes.
    pub steps: Vec<(Step, Type)>,
    pub reductions: Vec<Reduction>,
}

struct Builder<'a, 'b, 'c> {
    prover: &'a mut Prover<'b>,
    lp: &'a NaturalLoop<'c>,
    simd: Simd,
    steps: Vec<(Step, Type)>,
    done: FxHashMap<Node, usize>,
    visits: usize,
}

impl Kernel {
    pub fn new(
        prover: &mut Prover,
        lp: &NaturalLoop,
        shape: &UnitStrideLoop,
        simd: Simd,
    ) -> Result<Self, Reason> {
        let (func, mut reductions) = (prover.func, Vec::new());
        let mut builder = Builder {
            prover,
            lp,
            simd,
            steps: Vec::new(),
            done: FxHashMap::default(),
            visits: 0,
        };
        shape
            .accesses
            .iter()
            .try_for_each(|stream| builder.access(stream))?;
        for (position, &param) in func.dfg.block_params(lp.header).iter().enumerate() {
            let (gated, mu) = (
                &mut *builder.prover,
                func.dfg
                    .value_type(param)
                    .is_int()
                    .then_some(param)
                    .ok_or(CARRIES)?,
            );
            let mu = gated.node(mu);
            if gated.linear(mu, lp.depth).is_none() {
                let Some(loops::Reduction {
                    opcode,
                    operand: Some(operand),
                }) = loops::Reduction::of(gated, param)
                else {
                    return Err(CARRIES);
                };
                let ty = gated.graph[mu].ty;
                simd.supports(opcode, ty).then_some(()).ok_or(UNSUPPORTED)?;
                reductions.push(Reduction {
                    position,
                    opcode,
                    operand: builder.lanes(operand)?,
                });
            }
        }
        if shape.accesses.is_empty() && reductions.is_empty() {
            Err("it does nothing")
        } else {
            Ok(Self {
                steps: builder.steps,
                reductions,
            })
        }
    }

    /// As many as one vector has of its narrowest type.
    pub fn lanes(&self) -> u32 {
        self.steps
            .iter()
            .map(|(_, ty)| 16 / ty.bytes())
            .max()
            .unwrap_or(1)
    }

    /// Instructions for that many iterations.
    pub fn work(&self) -> u32 {
        let vectors = |step: usize| self.lanes() * self.steps[step].1.bytes() / 16;
        let cost = |(step, ty): &(Step, Type)| match step {
            Step::Splat(_) => 0,
            Step::Select(..) | Step::Narrow(_) | Step::Compare(IntCC::UnsignedLessThan, ..) => 3,
            Step::Shift(..) if ty.bytes() == 1 => 2,
            _ => 1,
        };
        let steps = self
            .steps
            .iter()
            .enumerate()
            .map(|(position, step)| cost(step) * vectors(position));
        steps
            .chain(
                self.reductions
                    .iter()
                    .map(|reduction| vectors(reduction.operand)),
            )
            .sum()
    }
}

impl Builder<'_, '_, '_> {
    fn push(&mut self, step: Step, ty: Type) -> Result<usize, Reason> {
        let is_lane = (ty.is_int() && ty.bits() <= 64) || matches!(ty, F32 | F64);
        self.steps.push((step, ty));
        if is_lane {
            Ok(self.steps.len() - 1)
        } else {
            Err(UNSUPPORTED)
        }
    }

    fn expand(&mut self, node: Node) -> Result<Expansion, Reason> {
        Expander::new(self.prover, self.lp)
            .expand(node)
            .ok_or("an invariant cannot be computed before it")
    }

    fn access(
        &mut self,
        &LoopAccess {
            inst,
            access,
            address,
        }: &LoopAccess,
    ) -> Result<(), Reason> {
        let (func, (base, distance)) = (
            self.prover.func,
            self.prover.without_constant(address.start),
        );
        let (start, offset) =
            i16::try_from(distance).map_or((address.start, 0), |offset| (base, offset.into()));
        let place = Place {
            start: self.expand(start)?,
            offset,
            flags: access::libcall_flags().with_alias_region(access.flags.alias_region()),
        };
        if access.stored.is_some() {
            let stored = self.prover.stored(inst).ok_or(UNSUPPORTED)?;
            let stored = self.lanes(stored)?;
            return self.push(Step::Store(place, stored), access.ty).map(drop);
        }
        let (loaded, result) = (
            self.push(Step::Load(place), access.ty)?,
            func.dfg.first_result(inst),
        );
        let extended = self.resize(
            loaded,
            func.dfg.value_type(result).bytes(),
            access::sign_extends(func.dfg.insts[inst].opcode()),
        )?;
        self.done.insert(self.prover.node(result), extended);
        Ok(())
    }

    fn resize(&mut self, mut step: usize, bytes: u32, is_signed: bool) -> Result<usize, Reason> {
        while self.steps[step].1.bytes() != bytes {
            let ty = Some(self.steps[step].1)
                .filter(|&ty| self.simd.supports(Opcode::Uextend, ty))
                .ok_or(UNSUPPORTED)?;
            let (next, ty) = if ty.bytes() < bytes {
                (Step::Widen(is_signed, step), ty.double_width())
            } else {
                (Step::Narrow(step), ty.half_width())
            };
            step = self.push(next, ty.ok_or(UNSUPPORTED)?)?;
        }
        Ok(step)
    }

    fn lanes(&mut self, node: Node) -> Result<usize, Reason> {
        if let Some(&step) = self.done.get(&node) {
            return Ok(step);
        }
        self.visits += 1;
        let step = if self.visits <= MAX_STEPS {
            self.build(node)?
        } else {
            return Err("it is too large");
        };
        Ok(*self.done.entry(node).or_insert(step))
    }

    fn build(&mut self, node: Node) -> Result<usize, Reason> {
        use Opcode::*;
        let (gated, depth) = (&mut *self.prover, self.lp.depth);
        let (term, binary) = (gated.graph[node].clone(), gated.graph.as_binary(node));
        let counter = gated.linear(node, depth).and_then(|linear| {
            Some((linear.start, gated.graph.as_constant(linear.step)?.signed()))
        });
        let is_supported = |opcode| self.simd.supports(opcode, term.ty);
        let step = match (term.kind, &term.operands[..], binary) {
            _ if gated.graph.level(node) < depth => Step::Splat(self.expand(node)?),
            _ if let Some((start, step)) = counter => Step::Counter(self.expand(start)?, step),
            (_, _, Some((opcode @ (Ishl | Ushr | Sshr), [x, amount]))) => {
                let is_uniform =
                    gated.graph.level(amount) < depth && gated.graph[amount].ty.bits() <= 64;
                if !is_uniform || !is_supported(opcode) {
                    return Err(UNSUPPORTED);
                }
                Step::Shift(opcode, self.lanes(x)?, self.expand(amount)?)
            }
            (_, _, Some((opcode, [x, y]))) if is_supported(opcode) => {
                Step::Binary(opcode, self.lanes(x)?, self.lanes(y)?)
            }
            (Kind::Gamma, &[test, yes, no], _) => {
                let (mask, is_negated) = self.mask(test, term.ty)?;
                let (yes, no) = if is_negated { (no, yes) } else { (yes, no) };
                Step::Select(mask, self.lanes(yes)?, self.lanes(no)?)
            }
            (Kind::Operation(data, 0), &[x], _) => {
                let (opcode, from) = (data.opcode(), gated.graph[x].ty);
                let is_conversion = opcode == FcvtFromSint && (from, term.ty) == (I32, F32);
                match opcode {
                    Uextend | Sextend | Ireduce => {
                        return self
                            .lanes(x)
                            .and_then(|x| self.resize(x, term.ty.bytes(), opcode == Sextend));
                    }
                    _ if is_conversion || is_supported(opcode) => {
                        Step::Unary(opcode, self.lanes(x)?)
                    }
                    _ => return Err(UNSUPPORTED),
                }
            }
            (Kind::Mu(..), ..) => return Err(CARRIES),
            _ => return Err(UNSUPPORTED),
        };
        self.push(step, term.ty)
    }

    /// Lanes as wide as `ty` that are all ones where `test` holds, or with `true`, where it does
    /// not.
    fn mask(&mut self, test: Node, ty: Type) -> Result<(usize, bool), Reason> {
        let gated = &mut *self.prover;
        let (Kind::Test(cond), &[x, y]) = (gated.graph[test].kind, &gated.graph[test].operands[..])
        else {
            return Err(UNSUPPORTED);
        };
        if gated.graph.level(test) < self.lp.depth {
            let [ones, zeros] = [-1, 0].map(|number| gated.number(ty.as_int(), number));
            let mask = gated.graph.gamma(test, ones, zeros);
            return Ok((self.lanes(mask)?, false));
        }
        let (is_zero, compared) = (
            cond == IntCC::Equal && gated.graph.as_constant(y).is_some_and(|y| y.bits() == 0),
            gated.graph[x].clone(),
        );
        let (step, x, is_negated) = match (compared.kind, &compared.operands[..]) {
            (Kind::Operation(InstructionData::FloatCompare { cond, .. }, 0), &[x, y])
                if is_zero && Simd::compares_floats(cond) =>
            {
                (
                    Step::FloatCompare(cond, self.lanes(x)?, self.lanes(y)?),
                    x,
                    true,
                )
            }
            _ if self.simd.supports(Opcode::Icmp, compared.ty) => (
                Step::Compare(cond, self.lanes(x)?, self.lanes(y)?),
                x,
                false,
            ),
            _ => return Err(UNSUPPORTED),
        };
        let mask = self.push(step, self.prover.graph[x].ty.as_int())?;
        Ok((self.resize(mask, ty.bytes(), true)?, is_negated))
    }
}
