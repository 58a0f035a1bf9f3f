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
        // The result is 128 consecutive bits of these four words, the lowest first.
        let (words, start) = match opcode {
            Opcode::Ushr => ([low, high, zero(at), zero(at)], amount),
            Opcode::Sshr => {
                let sign = shift(at, Opcode::Sshr, high, 63);
                if amount >= 64 {
                    let low = shift(at, Opcode::Sshr, high, amount - 64);
                    return Self { low, high: sign };
                }
                let low = window(at, low, high, amount);
                let high = shift(at, Opcode::Sshr, high, amount);
                return Self { low, high };
            }
            Opcode::Rotr => ([low, high, low, high], amount),
            Opcode::Rotl => ([low, high, low, high], 128 - amount),
            _ => ([zero(at), zero(at), low, high], 128 - amount),
        };
        let word = |index: u32| words[(index as usize).min(3)];
        let first = start / 64;
        Self {
            low: window(at, word(first), word(first + 1), start % 64),
            high: window(at, word(first + 1), word(first + 2), start % 64),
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
