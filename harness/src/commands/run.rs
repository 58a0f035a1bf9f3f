//! `gatelift run`

use std::path::PathBuf;

use anyhow::Result;
use gatelift::Visibility;

use super::Verdict;
use crate::native::{self, Executable, Outside};
use crate::optimize::Options;
use crate::outcome::Outcome;
use crate::text::Source;
use crate::threads::use_threads;
use crate::{targets, terminal};

#[derive(clap::Args)]
pub struct Args {
    /// A .clif file, or - for standard input
    input: PathBuf,
    /// The calls to make, as in '%f(1, 2)'
    #[arg(required = true, value_name = "CALL")]
    calls: Vec<String>,
    #[command(flatten)]
    options: Options,
}

pub fn run(
    Args {
        input,
        calls,
        options,
    }: Args,
) -> Result<Verdict> {
    use_threads(options.jobs());
    let source = Source::read(&input)?;
    let file = options.load(&source)?;
    let calls = calls
        .iter()
        .map(|call| file.parse_call(call))
        .collect::<Result<Vec<_>>>()?;
    let mut visibilities = options.visibilities(&file)?;
    calls
        .iter()
        .for_each(|&(position, _)| visibilities[position] = Visibility::Exported);
    let optimized =
        terminal::while_showing("optimising", || options.optimize(&file, &visibilities))?;
    eprint!("{}", options.describe(&optimized.report));

    let entries: Vec<_> = calls
        .iter()
        .filter_map(|&(position, _)| optimized.new_position(position))
        .collect();
    let isa = targets::for_speed(&*file.host()?)?;
    let executable = Executable::link(
        &*isa,
        &optimized.into_functions(),
        &entries,
        Outside::System,
    )?;
    let mut verdict = Verdict::Passed;
    for (entry, (_, arguments)) in entries.into_iter().zip(calls) {
        let outcome = executable.call(entry, &arguments, None);
        native::flush_c_output();
        println!("{outcome}");
        if !matches!(outcome, Outcome::Returned(_)) {
            verdict = Verdict::Failed;
        }
    }
    Ok(verdict)
}
