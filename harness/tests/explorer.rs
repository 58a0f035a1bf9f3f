//! The data in the explorer's page. `browser.py` tests what a browser makes of it.

mod support;

use serde_json::Value;
use support::Scratch;

const SAMPLE: &str = include_str!("../../samples/arrays.clif");

fn data(scratch: &Scratch) -> Value {
    let page = std::fs::read_to_string(scratch.path("page.html")).unwrap();
    let block = page
        .split_once(r#"type="application/json">"#)
        .unwrap()
        .1
        .split_once("</script>")
        .unwrap()
        .0;
    assert!(!block.contains('<'));
    serde_json::from_str(block).unwrap()
}

#[test]
fn the_page_changes_nothing_else() {
    let scratch = Scratch::with(&[("in.clif", SAMPLE)]);
    let output = scratch.run(&["opt", "in.clif", "--html", "page.html"]);
    assert_eq!(
        (output.stdout, output.stderr),
        (scratch.expect(0, &["opt", "in.clif"]), String::new())
    );
    assert_eq!(data(&scratch)["functions"].as_array().unwrap().len(), 3);
}

#[test]
fn the_name_of_a_file_stays_text() {
    let name = "<!--<script>\"&.clif";
    let scratch = Scratch::with(&[(name, SAMPLE)]);
    scratch.expect(
        0,
        &["opt", name, "--html", "page.html", "--function", "chase"],
    );
    let data = data(&scratch);
    assert_eq!(
        (
            &data["file"],
            &data["functions"][0]["name"],
            &data["omitted"]
        ),
        (&name.into(), &"%chase".into(), &2.into())
    );
}

#[test]
fn large_functions_must_be_asked_for_and_large_graphs_are_not_drawn() {
    let blocks: String = (1..3000)
        .map(|n| format!("block{n}:\nstore.i64 v0, v0\njump block{}\n", n + 1))
        .collect();
    let large = format!(
        "function %large(i64) {{\nblock0(v0: i64):\njump block1\n{blocks}block3000:\nreturn\n}}\n"
    );
    let scratch = Scratch::with(&[("in.clif", &(SAMPLE.to_owned() + &large))]);
    assert!(
        scratch
            .run(&["opt", "in.clif", "--html", "page.html"])
            .stderr
            .contains("shows 3 of 4 functions")
    );
    scratch.expect(
        0,
        &[
            "opt",
            "in.clif",
            "--html",
            "page.html",
            "--function",
            "%large",
        ],
    );
    let sides = &data(&scratch)["functions"][0]["sides"];
    assert!(
        sides[0]["views"][0]["drawing"]["Err"]
            .as_str()
            .unwrap()
            .contains("3001 blocks")
    );
    assert!(sides[1]["views"][0]["drawing"]["Ok"].is_object());
}

#[test]
fn the_page_replaces_neither_the_input_nor_the_result() {
    let scratch = Scratch::with(&[("in.clif", SAMPLE)]);
    scratch.expect(2, &["opt", "in.clif", "--html", "./in.clif"]);
    scratch.expect(2, &["opt", "in.clif", "--html", "out", "-o", "out"]);
    scratch.expect(
        2,
        &[
            "opt",
            "in.clif",
            "--html",
            "page.html",
            "--function",
            "%missing",
        ],
    );
    assert_eq!(
        std::fs::read_to_string(scratch.path("in.clif")).unwrap(),
        SAMPLE
    );
}

#[test]
fn a_graph_with_very_many_paths_is_drawn() {
    let diamond = |n: usize| {
        let [top, left, right, next] = [1, 2, 3, 4].map(|place| 3 * n + place);
        format!(
            "block{top}:\nv{top} = load.i64 v0\nbrif v{top}, block{left}, block{right}\n\
             block{left}:\nstore.i64 v0, v0+8\njump block{next}\nblock{right}:\nstore.i64 v0, v0+1\njump block{next}\n"
        )
    };
    let diamonds: String = (0..38).map(diamond).collect();
    let text = format!(
        "function %f(i64) {{\nblock0(v0: i64):\njump block1\n{diamonds}block115:\njump block1\n}}\n"
    );
    let scratch = Scratch::with(&[("in.clif", &text)]);
    scratch.expect(0, &["opt", "in.clif", "--html", "page.html"]);
    let drawing = &data(&scratch)["functions"][0]["sides"][0]["views"][0]["drawing"]["Ok"];
    assert_eq!(drawing["arrows"].as_array().unwrap().len(), 4 * 38 + 2);
}
