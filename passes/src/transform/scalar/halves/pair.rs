//! The two halves of an `i128`, and shifts of them by constants.

use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::ir::types::{I64, I128};
use cranelift_codegen::ir::{Function, InstBuilder, Opcode, Value};

use crate::clif::constant::Constant;
use crate::clif::{self, bytes};

#[derive(Clone, Copy)]
pub struct Pair {
    pub low: Value,
    pub high: Value,
}

impl Pair {
    /// Returns the halves that `value` was made from, or else splits it.
    pub fn of(at: &mut FuncCursor, value: Value) -> Self {
        let value = at.func.dfg.resolve_aliases(value);
        let (low, high) = match clif::definition(at.func, value) {
            Some((Opcode::Iconcat, &[low, high])) => (low, high),
            Some((Opcode::Uextend, &[narrow])) => (bytes::resize(at, narrow, I64), zero(at)),
            Some((Opcode::Sextend, &[mut low])) => {
                if at.func.dfg.value_type(low) != I64 {
                    low = at.ins().sextend(I64, low);
                }
                (low, shift(at, Opcode::Sshr, low, 63))
            }
            _ => at.ins().isplit(value),
        };
        Self { low, high }
    }

    /// Whether `value` was made from its halves.
    pub fn is_split(func: &Function, value: Value) -> bool {
        use Opcode::*;
        matches!(
            clif::definition(func, value),
            Some((Iconcat | Uextend | Sextend, _))
        )
    }

    /// Whether the high half of `value` is plainly zero.
    pub fn fits_low(func: &Function, value: Value) -> bool {
        match clif::definition(func, value) {
            Some((Opcode::Iconcat, &[_, high])) => is_zero(func, high),
            definition => matches!(definition, Some((Opcode::Uextend, _))),
        }
    }

    /// Joins the halves. Cranelift has quicker forms of arithmetic for an extension.
    pub fn whole(self, at: &mut FuncCursor) -> Value {
        if is_zero(at.func, self.high) && Constant::of(at.func, self.low).is_none() {
            return at.ins().uextend(I128, self.low);
        }
        at.ins().iconcat(self.low, self.high)
    }

    pub fn zip(self, other: Self, mut combine: impl FnMut(Value, Value) -> Value) -> Self {
        Self {
            low: combine(self.low, other.low),
            high: combine(self.high, other.high),
        }
    }

    /// Shifts or rotates by an `amount` below 128.
    pub fn shifted(self, at: &mut FuncCursor, opcode: Opcode, amount: u32) -> Self {
        let Self { low, high } = self;
        match opcode {
            Opcode::Sshr => self.shifted_with_sign(at, amount),
            Opcode::Ushr => {
                let zero = zero(at);
                Self::bits_of(at, [low, high, zero, zero], amount)
            }
            Opcode::Rotr => Self::bits_of(at, [low, high, low, high], amount),
            Opcode::Rotl => Self::bits_of(at, [low, high, low, high], (128 - amount) % 128),
            _ if amount == 0 => self,
            _ => {
                let zero = zero(at);
                Self::bits_of(at, [zero, zero, low, high], 128 - amount)
            }
        }
    }

    fn shifted_with_sign(self, at: &mut FuncCursor, amount: u32) -> Self {
        if amount < 64 {
            return Self {
                low: window(at, self.low, self.high, amount),
                high: shift(at, Opcode::Sshr, self.high, amount),
            };
        }
        Self {
            high: shift(at, Opcode::Sshr, self.high, 63),
            low: shift(at, Opcode::Sshr, self.high, amount - 64),
        }
    }

    /// Returns 128 bits of `words`, which has the lowest first, from a `start` below 128.
    fn bits_of(at: &mut FuncCursor, words: [Value; 4], start: u32) -> Self {
        let first = start as usize / 64;
        Self {
            low: window(at, words[first], words[first + 1], start % 64),
            high: window(at, words[first + 1], words[first + 2], start % 64),
        }
    }
}

/// Returns 64 bits of `high:low`, from the bit at `start`, which is below 64.
fn window(at: &mut FuncCursor, low: Value, high: Value, start: u32) -> Value {
    if start == 0 || is_zero(at.func, high) {
        return shift(at, Opcode::Ushr, low, start);
    }
    let upper = shift(at, Opcode::Ishl, high, 64 - start);
    if is_zero(at.func, low) {
        return upper;
    }
    let lower = shift(at, Opcode::Ushr, low, start);
    at.ins().bor(lower, upper)
}

fn shift(at: &mut FuncCursor, opcode: Opcode, value: Value, amount: u32) -> Value {
    if amount == 0 || is_zero(at.func, value) {
        return value;
    }
    let amount = at.ins().iconst(I64, i64::from(amount));
    let (inst, dfg) = at.ins().Binary(opcode, I64, value, amount);
    dfg.first_result(inst)
}

fn zero(at: &mut FuncCursor) -> Value {
    at.ins().iconst(I64, 0)
}

fn is_zero(func: &Function, value: Value) -> bool {
    Constant::of(func, value).is_some_and(|constant| constant.bits() == 0)
}
