//! `gatelift test`

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

use super::{Score, Verdict};
use crate::attributes::Reader;
use crate::filetest::{self, Findings, Settings};
use crate::native::workers::Workers;
use crate::optimize::Options;
use crate::terminal;
use crate::text::{self, Source};

#[derive(clap::Args)]
pub struct Args {
    /// Filetests, or folders to search for .clif files
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Also check that optimising each file keeps it valid, compilable and right
    #[arg(long)]
    optimize: bool,
    /// Rewrite the comments that `precise-output` compares with [also: CRANELIFT_TEST_BLESS=1]
    #[arg(long)]
    bless: bool,
    /// List the files that pass too, and the targets left out of them
    #[arg(short, long)]
    verbose: bool,
    /// Fail a file that takes longer than this
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = clap::value_parser!(u32).range(1..))]
    timeout: u32,
    #[command(flatten)]
    options: Options,
}

pub fn run(args: Args) -> Result<Verdict> {
    let files = text::find_files(&args.paths)?;
    let blesses =
        args.bless || std::env::var("CRANELIFT_TEST_BLESS").is_ok_and(|value| value == "1");
    let attributes = args
        .options
        .attributes
        .as_deref()
        .map(Source::read)
        .transpose()?;
    // A malformed file is bad input, and not a failure of each test.
    if let Some(source) = &attributes {
        Reader::default().read_file(source)?;
    }
    let settings = Settings {
        attributes: attributes.as_ref(),
        options: &args.options,
        optimizes: args.optimize,
        blesses,
    };
    let workers = Workers {
        processes: args.options.jobs(),
        time_limit: Duration::from_secs(args.timeout.into()),
    };
    let (bar, mut results) = (terminal::progress_bar(files.len() as u64), BTreeMap::new());
    workers.run(
        &files,
        |path| filetest::run(path, &settings),
        |path, result| {
            results.insert(
                path,
                result.unwrap_or_else(|cause| Findings {
                    failure: Some(cause),
                    ..Findings::default()
                }),
            );
            bar.inc(1);
            true
        },
    )?;
    bar.finish_and_clear();

    let mut score = Score::default();
    let mut left_out = BTreeMap::<_, u32>::new();
    for (
        path,
        Findings {
            failure,
            skip,
            stock_failure,
            targets_left_out,
            printed,
            diagnostics,
        },
    ) in results
    {
        print!("{printed}");
        eprint!("{diagnostics}");
        let path = path.display();
        if let Some(failure) = failure {
            score.failed += 1;
            println!(
                "{} {path}: {failure}\n",
                terminal::painted(terminal::BAD, "FAIL")
            );
        } else if let Some(failure) = stock_failure {
            score.skipped += 1;
            println!(
                "STOCK {path}: it keeps the promise, but fails with stock Cranelift {} alone: {failure}\n",
                cranelift_codegen::VERSION
            );
        } else if let Some(reason) = skip {
            score.skipped += 1;
            println!(
                "{} {path}: {reason}",
                terminal::painted(terminal::DOUBTFUL, "SKIP")
            );
        } else {
            score.passed += 1;
            if args.verbose {
                println!(
                    "PASS {path}{}",
                    targets_left_out
                        .iter()
                        .map(|reason| format!("; in part skipped: {reason}"))
                        .collect::<String>()
                );
            }
            targets_left_out
                .into_iter()
                .for_each(|reason| *left_out.entry(reason).or_default() += 1);
        }
    }
    left_out.iter().for_each(|(reason, files)| {
        println!("skipped one of the targets in {files} of the files that passed: {reason}")
    });
    Ok(score.conclude())
}
