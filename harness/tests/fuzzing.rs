//! The fuzzer finds wrong rewrites that are planted for it, the reducer names them, and `check`
//! tells differences from calls that show nothing.

mod support;

use std::path::Path;

use support::{Scratch, passed_count};

/// A minute of CI gets through several times as many.
const PROGRAMS: &str = "6000";

fn finds_and_reduces(fault: &str) {
    let (scratch, pass) = (Scratch::with(&[]), format!("planted_{fault}"));
    let report = scratch.expect(
        1,
        &[
            "fuzz",
            "-j1",
            "--count",
            PROGRAMS,
            "--passes",
            &format!("cfg,{pass},cold"),
        ],
    );
    let saved = report
        .lines()
        .find_map(|line| line.split_once("gatelift reduce "))
        .unwrap()
        .1;
    scratch.expect(0, &["reduce", saved, "-o", "reduced.clif"]);
    let reduced = std::fs::read_to_string(scratch.path("reduced.clif")).unwrap();
    assert!(
        reduced.contains(&format!("by the pass `{pass}`")) && reduced.lines().count() < 70,
        "{reduced}"
    );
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
    dropped_contexts dropped_volatile_load merged_volatile_loads swapped_volatile_loads
    merged_calls_past_store dropped_call_that_may_trap dropped_free doubled_free early_free
    dropped_retain retain_past_atomic
);

#[test]
fn every_kind_of_rewrite_is_reached_and_shows_no_fault() {
    let report = Scratch::with(&[]).expect(0, &["fuzz", "--count", "1500"]);
    assert!(!report.contains("never reached"), "{report}");
    assert!(passed_count(&report) > 1450, "{report}");
}

#[test]
fn a_program_is_saved_with_attributes_that_read_back() {
    let scratch = Scratch::with(&[]);
    let mut with_attributes = 0;
    for seed in 0..30 {
        let program = scratch.expect(0, &["fuzz", "--print", "--seed", &(250 * seed).to_string()]);
        with_attributes += usize::from(program.contains(";;! version = 1"));
        std::fs::write(scratch.path("in.clif"), &program).unwrap();
        let output = scratch.run(&["opt", "in.clif"]);
        assert_eq!((output.status, &*output.stderr), (Some(0), ""), "{program}");
    }
    assert!(with_attributes >= 5);
}

#[test]
fn the_rewrites_for_pulley_are_reached_there() {
    let report = Scratch::with(&[]).expect(0, &["fuzz", "--target", "pulley64", "--count", "800"]);
    assert!(!report.contains("acts only for Pulley"), "{report}");
    assert!(figure(&report, "shifts widened") > 0, "{report}");
    assert!(figure(&report, "offsets added") > 0, "{report}");
}

#[test]
fn a_seed_always_gives_the_same_program() {
    let print = |seed| Scratch::with(&[]).expect(0, &["fuzz", "--print", "--seed", seed]);
    assert!(print("7") == print("7") && print("7") != print("8"));
}

/// The names of the statistics that `source` counts. Each is in the call, or in the `let what`
/// before it.
fn statistics_in(source: &str) -> Vec<&str> {
    let code = source.split("#[cfg(test)]").next().unwrap();
    let mut names = Vec::new();
    for call in [
        ".permit(",
        ".permit_param(",
        ".permit_block(",
        ".permit_quietly(",
        ".record(",
        "log.count(",
        "thread_edges(editor,",
    ] {
        for (position, _) in code.match_indices(call) {
            let rest = &code[position..];
            let (before_name, name) = rest.split_once('"').unwrap_or((rest, ""));
            if !before_name.contains("what") {
                names.push(name.split('"').next().unwrap());
                continue;
            }
            let start = code[..position]
                .rfind("let what")
                .max(code[..position].rfind("let (what"));
            let Some(start) = start else {
                assert!(code.contains("fn thread_edges"), "no name for {rest}");
                continue;
            };
            let statement = code[start..].split_inclusive("};\n").next().unwrap();
            let pieces: Vec<_> = statement.split('"').collect();
            // A string that follows a comma, or starts a closure's body, is a remark.
            let is_name = |before: &str| {
                !before
                    .trim_end_matches([' ', '\n', '{'])
                    .ends_with([',', '|'])
            };
            names.extend(
                pieces
                    .chunks_exact(2)
                    .filter(|pair| is_name(pair[0]))
                    .map(|pair| pair[1]),
            );
        }
    }
    names
}

#[test]
fn the_report_lists_every_kind_that_a_pass_can_count() {
    let report = Scratch::with(&[]).expect(0, &["fuzz", "--count", "0"]);
    let mut listed = Vec::new();
    let mut pass = "";
    for (line, _note) in report.lines().filter_map(|line| line.split_once(" (")) {
        match line.trim_start().strip_prefix("0      ") {
            Some(kind) => listed.push((pass.to_owned(), kind.to_owned())),
            None => pass = line.split_whitespace().last().unwrap(),
        }
    }

    let transform = Path::new(env!("CARGO_MANIFEST_DIR")).join("../passes/src/transform");
    let mut counted = Vec::new();
    for entry in walkdir::WalkDir::new(&transform) {
        let path = entry.unwrap().into_path();
        let module = path.strip_prefix(&transform).unwrap().with_extension("");
        let parts: Vec<_> = module.iter().map(|part| part.to_str().unwrap()).collect();
        let pass = match parts[..] {
            _ if path.is_dir() => continue,
            ["edit", ..] | [_] | [] => continue,
            ["loops", "unroll", "partial"] => "partial-unroll".to_owned(),
            ["calls", "inline", "partial"] => "partial-inline".to_owned(),
            ["calls", "const_args", "specialize"] => "specialize".to_owned(),
            ["scalar", "thread", "state_machines"] => "state-machines".to_owned(),
            ["backend", "overflow_flags"] => "conditions".to_owned(),
            ["calls", "exits"] => "call-exits".to_owned(),
            [_family, pass, ..] => pass.replace('_', "-"),
        };
        let source = std::fs::read_to_string(&path).unwrap();
        counted.extend(
            statistics_in(&source)
                .into_iter()
                .map(|kind| (pass.clone(), kind.to_owned())),
        );
    }
    let unlisted: Vec<_> = counted
        .iter()
        .filter(|kind| !listed.contains(kind))
        .collect();
    // A pass may rewrite through another's code.
    let is_counted = |kind: &String| counted.iter().any(|(_, other)| other == kind);
    let uncounted: Vec<_> = listed
        .iter()
        .filter(|(_, kind)| !is_counted(kind))
        .collect();
    assert!(unlisted.is_empty(), "src/fuzz/kinds.rs lacks {unlisted:?}");
    assert!(uncounted.is_empty(), "no pass counts {uncounted:?}");
    assert!(listed.len() > gatelift::Pass::all().len());
}

/// The number that starts the line of `report` that ends with `label`.
fn figure(report: &str, label: &str) -> u32 {
    let line = report.lines().find(|line| line.ends_with(label)).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

fn saved_files(report: &str) -> Vec<&str> {
    report
        .lines()
        .filter_map(|line| Some(line.split_once("gatelift reduce ")?.1))
        .collect()
}

/// It has no check, so only a mutant of it can lose one.
const MINE: &str = "
function %mine(i32, i32) -> i32 {
block0(v0: i32, v1: i32):
    v2 = iadd v0, v1
    v3 = imul v2, v0
    return v3
}
; run: %mine(2, 3) == 10
";

#[test]
fn a_mutant_of_a_file_fails_in_the_same_way_however_the_run_is_divided() {
    let scratch = Scratch::with(&[("mine.clif", MINE)]);
    let fuzz = |status, more: &[&str]| {
        let common = [
            "fuzz",
            "mine.clif",
            "--passes",
            "planted_dropped_trap",
            "--keep-going",
        ];
        scratch.expect(status, &[&common, more].concat())
    };
    // No program of these seeds runs for about as long as a call may, which would make it a matter
    // of timing whether the report shows a result or "no end".
    let report = fuzz(1, &["--seed", "200", "--count", "400", "-j1"]);
    assert_eq!(report, fuzz(1, &["--seed", "200", "--count", "400", "-j2"]));
    assert!(figure(&report, "mutants of the files") > 100, "{report}");
    assert!(figure(&report, "mutants of kept programs") > 20, "{report}");

    let read = |name: &str| std::fs::read_to_string(scratch.path(name)).unwrap();
    let saved = saved_files(&report)
        .into_iter()
        .rfind(|name| read(name).contains("function %mine("))
        .unwrap();
    let filetest = read(saved);
    let seed = saved.trim_matches(|c: char| !c.is_ascii_digit());
    assert!(filetest.ends_with(&fuzz(0, &["--seed", seed, "--print"])));
    fuzz(1, &["--seed", seed, "--count", "1", "-o", "alone"]);
    assert_eq!(read(&format!("alone/fuzz-{seed}.clif")), filetest);
    assert!(
        scratch
            .expect(0, &["reduce", saved])
            .contains("by the pass `planted_dropped_trap`")
    );
}

#[test]
fn mutants_that_break_their_promises_or_never_end_raise_no_alarm() {
    let filetests = concat!(env!("CARGO_MANIFEST_DIR"), "/../filetests");
    let scratch = Scratch::with(&[("checked.clif", CHECKED)]);
    for path in ["checked.clif", filetests] {
        let report = scratch.expect(0, &["fuzz", path, "--count", "500"]);
        assert!(figure(&report, "mutants of the files") > 100, "{report}");
    }
}

/// Cranelift would give a new constant the number 1.
const SKIPS_A_CONSTANT: &str = "
function %skips(i32x4) -> i32x4 {
    const1 = 0x00000004000000030000000200000001
block0(v0: i32x4):
    v1 = vconst.i32x4 const1
    v2 = iadd v0, v1
    return v2
}
";

#[test]
fn a_function_whose_constants_skip_a_number_can_be_mutated() {
    let scratch = Scratch::with(&[("skips.clif", SKIPS_A_CONSTANT)]);
    let report = scratch.expect(0, &["fuzz", "skips.clif", "--count", "100"]);
    assert!(figure(&report, "mutants of the files") > 20, "{report}");
}

#[test]
fn a_program_that_kills_the_optimiser_fails_alone() {
    let scratch = Scratch::with(&[]);
    let report = scratch.expect(
        1,
        &[
            "fuzz",
            "--count",
            "200",
            "--keep-going",
            "--passes",
            "planted_ended_process",
        ],
    );
    let saved = saved_files(&report);
    assert!(
        report.contains("exited with status 3") && (1..50).contains(&saved.len()),
        "{report}"
    );
    assert!(
        report.contains(&format!(
            "{} passed, {} failed",
            200 - saved.len(),
            saved.len()
        )),
        "{report}"
    );
    for name in saved {
        assert!(
            std::fs::read_to_string(scratch.path(name))
                .unwrap()
                .contains("fence"),
            "{name}"
        );
    }
}

#[test]
fn files_that_cannot_be_mutated_are_named() {
    let scratch = Scratch::with(&[
        ("bad.clif", "function %f( {"),
        ("empty.clif", ""),
        ("mine.clif", MINE),
    ]);
    for (path, status, message) in [
        ("missing.clif", 2, "cannot read missing.clif"),
        ("bad.clif", 2, "bad.clif:1"),
        ("empty.clif", 2, "no function"),
        (".", 0, "left out: 1, of which the first is ./bad.clif"),
    ] {
        let output = scratch.run(&["fuzz", path, "--count", "1"]);
        assert!(
            output.status == Some(status) && output.stderr.contains(message),
            "{output:?}"
        );
    }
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
    let report =
        Scratch::with(&[("in.clif", CHECKED)]).expect(0, &["check", "in.clif", "--verbose"]);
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
    let reduced = scratch.expect(
        0,
        &["reduce", "in.clif", "--passes", "planted_dropped_trap"],
    );
    assert!(
        reduced.contains("trapz") && !reduced.contains("%long_dead_loop"),
        "{reduced}"
    );
}
