//! Holds the table of costs against the code that Cranelift emits.

use cranelift_codegen::Context;
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{F32, F64, I8, I16, I32, I64};
use cranelift_codegen::ir::{Opcode, Type};
use cranelift_codegen::isa::{self, OwnedTargetIsa};
use cranelift_codegen::settings::{self, Configurable};

use super::{Mask, Pattern, Simd};
use crate::clif::target::Target;
use crate::testing::{self, assert_enough};

const LANE_TYPES: [Type; 6] = [I8, I16, I32, I64, F32, F64];
/// A cost need not count the making of a constant, such as a vector of zeros.
const SLACK: usize = 1;

fn targets() -> Vec<(Simd, OwnedTargetIsa)> {
    let with_avx = ["has_sse3", "has_ssse3", "has_sse41", "has_sse42", "has_avx"];
    let mut flags = settings::builder();
    flags.set("opt_level", "speed").unwrap();
    let flags = settings::Flags::new(flags);
    let mut targets = Vec::new();
    for (name, features) in [("x86_64", &[][..]), ("x86_64", &with_avx), ("aarch64", &[])] {
        let mut builder = isa::lookup_by_name(name).unwrap();
        for feature in features {
            builder.enable(feature).unwrap();
        }
        let isa = builder.finish(flags.clone()).unwrap();
        targets.push((Target::of(&*isa).simd, isa));
    }
    targets
}

/// Compiles `body`, which makes `v9` of `v0`, `v1` and `v2`. Returns its instructions, other than
/// moves and those of the frame.
fn lowered(isa: &OwnedTargetIsa, operand: Type, result: Type, body: &str) -> Vec<String> {
    let mut context = Context::for_function(testing::parse(&format!(
        "function %f({operand}, {operand}, {operand}) -> {result} {{
         block0(v0: {operand}, v1: {operand}, v2: {operand}):
             {body}
             return v9
         }}"
    )));
    context.set_disasm(true);
    let compiled = context.compile(&**isa, &mut ControlPlane::default());
    let listing = compiled.unwrap_or_else(|error| panic!("{body}: {:?}", error.inner));
    let overhead = [
        "block", "unwind", "push", "pop", "ret", "mov", "vmov", "ldr", "uninit",
    ];
    let lines = listing.vcode.as_ref().unwrap().lines().map(str::trim);
    let is_work = |line: &&str| !overhead.iter().any(|word| line.starts_with(word));
    lines.filter(is_work).map(str::to_owned).collect()
}

#[derive(Default)]
struct Audit {
    checked: usize,
    failures: Vec<String>,
}

impl Audit {
    fn check(&mut self, simd: Simd, body: &str, cost: u32, code: Vec<String>) {
        self.checked += 1;
        let calls = code.iter().any(|line| line.starts_with("call"));
        if calls || code.len() > cost as usize + SLACK {
            self.failures
                .push(format!("{simd:?}: {body} costs {cost}: {code:?}"));
        }
    }

    fn finish(self, least: usize) {
        assert!(self.failures.is_empty(), "{}", self.failures.join("\n"));
        assert_enough("lowerings", self.checked, least);
    }
}

/// Returns the type of the operands' lanes, and a use of `opcode` with results of type `ty`.
fn use_of(opcode: Opcode, ty: Type) -> Option<(Type, String)> {
    use Opcode::*;
    let lane = ty.lane_type();
    let unary = format!("v9 = {opcode} v0");
    let binary = format!("v9 = {opcode} v0, v1");
    let conversion = format!("v9 = {opcode}.{ty} v0");
    Some(match opcode {
        Ishl | Ushr | Sshr => (lane, format!("v3 = iconst.i32 3\n v9 = {opcode} v0, v3")),
        SwidenLow | SwidenHigh | UwidenLow | UwidenHigh => (lane.half_width()?, unary),
        Snarrow | Unarrow => (lane.double_width()?, binary),
        FvpromoteLow => (F32, (lane == F64).then_some(unary)?),
        Fvdemote => (F64, (lane == F32).then_some(unary)?),
        FcvtFromSint if lane == F64 => (I32, format!("v3 = swiden_low v0\n v9 = {opcode}.{ty} v3")),
        FcvtFromSint | FcvtFromUint => (I32, conversion),
        FcvtToSintSat | FcvtToUintSat => (F32, conversion),
        _ if opcode.constraints().num_fixed_value_arguments() == 1 => (lane, unary),
        _ => (lane, binary),
    })
}

#[test]
fn each_operation_costs_what_the_table_says() {
    let mut audit = Audit::default();
    for (simd, isa) in targets() {
        for lane in LANE_TYPES {
            let ty = simd.vector_of(lane);
            for &opcode in Opcode::all() {
                if let Some(cost) = simd.cost(opcode, lane)
                    && let Some((operand, body)) = use_of(opcode, ty)
                {
                    let code = lowered(&isa, simd.vector_of(operand), ty, &body);
                    audit.check(simd, &format!("{body} on {ty}"), cost, code);
                }
            }
            for &cond in IntCC::all().iter().filter(|_| lane.is_int()) {
                if let Some(cost) = simd.comparison_cost(cond, lane) {
                    let body = format!("v9 = icmp {cond} v0, v1");
                    audit.check(
                        simd,
                        &format!("{body} on {ty}"),
                        cost,
                        lowered(&isa, ty, ty, &body),
                    );
                }
            }
        }
    }
    audit.finish(350);
}

#[test]
fn the_back_ends_match_the_trees_that_are_priced_as_one() {
    let mut audit = Audit::default();
    for (simd, isa) in targets() {
        let mut check = |operand, result, cost, body: &str| {
            let code = lowered(&isa, simd.vector_of(operand), simd.vector_of(result), body);
            audit.check(simd, body, cost, code);
        };
        for (narrow, wide) in [(I8, I16), (I16, I32)] {
            for (sign, is_signed) in [("u", false), ("s", true)] {
                let body = format!(
                    "v3 = {sign}widen_low v0\n v4 = {sign}widen_high v0\n v9 = iadd_pairwise v3, v4"
                );
                if let Some(cost) = simd.pairwise_cost(wide, is_signed) {
                    check(narrow, wide, cost, &body);
                }
            }
        }
        let dot_product = "v3 = swiden_low v0\n v4 = swiden_low v1\n v5 = imul v3, v4
                           v6 = swiden_high v0\n v7 = swiden_high v1\n v8 = imul v6, v7
                           v9 = iadd_pairwise v5, v8";
        check(I16, I32, simd.dot_product_cost(), dot_product);
        for half in ["low", "high"] {
            let product =
                format!("v3 = uwiden_{half} v0\n v4 = uwiden_{half} v1\n v9 = imul v3, v4");
            check(I32, I64, simd.widening_product_cost(), &product);
        }
        check(
            I32,
            I32,
            simd.select_cost(false),
            "v9 = bitselect v0, v1, v2",
        );
        let blend = "v3 = icmp eq v0, v1\n v9 = bitselect v3, v1, v2";
        check(I32, I32, 1 + simd.select_cost(true), blend);
    }
    audit.finish(24);
}

/// A pattern that moves whole lanes of some size, often in a regular way, with some left open.
fn random_pattern(rng: &mut fastrand::Rng, sources: usize) -> Pattern {
    let size = 1 << rng.usize(..4);
    let lanes = 16 / size;
    let (start, stride) = (rng.usize(..2 * lanes), rng.usize(1..3));
    let kind = rng.u8(..3);
    let mut pattern = Pattern::default();
    for lane in 0..lanes {
        let source = match kind {
            0 => rng.usize(..2 * lanes),
            1 => start + lane * stride,
            _ => lane / 2 + lane % 2 * lanes,
        };
        if rng.u8(..4) != 0 {
            for byte in 0..size {
                pattern.0[lane * size + byte] =
                    Some((source % (sources * lanes) * size + byte) as u8);
            }
        }
    }
    pattern
}

#[test]
fn a_quick_shuffle_is_one_instruction() {
    let mut audit = Audit::default();
    for (simd, isa) in targets() {
        let mut check = |operands: &str, mask: Mask| {
            let bytes = mask.map(|byte| byte.to_string()).join(" ");
            let body = format!("v9 = shuffle {operands}, [{bytes}]");
            let ty = simd.vector_of(I8);
            let code = lowered(&isa, ty, ty, &body);
            // NEON's `tbl` on two vectors needs them in neighbouring registers.
            let is_general =
                operands == "v0, v1" && code.iter().any(|line| line.starts_with("tbl"));
            assert!(!is_general, "{simd:?}: {body}: {code:?}");
            audit.check(simd, &body, 1, code);
        };
        for seed in 0..150 {
            let rng = &mut testing::scrambled_rng(seed);
            let pattern = random_pattern(rng, 1);
            if let Some(mask) = simd.quick_permutation(pattern) {
                assert!(pattern.is_met_by(&mask));
                check("v0, v0", mask);
            }
            let pattern = random_pattern(rng, 2);
            if let Some(mask) = simd.quick_shuffle(pattern).or(simd.quick_merge(pattern)) {
                check("v0, v1", mask);
            }
        }
    }
    audit.finish(500);
}
