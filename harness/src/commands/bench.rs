//! `gatelift bench`

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::TargetIsa;
use gatelift::Visibility;
use serde_json::json;

use super::{Verdict, use_threads};
use crate::optimize::Options;
use crate::outcome::Outcome;
use crate::text::{self, ClifFile, Source};
use crate::timing::{self, Comparison, Subject};
use crate::{compile, native, terminal};

const JSON_VERSION: u32 = 1;
/// The fastest of this many compilations counts, or of as many as start within the time.
const MOST_COMPILATIONS: usize = 9;
const COMPILATION_TIME: Duration = Duration::from_secs(1);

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

struct Call {
    label: String,
    position: usize,
    arguments: Vec<DataValue>,
}

/// Of the whole file, before and after.
struct Costs {
    cranelift: [Duration; 2],
    passes: Duration,
    bytes: [usize; 2],
}

pub fn run(Args { input, calls, runs, timeout, format, options }: Args) -> Result<Verdict> {
    // Cranelift compiles on one thread, so by default the passes are timed on one too.
    use_threads(options.jobs.map_or(1, usize::from));
    let source = Source::read(&input)?;
    let file = ClifFile::load(&source)?;
    let (calls, mut visibilities) = (read_calls(&file, &calls)?, options.visibilities(&file)?);
    calls.iter().for_each(|call| visibilities[call.position] = Visibility::Exported);
    let isa = native::with_settings(&*file.host()?, &[("opt_level", "speed"), ("enable_verifier", "false")])?;

    let (subjects, costs) = terminal::while_showing("compiling", || {
        let (optimized, passes) = fastest(|| options.optimize(&file, &visibilities))?;
        eprint!("{}", options.describe(&optimized.report));
        let (survivors, after): (Vec<_>, Vec<_>) = optimized.functions.into_iter().unzip();
        let before: Vec<_> = file.functions().cloned().collect();
        let old_positions: Vec<_> = calls.iter().map(|call| call.position).collect();
        let new_positions: Vec<_> =
            calls.iter().map(|call| survivors.partition_point(|&other| other < call.position)).collect();
        let (old, new) = (fastest(|| code_size(&*isa, &before))?, fastest(|| code_size(&*isa, &after))?);
        let subjects =
            [Subject::new(&*isa, before, &old_positions)?, Subject::new(&*isa, after, &new_positions)?];
        anyhow::Ok((subjects, Costs { cranelift: [old.1, new.1], passes, bytes: [old.0, new.0] }))
    })?;

    let (bar, limit) =
        (terminal::progress_bar(calls.len() as u64 * u64::from(runs)), Duration::from_secs(timeout.into()));
    let measure = |(index, call): (usize, &Call)| match subjects
        .each_ref()
        .map(|subject| subject.call(index, &call.arguments, limit))
    {
        [Outcome::RanOutOfTime, _] => Err(format!("it did not end within {timeout} seconds")),
        [before, after] if before != after => {
            Err(format!("it gives {before} before optimising, and {after} after"))
        }
        [Outcome::Returned(_), _] => {
            timing::compare(&subjects, index, &call.arguments, runs.into(), limit, || bar.inc(1))
                .map_err(|outcome| format!("when it is repeated it ends with `{outcome}`"))
        }
        [outcome, _] => Err(format!("it ends with `{outcome}`")),
    };
    let results: Vec<_> = calls.iter().zip(calls.iter().enumerate().map(measure)).collect();
    bar.finish_and_clear();
    native::flush_c_output();
    if cfg!(debug_assertions) {
        eprintln!("note: this is a debug build, so its compile times are much too long");
    }

    text::write(
        None,
        &match format {
            Format::Text => table(&results, &costs),
            Format::Json => format!("{:#}\n", to_json(&results, &costs)),
        },
    )?;
    Ok(if results.iter().all(|(_, result)| result.is_ok()) { Verdict::Passed } else { Verdict::Failed })
}

fn read_calls(file: &ClifFile, written: &[String]) -> Result<Vec<Call>> {
    let mut calls = written.iter().map(|call| file.parse_call(call)).collect::<Result<Vec<_>>>()?;
    if written.is_empty() {
        calls.extend(
            file.calls()?
                .into_iter()
                .filter(|call| call.is_standard())
                .map(|call| (call.position, call.arguments)),
        );
    }
    ensure!(
        !calls.is_empty(),
        "{} has no `; run:` line; say what to time, as in --call '%f(1000)'",
        file.source.name
    );
    let call = |(position, arguments): (usize, Vec<DataValue>)| {
        let spelled: Vec<_> = arguments.iter().map(DataValue::to_string).collect();
        Call {
            label: format!("{}({})", file.parsed.functions[position].0.name, spelled.join(", ")),
            position,
            arguments,
        }
    };
    Ok(calls.into_iter().map(call).collect())
}

fn code_size(isa: &dyn TargetIsa, functions: &[Function]) -> Result<usize> {
    let size = |func: &Function| {
        let code =
            compile::compile(func, isa).with_context(|| format!("Cranelift cannot compile {}", func.name))?;
        Ok(code.code_buffer().len())
    };
    functions.iter().map(size).sum()
}

fn fastest<T>(mut work: impl FnMut() -> Result<T>) -> Result<(T, Duration)> {
    let first = Instant::now();
    let (result, mut best) = (work()?, first.elapsed());
    for _ in (1..MOST_COMPILATIONS).take_while(|_| first.elapsed() < COMPILATION_TIME) {
        let start = Instant::now();
        let _kept = work()?;
        best = best.min(start.elapsed());
    }
    Ok((result, best))
}

fn duration(seconds: f64) -> String {
    let units = [(1.0, "s"), (1e-3, "ms"), (1e-6, "µs")];
    let (scale, unit) = units.into_iter().find(|&(scale, _)| seconds >= scale).unwrap_or((1e-9, "ns"));
    let number = seconds / scale;
    format!("{number:.0$} {unit}", usize::from(number < 100.0) + usize::from(number < 10.0))
}

fn table(results: &[(&Call, Result<Comparison, String>)], costs: &Costs) -> String {
    let width =
        results.iter().map(|(call, _)| call.label.chars().count()).fold("compile time".len(), usize::max);
    let row = |label: &str, [before, after]: [String; 2], verdict: &str| {
        format!("{label:width$}  {before:>9}  {after:>9}  {verdict}\n")
    };
    let mut text = row("", ["before", "after"].map(str::to_owned), "").trim_end().to_owned() + "\n";
    for (call, result) in results {
        text += &match result {
            Ok(it @ Comparison { seconds, speed_up, spread: [least, most] }) => {
                let (style, words) = match () {
                    () if it.is_within_noise() => (terminal::DOUBTFUL, ", within noise"),
                    () if *speed_up < 1.0 => (terminal::BAD, ", slower"),
                    () => (terminal::GOOD, ""),
                };
                let ratio = terminal::painted(style, format_args!("{speed_up:.2}×"));
                row(
                    &call.label,
                    seconds.map(duration),
                    &format!("{ratio} as fast ({least:.2} to {most:.2}){words}"),
                )
            }
            Err(reason) => format!(
                "{:width$}  {} {reason}\n",
                call.label,
                terminal::painted(terminal::BAD, "not timed:")
            ),
        };
    }
    let Costs { cranelift, passes, bytes } = costs;
    let seconds = [cranelift[0], cranelift[1] + *passes].map(|time| time.as_secs_f64());
    let share = duration(passes.as_secs_f64());
    text += &row(
        "compile time",
        seconds.map(duration),
        &format!("{:.2}× as long, with {share} in the passes", seconds[1] / seconds[0]),
    );
    text + &row(
        "code size",
        bytes.map(|size| format!("{size} B")),
        &format!("{:.2}× as large", bytes[1] as f64 / bytes[0] as f64),
    )
}

fn to_json(
    results: &[(&Call, Result<Comparison, String>)],
    Costs { cranelift, passes, bytes }: &Costs,
) -> serde_json::Value {
    let entry = |(call, result): &(&Call, Result<Comparison, String>)| match result {
        Ok(it) => json!({
            "call": call.label,
            "seconds": { "before": it.seconds[0], "after": it.seconds[1] },
            "speed_up": it.speed_up,
            "spread": it.spread,
            "within_noise": it.is_within_noise(),
        }),
        Err(reason) => json!({ "call": call.label, "error": reason }),
    };
    let [before, after, passes] =
        [cranelift[0], cranelift[1] + *passes, *passes].map(|time| time.as_secs_f64());
    json!({
        "version": JSON_VERSION,
        "calls": results.iter().map(entry).collect::<Vec<_>>(),
        "compile_seconds": { "before": before, "after": after, "passes": passes },
        "code_bytes": { "before": bytes[0], "after": bytes[1] },
    })
}
