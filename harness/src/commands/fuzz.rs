//! `gatelift fuzz`

use std::ops::Range;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::{Score, Verdict, fuzz_cost};
use crate::differential::{Fault, FaultKind};
use crate::fuzz::{Fuzzer, Tally};
use crate::native::workers::Workers;
use crate::optimize::Options;
use crate::threads::use_threads;
use crate::{terminal, text};

/// Programs for each process.
const BATCH: u64 = 100;

#[derive(clap::Args)]
pub struct Args {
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
    let count = args.count.unwrap_or(if args.seconds.is_some() { u64::MAX } else { 10_000 });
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
    let fuzzer = Fuzzer::new(args.options.clone())?;
    if args.print {
        return text::write(None, &fuzzer.case(args.seed).to_filetest("")).map(|()| Verdict::Passed);
    }
    if let Some(obstacle) = fuzzer.targets.obstacle() {
        println!("SKIP {obstacle}");
        return Ok(Score { skipped: args.count.unwrap_or(1), ..Score::default() }.conclude());
    }
    let (end, started) = (args.seed.saturating_add(count), Instant::now());
    let is_in_time = |_: &_| args.seconds.is_none_or(|seconds| started.elapsed().as_secs() < seconds.into());
    let batches = (args.seed..end)
        .step_by(BATCH as usize)
        .map(|start| start..end.min(start.saturating_add(BATCH)))
        .take_while(is_in_time);

    let (workers, bar) = (
        Workers { processes: args.options.jobs(), time_limit: Duration::from_secs(300) },
        terminal::progress_bar(count),
    );
    let (mut total, mut deaths) = (Tally::default(), Vec::new());
    let work = |seeds: &Range<u64>| Tally::of(&fuzzer, seeds.clone(), args.keep_going);
    workers.run(batches, work, |seeds, result| {
        bar.inc(seeds.end - seeds.start);
        match result {
            Ok(tally) => total.add(tally),
            Err(_) => deaths.push(seeds),
        }
        args.keep_going || (total.faults.is_empty() && deaths.is_empty())
    })?;
    // A batch whose process died is repeated one program at a time.
    workers.run(deaths.into_iter().flatten().map(|seed| seed..seed + 1), work, |seeds, result| {
        match result {
            Ok(tally) => total.add(tally),
            Err(cause) => total.faults.push((seeds.start, Fault::new(FaultKind::Death, cause))),
        }
        true
    })?;
    bar.finish_and_clear();

    total.print_reach();
    fuzzer
        .targets
        .left_out()
        .iter()
        .for_each(|obstacle| println!("only compiled for one of the targets: {obstacle}"));
    total.faults.sort_by_key(|&(seed, _)| seed);
    for (seed, fault) in &total.faults {
        let path = args.output.join(format!("fuzz-{seed}.clif"));
        std::fs::create_dir_all(&args.output)
            .with_context(|| format!("cannot create {}", args.output.display()))?;
        text::write(Some(&path), &fuzzer.case(*seed).to_filetest(&fault.description))?;
        println!(
            "FAIL seed {seed}: {}\n    shrink it with: gatelift reduce {}",
            fault.description,
            path.display()
        );
    }
    Ok(Score { passed: total.passed, failed: total.faults.len() as u64, skipped: total.unexercised }
        .conclude())
}
