//! `gatelift bench` reports what it should. How fast anything is, no test may say.

mod support;

use serde_json::Value;
use support::Scratch;

const FILE: &str = "
function %sum(i64) -> i64 {
    ss0 = explicit_slot 8
block0(v0: i64):
    v1 = stack_addr.i64 ss0
    store notrap v0, v1
    v2 = load.i64 notrap v1
    v3 = udiv v2, v0
    return v3
}
; run: %sum(5) == 1

function %spin(i32) {
block0(v0: i32):
    jump block1
block1:
    jump block1
}

function u0:7(f64) -> f64 {
block0(v0: f64):
    return v0
}
";

fn report(status: i32, arguments: &[&str]) -> Value {
    let arguments = [
        &["bench", "in.clif", "--runs", "6", "--format", "json"],
        arguments,
    ]
    .concat();
    serde_json::from_str(&Scratch::with(&[("in.clif", FILE)]).expect(status, &arguments)).unwrap()
}

#[test]
fn it_times_the_run_lines() {
    let report = report(0, &[]);
    let (call, number) = (&report["calls"][0], |value: &Value| value.as_f64().unwrap());
    assert_eq!(
        (&report["version"], &call["call"]),
        (&1.into(), &"%sum(5)".into())
    );
    assert!(number(&call["seconds"]["before"]) > 0.0 && call["within_noise"].is_boolean());
    assert!(
        (number(&call["spread"][0])..=number(&call["spread"][1]))
            .contains(&number(&call["speed_up"]))
    );
    assert!(number(&report["code_bytes"]["after"]) < number(&report["code_bytes"]["before"]));
    assert!(
        number(&report["compile_seconds"]["passes"]) < number(&report["compile_seconds"]["after"])
    );
}

#[test]
fn a_call_that_does_not_return_is_not_timed_and_the_others_are() {
    let report = report(
        1,
        &[
            "--call",
            "%sum(0)",
            "--call",
            "%spin(1)",
            "--call",
            "u0:7(0x1.0p0)",
            "--timeout",
            "1",
        ],
    );
    assert_eq!(report["calls"][0]["error"], "it ends with `trap int_divz`");
    assert_eq!(
        report["calls"][1]["error"],
        "it did not end within 1 seconds"
    );
    assert!(report["calls"][2]["speed_up"].is_number());
}

#[test]
fn different_results_are_reported_instead_of_times() {
    let checked = "function %f(i32) -> i32 {\nblock0(v0: i32):\ntrapz v0, user1\nreturn v0\n}";
    let arguments = [
        "bench",
        "in.clif",
        "--call",
        "%f(0)",
        "--passes",
        "planted_dropped_trap",
    ];
    let table = Scratch::with(&[("in.clif", checked)]).expect(1, &arguments);
    assert!(
        table.contains("not timed: it gives trap user1 before optimising, and 0 after"),
        "{table}"
    );
}

#[test]
fn with_nothing_to_call_it_says_how_to_name_a_call() {
    let output = Scratch::with(&[("in.clif", "function %f() {\nblock0:\nreturn\n}")])
        .run(&["bench", "in.clif"]);
    assert!(
        output.status == Some(2) && output.stderr.contains("--call '%f(1000)'"),
        "{output:?}"
    );
}
