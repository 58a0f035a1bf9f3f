//! `gatelift fuzz`

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use gatelift::Pass;
use serde::{Deserialize, Serialize};

use super::{Verdict, use_threads};
use crate::differential::Fault;
use crate::fuzz::Fuzzer;
use crate::native::workers::Workers;
use crate::optimize::Options;
use crate::terminal;
use crate::text;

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
}

#[derive(Default, Serialize, Deserialize)]
struct Tally {
    programs: u64,
    /// Those for which no call could be compared.
    unexercised: u64,
    /// By pass, and by kind of rewrite or else "": the programs in which it happened.
    reach: BTreeMap<String, BTreeMap<String, u64>>,
    faults: Vec<(u64, Fault)>,
}

pub fn run(args: Args) -> Result<Verdict> {
    use_threads(1);
    let fuzzer = Fuzzer::new(args.options.clone())?;
    if args.print {
        return text::write(None, &fuzzer.case(args.seed).to_filetest("")).map(|()| Verdict::Passed);
    }
    let count = args.count.unwrap_or(if args.seconds.is_some() { u64::MAX } else { 10_000 });
    let (end, started) = (args.seed.saturating_add(count), Instant::now());
    let is_in_time = |_: &_| args.seconds.is_none_or(|seconds| started.elapsed().as_secs() < seconds.into());
    let batches = (args.seed..end)
        .step_by(BATCH as usize)
        .map(|start| start..end.min(start.saturating_add(BATCH)))
        .take_while(is_in_time);

    let (workers, bar) = (
        Workers { processes: args.options.jobs(), patience: Duration::from_secs(300) },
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
        total.add(result.unwrap_or_else(|cause| Tally {
            programs: 1,
            faults: vec![(seeds.start, Fault::new("death", cause))],
            ..Tally::default()
        }));
        true
    })?;
    bar.finish_and_clear();

    total.print_reach();
    total.faults.sort_by_key(|&(seed, _)| seed);
    for (seed, fault) in &total.faults {
        let path = args.output.join(format!("fuzz-{seed}.clif"));
        std::fs::create_dir_all(&args.output)?;
        text::write(Some(&path), &fuzzer.case(*seed).to_filetest(&fault.description))?;
        println!(
            "FAIL seed {seed}: {}\n    shrink it with: gatelift reduce {}",
            fault.description,
            path.display()
        );
    }
    let failed = total.faults.len() as u64;
    println!(
        "{} passed, {failed} failed, {} skipped",
        total.programs - failed - total.unexercised,
        total.unexercised
    );
    Ok(if failed == 0 { Verdict::Passed } else { Verdict::Failed })
}

impl Tally {
    fn of(fuzzer: &Fuzzer, seeds: Range<u64>, keeps_going: bool) -> Self {
        let mut tally = Self::default();
        for seed in seeds {
            tally.programs += 1;
            match fuzzer.case(seed).judge() {
                Ok(judgement) if judgement.compared == 0 => tally.unexercised += 1,
                Ok(judgement) => {
                    let kinds = judgement
                        .report
                        .statistics()
                        .iter()
                        .flat_map(|statistic| [(statistic.pass, ""), (statistic.pass, statistic.what)]);
                    for (pass, what) in kinds.collect::<std::collections::BTreeSet<_>>() {
                        *tally
                            .reach
                            .entry(pass.to_owned())
                            .or_default()
                            .entry(what.to_owned())
                            .or_default() += 1;
                    }
                }
                Err(fault) => tally.faults.push((seed, fault)),
            }
            if !keeps_going && !tally.faults.is_empty() {
                break;
            }
        }
        tally
    }

    fn add(&mut self, other: Self) {
        self.programs += other.programs;
        self.unexercised += other.unexercised;
        self.faults.extend(other.faults);
        for (pass, kinds) in other.reach {
            let totals = self.reach.entry(pass).or_default();
            kinds.into_iter().for_each(|(what, programs)| *totals.entry(what).or_default() += programs);
        }
    }

    fn print_reach(&self) {
        println!("{:>9}  pass", "programs");
        for pass in Pass::all().iter().map(Pass::name) {
            let Some(kinds) = self.reach.get(pass) else {
                println!("{:>9}  {pass} (never reached)", 0);
                continue;
            };
            kinds.iter().for_each(|(what, programs)| {
                println!(
                    "{programs:>9}  {}",
                    if what.is_empty() { pass.to_owned() } else { format!("    {what}") }
                )
            });
        }
    }
}
