//! `gatelift bench`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use cranelift_codegen::data_value::DataValue;
use gatelift::Visibility;

use super::Verdict;
use crate::optimize::Options;
use crate::text::{self, ClifFile, Source};
use crate::threads::use_threads;
use crate::timing::{self, Costs, Effort, Report, Subject};
use crate::{native, targets, terminal};

#[derive(clap::Args)]
pub struct Args {
    /// A .clif file, or - for standard input
    input: PathBuf,
    /// A call to time, as in '%f(1000)'. It may be repeated [default: those of the `; run:` lines]
    #[arg(long = "call", value_name = "CALL")]
    calls: Vec<String>,
    /// How many samples to take of each side
    #[arg(long, value_name = "N", default_value_t = 21, value_parser = clap::value_parser!(u16).range(6..))]
    runs: u16,
    /// Give up on a call that takes longer than this
    #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    timeout: u32,
    /// A table, or JSON
    #[arg(long, default_value = "text")]
    format: Format,
    #[command(flatten)]
    options: Options,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

pub fn run(
    Args {
        input,
        calls,
        runs,
        timeout,
        format,
        options,
    }: Args,
) -> Result<Verdict> {
    // Cranelift compiles on one thread, so by default the passes are timed on one too.
    use_threads(options.jobs.map_or(1, usize::from));
    let source = Source::read(&input)?;
    let file = options.load(&source)?;
    let calls = read_calls(&file, &calls)?;
    let timed: Vec<_> = calls.iter().map(|&(position, _)| position).collect();
    let (subjects, costs) =
        terminal::while_showing("compiling", || compile(&file, &timed, &options))?;

    let effort = Effort {
        runs: runs.into(),
        time_limit: Duration::from_secs(timeout.into()),
    };
    let bar = terminal::progress_bar(calls.len() as u64 * u64::from(runs));
    let measure = |(index, (position, arguments)): (usize, &(usize, Vec<DataValue>))| {
        let label = text::spell_call(&file.function(*position).name, arguments);
        (
            label,
            timing::compare(&subjects, index, arguments, effort, || bar.inc(1)),
        )
    };
    let calls = calls.iter().enumerate().map(measure).collect();
    bar.finish_and_clear();
    native::flush_c_output();
    if cfg!(debug_assertions) {
        eprintln!("note: this is a debug build, so its compile times are much too long");
    }

    let report = Report { calls, costs };
    let text = match format {
        Format::Text => report.to_table(),
        Format::Json => format!("{:#}\n", report.to_json()),
    };
    text::write(None, &text)?;
    Ok(if report.calls.iter().all(|(_, result)| result.is_ok()) {
        Verdict::Passed
    } else {
        Verdict::Failed
    })
}

/// Each is the position of a function, and its arguments.
fn read_calls(file: &ClifFile, written: &[String]) -> Result<Vec<(usize, Vec<DataValue>)>> {
    if !written.is_empty() {
        return written.iter().map(|call| file.parse_call(call)).collect();
    }
    let calls: Vec<_> = file
        .calls()?
        .into_iter()
        .filter(|call| call.is_standard())
        .collect();
    ensure!(
        !calls.is_empty(),
        "{} has no `; run:` line; say what to time, as in --call '%f(1000)'",
        file.source.name
    );
    Ok(calls
        .into_iter()
        .map(|call| (call.position, call.arguments))
        .collect())
}

/// The file's machine code before and after, ready to call the functions at the positions `timed`.
fn compile(file: &ClifFile, timed: &[usize], options: &Options) -> Result<([Subject; 2], Costs)> {
    let mut visibilities = options.visibilities(file)?;
    for &position in timed {
        visibilities[position] = Visibility::Exported;
    }
    let isa = targets::with_settings(
        &*file.host()?,
        &[("opt_level", "speed"), ("enable_verifier", "false")],
    )?;
    let (optimized, pass_time) = timing::fastest(|| options.optimize(file, &visibilities))?;
    eprint!("{}", options.describe(&optimized.report));

    let moved: Vec<_> = timed
        .iter()
        .filter_map(|&position| optimized.new_position(position))
        .collect();
    let before: Vec<_> = file.functions().cloned().collect();
    let after = optimized.into_functions();
    let costs = Costs::measure(&*isa, &before, &after, pass_time)?;
    Ok((
        [
            Subject::new(&*isa, before, timed)?,
            Subject::new(&*isa, after, &moved)?,
        ],
        costs,
    ))
}
