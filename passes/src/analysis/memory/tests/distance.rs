//! Holds the distance and the overlap of two addresses to what random expressions evaluate to.

use cranelift_codegen::ir::types::{I8, I16, I32, I64};
use cranelift_codegen::ir::{AbiParam, Function, InstBuilder, Type, Value};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext};
use fastrand::Rng;

use crate::analysis::Analyses;
use crate::analysis::memory::{Location, Overlap};
use crate::clif;
use crate::clif::constant::Constant;
use crate::testing::{self, Values};

const PAIRS: u64 = 12_000;
const INPUTS_PER_PAIR: usize = 24;
const TYPES: [Type; 4] = [I8, I16, I32, I64];

/// Builds an expression. Two that have the same `shape` differ only where `noise` makes them.
struct Generator<'a> {
    builder: FunctionBuilder<'a>,
    shape: Rng,
    noise: Rng,
    /// The values that both expressions may use.
    shared: Vec<Value>,
}

impl Generator<'_> {
    fn leaf(&mut self, ty: Type) -> Value {
        let dfg = &self.builder.func.dfg;
        let mut fitting = self.shared.clone();
        fitting.retain(|&value| dfg.value_type(value) == ty);
        let usual = self.shape.choice(&fitting);
        let other = self.noise.choice(&fitting);
        *if self.noise.u8(..12) == 0 {
            other
        } else {
            usual
        }
        .unwrap()
    }

    /// One of `choices`, which is mostly the same in both expressions.
    fn pick(&mut self, choices: &[i64]) -> i64 {
        let usual = self.shape.choice(choices);
        let other = self.noise.choice(choices);
        *if self.noise.u8(..6) == 0 {
            other
        } else {
            usual
        }
        .unwrap()
    }

    fn constant(&mut self, ty: Type, number: i64) -> Value {
        Constant::new(ty, number as u128).materialize(&mut self.builder.cursor())
    }

    fn expression(&mut self, ty: Type, depth: u32) -> Value {
        if depth == 0 {
            return self.leaf(ty);
        }
        let kind = self.shape.u8(..12);
        if kind < 3 && ty != I8 {
            return self.extension(ty, depth);
        }
        let x = self.expression(ty, depth - 1);
        match kind {
            0..6 => {
                let addends = [0, 0, 1, 1, -1, 2, 3, 8, 127, 128, -128, 1 << 30, 1 << 31];
                let addend = self.noise.choice(addends).unwrap();
                let addend = self.constant(ty, addend);
                self.builder.ins().iadd(x, addend)
            }
            6 => {
                let y = self.expression(ty, depth - 1);
                self.builder.ins().iadd(x, y)
            }
            7 => {
                let y = self.expression(ty, depth - 1);
                self.builder.ins().isub(x, y)
            }
            8 => {
                let factor = self.pick(&[2, 3, 4, 4, 8, 12, -1, -4, 0, 1 << 31, i64::MIN]);
                let factor = self.constant(ty, factor);
                self.builder.ins().imul(factor, x)
            }
            9 => {
                let amount = self.pick(&[1, 2, 2, 3, 7, 9, 31, 34, 63, 66]);
                let amount = self.constant(I32, amount);
                self.builder.ins().ishl(x, amount)
            }
            10 => {
                let mask = self.pick(&[1, 3, 7, 7, 12, 255, -8]);
                let mask = self.constant(ty, mask);
                self.builder.ins().band(x, mask)
            }
            _ => {
                let amount = self.constant(I32, i64::from(ty.bits()) - 2);
                if self.pick(&[0, 1]) == 0 {
                    self.builder.ins().ushr(x, amount)
                } else {
                    self.builder.ins().sshr(x, amount)
                }
            }
        }
    }

    fn extension(&mut self, ty: Type, depth: u32) -> Value {
        let narrower = &TYPES[..ty.bytes().ilog2() as usize];
        let narrow = *self.shape.choice(narrower).unwrap();
        let x = self.expression(narrow, depth - 1);
        if self.pick(&[0, 1]) == 0 {
            self.builder.ins().uextend(ty, x)
        } else {
            self.builder.ins().sextend(ty, x)
        }
    }

    /// `base + scale × subscript`
    fn address(&mut self, ty: Type, shape: u64) -> Value {
        self.shape = Rng::with_seed(shape);
        let base = self.leaf(ty);
        let depth = self.shape.u32(1..4);
        let subscript = self.expression(ty, depth);
        let scale = self.pick(&[1, 1, 2, 4, 4, 8, -4]);
        let scale = self.constant(ty, scale);
        let distance = self.builder.ins().imul(subscript, scale);
        self.builder.ins().iadd(base, distance)
    }
}

/// A function of one block, which computes two addresses.
fn random_addresses(rng: &mut Rng) -> (Function, [Value; 2]) {
    let mut func = Function::new();
    func.signature.params = TYPES.map(AbiParam::new).repeat(2);
    let mut context = FunctionBuilderContext::new();
    let mut builder = FunctionBuilder::new(&mut func, &mut context);
    let entry = builder.create_block();
    builder.append_block_params_for_function_params(entry);
    builder.switch_to_block(entry);
    builder.ensure_inserted_block();
    let mut generator = Generator {
        shared: builder.block_params(entry).to_vec(),
        builder,
        shape: rng.fork(),
        noise: rng.fork(),
    };
    for ty in TYPES {
        let common = generator.expression(ty, 1);
        generator.shared.push(common);
    }

    let ty = rng.choice([I32, I64, I64]).unwrap();
    let shape = rng.u64(..);
    let first = generator.address(ty, shape);
    let second = generator.address(ty, shape + u64::from(rng.u8(..4) == 0));
    generator.builder.ins().return_(&[]);
    testing::finish(generator.builder);
    (func, [first, second])
}

/// Near zero, or near where some width wraps.
fn edge_case(ty: Type, rng: &mut Rng) -> Constant {
    let edges = [0, 0, 0, 1 << 7, 1 << 15, 1 << 30, 1 << 31, 1 << 62, 1 << 63];
    let number: i128 = rng.choice(edges).unwrap() + rng.i128(-4..5);
    Constant::new(ty, number as u128)
}

/// Gives new values to each parameter that `is_drawn`, and then computes all else.
fn evaluate(func: &Function, values: &mut Values, rng: &mut Rng, is_drawn: fn(&mut Rng) -> bool) {
    for &param in func.dfg.block_params(clif::entry(func)) {
        if is_drawn(rng) {
            values[param] = edge_case(func.dfg.value_type(param), rng);
        }
    }
    testing::compute_all(func, clif::insts(func), values);
}

fn random_values(func: &Function, rng: &mut Rng) -> Values {
    let mut values = Values::with_default(Constant::flag(false));
    evaluate(func, &mut values, rng, |_| true);
    values
}

struct Place {
    address: Value,
    offset: i32,
    size: u32,
    location: Location,
}

impl Place {
    fn new(analyses: Analyses, address: Value, rng: &mut Rng) -> Self {
        let offset = rng.choice([0, 0, 0, 1, 4, -4, 8, 32]).unwrap();
        let size = rng.choice([1, 1, 2, 4, 4, 8, 16]).unwrap();
        Self {
            address,
            offset,
            size,
            location: analyses.location_at(address, offset, Some(size)),
        }
    }

    fn start(&self, values: &Values) -> u128 {
        values[self.address]
            .bits()
            .wrapping_add(self.offset as u128)
    }
}

/// How far `b` starts after `a`, the short way round the address space.
fn true_distance(a: &Place, at_a: &Values, b: &Place, at_b: &Values) -> i64 {
    let difference = b.start(at_b).wrapping_sub(a.start(at_a));
    Constant::new(at_a[a.address].ty(), difference).signed() as i64
}

fn is_true(claim: Overlap, a: &Place, b: &Place, distance: i64) -> bool {
    let share_a_byte = (1 - i64::from(b.size)..i64::from(a.size)).contains(&distance);
    match claim {
        Overlap::No => !share_a_byte,
        Overlap::At(claimed) => share_a_byte && claimed == distance,
        Overlap::Maybe => true,
    }
}

/// `check` returns whether it has confirmed a claim that says something. There must be `least`.
fn for_random_places(least: usize, check: impl Fn(Analyses, &Place, &Place, &mut Rng) -> bool) {
    let mut confirmed = 0;
    for seed in 0..PAIRS {
        let mut rng = testing::scrambled_rng(seed);
        let (func, [first, second]) = random_addresses(&mut rng);
        testing::with_analyses(func, |analyses| {
            let a = Place::new(analyses, first, &mut rng);
            let b = Place::new(analyses, second, &mut rng);
            confirmed += usize::from(check(analyses, &a, &b, &mut rng));
        });
    }
    testing::assert_enough("claims", confirmed, least);
}

#[test]
fn a_constant_distance_holds_on_every_input() {
    for_random_places(500, |analyses, a, b, rng| {
        let func = analyses.func;
        let Some(claim) = analyses.distance(&a.location, &b.location) else {
            return false;
        };
        for _ in 0..INPUTS_PER_PAIR {
            let values = random_values(func, rng);
            let distance = true_distance(a, &values, b, &values);
            assert_eq!(
                claim, distance,
                "from {} to {} in {func}",
                a.address, b.address
            );
        }
        true
    });
}

#[test]
fn an_overlap_holds_on_every_input() {
    for_random_places(500, |analyses, a, b, rng| {
        let func = analyses.func;
        let claim = analyses.overlap(&a.location, &b.location);
        if claim == Overlap::Maybe {
            return false;
        }
        for _ in 0..4 * INPUTS_PER_PAIR {
            let values = random_values(func, rng);
            let distance = true_distance(a, &values, b, &values);
            assert!(
                is_true(claim, a, b, distance),
                "{claim:?} for {:?} and {:?}, which are {distance} apart, in {func}",
                a.location,
                b.location
            );
        }
        // Only the claims that took ranges or parity count.
        analyses.distance(&a.location, &b.location).is_none()
    });
}

#[test]
fn an_overlap_holds_when_some_values_differ_between_the_accesses() {
    for_random_places(500, |analyses, a, b, rng| {
        let func = analyses.func;
        let mut is_confirmed = false;
        for _ in 0..INPUTS_PER_PAIR / 2 {
            let at_a = random_values(func, rng);
            let mut at_b = at_a.clone();
            evaluate(func, &mut at_b, rng, |rng| rng.u8(..3) == 0);
            let are_equal = |x: Value, y: Value| at_a[x] == at_b[y];
            let claim = analyses.overlap_given(&a.location, &b.location, are_equal);
            let distance = true_distance(a, &at_a, b, &at_b);
            assert!(
                is_true(claim, a, b, distance),
                "{claim:?} for {:?} and {:?}, which are {distance} apart, in {func}",
                a.location,
                b.location
            );
            // A claim counts if the change has moved the second address.
            is_confirmed |= claim != Overlap::Maybe && at_a[b.address] != at_b[b.address];
        }
        is_confirmed
    });
}

#[test]
fn the_search_draws_on_the_budget_of_work() {
    for_random_places(500, |analyses, a, b, _| {
        let work = &analyses.scope.work;
        work.reset(u64::MAX);
        let needs_search = a.location.anchor != b.location.anchor
            && analyses.overlap(&a.location, &b.location) != Overlap::Maybe;
        if needs_search {
            assert!(work.spent() > 0);
            work.reset(0);
            assert_eq!(analyses.overlap(&a.location, &b.location), Overlap::Maybe);
        }
        needs_search
    });
}
