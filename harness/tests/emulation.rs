//! `test`, `check`, `fuzz` and `reduce` run the code of other targets, or say why they cannot.
//!
//! The tests that need qemu-user pass without running where it is not installed. `.ci/run` installs
//! it.

mod support;

use std::process::Command;

use support::{Scratch, passed_count};

const UNDER_QEMU: [&str; 3] = ["aarch64", "riscv64", "s390x"];

fn can_run(target: &str) -> bool {
    let is_present = target == "pulley64"
        || Command::new(format!("qemu-{target}"))
            .arg("--version")
            .output()
            .is_ok();
    if !is_present {
        eprintln!("skipped: qemu-{target} is not on PATH");
    }
    is_present && target != std::env::consts::ARCH
}

const FIRST_BYTE: &str = "
function %first_byte(i32) -> i8 {
    ss0 = explicit_slot 4
block0(v0: i32):
    v1 = stack_addr.i64 ss0
    store v0, v1
    v2 = load.i8 v1
    return v2
}
";

#[test]
fn each_target_runs_with_its_own_byte_order() {
    for target in UNDER_QEMU.into_iter().filter(|target| can_run(target)) {
        let (right, wrong) = if target == "s390x" { (1, 4) } else { (4, 1) };
        let file = |byte| {
            format!(
                "test run\ntarget {target}\n{FIRST_BYTE}; run: %first_byte(0x01020304) == {byte}"
            )
        };
        let scratch = Scratch::with(&[("right.clif", &file(right)), ("wrong.clif", &file(wrong))]);
        let report = scratch.expect(1, &["test", "--optimize", "."]);
        assert!(
            report.contains(&format!("wrong.clif: run: on {target}")),
            "{report}"
        );
        assert!(
            report.ends_with("1 passed, 1 failed, 0 skipped\n"),
            "{report}"
        );
    }
}

#[test]
fn without_qemu_each_command_skips_and_says_why() {
    let text = format!("test run\ntarget s390x\n{FIRST_BYTE}; run: %first_byte(0) == 9");
    let scratch = Scratch::with(&[("a.clif", &text)]);
    for (args, last_line) in [
        (&["test", "a.clif"][..], "0 passed, 0 failed, 1 skipped\n"),
        (&["check", "a.clif"], "0 passed, 0 failed, 1 skipped\n"),
        (
            &["fuzz", "--target", "s390x", "--count", "5"],
            "0 passed, 0 failed, 5 skipped\n",
        ),
        (&["fuzz", "--count", "5"], "5 passed, 0 failed, 0 skipped\n"),
    ] {
        let output = scratch
            .command(args)
            .env("PATH", scratch.path(""))
            .output()
            .unwrap();
        let report = String::from_utf8(output.stdout).unwrap();
        assert!(
            output.status.success() && report.ends_with(last_line),
            "{args:?}: {report}"
        );
        assert!(
            report.contains("cannot run s390x: qemu-s390x is not on PATH (install qemu-user)"),
            "{report}"
        );
    }
}

#[test]
fn a_feature_that_qemu_lacks_is_named() {
    if can_run("riscv64") {
        let text = format!(
            "test run\ntarget riscv64 has_v has_zvl65536b\n{FIRST_BYTE}; run: %first_byte(0) == 9"
        );
        let report = Scratch::with(&[("a.clif", &text)]).expect(0, &["test", "a.clif"]);
        assert!(
            report.contains("qemu-riscv64 lacks has_zvl65536b"),
            "{report}"
        );
    }
}

/// It traps only where the first byte of a word is its highest.
const TRAPS_IF_BIG_ENDIAN: &str = "
function %f(i64) {
block0(v0: i64):
    v1 = iconst.i32 1
    store v1, v0
    v2 = load.i8 v0
    trapz v2, user1
    return
}
";

#[test]
fn check_finds_a_fault_that_only_another_target_shows() {
    let scratch = Scratch::with(&[("in.clif", TRAPS_IF_BIG_ENDIAN)]);
    let check = ["check", "in.clif", "--passes", "planted_dropped_trap"];
    scratch.expect(0, &check);
    if can_run("s390x") {
        let report = scratch.expect(1, &[&check[..], &["--target", "s390x"]].concat());
        assert!(
            report.contains("on s390x gave trap user1, and now gives []"),
            "{report}"
        );
        assert!(
            report.contains("the interpreter also sees a difference"),
            "{report}"
        );

        let reduce = [
            "reduce",
            "in.clif",
            "--passes",
            "planted_dropped_trap",
            "--target",
            "s390x",
        ];
        let reduced = scratch.expect(0, &reduce);
        assert!(
            reduced.contains("target s390x") && reduced.contains("trapz"),
            "{reduced}"
        );
    }
}

/// The fuzzer finds the planted fault on this target, and the reducer keeps it there.
fn finds_and_reduces(target: &str, fault: &str) {
    if !can_run(target.split(' ').next().unwrap()) {
        return;
    }
    let scratch = Scratch::with(&[]);
    let pass = format!("planted_{fault}");
    let report = scratch.expect(
        1,
        &[
            "fuzz", "-j1", "--count", "3000", "--target", target, "--passes", &pass,
        ],
    );
    assert!(report.contains(&format!(") on {target} ")), "{report}");

    let saved = report
        .lines()
        .find_map(|line| line.split_once("gatelift reduce "))
        .unwrap()
        .1;
    scratch.expect(0, &["reduce", saved, "-o", "reduced.clif"]);
    let reduced = std::fs::read_to_string(scratch.path("reduced.clif")).unwrap();
    assert!(
        reduced.contains(&format!("by the pass `{pass}`")),
        "{reduced}"
    );
    assert!(
        reduced.contains(&format!("\ntarget {target}\n")) && reduced.lines().count() < 70,
        "{reduced}"
    );
    scratch.expect(1, &["test", "reduced.clif"]);

    std::fs::write(scratch.path("mended.clif"), reduced.replace(&pass, "cfg")).unwrap();
    assert!(
        scratch
            .expect(0, &["test", "mended.clif"])
            .ends_with("1 passed, 0 failed, 0 skipped\n")
    );
}

#[test]
fn a_store_moved_past_a_call_is_found_on_aarch64() {
    finds_and_reduces("aarch64", "store_past_call");
}

#[test]
#[cfg(target_arch = "x86_64")]
fn a_fault_that_needs_fewer_features_is_replayed_and_reduced() {
    if !is_x86_feature_detected!("avx") {
        return;
    }
    let text = "test check planted_dropped_trap_without_avx
target x86_64 has_ssse3
function %checked(i64) {
block0(v0: i64):
    trapz v0, user1
    return
}
; try: %checked(0)
";
    let with_avx = text.replace("has_ssse3", "has_ssse3 has_sse41 has_sse42 has_avx");
    let scratch = Scratch::with(&[("in.clif", text), ("avx.clif", &with_avx)]);
    scratch.expect(0, &["test", "avx.clif"]);
    let report = scratch.expect(1, &["test", "in.clif"]);
    assert!(report.contains("on x86_64 has_ssse3 gave"), "{report}");
    let reduced = scratch.expect(0, &["reduce", "in.clif"]);
    assert!(reduced.contains("target x86_64 has_ssse3\n"), "{reduced}");
}

#[test]
fn a_lost_location_is_found_on_riscv64() {
    finds_and_reduces("riscv64 has_v", "lost_location");
}

#[test]
fn dropped_handlers_are_found_on_s390x() {
    finds_and_reduces("s390x", "dropped_handlers");
}

#[test]
fn a_changed_trap_code_is_found_on_pulley() {
    finds_and_reduces("pulley64", "changed_trap_code");
}

#[test]
fn nearly_every_fuzzed_program_runs_on_each_target() {
    for target in UNDER_QEMU
        .into_iter()
        .chain(["pulley64"])
        .filter(|target| can_run(target))
    {
        let report = Scratch::with(&[]).expect(0, &["fuzz", "--count", "100", "--target", target]);
        assert!(passed_count(&report) >= 90, "{target}: {report}");
    }
}

#[test]
fn pulley_passes_a_wide_integer_that_is_not_the_first_value() {
    let text = "test run
        set enable_llvm_abi_extensions
        target pulley64
        function %pair(i64, i128) -> i64, i128 {
        block0(v0: i64, v1: i128):
            return v0, v1
        }
        ; run: %pair(1, 0x20000000000000003) == [1, 0x20000000000000003]
    ";
    let scratch = Scratch::with(&[("pair.clif", text)]);
    let report = scratch.expect(0, &["test", "pair.clif"]);
    assert_eq!(passed_count(&report), 1, "{report}");
}

/// As written, the load has a null base and traps. Cranelift's optimiser moves the -48 into the
/// offset, so it crashes with or without gatelift, which only removes the allocation.
#[test]
fn a_crash_that_stock_cranelift_has_too_is_no_fault_whatever_it_leaves_behind() {
    let text = r#"target pulley64
        ;;! version = 1
        ;;! [functions."%allocate"]
        ;;! memory = "none"
        ;;! returns = "always"
        ;;! allocates = { bytes = 16 }
        function %f(i64) -> i64 {
            fn0 = %allocate() -> i64 system_v
        block0(v0: i64):
            v1 = call fn0()
            v2 = iconst.i64 -48
            v3 = iadd v2, v0
            v4 = load.i64 v3
            return v4
        }
        ; try: %f(48)
    "#;
    let scratch = Scratch::with(&[("crash.clif", text)]);
    let output = scratch.run(&["check", "--inputs", "0", "crash.clif"]);
    let reason = "not exercised: Cranelift's own optimiser changes what the original does";
    assert!(output.stdout.contains(reason), "{}", output.stdout);
}
