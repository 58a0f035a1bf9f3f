//! The figures of `gatelift bench`, as a table and as JSON.

use serde_json::{Value, json};

use super::costs::Costs;
use super::statistics::Comparison;
use crate::terminal;

/// Raised when a field of the JSON changes its meaning or goes. New fields do not raise it.
const JSON_VERSION: u32 = 1;

pub struct Report {
    /// Each call as it is written, and its times or why it has none.
    pub calls: Vec<(String, Result<Comparison, String>)>,
    pub costs: Costs,
}

impl Report {
    pub fn to_table(&self) -> String {
        let mut rows = vec![("", format!("{:>9}  {:>9}", "before", "after"))];
        for (call, result) in &self.calls {
            let rest = match result {
                Ok(comparison) => columns(comparison.seconds.map(duration), &verdict(comparison)),
                Err(reason) => format!(
                    "{} {reason}",
                    terminal::painted(terminal::BAD, "not timed:")
                ),
            };
            rows.push((call, rest));
        }
        let Costs {
            compile_seconds: seconds,
            pass_seconds,
            code_bytes: bytes,
        } = self.costs;
        let delay = format!(
            "{:.2}× as long, with {} in the passes",
            seconds[1] / seconds[0],
            duration(pass_seconds)
        );
        rows.push(("compile time", columns(seconds.map(duration), &delay)));
        let growth = format!("{:.2}× as large", bytes[1] as f64 / bytes[0] as f64);
        rows.push((
            "code size",
            columns(bytes.map(|size| format!("{size} B")), &growth),
        ));

        let width = rows
            .iter()
            .map(|(label, _)| label.chars().count())
            .max()
            .unwrap_or(0);
        rows.iter()
            .map(|(label, rest)| format!("{label:width$}  {rest}\n"))
            .collect()
    }

    pub fn to_json(&self) -> Value {
        let entry = |(call, result): &(String, Result<Comparison, String>)| match result {
            Ok(comparison) => json!({
                "call": call,
                "seconds": { "before": comparison.seconds[0], "after": comparison.seconds[1] },
                "speed_up": comparison.speed_up,
                "spread": comparison.spread,
                "within_noise": comparison.is_within_noise(),
            }),
            Err(reason) => json!({ "call": call, "error": reason }),
        };
        let Costs {
            compile_seconds: seconds,
            pass_seconds,
            code_bytes: bytes,
        } = self.costs;
        json!({
            "version": JSON_VERSION,
            "calls": self.calls.iter().map(entry).collect::<Value>(),
            "compile_seconds": { "before": seconds[0], "after": seconds[1], "passes": pass_seconds },
            "code_bytes": { "before": bytes[0], "after": bytes[1] },
        })
    }
}

fn columns([before, after]: [String; 2], remark: &str) -> String {
    format!("{before:>9}  {after:>9}  {remark}")
}

fn verdict(comparison: &Comparison) -> String {
    let Comparison {
        speed_up,
        spread: [least, most],
        ..
    } = *comparison;
    let (style, words) = if comparison.is_within_noise() {
        (terminal::DOUBTFUL, ", within noise")
    } else if speed_up < 1.0 {
        (terminal::BAD, ", slower")
    } else {
        (terminal::GOOD, "")
    };
    let ratio = terminal::painted(style, format_args!("{speed_up:.2}×"));
    format!("{ratio} as fast ({least:.2} to {most:.2}){words}")
}

/// To three figures.
fn duration(seconds: f64) -> String {
    let units = [(1.0, "s"), (1e-3, "ms"), (1e-6, "µs")];
    let (scale, unit) = units
        .into_iter()
        .find(|&(scale, _)| seconds >= scale)
        .unwrap_or((1e-9, "ns"));
    let number = seconds / scale;
    let decimals = usize::from(number < 100.0) + usize::from(number < 10.0);
    format!("{number:.decimals$} {unit}")
}
