//! `gatelift passes` and `gatelift completions`, which describe the command itself.

use anyhow::Result;
use gatelift::Pass;

use super::Verdict;
use crate::text;

pub fn passes() -> Result<Verdict> {
    let width = Pass::all()
        .iter()
        .map(|pass| pass.name().len())
        .max()
        .unwrap_or(0);
    let mut listing = String::new();
    for pass in Pass::all() {
        let mark = if pass.is_required() {
            " (required)"
        } else {
            ""
        };
        listing += &format!("{:width$}  {}{mark}\n", pass.name(), pass.about());
    }
    text::write(None, &listing).map(|()| Verdict::Passed)
}

pub fn completions(shell: clap_complete::Shell, mut command: clap::Command) -> Result<Verdict> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "gatelift", &mut script);
    text::write(None, &String::from_utf8_lossy(&script)).map(|()| Verdict::Passed)
}
