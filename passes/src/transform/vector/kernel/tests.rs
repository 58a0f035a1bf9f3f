//! The normal form and narrowing must not change what an expression computes. Their twin folds the
//! same random expression one operation at a time, on constants.

use cranelift_codegen::entity::EntityRef;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{InstructionData, Opcode, Type, Value};
use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::narrow::Narrower;
use super::{Expr, Exprs, Kind, Place, Total, is_for_vectors_only};
use crate::analysis::loops::Reduction;
use crate::analysis::symbolic::{Range, Sign, limits};
use crate::clif::constant::Constant;
use crate::clif::fold::{self, Folded};
use crate::testing::{self, assert_enough};

const EXPRESSIONS: u64 = 20_000;
/// How many sets of inputs each is tried on.
const LANES: usize = 12;
const INPUTS: usize = 3;
const NUMBERS: [i128; 16] = [
    0, 1, 1, 2, 3, 7, 127, 128, 254, 255, 256, 32767, 65535, -1, -128, -32768,
];

type Lanes = [Constant; LANES];

/// An expression, and what it must give for each set of inputs.
#[derive(Clone, Copy)]
struct Sample {
    expr: Expr,
    lanes: Lanes,
}

struct Generator {
    rng: Rng,
    exprs: Exprs,
    inputs: [Lanes; INPUTS],
    sign: Sign,
    /// The type that is computed in.
    ty: Type,
}

fn number(ty: Type, number: i128) -> Constant {
    Constant::new(ty, number as u128)
}

fn apply(opcode: Opcode, ty: Type, args: &[Constant]) -> Constant {
    use Opcode::*;
    let saturated = |value: i128, sign| {
        let (least, greatest) = limits(ty.bits(), sign);
        number(ty, value.clamp(least, greatest))
    };
    let [x, y] = [args[0], args[args.len() - 1]];
    let unsigned = |constant| Sign::Unsigned.read(constant);
    let arg = Value::new(0);
    let data = match opcode {
        UaddSat => return saturated(unsigned(x) + unsigned(y), Sign::Unsigned),
        UsubSat => return saturated(unsigned(x) - unsigned(y), Sign::Unsigned),
        SaddSat => return saturated(x.signed() + y.signed(), Sign::Signed),
        SsubSat => return saturated(x.signed() - y.signed(), Sign::Signed),
        Snarrow => return saturated(x.signed(), Sign::Signed),
        Unarrow => return saturated(x.signed(), Sign::Unsigned),
        AvgRound => return number(ty, (unsigned(x) + unsigned(y) + 1) / 2),
        _ if args.len() == 1 => InstructionData::Unary { opcode, arg },
        _ => InstructionData::Binary {
            opcode,
            args: [arg; 2],
        },
    };
    match fold::fold(&data, ty, args) {
        Some(Folded::One(result)) => result,
        _ => panic!("{opcode} does not fold on {args:?}"),
    }
}

impl Generator {
    fn new(seed: u64) -> Self {
        let mut rng = testing::scrambled_rng(seed);
        let element = [I8, I8, I16, I32][rng.usize(..4)];
        let ty = [I32, I32, I32, I64, element][rng.usize(..5)];
        let mut input = || match rng.bool() {
            true => number(element, NUMBERS[rng.usize(..NUMBERS.len())]),
            false => number(element, rng.i128(..)),
        };
        Self {
            inputs: [(); INPUTS].map(|()| [(); LANES].map(|()| input())),
            sign: [Sign::Unsigned, Sign::Signed][rng.usize(..2)],
            exprs: Exprs::default(),
            rng,
            ty,
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn constant(&mut self, value: i128) -> Sample {
        Sample {
            expr: self.exprs.number(self.ty, value),
            lanes: [number(self.ty, value); LANES],
        }
    }

    fn input(&mut self) -> Sample {
        let array = self.rng.usize(..INPUTS);
        let lanes = self.inputs[array];
        let load = Kind::Load(Place { array, offset: 0 });
        let expr = self.exprs.intern(load, lanes[0].ty(), &[]);
        self.resize(Sample { expr, lanes }, self.ty, self.sign)
    }

    fn resize(&mut self, x: Sample, ty: Type, sign: Sign) -> Sample {
        Sample {
            expr: self.exprs.resize(x.expr, ty, sign),
            lanes: x.lanes.map(|lane| number(ty, sign.read(lane))),
        }
    }

    fn binary(&mut self, opcode: Opcode, x: Sample, y: Sample) -> Sample {
        Sample {
            expr: self.exprs.binary(opcode, x.expr, y.expr),
            lanes: std::array::from_fn(|lane| {
                apply(opcode, self.ty, &[x.lanes[lane], y.lanes[lane]])
            }),
        }
    }

    /// `x cond y ? yes : no`, for some condition.
    fn choice(&mut self, [x, y, yes, no]: [Sample; 4]) -> Sample {
        let cond = self.pick(IntCC::all());
        let mask = self.exprs.compare(cond, x.expr, y.expr);
        let chosen = |lane| match fold::compare(cond, x.lanes[lane], y.lanes[lane]) {
            true => yes.lanes[lane],
            false => no.lanes[lane],
        };
        Sample {
            expr: self.exprs.select(mask, yes.expr, no.expr),
            lanes: std::array::from_fn(chosen),
        }
    }

    fn sample(&mut self, depth: u32) -> Sample {
        use Opcode::*;
        let value = self.pick(&NUMBERS);
        if depth == 0 {
            return if self.rng.u8(..5) == 0 {
                self.constant(value)
            } else {
                self.input()
            };
        }
        let [x, y] = [(); 2].map(|()| {
            let depth = self.rng.u32(..depth);
            self.sample(depth)
        });
        let [zero, one, constant] = [0, 1, value].map(|value| self.constant(value));
        let [sum, up, down] = [(Iadd, x, y), (Isub, y, x), (Isub, x, y)]
            .map(|(opcode, x, y)| self.binary(opcode, x, y));
        match self.rng.u8(..15) {
            0..3 => {
                let opcode =
                    self.pick(&[Iadd, Isub, Imul, Band, Bor, Bxor, Smin, Smax, Umin, Umax]);
                self.binary(opcode, x, y)
            }
            3 | 4 => {
                let opcode = self.pick(&[Ishl, Ushr, Sshr, Rotl, Rotr]);
                let amount = self.rng.i128(0..20);
                let amount = self.constant(amount);
                self.binary(opcode, x, amount)
            }
            5 => {
                let opcode = self.pick(&[Udiv, Urem, Sdiv, Srem]);
                let divisor = self.pick(&[1, 2, 3, 7, 10, 16, 127]);
                let divisor = self.constant(divisor);
                self.binary(opcode, x, divisor)
            }
            6 => {
                let (ty, sign) = (
                    self.pick(&[I8, I16, I32, I64]),
                    self.pick(&[Sign::Signed, Sign::Unsigned]),
                );
                let other = self.resize(x, ty, sign);
                self.resize(other, self.ty, sign)
            }
            7 => {
                let rounded = self.binary(Iadd, sum, one);
                let opcode = self.pick(&[Ushr, Sshr]);
                self.binary(opcode, rounded, one)
            }
            8 => self.choice([x, y, up, down]),
            9 => {
                let operands = self.pick(&[
                    [x, y, x, y],
                    [x, y, one, zero],
                    [sum, x, constant, sum],
                    [x, y, y, zero],
                ]);
                self.choice(operands)
            }
            10 => {
                let negated = self.binary(Isub, zero, x);
                let bound = self.pick(&[zero, zero, constant]);
                self.choice([x, bound, negated, x])
            }
            _ => {
                let value = self.pick(&[sum, down, x]);
                self.clamp(value)
            }
        }
    }

    fn clamp(&mut self, value: Sample) -> Sample {
        let (low, high) =
            self.pick(&[(0, 255), (0, 254), (-128, 127), (0, 65535), (-32768, 32767)]);
        let mut clamped = value;
        for (bound, opcode) in [(high, Opcode::Smin), (low, Opcode::Smax)] {
            let error = self.pick(&[0, 0, 1, -1]);
            let [threshold, bound] = [bound + error, bound].map(|bound| self.constant(bound));
            clamped = match self.rng.u8(..4) {
                0 => clamped,
                1 => self.choice([value, threshold, bound, clamped]),
                _ => self.binary(opcode, clamped, bound),
            };
        }
        clamped
    }

    /// Computes `root` for one set of inputs, and checks the range of each part on the way.
    fn evaluate(&self, root: Expr, lane: usize) -> Constant {
        let mut values = FxHashMap::<Expr, Constant>::default();
        for expr in self.exprs.reachable(&[root]) {
            let node = &self.exprs[expr];
            let args: Vec<Constant> = node
                .operands
                .iter()
                .map(|operand| values[operand])
                .collect();
            let value = match node.kind {
                Kind::Constant(constant) => constant,
                Kind::Load(place) => self.inputs[place.array][lane],
                Kind::Op(opcode) => apply(opcode, node.ty, &args),
                Kind::Compare(cond) => {
                    number(node.ty, -i128::from(fold::compare(cond, args[0], args[1])))
                }
                Kind::Select => apply_select(&args),
                kind => panic!("{kind:?} was not generated"),
            };
            let range = self.exprs.range(expr);
            assert_eq!(
                range.union(Range::of(value)),
                range,
                "{:?} gives {value}",
                node.kind
            );
            values.insert(expr, value);
        }
        values[&root]
    }
}

/// Vectors choose bit by bit, so the mask must be whole and as wide as the arms.
fn apply_select(args: &[Constant]) -> Constant {
    assert!(matches!(args[0].signed(), 0 | -1) && args[0].ty() == args[1].ty());
    if args[0].bits() == 0 {
        args[2]
    } else {
        args[1]
    }
}

#[test]
fn narrowing_keeps_the_bits_that_are_used() {
    let mut narrower = 0;
    let mut idioms = 0;
    for seed in 0..EXPRESSIONS {
        let mut generator = Generator::new(seed);
        let sample = generator.sample(3);
        let stored = generator.pick(&[I8, I8, I16, I32, I64]);
        let sample = generator.resize(sample, stored, Sign::Signed);
        let narrowed = Narrower::new(&mut generator.exprs).narrow(sample.expr);
        for (lane, &expected) in sample.lanes.iter().enumerate() {
            assert_eq!(
                generator.evaluate(sample.expr, lane),
                expected,
                "seed {seed}"
            );
            assert_eq!(generator.evaluate(narrowed, lane), expected, "seed {seed}");
        }
        let exprs = &generator.exprs;
        let is_idiom = |&expr: &Expr| matches!(exprs[expr].kind, Kind::Op(opcode) if is_for_vectors_only(opcode));
        narrower += usize::from(narrowed != sample.expr);
        idioms += usize::from(exprs.reachable(&[narrowed]).iter().any(is_idiom));
    }
    assert_enough("narrowed expressions", narrower, 8000);
    assert_enough("idioms", idioms, 500);
}

#[test]
fn the_terms_of_a_total_add_up_to_it() {
    use Opcode::*;
    let mut narrow_terms = 0;
    for seed in 0..EXPRESSIONS / 4 {
        let mut generator = Generator::new(seed);
        let sample = generator.sample(2);
        let ty = generator.ty;
        let opcode = generator.pick(&[
            Iadd, Iadd, Iadd, Imul, Band, Bor, Bxor, Smin, Smax, Umin, Umax,
        ]);
        let mut total = Total::of(&generator.exprs, opcode, sample.expr);
        Narrower::new(&mut generator.exprs).split_total(&mut total, false);
        for (lane, &expected) in sample.lanes.iter().enumerate() {
            let mut result = Reduction::identity(opcode, ty);
            for term in &total.terms {
                let value_of = |expr| term.sign.read(generator.evaluate(expr, lane));
                let value = number(ty, value_of(term.value) * term.factor.map_or(1, value_of));
                result = apply(
                    if term.is_subtracted { Isub } else { opcode },
                    ty,
                    &[result, value],
                );
            }
            assert_eq!(result, expected, "seed {seed}");
        }
        narrow_terms += total
            .terms
            .iter()
            .filter(|term| generator.exprs[term.value].ty != ty)
            .count();
    }
    assert_enough("narrow terms", narrow_terms, 1000);
}
