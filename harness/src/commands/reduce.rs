//! `gatelift reduce`

use std::path::PathBuf;

use anyhow::{Result, bail};

use super::Verdict;
use crate::differential::{Case, Examination, Sampling, examine_all};
use crate::native::world;
use crate::optimize::Options;
use crate::reduce;
use crate::text::{self, ClifFile, Source};
use crate::threads::use_threads;

#[derive(clap::Args)]
pub struct Args {
    /// A file that `fuzz` saved, or one that `check` fails
    input: PathBuf,
    /// Where to write the filetest [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    sampling: Sampling,
    #[command(flatten)]
    options: Options,
}

pub fn run(
    Args {
        input,
        output,
        sampling,
        mut options,
    }: Args,
) -> Result<Verdict> {
    use_threads(1);
    let source = Source::read(&input)?;
    let file = options.load(&source)?;
    if let Some(command) = file
        .parsed
        .commands
        .iter()
        .find(|command| command.command == "check")
    {
        command
            .options
            .iter()
            .try_for_each(|word| options.apply_test_word(word))?;
    }
    let cases = Case::of_file(&file, options.clone(), options.test_visibilities(&file)?)?;
    let with_fewer_features = cases.with_fewer_features()?;
    let candidates = [cases.runnable, with_fewer_features].concat();
    let Some(case) = find_failing(candidates, &file, sampling)? else {
        let obstacles: String = cases
            .obstacles
            .iter()
            .map(|obstacle| format!("; {obstacle}"))
            .collect();
        bail!(
            "{} shows no fault, so there is nothing to reduce{obstacles}",
            source.name
        )
    };
    let (case, story) = reduce::reduce(case)?;
    eprintln!("{story}");
    text::write(output.as_deref(), &case.to_filetest(&story))?;
    Ok(Verdict::Passed)
}

/// The first of the cases that fails, with calls that show it.
fn find_failing(cases: Vec<Case>, file: &ClifFile, sampling: Sampling) -> Result<Option<Case>> {
    for as_saved in cases {
        // Cranelift's optimiser can hide a fault that the fuzzer found without it.
        if reduce::fault_of(&as_saved)?.is_some() {
            return Ok(Some(as_saved));
        }
        let mut case = as_saved.for_speed()?;
        if reduce::fault_of(&case)?.is_some() {
            return Ok(Some(case));
        }
        for (position, examination) in examine_all(&case, &file.calls()?, sampling)? {
            if let Examination::Differs(_, cells) = examination {
                let params = &case.functions[position].signature.params;
                case.calls = vec![(position, world::from_cells(&cells, params))];
                return Ok(Some(case));
            }
        }
    }
    Ok(None)
}
