//! Runs the examples in the README and in `docs/`.
//!
//! A `console` block is a command after `$ `, and its output, in which `…` stands for anything. Its
//! standard input is the `clif` block before it.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn pages() -> impl Iterator<Item = (PathBuf, String)> {
    let docs = std::fs::read_dir(root().join("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let paths = docs
        .filter(|path| path.extension().is_some_and(|it| it == "md"))
        .chain([root().join("README.md")]);
    paths.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap()))
}

fn matches(pattern: &str, text: &str) -> bool {
    let [pattern, text] =
        [pattern, text].map(|text| text.split_whitespace().collect::<Vec<_>>().join(" "));
    let pieces: Vec<_> = pattern.split('…').collect();
    let [first, middle @ .., last] = &pieces[..] else {
        return pattern == text;
    };
    let rest = middle.iter().fold(text.strip_prefix(first), |rest, piece| {
        Some(rest?.split_once(piece)?.1)
    });
    rest.is_some_and(|rest| rest.ends_with(last))
}

fn run(command: &str, input: &str) -> String {
    let script = format!("gatelift() {{ \"$GATELIFT\" \"$@\"; }}; exec 2>&1; {command}");
    let mut shell = Command::new("sh");
    shell
        .args(["-c", &script])
        .env("GATELIFT", env!("CARGO_BIN_EXE_gatelift"))
        .current_dir(root());
    let mut child = shell
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap()
}

#[test]
fn each_example_prints_what_its_page_says() {
    let mut count = 0;
    for (path, page) in pages() {
        let mut input = "";
        for (language, body) in page
            .split("```")
            .skip(1)
            .step_by(2)
            .filter_map(|block| block.split_once('\n'))
        {
            match (
                language,
                body.strip_prefix("$ ")
                    .and_then(|body| body.split_once('\n')),
            ) {
                ("clif", _) => input = body,
                ("console", Some((command, expected))) => {
                    let output = run(command, input);
                    assert!(
                        matches(expected, &output),
                        "{}: `{command}` prints\n{output}",
                        path.display()
                    );
                    count += 1;
                }
                _ => {}
            }
        }
    }
    assert!(count > gatelift::Pass::all().len());
}

#[test]
fn each_pass_is_described_and_has_an_example() {
    let read = |name| std::fs::read_to_string(root().join("docs").join(name)).unwrap();
    for pass in gatelift::Pass::all().iter().map(gatelift::Pass::name) {
        assert!(
            read("passes.md").contains(&format!("| [`{pass}`](pass-examples.md#{pass}) |")),
            "{pass}"
        );
        assert!(
            read("pass-examples.md").contains(&format!("\n## {pass}\n")),
            "{pass}"
        );
    }
}

#[test]
fn each_link_leads_somewhere() {
    for (path, page) in pages() {
        let links = page
            .split("](")
            .skip(1)
            .filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://") && !link.contains(' ')) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                path.clone()
            } else {
                path.with_file_name(file)
            };
            let has_heading = || {
                let text = std::fs::read_to_string(&target).unwrap().to_lowercase();
                text.lines()
                    .filter(|line| line.starts_with('#'))
                    .any(|line| {
                        line.trim_start_matches(['#', ' '])
                            .replace('\'', "")
                            .replace(' ', "-")
                            == anchor
                    })
            };
            assert!(
                target.exists() && (anchor.is_empty() || has_heading()),
                "{}: {link}",
                path.display()
            );
        }
    }
}

#[test]
fn a_pattern_can_fail() {
    assert!(matches("a … c", "a  b\nc\n") && !matches("a … c", "a b d") && !matches("a", "a b"));
}
