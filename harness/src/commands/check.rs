//! `gatelift check`

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use gatelift::Visibility;
use serde::{Deserialize, Serialize};

use super::{Verdict, use_threads};
use crate::differential::{self, Case, Fault, Finding, Pair, Patience};
use crate::native::workers::Workers;
use crate::native::world;
use crate::optimize::Options;
use crate::terminal;
use crate::text::{Call, ClifFile, Source};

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

#[derive(clap::Args, Clone, Copy)]
pub struct Sampling {
    /// How many lists of arguments to generate for each function
    #[arg(long, value_name = "N", default_value_t = 100)]
    pub inputs: usize,
    /// Another seed gives other arguments
    #[arg(long, default_value_t = 0)]
    pub seed: u64,
}

#[derive(Serialize, Deserialize)]
pub enum Examination {
    /// On this many calls.
    Agrees(usize),
    NotExercised(String),
    /// With the arguments, as cells.
    Differs(Fault, Vec<u128>),
}

pub fn run(Args { paths, sampling, verbose, options }: Args) -> Result<Verdict> {
    use_threads(1);
    let (mut agreed, mut differed, mut unexercised) = (0, 0, 0);
    for path in super::test::find_files(&paths)? {
        let source = Source::read(&path)?;
        let file = ClifFile::load(&source)?;
        let case = Case::of_file(&file, options.clone(), options.visibilities(&file)?)?;
        let results = examine_all(&case, &file.calls()?, sampling)?;
        for (position, examination) in results {
            let name = format!("{}: {}", source.name, case.functions[position].name);
            match examination {
                Examination::Agrees(calls) => {
                    agreed += 1;
                    if verbose {
                        println!("PASS {name}: the same on {calls} calls");
                    }
                }
                Examination::NotExercised(reason) => {
                    unexercised += 1;
                    println!("SKIP {name}: not exercised: {reason}");
                }
                Examination::Differs(fault, _) => {
                    differed += 1;
                    println!("FAIL {}: {}", source.name, fault.description);
                }
            }
        }
    }
    println!("{agreed} passed, {differed} failed, {unexercised} skipped");
    Ok(if differed == 0 { Verdict::Passed } else { Verdict::Failed })
}

/// Examines each visible function in a process of its own. `written` are the calls of the file's comments.
pub fn examine_all(
    case: &Case,
    written: &[Call],
    sampling: Sampling,
) -> Result<BTreeMap<usize, Examination>> {
    let visible =
        (0..case.functions.len()).filter(|&position| case.visibilities[position] == Visibility::Exported);
    let all = |examination: &dyn Fn() -> Examination| {
        visible.clone().map(|position| (position, examination())).collect()
    };
    let failure = |fault: Fault| match &*fault.kind {
        "link" => all(&|| Examination::NotExercised(fault.description.clone())),
        _ => visible
            .clone()
            .take(1)
            .map(|position| (position, Examination::Differs(fault.clone(), Vec::new())))
            .collect(),
    };
    if let Some(func) = case
        .functions
        .iter()
        .find(|func| cranelift_codegen::verify_function(func, &*case.targets[0]).is_err())
    {
        return Ok(all(&|| Examination::NotExercised(format!("{} is not valid on this machine", func.name))));
    }
    let (optimized, report) = match case.optimize() {
        Ok(optimized) => optimized,
        Err(fault) => return Ok(failure(fault)),
    };
    eprint!("{}", case.options.describe(&report));
    let pair = match case.link(&optimized, &visible.clone().collect::<Vec<_>>()) {
        Ok(pair) => pair,
        Err(fault) => return Ok(failure(fault)),
    };

    let (bar, mut results) = (terminal::progress_bar(visible.clone().count() as u64), BTreeMap::new());
    let workers = Workers { processes: case.options.jobs(), patience: Duration::from_secs(60) };
    let examine = |&entry: &usize| {
        examine(case, &pair, entry, written, sampling)
            .unwrap_or_else(|error| Examination::NotExercised(format!("{error:#}")))
    };
    workers.run(visible.clone(), examine, |entry, result| {
        results.insert(
            entry,
            result.unwrap_or_else(|cause| Examination::NotExercised(format!("its process {cause}"))),
        );
        bar.inc(1);
        true
    })?;
    bar.finish_and_clear();
    Ok(results)
}

fn examine(
    case: &Case,
    pair: &Pair,
    entry: usize,
    written: &[Call],
    sampling: Sampling,
) -> Result<Examination> {
    let func = &case.functions[entry];
    if let Some(cause) = pair.obstacle(entry) {
        return Ok(Examination::NotExercised(cause.to_owned()));
    }
    let patience = |call: &Call| if call.is_trial() { Patience::Strict } else { Patience::Lenient };
    let written = written
        .iter()
        .filter(|call| call.position == entry)
        .map(|call| (call.arguments.clone(), patience(call)));
    let generated = differential::generate_arguments(func, sampling.seed, sampling.inputs)
        .into_iter()
        .map(|arguments| (arguments, Patience::Lenient));
    let (mut agreements, mut reason) = (0, "there are no calls to make".to_owned());
    for (arguments, patience) in written.chain(generated) {
        match pair.compare(entry, &arguments, patience)? {
            Finding::Same => agreements += 1,
            Finding::Undecided(why) => reason = why,
            finding => {
                let fault = Fault::of(finding, func, &arguments).expect("the finding is a difference");
                return Ok(Examination::Differs(fault, arguments.iter().map(world::to_cell).collect()));
            }
        }
    }
    Ok(if agreements == 0 { Examination::NotExercised(reason) } else { Examination::Agrees(agreements) })
}
