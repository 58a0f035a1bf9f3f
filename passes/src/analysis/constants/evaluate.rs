//! What one instruction yields when some of its operands are known.
//!
//! ```text
//! iadd 2, 3            5
//! iadd ss0+4, 8        ss0+12
//! imul v1, 0           0
//! udiv v1, 0           a trap
//! ```

use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::ir::condcodes::{CondCode, IntCC};
use cranelift_codegen::ir::{
    FuncRef, Function, Inst, InstBuilder, InstructionData, Opcode, StackSlot, TrapCode, Type,
    Value, types,
};
use smallvec::SmallVec;

use super::memory::{Place, evaluate_load};
use crate::clif::constant::{Constant, mask};
use crate::clif::edges;
use crate::clif::fold::{self, Folded};
use crate::program::Scope;

/// The most operands that an instruction may have and still be evaluated.
const MAX_OPERANDS: usize = 3;

/// A value that is the same wherever and whenever one call of a function computes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Known {
    Constant(Constant),
    /// An address within a slot, or just past its end.
    Slot(StackSlot, u32),
    Function(FuncRef),
    /// An address that is a constant distance from constant memory.
    Data(Place),
    /// The address of a function, or of other data, that constant memory holds at this place.
    StoredAt(Place),
}

impl Known {
    /// Reads `value` from the instruction that defines it, without folding anything.
    pub fn of(func: &Function, value: Value) -> Option<Self> {
        match func.dfg.insts[func.dfg.value_def(value).inst()?] {
            InstructionData::StackAddr {
                stack_slot, offset, ..
            } => Self::in_slot(func, stack_slot, i32::from(offset).into()),
            InstructionData::FuncAddr { func_ref, .. } => Some(Self::Function(func_ref)),
            _ => Constant::of(func, value).map(Self::Constant),
        }
    }

    /// Returns the address at `offset` in `slot`, if that is within it or just past its end.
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
            Self::Data(place) => place.is_inside(scope).then_some(true),
            Self::StoredAt(place) => {
                let target = place.stored_symbol(scope)?.to_name()?;
                scope.program.is_named(&target).then_some(true)
            }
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

    /// Whether one instruction can compute it.
    pub fn can_materialize(self, func: &Function) -> bool {
        match self {
            Self::Constant(_) | Self::Function(_) => true,
            // `stack_addr` cannot name the address just past a slot.
            Self::Slot(slot, offset) => offset < func.sized_stack_slots[slot].size,
            Self::Data(_) | Self::StoredAt(_) => false,
        }
    }

    pub fn materialize(self, at: &mut FuncCursor, ty: Type) -> Value {
        match self {
            Self::Constant(constant) => constant.materialize(at),
            Self::Slot(slot, offset) => at.ins().stack_addr(ty, slot, offset as i32),
            Self::Function(callee) => at.ins().func_addr(ty, callee),
            Self::Data(_) | Self::StoredAt(_) => unreachable!("see `can_materialize`"),
        }
    }
}

impl std::fmt::Display for Known {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Constant(constant) => constant.fmt(f),
            Self::Slot(slot, offset) => write!(f, "the address of {slot}+{offset}"),
            Self::Function(callee) => write!(f, "the address of {callee}"),
            Self::Data(_) => write!(f, "an address in constant memory"),
            Self::StoredAt(_) => write!(f, "an address from constant memory"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// What is known of the first two results.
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
    let opcode = data.opcode();
    if let InstructionData::CondTrap { arg, code, .. } = *data {
        let condition = known(arg).and_then(|arg| arg.truth(func, scope));
        let traps = condition == Some(opcode == Opcode::Trapnz);
        return if traps {
            Outcome::Trap(code)
        } else {
            Outcome::UNKNOWN
        };
    }
    if let InstructionData::Load { arg, .. } = *data {
        let loaded = known(arg).and_then(|address| evaluate_load(func, scope, inst, address));
        return Outcome::one(loaded);
    }
    if opcode.can_load() {
        return Outcome::UNKNOWN;
    }
    let Some(&result) = func.dfg.inst_results(inst).first() else {
        return Outcome::UNKNOWN;
    };
    let ty = func.dfg.value_type(result);
    let args = func.dfg.inst_args(inst);
    if args.is_empty() || ty.is_vector() {
        return Outcome::one(Known::of(func, result));
    }

    let mut operands = [None; MAX_OPERANDS];
    for (operand, &arg) in operands.iter_mut().zip(args) {
        *operand = known(arg);
    }
    let Some(operands) = operands.get(..args.len()) else {
        return Outcome::UNKNOWN;
    };

    let exactly = |constant| Some(Known::Constant(constant));
    match fold_constants(data, ty, operands) {
        Some(Folded::One(constant)) => Outcome::one(exactly(constant)),
        Some(Folded::Two(first, second)) => Outcome::Results([exactly(first), exactly(second)]),
        // Pulley does not trap when a narrow division overflows, so that is left to the target.
        Some(Folded::Trap(TrapCode::INTEGER_OVERFLOW))
            if opcode == Opcode::Sdiv && ty.bits() < 32 =>
        {
            Outcome::UNKNOWN
        }
        Some(Folded::Trap(code)) => Outcome::Trap(code),
        None if is_zero_divisor(opcode, operands) => {
            Outcome::Trap(TrapCode::INTEGER_DIVISION_BY_ZERO)
        }
        None => Outcome::one(evaluate_partly_known(func, scope, data, args, ty, operands)),
    }
}

/// Folds an instruction, if all its operands are constants.
fn fold_constants(data: &InstructionData, ty: Type, operands: &[Option<Known>]) -> Option<Folded> {
    let mut constants = SmallVec::<[Constant; MAX_OPERANDS]>::new();
    for &operand in operands {
        constants.push(operand?.constant()?);
    }
    fold::fold(data, ty, &constants)
}

fn is_zero_divisor(opcode: Opcode, operands: &[Option<Known>]) -> bool {
    let divides = matches!(
        opcode,
        Opcode::Udiv | Opcode::Urem | Opcode::Sdiv | Opcode::Srem
    );
    divides && matches!(operands, [_, Some(Known::Constant(divisor))] if divisor.bits() == 0)
}

/// The result of an instruction whose operands are not all constants.
fn evaluate_partly_known(
    func: &Function,
    scope: &Scope,
    data: &InstructionData,
    args: &[Value],
    ty: Type,
    operands: &[Option<Known>],
) -> Option<Known> {
    let has_equal_args = matches!(args, [x, y] if x == y);
    let constant = |bits| Some(Known::Constant(Constant::new(ty, bits)));
    let has_operand = |bits| operands.contains(&constant(bits));
    match (data.opcode(), operands) {
        (Opcode::Select | Opcode::SelectSpectreGuard, &[condition, x, y]) => {
            match condition.and_then(|condition| condition.truth(func, scope)) {
                Some(true) => x,
                Some(false) => y,
                None if x == y => x,
                None => None,
            }
        }
        (Opcode::Icmp, &[x, y]) => {
            let cond = data.cond_code()?;
            let holds = if has_equal_args {
                // Any value compares with itself as zero does.
                fold::compare(cond, Constant::flag(false), Constant::flag(false))
            } else {
                compare(func, scope, cond, x, y)
                    .or_else(|| compare(func, scope, cond.swap_args(), y, x))?
            };
            constant(holds.into())
        }
        (Opcode::Iadd, &[Some(x), Some(y)]) => match (x, y) {
            (Known::Slot(slot, offset), Known::Constant(addend))
            | (Known::Constant(addend), Known::Slot(slot, offset)) => {
                Known::in_slot(func, slot, i128::from(offset) + addend.signed())
            }
            (Known::Data(place), Known::Constant(addend))
            | (Known::Constant(addend), Known::Data(place)) => {
                place.plus(addend.signed()).map(Known::Data)
            }
            _ => None,
        },
        (Opcode::Isub, &[Some(Known::Slot(slot, offset)), Some(y)]) => match y {
            Known::Constant(y) => Known::in_slot(func, slot, i128::from(offset) - y.signed()),
            Known::Slot(other, y) if slot == other => {
                constant(u128::from(offset).wrapping_sub(y.into()))
            }
            _ => None,
        },
        (Opcode::Isub, &[Some(Known::Data(place)), Some(Known::Constant(y))]) => {
            place.plus(-y.signed()).map(Known::Data)
        }
        (Opcode::Isub | Opcode::Bxor, _) if has_equal_args => constant(0),
        (Opcode::Imul | Opcode::Band | Opcode::Umin, _) if has_operand(0) => constant(0),
        (Opcode::Bor | Opcode::Umax, _) if has_operand(u128::MAX) => constant(u128::MAX),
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
    let number = |number: u32| Constant::new(types::I32, number.into());
    match (x, y?) {
        // Addresses in one slot are ordered as their offsets are.
        (Some(Known::Slot(slot, x)), Known::Slot(other, y)) if slot == other && is_unsigned => {
            Some(fold::compare(cond, number(x), number(y)))
        }
        // Against zero, all that matters is whether `x` is zero.
        (Some(x), Known::Constant(y)) if y.bits() == 0 && is_unsigned => {
            let is_nonzero = x.truth(func, scope)?;
            Some(fold::compare(cond, number(is_nonzero.into()), number(0)))
        }
        // An ordering is decided if the least and the greatest `x` agree on it.
        (_, Known::Constant(y)) if !matches!(cond, IntCC::Equal | IntCC::NotEqual) => {
            let ty = y.ty();
            let sign_bit = if is_unsigned { 0 } else { 1 << (ty.bits() - 1) };
            let at_least = fold::compare(cond, Constant::new(ty, sign_bit), y);
            let at_greatest = fold::compare(cond, Constant::new(ty, mask(ty.bits()) ^ sign_bit), y);
            (at_least == at_greatest).then_some(at_least)
        }
        _ => None,
    }
}
