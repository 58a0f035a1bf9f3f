//! The fuzzer finds wrong rewrites that are planted for it, the reducer names them, and `check` tells
//! differences from calls that show nothing.

mod support;

use support::Scratch;

/// A minute of CI gets through several times as many.
const PROGRAMS: &str = "6000";

fn finds_and_reduces(fault: &str) {
    let (scratch, pass) = (Scratch::with(&[]), format!("planted_{fault}"));
    let report =
        scratch.expect(1, &["fuzz", "-j1", "--count", PROGRAMS, "--passes", &format!("cfg,{pass},cold")]);
    let saved = report.lines().find_map(|line| line.split_once("gatelift reduce ")).unwrap().1;
    scratch.expect(0, &["reduce", saved, "-o", "reduced.clif"]);
    let reduced = std::fs::read_to_string(scratch.path("reduced.clif")).unwrap();
    assert!(reduced.contains(&format!("by the pass `{pass}`")) && reduced.lines().count() < 70, "{reduced}");
    scratch.expect(1, &["test", "reduced.clif"]);
    // With the fault mended, the same file is a test that passes.
    std::fs::write(scratch.path("mended.clif"), reduced.replace(&pass, "cfg")).unwrap();
    scratch.expect(0, &["test", "mended.clif"]);
}

macro_rules! planted {
    ($($fault:ident)*) => { $(#[test] fn $fault() { finds_and_reduces(stringify!($fault)) })* };
}

planted!(
    dropped_trap changed_trap_code lost_location store_past_trap store_past_call dropped_trapping_load
    forwarded_past_alias ignored_wrap deleted_endless_loop merged_parallel_edges ignored_nan dropped_handlers
);

#[test]
fn the_real_passes_are_all_reached_and_show_no_fault() {
    let report = Scratch::with(&[]).expect(0, &["fuzz", "--count", "1500"]);
    assert!(!report.contains("never reached"), "{report}");
    let passed: u32 = report.lines().last().unwrap().split(' ').next().unwrap().parse().unwrap();
    assert!(passed > 1450, "{report}");
}

#[test]
fn a_seed_always_gives_the_same_program() {
    let print = |seed| Scratch::with(&[]).expect(0, &["fuzz", "--print", "--seed", seed]);
    assert!(print("7") == print("7") && print("7") != print("8"));
}

const CHECKED: &str = "
function %checked(i64, i32) -> i32 {
    fn0 = %log(i32)
block0(v0: i64, v1: i32):
    v2 = iconst.i32 12345
    v3 = icmp ne v1, v2
    trapz v3, user1
    call fn0(v1)
    v4 = load.i32 notrap v0+8
    return v4
}

function %long_dead_loop(i64) {
block0(v0: i64):
    jump block1(v0)
block1(v1: i64):
    v2 = iconst.i64 1
    v3 = isub v1, v2
    brif v3, block1(v3), block2
block2:
    return
}

function %always_crashes() -> i8 {
block0:
    v0 = iconst.i64 8
    v1 = load.i8 notrap v0
    return v1
}

function %does_not_compile(i64) {
block0(v0: i64):
    v1 = uextend.i128 v0
    v2 = udiv v1, v1
    return
}

function %returns_leftovers() -> i64 {
    ss0 = explicit_slot 64
block0:
    v0 = stack_addr.i64 ss0
    v1 = load.i64 v0+8
    return v1
}
";

#[test]
fn check_says_what_it_could_not_exercise() {
    let report = Scratch::with(&[("in.clif", CHECKED)]).expect(0, &["check", "in.clif", "--verbose"]);
    for line in [
        "PASS in.clif: %checked",
        "PASS in.clif: %long_dead_loop",
        "SKIP in.clif: %always_crashes: not exercised: the original ends in a crash",
        "SKIP in.clif: %does_not_compile: not exercised: Cranelift cannot compile",
    ] {
        assert!(report.contains(line), "{report}");
    }
}

#[test]
fn check_finds_a_fault_that_needs_one_of_the_functions_constants() {
    let scratch = Scratch::with(&[("in.clif", CHECKED)]);
    let report = scratch.expect(1, &["check", "in.clif", "--passes", "planted_dropped_trap"]);
    assert!(
        report.contains(", 12345) gave trap user1, and now gives")
            && report.contains("the interpreter also sees"),
        "{report}"
    );
    let reduced = scratch.expect(0, &["reduce", "in.clif", "--passes", "planted_dropped_trap"]);
    assert!(reduced.contains("trapz") && !reduced.contains("%long_dead_loop"), "{reduced}");
}
