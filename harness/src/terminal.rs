//! What only a terminal gets: colour, unless `NO_COLOR` is set, and signs of progress.

use std::fmt::Display;
use std::time::Duration;

use anstream::{AutoStream, ColorChoice};
use clap::builder::styling::{AnsiColor, Style};
use indicatif::{ProgressBar, ProgressStyle};

pub const GOOD: Style = AnsiColor::Green.on_default().bold();
pub const BAD: Style = AnsiColor::Red.on_default().bold();
pub const DOUBTFUL: Style = AnsiColor::Yellow.on_default().bold();

fn paint(choice: ColorChoice, style: Style, text: impl Display) -> String {
    if choice == ColorChoice::Never {
        text.to_string()
    } else {
        format!("{style}{text}{style:#}")
    }
}

/// For standard output.
pub fn painted(style: Style, text: impl Display) -> String {
    paint(AutoStream::choice(&std::io::stdout()), style, text)
}

pub fn error(message: impl Display) {
    eprintln!(
        "{} {message}",
        paint(AutoStream::choice(&std::io::stderr()), BAD, "error:")
    );
}

pub fn warning(message: impl Display) {
    eprint!("{}", warning_line(message));
}

/// For standard error.
pub fn warning_line(message: impl Display) -> String {
    let label = paint(AutoStream::choice(&std::io::stderr()), DOUBTFUL, "warning:");
    format!("{label} {message}\n")
}

/// It has no thread of its own, so a command that forks may use it.
pub fn progress_bar(length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:40} {pos}/{len} {elapsed} {msg}")
        .expect("the template is valid");
    ProgressBar::new(length).with_style(style)
}

/// Does `work`, and meanwhile says so.
pub fn while_showing<T>(activity: &'static str, work: impl FnOnce() -> T) -> T {
    let style =
        ProgressStyle::with_template("{spinner} {msg} {elapsed}").expect("the template is valid");
    let spinner = ProgressBar::new_spinner()
        .with_style(style)
        .with_message(activity);
    if !spinner.is_hidden() {
        spinner.enable_steady_tick(Duration::from_millis(100));
    }
    let result = work();
    spinner.finish_and_clear();
    result
}
