//! Traces bytes back through shifts, masks, extensions, lanes and casts, to where they came from.
//!
//! ```text
//! v2 = uextend.i32 v0        ; v0 and v1 are i16
//! v3 = ishl (uextend.i32 v1), 16
//! v4 = bor v2, v3            ; bytes 2 and 3 of v4 are bytes 0 and 1 of v1
//! ```

use cranelift_codegen::ir::{Endianness, Function, InstructionData, Opcode, Type, Value};

use super::{Piece, Source};
use crate::clif::constant::{self, Constant, mask};
use crate::clif::definition;

/// The most definitions that one trace visits. It is enough to see through a word that was put
/// together byte by byte.
const MAX_STEPS: u32 = 48;
/// The most operations between a word and a field that is extracted from it.
const MAX_EXTRACTION_STEPS: usize = 3;

impl Piece {
    /// Returns the same bytes, in the earliest value that holds them all.
    pub(super) fn traced(self, func: &Function) -> Self {
        let mut tracer = Tracer {
            func,
            steps_left: MAX_STEPS,
        };
        tracer.trace(self)
    }
}

/// Returns the bytes of an earlier value that the integer `value` equals, if it only extracts them
/// from a word that was put together, or reassembles what was taken apart.
pub fn original_bytes(func: &Function, value: Value) -> Option<Piece> {
    // Tracing each byte is costly, so first look for the `bor` that put a word together.
    let word = extraction_chain(func, value).last()?;
    let (Opcode::Bor, _) = definition(func, word)? else {
        return None;
    };

    let size = func.dfg.value_type(value).bytes();
    let traced_byte = |offset| Piece::of(value, offset, 1).traced(func);
    let whole = Piece {
        source: traced_byte(0).source,
        size,
    };
    // Nothing is gained unless the source lies beyond the word.
    let source = whole.value()?;
    if extraction_chain(func, value).any(|step| step == source) {
        return None;
    }
    let is_contiguous = (1..size).all(|offset| traced_byte(offset) == whole.part(offset, 1));
    is_contiguous.then_some(whole)
}

/// Returns the scalar that was put into the lane that `value` extracts, or the vector whose lanes
/// `value` puts together again.
pub fn original_lanes(func: &Function, value: Value) -> Option<Piece> {
    let ty = func.dfg.value_type(value);
    if !constant::is_common_type(ty) {
        return None;
    }
    let lane_size = ty.lane_type().bytes();
    let traced_lane = |lane| Piece::of(value, lane * lane_size, lane_size).traced(func);
    let whole = Piece {
        source: traced_lane(0).source,
        size: ty.bytes(),
    };
    let Some(source) = whole.value() else {
        return (!ty.is_vector()).then_some(whole);
    };
    let source_type = func.dfg.value_type(source);
    let is_original = source != value
        && source_type.is_vector() == ty.is_vector()
        && whole == Piece::of(source, 0, source_type.bytes());
    let is_in_place = |lane| traced_lane(lane) == whole.part(lane * lane_size, lane_size);
    (is_original && (1..ty.lane_count()).all(is_in_place)).then_some(whole)
}

/// Whether every target can take a vector of this type apart.
fn has_common_lanes(ty: Type) -> bool {
    constant::is_common_type(ty) && constant::is_common_type(ty.lane_type())
}

/// Yields `value`, and then each value that it is resized, shifted or masked from.
fn extraction_chain(func: &Function, value: Value) -> impl Iterator<Item = Value> {
    let operand = |&value: &Value| match definition(func, value)? {
        (Opcode::Ireduce | Opcode::Uextend | Opcode::Ushr | Opcode::Band, &[x, ..]) => Some(x),
        _ => None,
    };
    std::iter::successors(Some(value), operand).take(1 + MAX_EXTRACTION_STEPS)
}

struct Tracer<'a> {
    func: &'a Function,
    /// Steps left for the current trace. They also bound its recursion.
    steps_left: u32,
}

impl Tracer<'_> {
    fn trace(&mut self, mut piece: Piece) -> Piece {
        while let Source::Value { value, offset } = piece.source
            && self.steps_left > 0
        {
            self.steps_left -= 1;
            let value = self.func.dfg.resolve_aliases(value);
            match self.origin(value, offset, piece.size) {
                Some(origin) => piece = origin,
                None => return Piece::of(value, offset, piece.size),
            }
        }
        piece
    }

    /// Returns where the definition of `value` got the `size` bytes at `offset`, if it got them all
    /// from one place.
    fn origin(&mut self, value: Value, offset: u32, size: u32) -> Option<Piece> {
        let func = self.func;
        if let Some(constant) = Constant::of(func, value) {
            return Some(Piece::constant(constant.bits() >> (8 * offset), size));
        }
        let inst = func.dfg.value_def(value).inst()?;
        let data = func.dfg.insts[inst];
        let ty = func.dfg.value_type(value);
        let end = offset + size;
        let zeros = Piece::constant(0, size);

        let width = |x| func.dfg.value_type(x).bytes();
        let unmoved = |x| zero_padded(func, x, offset as i32, size);
        let moved_up = |x, bytes: u32| zero_padded(func, x, offset as i32 - bytes as i32, size);
        let moved_down = |x, bytes: u32| zero_padded(func, x, (offset + bytes) as i32, size);

        match (data.opcode(), func.dfg.inst_args(inst)) {
            (Opcode::Bitcast, &[x]) if keeps_byte_order(func, data, x, value) => unmoved(x),
            (Opcode::Splat, &[x]) if has_common_lanes(ty) => {
                let start = offset % width(x);
                (start + size <= width(x)).then(|| Piece::of(x, start, size))
            }
            (Opcode::Insertlane, &[vector, x])
                if let InstructionData::TernaryImm8 { imm: lane, .. } = data
                    && has_common_lanes(ty) =>
            {
                let start = u32::from(lane) * width(x);
                if end <= start || offset >= start + width(x) {
                    unmoved(vector)
                } else {
                    moved_up(x, start)
                }
            }
            // Any other operation on a vector works lane by lane.
            _ if ty.is_vector() => None,
            (Opcode::Uextend | Opcode::Ireduce, &[x]) => unmoved(x),
            (Opcode::Sextend, &[x]) if end <= width(x) => unmoved(x),
            (Opcode::Ishl, &[x, amount]) => moved_up(x, shift_in_bytes(func, x, amount)?),
            (Opcode::Ushr, &[x, amount]) => moved_down(x, shift_in_bytes(func, x, amount)?),
            (Opcode::Isplit, &[x]) => {
                let half = func.dfg.value_def(value).num() as u32;
                moved_down(x, half * ty.bytes())
            }
            (Opcode::Iconcat, &[low, _]) if end <= width(low) => unmoved(low),
            (Opcode::Iconcat, &[low, high]) if offset >= width(low) => moved_up(high, width(low)),
            (Opcode::Extractlane, &[x])
                if let InstructionData::BinaryImm8 { imm: lane, .. } = data
                    && width(x) == 16 =>
            {
                moved_down(x, u32::from(lane) * ty.bytes())
            }
            // A mask must keep all of these bytes, or none.
            (Opcode::Band, &[x, y]) => {
                let all_bits = mask(8 * size);
                let kept_bits = (Constant::of(func, y)?.bits() >> (8 * offset)) & all_bits;
                if kept_bits == 0 {
                    Some(zeros)
                } else if kept_bits == all_bits {
                    unmoved(x)
                } else {
                    None
                }
            }
            // One side must be zero in these bytes.
            (Opcode::Bor, &[x, y]) => {
                let rhs = self.trace(Piece::of(y, offset, size));
                if rhs == zeros {
                    return unmoved(x);
                }
                let lhs = self.trace(Piece::of(x, offset, size));
                (lhs == zeros).then_some(rhs)
            }
            _ => None,
        }
    }
}

/// Returns the `size` bytes from `start` of `value`, as if it had zeros on both sides. `None` if
/// they lie partly within it.
fn zero_padded(func: &Function, value: Value, start: i32, size: u32) -> Option<Piece> {
    let width = func.dfg.value_type(value).bytes() as i32;
    let end = start + size as i32;
    if end <= 0 || start >= width {
        Some(Piece::constant(0, size))
    } else if start >= 0 && end <= width {
        Some(Piece::of(value, start as u32, size))
    } else {
        None
    }
}

/// Returns how far a shift by `amount` moves `shifted`, if that is a constant number of bytes.
fn shift_in_bytes(func: &Function, shifted: Value, amount: Value) -> Option<u32> {
    let width = func.dfg.value_type(shifted).bits();
    let bits = Constant::of(func, amount)?.bits() as u32 % width;
    bits.is_multiple_of(8).then_some(bits / 8)
}

/// Whether each byte of `to` is the byte of `from` at the same position.
fn keeps_byte_order(func: &Function, bitcast: InstructionData, from: Value, to: Value) -> bool {
    let from = func.dfg.value_type(from);
    let to = func.dfg.value_type(to);
    let order = bitcast
        .memflags()
        .and_then(|flags| func.dfg.mem_flags[flags].explicit_endianness());
    constant::is_common_type(from)
        && (from.lane_count() == to.lane_count() || order == Some(Endianness::Little))
}
