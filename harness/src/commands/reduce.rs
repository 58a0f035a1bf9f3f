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

pub fn run(Args { input, output, sampling, mut options }: Args) -> Result<Verdict> {
    use_threads(1);
    let source = Source::read(&input)?;
    let file = ClifFile::load(&source)?;
    if let Some(command) = file.parsed.commands.iter().find(|command| command.command == "check") {
        command.options.iter().try_for_each(|word| options.apply_test_word(word))?;
    }
    let mut case = Case::of_file(&file, options.clone(), options.test_visibilities(&file)?)?;
    // Cranelift's optimiser can hide a fault that the fuzzer found without it.
    let as_saved = Case { targets: [&[file.host()?], &case.targets[1..]].concat(), ..case.clone() };
    if reduce::fault_of(&as_saved)?.is_some() {
        case = as_saved;
    } else if reduce::fault_of(&case)?.is_none() {
        let is_difference = |(position, examination)| {
            if let Examination::Differs(_, cells) = examination { Some((position, cells)) } else { None }
        };
        let Some((position, cells)) =
            examine_all(&case, &file.calls()?, sampling)?.into_iter().find_map(is_difference)
        else {
            bail!("{} shows no fault, so there is nothing to reduce", source.name)
        };
        let params = &case.functions[position].signature.params;
        case.calls = vec![(position, world::from_cells(&cells, params))];
    }
    let (case, story) = reduce::reduce(case)?;
    eprintln!("{story}");
    text::write(output.as_deref(), &case.to_filetest(&story))?;
    Ok(Verdict::Passed)
}
