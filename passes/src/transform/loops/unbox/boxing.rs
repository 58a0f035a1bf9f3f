//! Chains of operations that box a value or unbox it, and whether one undoes another.
//!
//! ```text
//! box                                 unbox
//! bitcast.i64 x                       bitcast.f64 b
//! (uextend x) | TAG                   ireduce.i32 b
//! (x << 1) + 1                        b >> 1             all but the top bit of x
//! ```

use cranelift_codegen::cursor::FuncCursor;
use cranelift_codegen::ir::{
    Function, Inst, InstBuilder, InstructionData, Opcode, Type, Value, types,
};
use smallvec::SmallVec;

use crate::analysis::bits::{KnownBits, all_bits};
use crate::analysis::symbolic::Sign;
use crate::clif::constant::Constant;
use crate::clif::{self, bytes};

/// The most operations in a chain.
pub const MAX_STEPS: usize = 4;

pub type Chain = SmallVec<[Step; MAX_STEPS]>;

/// A conversion, or an operation with a constant.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Step {
    opcode: Opcode,
    /// The type of the result.
    pub ty: Type,
    constant: u64,
}

impl Step {
    /// Describes `inst`, and returns its one operand that varies.
    pub fn of(func: &Function, inst: Inst) -> Option<(Self, Value)> {
        use Opcode::*;
        let opcode = func.dfg.insts[inst].opcode();
        let (operand, constant) = match (opcode, func.dfg.inst_args(inst)) {
            (Bitcast | Uextend | Sextend | Ireduce, &[x]) => (x, 0),
            (Iadd | Isub | Band | Bor | Bxor | Ishl | Ushr | Sshr | Imul, &[x, y]) => {
                (x, Constant::of(func, y)?.bits() as u64)
            }
            _ => return None,
        };
        let ty = func.dfg.value_type(func.dfg.first_result(inst));
        let is_scalar = |ty| clif::is_word(ty) || matches!(ty, types::F32 | types::F64);
        let is_conversion = matches!(func.dfg.insts[inst], InstructionData::LoadNoOffset { .. });
        if !is_scalar(ty)
            || !is_scalar(func.dfg.value_type(operand))
            || (ty.is_float() && !is_conversion)
        {
            return None;
        }
        let (opcode, constant) = match opcode {
            Isub => (Iadd, constant.wrapping_neg() & all_bits(ty)),
            Imul if constant.is_power_of_two() => (Ishl, constant.trailing_zeros().into()),
            Imul => return None,
            Ishl | Ushr | Sshr => (opcode, constant % u64::from(ty.bits())),
            _ => (opcode, constant),
        };
        Some((
            Self {
                opcode,
                ty,
                constant,
            },
            operand,
        ))
    }

    /// Whether it is a bitcast, an extension or a left shift. A mere counter has none of those.
    pub fn changes_form(self) -> bool {
        use Opcode::*;
        matches!(self.opcode, Bitcast | Uextend | Sextend | Ishl)
    }

    fn emit(self, at: &mut FuncCursor, operand: Value) -> Value {
        use Opcode::*;
        let inst = match self.opcode {
            Bitcast => return bytes::cast(at, operand, self.ty),
            Uextend | Sextend | Ireduce => at.ins().Unary(self.opcode, self.ty, operand).0,
            _ => {
                let constant = Constant::new(self.ty, self.constant.into()).materialize(at);
                at.ins().Binary(self.opcode, self.ty, operand, constant).0
            }
        };
        at.func.dfg.first_result(inst)
    }
}

pub fn emit(at: &mut FuncCursor, chain: &[Step], value: Value) -> Value {
    chain.iter().fold(value, |value, step| step.emit(at, value))
}

/// What becomes of a payload in a chain. The value is the sum of the payload's lowest `width` bits,
/// moved up by `shift`, some `junk` bits, and the `tag`.
#[derive(Clone, Copy)]
pub struct Form {
    ty: Type,
    width: u32,
    shift: u32,
    junk: u64,
    tag: u64,
    /// How the last shift to the right filled the top.
    fill: Option<Sign>,
}

/// What unboxing a boxed payload gives back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RoundTrip {
    Exact,
    /// Its lowest `width` bits, extended with `sign`.
    Truncated {
        width: u32,
        sign: Sign,
    },
}

impl Form {
    /// The form of a payload of type `ty` after `chain`, unless that mixes it with other bits.
    pub fn after(ty: Type, chain: &[Step]) -> Option<Self> {
        let payload = Self {
            ty,
            width: ty.bits(),
            shift: 0,
            junk: 0,
            tag: 0,
            fill: None,
        };
        chain
            .iter()
            .try_fold(payload, |form, &step| form.then(step))
    }

    /// The fixed bits outside the payload. `None` unless they alone show that a value is boxed.
    pub fn tag_bits(self) -> Option<KnownBits> {
        let outside = all_bits(self.ty) & !self.payload_mask();
        let is_plain = self.junk == 0 && (outside == 0 || self.tag & self.payload_mask() == 0);
        is_plain.then_some(KnownBits::under(outside, self.tag))
    }

    fn payload_mask(self) -> u64 {
        (u64::MAX >> (64 - self.width)) << self.shift
    }

    fn then(mut self, step: Step) -> Option<Self> {
        use Opcode::*;
        let Step {
            opcode,
            ty,
            constant,
        } = step;
        // Only without carries can the bits be treated one by one.
        let has_carries = self.tag & (self.payload_mask() | self.junk) != 0;
        let amount = constant as u32;
        match opcode {
            Bitcast => {}
            Iadd => self.tag = self.tag.wrapping_add(constant),
            _ if has_carries => return None,
            Bor if constant & self.payload_mask() == 0 => {
                self.tag |= constant;
                self.junk &= !constant;
            }
            Bxor if constant & self.payload_mask() == 0 => self.tag ^= constant & !self.junk,
            Band if constant & self.payload_mask() == self.payload_mask() => {
                self.tag &= constant;
                self.junk &= constant;
            }
            Uextend | Ireduce => {}
            Sextend => self.junk |= !all_bits(self.ty),
            Ishl => {
                self.shift += amount;
                self.tag <<= amount;
                self.junk <<= amount;
            }
            Ushr | Sshr => {
                self.shift = self.shift.checked_sub(amount)?;
                self.tag >>= amount;
                self.junk >>= amount;
                if opcode == Sshr {
                    self.junk |= !(all_bits(ty) >> amount);
                }
                self.fill = Some(if opcode == Sshr {
                    Sign::Signed
                } else {
                    Sign::Unsigned
                });
            }
            _ => return None,
        }
        self.ty = ty;
        self.tag &= all_bits(ty);
        self.junk &= all_bits(ty);
        self.width = self.width.min(ty.bits().checked_sub(self.shift)?);
        (self.width != 0).then_some(self)
    }
}

/// What `unbox` gives back of a payload of type `ty` that `boxing` has boxed.
pub fn round_trip(ty: Type, boxing: &[Step], unbox: &[Step]) -> Option<RoundTrip> {
    let steps: SmallVec<[Step; 2 * MAX_STEPS]> = boxing.iter().chain(unbox).copied().collect();
    let form = Form::after(ty, &steps)?;
    if form.ty != ty || form.shift != 0 || form.tag != 0 {
        return None;
    }
    if form.width == ty.bits() {
        return Some(RoundTrip::Exact);
    }
    // There must be just one right shift, the last step, so that it alone fills the top.
    let shifts = steps
        .iter()
        .filter(|step| matches!(step.opcode, Opcode::Ushr | Opcode::Sshr));
    let is_plain_shift = steps.iter().all(|step| step.ty == ty)
        && shifts.count() == 1
        && matches!(steps.last()?.opcode, Opcode::Ushr | Opcode::Sshr);
    let width = form.width;
    let sign = form.fill.filter(|_| is_plain_shift)?;
    Some(RoundTrip::Truncated { width, sign })
}

#[cfg(test)]
mod tests {
    use cranelift_codegen::ir::types::{I8, I16};
    use fastrand::Rng;

    use super::*;
    use crate::testing;

    /// A step from `from`, which is `i8` or `i16`.
    fn random_step(rng: &mut Rng, from: Type) -> Step {
        use Opcode::*;
        let opcode = rng
            .choice([
                Iadd, Band, Bor, Bxor, Ishl, Ishl, Ushr, Sshr, Uextend, Sextend,
            ])
            .unwrap();
        let (opcode, ty, constant) = match opcode {
            Uextend | Sextend if from == I8 => (opcode, I16, 0),
            Uextend | Sextend => (Ireduce, I8, 0),
            Ishl | Ushr | Sshr => (opcode, from, rng.choice([1, 1, 2, 7]).unwrap()),
            _ => (
                opcode,
                from,
                rng.choice([1, 3, 0xff, 0x100, 0xff00, !0, !1]).unwrap(),
            ),
        };
        let constant = constant & all_bits(ty);
        Step {
            opcode,
            ty,
            constant,
        }
    }

    fn apply(chain: &[Step], payload: u8) -> Constant {
        use Opcode::*;
        let next = |x: Constant, step: &Step| {
            let constant = u128::from(step.constant);
            let bits = match step.opcode {
                Iadd => x.bits() + constant,
                Band => x.bits() & constant,
                Bor => x.bits() | constant,
                Bxor => x.bits() ^ constant,
                Ishl => x.bits() << constant,
                Ushr => x.bits() >> constant,
                Sshr | Sextend => (x.signed() >> constant) as u128,
                _ => x.bits(),
            };
            Constant::new(step.ty, bits)
        };
        chain.iter().fold(Constant::new(I8, payload.into()), next)
    }

    #[test]
    fn every_payload_comes_back_as_is_said() {
        let mut exact = 0;
        let mut truncated = 0;
        for seed in 0..60_000 {
            let mut rng = testing::scrambled_rng(seed);
            let mut steps = Vec::<Step>::new();
            for _ in 0..rng.u8(2..6) {
                let from = steps.last().map_or(I8, |step| step.ty);
                steps.push(random_step(&mut rng, from));
            }
            let (boxing, unbox) = steps.split_at(rng.usize(1..steps.len()));
            let Some(trip) = round_trip(I8, boxing, unbox) else {
                continue;
            };
            exact += usize::from(trip == RoundTrip::Exact);
            truncated += usize::from(trip != RoundTrip::Exact);
            let tag = Form::after(I8, boxing).and_then(Form::tag_bits);
            for payload in 0..=u8::MAX {
                let expected = match trip {
                    RoundTrip::Exact => payload,
                    RoundTrip::Truncated { width, sign } => {
                        let lost = 8 - width;
                        match sign {
                            Sign::Signed => ((payload << lost) as i8 >> lost) as u8,
                            Sign::Unsigned => payload << lost >> lost,
                        }
                    }
                };
                assert_eq!(
                    apply(&steps, payload).bits(),
                    expected.into(),
                    "seed {seed}"
                );
                let boxed = KnownBits::of(apply(boxing, payload));
                assert!(boxed.implies(tag.unwrap_or_default()), "seed {seed}");
            }
        }
        testing::assert_enough("exact round trips", exact, 200);
        testing::assert_enough("truncating round trips", truncated, 200);
    }
}
