//! `opt`, `run` and `show`, as a user calls them.

mod support;

use std::fs;
use std::process::Stdio;

use support::Scratch;

const SAMPLE: &str = include_str!("../../samples/points.clif");

const TWO_FUNCTIONS: &str = "\
; A header comment.
test run
set opt_level=speed
target x86_64
target aarch64

function %divide(i32, i32) -> i32 {
block0(v0: i32, v1: i32):
    @002a v2 = sdiv v0, v1
    return v2
}

function %half(i32) -> i32 {
    fn0 = %divide(i32, i32) -> i32
block0(v0: i32):
    v1 = iconst.i32 2
    v2 = call fn0(v0, v1)
    return v2
}
; run: %half(9) == 4
";

#[test]
fn the_output_is_still_a_filetest() {
    let scratch = Scratch::with(&[
        ("in.clif", TWO_FUNCTIONS),
        ("exports", "; nothing else\n%half\n"),
    ]);
    scratch.expect(
        0,
        &[
            "opt",
            "in.clif",
            "-o",
            "out.clif",
            "--exports-file",
            "exports",
        ],
    );
    let text = fs::read_to_string(scratch.path("out.clif")).unwrap();
    assert!(
        text.starts_with("; A header comment.\ntest run\nset opt_level=speed\n"),
        "{text}"
    );
    assert!(
        text.ends_with("}\n; run: %half(9) == 4\n") && !text.contains("%divide"),
        "{text}"
    );
    assert!(
        scratch
            .expect(0, &["test", "out.clif"])
            .ends_with("1 passed, 0 failed, 0 skipped\n")
    );
}

#[test]
fn a_dash_is_standard_input() {
    let scratch = Scratch::with(&[("in.clif", TWO_FUNCTIONS)]);
    let output = scratch
        .command(&["opt", "-"])
        .stdin(Stdio::from(
            fs::File::open(scratch.path("in.clif")).unwrap(),
        ))
        .output()
        .unwrap();
    assert_eq!(
        String::from_utf8(output.stdout).unwrap(),
        scratch.expect(0, &["opt", "in.clif"])
    );
}

#[test]
fn bad_input_is_located_and_leaves_the_output_alone() {
    let unparsable = TWO_FUNCTIONS.replace("sdiv", "sdvi");
    let invalid = TWO_FUNCTIONS.replace("iconst.i32 2", "iconst.i64 2");
    let scratch = Scratch::with(&[
        ("a.clif", &unparsable),
        ("b.clif", &invalid),
        ("out.clif", "precious"),
    ]);
    for (file, cause) in [
        ("a.clif", "a.clif:9: Unknown opcode: 'sdvi'"),
        ("b.clif", "b.clif:17: %half is invalid: arg 1"),
        ("c.clif", "cannot read c.clif"),
    ] {
        let output = scratch.run(&["opt", file, "-o", "out.clif"]);
        assert!(
            output.status == Some(2) && output.stderr.contains(cause),
            "{output:?}"
        );
        assert_eq!(
            fs::read_to_string(scratch.path("out.clif")).unwrap(),
            "precious"
        );
    }
}

#[test]
fn bad_usage_names_its_cause() {
    let scratch = Scratch::with(&[("in.clif", TWO_FUNCTIONS), ("exports", "half\n")]);
    for (args, cause) in [
        (
            &["opt", "in.clif", "--passes", "sccp,dce"][..],
            "there is no pass `dce`",
        ),
        (&["opt", "in.clif", "-O3"], "the levels are 0, 1 and 2"),
        (&["opt", "in.clif", "--target", "z80"], "z80"),
        (
            &["opt", "in.clif", "--exports-file", "exports"],
            "exports:1: expected one function's name",
        ),
        (
            &["opt", "in.clif", "-o", "missing/out.clif"],
            "cannot write missing/out.clif",
        ),
        (
            &["run", "in.clif", "%third(1)"],
            "no function `%third`; it has %divide, %half",
        ),
        (
            &["run", "in.clif", "%half(1, 2)"],
            "cannot call %half(i32) -> i32",
        ),
    ] {
        let output = scratch.run(args);
        assert!(
            output.status == Some(2) && output.stderr.contains(cause),
            "{args:?}: {output:?}"
        );
    }
}

#[test]
fn run_prints_results_and_traps() {
    let scratch = Scratch::with(&[("in.clif", TWO_FUNCTIONS)]);
    assert_eq!(
        scratch.expect(0, &["run", "in.clif", "%half(-9)", "%divide(6, 3)"]),
        "-4\n2\n"
    );
    assert_eq!(
        scratch.expect(1, &["run", "in.clif", "%divide(1, 0)"]),
        "trap int_divz at @002a\n"
    );
}

#[test]
fn run_can_call_the_c_library() {
    let text = "test run\nfunction %f(i32) -> i32 {\nfn0 = %abs(i32) -> i32\nblock0(v0: i32):\nv1 = call fn0(v0)\nreturn v1\n}";
    assert_eq!(
        Scratch::with(&[("in.clif", text)]).expect(0, &["run", "in.clif", "%f(-3)"]),
        "3\n"
    );
}

#[test]
fn threads_do_not_change_the_output() {
    let scratch = Scratch::with(&[("in.clif", SAMPLE)]);
    let run = |extra: &[&str]| scratch.run(&[&["opt", "in.clif", "--remarks"], extra].concat());
    let alone = run(&["-j1"]);
    assert!(
        alone.stderr.contains("inline: inlined %length_squared"),
        "{alone:?}"
    );
    for other in [run(&["-j4"]), run(&["--fuel", "1000000"])] {
        assert_eq!(
            (&alone.stdout, &alone.stderr),
            (&other.stdout, &other.stderr)
        );
    }
}

#[test]
fn every_amount_of_fuel_gives_right_code() {
    let scratch = Scratch::with(&[("in.clif", SAMPLE)]);
    let (untouched, finished) = (
        scratch.expect(0, &["opt", "in.clif", "-O0"]),
        scratch.expect(0, &["opt", "in.clif"]),
    );
    assert_eq!(
        scratch.expect(0, &["opt", "in.clif", "--fuel", "0"]),
        untouched
    );
    let is_finished = |fuel: u32| {
        scratch.expect(
            0,
            &["test", "--optimize", "in.clif", "--fuel", &fuel.to_string()],
        );
        scratch.expect(0, &["opt", "in.clif", "--fuel", &fuel.to_string()]) == finished
    };
    assert!(matches!((0..200).position(is_finished), Some(5..)));
}

#[test]
fn skipped_passes_do_not_run() {
    let output = Scratch::with(&[("in.clif", SAMPLE)])
        .run(&["opt", "in.clif", "--skip", "inline", "--stats"]);
    assert!(
        output.stderr.contains("ms  sccp") && !output.stderr.contains(" inline"),
        "{output:?}"
    );
}

#[test]
fn every_view_has_every_format() {
    const BLOCKS: &str = "\"block1\" -> \"block2\"";
    let scratch = Scratch::with(&[("in.clif", SAMPLE)]);
    for (view, edge) in [
        ("cfg", BLOCKS),
        ("frontiers", BLOCKS),
        ("control-dependence", BLOCKS),
        ("loops", BLOCKS),
        ("gated", "[label=\"next\"]"),
    ] {
        let show = |format| {
            scratch.expect(
                0,
                &[
                    "show",
                    view,
                    "in.clif",
                    "--function",
                    "%walk",
                    "--format",
                    format,
                ],
            )
        };
        assert!(show("text").starts_with("function %walk\n    "));
        assert!(show("dot").starts_with("digraph \"%walk\" {") && show("dot").contains(edge));
        let json: serde_json::Value = serde_json::from_str(&show("json")).unwrap();
        assert!(
            json["version"] == 1
                && json["functions"][0]["name"] == "%walk"
                && json.to_string().contains("block2")
        );
    }
}

#[test]
fn a_panic_in_a_trial_compilation_is_not_shown() {
    // Without `enable_llvm_abi_extensions`, the back end panics on this signature.
    let text = "target x86_64\nfunction %f(i128) -> i128 {\nblock0(v0: i128):\njump block1\nblock1:\nreturn v0\n}\n";
    let output = Scratch::with(&[("wide.clif", text)]).run(&["opt", "wide.clif"]);
    assert!(
        output.status == Some(0) && output.stderr.is_empty() && !output.stdout.contains("jump"),
        "{output:?}"
    );
}
