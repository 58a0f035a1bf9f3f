//! Holds the constant folder to native code on edge values, and to the interpreter where no back
//! end has the operation.

mod support;

use std::fmt::Write;

use cranelift_codegen::ir::condcodes::{FloatCC, IntCC};
use support::Scratch;

const INTEGERS: [&str; 5] = ["i8", "i16", "i32", "i64", "i128"];
const CASES: usize = 40;

struct Operation {
    text: String,
    operands: Vec<&'static str>,
    results: Vec<&'static str>,
}

fn operation(opcode: &str, operands: &[&'static str], results: &[&'static str]) -> Operation {
    let list: Vec<_> = (0..operands.len())
        .map(|index| format!("v{index}"))
        .collect();
    let code = if opcode == "uadd_overflow_trap" {
        ", user1"
    } else {
        ""
    };
    Operation {
        text: format!("{opcode} {}{code}", list.join(", ")),
        operands: operands.to_vec(),
        results: results.to_vec(),
    }
}

fn edge_bits(rng: &mut fastrand::Rng, ty: &str) -> u128 {
    let width: u32 = ty[1..].parse().unwrap();
    let power = 1u128 << rng.u32(..width);
    let top = 1 << (width - 1);
    let integer = [
        0,
        1,
        2,
        u128::MAX,
        top,
        top - 1,
        top + 1,
        power,
        power - 1,
        width.into(),
        rng.u128(..),
        rng.u128(..9).wrapping_neg(),
    ];
    let scale = 2f64.powi(
        rng.choice([0, 7, 8, 23, 24, 31, 32, 52, 53, 63, 64, -126, -140, -1060])
            .unwrap(),
    );
    let float = [
        0.0,
        0.5,
        1.5,
        2.5,
        scale,
        scale - 1.0,
        scale + 1.0,
        scale * rng.f64(),
        f64::INFINITY,
        f64::NAN,
        f64::MAX,
        f32::MAX.into(),
    ];
    let float = rng.choice(float).unwrap() * if rng.bool() { 1.0 } else { -1.0 };
    let bits = match ty {
        "f32" => (float as f32).to_bits().into(),
        "f64" => float.to_bits().into(),
        _ => rng.choice(integer).unwrap(),
    };
    bits & (u128::MAX >> (128 - width))
}

fn constant(value: usize, ty: &str, bits: u128) -> String {
    let (low, high) = (bits as u64, (bits >> 64) as u64);
    match ty {
        "i128" => format!(
            "v1{value} = iconst.i64 {low:#x}\nv2{value} = iconst.i64 {high:#x}\nv{value} = iconcat v1{value}, v2{value}"
        ),
        "f32" | "f64" => {
            format!(
                "v1{value} = iconst.i{} {low:#x}\nv{value} = bitcast.{ty} v1{value}",
                &ty[1..]
            )
        }
        _ => format!("v{value} = iconst.{ty} {low:#x}"),
    }
}

/// Each operation is a function, and each case another that calls it on constants. Returns the
/// cases' calls.
fn write_cases(
    text: &mut String,
    operations: &[Operation],
    accepts: impl Fn(&[u128]) -> bool,
) -> Vec<String> {
    let (mut rng, mut calls) = (fastrand::Rng::with_seed(1), Vec::new());
    for (
        index,
        Operation {
            text: body,
            operands,
            results,
        },
    ) in operations.iter().enumerate()
    {
        let params: Vec<_> = operands
            .iter()
            .enumerate()
            .map(|(value, ty)| format!("v{value}: {ty}"))
            .collect();
        let (params, types, values) = (
            params.join(", "),
            results.join(", "),
            ["v8", "v9"][..results.len()].join(", "),
        );
        let signature = format!("%op{index}({}) -> {types}", operands.join(", "));
        writeln!(
            text,
            "function {signature} {{\nblock0({params}):\n{values} = {body}\nreturn {values}\n}}"
        )
        .unwrap();
        for _ in 0..CASES {
            let bits: Vec<_> = operands.iter().map(|ty| edge_bits(&mut rng, ty)).collect();
            if accepts(&bits) {
                let constants: Vec<_> = bits
                    .iter()
                    .enumerate()
                    .map(|(value, &bits)| constant(value, operands[value], bits))
                    .collect();
                let (call, arguments) = (
                    format!("%case{}()", calls.len()),
                    ["v0", "v1", "v2"][..bits.len()].join(", "),
                );
                let body = format!(
                    "{}\n{values} = call fn0({arguments})\nreturn {values}",
                    constants.join("\n")
                );
                writeln!(
                    text,
                    "function {call} -> {types} {{\nfn0 = {signature}\nblock0:\n{body}\n}}\n; print: {call}"
                )
                .unwrap();
                calls.push(call);
            }
        }
    }
    calls
}

/// Folds `cases.clif` into `folded.clif`, and returns the cases that still compute something.
fn fold(scratch: &Scratch) -> Vec<String> {
    scratch.expect(
        0,
        &[
            "opt",
            "cases.clif",
            "-o",
            "folded.clif",
            "--passes",
            "inline,sccp,adce,cfg",
        ],
    );
    let text = std::fs::read_to_string(scratch.path("folded.clif")).unwrap();
    let computes = |line: &str| {
        line.split(';').next().unwrap().contains(" = ")
            && !line.contains("const")
            && !line.contains("iconcat")
    };
    text.split("function ")
        .filter(|func| func.starts_with("%case") && func.lines().any(computes))
        .map(|func| func[..func.find(' ').unwrap()].to_owned())
        .collect()
}

fn compare_with_native(operations: &[Operation]) {
    let mut text = "set enable_llvm_abi_extensions\nset enable_multi_ret_implicit_sret\nset enable_nan_canonicalization\n".to_owned();
    let calls = write_cases(&mut text, operations, |_| true);
    let scratch = Scratch::with(&[("cases.clif", &text)]);
    let unfolded = fold(&scratch);
    let run = |file| {
        scratch.run(
            &["run", "-O0", file]
                .into_iter()
                .chain(calls.iter().map(|call| &**call))
                .collect::<Vec<_>>(),
        )
    };
    let (native, folded) = (run("cases.clif"), run("folded.clif"));
    assert_eq!(
        [&native, &folded].map(|run| run.stdout.lines().count()),
        [calls.len(); 2],
        "{}{}",
        native.stderr,
        folded.stderr
    );
    for ((call, native), folded) in calls
        .iter()
        .zip(native.stdout.lines())
        .zip(folded.stdout.lines())
    {
        assert_eq!(
            native,
            folded,
            "{}",
            &text[text.find(&format!("function {call}")).unwrap()..][..300]
        );
        assert!(
            !unfolded.contains(call) || native.contains("NaN"),
            "{call} gives {native}, and was not folded"
        );
    }
}

#[test]
fn integer_operations_fold_as_they_run() {
    let mut operations = Vec::new();
    for (rank, ty) in INTEGERS.into_iter().enumerate() {
        let mut add = |opcodes: &str, operands: &[_], results: &[_]| {
            operations.extend(
                opcodes
                    .split(',')
                    .map(|opcode| operation(opcode, operands, results)),
            )
        };
        add("ineg,iabs,bnot,popcnt,clz,ctz,bitrev", &[ty], &[ty]);
        add("iadd,isub,imul,band,bor,bxor", &[ty, ty], &[ty]);
        add(
            "uadd_overflow,sadd_overflow,usub_overflow,ssub_overflow",
            &[ty, ty],
            &[ty, "i8"],
        );
        add("bitselect,select", &[ty, ty, ty], &[ty]);
        IntCC::all()
            .iter()
            .for_each(|cond| add(&format!("icmp {cond}"), &[ty, ty], &["i8"]));
        ["i8", "i64"]
            .into_iter()
            .for_each(|amount| add("ishl,ushr,sshr,rotl,rotr", &[ty, amount], &[ty]));
        for wider in &INTEGERS[rank + 1..] {
            add(
                &format!("uextend.{wider},sextend.{wider},bmask.{wider}"),
                &[ty],
                &[wider],
            );
            add(&format!("ireduce.{ty},bmask.{ty}"), &[wider], &[ty]);
        }
        if ty != "i8" {
            add("bswap", &[ty], &[ty]);
        }
        if ty != "i128" {
            add(
                "udiv,urem,sdiv,srem,umin,umax,smin,smax,umulhi,smulhi",
                &[ty, ty],
                &[ty],
            );
            add("umul_overflow,smul_overflow", &[ty, ty], &[ty, "i8"]);
        }
    }
    operations.extend(["i32", "i64"].map(|ty| operation("uadd_overflow_trap", &[ty, ty], &[ty])));
    operations.push(operation("isplit", &["i128"], &["i64", "i64"]));
    compare_with_native(&operations);
}

#[test]
fn float_operations_fold_as_they_run() {
    let mut operations = vec![
        operation("fpromote.f64", &["f32"], &["f64"]),
        operation("fdemote.f32", &["f64"], &["f32"]),
    ];
    for ty in ["f32", "f64"] {
        let mut add = |opcodes: &str, operands: &[_], results: &[_]| {
            operations.extend(
                opcodes
                    .split(',')
                    .map(|opcode| operation(opcode, operands, results)),
            )
        };
        add("fneg,fabs,sqrt,sqrt,ceil,floor,trunc,nearest", &[ty], &[ty]);
        add("fadd,fsub,fmul,fdiv,fmin,fmax,fcopysign", &[ty, ty], &[ty]);
        add("fma", &[ty, ty, ty], &[ty]);
        // Not every back end has the conditions that accept unordered operands.
        let conditions = FloatCC::all()
            .iter()
            .filter(|_| cfg!(target_arch = "x86_64"))
            .chain(&[FloatCC::LessThan, FloatCC::NotEqual]);
        conditions.for_each(|cond| add(&format!("fcmp {cond}"), &[ty, ty], &["i8"]));
        for integer in ["i32", "i64"] {
            add(
                &["uint", "sint", "uint_sat", "sint_sat"]
                    .map(|kind| format!("fcvt_to_{kind}.{integer}"))
                    .join(","),
                &[ty],
                &[integer],
            );
            add(
                &format!("fcvt_from_uint.{ty},fcvt_from_sint.{ty}"),
                &[integer],
                &[ty],
            );
        }
    }
    compare_with_native(&operations);
}

#[test]
fn operations_without_a_lowering_fold_as_they_are_interpreted() {
    let wide = [
        "udiv", "urem", "sdiv", "srem", "umin", "umax", "smin", "smax",
    ]
    .map(|opcode| operation(opcode, &["i128"; 2], &["i128"]));

    let carries = ["i8", "i64", "i128"].map(|ty| {
        ["uadd_overflow_cin", "usub_overflow_bin"]
            .map(|opcode| operation(opcode, &[ty, ty, "i8"], &[ty, "i8"]))
    });
    let signs = INTEGERS.map(|ty| operation("cls", &[ty], &[ty]));
    let operations: Vec<_> = wide
        .into_iter()
        .chain(carries.into_iter().flatten())
        .chain(signs)
        .collect();
    let mut text = "test interpret\n".to_owned();
    // A trap would fail the test.
    let calls = write_cases(&mut text, &operations, |bits| {
        !matches!(bits, [_, 0] | [_, u128::MAX])
    });
    let scratch = Scratch::with(&[("cases.clif", &text)]);
    assert_eq!(fold(&scratch), [""; 0]);
    let interpreted = scratch.expect(0, &["test", "cases.clif"]);
    assert!(interpreted.lines().count() > calls.len());
    interpreted
        .lines()
        .zip(scratch.expect(0, &["test", "folded.clif"]).lines())
        .for_each(|(interpreted, folded)| assert_eq!(interpreted, folded));
}
