//! `gatelift fuzz --cost`

use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::{Score, Verdict};
use crate::fuzz::cost::{CostFuzzer, Finding};
use crate::native::workers::Workers;
use crate::optimize::Options;
use crate::{terminal, text};

/// A fragment that takes longer than this has run away.
const TIME_LIMIT: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Fuzzing for cost")]
pub struct Args {
    /// Look for steps, memory or output that grow faster than the input, instead of for wrong
    /// results
    #[arg(long)]
    pub cost: bool,
    /// Repeat each fragment this many times, and ten times as many
    #[arg(long, value_name = "N", default_value_t = 20, requires = "cost", value_parser = clap::value_parser!(u32).range(2..=1000))]
    repeats: u32,
    /// Also fail if the passes and Cranelift take over ten times as long as Cranelift alone, plus
    /// 0.1 s
    #[arg(long, requires = "cost")]
    timed: bool,
}

/// What the flags that all fuzzing shares have asked for.
pub struct Campaign<'a> {
    pub seeds: Range<u64>,
    pub seconds: Option<u32>,
    pub keeps_going: bool,
    pub prints: bool,
    pub output: &'a Path,
    pub options: &'a Options,
}

pub fn run(args: &Args, campaign: Campaign) -> Result<Verdict> {
    let fuzzer = CostFuzzer::new(campaign.options.clone(), args.repeats, args.timed)?;
    if campaign.prints {
        let seed = campaign.seeds.start;
        text::write(
            None,
            &fuzzer
                .case(seed, args.repeats)
                .to_filetest(&CostFuzzer::describe(seed)),
        )?;
        return Ok(Verdict::Passed);
    }

    let started = Instant::now();
    let is_in_time = |_: &u64| {
        campaign
            .seconds
            .is_none_or(|seconds| started.elapsed().as_secs() < seconds.into())
    };
    let workers = Workers {
        processes: campaign.options.jobs(),
        time_limit: TIME_LIMIT,
    };
    let bar = terminal::progress_bar(campaign.seeds.end - campaign.seeds.start);
    let mut passed = 0;
    let mut findings = Vec::new();
    let finish = |seed, result| {
        bar.inc(1);
        match result {
            Ok(None) => passed += 1,
            Ok(Some(finding)) => findings.push((seed, finding)),
            Err(description) => findings.push((
                seed,
                Finding {
                    description,
                    repeats: fuzzer.full_repeats(),
                },
            )),
        }
        campaign.keeps_going || findings.is_empty()
    };
    workers.run(
        campaign.seeds.clone().take_while(is_in_time),
        |&seed| fuzzer.examine(seed),
        finish,
    )?;
    bar.finish_and_clear();

    findings.sort_by_key(|&(seed, _)| seed);
    for (
        seed,
        Finding {
            description,
            repeats,
        },
    ) in &findings
    {
        let comment = format!("{description}\n{}", CostFuzzer::describe(*seed));
        let filetest = fuzzer.case(*seed, *repeats).to_filetest(&comment);
        let path = text::save(campaign.output, &format!("cost-{seed}.clif"), &filetest)?;
        println!("FAIL seed {seed}, repeated {repeats} times: {description}");
        println!(
            "    see which pass with: gatelift opt --stats {}",
            path.display()
        );
    }
    Ok(Score {
        passed,
        failed: findings.len() as u64,
        skipped: 0,
    }
    .conclude())
}
