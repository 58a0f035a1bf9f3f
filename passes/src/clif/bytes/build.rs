//! Emits the code that joins pieces into a value, or gives a value's bytes another type.

use std::cmp::Ordering;

use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::ir::{Endianness, Function, InstBuilder, MemFlagsData, Type, Value, types};

use super::{Piece, Pieces, Source, slice};
use crate::clif::constant::{self, Constant, mask};

/// Returns a value of type `ty` whose low bytes are `pieces`, and whose others are zero.
pub fn assemble(at: &mut FuncCursor, pieces: &[Piece], ty: Type) -> Value {
    let pieces = trace_and_merge(at.func, pieces, ty);
    if let [piece] = pieces[..]
        && let Some(value) = castable_value(at.func, piece, ty)
    {
        return cast(at, value, ty);
    }
    if ty.bytes() <= 8 {
        let word = assemble_word(at, &pieces, ty.as_int());
        return cast(at, word, ty);
    }

    let low = assemble_word(at, &slice(&pieces, 0, 8), types::I64);
    let high = assemble_word(at, &slice(&pieces, 8, 8), types::I64);
    if ty == types::I128 {
        return at.ins().iconcat(low, high);
    }
    let lanes = at.ins().splat(types::I64X2, low);
    let lanes = at.ins().insertlane(lanes, high, 1);
    cast(at, lanes, ty)
}

/// Traces each piece to its origin, and merges those that are neighbours there.
fn trace_and_merge(func: &Function, pieces: &[Piece], ty: Type) -> Pieces {
    let mut merged = Pieces::new();
    for &piece in pieces {
        // A whole value of the wanted type needs no code, so its origin cannot be better.
        let has_type = |value| func.dfg.value_type(value) == ty;
        let is_result = piece.size == ty.bytes() && piece.value().is_some_and(has_type);
        let piece = if is_result { piece } else { piece.traced(func) };
        match merged.last_mut() {
            Some(last) if last.is_continued_by(piece) => last.size += piece.size,
            _ => merged.push(piece),
        }
    }
    merged
}

/// Returns the value that `piece` is the whole of, if one `cast` turns that into `ty`.
fn castable_value(func: &Function, piece: Piece, ty: Type) -> Option<Value> {
    let value = piece.value()?;
    let from = func.dfg.value_type(value);
    let is_whole = piece.size == from.bytes() && piece.size == ty.bytes();
    // Not every back end can cast between an `i128` and a vector.
    let is_supported = piece.size <= 8 || from.is_vector() == ty.is_vector();
    (is_whole && is_supported).then_some(value)
}

/// Joins `pieces` into an integer of at most 8 bytes.
fn assemble_word(at: &mut FuncCursor, pieces: &[Piece], ty: Type) -> Value {
    let mut word = None;
    let mut constant_bits = 0;
    let mut position = 0;
    for piece in pieces {
        match piece.source {
            Source::Bits(bits) => constant_bits |= bits << (8 * position),
            Source::Value { value, offset } => {
                // A value of 16 bytes is read by halves, and a piece may span both.
                for half in [0, 8] {
                    let start = offset.max(half);
                    let end = (offset + piece.size).min(half + 8);
                    if start < end {
                        let source = integer_half(at, value, half);
                        let to = position + start - offset;
                        let part = move_bytes(at, source, start - half, end - start, to, ty);
                        word = Some(or_into(at, word, part));
                    }
                }
            }
        }
        position += piece.size;
    }
    if let Some(word) = word
        && constant_bits == 0
    {
        return word;
    }
    let constant = Constant::new(ty, constant_bits).materialize(at);
    or_into(at, word, constant)
}

fn or_into(at: &mut FuncCursor, word: Option<Value>, part: Value) -> Value {
    match word {
        Some(word) => at.ins().bor(word, part),
        None => part,
    }
}

/// Returns `value` as an integer, or if it has 16 bytes, the eight from `start`.
fn integer_half(at: &mut FuncCursor, value: Value, start: u32) -> Value {
    let ty = at.func.dfg.value_type(value);
    if ty == types::I128 {
        let (low, high) = at.ins().isplit(value);
        if start == 0 { low } else { high }
    } else if ty.is_vector() {
        let lanes = cast(at, value, types::I64X2);
        at.ins().extractlane(lanes, start as u8 / 8)
    } else {
        cast(at, value, ty.as_int())
    }
}

/// Moves the `size` bytes of `source` at `from` to `to`, in an integer of type `ty` that is
/// otherwise zero.
fn move_bytes(
    at: &mut FuncCursor,
    source: Value,
    from: u32,
    size: u32,
    to: u32,
    ty: Type,
) -> Value {
    let mut value = source;
    if from > to {
        value = at.ins().ushr_imm_u(value, i64::from(8 * (from - to)));
    }
    value = resize(at, value, ty);
    if to > from {
        value = at.ins().ishl_imm_u(value, i64::from(8 * (to - from)));
    }

    // A mask is needed only if neighbouring bytes of `source` have come along.
    let source_size = at.func.dfg.value_type(source).bytes();
    let has_bytes_below = from > 0 && to > 0;
    let has_bytes_above = from + size < source_size && to + size < ty.bytes();
    if has_bytes_below || has_bytes_above {
        let kept = Constant::new(ty, mask(8 * size) << (8 * to)).materialize(at);
        value = at.ins().band(value, kept);
    }
    value
}

/// Reduces an integer, or extends it with zeros.
pub fn resize(at: &mut FuncCursor, value: Value, ty: Type) -> Value {
    match at.func.dfg.value_type(value).bits().cmp(&ty.bits()) {
        Ordering::Less => at.ins().uextend(ty, value),
        Ordering::Equal => value,
        Ordering::Greater => at.ins().ireduce(ty, value),
    }
}

/// Returns the same bytes as another type of the same size.
pub fn cast(at: &mut FuncCursor, value: Value, ty: Type) -> Value {
    let from = at.func.dfg.value_type(value);
    if from == ty {
        return value;
    }
    // A cast that changes the number of lanes must state a byte order.
    let mut flags = MemFlagsData::new();
    if from.lane_count() != ty.lane_count() {
        flags = flags.with_endianness(Endianness::Little);
    }
    at.ins().bitcast(ty, flags, value)
}

/// Returns a value of type `ty` whose bytes are all the low byte of `byte`.
pub fn repeat(at: &mut FuncCursor, byte: Value, ty: Type) -> Value {
    /// `0x0101…01`. Multiplying a byte by it repeats the byte.
    const ONES: u128 = u128::MAX / 0xff;

    if let Some(byte) = Constant::of(at.func, byte) {
        let bits = ONES * (byte.bits() & 0xff);
        if bits == 0 {
            return constant::zero(at, ty);
        }
        if !ty.is_vector() {
            return Constant::new(ty, bits).materialize(at);
        }
    }
    let byte = resize(at, byte, types::I8);
    if ty.is_vector() {
        let lanes = at.ins().splat(types::I8X16, byte);
        return cast(at, lanes, ty);
    }
    let word = resize(at, byte, types::I64);
    let word = at.ins().imul_imm_u(word, ONES as i64);
    let words = [Piece::of(word, 0, 8); 2];
    assemble(at, &slice(&words, 0, ty.bytes()), ty)
}
