//! `gatelift test` fails what it should, and skips what it cannot run.

mod support;

use std::path::Path;

use support::Scratch;

const IDENTITY: &str = "function %f(i32) -> i32 {\nblock0(v0: i32):\n    return v0\n}\n";
const HOST: &str = "target x86_64\ntarget aarch64\n";

#[test]
fn each_kind_of_test_can_fail() {
    let invalid = "function %g() -> i32 {\nblock0:\n    return\n}\n";
    for (text, cause) in [
        (
            format!("test run\n{HOST}{IDENTITY}; run: %f(1) == 2"),
            "this gives 1",
        ),
        (
            format!("test interpret\n{IDENTITY}; run: %f(1) != 1"),
            "this gives 1",
        ),
        (format!("test run\n{IDENTITY}"), "needs a `target` line"),
        (
            format!("test cat\n{IDENTITY}; check: iadd"),
            "filecheck failed",
        ),
        (
            format!("test optimize\n{HOST}{IDENTITY}; not: return"),
            "filecheck failed",
        ),
        (
            format!("test compile expect-fail\n{HOST}{IDENTITY}"),
            "was expected not to",
        ),
        (
            format!("test compile precise-output\n{HOST}{IDENTITY}; VCode:"),
            "differs at its line 2",
        ),
        (
            format!("test compile exact\n{HOST}{IDENTITY}"),
            "unknown option `exact`",
        ),
        (
            format!("test verifier\n{IDENTITY}; error: nothing"),
            "does not report this",
        ),
        (format!("test verifier\n{invalid}"), "also reports"),
        (format!("test gatelift\n{IDENTITY}"), "nothing is checked"),
        (format!("test check\n{IDENTITY}"), "no `; try:` line"),
        (IDENTITY.to_owned(), "no `test` line"),
    ] {
        let report = Scratch::with(&[("a.clif", &text)]).expect(1, &["test", "a.clif"]);
        assert!(
            report.contains(cause) && report.ends_with("0 passed, 1 failed, 0 skipped\n"),
            "{text}\n{report}"
        );
    }
}

#[test]
fn a_hang_or_a_crash_fails_one_file_and_the_rest_are_counted() {
    let run =
        |body: &str| format!("test run\n{HOST}function %f() -> i8 {{\nblock0:\n{body}\n}}\n; run");
    let scratch = Scratch::with(&[
        ("hangs.clif", &run("jump block1\nblock1:\njump block1")),
        (
            "crashes.clif",
            &run("v0 = iconst.i64 0\nv1 = load.i8 notrap v0\nreturn v1"),
        ),
        (
            "prints.clif",
            &format!("test run\n{HOST}{IDENTITY}; print: %f(7)"),
        ),
        (
            "foreign.clif",
            &format!("test run\ntarget pulley32\n{IDENTITY}; run: %f(1) == 2"),
        ),
        (
            "unknown.clif",
            &format!("test cat\ntest domtree\n{IDENTITY}"),
        ),
    ]);
    let report = scratch.expect(1, &["test", "--timeout", "3", "."]);
    for line in [
        "hangs.clif: did not end",
        "this gives crash",
        "%f(7) -> 7\n",
        "cannot run pulley32",
        "`test domtree` is not supported",
    ] {
        assert!(report.contains(line), "{report}");
    }
    assert!(
        report.ends_with("1 passed, 2 failed, 2 skipped\n"),
        "{report}"
    );
}

#[test]
fn blessing_rewrites_just_the_expected_output() {
    let text = format!(
        "test compile precise-output\ntarget x86_64\n\n{IDENTITY}; stale\n\n;; Kept.\n{}",
        IDENTITY.replace("%f", "%g")
    );
    let scratch = Scratch::with(&[("a.clif", &text)]);
    assert!(
        scratch
            .expect(0, &["test", "--optimize", "a.clif"])
            .starts_with("STOCK a.clif")
    );
    assert!(
        scratch
            .command(&["test", "a.clif"])
            .env("CRANELIFT_TEST_BLESS", "1")
            .output()
            .unwrap()
            .status
            .success()
    );
    let blessed = std::fs::read_to_string(scratch.path("a.clif")).unwrap();
    assert!(
        !blessed.contains("stale")
            && blessed.contains(";; Kept.")
            && blessed.matches("; Disassembled:").count() == 2,
        "{blessed}"
    );
    assert!(
        scratch
            .expect(0, &["test", "a.clif"])
            .ends_with("1 passed, 0 failed, 0 skipped\n")
    );
}

#[test]
fn optimizing_is_held_to_the_run_lines() {
    let body = "function %f(i8) -> i8 {\nblock0(v0: i8):\ntrapz v0, user1\nreturn v0\n}\n; outcome: %f(0) == trap user1";
    let scratch = Scratch::with(&[("a.clif", &format!("test run\n{HOST}{body}"))]);
    scratch.expect(0, &["test", "a.clif", "--passes", "planted_dropped_trap"]);
    let report = scratch.expect(
        1,
        &[
            "test",
            "a.clif",
            "--passes",
            "planted_dropped_trap",
            "--optimize",
        ],
    );
    assert!(
        report.contains("after optimising, this gives 0"),
        "{report}"
    );
}

/// A regression test that passes when no rewrite is made would also pass once the passes no longer
/// reach what it guards.
#[test]
fn no_regression_test_passes_without_fuel() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../filetests/regressions");
    let paths: Vec<_> = folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    let misses_a_check = |path: &Path| {
        let text = without_fuel(&std::fs::read_to_string(path).unwrap());
        let output = Scratch::with(&[("starved.clif", &text)]).run(&["test", "starved.clif"]);
        output.status == Some(1) && (output.stdout + &output.stderr).contains("filecheck failed")
    };
    let idle: Vec<_> = paths.iter().filter(|path| !misses_a_check(path)).collect();
    assert!(
        !paths.is_empty() && idle.is_empty(),
        "these do not show that anything is rewritten: {idle:#?}"
    );
}

fn without_fuel(text: &str) -> String {
    let starve = |line: &str| {
        let optimizes = line.starts_with("test gatelift") || line.starts_with("test check");
        if optimizes {
            format!("{line} fuel=0\n")
        } else {
            format!("{line}\n")
        }
    };
    text.lines().map(starve).collect()
}
