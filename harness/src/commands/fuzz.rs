//! `gatelift fuzz`

use std::ops::Range;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

use super::{Score, Verdict, fuzz_cost};
use crate::fuzz::{self, Fuzzer, Isolation, Tally};
use crate::native::workers::Workers;
use crate::optimize::Options;
use crate::threads::use_threads;
use crate::{terminal, text};

const BATCH_TIME_LIMIT: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
pub struct Args {
    /// CLIF files, or folders of them, whose functions are also mutated and spliced
    #[arg(conflicts_with = "cost")]
    paths: Vec<PathBuf>,
    /// The seed of the first program; each of the others has the next
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many programs to try [default: 10000, or no limit with --seconds]
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Stop after about this long
    #[arg(long, value_name = "N")]
    seconds: Option<u32>,
    /// Go on after a fault
    #[arg(long)]
    keep_going: bool,
    /// Give every generated program random true attributes [default: two in five]
    #[arg(long, conflicts_with = "cost")]
    with_attributes: bool,
    /// Print the program of --seed as a filetest, and stop
    #[arg(long)]
    print: bool,
    /// Where to save the programs that fail
    #[arg(short, long, value_name = "FOLDER", default_value = ".")]
    output: PathBuf,
    /// Without -O or --passes, each program gets a level or a random order of passes
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    cost: fuzz_cost::Args,
}

pub fn run(args: Args) -> Result<Verdict> {
    use_threads(1);
    let count = args.count.unwrap_or(if args.seconds.is_some() {
        u64::MAX
    } else {
        10_000
    });
    ensure!(
        args.options.attributes.is_none() || !args.paths.is_empty(),
        "--attributes is for the files to mutate, and none is named; generated programs have their own"
    );
    if args.cost.cost {
        let campaign = fuzz_cost::Campaign {
            seeds: args.seed..args.seed.saturating_add(count),
            seconds: args.seconds,
            keeps_going: args.keep_going,
            prints: args.print,
            output: &args.output,
            options: &args.options,
        };
        return fuzz_cost::run(&args.cost, campaign);
    }
    let mut fuzzer = Fuzzer::new(args.options.clone())?;
    fuzzer.needs_attributes = args.with_attributes;
    fuzzer.read_library(&args.paths)?;
    if args.print {
        return text::write(None, &fuzzer.replay(args.seed)?.to_filetest(""))
            .map(|()| Verdict::Passed);
    }
    if let Some(obstacle) = fuzzer.targets.obstacle() {
        println!("SKIP {obstacle}");
        return Ok(Score {
            skipped: args.count.unwrap_or(1),
            ..Score::default()
        }
        .conclude());
    }
    let mut total = try_seeds(&fuzzer, &args, count)?;

    total.print_reach();
    for obstacle in fuzzer.targets.left_out() {
        println!("only compiled for one of the targets: {obstacle}");
    }
    total.failures.sort_by_key(|failure| failure.seed);
    for failure in &total.failures {
        let path = text::save(
            &args.output,
            &format!("fuzz-{}.clif", failure.seed),
            &failure.filetest,
        )?;
        println!(
            "FAIL seed {}: {}\n    shrink it with: gatelift reduce {}",
            failure.seed,
            failure.description,
            path.display()
        );
    }
    Ok(Score {
        passed: total.passed,
        failed: total.failures.len() as u64,
        skipped: total.unexercised,
    }
    .conclude())
}

/// Gives each batch of seeds a process of its own.
fn try_seeds(fuzzer: &Fuzzer, args: &Args, count: u64) -> Result<Tally> {
    let started = Instant::now();
    let is_in_time = |_: &_| {
        args.seconds
            .is_none_or(|seconds| started.elapsed().as_secs() < seconds.into())
    };
    let batches = fuzz::batches(args.seed..args.seed.saturating_add(count)).take_while(is_in_time);
    let work = |isolation| {
        move |seeds: &Range<u64>| {
            fuzzer
                .try_batch(seeds.clone(), isolation, args.keep_going)
                .map_err(|error| format!("{error:#}"))
        }
    };

    let bar = terminal::progress_bar(count);
    let mut total = Tally::default();
    let mut dead_batches = Vec::new();
    let workers = Workers {
        processes: args.options.jobs(),
        time_limit: BATCH_TIME_LIMIT,
    };
    workers.run(batches, work(Isolation::None), |seeds, result| {
        bar.inc(seeds.end - seeds.start);
        match result.flatten() {
            Ok(tally) => total.add(tally),
            Err(_) => dead_batches.push(seeds),
        }
        args.keep_going || (total.failures.is_empty() && dead_batches.is_empty())
    })?;

    // A batch whose process died is repeated with a process for each program.
    let mut error = None;
    let workers = Workers {
        time_limit: 10 * BATCH_TIME_LIMIT,
        ..workers
    };
    workers.run(
        dead_batches,
        work(Isolation::EachProgram),
        |seeds, result| {
            match result.flatten() {
                Ok(tally) => total.add(tally),
                Err(cause) => {
                    error = Some(anyhow!(
                        "the fuzzer itself fails on the seeds {seeds:?}: {cause}"
                    ))
                }
            }
            error.is_none()
        },
    )?;
    bar.finish_and_clear();
    error.map_or(Ok(total), Err)
}
