//! Attributes as the commands read and write them.

mod support;

use cranelift_codegen::Context;
use cranelift_jit::JITBuilder;
use cranelift_module::{DataDescription, Linkage, Module, default_libcall_names};
use gatelift::{JITModule, Library, Memory, Optimizer, Returns, Symbol};
use support::Scratch;

const TWICE: &str = "test gatelift
target x86_64

function %twice(i64) -> i32 {
    fn0 = %length(i64) -> i32
block0(v0: i64):
    v1 = call fn0(v0)
    v2 = call fn0(v0)
    v3 = iadd v1, v2
    return v3
}
; check: call
; not: call
";

const LENGTH: &str = "version = 1

[functions.\"%length\"]
memory = \"reads-arguments\" # naïve
returns = \"always\"
";

fn comments(toml: &str) -> String {
    toml.lines().map(|line| format!(";;! {line}\n")).collect()
}

fn count_calls(text: &str) -> usize {
    text.matches("= call").count()
}

#[test]
fn every_command_takes_a_file_of_them() {
    let scratch = Scratch::with(&[
        ("in.clif", TWICE),
        ("a.toml", LENGTH),
        ("bad.toml", "version = 2"),
    ]);
    let with = |status, args: &[&str]| {
        scratch.expect(status, &[args, &["--attributes", "a.toml"]].concat())
    };
    assert_eq!(count_calls(&scratch.expect(0, &["opt", "in.clif"])), 2);
    assert_eq!(count_calls(&with(0, &["opt", "in.clif"])), 1);
    scratch.expect(1, &["test", "in.clif"]);
    with(0, &["test", "in.clif"]);
    assert!(with(0, &["check", "in.clif"]).contains("1 passed"));
    let show = ["show", "gated", "in.clif"];
    assert_ne!(with(0, &show), scratch.expect(0, &show));

    let commands: [&[&str]; 8] = [
        &["opt", "in.clif"],
        &["run", "in.clif", "%twice(0)"],
        &["bench", "in.clif"],
        &show,
        &["test", "in.clif"],
        &["check", "in.clif"],
        &["reduce", "in.clif"],
        &["fuzz", "in.clif", "--count", "0"],
    ];
    for command in commands {
        let output = scratch.run(&[command, &["--attributes", "bad.toml"]].concat());
        assert!(
            output.status == Some(2) && output.stderr.contains("bad.toml:1:11: "),
            "{output:?}"
        );
    }
}

#[test]
fn a_files_own_may_stand_anywhere_and_the_flag_adds_to_them() {
    let split = format!(
        ";;! version = 1\n{}  ;;! memory = \"none\"\n",
        TWICE.replace("block0", ";;! [functions.\"%length\"]\nblock0")
    );
    let unused = split.replace("return v3", "v4 = iconst.i32 0\nreturn v4");
    let more = "version = 1\nfunctions.\"%length\".returns = \"always\"";
    let scratch = Scratch::with(&[
        ("in.clif", &split),
        ("unused.clif", &unused),
        ("more.toml", more),
    ]);
    scratch.expect(0, &["test", "in.clif"]);
    assert_eq!(count_calls(&scratch.expect(0, &["opt", "unused.clif"])), 1);
    let both = scratch.expect(0, &["opt", "unused.clif", "--attributes", "more.toml"]);
    assert_eq!(count_calls(&both), 0);
}

#[test]
fn comments_that_do_not_start_with_the_version_stay_comments() {
    let text = format!(";;! target = \"x86_64\"\n{}{TWICE}", comments(LENGTH));
    let output = Scratch::with(&[("in.clif", &text)]).run(&["opt", "in.clif"]);
    assert!(
        output
            .stderr
            .starts_with("warning: in.clif:1:1: the `;;!` lines are ordinary"),
        "{output:?}"
    );
    assert!(output.stdout.starts_with(";;! target") && count_calls(&output.stdout) == 2);
}

#[test]
fn files_read_as_people_save_them() {
    let utf16 =
        |text: &str, encode: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(encode).collect();
    let forms = |text: &str| -> [Vec<u8>; 4] {
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        [
            utf16(&windows, u16::to_le_bytes),
            utf16(&windows, u16::to_be_bytes),
            text.chars().map(|c| c as u8).collect(),
            windows.into(),
        ]
    };
    let scratch = Scratch::with(&[("in.clif", TWICE)]);
    for (toml, clif) in forms(LENGTH)
        .into_iter()
        .zip(forms(&(comments(LENGTH) + TWICE)))
    {
        std::fs::write(scratch.path("a.toml"), toml).unwrap();
        std::fs::write(scratch.path("own.clif"), clif).unwrap();
        scratch.expect(0, &["test", "in.clif", "--attributes", "a.toml"]);
        scratch.expect(0, &["test", "own.clif"]);
    }
}

/// Each follows the header of `%length`, and so starts on line 3. It has its line, its column and a
/// part of its message.
const MISTAKES: &[(&str, usize, usize, &str)] = &[
    ("memory = none", 3, 10, "not valid TOML"),
    ("cold = true\ncold = true", 4, 1, "duplicate key"),
    ("memroy = \"none\"", 3, 1, "did you mean `memory`?"),
    ("memory = \"read\"", 3, 10, "did you mean `reads`?"),
    ("memory = { read = [1] }", 3, 12, "did you mean `reads`?"),
    ("memory = { reads = [-1] }", 3, 21, "out of range"),
    (
        "inline = \"sometimes\"",
        3,
        10,
        "one of `always`, `hint`, `never`",
    ),
    ("cold = 1", 3, 8, "true or false"),
    ("noalias = 0", 3, 11, "a list"),
    ("noescape = [0, 1]", 3, 16, "has no parameter 1"),
    ("frees = 7", 3, 9, "has no parameter 7"),
    ("allocates = { times = [1] }", 3, 24, "has no parameter 1"),
    ("allocates = { align = 24 }", 3, 23, "a power of two"),
    ("results.1.nonnull = true", 3, 9, "has no result 1"),
    ("results.0.bytes = \"00\"", 3, 11, "unknown key `bytes`"),
    ("results.0.range = [5, 4]", 3, 19, "range is empty"),
    ("results.0.range = [5]", 3, 19, "the least and the greatest"),
    ("parameters.x.nonnull = true", 3, 12, "expected a position"),
    (
        "parameters.0.bytes = \"4 é\"",
        3,
        22,
        "pairs of hexadecimal",
    ),
    ("[regions.heap]", 3, 10, "named by its id"),
    (
        "[regions.1]\nlenght.offset = 8",
        4,
        1,
        "did you mean `length`?",
    ),
    (
        "[regions.1]\nlength = { region = 2 }",
        4,
        10,
        "needs its `offset`",
    ),
    ("[functions.length]", 3, 12, "did you mean \"%length\"?"),
    ("[function.\"%f\"]", 3, 2, "did you mean `functions`?"),
    (
        "[data.\"%d\"]\npointers.0 = \"%f+x\"",
        4,
        14,
        "a number after",
    ),
    ("body = \"\"", 3, 1, "one function"),
    (
        "body = 'function %f() { block0: return }'",
        3,
        1,
        "the types of",
    ),
    (
        "body = '''\nfunction %f(i64) -> i32 {\nblock0(v0: i64):\n  v1 = lod.i32 v0\n}'''",
        6,
        8,
        "Unknown opcode",
    ),
    (
        "body = '''\nfunction %f(i64) -> i32 {\nblock0(v0: i64):\n  return v0\n}'''",
        6,
        3,
        "%f is invalid",
    ),
];

#[test]
fn a_mistake_has_its_file_line_and_column() {
    for &(mistake, line, column, message) in MISTAKES {
        let toml = format!("version = 1\n[functions.\"%length\"]\n{mistake}\n");
        let own = comments(&toml) + TWICE;
        let scratch = Scratch::with(&[("in.clif", TWICE), ("a.toml", &toml), ("own.clif", &own)]);
        let outputs = [
            (
                scratch.run(&["opt", "in.clif", "--attributes", "a.toml"]),
                format!("a.toml:{line}:{column}\n"),
            ),
            (
                scratch.run(&["opt", "own.clif"]),
                format!("own.clif:{line}:{}\n", column + 4),
            ),
        ];
        for (output, place) in outputs {
            let is_located = output.stderr.contains(&place) && output.stderr.contains(message);
            assert!(
                output.status == Some(2) && is_located,
                "{mistake}: {}",
                output.stderr
            );
        }
    }
}

#[test]
fn the_version_must_be_given_and_known() {
    for (toml, message) in [
        ("", "a.toml:1:1: the version is missing"),
        (
            "[functions.\"%length\"]",
            "a.toml:1:1: the version is missing",
        ),
        ("verison = 1", "did you mean `version`?"),
        ("new-key = 1\nversion = 2", "a.toml:2:11: this is version 2"),
    ] {
        let scratch = Scratch::with(&[("in.clif", TWICE), ("a.toml", toml)]);
        let output = scratch.run(&["opt", "in.clif", "--attributes", "a.toml"]);
        assert!(
            output.status == Some(2) && output.stderr.contains(message),
            "{output:?}"
        );
    }
}

#[test]
fn warnings_are_given_only_where_they_are_true() {
    let run = |clif: &str, toml: &str| {
        let scratch = Scratch::with(&[("in.clif", clif), ("a.toml", toml)]);
        let output = scratch.run(&["opt", "in.clif", "--attributes", "a.toml"]);
        assert_eq!(output.status, Some(0), "{output:?}");
        output.stderr
    };
    assert_eq!(run(TWICE, LENGTH), "");
    let expected =
        "warning: a.toml:3:12: `%lenght` matches no function in in.clif; did you mean `%length`?";
    assert!(run(TWICE, &LENGTH.replace("length", "lenght")).starts_with(expected));
    assert!(run(TWICE, "version = 1\n[data.0x7f00]").contains("`0x7f00` matches no data"));

    let variadic = TWICE.replace(
        "block0(v0: i64):",
        "fn5 = %length()\nblock0(v0: i64):\ncall fn5()",
    );
    let warnings = run(&variadic, &format!("{LENGTH}noescape = [0]"));
    assert!(warnings.contains("of %length are ignored"), "{warnings}");
}

/// `%inner` does not use its first parameter.
const NARROWED: &str = r#";;! version = 1
;;! [functions."%inner"]
;;! inline = "never"
;;! noescape = [2]
;;! parameters.0.range = [0, 1]
;;! parameters.1.range = [0, 9]
;;! [functions."%gone"]
;;! cold = true
function %outer(i8, i32, i64) -> i32 {
    fn0 = %inner(i8, i32, i64) -> i32
block0(v0: i8, v1: i32, v2: i64):
    v3 = call fn0(v0, v1, v2)
    return v3
}
function %inner(i8, i32, i64) -> i32 {
block0(v0: i8, v1: i32, v2: i64):
    store v1, v2
    v3 = load.i32 v2+8
    return v3
}
function %gone() {
block0:
    return
}
"#;

#[test]
fn opt_keeps_them_true_of_what_it_writes() {
    let opt = |text: &str| {
        let scratch = Scratch::with(&[("in.clif", text), ("exports", "%outer")]);
        let output = scratch.run(&["opt", "in.clif", "--exports-file", "exports"]);
        assert_eq!((output.status, &*output.stderr), (Some(0), ""));
        output.stdout
    };
    let narrowed = opt(NARROWED);
    let expected = r#";;! version = 1
;;! [functions."%inner"]
;;! noescape = [1]
;;! inline = "never"
;;! [functions."%inner".parameters.0]
;;! range = [0, 9]
function"#;
    assert!(narrowed.starts_with(expected), "{narrowed}");
    assert!(opt(&narrowed).starts_with(expected));

    // Either `i32` may be the one that went, so neither range may stay.
    let ambiguous = opt(&NARROWED.replace("i8", "i32"));
    assert!(
        ambiguous.contains("noescape = [1]") && !ambiguous.contains("[0, 1]"),
        "{ambiguous}"
    );
}

/// The module's first function is `triple`, and its first data holds that function's address.
const RECORDED: &str = "function u0:1(i64) -> i64 system_v {
    gv0 = symbol u1:0
    sig0 = (i64) -> i64 system_v
    fn0 = u0:0 sig0
block0(v0: i64):
    trapz v0, user1
    v1 = call fn0(v0)
    v2 = symbol_value.i64 gv0
    v3 = load.i64 v2
    v4 = call_indirect sig0, v3(v1)
    v5 = iconst.i64 0x7f12_0000_1000
    v6 = call_indirect sig0, v5(v4)
    v7 = call_indirect sig0, v5(v4)
    v8 = iconst.i64 0x7f12_0000_2008
    v9 = load.i64 v8
    v10 = iadd v6, v7
    v11 = iadd v10, v9
    return v11
}
function %triple(i64) -> i64 system_v {
block0(v0: i64):
    v1 = iadd v0, v0
    v2 = iadd v1, v0
    return v2
}";

#[test]
fn what_a_module_records_is_accepted() {
    let scratch = Scratch::with(&[]);
    let mut functions = cranelift_reader::parse_functions(RECORDED).unwrap();
    let func = functions.remove(0);
    let builder = JITBuilder::with_flags(&[("opt_level", "speed")], default_libcall_names());
    let mut module = JITModule::new(builder.unwrap());
    module.record_input(scratch.path("in.clif")).unwrap();

    let library = Library::new(functions, &Optimizer::new(), module.isa()).unwrap();
    let attributes = module.attributes_mut().library(&library);
    let pure = attributes.function(Symbol::Address(0x7f12_0000_1000));
    pure.memory(Memory::None).returns(Returns::Always);
    pure.result(0).range(0..=99);
    attributes
        .data(Symbol::Address(0x7f12_0000_2000))
        .bytes([7; 16]);

    let signature = &func.signature;
    let triple = module
        .declare_function("triple", Linkage::Import, signature)
        .unwrap();
    let main = module
        .declare_function("my::main", Linkage::Export, signature)
        .unwrap();
    let table = module
        .declare_data("table", Linkage::Local, false, false)
        .unwrap();
    let mut description = DataDescription::new();
    description.define(Box::new([0; 8]));
    let entry = module.declare_func_in_data(triple, &mut description);
    description.write_function_addr(0, entry);
    module.define_data(table, &description).unwrap();
    module
        .define_function(main, &mut Context::for_function(func))
        .unwrap();

    let output = scratch.run(&["opt", "in.clif", "--html", "page.html"]);
    assert_eq!((output.status, &*output.stderr), (Some(0), ""));
    assert_eq!(count_calls(&output.stdout), 1, "{}", output.stdout);
    let page = std::fs::read_to_string(scratch.path("page.html")).unwrap();
    assert!(page.contains("%my__main"));
    let report = scratch.expect(0, &["check", "in.clif", "--verbose"]);
    assert!(report.contains("the same on 100 calls"), "{report}");
    let reduced = scratch.expect(
        0,
        &["reduce", "in.clif", "--passes", "planted_dropped_trap"],
    );
    assert!(
        reduced.contains("by the pass `planted_dropped_trap`"),
        "{reduced}"
    );
}
