//! `check` accepts what attributes allow, finds what they do not, and tells a false attribute from
//! a wrong rewrite.

mod support;

use support::Scratch;

/// A file with these attributes.
fn file(toml: &str, clif: &str) -> Scratch {
    let comments: String = toml.lines().map(|line| format!(";;! {line}\n")).collect();
    Scratch::with(&[("in.clif", &format!(";;! version = 1\n{comments}{clif}"))])
}

const OBJECTS: &str = r#"
functions."%new".allocates = { bytes = 16 }
functions."%free".frees = 0
functions."%retain".retains = 0
functions."%release".releases = 0
"#;

/// The first allocation can go, which moves the others. Those are stored, passed on and returned.
const ALLOCATIONS: &str = "
function %allocations(i64, i64) -> i64, i64 {
    fn0 = %new() -> i64
    fn1 = %free(i64)
    fn2 = %keep(i64)
block0(v0: i64, v1: i64):
    v2 = call fn0()
    v3 = call fn0()
    v4 = call fn0()
    store v1, v2
    store v1, v3
    store v3, v4
    store v4, v0
    call fn2(v3)
    v5 = load.i64 v2
    call fn1(v2)
    return v5, v3
}
function %counts(i64, i64) {
    fn0 = %retain(i64)
    fn1 = %release(i64)
block0(v0: i64, v1: i64):
    call fn0(v0)
    trapz v1, user1
    call fn1(v0)
    call fn0(v1)
    fence
    call fn1(v1)
    return
}";

#[test]
fn addresses_of_allocations_and_counts_at_a_trap_do_not_show() {
    let output = file(OBJECTS, ALLOCATIONS).run(&["check", "in.clif", "--verbose", "--stats"]);
    assert!(
        output.stderr.contains("allocations made slots")
            && output.stderr.contains("retains cancelled")
    );
    assert_eq!(
        output.stdout.matches("the same on 100 calls").count(),
        2,
        "{output:?}"
    );
}

#[test]
fn misuse_of_objects_is_a_difference() {
    for (fault, message) in [
        ("planted_dropped_free", "now leaks 1 more"),
        ("planted_doubled_free", "it frees memory twice"),
        (
            "planted_early_free",
            "the interpreter also sees a difference",
        ),
        ("planted_dropped_retain", "%counts("),
        ("planted_retain_past_atomic", "%counts("),
    ] {
        let report = file(OBJECTS, ALLOCATIONS).expect(1, &["check", "in.clif", "--passes", fault]);
        assert!(report.contains(message), "{fault}: {report}");
    }
}

#[test]
fn an_original_that_misuses_an_object_shows_nothing() {
    for (code, cause) in [
        ("v1 = stack_addr.i64 ss0\ncall fn1(v1)", "it frees a slot"),
        ("call fn1(v0)\ncall fn1(v0)", "it frees memory twice"),
        (
            "call fn1(v0)\nstore v0, v0",
            "it writes to memory that it has freed",
        ),
    ] {
        let clif = format!(
            "function %f() {{
                ss0 = explicit_slot 16
                fn0 = %new() -> i64
                fn1 = %free(i64)
            block0:
                v0 = call fn0()
                {code}
                return
            }}"
        );
        let report = file(OBJECTS, &clif).expect(0, &["check", "in.clif"]);
        assert!(
            report.contains(&format!("the original ends in a crash: {cause}")),
            "{report}"
        );
    }
}

#[test]
fn generated_arguments_keep_to_their_attributes() {
    let toml = r#"[functions."%f".parameters]
        0 = { noalias = true, readable = 8000 }
        1 = { noalias = true }
        2 = { bytes = "01 02 03 04" }
        3 = { range = [-3, 5], nonnull = true }"#;
    let clif = "set enable_multi_ret_implicit_sret
        function %f(i64, i64, i64, i8) -> i32, i8, i8 {
        block0(v0: i64, v1: i64, v2: i64, v3: i8):
            v4 = load.i32 v2
            v5 = load.i32 v0+7996
            store v4, v0
            store v3, v1
            v6 = load.i32 v0
            v7 = iconst.i8 5
            v8 = icmp sle v3, v7
            v9 = sdiv v7, v3
            return v6, v8, v9
        }";
    let scratch = file(toml, clif);
    assert!(!scratch.expect(0, &["opt", "in.clif"]).contains("load"));
    let report = scratch.expect(0, &["check", "in.clif", "--verbose"]);
    assert!(report.contains("the same on 100 calls"), "{report}");
}

const HOST: &str = r#"
[data."%table"]
bytes = "2a 00 00 00"
pointers = { 8 = "%seven", 16 = "0x7f1200002000+1", 24 = "%double" }
[data."0x7f1200002000"]
bytes = "00 05"
[functions."0x7f1200001000".results.0]
range = [100, 100]
[functions."%double"]
results.0.range = [0, 9]
body = '''
function %double(i32) -> i32 {
    fn0 = %double(i32) -> i32
block0(v0: i32):
    v1 = iconst.i32 5
    v2 = icmp ult v0, v1
    brif v2, block1, block2
block1:
    v3 = iadd v0, v0
    return v3
block2:
    v4 = call fn0(v0)
    return v4
}'''
"#;

const USES_HOST: &str = "test gatelift
test run simulate
test check
set enable_multi_ret_implicit_sret
target x86_64
target aarch64
target riscv64
target pulley64

function %f(i32) -> i32, i32, i32, i32, i8 {
    gv0 = symbol %table
    sig0 = () -> i32
    sig1 = (i32) -> i32
block0(v0: i32):
    v1 = symbol_value.i64 gv0
    v2 = load.i32 v1
    v3 = load.i64 v1+8
    v4 = call_indirect sig0, v3()
    v5 = load.i64 v1+16
    v6 = uload8.i32 v5
    v7 = iconst.i64 0x7f12_0000_1000
    v8 = call_indirect sig0, v7()
    v9 = iadd v6, v8
    v10 = load.i64 v1+24
    v11 = call_indirect sig1, v10(v0)
    v12 = iconst.i32 10
    v13 = call_indirect sig1, v10(v12)
    v14 = icmp ult v13, v12
    return v2, v4, v9, v11, v14
}
; run: %f(4) == [42, 7, 105, 8, 1]
; try: %f(9)

function %seven() -> i32 {
block0:
    v0 = iconst.i32 7
    return v0
}";

#[test]
fn constants_addresses_and_bodies_exist_for_the_run() {
    let report = file(HOST, USES_HOST).expect(0, &["test", "in.clif"]);
    assert!(
        report.contains("1 passed") && !report.contains("compared"),
        "{report}"
    );
}

#[test]
fn a_simulated_run_of_what_does_not_compile_says_so() {
    let text = USES_HOST.replace("set enable_multi_ret_implicit_sret", "");
    let report = file(HOST, &text).expect(1, &["test", "in.clif"]);
    assert!(report.contains("Cranelift cannot compile %f"), "{report}");
}

/// `%callee` is given by each test. It is passed a slot twice, and a number.
const CALLER: &str = "
function %caller(i64) -> i64 {
    ss0 = explicit_slot 8
    fn0 = %callee(i64, i64, i64) -> i64
block0(v0: i64):
    v1 = stack_addr.i64 ss0
    store v0, v1
    v2 = call fn0(v1, v1, v0)
    v3 = call fn0(v1, v1, v2)
    v4 = load.i64 v1
    v5 = iconst.i64 10
    v6 = icmp ult v2, v5
    v7 = select v6, v4, v2
    v8 = iadd v7, v4
    return v8
}";

#[test]
fn a_false_attribute_is_named_and_gatelift_is_not_blamed() {
    let reload = "v3 = iconst.i64 1\nstore v3, v0\nstore v2, v1\nv9 = load.i64 v0";
    for (attributes, code, key) in [
        (
            "memory = 'none'",
            "v9 = iadd v2, v2\nstore v9, v0",
            "memory",
        ),
        (
            "memory = 'reads'",
            "v9 = iadd v2, v2\nstore v9, v0",
            "memory",
        ),
        (
            "returns = 'always'",
            "trapz v2, user1\nv9 = iconst.i64 0",
            "returns",
        ),
        ("returns = 'never'", "v9 = iadd v2, v2", "returns"),
        ("results.0.range = [0, 9]", "v9 = iadd v2, v2", "range"),
        ("noalias = [0, 1]", reload, "noalias"),
    ] {
        let toml = format!("[functions.'%callee']\ninline = 'never'\n{attributes}");
        let clif = format!(
            "{CALLER}
            function %callee(i64, i64, i64) -> i64 {{
                fn0 = %outside()
            block0(v0: i64, v1: i64, v2: i64):
                {}
                {code}
                return v9
            }}",
            // What is inferred from a body may outrank what is declared.
            if key == "memory" { "call fn0()" } else { "" }
        );
        let scratch = file(&toml, &clif);
        let report = scratch.expect(1, &["check", "in.clif"]);
        let message = format!("the attribute `{key}` of %callee is false");
        assert!(
            report.contains(&message) && !report.contains("now "),
            "{attributes}: {report}"
        );
        let reduced = scratch.expect(0, &["reduce", "in.clif"]);
        assert!(
            reduced.contains("An attribute is to blame") && reduced.contains(";;! "),
            "{reduced}"
        );
    }
}

#[test]
fn a_pointer_that_is_returned_escapes() {
    let toml = "functions.'%same' = { noescape = [0], inline = 'never' }";
    let clif = "function %f(i64) -> i64 {
            ss0 = explicit_slot 8
            fn0 = %same(i64) -> i64
        block0(v0: i64):
            v1 = stack_addr.i64 ss0
            v2 = iconst.i64 1
            store v2, v1
            v3 = call fn0(v1)
            store v2, v1
            store v0, v3
            v4 = load.i64 v1
            return v4
        }
        function %same(i64) -> i64 {
        block0(v0: i64):
            return v0
        }";
    let report = file(toml, clif).expect(1, &["check", "in.clif"]);
    assert!(
        report.contains("`noescape` of %same is false: it returns its parameter 0"),
        "{report}"
    );
}

#[test]
fn only_a_written_call_is_held_against_a_parameters_attribute() {
    let toml = "functions.'%small' = { parameters.0.range = [0, 0], inline = 'never' }";
    let clif = "function %f(i64) -> i64 {
            fn0 = %small(i64) -> i64
        block0(v0: i64):
            v1 = call fn0(v0)
            return v1
        }
        ; run: %f(0) == 7
        function %small(i64) -> i64 {
        block0(v0: i64):
            v1 = iconst.i64 7
            v2 = select v0, v0, v1
            return v2
        }";
    file(toml, clif).expect(0, &["check", "in.clif"]);
    let report = file(toml, &clif.replace("(0) == 7", "(3) == 3")).expect(1, &["check", "in.clif"]);
    assert!(
        report.contains("`range` of %small is false: its parameter 0 gets 3"),
        "{report}"
    );
}

#[test]
fn a_body_that_does_more_than_its_import_shows_nothing() {
    let body = "[functions.'%count']
        inline = 'always'
        body = '''
        function %count(i64) -> i64 {
            fn0 = %count(i64) -> i64
        block0(v0: i64):
            v1 = call fn0(v0)
            v2 = iadd v1, v1
            return v2
        }'''";
    let clif = "function %f(i64) -> i64 {
            fn0 = %count(i64) -> i64
        block0(v0: i64):
            trapz v0, user1
            v1 = call fn0(v0)
            return v1
        }";
    let scratch = file(body, clif);
    assert!(
        scratch
            .expect(0, &["opt", "in.clif"])
            .contains("\n    v2 = iadd v1, v1")
    );
    scratch.expect(0, &["check", "in.clif"]);

    // One that may be repeated hides no fault.
    let scratch = file(&body.replace("iadd", "band"), clif);
    scratch.expect(
        1,
        &[
            "check",
            "in.clif",
            "--passes",
            "inline,planted_dropped_trap",
        ],
    );
}

#[test]
fn data_that_is_written_is_not_constant() {
    let clif = "function %f(i8) -> i8 {
            gv0 = symbol %limit
        block0(v0: i8):
            v1 = symbol_value.i64 gv0
            v2 = iconst.i64 0
            v3 = select v0, v1, v1
            store v0, v3
            v4 = load.i8 v1
            return v4
        }";
    let report = file("data.'%limit'.bytes = '40'", clif).expect(1, &["check", "in.clif"]);
    assert!(
        report.contains("the attributes of %limit are false"),
        "{report}"
    );
}

#[test]
fn a_wrong_rewrite_is_still_found_beside_true_attributes() {
    let toml = "[functions.'%callee']
        memory = 'arguments'
        noescape = [0, 1]
        results.0.range = [0, 7]";
    let clif = format!(
        "{CALLER}
        function %callee(i64, i64, i64) -> i64 {{
        block0(v0: i64, v1: i64, v2: i64):
            v3 = iconst.i64 7
            v4 = isub v0, v3
            jump block1(v4)
        block1(v5: i64):
            v6 = load.i64 v5+7
            store v2, v1
            trapz v6, user1
            v7 = band v6, v3
            return v7
        }}"
    );
    let report =
        file(toml, &clif).expect(1, &["check", "in.clif", "--passes", "planted_dropped_trap"]);
    assert!(
        report.contains("%caller(0) gave trap user1") && !report.contains("false"),
        "{report}"
    );
}

/// Cranelift's optimiser breaks this function if its two `br_table`s share a table, and it then
/// stores whatever a register holds.
const SHARED_TABLE: &str = "
test verifier
set opt_level=speed
set enable_llvm_abi_extensions
set enable_multi_ret_implicit_sret

function %f0(i64, i64, i8, i8, i8) -> i8, i64 system_v {
    ss0 = explicit_slot 32, align = 16
    sig0 = (i64, i32, i64) -> i64 system_v
    fn0 = %Memset sig0

block0(v0: i64, v1: i64, v2: i8, v3: i8, v4: i8):
    v5 = iconst.i8 -108
    v7 = iconst.i8 4
    v8 = stack_addr.i64 ss0
    v157 = iconst.i32 0
    v10 = iconst.i64 32
    v11 = call fn0(v8, v157, v10)
    v52 = icmp uge v4, v5
    brif v52, block11, block12

block11:
    v56 = uextend.i32 v7
    br_table v56, block14(v5), [block15, block13, block13]

block12:
    v61 = iconst.i32 5
    br_table v61, block14(v5), [block15, block13, block13]

block13:
    v148 = iconst.i8 0
    jump block14(v148)

block14(v129: i8):
    store notrap aligned v129, v0+544
    v143 = iconst.i8 0
    v132 = iconst.i64 0
    return v143, v132

block15:
    v130 = iconst.i8 0
    v131 = iconst.i64 0
    return v130, v131
}
; shared tables
; try: %f0(17592186044416, 17592186044416, 2, 0, 4)
";

#[test]
fn an_untouched_function_that_cranelift_breaks_is_no_failure() {
    let scratch = Scratch::with(&[("in.clif", SHARED_TABLE)]);
    let output = scratch.run(&["check", "in.clif", "-O0"]);
    assert!(output.stdout.contains(" 0 failed"), "{output:?}");
}
