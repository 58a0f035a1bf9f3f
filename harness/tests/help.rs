//! What the command says about itself.

mod support;

use support::Scratch;

#[test]
fn each_command_has_an_example_of_itself() {
    let scratch = Scratch::with(&[]);
    let help = scratch.expect(0, &["--help"]);
    let commands = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .take_while(|line| !line.is_empty());
    let names: Vec<_> = commands
        .filter_map(|line| line.split_whitespace().next())
        .filter(|&name| name != "help")
        .collect();
    assert!(names.len() >= 10, "{help}");
    for name in names {
        assert!(
            scratch
                .expect(0, &[name, "--help"])
                .contains(&format!("\n      gatelift {name}")),
            "{name}"
        );
    }
}

#[test]
fn the_version_names_cranelifts() {
    assert!(
        Scratch::with(&[])
            .expect(0, &["--version"])
            .contains(&format!("(Cranelift {})", cranelift_codegen::VERSION))
    );
}

#[test]
fn passes_are_listed_completed_and_suggested() {
    let scratch = Scratch::with(&[]);
    assert_eq!(
        scratch.expect(0, &["passes"]).lines().count(),
        gatelift::Pass::all().len()
    );
    for shell in ["bash", "zsh", "fish"] {
        assert!(
            scratch
                .expect(0, &["completions", shell])
                .contains("partial-unroll"),
            "{shell}"
        );
    }
    assert!(
        scratch
            .run(&["opt", "-", "--skip", "vectorise"])
            .stderr
            .contains("did you mean `vectorize`?")
    );
    assert!(
        scratch
            .run(&["opt", "-", "--skip", "faster"])
            .stderr
            .contains("`gatelift passes` lists them")
    );
}

#[test]
fn colour_is_for_terminals_and_never_under_no_color() {
    let is_coloured = |variables: &[&str]| {
        let mut command = Scratch::with(&[]).command(&["opt", "missing.clif"]);
        command
            .current_dir(".")
            .env_clear()
            .envs(variables.iter().map(|name| (name, "1")));
        command.output().unwrap().stderr.contains(&0x1b)
    };
    assert_eq!(
        [
            &[][..],
            &["CLICOLOR_FORCE"],
            &["CLICOLOR_FORCE", "NO_COLOR"]
        ]
        .map(is_coloured),
        [false, true, false]
    );
}

#[test]
fn required_passes_are_marked_and_cannot_be_skipped() {
    let scratch = Scratch::with(&[(
        "skips.clif",
        "test gatelift skip=wide-stores\nfunction %f() {\nblock0:\nreturn\n}\n",
    )]);
    let listing = scratch.expect(0, &["passes"]);
    for (pass, line) in gatelift::Pass::all().iter().zip(listing.lines()) {
        assert_eq!(line.ends_with("(required)"), pass.is_required(), "{line}");
    }

    let refusal = "`wide-stores` cannot be skipped: it is required";
    let output = scratch.run(&["opt", "-", "--skip", "gvn,wide-stores"]);
    assert_eq!(output.status, Some(2), "{output:?}");
    assert!(output.stderr.contains(refusal), "{output:?}");
    let output = scratch.run(&["test", "skips.clif"]);
    assert_eq!(output.status, Some(1), "{output:?}");
    assert!(
        output.stdout.contains(refusal) || output.stderr.contains(refusal),
        "{output:?}"
    );
}
