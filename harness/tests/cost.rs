//! The cost fuzzer finds passes that are quadratic on purpose, and code stays right when a budget
//! runs out.

#[path = "../../passes/benches/runaway/shapes.rs"]
mod shapes;
mod support;

use std::fmt::Write;

use support::Scratch;

fn finds(pass: &str, measure: &str) {
    let scratch = Scratch::with(&[]);
    let report = scratch.expect(
        1,
        &["fuzz", "--cost", "-j1", "--count", "20", "--passes", pass],
    );
    assert!(report.contains(&format!("{measure} grew")), "{report}");
    let saved = report
        .lines()
        .find_map(|line| line.split_once("--stats "))
        .unwrap()
        .1;
    scratch.expect(0, &["opt", saved, "-O0", "-o", "copy.clif"]);
}

#[test]
fn a_quadratic_search_is_found() {
    finds("planted_quadratic_search", "steps");
}

#[test]
fn quadratic_tables_are_found() {
    finds("planted_quadratic_tables", "allocated bytes");
}

#[test]
fn quadratic_output_is_found() {
    finds("planted_quadratic_output", "output size");
}

#[test]
fn the_real_passes_stay_in_proportion() {
    let report = Scratch::with(&[]).expect(0, &["fuzz", "--cost", "--count", "64"]);
    assert!(report.contains("64 passed"), "{report}");
}

/// Thousands of slots outlive nearly all of this fragment's blocks.
#[test]
fn removed_blocks_cost_nothing_for_each_slot() {
    let scratch = Scratch::with(&[]);
    let report = scratch.expect(0, &["fuzz", "--cost", "--seed", "7976", "--count", "1"]);
    assert!(report.contains("1 passed"), "{report}");
}

/// Optimises `text`, which must lead to `remark`, and compares its behaviour before and after.
fn stays_right(text: &str, flags: &[&str], remark: &str) {
    let scratch = Scratch::with(&[("in.clif", text)]);
    let run = |command: &[&str]| scratch.run(&[command, flags].concat());
    let optimized = run(&[
        "opt",
        "in.clif",
        "-o",
        "out.clif",
        "--remarks",
        "--verify-each",
    ]);
    assert_eq!(optimized.status, Some(0), "{}", optimized.stderr);
    assert!(
        optimized.stderr.contains(remark),
        "no remark says `{remark}`"
    );
    let checked = run(&["check", "in.clif", "--inputs", "30"]);
    let functions = text.matches("function %").count();
    let all_passed = format!("{functions} passed, 0 failed, 0 skipped");
    assert!(checked.stdout.contains(&all_passed), "{}", checked.stdout);
}

fn shape(name: &str) -> String {
    let shape = shapes::ALL.iter().find(|shape| shape.name == name).unwrap();
    (shape.write)(shape.size / 4)
}

#[test]
fn slots_stay_in_memory_when_their_live_ranges_cost_too_much() {
    for name in ["coroutine", "handlers", "destructors"] {
        stays_right(
            &shape(name),
            &[],
            "stays in memory: the function's budgets ran out",
        );
    }
}

#[test]
fn passes_stop_when_the_work_is_spent() {
    let shape = shapes::ALL
        .iter()
        .find(|shape| shape.name == "shift_register")
        .unwrap();
    stays_right(
        &(shape.write)(shape.size),
        &[],
        "not run: the function's budget of work is spent",
    );
}

/// A join that can be threaded, and that loads `values` values which are needed at the end of a
/// ladder. Once the join is copied, each value meets its copy in every rung.
fn join_before_a_ladder(values: usize, rungs: usize) -> String {
    let mut text = "function %main(i64, i32) -> i64 {\nblock0(v0: i64, v1: i32):\n".to_owned();
    text +=
        "v2 = iconst.i8 0\nv3 = iconst.i8 1\nbrif v1, block1(v2), block1(v3)\nblock1(v4: i8):\n";
    for k in 0..values {
        _ = writeln!(text, "v{} = load.i64 v0+{}", 10 + k, 8 * k);
    }
    // Rung k has a left block and a right block, and either may go on to either.
    let [left, right] = [2, 3].map(|side| move |k: usize| format!("block{}", 2 * k + side));
    _ = writeln!(text, "brif v4, {}, {}", left(0), right(0));
    for k in 0..rungs {
        for (block, next, offset) in [
            (left(k), [left(k + 1), right(k + 1)], 100),
            (right(k), [right(k + 1), left(k + 1)], 400),
        ] {
            _ = writeln!(text, "{block}:\nistore8 v1, v0+{}", offset + k);
            _ = writeln!(text, "brif v1, {}, {}", next[0], next[1]);
        }
    }
    _ = writeln!(
        text,
        "{}:\njump {}\n{}:",
        left(rungs),
        right(rungs),
        right(rungs)
    );
    let mut sum = "v0".to_owned();
    for k in 0..values {
        _ = writeln!(text, "v{} = imul {sum}, v{}", 100 + k, 10 + k);
        sum = format!("v{}", 100 + k);
    }
    text + &format!("return {sum}\n}}\n")
}

#[test]
fn a_copied_value_goes_through_a_slot_when_its_arguments_cost_too_much() {
    stays_right(
        &join_before_a_ladder(8, 200),
        &["--passes", "thread"],
        "a copied value goes through ss0",
    );
}

/// `count` conditional stores, each in a region of its own.
fn stores_to_many_regions(count: usize) -> String {
    let mut text = "function %main(i64, i64) {\n".to_owned();
    for k in 0..count {
        _ = writeln!(text, "region{k} = {k} \"field\"");
    }
    text += "block0(v0: i64, v1: i64):\nv2 = iadd v0, v0\n";
    for k in 0..count {
        let [store, onward] = [2 * k + 1, 2 * k + 2];
        _ = writeln!(text, "brif v1, block{store}, block{onward}");
        _ = writeln!(
            text,
            "block{store}:\nstore region{k} v1, v0+{}\njump block{onward}\nblock{onward}:",
            8 * k
        );
    }
    text + "return\n}\n"
}

#[test]
fn a_function_loses_its_regions_only_if_cranelift_would_be_slow_on_them() {
    let keeps_regions = |count| {
        let scratch = Scratch::with(&[("in.clif", &stores_to_many_regions(count))]);
        scratch
            .expect(0, &["opt", "in.clif", "--passes", "adce"])
            .contains("region")
    };
    assert!(keeps_regions(40));
    assert!(!keeps_regions(400));
}

#[test]
fn calls_stay_when_copying_a_callee_that_has_shrunk_costs_too_much() {
    let mut text = "function %shrinks(i64) -> i64 {\nblock0(v0: i64):\n".to_owned();
    for value in 1..=20_000 {
        writeln!(text, "v{value} = bnot v0").unwrap();
    }
    text += "return v0\n}\n";
    text += "function %main(i64) -> i64 {\nfn0 = %shrinks(i64) -> i64\nblock0(v0: i64):\n";
    for value in 1..=10_000 {
        writeln!(text, "v{value} = call fn0(v{})", value - 1).unwrap();
    }
    text += "return v10000\n}\n";
    stays_right(
        &text,
        &["--passes", "adce,inline"],
        "the caller's budget of work is spent",
    );
}
