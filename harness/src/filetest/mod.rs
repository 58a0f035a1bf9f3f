//! Runs one filetest, as `clif-util test` would.

mod calls;
mod check;
mod expect;
mod passes;
mod promise;
mod stock;

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use cranelift_reader::{Feature, ParseOptions, TestCommand};
use serde::{Deserialize, Serialize};

use self::expect::Blessings;
use crate::optimize::{Optimized, Options};
use crate::terminal;
use crate::text::{ClifFile, Source, UnsupportedTarget};

pub struct Settings<'a> {
    pub options: &'a Options,
    /// The file of `--attributes`.
    pub attributes: Option<&'a Source>,
    /// Whether to hold every file to the promise, and not just those that say `test gatelift`.
    pub optimizes: bool,
    pub blesses: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Findings {
    pub failure: Option<String>,
    /// Why one of the file's tests could not run at all.
    pub skip: Option<String>,
    /// How stock Cranelift's `precise-output` differs, in a file that is being held to the promise.
    pub stock_failure: Option<String>,
    /// Why a test that did run left out some of its targets.
    pub targets_left_out: BTreeSet<String>,
    /// From `; print:` lines.
    pub printed: String,
    pub diagnostics: String,
}

/// A file under test.
struct Trial<'a> {
    file: &'a ClifFile<'a>,
    settings: &'a Settings<'a>,
    findings: &'a mut Findings,
    blessings: Blessings,
    /// What each way of optimising the file gave, and its name. The file's calls must agree on all.
    variants: Vec<(String, Optimized)>,
}

pub fn run(path: &Path, settings: &Settings) -> Findings {
    let mut findings = Findings::default();
    match run_file(path, settings, &mut findings) {
        Err(error) if error.is::<UnsupportedTarget>() => {
            findings.skip = Some("Cranelift has no such target".to_owned())
        }
        Err(error) => findings.failure = Some(format!("{error:#}")),
        Ok(()) => {}
    }
    findings
}

fn run_file(path: &Path, settings: &Settings, findings: &mut Findings) -> Result<()> {
    let source = Source::read(path)?;
    let mut file = ClifFile::parse(
        &source,
        ParseOptions {
            machine_code_cfg_info: true,
            ..ParseOptions::default()
        },
    )?;
    for warning in file.read_attributes(settings.attributes)? {
        findings.diagnostics += &terminal::warning_line(warning);
    }
    let commands = &file.parsed.commands;
    if let Some(Feature::With(name)) = file
        .parsed
        .features
        .iter()
        .find(|feature| matches!(feature, Feature::With(_)))
    {
        findings.skip = Some(format!("it needs the feature `{name}`"));
        return Ok(());
    }
    ensure!(!commands.is_empty(), "it has no `test` line");
    ensure!(file.functions().len() != 0, "it has no function");
    if commands
        .iter()
        .any(|command| !matches!(command.command, "verifier" | "cat" | "print-cfg"))
    {
        file.verify()?;
    }

    let mut trial = Trial {
        file: &file,
        settings,
        findings,
        blessings: Blessings::default(),
        variants: Vec::new(),
    };
    let (own, others): (Vec<_>, Vec<_>) = commands
        .iter()
        .partition(|command| command.command == "gatelift");
    own.into_iter()
        .try_for_each(|command| trial.run_command(command))?;
    // An error here waits, so that a file which fails without any optimisation is reported as that.
    let promise = if settings.optimizes {
        trial.hold_to_promise()
    } else {
        Ok(())
    };
    others
        .into_iter()
        .try_for_each(|command| trial.run_command(command))?;
    trial.blessings.apply(path, &source)?;
    promise
}

impl Trial<'_> {
    fn run_command(&mut self, command: &TestCommand) -> Result<()> {
        let result = match command.command {
            "gatelift" => self.test_passes(command),
            "check" => self.test_check(command),
            "cat" => self.test_cat(command),
            "verifier" => self.test_verifier(command),
            "optimize" => self.test_optimize(command),
            "compile" => self.test_compile(command),
            "interpret" => self.test_interpret(command),
            "run" => self.test_run(command),
            other => {
                self.findings.skip = Some(format!("`test {other}` is not supported"));
                Ok(())
            }
        };
        result.with_context(|| command.to_string().trim_end().to_owned())
    }
}

/// Which of `known` the command has. Any other option is an error.
fn flags<const N: usize>(command: &TestCommand, known: [&str; N]) -> Result<[bool; N]> {
    let given: Vec<_> = command.options.iter().map(ToString::to_string).collect();
    given.iter().try_for_each(|option| {
        known
            .contains(&&**option)
            .then_some(())
            .with_context(|| format!("unknown option `{option}`"))
    })?;
    Ok(known.map(|name| given.iter().any(|option| option == name)))
}
