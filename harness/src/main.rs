//! The `gatelift` command line.
//!
//! It judges the passes by running code, and shares no reasoning with them.

mod commands;
mod compile;
mod differential;
mod filetest;
mod fuzz;
mod interpret;
mod native;
mod optimize;
mod outcome;
mod panics;
mod reduce;
mod text;
mod views;
mod workers;
mod world;

use std::process::ExitCode;

use clap::Parser;
use commands::Verdict;

/// An optimising tier for Cranelift.
#[derive(Parser)]
#[command(
    name = "gatelift",
    version,
    after_help = "Exit status: 0 for success, 1 if a test, check or call failed, 2 for bad usage or input."
)]
enum Command {
    /// Optimise a .clif file
    Opt(commands::opt::Args),
    /// Optimise a .clif file, compile it and call a function
    Run(commands::run::Args),
    /// Run filetests
    Test(commands::test::Args),
    /// Run each function before and after optimising, on generated arguments, and compare
    Check(commands::check::Args),
    /// Look for a wrong rewrite in random programs
    Fuzz(commands::fuzz::Args),
    /// Name the wrong rewrite in a failing file, and shrink the file
    Reduce(commands::reduce::Args),
    /// Print an analysis of a .clif file
    Show(commands::show::Args),
}

fn main() -> ExitCode {
    // SAFETY: no other thread exists yet. With the default action, a closed pipe ends the program quietly.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
    let result = match Command::parse() {
        Command::Opt(args) => commands::opt::run(args),
        Command::Run(args) => commands::run::run(args),
        Command::Test(args) => commands::test::run(args),
        Command::Check(args) => commands::check::run(args),
        Command::Fuzz(args) => commands::fuzz::run(args),
        Command::Reduce(args) => commands::reduce::run(args),
        Command::Show(args) => commands::show::run(args),
    };
    match result {
        Ok(Verdict::Passed) => ExitCode::SUCCESS,
        Ok(Verdict::Failed) => ExitCode::from(1),
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}
