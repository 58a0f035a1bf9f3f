//! Files as people save them, and as other tools dump them.

mod support;

use std::fs;
use std::process::Stdio;

use support::Scratch;

const SAMPLE: &str = include_str!("../../samples/points.clif");

fn optimized(bytes: &[u8]) -> support::Output {
    let scratch = Scratch::with(&[]);
    fs::write(scratch.path("in.clif"), bytes).unwrap();
    scratch.run(&["opt", "in.clif"])
}

#[track_caller]
fn assert_refused(text: &str, cause: &str) {
    let output = optimized(text.as_bytes());
    assert!(
        output.status == Some(2) && output.stderr.contains(cause) && output.stdout.is_empty(),
        "{output:?}"
    );
}

#[test]
fn encodings_and_line_ends_make_no_difference() {
    let clean = format!("; Größe\n{SAMPLE}");
    let marked = format!("\u{feff}{clean}");
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    let variants = [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&clean, u16::to_le_bytes),
        clean.chars().map(|c| c as u8).collect(),
        clean.replace('\n', "\r\n").into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        clean.replace("    ", "\t").into_bytes(),
        clean.trim_end().into(),
    ];
    let expected = optimized(clean.as_bytes()).stdout;
    assert!(expected.starts_with("; Größe\n") && expected.contains("function %walk"));
    variants
        .iter()
        .for_each(|bytes| assert_eq!(optimized(bytes).stdout, expected));
}

#[test]
fn errors_point_at_their_cause() {
    assert_refused(
        &SAMPLE.replace("imul v2", "imull v2"),
        "23 |     v4 = imull v2, v2\n   |          ^^^^^\n",
    );
    assert_refused(
        "function %f() {\nblock0:\n",
        "in.clif:2: expected block header",
    );
    assert_refused("\x7fELF\x02\x01\x01\0\0\0", "not a text file");
}

#[test]
fn old_spellings_get_the_new_ones() {
    for (old, new) in [
        ("v1 = iadd_imm v0, 1", "write an `iconst`, and then `iadd`"),
        ("v1 = stack_load.i64 ss0", "write `stack_addr`"),
        ("v1 = global_value.i64 gv0", "write `symbol_value`"),
        ("v1 = band_not v0, v0", "write `bnot`, and then `band`"),
    ] {
        assert_refused(
            &format!("function %f(i64) {{\nblock0(v0: i64):\n{old}\nreturn\n}}"),
            new,
        );
    }
}

#[test]
fn huge_numbers_are_refused_before_they_are_allocated() {
    let function = |value: u64| {
        format!("function %f() {{\nblock0:\nv{value} = iconst.i8 0 ; v{value}9\nreturn\n}}\n")
    };
    assert_refused(
        &function(999_999_999),
        "in.clif:3: `v999999999` is beyond the limit",
    );
    assert_refused(
        &function(9_000_000).repeat(100),
        "in.clif:8: the functions up to here skip too many numbers",
    );
    assert_refused(
        "function %f() {\nss99999999999999999999999 = explicit_slot 1\n}",
        "is beyond the limit",
    );
    assert_eq!(optimized(function(1_000_000).as_bytes()).status, Some(0));
}

#[test]
fn a_dumps_symbols_stay_its_own() {
    let dump = "set opt_level=speed_and_size\ntarget x86_64 has_sse3=1\n
function u0:3() -> i64 system_v {
; symbol _ZN4demo4main
    gv0 = symbol colocated userextname0 ; alloc7
block0:
    nop
@0000                               v0 = symbol_value.i64 gv0
@0000                               v1 -> v0
@0000                               return v1
}

function u0:4() -> i64, i64 system_v {
    gv0 = symbol colocated userextname0
    sig0 = () -> i64 system_v
    fn0 = colocated u0:3 sig0
block0:
    v0 = symbol_value.i64 gv0
    v1 = call fn0()
    v2 = iadd v0, v1
    return v0, v1
}";
    let text = optimized(dump.as_bytes()).stdout;
    assert_eq!(
        text.matches("symbol colocated userextname0").count(),
        2,
        "{text}"
    );
    assert!(
        text.contains("call fn0()") && !text.contains("iadd"),
        "{text}"
    );
}

#[test]
fn what_cranelifts_printer_loses_is_kept() {
    let input = "target aarch64
function %dynamic(i64) {
    gv0 = dyn_scale_target_const.i32x4
    dt0 = i32x4*gv0
block0(v0: i64):
    v1 = iconst.i32 1
    v2 = splat.dt0 v1
    return
}

function %atomic(i64) {
    gv3 = symbol u1:2
block0(v0: i64):
    @0000 nop
    @0011 v1 = atomic_rmw.i64 user9 big add v0, v0
    @0010 v2 = atomic_cas notrap v0, v0, v0
    return
}";
    let once = optimized(input.as_bytes()).stdout;
    for kept in [
        "dt0 = i32x4*gv0",
        "splat.dt0",
        "atomic_rmw.i64 user9 big add",
        "atomic_cas notrap",
        "@0010",
    ] {
        assert!(
            optimized(once.as_bytes()).stdout.contains(kept),
            "{kept}: {once}"
        );
    }
}

#[test]
fn a_closed_pipe_ends_the_program_quietly() {
    let scratch = Scratch::with(&[("in.clif", SAMPLE)]);
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = scratch
        .command(&["opt", "in.clif"])
        .stdout(Stdio::from(writer))
        .output()
        .unwrap();
    assert_eq!(String::from_utf8(output.stderr).unwrap(), "");
}

#[test]
fn a_file_can_replace_itself_through_a_link() {
    let scratch = Scratch::with(&[("in.clif", SAMPLE)]);
    std::os::unix::fs::symlink("in.clif", scratch.path("link.clif")).unwrap();
    let expected = scratch.expect(0, &["opt", "in.clif"]);
    scratch.expect(0, &["opt", "link.clif", "-o", "link.clif"]);
    assert_eq!(
        fs::read_to_string(scratch.path("in.clif")).unwrap(),
        expected
    );
    assert_eq!(fs::read_dir(scratch.path("")).unwrap().count(), 2);
}

#[test]
fn input_that_is_invalid_for_an_added_target_is_not_blamed_on_a_pass() {
    let text = "set enable_pinned_reg=true
        target x86_64
        function %f(i64) {
        block0(v0: i64):
            set_pinned_reg v0
            v1 = iadd v0, v0
            return
        }";
    let scratch = Scratch::with(&[("in.clif", text)]);
    let output = scratch.run(&["opt", "in.clif", "--target", "aarch64", "--verify-each"]);
    assert_ne!(output.status, Some(0));
    for part in ["%f is not valid CLIF", "enable_pinned_reg"] {
        assert!(output.stderr.contains(part), "{}", output.stderr);
    }
}
