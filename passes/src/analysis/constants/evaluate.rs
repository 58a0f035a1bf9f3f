//! What one instruction yields when some of its operands are known.

use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{
    FuncRef, Function, Inst, InstBuilder, InstructionData, Opcode, StackSlot, TrapCode, Type,
    Value, types,
};
use smallvec::SmallVec;

use crate::clif::constant::{Constant, mask};
use crate::clif::edges;
use crate::clif::fold::{self, Folded};
use crate::program::Scope;

/// A value that is the same wherever and whenever one call of a function computes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Known {
    Constant(Constant),
    /// An address within a slot, or just past its end.
    Slot(StackSlot, u32),
    Function(FuncRef),
}

impl Known {
    /// What `value` is spelled as, without folding anything.
    pub fn of(func: &Function, value: Value) -> Option<Self> {
        match func.dfg.insts[func.dfg.value_def(value).inst()?] {
            InstructionData::StackAddr {
                stack_slot, offset, ..
            } => Self::in_slot(func, stack_slot, i32::from(offset).into()),
            InstructionData::FuncAddr { func_ref, .. } => Some(Self::Function(func_ref)),
            _ => Constant::of(func, value).map(Self::Constant),
        }
    }

    fn in_slot(func: &Function, slot: StackSlot, offset: i128) -> Option<Self> {
        let offset = u32::try_from(i32::try_from(offset).ok()?).ok()?;
        (offset <= func.sized_stack_slots[slot].size).then_some(Self::Slot(slot, offset))
    }

    pub fn constant(self) -> Option<Constant> {
        if let Self::Constant(constant) = self {
            Some(constant)
        } else {
            None
        }
    }

    /// Whether the value is non-zero. A function from outside the program may be weak, and so null.
    pub fn truth(self, func: &Function, scope: &Scope) -> Option<bool> {
        match self {
            Self::Constant(constant) => Some(constant.bits() != 0),
            Self::Slot(..) => Some(true),
            Self::Function(callee) => scope.function(func, callee).map(|_| true),
        }
    }

    /// The position of the edge that the `brif` or `br_table` `inst` takes when this is its
    /// selector.
    pub fn taken_edge(self, func: &Function, scope: &Scope, inst: Inst) -> Option<usize> {
        let bits = match func.dfg.insts[inst].opcode() {
            Opcode::Brif => self.truth(func, scope)?.into(),
            _ => self.constant()?.bits(),
        };
        Some(edges::taken(func, inst, bits))
    }

    pub fn materialize(self, at: &mut FuncCursor, ty: Type) -> Value {
        match self {
            Self::Constant(constant) => constant.materialize(at),
            Self::Slot(slot, offset) => at.ins().stack_addr(ty, slot, offset as i32),
            Self::Function(callee) => at.ins().func_addr(ty, callee),
        }
    }
}

impl std::fmt::Display for Known {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Constant(constant) => constant.fmt(f),
            Self::Slot(slot, offset) => write!(f, "the address of {slot}+{offset}"),
            Self::Function(callee) => write!(f, "the address of {callee}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Results([Option<Known>; 2]),
    Trap(TrapCode),
}

impl Outcome {
    pub const UNKNOWN: Self = Self::Results([None, None]);

    fn one(known: Option<Known>) -> Self {
        Self::Results([known, None])
    }
}

/// Evaluates an instruction that is neither a call nor a branch. Knowing less never yields more.
pub fn evaluate(
    func: &Function,
    scope: &Scope,
    inst: Inst,
    known: impl Fn(Value) -> Option<Known>,
) -> Outcome {
    let data = &func.dfg.insts[inst];
    let (opcode, args) = (data.opcode(), func.dfg.inst_args(inst));
    if let InstructionData::CondTrap { arg, code, .. } = *data {
        let fires =
            known(arg).and_then(|arg| arg.truth(func, scope)) == Some(opcode == Opcode::Trapnz);
        return if fires {
            Outcome::Trap(code)
        } else {
            Outcome::UNKNOWN
        };
    }
    let Some(&result) = func
        .dfg
        .inst_results(inst)
        .first()
        .filter(|_| !opcode.can_load())
    else {
        return Outcome::UNKNOWN;
    };
    let ty = func.dfg.value_type(result);
    if args.is_empty() || ty.is_vector() {
        return Outcome::one(Known::of(func, result));
    }
    let mut operands = [None; 3];
    operands
        .iter_mut()
        .zip(args)
        .for_each(|(operand, &arg)| *operand = known(arg));
    let Some(operands) = operands.get(..args.len()) else {
        return Outcome::UNKNOWN;
    };
    let constant = |operand: &Option<Known>| operand.and_then(Known::constant);
    let constants = operands
        .iter()
        .all(|operand| constant(operand).is_some())
        .then(|| SmallVec::<[_; 3]>::from_iter(operands.iter().filter_map(constant)));
    let one = |constant| Some(Known::Constant(constant));
    match constants.and_then(|constants| fold::fold(data, ty, &constants)) {
        Some(Folded::One(constant)) => Outcome::one(one(constant)),
        Some(Folded::Two(first, second)) => Outcome::Results([one(first), one(second)]),
        Some(Folded::Trap(code)) => Outcome::Trap(code),
        None if is_zero_divisor(opcode, operands) => {
            Outcome::Trap(TrapCode::INTEGER_DIVISION_BY_ZERO)
        }
        None => Outcome::one(partial(func, scope, inst, ty, operands)),
    }
}

fn is_zero_divisor(opcode: Opcode, operands: &[Option<Known>]) -> bool {
    matches!(
        opcode,
        Opcode::Udiv | Opcode::Urem | Opcode::Sdiv | Opcode::Srem
    ) && matches!(operands, [_, Some(Known::Constant(divisor))] if divisor.bits() == 0)
}

/// The result of an instruction whose operands are not all constants.
fn partial(
    func: &Function,
    scope: &Scope,
    inst: Inst,
    ty: Type,
    operands: &[Option<Known>],
) -> Option<Known> {
    let data = &func.dfg.insts[inst];
    let is_twice_the_same = matches!(func.dfg.inst_args(inst), [x, y] if x == y);
    let has = |bits| operands.contains(&Some(Known::Constant(Constant::new(ty, bits))));
    let constant = |bits| Some(Known::Constant(Constant::new(ty, bits)));
    match (data.opcode(), operands) {
        (Opcode::Select | Opcode::SelectSpectreGuard, &[condition, x, y]) => {
            match condition.and_then(|condition| condition.truth(func, scope)) {
                Some(true) => x,
                Some(false) => y,
                None => x.filter(|_| x == y),
            }
        }
        (Opcode::Icmp, &[x, y]) => {
            let cond = data.cond_code()?;
            let holds = match is_twice_the_same {
                true => fold::compare(cond, Constant::flag(false), Constant::flag(false)),
                false => compare(func, scope, cond, x, y)
                    .or_else(|| compare(func, scope, cond.swap_args(), y, x))?,
            };
            constant(holds.into())
        }
        (
            Opcode::Iadd,
            &[
                Some(Known::Slot(slot, offset)),
                Some(Known::Constant(addend)),
            ],
        )
        | (
            Opcode::Iadd,
            &[
                Some(Known::Constant(addend)),
                Some(Known::Slot(slot, offset)),
            ],
        ) => Known::in_slot(func, slot, i128::from(offset) + addend.signed()),
        (
            Opcode::Isub,
            &[
                Some(Known::Slot(slot, offset)),
                Some(Known::Constant(subtrahend)),
            ],
        ) => Known::in_slot(func, slot, i128::from(offset) - subtrahend.signed()),
        (Opcode::Isub, &[Some(Known::Slot(slot, x)), Some(Known::Slot(other, y))])
            if slot == other =>
        {
            constant(u128::from(x).wrapping_sub(y.into()))
        }
        (Opcode::Isub | Opcode::Bxor, _) if is_twice_the_same => constant(0),
        (Opcode::Imul | Opcode::Band | Opcode::Umin, _) if has(0) => constant(0),
        (Opcode::Bor | Opcode::Umax, _) if has(u128::MAX) => constant(u128::MAX),
        _ => None,
    }
}

/// Decides `x cond y` where `y` is known.
fn compare(
    func: &Function,
    scope: &Scope,
    cond: IntCC,
    x: Option<Known>,
    y: Option<Known>,
) -> Option<bool> {
    let is_unsigned = cond == cond.unsigned();
    let numbers = |x: u32, y: u32| {
        let [x, y] = [x, y].map(|number| Constant::new(types::I32, number.into()));
        is_unsigned.then(|| fold::compare(cond, x, y))
    };
    match (x, y?) {
        (Some(Known::Slot(slot, x)), Known::Slot(other, y)) if slot == other => numbers(x, y),
        (Some(x), Known::Constant(y)) if y.bits() == 0 && is_unsigned => {
            numbers(x.truth(func, scope)?.into(), 0)
        }
        (_, Known::Constant(y)) if !matches!(cond, IntCC::Equal | IntCC::NotEqual) => {
            let sign = if is_unsigned {
                0
            } else {
                1 << (y.ty().bits() - 1)
            };
            let [least, most] = [0, mask(y.ty().bits())]
                .map(|x| fold::compare(cond, Constant::new(y.ty(), x ^ sign), y));
            (least == most).then_some(least)
        }
        _ => None,
    }
}
