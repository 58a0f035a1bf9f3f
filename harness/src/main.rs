//! The `gatelift` command line.
//!
//! It judges the passes by running code, and shares no reasoning with them.

#![deny(unsafe_code)]

mod attributes;
mod clif;
mod commands;
mod compile;
mod differential;
mod emulate;
mod explorer;
mod filetest;
mod fuzz;
mod interpret;
mod native;
mod optimize;
mod outcome;
mod panics;
mod reduce;
mod runnable;
mod stage;
mod targets;
mod terminal;
mod text;
mod threads;
mod timing;
mod version;
mod views;

use std::process::ExitCode;
use std::sync::LazyLock;

use clap::{CommandFactory, Parser};
use commands::Verdict;

static VERSION: LazyLock<String> = LazyLock::new(|| {
    format!(
        "{} (Cranelift {})",
        env!("CARGO_PKG_VERSION"),
        cranelift_codegen::VERSION
    )
});

/// Each is what an example does, and its arguments.
macro_rules! examples {
    ($($what:literal: $arguments:literal,)*) => {
        concat!("Examples:", $("\n  ", $what, "\n      gatelift ", $arguments),*)
    };
}

/// An optimising tier for Cranelift.
#[derive(Parser)]
#[command(name = "gatelift", version = VERSION.as_str(), after_help = concat!(
    examples! {
        "What would it gain on my code?": "bench code.clif --call '%f(1000)'",
        "Why did it optimise this, or not?": "opt code.clif -o fast.clif --html page.html",
    },
    "\n\nExit status: 0 for success, 1 if a test, check or call failed, 2 for bad usage or input."
))]
enum Command {
    /// Optimise a .clif file
    #[command(after_help = examples! {
        "Say what was done, and what was not": "opt code.clif -o fast.clif --remarks",
        "Inline and remove all that is not exported": "opt code.clif --exports-file exports.txt",
        "With what the host knows of its functions and data": "opt code.clif --attributes host.toml",
        "Step through the passes in a browser": "opt code.clif -o fast.clif --html page.html --function %f",
    })]
    Opt(commands::opt::Args),
    /// Time a file's functions before and after optimising
    #[command(after_help = examples! {
        "Time the calls of the `; run:` lines": "bench code.clif",
        "Time one call, with the cheap tier": "bench code.clif --call '%f(1000)' -O1 --format json",
    })]
    Bench(commands::bench::Args),
    /// Optimise a .clif file, compile it and call a function
    #[command(after_help = examples! {
        "Print two calls' results or traps": "run code.clif '%f(1, 2)' '%g(0x1.8p0)'",
    })]
    Run(commands::run::Args),
    /// Print an analysis of a .clif file
    #[command(after_help = examples! {
        "Which loops are parallel?": "show dependences code.clif",
        "Draw a function with Graphviz": "show cfg code.clif --function %f --format dot | dot -Tsvg > f.svg",
    })]
    Show(commands::show::Args),
    /// List the passes
    #[command(after_help = examples! { "Find the passes on loops": "passes | grep loop", })]
    Passes,
    /// Run filetests
    #[command(after_help = examples! {
        "As clif-util test does": "test filetests",
        "Also hold each file to the promise": "test --optimize filetests",
    })]
    Test(commands::test::Args),
    /// Run each function before and after optimising, on generated arguments, and compare
    #[command(after_help = examples! { "Try a thousand calls of each function": "check code.clif --inputs 1000", })]
    Check(commands::check::Args),
    /// Look for a wrong rewrite in random and mutated programs
    #[command(after_help = examples! {
        "For a minute": "fuzz --seconds 60",
        "Mutate your own code as well": "fuzz code.clif --count 5000",
        "On another target, under qemu-user": "fuzz --target s390x",
        "With two passes only": "fuzz --count 5000 --passes slots,gvn",
        "Look for a cost that grows faster than the input": "fuzz --cost --count 500",
    })]
    Fuzz(commands::fuzz::Args),
    /// Name the wrong rewrite in a failing file, and shrink the file
    #[command(after_help = examples! { "Make a filetest of a file that check fails": "reduce code.clif -o small.clif", })]
    Reduce(commands::reduce::Args),
    /// Print a script that completes commands, flags and passes
    #[command(after_help = examples! {
        "For Bash": "completions bash > ~/.local/share/bash-completion/completions/gatelift",
        "For fish": "completions fish > ~/.config/fish/completions/gatelift.fish",
    })]
    Completions { shell: clap_complete::Shell },
}

fn main() -> ExitCode {
    native::end_on_closed_pipe();
    let result = match Command::parse() {
        Command::Opt(args) => commands::opt::run(args),
        Command::Bench(args) => commands::bench::run(args),
        Command::Run(args) => commands::run::run(args),
        Command::Show(args) => commands::show::run(args),
        Command::Passes => commands::describe::passes(),
        Command::Test(args) => commands::test::run(args),
        Command::Check(args) => commands::check::run(args),
        Command::Fuzz(args) => commands::fuzz::run(args),
        Command::Reduce(args) => commands::reduce::run(args),
        Command::Completions { shell } => {
            commands::describe::completions(shell, Command::command())
        }
    };
    native::helper::end_all();
    match result {
        Ok(Verdict::Passed) => ExitCode::SUCCESS,
        Ok(Verdict::Failed) => ExitCode::from(1),
        Err(error) => {
            terminal::error(format_args!("{error:#}"));
            ExitCode::from(2)
        }
    }
}
