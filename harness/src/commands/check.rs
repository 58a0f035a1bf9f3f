//! `gatelift check`

use std::path::PathBuf;

use anyhow::Result;

use super::{Score, Verdict};
use crate::differential::{Case, Examination, Sampling, examine_all};
use crate::optimize::Options;
use crate::text::{self, Source};
use crate::threads::use_threads;

#[derive(clap::Args)]
pub struct Args {
    /// .clif files, or folders to search for them
    #[arg(required = true, value_name = "FILE")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    sampling: Sampling,
    /// List the functions that agree too
    #[arg(short, long)]
    verbose: bool,
    #[command(flatten)]
    options: Options,
}

pub fn run(
    Args {
        paths,
        sampling,
        verbose,
        options,
    }: Args,
) -> Result<Verdict> {
    use_threads(1);
    let mut score = Score::default();
    for path in text::find_files(&paths)? {
        let source = Source::read(&path)?;
        let file = options.load(&source)?;
        let cases = Case::of_file(&file, options.clone(), options.visibilities(&file)?)?;
        for obstacle in cases.obstacles {
            score.skipped += 1;
            println!("SKIP {}: {obstacle}", source.name);
        }
        for case in cases.runnable {
            let case = case.for_speed()?;
            for (position, examination) in examine_all(&case, &file.calls()?, sampling)? {
                let name = format!(
                    "{}: {}{}",
                    source.name,
                    case.functions[position].name,
                    case.place()
                );
                match examination {
                    Examination::Agrees(calls) => {
                        score.passed += 1;
                        if verbose {
                            println!("PASS {name}: the same on {calls} calls");
                        }
                    }
                    Examination::NotExercised(reason) => {
                        score.skipped += 1;
                        println!("SKIP {name}: not exercised: {reason}");
                    }
                    Examination::Differs(fault, _) => {
                        score.failed += 1;
                        println!("FAIL {}: {}", source.name, fault.description);
                    }
                }
            }
        }
    }
    Ok(score.conclude())
}
