//! Values as strings of bytes: taking them apart, and putting them together as other types.
//!
//! Bytes are counted from the least significant, and a vector's from its first lane.

use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::ir::{
    Endianness, Function, InstBuilder, InstructionData, MemFlagsData, Opcode, Type, Value, types,
};
use smallvec::SmallVec;

use super::constant::{Constant, mask};

pub type Pieces = SmallVec<[Piece; 4]>;

/// `size` consecutive bytes of a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    source: Source,
    size: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Source {
    Bits(u128),
    Value { value: Value, offset: u32 },
}

/// Enough to see through a word that was put together byte by byte.
const TRACING_STEPS: u32 = 48;

impl Piece {
    pub fn of(value: Value, offset: u32, size: u32) -> Self {
        Self {
            source: Source::Value { value, offset },
            size,
        }
    }

    fn constant(bits: u128, size: u32) -> Self {
        Self {
            source: Source::Bits(bits & mask(8 * size)),
            size,
        }
    }

    fn part(self, start: u32, size: u32) -> Self {
        match self.source {
            Source::Bits(bits) => Self::constant(bits >> (8 * start), size),
            Source::Value { value, offset } => Self::of(value, offset + start, size),
        }
    }

    /// The same bytes, in the earliest value that holds them all.
    fn traced(mut self, func: &Function, steps: &mut u32) -> Self {
        while let (Source::Value { value, offset }, 1..) = (self.source, *steps) {
            *steps -= 1;
            let value = func.dfg.resolve_aliases(value);
            match origin(func, value, offset, self.size, steps) {
                Some(origin) => self = origin,
                None => return Self::of(value, offset, self.size),
            }
        }
        self
    }
}

/// The bytes of the integer `value`, if it takes them back out of a word that was put together, or
/// puts together again what was taken apart.
pub fn roundabout_source(func: &Function, value: Value) -> Option<Piece> {
    let first_operand = |&value: &Value| match super::definition(func, value)? {
        (Opcode::Ireduce | Opcode::Uextend | Opcode::Ushr | Opcode::Band, &[x, ..]) => Some(x),
        _ => None,
    };
    let word = std::iter::successors(Some(value), first_operand)
        .take(4)
        .last()?;
    super::definition(func, word).filter(|&(opcode, _)| opcode == Opcode::Bor)?;
    let size = func.dfg.value_type(value).bytes();
    let byte = |offset| Piece::of(value, offset, 1).traced(func, &mut { TRACING_STEPS });
    let whole = Piece { size, ..byte(0) };
    let Source::Value { value: source, .. } = whole.source else {
        return None;
    };
    let is_earlier = !std::iter::successors(Some(value), first_operand)
        .take(4)
        .any(|step| step == source);
    (is_earlier && (1..size).all(|offset| byte(offset) == whole.part(offset, 1))).then_some(whole)
}

/// Where the instruction that defines `value` got these bytes, if it got them all from one place.
fn origin(func: &Function, value: Value, offset: u32, size: u32, steps: &mut u32) -> Option<Piece> {
    if let Some(constant) = Constant::of(func, value) {
        return Some(Piece::constant(constant.bits() >> (8 * offset), size));
    }
    let inst = func.dfg.value_def(value).inst()?;
    let (data, ty, end) = (
        func.dfg.insts[inst],
        func.dfg.value_type(value),
        offset + size,
    );
    let width = |value| func.dfg.value_type(value).bytes();
    let zeros = Piece::constant(0, size);
    let whole_bytes = |amount| {
        let bits = Constant::of(func, amount)?.bits() as u32 % ty.bits();
        bits.is_multiple_of(8).then_some(bits / 8)
    };
    // The piece as part of `x`, were `x` moved up by `shift` bytes and surrounded by zeros.
    let within = |x, shift: i32| match (offset as i32 - shift, end as i32 - shift) {
        (start, end) if end <= 0 || start >= width(x) as i32 => Some(zeros),
        (start, end) if start >= 0 && end <= width(x) as i32 => {
            Some(Piece::of(x, start as u32, size))
        }
        _ => None,
    };
    match (data.opcode(), func.dfg.inst_args(inst)) {
        (Opcode::Bitcast, &[x]) if keeps_bytes(func, data, x, value) => within(x, 0),
        _ if ty.is_vector() => None,
        (Opcode::Uextend | Opcode::Ireduce, &[x]) => within(x, 0),
        (Opcode::Sextend, &[x]) if end <= width(x) => within(x, 0),
        (Opcode::Ishl, &[x, amount]) => within(x, whole_bytes(amount)? as i32),
        (Opcode::Ushr, &[x, amount]) => within(x, -(whole_bytes(amount)? as i32)),
        (Opcode::Isplit, &[x]) => within(
            x,
            -((func.dfg.value_def(value).num() as u32 * ty.bytes()) as i32),
        ),
        (Opcode::Iconcat, &[low, _]) if end <= width(low) => within(low, 0),
        (Opcode::Iconcat, &[low, high]) if offset >= width(low) => within(high, width(low) as i32),
        (Opcode::Extractlane, &[x])
            if let InstructionData::BinaryImm8 { imm: lane, .. } = data
                && width(x) == 16 =>
        {
            within(x, -((u32::from(lane) * ty.bytes()) as i32))
        }
        (Opcode::Band, &[x, y]) => {
            match Constant::of(func, y)?.bits() >> (8 * offset) & mask(8 * size) {
                0 => Some(zeros),
                kept => within(x, 0).filter(|_| kept == mask(8 * size)),
            }
        }
        (Opcode::Bor, &[x, y]) => match Piece::of(y, offset, size).traced(func, steps) {
            right if right == zeros => within(x, 0),
            right => (Piece::of(x, offset, size).traced(func, steps) == zeros).then_some(right),
        },
        _ => None,
    }
}

fn keeps_bytes(func: &Function, bitcast: InstructionData, from: Value, to: Value) -> bool {
    let [from, to] = [from, to].map(|value| func.dfg.value_type(value));
    let order = bitcast
        .memflags()
        .and_then(|flags| func.dfg.mem_flags[flags].explicit_endianness());
    super::constant::has_zero(from)
        && (from.lane_count() == to.lane_count() || order == Some(Endianness::Little))
}

/// A value of type `ty` whose low bytes are `pieces`, and whose others are zero.
pub fn assemble(at: &mut FuncCursor, pieces: &[Piece], ty: Type) -> Value {
    let mut joined = Pieces::new();
    for piece in pieces {
        let is_result = |piece: Piece| matches!(piece.source, Source::Value { value, .. } if at.func.dfg.value_type(value) == ty && piece.size == ty.bytes());
        let piece = if is_result(*piece) {
            *piece
        } else {
            piece.traced(at.func, &mut { TRACING_STEPS })
        };
        match (joined.last_mut(), piece.source) {
            (
                Some(Piece {
                    source: Source::Value { value, offset },
                    size,
                }),
                next,
            ) if next
                == (Source::Value {
                    value: *value,
                    offset: *offset + *size,
                }) =>
            {
                *size += piece.size;
            }
            _ => joined.push(piece),
        }
    }
    match joined[..] {
        [
            Piece {
                source: Source::Value { value, .. },
                size,
            },
        ] if size == ty.bytes()
            && size == at.func.dfg.value_type(value).bytes()
            && (size <= 8 || is_same_kind(at.func, value, ty)) =>
        {
            cast(at, value, ty)
        }
        _ if ty.bytes() <= 8 => {
            let word = assemble_word(at, &joined, ty.as_int());
            cast(at, word, ty)
        }
        _ => {
            let [low, high] =
                [0, 8].map(|start| assemble_word(at, &slice(&joined, start, 8), types::I64));
            if ty == types::I128 {
                return at.ins().iconcat(low, high);
            }
            let lanes = at.ins().splat(types::I64X2, low);
            let lanes = at.ins().insertlane(lanes, high, 1);
            cast(at, lanes, ty)
        }
    }
}

/// Not every back end can cast between an `i128` and a vector.
fn is_same_kind(func: &Function, value: Value, ty: Type) -> bool {
    func.dfg.value_type(value).is_vector() == ty.is_vector()
}

/// The `size` bytes of `pieces` from `start`, or as many as there are.
pub fn slice(pieces: &[Piece], start: u32, size: u32) -> Pieces {
    let mut position = 0;
    let overlap = |piece: &Piece| {
        let (from, to) = (
            position.max(start),
            (position + piece.size).min(start + size),
        );
        let part = (from < to).then(|| piece.part(from - position, to - from));
        position += piece.size;
        part
    };
    pieces.iter().filter_map(overlap).collect()
}

fn assemble_word(at: &mut FuncCursor, pieces: &[Piece], ty: Type) -> Value {
    let (mut position, mut constant, mut word) = (0, 0, None);
    for piece in pieces {
        match piece.source {
            Source::Bits(bits) => constant |= bits << (8 * position),
            Source::Value { value, offset } => {
                for half in [0, 8] {
                    let (from, to) = (offset.max(half), (offset + piece.size).min(half + 8));
                    if from < to {
                        let source = integer_half(at, value, half);
                        let part = place(
                            at,
                            source,
                            from - half,
                            to - from,
                            position + from - offset,
                            ty,
                        );
                        word = Some(word.map_or(part, |word| at.ins().bor(word, part)));
                    }
                }
            }
        }
        position += piece.size;
    }
    match word {
        Some(word) if constant == 0 => word,
        _ => {
            let constant = Constant::new(ty, constant).materialize(at);
            word.map_or(constant, |word| at.ins().bor(word, constant))
        }
    }
}

/// `value` as an integer, or if it has 16 bytes, the eight from `start`.
fn integer_half(at: &mut FuncCursor, value: Value, start: u32) -> Value {
    match at.func.dfg.value_type(value) {
        types::I128 => <[Value; 2]>::from(at.ins().isplit(value))[start as usize / 8],
        ty if ty.is_vector() => {
            let lanes = cast(at, value, types::I64X2);
            at.ins().extractlane(lanes, start as u8 / 8)
        }
        ty => cast(at, value, ty.as_int()),
    }
}

/// An integer of type `ty` that is zero but for `size` bytes at `to`, which are those of `source`
/// at `from`.
fn place(at: &mut FuncCursor, source: Value, from: u32, size: u32, to: u32, ty: Type) -> Value {
    let width = at.func.dfg.value_type(source).bytes();
    let mut value = if from > to {
        at.ins().ushr_imm_u(source, i64::from(8 * (from - to)))
    } else {
        source
    };
    value = resize(at, value, ty);
    if to > from {
        value = at.ins().ishl_imm_u(value, i64::from(8 * (to - from)));
    }
    if (from > 0 && to > 0) || (from + size < width && to + size < ty.bytes()) {
        let kept = Constant::new(ty, mask(8 * size) << (8 * to)).materialize(at);
        value = at.ins().band(value, kept);
    }
    value
}

/// Reduces an integer, or extends it with zeros.
pub fn resize(at: &mut FuncCursor, value: Value, ty: Type) -> Value {
    match at.func.dfg.value_type(value).bits().cmp(&ty.bits()) {
        std::cmp::Ordering::Less => at.ins().uextend(ty, value),
        std::cmp::Ordering::Equal => value,
        std::cmp::Ordering::Greater => at.ins().ireduce(ty, value),
    }
}

/// The same bytes as another type of the same size.
pub fn cast(at: &mut FuncCursor, value: Value, ty: Type) -> Value {
    match at.func.dfg.value_type(value) {
        from if from == ty => value,
        from if from.lane_count() == ty.lane_count() => {
            at.ins().bitcast(ty, MemFlagsData::new(), value)
        }
        _ => at.ins().bitcast(
            ty,
            MemFlagsData::new().with_endianness(Endianness::Little),
            value,
        ),
    }
}

/// A value of type `ty` whose bytes are all the low byte of `byte`.
pub fn repeat(at: &mut FuncCursor, byte: Value, ty: Type) -> Value {
    let ones = u128::MAX / 0xff;
    match Constant::of(at.func, byte).map(|byte| ones * (byte.bits() & 0xff)) {
        Some(0) => super::constant::zero(at, ty),
        Some(bits) if !ty.is_vector() => Constant::new(ty, bits).materialize(at),
        _ if ty.is_vector() => {
            let byte = resize(at, byte, types::I8);
            let lanes = at.ins().splat(types::I8X16, byte);
            cast(at, lanes, ty)
        }
        _ => {
            let byte = resize(at, byte, types::I8);
            let word = resize(at, byte, types::I64);
            let word = at.ins().imul_imm_u(word, ones as i64);
            let words = [Piece::of(word, 0, 8); 2];
            assemble(at, &slice(&words, 0, ty.bytes()), ty)
        }
    }
}
