//! Compares each visible function of a case with its optimised self, on written and generated
//! arguments.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use cranelift_codegen::verify_function;
use gatelift::Visibility;
use serde::{Deserialize, Serialize};

use super::arguments;
use super::case::Case;
use super::compare::{Finding, Pair, Patience};
use super::fault::{Fault, FaultKind};
use crate::native::workers::Workers;
use crate::native::world;
use crate::terminal;
use crate::text::Call;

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

/// Examines each visible function in a process of its own. `written` are the calls of the file's
/// comments.
pub fn examine_all(
    case: &Case,
    written: &[Call],
    sampling: Sampling,
) -> Result<BTreeMap<usize, Examination>> {
    let visible: Vec<_> = (0..case.functions.len())
        .filter(|&position| case.visibilities[position] == Visibility::Exported)
        .collect();
    let none_exercised = |reason: String| {
        visible
            .iter()
            .map(|&position| (position, Examination::NotExercised(reason.clone())))
            .collect()
    };
    // A fault of the whole program is reported once, for its first function.
    let failure = |fault: Fault| match fault.kind {
        FaultKind::Unlinkable => none_exercised(fault.description),
        _ => BTreeMap::from_iter(
            visible
                .first()
                .map(|&first| (first, Examination::Differs(fault, Vec::new()))),
        ),
    };
    if let Some(func) = case
        .functions
        .iter()
        .find(|func| verify_function(func, &*case.targets[0]).is_err())
    {
        return Ok(none_exercised(format!(
            "{} is not valid for {}",
            func.name,
            case.targets[0].triple().architecture
        )));
    }
    let (optimized, report) = match case.optimize() {
        Ok(optimized) => optimized,
        Err(fault) => return Ok(failure(fault)),
    };
    eprint!("{}", case.options.describe(&report));
    let pair = match case.link(&optimized, &visible) {
        Ok(pair) => pair,
        Err(fault) => return Ok(failure(fault)),
    };

    let (bar, mut results) = (
        terminal::progress_bar(visible.len() as u64),
        BTreeMap::new(),
    );
    let workers = Workers {
        processes: case.options.jobs(),
        time_limit: Duration::from_secs(60),
    };
    let examine = |&entry: &usize| {
        examine(case, &pair, entry, written, sampling)
            .unwrap_or_else(|error| Examination::NotExercised(format!("{error:#}")))
    };
    workers.run(visible.iter().copied(), examine, |entry, result| {
        results.insert(
            entry,
            result
                .unwrap_or_else(|cause| Examination::NotExercised(format!("its process {cause}"))),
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
    let patience = |call: &Call| {
        if call.is_try() {
            Patience::Strict
        } else {
            Patience::Lenient
        }
    };
    let written = written
        .iter()
        .filter(|call| call.position == entry)
        .map(|call| (call.arguments.clone(), patience(call), true));
    let generated = arguments::generate(func, &case.attributes, sampling.seed, sampling.inputs)
        .into_iter()
        .map(|arguments| (arguments, Patience::Lenient, false));
    let (mut agreements, mut reason) = (0, "there are no calls to make".to_owned());
    for (arguments, patience, is_written) in written.chain(generated) {
        match pair.compare(entry, &arguments, patience)? {
            Finding::Same => agreements += 1,
            Finding::Undecided(why) => reason = why,
            Finding::FalseAttribute {
                description,
                is_certain: false,
            } if !is_written && !arguments.is_empty() => {
                reason = format!("on the generated arguments {description}");
            }
            finding => {
                let fault = Fault::of(finding, func, &arguments, &case.place())
                    .expect("the finding is a difference");
                return Ok(Examination::Differs(
                    fault,
                    arguments.iter().map(world::to_cell).collect(),
                ));
            }
        }
    }
    Ok(if agreements == 0 {
        Examination::NotExercised(reason)
    } else {
        Examination::Agrees(agreements)
    })
}
